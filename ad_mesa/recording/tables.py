"""The layout of the tidy tables that recording, run folders and analysis share."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ad_mesa.support.types import Floats, Integers, PopulationName

MOMENT = ("step", "time", "events")
PEAK_LABELS = ("peak_id", "peak_niche")
LABELS = ("niche", *PEAK_LABELS)
TURNOVER = "species_events"  # in a community, one species' own births and deaths so far
AGE = "age"
FATHER = "father_id"
POSITIONS = ["position_0", "position_1"]

Circles = Sequence[Sequence[float] | None]  # for each trait, its bounds if it wraps
LabelColumn = NDArray[np.integer]  # the values of one of the columns in LABELS
SampleTime = tuple[int, float, float]  # the values of the columns in MOMENT
ModelRow = dict[str, Any]  # one step's summary statistics, and whatever users' reporters return


class Species(NamedTuple):
    """The description of one species that is stored with its records, as plain data.

    Attributes:
        name: The species' name. It is None for an `Ecology` alone, and `populations` is then empty.
        traits: The name of each trait, or None.
        gap: For each trait, √(12·d) times the standard deviation of a mutational step.
        space: The length of each axis of the habitat, if there is one.
        loci: The number of loci of each trait, if the species has loci.
    """

    name: str | None
    populations: list[str]
    traits: list[str | None]
    circles: Circles
    gap: list[float]
    space: list[float] | None = None
    has_ages: bool = False
    is_sexual: bool = False
    loci: list[int] | None = None

    @property
    def suffixes(self) -> list[str]:
        """The suffix of each of its populations' columns in the model rows."""
        return [f"_{name}" for name in self.populations] or [""]

    @classmethod
    def plain(cls, gap: Sequence[float] | Floats) -> "Species":
        """The species of an `Ecology` alone, with traits that are unnamed and do not wrap."""
        return cls(None, [], [None] * len(gap), [None] * len(gap), list(gap))

    def label(self, trait: int) -> str:
        """The name of a trait, for an axis or a message."""
        return self.traits[trait] or f"trait {trait}"


class Sample(NamedTuple):
    """The individuals of one species at one moment.

    Attributes:
        niches, peaks, peak_niches: The columns in `LABELS`, or None where they are not known.
        turnover: In a community, this species' own births and deaths so far.
    """

    step: int
    time: float
    events: float
    traits: Floats
    niches: LabelColumn | None = None
    peaks: LabelColumn | None = None
    peak_niches: LabelColumn | None = None
    turnover: int | None = None

    def unlabelled(self) -> "Sample":
        """This sample without its recorded labels, so that it is clustered by shape alone."""
        return self._replace(niches=None, peaks=None, peak_niches=None)

    @property
    def own_events(self) -> float:
        """The events by which this species' generations are counted."""
        return self.events if self.turnover is None else self.turnover


class Log(ABC):
    """The recorded rows of a run, live or saved, as analysis and figures read them.

    A `Recorder` and a saved run each have one, as their attribute `log`.

    Attributes:
        species: Each species. An `Ecology`, or several of them recorded together, is one species.
        environment: For each resource and each sum, its column in the model rows.
        ecology: The printed form of the ecology, if the rows need it and it never changed.
        algorithm: The algorithm of the first scheduler.
        schedulers: The live `EventScheduler`s, of which a saved run has none.
    """

    species: list[Species]
    environment: dict[str, str]
    ecology: str | None = None
    algorithm: str
    schedulers: list[Any]

    @property
    @abstractmethod
    def last_row(self) -> ModelRow | None:
        """The last model row, if there is one."""

    @abstractmethod
    def samples(self, gap_niches: bool, species: int) -> Iterator[Sample]:
        """Yield a species at each moment at which it lived.

        The gap rule's niches may have to be computed, so they are included only on request.
        """

    @abstractmethod
    def individual_pieces(self) -> Iterator[pd.DataFrame]:
        """The table of individuals, in pieces that each hold whole moments."""

    @abstractmethod
    def moments(self) -> Iterator[SampleTime]:
        """Yield the step, time and events of each moment at which individuals were recorded."""

    def ancestry(self) -> pd.DataFrame | None:
        """The genealogy that was saved, if there is one."""
        return None

    def describe(self, table: pd.DataFrame) -> pd.DataFrame:
        """Store what analysis must know of these individuals in the table's `attrs`."""
        first = self.species[0]
        if len(self.species) == 1:
            table.attrs["gap"] = list(first.gap)
        if self.species != [Species.plain(first.gap)]:
            table.attrs["species"] = [each._asdict() for each in self.species]
        if self.ecology is not None:
            table.attrs["ecology"] = self.ecology
        return table


