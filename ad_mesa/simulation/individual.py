"""The Mesa agent that stands for one living individual."""

import contextlib
import copy
import functools
import math
from typing import Any, ClassVar, Protocol

import mesa
import numpy as np
from mesa.discrete_space.cell_agent import BasicMovement, FixedAgent, HasCell
from numpy.typing import ArrayLike

from ad_mesa.support import mesa_versions
from ad_mesa.support.types import Floats


class Registry(Protocol):
    """All that an individual asks of the population it lives in, which knows it by its id."""

    model: mesa.Model
    scheduler: Any

    @property
    def body(self) -> Any:
        """What its individuals have beside their traits."""

    def position_of(self, identity: int) -> Floats | None:
        """An individual's position, if there is a space."""

    def place(self, identity: int, position: ArrayLike) -> None:
        """Note a new position for an individual."""

    def change(self, identity: int, traits: ArrayLike) -> Floats:
        """Note new traits for an individual. Returns them as a checked vector."""

    def change_genotype(self, identity: int, genotype: ArrayLike) -> None:
        """Note new alleles for an individual, and give it the traits that follow."""

    def name_of(self, population_index: int) -> str | None:
        """The name of a population, if it is one of a community."""

    def transfer(self, individual: "Individual", population: str) -> None:
        """Move an individual to another population of its community."""

    def release(self, identity: int) -> None:
        """Note that an individual has left."""

    def birth_rate_of(self, identity: int) -> float:
        """An individual's present birth rate."""

    def death_rate_of(self, identity: int) -> float:
        """An individual's present death rate."""


@functools.lru_cache(256)
def _setter_after_individual(kind: type, name: str) -> Any:
    """The property of this name that another base of a class defines, if there is one."""
    later = map(vars, kind.__mro__[kind.__mro__.index(Individual) + 1 :])
    found = next((each[name] for each in later if name in each), None)
    return found if hasattr(found, "__set__") else None


class _ManagedAttribute:
    """An attribute that the ecology decides where it has a say. Else it is a subclass's own."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def _own(self, individual: Any) -> Any:
        if self._name in vars(individual):
            return vars(individual)[self._name]
        return getattr(super(Individual, individual), self._name)

    def _set_own(self, individual: Any, value: Any) -> None:
        if inherited := _setter_after_individual(individual.__class__, self._name):
            inherited.__set__(individual, value)
        else:
            vars(individual)[self._name] = value

    def __delete__(self, individual: Any) -> None:
        del vars(individual)[self._name]


class _Age(_ManagedAttribute):
    """The time since its birth; NaN once it is dead."""

    def __get__(self, individual: Any, owner: Any = None) -> Any:
        if individual is None:
            return self
        with contextlib.suppress(AttributeError):
            return self._own(individual)
        scheduler = individual.scheduler
        return scheduler.time - individual.birth_time if scheduler else math.nan

    def __set__(self, individual: Any, value: Any) -> None:
        if (population_index := _registry_of(individual)) and population_index.body.has_age:
            raise AttributeError(
                "This ecology has ages, which follow from the clock and cannot be set. For "
                "newcomers of some age, use scheduler.add(traits, ages=...)"
            )
        self._set_own(individual, value)


class _PointOnLine(tuple):
    """The tuple (x,). Mesa's drawing code asks every agent for `pos[1]`, and is told 0."""

    def __getitem__(self, index: Any) -> Any:
        return 0.0 if index == 1 else super().__getitem__(index)


class _Position(_ManagedAttribute):
    """Where it is in the ecology's `Space`. Assign another position to move it."""

    def __get__(self, individual: Any, owner: Any = None) -> Any:
        if individual is None:
            return self
        population_index = _registry_of(individual)
        position = population_index.position_of(individual._id) if population_index else None  # noqa: SLF001
        if position is None:
            return self._own(individual)
        position.flags.writeable = False
        if self._name != "pos":
            return position
        return (tuple if len(position) > 1 else _PointOnLine)(position.tolist())

    def __set__(self, individual: Any, value: Any) -> None:
        population_index = _registry_of(individual)
        if (value is None and self._name == "pos") or not (
            population_index and population_index.body.space
        ):
            self._set_own(individual, value)  # as Mesa does for every new agent
        else:
            population_index.place(individual._id, value)  # noqa: SLF001


class _Genotype(_ManagedAttribute):
    """Its alleles, (loci, 2): the mother's and the father's. Assign others to change its traits."""

    def __get__(self, individual: Any, owner: Any = None) -> Any:
        if individual is None:
            return self
        if individual._ad_genes is None:  # noqa: SLF001
            return self._own(individual)
        genome, metadata = individual._ad_genes  # noqa: SLF001
        alleles = genome.alleles_in(metadata[None])[0]
        alleles.flags.writeable = False
        return alleles

    def __set__(self, individual: Any, value: Any) -> None:
        if individual._ad_genes is None:  # noqa: SLF001
            self._set_own(individual, value)
        elif population_index := _registry_of(individual):
            population_index.change_genotype(individual._id, value)  # noqa: SLF001
        else:
            raise ValueError(f"{individual!r} is dead, so its genotype cannot change")


def _registry_of(individual: "Individual") -> Registry | None:
    return individual._registry  # noqa: SLF001


