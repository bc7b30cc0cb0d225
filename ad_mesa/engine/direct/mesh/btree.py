"""Each cell's individuals in a B-tree by offset, so that a search can rule out many at once.

A fork's entries cover separate stretches, and lie in no order. Forks are never merged, since a mesh
is made anew from time to time. `entries` has the entry of each slot.
"""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ad_mesa.engine.direct.mesh import layout
from ad_mesa.engine.direct.mesh.layout import (
    ABOVE,
    CHILD,
    COUNT,
    HIGH,
    IS_LEAF,
    LOW,
    SIZE,
    page_at,
    row_at,
)
from ad_mesa.engine.simd.jit import inline, inner, never_inline
from ad_mesa.engine.simd.lanes import (
    WIDTH,
    bits,
    lanes_below,
    load,
    maximum,
    reduce_max,
    store,
    total,
    where,
)


@inline
def _new_page(mesh: Any, pages: Any, is_leaf: float) -> Any:
    number = np.int64(mesh[layout.FREE])
    if number:
        mesh[layout.FREE] = page_at(pages, number)[ABOVE]
    else:
        mesh[layout.USED] += 1.0
        number = np.int64(mesh[layout.USED])
    page = page_at(pages, number)
    page[SIZE] = page[ABOVE] = 0.0
    page[IS_LEAF] = is_leaf
    return number


@inline
def _free(mesh: Any, pages: Any, number: Any) -> None:
    page_at(pages, number)[ABOVE] = mesh[layout.FREE]
    mesh[layout.FREE] = number


@inline
def _put(pages: Any, entries: Any, number: Any, lane: Any, entry: Any) -> None:
    """Write (low, high, count, child) into a lane, and tell the child where it is."""
    page = page_at(pages, number)
    page[LOW + lane], page[HIGH + lane], page[COUNT + lane], page[CHILD + lane] = entry
    if page[IS_LEAF]:
        entries[np.int64(entry[3])] = number * WIDTH + lane
    else:
        page_at(pages, entry[3])[ABOVE] = number * WIDTH + lane


@inline
def _append(pages: Any, entries: Any, number: Any, entry: Any) -> None:
    page = page_at(pages, number)
    _put(pages, entries, number, np.int64(page[SIZE]), entry)
    page[SIZE] += 1.0


@inline
def _entry_in(page: Any, lane: Any) -> Any:
    return page[LOW + lane], page[HIGH + lane], page[COUNT + lane], page[CHILD + lane]


@inline
def _entry_for(pages: Any, number: Any) -> Any:
    """The entry that stands for a whole fork."""
    page = page_at(pages, number)
    used = lanes_below(np.int64(page[SIZE]))
    low = -reduce_max(where(used, load(page, LOW) * -1.0, -math.inf))
    high = reduce_max(where(used, load(page, HIGH), -math.inf))
    return low, high, total(where(used, load(page, COUNT), 0.0)), np.float64(number)


@inline
def _nearest_lane(page: Any, offset: float) -> Any:
    outside = maximum(load(page, LOW) - offset, offset - load(page, HIGH))
    nearness = where(lanes_below(np.int64(page[SIZE])), outside * -1.0, -math.inf)
    return trailing_zeros(bits(nearness >= reduce_max(nearness)))


@inner
def _split(mesh: Any, pages: Any, entries: Any, above: Any, lane: Any) -> None:
    """Give the upper half of a full child to a new fork beside it."""
    never_inline()
    number = np.int64(page_at(pages, above)[CHILD + lane])
    page = page_at(pages, number)
    old = page_at(pages, 0)
    for row in range(0, SIZE, WIDTH):
        store(old, row, load(page, row))
    sibling = _new_page(mesh, pages, page[IS_LEAF])
    page[SIZE] = 0.0
    for one in range(WIDTH):
        middle = old[LOW + one] + old[HIGH + one]
        rank = 0
        for other in range(WIDTH):
            its_middle = old[LOW + other] + old[HIGH + other]
            rank += (its_middle < middle) | ((its_middle == middle) & (other < one))
        _append(pages, entries, number if 2 * rank < WIDTH else sibling, _entry_in(old, one))
    _put(pages, entries, above, lane, _entry_for(pages, number))
    _append(pages, entries, above, _entry_for(pages, sibling))


@inline
def insert(mesh: Any, entries: Any, cell: int, offset: float, slot: int) -> None:
    """Add a slot. Any full fork on the way down is split first."""
    pages = row_at(mesh, layout.ROWS)
    roots = row_at(mesh, layout.ROOT)
    lowest = row_at(mesh, layout.LOWEST)
    highest = row_at(mesh, layout.HIGHEST)
    number = np.int64(roots[cell])
    lowest[cell] = min(lowest[cell], offset) if number else offset
    highest[cell] = max(highest[cell], offset) if number else offset
    if not number:
        number = _new_page(mesh, pages, 1.0)
    elif page_at(pages, number)[SIZE] == WIDTH:
        whole = _entry_for(pages, number)
        number = _new_page(mesh, pages, 0.0)
        _append(pages, entries, number, whole)
    roots[cell] = number
    while not page_at(pages, number)[IS_LEAF]:
        page = page_at(pages, number)
        lane = _nearest_lane(page, offset)
        if page_at(pages, page[CHILD + lane])[SIZE] == WIDTH:
            _split(mesh, pages, entries, number, lane)
            if offset > page[HIGH + lane]:  # among clones, another that is as near may be full
                lane = np.int64(page[SIZE]) - 1
        page[LOW + lane] = min(page[LOW + lane], offset)
        page[HIGH + lane] = max(page[HIGH + lane], offset)
        page[COUNT + lane] += 1.0
        number = np.int64(page[CHILD + lane])
    _append(pages, entries, number, (offset, offset, 1.0, np.float64(slot)))


@inline
def _strike(mesh: Any, pages: Any, entries: Any, entry: Any) -> Any:
    """Take out an entry, and any fork that this empties. Returns the lowest that is left, or 0."""
    while entry:
        number = entry // WIDTH
        page = page_at(pages, number)
        page[SIZE] -= 1.0
        last = np.int64(page[SIZE])
        if last:
            if last != entry % WIDTH:
                _put(pages, entries, number, entry % WIDTH, _entry_in(page, last))
            return number
        entry = np.int64(page[ABOVE])
        _free(mesh, pages, number)
    return 0


@inline
def remove(mesh: Any, entries: Any, cell: int, slot: int, last: int) -> None:
    """Take out a slot, and give its number to the individual that was in slot `last`."""
    pages = row_at(mesh, layout.ROWS)
    number = _strike(mesh, pages, entries, np.int64(entries[slot]))
    while number:
        whole = _entry_for(pages, number)
        above = np.int64(page_at(pages, number)[ABOVE])
        if not above:
            row_at(mesh, layout.LOWEST)[cell] = whole[0]
            row_at(mesh, layout.HIGHEST)[cell] = whole[1]
            break
        number = above // WIDTH
        _put(pages, entries, number, above % WIDTH, whole)
    root = page_at(pages, number)
    if number and root[SIZE] == 1.0 and not root[IS_LEAF]:
        _free(mesh, pages, number)
        number = np.int64(root[CHILD])
        page_at(pages, number)[ABOVE] = 0.0
    row_at(mesh, layout.ROOT)[cell] = number
    if slot != last:
        entry = np.int64(entries[last])
        entries[slot] = entry
        page_at(pages, entry // WIDTH)[CHILD + entry % WIDTH] = slot
