"""Try a whole batch's deaths by competition at once, in vector code, before any of them is due.

A partner from a partition takes a long chain of reads, and is mostly refused. The verdict holds
unless an earlier event changes who has one of the two places. So each event *marks* the places that
it changes, and the loop passes over every refusal whose places are unmarked. It tries all marked
ones as usual. A sieve therefore saves time and changes no history. With a random partner, it would
save none.

Places share marks, by a hash. Mark 0 is always set, and stands for whatever must be tried.
"""

from typing import Any

import numpy as np

from ad_mesa.engine.indexes import grid, partition
from ad_mesa.engine.simd.jit import inline, short_loop
from ad_mesa.engine.simd.lanes import (
    WIDTH,
    absolute,
    floor,
    fma,
    gather,
    load,
    load_int32,
    maximum,
    store_int32,
    where,
)
from ad_mesa.engine.simd.pointers import at, record
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.views import View, fields_at, population_at, traits_of
from ad_mesa.engine.thinning.batch import (
    BATCH,
    KEY,
    LUCK,
    MARKS,
    PARTNER,
    PLACE,
    RANGE,
    THRESHOLD,
    WAIT,
    Proposals,
)
from ad_mesa.engine.thinning.bins import KEYS, Bins, bin_of, listings_in

_VICTIM_MARKS, _PARTNER_MARKS, _ACCEPTED = range(
    0, 3 * BATCH, BATCH
)  # the rows of `Proposals.sifted`
_ROUNDING = 1e-9  # a verdict by less is left to the loop
_CELL_STRIDE = 331  # between the marks of neighbouring cells
_FIRST_KEY = (
    lay.COMPETITION_WEIGHT * KEYS
)  # in a lone population, that channel has the number of its field


@inline
def _mark_of(place: Any) -> Any:
    """Lanes of marks in the first half, which is the victims'. The partners have the second."""
    return fma(floor(place * (2 / MARKS)), -MARKS / 2, place)


@inline
def sift(state: View, bins: Bins, proposals: Proposals) -> None:
    """Note, for each of a new batch, the verdict and the two marks on which that rests."""
    population = population_at(state, 0)
    part = record(state.kernels, 0)
    stride = np.float64(state.rules.slot_stride)
    wholes = at(proposals.wholes, 0)
    reals = at(proposals.reals, 0)
    sifted = at(proposals.sifted, 0)
    marks = at(proposals.marks, 0)
    for mark in range(MARKS):
        marks[mark] = 0
    marks[0] = 1
    for first in range(0, state.tally.proposed, WIDTH):
        key = load_int32(wholes, KEY + first)
        place = load_int32(wholes, PLACE + first)
        is_ours = (key - (_FIRST_KEY - 0.5)) * ((_FIRST_KEY + KEYS - 0.5) - key) > 0.0
        start = gather(at(bins.start, 0), key)
        is_there = place < gather(at(bins.count, 0), key)
        slot = gather(at(bins.members, 0), where(is_there, start + place, 0.0))
        focal = slot * stride
        its_place = load_int32(wholes, PARTNER + first)
        cell, doublings = partition.cells_near(state, focal, load_int32(wholes, LUCK + first))
        partner = grid.occupants(state, bins.grid, cell, its_place)
        range_left = where(is_there, load(reals, RANGE + first) - doublings, -np.inf)
        range_left = where(partner < 0.0, -np.inf, range_left)
        range_left = where(absolute(partner - slot) < 0.5, -np.inf, range_left)
        competitor = maximum(partner, 0.0) * stride
        if part.bell:
            for k in range(part.bell, part.bell + traits_of(state, population)):
                short_loop()
                gap = gather(at(state.fields, k), competitor) - gather(at(state.fields, k), focal)
                range_left = range_left - gap * gap
        else:  # a user's kernel is called when its turn comes
            range_left = where(range_left > -np.inf, 0.0, range_left)
        weight = gather(at(state.fields, lay.COMPETITION_WEIGHT), focal)
        range_left = where(load(reals, THRESHOLD + first) < weight, range_left, -np.inf)
        victim_mark = where(absolute(range_left) > _ROUNDING, _mark_of(start + place), 0.0)
        store_int32(sifted, _ACCEPTED + first, where(range_left > 0.0, 1.0, 0.0))
        store_int32(sifted, _VICTIM_MARKS + first, where(is_ours, victim_mark, 0.0))
        partner_mark = _mark_of(fma(cell, _CELL_STRIDE, its_place)) + MARKS / 2
        store_int32(sifted, _PARTNER_MARKS + first, partner_mark)


@inline
def past_refusals(proposals: Proposals, proposal: int, stop: int, time: float) -> tuple:
    """The next that is not refused, or `stop`; the time before it; and whether it is accepted."""
    sifted = at(proposals.sifted, 0)
    marks = at(proposals.marks, 0)
    while proposal < stop:
        own = at(sifted, proposal)
        is_marked = marks[own[_VICTIM_MARKS]] | marks[own[_PARTNER_MARKS]]
        if is_marked | own[_ACCEPTED]:
            return proposal, time, is_marked == 0
        time += at(proposals.reals, WAIT)[proposal]
        proposal += 1
    return proposal, time, False


@inline
def touch(state: View, bins: Bins, proposals: Proposals, slot: int) -> None:
    """Mark the places of a slot that has joined or is to leave, and the last in its two lists."""
    victims = at(proposals.marks, 0)
    partners = at(proposals.marks, MARKS // 2)
    mask = MARKS // 2 - 1
    key = _FIRST_KEY + bin_of(bins, fields_at(state, slot)[lay.COMPETITION_WEIGHT])
    start = at(bins.start, 0)[key]
    row = record(state.channels, lay.COMPETITION_WEIGHT).row
    victims[(start + at(bins.place, row)[slot]) & mask] = 1
    victims[(start + at(bins.count, 0)[key] - 1) & mask] = 1
    cell, place, count = grid.listing_of(state, bins.grid, listings_in(state, bins), slot)
    partners[(cell * _CELL_STRIDE + place) & mask] = 1
    partners[(cell * _CELL_STRIDE + count - 1) & mask] = 1


@inline
def is_used(state: View, general: bool) -> bool:
    """It is for a lone population with a partition, whose loop is that for any number of traits."""
    return not general and not state.d and state.rules.partition != 0
