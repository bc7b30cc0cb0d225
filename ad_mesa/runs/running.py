"""Start a run in a new folder, or resume a saved one."""

import shutil
from pathlib import Path

from ad_mesa.inputs import ModelSpec, table_of_founders
from ad_mesa.runs import files, folder
from ad_mesa.runs.driver import Driver, Goal, OnProgress
from ad_mesa.runs.folder import RunFolder
from ad_mesa.runs.restoring import revive
from ad_mesa.runs.saved import Run
from ad_mesa.runs.writing import RunWriter
from ad_mesa.support.mesa_versions import steps_of

# The patterns of all the files that a run may have left in its folder.
_INPUTS = (folder.RECORD, folder.SOURCE, folder.INITIAL)
_TABLES = (folder.ANCESTRY, folder.SUMMARY, folder.INDIVIDUALS)
_RESTARTS = ("checkpoint-??????.npz", "seam-??????*.parquet")
_RESULT_FILES = (*_INPUTS, *_TABLES, *_RESTARTS, "summary.csv", "individuals.csv", "overview.*")


def start(
    spec: ModelSpec, goal: Goal, out: Path | None, watch: OnProgress, overwrite: bool = False
) -> Run:
    """Run a new model into `out`, or else into a new folder under results/."""
    driver = Driver(spec.build(), paced=True)  # first, so that bad settings delete nothing
    if len(driver.schedulers) > 1 and spec.parameters.get("ancestry"):
        raise ValueError("Ancestry cannot be saved for a model with several schedulers")
    for registry in driver.registries:  # a run that is killed while it compiles leaves no folder
        registry.current().compile_loop()
    out = out or files.unused_folder(spec.stem)
    with files.locked(out):
        earlier = [path for pattern in _RESULT_FILES for path in out.glob(pattern)]
        if earlier and not overwrite:
            raise FileExistsError(
                f"{out} already holds a result ({earlier[0].name}). Continue it with 'ad-mesa "
                "resume', choose another --out, or replace it with --overwrite"
            )
        for path in earlier:
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
        if (source := spec.source) is not None:
            files.write_atomically(out / folder.SOURCE, lambda file: file.write(source.encode()))
        if spec.initial is not None:
            files.write_parquet(out / folder.INITIAL, table_of_founders(spec.initial))
        files.write_json(out / folder.RECORD, _record(spec, goal, driver))
        RunWriter(RunFolder(out), driver, watch).run_to_goal()
    return Run(out)


def resume(
    path: Path, goal: Goal | None, watch: OnProgress, max_population: int | None = None
) -> Run:
    """Continue a run to `goal`, or to the goal that it last had."""
    RunFolder(path)  # this raises if there is no run, before a folder or a lock is made
    with files.locked(path):
        saved = RunFolder(path)
        changes = {} if max_population is None else {"max_population": max_population}
        driver, seam = revive(saved, watch, **changes)
        if goal is not None and goal != saved.goals[-1]:
            _set_goal(saved, driver, goal)
        saved.record["parameters"].update(changes)
        if saved.last_row is None:  # the history begins here, whichever software made the folder
            saved.record.update(folder.provenance(), fingerprint=driver.fingerprint())
        writer = RunWriter(saved, driver, watch)
        if seam and driver.is_done(saved.goals[-1]):  # no seam is needed if no row will follow it
            writer.conclude()
            return Run(path)
        if seam:
            seam.save()
            seam.warn()
        writer.run_to_goal()
    return Run(path)


def _set_goal(saved: RunFolder, driver: Driver, goal: Goal) -> None:
    """Make `goal` the run's present goal, keeping the earlier goals that a replay needs."""
    events, time = driver.progress
    if events > goal.limits.events or time > goal.limits.time:
        raise ValueError(f"The run is already past {goal}. Goals count from its start")
    last = saved.last_row or {"events": 0, "time": 0.0}
    *earlier, present = saved.record["goals"]
    stepper = driver.stepper
    if saved.goals[-1].share(last["events"], last["time"]) >= 1:
        earlier.append(present)
    elif stepper and stepper.pace and stepper.pace.sure_share > 0:
        # The old goal set the length of the steps so far, so a replay must follow it that far.
        earlier.append({**present, "left_at": steps_of(driver.model) + stepper.is_within_step})
    saved.record["goals"] = [*earlier, goal._asdict()]


def _record(spec: ModelSpec, goal: Goal, driver: Driver) -> files.JsonRecord:
    """The contents of run.json for a new run."""
    options = driver.registries[0].engine.options
    resources = driver.registries[0].engine.packed.resolved.resources
    log = driver.recorder.log
    return {
        "format_version": folder.FORMAT_VERSION,
        "model": spec.name,
        "own_file": spec.source is not None,
        "own_founders": spec.initial is not None,
        "parameters": spec.all_parameters(),
        "seed": spec.seed,
        "algorithm": options.algorithm,
        "rank": options.rank,
        "ecology": repr(driver.schedulers[0].ecology),
        "gap": log.species[0].gap,
        "populations": list(driver.schedulers[0].populations),
        "species": [each._asdict() for each in log.species],
        "environment": log.environment,
        "resources": [key for key in resources if key in log.environment],
        "shown_traits": list(map(int, getattr(driver.model, "shown_traits", ()))),
        "peak_labels": True,
        "paced": True,
        "fingerprint": driver.fingerprint(),
        "goals": [goal._asdict()],
        "status": "unfinished",
        "message": None,
        "extinctions": {},
        "seams": [],
        **folder.provenance(),
    }
