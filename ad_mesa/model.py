"""A ready-made Mesa model around one scheduler."""

import math
from collections.abc import Callable
from typing import Any

import mesa
import numpy as np
from numpy.typing import ArrayLike

from ad_mesa import checks, mesa_versions
from ad_mesa.agents import Individual
from ad_mesa.ecology import Ecology
from ad_mesa.engine.engine import FOREVER
from ad_mesa.recording import Recorder
from ad_mesa.scheduler import MAX_POPULATION, EventScheduler

_NO_GOAL = (FOREVER, math.inf)


def _tidy(time: float) -> float:
    """3 × 0.1 as 0.3, so that a step can end exactly where a goal does."""
    return float(f"{time:.15g}")


class EvolutionModel(mesa.Model):
    """One evolving population, recorded when it is made and after every step.

    Args:
        ecology: The rules of birth, death and mutation.
        traits: The founders, (N,) or (N, d); or a function that draws them from the model's `rng`.
        algorithm, rank, method, agent_type, max_population, ancestry: As for `EventScheduler`.
        events_per_step: The length of a step. The default is ten events for each founder.
        time_per_step: The length of a step in time, instead.
        record_individuals: Whether to record agent rows as well as model rows.
        model_reporters, agent_reporters: Further columns, as for `mesa.DataCollector`.
        initial: Founders that replace `traits`: the way to start a gallery model elsewhere.
        rng: The seed, or a NumPy generator.

    A subclass can set defaults as class attributes: `algorithm`, `rank`, `events_per_step` and
    `time_per_step`; `default_events` or `default_until`, the length of a run from the command
    line; `trait_range`, the (low, high) that plots and the theory look at; and `orbit_time`, for
    a model that cycles or is chaotic, the span of the canonical equation to draw beneath it,
    and `shown_traits`, the two to draw.
    """

    algorithm: str = "gillespie"
    rank: str = "rate"
    events_per_step: int | None = None
    time_per_step: float | None = None
    default_events: int | None = None
    default_until: float | None = None
    trait_range: Any = None
    orbit_time: float | None = None

    scheduler: EventScheduler
    _stopped = False

    def __init__(
        self,
        ecology: Ecology,
        traits: ArrayLike | Callable[[np.random.Generator], ArrayLike],
        *,
        algorithm: str | None = None,
        rank: str | None = None,
        method: str = "auto",
        events_per_step: int | None = None,
        time_per_step: float | None = None,
        agent_type: type[Individual] = Individual,
        max_population: int = MAX_POPULATION,
        ancestry: bool = False,
        record_individuals: bool = True,
        model_reporters: dict[str, Any] | None = None,
        agent_reporters: dict[str, Any] | None = None,
        initial: ArrayLike | None = None,
        rng: Any = None,
        scenario: Any = None,
    ):
        if checks.is_number(rng):
            rng = checks.count("rng", rng)  # also makes a NumPy integer into the int Mesa needs
        # Mesa 3.5's SolaraViz passes a scenario to each new model; Mesa 3.3 knows of none.
        by_scenario = scenario is not None and rng is None
        super().__init__(rng=rng, **({"scenario": scenario} if by_scenario else {}))
        if events_per_step is not None or time_per_step is not None:
            self.events_per_step, self.time_per_step = events_per_step, time_per_step
        if self.events_per_step is not None and self.time_per_step is not None:
            raise ValueError("Give events_per_step or time_per_step, not both")
        if self.time_per_step is not None:
            self.time_per_step = checks.positive("time_per_step", self.time_per_step)
        elif self.events_per_step is not None:
            self.events_per_step = checks.count("events_per_step", self.events_per_step, low=1)
        self.algorithm = self.algorithm if algorithm is None else algorithm
        self.rank = self.rank if rank is None else rank
        founders = traits(self.rng) if callable(traits) else traits
        if initial is not None:
            founders = checks.trait_table(
                "initial", initial, checks.trait_table("traits", founders).shape[1]
            )
        self.scheduler = EventScheduler(
            self,
            ecology,
            founders,
            algorithm=self.algorithm,
            rank=self.rank,
            method=method,
            agent_type=agent_type,
            max_population=max_population,
            ancestry=ancestry,
        )
        if self.events_per_step is None and self.time_per_step is None:
            self.events_per_step = 10 * self.scheduler.size
        self._goal: tuple[int, float] = _NO_GOAL
        self._unfinished: tuple[int, float] | None = None
        self.datacollector = Recorder(
            self,
            individuals=record_individuals,
            model_reporters=model_reporters,
            agent_reporters=agent_reporters,
        )
        self.datacollector.collect(self)

    @property
    def ecology(self) -> Ecology:
        """The scheduler's ecology."""
        return self.scheduler.ecology

    @ecology.setter
    def ecology(self, ecology: Ecology) -> None:
        self.scheduler.ecology = ecology

    def step(self) -> None:
        """Run one step's events and record the result. `running` turns False at a stop."""
        scheduler = self.scheduler
        end = self._unfinished
        if end is None or self._reached(end):
            end = self._unfinished = self._end_of_step()
        events, until = min(end[0], self._goal[0]), min(end[1], self._goal[1])
        scheduler.run(events - scheduler.events, until=until if until < math.inf else None)
        if scheduler.stop_reason:
            self.running, self._stopped = False, True
        self.datacollector.collect(self)

    def run(self, events: int | None = None, *, until: float | None = None) -> None:
        """Step through `events` more events, or up to time `until`.

        The last step is cut short to end there, unless a subclass has a `step` of its own.
        """
        goal = self.scheduler._goal(events, until)
        while self._step_toward(goal):
            pass

    def _step_toward(self, goal: tuple[int, float]) -> bool:
        """Take a step that ends at the goal at the latest. False if there was none to take."""
        if self._stopped and not self.scheduler.stop_reason:  # it has been repopulated
            self.running, self._stopped = True, False
        if not self.running or self._reached(goal):
            return False
        # Finishing a short step later would run a subclass's own step code twice.
        self._goal = goal if type(self).step is EvolutionModel.step else _NO_GOAL
        try:
            self.step()
        finally:
            self._goal = _NO_GOAL
        return True

    def _reached(self, goal: tuple[int, float]) -> bool:
        return self.scheduler.events >= goal[0] or self.scheduler.time >= goal[1]

    def _end_of_step(self) -> tuple[int, float]:
        time, span = self.scheduler.time, self.time_per_step
        if span is None:
            return self.scheduler.events + (self.events_per_step or 0), math.inf
        whole = round(time / span)  # ten steps of 0.1 should end at 1.0, as a sum would not
        return FOREVER, _tidy((whole + 1) * span if _tidy(whole * span) == time else time + span)

    # Individuals become agents when something looks for them.

    def _makes_agents_on_demand(self, scheduler: EventScheduler) -> bool:
        own = getattr(self, "scheduler", scheduler) is scheduler
        return own and not mesa_versions.agent_sets_are_held(self)

    def _make_agents(self) -> None:
        # While the model is being built or unpickled, there is no scheduler yet.
        if roster := getattr(getattr(self, "scheduler", None), "_roster", None):
            roster.complete()

    @property
    def agents(self) -> Any:
        """All the agents, every living individual among them."""
        self._make_agents()
        return super().agents

    @property
    def agents_by_type(self) -> Any:
        """The agents of each class."""
        self._make_agents()
        return super().agents_by_type

    @property
    def agent_types(self) -> list[type]:
        """The classes of the agents."""
        return list(self.agents_by_type)

    def register_agent(self, agent: mesa.Agent) -> None:
        """Register an agent after all older individuals, so that looking changes no order."""
        self._make_agents()
        super().register_agent(agent)

    def remove_all_agents(self) -> None:
        """Remove every agent, and so the whole population."""
        self._make_agents()
        super().remove_all_agents()
