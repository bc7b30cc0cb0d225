"""Keeps a scheduler's Mesa agents and its engine's arrays in agreement.

Arrays are the truth. Making an agent costs far more than an event, so agents are made after a
run, for the survivors only. In the other direction, edits to agents wait here until the arrays are
next needed, so that any number of them cost one rebuild.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ad_mesa.agents import Individual
from ad_mesa.checks import Floats
from ad_mesa.engine import layout as lay
from ad_mesa.engine.engine import Engine

if TYPE_CHECKING:
    from ad_mesa.scheduler import EventScheduler


def new_life(first_id: int, count: int, time: float) -> Floats:
    """The life columns of individuals with no parent."""
    life = np.full((count, lay.LIFE), -1.0)
    life[:, lay.ID] = life[:, lay.ANCHOR] = first_id + np.arange(count)
    life[:, lay.BORN] = time
    return life


def _checked(agent_type: Any) -> type[Individual]:
    if not (isinstance(agent_type, type) and issubclass(agent_type, Individual)):
        raise TypeError(f"agent_type must be a subclass of Individual, not {agent_type!r}")
    if isinstance(agent_type.inherited, str):
        raise TypeError(f"inherited must be a tuple of names: ({agent_type.inherited!r},)")
    return agent_type


def _remove_all(agents: Iterable[Individual]) -> None:
    """Remove every one, even if a subclass's `remove` raises for some."""
    failure = None
    for agent in agents:
        try:
            agent.remove()
        except BaseException as error:
            failure = failure or error
            Individual.remove(agent)
    if failure is not None:
        raise failure


class Roster:
    """The agents of one scheduler.

    Attributes:
        agents: The living individuals that are agents already, by id.
        plain: Whether all have been plain `Individual`s, whose making runs no user's code.
    """

    def __init__(self, scheduler: "EventScheduler", agent_type: type[Individual]):
        self.agents: dict[int, Individual] = {}
        self._scheduler, self._type = scheduler, _checked(agent_type)
        self._edits: dict[int, Individual | None] = {}
        self.plain = agent_type is Individual
        self._behind = False  # some of the living are not agents yet

    def catch_up(self, engine: Engine) -> None:
        """After a run: make the newborn into agents, unless that can wait, and remove the dead."""
        dead: dict[int, Individual] = {}
        if self.agents:
            known = np.fromiter(self.agents, np.int64, len(self.agents))
            gone = known[
                ~np.isin(known, engine.reading.population.life[:, lay.ID].astype(np.int64))
            ]
            dead = {each: self.agents.pop(each) for each in np.sort(gone).tolist()}
        for agent in dead.values():
            agent._scheduler = None
        self._behind = True
        can_wait = getattr(self._scheduler.model, "_makes_agents_on_demand", None)
        try:
            # Offspring may inherit a cell, so their dead ancestors leave only afterwards.
            if not (self.plain and can_wait and can_wait(self._scheduler)):
                self.complete(dead)
        finally:
            _remove_all(dead.values())

    def complete(self, dead: dict[int, Individual] | None = None) -> dict[int, Individual]:
        """Make an agent of every living individual, and return them all by id."""
        if not self._behind:
            return self.agents
        self._behind, engine = False, self._scheduler._engine
        traits, life, _ = engine.reading.population
        ancestors = {} if self.plain else {**self.agents, **(dead or {})}
        try:
            for row, (identity, parent, born, anchor, _) in enumerate(life.tolist()):
                if identity not in self.agents and identity not in self._edits:
                    ancestor = ancestors.get(anchor)
                    kind = self._type if ancestor is None else type(ancestor)
                    agent = self._make(kind, int(identity), int(parent), born, traits[row])
                    if ancestor is not None:
                        agent.inherit(ancestor)
        except BaseException:
            self._behind = True
            raise
        engine.anchor()
        return self.agents

    def _make(
        self, kind: type[Individual], identity: int, parent: int, born: float, traits: Floats
    ) -> Individual:
        agent = kind.__new__(kind)
        agent._scheduler, agent._id, agent._traits = self._scheduler, identity, traits.copy()
        agent.parent_id, agent.birth_time = None if parent < 0 else parent, born
        self.agents[identity] = agent
        try:
            kind.__init__(agent, self._scheduler.model)
        except BaseException:
            self.agents.pop(identity, None)
            agent._scheduler = None
            if agent in self._scheduler.model._all_agents:
                self._scheduler.model.deregister_agent(agent)
            raise
        if not hasattr(agent, "model"):
            del self.agents[identity]
            raise TypeError(f"{kind.__name__}.__init__ must call super().__init__(model)")
        return agent

    def add(self, traits: Floats, kind: type[Individual] | None, time: float) -> list[Individual]:
        """Make new individuals."""
        kind, model, made = _checked(kind or self._type), self._scheduler.model, []
        for row in traits:
            model.agent_id_counter += 1
            made.append(self._make(kind, model.agent_id_counter - 1, -1, time, row))
            if made[-1].scheduler is self._scheduler:
                self.enrol(made[-1])
        return made

    def enrol(self, agent: Individual) -> None:
        """Note that an agent has joined the population, or has new traits."""
        agent._scheduler = self._scheduler
        self.agents[agent._id] = self._edits[agent._id] = agent
        self.plain &= type(agent) is Individual

    def release(self, agent: Individual) -> None:
        """Note that an agent has left the population."""
        agent._scheduler = self._edits[agent._id] = None
        del self.agents[agent._id]

    def apply_edits(self, engine: Engine) -> None:
        """Rebuild the engine's population, if anything has been edited."""
        if not self._edits:
            return
        traits, life, _ = engine.reading.population
        present = [agent for agent in self._edits.values() if agent is not None]
        rows = [(a._id, a.parent_id or -1, a.birth_time, a._id, -1) for a in present]
        joining = np.array(rows, np.float64).reshape(-1, lay.LIFE)
        _, old, new = np.intersect1d(life[:, lay.ID], joining[:, lay.ID], return_indices=True)
        joining[new, lay.NODE] = life[old, lay.NODE]
        stay = ~np.isin(life[:, lay.ID], list(self._edits))
        life = np.vstack([life[stay], joining])
        traits = np.vstack([traits[stay], *(agent._traits for agent in present)])
        order = np.argsort(life[:, lay.ID])
        engine.reset(traits[order], life[order])
        self._edits.clear()
