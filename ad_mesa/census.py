"""Measure a model's populations from their arrays: one model row, and columns of agent rows."""

import copy
import functools
from collections.abc import Callable, Iterator
from collections.abc import Set as AbstractSet
from typing import Any

import mesa
import numpy as np
import pandas as pd
from mesa.discrete_space import Cell

from ad_mesa.analysis import gap_clustering, niches
from ad_mesa.analysis.resolution import resolution_of, sd_behind
from ad_mesa.roster import rosters_of
from ad_mesa.scheduler import EventScheduler, is_still, schedulers_of
from ad_mesa.tables import MOMENT, PEAK_LABELS, Log, Sample, trait_names


def progress_of(schedulers: list[EventScheduler]) -> tuple[int, float]:
    """The events of all the schedulers together, and the latest time that any reached alive."""
    times = [
        each.time if each.stop_time is None or is_still(each) else each.stop_time
        for each in schedulers
    ]
    return sum(each.events for each in schedulers), max(times)


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def as_it_is_now(value: Any) -> Any:
    """A copy that later changes do not reach. Agents, cells and models stay themselves."""
    if isinstance(value, int | float | str | None | mesa.Agent | mesa.Model | Cell):
        return value
    if type(value) in (list, tuple, set):
        return type(value)(map(as_it_is_now, value))
    if type(value) is dict:
        return {key: as_it_is_now(each) for key, each in value.items()}
    if isinstance(value, AbstractSet) and hasattr(value, "shuffle"):  # a set of agents
        return copy.copy(value)
    try:
        return copy.deepcopy(value)
    except TypeError:  # such as an open file
        return value


class Census:
    """The agent rows of one collection, as columns. Iterating gives Mesa's tuples."""

    def __init__(self, sample: Sample, ids: np.ndarray, columns: dict[str, Any]):
        """A column is an array, a list, one value for all, or a function that makes the array."""
        self.sample = sample
        self.step = sample.step
        self.ids = ids
        self.columns = columns

    def __len__(self) -> int:
        return len(self.ids)

    def column(self, name: str) -> Any:
        """One value for each individual."""
        value = self.columns.get(name)
        if callable(value):
            value = self.columns[name] = value()
        return value if isinstance(value, list | np.ndarray) else np.full(len(self), value)

    def __iter__(self) -> Iterator[tuple]:
        columns = [self.ids, *map(self.column, self.columns)]
        lists = [each if isinstance(each, list) else each.tolist() for each in columns]
        return ((self.step, *row) for row in zip(*lists, strict=True))


def _require_some(censuses: list[Census]) -> None:
    if not censuses:
        raise ValueError("No individuals have been recorded (is record_individuals False?)")


