"""Each cell's individuals in a B-tree (Bayer and McCreight 1972), ordered by offset.

A search can so rule out many at once. A page's entries cover separate stretches, and lie in no
order. Pages are never merged, since a mesh is made anew from time to time. `entries` has the entry
of each slot.
"""

import math

import numpy as np
from numba import int64
from numba.cpython.unsafe.numbers import trailing_zeros

from ad_mesa.engine.direct.mesh import layout
from ad_mesa.engine.direct.mesh.layout import CHILD, COUNT, HIGH, LOW, PARENT, SIZE, page_at, row_at
from ad_mesa.engine.simd import lanes
from ad_mesa.engine.simd.jit import inline, inner, never_inline
from ad_mesa.engine.simd.lanes import WIDTH, bitmask, lanes_below, load, maximum, reduce_max, where
from ad_mesa.engine.simd.pointers import Pointer
from ad_mesa.engine.state.invariants import require, require_equal
from ad_mesa.support.types import Floats, Integers

Entry = tuple[float, float, float, float]  # LOW, HIGH, COUNT and CHILD


@inline
def _new_page(mesh: Pointer, pages: Pointer, is_leaf: float) -> int:
    number = int64(mesh[layout.FREE])
    if number:
        mesh[layout.FREE] = page_at(pages, number)[PARENT]
    else:
        mesh[layout.USED] += 1.0
        number = int64(mesh[layout.USED])
    page = page_at(pages, number)
    page[SIZE] = page[PARENT] = 0.0
    page[layout.IS_LEAF] = is_leaf
    return number


@inline
def _free(mesh: Pointer, pages: Pointer, number: int) -> None:
    page_at(pages, number)[PARENT] = mesh[layout.FREE]
    mesh[layout.FREE] = number


@inline
def _put(pages: Pointer, entries: Pointer, number: int, lane: int, entry: Entry) -> None:
    """Write (low, high, count, child) into a lane, and tell the child where it is."""
    page = page_at(pages, number)
    page[LOW + lane], page[HIGH + lane], page[COUNT + lane], page[CHILD + lane] = entry
    if page[layout.IS_LEAF]:
        entries[int64(entry[3])] = number * WIDTH + lane
    else:
        page_at(pages, entry[3])[PARENT] = number * WIDTH + lane


@inline
def _append(pages: Pointer, entries: Pointer, number: int, entry: Entry) -> None:
    page = page_at(pages, number)
    _put(pages, entries, number, int64(page[SIZE]), entry)
    page[SIZE] += 1.0


@inline
def _entry_in(page: Pointer, lane: int) -> Entry:
    return page[LOW + lane], page[HIGH + lane], page[COUNT + lane], page[CHILD + lane]


@inline
def _entry_for(pages: Pointer, number: int) -> Entry:
    """The entry that stands for a whole page."""
    page = page_at(pages, number)
    used = lanes_below(int64(page[SIZE]))
    low = -reduce_max(where(used, load(page, LOW) * -1.0, -math.inf))
    high = reduce_max(where(used, load(page, HIGH), -math.inf))
    return low, high, lanes.reduce_sum(where(used, load(page, COUNT), 0.0)), np.float64(number)


@inline
def _nearest_lane(page: Pointer, offset: float) -> int:
    outside = maximum(load(page, LOW) - offset, offset - load(page, HIGH))
    nearness = where(lanes_below(int64(page[SIZE])), outside * -1.0, -math.inf)
    return trailing_zeros(bitmask(nearness >= reduce_max(nearness)))


@inner
def _split(mesh: Pointer, pages: Pointer, entries: Pointer, parent: int, lane: int) -> None:
    """Give the upper half of a full child to a new page beside it."""
    never_inline()
    number = int64(page_at(pages, parent)[CHILD + lane])
    page = page_at(pages, number)
    old = page_at(pages, 0)
    for row in range(0, SIZE, WIDTH):
        lanes.store(old, row, load(page, row))
    sibling = _new_page(mesh, pages, page[layout.IS_LEAF])
    page[SIZE] = 0.0
    for one in range(WIDTH):
        middle = old[LOW + one] + old[HIGH + one]
        rank = 0
        for other in range(WIDTH):
            its_middle = old[LOW + other] + old[HIGH + other]
            rank += (its_middle < middle) | ((its_middle == middle) & (other < one))
        _append(pages, entries, number if 2 * rank < WIDTH else sibling, _entry_in(old, one))
    _put(pages, entries, parent, lane, _entry_for(pages, number))
    _append(pages, entries, parent, _entry_for(pages, sibling))


