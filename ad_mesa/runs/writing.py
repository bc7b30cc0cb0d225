"""Stream a model's rows and checkpoints into its run folder."""

import contextlib
import numbers
import time

import numpy as np
import pandas as pd

from ad_mesa.analysis.genealogy import whole_tree
from ad_mesa.recording.records import IndividualRecords
from ad_mesa.recording.tables import AGE, MOMENT, PEAK_LABELS, POSITIONS, ModelRow, trait_columns
from ad_mesa.runs import checkpoints, files
from ad_mesa.runs.driver import Driver, OnProgress
from ad_mesa.runs.folder import ANCESTRY, INDIVIDUALS, RECORD, SUMMARY, RunFolder, part_name
from ad_mesa.runs.size_forecast import warn_if_large
from ad_mesa.support.interrupts import ctrl_c_deferred
from ad_mesa.support.mesa_versions import steps_of

SAVE_SECONDS = 2.0
SAVE_CELLS = 1_000_000  # so that memory stays small however fast rows arrive


def _uniform_types(table: pd.DataFrame, standard: list[str], kinds: dict[str, str]) -> pd.DataFrame:
    """Give each reporter's column the same type in every piece: float64, or else text.

    Args:
        standard: The columns that do not come from reporters.
        kinds: The type of each column in earlier pieces. New columns are added to it.
    """
    for name in table.columns.difference(standard):
        values = table[name].dropna()
        if values.dtype == object and not all(map(np.isscalar, values)):
            raise ValueError(f"The reporter {name!r} must give a number or text for each row")
        numeric = values.dtype.kind in "biuf" or all(isinstance(v, numbers.Real) for v in values)
        kind = kinds.setdefault(name, "float64" if numeric else "string")
        if kind == "float64" and not numeric:
            advice = "use '' for no text"
            raise ValueError(f"The reporter {name!r} gave text after numbers or None; {advice}")
        table[name] = table[name].astype(kind)
    return table


def _parquet_options(individuals: pd.DataFrame) -> dict[str, object]:
    """Choose encodings. Columns of mostly distinct values do better with no dictionary."""
    varied = ["id", "parent_id", "birth_time", AGE, *POSITIONS, *trait_columns(individuals)]
    return {
        "compression": "zstd",
        "write_statistics": list(MOMENT),
        "use_dictionary": individuals.columns.difference(varied).tolist(),
        "column_encoding": {"id": "DELTA_BINARY_PACKED", "parent_id": "DELTA_BINARY_PACKED"},
    }


class RunWriter:
    """Streams a driver's rows into a run folder, a numbered piece at a time."""

    def __init__(self, folder: RunFolder, driver: Driver, watch: OnProgress):
        self.folder = folder
        self.path = folder.path
        self.parts = folder.parts
        self.driver = driver
        self.watch = watch
        self.rows: list[ModelRow] = []
        self.records: list[IndividualRecords] = []
        self.cells = 0
        self.saved_at = time.monotonic()
        self.kinds: dict[str, dict[str, str]] = {SUMMARY: {}, INDIVIDUALS: {}}
        for table, kinds in self.kinds.items():
            if self.parts and (self.path / table).is_dir():
                for name, kind in folder.piece(table, 0).dtypes.items():
                    kinds[name] = "float64" if kind.kind == "f" else "string"

    def run_to_goal(self) -> None:
        """Step to the goal. Whatever ends the run, the steps completed are saved."""
        driver = self.driver
        goal = self.folder.goals[-1]
        self._mark("unfinished", None)
        for registry in driver.registries:
            registry.engine.between_slices = self._within_step
        try:
            self._gather()
            start = goal.share(*driver.progress), steps_of(driver.model)
            has_warned = False
            while driver.step(goal):
                self._gather()
                has_warned = has_warned or warn_if_large(driver, goal, *start)
                self.watch(driver)
                if self.cells > SAVE_CELLS or time.monotonic() - self.saved_at > SAVE_SECONDS:
                    self._save(within_step=False)
            self._save(within_step=False)
        except BaseException as error:
            with contextlib.suppress(OSError, ValueError):  # the first error is the one to report
                self._save_rows()
                interrupted = isinstance(error, KeyboardInterrupt)
                self._mark("unfinished" if interrupted else "failed", str(error) or None)
            advice = f"Continue with: ad-mesa resume {self.path}"
            error.add_note(f"The steps saved so far are in {self.path}. {advice}")
            raise
        self.conclude()

    def conclude(self) -> None:
        """Record that the run has reached its goal, or has stopped."""
        reason = self.driver.stop_reason
        self._mark("stopped" if reason else "finished", reason)

    def _gather(self) -> None:
        with ctrl_c_deferred():
            rows, records = self.driver.take_rows()
            self.rows += rows
            self.records += records
        self.cells += 50 * len(rows) + sum(len(each) * len(each.columns) for each in records)

    def _within_step(self) -> None:
        self.watch(self.driver)
        if time.monotonic() - self.saved_at > SAVE_SECONDS:
            self._save(within_step=True)

    def _save(self, within_step: bool) -> None:
        driver = self.driver
        self._save_rows()
        if driver.restorable:
            checkpoints.save(self.folder, driver.model, within_step)
        keeps_ancestry = driver.registries[0].engine.options.ancestry
        if keeps_ancestry and len(driver.registries) == 1 and not within_step:
            files.write_parquet(self.path / ANCESTRY, whole_tree(driver.schedulers[0]))
        self.saved_at = time.monotonic()

    def _save_rows(self) -> None:
        log = self.driver.recorder.log
        if not self.rows:
            return
        tables = [(SUMMARY, pd.DataFrame(self.rows), list(log.row))]
        if self.records:
            standard = ["step", "id", *log.agent_columns]
            individuals = log.table_of(self.records)
            if not self.folder.has_peak_labels:  # all the pieces of a table have the same columns
                individuals = individuals.drop(columns=list(PEAK_LABELS))
            tables.insert(0, (INDIVIDUALS, individuals, standard))
        with ctrl_c_deferred():
            for name, table, standard in tables:
                (self.path / name).mkdir(exist_ok=True)
                table = _uniform_types(table, standard, self.kinds[name])
                options = _parquet_options(table) if name == INDIVIDUALS else {}
                files.write_parquet(self.path / name / part_name(self.parts), table, **options)
            self.parts += 1
            self.rows = []
            self.records = []
            self.cells = 0

    def _mark(self, status: str, message: str | None) -> None:
        """Write the run's status to run.json."""
        record = self.folder.record
        record.update(status=status, message=message)
        if "extinctions" in record:  # after a seam, only the record has the earlier times
            earlier = record["extinctions"] if self.folder.seams else {}
            times = self.driver.schedulers[0].extinctions
            record["extinctions"] = {name: earlier.get(name, each) for name, each in times.items()}
        files.write_json(self.path / RECORD, self.folder.record)
