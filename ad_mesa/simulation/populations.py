"""The views that a scheduler gives: of the environment, of one population, and of the space."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self, TypeVar

import mesa
import numpy as np
from mesa.agent import AgentSet
from mesa.experimental.continuous_space import ContinuousSpace
from numpy.typing import ArrayLike, NDArray

from ad_mesa.ecology import TIME, Ecology
from ad_mesa.ecology.resolution import ResolvedPopulation
from ad_mesa.engine import STOPS, Living, Status
from ad_mesa.simulation.founders import FounderTable, GivenValues
from ad_mesa.simulation.individual import Individual
from ad_mesa.simulation.registry import AgentRegistry
from ad_mesa.support import checks
from ad_mesa.support.types import Floats, Integers

_Scalar = TypeVar("_Scalar", bound=np.generic)
_Levels = Mapping[str, float] | Iterable[tuple[str, float]]


class Environment(dict):
    """The present value of each resource, and of each sum that has no kernel.

    Assigning to a resource sets its level in the simulation.

    Args:
        registry: The scheduler's agent registry.
        keys: The engine's key for each name that the dictionary should have.
    """

    def __init__(self, registry: AgentRegistry, keys: Mapping[str, str]):
        values = registry.current().reading.environment
        self._registry = registry
        self._keys = {name: key for name, key in keys.items() if key in values and key != TIME}
        super().__init__({name: values[key] for name, key in self._keys.items()})

    def update(self, given: _Levels = (), /, **named: float) -> None:  # type: ignore[override]
        """Set the levels of several resources, given as for `dict.update`."""
        levels = {}
        for name, level in dict(given, **named).items():
            key = self._keys[checks.choice("resource", name, self._keys)]
            if key not in self._registry.engine.packed.resolved.resources:
                if level == self[name]:
                    continue
                raise ValueError(f"{name!r} is a sum over the individuals, so it cannot be set")
            levels[key] = checks.number(name, level)
        traits, metadata, _ = self._registry.living
        self._registry.engine.reset(traits, metadata, levels=levels)
        super().update({name: levels[key] for name, key in self._keys.items() if key in levels})

    def __setitem__(self, name: str, level: float) -> None:
        self.update({name: level})

    def __ior__(self, levels: _Levels) -> Self:  # type: ignore[misc, override]
        self.update(levels)
        return self

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)


def _read_only(array: NDArray[_Scalar]) -> NDArray[_Scalar]:
    array.flags.writeable = False
    return array


def genotypes_of(registry: AgentRegistry, population_indices: Sequence[int]) -> NDArray[np.integer]:
    """Return the alleles of the individuals in these populations, in order of id."""
    genome, *others = (registry.engine.packed.genomes[index] for index in population_indices)
    if any((other and other.loci) != (genome and genome.loci) for other in others):
        raise ValueError("The species differ in their loci. Ask for scheduler[name].genotypes")
    if genome is None:
        raise AttributeError("There are no genotypes, since there is no Sexual(loci=...)")
    rows = np.isin(registry.living.population_indices, population_indices)
    return _read_only(genome.alleles_in(registry.living.metadata[rows]))


class Population:
    """One population of a `Community`. Get it from a scheduler, as `scheduler[name]`.

    It always shows the present state. Its arrays are read-only copies with one row for each of
    `agents`, in order of `unique_id`.

    Examples:
        >>> import ad_mesa as ad
        >>> prey = ad.models.RedQueen(area=1).scheduler["prey"]
        >>> prey.traits.shape
        (350, 1)
        >>> added = prey.add([0.4, 0.6])
        >>> prey.size
        352
    """

    def __init__(self, registry: AgentRegistry, population_index: int):
        self._registry = registry
        self._population_index = population_index

    def __repr__(self) -> str:
        return f"<Population {self.name!r}: N={self.size}>"

    @property
    def _member(self) -> ResolvedPopulation:
        return self._registry.engine.packed.resolved.members[self._population_index]

    def _select(self, array: NDArray[_Scalar]) -> NDArray[_Scalar]:
        """Select this population's rows from an array that covers the whole community."""
        return _read_only(array[self._registry.living.population_indices == self._population_index])

    @property
    def name(self) -> str:
        """The population's name in the community."""
        return str(self._member.name)

    @property
    def size(self) -> int:
        """The number of living individuals."""
        return self._registry.current().sizes[self._population_index]

    @property
    def traits(self) -> Floats:
        """The trait vectors, with shape (N, d)."""
        d = self._registry.engine.dimensions[self._population_index]
        return self._select(self._registry.living.traits[:, :d])

    @property
    def ids(self) -> Integers:
        """Each individual's `unique_id`."""
        return self._select(self._registry.living.ids)

    @property
    def ages(self) -> Floats:
        """The time since each individual's birth."""
        return self._select(self._registry.scheduler.ages)

    @property
    def positions(self) -> Floats:
        """Each individual's position, with shape (N, axes)."""
        return self._select(self._registry.scheduler.positions)

    @property
    def genotypes(self) -> NDArray[np.integer]:
        """Each individual's alleles, with shape (N, loci, 2)."""
        return genotypes_of(self._registry, [self._population_index])

    @property
    def birth_rates(self) -> Floats:
        """Each individual's birth rate. Under thinning, a sum with a kernel makes this O(N²)."""
        return self._select(self._registry.scheduler.birth_rates)

    @property
    def death_rates(self) -> Floats:
        """Each individual's death rate. Under thinning, a sum with a kernel makes this O(N²)."""
        return self._select(self._registry.scheduler.death_rates)

    @property
    def agents(self) -> AgentSet:
        """The individuals that are alive at this moment."""
        living = self._registry.complete()
        own = [living[each] for each in sorted(living) if living[each].population == self.name]
        return AgentSet(own, random=self._registry.model.random)

    @property
    def environment(self) -> dict[str, float]:
        """The resources and sums that this population's functions can read, by their names."""
        return Environment(self._registry, self._member.scope)

    @property
    def stop_time(self) -> float | None:
        """The time at which its species died out, or None. One empty stage is not an extinction."""
        return self._registry.current().extinctions.get(self._member.species)

    @property
    def stop_reason(self) -> str | None:
        """A message if its species has died out, and otherwise None."""
        return None if self.stop_time is None else STOPS[Status.EXTINCT]

    @property
    def ecology(self) -> Ecology:
        """The population's own `Ecology`. Assign another to change its rules from now on."""
        return self._registry.scheduler.ecology[self.name]

    @ecology.setter
    def ecology(self, ecology: Ecology) -> None:
        scheduler = self._registry.scheduler
        populations = {**scheduler.ecology.populations, self.name: ecology}
        scheduler.ecology = scheduler.ecology.replace(populations=populations)

    def add(
        self,
        traits: ArrayLike | FounderTable,
        *,
        ages: GivenValues = None,
        positions: GivenValues = None,
        agent_type: type[Individual] | None = None,
    ) -> AgentSet:
        """Add individuals to this population, and return them.

        Args:
            traits: Their traits, with shape (n, d), or a table as for founders.
            ages, positions: One value for each individual, or one for all. By default they are
                newborn, and are placed uniformly at random.
            agent_type: Their class. The default is the population's.
        """
        add = self._registry.scheduler.add
        return add({self.name: traits}, ages=ages, positions=positions, agent_type=agent_type)

    def adopt(self, individual: Individual) -> None:
        """Move an individual into this population. It remains the same agent.

        Args:
            individual: A living individual of any population or scheduler of the same model.
        """
        self._registry.adopt(individual, self._population_index)


