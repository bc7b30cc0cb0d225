"""Everything that depends on Mesa's version or on its private attributes."""

import functools
import itertools
import sys
import traceback
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from typing import TYPE_CHECKING, Any

import mesa
import numpy as np
from mesa.agent import AgentSet

if TYPE_CHECKING:
    from mesa.space import ContinuousSpace, NetworkGrid, _Grid

# The attributes that Mesa 3.5 adds to every subclass of its Model.
CLASS_ATTRIBUTES = ("observables",)


def _ids_from(model: mesa.Model) -> Iterator[int]:
    """Yield ids to Mesa 3.3 from a counter on the model, where Mesa 3.4 and later keep it."""
    while True:
        model.agent_id_counter += 1
        yield model.agent_id_counter - 1


class _IdCounters(defaultdict):
    """A replacement for Mesa 3.3's `Agent._ids`. Models without a scheduler see no difference.

    Mesa's own table keeps every model alive, and is not copied by pickle or deepcopy.
    """

    def __missing__(self, model: mesa.Model) -> Iterator[int]:
        if hasattr(model, "agent_id_counter"):
            return _ids_from(model)
        return super().__missing__(model)


if hasattr(mesa.Agent, "_ids"):
    mesa.Agent._ids = _IdCounters(functools.partial(itertools.count, 1), mesa.Agent._ids)


def _advance_time(model: mesa.Model, until: float) -> None:
    """Advance Mesa 3.5's clock, and schedule the next step even if this one raises.

    Mesa schedules each step when the previous one returns, so an exception would end all stepping.
    """
    try:
        type(model)._advance_time(model, until)
    except BaseException:
        steps = model._default_schedule
        if steps.is_active and steps._current_event not in model._event_list:
            steps._schedule_next(model.time + 1)
        raise


def prepare(model: mesa.Model) -> None:
    """Give the model an `agent_id_counter`, and let it keep stepping after an exception."""
    if not hasattr(model, "agent_id_counter"):
        model.agent_id_counter = next(mesa.Agent._ids.pop(model, itertools.count(1)))
    if hasattr(model, "_default_schedule"):
        model._advance_time = functools.partial(_advance_time, model)
    if not hasattr(model, "_ad_mesa_prepared"):
        model._ad_mesa_prepared = True
        _patch_batch_run(model)


def _batch_run_locals(function: str) -> dict[str, Any] | None:
    """Return the local variables of a function in `mesa.batchrunner`, if it is on the stack."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        module = frame.f_globals.get("__name__")
        if module == "mesa.batchrunner" and frame.f_code.co_name == function:
            return frame.f_locals
    return None


def _patch_batch_run(model: mesa.Model) -> None:
    """Under `batch_run`, keep the model's last row, and warn if Mesa has replaced its seed."""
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
        # Mesa reports rows up to `steps` − 1 and then discards the model, so this does no harm.
        step()
        rows = getattr(getattr(model, "datacollector", None), "model_vars", {}).values()
        has_last_row = all(len(column) > model.steps for column in rows)
        if not model.running and has_last_row and model.steps <= run["max_steps"]:
            model.steps += 1

    model.step = step_and_count_the_last


def steps_of(model: mesa.Model) -> int:
    """Return the number of steps that a model has taken. Mesa 4 has only a clock."""
    return model.steps if hasattr(model, "steps") else int(model.time)


def was_seeded_with(model: mesa.Model, seed: int) -> bool:
    """Return whether the model's `rng` was created from this seed."""
    return getattr(model, "_rng", None) == np.random.default_rng(seed).bit_generator.state


def set_steps(model: mesa.Model, steps: int) -> None:
    """Set a new model's step count and Mesa's clock to where a saved run ended.

    No step is taken, but any events that the model has scheduled up to that time are executed.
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
    """Return whether Mesa's event list holds anything other than the model's next step."""
    scheduled_steps = 0 if within_step else 1  # a step is scheduled when the previous one returns
    return len(getattr(model, "_event_list", ())) > scheduled_steps


def registered_types(model: mesa.Model) -> set[type]:
    """Return the classes of the existing agents, without causing any more to be created."""
    return set(model._agents_by_type)


def deregister_if_registered(model: mesa.Model, agent: mesa.Agent) -> None:
    """Deregister an agent whose `__init__` failed, if Mesa had already registered it."""
    if agent in model._all_agents:
        model.deregister_agent(agent)


_ModelsAgentSet: Any = getattr(mesa.model, "_HardKeyAgentSet", AgentSet)


class _WatchedAgentSet(_ModelsAgentSet):
    """A model's set of agents that calls a function before each access to its members."""

    _before_reading: Callable[[], object] | None = None

    @property
    def _agents(self) -> MutableMapping[mesa.Agent, None]:
        if self._before_reading is not None:
            self._before_reading()
        return self.__dict__["_agents"]

    @_agents.setter
    def _agents(self, members: MutableMapping[mesa.Agent, None]) -> None:
        self.__dict__["_agents"] = members

    def __copy__(self) -> AgentSet:
        return AgentSet(self, self.random)

    def __getstate__(self) -> dict[str, object]:
        # Pickling must not create agents: they would be missing from the parts already pickled.
        return {**self.__dict__, "_agents": list(self.__dict__["_agents"])}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self._update(state["_agents"])


def call_before_reading(model: mesa.Model, kind: type, function: Callable[[], object]) -> bool:
    """Make the model's sets that hold agents of class `kind` call `function` before they are read.

    The sets remain the same objects, so existing references stay valid. Returns False if a set is
    of an unknown class and cannot be watched.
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


def file_agent_rows(collector: mesa.DataCollector, model: mesa.Model, rows: object) -> None:
    """Store the agent rows of one `collect` call where `mesa.batch_run` looks for them."""
    by_time = hasattr(collector, "_collection_steps") and hasattr(model, "time")
    collector._agent_records[model.time if by_time else steps_of(model)] = rows


def forget_rows(collector: mesa.DataCollector) -> None:
    """Delete a collector's model rows and agent rows."""
    for column in collector.model_vars.values():
        column.clear()
    collector._agent_records.clear()
    collector._agenttype_records.clear()
    getattr(collector, "_collection_steps", []).clear()


def _space_contains(space: object, agent: mesa.Agent) -> bool:
    spaces = sys.modules["mesa.space"]
    if isinstance(space, spaces.ContinuousSpace):
        return agent in space._agent_to_index
    if isinstance(space, spaces.NetworkGrid):
        return agent.pos in space.G and agent in space.G.nodes[agent.pos]["agent"]
    if not isinstance(space, spaces._Grid) or not isinstance(agent.pos, tuple):
        return False
    is_cell = all(isinstance(k, int | np.integer) for k in agent.pos)
    on_grid = is_cell and not space.out_of_bounds(agent.pos)
    return on_grid and agent in space.get_cell_list_contents([agent.pos])


def space_holding(agent: mesa.Agent) -> "ContinuousSpace | NetworkGrid | _Grid | None":
    """Find the `mesa.space` that holds an agent, among its model's attributes and their items."""
    if "mesa.space" not in sys.modules or vars(agent).get("pos") is None:
        return None
    for value in vars(agent.model).values():
        members: Iterable[object] = [value]
        if isinstance(value, dict):
            members = value.values()
        elif isinstance(value, list | tuple):
            members = value
        for member in itertools.takewhile(lambda each: hasattr(each, "place_agent"), members):
            if _space_contains(member, agent):
                return member
    return None
