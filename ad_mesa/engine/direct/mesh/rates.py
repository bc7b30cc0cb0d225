"""Keep the rates at the nodes up to date, by one short pass an event.

Each load is summed in two floats, so what an individual added is taken away again to the last bit.
"""

import math

import numpy as np
from numba import int64

from ad_mesa.engine.direct.mesh import btree, layout
from ad_mesa.engine.direct.mesh.layout import place_of, row_at
from ad_mesa.engine.events.fields import derive_fields
from ad_mesa.engine.simd import lanes
from ad_mesa.engine.simd.elementary import exp2_minus
from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline
from ad_mesa.engine.simd.lanes import WIDTH, Lanes, bitmask, fma, load, reduce_sum, splat, store
from ad_mesa.engine.simd.pointers import Pointer, at, call, record
from ad_mesa.engine.state import schema, tables
from ad_mesa.engine.state.arrays import State, StateView, fetch, population_at, view_of
from ad_mesa.support.types import Floats

# A newborn's own rates must be interpolated this well, or the mesh is spent.
_NEWBORN_ERROR = 2.0**-40


@inline
def _nodes(mesh: Pointer) -> int:
    return int64(mesh[layout.CELLS]) + WIDTH


@inline
def _on_itself(state: StateView) -> float:
    """The staged individual's α on its own clone."""
    kernel = record(state.kernels, 0)
    if kernel.kind != tables.USER:
        return 1.0
    traits = at(state.staged, schema.TRAITS)
    return call(kernel.address, (at(state.numbers, kernel.parameters), traits, traits))


@inline
def _own_mortality(state: StateView) -> float:
    """The staged individual's mortality, if that varies. A constant would only hide differences."""
    return state.staged[schema.MORTALITY] * record(state.rates, tables.DEATH_RATE).varies


@inline
def _set_terms(state: StateView, mesh: Pointer) -> None:
    kernel = record(state.kernels, 0)
    traits = row_at(mesh, layout.TRAIT)
    inverse_capacities = row_at(mesh, layout.INVERSE_CAPACITY)
    terms = row_at(mesh, layout.TERM)
    nodes = _nodes(mesh)
    if kernel.kind == tables.USER:
        vectors = at(state.staged, schema.TRAITS), traits
        sizes = nodes, nodes
        parameters = at(state.numbers, kernel.parameters)
        call(kernel.row_address, (parameters, *vectors, *sizes, terms, int64(0)))
        negative = 0
        for node in range(0, nodes, WIDTH):
            negative |= bitmask(load(terms, node) < 0.0)
            store(terms, node, load(terms, node) * load(inverse_capacities, node))
        if negative:  # the rate cache sees whether that makes a rate negative
            mesh[layout.SPENT] = 1.0
        return
    own = state.staged[schema.TRAITS]
    narrowness = state.numbers[kernel.matrix] ** 2 if kernel.whitened else 0.0
    slope = state.staged[kernel.flow] / math.log(2) if kernel.flow else 0.0
    for node in range(0, nodes, WIDTH):
        gap = load(traits, node) - own
        power = lanes.maximum(-1024.0, fma(gap, narrowness, slope) * gap)
        store(terms, node, exp2_minus(power) * load(inverse_capacities, node))


@inline
def _weights_at(mesh: Pointer, offset: float) -> Lanes:
    """Each node's weight in the value at an offset."""
    powers = at(mesh, layout.BY_POWER)
    square = offset * offset
    odd = load(powers, (WIDTH - 1) * WIDTH)
    even = load(powers, (WIDTH - 2) * WIDTH)
    for power in range(WIDTH - 4, -1, -2):
        odd = fma(odd, square, load(powers, (power + 1) * WIDTH))
        even = fma(even, square, load(powers, power * WIDTH))
    return fma(odd, offset, even)


@inline
def _add_terms(state: StateView, mesh: Pointer, cell: int, weights: Lanes, sign: float) -> None:
    shares = row_at(mesh, layout.SHARE)
    store(shares, cell, fma(weights, sign, load(shares, cell)))
    _set_terms(state, mesh)
    terms = row_at(mesh, layout.TERM)
    loads = row_at(mesh, layout.LOAD)
    errors = row_at(mesh, layout.LOAD_ERROR)
    own_deaths = row_at(mesh, layout.DEATH)
    births = row_at(mesh, layout.BIRTH)
    ranked = row_at(mesh, layout.RANKED)
    by_growth = -1.0 * state.settings.by_growth * record(state.rates, tables.BIRTH_RATE).varies
    death_total = splat(0.0)
    birth_total = splat(0.0)
    for node in range(0, _nodes(mesh), WIDTH):
        before = load(loads, node)
        term = load(terms, node) * sign
        rounded = before + term
        taken = rounded - before
        error = load(errors, node) + ((before - (rounded - taken)) + (term - taken))
        store(loads, node, rounded)
        store(errors, node, error)
        death = (rounded + load(own_deaths, node)) + error
        store(ranked, node, fma(load(births, node), by_growth, death))
        death_total = fma(load(shares, node), death, death_total)
        birth_total = fma(load(shares, node), load(births, node), birth_total)
    mesh[layout.DEATH_TOTAL] = reduce_sum(death_total)
    mesh[layout.BIRTH_TOTAL] = reduce_sum(birth_total)
    if not mesh[layout.DEATH_TOTAL] < math.inf:
        mesh[layout.SPENT] = 1.0


