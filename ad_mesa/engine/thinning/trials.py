"""Try proposals, each against the ratio of its true rate to the rate at which it was proposed.

A death by competition, for example, proposes a victim in proportion to 1/K and a random competitor.
It is accepted with probability α/bound. A product of kernel sums takes a partner for each, since
the mean of the product is then the product of the means.
"""

import math

from numba import int64

from ad_mesa.engine.environment.bisection import close_bounds
from ad_mesa.engine.environment.enclosures import result_of
from ad_mesa.engine.environment.resources import advance_to
from ad_mesa.engine.events.fields import user_kernel
from ad_mesa.engine.indexes import age_order, grid, kernel_sums
from ad_mesa.engine.simd.elementary import exp2_minus
from ad_mesa.engine.simd.jit import inline, short_loop
from ad_mesa.engine.simd.pointers import IntPointer, Pointer, at, call, prefetch, record
from ad_mesa.engine.simd.randomness import random_index
from ad_mesa.engine.state import arrays, schema, tables
from ad_mesa.engine.state.arrays import StateView, age_at, fields_at, first_slot, population_at
from ad_mesa.engine.state.status import Pending, Status
from ad_mesa.engine.state.tables import ChannelRecord, KernelRecord
from ad_mesa.engine.thinning import batch, prefilter
from ad_mesa.engine.thinning.batch import Proposals
from ad_mesa.engine.thinning.bins import BIN_BITS, Bins

# Beyond this population, individuals are prefetched this many proposals ahead.
_FITS_IN_CACHE = 20_000
_LEAD = 12
_MOST_PROBABILITY = 1 + 1e-9  # a greater one breaks its bound by more than rounding

Proposal = tuple[Pointer, IntPointer]  # its column of `Proposals.reals` and of `integers`


@inline
def _occupant(
    state: StateView, bins: Bins, channel: ChannelRecord, integers: IntPointer
) -> tuple[int, bool]:
    """The slot in a proposed place, and whether it is occupied. It is always safe to read."""
    key = integers[batch.KEY]
    place = int64(integers[batch.PLACE])
    if channel.varies:
        is_occupied = place < at(bins.counts, 0)[key]
        members = at(bins.members, at(bins.start, 0)[key])
        return int64(members[place if is_occupied else 0]), is_occupied
    population = population_at(state, channel.population)
    return first_slot(state, population) + place, place < population.n


@inline
def _log2_canonical(kernel: KernelRecord, competitor: Pointer, focal: Pointer, d: int) -> float:
    power = 0.0
    for k in range(d):
        short_loop()
        offset = competitor[schema.TRAITS + k] - focal[schema.TRAITS + k]
        power += competitor[kernel.flow + k] * offset * (1 / math.log(2))
        if kernel.whitened:
            power -= (competitor[kernel.whitened + k] - focal[kernel.whitened + k]) ** 2
    return power


@inline
def _partners_accept(
    state: StateView,
    proposal: Proposal,
    time: float,
    channel: ChannelRecord,
    kernels: int,
    slot: int,
    weight: float,
    is_occupied: bool,
) -> bool:
    """Whether a channel's kernels, each with its partner, accept an event for a slot."""
    reals, integers = proposal
    focal = fields_at(state, slot)
    place = int64(integers[batch.PARTNER])
    threshold = reals[batch.THRESHOLD]
    # This exceeds q with probability 2^−q. So a kernel of the form 2^−q needs no exponential.
    margin = reals[batch.LOG_VARIATE]
    partners_left = channel.partners
    while True:
        kernel = record(state.kernels, kernels & tables.KERNEL_MASK)
        others = population_at(state, kernel.over)
        partner = first_slot(state, others) + place
        bound = kernel.bound
        if state.features.space and kernel.local:
            if not (is_occupied & (threshold < weight)):
                return False
            partner, log2_odds = grid.neighbour(state, kernel, slot, place)
            margin -= log2_odds
            if partner < 0 or margin < 0.0:
                return False
        if state.features.cells and kernel.partitioned:
            bits = integers[batch.CELL_BITS]
            partner, log2_bound = grid.trait_neighbour(state, slot, place, bits)
            if kernel.kind == tables.USER:
                bound = exp2_minus(-log2_bound)
            else:
                margin -= log2_bound
            place = int64(0)
        is_occupied &= (place < others.n) & (partner != slot)
        competitor = fields_at(state, partner)
        d = arrays.trait_count(state, others)
        if kernel.kind == tables.USER:
            if not (is_occupied & (threshold < weight)):
                return False
            if state.features.age and state.settings.kernels_read_age:
                own = population_at(state, kernel.population)
                focal[own.age] = age_at(own, time, focal[own.born])
                competitor[others.age] = age_at(others, time, competitor[others.born])
            weight *= user_kernel(state, kernels & tables.KERNEL_MASK, competitor, focal)
            threshold *= bound
        elif kernel.kind == tables.CANONICAL:
            margin += _log2_canonical(kernel, competitor, focal, d) - kernel.log2_bound
        else:
            margin -= (competitor[kernel.whitened] - focal[kernel.whitened]) ** 2
            for k in range(kernel.whitened + 1, kernel.whitened + d):
                short_loop()
                margin -= (competitor[k] - focal[k]) ** 2
        partners_left -= 1
        if partners_left == 0:
            return is_occupied & (threshold < weight) & (margin >= 0.0)
        short_loop()
        kernels >>= tables.KERNEL_BITS
        kernel = record(state.kernels, kernels & tables.KERNEL_MASK)
        others = population_at(state, kernel.over)
        places = others.planned_cell if kernel.local else others.planned_size
        place = random_index(state.rng, places)


