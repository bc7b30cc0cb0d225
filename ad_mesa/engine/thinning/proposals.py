"""Thinning's proposals, which are drawn a few hundred at a time in vector code.

A proposal names a *place* in a bin or in a population, and not an individual. Places are planned
with a little slack, and a proposal that finds its place empty is rejected. So the rate of proposals
stays fixed while a batch lasts, whatever is born or dies. If a bin or a population outgrows its
plan, the rest of the batch is discarded.
"""

import math

from ad_mesa.engine import indexes
from ad_mesa.engine.environment import brackets
from ad_mesa.engine.environment.bisection import close_bounds
from ad_mesa.engine.environment.enclosures import result_of
from ad_mesa.engine.indexes import age_order, kernel_sums
from ad_mesa.engine.simd.elementary import log
from ad_mesa.engine.simd.jit import inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.lanes import WIDTH, floor, splat, store, store_int32, where
from ad_mesa.engine.simd.pointers import at, record
from ad_mesa.engine.simd.randomness import uniform_lanes
from ad_mesa.engine.state import arrays, tables
from ad_mesa.engine.state.arrays import SLACK, StateView, bracket_of, fields_at, population_at
from ad_mesa.engine.state.status import Status
from ad_mesa.engine.state.tables import ChannelRecord, PopulationRecord
from ad_mesa.engine.thinning import batch, epochs, prefilter
from ad_mesa.engine.thinning.batch import Proposals
from ad_mesa.engine.thinning.bins import KEYS, Bins, edge_of

_FLOOR_ROUNDING = 1e-9


@inline
def _with_slack(count: int, n: int) -> int:
    """A count, plus about 1.5 standard deviations of what a batch's events do to it."""
    return count + 2 + int(math.sqrt(count * min(1.0, (SLACK - 2) ** 2 / n)))


@inline
def _set_factor(
    state: StateView, channel: ChannelRecord, low: float, high: float, least: float
) -> None:
    """Set the bound on a channel's factor from its two ends, and its floor from `signed_factor`."""
    bound = state.environment[channel.factor] = max(abs(low), abs(high)) * (
        1 + tables.BOUND_ROUNDING
    )
    # A resource is integrated up to each trial, so there no trial may be cut short.
    has_floor = least > 0.0 and not (channel.timed and state.settings.resources)
    channel.floor = least / bound * (1 - _FLOOR_ROUNDING) if has_floor else 0.0


@inline
def _enclose_factors(state: StateView, population: PopulationRecord) -> bool:
    """Bound a population's factors. Returns False if one is unbounded, or may be negative."""
    fields = bracket_of(state, state.brackets, population)
    environment = brackets.of_environment(state)
    steps = population.factors
    if state.features.age and population.age and steps.stop:
        fields[0][population.born] = age_order.oldest(state, population)[1]
        fields[1][population.born] = state.counters.horizon
    if state.features.bracketed_sums:
        kernel_sums.bracket_all(state, population, fields[0], fields[1])
    result_of(state, steps, fields, environment)
    faulty = tables.NONE
    for index in arrays.rows_in(population.channels):
        channel = record(state.channels, index)
        if not channel.address:
            continue
        ends = at(state.intervals, 2 * channel.enclosure)
        is_signed = channel.signed_factor != tables.NONE
        least = state.intervals[2 * channel.signed_factor] if is_signed else 0.0
        _set_factor(state, channel, ends[0], ends[1], least)
        if channel.proof != tables.NONE:
            ends = at(state.intervals, 2 * channel.proof)
            faulty = faulty if ends[0] >= -tables.BOUND_ROUNDING * abs(ends[1]) else channel.rate
    for index in arrays.rows_in(population.channels):
        channel = record(state.channels, index)
        if state.features.age or state.features.bracketed_sums:  # noqa: SIM102 - settled apart
            if channel.divisible.stop:
                own = steps.start, channel.enclosure + 1
                low, high = close_bounds(
                    state, own, channel.divisible, fields, environment, math.nan
                )
                least = low if channel.signed_factor == channel.enclosure else 0.0
                _set_factor(state, channel, low, high, least)
        if channel.address and not state.environment[channel.factor] < 1e100:
            faulty = channel.rate
    if state.features.bracketed_sums:  # no newcomer is to be checked against these
        kernel_sums.set_brackets(state, population, fields[0], fields[1], math.inf)
    if faulty != tables.NONE:
        state.counters.fault_rate = faulty
    return faulty == tables.NONE


@inner
def _bound_factors(state: StateView, had_event: bool) -> bool:
    """Bound every factor, on narrower brackets if need be. Returns whether that has succeeded.

    Args:
        had_event: Whether the last batch had an event. If not, the sums are given no margin, so
            that a rate which is zero shows as such.
    """
    brackets.adapt_margins(state)
    share = 1.0
    for attempt in range(brackets.NARROWINGS):
        brackets.bracket_environment(state, share, share if had_event and attempt < 2 else 0.0)
        is_bounded = True
        for index in range(state.settings.populations):
            population = population_at(state, index)
            if is_bounded and population.n:
                is_bounded = _enclose_factors(state, population)
        if is_bounded:
            return True
        if attempt == 1:  # a bracket may still be as wide as individuals that have died
            indexes.recompute(state)
        share /= brackets.NARROWING
    return False


