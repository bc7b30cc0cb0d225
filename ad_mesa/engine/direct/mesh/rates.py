"""Keep the rates at the nodes up to date, by one short pass an event.

Each load is summed in two floats, so what an individual added is taken away again to the last bit.
"""

import math
from typing import Any

import numpy as np

from ad_mesa.engine.direct.mesh import btree, layout
from ad_mesa.engine.direct.mesh.layout import place_of, row_at
from ad_mesa.engine.events.fields import describe, fetch
from ad_mesa.engine.simd.elementary import exp2_minus
from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline
from ad_mesa.engine.simd.lanes import WIDTH, bits, fma, load, maximum, splat, store, total
from ad_mesa.engine.simd.pointers import at, call, record
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import State
from ad_mesa.engine.state.views import View, part_of, population_at, view_of

# A newborn's own rates must be interpolated this well, or the mesh is spent.
_NEWBORN_ERROR = 2.0**-40


@inline
def _nodes(mesh: Any) -> Any:
    return np.int64(mesh[layout.CELLS]) + WIDTH


@inline
def _on_itself(state: View) -> float:
    """The actor's α on its own clone."""
    part = record(state.kernels, 0)
    if part.kind != lay.USER:
        return 1.0
    traits = at(state.actor, lay.TRAITS)
    return call(part.address, (at(state.numbers, part.parameters), traits, traits))


@inline
def _own_mortality(state: View) -> float:
    """The actor's, if it varies. A constant ranks nobody, and would only hide small differences."""
    return state.actor[lay.MORTALITY] * record(state.rates, lay.MORTALITY).varies


@inline
def _set_terms(state: View, mesh: Any) -> None:
    part = record(state.kernels, 0)
    traits = row_at(mesh, layout.TRAIT)
    inverse_capacities = row_at(mesh, layout.INVERSE_CAPACITY)
    terms = row_at(mesh, layout.TERM)
    nodes = _nodes(mesh)
    if part.kind == lay.USER:
        vectors = at(state.actor, lay.TRAITS), traits
        sizes = nodes, nodes
        parameters = at(state.numbers, part.parameters)
        call(part.row_address, (parameters, *vectors, *sizes, terms, np.int64(0)))
        negative = 0
        for node in range(0, nodes, WIDTH):
            negative |= bits(load(terms, node) < 0.0)
            store(terms, node, load(terms, node) * load(inverse_capacities, node))
        if negative:  # the rate cache sees whether that makes a rate negative
            mesh[layout.SPENT] = 1.0
        return
    own = state.actor[lay.TRAITS]
    narrowness = state.numbers[part.matrix] ** 2 if part.bell else 0.0
    slope = state.actor[part.flow] / math.log(2) if part.flow else 0.0
    for node in range(0, nodes, WIDTH):
        gap = load(traits, node) - own
        halvings = maximum(-1024.0, fma(gap, narrowness, slope) * gap)
        store(terms, node, exp2_minus(halvings) * load(inverse_capacities, node))


@inline
def _weights_at(mesh: Any, offset: float) -> Any:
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
def _add_actor(state: View, mesh: Any, cell: int, weights: Any, sign: float) -> None:
    shares = row_at(mesh, layout.SHARE)
    store(shares, cell, fma(weights, sign, load(shares, cell)))
    _set_terms(state, mesh)
    terms = row_at(mesh, layout.TERM)
    loads = row_at(mesh, layout.LOAD)
    errors = row_at(mesh, layout.LOAD_ERROR)
    own_deaths = row_at(mesh, layout.DEATH)
    births = row_at(mesh, layout.BIRTH)
    ranked = row_at(mesh, layout.RANKED)
    by_growth = -1.0 * state.rules.by_growth * record(state.rates, lay.BIRTH).varies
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
    mesh[layout.DEATH_TOTAL] = total(death_total)
    mesh[layout.BIRTH_TOTAL] = total(birth_total)
    if not mesh[layout.DEATH_TOTAL] < math.inf:
        mesh[layout.SPENT] = 1.0


