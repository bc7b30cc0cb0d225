"""The function `sweep`, which runs replicates over a grid of parameters."""

import contextlib
import hashlib
import itertools
import math
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cloudpickle
import mesa
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import ad_mesa
from ad_mesa.analysis.lineages.trees import TOO_FAR_APART, BranchRule
from ad_mesa.inputs import REQUIRED, ModelSpec, description, settings_of
from ad_mesa.models import GALLERY
from ad_mesa.runs import Goal, files
from ad_mesa.simulation.founders import GivenFounders, Schema, has_names, read_frames
from ad_mesa.simulation.founders.founding import is_table
from ad_mesa.support import checks
from ad_mesa.support.mesa_versions import CLASS_ATTRIBUTES
from ad_mesa.support.progress import progress_bar
from ad_mesa.support.types import FilePath, Floats, Json
from ad_mesa.sweeps import workers as pools
from ad_mesa.sweeps.journal import Journal, Shared
from ad_mesa.sweeps.replicates import RESERVED, Job, Task, run_seed

if TYPE_CHECKING:
    from distributed import Client

Grid = dict[str, list[object]]  # the values of each varied parameter

MAX_RUNS = 1_000_000
_OLD_RULE = (
    "The sweep in {} was begun under the gap rule, and goes on under it so that its runs can be "
    "compared. That rule misses branches in large populations and among many species. For the rule "
    "of density, sweep into a new folder."
)


def _founders(spec: ModelSpec, grid: Grid, initial: GivenFounders) -> GivenFounders:
    """The founders as every run gets them: arrays, or tables with only the standard columns."""
    if not has_names(initial) and not isinstance(initial, Mapping):
        return checks.trait_table("initial", initial)  # type: ignore[arg-type]

    def checked(name: str, founders: ArrayLike, d: int | None = None) -> pd.DataFrame | Floats:
        return founders if is_table(founders) else checks.trait_table(name, founders, d)

    def read(schema: Schema) -> GivenFounders:
        founders = read_frames(schema, initial, "initial").founders
        if not isinstance(founders, Mapping):
            return checked("initial", founders)
        widths = {name: len(traits) for name, traits in schema.traits.items()}
        return {k: checked(f"initial[{k!r}]", v, widths.get(k)) for k, v in founders.items()}

    return read(spec.schema(grid, stand_in=lambda: read(Schema())))


