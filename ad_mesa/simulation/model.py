"""A ready-made Mesa model around one scheduler."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ad_mesa.ecology import Community, Ecology, resolve
from ad_mesa.recording.recorder import Recorder
from ad_mesa.simulation.founders import GivenFounders
from ad_mesa.simulation.founders.founding import dimensions_of, is_table, newcomers, read_given
from ad_mesa.simulation.individual import Individual
from ad_mesa.simulation.registry import AgentsOnDemand
from ad_mesa.simulation.scheduler import MAX_POPULATION, EventScheduler, Limit, limit_after
from ad_mesa.simulation.stepping import Stepper
from ad_mesa.support import checks
from ad_mesa.support.catching import ignoring_warnings


class EvolutionModel(AgentsOnDemand):
    """An evolving population or community, recorded when it is made and after every step.

    Args:
        ecology: The rules of birth, death and mutation: an `Ecology` or a `Community`.
        traits: The founders: (N,) or (N, d), a DataFrame or a `FounderTable`; for a community, a
            dictionary of such or one table; or a function that draws them from the model's `rng`.
        ages, positions, algorithm, rank, method, agent_type, max_population, ancestry: As for
            `EventScheduler`. With a `Space`, the model's `space` is the scheduler's.
        events_per_step: The length of a step. The default is ten events for each founder.
        time_per_step: The length of a step in time, instead.
        record_individuals: Whether to record agent rows as well as model rows.
        model_reporters, agent_reporters: Further columns, as for `mesa.DataCollector`.
        initial: Founders that replace `traits`: the way to start a gallery model elsewhere. A
            table is read by the names of its columns, and may also hold ages, positions and loci.
        rng: The seed, or a NumPy generator.

    A subclass can set defaults as class attributes: `algorithm`, `rank`, `events_per_step` and
    `time_per_step`; `default_events` or `default_until`, the length of a run from the command
    line; `trait_range`, the (low, high) that plots and the theory look at, or a dictionary of
    such by population; and `orbit_time`, for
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

    def __init__(
        self,
        ecology: Ecology | Community,
        traits: GivenFounders | Callable[[np.random.Generator], GivenFounders],
        *,
        ages: Any = None,
        positions: Any = None,
        algorithm: str | None = None,
        rank: str | None = None,
        method: str = "auto",
        events_per_step: int | None = None,
        time_per_step: float | None = None,
        agent_type: type[Individual] | Mapping[str, type[Individual]] = Individual,
        max_population: int = MAX_POPULATION,
        ancestry: bool = False,
        record_individuals: bool = True,
        model_reporters: dict[str, Any] | None = None,
        agent_reporters: dict[str, Any] | None = None,
        initial: GivenFounders | None = None,
        rng: Any = None,
        scenario: Any = None,
    ):
        if checks.is_number(rng):
            rng = checks.count("rng", rng)  # also makes a NumPy integer into the int Mesa needs
        # Mesa 3.5's SolaraViz passes a scenario to each new model; Mesa 3.3 knows of none.
        if scenario is not None and rng is None:
            super().__init__(scenario=scenario)
        else:
            super().__init__(rng=rng)
        if events_per_step is not None or time_per_step is not None:
            self.events_per_step = events_per_step
            self.time_per_step = time_per_step
        chosen = _has_chosen_step(self)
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
            founders = _replacement_founders(founders, initial, ecology)
            ages = positions = None
        self.scheduler = EventScheduler(
            self,
            ecology,
            founders,
            ages=ages,
            positions=positions,
            algorithm=self.algorithm,
            rank=self.rank,
            method=method,
            agent_type=agent_type,
            max_population=max_population,
            ancestry=ancestry,
        )
        if resolve(ecology).body.space:
            self.space = self.scheduler.space
        if self.events_per_step is None and self.time_per_step is None:
            self.events_per_step = 10 * self.scheduler.size
        self._stepper = Stepper(self, type(self).step is not EvolutionModel.step, chosen)
        self.datacollector = Recorder(
            self,
            individuals=record_individuals,
            model_reporters=model_reporters,
            agent_reporters=agent_reporters,
        )
        self.datacollector.collect(self)

    @property
    def ecology(self) -> Any:
        """The scheduler's `Ecology` or `Community`."""
        return self.scheduler.ecology

    @ecology.setter
    def ecology(self, ecology: Ecology | Community) -> None:
        self.scheduler.ecology = ecology

    def step(self) -> None:
        """Run one step's events and record the result. `running` turns False at a stop."""
        self._stepper.run_step()
        self.datacollector.collect(self)

    def run(self, events: int | None = None, *, until: float | None = None) -> None:
        """Step through `events` more events, or up to time `until`.

        The last step is cut short to end there, unless a subclass has a `step` of its own. If you
        chose no length of step, and the default would record over 5 million rows, it takes longer
        steps and warns.
        """
        start = Limit(self.scheduler.events, self.scheduler.time)
        goal = limit_after(self.scheduler, events, until)
        while self._stepper.step_toward(goal, start):
            pass


def _replacement_founders(
    founders: GivenFounders, initial: GivenFounders, ecology: Ecology | Community
) -> GivenFounders:
    """Other founders, checked to have as many traits as the model's own."""
    resolved = resolve(ecology)
    with ignoring_warnings():  # about founders that will not be used
        dimensions = dimensions_of(resolved, read_given(resolved, founders).founders)
    initial = read_given(resolved, initial, "initial", dimensions).founders
    traits, population_indices, *_ = newcomers(resolved, dimensions, initial, "initial")
    if any(map(is_table, initial.values() if isinstance(initial, Mapping) else [initial])):
        return initial
    if not resolved.is_community:
        return traits
    return {
        name: traits[population_indices == population_index, : dimensions[population_index]]
        for population_index, name in enumerate(resolved.names)
    }


def _has_chosen_step(model: EvolutionModel) -> bool:
    """Whether the length of a step comes from an argument or from a user's class."""
    own = [cls for cls in type(model).__mro__ if not cls.__module__.startswith("ad_mesa.")]
    names = ("events_per_step", "time_per_step")
    return any(vars(each).get(name) is not None for each in (model, *own) for name in names)


def stepper_of(model: EvolutionModel) -> Stepper:
    """For the rest of the package. As a public attribute it could clash with a subclass's own."""
    return model._stepper  # noqa: SLF001
