"""A ready-made Mesa model with one scheduler and a recorder."""

from collections.abc import Callable, Mapping
from typing import Generic, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology import Community, Ecology, resolve
from ad_mesa.recording.recorder import Recorder
from ad_mesa.simulation.founders import GivenFounders, GivenValues, Schema, read_frames
from ad_mesa.simulation.founders.founding import dimensions_of, is_table, newcomers
from ad_mesa.simulation.individual import Individual
from ad_mesa.simulation.registry import AgentsOnDemand
from ad_mesa.simulation.scheduler import (
    MAX_POPULATION,
    AgentTypes,
    EcologyT,
    EventScheduler,
    Limit,
    SchedulerOptions,
    limit_after,
)
from ad_mesa.simulation.stepping import Stepper
from ad_mesa.support import checks
from ad_mesa.support.catching import ignoring_warnings
from ad_mesa.support.types import Seed

# As for `mesa.DataCollector`: an attribute's name, a function, or [function, arguments].
Reporters = dict[str, str | Callable[..., object] | list[object]]


class ModelOptions(SchedulerOptions, total=False):
    """The keywords of `EvolutionModel`, which a subclass passes on as its `**kwargs`."""

    ages: GivenValues
    positions: GivenValues
    events_per_step: int | None
    time_per_step: float | None
    agent_type: AgentTypes
    record_individuals: bool
    model_reporters: Reporters | None
    agent_reporters: Reporters | None
    initial: GivenFounders | None
    rng: Seed | None
    scenario: object


