"""The Mesa agent that represents one living individual."""

# ruff: noqa: SLF001
# The descriptors and functions in this module are part of Individual, and use its private state.

import contextlib
import copy
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Protocol, Self, TypeVar, overload

import mesa
import numpy as np
from mesa.discrete_space.cell_agent import BasicMovement, FixedAgent, HasCell
from numpy.typing import ArrayLike, NDArray

from ad_mesa.ecology.functions.individual_state import StateLayout
from ad_mesa.engine import Genome
from ad_mesa.engine.state import schema, tables
from ad_mesa.simulation.vectors import read_only
from ad_mesa.support import checks, mesa_versions
from ad_mesa.support.types import Floats, PopulationName, Traits

if TYPE_CHECKING:
    import ad_mesa

_Value = TypeVar("_Value")


class Registry(Protocol):
    """The operations that an individual needs from its agent registry, which knows it by id."""

    model: mesa.Model
    scheduler: "ad_mesa.EventScheduler"

    @property
    def state_layout(self) -> StateLayout:
        """The individual state that the model has besides traits: age and position."""

    def position_of(self, identity: int) -> Floats | None:
        """Return an individual's position, or None if there is no space."""

    def place(self, identity: int, position: ArrayLike) -> None:
        """Give an individual a new position."""

    def change(self, identity: int, traits: ArrayLike) -> Traits:
        """Give an individual new traits, and return them as a checked vector."""

    def change_genotype(self, identity: int, genotype: ArrayLike) -> None:
        """Give an individual new alleles, and the traits that they determine."""

    def name_of(self, population_index: int) -> PopulationName:
        """Return the name of a population, or None outside a community."""

    def transfer(self, individual: "Individual", population: str) -> None:
        """Move an individual to another population of its community."""

    def release(self, identity: int) -> None:
        """Remove an individual from its population."""

    def rate_of(self, identity: int, kind: int) -> float:
        """Return an individual's present birth rate or death rate."""


@functools.lru_cache(256)
def _setter_after_individual(kind: type, name: str) -> property | None:
    """Return the settable property `name` that a base class after `Individual` defines, if any."""
    later = map(vars, kind.__mro__[kind.__mro__.index(Individual) + 1 :])
    found = next((each[name] for each in later if name in each), None)
    return found if hasattr(found, "__set__") else None


class _ManagedAttribute(Generic[_Value]):
    """An attribute that the simulation supplies if the ecology has the matching feature.

    Otherwise it acts as an ordinary attribute, so that a subclass can use the name for itself.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, individual: None, owner: type | None = None) -> Self: ...
    @overload
    def __get__(self, individual: "Individual", owner: type | None = None) -> _Value: ...
    def __get__(self, individual: "Individual | None", owner: type | None = None) -> Self | _Value:
        return self if individual is None else self._get(individual)

    def _get(self, individual: "Individual") -> _Value:
        if self._name in vars(individual):
            return vars(individual)[self._name]
        return getattr(super(Individual, individual), self._name)

    def _set(self, individual: "Individual", value: object) -> None:
        kind: type = type(individual)
        if inherited := _setter_after_individual(kind, self._name):
            inherited.__set__(individual, value)
        else:
            individual.__dict__[self._name] = value

    def __delete__(self, individual: "Individual") -> None:
        del individual.__dict__[self._name]


class _Age(_ManagedAttribute[float]):
    """The time since the individual's birth, or NaN once it is dead."""

    def _get(self, individual: "Individual") -> float:
        with contextlib.suppress(AttributeError):
            return super()._get(individual)
        scheduler = individual.scheduler
        return scheduler.time - individual.birth_time if scheduler else math.nan

    def __set__(self, individual: "Individual", value: float) -> None:
        if (registry := individual._registry) and registry.state_layout.has_age:
            raise AttributeError(
                "This ecology has ages, which follow from the clock and cannot be set. For "
                "newcomers of some age, use scheduler.add(traits, ages=...)"
            )
        self._set(individual, value)


class _PointOnLine(tuple):
    """The tuple (x,), whose item 1 reads as 0, because Mesa's drawing code asks for `pos[1]`."""

    def __getitem__(self, index: Any) -> Any:
        return 0.0 if index == 1 else super().__getitem__(index)


class _Position(_ManagedAttribute[_Value]):
    """The individual's position in the ecology's `Space`. Assign another position to move it."""

    def _get(self, individual: "Individual") -> Any:
        """Return an array for `position`, and a tuple for `pos`."""
        registry = individual._registry
        position = registry.position_of(individual._id) if registry else None
        if position is None:
            return super()._get(individual)
        if self._name != "pos":
            return read_only(position)
        return (tuple if len(position) > 1 else _PointOnLine)(position.tolist())

    def __set__(self, individual: "Individual", value: ArrayLike) -> None:
        registry = individual._registry
        is_mesa_default = value is None and self._name == "pos"  # Mesa sets it on every new agent
        if registry and registry.state_layout.space and not is_mesa_default:
            registry.place(individual._id, value)
        else:
            self._set(individual, value)


