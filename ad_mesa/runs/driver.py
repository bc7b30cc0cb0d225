"""Step any Mesa model that holds schedulers toward a goal, and collect what it records."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple, Self

import mesa

from ad_mesa.engine import FOREVER
from ad_mesa.recording.recorder import Recorder
from ad_mesa.recording.records import IndividualRecords, progress_of
from ad_mesa.recording.tables import ModelRow
from ad_mesa.runs.fingerprints import fingerprint_of
from ad_mesa.simulation.individual import Individual
from ad_mesa.simulation.model import EvolutionModel, stepper_of
from ad_mesa.simulation.registry import registries_of
from ad_mesa.simulation.scheduler import Limit, has_zero_total_rate, schedulers_of
from ad_mesa.simulation.stepping import IDLE_STEPS, Stepper
from ad_mesa.support import checks, mesa_versions
from ad_mesa.support.mesa_versions import steps_of
from ad_mesa.support.types import Floats

_DEFAULT_EVENTS = 100_000


class Goal(NamedTuple):
    """The end of a run: after `events` in all or at time `until`, whichever comes first."""

    events: int | None = None
    until: float | None = None

    @classmethod
    def of(
        cls, model: type | None, events: float | None = None, until: float | None = None
    ) -> Self:
        """The goal that was asked for, or else the default of the class `model`."""
        if events is None and until is None:
            until = getattr(model, "default_until", None)
            events = getattr(model, "default_events", None) or (None if until else _DEFAULT_EVENTS)
        events = None if events is None else checks.count("events", events)
        until = None if until is None else checks.number("until", until, low=0)
        return cls(events, until)

    def __str__(self) -> str:
        events = [] if self.events is None else [f"{self.events:,} events"]
        time = [] if self.until is None else [f"time {self.until}"]
        return " or ".join(events + time)

    @property
    def limits(self) -> Limit:
        """Both limits as numbers, with a missing one unreachably large."""
        events = FOREVER if self.events is None else self.events
        time = math.inf if self.until is None else self.until
        return Limit(events, time)

    def share(self, events: int, time: float) -> float:
        """The progress toward the goal, from 0 to 1. It is 1 only if the goal is reached."""
        pairs = zip((events, time), self.limits, strict=True)
        return max(1.0 if done >= limit else min(done / limit, 0.999999) for done, limit in pairs)


class Driver:
    """Steps a model and records it once a step, with its own `Recorder` or else a new one.

    Args:
        paced: Whether a long run takes longer steps, as in `EvolutionModel.run`.
    """

    def __init__(self, model: mesa.Model, paced: bool = False):
        self.model = model
        self.paced = paced
        self.schedulers = schedulers_of(model)
        self.registries = registries_of(model)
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
        self._idle = 0  # steps in a row that moved neither the events nor the time
        self._eventless = 0  # steps in a row without an event
        self._timed = False  # whether the goal has a time limit
        if self.recorder.log.last_row is not None and steps_of(model) == 0:
            self.take_rows()  # the model's __init__ may have edited the population since then
            self.recorder.collect(model)
        self._collect()

    @property
    def progress(self) -> tuple[int, float]:
        """The events and the time so far."""
        return progress_of(self.schedulers)

    @property
    def stop_reason(self) -> str | None:
        """Why the model can go no further, if it cannot."""
        reasons = [scheduler.stop_reason for scheduler in self.schedulers]
        if all(reasons) and not self._may_wake():
            return reasons[0]
        return None if self.model.running else "the model set running = False"

    def _may_wake(self) -> bool:
        """Whether some scheduler's rates are all zero, but the model's code may change them."""
        if not any(map(has_zero_total_rate, self.schedulers)) or self.restorable:
            return False
        if self.stepper:
            return self.model.running
        return self._eventless < IDLE_STEPS or (self._timed and self._idle == 0)

    @property
    def restorable(self) -> bool:
        """Whether the scheduler's arrays are the whole state, so that a checkpoint suffices."""
        model = self.model
        if not isinstance(model, EvolutionModel) or len(self.registries) > 1:
            return False
        bases = type(model).__mro__
        subclasses = bases[: bases.index(EvolutionModel)]
        log = self.recorder.log
        reporters = {*self.recorder.model_reporters, *self.recorder.agent_reporters}
        return (
            not any({"step", "run"} & vars(cls).keys() for cls in subclasses)
            and self.registries[0].plain
            and not self.registries[0].agents
            and mesa_versions.registered_types(model) <= {Individual}
            and reporters <= {*log.row, *log.agent_columns}
            and not mesa_versions.has_scheduled_events(model)
        )

    @property
    def stepper(self) -> Stepper | None:
        """The `Stepper` of an `EvolutionModel`, or None if the model sets its own steps."""
        ready_made = isinstance(self.model, EvolutionModel) and len(self.schedulers) == 1
        return stepper_of(self.model) if ready_made else None

    def fingerprint(self, populations: list[list[Floats]] | None = None) -> list[float]:
        """Numbers that change if the ecology does: a few rates, and the size of mutations.

        Args:
            populations: The traits in each population of each scheduler; by default those now.
        """
        populations = populations or [each.traits_by_population() for each in self.registries]
        numbers = []
        for registry, own in zip(self.registries, populations, strict=True):
            numbers += fingerprint_of(registry.engine.packed.resolved, own)
        return numbers

    def take_rows(self) -> tuple[list[ModelRow], list[IndividualRecords]]:
        """Remove and return the model rows and individual records since the last call."""
        columns = self.recorder.model_vars
        values = zip(*columns.values(), strict=False)
        rows = [dict(zip(columns, each, strict=True)) for each in values]
        records, self.recorder.log.records = self.recorder.log.records, []
        mesa_versions.forget_rows(self.recorder)
        return rows, records

    def is_done(self, goal: Goal) -> bool:
        """Whether the goal is reached, or the model has stopped."""
        return self.stop_reason is not None or goal.share(*self.progress) >= 1

    def step(self, goal: Goal) -> bool:
        """Take a step. Returns False if the goal is reached or the model has stopped."""
        if self.is_done(goal):
            return False
        before = self.progress
        if stepper := self.stepper:
            stepper.step_toward(goal.limits, Limit(0, 0.0) if self.paced else None)
        else:
            self.model.step()
        self._collect()
        self._idle = self._idle + 1 if self.progress == before else 0
        self._eventless = self._eventless + 1 if self.progress[0] == before[0] else 0
        self._timed = goal.until is not None
        if self._idle > IDLE_STEPS:
            raise ValueError(f"{type(self.model).__name__}.step never runs its scheduler")
        return True

    def _collect(self) -> None:
        events, time = self.progress
        if self.recorder.log.moment != [steps_of(self.model), time, events]:
            self.recorder.collect(self.model)


# This is called after each step, and now and then within a long one.
OnProgress = Callable[[Driver], None]
