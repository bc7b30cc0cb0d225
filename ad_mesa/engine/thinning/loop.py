"""The event loop of thinning.

Here each individual's fields lie side by side, so that a proposal touches few cache lines.
"""

from ad_mesa.engine import indexes
from ad_mesa.engine.events import clock
from ad_mesa.engine.events.primitives import apply_pending
from ad_mesa.engine.simd.jit import entry, inline
from ad_mesa.engine.state.arrays import State, StateView, view_with
from ad_mesa.engine.state.status import Pending, Status
from ad_mesa.engine.thinning.proposals import propose
from ad_mesa.engine.thinning.sampler import Thinning
from ad_mesa.engine.thinning.trials import try_proposals

# Thinning may fall behind the direct method by this many events' work before it gives way.
PATIENCE = 512
# So many proposals, and more for each individual, cost as much as an event of the direct method.
ALLOWANCE = 24


@inline
def _allowance(state: StateView) -> int:
    if state.features.community and state.settings.own_bounds_from <= state.counters.n:
        return ALLOWANCE
    return ALLOWANCE + (state.counters.n >> state.settings.row_speed)


@inline
def _is_worthwhile(state: StateView) -> bool:
    """Set the last batch's events against its proposals. Returns whether any credit is left."""
    counters = state.counters
    allowance = _allowance(state)
    gain = (counters.events - counters.credited_events) * allowance - counters.proposed
    counters.credit = min(counters.credit + gain, PATIENCE * allowance)
    counters.credited_events = counters.events
    # If kernels read ages, the direct method costs O(N²), and thinning is always the cheaper.
    is_cheaper = (
        state.settings.kernels_read_age != 0 and counters.n < state.settings.own_bounds_from
    )
    return counters.credit >= 0 or is_cheaper


@inline
def _next_batch(state: StateView, sampler: Thinning, budget: int) -> Status:
    """Draw a new batch of proposals, unless there is a reason to return to Python first."""
    counters = state.counters
    if state.monitor.effort >= budget:
        return Status.PAUSED
    if state.features.community and clock.count_idle_turn(state):
        return Status.STALLED
    clock.check_resolution(state)
    had_event = counters.events > counters.credited_events
    if not _is_worthwhile(state) and state.settings.adaptive:
        return Status.LOW_ACCEPTANCE
    status = propose(state, sampler.bins, sampler.proposals, had_event)
    state.monitor.proposals += counters.proposed
    state.monitor.effort += 8 * counters.proposed + 64
    return status


@entry
def run(buffers: State, sampler: Thinning, goal: int, until: float, budget: int) -> int:
    """Apply events until there have been `goal` in all, or the next would come after `until`.

    It also returns when a review is due, or after about `budget` units of work.
    """
    state = view_with(buffers, 1)
    counters = state.counters
    if counters.n == 0:
        return Status.EXTINCT
    while counters.events < min(goal, counters.next_review) and not counters.halted:
        if counters.pending == Pending.NOTHING:
            if counters.tried == counters.proposed:
                status = _next_batch(state, sampler, budget)
                if status != Status.OK:
                    return status
            try_proposals(state, sampler.bins, sampler.proposals)
            if counters.halted:
                break
        if counters.pending_time > until:
            counters.time = until
            break
        pending = counters.pending
        events = counters.events
        status = apply_pending(state, sampler)
        if status != Status.OK and status != Status.NO_FATHER:
            return status
        if state.features.community and pending == Pending.EVENT and status == Status.OK:
            if counters.events == events:  # a move is no event, but it is useful work
                counters.credit += _allowance(state)
                counters.idle_turns += 1
            if counters.events >= counters.next_recompute and counters.tried == counters.proposed:
                indexes.recompute(state)  # at once, since Python may look before the next batch
        if state.features.age and pending == Pending.AGE_LIMIT:
            counters.next_review = counters.events
        if state.monitor.needs_room:
            return Status.NEEDS_ROOM
    return counters.halted
