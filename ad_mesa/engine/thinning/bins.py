"""Draw an individual in proportion to a weight, at a cost that does not grow with N.

Individuals are binned by the leading bits of their weight. A bin is drawn in proportion to its
count times its upper edge, then a member; the caller accepts it with probability weight/edge.
A bin spans a doubling, or half of one where a partition makes a wasted proposal dear.
"""

from typing import Any, NamedTuple

import numpy as np

from ad_mesa.engine.indexes.grid import new_grid
from ad_mesa.engine.simd.jit import inline, inner
from ad_mesa.engine.simd.pointers import at
from ad_mesa.engine.state.layout import State
from ad_mesa.engine.state.views import View
from ad_mesa.support.types import Floats, Integers

_SHIFT = 51  # the bits of a float below those that name its bin
_BINS = 2 ** (63 - _SHIFT)
BIN_BITS = 64 - _SHIFT
KEYS = 2**BIN_BITS  # the length of a row, with space for the end of the last bin


class Bins(NamedTuple):
    """Row c of each table belongs to channel c, except that each has its `row` of `place`."""

    start: Any  # where each bin begins in `members`, and where the last one ends
    count: Any
    members: Any  # slots
    place: Any  # each slot's position within its bin
    occupied: Any  # the number of bins in use, followed by their indices in order
    grid: Any  # individuals by where they are; its places and cells are the last rows of `place`
    coarse: Any  # 1 if only the odd bins are used, so that each spans a whole doubling


def bin_indices(weights: Floats, coarse: int) -> Integers:
    """For Python: `bin_of` each weight."""
    return (np.maximum(weights.view(np.int64), 1) - 1) >> _SHIFT | coarse


def new_bins(state: State, places: np.ndarray | None = None) -> Bins:
    """Bin the populations, with room to grow. `places` is an earlier order within the bins."""
    rules = state.rules[0]
    individuals = state.fields.reshape(-1, rules["width"])
    start, count, occupied = np.zeros((3, max(len(state.channels), 1), KEYS), np.int64)
    pools = [np.zeros(1, np.int32)]
    size = 1
    coarse = int(not rules["partition"])
    is_new = places is None
    if places is None:
        places = np.zeros((rules["place_rows"], rules["capacity"]), np.int32)
    for number in np.flatnonzero(state.channels["varies"]):
        channel = state.channels[number]
        first, n = state.populations[["first", "n"]][channel["home"]]
        weights = individuals[first : first + n, channel["field"]]
        place = places[channel["row"], first : first + n]
        index = bin_indices(weights, coarse)
        counts = count[number, :_BINS] = np.bincount(index, minlength=_BINS)
        used = np.flatnonzero(counts)
        occupied[number, : len(used) + 1] = len(used), *used
        room = counts + counts // 2 + 8
        for shift in (-2, 0, 2) if coarse else range(-2, 3):
            room[np.clip(used + shift, 0, _BINS - 1)] += (
                n // (8 * max(len(used), 1)) + min(n, 512) + 16
            )
        edges = np.concatenate([[0], np.cumsum(room)])
        if is_new:
            order = np.argsort(index.astype(np.int16), kind="stable")
            place[order] = np.arange(n) - np.repeat(np.cumsum(counts) - counts, counts)
        pools.append(np.zeros(edges[-1], np.int32))
        pools[-1][edges[index] + place] = first + np.arange(n)
        start[number, : _BINS + 1] = edges + size
        size = size + edges[-1]
    grid = new_grid(state, places[-2:], is_new)
    return Bins(start, count, np.concatenate(pools), places, occupied, grid, coarse)


@inline
def listings_in(state: View, bins: Bins) -> tuple[Any, Any]:
    """Each slot's place in the grid, and its cell."""
    rows = state.rules.place_rows
    return at(bins.place, rows - 2), at(bins.place, rows - 1)


@inline
def bin_of(bins: Bins, weight: float) -> int:
    """The bin that holds a weight."""
    return (max(int(np.float64(weight).view(np.int64)), 1) - 1) >> _SHIFT | bins.coarse


@inline
def edge_of(index: int) -> float:
    """The largest weight in a bin. Weights in bins 0 and 1, below 2.3e-308, count as zero."""
    return np.int64(((index + 1) * (index > 1)) << _SHIFT).view(np.float64)


@inner
def _occupy(occupied: Any, index: int) -> None:
    position = occupied[0] + 1
    while position > 1 and occupied[position - 1] > index:
        occupied[position] = occupied[position - 1]
        position -= 1
    occupied[position] = index
    occupied[0] += 1


@inner
def _vacate(occupied: Any, index: int) -> None:
    for position in range(1, occupied[0]):
        if occupied[position] >= index:
            occupied[position] = occupied[position + 1]
    occupied[0] -= 1


@inline
def insert(bins: Bins, channel: int, row: int, slot: int, weight: float) -> bool:
    """Add a slot. Returns whether that filled its bin."""
    index = bin_of(bins, weight)
    start = at(bins.start, channel)
    count = at(bins.count, channel)
    place = count[index]
    if place == 0:
        _occupy(at(bins.occupied, channel), index)
    at(bins.members, start[index])[place] = slot
    at(bins.place, row)[slot] = place
    count[index] = place + 1
    return start[index] + place + 1 == start[index + 1]


@inline
def remove(
    bins: Bins, channel: int, row: int, slot: int, weight: float, last: int, its_weight: float
) -> None:
    """Remove a slot, and give its number to the individual that was in slot `last`."""
    start = at(bins.start, channel)
    count = at(bins.count, channel)
    index = bin_of(bins, weight)
    place = at(bins.place, row)
    count[index] -= 1
    members = at(bins.members, start[index])
    filler = members[count[index]]
    members[place[slot]] = filler
    place[filler] = place[slot]
    if count[index] == 0:
        _vacate(at(bins.occupied, channel), index)
    if slot != last:
        place[slot] = place[last]
        at(bins.members, start[bin_of(bins, its_weight)])[place[slot]] = slot
