"""Run a model into a folder, and continue one."""

import contextlib
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ad_mesa import checks
from ad_mesa.analysis import ancestry
from ad_mesa.recording import Census
from ad_mesa.runs import checkpoints, files, folder
from ad_mesa.runs.driver import Driver, Goal
from ad_mesa.runs.folder import Run
from ad_mesa.runs.recipe import Recipe
from ad_mesa.tables import trait_names

Watcher = Callable[[Driver], None]

SAVE_SECONDS = 2.0
_SAVE_CELLS = 1_000_000  # so that memory stays small however fast rows arrive
_OURS = (
    folder.RECORD,
    folder.SOURCE,
    folder.INITIAL,
    folder.ANCESTRY,
    folder.SUMMARY,
    folder.INDIVIDUALS,
    "checkpoint-??????.npz",
    "summary.csv",
    "individuals.csv",
    "overview.*",
)


def start(
    recipe: Recipe, goal: Goal, out: Path | None, watch: Watcher, overwrite: bool = False
) -> Run:
    """Run a new model into `out`, or else into a new folder under results/."""
    driver = Driver(recipe.build())  # first, so that bad settings cost no earlier result
    if len(driver.schedulers) > 1 and recipe.parameters.get("ancestry"):
        raise ValueError("Ancestry cannot be saved for a model with several populations")
    out = out or files.unused_folder(recipe.stem)
    with files.locked(out):
        earlier = [path for pattern in _OURS for path in out.glob(pattern)]
        if earlier and not overwrite:
            raise FileExistsError(
                f"{out} already holds a result ({earlier[0].name}). Continue it with 'ad-mesa "
                "resume', choose another --out, or replace it with --overwrite"
            )
        for path in earlier:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        if (source := recipe.source) is not None:
            files.write_atomically(out / folder.SOURCE, lambda file: file.write(source.encode()))
        if recipe.initial is not None:
            names = trait_names(recipe.initial.shape[1])
            files.write_parquet(out / folder.INITIAL, pd.DataFrame(recipe.initial, columns=names))
        files.write_json(out / folder.RECORD, _record(recipe, goal, driver))
        _Writer(Run(out), driver, watch).carry_on()
    return Run(out)


def resume(path: Path, goal: Goal | None, watch: Watcher, max_population: int | None = None) -> Run:
    """Continue a run to `goal`, or to the goal that it last had."""
    Run(path)  # so that no folder or lock is made where there is no run
    with files.locked(path):
        run = Run(path)
        changes = {} if max_population is None else {"max_population": max_population}
        goals, last = run._goals(), run._row or {"events": 0, "time": 0.0}
        if goal is not None and goal != goals[-1]:
            reached = [each for each in goals if each.share(last["events"], last["time"]) >= 1]
            goals = [*reached, goal]
        driver = run._revive(watch, **changes)
        events, now = driver.progress
        if (
            goal
            and goal not in run._goals()[-1:]
            and (events > goal.limits[0] or now > goal.limits[1])
        ):
            raise ValueError(f"The run is already past {goal}. Goals count from its start")
        run.record["parameters"].update(changes)
        run.record["goals"] = [each._asdict() for each in goals]
        _Writer(run, driver, watch).carry_on()
    return Run(path)


def _record(recipe: Recipe, goal: Goal, driver: Driver) -> dict[str, Any]:
    parameters, options = recipe.all_parameters(), driver.schedulers[0]._engine.options
    return {
        "format_version": folder.FORMAT_VERSION,
        "model": recipe.name,
        "own_file": recipe.source is not None,
        "own_founders": recipe.initial is not None,
        "parameters": parameters,
        "seed": recipe.seed,
        "algorithm": options.algorithm,
        "rank": options.rank,
        "ecology": repr(driver.schedulers[0].ecology),
        "gap": driver.recorder._gap.tolist(),
        "fingerprint": driver.fingerprint(),
        "goals": [goal._asdict()],
        "status": "unfinished",
        "message": None,
        "versions": folder.versions(),
    }


