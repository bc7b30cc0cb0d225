"""Composition–rejection sampling (Slepoy, Thompson and Plimpton 2008), at a cost free of N.

Individuals are binned by the leading bits of their weight. A bin is drawn in proportion to its
count times its upper edge, and then one of its members. The caller accepts that member with
probability weight/edge. A bin spans a factor of two; or half as much, where a partition of trait
space makes a rejected proposal costly.
"""

from typing import NamedTuple

import numpy as np

from ad_mesa.engine.simd.jit import inline, inner
from ad_mesa.engine.simd.pointers import IntPointer, at
from ad_mesa.engine.state.arrays import State
from ad_mesa.engine.state.invariants import require, require_equal, require_listed
from ad_mesa.engine.state.storage import groups_in, places_in_lists
from ad_mesa.support.types import Floats, Integers

_SHIFT = 51  # the bits of a float below those that name its bin
_BINS = 2 ** (63 - _SHIFT)
BIN_BITS = 64 - _SHIFT
KEYS = 2**BIN_BITS  # the length of a row, with space for the end of the last bin


class Bins(NamedTuple):
    """The bins of all the channels. Row c of a table belongs to channel c."""

    start: Integers  # where each bin begins in `members`, and where the last one ends
    counts: Integers
    members: np.ndarray  # slots
    place: np.ndarray  # each slot's place within its bin. Here a channel has the row `channel.row`.
    occupied: Integers  # the number of bins in use, followed by their indices in order
    coarse: int  # 1 if only the odd bins are used, so that each spans a factor of two


def _bin_indices(weights: Floats, coarse: int) -> Integers:
    return (np.maximum(weights.view(np.int64), 1) - 1) >> _SHIFT | coarse


def new_bins(state: State, places: np.ndarray | None = None) -> Bins:
    """Bin the populations, with room to grow. `places` is an earlier order within the bins."""
    settings = state.settings[0]
    groups = groups_in(state)
    start, count, occupied = np.zeros((3, max(len(state.channels), 1), KEYS), np.int64)
    pools = [np.zeros(1, np.int32)]
    size = 1
    coarse = int(not settings["partition"])
    is_new = places is None
    if places is None:
        places = np.zeros((settings["place_rows"], settings["capacity"]), np.int32)
    for number in np.flatnonzero(state.channels["varies"]):
        channel = state.channels[number]
        first, n = state.populations[["first", "n"]][channel["population"]]
        place = places[channel["row"], first : first + n]
        indices = _bin_indices(groups[channel["population"]][:, channel["field"]], coarse)
        counts = count[number, :_BINS] = np.bincount(indices, minlength=_BINS)
        used = np.flatnonzero(counts)
        occupied[number, : len(used) + 1] = len(used), *used
        capacities = counts + counts // 2 + 8
        spare = n // (8 * max(len(used), 1)) + min(n, 512) + 16
        for shift in (-2, 0, 2) if coarse else range(-2, 3):
            capacities[np.clip(used + shift, 0, _BINS - 1)] += spare
        edges = np.concatenate([[0], np.cumsum(capacities)])
        if is_new:
            place[:] = places_in_lists(indices.astype(np.int16), counts)  # which sorts by radix
        pools.append(np.zeros(edges[-1], np.int32))
        pools[-1][edges[indices] + place] = first + np.arange(n)
        start[number, : _BINS + 1] = edges + size
        size = size + edges[-1]
    return Bins(start, count, np.concatenate(pools), places, occupied, coarse)


def verify(state: State, bins: Bins) -> None:
    """Each individual is in the bin of its weight, in every channel whose weights vary."""
    groups = groups_in(state)
    for number, channel in enumerate(state.channels):
        weights = groups[channel["population"]][:, channel["field"]]
        if not channel["varies"]:
            is_equal = channel["absent"] or weights == weights[:1]
            require(is_equal, "the weights are equal in a channel that has no bins")
            continue
        slots = state.populations[channel["population"]]["first"] + np.arange(len(weights))
        starts, counts = bins.start[number], bins.counts[number]
        entries = [slots, _bin_indices(weights, bins.coarse), bins.place[channel["row"], slots]]
        require_listed("the bins", bins.members, starts, counts, np.array(entries))
        used = np.flatnonzero(counts)
        require(starts[used] + counts[used] < starts[used + 1], "each bin has room for one more")
        occupied = bins.occupied[number]
        require_equal(occupied[1 : 1 + occupied[0]], used, "The bins in use")


@inline
def bin_of(bins: Bins, weight: float) -> int:
    """The bin that holds a weight."""
    return (max(int(np.float64(weight).view(np.int64)), 1) - 1) >> _SHIFT | bins.coarse


@inline
def edge_of(index: int) -> float:
    """The largest weight in a bin. Weights in bins 0 and 1, below 2.3e-308, count as zero."""
    return np.int64(((index + 1) * (index > 1)) << _SHIFT).view(np.float64)


@inner
def _occupy(occupied: IntPointer, index: int) -> None:
    position = occupied[0] + 1
    while position > 1 and occupied[position - 1] > index:
        occupied[position] = occupied[position - 1]
        position -= 1
    occupied[position] = index
    occupied[0] += 1


@inner
def _vacate(occupied: IntPointer, index: int) -> None:
    for position in range(1, occupied[0]):
        if occupied[position] >= index:
            occupied[position] = occupied[position + 1]
    occupied[0] -= 1


@inline
def insert(bins: Bins, channel: int, row: int, slot: int, weight: float) -> bool:
    """Add a slot. Returns whether that has filled its bin."""
    index = bin_of(bins, weight)
    start = at(bins.start, channel)
    count = at(bins.counts, channel)
    place = count[index]
    if place == 0:
        _occupy(at(bins.occupied, channel), index)
    at(bins.members, start[index])[place] = slot
    at(bins.place, row)[slot] = place
    count[index] = place + 1
    return start[index] + place + 1 == start[index + 1]


@inline
def remove(
    bins: Bins, channel: int, row: int, slot: int, weight: float, last: int, last_weight: float
) -> None:
    """Remove a slot, and give its number to the individual that was in slot `last`."""
    start = at(bins.start, channel)
    count = at(bins.counts, channel)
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
        at(bins.members, start[bin_of(bins, last_weight)])[place[slot]] = slot
