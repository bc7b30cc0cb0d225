"""Keeps a population's Mesa agents and its engine's arrays in agreement.

Arrays are the truth. Making an agent costs far more than an event, so agents are made after a
run, for the survivors only. In the other direction, edits to agents wait here until the arrays are
next needed, so that any number of them cost one rebuild.

This is also the declared way to a population for the rest of the package: `rosters_of(model)`.
"""

from collections.abc import Iterable
from typing import Any

import mesa
import numpy as np
from numpy.typing import ArrayLike

from ad_mesa import agents, checks, mesa_versions
from ad_mesa.agents import Individual
from ad_mesa.checks import Floats
from ad_mesa.engine import Engine, FamilyTree, Population, Status
from ad_mesa.engine import layout as lay

_ROSTERS = "_ad_mesa_rosters"  # the attribute of a model that lists them


def rosters_of(model: Any) -> list["Roster"]:
    """The rosters of a model's populations, oldest first."""
    return list(getattr(model, _ROSTERS, ()))


def roster_of(scheduler: Any) -> "Roster":
    """The roster behind an `EventScheduler`."""
    return next(each for each in rosters_of(scheduler.model) if each.scheduler is scheduler)


def new_life(ids: ArrayLike, parent_ids: ArrayLike, birth_times: ArrayLike) -> Floats:
    """The engine's life columns, for individuals that have no place in a family tree yet."""
    life = np.full((np.size(ids), lay.LIFE), -1.0)
    life[:, lay.ID] = life[:, lay.ANCHOR] = ids
    life[:, lay.PARENT] = parent_ids
    life[:, lay.BORN] = birth_times
    return life


def checked_type(agent_type: Any) -> type[Individual]:
    """`agent_type`, if individuals can be of it."""
    if not (isinstance(agent_type, type) and issubclass(agent_type, Individual)):
        raise TypeError(f"agent_type must be a subclass of Individual, not {agent_type!r}")
    if isinstance(agent_type.inherited, str):
        raise TypeError(f"inherited must be a tuple of names: ({agent_type.inherited!r},)")
    return agent_type


def _remove_all(dead: Iterable[Individual]) -> None:
    """Remove every one, even if a subclass's `remove` raises for some."""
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
    """A model whose first population's individuals become agents when something looks for them."""

    def _make_agents(self) -> None:
        for roster in rosters_of(self)[:1]:
            roster.complete()

    @property
    def agents(self) -> Any:
        """All the agents, every living individual among them."""
        self._make_agents()
        return super().agents

    @property
    def agents_by_type(self) -> Any:
        """The agents of each class."""
        self._make_agents()
        return super().agents_by_type

    @property
    def agent_types(self) -> list[type]:
        """The classes of the agents."""
        return list(self.agents_by_type)

    def register_agent(self, agent: mesa.Agent) -> None:
        """Register an agent after all older individuals, so that looking changes no order."""
        self._make_agents()
        super().register_agent(agent)

    def remove_all_agents(self) -> None:
        """Remove every agent, and so the whole population."""
        self._make_agents()
        super().remove_all_agents()


