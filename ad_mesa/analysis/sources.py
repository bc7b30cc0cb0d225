"""Read a live model, a DataCollector, a saved run or a plain table through one interface."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol, TypeAlias

import mesa
import numpy as np
import pandas as pd

from ad_mesa.analysis.clustering.resolution import guessed_mutation_sd
from ad_mesa.ecology import Ecology, ecology_from
from ad_mesa.recording import tables
from ad_mesa.recording.tables import FATHER, MOMENT, Log, Sample, SampleTime, Species, trait_columns
from ad_mesa.simulation.scheduler import EventScheduler, schedulers_of
from ad_mesa.support import checks
from ad_mesa.support.types import Floats


class SpeciesSource(NamedTuple):
    """One species of a source. It can itself be passed wherever a source is expected.

    Attributes:
        rows: The source's log, or the table of this species alone.
        number: Its index among the log's species.
        extinct_at: For a table, the first moment after its last rows at which others were recorded.
    """

    rows: Log | pd.DataFrame
    species: Species
    number: int
    extinct_at: SampleTime | None = None


class HasLog(Protocol):
    """A saved run from `ad.load`, or a `Recorder`."""

    @property
    def log(self) -> Log: ...


RecordSource: TypeAlias = (
    mesa.Model | mesa.DataCollector | pd.DataFrame | HasLog | EventScheduler | Log | SpeciesSource
)


def _collector_of(source: RecordSource) -> RecordSource:
    return source if isinstance(source, pd.DataFrame) else getattr(source, "datacollector", source)


def log_of(source: RecordSource) -> Log | None:
    """The log of a Recorder, of a model that has one, or of a saved run."""
    log = source if isinstance(source, Log) else getattr(_collector_of(source), "log", None)
    return log if isinstance(log, Log) else None


def individuals(source: RecordSource) -> pd.DataFrame:
    """The table of all recorded individuals.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or such a table itself.

    Returns:
        A row for each individual at each recorded moment: step, id, time, events, trait_0, ….

    Examples:
        >>> from ad_mesa import analysis
        >>> from ad_mesa.models import Branching
        >>> table = analysis.individuals(Branching(k0=3, rng=1))
        >>> table[["step", "id"]].to_dict("list")
        {'step': [0, 0, 0], 'id': [1, 2, 3]}
    """
    source = _collector_of(source)
    if isinstance(source, pd.DataFrame):
        if "AgentID" not in source.index.names:
            return source
        return source.reset_index().rename(columns={"Step": "step", "AgentID": "id"})
    if hasattr(source, "get_agent_vars_dataframe"):
        return individuals(source.get_agent_vars_dataframe())
    if log_of(source) is not None:
        return source.individuals  # type: ignore[union-attr]  # only a saved run comes this far
    expected = "a model, a DataCollector, a saved run or a DataFrame"
    raise TypeError(f"Expected {expected}, not {source!r}")


def _part_of(
    table: pd.DataFrame, rows: pd.DataFrame, species: Species, number: int
) -> SpeciesSource:
    """One species' `rows` of a community's `table`, with the moment at which it died out."""
    if not set(MOMENT) <= set(table.columns):
        return SpeciesSource(rows, species, number)
    later = table.loc[table["step"] > rows["step"].max(), list(MOMENT)].drop_duplicates()
    return SpeciesSource(rows, species, number, min(later.itertuples(index=False), default=None))


def _species_in(table: pd.DataFrame) -> list[SpeciesSource]:
    """The species of a table, as its `attrs` describe them or else as its columns suggest."""
    described = [Species(**each) for each in table.attrs.get("species", ())]
    if described and (described[0].name is None or "species" not in table):
        fits = len(described[0].traits) == len(trait_columns(table))
        return [SpeciesSource(table, described[0] if fits else _guessed(table), 0)]
    if described:
        parts = [(tables.rows_of(table, each), each, k) for k, each in enumerate(described)]
        present = [_part_of(table, *part) for part in parts if len(part[0])]
        return present or [SpeciesSource(*parts[0])]
    if not {"population", "species", tables.TURNOVER} <= set(table.columns):
        return [SpeciesSource(table, _guessed(table), 0)]
    found = []
    for number, (name, rows) in enumerate(table.groupby("species", sort=False, observed=True)):
        rows = rows.drop(columns=[k for k in trait_columns(rows)[1:] if rows[k].isna().all()])
        species = _guessed(rows)._replace(name=name, populations=list(rows["population"].unique()))
        found.append(_part_of(table, rows, species, number))
    return found


def _guessed(table: pd.DataFrame) -> Species:
    """Describe the species of a table from its values alone."""
    traits = table[trait_columns(table)].to_numpy(np.float64)
    d = traits.shape[1]
    if np.shape(table.attrs.get("gap")) == (d,):
        return Species.plain(table.attrs["gap"])
    last = np.ones(len(table), bool)
    for name in table.columns.intersection(MOMENT):
        last &= (table[name] == table[name][last].max()).to_numpy()
    sds = guessed_mutation_sd(traits, traits[last])
    loci = [_count_loci(table, trait) for trait in range(d)]
    has_fathers = FATHER in table and (table[FATHER] >= 0).any()
    for trait in np.flatnonzero(loci).tolist():
        ones = table[tables.loci_named(trait, loci[trait])].to_numpy().sum(axis=1)
        if np.ptp(ones):  # half the effect of an allele, as for a live model
            sds[trait] = np.ptp(traits[:, trait]) / np.ptp(ones) / 2
    species = Species.plain(np.sqrt(12 * d) * sds)
    is_sexual = bool(has_fathers) or any(loci)
    return species._replace(is_sexual=is_sexual, loci=loci if any(loci) else None)


def _count_loci(table: pd.DataFrame, trait: int) -> int:
    """The number of loci of a trait. Columns that only another species uses hold −1."""
    names = (tables.loci_named(trait, count + 1)[-1] for count in itertools.count())
    return len(list(itertools.takewhile(lambda k: k in table and (table[k] >= 0).all(), names)))


def each_species(source: RecordSource, name: str | None = None) -> list[SpeciesSource]:
    """All the species of a source, or only the one that `name` or its population names."""
    if isinstance(source, SpeciesSource):
        return [source]
    log = log_of(source)
    if log is None:
        found = _species_in(individuals(source))
    else:
        found = [SpeciesSource(log, each, k) for k, each in enumerate(log.species)]
    if name is None:
        return found
    named = {k: one for one in found for k in (one.species.name, *one.species.populations) if k}
    if not named:
        raise ValueError(f"There is no species {name!r}: these rows are not a Community's")
    return [named[checks.choice("species", name, named)]]


def one_species(source: RecordSource, name: str | None = None) -> SpeciesSource:
    """The species that is named, or else the source's only species."""
    first, *others = each_species(source, name)
    if others:
        names = ", ".join(repr(each.species.name) for each in (first, *others))
        raise ValueError(f"There are several species. Choose one with species=...: {names}")
    return first


