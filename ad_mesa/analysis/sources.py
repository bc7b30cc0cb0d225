"""One way to read a live model, a DataCollector, a saved run or a plain table."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ad_mesa.analysis.clustering.resolution import guessed_mutation_sd
from ad_mesa.ecology import Ecology, ecology_from
from ad_mesa.recording.tables import (
    FATHER,
    MOMENT,
    TURNOVER,
    Log,
    Sample,
    Species,
    loci_named,
    rows_of,
    samples_in,
    trait_columns,
)
from ad_mesa.simulation.scheduler import schedulers_of
from ad_mesa.support import checks


def _collector_of(source: Any) -> Any:
    return source if isinstance(source, pd.DataFrame) else getattr(source, "datacollector", source)


def log_of(source: Any) -> Log | None:
    """The log of a Recorder, of a model that has one, or of a saved run."""
    log = source if isinstance(source, Log) else getattr(_collector_of(source), "log", None)
    return log if isinstance(log, Log) else None


def individuals(source: Any) -> pd.DataFrame:
    """One row for each individual at each recorded moment: step, id, time, events, trait_0, ….

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or such a table itself.
    """
    source = _collector_of(source)
    if isinstance(source, pd.DataFrame):
        if "AgentID" not in source.index.names:
            return source
        return source.reset_index().rename(columns={"Step": "step", "AgentID": "id"})
    if hasattr(source, "get_agent_vars_dataframe"):
        return individuals(source.get_agent_vars_dataframe())
    if log_of(source) is not None:
        return source.individuals
    raise TypeError(
        f"Expected a model, a DataCollector, a saved run or a DataFrame, not {source!r}"
    )


class One(NamedTuple):
    """One species of a source, which is itself a source.

    Attributes:
        rows: The log, or the table of this species alone.
        number: Its place among the log's species.
        gone_by: For a table, the first moment at which others were recorded after its last rows.
    """

    rows: Log | pd.DataFrame
    species: Species
    number: int
    extinct_at: tuple[Any, ...] | None = None


def _within(table: pd.DataFrame, one: One) -> One:
    assert isinstance(one.rows, pd.DataFrame)
    if not set(MOMENT) <= set(table.columns):
        return one
    later = table.loc[table["step"] > one.rows["step"].max(), list(MOMENT)]
    return one._replace(
        extinct_at=min(later.drop_duplicates().itertuples(index=False), default=None)
    )


def _species_in(table: pd.DataFrame) -> list[One]:
    """Those that its `attrs` describe; or, failing that, those that a community's columns name."""
    described = [Species(**each) for each in table.attrs.get("species", ())]
    if described and (described[0].name is None or "species" not in table):
        d = len(trait_columns(table))
        return [One(table, described[0] if len(described[0].traits) == d else _guessed(table), 0)]
    if described:
        found = [One(rows_of(table, each), each, k) for k, each in enumerate(described)]
        return [_within(table, one) for one in found if len(one.rows)] or found[:1]  # type: ignore[arg-type]
    if not {"population", "species", TURNOVER} <= set(table.columns):
        return [One(table, _guessed(table), 0)]
    found = []
    for number, (name, rows) in enumerate(table.groupby("species", sort=False, observed=True)):
        rows = rows.drop(columns=[k for k in trait_columns(rows)[1:] if rows[k].isna().all()])
        populations = list(rows["population"].unique())
        found.append(One(rows, _guessed(rows)._replace(name=name, populations=populations), number))
    return [_within(table, one) for one in found]


def _guessed(table: pd.DataFrame) -> Species:
    traits = table[trait_columns(table)].to_numpy(np.float64)
    d = traits.shape[1]
    if np.shape(table.attrs.get("gap")) == (d,):
        return Species.plain(table.attrs["gap"])
    last = np.ones(len(table), bool)
    for name in table.columns.intersection(MOMENT):
        last &= (table[name] == table[name][last].max()).to_numpy()
    sds = guessed_mutation_sd(traits, traits[last])
    loci = [_own_loci(table, trait) for trait in range(d)]
    has_fathers = FATHER in table and (table[FATHER] >= 0).any()
    if not (has_fathers or any(loci)):
        return Species.plain(np.sqrt(12 * d) * sds)
    for trait in np.flatnonzero(loci).tolist():
        ones = table[loci_named(trait, loci[trait])].to_numpy().sum(axis=1)
        if np.ptp(ones):  # half the effect of an allele, as for a live model
            sds[trait] = np.ptp(traits[:, trait]) / np.ptp(ones) / 2
    species = Species.plain(np.sqrt(12 * d) * sds)
    return species._replace(is_sexual=True, loci=loci if any(loci) else None)


def _own_loci(table: pd.DataFrame, trait: int) -> int:
    """How many a trait has. Those that only another species has are −1."""
    names = (loci_named(trait, count + 1)[-1] for count in itertools.count())
    return len(list(itertools.takewhile(lambda k: k in table and (table[k] >= 0).all(), names)))


