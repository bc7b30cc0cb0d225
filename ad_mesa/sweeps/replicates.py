"""Carry out one run of a sweep, in a worker process."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import cloudpickle
import pandas as pd

import ad_mesa
from ad_mesa.analysis.branches import new_tracker
from ad_mesa.analysis.clustering import gap_clustering
from ad_mesa.analysis.lineages.gap_tracking import GapTracker
from ad_mesa.analysis.lineages.tracking import PeakTracker
from ad_mesa.analysis.lineages.trees import BranchRule, BranchTree, CoarseStepsDoubt
from ad_mesa.inputs import ModelSpec
from ad_mesa.recording.tables import ModelRow, Species
from ad_mesa.runs import Driver, Goal
from ad_mesa.support import checks
from ad_mesa.support.catching import recording_warnings
from ad_mesa.support.types import PopulationName

# The columns that a sweep adds after a run's last model row, with their types.
OUTCOME = {
    "branches": "Int64",
    "branched": "boolean",
    "first_branching_events": "float64",
    "first_branching_time": "float64",
    "doubts": "string",
    "stop_reason": "string",
    "warning": "string",
    "error": "string",
}
RESERVED = {"replicate", "seed", *OUTCOME, "step", "time", "events", "N", "clusters"}


_Trackers = dict[PopulationName, PeakTracker | GapTracker]  # one for each species


class Job(NamedTuple):
    """What all the runs of a sweep share. The model is pickled by value, so it needs no files."""

    spec: bytes
    goal: Goal
    rule: dict[str, Any]  # plain data, so that a worker of another release can report the mismatch
    trajectories: bool
    version: str
    by_gaps: bool = False  # whether it continues a sweep of release 0.1.0, under the gap rule


class Task(NamedTuple):
    """One run of a sweep. The fields are also keys of the journal's entries."""

    parameters: dict[str, object]
    replicate: int
    seed: int


class Outcome(NamedTuple):
    """A run's final statistics, and its model rows if they were asked for."""

    statistics: dict[str, object]
    trajectory: pd.DataFrame | None = None
    has_coarse_steps: bool = False  # whether the steps were too far apart to follow branches


def run_seed(seed: int, parameters: Mapping[str, Any], replicate: int) -> int:
    """Derive a run's seed. It has 53 bits, so that a table of floats holds it exactly.

    Args:
        parameters: The parameters that differ from their defaults. 1 and 1.0 count as equal.
    """
    values = {name: float(v) + 0.0 if checks.is_number(v) else v for name, v in parameters.items()}
    text = json.dumps([seed, values, replicate], sort_keys=True)
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) >> 11


def run_one(job: Job, parameters: dict[str, object], seed: int) -> Outcome:
    """Run to the goal. An error is recorded in the statistics, with what was measured before it."""
    statistics: dict[str, object] = {}
    rows: list[ModelRow] = []
    trackers: _Trackers = {}
    try:
        if job.version != ad_mesa.__version__:
            raise RuntimeError(f"this worker has ad-mesa {ad_mesa.__version__}, not {job.version}")
        spec: ModelSpec = cloudpickle.loads(job.spec)
        with recording_warnings(always=ad_mesa.AlgorithmWarning) as caught:
            driver = Driver(replace(spec, parameters=parameters, seed=seed).build())
        statistics["warning"] = caught[0] if caught else None
        driver.recorder.agent_reporters = {}  # the individuals are not kept
        log = driver.recorder.log
        rule = BranchRule(**job.rule)
        if job.by_gaps and rule.gap is None:
            rule = replace(rule, gap=log.species[0].gap)
        trackers = {each.name: new_tracker(rule, each, paths=False) for each in log.species}
        taken = {*parameters, *RESERVED} - (log.row.keys() - set(log.environment.values()))
        renamed = {name: f"{name}_reported" for name in taken}
        if wrapped := [name for each in log.species for name in _circular_means(each)]:
            statistics["circular_means"] = ", ".join(wrapped)
        while True:
            for tracker, measured in zip(trackers.values(), log.statistics, strict=True):
                sample = measured.sample
                if rule.gap is not None and rule.disruptive:
                    sample = sample._replace(niches=measured.gap_niches())
                tracker.add(sample)
            if not job.trajectories:
                rows.clear()
            for row in driver.take_rows()[0]:
                rows.append({renamed.get(name, name): value for name, value in row.items()})
            if job.by_gaps and rows:
                clusters = gap_clustering.find_clusters(sample.traits, log.species[0].gap)
                rows[-1]["clusters"] = len(clusters.sizes)
            if not driver.step(job.goal):
                break
        statistics.update(stop_reason=driver.stop_reason, error=None)
        if driver.schedulers[0].populations:
            statistics["extinct"] = ", ".join(driver.schedulers[0].extinctions)
    except Exception as error:
        statistics["error"] = f"{type(error).__name__}: {error}"
    is_coarse = False
    if trackers and rows:
        trees = [tracker.tree() for tracker in trackers.values()]
        is_coarse = any(isinstance(k, CoarseStepsDoubt) for tree in trees for k in tree.doubts)
        statistics.update({name: _plain(value) for name, value in rows[-1].items()})
        statistics.update(_branchings(trackers, trees))
    trajectory = pd.DataFrame(rows) if job.trajectories and rows else None
    return Outcome(statistics, trajectory, is_coarse)


def _circular_means(species: Species) -> list[str]:
    """The columns that hold the means of a species' wrapped traits."""
    wrapped = [k for k, circle in enumerate(species.circles) if circle]
    return [f"mean_{k}{suffix}" for k in wrapped for suffix in species.suffixes]


def _branchings(trackers: _Trackers, trees: list[BranchTree]) -> dict[str, object]:
    """The statistics of a run's branches, over all its species."""
    firsts = [tree.first_branching for tree in trees if tree.first_branching is not None]
    first = min(firsts, key=lambda event: event["events"], default=None)
    branches = sum(each.alive for each in trackers.values())
    found: dict[str, object] = {"branches": branches, "branched": bool(firsts)}
    for clock in ("time", "events"):
        found[f"first_branching_{clock}"] = None if first is None else _plain(first[clock])
    found["doubts"] = " ".join(doubt for tree in trees for doubt in tree.doubts) or None
    if len(trackers) > 1:
        found.update({f"branches_{name}": each.alive for name, each in trackers.items()})
    return found


def _plain(value: object) -> float | str | None:
    """Convert a reported value to one that JSON can hold."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, int | float | str | None) else str(value)