@inline
def _rate_per_weight(state: StateView, channel: ChannelRecord) -> tuple[float, int]:
    """A channel's rate of proposals for each unit of weight, and its first partner's places."""
    rate = state.environment[channel.factor] if channel.address else 1.0
    places = 0
    for partner in range(channel.partners - 1, -1, -1):
        short_loop()
        index = channel.kernels >> (tables.KERNEL_BITS * partner) & tables.KERNEL_MASK
        kernel = record(state.kernels, index)
        others = population_at(state, kernel.over)
        places = others.planned_cell if kernel.local or kernel.partitioned else others.planned_size
        is_alone = kernel.over == kernel.population and others.n == 1
        bound = 1.0 if kernel.partitioned else kernel.bound  # a partition's are in the weights
        rate *= 0.0 if is_alone else places * bound
        if kernel.local:
            rate *= state.numbers[kernel.local + tables.ENVELOPE]
    return rate, places


@inline
def _plan(state: StateView, bins: Bins, proposals: Proposals) -> tuple[int, float]:
    """Lay all the places end to end by rate. Returns the plan's rows, and the total rate."""
    n = state.counters.n
    rows = 0
    total_rate = 0.0
    for index in range(state.settings.populations):
        population = population_at(state, index)
        # With fewer than two there is no slack, so the next insertion ends the batch.
        size = population.n
        population.planned_size = _with_slack(size, n) if size > 1 else size
        population.planned_cell = population.fullest_cell + (population.fullest_cell >> 4)
    for index in range(state.settings.channels):
        short_loop()
        channel = record(state.channels, index)
        population = population_at(state, channel.population)
        if channel.absent or not population.n:
            continue
        occupied = at(bins.occupied, index)
        rate, partner_places = _rate_per_weight(state, channel)
        for position in range(occupied[0] if channel.varies else 1):
            short_loop()
            key = index * KEYS
            places = population.planned_size
            edge = fields_at(state, population.first)[channel.field]
            if channel.varies:
                key = key + occupied[position + 1]
                edge = edge_of(occupied[position + 1])
                places = proposals.planned[key] = _with_slack(at(bins.counts, 0)[key], n)
            if rate * edge > 1e-300:
                row = at(proposals.plan, rows)
                row[batch.CUMULATIVE_RATE] = total_rate
                row[batch.PLACES_PER_RATE] = 1.0 / (rate * edge)
                row[batch.EDGE] = edge
                row[batch.PLANNED_KEY] = key
                row[batch.PARTNER_PLACES] = partner_places
                total_rate += places * rate * edge
                rows += 1
    return rows, total_rate


@inline
def _draw(proposals: Proposals, count: int, rows: int, total_rate: float) -> None:
    streams = at(proposals.streams, 0)
    reals = at(proposals.reals, 0)
    integers = at(proposals.integers, 0)
    mean_wait = 1.0 / total_rate
    for first in range(0, count, WIDTH):
        store(reals, batch.WAIT + first, log(1.0 - uniform_lanes(streams)) * -mean_wait)
    for first in range(0, count, WIDTH):
        log_variate = log(1.0 - uniform_lanes(streams)) * (-1 / math.log(2))
        store(reals, batch.LOG_VARIATE + first, log_variate)
    for first in range(0, count, WIDTH):
        partner_variate = uniform_lanes(streams)
        target = uniform_lanes(streams) * total_rate
        # The whole part of this is the place, and its fraction the variate for the weight's test.
        position = splat(0.0)
        edge = splat(0.0)
        key = splat(0.0)
        partner_places = splat(0.0)
        for index in range(rows):
            short_loop()
            row = at(proposals.plan, index)
            is_reached = target >= row[batch.CUMULATIVE_RATE]
            within = (target - row[batch.CUMULATIVE_RATE]) * row[batch.PLACES_PER_RATE]
            position = where(is_reached, within, position)
            edge = where(is_reached, row[batch.EDGE], edge)
            key = where(is_reached, row[batch.PLANNED_KEY], key)
            partner_places = where(is_reached, row[batch.PARTNER_PLACES], partner_places)
        store_int32(integers, batch.KEY + first, key)
        store_int32(integers, batch.PLACE + first, position)
        store_int32(integers, batch.PARTNER + first, partner_variate * partner_places)
        store(reals, batch.THRESHOLD + first, (position - floor(position)) * edge)


@inner
def propose(state: StateView, bins: Bins, proposals: Proposals, had_event: bool) -> Status:
    """Draw a new batch for the populations as they now are. It is empty if every rate is zero."""
    never_inline()
    counters = state.counters
    settings = state.settings
    if counters.events >= counters.next_recompute:
        indexes.recompute(state)
    if state.features.community and not _bound_factors(state, had_event):
        return Status.UNBOUNDED
    has_epoch = state.features.community and settings.epoch != 0
    if has_epoch and not epochs.covers_batch(state):
        return Status.NEEDS_REVIEW
    rows, total_rate = _plan(state, bins, proposals)
    if not total_rate < math.inf:
        return Status.UNBOUNDED if has_epoch else Status.BAD_RATES
    is_for_ever = not settings.timed or counters.window > settings.longest_window
    if total_rate == 0.0 and is_for_ever and age_order.next_due(state, False)[0] == math.inf:
        return Status.ZERO_TOTAL_RATE
    count = min(batch.BATCH, (counters.n // WIDTH + 2) * WIDTH)
    if settings.timed:
        brackets.fit_window(state, 1.25 * count / total_rate)
    counters.tried = 0
    counters.proposed = count if total_rate else 0
    _draw(proposals, counters.proposed, rows, total_rate)
    if state.features.cells and settings.partition:
        for first in range(0, counters.proposed, WIDTH):
            bits = uniform_lanes(at(proposals.streams, 0)) * 2.0**30
            store_int32(at(proposals.integers, 0), batch.CELL_BITS + first, bits)
        if not state.features.community:
            prefilter.screen(state, bins, proposals)
    return Status.OK
