"""Divide the run of an `EvolutionModel` into Mesa steps."""

import math

from ad_mesa.engine import FOREVER
from ad_mesa.simulation.pacing import Pace, SteppedModel, rounded_time
from ad_mesa.simulation.scheduler import Limit, has_zero_total_rate
from ad_mesa.support.mesa_versions import has_scheduled_events

IDLE_STEPS = 10_000
_NO_LIMIT = Limit(FOREVER, math.inf)


class Stepper:
    """Decides where each of a model's steps ends, and when the model stops running.

    Args:
        model: The model to step.
        has_own_step: Whether the model's class overrides `step`.
        is_length_chosen: Whether the user chose the step length.

    Attributes:
        step_end: Where the latest step was due to end. If a goal cut that step short, the next step
            ends here.
        pace: The `Pace` of the latest run whose steps could be lengthened.
    """

    def __init__(self, model: SteppedModel, has_own_step: bool, is_length_chosen: bool):
        self.pace: Pace | None = None
        self.step_end = Limit(0, 0.0)
        self._model = model
        self._has_own_step = has_own_step
        self._default = None if is_length_chosen else (model.events_per_step, model.time_per_step)
        self._goal = _NO_LIMIT  # of the run in progress
        self._idle_steps = 0  # consecutive steps without an event
        self._stopped = False

    def run_step(self) -> None:
        """Run one step's events, and set the model's `running` to False if no more can happen."""
        scheduler = self._model.scheduler
        if not self.is_within_step:
            self.step_end = self._next_end()
        # A subclass's step is never cut short: finishing it later would run its code twice.
        events, until = self.step_end if self._has_own_step else self.step_end.capped(self._goal)
        before = scheduler.events
        scheduler.run(events - scheduler.events, until=until if until < math.inf else None)
        self._idle_steps = self._idle_steps + 1 if scheduler.events == before else 0
        if scheduler.stop_reason and not self._may_resume():
            self._model.running = False
            self._stopped = True
        elif self._stopped:
            self._model.running = True
            self._stopped = False

    def _may_resume(self) -> bool:
        """Return whether all rates are zero, but the model's own code could still change them.

        If no time limit will end the run, that code is given `IDLE_STEPS` steps to do so.
        """
        model = self._model
        if not has_zero_total_rate(model.scheduler):
            return False
        timed = self._goal.time < math.inf and model.time_per_step is not None
        has_own_code = self._has_own_step or has_scheduled_events(model, within_step=True)
        return has_own_code and (timed or self._idle_steps < IDLE_STEPS)

    @property
    def may_lengthen(self) -> bool:
        """Whether the step length is only a default, on which none of the model's code depends."""
        model = self._model
        is_default = self._default == (model.events_per_step, model.time_per_step)
        return is_default and not self._has_own_step and not has_scheduled_events(model)

    @property
    def is_within_step(self) -> bool:
        """Whether the latest step has yet to reach its end."""
        return not self._reached(self.step_end)

    def step_toward(self, goal: Limit, start: Limit | None = None) -> bool:
        """Take one step that does not pass `goal`, and return False if there was none to take.

        Args:
            goal: Where the run ends.
            start: Where the run began. Steps are lengthened only if this is given.
        """
        model = self._model
        if self._stopped and not model.scheduler.stop_reason:  # individuals have been added since
            model.running = True
            self._stopped = False
        if not model.running or self._reached(goal):
            return False
        if start is not None and self.may_lengthen:
            self._lengthen(start, goal)
        self._goal = goal
        try:
            model.step()
        finally:
            self._goal = _NO_LIMIT
        return True

    def _lengthen(self, start: Limit, goal: Limit) -> None:
        if self.pace is None or (self.pace.start, self.pace.goal) != (start, goal):
            self.pace = Pace(start, goal)
        if not self.is_within_step and (end := self.pace.step_end(self._model)):
            self.step_end = end.capped(goal)

    def rejoin_grid(self) -> None:
        """After the clock has been set, end the next step at a multiple of the step length."""
        model = self._model
        if self._has_own_step:
            return
        if model.time_per_step is None:
            assert model.events_per_step is not None
            steps = -(-model.scheduler.events // model.events_per_step)
            self.step_end = Limit(steps * model.events_per_step, math.inf)
        else:
            steps = math.ceil(rounded_time(model.scheduler.time / model.time_per_step))
            self.step_end = Limit(FOREVER, rounded_time(steps * model.time_per_step))

    def _reached(self, limit: Limit) -> bool:
        scheduler = self._model.scheduler
        return scheduler.events >= limit.events or scheduler.time >= limit.time

    def _next_end(self) -> Limit:
        scheduler = self._model.scheduler
        span = self._model.time_per_step
        if span is None:
            return Limit(scheduler.events + (self._model.events_per_step or 0), math.inf)
        steps = round(scheduler.time / span)
        # Multiply where possible, so that ten steps of 0.1 end at 1.0 and no error accumulates.
        if rounded_time(steps * span) == scheduler.time:
            return Limit(FOREVER, rounded_time((steps + 1) * span))
        return Limit(FOREVER, rounded_time(scheduler.time + span))