@inline
def insert(mesh: Pointer, entries: Pointer, cell: int, offset: float, slot: int) -> None:
    """Add a slot. Any full page on the way down is split first."""
    pages = row_at(mesh, layout.ROWS)
    roots = row_at(mesh, layout.ROOT)
    lowest = row_at(mesh, layout.LOWEST)
    highest = row_at(mesh, layout.HIGHEST)
    number = int64(roots[cell])
    lowest[cell] = min(lowest[cell], offset) if number else offset
    highest[cell] = max(highest[cell], offset) if number else offset
    if not number:
        number = _new_page(mesh, pages, 1.0)
    elif page_at(pages, number)[SIZE] == WIDTH:
        summary = _entry_for(pages, number)
        number = _new_page(mesh, pages, 0.0)
        _append(pages, entries, number, summary)
    roots[cell] = number
    while not page_at(pages, number)[layout.IS_LEAF]:
        page = page_at(pages, number)
        lane = _nearest_lane(page, offset)
        if page_at(pages, page[CHILD + lane])[SIZE] == WIDTH:
            _split(mesh, pages, entries, number, lane)
            if offset > page[HIGH + lane]:  # among clones, another that is as near may be full
                lane = int64(page[SIZE]) - 1
        page[LOW + lane] = min(page[LOW + lane], offset)
        page[HIGH + lane] = max(page[HIGH + lane], offset)
        page[COUNT + lane] += 1.0
        number = int64(page[CHILD + lane])
    _append(pages, entries, number, (offset, offset, 1.0, np.float64(slot)))


@inline
def _delete(mesh: Pointer, pages: Pointer, entries: Pointer, entry: int) -> int:
    """Take out an entry, and any page that this empties. Returns the lowest that is left, or 0."""
    while entry:
        number = entry // WIDTH
        page = page_at(pages, number)
        page[SIZE] -= 1.0
        last = int64(page[SIZE])
        if last:
            if last != entry % WIDTH:
                _put(pages, entries, number, entry % WIDTH, _entry_in(page, last))
            return number
        entry = int64(page[PARENT])
        _free(mesh, pages, number)
    return 0


@inline
def remove(mesh: Pointer, entries: Pointer, cell: int, slot: int, last: int) -> None:
    """Take out a slot, and give its number to the individual that was in slot `last`."""
    pages = row_at(mesh, layout.ROWS)
    number = _delete(mesh, pages, entries, int64(entries[slot]))
    while number:
        summary = _entry_for(pages, number)
        parent = int64(page_at(pages, number)[PARENT])
        if not parent:
            row_at(mesh, layout.LOWEST)[cell] = summary[0]
            row_at(mesh, layout.HIGHEST)[cell] = summary[1]
            break
        number = parent // WIDTH
        _put(pages, entries, number, parent % WIDTH, summary)
    root = page_at(pages, number)
    if number and root[SIZE] == 1.0 and not root[layout.IS_LEAF]:
        _free(mesh, pages, number)
        number = int64(root[CHILD])
        page_at(pages, number)[PARENT] = 0.0
    row_at(mesh, layout.ROOT)[cell] = number
    if slot != last:
        entry = int64(entries[last])
        entries[slot] = entry
        page_at(pages, entry // WIDTH)[CHILD + entry % WIDTH] = slot


def verify(mesh: Floats, entries: Floats, cells: Integers, offsets: Floats) -> None:
    """Each cell's tree holds exactly the slots that lie in that cell."""
    pages = mesh[layout.size_of(int(mesh[layout.CELLS]), 0) :]
    for cell in range(int(mesh[layout.CELLS])):
        root = int(layout.row_in(mesh, layout.ROOT)[cell])
        slots = _verified_slots(pages, root, 0, entries, offsets) if root else []
        require_equal(sorted(slots), np.flatnonzero(cells == cell), "The members of a mesh's cell")
        if slots:
            ends = [layout.row_in(mesh, row)[cell] for row in (layout.LOWEST, layout.HIGHEST)]
            require_equal(ends, [offsets[slots].min(), offsets[slots].max()], "A cell's ends")


def _verified_slots(
    pages: Floats, number: int, parent: int, entries: Floats, offsets: Floats
) -> list[int]:
    """The slots in a subtree, each of whose entries must have the right count and range."""
    page = pages[number * layout.PAGE :][: layout.PAGE]
    require_equal(page[PARENT], parent, "A page's parent")
    slots = []
    for lane in range(int(page[SIZE])):
        entry = number * WIDTH + lane
        child = int(page[CHILD + lane])
        if page[layout.IS_LEAF]:
            require(child < len(offsets) and entries[child] == entry, "each slot knows its entry")
            own = [child]
        else:
            own = _verified_slots(pages, child, entry, entries, offsets)
        kept = page[[LOW + lane, HIGH + lane, COUNT + lane]].tolist()
        rebuilt = [offsets[own].min(), offsets[own].max(), len(own)]
        if kept != rebuilt:
            require_equal(kept, rebuilt, "An entry's ends and count")
        slots += own
    return slots