class _Genotype(_ManagedAttribute[NDArray[np.integer]]):
    """The maternal and paternal alleles, (loci, 2). Assign others to change the traits."""

    def _get(self, individual: "Individual") -> NDArray[np.integer]:
        if individual._ad_genes is None:
            return super()._get(individual)
        genome, metadata = individual._ad_genes
        alleles = genome.alleles_in(metadata[None])[0]
        alleles.flags.writeable = False
        return alleles

    def __set__(self, individual: "Individual", value: ArrayLike) -> None:
        if individual._ad_genes is None:
            self._set(individual, value)
        elif registry := individual._registry:
            registry.change_genotype(individual._id, value)
        else:
            raise ValueError(f"{individual!r} is dead, so its genotype cannot change")


class Individual(mesa.Agent, HasCell, BasicMovement):
    """A Mesa agent with a trait vector. Only a scheduler creates them: use `scheduler.add`.

    A subclass may add attributes and methods. Its `__init__` is called with the model as the only
    argument, after the traits have been set. An individual that is born and dies within one run
    never becomes an agent.

    Args:
        *args, **kwargs: Passed on to `mesa.Agent`. The first argument is the model.

    Attributes:
        inherited: The names of the attributes that offspring take from their parents.
        parent_id: The parent's `unique_id`, or None for a founder or an added individual.
        mother_id, father_id: Both parents' ids, if the ecology has sex. The mother is the parent.
        genotype: The alleles, if the ecology has loci: one row for each locus, trait by trait.
        birth_time: The scheduler's time when the individual was born or added.
        age: The time since `birth_time`. If the ecology has no ages, a subclass may set its own.
        position: The position in the ecology's `Space`, which can be set. A position beyond an edge
            that wraps is taken round it. `pos` is the position as a tuple.
        cell: The individual's cell in a `mesa.discrete_space`, if you place it in one.

    Examples:
        >>> import ad_mesa as ad
        >>> class Ringed(ad.Individual):
        ...     inherited = ("colony",)
        >>> ecology = ad.Ecology(birth=1, mortality=0)
        >>> scheduler = ad.EvolutionModel(ecology, [0.5], agent_type=Ringed).scheduler
        >>> (founder,) = scheduler.agents
        >>> founder.colony = "north"
        >>> scheduler.run(events=2)
        2
        >>> scheduler.agents.get("colony")
        ['north', 'north', 'north']
    """

    inherited: ClassVar[tuple[str, ...]] = ()
    parent_id: int | None
    mother_id: int | None
    father_id: int | None
    birth_time: float
    genotype = _Genotype()
    age = _Age()
    position = _Position[Floats]()
    pos = _Position[tuple[float, ...]]()
    _id: int
    _traits: Traits
    _ad_genes: tuple[Genome, Floats] | None = None  # with the individual's row of metadata
    _population_index: int = 0
    _population: PopulationName = None
    _registry: Registry | None = None

    def __init__(self, *args: object, **kwargs: object):
        if self._registry is None:
            raise TypeError(
                f"A {type(self).__name__} is made by its scheduler: use scheduler.add(traits)"
            )
        # The engine assigned the id at birth, so Mesa's counter is briefly set back to that id.
        model = self._registry.model
        next_id = model.agent_id_counter
        model.agent_id_counter = self._id
        try:
            super().__init__(*args, **kwargs)
        finally:
            model.agent_id_counter = next_id

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._id}: {self._traits}{'' if self.alive else ', dead'}>"

    def __copy__(self) -> "Individual":
        raise TypeError("An individual cannot be copied. Use scheduler.add(individual.traits)")

    @property
    def scheduler(self) -> "ad_mesa.EventScheduler | None":
        """The `EventScheduler` that the individual belongs to, or None once it is dead."""
        return self._registry.scheduler if self._registry else None

    @property
    def population(self) -> PopulationName:
        """The population's name in a `Community`, or None. Assign another name to move there."""
        return self._population

    @population.setter
    def population(self, name: str) -> None:
        if self._registry and self._registry.name_of(self._population_index) is not None:
            self._registry.transfer(self, name)
        else:  # outside a community, a subclass may use this attribute for itself
            self._population = name

    @property
    def alive(self) -> bool:
        """Whether the individual is still part of a population."""
        return self._registry is not None

    @property
    def traits(self) -> Traits:
        """The trait vector, which is read-only. To change it, assign a new vector, or use `+=`."""
        return read_only(self._traits)

    @traits.setter
    def traits(self, traits: ArrayLike) -> None:
        if self._registry is None:
            raise ValueError(f"Individual {self._id} is dead, so its traits cannot change")
        self._traits = self._registry.change(self._id, traits)

    @property
    def birth_rate(self) -> float:
        """The individual's present birth rate, or NaN once it is dead."""
        return self._registry.rate_of(self._id, tables.BIRTH_RATE) if self._registry else math.nan

    @property
    def death_rate(self) -> float:
        """The individual's present death rate, or NaN once it is dead."""
        return self._registry.rate_of(self._id, tables.DEATH_RATE) if self._registry else math.nan

    def _others(self) -> tuple[list["Individual"], Floats]:
        """The other individuals in the ecology's `Space`, and their distances."""
        if not (self._registry and self._registry.state_layout.space):
            raise ValueError(f"{self!r} has no neighbours, since it does not live in a Space")
        distances, agents = self._registry.scheduler.space.calculate_distances(self.position)
        own = agents.index(self)
        del agents[own]
        return agents, np.delete(distances, own)

    def _next_method(self, name: str) -> Callable | None:
        """A later base class's method of this name, if the ecology leaves positions to that."""
        has_space = self._registry and self._registry.state_layout.space
        return None if has_space else getattr(super(), name, None)

    def get_neighbors_in_radius(self, radius: float = 1) -> tuple[list["Individual"], Floats]:
        """The other individuals within a distance in the ecology's `Space`, and their distances.

        Args:
            radius: The greatest distance.
        """
        if method := self._next_method("get_neighbors_in_radius"):
            return method(radius)
        agents, distances = self._others()
        near = np.flatnonzero(distances <= radius)
        return [agents[index] for index in near.tolist()], distances[near]

    def get_nearest_neighbors(self, k: int = 1) -> tuple[list["Individual"], Floats]:
        """The nearest other individuals in the `Space`, nearest first, and their distances.

        Args:
            k: How many to give, if there are so many.
        """
        if method := self._next_method("get_nearest_neighbors"):
            return method(k)
        agents, distances = self._others()
        near = np.argsort(distances, kind="stable")[: checks.count("k", k)]
        return [agents[index] for index in near.tolist()], distances[near]

    def inherit(self, ancestor: "Individual") -> None:
        """Copy the `inherited` attributes from an ancestor. Override this for other rules.

        Lists, dictionaries, sets and arrays are copied, so that relatives do not share them.

        Args:
            ancestor: The nearest ancestor that was ever an agent. It may have died in this run.
        """
        for name in self.inherited:
            if type(ancestor) is not type(self) and not hasattr(ancestor, name):
                continue  # the ancestor's class, in another stage, may lack the attribute
            if name == "genotype" and self._ad_genes:
                continue  # the engine has already drawn it from both parents
            value = getattr(ancestor, name)
            space = mesa_versions.space_holding(ancestor) if name == "pos" else None
            if space is not None:
                space.place_agent(self, value)
                continue
            container = isinstance(value, list | dict | set | np.ndarray)
            setattr(self, name, copy.copy(value) if container else value)

    def remove(self) -> None:
        """Remove the individual from its population, its model and its space.

        This is also called when an agent dies. Do not override it to count deaths: most individuals
        die in the run that they were born in, and never become agents.
        """
        if self._registry is not None:
            self._registry.release(self._id)
        if (space := mesa_versions.space_holding(self)) is not None:
            space.remove_agent(self)
        super().remove()
        if not isinstance(self, FixedAgent):  # a FixedAgent's own `remove` leaves the cell
            self.cell = None


