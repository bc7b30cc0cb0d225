"""The event loop on the rate cache: all three algorithms, at O(N) an event; or on a mesh."""

import math
from typing import Any

import numpy as np

from ad_mesa.engine.direct import mesh
from ad_mesa.engine.direct.cache import CHURN, arrive, leave, refresh
from ad_mesa.engine.direct.selection import add_up, pick_mover, pick_victim
from ad_mesa.engine.direct.waiting import wait
from ad_mesa.engine.environment import brackets
from ad_mesa.engine.environment.resources import reach
from ad_mesa.engine.events import clock
from ad_mesa.engine.events.fields import enter, fetch, has_room, prepare, strike
from ad_mesa.engine.events.inheritance import conceive, is_childless
from ad_mesa.engine.indexes import age_order
from ad_mesa.engine.simd.jit import entry, inline
from ad_mesa.engine.simd.pointers import at, record
from ad_mesa.engine.simd.randomness import exponential, uniform
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import State, Status
from ad_mesa.engine.state.views import View, population_at, view_of


def new_cache(state: State) -> np.ndarray:
    """A cache whose every sum is stale."""
    rules = state.rules[0]
    cache = lay.aligned(rules["cache_rows"] + 1, rules["capacity"])[:-1]  # a vector may overrun
    for kernel in state.kernels:
        first, capacity = state.populations[["first", "capacity"]][kernel["home"]]
        cache[kernel["row"] + CHURN, first : first + capacity] = np.inf
    return cache


@inline
def _pick_rate(state: View) -> Any:
    """The kind of event, and with it the population, in proportion to the totals."""
    if state.rules.algorithm == lay.PAIRED:
        return record(state.rates, state.tally.mid_pair)
    whole = 0.0
    for index in range(state.rules.rates):
        whole += record(state.rates, index).total
    target = uniform(state.rng) * whole
    chosen = 0
    for index in range(state.rules.rates):
        total = record(state.rates, index).total
        if total > 0.0 and target >= 0.0:  # if rounding leaves a rest, it is the last one's
            chosen = index
        target -= total
    return record(state.rates, chosen)


@inline
def _is_timed(state: View) -> bool:
    return (state.rules.timed | state.rules.drifting) != 0


@inline
def _draw(state: View, cache: Any, nodes: Any, whole: float) -> None:
    tally = state.tally
    tally.pending = lay.IDLE
    due, _, home = age_order.next_due(state, False)
    if due == tally.time:
        tally.pending = lay.A_DEATH
        tally.pending_time = due
        tally.pending_home = home
        tally.pending_slot = age_order.oldest(state, home)[0]
        return
    if _is_timed(state) and tally.scale == 1.0:  # with another scale, no time passes at all
        if not wait(state, cache, whole, due):
            return
    else:
        tally.pending_time = min(tally.time + exponential(state.rng) / whole * tally.scale, due)
        if state.rules.general and not reach(state, tally.pending_time):
            tally.pending_time = state.world[0]
            return
        if tally.pending_time == due:
            return
    rate = _pick_rate(state)
    is_death = rate.event == lay.A_DEATH
    if state.rules.meshed:
        place = (
            mesh.pick_victim(state, cache, nodes)
            if is_death
            else mesh.pick_parent(state, cache, nodes)
        )
    else:
        place = pick_victim(state, cache, rate) if is_death else pick_mover(state, cache, rate)
    tally.pending = rate.event
    tally.pending_home = rate.home
    tally.pending_target = rate.target
    tally.pending_slot = population_at(state, rate.home).first + place


@inline
def _leave(state: View, cache: Any, nodes: Any, home: int, slot: int) -> None:
    rules = state.rules
    population = population_at(state, home)
    fetch(state, slot, state.actor, lay.TRAITS, population.fields)
    brackets.account(state, home, state.actor, -1.0)
    strike(state, home, slot, True)
    if rules.meshed:
        mesh.leave(state, nodes, cache, slot)
    else:
        leave(state, cache, home, slot - population.first)
    if state.tally.n == 1 and rules.algorithm == lay.MAX_DEATH and not rules.general:
        immortal = state.fields[lay.MORTALITY * rules.capacity] == 0.0
        if immortal and state.fields[lay.INVERSE_CAPACITY * rules.capacity] > 1.0:
            state.tally.halted = Status.COLLAPSED.value


