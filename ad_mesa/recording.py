"""A DataCollector that reads the schedulers' arrays instead of visiting agents."""

import copy
import functools
import operator
from collections.abc import Iterator
from typing import Any

import mesa
import numpy as np
import pandas as pd

from ad_mesa.analysis.clustering import default_gap, find_clusters, niches
from ad_mesa.checks import Floats
from ad_mesa.engine import layout as lay
from ad_mesa.scheduler import EventScheduler, schedulers_of
from ad_mesa.tables import MOMENT, Sample, trait_names

_NICHES_PER_SCHEDULER = 20  # no more clusters can each hold 5%


def progress_of(schedulers: list[EventScheduler]) -> tuple[int, float]:
    """The events of all the schedulers together, and the latest time that any reached alive."""
    times = [each.time if each.stop_time is None else each.stop_time for each in schedulers]
    return sum(each.events for each in schedulers), max(times)


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


class Census:
    """The agent rows of one collection, as columns. Iterating gives Mesa's tuples."""

    def __init__(self, step: int, ids: np.ndarray, columns: dict[str, Any]):
        self.step, self.ids, self.columns = step, ids, columns

    def __len__(self) -> int:
        return len(self.ids)

    def column(self, name: str) -> Any:
        """One value for each individual."""
        value = self.columns.get(name)
        return value if isinstance(value, list | np.ndarray) else np.full(len(self), value)

    def __iter__(self) -> Iterator[tuple]:
        columns = [self.ids, *map(self.column, self.columns)]
        lists = [each if isinstance(each, list) else each.tolist() for each in columns]
        return ((self.step, *row) for row in zip(*lists, strict=True))