def sweep(
    model: FilePath | type[mesa.Model],
    vary: Mapping[str, Iterable[object]] | None = None,
    *,
    replicates: int = 1,
    parameters: Mapping[str, object] | None = None,
    events: int | None = None,
    until: float | None = None,
    seed: int = 0,
    initial: GivenFounders | None = None,
    rule: Mapping[str, Any] | None = None,
    out: FilePath | None = None,
    trajectories: bool = False,
    retry_failed: bool = False,
    workers: int | None = None,
    scheduler: "Client | str | None" = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run a model with every combination of the values in `vary`, `replicates` times each.

    Args:
        model: A gallery name, a `file.py`, or a model class.
        vary: The values of each varied parameter. Options such as `algorithm` can vary too.
        replicates: The number of runs of each combination.
        parameters: The values of parameters that all runs share.
        events, until: Each run ends after this many events or at this time, whichever comes first.
            By default it has the model's own length.
        seed: A run's seed depends only on this seed, its parameters and its replicate number.
        initial: Founders for every run, in place of the model's own. A table's columns are found
            by name.
        rule: Arguments of `analysis.branch_tree`, to change what counts as a branching.
        out: A folder for results.parquet. Runs that it already holds are not repeated.
        trajectories: Whether to write every run's model rows to trajectories.parquet in `out`.
        retry_failed: Whether to repeat the runs in `out` that ended in an error.
        workers: The number of processes on this machine; by default one for each core.
        scheduler: A Dask client or a Dask scheduler's address, to run on that cluster instead.
        progress: Whether to show a progress bar.

    Returns:
        A row for each run: its parameters, `replicate`, `seed`, its last model row, `branches`,
        `branched`, `first_branching_events` and `_time`, the tree's `doubts`, `stop_reason`,
        `warning` and `error`. A run that never branched is censored at its last `events` and
        `time`. For a community these count all species, `extinct` names those that died out, and
        with several species each also has its own `branches_prey` and so on.

    Examples:
        >>> import ad_mesa as ad
        >>> results = ad.sweep("branching", {"k0": [20, 40]}, replicates=2, events=200, workers=1)
        >>> results[["k0", "replicate", "events"]].to_dict("list")
        {'k0': [20.0, 20.0, 40.0, 40.0], 'replicate': [0, 1, 0, 1], 'events': [200, 200, 200, 200]}
    """
    spec = ModelSpec.of(model).with_settings(dict(parameters or {}))
    grid = checked_grid(spec, vary or {})
    if initial is not None:
        spec = replace(spec, initial=_founders(spec, grid, initial))
    replicates = checks.count("replicates", replicates, low=1)
    seed = checks.count("seed", seed)
    total = replicates * math.prod(map(len, grid.values()))
    if total > MAX_RUNS:
        raise ValueError(f"That is {total:,} runs, and a sweep may have {MAX_RUNS:,}")
    if workers is not None and scheduler is not None:
        raise ValueError("Give workers or a scheduler, not both")
    if trajectories and out is None:
        raise ValueError("trajectories are written to a folder: give out=...")
    workers = None if workers is None else checks.count("workers", workers, low=1)
    rule = dict(rule or {})
    BranchRule(**rule)  # a bad rule is refused here, and not in every run
    goal = Goal.of(spec.model_class, events, until)
    settings = settings_of(spec.model_class)
    defaults = {k: None if v.default is REQUIRED else v.default for k, v in settings.items()}
    job = Job(_pickled(spec), goal, rule, trajectories, ad_mesa.__version__)

    def tasks() -> Iterator[Task]:
        for values in itertools.product(*grid.values()):
            chosen = {**spec.all_parameters(), **dict(zip(grid, values, strict=True))}
            changed = {name: value for name, value in chosen.items() if value != defaults[name]}
            yield from (Task(chosen, k, run_seed(seed, changed, k)) for k in range(replicates))

    if clash := RESERVED & next(tasks()).parameters.keys():
        raise ValueError(f"The parameter {clash.pop()!r} has the name of a result; rename it")
    with contextlib.ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        path = path.expanduser()
        stack.enter_context(files.locked(path))
        journal = Journal(path, _shared_settings(spec, goal, seed, rule))
        if journal.by_gaps:
            job = job._replace(by_gaps=True)
            warnings.warn(_OLD_RULE.format(path), stacklevel=2)
        done = journal.finished(trajectories=trajectories, retry_failed=retry_failed)
        skipped = sum(task.seed in done for task in tasks())
        todo = (task for task in tasks() if task.seed not in done)
        if scheduler is None:
            results = pools.locally(job, todo, workers)
        else:
            results = pools.on_dask(job, todo, scheduler)
        try:
            with progress_bar("Runs", progress) as show, contextlib.closing(results):
                # Workers start on the first request, so none start if nothing is left to do.
                pending = results if skipped < total else ()
                for count, (task, outcome) in enumerate(pending, skipped + 1):
                    journal.add(task, outcome)
                    show(count / total, f"{count:,} of {total:,}")
        except BaseException as error:
            with contextlib.suppress(OSError):
                journal.write_tables(defaults)
            if out is not None:
                error.add_note(f"The finished runs are in {path}. The same command does the rest.")
            raise
        table = journal.write_tables(defaults)
        coarse_seeds = journal.with_coarse_steps()
    table = table[table["seed"].isin([task.seed for task in tasks()])].reset_index(drop=True)
    _warn(table, coarse_seeds)
    return table


def checked_grid(spec: ModelSpec, vary: Mapping[str, Iterable[object]]) -> Grid:
    """Check the values of each varied parameter, and convert them to the parameter's type."""
    grid = {}
    for name, values in vary.items():
        if name in spec.parameters:
            raise ValueError(f"{name} is both varied and fixed")
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise TypeError(f"The values of {name} must be a list, not {values!r}")
        grid[name] = [spec.with_settings({name: value}).parameters[name] for value in values]
        if not grid[name] or any(grid[name].count(value) > 1 for value in grid[name]):
            raise ValueError(f"{name} needs one or more values, all different, not {grid[name]}")
    return grid


def _pickled(spec: ModelSpec) -> bytes:
    """The model, with the code of a user's class inside it for workers that lack its module."""
    module = sys.modules.get(spec.given.__module__) if spec.given else None
    if module is None or module.__name__ in cloudpickle.list_registry_pickle_by_value():
        return cloudpickle.dumps(spec)
    cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(spec)
    finally:
        cloudpickle.unregister_pickle_by_value(module)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _shared_settings(spec: ModelSpec, goal: Goal, seed: int, rule: Mapping[str, object]) -> Shared:
    """The settings that all runs share, each with the forms that `Journal` accepts for it."""
    codes: list[Json] = [None]
    if spec.given or spec.name not in GALLERY:
        # Release 0.1.0 counted what Mesa adds to a class, which differs between Mesa's versions.
        texts = [description(spec.model_class, each) for each in (CLASS_ATTRIBUTES, ())]
        # Release 0.2.0 counted the function that Python 3.14 makes of a class's annotations.
        texts.append(description(spec.model_class, CLASS_ATTRIBUTES, ["__annotate_func__"]))
        codes = [_digest(text.encode()) for text in texts]
    name = spec.name if spec.source is None else spec.model_class.__name__
    if isinstance(spec.initial, dict):
        named = sorted((k, np.asarray(v).tolist()) for k, v in spec.initial.items() if len(v))
        table: str | None = _digest(repr(named).encode())
    else:
        table = None if spec.initial is None else _digest(np.asarray(spec.initial).tobytes())
    return {
        "model": [name],
        "model_code": codes,
        "initial_table": [table],
        "goal": [goal._asdict()],
        "seed": [seed],
        "rule": [{key: np.asarray(value).tolist() for key, value in rule.items()}],
    }


def _warn(table: pd.DataFrame, coarse_seeds: set[int]) -> None:
    for column, verb in (("error", "failed"), ("warning", "drew a warning")):
        if len(texts := table[column].dropna()):
            message = f"{len(texts)} of {len(table)} runs {verb}. The first: {texts.iloc[0]}"
            warnings.warn(message, stacklevel=3)
    if coarse := table["seed"].isin(coarse_seeds).sum():
        message = f"{TOO_FAR_APART} the branches in {coarse} of {len(table)} runs: see `doubts`"
        warnings.warn(message, stacklevel=3)