class Habitat(ContinuousSpace):
    """A space that always holds the living individuals at their present positions, and no others.

    Mesa's spaces wrap either all axes or none. So if only one axis wraps, the distances that Mesa's
    methods measure do not wrap at all.
    """

    def __init__(self, registry: AgentRegistry):
        space = registry.engine.packed.resolved.state_layout.space
        assert space is not None
        self._registry = registry
        self._indexed: tuple[Living | None, dict[Individual, int]] = None, {}
        dimensions = [[0.0, length] for length in space.size]
        super().__init__(dimensions, torus=all(space.periods), random=registry.model.random)

    def __setattr__(self, name: str, value: object) -> None:
        # Mesa's __init__ assigns empty tables to the names that are computed below.
        if not isinstance(getattr(Habitat, name, None), property):
            super().__setattr__(name, value)

    @property
    def active_agents(self) -> list[Individual]:
        """The living individuals, in order of id."""
        return list(self._agent_to_index)

    @property
    def agent_positions(self) -> Floats:
        """The positions of `active_agents`, with shape (N, axes)."""
        return np.array(self._registry.positions()[1][:, : self.ndims])

    _agent_positions = agent_positions

    # Mesa draws only rectangles, so a line is shown along the middle of a narrow strip.

    @property
    def height(self) -> float:
        """The length of the second axis, or the breadth of the strip in which a line is drawn."""
        return float(self.size[1] if self.ndims > 1 else self.size[0] / 10)

    @property
    def y_min(self) -> float:
        """The lower edge of a drawing."""
        return 0.0 if self.ndims > 1 else -self.height / 2

    @property
    def y_max(self) -> float:
        """The upper edge of a drawing."""
        return self.y_min + self.height

    @property
    def _agent_to_index(self) -> dict[Individual, int]:
        living, _ = self._registry.positions()
        if self._indexed[0] is not living:
            agents = self._registry.complete()
            self._indexed = living, {agents[each]: k for k, each in enumerate(living.ids.tolist())}
        return self._indexed[1]

    def _add_agent(self, agent: mesa.Agent) -> int:
        raise TypeError(
            "This space holds a scheduler's individuals alone: use scheduler.add(traits, "
            "positions=...). Give other agents a ContinuousSpace of their own"
        )
