"""Notice, in compiled code, that a run is getting nowhere or that its clock is too coarse."""

from ad_mesa.engine.simd.jit import inline
from ad_mesa.engine.state.views import View

# After so many turns without an event, and more for each individual, Python looks whether any
# event can still come.
_PATIENCE = 1024
_PATIENCE_EACH = 4

TICK = 2.0**-52  # the resolution of the clock, as a share of the time
_BLOCK = 16  # events, over which the mean wait is taken
_FINE_WAIT = 256.0  # ticks. The rounding of longer waits does no harm.
_LONGEST_BLUR = 256.0  # ticks. A shorter burst of events, such as a mass death, is instantaneous.


@inline
def is_stalling(state: View) -> bool:
    """Count a turn that brought no event. Returns whether there have been many in a row.

    Such a turn is a birth that found no father, a move, or a wait that ended with nothing.
    """
    tally = state.tally
    tally.barren += 1
    return tally.barren > _PATIENCE + _PATIENCE_EACH * tally.n


@inline
def note_event(state: View) -> None:
    """Note that a birth, a death or a transition has just happened."""
    state.tally.barren = 0
    state.tally.last_event = state.tally.time


@inline
def watch(state: View) -> None:
    """Report a clock that has been too coarse for the waits between events for some time."""
    tally = state.tally
    monitor = state.monitor
    events = tally.events - monitor.noted_events
    if events < _BLOCK or tally.time == 0.0:
        return
    ticks = (tally.time - monitor.noted_time) / (TICK * tally.time)
    monitor.noted_events = tally.events
    monitor.noted_time = tally.time
    if ticks >= _FINE_WAIT * events:
        monitor.coarse_ticks = 0.0
        return
    generations = events / (tally.n + events)  # which count even if the clock stands still
    monitor.coarse_ticks += max(ticks, generations)
    monitor.is_coarse |= monitor.coarse_ticks > _LONGEST_BLUR