@inline
def _is_accurate(state: StateView, mesh: Pointer, cell: int, weights: Lanes) -> bool:
    """Whether the nodes give the staged individual's rates. Fitting may miss a sharp feature."""
    term = state.staged[schema.INVERSE_CAPACITY] * _on_itself(state)
    death = _own_mortality(state) - term
    scale = abs(term) + abs(death)
    error = abs(reduce_sum(weights * load(row_at(mesh, layout.TERM), cell)) - term)
    if record(state.rates, tables.DEATH_RATE).varies:
        error += abs(reduce_sum(weights * load(row_at(mesh, layout.DEATH), cell)) - death)
    is_accurate = error <= _NEWBORN_ERROR * (scale + mesh[layout.DEATH_TOTAL] / state.counters.n**2)
    if record(state.rates, tables.BIRTH_RATE).varies:
        birth = reduce_sum(weights * load(row_at(mesh, layout.BIRTH), cell))
        error = abs(birth - state.staged[schema.BIRTH])
        is_accurate &= error <= _NEWBORN_ERROR * mesh[layout.TOP_BIRTH]
    return is_accurate


@inner
def add_staged(state: StateView, mesh: Pointer, entries: Pointer, slot: int) -> None:
    """Account for the staged individual, which has this slot."""
    never_inline()
    cell, offset = place_of(mesh, state.staged[schema.TRAITS])
    if cell < 0:
        mesh[layout.SPENT] = 1.0
        return
    weights = _weights_at(mesh, offset)
    _add_terms(state, mesh, cell, weights, 1.0)
    btree.insert(mesh, entries, cell, offset, slot)
    mesh[layout.TOP_BIRTH] = max(mesh[layout.TOP_BIRTH], state.staged[schema.BIRTH])
    if not _is_accurate(state, mesh, cell, weights):
        mesh[layout.SPENT] = 1.0


@inner
def subtract_staged(state: StateView, mesh: Pointer, entries: Pointer, slot: int) -> None:
    """Account for the staged individual, which has left a slot that the last one now fills."""
    never_inline()
    cell, offset = place_of(mesh, state.staged[schema.TRAITS])
    _add_terms(state, mesh, cell, _weights_at(mesh, offset), -1.0)
    btree.remove(mesh, entries, cell, slot, state.counters.n)
    if state.counters.n < mesh[layout.FEWEST]:
        mesh[layout.SPENT] = 1.0


@inline
def update_totals(state: StateView, mesh: Pointer) -> float:
    """Set the total of each rate. Returns their sum."""
    n = state.counters.n
    births = record(state.rates, tables.BIRTH_RATE)
    deaths = record(state.rates, tables.DEATH_RATE)
    births.total = n * population_at(state, 0).birth.value
    if births.varies:
        births.total = max(mesh[layout.BIRTH_TOTAL], 0.0)
    deaths.total = mesh[layout.DEATH_TOTAL]
    if not deaths.varies:
        deaths.total += n * population_at(state, 0).mortality.value
    state.counters.scale = 1.0
    return births.total + deaths.total


@inline
def _stage(state: StateView, trait: float) -> None:
    """Stage an individual with this trait. Beyond the population, its rates need not be usable."""
    state.staged[schema.TRAITS] = trait
    derive_fields(state, population_at(state, 0), state.staged)


@entry
def _tabulate(buffers: State, table: Floats, competitors: Floats, terms: Floats) -> None:
    """Fill the rows that never change; and for each of these traits, a row of `terms`."""
    state = view_of(buffers)
    mesh = at(table, 0)
    for node in range(_nodes(mesh)):
        _stage(state, row_at(mesh, layout.TRAIT)[node])
        inverse_capacity = state.staged[schema.INVERSE_CAPACITY]
        row_at(mesh, layout.INVERSE_CAPACITY)[node] = inverse_capacity
        row_at(mesh, layout.BIRTH)[node] = state.staged[schema.BIRTH]
        own_load = inverse_capacity * _on_itself(state)
        row_at(mesh, layout.DEATH)[node] = _own_mortality(state) - own_load
    for row in range(len(competitors)):
        _stage(state, competitors[row])
        _set_terms(state, mesh)
        for node in range(_nodes(mesh)):
            terms[row, node] = row_at(mesh, layout.TERM)[node]


def at_nodes(state: State, mesh: Floats, competitors: Floats) -> Floats:
    """Rows of values at the nodes: BIRTH, DEATH, and then α/K for each of these traits."""
    terms = np.zeros((len(competitors), int(mesh[layout.CELLS]) + WIDTH))
    _tabulate(state, mesh, competitors, terms)
    return np.vstack([layout.row_in(mesh, layout.BIRTH), layout.row_in(mesh, layout.DEATH), terms])


@entry
def populate(buffers: State, table: Floats, entries: Floats, first: int, stop: int) -> None:
    """Add some slots to a new mesh."""
    state = view_of(buffers)
    for slot in range(first, stop):
        fetch(state, slot, state.staged, 0, population_at(state, 0).fields)
        add_staged(state, at(table, 0), at(entries, 0), slot)
