"""Thinning's proposals, drawn a few hundred at a time in vector code.

A proposal names a *place*, in a bin or in a population, and not an individual. Places are planned
with a little slack, and a proposal that finds its place empty is refused. So the rate of proposals
stays fixed while a batch lasts, whatever is born or dies; should a bin or a population outgrow
its plan, the rest of the batch is thrown away, which waiting times without memory allow.
"""

import math
from typing import Any

from ad_mesa.engine.environment import brackets
from ad_mesa.engine.environment.enclosures import enclose
from ad_mesa.engine.indexes import age_order
from ad_mesa.engine.simd.elementary import log
from ad_mesa.engine.simd.jit import inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.lanes import WIDTH, floor, splat, store, store_int32, where
from ad_mesa.engine.simd.pointers import at, record
from ad_mesa.engine.simd.randomness import uniform_lanes
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import Status
from ad_mesa.engine.state.views import View, ends_of, fields_at, population_at, world_row
from ad_mesa.engine.thinning import prefilter
from ad_mesa.engine.thinning.batch import (
    BATCH,
    EDGE,
    FROM,
    ITS_KEY,
    KEY,
    LUCK,
    PARTNER,
    PARTNERS,
    PLACE,
    PLACES_PER_RATE,
    RANGE,
    THRESHOLD,
    WAIT,
    Proposals,
)
from ad_mesa.engine.thinning.bins import KEYS, Bins, edge_of

# The most that a plan adds to a count. A proposal may name a slot this far past the last.
SLACK = 12
KERNEL_MASK = 2**lay.KERNEL_BITS - 1


@inline
def _with_slack(count: int, n: int) -> int:
    """About 1.5 standard deviations of what a batch's events do to a count."""
    return count + 2 + int(math.sqrt(count * min(1.0, (SLACK - 2) ** 2 / n)))


@inline
def _enclose_factors(state: View, home: int) -> bool:
    """Bound a population's factors. False if a bound is infinite, or a proof of sign fails."""
    population = population_at(state, home)
    ends = world_row(state, lay.LOW), world_row(state, lay.HIGH)
    hull = ends_of(state, state.hull, home)
    if population.age and population.program_end:  # the heap knows better than the hull
        hull[0][population.born] = age_order.oldest(state, home)[1]
        hull[1][population.born] = state.tally.horizon
    enclose(state.steps, population.program, population.program_end, state.spans, hull, ends)
    for index in range(population.channels, population.channels_end):
        channel = record(state.channels, index)
        if not channel.address:
            continue
        span = at(state.spans, 2 * channel.enclosure)
        bound = max(abs(span[0]), abs(span[1])) * (1 + lay.BOUND_ROUNDING)
        state.world[channel.factor] = bound
        state.tally.fault_part = channel.rate
        if not bound < 1e100:
            return False
        if channel.proof != lay.NONE:
            span = at(state.spans, 2 * channel.proof)
            if not span[0] >= -lay.BOUND_ROUNDING * abs(span[1]):
                return False
    return True


@inner
def _bound_factors(state: View, has_moved: bool) -> bool:
    """Bound every factor, on narrower ends if need be. False if there is no bound even so.

    Args:
        has_moved: Whether the last batch had an event. If not, the sums are given no margin, so
            that a rate which is zero shows as such.
    """
    brackets.learn_margins(state)
    share = 1.0
    for attempt in range(brackets.NARROWINGS):
        brackets.surround(state, share, share if has_moved and attempt < 2 else 0.0)
        is_bounded = True
        for home in range(state.rules.populations):
            if is_bounded and population_at(state, home).n:
                is_bounded = _enclose_factors(state, home)
        if is_bounded:
            return True
        if attempt == 1:  # a hull may still hold individuals that have died
            brackets.recount(state)
        share /= brackets.NARROWING
    return False


@inline
def _reach_of(state: View, channel: Any) -> tuple[float, int]:
    """A channel's rate for each unit of weight, and the places of its first partners."""
    reach = state.world[channel.factor] if channel.address else 1.0
    places = 0
    for partner in range(channel.partners - 1, -1, -1):
        short_loop()
        kernel = record(state.kernels, channel.kernels >> (lay.KERNEL_BITS * partner) & KERNEL_MASK)
        others = population_at(state, kernel.over)
        places = others.crowd if kernel.local or kernel.partitioned else others.places
        is_alone = kernel.over == kernel.home and others.n == 1
        bound = 1.0 if kernel.partitioned else kernel.value  # a partition's are in the weights
        reach *= 0.0 if is_alone else places * bound
        if kernel.local:
            reach *= state.numbers[kernel.local + lay.REACH]
    return reach, places