class Recorder(mesa.DataCollector):
    """A `mesa.DataCollector` for all the evolving populations of a model, taken together.

    Model rows hold step, time, events, N, mean_0…, var_0… (ddof 0) and clusters. Agent rows hold
    time, events, parent_id (−1 for none), birth_time, niche and trait_0…; and `population`, the
    scheduler's number, if there are several. It keeps the agent rows of two collections in one
    step, if events lie between them. Make it after the schedulers.

    Args:
        model: A model with one or more `EventScheduler`s.
        individuals: Whether to record agent rows.
        model_reporters, agent_reporters: Further columns, as for `mesa.DataCollector`. The agent
            reporters are applied to individuals only.
        **more: `agenttype_reporters` and `tables`, as for `mesa.DataCollector`.
    """

    agent_reporters: dict[str, Any]
    _gap: Floats
    _latest: Sample

    def __init__(
        self,
        model: mesa.Model,
        *,
        individuals: bool = True,
        model_reporters: dict[str, Any] | None = None,
        agent_reporters: dict[str, Any] | None = None,
        **more: Any,
    ):
        self._schedulers = schedulers_of(model)
        widths = {scheduler.traits.shape[1] for scheduler in self._schedulers}
        if len(widths) != 1:
            raise ValueError(
                "A Recorder needs one or more EventSchedulers in the model, all with the same "
                f"number of traits, but found {sorted(widths) or 'none'}"
            )
        d = widths.pop()
        moments = [f"{kind}_{k}" for kind in ("mean", "var") for k in range(d)]
        self._row: dict[str, Any] = dict.fromkeys(
            ["step", "time", "events", "N", *moments, "clusters"]
        )
        self._standard = ["time", "events", "parent_id", "birth_time", "niche", *trait_names(d)]
        self._standard += ["population"] * (len(self._schedulers) > 1)
        # Mesa turns a name into a closure, which cannot be pickled.
        own = {
            name: operator.attrgetter(reporter) if isinstance(reporter, str) else reporter
            for name, reporter in (agent_reporters or {}).items()
        }
        taken = self._row.keys() & (model_reporters or {}) | own.keys() & {
            *self._standard,
            "step",
            "id",
        }
        if taken:
            raise ValueError(
                f"{sorted(taken)} are recorded already; give your reporters other names"
            )
        if own and not individuals:
            raise ValueError("agent_reporters need individuals to be recorded")
        statistics = {name: functools.partial(_look_up, self._row, name) for name in self._row}
        columns = {**dict.fromkeys(self._standard), **own} if individuals else None
        super().__init__({**statistics, **(model_reporters or {})}, columns, **more)
        self._censuses: list[Census] = []

    def collect(self, model: mesa.Model) -> None:
        """Record the present moment."""
        if len(schedulers_of(model)) != len(self._schedulers):
            raise ValueError(
                "A scheduler was added after this Recorder was made, and would be left out. "
                "Make a new one: model.datacollector = ad.Recorder(model)"
            )
        before = [self._row[name] for name in MOMENT]
        self._survey(model.steps)
        if before == [self._row[name] for name in MOMENT]:
            del self._censuses[-1:]  # one moment has one population: the later
        census = self._census(self._latest) if self.agent_reporters else None
        reporters, self.agent_reporters = self.agent_reporters, {}
        try:
            super().collect(model)
        finally:
            self.agent_reporters = reporters
        if census is not None:
            self._censuses.append(census)
            self._agent_records[model.steps] = census  # where `mesa.batch_run` looks

    def _survey(self, step: int) -> None:
        traits = _joined([scheduler.traits for scheduler in self._schedulers])
        (n, d), (events, time) = traits.shape, progress_of(self._schedulers)
        self._gap, labels = default_gap(self._schedulers[0].ecology, d), []
        for number, scheduler in enumerate(self._schedulers):
            clusters = find_clusters(scheduler.traits, self._gap)
            local = niches(scheduler.ecology, clusters)
            labels.append(local + (local >= 0) * np.int16(number * _NICHES_PER_SCHEDULER))
        if len(labels) > 1:
            clusters = find_clusters(traits, self._gap)
        moments = (
            [*traits.mean(axis=0).tolist(), *traits.var(axis=0).tolist()] if n else [np.nan] * 2 * d
        )
        values = [step, time, events, n, *moments, len(clusters.sizes)]
        self._row.update(zip(list(self._row), values, strict=True))
        self._latest = Sample(step, time, events, traits, _joined(labels))

    def _census(self, sample: Sample) -> Census:
        lives = [scheduler._population().life for scheduler in self._schedulers]
        life = _joined(lives)
        ids, parents = (life[:, column].astype(np.int64) for column in (lay.ID, lay.PARENT))
        values = [sample.time, sample.events, parents, life[:, lay.BORN].copy(), sample.niches]
        values += list(sample.traits.T)
        if len(lives) > 1:
            values.append(np.repeat(np.arange(len(lives)), list(map(len, lives))))
        columns = dict(zip(self._standard, values, strict=True))
        own = [name for name in self.agent_reporters if name not in columns]
        agents = [agent for each in self._schedulers for agent in each.agents] if own else []
        for name in own:
            columns[name] = [copy.deepcopy(self.agent_reporters[name](agent)) for agent in agents]
        return Census(sample.step, ids, columns)

    def get_agent_vars_dataframe(self) -> pd.DataFrame:
        """One row for each individual at each collection, indexed by Step and AgentID."""
        table = self._individuals(self._censuses)
        return table.rename(columns={"step": "Step", "id": "AgentID"}).set_index(
            ["Step", "AgentID"]
        )

    def _individuals(self, censuses: list[Census]) -> pd.DataFrame:
        if not self.agent_reporters or not censuses:
            raise ValueError("No individuals have been recorded (is record_individuals False?)")
        columns: dict[str, Any] = {
            "step": np.repeat([each.step for each in censuses], list(map(len, censuses))),
            "id": np.concatenate([each.ids for each in censuses]),
        }
        for name in self.agent_reporters:
            parts = [each.column(name) for each in censuses]
            standard = name in self._standard
            columns[name] = np.concatenate(parts) if standard else [v for p in parts for v in p]
        table = pd.DataFrame(columns, copy=False)
        table.attrs["gap"] = self._gap.tolist()
        return table

    def _take(self) -> tuple[list[dict[str, Any]], list[Census]]:
        """Hand over all model rows and censuses, and forget them."""
        columns = self.model_vars
        rows = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=False)
        ]
        censuses, self._censuses = self._censuses, []
        for kept in (
            *columns.values(),
            self._agent_records,
            getattr(self, "_collection_steps", []),
        ):
            kept.clear()
        return rows, censuses


def _look_up(row: dict[str, Any], name: str, model: mesa.Model) -> Any:
    return row[name]
