"""One way to read a live model, a DataCollector, a saved run or a plain table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ad_mesa import checks
from ad_mesa.analysis.resolution import guessed_mutation_sd, sd_behind
from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology, ecology_from
from ad_mesa.scheduler import schedulers_of
from ad_mesa.tables import MOMENT, Log, Sample, samples_in, trait_columns


def _collector_of(source: Any) -> Any:
    return source if isinstance(source, pd.DataFrame) else getattr(source, "datacollector", source)


def log_of(source: Any) -> Log | None:
    """The log of a Recorder, of a model that has one, or of a saved run."""
    log = getattr(_collector_of(source), "log", None)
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


def samples(source: Any, gap_niches: bool = False) -> Iterator[Sample]:
    """Each recorded population in turn. A saved run is read a piece at a time."""
    log = log_of(source)
    d = 1
    for sample in samples_in(individuals(source)) if log is None else log.samples(gap_niches):
        d = sample.traits.shape[1]
        yield sample
    end = None if log is None else log.last_row
    if end is not None and end["N"] == 0:  # the dead have no rows
        yield Sample(end["step"], end["time"], end["events"], np.zeros((0, d)))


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
    if sample is None:
        raise ValueError("No individuals have been recorded")
    return kept.items if kept.items[-1] is sample else [*kept.items, sample]


def mutation_sd_of(source: Any) -> Floats:
    """The size of a mutational step in each trait: as the source has it, or from its traits."""
    if (log := log_of(source)) is not None:
        return sd_behind(np.array(log.gap, float))
    table = individuals(source)
    traits = table[trait_columns(table)].to_numpy(np.float64)
    if np.shape(table.attrs.get("gap")) == traits.shape[1:]:
        return sd_behind(np.array(table.attrs["gap"], float))
    last = np.ones(len(table), bool)
    for name in table.columns.intersection(MOMENT):
        last &= (table[name] == table[name][last].max()).to_numpy()
    return guessed_mutation_sd(traits, traits[last])


def unchanging_ecology_of(source: Any) -> Ecology | None:
    """The ecology of rows that were saved without `peak_niche`, if it can be read back."""
    log = log_of(source)
    text = individuals(source).attrs.get("ecology") if log is None else log.ecology
    return None if text is None else ecology_from(text)


def clock_of(source: Any, clock: str | None) -> str:
    """`clock` if it is given; else time under Gillespie, where it means something, or events."""
    if clock is not None:
        return checks.choice("clock", clock, MOMENT)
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
