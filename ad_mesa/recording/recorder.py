"""A DataCollector that reads the schedulers' arrays instead of visiting agents."""

from collections.abc import Callable, Mapping
from functools import partial
from operator import attrgetter, getitem
from typing import Any, TypeAlias

import mesa
import pandas as pd

from ad_mesa.recording.records import AgentReporter, LiveLog, snapshot_of
from ad_mesa.simulation.registry import registries_of
from ad_mesa.support import mesa_versions
from ad_mesa.support.mesa_versions import steps_of

# Mesa takes the name of an attribute, a function, or a list of a function and its arguments.
Reporter: TypeAlias = str | Callable[..., object] | list[object]


class Recorder(mesa.DataCollector):
    """A `mesa.DataCollector` for all the evolving populations of a model, taken together.

    It reads the schedulers' arrays, so it need not visit the agents. Make it after the schedulers.
    An `EvolutionModel` already has one, as `datacollector`.

    Model rows hold step, time, events, N, mean_0…, var_0… (ddof 0), clusters, each resource and
    each sum without a kernel. For a `Community` they also hold N_prey, mean_0_prey, var_0_prey and
    so on, and with several species there is no overall mean.

    Agent rows hold time, events, parent_id (−1 for none), birth_time, niche, trait_0…, peak_id and
    peak_niche. If there are several schedulers, `population` is the scheduler's number. For a
    `Community`, the rows name the `population` and the `species`. Two collections in one step are
    both kept, if events lie between them.

    Args:
        model: A model with one or more `EventScheduler`s.
        individuals: Whether to record agent rows.
        model_reporters: Further columns of the model rows, as for `mesa.DataCollector`.
        agent_reporters: Further columns of the agent rows. They are applied to individuals only.
        **more: `agenttype_reporters` and `tables`, as for `mesa.DataCollector`.

    Examples:
        >>> import mesa
        >>> import ad_mesa as ad
        >>> model = mesa.Model(rng=1)
        >>> ecology = ad.Ecology(competition=ad.GaussianKernel(1.0), capacity=100)
        >>> scheduler = ad.EventScheduler(model, ecology, [0.0, 1.0])
        >>> recorder = ad.Recorder(model)
        >>> recorder.collect(model)
        >>> recorder.get_model_vars_dataframe()[["N", "mean_0", "var_0"]].to_dict("records")
        [{'N': 2, 'mean_0': 0.5, 'var_0': 0.25}]
    """

    agent_reporters: dict[str, AgentReporter]

    def __init__(
        self,
        model: mesa.Model,
        *,
        individuals: bool = True,
        model_reporters: Mapping[str, Reporter] | None = None,
        agent_reporters: Mapping[str, Reporter] | None = None,
        **more: Mapping[Any, Any] | None,
    ):
        self.log = LiveLog(model)  # for the rest of the package, and not for users
        model_reporters = model_reporters or {}
        # Mesa would turn an attribute's name into a closure, which cannot be pickled. In a
        # community the agents may be of several classes, of which only some have the attribute.
        is_community = any(species.name for species in self.log.species)
        own = dict(agent_reporters or {})
        for name, reporter in own.items():
            if isinstance(reporter, str):
                own[name] = partial(_report, reporter) if is_community else attrgetter(reporter)
        taken = model_reporters.keys() & self.log.row.keys()
        taken |= own.keys() & {"step", "id", *self.log.agent_columns}
        if taken:
            advice = "give your reporters other names"
            raise ValueError(f"{sorted(taken)} are recorded already; {advice}")
        if own and not individuals:
            raise ValueError("agent_reporters need individuals to be recorded")
        # Mesa 3.4 calls a `partial` with no arguments. Every version takes [function, arguments].
        row = self.log.row
        reporters: dict[str, Reporter] = {name: [getitem, [row, name]] for name in row}
        for name, reporter in model_reporters.items():
            reporters[name] = [reporter, [model]] if isinstance(reporter, partial) else reporter
        columns = {**dict.fromkeys(self.log.agent_columns), **own} if individuals else None
        super().__init__(reporters, columns, **more)
        for kind, given in (more.get("agenttype_reporters") or {}).items():
            for name, reporter in given.items():
                if not isinstance(reporter, str):
                    reporter = self.agenttype_reporters[kind][name]
                self.agenttype_reporters[kind][name] = partial(_report, reporter)

    def add_table_row(
        self, table_name: str, row: Mapping[str, object], ignore_missing: bool = False
    ) -> None:
        """Add a copy of a row to a table, so that later changes to its values are not seen.

        Args:
            table_name: One of the `tables` that the recorder was given.
            row: The value for each column.
            ignore_missing: Whether to fill missing columns with None, instead of raising an error.
        """
        super().add_table_row(table_name, snapshot_of(dict(row)), ignore_missing)

    def collect(self, model: mesa.Model) -> None:
        """Record the present moment.

        Args:
            model: The model that the recorder was made for.
        """
        log = self.log
        if len(registries_of(model)) != len(log.registries):
            raise ValueError(
                "A scheduler was added after this Recorder was made, and would be left out. "
                "Make a new one: model.datacollector = ad.Recorder(model)"
            )
        before = log.moment
        log.measure(steps_of(model))
        if log.moment == before:
            del log.records[-1:]  # a second collection of the same moment replaces the first
        reporters = self.agent_reporters
        record = log.individual_records(reporters) if reporters else None
        for statistics in log.statistics:
            statistics.states = []  # this frees the copies of the individuals
        self.agent_reporters = {}  # so that Mesa visits no agent
        try:
            super().collect(model)
        finally:
            self.agent_reporters = reporters
        if record is not None:
            log.records.append(record)
            mesa_versions.file_agent_rows(self, model, record)

    def get_agent_vars_dataframe(self) -> pd.DataFrame:
        """One row for each individual at each collection, indexed by Step and AgentID."""
        table = self.log.table_of(self.log.records if self.agent_reporters else [])
        table = table.rename(columns={"step": "Step", "id": "AgentID"})
        return table.set_index(["Step", "AgentID"])


def _report(reporter: str | AgentReporter, agent: mesa.Agent) -> object:
    value = getattr(agent, reporter, None) if isinstance(reporter, str) else reporter(agent)
    return snapshot_of(value)
