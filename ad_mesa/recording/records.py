"""Record a live model from its arrays: a row of summary statistics, and individual records."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping
from collections.abc import Set as AbstractSet
from dataclasses import dataclass
from typing import Any, TypeAlias

import mesa
import numpy as np
import pandas as pd
from mesa.discrete_space import Cell
from numpy.typing import NDArray

from ad_mesa.analysis.clustering.circles import moments_of
from ad_mesa.recording import tables
from ad_mesa.recording.statistics import SpeciesStatistics, concatenated, species_of, species_state
from ad_mesa.recording.tables import AGE, FATHER, MOMENT, Log, ModelRow, Sample, SampleTime, Species
from ad_mesa.simulation.columns import sex_columns
from ad_mesa.simulation.registry import registries_of
from ad_mesa.simulation.scheduler import EventScheduler, has_zero_total_rate, schedulers_of
from ad_mesa.support.types import Floats, Integers

_PIECE = 50  # the number of moments in one piece of the table of individuals
MOST_TRAITS = 2000

AgentReporter: TypeAlias = Callable[[Any], object]  # it takes an agent of the user's own class
# A tuple holds functions that compute the column's parts when it is first read. A number stands for
# the same value in every row.
_Column: TypeAlias = NDArray | list[object] | tuple[Callable[[], NDArray], ...] | float


def progress_of(schedulers: list[EventScheduler]) -> tuple[int, float]:
    """The total events of the schedulers, and the latest time that any reached while alive."""
    times = [
        each.time if each.stop_time is None or has_zero_total_rate(each) else each.stop_time
        for each in schedulers
    ]
    return sum(each.events for each in schedulers), max(times)


def snapshot_of(value: object) -> object:
    """Copy a reported value, so that later changes do not affect the record.

    Agents, cells and models are not copied.
    """
    if isinstance(value, int | float | str | None | mesa.Agent | mesa.Model | Cell):
        return value
    if type(value) is list or type(value) is tuple or type(value) is set:
        return type(value)(map(snapshot_of, value))
    if type(value) is dict:
        return {key: snapshot_of(each) for key, each in value.items()}
    if isinstance(value, AbstractSet) and hasattr(value, "shuffle"):  # a set of agents
        return copy.copy(value)
    try:
        return copy.deepcopy(value)
    except TypeError:  # such as an open file
        return value


@dataclass(eq=False, repr=False)
class IndividualRecords:
    """The agent rows of one collection, stored by column. Iterating gives Mesa's tuples.

    Args:
        samples: A sample of each species. The rows are those of each species in turn.
        categories: For each column that holds codes, the names that the codes stand for.
    """

    step: int
    samples: list[Sample]
    ids: Integers
    columns: dict[str, _Column]
    categories: dict[str, list[str]]

    def __len__(self) -> int:
        return len(self.ids)

    def column(self, name: str) -> NDArray | list[object]:
        """A column with one value for each individual."""
        value = self.columns.get(name)
        if isinstance(value, tuple):
            value = self.columns[name] = concatenated([make() for make in value])
        return value if isinstance(value, list | np.ndarray) else np.full(len(self), value)

    def __iter__(self) -> Iterator[tuple[object, ...]]:
        columns = {"id": self.ids, **{name: self.column(name) for name in self.columns}}
        for name, names in self.categories.items():
            columns[name] = np.array(names, object)[np.asarray(columns[name])]
        lists = [each if isinstance(each, list) else each.tolist() for each in columns.values()]
        return ((self.step, *row) for row in zip(*lists, strict=True))


def _require_some(records: list[IndividualRecords]) -> None:
    if not records:
        raise ValueError("No individuals have been recorded (is record_individuals False?)")


def _trait_or_nan(traits: Floats, k: int) -> Floats:
    return traits[:, k] if k < traits.shape[1] else np.full(len(traits), np.nan)


def _moments(traits: Floats, species: Species, suffix: str = "") -> dict[str, float]:
    """The columns mean_0, …, var_0, … of a model row."""
    pairs = zip(("mean", "var"), moments_of(traits, species.circles), strict=True)
    return {f"{kind}_{k}{suffix}": v for kind, each in pairs for k, v in enumerate(each.tolist())}


class LiveLog(Log):
    """The measurements of a live model.

    Attributes:
        row: The standard model row from the last call of `measure`, which updates it in place.
        statistics: The statistics of each species from that call.
        records: The individual records that are kept.
        agent_columns: The standard columns of agent rows, after step and id.
    """

    statistics: list[SpeciesStatistics]

    def __init__(self, model: mesa.Model):
        self.registries = registries_of(model)
        self.schedulers = schedulers_of(model)
        self._require_alike()
        first = self.registries[0]
        resolved = first.engine.packed.resolved
        self.species = [species_of(first, number) for number in range(len(resolved.species))]
        self._categories = {}
        if resolved.is_community:
            self._categories = {"population": resolved.names, "species": resolved.species_names}
        empty = [(np.zeros((0, len(k.traits))), np.zeros(0, np.int64), 0) for k in self.species]
        self.row: ModelRow = dict.fromkeys([*MOMENT, *self._summary(empty)])
        keys = self._environment()
        self.environment = {key: f"{key}_environment" if key in self.row else key for key in keys}
        self.row.update(dict.fromkeys(self.environment.values()))
        traits = tables.trait_names(max(first.engine.dimensions))
        self.agent_columns = ["time", "events", "parent_id", "birth_time", "niche", *traits]
        if resolved.is_community:
            self.agent_columns += ["population", "species", tables.TURNOVER]
        elif len(self.registries) > 1:
            self.agent_columns.append("population")
        self.agent_columns += [AGE] * resolved.state_layout.has_age
        skipped = ("id", *tables.POSITIONS[resolved.state_layout.axes :])
        recorded = first.engine.packed.schema.recorded
        self._metadata = {name: k for name, k in recorded.items() if name not in skipped}
        self.agent_columns += [name for name in self._metadata if name not in self.agent_columns]
        self.agent_columns += tables.sex_names(self.species) if resolved.has_sex else []
        self.agent_columns += tables.PEAK_LABELS
        self.records: list[IndividualRecords] = []
        self.algorithm = self.schedulers[0].algorithm

    def _require_alike(self) -> None:
        if len(self.registries) > 1 and any(each.populations for each in self.schedulers):
            raise ValueError(
                "A Recorder takes one EventScheduler of a Community, and no other beside it. Put "
                "all the populations into that Community"
            )
        packed = [registry.engine.packed for registry in self.registries]
        if len({(each.resolved.has_sex, *each.genomes) for each in packed}) > 1:
            raise ValueError(
                "A Recorder takes several EventSchedulers as one species, so all must be clonal, "
                "or all sexual with the same loci. For several species, use a Community"
            )
        widths = {max(registry.engine.dimensions) for registry in self.registries}
        if len(widths) != 1:
            raise ValueError(
                "A Recorder needs one or more EventSchedulers in the model, all with the same "
                f"number of traits, but found {sorted(widths) or 'none'}"
            )
        if max(widths) > MOST_TRAITS:
            raise ValueError(
                f"A Recorder takes up to {MOST_TRAITS:,} traits, not {max(widths):,}: counting "
                "clusters takes time in proportion to the cube of their number. The founders need "
                "a row for each individual and a column for each trait. If those are swapped, "
                "transpose the table"
            )

    def _summary(self, found: list[tuple[Floats, Integers, int]]) -> dict[str, float]:
        """Summary statistics from each species' traits, population indices and cluster count."""
        summary: dict[str, float] = {"N": sum(len(traits) for traits, _, _ in found)}
        if len(found) == 1:
            summary.update(_moments(found[0][0], self.species[0]))
        summary["clusters"] = sum(clusters for _, _, clusters in found)
        for species, (traits, indices, clusters) in zip(self.species, found, strict=True):
            for name in species.populations:
                own = traits[indices == self._categories["population"].index(name)]
                summary[f"N_{name}"] = len(own)
                summary.update(_moments(own, species, f"_{name}"))
            if len(found) > 1:
                summary[f"clusters_{species.name}"] = clusters
        return summary

    def _environment(self) -> dict[str, float]:
        """The resources and sums. With several schedulers, each name gets a number."""
        return {
            f"{key}_{number}" if len(self.schedulers) > 1 else key: value
            for number, scheduler in enumerate(self.schedulers)
            for key, value in scheduler.environment.items()
        }

    @property
    def last_row(self) -> ModelRow | None:
        return None if self.row["N"] is None else self.row

    @property
    def moment(self) -> list[float]:
        """The step, time and events of the last measurement."""
        return [self.row[name] for name in MOMENT]

    def measure(self, step: int) -> None:
        """Update `row` and `statistics` from the present state of the model."""
        events, time = progress_of(self.schedulers)
        levels = self._environment()
        self.statistics = []
        found = []
        for number, species in enumerate(self.species):
            states = [species_state(registry, number) for registry in self.registries]
            own = SpeciesStatistics(species, states, (step, time, events))
            self.statistics.append(own)
            found.append((own.sample.traits, states[0].living.population_indices, own.clusters))
        self.row.update(step=step, time=time, events=events, **self._summary(found))
        for key, column in self.environment.items():
            self.row[column] = levels.pop(key, np.nan)
        if levels:
            warnings.warn(
                f"{sorted(levels)} joined the environment after the Recorder was made, and are not "
                "recorded. Declare them from the start",
                stacklevel=3,
            )

    def individual_records(self, reporters: Mapping[str, AgentReporter]) -> IndividualRecords:
        """The agent rows of the last measurement. Only users' own reporters visit agents."""
        samples = [each.sample for each in self.statistics]
        groups = [state.living for each in self.statistics for state in each.states]
        sizes = [len(each.traits) for each in groups]
        columns: dict[str, _Column] = {"time": samples[0].time, "events": samples[0].events}
        for name, index in self._metadata.items():
            dtype = np.int64 if name.endswith("_id") else float
            columns[name] = concatenated([each.metadata[:, index].astype(dtype) for each in groups])
        columns["niche"] = tuple(each.gap_niches for each in self.statistics)
        d = max(len(each.traits) for each in self.species)
        for k, name in enumerate(tables.trait_names(d)):
            columns[name] = concatenated([_trait_or_nan(each.traits, k) for each in samples])
        if self._categories:
            indices = concatenated([each.population_indices for each in groups])
            columns["population"] = indices.astype(np.int16)
            columns["species"] = np.repeat(np.arange(len(sizes), dtype=np.int16), sizes)
            columns[tables.TURNOVER] = np.repeat(np.array([k.turnover for k in samples]), sizes)
        elif len(groups) > 1:
            columns["population"] = np.repeat(np.arange(len(sizes)), sizes)
        if AGE in self.agent_columns:
            clocks = np.repeat([each.time for each in self.schedulers] * len(samples), sizes)
            columns[AGE] = clocks - columns["birth_time"]
        if FATHER in self.agent_columns:
            metadata = [[state.living.metadata for state in k.states] for k in self.statistics]
            columns.update(sex_columns(self.species, list(map(concatenated, metadata))))
        columns["peak_id"] = concatenated([np.asarray(each.peaks) for each in samples])
        columns["peak_niche"] = concatenated([np.asarray(each.peak_niches) for each in samples])
        columns = {name: columns[name] for name in self.agent_columns}
        ids = concatenated([each.ids for each in groups])
        if names := [name for name in reporters if name not in columns]:
            agents = {k: v for each in self.registries for k, v in each.complete().items()}
            for name in names:
                columns[name] = [snapshot_of(reporters[name](agents[k])) for k in ids.tolist()]
        return IndividualRecords(samples[0].step, samples, ids, columns, self._categories)

    def table_of(self, records: list[IndividualRecords], skipped: str = "") -> pd.DataFrame:
        """Join individual records into one table, without the column `skipped`."""
        _require_some(records)
        steps = np.repeat([each.step for each in records], list(map(len, records)))
        ids = np.concatenate([each.ids for each in records])
        columns: dict[str, object] = {"step": steps, "id": ids}
        for name in (each for each in records[-1].columns if each != skipped):
            parts: list[Any] = [each.column(name) for each in records]
            if name in self._categories:
                codes = np.concatenate(parts)
                columns[name] = pd.Categorical.from_codes(codes, self._categories[name])
            elif name in self.agent_columns:
                columns[name] = np.concatenate(parts)
            else:
                columns[name] = [value for part in parts for value in part]
        return self.describe(pd.DataFrame(columns, copy=False))

    def samples(self, gap_niches: bool, species: int) -> Iterator[Sample]:
        _require_some(self.records)
        for record in self.records:
            sample = record.samples[species]
            first = sum(len(each.traits) for each in record.samples[:species])
            own = slice(first, first + len(sample.traits))
            if len(sample.traits):
                niches = np.asarray(record.column("niche"))[own] if gap_niches else None
                yield sample._replace(niches=niches)

    def individual_pieces(self) -> Iterator[pd.DataFrame]:
        _require_some(self.records)
        for first in range(0, len(self.records), _PIECE):
            # The gap rule's niches are left out, since they would have to be computed.
            yield self.table_of(self.records[first : first + _PIECE], skipped="niche")

    def moments(self) -> Iterator[SampleTime]:
        return (record.samples[0][:3] for record in self.records)