# The agent registry uses these functions. As methods, they could clash with those of a subclass.


def uninitialised(kind: type[Individual], identity: int, traits: Floats) -> Individual:
    """Create an individual with its id and traits, without calling its `__init__`."""
    individual = kind.__new__(kind)
    individual._id = identity
    individual._traits = traits
    return individual


def set_parents(individual: Individual, metadata: Floats) -> None:
    """Set `mother_id` and `father_id` in a model with sex, from an individual's metadata."""
    individual.mother_id = individual.parent_id
    individual.father_id = int(metadata[schema.FATHER]) or None


def set_traits(
    individual: Individual, genome: Genome | None, metadata: Floats, traits: Traits
) -> None:
    """Set an individual's traits and, if it has a genome, the genotype in its row of metadata."""
    individual._traits = traits
    individual._ad_genes = (genome, metadata.copy()) if genome else None


def traits_of(individual: Individual) -> Traits:
    """Return an individual's own array of traits."""
    return individual._traits


def update_traits(individual: Individual, traits: Traits) -> None:
    """Set the traits that an event has given an individual."""
    individual._traits = traits


def population_index_of(individual: Individual) -> int:
    """Return the index of the individual's population."""
    return individual._population_index


def set_population(individual: Individual, population_index: int, name: str | None) -> None:
    """Set the index and the name of the individual's population."""
    if population_index or name or population_index_of(individual):
        individual._population_index = population_index
        individual._population = name


def set_registry(individual: Individual, registry: Registry | None) -> None:
    """Set the agent registry that the individual belongs to. None marks it as dead."""
    individual._registry = registry
