"""The files of a run folder, and how to read them. docs/formats.md describes them."""

import functools
import platform
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq

from ad_mesa.engine import DRAW_ORDER
from ad_mesa.inputs import ModelSpec, founders_in
from ad_mesa.recording import tables
from ad_mesa.recording.tables import MOMENT, PEAK_LABELS, Log, ModelRow, Sample, SampleTime, Species
from ad_mesa.runs import files
from ad_mesa.runs.driver import Goal

FORMAT_VERSION = 2
RECORD = "run.json"
SOURCE = "model-source.py"
INITIAL = "initial.parquet"
ANCESTRY = "ancestry.parquet"
SUMMARY = "summary.parquet"
INDIVIDUALS = "individuals.parquet"


def versions() -> dict[str, str]:
    """The versions of the software that a seeded history depends on."""
    packages = {name: version(name) for name in ("ad-mesa", "mesa", "numpy", "numba")}
    return {**packages, "python": platform.python_version(), "machine": platform.machine()}


def provenance() -> files.JsonRecord:
    """The entries of run.json that identify the present software."""
    return {"versions": versions(), "draw_order": DRAW_ORDER}


def part_name(number: int) -> str:
    """The file name of one piece of a table."""
    return f"part-{number:06}.parquet"


def read_table(path: Path, columns: list[str] | None = None) -> pd.DataFrame:
    """Read one Parquet file of a folder."""
    try:
        with pq.ParquetFile(path) as file:  # quicker than pandas, which opens it as a data set
            return file.read(columns, use_threads=False).to_pandas()
    except (ValueError, OSError) as error:
        raise ValueError(f"{path} is missing or damaged: {error}") from None


class RunFolder(Log):
    """A run folder as it was when it was opened. Reading it runs none of its code.

    Attributes:
        record: The contents of run.json.
        parts: The number of pieces that each table has.
        has_peak_labels: Whether individuals have the columns in `PEAK_LABELS`. Release 0.1.0 had
            none.
    """

    def __init__(self, path: Path):
        self.path = path
        self.record = files.read_record(path / RECORD, "run", FORMAT_VERSION)
        # A piece is complete once its summary exists, since that is written last.
        names = sorted((path / SUMMARY).glob("part-??????.parquet"))
        self.parts = int(names[-1].stem[-6:]) + 1 if names else 0
        described = [Species(**each) for each in self.record.get("species", ())]
        self.species = described or [Species.plain(self.record["gap"])]  # format 1 has only a gap
        self.environment = self.record.get("environment", {})
        self.algorithm = self.record["algorithm"]
        self.schedulers = []
        self.has_peak_labels: bool = self.record.get("peak_labels", False)
        # A model with checkpoints has no step of its own, and so no way to change its ecology.
        if any(path.glob("checkpoint-*.npz")) and not self.has_peak_labels:
            self.ecology = self.record["ecology"]

    @property
    def has_individuals(self) -> bool:
        """Whether individuals were recorded."""
        return (self.path / INDIVIDUALS).is_dir()

    @property
    def goals(self) -> list[Goal]:
        """The earlier goals that determined the steps so far, followed by the present goal."""
        return [Goal(goal["events"], goal["until"]) for goal in self.record["goals"]]

    @property
    def seams(self) -> list[files.JsonRecord]:
        """An entry for each time that the run went on with new random numbers."""
        return self.record.get("seams", [])

    @property
    def segment(self) -> files.JsonRecord:
        """The `versions`, `draw_order` and `fingerprint` of the rows since the last seam."""
        return {"draw_order": 1, **[self.record, *self.seams][-1]}

    def piece(self, table: str, number: int, columns: list[str] | None = None) -> pd.DataFrame:
        """One piece of SUMMARY or INDIVIDUALS."""
        return read_table(self.path / table / part_name(number), columns)

    def pieces(self, table: str, columns: list[str] | None = None) -> Iterator[pd.DataFrame]:
        """SUMMARY or INDIVIDUALS, a piece at a time."""
        if not self.parts:
            raise ValueError(f"{self.path} holds no rows yet. Continue it with: ad-mesa resume")
        return (self.piece(table, number, columns) for number in range(self.parts))

    def summary_pieces(self) -> Iterator[pd.DataFrame]:
        """The model rows, a piece at a time."""
        return self.pieces(SUMMARY)

    def last_piece(self) -> pd.DataFrame:
        """The newest piece of the table of individuals."""
        return self.piece(INDIVIDUALS, self.parts - 1)

    def individual_pieces(self, columns: list[str] | None = None) -> Iterator[pd.DataFrame]:
        """The table of individuals, in pieces that each hold whole moments."""
        if self.parts and not self.has_individuals:
            raise ValueError("This run was made with record_individuals=false")
        return self.pieces(INDIVIDUALS, columns)

    def samples(self, gap_niches: bool, species: int) -> Iterator[Sample]:
        described = self.species[species]
        labels = list(PEAK_LABELS) if self.has_peak_labels else []
        labels += ["niche"] if gap_niches or not labels else []
        labels += ["species", tables.TURNOVER] if described.name else []
        columns = [*MOMENT, *tables.trait_names(len(described.traits)), *labels]
        for piece in self.individual_pieces(columns):
            rows = tables.rows_of(piece, described) if described.name else piece
            yield from tables.samples_in(rows)

    def moments(self) -> Iterator[SampleTime]:
        for piece in self.pieces(SUMMARY, list(MOMENT)):
            yield from piece.drop_duplicates().itertuples(index=False, name=None)

    @functools.cached_property
    def last_row(self) -> ModelRow | None:
        if not self.parts:
            return None
        return self.piece(SUMMARY, self.parts - 1).tail(1).to_dict("records")[0]

    def ancestry(self) -> pd.DataFrame | None:
        path = self.path / ANCESTRY
        return read_table(path) if path.exists() else None

    def spec(self) -> ModelSpec:
        """The specification from which the run's model can be built again."""
        record = self.record
        source = (self.path / SOURCE).read_text("utf-8") if record["own_file"] else None
        initial = founders_in(read_table(self.path / INITIAL)) if record["own_founders"] else None
        parameters, seed = record["parameters"], record["seed"]
        return ModelSpec(record["model"], source, parameters=parameters, seed=seed, initial=initial)
