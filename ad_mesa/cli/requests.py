"""Combine a command line and its configuration file into a model and a goal."""

import functools
import secrets
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ad_mesa import inputs
from ad_mesa.inputs import Founders, ModelSpec, assignments, settings_of
from ad_mesa.runs import Goal
from ad_mesa.simulation.model import EvolutionModel
from ad_mesa.support import checks

_STEP_LENGTHS = {"events_per_step", "time_per_step"}


class Request(NamedTuple):
    """What a command line and its configuration file ask for."""

    spec: ModelSpec
    goal: Goal
    out: Path | None


def request(
    settings: list[str] | None,
    config: Path | None,
    algorithm: str | None = None,
    default_seed: int | None = None,
    grid: dict[str, list[object]] | None = None,
    **flags: object,
) -> Request:
    """Merge the file's keys with the flags of the same names, which take precedence.

    Args:
        settings: The NAME=VALUE texts of --set.
        default_seed: The seed if none is given. If this is None too, a seed is drawn.
        grid: The values of the parameters that a sweep varies.
    """
    keys, values = inputs.read_config(config) if config else ({}, {})
    flags = {name: value for name, value in flags.items() if value is not None}
    if flags.get("drop_missing") is False:
        del flags["drop_missing"]
    if flags.keys() & {"events", "until"}:
        keys = {name: value for name, value in keys.items() if name not in ("events", "until")}
    keys.update(flags)
    if "model" not in keys:
        raise ValueError("Name a model: one from 'ad-mesa list', or your own file.py")
    given = assignments(settings, "--set") | ({"algorithm": algorithm} if algorithm else {})
    if _STEP_LENGTHS & given.keys() or "samples" in flags:
        values = {name: value for name, value in values.items() if name not in _STEP_LENGTHS}
    spec = ModelSpec.of(keys["model"])
    misplaced = set(inputs.RUN_KEYS) - settings_of(spec.model_class).keys()
    if names := sorted(misplaced & values.keys()):
        fault = f"{', '.join(names)} belong(s) to the run, and not to the model"
        raise ValueError(f"{config}: {fault}. Move such lines above [parameters]")
    if names := sorted(misplaced & given.keys()):
        raise ValueError(f"{names[0]} is not one of the model's parameters. Use --{names[0]}")
    spec = spec.with_settings(values).with_settings(given)
    seed = keys.get("seed", secrets.randbelow(2**31) if default_seed is None else default_seed)
    spec = replace(spec, seed=checks.count("seed", seed))
    if "initial" in keys:
        founders = _founders(keys, spec, grid or {})
        print(founders.report)
        spec = replace(spec, initial=founders.traits)
    elif unused := keys.keys() & {"columns", "decimal", "drop_missing"}:
        flag = min(unused).replace("_", "-")
        raise ValueError(f"--{flag} describes the table of --initial, which is not given")
    goal = Goal.of(spec.model_class, keys.get("events"), keys.get("until"))
    if "samples" in keys:
        spec = _sampled(spec, goal, checks.count("--samples", keys["samples"], low=1))
    return Request(spec, goal, keys.get("out"))


def _founders(keys: dict[str, Any], spec: ModelSpec, grid: dict[str, list[object]]) -> Founders:
    columns = keys.get("columns")
    if isinstance(columns, str | int):
        columns = str(columns).split(",")
    options = columns, keys.get("decimal"), keys.get("drop_missing", False)
    read = functools.partial(inputs.read_founders, keys["initial"], *options)
    return read(spec.schema(grid, stand_in=lambda: read().traits))


def _sampled(spec: ModelSpec, goal: Goal, samples: int) -> ModelSpec:
    """Set the length of a step so that `samples` steps reach the goal."""
    cls = spec.model_class
    if _STEP_LENGTHS & spec.parameters.keys():
        raise ValueError("Give --samples or a length of step, not both")
    if None not in goal:
        raise ValueError("--samples needs one goal to divide: --events or --until, not both")
    if getattr(cls, "step", None) is not EvolutionModel.step:
        reason = f"{cls.__name__} has a step of its own, and longer steps would change the model"
        raise ValueError(f"--samples cannot be used: {reason}")
    if not _STEP_LENGTHS.issubset(settings_of(cls)):
        raise ValueError(f"--samples needs {cls.__name__} to take **kwargs, and to pass them on")
    if goal.events is not None:
        return spec.with_settings({"events_per_step": max(-(-goal.events // samples), 1)})
    return spec.with_settings({"time_per_step": goal.until / samples} if goal.until else {})