def _uniform_types(table: pd.DataFrame, standard: Any, kinds: dict[str, str]) -> pd.DataFrame:
    """Give reporters' columns one type in every piece: float64, or else text."""
    for name in table.columns.difference(standard):
        values = table[name].dropna()
        if values.dtype == object and not all(map(np.isscalar, values)):
            raise ValueError(f"The reporter {name!r} must give a number or text for each row")
        numeric = values.dtype.kind in "biuf" or all(
            checks.is_number(v) or isinstance(v, bool) for v in values
        )
        if kinds.setdefault(name, "float64" if numeric else "string") == "float64" and not numeric:
            raise ValueError(
                f"The reporter {name!r} gave text after numbers or None; use '' for no text"
            )
        table[name] = table[name].astype(kinds[name])
    return table


class _Writer:
    """Streams a driver's rows into a run folder, a numbered piece at a time."""

    def __init__(self, run: Run, driver: Driver, watch: Watcher):
        self.path, self.record, self.parts = run.path, run.record, run._parts
        self.driver, self.watch = driver, watch
        self.rows: list[dict[str, Any]] = []
        self.censuses: list[Census] = []
        self.cells, self.saved_at = 0, time.monotonic()
        self.kinds: dict[str, dict[str, str]] = {folder.SUMMARY: {}, folder.INDIVIDUALS: {}}
        for table, kinds in self.kinds.items():
            if self.parts and (self.path / table).is_dir():
                types = next(run._pieces(table)).dtypes
                kinds.update(
                    {name: "float64" if t.kind == "f" else "string" for name, t in types.items()}
                )

    def carry_on(self) -> None:
        """Step to the goal. Whatever ends the run, the steps completed are saved."""
        driver, goal = self.driver, Goal(**self.record["goals"][-1])
        self._mark("unfinished", None)
        for scheduler in driver.schedulers:
            scheduler._engine.between_slices = self._within_step
        try:
            self._gather()
            while driver.step(goal):
                self._gather()
                self.watch(driver)
                if self.cells > _SAVE_CELLS or time.monotonic() - self.saved_at > SAVE_SECONDS:
                    self._save(within_step=False)
            self._save(within_step=False)
        except BaseException as error:
            with contextlib.suppress(OSError, ValueError):  # the first error is the one to tell
                self._save_rows()
                interrupted = isinstance(error, KeyboardInterrupt)
                self._mark("unfinished" if interrupted else "failed", str(error) or None)
            error.add_note(
                f"The steps saved so far are in {self.path}. Continue with: ad-mesa resume "
                f"{self.path}"
            )
            raise
        self._mark("stopped" if driver.stop_reason else "finished", driver.stop_reason)

    def _gather(self) -> None:
        with files.ctrl_c_deferred():
            rows, censuses = self.driver.recorder._take()
            self.rows += rows
            self.censuses += censuses
        self.cells += 50 * len(rows) + sum(len(each) * len(each.columns) for each in censuses)

    def _within_step(self) -> None:
        self.watch(self.driver)
        if time.monotonic() - self.saved_at > SAVE_SECONDS:
            self._save(within_step=True)

    def _save(self, within_step: bool) -> None:
        driver = self.driver
        self._save_rows()
        if driver.restorable:
            checkpoints.save(self.path, driver.model, within_step)
        if (
            not within_step
            and len(driver.schedulers) == 1
            and driver.schedulers[0]._engine.options.ancestry
        ):
            files.write_parquet(self.path / folder.ANCESTRY, ancestry(driver.schedulers[0]))
        self.saved_at = time.monotonic()

    def _save_rows(self) -> None:
        recorder = self.driver.recorder
        if not self.rows:
            return
        tables = [(folder.SUMMARY, pd.DataFrame(self.rows), list(recorder._row))]
        if self.censuses:
            standard = ["step", "id", *recorder._standard]
            tables.insert(0, (folder.INDIVIDUALS, recorder._individuals(self.censuses), standard))
        with files.ctrl_c_deferred():
            for name, table, standard in tables:
                (self.path / name).mkdir(exist_ok=True)
                table = _uniform_types(table, standard, self.kinds[name])
                files.write_parquet(self.path / name / folder.part_name(self.parts), table)
            self.parts, self.rows, self.censuses, self.cells = self.parts + 1, [], [], 0

    def _mark(self, status: str, message: str | None) -> None:
        self.record.update(status=status, message=message)
        files.write_json(self.path / folder.RECORD, self.record)
