"""The DataCollector of an EvolutionModel, which reads arrays instead of visiting agents."""

import copy
import functools
import operator
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import mesa
import numpy as np
import pandas as pd

from ad_mesa.analysis.clustering import default_gap, find_clusters, niches
from ad_mesa.engine import layout as lay
from ad_mesa.tables import Sample, trait_names

if TYPE_CHECKING:
    from ad_mesa.model import EvolutionModel


def _summary_of(model: "EvolutionModel", clusters: int) -> dict[str, Any]:
    """The model's row at this moment. Variances are those of the population (ddof 0)."""
    scheduler = model.scheduler
    traits = scheduler.traits
    n, d = traits.shape
    means, variances = (traits.mean(axis=0), traits.var(axis=0)) if n else np.full((2, d), np.nan)
    return {
        "step": model.steps,
        "time": scheduler.time,
        "events": scheduler.events,
        "N": n,
        **{f"mean_{k}": value for k, value in enumerate(means.tolist())},
        **{f"var_{k}": value for k, value in enumerate(variances.tolist())},
        "clusters": clusters,
    }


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


def _statistic(name: str, model: "EvolutionModel") -> Any:
    return model._summary[name]


class Recorder(mesa.DataCollector):
    """Records a row for the model and, if `individuals`, one for each individual.

    Unlike Mesa's own, it keeps the agent rows of every collection, even of two in one step.
    """

    def __init__(
        self,
        model: "EvolutionModel",
        individuals: bool,
        model_reporters: dict[str, Any] | None,
        agent_reporters: dict[str, Any] | None,
    ):
        statistics = {name: functools.partial(_statistic, name) for name in _summary_of(model, 0)}
        d = model.scheduler.traits.shape[1]
        # These columns come from the arrays, so they need no function.
        standard = dict.fromkeys(
            ["time", "events", "parent_id", "birth_time", "niche", *trait_names(d)]
        )
        # Mesa turns a name into a closure, which cannot be pickled.
        own = {
            name: operator.attrgetter(reporter) if isinstance(reporter, str) else reporter
            for name, reporter in (agent_reporters or {}).items()
        }
        taken = statistics.keys() & (model_reporters or {}) | {*standard, "step", "id"} & own.keys()
        if taken:
            raise ValueError(
                f"{sorted(taken)} are recorded already; give your reporters other names"
            )
        if own and not individuals:
            raise ValueError("agent_reporters need record_individuals=True")
        super().__init__(
            {**statistics, **(model_reporters or {})}, {**standard, **own} if individuals else None
        )
        self._standard = list(standard)
        self._censuses: list[Census] = []
        self._model = model

    def collect(self, model: "EvolutionModel") -> None:
        """Record the present moment."""
        traits = self._traits = model.scheduler.traits
        self._gap = default_gap(model.ecology, traits.shape[1])
        clusters = find_clusters(traits, self._gap)
        self._niches = niches(model.ecology, clusters)
        model._summary = _summary_of(model, len(clusters.sizes))
        census = self._census(model) if self.agent_reporters else None
        reporters, self.agent_reporters = self.agent_reporters, {}
        try:
            super().collect(model)
        finally:
            self.agent_reporters = reporters
        if census is not None:
            self._censuses.append(census)
            self._agent_records[model.steps] = census  # where `mesa.batch_run` looks

    def _census(self, model: "EvolutionModel") -> Census:
        scheduler = model.scheduler
        traits, life, _ = scheduler._population()
        parents, born = life[:, lay.PARENT].astype(np.int64), life[:, lay.BORN].copy()
        values = [scheduler.time, scheduler.events, parents, born, self._niches, *traits.T]
        columns = dict(zip(self._standard, values, strict=True))
        own = [name for name in self.agent_reporters if name not in columns]
        agents = list(scheduler.agents) if own else []
        for name in own:
            columns[name] = [copy.deepcopy(self.agent_reporters[name](agent)) for agent in agents]
        return Census(model.steps, scheduler.ids, columns)

    def get_agent_vars_dataframe(self) -> pd.DataFrame:
        """One row for each individual at each collection, indexed by Step and AgentID."""
        return (
            self._individuals()
            .rename(columns={"step": "Step", "id": "AgentID"})
            .set_index(["Step", "AgentID"])
        )

    def _individuals(self) -> pd.DataFrame:
        if not self.agent_reporters:
            raise ValueError("This model was made with record_individuals=False")
        censuses = self._censuses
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

    def _latest(self) -> Sample:
        """The last collection, whether or not individuals are recorded."""
        row = self._model._summary
        return Sample(row["step"], row["time"], row["events"], self._traits, self._niches)

    def _forget(self) -> None:
        """Drop all rows, once they are safe elsewhere."""
        for rows in (*self.model_vars.values(), self._censuses, self._agent_records):
            rows.clear()
        getattr(self, "_collection_steps", []).clear()