def own_traits(table: pd.DataFrame, d: int) -> pd.DataFrame:
    """A species' rows without the traits that only others have."""
    return table.drop(columns=trait_columns(table)[d:])


def each_species(source: Any, name: str | None = None) -> list[One]:
    """All of a source's species; or the one that has this name, or a population of this name."""
    if isinstance(source, One):
        return [source]
    log = log_of(source)
    found = (
        _species_in(individuals(source))
        if log is None
        else [One(log, each, k) for k, each in enumerate(log.species)]
    )
    if name is None:
        return found
    named = {
        key: one for one in found for key in (one.species.name, *one.species.populations) if key
    }
    if not named:
        raise ValueError(f"There is no species {name!r}: these rows are not a Community's")
    return [named[checks.choice("species", name, named)]]


def one_species(source: Any, name: str | None = None) -> One:
    """The only species, or the one that is named."""
    first, *others = each_species(source, name)
    if others:
        names = ", ".join(repr(each.species.name) for each in (first, *others))
        raise ValueError(f"There are several species. Choose one with species=...: {names}")
    return first


def samples(source: Any, gap_niches: bool = False) -> Iterator[Sample]:
    """A species at each recorded moment in turn. A saved run is read a piece at a time.

    The dead have no rows, so an empty sample follows the last in which it lived, if there is one.
    """
    rows, species, number, extinct_at = one_species(source)
    nobody = np.zeros((0, len(species.traits)))
    last = None
    if isinstance(rows, pd.DataFrame):
        for last in samples_in(rows):
            yield last
        if extinct_at and last:
            yield Sample(
                extinct_at[0], extinct_at[1], extinct_at[2], nobody, turnover=last.turnover
            )
        return
    moments = rows.moments() if len(rows.species) > 1 else iter(())
    for sample in rows.samples(gap_niches, number):
        gap: list[tuple[int, float, int]] = list(itertools.takewhile(sample[:3].__ne__, moments))
        if gap and last is not None:  # it died out, and was brought back
            yield Sample(*gap[0], nobody)._replace(turnover=last.turnover)
        yield (last := sample)
    end = rows.last_row
    if len(rows.species) > 1:
        if last is not None and (after := next(moments, None)):
            yield Sample(after[0], after[1], after[2], nobody)._replace(turnover=last.turnover)
    elif end is not None and end["N"] == 0:
        yield Sample(end["step"], end["time"], end["events"], nobody)


class Thinned:
    """Evenly spaced items of a growing sequence: when it is full, every other one goes."""

    def __init__(self, most: int):
        self.items: list[Any] = []
        self._most = most
        self._stride = 1
        self._seen = 0

    def add(self, item: Any) -> None:
        """Offer the next item."""
        if self._seen % self._stride == 0:
            self.items.append(item)
            if len(self.items) > self._most:
                self.items = self.items[::2]
                self._stride = 2 * self._stride
        self._seen += 1


def thinned(source: Any, moments: int = 400, size: int = 2000) -> list[Sample]:
    """About `moments` evenly spaced samples, the last among them, of at most `size` individuals."""
    kept = Thinned(3 * moments // 2)
    sample = None
    for whole in samples(source):
        some = whole.traits[:: 1 + len(whole.traits) // size].copy()
        kept.add(sample := Sample(*whole[:3], some))
    return kept.items if sample is None or kept.items[-1] is sample else [*kept.items, sample]


def tables_of(one: One) -> Iterator[pd.DataFrame]:
    """A species' rows of individuals, in pieces that each hold whole moments."""
    rows = one.rows
    if isinstance(rows, pd.DataFrame):
        yield rows
        return
    for table in rows.individual_pieces():
        yield table if one.species.name is None else table[table["species"] == one.species.name]


def unchanging_ecology_of(one: One) -> Ecology | None:
    """The ecology of rows that were saved without `peak_niche`, if it can be read back."""
    text = one.rows.attrs.get("ecology") if isinstance(one.rows, pd.DataFrame) else one.rows.ecology
    return None if text is None else ecology_from(text)


def clock_of(source: Any, clock: str | None) -> str:
    """`clock` if it is given; else time under Gillespie, where it means something, or events."""
    if clock is not None:
        return checks.choice("clock", clock, MOMENT)
    source = source.rows if isinstance(source, One) else source
    if isinstance(source, pd.DataFrame):
        return next((name for name in ("events", "time") if name in source.columns), "step")
    described = schedulers_in(source)[:1] or [log_of(source)]
    if described[0] is None:
        return "step"
    return "time" if described[0].algorithm == "gillespie" else "events"


def schedulers_in(source: Any) -> list[Any]:
    """The live schedulers of a model or a Recorder."""
    log = log_of(source)
    return schedulers_of(source) or ([] if log is None else log.schedulers)
