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


def leave_coordinate_spaces(agent: mesa.Agent) -> None:
    """Take an agent out of the `mesa.space` grids and spaces among its model's attributes."""
    spaces = sys.modules.get("mesa.space")
    for space in list(vars(agent.model).values()) if spaces else ():
        if agent.pos is None:
            return
        if isinstance(space, spaces.ContinuousSpace):  # type: ignore[union-attr]
            inside = agent in space._agent_to_index
        elif isinstance(space, spaces.NetworkGrid):  # type: ignore[union-attr]
            inside = agent.pos in space.G and agent in space.G.nodes[agent.pos]["agent"]
        elif isinstance(space, spaces._Grid):  # type: ignore[union-attr]
            whole = isinstance(agent.pos, tuple) and all(
                np.issubdtype(type(k), np.integer) for k in agent.pos
            )
            inside = whole and not space.out_of_bounds(agent.pos)
            inside = inside and agent in space.get_cell_list_contents([agent.pos])
        else:
            inside = False
        if inside:
            space.remove_agent(agent)
