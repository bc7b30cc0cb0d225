"""The agent registry, which keeps a scheduler's Mesa agents and its engine's arrays in agreement.

The arrays are the truth. Making an agent costs far more than an event, so agents are made after a
run, and for the survivors only. In the other direction, edits to agents wait until the arrays are
next needed, so that any number of them cost one rebuild.

The rest of the package reaches a model's populations through `registries_of(model)`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import mesa
import numpy as np
from mesa.agent import AgentSet
from numpy.typing import ArrayLike

import ad_mesa
from ad_mesa.ecology.effects import EffectKind
from ad_mesa.ecology.functions.individual_state import StateLayout
from ad_mesa.engine import Engine, FamilyTree, Genome, Living, Status
from ad_mesa.engine.state import schema
from ad_mesa.simulation import individual as agents
from ad_mesa.simulation.columns import arrivals
from ad_mesa.simulation.edits import Edits
from ad_mesa.simulation.founders.founding import Newcomers, newcomers
from ad_mesa.simulation.founders.frames import GivenValues, StandardFounders
from ad_mesa.simulation.individual import Individual
from ad_mesa.simulation.vectors import is_within, plain_floats, wrapped_position
from ad_mesa.support import checks, mesa_versions
from ad_mesa.support.types import Floats

_REGISTRIES = "_ad_mesa_registries"  # the attribute of a model that lists them


def registries_of(model: mesa.Model) -> list["AgentRegistry"]:
    """The registries of a model's schedulers, oldest first."""
    return list(getattr(model, _REGISTRIES, ()))


def registry_of(scheduler: "ad_mesa.EventScheduler") -> "AgentRegistry":
    """The registry behind an `EventScheduler`."""
    return next(each for each in registries_of(scheduler.model) if each.scheduler is scheduler)


def checked_type(agent_type: object) -> type[Individual]:
    """Return `agent_type`, or raise TypeError unless it is a usable class of individual."""
    if not (isinstance(agent_type, type) and issubclass(agent_type, Individual)):
        raise TypeError(f"agent_type must be a subclass of Individual, not {agent_type!r}")
    if isinstance(agent_type.inherited, str):
        raise TypeError(f"inherited must be a tuple of names: ({agent_type.inherited!r},)")
    return agent_type


def _remove_all(dead: Iterable[Individual]) -> None:
    """Remove all these agents, even if a subclass's `remove` raises for some."""
    failure = None
    for agent in dead:
        try:
            agent.remove()
        except BaseException as error:
            failure = failure or error
            Individual.remove(agent)
    if failure is not None:
        raise failure


class AgentsOnDemand(mesa.Model):
    """A model that makes agents for its first scheduler only when something asks for them."""

    def _make_agents(self) -> None:
        for registry in registries_of(self)[:1]:
            registry.complete()

    @property
    def agents(self) -> AgentSet:
        """All the agents, every living individual among them."""
        self._make_agents()
        return super().agents

    @property
    def agents_by_type(self) -> dict[type[mesa.Agent], AgentSet]:
        """The agents of each class."""
        self._make_agents()
        return super().agents_by_type

    @property
    def agent_types(self) -> list[type]:
        """The classes of the agents."""
        return list(self.agents_by_type)

    def register_agent(self, agent: mesa.Agent) -> None:
        """Register an agent after all older individuals, so that their order is fixed.

        Args:
            agent: The agent, which Mesa passes as it is being made.
        """
        self._make_agents()
        super().register_agent(agent)

    def remove_all_agents(self) -> None:
        """Remove every agent, and so the whole population."""
        self._make_agents()
        super().remove_all_agents()


