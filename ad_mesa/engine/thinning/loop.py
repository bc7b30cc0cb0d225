"""Exact Gillespie at a constant cost per event, by thinning (Fournier and Méléard 2004).

Events are proposed faster than they happen, at a rate that needs no sum over the population, and
each is accepted with the ratio of its true rate to that one.

Here each individual's fields lie side by side, so that a proposal touches few cache lines.
"""

import numpy as np

from ad_mesa.engine.environment import brackets
from ad_mesa.engine.events import clock
from ad_mesa.engine.events.fields import enter, has_room, prepare, strike, user_kernel
from ad_mesa.engine.events.inheritance import conceive, is_childless
from ad_mesa.engine.indexes import grid, partition
from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.pointers import at, record
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import State, Status
from ad_mesa.engine.state.views import View, fields_at, population_at, view_of, view_with
from ad_mesa.engine.thinning import prefilter
from ad_mesa.engine.thinning.batch import Proposals
from ad_mesa.engine.thinning.bins import KEYS, Bins, bin_of, insert, listings_in, remove
from ad_mesa.engine.thinning.proposals import propose
from ad_mesa.engine.thinning.trials import try_proposals

# Thinning may fall behind the direct method by this many events' work before it gives way.
PATIENCE = 512
# So many proposals, and more for each individual, cost as much as an event of the direct method.
ALLOWANCE = 24


@inline
def _earnings(state: View) -> int:
    return ALLOWANCE + (state.tally.n >> state.rules.row_speed)


@inline
def _worthwhile(state: View) -> bool:
    """Set the last batch's events against its proposals. False once the credit has run out."""
    tally = state.tally
    earned = _earnings(state)
    gain = (tally.events - tally.settled) * earned - tally.proposed
    tally.credit = min(tally.credit + gain, PATIENCE * earned)
    tally.settled = tally.events
    return tally.credit >= 0 or state.rules.drifting != 0  # there the direct method is O(N²)


@inner
def _audit(state: View, home: int, focal: int, variate: int) -> None:
    """Check the bounds on a slot's kernels. Far too low a bound would seldom be proposed at all."""
    never_inline()
    population = population_at(state, home)
    for kernel in range(population.kernels, population.kernels_end):
        part = record(state.kernels, kernel)
        others = population_at(state, part.over)
        if part.kind == lay.USER and others.n:
            partner = others.first + variate % others.n
            if partner != focal:  # any age that a kernel last read lies within the box
                user_kernel(state, kernel, fields_at(state, partner), fields_at(state, focal))


@entry
def audit(arrays: State, home: int, first: int, stop: int, partners: int) -> None:
    """Check the bounds between some of a population and a spread of others."""
    state = view_of(arrays)
    population = population_at(state, home)
    for place in range(first, stop):
        for k in range(partners):
            variate = place + 1 + k * (population.n - 1) // partners
            _audit(state, home, population.first + place, variate)


@inline
def _join(
    state: View, bins: Bins, proposals: Proposals, event: int, home: int, target: int, general: bool
) -> bool:
    """Enter the actor into `target`. Returns whether there is room for another."""
    tally = state.tally
    population = population_at(state, target)
    individual = state.actor
    slot = population.first + population.n
    outgrown = population.n == population.places
    full = False
    if not state.d and state.rules.partition:
        individual[lay.COMPETITION_WEIGHT] = (
            individual[lay.INVERSE_CAPACITY] * partition.cell_and_reach(state, individual)[1]
        )
    enter(state, event, home, tally.pending_slot, target, general)
    for index in range(population.binned, population.binned_end):
        short_loop()
        channel = record(state.channels, index)
        if channel.varies:
            key = index * KEYS + bin_of(bins, individual[channel.field])
            count = at(bins.count, 0)[key]
            outgrown |= (count == 0) | (count == at(proposals.planned, 0)[key])
            full |= insert(bins, index, channel.row, slot, individual[channel.field])
    if not state.d and population.listed:
        full |= grid.insert(state, bins.grid, listings_in(state, bins), target, slot)
        outgrown |= population.most > population.crowd
    if prefilter.is_used(state, general):
        prefilter.touch(state, bins, proposals, slot)
    if outgrown:
        brackets.end_batch(state)
    if general:
        brackets.account(state, target, individual, 1.0)
    if population.watched and not brackets.in_hull(state, target, individual):
        brackets.widen(state, target, individual)
    elif tally.events & 15 == 0 and state.rules.audited and tally.events < tally.review:
        relative = tally.pending_slot - population_at(state, home).first
        _audit(state, target, slot, relative if tally.events & 16 else max(population.n - 2, 0))
    return has_room(state, target) and not full