@inline
def _acceptance(state: StateView, channel: ChannelRecord, slot: int) -> float:
    """The probability that a channel's factor accepts. One outside 0 … 1 halts the run."""
    parameters = at(state.numbers, channel.parameters)
    probability = call(channel.address, (parameters, fields_at(state, slot), state.environment))
    if not 0.0 <= probability <= _MOST_PROBABILITY:
        state.counters.halted = Status.BAD_RATES
        state.counters.fault_rate = channel.rate
        state.counters.fault_place = slot - population_at(state, channel.population).first
    return probability


@inline
def _bracketed_acceptance(
    state: StateView, channel: ChannelRecord, slot: int, variate: float
) -> float:
    """1 or 0, if brackets on the kernel sums show how a variate fares; or else `_acceptance`."""
    population = population_at(state, channel.population)
    fields = kernel_sums.bracket_one(state, population, slot)
    environment = state.environment, state.environment
    ends = result_of(state, channel.trial, fields, environment)
    low, high = ends[0], ends[1]
    if channel.trial_divisible.stop and not (low > variate or high <= variate):
        steps = channel.trial.start, channel.trial.stop
        low, high = close_bounds(
            state, steps, channel.trial_divisible, fields, environment, variate
        )
    if low > variate:
        return 1.0
    if low >= 0.0 and high <= variate:
        return 0.0
    kernel_sums.work_out(state, population, slot)
    return _acceptance(state, channel, slot)


@inline
def _prefetch(state: StateView, bins: Bins, proposals: Proposals, index: int) -> None:
    """Prefetch what later proposals will touch: first a bin's entry, and then the individuals."""
    last = state.counters.proposed - 1
    far = at(proposals.integers, min(index + 2 * _LEAD, last))
    near = at(proposals.integers, min(index + _LEAD, last))
    prefetch(at(bins.members, at(bins.start, 0)[far[batch.KEY]] + far[batch.PLACE]))
    channel = record(state.channels, near[batch.KEY] >> BIN_BITS)
    slot, _ = _occupant(state, bins, channel, near)
    partner = int64(near[batch.PARTNER])
    if state.features.community and channel.partners:
        kernel = record(state.kernels, channel.kernels & tables.KERNEL_MASK)
        partner += population_at(state, kernel.over).first
    prefetch(at(fields_at(state, partner), schema.TRAITS + 1))
    prefetch(at(fields_at(state, slot), schema.COMPETITION_WEIGHT))
    prefetch(at(fields_at(state, slot), state.settings.width - 1))
    prefetch(arrays.metadata_at(state, slot))
    if state.features.sex:  # a mother's row is longer than a cache line
        prefetch(at(arrays.metadata_at(state, slot), state.settings.metadata_width - 1))
    for row in range(state.settings.place_rows if state.features.community else 1):
        short_loop()
        prefetch(at(at(bins.place, row), slot))
    if state.features.community and state.settings.cells:
        prefetch(at(state.listings, slot))
        prefetch(at(state.listings, state.settings.capacity + slot))


@inline
def _set_pending(
    state: StateView, pending: Pending, rate: int, slot: int, time: float, tried: int
) -> None:
    counters = state.counters
    counters.pending = pending
    counters.pending_rate = rate
    counters.focal_slot = slot
    counters.pending_time = time
    counters.tried = tried