def rows_of(table: pd.DataFrame, species: Species) -> pd.DataFrame:
    """One species' rows of a community's table, without the traits that it lacks."""
    others = trait_columns(table)[len(species.traits) :]
    return table[table["species"] == species.name].drop(columns=others)


def population_indices_in(table: pd.DataFrame, names: Sequence[PopulationName]) -> Integers:
    """The index of each row's population among one scheduler's `names`."""
    if len(names) == 1:
        return np.zeros(len(table), np.int64)
    return pd.Index(names).get_indexer(table["population"].astype(str))


def trait_names(d: int) -> list[str]:
    """The names of the trait columns: trait_0, trait_1, …"""
    return [f"trait_{k}" for k in range(d)]


def mate_names(d: int) -> list[str]:
    """The columns for the traits of the father of an individual's latest offspring."""
    return [f"mate_{k}" for k in range(d)]


def loci_named(trait: int, count: int) -> list[str]:
    """The columns for one trait's loci."""
    return [f"locus_{trait}_{locus}" for locus in range(count)]


def locus_names(loci: Sequence[int]) -> list[str]:
    """The columns for the number of 1s at each locus: locus_0_0, locus_0_1, …, locus_1_0, …"""
    return [name for trait, count in enumerate(loci) for name in loci_named(trait, count)]


def sex_names(species: Sequence[Species]) -> list[str]:
    """All the columns that sex adds to a table of these species."""
    d = max(len(each.traits) for each in species if each.is_sexual)
    loci = dict.fromkeys(name for each in species for name in locus_names(each.loci or ()))
    return [FATHER, *mate_names(d), *loci]


def loci_in(table: pd.DataFrame, loci: Sequence[int] | None) -> dict[str, tuple[int, ...]]:
    """The trait and the locus of each locus column that the table has."""
    names = [name for name in locus_names(loci or ()) if name in table]
    if not names:
        raise ValueError("The table has no columns locus_0_0, …")
    return {name: tuple(map(int, name.split("_")[1:])) for name in names}


def can_be_averaged(results: pd.DataFrame, column: str) -> bool:
    """Whether a sweep's column may be averaged over runs. A circular mean may not."""
    listed = results.get("circular_means", pd.Series()).dropna().unique()
    return not any(f", {column}, " in f", {each}, " for each in listed)


def trait_columns(table: pd.DataFrame) -> list[str]:
    """The table's trait columns, in order."""
    d = 0
    while f"trait_{d}" in table.columns:
        d += 1
    if not d:
        raise ValueError(f"The table needs a column trait_0, but has only {list(table.columns)}")
    return trait_names(d)


def samples_in(table: pd.DataFrame, d: int | None = None) -> Iterator[Sample]:
    """Yield a sample for each moment of a table, with its first `d` traits or else all."""
    traits = table[trait_columns(table)[:d]].to_numpy(np.float64)
    if not np.isfinite(traits).all():
        raise ValueError("The table's traits hold NaN or infinity; drop rows of other agents first")
    labels = [table[name].to_numpy() if name in table else None for name in LABELS]
    turnovers = table[TURNOVER].to_numpy() if TURNOVER in table else None
    keys = {name: table[name].to_numpy(np.float64) for name in MOMENT if name in table}
    for index, rows in enumerate(rows_by_moment(table)):
        moment = {name: key[rows][0].item() for name, key in keys.items()}
        step = int(moment.get("step", index))
        events = int(moment["events"]) if "events" in moment else np.nan
        niches, peaks, peak_niches = (None if each is None else each[rows] for each in labels)
        time = moment.get("time", np.nan)
        own = np.ascontiguousarray(traits[rows])
        turnover = None if turnovers is None else int(turnovers[rows][0])
        yield Sample(step, time, events, own, niches, peaks, peak_niches, turnover)


def rows_by_moment(table: pd.DataFrame) -> Sequence[slice | Integers]:
    """The rows of each moment: slices if the table is sorted, as a recorded one is."""
    keys = [table[name].to_numpy(np.float64) for name in MOMENT if name in table.columns]
    n = len(table)
    in_order = all((key[1:] >= key[:-1]).all() for key in keys)
    order = None if in_order else np.lexsort(keys[::-1])
    changes = np.zeros(max(n - 1, 0), bool)
    for key in keys if order is None else (each[order] for each in keys):
        changes |= key[1:] != key[:-1]
    edges = [0, *(np.flatnonzero(changes) + 1).tolist(), n] if n else []
    spans = [slice(*pair) for pair in itertools.pairwise(edges)]
    return spans if order is None else [order[span] for span in spans]
