"""The scheduler, which runs births, deaths and transitions inside any Mesa model."""

import math
import warnings
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeAlias, TypedDict, TypeVar, cast

import mesa
import numpy as np
from mesa.agent import AgentSet
from numpy.typing import NDArray

from ad_mesa.compiler import PackedEcology
from ad_mesa.ecology import Community, Ecology, ResolvedModel, resolve
from ad_mesa.engine import ALGORITHMS, FOREVER, STOPS, Engine, Options, Status
from ad_mesa.engine.state.tables import BIRTH_RATE, DEATH_RATE
from ad_mesa.simulation.founders import GivenFounders, GivenValues, Schema, read_frames
from ad_mesa.simulation.founders.founding import dimensions_of, newcomers
from ad_mesa.simulation.individual import Individual
from ad_mesa.simulation.populations import Environment, Habitat, Population, genotypes_of
from ad_mesa.simulation.registry import AgentRegistry, checked_type, registries_of, registry_of
from ad_mesa.support import checks
from ad_mesa.support.errors import AlgorithmWarning
from ad_mesa.support.types import Floats, Integers, Seed

RANKS = ("rate", "growth")
METHODS = ("auto", "thinning", "direct")
MAX_POPULATION = 2_000_000

AgentTypes = type[Individual] | Mapping[str, type[Individual]]
EcologyT = TypeVar("EcologyT", bound=Ecology | Community)


class SchedulerOptions(TypedDict, total=False):
    """The keywords of `EventScheduler` that say how to simulate, and leave the biology alone."""

    algorithm: str
    rank: str
    method: str
    max_population: int
    ancestry: bool


def schedulers_of(model: mesa.Model) -> list["EventScheduler"]:
    """Return the model's schedulers, oldest first."""
    return [registry.scheduler for registry in registries_of(model)]


class Limit(NamedTuple):
    """A stopping point: a total number of events or a time, whichever is reached first."""

    events: int
    time: float

    def capped(self, other: "Limit") -> "Limit":
        """Return the limit that is reached as soon as either this one or `other` is."""
        return Limit(min(self.events, other.events), min(self.time, other.time))


def limit_after(scheduler: "EventScheduler", events: int | None, until: float | None) -> Limit:
    """Return the stopping point of a run of `events` more events, or up to time `until`."""
    if events is None and until is None:
        raise TypeError("run needs events=... or until=...")
    total = FOREVER if events is None else scheduler.events + checks.count("events", events)
    time = math.inf if until is None else checks.number("until", until)
    if time < scheduler.time:
        raise ValueError(f"until={until} is in the past: the time is already {scheduler.time}")
    return Limit(min(total, FOREVER), time)


def has_zero_total_rate(scheduler: "EventScheduler") -> bool:
    """Return whether individuals are alive but no event can happen under the present ecology."""
    status = _status_of(registry_of(scheduler).current())
    return status in (Status.ZERO_TOTAL_RATE, Status.NO_MATES, Status.ONLY_MOVES)


def _status_of(engine: Engine) -> Status:
    """Return the reason that the engine last halted, or EXTINCT if no individual is left."""
    return engine["halted"] if engine["n"] else Status.EXTINCT


def caution_about(ecology: Ecology | Community, options: Options) -> str | None:
    """Return a warning's text if the algorithm does not suit the ecology, and otherwise None."""
    if options.algorithm == "gillespie" or options.rank != "rate":
        return None
    resolved = resolve(ecology)
    if len(resolved.species) < len(resolved.members):
        return (
            f"{options.algorithm} makes selection through births and deaths as strong as it can "
            "be, and not that through transitions, nor the same in every stage. It can then miss "
            "the singular point. Use algorithm='gillespie'."
        )
    for population_index, member in enumerate(resolved.members):
        if member.ecology.birth_kernel is not None or not isinstance(member.ecology.birth, float):
            return (
                f"The birth rate{resolved.of(population_index)} varies, and {options.algorithm} "
                "with rank='rate' can then miss the singular point. Use rank='growth', or "
                "algorithm='gillespie'."
            )
    return None


def _agent_types(resolved: ResolvedModel, agent_type: AgentTypes) -> list[type[Individual]]:
    """Return the agent class of each population."""
    if not isinstance(agent_type, Mapping):
        return [checked_type(agent_type)] * len(resolved.members)
    given = {resolved.index_of(name): checked_type(cls) for name, cls in agent_type.items()}
    return [given.get(index, Individual) for index in range(len(resolved.members))]