@inline
def _plan(state: View, bins: Bins, proposals: Proposals) -> tuple[int, float]:
    """Lay the places end to end by rate. Returns the plan's rows and the total rate."""
    n = state.tally.n
    rows = 0
    whole = 0.0
    for home in range(state.rules.populations):
        population = population_at(state, home)
        # With fewer than two there is no slack, so the next to join ends the batch.
        population.places = _with_slack(population.n, n) if population.n > 1 else population.n
        population.crowd = population.most + (population.most >> 4)
    for index in range(state.rules.channels):
        short_loop()
        channel = record(state.channels, index)
        population = population_at(state, channel.home)
        if channel.absent or not population.n:
            continue
        occupied = at(bins.occupied, index)
        reach, partners = _reach_of(state, channel)
        for position in range(occupied[0] if channel.varies else 1):
            short_loop()
            key = index * KEYS
            places = population.places
            edge = fields_at(state, population.first)[channel.field]
            if channel.varies:
                key = key + occupied[position + 1]
                edge = edge_of(occupied[position + 1])
                places = proposals.planned[key] = _with_slack(at(bins.count, 0)[key], n)
            if reach * edge > 1e-300:
                row = at(proposals.plan, rows)
                row[FROM] = whole
                row[PLACES_PER_RATE] = 1.0 / (reach * edge)
                row[EDGE] = edge
                row[ITS_KEY] = key
                row[PARTNERS] = partners
                whole += places * reach * edge
                rows += 1
    return rows, whole


@inline
def _draw(proposals: Proposals, count: int, rows: int, whole: float) -> None:
    streams = at(proposals.streams, 0)
    reals = at(proposals.reals, 0)
    wholes = at(proposals.wholes, 0)
    mean_wait = 1.0 / whole
    for proposal in range(0, count, WIDTH):
        store(reals, WAIT + proposal, log(1.0 - uniform_lanes(streams)) * -mean_wait)
    for proposal in range(0, count, WIDTH):
        store(reals, RANGE + proposal, log(1.0 - uniform_lanes(streams)) * (-1 / math.log(2)))
    for proposal in range(0, count, WIDTH):
        variate = uniform_lanes(streams)
        target = uniform_lanes(streams) * whole
        depth = splat(0.0)
        edge = splat(0.0)
        key = splat(0.0)
        partners = splat(0.0)
        for index in range(rows):
            short_loop()
            row = at(proposals.plan, index)
            reached = target >= row[FROM]
            depth = where(reached, (target - row[FROM]) * row[PLACES_PER_RATE], depth)
            edge = where(reached, row[EDGE], edge)
            key = where(reached, row[ITS_KEY], key)
            partners = where(reached, row[PARTNERS], partners)
        store_int32(wholes, KEY + proposal, key)
        store_int32(wholes, PLACE + proposal, depth)
        store_int32(wholes, PARTNER + proposal, variate * partners)
        store(reals, THRESHOLD + proposal, (depth - floor(depth)) * edge)


@inner
def propose(state: View, bins: Bins, proposals: Proposals, has_moved: bool) -> Status:
    """Draw a new batch for the populations as they stand. While every rate is zero, it is empty."""
    never_inline()
    tally = state.tally
    if tally.events >= tally.recount:
        brackets.recount(state)
    if state.rules.general and not _bound_factors(state, has_moved):
        return Status.UNBOUNDED
    rows, whole = _plan(state, bins, proposals)
    if not whole < math.inf:
        return Status.BAD_RATES
    is_idle = whole == 0.0 and (not state.rules.timed or tally.window > state.rules.longest_window)
    if is_idle and age_order.next_due(state, False)[0] == math.inf:
        return Status.ZERO_TOTAL_RATE
    count = min(BATCH, (tally.n // WIDTH + 2) * WIDTH)
    if state.rules.timed:
        brackets.fit_window(state, 1.25 * count / whole)
    tally.tried = 0
    tally.proposed = count if whole else 0
    _draw(proposals, tally.proposed, rows, whole)
    for proposal in range(0, tally.proposed if state.rules.partition else 0, WIDTH):
        variate = uniform_lanes(at(proposals.streams, 0))
        store_int32(at(proposals.wholes, 0), LUCK + proposal, variate * 2.0**30)
    if prefilter.is_used(state, state.rules.general != 0):
        prefilter.sift(state, bins, proposals)
    return Status.OK