class LiveLog(Log):
    """What has been measured of a live model.

    Attributes:
        row: The standard model row of the last `survey`. It is updated in place.
        latest: The population at that survey.
        gap_niches: Makes the gap rule's niches for it, which few ever ask for.
        mutation_sd: That of the first ecology, by which every survey tells individuals apart.
        censuses: The agent rows that are kept.
        agent_columns: The standard columns of agent rows, after step and id.
    """

    latest: Sample
    gap_niches: Callable[[], np.ndarray]

    def __init__(self, model: mesa.Model):
        self.rosters = rosters_of(model)
        self.schedulers = schedulers_of(model)
        widths = {roster.engine.d for roster in self.rosters}
        if len(widths) != 1:
            raise ValueError(
                "A Recorder needs one or more EventSchedulers in the model, all with the same "
                f"number of traits, but found {sorted(widths) or 'none'}"
            )
        d = widths.pop()
        moments = [f"{kind}_{k}" for kind in ("mean", "var") for k in range(d)]
        self.row: dict[str, Any] = dict.fromkeys([*MOMENT, "N", *moments, "clusters"])
        self.agent_columns = ["time", "events", "parent_id", "birth_time", "niche", *trait_names(d)]
        if len(self.rosters) > 1:
            self.agent_columns.append("population")
        self.agent_columns += PEAK_LABELS
        self.censuses: list[Census] = []
        self.algorithm = self.schedulers[0].algorithm
        self.gap = gap_clustering.default_gap(self.schedulers[0].ecology, d)
        self.mutation_sd = sd_behind(self.gap)

    @property
    def last_row(self) -> dict[str, Any] | None:
        return None if self.row["N"] is None else self.row

    @property
    def moment(self) -> list:
        """The step, time and events of the last survey."""
        return [self.row[name] for name in MOMENT]

    def survey(self, step: int) -> None:
        """Measure the populations as they stand."""
        ecologies = [scheduler.ecology for scheduler in self.schedulers]
        populations = [scheduler.traits for scheduler in self.schedulers]
        traits = _joined(populations)
        n, d = traits.shape
        events, time = progress_of(self.schedulers)
        resolution = resolution_of(traits, self.mutation_sd)
        pairs = zip(ecologies, populations, strict=True)
        at_home = [niches.label(ecology, own, resolution) for ecology, own in pairs]
        labels = at_home[0]
        if len(at_home) > 1:
            labels = niches.pooled(traits, resolution, [each.niches for each in at_home])
        clusters = int(niches.clusters_in(traits, resolution, labels).max(initial=-1)) + 1
        moments = [np.nan] * 2 * d
        if n:
            moments = [*traits.mean(axis=0).tolist(), *traits.var(axis=0).tolist()]
        values = [step, time, events, n, *moments, clusters]
        self.row.update(zip(list(self.row), values, strict=True))
        compact = (each.astype(np.int16) for each in labels)
        self.latest = Sample(step, time, events, traits, None, *compact)
        gap = gap_clustering.default_gap(ecologies[0], d)
        self.gap_niches = functools.partial(gap_clustering.niches_in, ecologies, populations, gap)

    def census(self, reporters: dict[str, Any]) -> Census:
        """The agent rows of the last survey. Only users' own reporters visit agents."""
        sample = self.latest
        populations = [roster.population for roster in self.rosters]
        parent_ids = _joined([each.parent_ids for each in populations])
        birth_times = _joined([each.birth_times for each in populations])
        values = [sample.time, sample.events, parent_ids, birth_times, self.gap_niches]
        values += list(sample.traits.T)
        if len(populations) > 1:
            sizes = [len(each.traits) for each in populations]
            values.append(np.repeat(np.arange(len(sizes)), sizes))
        values += [sample.peaks, sample.peak_niches]
        columns = dict(zip(self.agent_columns, values, strict=True))
        own = [name for name in reporters if name not in columns]
        agents = [agent for each in self.schedulers for agent in each.agents] if own else []
        for name in own:
            columns[name] = [as_it_is_now(reporters[name](agent)) for agent in agents]
        return Census(sample, _joined([each.ids for each in populations]), columns)

    def table_of(self, censuses: list[Census]) -> pd.DataFrame:
        """Censuses as one table of individuals."""
        _require_some(censuses)
        columns: dict[str, Any] = {
            "step": np.repeat([each.step for each in censuses], list(map(len, censuses))),
            "id": np.concatenate([each.ids for each in censuses]),
        }
        for name in censuses[-1].columns:
            parts = [each.column(name) for each in censuses]
            if name in self.agent_columns:
                columns[name] = np.concatenate(parts)
            else:
                columns[name] = [value for part in parts for value in part]
        table = pd.DataFrame(columns, copy=False)
        table.attrs["gap"] = self.gap.tolist()
        return table

    def samples(self, gap_niches: bool) -> Iterator[Sample]:
        _require_some(self.censuses)
        for census in filter(len, self.censuses):
            yield census.sample._replace(niches=census.column("niche") if gap_niches else None)

    def ancestry(self) -> None:
        return None
