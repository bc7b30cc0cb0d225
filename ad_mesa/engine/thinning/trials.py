"""Try proposals, each against the ratio of its true rate to the rate at which it was proposed.

A death by competition, say, proposes a victim ∝ 1/K and a random competitor, and is accepted with
probability α/bound. A product of kernel sums takes a partner for each, since the mean of the
product is then the product of the means.

`general` is a constant wherever these are inlined. Without it, all that communities need drops out.
"""

import math
from typing import Any

import numpy as np

from ad_mesa.engine.environment.resources import reach
from ad_mesa.engine.events.fields import user_kernel
from ad_mesa.engine.indexes import age_order, grid
from ad_mesa.engine.simd.elementary import exp2_minus
from ad_mesa.engine.simd.jit import inline, short_loop
from ad_mesa.engine.simd.pointers import at, call, prefetch, record
from ad_mesa.engine.simd.randomness import below
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import Status
from ad_mesa.engine.state.views import View, age_at, fields_at, life_at, population_at, traits_of
from ad_mesa.engine.thinning import prefilter
from ad_mesa.engine.thinning.batch import (
    KEY,
    LUCK,
    PARTNER,
    PLACE,
    RANGE,
    THRESHOLD,
    WAIT,
    Proposals,
)
from ad_mesa.engine.thinning.bins import BIN_BITS, Bins
from ad_mesa.engine.thinning.proposals import KERNEL_MASK

# Beyond this population, individuals are prefetched this many proposals ahead.
_FITS_IN_CACHE = 20_000
_LEAD = 12
_SURELY = 1 + 1e-9  # a chance above this breaks its bound by more than rounding


@inline
def _occupant(
    state: View, bins: Bins, channel: Any, key: int, place: int, general: bool
) -> tuple[Any, bool]:
    """The slot in a proposed place, and whether there is one. If not, it is still safe to read."""
    if channel.varies:
        there = place < at(bins.count, 0)[key]
        return np.int64(at(bins.members, at(bins.start, 0)[key])[place if there else 0]), there
    population = population_at(state, channel.home if general else 0)
    return place + (population.first if general else 0), place < population.n


@inline
def _log2_canonical(part: Any, competitor: Any, focal: Any, d: int) -> float:
    power = 0.0
    for k in range(d):
        short_loop()
        offset = competitor[lay.TRAITS + k] - focal[lay.TRAITS + k]
        power += competitor[part.flow + k] * offset * (1 / math.log(2))
        if part.bell:
            power -= (competitor[part.bell + k] - focal[part.bell + k]) ** 2
    return power


@inline
def _partners_accept(
    state: View,
    bins: Bins,
    time: float,
    reals: Any,
    wholes: Any,
    channel: Any,
    kernels: int,
    slot: int,
    weight: float,
    there: bool,
    general: bool,
) -> bool:
    """Whether the kernels let an event happen in `slot`."""
    focal = fields_at(state, slot)
    place = np.int64(wholes[PARTNER])
    threshold = reals[THRESHOLD]
    range_left = reals[RANGE]
    left = channel.partners
    while True:
        part = record(state.kernels, kernels & KERNEL_MASK)
        others = population_at(state, part.over if general else 0)
        partner = place + (others.first if general else 0)
        if general and part.local:
            if not (there & (threshold < weight)):
                return False
            partner, doublings = grid.neighbour(state, bins.grid, part, slot, place)
            range_left -= doublings
            if partner < 0 or range_left < 0.0:
                return False
        bound = part.value
        if not state.d and part.partitioned:
            partner, doublings = grid.alike(state, bins.grid, slot, place, wholes[LUCK])
            if part.kind == lay.USER:
                bound = exp2_minus(-doublings)
            else:
                range_left -= doublings
            place = np.int64(0)
        there &= (place < others.n) & (partner != slot)
        competitor = fields_at(state, partner)
        if part.kind == lay.USER:
            if not (there & (threshold < weight)):
                return False
            if general and state.rules.drifting:
                own = population_at(state, part.home)
                focal[own.age] = age_at(own, time, focal[own.born])
                competitor[others.age] = age_at(others, time, competitor[others.born])
            weight *= user_kernel(state, kernels & KERNEL_MASK, competitor, focal)
            threshold *= bound
        elif part.kind == lay.CANONICAL:
            range_left += (
                _log2_canonical(part, competitor, focal, traits_of(state, others)) - part.doublings
            )
        else:  # the range exceeds q with probability 2^−q, so no exp is needed
            range_left -= (competitor[part.bell] - focal[part.bell]) ** 2
            for k in range(1, traits_of(state, others)):
                short_loop()
                range_left -= (competitor[part.bell + k] - focal[part.bell + k]) ** 2
        left -= 1
        if left == 0:
            return there & (threshold < weight) & (range_left >= 0.0)
        short_loop()
        kernels >>= lay.KERNEL_BITS
        part = record(state.kernels, kernels & KERNEL_MASK)
        others = population_at(state, part.over)
        place = below(state.rng, others.crowd if part.local else others.places)