@inline
def _leave(state: View, bins: Bins, home: int, slot: int, general: bool) -> None:
    population = population_at(state, home)
    last = population.first + population.n - 1
    individual = fields_at(state, slot)
    for index in range(population.binned, population.binned_end):
        short_loop()
        channel = record(state.channels, index)
        if channel.varies:
            its_weight = fields_at(state, last)[channel.field]
            remove(bins, index, channel.row, slot, individual[channel.field], last, its_weight)
    if general:
        brackets.account(state, home, individual, -1.0)
    if not state.d and population.listed:
        grid.remove(state, bins.grid, listings_in(state, bins), home, slot, last)
    strike(state, home, slot, general)
    if state.tally.n == 0:
        state.tally.halted = Status.EXTINCT.value


@inline
def _run(
    state: View,
    bins: Bins,
    proposals: Proposals,
    limits: tuple[int, float, int],
    general: bool,
) -> int:
    goal, until, budget = limits
    tally = state.tally
    while tally.events < goal and not tally.halted:
        if tally.pending == lay.NOTHING:
            if tally.tried == tally.proposed:
                if budget <= state.monitor.effort:
                    return Status.PAUSED.value
                if general and clock.is_stalling(state):
                    return Status.STALLED.value
                clock.watch(state)
                has_moved = tally.events > tally.settled
                if not _worthwhile(state) and state.rules.adaptive:
                    return Status.LOW_ACCEPTANCE.value
                status = propose(state, bins, proposals, has_moved)
                if status != Status.OK:
                    return status.value
                budget -= 8 * tally.proposed + 64
            try_proposals(state, bins, proposals, general)
            if tally.halted:
                break
        if tally.pending_time > until:
            tally.time = until
            break
        event = tally.pending
        home = tally.pending_home if general else 0
        target = tally.pending_target if general else 0
        joins = event == lay.A_BIRTH or (general and event == lay.A_TRANSITION)
        event = lay.A_BIRTH if joins and not general else event
        roomy = True
        outcome = Status.OK.value
        if general and event == lay.A_BIRTH and population_at(state, home).sexual:
            outcome = conceive(state, at(bins.grid, 0), home, tally.pending_slot, target)
        elif joins:
            outcome = prepare(state, event, home, tally.pending_slot, target, general).value
        if outcome != Status.OK.value and not (general and is_childless(outcome)):
            return outcome
        tally.time = tally.pending_time
        tally.pending = lay.NOTHING
        if outcome == Status.STALLED.value:
            return outcome
        if event == lay.IDLE or outcome != Status.OK.value:
            continue
        if general and event == lay.OUTGROWN:
            tally.review = tally.events
            break
        if general and event == lay.A_TRANSITION and target == home:  # a move counts only as work
            tally.credit += _earnings(state)
            tally.barren += 1
        else:
            tally.events += 1
            if general:
                clock.note_event(state)
        if joins:
            roomy = _join(state, bins, proposals, event, home, target, general)
            goal = min(goal, tally.review)
        if event != lay.A_BIRTH:
            if prefilter.is_used(state, general):
                prefilter.touch(state, bins, proposals, tally.pending_slot)
            _leave(state, bins, home, tally.pending_slot, general)
        if general:
            brackets.settle(state)
            if tally.events >= tally.recount and tally.tried == tally.proposed:
                brackets.recount(state)  # at once, since Python may look before the next plan
        if not roomy:
            return Status.NEEDS_ROOM.value
    return tally.halted


@entry
def run(
    arrays: State, bins: Bins, proposals: Proposals, goal: int, until: float, budget: int
) -> int:
    """Apply events until there have been `goal` in all, or the next would come after `until`.

    A birth outside the box brings the review forward to now, and so ends the call.
    """
    rules = arrays.rules[0]
    limits = goal, until, budget
    if arrays.tally[0].n == 0:
        return Status.EXTINCT.value
    # There is one loop. LLVM makes leaner copies of it for a lone population, and for one trait.
    if rules.general:
        return _run(
            view_with(arrays, 1, 0, rules.metadata), bins, proposals, limits, np.bool_(True)
        )
    if rules.d == 1 and not rules.partition:
        return _run(view_with(arrays, 1, 1, lay.LIFE), bins, proposals, limits, np.bool_(False))
    return _run(view_with(arrays, 1, 0, lay.LIFE), bins, proposals, limits, np.bool_(False))