@dataclass(eq=False, repr=False)
class AgentRegistry:
    """One scheduler's individuals: their engine, and their agents.

    Attributes:
        scheduler: The `EventScheduler` through which users see it.
        engine: The arrays, which may lack the latest edits; `current()` has them all.
        kinds: The class of agent for each population.
        seed: The seed from which newcomers' positions and genotypes are drawn.
        agents: The living individuals that are agents already, by id.
        plain: Whether all have been plain `Individual`s, whose making runs no user's code.
    """

    model: mesa.Model
    scheduler: "ad_mesa.EventScheduler"
    engine: Engine
    kinds: list[type[Individual]]
    seed: list[int]

    def __post_init__(self) -> None:
        self.agents: dict[int, Individual] = {}
        self.plain = set(self.kinds) == {Individual}
        self._edits = Edits(self.engine)
        self._lacks_agents = False  # some of the living are not agents yet

    def found(self, founders: Newcomers) -> None:
        """Begin the population with these founders, and make it one of its model's."""
        mesa_versions.prepare(self.model)
        self.engine.reset(*self._arrivals(founders), self.engine.packed)
        self.model.agent_id_counter += len(founders.traits)
        setattr(self.model, _REGISTRIES, [*registries_of(self.model), self])
        self._update_agents({})

    def _arrivals(self, found: Newcomers) -> tuple[Floats, Floats]:
        return arrivals(self.engine, found, self.model.agent_id_counter, self.seed)

    def resume_from(
        self,
        traits: Floats,
        metadata: Floats,
        tree: FamilyTree | None,
        clock: tuple[float, int],
        levels: Mapping[str, float],
    ) -> None:
        """Put a saved population in this one's place, and set the clock to when it was saved.

        The newcomers take their classes and inherited attributes from those they replace, in turn.
        """
        replaced = list(self.agents.values())
        ancestors = {-2 - number: agent for number, agent in enumerate(replaced)}  # unused ids
        metadata = metadata.copy()
        if ancestors:
            metadata[:, schema.ANCHOR] = np.resize(list(ancestors), len(metadata))
        self.engine.resume_from(traits, metadata, tree, clock, levels)
        self.agents.clear()
        self._edits.clear()
        self._update_agents(ancestors)

    # From the arrays to the agents

    def advance(self, events: int, time: float) -> Status:
        """Run to this many events in all, or to this time, and bring the agents up to date."""
        engine = self.current()
        engine.counters["next_id"] = self.model.agent_id_counter
        try:
            return engine.advance(events, time)
        finally:
            self.model.agent_id_counter = engine["next_id"]
            self._update_agents(self._take_dead())

    def _take_dead(self) -> dict[int, Individual]:
        if not self.agents:
            return {}
        known = np.fromiter(self.agents, np.int64, len(self.agents))
        gone = known[~np.isin(known, self.engine.reading.living.ids)]
        return {identity: self.agents.pop(identity) for identity in np.sort(gone).tolist()}

    def _update_agents(self, dead: dict[int, Individual]) -> None:
        """Make agents of the newborn, unless that can wait, and remove those of the dead."""
        for agent in dead.values():
            agents.set_registry(agent, None)
        self._follow_updates()
        if self._can_wait():
            self._lacks_agents = False  # or removing the dead would make all the others
            try:
                _remove_all(dead.values())
            finally:
                self._lacks_agents = True
            return
        self._lacks_agents = True
        try:
            self.complete(dead)
        finally:  # offspring may inherit a cell, so their dead ancestors leave only now
            _remove_all(dead.values())

    def _follow_updates(self) -> None:
        """Give the agents any populations and traits that events have changed."""
        kinds = set(self.engine.packed.effects["kind"].tolist())
        if not self.agents or kinds <= {EffectKind.GIVE_BIRTH, EffectKind.DIE, EffectKind.MOVE}:
            return
        living = self.engine.reading.living
        rows = np.searchsorted(living.ids, list(self.agents))
        found = living.population_indices[rows].tolist(), living.traits[rows]
        for agent, index, traits in zip(list(self.agents.values()), *found, strict=True):
            agents.update_traits(agent, traits[: self.engine.dimensions[index]].copy())
            if agents.population_index_of(agent) != index:
                self._change_population(agent, index)

    def _change_population(self, agent: Individual, population_index: int) -> None:
        """Move an agent to another population, and to that population's class if it has one."""
        kind = self._kind_after(agent, population_index)
        agents.set_population(agent, population_index, self.name_of(population_index))
        if kind is not type(agent):
            own = dict(vars(agent))
            self.model.deregister_agent(agent)
            agent.__class__ = kind
            kind.__init__(agent, self.model)
            agent.__dict__.update(own)

    def _kind_after(self, ancestor: Individual | None, population_index: int) -> type[Individual]:
        """The class for an individual: its ancestor's, unless their populations' classes differ."""
        kind = self.kinds[population_index]
        if ancestor is None or self.kinds[agents.population_index_of(ancestor)] is not kind:
            return kind
        return type(ancestor)

    def name_of(self, population_index: int) -> str | None:
        """The name of a population, if it is one of a community."""
        return self.engine.packed.resolved.names[population_index]

    def _can_wait(self) -> bool:
        """Whether making agents can be put off. If so, arrange that reading them will make them."""
        on_demand = isinstance(self.model, AgentsOnDemand) and registries_of(self.model)[0] is self
        if not (on_demand and self.plain):
            return False
        return mesa_versions.call_before_reading(self.model, Individual, self.complete)

    def complete(self, dead: dict[int, Individual] | None = None) -> dict[int, Individual]:
        """Make an agent of every living individual, and return them all by id."""
        if not self._lacks_agents:
            return self.agents
        self._lacks_agents = False
        traits, metadata, _ = self.engine.reading.living
        ancestors = {} if self.plain else {**self.agents, **(dead or {})}
        columns = metadata[:, [schema.ID, schema.ANCHOR, schema.POPULATION_INDEX]].astype(np.int64)
        try:
            for row, (identity, anchor, population_index) in enumerate(columns.tolist()):
                if identity not in self.agents and identity not in self._edits.agents:
                    ancestor = ancestors.get(anchor)
                    kind = self._kind_after(ancestor, population_index)
                    agent = self._make(kind, identity, traits[row], metadata[row])
                    if ancestor is not None:
                        agent.inherit(ancestor)
        except BaseException:
            self._lacks_agents = True
            raise
        self.engine.anchor()
        return self.agents

    def _make(
        self, kind: type[Individual], identity: int, traits: Floats, metadata: Floats
    ) -> Individual:
        index, parent = int(metadata[schema.POPULATION_INDEX]), int(metadata[schema.PARENT])
        agent = agents.uninitialised(kind, identity, traits[: self.engine.dimensions[index]].copy())
        agents.set_population(agent, index, self.name_of(index))
        agents.set_registry(agent, self)
        agent.parent_id = None if parent < 0 else parent
        agent.birth_time = float(metadata[schema.BORN])
        if len(metadata) > schema.BASE_WIDTH:
            agents.set_parents(agent, metadata)
            agents.set_traits(agent, self.engine.packed.genomes[index], metadata, agent.traits)
        self.agents[identity] = agent
        try:
            kind.__init__(agent, self.model)
        except BaseException:
            self.agents.pop(identity, None)
            agents.set_registry(agent, None)
            mesa_versions.deregister_if_registered(self.model, agent)
            raise
        if not hasattr(agent, "model"):
            del self.agents[identity]
            raise TypeError(f"{kind.__name__}.__init__ must call super().__init__(model)")
        return agent

    def rate_of(self, identity: int, kind: int) -> float:
        """An individual's present rate of the kind BIRTH_RATE or DEATH_RATE."""
        return self.current().reading.rate_of(identity, kind)

    # From the agents to the arrays

    def usable(
        self, traits: StandardFounders, ages: GivenValues = None, positions: GivenValues = None
    ) -> tuple[Floats, Floats]:
        """Traits and metadata for newcomers. Raises ValueError if no individual could have them."""
        engine = self.engine
        found = newcomers(engine.packed.resolved, engine.dimensions, traits, ages, positions)
        table, metadata = self._arrivals(found)
        engine.fields_of(table, metadata)
        return table, metadata

    def _usable_in(
        self, population_index: int, traits: ArrayLike, position: ArrayLike | None
    ) -> tuple[Floats, Floats]:
        """Like `usable`, for one individual that exists already and so has no genotype drawn."""
        engine = self.engine
        name = self.name_of(population_index)
        given = traits if name is None else {name: traits}
        found = newcomers(engine.packed.resolved, engine.dimensions, given, positions=position)
        _, metadata = self._arrivals(found)
        engine.fields_of(found.traits, metadata)
        d = engine.dimensions[population_index]
        if len(metadata) != 1:
            raise ValueError(f"An individual has {d} trait(s), so not {traits!r}")
        return found.traits[0, :d], metadata[0]

    @property
    def state_layout(self) -> StateLayout:
        """What its individuals have beside their traits."""
        return self.engine.packed.resolved.state_layout

    def metadata_of(self, identity: int) -> Floats:
        """An individual's metadata, with any edits to its position and genotype."""
        return self._edits.metadata_of(identity)

    def position_of(self, identity: int) -> Floats | None:
        """An individual's position, if there is a space."""
        axes = self.state_layout.axes
        return self.metadata_of(identity)[schema.POSITION :][:axes] if axes else None

    def place(self, identity: int, position: ArrayLike) -> None:
        """Note a new position for an agent."""
        agent = self.agents[identity]
        if position is None:
            raise ValueError("An individual in a Space needs a position. To take it out, remove it")
        space = self.state_layout.space
        assert space is not None
        population_index = agents.population_index_of(agent)
        point = plain_floats(position, len(space.size))
        if point is None:
            point = checks.array("position", position, ndim=(0, 1, 2)).ravel().tolist()
        point = wrapped_position(point, space)
        is_inside = is_within(point, space)
        traits = agents.traits_of(agent)
        if not (is_inside and self._edits.passes(population_index, traits.tolist(), point)):
            _, checked = self._usable_in(population_index, traits[None], point)
            point = checked[schema.POSITION :][: len(point)].tolist()
        self._edits.move(identity, agent, point)

    def change_genotype(self, identity: int, genotype: ArrayLike) -> None:
        """Note new alleles for an agent, and give it the traits that follow."""
        agent = self.agents[identity]
        population_index = agents.population_index_of(agent)
        genome = self.engine.packed.genomes[population_index]
        assert genome is not None
        alleles = genome.checked(genotype)[None]
        position = self.position_of(identity)
        traits, _ = self._usable_in(population_index, genome.traits_of(alleles), position)
        metadata = self._edits.metadata_of(identity)
        metadata[genome.columns] = genome.packed(alleles)[0]
        self._edits.metadata[identity] = metadata
        self._edits.agents[identity] = agent
        agents.set_traits(agent, genome, metadata, traits)

    def require_room(self, more: int) -> None:
        """Raise if so many more individuals would be too many."""
        size = len(self.complete()) + more
        if size > self.engine.limit:
            raise ValueError(f"{size} individuals exceed max_population={self.engine.limit}")

    def add(
        self, traits: Floats, metadata: Floats, kind: type[Individual] | None
    ) -> list[Individual]:
        """Make new individuals."""
        kinds = self.kinds if kind is None else [checked_type(kind)] * len(self.kinds)
        made = []
        for row, own in zip(traits, metadata, strict=True):
            identity = self.model.agent_id_counter
            self.model.agent_id_counter += 1
            self._edits.metadata[identity] = own
            agent = self._make(kinds[int(own[schema.POPULATION_INDEX])], identity, row, own)
            made.append(agent)
            if identity in self.agents:  # its own __init__ may have removed it
                self._register(identity, agent)
        return made

    def adopt(self, individual: Individual, population_index: int) -> None:
        """Move a living individual into a population, from another or from another scheduler."""
        if not isinstance(individual, Individual):
            raise TypeError(f"adopt takes one Individual, not {individual!r}")
        if individual.scheduler is None or individual.model is not self.model:
            raise ValueError(f"{individual!r} must be alive, and in this scheduler's model")
        origin = registry_of(individual.scheduler)
        if origin is self and agents.population_index_of(individual) == population_index:
            return
        identity = individual.unique_id
        position = origin.position_of(identity) if self.state_layout.space else None
        traits, metadata = self._usable_in(population_index, individual.traits[None], position)
        genome = self.engine.packed.genomes[population_index]
        _carry_over(origin, individual, genome, metadata)
        self.require_room(origin is not self)
        if origin is self:
            self._change_population(individual, population_index)
        else:
            origin.release(identity)
            agents.set_population(individual, population_index, self.name_of(population_index))
        self._edits.metadata[identity] = metadata
        self._register(identity, individual)
        if self.engine.packed.resolved.has_sex:
            agents.set_parents(individual, metadata)
        agents.set_traits(individual, genome, metadata, traits)  # a trait may wrap here

    def transfer(self, individual: Individual, population: str) -> None:
        """Move an individual to another population of its community."""
        self.adopt(individual, self.engine.packed.resolved.index_of(population))

    def _register(self, identity: int, agent: Individual) -> None:
        agents.set_registry(agent, self)
        self.agents[identity] = self._edits.agents[identity] = agent
        self._edits.changes_members = True
        self.plain &= type(agent) is Individual

    def change(self, identity: int, traits: ArrayLike) -> Floats:
        """Note new traits for an agent. Returns them as a checked vector."""
        agent = self.agents[identity]
        population_index = agents.population_index_of(agent)
        if self.engine.packed.genomes[population_index]:
            raise ValueError("These traits follow from loci. Assign another genotype instead")
        position = self.position_of(identity)
        numbers = plain_floats(traits, self.engine.dimensions[population_index])
        if numbers and self._edits.passes(
            population_index, numbers, () if position is None else position
        ):
            checked = np.array(numbers)
        else:
            checked, _ = self._usable_in(population_index, traits, position)
        self._edits.agents[identity] = agent
        return checked

    def release(self, identity: int) -> None:
        """Note that an agent has left the population."""
        agents.set_registry(self.agents.pop(identity), None)
        self._edits.agents[identity] = None
        self._edits.changes_members = True

    def current(self) -> Engine:
        """The engine, with all edits in effect."""
        self._edits.apply()
        return self.engine

    @property
    def living(self) -> Living:
        """The living, with all edits in effect."""
        return self.current().reading.living

    def positions(self) -> tuple[Living, Floats]:
        """The living as the engine last saw them, and their present positions.

        Moves alone do not make the engine look, since agents may move and look about in turn.
        """
        if self._edits.changes_members:
            self._edits.apply()
        return self._edits.positions()

    def traits_by_population(self) -> list[Floats]:
        """The (N, d) traits of each population."""
        return [each.copy() for each in self.current().reading.traits_by_population]


def _carry_over(
    origin: AgentRegistry, individual: Individual, ours: Genome | None, metadata: Floats
) -> None:
    """Copy an adopted individual's father, mate and alleles into its new `metadata`.

    Args:
        ours: The genome of the population that adopts it.
    """
    before = origin.metadata_of(individual.unique_id)
    theirs = origin.engine.packed.genomes[agents.population_index_of(individual)]
    if ours and not (theirs and (theirs.loci, theirs.bounds) == (ours.loci, ours.bounds)):
        raise ValueError(
            f"{individual!r} does not have the loci of the population that is to adopt it. To "
            "have a genotype drawn for its traits, use add"
        )
    if min(len(before), len(metadata)) > schema.BASE_WIDTH:
        shared = slice(schema.BASE_WIDTH, schema.MATE + len(individual.traits))
        metadata[shared] = before[shared]
    if ours and theirs:
        metadata[ours.columns] = before[theirs.columns]
