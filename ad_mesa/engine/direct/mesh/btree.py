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
    fork_at,
    row_at,
)
from ad_mesa.engine.simd.jit import inline, inner, keep_apart
from ad_mesa.engine.simd.lanes import (
    WIDTH,
    bits,
    lanes_below,
    larger,
    largest,
    load,
    store,
    total,
    where,
)


@inline
def _new_fork(mesh: Any, forks: Any, is_leaf: float) -> Any:
    number = np.int64(mesh[layout.FREE])
    if number:
        mesh[layout.FREE] = fork_at(forks, number)[ABOVE]
    else:
        mesh[layout.USED] += 1.0
        number = np.int64(mesh[layout.USED])
    fork = fork_at(forks, number)
    fork[SIZE] = fork[ABOVE] = 0.0
    fork[IS_LEAF] = is_leaf
    return number


@inline
def _free(mesh: Any, forks: Any, number: Any) -> None:
    fork_at(forks, number)[ABOVE] = mesh[layout.FREE]
    mesh[layout.FREE] = number


@inline
def _put(forks: Any, entries: Any, number: Any, lane: Any, entry: Any) -> None:
    """Write (low, high, count, child) into a lane, and tell the child where it is."""
    fork = fork_at(forks, number)
    fork[LOW + lane], fork[HIGH + lane], fork[COUNT + lane], fork[CHILD + lane] = entry
    if fork[IS_LEAF]:
        entries[np.int64(entry[3])] = number * WIDTH + lane
    else:
        fork_at(forks, entry[3])[ABOVE] = number * WIDTH + lane


@inline
def _append(forks: Any, entries: Any, number: Any, entry: Any) -> None:
    fork = fork_at(forks, number)
    _put(forks, entries, number, np.int64(fork[SIZE]), entry)
    fork[SIZE] += 1.0


@inline
def _entry_in(fork: Any, lane: Any) -> Any:
    return fork[LOW + lane], fork[HIGH + lane], fork[COUNT + lane], fork[CHILD + lane]


@inline
def _entry_for(forks: Any, number: Any) -> Any:
    """The entry that stands for a whole fork."""
    fork = fork_at(forks, number)
    used = lanes_below(np.int64(fork[SIZE]))
    low = -largest(where(used, load(fork, LOW) * -1.0, -math.inf))
    high = largest(where(used, load(fork, HIGH), -math.inf))
    return low, high, total(where(used, load(fork, COUNT), 0.0)), np.float64(number)


@inline
def _nearest_lane(fork: Any, offset: float) -> Any:
    outside = larger(load(fork, LOW) - offset, offset - load(fork, HIGH))
    nearness = where(lanes_below(np.int64(fork[SIZE])), outside * -1.0, -math.inf)
    return trailing_zeros(bits(nearness >= largest(nearness)))


@inner
def _split(mesh: Any, forks: Any, entries: Any, above: Any, lane: Any) -> None:
    """Give the upper half of a full child to a new fork beside it."""
    keep_apart()
    number = np.int64(fork_at(forks, above)[CHILD + lane])
    fork = fork_at(forks, number)
    old = fork_at(forks, 0)
    for row in range(0, SIZE, WIDTH):
        store(old, row, load(fork, row))
    sibling = _new_fork(mesh, forks, fork[IS_LEAF])
    fork[SIZE] = 0.0
    for one in range(WIDTH):
        middle = old[LOW + one] + old[HIGH + one]
        rank = 0
        for other in range(WIDTH):
            its_middle = old[LOW + other] + old[HIGH + other]
            rank += (its_middle < middle) | ((its_middle == middle) & (other < one))
        _append(forks, entries, number if 2 * rank < WIDTH else sibling, _entry_in(old, one))
    _put(forks, entries, above, lane, _entry_for(forks, number))
    _append(forks, entries, above, _entry_for(forks, sibling))


@inline
def insert(mesh: Any, entries: Any, cell: int, offset: float, slot: int) -> None:
    """Add a slot. Any full fork on the way down is split first."""
    forks = row_at(mesh, layout.ROWS)
    roots = row_at(mesh, layout.ROOT)
    lowest = row_at(mesh, layout.LOWEST)
    highest = row_at(mesh, layout.HIGHEST)
    number = np.int64(roots[cell])
    lowest[cell] = min(lowest[cell], offset) if number else offset
    highest[cell] = max(highest[cell], offset) if number else offset
    if not number:
        number = _new_fork(mesh, forks, 1.0)
    elif fork_at(forks, number)[SIZE] == WIDTH:
        whole = _entry_for(forks, number)
        number = _new_fork(mesh, forks, 0.0)
        _append(forks, entries, number, whole)
    roots[cell] = number
    while not fork_at(forks, number)[IS_LEAF]:
        fork = fork_at(forks, number)
        lane = _nearest_lane(fork, offset)
        if fork_at(forks, fork[CHILD + lane])[SIZE] == WIDTH:
            _split(mesh, forks, entries, number, lane)
            if offset > fork[HIGH + lane]:  # among clones, another that is as near may be full
                lane = np.int64(fork[SIZE]) - 1
        fork[LOW + lane] = min(fork[LOW + lane], offset)
        fork[HIGH + lane] = max(fork[HIGH + lane], offset)
        fork[COUNT + lane] += 1.0
        number = np.int64(fork[CHILD + lane])
    _append(forks, entries, number, (offset, offset, 1.0, np.float64(slot)))


@inline
def _strike(mesh: Any, forks: Any, entries: Any, entry: Any) -> Any:
    """Take out an entry, and any fork that this empties. Returns the lowest that is left, or 0."""
    while entry:
        number = entry // WIDTH
        fork = fork_at(forks, number)
        fork[SIZE] -= 1.0
        last = np.int64(fork[SIZE])
        if last:
            if last != entry % WIDTH:
                _put(forks, entries, number, entry % WIDTH, _entry_in(fork, last))
            return number
        entry = np.int64(fork[ABOVE])
        _free(mesh, forks, number)
    return 0


@inline
def remove(mesh: Any, entries: Any, cell: int, slot: int, last: int) -> None:
    """Take out a slot, and give its number to the individual that was in slot `last`."""
    forks = row_at(mesh, layout.ROWS)
    number = _strike(mesh, forks, entries, np.int64(entries[slot]))
    while number:
        whole = _entry_for(forks, number)
        above = np.int64(fork_at(forks, number)[ABOVE])
        if not above:
            row_at(mesh, layout.LOWEST)[cell] = whole[0]
            row_at(mesh, layout.HIGHEST)[cell] = whole[1]
            break
        number = above // WIDTH
        _put(forks, entries, number, above % WIDTH, whole)
    root = fork_at(forks, number)
    if number and root[SIZE] == 1.0 and not root[IS_LEAF]:
        _free(mesh, forks, number)
        number = np.int64(root[CHILD])
        fork_at(forks, number)[ABOVE] = 0.0
    row_at(mesh, layout.ROOT)[cell] = number
    if slot != last:
        entry = np.int64(entries[last])
        entries[slot] = entry
        fork_at(forks, entry // WIDTH)[CHILD + entry % WIDTH] = slot
