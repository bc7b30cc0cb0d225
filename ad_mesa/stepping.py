"""Where an EvolutionModel's steps end."""

import math
from typing import Any

from ad_mesa.engine import FOREVER
from ad_mesa.scheduler import Limit

_NO_LIMIT = Limit(FOREVER, math.inf)


def _tidy(time: float) -> float:
    """3 × 0.1 as 0.3, so that a step can end exactly where a goal does."""
    return float(f"{time:.15g}")


class Stepper:
    """Cuts a model's run into steps.

    Attributes:
        step_end: Where the latest step was to end. If a goal cut it short, the next completes it.
    """

    def __init__(self, model: Any, own_step: bool):
        """`own_step` says that the model's class has a `step` of its own."""
        self.step_end = Limit(0, 0.0)
        self._model = model
        self._own_step = own_step
        self._goal = _NO_LIMIT
        self._stopped = False

    def run_step(self) -> None:
        """Run one step's events. The model's `running` turns False at a stop."""
        scheduler = self._model.scheduler
        if self._reached(self.step_end):
            self.step_end = self._next_end()
        events = min(self.step_end.events, self._goal.events)
        until = min(self.step_end.time, self._goal.time)
        scheduler.run(events - scheduler.events, until=until if until < math.inf else None)
        if scheduler.stop_reason:
            self._model.running = False
            self._stopped = True

    def step_toward(self, goal: Limit) -> bool:
        """Take a step that ends at the goal at the latest. False if there was none to take."""
        model = self._model
        if self._stopped and not model.scheduler.stop_reason:  # it has been repopulated
            model.running = True
            self._stopped = False
        if not model.running or self._reached(goal):
            return False
        # Finishing a short step later would run a subclass's own step code twice.
        self._goal = _NO_LIMIT if self._own_step else goal
        try:
            model.step()
        finally:
            self._goal = _NO_LIMIT
        return True

    def rejoin_grid(self) -> None:
        """After the clock has been set, let the next step end where a step always would have."""
        model = self._model
        if self._own_step:
            return
        if model.time_per_step is None:
            steps = -(-model.scheduler.events // model.events_per_step)
            self.step_end = Limit(steps * model.events_per_step, math.inf)
        else:
            steps = math.ceil(_tidy(model.scheduler.time / model.time_per_step))
            self.step_end = Limit(FOREVER, _tidy(steps * model.time_per_step))

    def _reached(self, limit: Limit) -> bool:
        scheduler = self._model.scheduler
        return scheduler.events >= limit.events or scheduler.time >= limit.time

    def _next_end(self) -> Limit:
        scheduler = self._model.scheduler
        span = self._model.time_per_step
        if span is None:
            return Limit(scheduler.events + (self._model.events_per_step or 0), math.inf)
        steps = round(scheduler.time / span)
        if _tidy(steps * span) == scheduler.time:  # ten steps of 0.1 end at 1.0, as a sum would not
            return Limit(FOREVER, _tidy((steps + 1) * span))
        return Limit(FOREVER, _tidy(scheduler.time + span))
