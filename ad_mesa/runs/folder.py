"""Read a run folder. docs/formats.md describes it."""

import functools
import platform
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import mesa
import numpy as np
import pandas as pd

from ad_mesa.errors import SimulationError
from ad_mesa.runs import checkpoints, files
from ad_mesa.runs.driver import Driver, Goal
from ad_mesa.runs.recipe import Recipe

FORMAT_VERSION = 1
RECORD, SOURCE, INITIAL, ANCESTRY = (
    "run.json",
    "model-source.py",
    "initial.parquet",
    "ancestry.parquet",
)
SUMMARY, INDIVIDUALS = "summary.parquet", "individuals.parquet"


def part_name(number: int) -> str:
    """The file name of one piece of a table."""
    return f"part-{number:06}.parquet"


def _read(path: Path) -> pd.DataFrame:
    try:
        return pd.read_parquet(path)
    except (ValueError, OSError) as error:
        raise ValueError(f"{path} is missing or damaged: {error}") from None


class Run:
    """A saved run, finished or not.

    Attributes:
        path: Its folder.
        record: The contents of run.json: model, parameters, seed, versions, status and so on.
    """

    def __init__(self, path: str | Path):
        self.path = Path(path)
        self.record = files.read_record(self.path / RECORD, "run", FORMAT_VERSION)
        # A piece counts once its summary is there, since that is written last.
        names = sorted((self.path / SUMMARY).glob("part-??????.parquet"))
        self._parts = int(names[-1].stem[-6:]) + 1 if names else 0
        self._gap = self.record["gap"]

    def __repr__(self) -> str:
        return f"<Run of {self.record['model']} in {self.path}: {self.record['status']}>"

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each step: step, time, events, N, trait means and variances, clusters."""
        return pd.concat(self._pieces(SUMMARY), ignore_index=True)

    @functools.cached_property
    def individuals(self) -> pd.DataFrame:
        """A row for each individual at each step."""
        table = pd.concat(self._individual_parts(), ignore_index=True)
        table.attrs["gap"] = self._gap
        return table

    @property
    def has_individuals(self) -> bool:
        """Whether individuals were recorded."""
        return (self.path / INDIVIDUALS).is_dir()

    def model(self) -> mesa.Model:
        """The live model, as it stood at the last saved step, with nothing recorded before that.

        Unlike all else here, this runs the folder's copy of a user's model file.
        """
        driver = self._revive()
        driver.recorder.collect(driver.model)
        return driver.model

    def to_csv(self) -> None:
        """Write summary.csv, and individuals.csv if there are any, into the folder."""
        for table in (SUMMARY, INDIVIDUALS):
            if (self.path / table).is_dir():
                files.write_csv((self.path / table).with_suffix(".csv"), self._pieces(table))

    def _pieces(self, table: str) -> Iterator[pd.DataFrame]:
        if not self._parts:
            raise ValueError(f"{self.path} holds no rows yet. Continue it with: ad-mesa resume")
        return (_read(self.path / table / part_name(number)) for number in range(self._parts))

    def _individual_parts(self) -> Iterator[pd.DataFrame]:
        if self._parts and not self.has_individuals:
            raise ValueError("This run was made with record_individuals=false")
        return self._pieces(INDIVIDUALS)

    @functools.cached_property
    def _row(self) -> dict[str, Any] | None:
        """The last model row."""
        if not self._parts:
            return None
        return _read(self.path / SUMMARY / part_name(self._parts - 1)).tail(1).to_dict("records")[0]

    def _goals(self) -> list[Goal]:
        return [Goal(**goal) for goal in self.record["goals"]]

    def _recipe(self) -> Recipe:
        record, initial = self.record, self.path / INITIAL
        return Recipe(
            record["model"],
            (self.path / SOURCE).read_text("utf-8") if record["own_file"] else None,
            parameters=record["parameters"],
            seed=record["seed"],
            initial=_read(initial).to_numpy() if record["own_founders"] else None,
        )

    def _revive(self, watch: Any = lambda driver: None, **changes: Any) -> Driver:
        """The model at the last saved step: from a checkpoint, and by replay for the rest."""
        driver, last = Driver(self._recipe().with_settings(changes).build()), self._row
        if not _agree(driver.fingerprint(), self.record["fingerprint"]):
            raise self._changed(
                "Its ecology or founders differ: has a file that it imports changed?"
            )
        if last is None:
            return driver
        if driver.restorable:
            checkpoints.restore(self.path, driver.model)
            driver.recorder._survey(driver.model.steps)
        for goal in self._goals():  # each cut a step short, so a replay must meet them all
            while driver.model.steps < last["step"] and driver.step(goal):
                driver.recorder._take()
                watch(driver)
        driver.recorder._take()
        row, names = driver.recorder._row, ["step", "events", "time", "N", "mean_0"]
        within_step = (
            driver.restorable and row["step"] == last["step"] and row["time"] > last["time"]
        )
        if not (
            within_step or _agree([row[name] for name in names], [last[name] for name in names])
        ):
            raise self._changed(
                "It may use random numbers other than its own, or the processor or the software "
                f"may differ from {self.record['versions']}."
            )
        return driver

    def _changed(self, cause: str) -> SimulationError:
        return SimulationError(
            f"The model no longer reproduces the run in {self.path}, so it cannot be continued. "
            f"{cause} The saved data are intact."
        )


def _agree(ours: list[float], saved: list[float]) -> bool:
    return len(ours) == len(saved) and np.allclose(ours, saved, 1e-9, 1e-12, equal_nan=True)


def versions() -> dict[str, str]:
    """The software that a history depends on."""
    packages = {name: version(name) for name in ("ad-mesa", "mesa", "numpy", "numba")}
    return {**packages, "python": platform.python_version(), "machine": platform.machine()}


def load(path: str | Path) -> Run:
    """Open a run folder. No code from it is run."""
    return Run(path)
