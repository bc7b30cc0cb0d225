"""The public interface to a saved run."""

import functools
from pathlib import Path

import mesa
import pandas as pd

from ad_mesa.runs import files
from ad_mesa.runs.folder import INDIVIDUALS, SUMMARY, RunFolder
from ad_mesa.runs.restoring import revive
from ad_mesa.support.types import FilePath


class Run:
    """A saved run, finished or not, as `ad.load` returns it.

    Args:
        path: The run's folder.

    Attributes:
        path: The run's folder, as a `pathlib.Path`.
        record: The contents of run.json: model, parameters, seed, versions, status and so on.

    Examples:
        >>> import contextlib
        >>> import ad_mesa as ad
        >>> from ad_mesa.cli import main
        >>> with contextlib.suppress(SystemExit):  # as if `ad-mesa run` were typed
        ...     main("run branching --seed 1 --events 400 --out example".split())
        branching, max-death, seed 1: finished
        ...
        >>> run = ad.load("example")
        >>> run.record["model"], run.record["seed"], run.record["status"]
        ('branching', 1, 'finished')
        >>> run.model().scheduler.events
        400
    """

    def __init__(self, path: FilePath):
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
        """Rebuild the live model at the last saved step, with no earlier rows recorded.

        If other software made the run and its history cannot be reproduced, the result is a new
        model with the last saved population and clock, and a warning says so. This is the only
        method that runs the folder's copy of a user's model file.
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


def load(path: FilePath) -> Run:
    """Open a run folder. No code from the folder is run.

    Args:
        path: A folder that `ad-mesa run` has written, or is still writing.

    Examples:
        >>> import contextlib
        >>> import ad_mesa as ad
        >>> from ad_mesa.cli import main
        >>> with contextlib.suppress(SystemExit):  # as if `ad-mesa run` were typed
        ...     main("run branching --seed 1 --events 400 --out example".split())
        branching, max-death, seed 1: finished
        ...
        >>> ad.load("example").summary["events"].tolist()
        [0, 200, 400]
    """
    return Run(path)
