"""A DataCollector that reads the schedulers' arrays instead of visiting agents."""

import functools
import operator
from typing import Any

import mesa
import pandas as pd

from ad_mesa.recording.records import IndividualRecords, LiveLog, snapshot_of
from ad_mesa.simulation.registry import registries_of
from ad_mesa.support import mesa_versions
from ad_mesa.support.mesa_versions import steps_of


class Recorder(mesa.DataCollector):
    """A `mesa.DataCollector` for all the evolving populations of a model, taken together.

    Model rows hold step, time, events, N, mean_0…, var_0… (ddof 0) and clusters. Agent rows hold
    time, events, parent_id (−1 for none), birth_time, niche, trait_0…, peak_id and peak_niche;
    and `population`, the scheduler's number, if there are several. It keeps the agent rows of two
    collections in one step, if events lie between them. Make it after the schedulers.

    Model rows also hold each resource and each sum without a kernel. For a `Community` they hold
    N_prey, mean_0_prey, var_0_prey and so on, and with several species there is no overall mean.
    Its agent rows name the `population` and the `species`.

    Args:
        model: A model with one or more `EventScheduler`s.
        individuals: Whether to record agent rows.
        model_reporters, agent_reporters: Further columns, as for `mesa.DataCollector`. The agent
            reporters are applied to individuals only.
        **more: `agenttype_reporters` and `tables`, as for `mesa.DataCollector`.
    """

    agent_reporters: dict[str, Any]

    def __init__(
        self,
        model: mesa.Model,
        *,
        individuals: bool = True,
        model_reporters: dict[str, Any] | None = None,
        agent_reporters: dict[str, Any] | None = None,
        **more: Any,
    ):
        self.log = LiveLog(model)  # for the rest of the package, and not for users
        model_reporters = model_reporters or {}
        # Mesa turns a name into a closure, which cannot be pickled.
        is_community = any(species.name for species in self.log.species)
        getter: Any = _attribute_or_none if is_community else operator.attrgetter
        own = {
            name: getter(reporter) if isinstance(reporter, str) else reporter
            for name, reporter in (agent_reporters or {}).items()
        }
        taken = model_reporters.keys() & self.log.row.keys()
        taken |= own.keys() & {"step", "id", *self.log.agent_columns}
        if taken:
            raise ValueError(
                f"{sorted(taken)} are recorded already; give your reporters other names"
            )
        if own and not individuals:
            raise ValueError("agent_reporters need individuals to be recorded")
        # Mesa 3.4 calls a `partial` with no arguments. Every version takes [function, arguments].
        reporters = {name: [operator.getitem, [self.log.row, name]] for name in self.log.row}
        for name, reporter in model_reporters.items():
            is_partial = isinstance(reporter, functools.partial)
            reporters[name] = [reporter, [model]] if is_partial else reporter
        columns = {**dict.fromkeys(self.log.agent_columns), **own} if individuals else None
        super().__init__(reporters, columns, **more)
        for kind, given in (more.get("agenttype_reporters") or {}).items():
            for name, reporter in given.items():
                if not isinstance(reporter, str):
                    reporter = self.agenttype_reporters[kind][name]
                self.agenttype_reporters[kind][name] = functools.partial(_report, reporter)

    def add_table_row(
        self, table_name: str, row: dict[str, Any], ignore_missing: bool = False
    ) -> None:
        """Add a row to a table as it is now: later changes to its lists are not seen."""
        super().add_table_row(table_name, snapshot_of(dict(row)), ignore_missing)

    def collect(self, model: mesa.Model) -> None:
        """Record the present moment."""
        log = self.log
        if len(registries_of(model)) != len(log.registries):
            raise ValueError(
                "A scheduler was added after this Recorder was made, and would be left out. "
                "Make a new one: model.datacollector = ad.Recorder(model)"
            )
        before = log.moment
        log.measure(steps_of(model))
        if log.moment == before:
            del log.records[-1:]  # one moment has one population: the later
        reporters = self.agent_reporters
        census = log.individual_records(reporters) if reporters else None
        for survey in log.statistics:
            survey.states = []  # which hold a copy of everyone, and would outlive its use
        self.agent_reporters = {}  # so that Mesa visits no agent
        try:
            super().collect(model)
        finally:
            self.agent_reporters = reporters
        if census is not None:
            log.records.append(census)
            mesa_versions.file_agent_rows(self, model, census)

    def get_agent_vars_dataframe(self) -> pd.DataFrame:
        """One row for each individual at each collection, indexed by Step and AgentID."""
        table = self.log.table_of(self.log.records if self.agent_reporters else [])
        table = table.rename(columns={"step": "Step", "id": "AgentID"})
        return table.set_index(["Step", "AgentID"])


def take_rows(recorder: Recorder) -> tuple[list[dict[str, Any]], list[IndividualRecords]]:
    """All of a recorder's model rows and censuses, which it then forgets."""
    columns = recorder.model_vars
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=False)]
    records = recorder.log.records
    recorder.log.records = []
    mesa_versions.forget_rows(recorder)
    return rows, records


def _attribute_or_none(name: str) -> Any:
    """A reporter for populations whose agents are of several classes."""
    return functools.partial(_report, name)


def _report(reporter: Any, agent: mesa.Agent) -> Any:
    value = getattr(agent, reporter, None) if isinstance(reporter, str) else reporter(agent)
    return snapshot_of(value)
