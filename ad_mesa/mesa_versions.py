"""Everything that depends on Mesa's version or on its private attributes."""

import functools
import itertools
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import mesa
import numpy as np
from mesa.agent import AgentSet

# What Mesa 3.5 writes into every subclass of its Model.
CLASS_ATTRIBUTES = ("observables",)


class _IdCounter:
    """Mesa 3.3's id counter, kept on the model as it is from 3.4 on."""

    def __init__(self, model: mesa.Model):
        self.model = model

    def __next__(self) -> int:
        self.model.agent_id_counter += 1
        return self.model.agent_id_counter - 1


class _IdCounters(defaultdict):
    """Stands in for Mesa 3.3's `Agent._ids`, and acts as it does for models with no scheduler.

    That table keeps every model alive for ever, and is left behind by pickle and deepcopy.
    """

    def __missing__(self, model: mesa.Model) -> Any:
        if hasattr(model, "agent_id_counter"):
            return _IdCounter(model)
        return super().__missing__(model)


if hasattr(mesa.Agent, "_ids"):
    mesa.Agent._ids = _IdCounters(functools.partial(itertools.count, 1), mesa.Agent._ids)


def _advance_time(model: mesa.Model, until: float) -> None:
    """Mesa 3.5 books a step when the one before returns, so an exception ends all stepping."""
    try:
        type(model)._advance_time(model, until)
    except BaseException:
        steps = model._default_schedule
        if steps.is_active and steps._current_event not in model._event_list:
            steps._schedule_next(model.time + 1)
        raise


def prepare(model: mesa.Model) -> None:
    """Give the model an `agent_id_counter`, and steps that go on after an exception."""
    if not hasattr(model, "agent_id_counter"):
        model.agent_id_counter = next(mesa.Agent._ids.pop(model, itertools.count(1)))
    if hasattr(model, "_default_schedule"):
        model._advance_time = functools.partial(_advance_time, model)


def was_seeded_with(model: mesa.Model, seed: int) -> bool:
    """Whether the model's `rng` began from this seed."""
    return getattr(model, "_rng", None) == np.random.default_rng(seed).bit_generator.state


def set_steps(model: mesa.Model, steps: int) -> None:
    """Put a new model's step count, and Mesa's own clock with it, where a saved run left off.

    No step is taken, but events that the model has scheduled up to then do happen.
    """
    if steps > model.steps and hasattr(model, "_default_schedule"):
        model._default_schedule._current_event.cancel()
        if steps > model.time:
            type(model)._advance_time(model, float(steps))
        model._default_schedule._schedule_next(steps + 1.0)
    model.steps = steps
    if hasattr(model, "time"):
        model.time = float(steps)


def has_scheduled_events(model: mesa.Model) -> bool:
    """Whether anything but the next step is booked on Mesa's own clock."""
    return len(getattr(model, "_event_list", ())) > 1


def registered_types(model: mesa.Model) -> set[type]:
    """The classes of the agents that have been made, found without making any more."""
    return set(model._agents_by_type)


def deregister_if_registered(model: mesa.Model, agent: mesa.Agent) -> None:
    """Take back an agent whose `__init__` failed, before or after Mesa had registered it."""
    if agent in model._all_agents:
        model.deregister_agent(agent)


_ModelsAgentSet: Any = getattr(mesa.model, "_HardKeyAgentSet", AgentSet)


class _WatchedAgentSet(_ModelsAgentSet):
    """A model's own set of agents, which calls a function whenever its members are asked for."""

    _before_reading: Callable[[], Any] | None = None

    @property
    def _agents(self) -> Any:
        if self._before_reading is not None:
            self._before_reading()
        return self.__dict__["_agents"]

    @_agents.setter
    def _agents(self, members: Any) -> None:
        self.__dict__["_agents"] = members

    def __copy__(self) -> AgentSet:
        return AgentSet(self, self.random)

    def __getstate__(self) -> dict[str, Any]:
        # Pickling is no look: agents made now would be missing from what is pickled already.
        return {**self.__dict__, "_agents": list(self.__dict__["_agents"])}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._update(state["_agents"])


def call_before_reading(model: mesa.Model, kind: type, function: Callable[[], Any]) -> bool:
    """Have the model's live sets of agents of this class call `function` before they are read.

    They stay the same objects, so whoever holds one sees no difference. False if it cannot be done.
    """
    agent_sets = [model._all_agents]
    if kind in model._agents_by_type:
        agent_sets.append(model._agents_by_type[kind])
    for agent_set in agent_sets:
        if type(agent_set) not in (_ModelsAgentSet, _WatchedAgentSet):
            return False
        agent_set.__class__ = _WatchedAgentSet
        agent_set._before_reading = function
    return True


def file_agent_rows(collector: mesa.DataCollector, model: mesa.Model, rows: Any) -> None:
    """Put one collection's agent rows where `mesa.batch_run` looks for them."""
    collector._agent_records[model.steps] = rows


def forget_rows(collector: mesa.DataCollector) -> None:
    """Empty a collector of its model rows and agent rows."""
    for column in collector.model_vars.values():
        column.clear()
    collector._agent_records.clear()
    getattr(collector, "_collection_steps", []).clear()


def _holds(space: Any, agent: mesa.Agent) -> bool:
    spaces = sys.modules["mesa.space"]
    if isinstance(space, spaces.ContinuousSpace):
        return agent in space._agent_to_index
    if isinstance(space, spaces.NetworkGrid):
        return agent.pos in space.G and agent in space.G.nodes[agent.pos]["agent"]
    if not isinstance(space, spaces._Grid) or not isinstance(agent.pos, tuple):
        return False
    on_grid = all(isinstance(k, int | np.integer) for k in agent.pos)
    return (
        on_grid
        and not space.out_of_bounds(agent.pos)
        and agent in space.get_cell_list_contents([agent.pos])
    )


def space_holding(agent: mesa.Agent) -> Any:
    """The `mesa.space` that an agent is in, among its model's attributes and lists of spaces."""
    if "mesa.space" not in sys.modules or vars(agent).get("pos") is None:
        return None
    for value in vars(agent.model).values():
        members: Iterable[Any] = [value]
        if isinstance(value, dict):
            members = value.values()
        elif isinstance(value, list | tuple):
            members = value
        for member in itertools.takewhile(lambda each: hasattr(each, "place_agent"), members):
            if _holds(member, agent):
                return member
    return None
