"""Find the individual with the highest value of a function that is known at the nodes.

It is branch and bound. A stretch of offsets w wide can exceed the better of its two ends by at most
w²/8 times the largest downward curvature. Its ends are individuals, and so raise the best so far.
"""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ad_mesa.engine.direct.mesh import layout
from ad_mesa.engine.direct.mesh.layout import (
    BEFORE,
    CHILD,
    COUNT,
    HIGH,
    IS_LEAF,
    LOW,
    SIZE,
    page_at,
    row_at,
)
from ad_mesa.engine.environment.brackets import extent_of
from ad_mesa.engine.simd.jit import inline, inner, never_inline
from ad_mesa.engine.simd.lanes import (
    WIDTH,
    absolute,
    bits,
    fma,
    lanes_below,
    load,
    maximum,
    reduce_max,
    splat,
    store,
    total,
    where,
)
from ad_mesa.engine.simd.pointers import at, record
from ad_mesa.engine.simd.randomness import below, uniform
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.views import View

# A search may visit this many forks, and one more for so many individuals, before it costs more
# than the rate cache would. The mesh is given up once it is `_PATIENCE` such searches behind.
_FREE_VISITS = 16
_INDIVIDUALS_PER_VISIT = 64
_PATIENCE = 64
# Rows of the rate cache, which is otherwise idle. Row 0 has each slot's entry.
_WAITING, _ITS_CEILING, _TIED, _ITS_VALUE = range(1, 5)


@inline
def _set_ceilings(mesh: Any, values: Any) -> float:
    """Bound each cell's values by a parabola and the third differences. Returns the highest."""
    cells = np.int64(mesh[layout.CELLS])
    roughness = row_at(mesh, layout.ROUGHNESS)
    for node in range(0, cells + WIDTH, WIDTH):
        outer = load(values, node + 3) - load(values, node)
        third = fma(load(values, node + 1) - load(values, node + 2), 3.0, outer)
        store(roughness, node, absolute(third))
    weights = at(mesh, layout.ROUGHNESS_WEIGHTS)
    highest = splat(-math.inf)
    for cell in range(0, cells, WIDTH):
        is_occupied = load(row_at(mesh, layout.ROOT), cell) > 0.0
        if not bits(is_occupied):
            store(row_at(mesh, layout.CEILING), cell, splat(-math.inf))
            continue
        left = load(values, cell + BEFORE)
        right = load(values, cell + BEFORE + 1)
        outer = load(values, cell + BEFORE - 1) + load(values, cell + BEFORE + 2)
        bow = (outer - (left + right)) * 0.25
        middle = fma(bow, -0.25, (left + right) * 0.5)
        low = load(row_at(mesh, layout.LOWEST), cell)
        high = load(row_at(mesh, layout.HIGHEST), cell)
        ends = maximum(fma(bow, low, right - left) * low, fma(bow, high, right - left) * high)
        ceiling = middle + fma(maximum(bow * -0.25, 0.0), (high - low) * (high - low), ends)
        rest = splat(0.0)
        for k in range(WIDTH - 3):
            rest = fma(load(roughness, cell + k), weights[k], rest)
        ceiling = where(is_occupied, ceiling + rest, -math.inf)
        store(row_at(mesh, layout.CEILING), cell, ceiling)
        highest = maximum(ceiling, highest)
    return reduce_max(highest)


@inline
def _set_polynomial(mesh: Any, values: Any) -> float:
    """Through `WIDTH` values. Returns an eighth of its largest downward curvature in the cell."""
    level = values[BEFORE]  # taken out, so that only differences are rounded
    halves = splat(0.0), splat(0.0)
    for node in range(0, WIDTH, 2):
        basis = at(mesh, layout.BY_NODE + node * WIDTH)
        even = fma(load(basis, 0), values[node] - level, halves[0])
        halves = even, fma(load(basis, WIDTH), values[node + 1] - level, halves[1])
    coefficients = halves[0] + halves[1]
    store(mesh, layout.COEFFICIENTS, coefficients)
    mesh[layout.COEFFICIENTS] += level
    bend = total(absolute(coefficients) * load(mesh, layout.BENDS))
    return max(bend - 2 * mesh[layout.COEFFICIENTS + 2], 0.0) / 8


@inline
def _values_at(mesh: Any, offsets: Any) -> Any:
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
    return best - lay.TIE * (abs(best) + size)


@inline
def _row(state: View, cache: Any, row: int) -> Any:
    return at(cache, row * state.rules.capacity)


