"""The event loop of the direct method, for all three algorithms."""

import math

from ad_mesa.engine import indexes
from ad_mesa.engine.direct.mesh import Mesh
from ad_mesa.engine.direct.sampler import RateCache
from ad_mesa.engine.direct.waiting import wait
from ad_mesa.engine.environment.resources import advance_to
from ad_mesa.engine.events import clock
from ad_mesa.engine.events.primitives import apply_pending
from ad_mesa.engine.indexes import age_order
from ad_mesa.engine.simd.jit import entry, inline
from ad_mesa.engine.simd.pointers import record
from ad_mesa.engine.simd.randomness import exponential, uniform
from ad_mesa.engine.state import schema, tables
from ad_mesa.engine.state.arrays import State, StateView, population_at, view_of
from ad_mesa.engine.state.status import Pending, Status

_TURN_EFFORT = 100  # in the units of the budget, in which a visit to one individual costs 1


@inline
def _choose_rate(state: StateView) -> int:
    """Choose the kind of event, and with it the population, in proportion to the totals."""
    if state.settings.algorithm == tables.PAIRED:
        return tables.DEATH_RATE if state.counters.mid_pair else tables.BIRTH_RATE
    total_rate = 0.0
    for index in range(state.settings.rates):
        total_rate += record(state.rates, index).total
    target = uniform(state.rng) * total_rate
    chosen = 0
    for index in range(state.settings.rates):
        total = record(state.rates, index).total
        if total > 0.0 and target >= 0.0:  # if rounding leaves a rest, it is the last one's
            chosen = index
        target -= total
    return chosen


@inline
def _rates_change(state: StateView) -> bool:
    """Whether any rate changes between events."""
    return (state.settings.timed | state.settings.kernels_read_age) != 0


@inline
def _draw(state: StateView, sampler: RateCache | Mesh, total_rate: float) -> None:
    """Draw what comes next, and make it pending. It is idle if no event comes before `due`."""
    counters = state.counters
    counters.pending = Pending.IDLE
    due, _, due_population = age_order.next_due(state, False)
    if state.features.age and due == counters.time:
        age_order.make_pending(state, Pending.EVENT, due_population)
        counters.pending_time = due
        return
    # If the rates have had to be scaled, they are so high that no time passes at all.
    if state.features.community and _rates_change(state) and counters.scale == 1.0:
        if not wait(state, sampler, total_rate, due):
            return
    else:
        delay = exponential(state.rng) / total_rate * counters.scale
        counters.pending_time = min(counters.time + delay, due)
        if state.features.community and not advance_to(state, counters.pending_time):
            counters.pending_time = state.environment[0]
            return
        if counters.pending_time == due:
            return
    counters.pending = Pending.EVENT
    counters.pending_rate = _choose_rate(state)
    rate = record(state.rates, counters.pending_rate)
    counters.focal_population = rate.population
    counters.focal_slot = population_at(state, rate.population).first + sampler.choose(state, rate)


@inline
def _is_over(state: StateView, total_rate: float) -> bool:
    """Whether every rate is zero for good, and nobody will die of age."""
    is_for_ever = not _rates_change(state) or state.counters.window > state.settings.longest_window
    return total_rate == 0.0 and is_for_ever and age_order.next_due(state, False)[0] == math.inf


@inline
def _has_collapsed(state: StateView) -> bool:
    """Whether max-death has left one individual that cannot die, where the capacity is below 1."""
    if state.counters.n != 1 or state.settings.algorithm != tables.MAX_DEATH:
        return False
    is_immortal = state.fields[schema.MORTALITY * state.field_stride] == 0.0
    return is_immortal and state.fields[schema.INVERSE_CAPACITY * state.field_stride] > 1.0


@entry
def run(buffers: State, sampler: RateCache | Mesh, goal: int, until: float, budget: int) -> int:
    """Apply events until there have been `goal` in all, or the next would come after `until`.

    It also returns after about `budget` units of work.
    """
    state = view_of(buffers)
    counters = state.counters
    algorithm = state.settings.algorithm
    while True:
        status = sampler.catch_up(state, budget)
        if status != Status.OK:
            return status
        if counters.halted:
            return counters.halted
        if state.features.community and counters.events >= counters.next_recompute:
            indexes.recompute(state)
        total_rate = sampler.update_totals(state)
        if not math.isfinite(total_rate):
            return Status.BAD_RATES
        if counters.n == 0:
            return Status.EXTINCT
        if counters.events >= goal:
            return Status.OK
        if counters.pending == Pending.NOTHING and _is_over(state, total_rate):
            return Status.ZERO_TOTAL_RATE
        if state.monitor.needs_room:
            return Status.NEEDS_ROOM
        if counters.pending == Pending.NOTHING:
            _draw(state, sampler, total_rate)
            if counters.halted:
                return counters.halted
        if counters.pending_time > until:
            counters.time = until
            return Status.OK
        events = counters.events
        status = apply_pending(state, sampler)
        if status != Status.OK and status != Status.NO_FATHER:
            return status
        if counters.events > events:
            counters.mid_pair = counters.pending_rate == tables.BIRTH_RATE
            if not state.features.community and _has_collapsed(state):
                counters.halted = Status.COLLAPSED
        elif status == Status.OK and algorithm != tables.PAIRED and clock.count_idle_turn(state):
            return Status.STALLED
        if algorithm == tables.GILLESPIE:
            clock.check_resolution(state)
        state.monitor.effort += _TURN_EFFORT
        if state.monitor.effort >= budget and counters.events < goal:
            return Status.PAUSED