class Roster:
    """One population: its engine, and its agents.

    Attributes:
        scheduler: The `EventScheduler` through which users see it.
        engine: The arrays, which may lack the latest edits; `current()` has them all.
        agents: The living individuals that are agents already, by id.
        plain: Whether all have been plain `Individual`s, whose making runs no user's code.
    """

    def __init__(self, model: mesa.Model, scheduler: Any, engine: Engine, kind: type[Individual]):
        self.model = model
        self.scheduler = scheduler
        self.engine = engine
        self.agents: dict[int, Individual] = {}
        self.plain = kind is Individual
        self._kind = kind
        self._edits: dict[int, Individual | None] = {}
        self._behind = False  # some of the living are not agents yet

    def found(self, traits: Floats) -> None:
        """Begin the population with these founders, and make it one of its model's."""
        mesa_versions.prepare(self.model)
        ids = self.model.agent_id_counter + np.arange(len(traits))
        self.engine.reset(traits, new_life(ids, -1, 0.0), self.engine.packed)
        self.model.agent_id_counter += len(traits)
        setattr(self.model, _ROSTERS, [*rosters_of(self.model), self])
        self._catch_up({})

    def resettle(
        self, traits: Floats, life: Floats, tree: FamilyTree | None, time: float, events: int
    ) -> None:
        """Put a saved population in this one's place, and set the clock to when it was saved.

        The newcomers take their classes and inherited attributes from those they replace, in turn.
        """
        replaced = list(self.agents.values())
        ancestors = {-2 - number: agent for number, agent in enumerate(replaced)}  # no one's ids
        life = life.copy()
        if ancestors:
            life[:, lay.ANCHOR] = np.resize(list(ancestors), len(life))
        self.engine.resettle(traits, life, tree, time, events)
        self.agents.clear()
        self._edits.clear()
        self._catch_up(ancestors)

    # From the arrays to the agents

    def advance(self, events: int, time: float) -> Status:
        """Run to this many events in all, or to this time, and bring the agents up to date."""
        engine = self.current()
        engine.tally["next_id"] = self.model.agent_id_counter
        try:
            return engine.advance(events, time)
        finally:
            self.model.agent_id_counter = engine["next_id"]
            self._catch_up(self._take_dead())

    def _take_dead(self) -> dict[int, Individual]:
        if not self.agents:
            return {}
        known = np.fromiter(self.agents, np.int64, len(self.agents))
        gone = known[~np.isin(known, self.engine.reading.population.ids)]
        return {identity: self.agents.pop(identity) for identity in np.sort(gone).tolist()}

    def _catch_up(self, dead: dict[int, Individual]) -> None:
        """Make the newborn into agents, unless that can wait, and remove the dead."""
        for agent in dead.values():
            agents.move(agent, None)
        if self._can_wait():
            self._behind = False  # or Mesa, in removing the dead, would count as looking
            try:
                _remove_all(dead.values())
            finally:
                self._behind = True
            return
        self._behind = True
        try:
            self.complete(dead)
        finally:  # offspring may inherit a cell, so their dead ancestors leave only now
            _remove_all(dead.values())

    def _can_wait(self) -> bool:
        """Whether agents can be left unmade. If so, see to it that any look will make them."""
        on_demand = isinstance(self.model, AgentsOnDemand) and rosters_of(self.model)[0] is self
        if not (on_demand and self.plain):
            return False
        return mesa_versions.call_before_reading(self.model, Individual, self.complete)

    def complete(self, dead: dict[int, Individual] | None = None) -> dict[int, Individual]:
        """Make an agent of every living individual, and return them all by id."""
        if not self._behind:
            return self.agents
        self._behind = False
        traits, life, _ = self.engine.reading.population
        ancestors = {} if self.plain else {**self.agents, **(dead or {})}
        try:
            for row, (identity, parent, born, anchor, _) in enumerate(life.tolist()):
                if identity not in self.agents and identity not in self._edits:
                    ancestor = ancestors.get(anchor)
                    kind = self._kind if ancestor is None else type(ancestor)
                    agent = self._make(kind, int(identity), int(parent), born, traits[row])
                    if ancestor is not None:
                        agent.inherit(ancestor)
        except BaseException:
            self._behind = True
            raise
        self.engine.anchor()
        return self.agents

    def _make(
        self, kind: type[Individual], identity: int, parent: int, born: float, traits: Floats
    ) -> Individual:
        agent = agents.uninitialised(kind, identity, traits.copy())
        agents.move(agent, self)
        agent.parent_id = None if parent < 0 else parent
        agent.birth_time = born
        self.agents[identity] = agent
        try:
            kind.__init__(agent, self.model)
        except BaseException:
            self.agents.pop(identity, None)
            agents.move(agent, None)
            mesa_versions.deregister_if_registered(self.model, agent)
            raise
        if not hasattr(agent, "model"):
            del self.agents[identity]
            raise TypeError(f"{kind.__name__}.__init__ must call super().__init__(model)")
        return agent

    def birth_rate_of(self, identity: int) -> float:
        """An individual's present birth rate."""
        return self.current().reading.rate_of(identity, lay.BIRTH)

    def death_rate_of(self, identity: int) -> float:
        """An individual's present death rate."""
        return self.current().reading.rate_of(identity, lay.MORTALITY)

    # From the agents to the arrays

    def usable(self, traits: ArrayLike) -> Floats:
        """The traits as a table. Raises ValueError if no individual could have them."""
        table = checks.trait_table("traits", traits, self.engine.d)
        self.engine.describe(table)
        return table

    def add(self, traits: Floats, kind: type[Individual] | None) -> list[Individual]:
        """Make new individuals."""
        kind = checked_type(kind or self._kind)
        made = []
        for row in traits:
            identity = self.model.agent_id_counter
            self.model.agent_id_counter += 1
            agent = self._make(kind, identity, -1, self.engine["time"], row)
            made.append(agent)
            if identity in self.agents:  # its own __init__ may have removed it
                self.enrol(identity, agent)
        return made

    def enrol(self, identity: int, agent: Individual) -> None:
        """Note that an agent has joined the population."""
        agents.move(agent, self)
        self.agents[identity] = self._edits[identity] = agent
        self.plain &= type(agent) is Individual

    def change(self, identity: int, traits: ArrayLike) -> Floats:
        """Note new traits for an agent. Returns them as a checked vector."""
        table = self.usable(traits)
        if len(table) != 1:
            raise ValueError(f"An individual has {self.engine.d} trait(s), so not {traits!r}")
        self._edits[identity] = self.agents[identity]
        return table[0]

    def release(self, identity: int) -> None:
        """Note that an agent has left the population."""
        agents.move(self.agents.pop(identity), None)
        self._edits[identity] = None

    def current(self) -> Engine:
        """The engine, with all edits in effect."""
        if self._edits:
            self._apply_edits()
        return self.engine

    @property
    def population(self) -> Population:
        """The living, with all edits in effect."""
        return self.current().reading.population

    def _apply_edits(self) -> None:
        traits, life, _ = self.engine.reading.population
        present = {key: agent for key, agent in self._edits.items() if agent is not None}
        joining = new_life(
            list(present),
            [agent.parent_id or -1 for agent in present.values()],
            [agent.birth_time for agent in present.values()],
        )
        _, old, new = np.intersect1d(life[:, lay.ID], joining[:, lay.ID], return_indices=True)
        joining[new, lay.NODE] = life[old, lay.NODE]
        stay = ~np.isin(life[:, lay.ID], list(self._edits))
        life = np.vstack([life[stay], joining])
        traits = np.vstack([traits[stay], *(agent.traits for agent in present.values())])
        order = np.argsort(life[:, lay.ID])
        self.engine.reset(traits[order], life[order])
        self._edits.clear()
