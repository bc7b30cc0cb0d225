"""Find the individual with the highest value of a function that is known at the nodes.

It is branch and bound (Land and Doig 1960). A stretch of offsets w wide can exceed the better of
its two ends by at most w²/8 times the largest downward curvature. Its ends are individuals, and so
raise the best value so far.
"""

import math

import numpy as np
from numba import int64
from numba.cpython.unsafe.numbers import trailing_zeros

from ad_mesa.engine.direct.mesh import layout
from ad_mesa.engine.direct.mesh.layout import BEFORE, CHILD, COUNT, HIGH, IS_LEAF, page_at, row_at
from ad_mesa.engine.environment.brackets import extent_of
from ad_mesa.engine.simd import lanes
from ad_mesa.engine.simd.jit import inline, inner, never_inline
from ad_mesa.engine.simd.lanes import WIDTH, Lanes, bitmask, fma, load, maximum, splat, store, where
from ad_mesa.engine.simd.pointers import Pointer, at, record
from ad_mesa.engine.simd.randomness import random_index, uniform
from ad_mesa.engine.state import schema, tables
from ad_mesa.engine.state.arrays import StateView, population_at

# A search may visit this many pages, and one more for so many individuals, before it costs more
# than the rate cache would. The mesh is given up once it is `_PATIENCE` such searches behind.
_FREE_VISITS = 16
_INDIVIDUALS_PER_VISIT = 64
_PATIENCE = 64
# The rows of `Mesh.stacks`: the pages still to visit with their ceilings, and the entries that may
# be tied for the best with their values.
_WAITING, _ITS_CEILING, _TIED, _ITS_VALUE, STACKS = range(5)

Found = tuple[float, int]  # the best value so far, and the number of entries that may be tied


@inline
def _set_ceilings(mesh: Pointer, values: Pointer) -> float:
    """Bound each cell's values by a parabola and the third differences. Returns the highest."""
    cells = int64(mesh[layout.CELLS])
    differences = row_at(mesh, layout.THIRD_DIFFERENCE)
    for node in range(0, cells + WIDTH, WIDTH):
        outer = load(values, node + 3) - load(values, node)
        third = fma(load(values, node + 1) - load(values, node + 2), 3.0, outer)
        store(differences, node, lanes.absolute(third))
    weights = at(mesh, layout.DIFFERENCE_WEIGHTS)
    highest = splat(-math.inf)
    for cell in range(0, cells, WIDTH):
        is_occupied = load(row_at(mesh, layout.ROOT), cell) > 0.0
        if not bitmask(is_occupied):
            store(row_at(mesh, layout.CEILING), cell, splat(-math.inf))
            continue
        left = load(values, cell + BEFORE)
        right = load(values, cell + BEFORE + 1)
        outer = load(values, cell + BEFORE - 1) + load(values, cell + BEFORE + 2)
        curvature = (outer - (left + right)) * 0.25
        middle = fma(curvature, -0.25, (left + right) * 0.5)
        low = load(row_at(mesh, layout.LOWEST), cell)
        high = load(row_at(mesh, layout.HIGHEST), cell)
        slope = right - left
        ends = maximum(fma(curvature, low, slope) * low, fma(curvature, high, slope) * high)
        ceiling = middle + fma(maximum(curvature * -0.25, 0.0), (high - low) * (high - low), ends)
        rest = splat(0.0)
        for k in range(WIDTH - 3):
            rest = fma(load(differences, cell + k), weights[k], rest)
        ceiling = where(is_occupied, ceiling + rest, -math.inf)
        store(row_at(mesh, layout.CEILING), cell, ceiling)
        highest = maximum(ceiling, highest)
    return lanes.reduce_max(highest)


@inline
def _set_polynomial(mesh: Pointer, values: Pointer) -> float:
    """Interpolate `WIDTH` values. Returns an eighth of the cell's largest downward curvature."""
    level = values[BEFORE]  # taken out, so that only differences are rounded
    halves = splat(0.0), splat(0.0)
    for node in range(0, WIDTH, 2):
        basis = at(mesh, layout.BY_NODE + node * WIDTH)
        even = fma(load(basis, 0), values[node] - level, halves[0])
        halves = even, fma(load(basis, WIDTH), values[node + 1] - level, halves[1])
    coefficients = halves[0] + halves[1]
    store(mesh, layout.COEFFICIENTS, coefficients)
    mesh[layout.COEFFICIENTS] += level
    rest = lanes.reduce_sum(lanes.absolute(coefficients) * load(mesh, layout.CURVATURES))
    return max(rest - 2 * mesh[layout.COEFFICIENTS + 2], 0.0) / 8


@inline
def _values_at(mesh: Pointer, offsets: Lanes) -> Lanes:
    coefficients = at(mesh, layout.COEFFICIENTS)
    squares = offsets * offsets
    odd = splat(coefficients[WIDTH - 1])
    even = splat(coefficients[WIDTH - 2])
    for power in range(WIDTH - 4, -1, -2):
        odd = fma(odd, squares, coefficients[power + 1])
        even = fma(even, squares, coefficients[power])
    return fma(odd, offsets, even)


@inline
def _floor(best: float, size: float) -> float:
    """The lowest value that is tied with the best."""
    return best - tables.TIE * (abs(best) + size)


@inline
def _row(state: StateView, stacks: Pointer, row: int) -> Pointer:
    return at(stacks, row * state.settings.capacity)


