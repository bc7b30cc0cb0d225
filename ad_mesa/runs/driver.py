"""Step any Mesa model that holds schedulers toward a goal, and hand over what it records."""

import contextlib
import math
import warnings
from typing import Any, NamedTuple

import mesa
import numpy as np

from ad_mesa import checks
from ad_mesa.agents import Individual
from ad_mesa.ecology.ecology import probes, rates_among
from ad_mesa.engine.engine import FOREVER
from ad_mesa.model import EvolutionModel
from ad_mesa.recording import Recorder, progress_of
from ad_mesa.scheduler import schedulers_of

_IDLE_STEPS = 10_000
_DEFAULT_EVENTS = 100_000


class Goal(NamedTuple):
    """Where a run ends, counted from its start: the first of `events` and time `until`."""

    events: int | None = None
    until: float | None = None

    @classmethod
    def of(cls, model_class: type | None, events: Any = None, until: Any = None) -> "Goal":
        """The goal that was asked for, or else the model's default."""
        if events is None and until is None:
            until = getattr(model_class, "default_until", None)
            events = getattr(model_class, "default_events", None) or (
                None if until else _DEFAULT_EVENTS
            )
        return cls(
            None if events is None else checks.count("events", events),
            None if until is None else checks.number("until", until, low=0),
        )

    def __str__(self) -> str:
        events = [] if self.events is None else [f"{self.events:,} events"]
        return " or ".join(events + ([] if self.until is None else [f"time {self.until}"]))

    @property
    def limits(self) -> tuple[int, float]:
        """Both limits as numbers."""
        return (
            FOREVER if self.events is None else self.events,
            math.inf if self.until is None else self.until,
        )

    def share(self, events: int, time: float) -> float:
        """How much of the way these are. At 1 or more, the goal is reached."""
        pairs = zip((events, time), self.limits, strict=True)
        return max(1.0 if done >= limit else min(done / limit, 0.999999) for done, limit in pairs)


class Driver:
    """A model, with a `Recorder` that collects once a step whether or not the model has one."""

    def __init__(self, model: mesa.Model):
        self.model, self.schedulers = model, schedulers_of(model)
        if not self.schedulers:
            raise ValueError(f"{type(model).__name__} has no ad.EventScheduler, so nothing evolves")
        own = getattr(model, "datacollector", None)
        self.recorder = own if isinstance(own, Recorder) else Recorder(model)
        if own is not self.recorder and (reporters := getattr(own, "model_reporters", None)):
            warnings.warn(
                f"The reporters {list(reporters)} are not saved, since they belong to a "
                "plain DataCollector. Give them to an ad.Recorder instead",
                stacklevel=2,
            )
        self._idle = 0
        if self.recorder._row["N"] is not None and model.steps == 0:
            self.recorder._take()  # its __init__ may have edited the population since
            self.recorder.collect(model)
        self._collect()

    @property
    def progress(self) -> tuple[int, float]:
        """Events and time so far."""
        return progress_of(self.schedulers)

    @property
    def stop_reason(self) -> str | None:
        """Why the model can go no further, if it cannot."""
        reasons = [scheduler.stop_reason for scheduler in self.schedulers]
        if all(reasons):
            return reasons[0]
        return None if self.model.running else "the model set running = False"

    @property
    def restorable(self) -> bool:
        """Whether the scheduler's arrays are all the state that there is."""
        model, methods = self.model, {"step", "run", "_step_toward"}
        if not isinstance(model, EvolutionModel) or len(self.schedulers) > 1:
            return False
        classes = type(model).__mro__[: type(model).__mro__.index(EvolutionModel)]
        reporters = {*self.recorder.model_reporters, *self.recorder.agent_reporters}
        return (
            not any(methods & vars(cls).keys() for cls in classes)
            and model.scheduler._roster.plain
            and not model.scheduler._roster.agents
            and model._agents_by_type.keys() <= {Individual}
            and reporters <= {*self.recorder._row, *self.recorder._standard}
            and len(getattr(model, "_event_list", ())) <= 1
        )

    def fingerprint(self) -> list[float]:
        """Rates at a few traits and the mutation's size: what a changed ecology would change."""
        numbers: list[float] = []
        for scheduler in (each for each in self.schedulers if each.size):
            ecology, points = scheduler.ecology, probes(scheduler.ecology, scheduler.traits)
            numbers += [scheduler.size, ecology.mutation.probability, *points[2:, 0]]
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the run will say why
                numbers += list(
                    np.ravel(rates_among(ecology, points, np.full(4, scheduler.size / 4), points))
                )
        return np.nan_to_num(numbers).tolist()

    def step(self, goal: Goal) -> bool:
        """Take a step, unless the goal is reached or the model has stopped."""
        before = self.progress
        if self.stop_reason or goal.share(*before) >= 1:
            return False
        if isinstance(self.model, EvolutionModel) and len(self.schedulers) == 1:
            self.model._step_toward(goal.limits)
        else:
            self.model.step()
        self._collect()
        self._idle = self._idle + 1 if self.progress == before else 0
        if self._idle > _IDLE_STEPS:
            raise ValueError(f"{type(self.model).__name__}.step never runs its scheduler")
        return True

    def _collect(self) -> None:
        if [self.recorder._row[name] for name in ("step", "events", "time")] != [
            self.model.steps,
            *self.progress,
        ]:
            self.recorder.collect(self.model)
