"""Notice that a run has stalled, or that its clock has become too coarse."""

from ad_mesa.engine.simd.jit import inline
from ad_mesa.engine.state.arrays import StateView

# After so many turns without an event, and more for each individual, Python looks whether any
# event can still come.
_MOST_IDLE_TURNS = 1024
_IDLE_TURNS_EACH = 4

TICK = 2.0**-52  # the resolution of the clock, as a share of the time
_BLOCK = 16  # events, over which the mean wait is taken
_FINE_WAIT = 256.0  # ticks. The rounding of longer waits does no harm.
_LONGEST_BURST = 256.0  # ticks. A shorter burst of events, such as a mass death, is instantaneous.


@inline
def count_idle_turn(state: StateView) -> bool:
    """Count a turn of the loop that brought no event. Returns whether the run has stalled.

    Such a turn is a birth that found no father, a move, or a wait that ended with nothing.
    """
    counters = state.counters
    counters.idle_turns += 1
    return counters.idle_turns > _MOST_IDLE_TURNS + _IDLE_TURNS_EACH * counters.n


@inline
def check_resolution(state: StateView) -> None:
    """Report a clock that has been too coarse for the waits between events for some time."""
    counters = state.counters
    monitor = state.monitor
    events = counters.events - monitor.noted_events
    if events < _BLOCK or counters.time == 0.0:
        return
    ticks = (counters.time - monitor.noted_time) / (TICK * counters.time)
    monitor.noted_events = counters.events
    monitor.noted_time = counters.time
    if ticks >= _FINE_WAIT * events:
        monitor.coarse_ticks = 0.0
        return
    generations = events / (counters.n + events)  # which count even if the clock stands still
    monitor.coarse_ticks += max(ticks, generations)
    monitor.is_coarse |= monitor.coarse_ticks > _LONGEST_BURST