@inline
def _apply(state: View, cache: Any, nodes: Any) -> int:
    tally = state.tally
    event = tally.pending
    home = tally.pending_home
    target = tally.pending_target
    outcome = Status.OK.value
    if event == lay.A_BIRTH and population_at(state, home).sexual:
        no_grid = state.heaps
        outcome = conceive(state, no_grid, home, tally.pending_slot, target)
    elif event != lay.A_DEATH:
        outcome = prepare(state, event, home, tally.pending_slot, target, True).value
    if outcome != Status.OK.value:
        return outcome
    tally.time = tally.pending_time
    if event != lay.A_DEATH:
        if state.rules.meshed:
            mesh.arrive(state, nodes, cache, tally.n)
        else:
            arrive(state, cache, target)
        enter(state, event, home, tally.pending_slot, target, True)
        brackets.account(state, target, state.actor, 1.0)
    if event != lay.A_BIRTH:
        _leave(state, cache, nodes, home, tally.pending_slot)
    brackets.settle(state)
    tally.mid_pair = event == lay.A_BIRTH
    if event != lay.A_TRANSITION or target != home:  # a move is no event
        tally.events += 1
        clock.note_event(state)
    return outcome


@inline
def _is_still(state: View, whole: float) -> bool:
    is_for_ever = not _is_timed(state) or state.tally.window > state.rules.longest_window
    is_idle = whole == 0.0 and is_for_ever
    return is_idle and age_order.next_due(state, False)[0] == math.inf


@entry
def run(arrays: State, table: Any, mesh_table: Any, goal: int, until: float, budget: int) -> int:
    """Apply events until there have been `goal` in all, or the next would come after `until`.

    A mesh that is spent brings the review forward to now, and so ends the call.
    """
    state = view_of(arrays)
    nodes = at(mesh_table, 0)
    is_meshed = state.rules.meshed != 0
    cache = at(table, 0)
    tally = state.tally
    while True:
        if is_meshed and nodes[mesh.SPENT] and tally.pending == lay.NOTHING:
            tally.review = tally.events
            return Status.OK.value
        if tally.stale and not is_meshed:
            budget = refresh(state, cache, budget)
        if tally.halted:
            return tally.halted
        if tally.stale and not is_meshed:
            return Status.PAUSED.value
        if tally.events >= tally.recount:
            brackets.recount(state)
        whole = mesh.set_totals(state, nodes) if is_meshed else add_up(state, cache)
        if not math.isfinite(whole):
            return Status.BAD_RATES.value
        if tally.n == 0:
            return Status.EXTINCT.value
        if tally.events >= goal:
            return Status.OK.value
        if tally.pending == lay.NOTHING and _is_still(state, whole):
            return Status.ZERO_TOTAL_RATE.value
        if budget <= state.monitor.effort:
            return Status.PAUSED.value
        for home in range(state.rules.populations):
            if not has_room(state, home):
                return Status.NEEDS_ROOM.value
        if is_meshed and not mesh.has_room(nodes, len(mesh_table)):
            return Status.NEEDS_ROOM.value
        if tally.pending == lay.NOTHING:
            _draw(state, cache, nodes, whole)
            if tally.halted:
                return tally.halted
        if tally.pending_time > until:
            tally.time = until
            return Status.OK.value
        events = tally.events
        outcome = Status.OK.value if tally.pending == lay.IDLE else _apply(state, cache, nodes)
        if outcome != Status.OK.value and not is_childless(outcome):
            return outcome
        tally.time = tally.pending_time
        tally.pending = lay.NOTHING
        if outcome == Status.STALLED.value:
            return outcome
        is_fruitless = outcome == Status.OK.value and tally.events == events
        if is_fruitless and state.rules.algorithm != lay.PAIRED and clock.is_stalling(state):
            return Status.STALLED.value
        if state.rules.algorithm == lay.GILLESPIE:
            clock.watch(state)
        visited = 0 if is_meshed else tally.n
        budget -= visited * (visited if state.rules.drifting else 1) + 100