@inline
def _chance(state: View, channel: Any, slot: int) -> float:
    """The share of its proposals that a rate makes good. One outside 0 … 1 halts the run."""
    parameters = at(state.numbers, channel.parameters)
    chance = call(channel.address, (parameters, fields_at(state, slot), state.world))
    if not 0.0 <= chance <= _SURELY:
        state.tally.halted = Status.BAD_RATES.value
        state.tally.fault_part = channel.rate
        state.tally.fault_slot = slot - population_at(state, channel.home).first
    return chance


@inline
def _look_ahead(
    state: View, bins: Bins, proposals: Proposals, proposal: int, general: bool
) -> None:
    """Prefetch what later proposals will touch: first a bin's entry, then the individuals."""
    last = state.tally.proposed - 1
    width = state.rules.width
    far = at(proposals.wholes, min(proposal + 2 * _LEAD, last))
    near = at(proposals.wholes, min(proposal + _LEAD, last))
    prefetch(at(bins.members, at(bins.start, 0)[far[KEY]] + far[PLACE]))
    channel = record(state.channels, near[KEY] >> BIN_BITS)
    slot, _ = _occupant(state, bins, channel, near[KEY], np.int64(near[PLACE]), general)
    partner = np.int64(near[PARTNER])
    if general and channel.partners:
        kernel = record(state.kernels, channel.kernels & KERNEL_MASK)
        partner += population_at(state, kernel.over).first
    prefetch(at(fields_at(state, partner), lay.TRAITS + 1))
    prefetch(at(fields_at(state, slot), lay.COMPETITION_WEIGHT))
    prefetch(at(fields_at(state, slot), width - 1))
    prefetch(life_at(state, slot))
    for row in range(state.rules.place_rows if general else 1):
        short_loop()
        prefetch(at(at(bins.place, row), slot))


@inline
def try_proposals(state: View, bins: Bins, proposals: Proposals, general: bool) -> None:
    """Try proposals until one is accepted, and make that the pending event. Else it is idle.

    If a fault halts the run, the pending time is that at which the fault would be met.
    """
    tally = state.tally
    proposal = tally.tried
    proposed = tally.proposed
    due, due_event, due_home = (
        age_order.next_due(state, True) if general else (math.inf, lay.IDLE, 0)
    )
    stop = min(tally.horizon, due)
    time = tally.time if proposed else stop
    channel = record(state.channels, 0)
    event = lay.IDLE
    goes_on = True  # whether the batch's bounds still hold
    slot = 0
    while proposal < proposed:
        is_sure = False
        if prefilter.is_used(state, general):
            proposal, time, is_sure = prefilter.past_refusals(proposals, proposal, proposed, time)
            if proposal == proposed:
                break
        if tally.n > _FITS_IN_CACHE:
            _look_ahead(state, bins, proposals, proposal, general)
        reals = at(proposals.reals, proposal)
        wholes = at(proposals.wholes, proposal)
        proposal += 1
        time += reals[WAIT]
        if general and time > stop:  # the later proposals are as good as new, if the bounds hold
            time = stop
            proposal = proposed if stop == tally.horizon else proposal
            break
        key = wholes[KEY]
        place = np.int64(wholes[PLACE])
        if (
            not general and key >> BIN_BITS == lay.COMPETITION_WEIGHT
        ):  # the same steps, on known records
            channel = record(state.channels, lay.COMPETITION_WEIGHT)
            slot, there = _occupant(state, bins, channel, key, place, general)
            weight = fields_at(state, slot)[lay.COMPETITION_WEIGHT]
            if is_sure or _partners_accept(
                state, bins, time, reals, wholes, channel, 0, slot, weight, there, general
            ):
                event = lay.A_DEATH
                break
            continue
        channel = record(state.channels, key >> BIN_BITS)
        slot, there = _occupant(state, bins, channel, key, place, general)
        weight = fields_at(state, slot)[channel.field]
        if general and channel.address:
            if not (there & (reals[THRESHOLD] < weight)):
                continue
            goes_on = not channel.timed or reach(state, time)
            if not goes_on:
                break
            weight *= _chance(state, channel, slot)
            if tally.halted:
                break
        if channel.partners:
            kernels = channel.kernels
            there = _partners_accept(
                state, bins, time, reals, wholes, channel, kernels, slot, weight, there, general
            )
        elif general or channel.varies:
            there &= reals[THRESHOLD] < weight
        if there or (general and tally.halted):
            event = channel.event
            break
    if general and tally.halted:
        tally.pending_time = time if goes_on else state.world[0]
        return
    home = channel.home
    if general and event == lay.IDLE and time == due:
        event = due_event
        home = due_home
        slot = age_order.oldest(state, home)[0]
    if general and not (goes_on and reach(state, time)):  # a resource has left its ends, earlier
        time = state.world[0]
        proposal = proposed
        event = lay.IDLE
    tally.tried = proposal
    tally.pending = event
    tally.pending_slot = slot
    tally.pending_time = time
    if general:
        tally.pending_home = home
        tally.pending_target = channel.target
