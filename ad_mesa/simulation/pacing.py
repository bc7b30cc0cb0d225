"""Longer steps for a run that would otherwise spend itself on recording."""

import math
import warnings
from typing import Any

from ad_mesa.engine import FOREVER, Status
from ad_mesa.simulation.registry import registry_of
from ad_mesa.simulation.scheduler import Limit
from ad_mesa.support.errors import SimulationError

MOST_ROWS = 5_000_000
_ROWS_AIMED_AT = 2_500_000
_MIN_STEPS = 10
_MAX_STEPS = 1000
# A step is at most this share of what the run is known to last, in case it dies out early.
_MAX_STEP_SHARE = 0.25
_TRIAL_EVENTS = 5_000_000
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # no other share of a circle spreads its multiples so evenly


class Pace:
    """The length of the steps from one start to one goal, where the user chose none.

    It depends on counts alone, so a run that is resumed takes the steps that it would have taken.

    Attributes:
        sure_share: NaN until the default steps are feared to record too much. A copy of the
            population then runs ahead. If the fear was groundless this is 0; and else it is the
            share of the way that the copy was seen to go.
    """

    def __init__(self, start: Limit, goal: Limit, sure_share: float = math.nan):
        self.start = start
        self.goal = goal
        self.sure_share = sure_share

    def step_end(self, model: Any) -> Limit | None:
        """Where the model's next step is to end; None for a step of the default length."""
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
        share = min(
            share, 1 / _MIN_STEPS, _MAX_STEP_SHARE * max(self._progress_at(now), self.sure_share)
        )
        return self._after(model, now, share)

    def _after(self, model: Any, now: Limit, share: float) -> Limit | None:
        """A share of the way on from now, in round numbers; None if the default is no shorter."""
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
            time = float(f"{now.time + span:.15g}")
        return Limit(events, time)

    def _progress_at(self, now: Limit) -> float:
        triples = zip(self.start, now, self.goal, strict=True)
        return max((at - start) / (goal - start) for start, at, goal in triples if goal > start)

    def _steps_to(self, model: Any, now: Limit) -> float:
        """How many steps of the default length lie between the start and now."""
        if model.time_per_step is None:
            return (now.events - self.start.events) / model.events_per_step
        return (now.time - self.start.time) / model.time_per_step

    def _rows_expected(self, model: Any, now: Limit, size: int) -> float:
        """Over the whole run, if it kept this size and its speed so far."""
        share = self._progress_at(now)
        steps = self._steps_to(model, now) / share if share else self._steps_to(model, self.goal)
        return steps * _rows_in_a_step(model, size) if steps < FOREVER / 2**20 else 0.0

    def _run_trial(self, model: Any, now: Limit) -> float:
        """Count the rows by running a copy of the population. Returns the `sure_share`."""
        twin = registry_of(model.scheduler).current().twin()
        rows = self._steps_to(model, now) * _rows_in_a_step(model, twin["n"])
        last_event = now.events + _TRIAL_EVENTS
        while rows <= MOST_ROWS:
            if now.events >= last_event and self._rows_expected(model, now, twin["n"]) > MOST_ROWS:
                break
            stride = max(twin["n"] // 4, (now.events - self.start.events) // 16, 100)
            try:
                status = twin.advance(min(now.events + stride, self.goal.events), self.goal.time)
            except SimulationError:  # the run itself will end there, and say why
                return 0.0
            before = now
            now = Limit(twin["events"], min(twin["time"], twin["halted_time"]))
            steps = self._steps_to(model, now) - self._steps_to(model, before)
            rows += steps * _rows_in_a_step(model, twin["n"])
            if rows <= MOST_ROWS and (status != Status.OK or self._progress_at(now) >= 1):
                return 0.0
        return self._progress_at(now)


def _incommensurate_span(span: float, period: float) -> float:
    """A span near this one, whose multiples fall evenly in every season."""
    periods = span / period
    if periods < _GOLDEN_RATIO:
        return period * _GOLDEN_RATIO ** round(math.log(periods, _GOLDEN_RATIO))
    return period * (round(periods - _GOLDEN_RATIO) + _GOLDEN_RATIO)


def _rows_in_a_step(model: Any, size: int) -> int:
    records_individuals = getattr(model.datacollector, "agent_reporters", None)
    return 1 + (size if records_individuals else 0)
