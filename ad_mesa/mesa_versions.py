"""Everything that depends on Mesa's version or on its private attributes."""

import functools
import itertools
import sys
from collections import defaultdict
from typing import Any

import mesa
import numpy as np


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
    """Put a new model's step count, and Mesa's own clock with it, where a saved run left off."""
    model.steps = steps
    if hasattr(model, "time"):
        model.time = float(steps)
    if hasattr(model, "_default_schedule"):
        model._default_schedule._current_event.cancel()
        model._default_schedule._schedule_next(model.time + 1)


def agent_sets_are_held(model: mesa.Model) -> bool:
    """Whether anything but the model refers to its live agent sets, and so could look unasked."""
    alone = {"": object()}
    places = [(vars(model), "_all_agents"), (vars(model), "_agents_by_type")]
    places += [(model._agents_by_type, kind) for kind in model._agents_by_type]
    counts = [sys.getrefcount(owner[key]) for owner, key in places]
    counts[1] -= len(places) - 2  # `places` itself refers to the dictionary
    return max(counts) > sys.getrefcount(alone[""])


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
        members = (
            value.values()
            if isinstance(value, dict)
            else value
            if isinstance(value, list | tuple)
            else [value]
        )
        for member in itertools.takewhile(lambda each: hasattr(each, "place_agent"), members):
            if _holds(member, agent):
                return member
    return None
