"""A saved run, as users see it."""

import functools
from pathlib import Path

import mesa
import pandas as pd

from ad_mesa.runs import files
from ad_mesa.runs.folder import INDIVIDUALS, SUMMARY, RunFolder
from ad_mesa.runs.reviving import revive


class Run:
    """A saved run, finished or not.

    Attributes:
        path: Its folder.
        record: The contents of run.json: model, parameters, seed, versions, status and so on.
    """

    def __init__(self, path: str | Path):
        self.path = Path(path).expanduser()
        self.log = RunFolder(self.path)  # for the rest of the package, and not for users
        self.record = self.log.record

    def __repr__(self) -> str:
        return f"<Run of {self.record['model']} in {self.path}: {self.record['status']}>"

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each step: step, time, events, N, means, variances, clusters, environment."""
        return pd.concat(self.log.pieces(SUMMARY), ignore_index=True)

    @functools.cached_property
    def individuals(self) -> pd.DataFrame:
        """A row for each individual at each step."""
        table = pd.concat(self.log.individual_pieces(), ignore_index=True)
        return self.log.describe(table)

    @property
    def has_individuals(self) -> bool:
        """Whether individuals were recorded."""
        return self.log.has_individuals

    def model(self) -> mesa.Model:
        """The live model, as it stood at the last saved step, with nothing recorded before that.

        If other software made the run and its history cannot be made again, this is a new model
        with the last saved population and clock, and a warning says so. Unlike all else here, this
        runs the folder's copy of a user's model file.
        """
        driver, seam = revive(self.log)
        if seam is not None:
            seam.warn()
        driver.recorder.collect(driver.model)
        return driver.model

    def to_csv(self) -> None:
        """Write summary.csv, and individuals.csv if there are any, into the folder."""
        for table in (SUMMARY, INDIVIDUALS):
            if (self.path / table).is_dir():
                files.write_csv((self.path / table).with_suffix(".csv"), self.log.pieces(table))


def load(path: str | Path) -> Run:
    """Open a run folder. No code from it is run."""
    return Run(path)
