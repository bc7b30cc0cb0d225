"""Births and deaths inside any Mesa model."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import mesa
import numpy as np
from mesa.agent import AgentSet

from ad_mesa.compiler import PackedEcology
from ad_mesa.ecology import Community, Ecology, ResolvedModel, resolve
from ad_mesa.engine import ALGORITHMS, FOREVER, STOPS, Engine, Options, Status
from ad_mesa.engine import layout as lay
from ad_mesa.simulation.founders import GivenFounders
from ad_mesa.simulation.founders.founding import dimensions_of, newcomers, read_given
from ad_mesa.simulation.habitat import Habitat
from ad_mesa.simulation.individual import Individual
from ad_mesa.simulation.populations import Environment, Population, genotypes_of
from ad_mesa.simulation.registry import AgentRegistry, checked_type, registries_of, registry_of
from ad_mesa.support import checks
from ad_mesa.support.errors import AlgorithmWarning
from ad_mesa.support.types import Floats, Integers

RANKS = ("rate", "growth")
METHODS = ("auto", "thinning", "direct")
MAX_POPULATION = 2_000_000


def schedulers_of(model: mesa.Model) -> list["EventScheduler"]:
    """The model's schedulers, oldest first."""
    return [registry.scheduler for registry in registries_of(model)]


class Limit(NamedTuple):
    """Where to stop: at so many events in all, or at a time, whichever comes first."""

    events: int
    time: float


def limit_after(scheduler: "EventScheduler", events: int | None, until: float | None) -> Limit:
    """Where a run of `events` more events, or up to time `until`, is to end."""
    if events is None and until is None:
        raise TypeError("run needs events=... or until=...")
    total = FOREVER if events is None else scheduler.events + checks.count("events", events)
    time = math.inf if until is None else checks.number("until", until)
    if time < scheduler.time:
        raise ValueError(f"until={until} is in the past: the time is already {scheduler.time}")
    return Limit(min(total, FOREVER), time)


def is_still(scheduler: "EventScheduler") -> bool:
    """Whether no event can happen. That ends a run only if nothing will change the ecology."""
    status = _status_of(registry_of(scheduler).current())
    return status in (Status.STILL, Status.UNMATED, Status.ONLY_MOVES)


def _status_of(engine: Engine) -> Status:
    """Why the engine last halted, or that nobody is left."""
    return engine["halted"] if engine["n"] else Status.EXTINCT


def caution_about(ecology: Ecology | Community, options: Options) -> str | None:
    """Why the algorithm does not suit the ecology, if it does not."""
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


def _genetic_system(packed: Any) -> tuple:
    return [
        packed.resolved.is_sexual(k) for k in range(len(packed.resolved.species))
    ], packed.genomes


def _agent_types(resolved: ResolvedModel, agent_type: Any) -> list[type[Individual]]:
    if not isinstance(agent_type, Mapping):
        return [checked_type(agent_type)] * len(resolved.members)
    given = {resolved.index_of(name): checked_type(kind) for name, kind in agent_type.items()}
    return [
        given.get(population_index, Individual) for population_index in range(len(resolved.members))
    ]


