"""Everything that depends on Mesa's version or on its private attributes."""

import functools
import itertools
import sys
import warnings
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
    if not hasattr(model, "_ad_mesa_prepared"):
        model._ad_mesa_prepared = True
        _patch_batch_run(model)


def _batch_run_locals(function: str) -> dict[str, Any] | None:
    """The variables of a function of Mesa's `batch_run`, if it is among the present callers."""
    frame: Any = sys._getframe()
    while frame is not None:
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) == (
            "mesa.batchrunner",
            function,
        ):
            return frame.f_locals
        frame = frame.f_back
    return None


def _patch_batch_run(model: mesa.Model) -> None:
    """Keep a model that `batch_run` has made from losing its last row, or its seed unawares."""
    run = _batch_run_locals("_model_run_func")
    if run is None:
        return
    batch = _batch_run_locals("batch_run") or {}
    if batch.get("rng_kwarg_name") in batch.get("parameters", ()):
        warnings.warn(
            f"From Mesa 3.4 on, batch_run replaces the parameter {batch['rng_kwarg_name']!r}, so "
            "these runs do not have the seeds that you gave. Pass batch_run(..., rng=[...])",
            stacklevel=2,
        )
    if hasattr(model, "_default_schedule"):  # Mesa 3.5 reports every row
        return
    step = model.step

    def step_and_count_the_last() -> None:
        # Rows are reported up to `steps` − 1. The model is dropped as soon as they are read.
        step()
        rows = getattr(getattr(model, "datacollector", None), "model_vars", {}).values()
        whole = all(len(column) > model.steps for column in rows)
        if not model.running and whole and model.steps <= run["max_steps"]:
            model.steps += 1

    model.step = step_and_count_the_last


def steps_of(model: mesa.Model) -> int:
    """The number of steps that a model has taken. Mesa 4 has only its clock."""
    return model.steps if hasattr(model, "steps") else int(model.time)


def was_seeded_with(model: mesa.Model, seed: int) -> bool:
    """Whether the model's `rng` began from this seed."""
    return getattr(model, "_rng", None) == np.random.default_rng(seed).bit_generator.state


def set_steps(model: mesa.Model, steps: int) -> None:
    """Put a new model's step count, and Mesa's own clock with it, where a saved run left off.

    No step is taken, but events that the model has scheduled up to then do happen.
    """
    if steps > steps_of(model) and hasattr(model, "_default_schedule"):
        model._default_schedule._current_event.cancel()
        if steps > model.time:
            type(model)._advance_time(model, float(steps))
        model._default_schedule._schedule_next(steps + 1.0)
    if hasattr(model, "steps"):
        model.steps = steps
    if hasattr(model, "time"):
        model.time = float(steps)


def has_scheduled_events(model: mesa.Model, within_step: bool = False) -> bool:
    """Whether anything but the next step is booked on Mesa's own clock."""
    return len(getattr(model, "_event_list", ())) > (0 if within_step else 1)  # it is booked after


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
    by_time = hasattr(collector, "_collection_steps") and hasattr(model, "time")
    collector._agent_records[model.time if by_time else steps_of(model)] = rows


def forget_rows(collector: mesa.DataCollector) -> None:
    """Empty a collector of its model rows and agent rows."""
    for column in collector.model_vars.values():
        column.clear()
    collector._agent_records.clear()
    collector._agenttype_records.clear()
    getattr(collector, "_collection_steps", []).clear()


def _space_contains(space: Any, agent: mesa.Agent) -> bool:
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
            if _space_contains(member, agent):
                return member
    return None