class Individual(mesa.Agent, HasCell, BasicMovement):
    """An individual with a trait vector. A scheduler makes them; use `scheduler.add(traits)`.

    A subclass may add attributes and methods. Its `__init__` is called with the model alone, when
    the traits are already in place. Whoever is born and dies within one run never becomes an agent.

    Attributes:
        inherited: Names of the attributes that offspring take from their parents.
        parent_id: The parent's `unique_id`; None for a founder or an individual that was added.
        mother_id, father_id: Where the ecology has sex, both parents'. The mother is the parent.
        genotype: Where it has loci, its alleles: a row for each locus, of all the traits in turn.
        birth_time: The scheduler's time when it was born or added.
        age: The time since then, unless a subclass sets its own where the ecology has no ages.
        position: Where it is in the ecology's `Space`, which can be set. `pos` is the same tuple.
        cell: Its cell in a `mesa.discrete_space`, if you place it in one.
    """

    inherited: ClassVar[tuple[str, ...]] = ()
    parent_id: int | None
    mother_id: int | None
    father_id: int | None
    birth_time: float
    genotype = _Genotype()
    age = _Age()
    position = _Position()
    pos = _Position()
    _id: int
    _traits: Floats
    _ad_genes: Any = None
    _population_index: int = 0
    _population: Any = None
    _registry: Registry | None = None

    def __init__(self, *args: Any, **kwargs: Any):
        if self._registry is None:
            raise TypeError(
                f"A {type(self).__name__} is made by its scheduler: use scheduler.add(traits)"
            )
        # The engine gave out this id at birth, so Mesa's counter is turned back to it for a moment.
        model = self._registry.model
        following = model.agent_id_counter
        model.agent_id_counter = self._id
        try:
            super().__init__(*args, **kwargs)
        finally:
            model.agent_id_counter = following

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._id}: {self._traits}{'' if self.alive else ', dead'}>"

    def __copy__(self) -> "Individual":
        raise TypeError("An individual cannot be copied. Use scheduler.add(individual.traits)")

    @property
    def scheduler(self) -> Any:
        """The `EventScheduler` whose population it belongs to; None once it is dead."""
        return self._registry.scheduler if self._registry else None

    @property
    def population(self) -> Any:
        """The name of its population in a `Community`, and else None. Assign another to move it."""
        return self._population

    @population.setter
    def population(self, name: Any) -> None:
        if (
            self._registry is not None
            and self._registry.name_of(self._population_index) is not None
        ):
            self._registry.transfer(self, name)
        else:  # outside a community, a subclass may use the name for its own ends
            self._population = name

    @property
    def alive(self) -> bool:
        """Whether it is still part of a population."""
        return self._registry is not None

    @property
    def traits(self) -> Floats:
        """A read-only vector. To change the individual, assign a whole new one."""
        self._traits.flags.writeable = False  # a copy made by pickle has lost the flag
        return self._traits.view()

    @traits.setter
    def traits(self, traits: ArrayLike) -> None:
        if self._registry is None:
            raise ValueError(f"Individual {self._id} is dead, so its traits cannot change")
        self._traits = self._registry.change(self._id, traits)

    @property
    def birth_rate(self) -> float:
        """Its present birth rate; NaN once it is dead."""
        return self._registry.birth_rate_of(self._id) if self._registry else math.nan

    @property
    def death_rate(self) -> float:
        """Its present death rate; NaN once it is dead."""
        return self._registry.death_rate_of(self._id) if self._registry else math.nan

    def inherit(self, ancestor: "Individual") -> None:
        """Copy the `inherited` attributes from the nearest ancestor that was ever an agent.

        Lists, dictionaries, sets and arrays are copied, not shared. Override this for other rules.
        """
        for name in self.inherited:
            if type(ancestor) is not type(self) and not hasattr(ancestor, name):
                continue  # an adult need not have all that a juvenile has
            if name == "genotype" and self._ad_genes:
                continue  # it has its own, from both parents
            value = getattr(ancestor, name)
            space = mesa_versions.space_holding(ancestor) if name == "pos" else None
            if space is not None:
                space.place_agent(self, value)
                continue
            container = isinstance(value, list | dict | set | np.ndarray)
            setattr(self, name, copy.copy(value) if container else value)

    def remove(self) -> None:
        """Take it out of its population, its model and its space.

        The death of an agent calls this too. It is no way to count deaths: most die in the run
        that they were born in, and never become agents.
        """
        if self._registry is not None:
            self._registry.release(self._id)
        if (space := mesa_versions.space_holding(self)) is not None:
            space.remove_agent(self)
        super().remove()
        if not isinstance(self, FixedAgent):  # which leaves its cell by itself
            self.cell = None


# For the population's own use. As methods, these would be part of every user's subclass.


def uninitialised(kind: type[Individual], identity: int, traits: Floats) -> Individual:
    """An individual that has its id and traits, and whose `__init__` is yet to be called."""
    individual = kind.__new__(kind)
    individual._id = identity  # noqa: SLF001
    individual._traits = traits  # noqa: SLF001
    return individual


def name_parents(individual: Individual, father_id: int | None) -> None:
    """Say who an individual's father is."""
    individual.mother_id = individual.parent_id
    individual.father_id = father_id


def endow(individual: Individual, genome: Any, metadata: Floats, traits: Floats) -> None:
    """Give an individual its traits; and if it has a genome, the genotype in a row of life."""
    individual._traits = traits  # noqa: SLF001
    individual._ad_genes = (genome, metadata.copy()) if genome else None  # noqa: SLF001


def population_index_of(individual: Individual) -> int:
    """The number of its population."""
    return individual._population_index  # noqa: SLF001


def house(individual: Individual, population_index: int, name: str | None) -> None:
    """Say which population an individual is in."""
    if population_index or name or population_index_of(individual):
        individual._population_index = population_index  # noqa: SLF001
        individual._population = name  # noqa: SLF001


def move(individual: Individual, population_index: Registry | None) -> None:
    """Say where an individual lives. With no home it is dead."""
    individual._registry = population_index  # noqa: SLF001
