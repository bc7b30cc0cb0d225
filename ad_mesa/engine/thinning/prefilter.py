"""Test a whole batch's deaths by competition at once, in vector code, before any of them is due.

Finding a partner in a partition takes a long chain of reads, and most partners are rejected. The
verdict on a proposal holds unless an earlier event changes who has one of its two places. So each
event *marks* the places that it changes, and the loop skips every rejection whose places are
unmarked. It tries all the marked ones as usual. The prefilter therefore saves time and changes no
history. With a partner drawn from the whole population, it would save none.

Places share marks, by a hash. Mark 0 is always set, and stands for whatever must be tried.
"""

import numpy as np

from ad_mesa.engine.indexes import grid, partition
from ad_mesa.engine.simd import lanes
from ad_mesa.engine.simd.jit import inline, short_loop
from ad_mesa.engine.simd.lanes import Lanes, absolute, fma, gather, load_int32, store_int32, where
from ad_mesa.engine.simd.pointers import at, record
from ad_mesa.engine.state.arrays import StateView, fields_at, population_at
from ad_mesa.engine.state.schema import COMPETITION_WEIGHT
from ad_mesa.engine.state.tables import COMPETITION_CHANNEL
from ad_mesa.engine.thinning import batch
from ad_mesa.engine.thinning.batch import BATCH, MARKS, Proposals
from ad_mesa.engine.thinning.bins import KEYS, Bins, bin_of

# The rows of `Proposals.verdicts`.
_VICTIM_MARKS, _PARTNER_MARKS, _ACCEPTED = range(0, 3 * BATCH, BATCH)
_ROUNDING = 1e-9  # a verdict by less than this is left to the loop
_CELL_STRIDE = 331  # between the marks of neighbouring cells
_FIRST_KEY = COMPETITION_CHANNEL * KEYS


@inline
def is_used(state: StateView) -> bool:
    """The prefilter is for a plain population whose trait space is partitioned."""
    return not state.features.community and state.settings.partition != 0


@inline
def _mark_of(place: Lanes) -> Lanes:
    """Marks in the first half, which is for victims. The second half is for partners."""
    return fma(lanes.floor(place * (2 / MARKS)), -MARKS / 2, place)


@inline
def screen(state: StateView, bins: Bins, proposals: Proposals) -> None:
    """For each proposal of a new batch, note the verdict and the two marks on which it rests."""
    kernel = record(state.kernels, 0)
    stride = np.float64(state.settings.slot_stride)
    integers = at(proposals.integers, 0)
    reals = at(proposals.reals, 0)
    verdicts = at(proposals.verdicts, 0)
    marks = at(proposals.marks, 0)
    for mark in range(MARKS):
        marks[mark] = 0
    marks[0] = 1
    for first in range(0, state.counters.proposed, lanes.WIDTH):
        key = load_int32(integers, batch.KEY + first)
        place = load_int32(integers, batch.PLACE + first)
        is_competition = (key - (_FIRST_KEY - 0.5)) * ((_FIRST_KEY + KEYS - 0.5) - key) > 0.0
        start = gather(at(bins.start, 0), key)
        is_occupied = place < gather(at(bins.counts, 0), key)
        slot = gather(at(bins.members, 0), where(is_occupied, start + place, 0.0))
        focal = slot * stride
        partner_place = load_int32(integers, batch.PARTNER + first)
        bits = load_int32(integers, batch.CELL_BITS + first)
        cell, log2_bound = partition.cells_near(state, focal, bits)
        partner = grid.occupants(state, cell, partner_place)
        log_variate = lanes.load(reals, batch.LOG_VARIATE + first)
        margin = where(is_occupied, log_variate - log2_bound, -np.inf)
        margin = where(partner < 0.0, -np.inf, margin)
        margin = where(absolute(partner - slot) < 0.5, -np.inf, margin)
        competitor = lanes.maximum(partner, 0.0) * stride
        if kernel.whitened:
            for k in range(kernel.whitened, kernel.whitened + population_at(state, 0).d):
                short_loop()
                gap = gather(at(state.fields, k), competitor) - gather(at(state.fields, k), focal)
                margin = margin - gap * gap
        else:  # a user's kernel is called when its turn comes
            margin = where(margin > -np.inf, 0.0, margin)
        weight = gather(at(state.fields, COMPETITION_WEIGHT), focal)
        margin = where(lanes.load(reals, batch.THRESHOLD + first) < weight, margin, -np.inf)
        victim_mark = where(absolute(margin) > _ROUNDING, _mark_of(start + place), 0.0)
        store_int32(verdicts, _ACCEPTED + first, where(margin > 0.0, 1.0, 0.0))
        store_int32(verdicts, _VICTIM_MARKS + first, where(is_competition, victim_mark, 0.0))
        partner_mark = _mark_of(fma(cell, _CELL_STRIDE, partner_place)) + MARKS / 2
        store_int32(verdicts, _PARTNER_MARKS + first, partner_mark)


@inline
def skip_rejections(
    proposals: Proposals, proposal: int, stop: int, time: float
) -> tuple[int, float, bool]:
    """The next proposal that is not rejected, the time before it, and whether it is accepted."""
    verdicts = at(proposals.verdicts, 0)
    marks = at(proposals.marks, 0)
    while proposal < stop:
        own = at(verdicts, proposal)
        is_marked = marks[own[_VICTIM_MARKS]] | marks[own[_PARTNER_MARKS]]
        if is_marked | own[_ACCEPTED]:
            return proposal, time, is_marked == 0
        time += at(proposals.reals, batch.WAIT)[proposal]
        proposal += 1
    return proposal, time, False


@inline
def mark_change(state: StateView, bins: Bins, proposals: Proposals, slot: int, listed: int) -> None:
    """Mark the two places of an individual that comes or goes, and the ends of its two lists.

    Args:
        slot: Its slot. The bins must still hold it, if it is being removed.
        listed: The slot under which the grid has, or last had, its listing.
    """
    victims = at(proposals.marks, 0)
    partners = at(proposals.marks, MARKS // 2)
    mask = MARKS // 2 - 1
    key = _FIRST_KEY + bin_of(bins, fields_at(state, slot)[COMPETITION_WEIGHT])
    start = at(bins.start, 0)[key]
    row = record(state.channels, COMPETITION_CHANNEL).row
    victims[(start + at(bins.place, row)[slot]) & mask] = 1
    victims[(start + at(bins.counts, 0)[key] - 1) & mask] = 1
    cell, place, count = grid.listing_of(state, population_at(state, 0), listed)
    partners[(cell * _CELL_STRIDE + place) & mask] = 1
    partners[(cell * _CELL_STRIDE + count) & mask] = 1
