"""A sweep's folder: a journal with a line for each finished run, and the tables made from it."""

import contextlib
import itertools
import json
import os
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pandas.api.types import is_object_dtype

import ad_mesa
from ad_mesa.runs import files, versions
from ad_mesa.support.types import Json
from ad_mesa.sweeps.replicates import OUTCOME, Outcome, Task

FORMAT_VERSION = 1
RECORD = "sweep.json"
JOURNAL = "runs.jsonl"
PIECES = "trajectory-pieces"
RESULTS = "results.parquet"
TRAJECTORIES = "trajectories.parquet"

_RUN_COLUMNS = ["replicate", "seed"]
_FOUNDERS_HINT = (
    ". If the table is the same, the sweep may have been begun by a release that read fewer of its "
    "columns. To go on as it began, remove those for x, y, loci or ages with a unit"
)


# For each setting that all runs share, its accepted values. The first is written, and the others
# are how earlier releases wrote the same setting.
Shared = dict[str, list[Json]]


def _row(entry: files.JsonRecord, defaults: Mapping[str, object]) -> dict[str, object]:
    """A run's row of the results. A parameter that is a list or a dictionary becomes JSON text."""
    values = {**defaults, **entry["parameters"]}
    cells = {k: json.dumps(v) if isinstance(v, list | dict) else v for k, v in values.items()}
    return {**entry["statistics"], **cells, **{key: entry[key] for key in _RUN_COLUMNS}}


class Journal:
    """The finished runs of a sweep, by seed. The caller holds the folder's lock."""

    def __init__(self, path: Path, shared: Shared):
        """Open a sweep that has these shared settings, or begin one."""
        self.path = path
        if (path / RECORD).exists():
            record = files.read_record(path / RECORD, "sweep", FORMAT_VERSION)
            for name, forms in shared.items():
                if record[name] not in forms:
                    hint = _FOUNDERS_HINT if name == "initial_table" else ""
                    raise FileExistsError(
                        f"{path} holds a sweep with another {name.replace('_', ' ')} "
                        f"({record[name]}, not {forms[0]}). Choose another folder{hint}"
                    )
        elif any((path / name).exists() for name in (JOURNAL, RESULTS, TRAJECTORIES, "run.json")):
            raise FileExistsError(f"{path} already holds another result. Choose another folder")
        else:
            written = {name: forms[0] for name, forms in shared.items()}
            record = {"format_version": FORMAT_VERSION, **written, "versions": versions()}
            record["default_rule"] = "density"
            files.write_json(path / RECORD, record)
        self.by_gaps = record.get("default_rule", "gaps") == "gaps"
        with (path / JOURNAL).open("ab+") as file:
            if file.tell():
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":
                    file.write(b"\n")  # end a line that a kill cut short

    def _entries(self) -> Iterator[files.JsonRecord]:
        with (self.path / JOURNAL).open("rb") as file:
            for line in file:
                with contextlib.suppress(ValueError):  # a run whose line is broken is run again
                    yield json.loads(line)

    def _piece(self, seed: int) -> Path:
        return self.path / PIECES / f"{seed}.parquet"

    def finished(self, *, trajectories: bool, retry_failed: bool) -> set[int]:
        """The seeds of the runs that need not be made again."""

        def must_repeat(entry: files.JsonRecord) -> bool:
            if entry["statistics"]["error"]:
                return retry_failed
            return trajectories and not self._piece(entry["seed"]).exists()

        return {entry["seed"] for entry in self._entries() if not must_repeat(entry)}

    def with_coarse_steps(self) -> set[int]:
        """The seeds of the runs whose steps were too far apart to follow branches."""
        latest = {entry["seed"]: entry.get("coarse_steps") for entry in self._entries()}
        return {seed for seed, is_coarse in latest.items() if is_coarse}

    def add(self, task: Task, outcome: Outcome) -> None:
        """Append a finished run to the journal."""
        if outcome.trajectory is not None:
            (self.path / PIECES).mkdir(exist_ok=True)
            files.write_parquet(self._piece(task.seed), outcome.trajectory)
        entry = task._asdict()
        entry["release"] = ad_mesa.__version__  # another release may give this seed another history
        entry["coarse_steps"] = outcome.has_coarse_steps
        with (self.path / JOURNAL).open("a", encoding="utf-8") as file:
            file.write(json.dumps({**entry, "statistics": outcome.statistics}) + "\n")

    def write_tables(self, defaults: Mapping[str, object]) -> pd.DataFrame:
        """Write results.parquet, and trajectories.parquet if there are any. Returns the results."""
        names: set[str] = set()
        pieces = []
        entries = self._entries()
        while batch := list(itertools.islice(entries, 500)):  # columns take a tenth of the memory
            names.update(name for entry in batch for name in entry["parameters"])
            pieces.append(pd.DataFrame([_row(entry, defaults) for entry in batch]))
        if not pieces:
            return pd.DataFrame()
        table = pd.concat(pieces, ignore_index=True)
        keys = [*(name for name in defaults if name in names), *_RUN_COLUMNS]
        measured = table.columns.difference([*defaults, *_RUN_COLUMNS, *OUTCOME], sort=False)
        order = sorted(measured, key=_statistic_order)
        table = table.drop_duplicates("seed", keep="last")
        table = table.reindex(columns=[*keys, *order, *OUTCOME])
        table = table.infer_objects().astype(OUTCOME)
        for name in filter(lambda name: is_object_dtype(table[name]), table.columns):
            table[name] = table[name].astype("string")  # Parquet refuses a column of mixed types
        table = table.sort_values(keys, ignore_index=True)
        files.write_parquet(self.path / RESULTS, table)
        if (self.path / PIECES).is_dir():
            files.write_atomically(self.path / TRAJECTORIES, partial(self._join, table[keys]))
        return table

    def _join(self, runs: pd.DataFrame, file: IO[bytes]) -> None:
        """Write the trajectories of these runs as one table, with each run's keys in its rows."""
        keys = pa.Table.from_pandas(runs, preserve_index=False)
        pieces = map(self._piece, runs["seed"])
        paths = {row: path for row, path in enumerate(pieces) if path.exists()}
        schema = keys.schema
        for path in paths.values():
            schema = pa.unify_schemas([schema, pq.read_schema(path)], promote_options="permissive")
        empty = schema.remove_metadata().empty_table()
        with pq.ParquetWriter(file, empty.schema) as writer:
            batch = [empty]
            for row, path in paths.items():
                piece = pq.read_table(path)
                repeated = keys.take([row] * len(piece))
                for name, column in zip(keys.column_names, repeated.columns, strict=True):
                    piece = piece.append_column(name, column)
                batch.append(piece)
                if len(batch) > 200 or row == max(paths):
                    writer.write_table(pa.concat_tables(batch, promote_options="permissive"))
                    batch = [empty]


def _statistic_order(name: str) -> tuple[int, int, str]:
    """A sort key for columns, so that their order does not depend on that of the runs."""
    kind, _, number = name.rpartition("_")
    known = ["step", "time", "events", "N", "mean", "var", "clusters"]
    key = kind if number.isdigit() else name
    return (known.index(key) if key in known else len(known), len(name), name)
