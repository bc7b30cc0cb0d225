"""What users see of a community's parts: one population, and the environment."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from mesa.agent import AgentSet
from numpy.typing import ArrayLike

from ad_mesa.ecology import TIME, Ecology
from ad_mesa.engine import STOPS, Status
from ad_mesa.engine.state.tables import BIRTH_RATE, DEATH_RATE
from ad_mesa.simulation.founders import FounderTable
from ad_mesa.simulation.individual import Individual
from ad_mesa.simulation.registry import AgentRegistry
from ad_mesa.support import checks
from ad_mesa.support.types import Floats, Integers


class Environment(dict):
    """The present value of each resource and each sum without a kernel. A resource can be set."""

    def __init__(self, registry: AgentRegistry, keys: Mapping[str, str]):
        """`keys` has the engine's key for each name to be shown."""
        values = registry.current().reading.environment
        self._registry = registry
        self._keys = {name: key for name, key in keys.items() if key in values and key != TIME}
        super().__init__({name: values[key] for name, key in self._keys.items()})

    def update(self, *given: Any, **named: Any) -> None:
        """Set the levels of resources, from now on."""
        levels = {}
        for name, level in dict(*given, **named).items():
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

    def __ior__(self, levels: Any) -> "Environment":  # type: ignore[misc, override]
        self.update(levels)
        return self

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def genotypes_of(registry: AgentRegistry, population_indices: Sequence[int]) -> np.ndarray:
    """The alleles of these populations' members, in order of id."""
    genome, *others = (
        registry.engine.packed.genomes[population_index] for population_index in population_indices
    )
    if any((each and each.loci) != (genome and genome.loci) for each in others):
        raise ValueError("The species differ in their loci. Ask for scheduler[name].genotypes")
    if genome is None:
        raise AttributeError("There are no genotypes, since there is no Sexual(loci=...)")
    living = registry.living
    return _read_only(
        genome.alleles_in(living.metadata[np.isin(living.population_indices, population_indices)])
    )


class Population:
    """One population of a `Community`, as `scheduler[name]` gives it.

    All arrays are read-only copies whose rows align with `agents`, in order of `unique_id`.
    """

    def __init__(self, registry: AgentRegistry, population_index: int):
        self._registry = registry
        self._population_index = population_index

    def __repr__(self) -> str:
        return f"<Population {self.name!r}: N={self.size}>"

    @property
    def _member(self) -> Any:
        return self._registry.engine.packed.resolved.members[self._population_index]

    def _own(self, array: np.ndarray) -> np.ndarray:
        return _read_only(array[self._registry.living.population_indices == self._population_index])

    @property
    def name(self) -> str:
        """Its name in the community."""
        return self._member.name

    @property
    def size(self) -> int:
        """The number of its living individuals."""
        return self._registry.current().sizes[self._population_index]

    @property
    def traits(self) -> Floats:
        """The trait vectors, (N, d)."""
        d = self._registry.engine.dimensions[self._population_index]
        return self._own(self._registry.living.traits[:, :d])

    @property
    def ids(self) -> Integers:
        """Each individual's `unique_id`."""
        return self._own(self._registry.living.ids)

    @property
    def ages(self) -> Floats:
        """The time since each individual's birth."""
        return self._own(self._registry.scheduler.ages)

    @property
    def positions(self) -> Floats:
        """Where each individual is, (N, axes)."""
        return self._own(self._registry.scheduler.positions)

    @property
    def genotypes(self) -> np.ndarray:
        """Each individual's alleles, (N, loci, 2)."""
        return genotypes_of(self._registry, [self._population_index])

    @property
    def birth_rates(self) -> Floats:
        """Each individual's birth rate. Under thinning, a sum with a kernel makes this O(N²)."""
        return self._own(self._registry.current().reading.rates(BIRTH_RATE))

    @property
    def death_rates(self) -> Floats:
        """Each individual's death rate, likewise."""
        return self._own(self._registry.current().reading.rates(DEATH_RATE))

    @property
    def agents(self) -> AgentSet:
        """Its individuals at this moment."""
        living = self._registry.complete()
        own = [living[each] for each in sorted(living) if living[each].population == self.name]
        return AgentSet(own, random=self._registry.model.random)

    @property
    def environment(self) -> dict[str, float]:
        """The resources and sums that its functions may read, by the names that they use."""
        return Environment(self._registry, self._member.scope)

    @property
    def stop_time(self) -> float | None:
        """When its species died out, if it has. An empty stage or patch alone is no extinction."""
        return self._registry.current().extinctions.get(self._member.species)

    @property
    def stop_reason(self) -> str | None:
        """That its species went extinct, or None."""
        return None if self.stop_time is None else STOPS[Status.EXTINCT]

    @property
    def ecology(self) -> Ecology:
        """Its own rules. Assign another `Ecology` to change them from now on."""
        return self._registry.scheduler.ecology[self.name]

    @ecology.setter
    def ecology(self, ecology: Ecology) -> None:
        scheduler = self._registry.scheduler
        populations = {**scheduler.ecology.populations, self.name: ecology}
        scheduler.ecology = scheduler.ecology.replace(populations=populations)

    def add(self, traits: ArrayLike | FounderTable, **options: Any) -> AgentSet:
        """Add individuals with these traits, (n, d), and return them, as the scheduler does."""
        return self._registry.scheduler.add({self.name: traits}, **options)

    def adopt(self, individual: Individual) -> None:
        """Move a living individual here from elsewhere in this model, as the same agent."""
        self._registry.adopt(individual, self._population_index)
