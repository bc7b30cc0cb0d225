"""Where an EvolutionModel's steps end."""

import math
from typing import Any

from ad_mesa.engine import FOREVER
from ad_mesa.simulation.pacing import Pace
from ad_mesa.simulation.scheduler import Limit, is_still
from ad_mesa.support import mesa_versions

IDLE_STEPS = 10_000
_NO_LIMIT = Limit(FOREVER, math.inf)


def _rounded(time: float) -> float:
    """3 × 0.1 as 0.3, so that a step can end exactly where a goal does."""
    return float(f"{time:.15g}")


class Stepper:
    """Cuts a model's run into steps.

    Attributes:
        step_end: Where the latest step was to end. If a goal cut it short, the next completes it.
        pace: That of the latest run in which the length of the steps was left open.
    """

    def __init__(self, model: Any, has_own_step: bool, chosen: bool):
        """The flags: the model has a `step` of its own; a user chose the length of a step."""
        self.pace: Pace | None = None
        self._default = None if chosen else (model.events_per_step, model.time_per_step)
        self.step_end = Limit(0, 0.0)
        self._model = model
        self._has_own_step = has_own_step
        self._cutoff = _NO_LIMIT
        self._run_goal = _NO_LIMIT
        self._idle_steps = 0  # steps in a row with no event
        self._stopped = False

    def run_step(self) -> None:
        """Run one step's events. The model's `running` turns False at a stop."""
        scheduler = self._model.scheduler
        if not self.is_within_step:
            self.step_end = self._next_end()
        events = min(self.step_end.events, self._cutoff.events)
        until = min(self.step_end.time, self._cutoff.time)
        before = scheduler.events
        scheduler.run(events - scheduler.events, until=until if until < math.inf else None)
        self._idle_steps = self._idle_steps + 1 if scheduler.events == before else 0
        if scheduler.stop_reason and not self._may_resume(self._run_goal):
            self._model.running = False
            self._stopped = True
        elif self._stopped:
            self._model.running = True
            self._stopped = False

    def _may_resume(self, goal: Limit) -> bool:
        """Whether all rates are zero, but the model's own code may yet change them.

        With no time at which to give up, it is given `IDLE_STEPS` steps to do so.
        """
        model = self._model
        if not is_still(model.scheduler):
            return False
        timed = goal.time < math.inf and model.time_per_step is not None
        has_own_code = self._has_own_step or mesa_versions.has_scheduled_events(
            model, within_step=True
        )
        return has_own_code and (timed or self._idle_steps < IDLE_STEPS)

    @property
    def may_lengthen(self) -> bool:
        """Whether the length of a step is only a default, on which nothing in the model depends."""
        model = self._model
        return (
            self._default == (model.events_per_step, model.time_per_step)
            and not self._has_own_step
            and not mesa_versions.has_scheduled_events(model)
        )

    @property
    def is_within_step(self) -> bool:
        """Whether the latest step has yet to reach its end."""
        return not self._reached(self.step_end)

    def step_toward(self, goal: Limit, start: Limit | None = None) -> bool:
        """Take a step that ends at the goal at the latest. False if there was none to take.

        Args:
            start: Where the run to this goal began, if its steps may be lengthened.
        """
        model = self._model
        if self._stopped and not model.scheduler.stop_reason:  # it has been repopulated
            model.running = True
            self._stopped = False
        if not model.running or self._reached(goal):
            return False
        if start is not None and self.may_lengthen:
            self._lengthen(start, goal)
        # Finishing a short step later would run a subclass's own step code twice.
        self._cutoff = _NO_LIMIT if self._has_own_step else goal
        self._run_goal = goal
        try:
            model.step()
        finally:
            self._cutoff = self._run_goal = _NO_LIMIT
        return True

    def _lengthen(self, start: Limit, goal: Limit) -> None:
        if self.pace is None or (self.pace.start, self.pace.goal) != (start, goal):
            self.pace = Pace(start, goal)
        if not self.is_within_step and (end := self.pace.step_end(self._model)):
            self.step_end = Limit(min(end.events, goal.events), min(end.time, goal.time))

    def rejoin_grid(self) -> None:
        """After the clock has been set, let the next step end where a step always would have."""
        model = self._model
        if self._has_own_step:
            return
        if model.time_per_step is None:
            steps = -(-model.scheduler.events // model.events_per_step)
            self.step_end = Limit(steps * model.events_per_step, math.inf)
        else:
            steps = math.ceil(_rounded(model.scheduler.time / model.time_per_step))
            self.step_end = Limit(FOREVER, _rounded(steps * model.time_per_step))

    def _reached(self, limit: Limit) -> bool:
        scheduler = self._model.scheduler
        return scheduler.events >= limit.events or scheduler.time >= limit.time

    def _next_end(self) -> Limit:
        scheduler = self._model.scheduler
        span = self._model.time_per_step
        if span is None:
            return Limit(scheduler.events + (self._model.events_per_step or 0), math.inf)
        steps = round(scheduler.time / span)
        if (
            _rounded(steps * span) == scheduler.time
        ):  # ten steps of 0.1 end at 1.0, as a sum would not
            return Limit(FOREVER, _rounded((steps + 1) * span))
        return Limit(FOREVER, _rounded(scheduler.time + span))