def samples(source: RecordSource, gap_niches: bool = False) -> Iterator[Sample]:
    """Yield one species at each recorded moment. A saved run is read a piece at a time.

    An extinct species has no rows, so one empty sample is added to mark each extinction.
    """
    rows, species, number, extinct_at = one_species(source)
    empty = np.zeros((0, len(species.traits)))
    last = None
    if isinstance(rows, pd.DataFrame):
        for last in tables.samples_in(rows):
            yield last
        if extinct_at and last:
            yield Sample(*extinct_at, empty, turnover=last.turnover)
        return
    moments: Iterator[SampleTime] = rows.moments() if len(rows.species) > 1 else iter(())
    for sample in rows.samples(gap_niches, number):
        missed: list[SampleTime] = list(itertools.takewhile(sample[:3].__ne__, moments))
        if missed and last is not None:  # the species died out, and was brought back
            yield Sample(*missed[0], empty, turnover=last.turnover)
        yield (last := sample)
    if last is not None and (after := next(moments, None)):
        yield Sample(*after, empty, turnover=last.turnover)
    if len(rows.species) == 1 and (end := rows.last_row) and end["N"] == 0:
        yield Sample(end["step"], end["time"], end["events"], empty)


class Subsampler:
    """Keeps evenly spaced items of a growing sequence, dropping every other one when full.

    Attributes:
        newest: The item that was offered last, whether or not it is among the `items`.
    """

    def __init__(self, most: int):
        self.items: list[Any] = []
        self._most = most
        self._stride = 1
        self._seen = 0

    def add(self, item: object) -> None:
        """Offer the next item."""
        self.newest: Any = item
        if self._seen % self._stride == 0:
            self.items.append(item)
            if len(self.items) > self._most:
                self.items = self.items[::2]
                self._stride *= 2
        self._seen += 1

    def table(self) -> Floats:
        """The items, which must be rows of numbers, followed by the newest one."""
        return np.array([*self.items, self.newest])


def subsampled(source: RecordSource, moments: int = 400, size: int = 2000) -> list[Sample]:
    """About `moments` evenly spaced samples, including the last, of at most `size` individuals."""
    kept = Subsampler(3 * moments // 2)
    for whole in samples(source):
        subset = whole.traits[:: 1 + len(whole.traits) // size].copy()
        kept.add(Sample(*whole[:3], subset))
    lacks_last = kept.items and kept.items[-1] is not kept.newest
    return [*kept.items, kept.newest] if lacks_last else kept.items


def tables_of(one: SpeciesSource) -> Iterator[pd.DataFrame]:
    """Yield a species' rows of individuals, in pieces that each hold whole moments."""
    if isinstance(one.rows, pd.DataFrame):
        yield one.rows
        return
    for table in one.rows.individual_pieces():
        yield table if one.species.name is None else table[table["species"] == one.species.name]


def unchanging_ecology_of(one: SpeciesSource) -> Ecology | None:
    """The ecology of rows that were saved without `peak_niche`, if it is readable."""
    text = one.rows.attrs.get("ecology") if isinstance(one.rows, pd.DataFrame) else one.rows.ecology
    return None if text is None else ecology_from(text)


def clock_of(source: RecordSource, clock: str | None) -> str:
    """The column to plot against: `clock` if given, else time under Gillespie, else events."""
    if clock is not None:
        return checks.choice("clock", clock, MOMENT)
    source = source.rows if isinstance(source, SpeciesSource) else source
    if isinstance(source, pd.DataFrame):
        return next((name for name in ("events", "time") if name in source.columns), "step")
    described = next(iter(schedulers_in(source)), log_of(source))
    if described is None:
        return "step"
    return "time" if described.algorithm == "gillespie" else "events"


def schedulers_in(source: RecordSource) -> list[EventScheduler]:
    """The live schedulers behind a source. A saved run or a table has none."""
    if isinstance(source, EventScheduler):
        return [source]
    log = log_of(source)
    return schedulers_of(source) or ([] if log is None else log.schedulers)