@inline
def _is_faithful(state: View, mesh: Any, cell: int, weights: Any) -> bool:
    """Whether the nodes give the actor's own numbers. Fitting may have missed a sharp feature."""
    actor = state.actor
    term = actor[lay.INVERSE_CAPACITY] * _on_itself(state)
    death = _own_mortality(state) - term
    scale = abs(term) + abs(death)
    error = abs(total(weights * load(row_at(mesh, layout.TERM), cell)) - term)
    if record(state.rates, lay.MORTALITY).varies:
        error += abs(total(weights * load(row_at(mesh, layout.DEATH), cell)) - death)
    is_faithful = error <= _NEWBORN_ERROR * (scale + mesh[layout.DEATH_TOTAL] / state.tally.n**2)
    if record(state.rates, lay.BIRTH).varies:
        error = abs(total(weights * load(row_at(mesh, layout.BIRTH), cell)) - actor[lay.BIRTH])
        is_faithful &= error <= _NEWBORN_ERROR * mesh[layout.TOP_BIRTH]
    return is_faithful


@inner
def arrive(state: View, mesh: Any, entries: Any, slot: int) -> None:
    """Account for the actor, who has this slot."""
    never_inline()
    cell, offset = place_of(mesh, state.actor[lay.TRAITS])
    if cell < 0:
        mesh[layout.SPENT] = 1.0
        return
    weights = _weights_at(mesh, offset)
    _add_actor(state, mesh, cell, weights, 1.0)
    btree.insert(mesh, entries, cell, offset, slot)
    mesh[layout.TOP_BIRTH] = max(mesh[layout.TOP_BIRTH], state.actor[lay.BIRTH])
    if not _is_faithful(state, mesh, cell, weights):
        mesh[layout.SPENT] = 1.0


@inner
def leave(state: View, mesh: Any, entries: Any, slot: int) -> None:
    """Account for the actor, who has been struck from a slot that the last now fills."""
    never_inline()
    cell, offset = place_of(mesh, state.actor[lay.TRAITS])
    _add_actor(state, mesh, cell, _weights_at(mesh, offset), -1.0)
    btree.remove(mesh, entries, cell, slot, state.tally.n)
    if state.tally.n < mesh[layout.FEWEST]:
        mesh[layout.SPENT] = 1.0


@inline
def set_totals(state: View, mesh: Any) -> float:
    """Set the total of each rate. Returns their sum."""
    n = state.tally.n
    births = record(state.rates, lay.BIRTH)
    deaths = record(state.rates, lay.MORTALITY)
    births.total = n * part_of(state, 0, lay.BIRTH).value
    if births.varies:
        births.total = max(mesh[layout.BIRTH_TOTAL], 0.0)
    deaths.total = mesh[layout.DEATH_TOTAL]
    if not deaths.varies:
        deaths.total += n * part_of(state, 0, lay.MORTALITY).value
    state.tally.scale = 1.0
    return births.total + deaths.total


@inline
def has_room(mesh: Any, size: int) -> bool:
    """Whether one more birth fits into an array of this length."""
    cells = np.int64(mesh[layout.CELLS])
    return layout.length_for(cells, np.int64(mesh[layout.USED]) + layout.SPARE_PAGES) <= size


@inline
def _become(state: View, trait: float) -> None:
    """Describe the actor. Beyond the population, its rates need not be usable."""
    state.actor[lay.TRAITS] = trait
    describe(state, 0, state.actor)


@entry
def tabulate(arrays: State, table: Any, competitors: Any, terms: Any) -> None:
    """Fill the rows that never change; and for each of these traits, a row of `terms`."""
    state = view_of(arrays)
    mesh = at(table, 0)
    for node in range(_nodes(mesh)):
        _become(state, row_at(mesh, layout.TRAIT)[node])
        inverse_capacity = state.actor[lay.INVERSE_CAPACITY]
        row_at(mesh, layout.INVERSE_CAPACITY)[node] = inverse_capacity
        row_at(mesh, layout.BIRTH)[node] = state.actor[lay.BIRTH]
        row_at(mesh, layout.DEATH)[node] = _own_mortality(state) - inverse_capacity * _on_itself(
            state
        )
    for row in range(len(competitors)):
        _become(state, competitors[row])
        _set_terms(state, mesh)
        for node in range(_nodes(mesh)):
            terms[row, node] = row_at(mesh, layout.TERM)[node]


@entry
def populate(arrays: State, table: Any, entries: Any, first: int, stop: int) -> None:
    """Account for some slots."""
    state = view_of(arrays)
    for slot in range(first, stop):
        fetch(state, slot, state.actor, 0, population_at(state, 0).fields)
        arrive(state, at(table, 0), at(entries, 0), slot)