class EventScheduler(Generic[EcologyT]):
    """An evolving population or community whose individuals are agents of a Mesa model.

    Between runs you may add, remove or change individuals, and assign another `ecology`. The arrays
    are read-only copies with one row for each of `agents`, in order of `unique_id`. In a community
    they cover all populations, and `scheduler[name]` gives the same for one population.

    Args:
        model: Any Mesa model. It may hold other agents and other schedulers.
        ecology: The rules of birth, death and mutation: an `Ecology` or a `Community`.
        traits: The founders' traits, with shape (N,) or (N, d). For a community, give a dictionary
            by population; a population that is left out starts empty. With loci, alleles are drawn
            so as to give these traits on average. A DataFrame is read by its column names, and may
            also hold ages, positions, loci and populations. Use a `FounderTable` for other names.
        ages, positions: The founders' ages and positions: one value for each founder or one for
            all, or in a community a dictionary by population. By default founders are newborn, and
            are placed uniformly at random.
        algorithm: "gillespie" simulates the process exactly (Gillespie 1977). With "max-death", a
            death strikes the individual with the largest death rate in its population. "paired"
            does the same for a single population, and alternates births and deaths to keep N fixed.
        rank: How "max-death" and "paired" choose individuals. "rate" takes the largest birth rate
            and the largest death rate. "growth" draws the parent in proportion to its birth rate,
            and kills the individual with the least birth minus death. Use it if birth rates vary.
        method: How "gillespie" samples events. "thinning" costs the same per event at any N, but
            needs a declared or derived bound on each kernel. "direct" costs O(N) per event. "auto"
            uses thinning while that is valid and faster.
        agent_type: `Individual` or a subclass, or a dictionary of classes by population. Offspring
            have their parent's class, unless they join a population that has a different one.
        max_population: A birth beyond this total size raises `SimulationError`.
        ancestry: Whether to keep the genealogy of the living individuals.
        rng: The seed of this scheduler's random stream. By default it is drawn from `model.rng`.

    Attributes:
        Options: A `TypedDict` of the keywords that say how to simulate. A model that passes them on
            can declare `**kwargs: Unpack[EventScheduler.Options]`.

    Examples:
        >>> import ad_mesa as ad, mesa
        >>> model = mesa.Model(rng=1)
        >>> ecology = ad.Ecology(ad.GaussianKernel(0.5), ad.GaussianCapacity(200, 1))
        >>> scheduler = ad.EventScheduler(model, ecology, [0.3] * 100)
        >>> scheduler.run(events=500)
        500
        >>> scheduler.size == len(scheduler.traits) == len(model.agents)
        True
    """

    Options: TypeAlias = SchedulerOptions

    def __init__(
        self,
        model: mesa.Model,
        ecology: EcologyT,
        traits: GivenFounders,
        *,
        ages: GivenValues = None,
        positions: GivenValues = None,
        algorithm: str = "gillespie",
        rank: str = "rate",
        method: str = "auto",
        agent_type: AgentTypes = Individual,
        max_population: int = MAX_POPULATION,
        ancestry: bool = False,
        rng: Seed | None = None,
    ):
        if not isinstance(model, mesa.Model) or not hasattr(model, "rng"):
            raise TypeError(f"model must be a mesa.Model whose __init__ has run, not {model!r}")
        options = Options(
            checks.choice("algorithm", algorithm, ALGORITHMS),
            checks.choice("rank", rank, RANKS),
            checks.choice("method", method, METHODS),
            bool(ancestry),
        )
        if method == "thinning" and algorithm != "gillespie":
            raise ValueError(f"method='thinning' is for algorithm='gillespie', not {algorithm!r}")
        resolved = resolve(ecology)
        schema = Schema.of(resolved)
        traits, ages, positions = read_frames(schema, traits, "traits", ages, positions)
        dimensions = dimensions_of(resolved, traits)
        founders = newcomers(resolved, dimensions, traits, ages, positions)
        if not len(founders.traits):
            raise ValueError("traits is empty: a population needs at least one founder")
        resolved.require_fit(dimensions)
        agent_types = _agent_types(resolved, agent_type)
        source = model.rng if rng is None else np.random.default_rng(rng)
        seed = source.integers(2**63, size=4).tolist()
        self.model = model
        self._engine = Engine(PackedEcology.of(ecology, dimensions), options, seed, 0)
        self._registry = AgentRegistry(model, self, self._engine, agent_types, seed)
        self._habitat = Habitat(self._registry) if resolved.state_layout.space else None
        self._warned = False
        self.max_population = max_population
        self._registry.require_room(len(founders.traits))
        self._registry.found(founders)
        self._warn_of_rank()

    def __repr__(self) -> str:
        state = f"N={self.size}, time={self.time:g}, events={self.events}"
        return f"<EventScheduler {self.algorithm}: {state}>"

    def run(self, events: int | None = None, *, until: float | None = None) -> int:
        """Simulate `events` more events or up to time `until`, whichever comes first.

        The run ends early if nothing more can happen, and `stop_reason` then says why.

        Args:
            events: The number of further events.
            until: The value of `time` at which to stop.

        Returns:
            The number of events that happened.

        Raises:
            SimulationError: A rate is unusable, or the population has reached `max_population`.
        """
        start = self.events
        status = self._registry.advance(*limit_after(self, events, until))
        if status == Status.COLLAPSED and self.events > start:
            warnings.warn(f"Stopped: {STOPS[status]}.", AlgorithmWarning, stacklevel=2)
        return self.events - start

    # Reading the state

    def __getitem__(self, name: str) -> Population:
        """Return the population of this name in a community."""
        return Population(self._registry, self._engine.packed.resolved.index_of(name))

    __iter__ = None

    @property
    def populations(self) -> dict[str, Population]:
        """A community's populations by name. For a single `Ecology` this is empty."""
        return {name: self[name] for name in self._engine.packed.resolved.names if name is not None}

    @property
    def environment(self) -> dict[str, float]:
        """The resources, and the sums that have no kernel. Assign to a resource to set it."""
        return Environment(self._registry, {key: key for key in self._engine.packed.keys})

    @environment.setter
    def environment(self, levels: Mapping[str, float]) -> None:
        self.environment.update(levels)

    @property
    def extinctions(self) -> dict[str, float]:
        """The time of extinction of each species of a community that has died out."""
        names = self._engine.packed.resolved.species_names
        times = self._registry.current().extinctions
        return {names[species]: time for species, time in times.items() if names[species]}

    @property
    def time(self) -> float:
        """The scheduler's own clock. It measures biological time only under "gillespie"."""
        return self._engine["time"]

    @property
    def events(self) -> int:
        """The number of births, deaths and transitions so far. Moves in space do not count."""
        return self._engine["events"]

    @property
    def size(self) -> int:
        """N, the number of living individuals."""
        return self._registry.current()["n"]

    @property
    def algorithm(self) -> str:
        """The algorithm's name."""
        return self._engine.options.algorithm

    @property
    def method(self) -> str:
        """The method now in use: "thinning" or "direct"."""
        return "thinning" if self._registry.current().thinning else "direct"

    @property
    def stop_reason(self) -> str | None:
        """The reason that nothing more can happen, such as extinction, or None."""
        return STOPS.get(_status_of(self._registry.current()))

    @property
    def stop_time(self) -> float | None:
        """The time at which events stopped, or None. `time` itself still advances to `until`."""
        return min(self._engine["halted_time"], self.time) if self.stop_reason else None

    @property
    def traits(self) -> Floats:
        """The trait vectors, with shape (N, d)."""
        if len(set(self._engine.dimensions)) > 1:
            first = self._engine.packed.resolved.names[0]
            raise ValueError(
                f"The species differ in their number of traits. Ask for one population's: "
                f"scheduler[{first!r}].traits"
            )
        return self._registry.living.traits

    @property
    def ids(self) -> Integers:
        """Each individual's `unique_id`."""
        return self._registry.living.ids

    @property
    def ages(self) -> Floats:
        """The time since each individual's birth."""
        return self.time - self._registry.living.birth_times

    @property
    def positions(self) -> Floats:
        """Each individual's position in the ecology's `Space`, with shape (N, axes)."""
        return self._registry.living.positions[:, : self.space.ndims]

    @property
    def genotypes(self) -> NDArray[np.integer]:
        """Each individual's alleles, with shape (N, loci, 2), if the ecology has loci."""
        return genotypes_of(self._registry, range(len(self._engine.dimensions)))

    @property
    def space(self) -> Habitat:
        """The ecology's `Space` as a Mesa `ContinuousSpace` that holds the living individuals."""
        if self._habitat is None:
            raise AttributeError("There are no positions, since the ecology has no Space")
        return self._habitat

    @property
    def birth_rates(self) -> Floats:
        """Each individual's birth rate. Under thinning, a birth kernel makes this O(N²)."""
        return self._registry.current().reading.rates(BIRTH_RATE)

    @property
    def death_rates(self) -> Floats:
        """Each individual's death rate. Thinning keeps no rates, so there it costs O(N²)."""
        return self._registry.current().reading.rates(DEATH_RATE)

    @property
    def agents(self) -> AgentSet:
        """The individuals alive at this moment."""
        living = self._registry.complete()
        return AgentSet([living[each] for each in sorted(living)], random=self.model.random)

    # Changing the state

    @property
    def ecology(self) -> EcologyT:
        """The `Ecology` or `Community` in force. Assign another to change the rules from now on.

        Resources that keep their names keep their levels.
        """
        return cast(EcologyT, self._engine.packed.ecology)

    @ecology.setter
    def ecology(self, ecology: EcologyT) -> None:
        old, new = self._engine.packed.resolved, resolve(ecology)
        if (new.names, new.species) != (old.names, old.species):
            before, after = (k.species_names if k.is_community else "none" for k in (old, new))
            raise ValueError(
                f"The populations, their order and their species must stay as they are: {before}, "
                f"and not {after}. A population may start empty, and a transition may have rate 0"
            )
        spaces = old.state_layout.space, new.state_layout.space
        habitats = [space and (space.size, space.edge) for space in spaces]
        if habitats[0] != habitats[1]:
            raise ValueError(
                f"The space must keep its size and its edges: {habitats[0]}, and not {habitats[1]}"
            )
        traits, metadata, _ = self._registry.living
        new.require_fit(self._engine.dimensions)
        packed = PackedEcology(ecology, self._engine.dimensions)
        keeps_sex = all(old.is_sexual(k) == new.is_sexual(k) for k in range(len(old.species)))
        if not keeps_sex or packed.genomes != self._engine.packed.genomes:
            raise ValueError(
                "A species must stay sexual or clonal, and keep any loci and the bounds that they "
                "span. Only its preference, and the value of its mutation_rate or segregation, "
                "may change"
            )
        self._engine.reset(traits, metadata, packed)
        self._warn_of_rank()

    @property
    def max_population(self) -> int:
        """The limit on N. If a run reaches it, you can raise it and continue."""
        return self._engine.limit

    @max_population.setter
    def max_population(self, limit: int) -> None:
        checks.number("max_population", limit, high=2**30)
        self._engine.limit = checks.count("max_population", limit, low=1)

    def add(
        self,
        traits: GivenFounders,
        *,
        ages: GivenValues = None,
        positions: GivenValues = None,
        agent_type: type[Individual] | None = None,
    ) -> AgentSet:
        """Add individuals, and return them.

        Args:
            traits: Their traits, in any of the forms that founders may have.
            ages, positions: Their ages and positions, as for founders.
            agent_type: Their class. The default is that of the population they join.
        """
        schema = Schema.of(self._engine.packed.resolved, self._engine.dimensions)
        given = read_frames(schema, traits, "traits", ages, positions)
        table, metadata = self._registry.usable(*given)
        self._registry.require_room(len(table))
        return AgentSet(self._registry.add(table, metadata, agent_type), random=self.model.random)

    def adopt(self, individual: Individual) -> None:
        """Move an individual here from another scheduler. It remains the same agent.

        Args:
            individual: A living individual of the same model.
        """
        if len(self._engine.dimensions) > 1:
            raise TypeError(
                "Say which population is to adopt it: scheduler[name].adopt(individual)"
            )
        self._registry.adopt(individual, 0)

    def _warn_of_rank(self) -> None:
        caution = caution_about(self.ecology, self._engine.options)
        if caution and not self._warned:
            self._warned = True
            warnings.warn(caution, AlgorithmWarning, stacklevel=3)