@inner
def _search_cell(
    state: StateView,
    stacks: Pointer,
    mesh: Pointer,
    values: Pointer,
    cell: int,
    size: float,
    found: Found,
) -> Found:
    """Search one cell's tree, and add to what has been found."""
    best, tied = found
    pages = row_at(mesh, layout.ROWS)
    bulge = _set_polynomial(mesh, at(values, cell))
    waiting = _row(state, stacks, _WAITING)
    ceilings = _row(state, stacks, _ITS_CEILING)
    own_ceilings = page_at(pages, 0)
    waiting[0] = row_at(mesh, layout.ROOT)[cell]
    ceilings[0] = math.inf
    count = 1
    while count:
        count -= 1
        if ceilings[count] < _floor(best, size):
            continue
        state.counters.credit -= 1
        number = int64(waiting[count])
        page = page_at(pages, number)
        low = load(page, layout.LOW)
        high = load(page, HIGH)
        ends = _values_at(mesh, low)
        if not page[IS_LEAF]:
            ends = maximum(ends, _values_at(mesh, high))
        ends = where(lanes.lanes_below(int64(page[layout.SIZE])), ends, -math.inf)
        best = max(best, lanes.reduce_max(ends))
        ceiling = fma((high - low) * (high - low), bulge, ends)
        store(own_ceilings, 0, ceiling)
        hits = bitmask(ceiling >= _floor(best, size))
        while hits:
            lane = trailing_zeros(hits)
            hits &= hits - 1
            if page[layout.LOW + lane] == page[HIGH + lane]:  # one individual, or clones
                _row(state, stacks, _TIED)[tied] = number * WIDTH + lane
                _row(state, stacks, _ITS_VALUE)[tied] = own_ceilings[lane]
                tied += 1
            else:
                waiting[count] = page[CHILD + lane]
                ceilings[count] = own_ceilings[lane]
                count += 1
    return best, tied


@inline
def _one_of_the_tied(
    state: StateView, stacks: Pointer, pages: Pointer, tied: int, floor: float
) -> int:
    """Draw a slot uniformly among those of the entries whose value is at least `floor`."""
    entries = _row(state, stacks, _TIED)
    values = _row(state, stacks, _ITS_VALUE)
    everyone = 0.0
    for k in range(tied):
        entry = int64(entries[k])
        values[k] = page_at(pages, entry // WIDTH)[COUNT + entry % WIDTH] * (values[k] >= floor)
        everyone += values[k]
    rank = np.float64(random_index(state.rng, int64(everyone)) if everyone > 1.0 else 0)
    k = 0
    while rank >= values[k]:
        rank -= values[k]
        k += 1
    page = page_at(pages, int64(entries[k]) // WIDTH)
    lane = int64(entries[k]) % WIDTH
    while not page[IS_LEAF]:
        page = page_at(pages, page[CHILD + lane])
        lane = int64(0)
        while rank >= page[COUNT + lane]:
            rank -= page[COUNT + lane]
            lane += 1
    return int64(page[CHILD + lane])


@inner
def _highest(state: StateView, stacks: Pointer, mesh: Pointer, values: Pointer, size: float) -> int:
    """The slot with the highest value. `size` is that of any terms that cancel in it."""
    never_inline()
    counters = state.counters
    ceilings = row_at(mesh, layout.CEILING)
    found = -math.inf, int64(0)
    floor = _set_ceilings(mesh, values)
    for _ in range(2):  # first the likeliest cell, which rules out most others
        for first in range(0, int64(mesh[layout.CELLS]), WIDTH):
            hits = bitmask(load(ceilings, first) >= floor)
            while hits:
                cell = first + trailing_zeros(hits)
                hits &= hits - 1
                if ceilings[cell] >= _floor(found[0], 2 * size + abs(found[0])):
                    found = _search_cell(state, stacks, mesh, values, cell, size, found)
                    ceilings[cell] = -math.inf
        floor = _floor(found[0], 2 * size + abs(found[0]))
    allowance = _FREE_VISITS + counters.n // _INDIVIDUALS_PER_VISIT
    counters.credit = min(counters.credit + allowance, _PATIENCE * allowance)
    if counters.credit < 0:
        mesh[layout.SPENT] = 1.0
    best, tied = found
    return _one_of_the_tied(state, stacks, row_at(mesh, layout.ROWS), tied, _floor(best, size))


@inline
def choose_victim(state: StateView, stacks: Pointer, mesh: Pointer) -> int:
    """The slot of whoever has the highest death rate, or the lowest rate of growth."""
    by_growth = state.settings.by_growth and record(state.rates, tables.BIRTH_RATE).varies
    size = 2 * mesh[layout.BIRTH_TOTAL] / state.counters.n if by_growth else 0.0
    return _highest(state, stacks, mesh, row_at(mesh, layout.RANKED), size)


@inline
def choose_parent(state: StateView, stacks: Pointer, mesh: Pointer) -> int:
    """The slot of whoever gives birth."""
    n = state.counters.n
    if not record(state.rates, tables.BIRTH_RATE).varies:
        return random_index(state.rng, n)
    if not state.settings.by_growth:
        return _highest(state, stacks, mesh, row_at(mesh, layout.BIRTH), 0.0)
    births = at(state.fields, schema.BIRTH * state.settings.capacity)
    while mesh[layout.TOP_BIRTH] > 0.0:
        for _ in range(n):
            slot = random_index(state.rng, n)
            if uniform(state.rng) * mesh[layout.TOP_BIRTH] < births[slot]:
                return slot
        # So many rejections suggest that the best parent has died.
        mesh[layout.TOP_BIRTH] = extent_of(state, population_at(state, 0), schema.BIRTH)[1]
    return random_index(state.rng, n)