@inline
def _try_plain(state: StateView, bins: Bins, proposals: Proposals) -> None:
    """`try_proposals` for one population whose rates read nothing but traits."""
    counters = state.counters
    index = counters.tried
    proposed = counters.proposed
    time = counters.time
    pending = Pending.IDLE
    rate = tables.DEATH_RATE
    slot = 0
    while index < proposed:
        is_accepted = False
        if state.features.cells and prefilter.is_used(state):
            index, time, is_accepted = prefilter.skip_rejections(proposals, index, proposed, time)
            if index == proposed:
                break
        if counters.n > _FITS_IN_CACHE:
            _prefetch(state, bins, proposals, index)
        reals, integers = proposal = at(proposals.reals, index), at(proposals.integers, index)
        index += 1
        time += reals[batch.WAIT]
        if integers[batch.KEY] >> BIN_BITS == tables.COMPETITION_CHANNEL:
            # Most proposals are these. Their channel and kernel are known, which saves some reads.
            channel = record(state.channels, tables.COMPETITION_CHANNEL)
            slot, is_occupied = _occupant(state, bins, channel, integers)
            weight = fields_at(state, slot)[schema.COMPETITION_WEIGHT]
            if is_accepted or _partners_accept(
                state, proposal, time, channel, int64(0), slot, weight, is_occupied
            ):
                pending = Pending.EVENT
                break
            continue
        channel = record(state.channels, integers[batch.KEY] >> BIN_BITS)
        slot, is_accepted = _occupant(state, bins, channel, integers)
        weight = fields_at(state, slot)[channel.field]
        if channel.partners:
            is_accepted = _partners_accept(
                state, proposal, time, channel, channel.kernels, slot, weight, is_accepted
            )
        elif channel.varies:
            is_accepted &= reals[batch.THRESHOLD] < weight
        if is_accepted:
            pending = Pending.EVENT
            rate = channel.rate
            break
    _set_pending(state, pending, rate, slot, time, index)


@inline
def _try_community(state: StateView, bins: Bins, proposals: Proposals) -> None:
    """`try_proposals` for any model. A proposal counts only while the batch's brackets hold."""
    counters = state.counters
    index = counters.tried
    proposed = counters.proposed
    due, due_pending, due_population = age_order.next_due(state, True)
    stop = min(counters.horizon, due)
    time = counters.time if proposed else stop
    channel = record(state.channels, 0)
    is_accepted = False
    is_within = True  # whether the resources are still within their brackets
    slot = 0
    while index < proposed and not (is_accepted or counters.halted):
        if counters.n > _FITS_IN_CACHE:
            _prefetch(state, bins, proposals, index)
        reals, integers = proposal = at(proposals.reals, index), at(proposals.integers, index)
        index += 1
        time += reals[batch.WAIT]
        if time > stop:  # the later proposals are as good as new, if the bounds still hold
            time = stop
            index = proposed if stop == counters.horizon else index
            break
        channel = record(state.channels, integers[batch.KEY] >> BIN_BITS)
        slot, is_occupied = _occupant(state, bins, channel, integers)
        # Without bins the weights are equal, and the first member's is surely in the cache.
        first = population_at(state, channel.population).first
        weight = fields_at(state, slot if channel.varies else first)[channel.field]
        if channel.address:
            if not (is_occupied & (reals[batch.THRESHOLD] < weight)):
                continue
            # A squeeze (Marsaglia 1977): below the floor, the factor need not be worked out.
            is_accepted = reals[batch.THRESHOLD] < weight * channel.floor and not channel.partners
            if is_accepted:
                break
            is_within = not channel.timed or advance_to(state, time)
            if not is_within:
                break
            if state.features.bracketed_sums and channel.trial.stop:
                weight *= _bracketed_acceptance(
                    state, channel, slot, reals[batch.THRESHOLD] / weight
                )
            else:
                weight *= _acceptance(state, channel, slot)
            if counters.halted:
                break
        if channel.partners:
            is_accepted = _partners_accept(
                state, proposal, time, channel, channel.kernels, slot, weight, is_occupied
            )
        else:
            is_accepted = is_occupied & (reals[batch.THRESHOLD] < weight)
    if counters.halted:
        counters.pending_time = time if is_within else state.environment[0]
    elif not (is_within and advance_to(state, time)):  # a resource has left its bracket, earlier
        _set_pending(state, Pending.IDLE, channel.rate, slot, state.environment[0], proposed)
    else:
        pending = Pending.EVENT if is_accepted else Pending.IDLE
        _set_pending(state, pending, channel.rate, slot, time, index)
        counters.focal_population = channel.population
        if state.features.age and time == due and not is_accepted:
            age_order.make_pending(state, due_pending, due_population)


@inline
def try_proposals(state: StateView, bins: Bins, proposals: Proposals) -> None:
    """Try proposals until one is accepted, and make that the pending event. Else it is idle.

    If a fault halts the run, the pending time is that at which the fault would be met.
    """
    if state.features.community:
        _try_community(state, bins, proposals)
    else:
        _try_plain(state, bins, proposals)