class EventScheduler:
    """An evolving population, or a community of them, whose individuals are agents of `model`.

    Args:
        model: Any Mesa model. It may hold other agents, and other schedulers.
        ecology: The rules of birth, death and mutation: an `Ecology` or a `Community`.
        traits: The founders, (N,) or (N, d). For a community, a dictionary of such by population,
            in which one that is left out starts empty. With loci, alleles are drawn so as to give
            these traits on average. A DataFrame is read by the names of its columns, and may also
            hold ages, positions, loci and populations; `FounderTable` gives columns other roles.
        ages, positions: The founders', one for each or for all; by population in a community. By
            default they are newborn, and anywhere in the space.
        algorithm: "gillespie" is exact. "max-death" kills whoever has the largest death rate,
            in the population that is to lose one. "paired" does too, for a lone population, and
            alternates births with deaths so that N stays fixed.
        rank: For the last two. "rate" takes the largest birth rate and the largest death rate.
            "growth" draws the parent in proportion to its birth rate and kills the individual
            with the least birth minus death, which is right where birth rates vary.
        method: For "gillespie". "thinning" costs the same per event at any N but needs kernels
            that have a bound, declared or derived; "direct" costs O(N). "auto" uses
            thinning while it is valid and faster.
        agent_type: `Individual` or a subclass, or a dictionary of such by population. Offspring
            are of their parent's class, unless they join a population that has another.
        max_population: A birth beyond this, in all populations together, raises `SimulationError`.
        ancestry: Whether to keep the survivors' family tree.
        rng: A seed for this scheduler's own random stream. By default it is drawn from `model.rng`.

    Between runs you may add, remove or change individuals and assign another `ecology`. All arrays
    are read-only copies whose rows align with `agents`, in order of `unique_id`. In a community
    they cover everyone, and `scheduler[name]` gives the same for one population.
    """

    def __init__(
        self,
        model: mesa.Model,
        ecology: Ecology | Community,
        traits: GivenFounders,
        *,
        ages: Any = None,
        positions: Any = None,
        algorithm: str = "gillespie",
        rank: str = "rate",
        method: str = "auto",
        agent_type: type[Individual] | Mapping[str, type[Individual]] = Individual,
        max_population: int = MAX_POPULATION,
        ancestry: bool = False,
        rng: Any = None,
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
        traits, ages, positions = read_given(resolved, traits, ages=ages, positions=positions)
        dimensions = dimensions_of(resolved, traits)
        founders = newcomers(resolved, dimensions, traits, "traits", ages, positions)
        if not len(founders.traits):
            raise ValueError("traits is empty: a population needs at least one founder")
        resolved.require_fit(dimensions)
        agent_types = _agent_types(resolved, agent_type)
        source = model.rng if rng is None else np.random.default_rng(rng)
        seed = source.integers(2**63, size=4).tolist()
        self.model = model
        self._engine = Engine(PackedEcology(ecology, dimensions), options, seed, 0)
        self._registry = AgentRegistry(model, self, self._engine, agent_types, seed)
        self._habitat = Habitat(self._registry) if resolved.body.space else None
        self._warned = False
        self.max_population = max_population
        self._registry.require_room(len(founders.traits))
        self._registry.found(founders)
        self._warn_of_rank()

    def __repr__(self) -> str:
        state = f"N={self.size}, time={self.time:g}, events={self.events}"
        return f"<EventScheduler {self.algorithm}: {state}>"

    def run(self, events: int | None = None, *, until: float | None = None) -> int:
        """Apply `events` more events, or all up to time `until`, whichever is fewer.

        It ends early if nothing more can happen; `stop_reason` then says why.

        Returns:
            The number of events applied.

        Raises:
            SimulationError: A rate is unusable, or the population has reached its limit.
        """
        start = self.events
        status = self._registry.advance(*limit_after(self, events, until))
        if status == Status.COLLAPSED and self.events > start:
            warnings.warn(f"Stopped: {STOPS[status]}.", AlgorithmWarning, stacklevel=2)
        return self.events - start

    # Looking

    def __getitem__(self, name: str) -> Population:
        """One population of a community: its `traits`, `size`, `agents`, rates and `add`."""
        return Population(self._registry, self._engine.packed.resolved.index_of(name))

    __iter__ = None

    @property
    def populations(self) -> dict[str, Population]:
        """A community's populations by name. An `Ecology` alone has none."""
        return {name: self[name] for name in self._engine.packed.resolved.names if name is not None}

    @property
    def environment(self) -> dict[str, float]:
        """The resources, and the sums without a kernel. Assign to a resource to set its level."""
        return Environment(self._registry, {key: key for key in self._engine.packed.keys})

    @environment.setter
    def environment(self, levels: Mapping[str, float]) -> None:
        self.environment.update(levels)

    @property
    def extinctions(self) -> dict[str, float]:
        """When each of a community's species died out, if it has. The others go on."""
        names = self._engine.packed.resolved.species_names
        times = self._registry.current().extinctions
        return {names[species]: time for species, time in times.items() if names[species]}

    @property
    def time(self) -> float:
        """The population's own clock. It is biological time only under "gillespie"."""
        return self._engine["time"]

    @property
    def events(self) -> int:
        """Births, deaths and transitions so far. Moves in space do not count."""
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
        """Why nothing more can happen, such as extinction; or None."""
        return STOPS.get(_status_of(self._registry.current()))

    @property
    def stop_time(self) -> float | None:
        """When it stopped, if it has. `time` goes on to any `until` that is asked for."""
        return min(self._engine["halted_time"], self.time) if self.stop_reason else None

    @property
    def traits(self) -> Floats:
        """The trait vectors, (N, d)."""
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
        """Where each individual is in the ecology's `Space`, (N, axes)."""
        return self._registry.living.positions[:, : self.space.ndims]

    @property
    def genotypes(self) -> np.ndarray:
        """Everyone's alleles, (N, loci, 2), where the ecology has loci. See `Individual`."""
        return genotypes_of(self._registry, range(len(self._engine.dimensions)))

    @property
    def space(self) -> Habitat:
        """The ecology's `Space` as Mesa's `ContinuousSpace`, which holds the living individuals."""
        if self._habitat is None:
            raise AttributeError("There are no positions, since the ecology has no Space")
        return self._habitat

    @property
    def birth_rates(self) -> Floats:
        """Each individual's birth rate. Under thinning, a birth kernel makes this O(N²)."""
        return self._registry.current().reading.rates(lay.BIRTH)

    @property
    def death_rates(self) -> Floats:
        """Each individual's death rate. Thinning keeps no rates, so there it costs O(N²)."""
        return self._registry.current().reading.rates(lay.MORTALITY)

    @property
    def agents(self) -> AgentSet:
        """The individuals alive at this moment."""
        self._registry.complete()
        living = self._registry.agents
        return AgentSet([living[each] for each in sorted(living)], random=self.model.random)

    # Editing

    @property
    def ecology(self) -> Any:
        """The `Ecology` or `Community` in force. Assign another to change the rules from now on.

        Resources that keep their names keep their levels.
        """
        return self._engine.packed.ecology

    @ecology.setter
    def ecology(self, ecology: Ecology | Community) -> None:
        old, new = self._engine.packed.resolved, resolve(ecology)
        if (new.names, new.species) != (old.names, old.species):
            before, after = (
                each.species_names if each.is_community else "none" for each in (old, new)
            )
            raise ValueError(
                f"The populations, their order and their species must stay as they are: {before}, "
                f"and not {after}. A population may start empty, and a transition may have rate 0"
            )
        habitats = [
            each.body.space and (each.body.space.size, each.body.space.edge) for each in (old, new)
        ]
        if habitats[0] != habitats[1]:
            raise ValueError(
                f"The space must keep its size and its edges: {habitats[0]}, and not {habitats[1]}"
            )
        traits, metadata, _ = self._registry.living
        new.require_fit(self._engine.dimensions)
        packed = PackedEcology(ecology, self._engine.dimensions)
        if _genetic_system(packed) != _genetic_system(self._engine.packed):
            raise ValueError(
                "A species must stay sexual or clonal, and keep any loci and the bounds that they "
                "span. Only its preference, and the value of its mutation_rate or segregation, "
                "may change"
            )
        self._engine.reset(traits, metadata, packed)
        self._warn_of_rank()

    @property
    def max_population(self) -> int:
        """The limit on N. After reaching it, raise it and run on."""
        return self._engine.limit

    @max_population.setter
    def max_population(self, limit: int) -> None:
        checks.number("max_population", limit, high=2**30)
        self._engine.limit = checks.count("max_population", limit, low=1)

    def add(
        self,
        traits: GivenFounders,
        *,
        ages: Any = None,
        positions: Any = None,
        agent_type: type[Individual] | None = None,
    ) -> AgentSet:
        """Add individuals with these traits, given as founders are, and return them."""
        resolved = self._engine.packed.resolved
        given = read_given(resolved, traits, "traits", self._engine.dimensions, ages, positions)
        table, metadata = self._registry.usable(*given)
        self._registry.require_room(len(table))
        return AgentSet(self._registry.add(table, metadata, agent_type), random=self.model.random)

    def adopt(self, individual: Individual) -> None:
        """Move a living individual here from another scheduler of this model, as the same agent."""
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
