"""Lengthen the steps of a run that would otherwise record too many rows."""

import math
import warnings
from typing import Protocol

from ad_mesa.engine import FOREVER, Status
from ad_mesa.simulation.registry import registry_of
from ad_mesa.simulation.scheduler import EventScheduler, Limit
from ad_mesa.support.errors import SimulationError

MOST_ROWS = 5_000_000
_ROWS_AIMED_AT = 2_500_000
_MIN_STEPS = 10
_MAX_STEPS = 1000
# A step is at most this share of the run's known duration, in case the population dies out early.
_MAX_STEP_SHARE = 0.25
_TRIAL_EVENTS = 5_000_000
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # its multiples modulo 1 are the most evenly spread


class SteppedModel(Protocol):
    """The parts of an `EvolutionModel` that determine its steps."""

    scheduler: EventScheduler
    events_per_step: int | None
    time_per_step: float | None
    running: bool

    def step(self) -> None:
        """Run one step."""


def rounded_time(time: float) -> float:
    """Remove rounding error, as in 3 × 0.1, so that a step can end exactly where a goal does."""
    return float(f"{time:.15g}")


class Pace:
    """Chooses the step length for one run from `start` to `goal`, if the user chose none.

    The choice never depends on wall-clock time, so a resumed run takes the same steps as an
    uninterrupted one.

    Attributes:
        sure_share: NaN until the default steps are predicted to record too many rows. A copy of the
            population is then run ahead to check. The value becomes 0 if the prediction was wrong,
            and otherwise the fraction of the run that the copy was seen to survive.
    """

    def __init__(self, start: Limit, goal: Limit, sure_share: float = math.nan):
        self.start = start
        self.goal = goal
        self.sure_share = sure_share

    def step_end(self, model: SteppedModel) -> Limit | None:
        """Return where the model's next step should end, or None for a step of default length."""
        scheduler = model.scheduler
        now = Limit(scheduler.events, scheduler.time)
        if math.isnan(self.sure_share):
            if self._rows_expected(model, now, scheduler.size) <= MOST_ROWS:
                return None
            self.sure_share = self._run_trial(model, now)
            if self.sure_share:
                warnings.warn(
                    f"Steps of the default length would record over {MOST_ROWS:,} rows, so this "
                    "run takes longer ones. To choose their length, set events_per_step or "
                    "time_per_step; or give the command --samples",
                    stacklevel=5,
                )
        if not self.sure_share:
            return None
        share = max(_rows_in_a_step(model, scheduler.size) / _ROWS_AIMED_AT, 1 / _MAX_STEPS)
        known_share = max(self._progress_at(now), self.sure_share)
        share = min(share, 1 / _MIN_STEPS, _MAX_STEP_SHARE * known_share)
        return self._after(model, now, share)

    def _after(self, model: SteppedModel, now: Limit, share: float) -> Limit | None:
        """Return the end of a step that covers about `share` of the run, in round numbers.

        Returns None if that step would be no longer than the default one.
        """
        events, time = FOREVER, math.inf
        if self.goal.events < FOREVER:
            length = int(float(f"{share * (self.goal.events - self.start.events):.2g}"))
            if length <= (model.events_per_step or 0):
                return None
            events = now.events + max(length, 1)
        if self.goal.time < math.inf:
            span = float(f"{share * (self.goal.time - self.start.time):.2g}")
            if span <= (model.time_per_step or 0):
                return None
            period = registry_of(model.scheduler).engine.packed.resolved.period
            if period:
                span = _incommensurate_span(span, period)
            time = rounded_time(now.time + span)
        return Limit(events, time)

    def _progress_at(self, now: Limit) -> float:
        """Return the fraction of the run that is complete."""
        triples = zip(self.start, now, self.goal, strict=True)
        return max((at - start) / (goal - start) for start, at, goal in triples if goal > start)

    def _steps_to(self, model: SteppedModel, now: Limit) -> float:
        """Return the number of default steps between the start and `now`."""
        if model.time_per_step is None:
            return (now.events - self.start.events) / (model.events_per_step or 1)
        return (now.time - self.start.time) / model.time_per_step

    def _rows_expected(self, model: SteppedModel, now: Limit, size: int) -> float:
        """Extrapolate the run's total number of rows from its present size and its speed so far."""
        share = self._progress_at(now)
        steps = self._steps_to(model, now) / share if share else self._steps_to(model, self.goal)
        return steps * _rows_in_a_step(model, size) if steps < FOREVER / 2**20 else 0.0

    def _run_trial(self, model: SteppedModel, now: Limit) -> float:
        """Count the rows by running a copy of the population, and return the `sure_share`."""
        twin = registry_of(model.scheduler).current().twin()
        rows = self._steps_to(model, now) * _rows_in_a_step(model, twin["n"])
        last_event = now.events + _TRIAL_EVENTS
        while rows <= MOST_ROWS:
            if now.events >= last_event and self._rows_expected(model, now, twin["n"]) > MOST_ROWS:
                break
            stride = max(twin["n"] // 4, (now.events - self.start.events) // 16, 100)
            try:
                status = twin.advance(min(now.events + stride, self.goal.events), self.goal.time)
            except SimulationError:  # the real run will raise the same error at this point
                return 0.0
            before = now
            now = Limit(twin["events"], min(twin["time"], twin["halted_time"]))
            steps = self._steps_to(model, now) - self._steps_to(model, before)
            rows += steps * _rows_in_a_step(model, twin["n"])
            if rows <= MOST_ROWS and (status != Status.OK or self._progress_at(now) >= 1):
                return 0.0
        return self._progress_at(now)


def _incommensurate_span(span: float, period: float) -> float:
    """Return a step length near `span` whose multiples sample all phases of a period evenly."""
    periods = span / period
    if periods < _GOLDEN_RATIO:
        return period * _GOLDEN_RATIO ** round(math.log(periods, _GOLDEN_RATIO))
    return period * (round(periods - _GOLDEN_RATIO) + _GOLDEN_RATIO)


def _rows_in_a_step(model: SteppedModel, size: int) -> int:
    collector = getattr(model, "datacollector", None)
    records_individuals = getattr(collector, "agent_reporters", None)
    return 1 + (size if records_individuals else 0)
