"""What users see of a community's parts: one population, and the environment."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from mesa.agent import AgentSet
from numpy.typing import ArrayLike

from ad_mesa.ecology import TIME, Ecology
from ad_mesa.engine import STOPS, Status
from ad_mesa.engine import layout as lay
from ad_mesa.simulation.founders import FounderTable
from ad_mesa.simulation.individual import Individual
from ad_mesa.simulation.registry import Roster
from ad_mesa.support import checks
from ad_mesa.support.checks import Floats, Integers


class Environment(dict):
    """The present value of each resource and each sum without a kernel. A resource can be set."""

    def __init__(self, roster: Roster, keys: Mapping[str, str]):
        """`keys` has the engine's key for each name to be shown."""
        values = roster.current().reading.environment
        self._roster = roster
        self._keys = {name: key for name, key in keys.items() if key in values and key != TIME}
        super().__init__({name: values[key] for name, key in self._keys.items()})

    def update(self, *given: Any, **named: Any) -> None:
        """Set the levels of resources, from now on."""
        levels = {}
        for name, level in dict(*given, **named).items():
            key = self._keys[checks.choice("resource", name, self._keys)]
            if key not in self._roster.engine.packed.web.resources:
                if level == self[name]:
                    continue
                raise ValueError(f"{name!r} is a sum over the individuals, so it cannot be set")
            levels[key] = checks.number(name, level)
        traits, life, _ = self._roster.living
        self._roster.engine.reset(traits, life, levels=levels)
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


def genotypes_of(roster: Roster, homes: Sequence[int]) -> np.ndarray:
    """The alleles of these populations' members, in order of id."""
    genome, *others = (roster.engine.packed.genomes[home] for home in homes)
    if any((each and each.loci) != (genome and genome.loci) for each in others):
        raise ValueError("The species differ in their loci. Ask for scheduler[name].genotypes")
    if genome is None:
        raise AttributeError("There are no genotypes, since there is no Sexual(loci=...)")
    living = roster.living
    return _read_only(genome.alleles_in(living.life[np.isin(living.homes, homes)]))


class Population:
    """One population of a `Community`, as `scheduler[name]` gives it.

    All arrays are read-only copies whose rows align with `agents`, in order of `unique_id`.
    """

    def __init__(self, roster: Roster, home: int):
        self._roster = roster
        self._home = home

    def __repr__(self) -> str:
        return f"<Population {self.name!r}: N={self.size}>"

    @property
    def _member(self) -> Any:
        return self._roster.engine.packed.web.members[self._home]

    def _own(self, array: np.ndarray) -> np.ndarray:
        return _read_only(array[self._roster.living.homes == self._home])

    @property
    def name(self) -> str:
        """Its name in the community."""
        return self._member.name

    @property
    def size(self) -> int:
        """The number of its living individuals."""
        return self._roster.current().sizes[self._home]

    @property
    def traits(self) -> Floats:
        """The trait vectors, (N, d)."""
        d = self._roster.engine.dimensions[self._home]
        return self._own(self._roster.living.traits[:, :d])

    @property
    def ids(self) -> Integers:
        """Each individual's `unique_id`."""
        return self._own(self._roster.living.ids)

    @property
    def ages(self) -> Floats:
        """The time since each individual's birth."""
        return self._own(self._roster.scheduler.ages)

    @property
    def positions(self) -> Floats:
        """Where each individual is, (N, axes)."""
        return self._own(self._roster.scheduler.positions)

    @property
    def genotypes(self) -> np.ndarray:
        """Each individual's alleles, (N, loci, 2)."""
        return genotypes_of(self._roster, [self._home])

    @property
    def birth_rates(self) -> Floats:
        """Each individual's birth rate. Under thinning, a sum with a kernel makes this O(N²)."""
        return self._own(self._roster.current().reading.rates(lay.BIRTH))

    @property
    def death_rates(self) -> Floats:
        """Each individual's death rate, likewise."""
        return self._own(self._roster.current().reading.rates(lay.MORTALITY))

    @property
    def agents(self) -> AgentSet:
        """Its individuals at this moment."""
        living = self._roster.complete()
        own = [living[each] for each in sorted(living) if living[each].population == self.name]
        return AgentSet(own, random=self._roster.model.random)

    @property
    def environment(self) -> dict[str, float]:
        """The resources and sums that its functions may read, by the names that they use."""
        return Environment(self._roster, self._member.scope)

    @property
    def stop_time(self) -> float | None:
        """When its species died out, if it has. An empty stage or patch alone is no extinction."""
        return self._roster.current().extinctions.get(self._member.species)

    @property
    def stop_reason(self) -> str | None:
        """That its species went extinct, or None."""
        return None if self.stop_time is None else STOPS[Status.EXTINCT]

    @property
    def ecology(self) -> Ecology:
        """Its own rules. Assign another `Ecology` to change them from now on."""
        return self._roster.scheduler.ecology[self.name]

    @ecology.setter
    def ecology(self, ecology: Ecology) -> None:
        scheduler = self._roster.scheduler
        populations = {**scheduler.ecology.populations, self.name: ecology}
        scheduler.ecology = scheduler.ecology.replace(populations=populations)

    def add(self, traits: ArrayLike | FounderTable, **options: Any) -> AgentSet:
        """Add individuals with these traits, (n, d), and return them, as the scheduler does."""
        return self._roster.scheduler.add({self.name: traits}, **options)

    def adopt(self, individual: Individual) -> None:
        """Move a living individual here from elsewhere in this model, as the same agent."""
        self._roster.adopt(individual, self._home)