class EvolutionModel(AgentsOnDemand, Generic[EcologyT]):
    """A Mesa model of an evolving population or community, recorded at the start and every step.

    Args:
        ecology: The rules of birth, death and mutation: an `Ecology` or a `Community`.
        traits: The founders: an array of shape (N,) or (N, d), a DataFrame or a `FounderTable`. For
            a community, give a dictionary of these by population, or one table. It may also be a
            function that draws the founders from the model's `rng`.
        ages, positions: The founders' ages and positions. By default founders are newborn, and are
            placed uniformly at random. With a `Space`, the model's `space` is the scheduler's.
        algorithm: "gillespie" (exact), "max-death" or "paired". See `EventScheduler`.
        rank: "rate" or "growth": how the last two algorithms choose individuals.
        method: "auto", "thinning" or "direct": how "gillespie" samples events.
        events_per_step: The length of a step in events. The default is ten for each founder.
        time_per_step: The length of a step in time, instead of `events_per_step`.
        agent_type: `Individual` or a subclass, or a dictionary of classes by population.
        max_population: A birth beyond this total size raises `SimulationError`.
        ancestry: Whether to keep the genealogy of the living individuals.
        record_individuals: Whether to record a row for each individual as well as for the model.
        model_reporters, agent_reporters: Further columns to record, as for `mesa.DataCollector`.
        initial: Founders that replace `traits`, `ages` and `positions`, for example in a gallery
            model. A table is read by its column names, and may also hold ages, positions and loci.
        rng: The seed, or a NumPy generator.
        scenario: The scenario that Mesa 3.5's `SolaraViz` passes. It is used only without `rng`.

    A subclass can set these class attributes:

    Attributes:
        algorithm, rank, events_per_step, time_per_step: Defaults for the arguments of these names.
        default_events, default_until: The default length of a run from the command line.
        trait_range: The (low, high) that figures and the theory examine. It may also be one pair
            for each trait, or a dictionary by population.
        orbit_time: For a cyclic or chaotic model, how much of the canonical orbit to draw.
        shown_traits: The two traits in which to draw that orbit.

    A subclass that passes keywords on can declare `**kwargs: Unpack[EvolutionModel.Options]`.

    Examples:
        >>> import ad_mesa as ad
        >>> ecology = ad.Ecology(ad.GaussianKernel(0.5), ad.GaussianCapacity(200, 1))
        >>> model = ad.EvolutionModel(ecology, [0.3] * 100, time_per_step=1, rng=1)
        >>> model.run(until=3)
        >>> model.datacollector.get_model_vars_dataframe()["time"].tolist()
        [0.0, 1.0, 2.0, 3.0]
    """

    Options: TypeAlias = ModelOptions

    algorithm: str = "gillespie"
    rank: str = "rate"
    events_per_step: int | None = None
    time_per_step: float | None = None
    default_events: int | None = None
    default_until: float | None = None
    trait_range: ArrayLike | Mapping[str, ArrayLike] | None = None
    orbit_time: float | None = None

    scheduler: EventScheduler[EcologyT]

    def __init__(
        self,
        ecology: EcologyT,
        traits: GivenFounders | Callable[[np.random.Generator], GivenFounders],
        *,
        ages: GivenValues = None,
        positions: GivenValues = None,
        algorithm: str | None = None,
        rank: str | None = None,
        method: str = "auto",
        events_per_step: int | None = None,
        time_per_step: float | None = None,
        agent_type: AgentTypes = Individual,
        max_population: int = MAX_POPULATION,
        ancestry: bool = False,
        record_individuals: bool = True,
        model_reporters: Reporters | None = None,
        agent_reporters: Reporters | None = None,
        initial: GivenFounders | None = None,
        rng: Seed | None = None,
        scenario: object = None,
    ):
        if checks.is_number(rng):
            rng = checks.count("rng", rng)  # Mesa needs an int, and not a NumPy integer
        # Mesa 3.5's SolaraViz passes a scenario to each new model; Mesa 3.3 knows of none.
        if scenario is not None and rng is None:
            super().__init__(scenario=scenario)
        else:
            super().__init__(rng=rng)
        if events_per_step is not None or time_per_step is not None:
            self.events_per_step = events_per_step
            self.time_per_step = time_per_step
        is_length_chosen = _has_chosen_step(self)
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
        if resolve(ecology).state_layout.space:
            self.space = self.scheduler.space
        if self.events_per_step is None and self.time_per_step is None:
            self.events_per_step = 10 * self.scheduler.size
        has_own_step = type(self).step is not EvolutionModel.step
        self._stepper = Stepper(self, has_own_step, is_length_chosen)
        self.datacollector = Recorder(
            self,
            individuals=record_individuals,
            model_reporters=model_reporters,
            agent_reporters=agent_reporters,
        )
        self.datacollector.collect(self)

    @property
    def ecology(self) -> EcologyT:
        """The `Ecology` or `Community` in force. Assign another to change the rules from now on."""
        return self.scheduler.ecology

    @ecology.setter
    def ecology(self, ecology: EcologyT) -> None:
        self.scheduler.ecology = ecology

    def step(self) -> None:
        """Run one step and record the result. `running` becomes False if no more can happen."""
        self._stepper.run_step()
        self.datacollector.collect(self)

    def run(self, events: int | None = None, *, until: float | None = None) -> None:
        """Take steps for `events` more events or up to time `until`, whichever comes first.

        The last step is cut short to end there, unless a subclass overrides `step`. If you chose no
        step length, and the default would record over 5 million rows, the run takes longer steps
        and warns you.

        Args:
            events: The number of further events.
            until: The value of the scheduler's `time` at which to stop.
        """
        start = Limit(self.scheduler.events, self.scheduler.time)
        goal = limit_after(self.scheduler, events, until)
        while self._stepper.step_toward(goal, start):
            pass


def _replacement_founders(
    founders: GivenFounders, initial: GivenFounders, ecology: Ecology | Community
) -> GivenFounders:
    """Return `initial` as founders, after checking that it has as many traits as `founders`."""
    resolved = resolve(ecology)
    with ignoring_warnings():  # they would concern founders that are not used
        founders = read_frames(Schema.of(resolved), founders, "traits").founders
        dimensions = dimensions_of(resolved, founders)
    initial = read_frames(Schema.of(resolved, dimensions), initial, "initial").founders
    traits, population_indices, *_ = newcomers(resolved, dimensions, initial, name="initial")
    if any(map(is_table, initial.values() if isinstance(initial, Mapping) else [initial])):
        return initial
    if not resolved.is_community:
        return traits
    return {
        str(name): traits[population_indices == index, : dimensions[index]]
        for index, name in enumerate(resolved.names)
    }


def _has_chosen_step(model: EvolutionModel) -> bool:
    """Return whether the step length was set by an argument or by a user's class."""
    own = [cls for cls in type(model).__mro__ if not cls.__module__.startswith("ad_mesa.")]
    names = ("events_per_step", "time_per_step")
    return any(vars(each).get(name) is not None for each in (model, *own) for name in names)


def stepper_of(model: EvolutionModel) -> Stepper:
    """Return the model's stepper. A public attribute could clash with one of a subclass."""
    return model._stepper  # noqa: SLF001