@inner
def _search_cell(
    state: View, cache: Any, mesh: Any, values: Any, cell: int, size: float, found: Any
) -> Any:
    """Add to what has been `found`: (the best value, the entries that may be tied with it)."""
    best, tied = found
    pages = row_at(mesh, layout.ROWS)
    bulge = _set_polynomial(mesh, at(values, cell))
    waiting = _row(state, cache, _WAITING)
    ceilings = _row(state, cache, _ITS_CEILING)
    lanes = page_at(pages, 0)
    waiting[0] = row_at(mesh, layout.ROOT)[cell]
    ceilings[0] = math.inf
    count = 1
    while count:
        count -= 1
        if ceilings[count] < _floor(best, size):
            continue
        state.tally.credit -= 1
        number = np.int64(waiting[count])
        page = page_at(pages, number)
        low = load(page, LOW)
        high = load(page, HIGH)
        ends = _values_at(mesh, low)
        if not page[IS_LEAF]:
            ends = maximum(ends, _values_at(mesh, high))
        ends = where(lanes_below(np.int64(page[SIZE])), ends, -math.inf)
        best = max(best, reduce_max(ends))
        ceiling = fma((high - low) * (high - low), bulge, ends)
        store(lanes, 0, ceiling)
        hits = bits(ceiling >= _floor(best, size))
        while hits:
            lane = trailing_zeros(hits)
            hits &= hits - 1
            if page[LOW + lane] == page[HIGH + lane]:  # one individual, or clones
                _row(state, cache, _TIED)[tied] = number * WIDTH + lane
                _row(state, cache, _ITS_VALUE)[tied] = lanes[lane]
                tied += 1
            else:
                waiting[count] = page[CHILD + lane]
                ceilings[count] = lanes[lane]
                count += 1
    return best, tied


@inline
def _one_of_the_tied(state: View, cache: Any, pages: Any, tied: int, floor: float) -> Any:
    """A slot, each as likely as any other."""
    entries = _row(state, cache, _TIED)
    values = _row(state, cache, _ITS_VALUE)
    everyone = 0.0
    for k in range(tied):
        entry = np.int64(entries[k])
        values[k] = page_at(pages, entry // WIDTH)[COUNT + entry % WIDTH] * (values[k] >= floor)
        everyone += values[k]
    rank = np.float64(below(state.rng, np.int64(everyone)) if everyone > 1.0 else 0)
    k = 0
    while rank >= values[k]:
        rank -= values[k]
        k += 1
    page = page_at(pages, np.int64(entries[k]) // WIDTH)
    lane: Any = np.int64(entries[k]) % WIDTH
    while not page[IS_LEAF]:
        page = page_at(pages, page[CHILD + lane])
        lane = 0
        while rank >= page[COUNT + lane]:
            rank -= page[COUNT + lane]
            lane += 1
    return np.int64(page[CHILD + lane])


@inner
def _highest(state: View, cache: Any, mesh: Any, values: Any, size: float) -> Any:
    """The slot with the highest value. `size` is that of any terms that cancel in it."""
    never_inline()
    tally = state.tally
    ceilings = row_at(mesh, layout.CEILING)
    found = -math.inf, np.int64(0)
    floor = _set_ceilings(mesh, values)
    for _ in range(2):  # first the likeliest cell, which rules out most others
        for first in range(0, np.int64(mesh[layout.CELLS]), WIDTH):
            hits = bits(load(ceilings, first) >= floor)
            while hits:
                cell = first + trailing_zeros(hits)
                hits &= hits - 1
                if ceilings[cell] >= _floor(found[0], 2 * size + abs(found[0])):
                    found = _search_cell(state, cache, mesh, values, cell, size, found)
                    ceilings[cell] = -math.inf
        floor = _floor(found[0], 2 * size + abs(found[0]))
    allowance = _FREE_VISITS + tally.n // _INDIVIDUALS_PER_VISIT
    tally.credit = min(tally.credit + allowance, _PATIENCE * allowance)
    if tally.credit < 0:
        mesh[layout.SPENT] = 1.0
    return _one_of_the_tied(
        state, cache, row_at(mesh, layout.ROWS), found[1], _floor(found[0], size)
    )


@inline
def pick_victim(state: View, cache: Any, mesh: Any) -> Any:
    """The slot of whoever has the highest death rate, or the lowest rate of growth."""
    by_growth = state.rules.by_growth and record(state.rates, lay.BIRTH).varies
    size = 2 * mesh[layout.BIRTH_TOTAL] / state.tally.n if by_growth else 0.0
    return _highest(state, cache, mesh, row_at(mesh, layout.RANKED), size)


@inline
def pick_parent(state: View, cache: Any, mesh: Any) -> Any:
    """The slot of whoever gives birth."""
    n = state.tally.n
    if not record(state.rates, lay.BIRTH).varies:
        return below(state.rng, n)
    if not state.rules.by_growth:
        return _highest(state, cache, mesh, row_at(mesh, layout.BIRTH), 0.0)
    births = at(state.fields, lay.BIRTH * state.rules.capacity)
    while mesh[layout.TOP_BIRTH] > 0.0:
        for _ in range(n):
            slot = below(state.rng, n)
            if uniform(state.rng) * mesh[layout.TOP_BIRTH] < births[slot]:
                return slot
        mesh[layout.TOP_BIRTH] = extent_of(state, 0, lay.BIRTH)[1]  # the best may be long gone
    return below(state.rng, n)
