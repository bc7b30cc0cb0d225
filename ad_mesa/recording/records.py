"""Measure a model's populations from their arrays: one model row, and columns of agent rows."""

import copy
import warnings
from collections.abc import Iterator
from collections.abc import Set as AbstractSet
from typing import Any

import mesa
import numpy as np
import pandas as pd
from mesa.discrete_space import Cell

from ad_mesa.analysis.clustering.circles import moments_of
from ad_mesa.recording.statistics import SpeciesStatistics, joined, species_of, species_state
from ad_mesa.recording.tables import (
    AGE,
    MOMENT,
    PEAK_LABELS,
    POSITIONS,
    TURNOVER,
    Log,
    Sample,
    Species,
    sex_names,
    trait_names,
)
from ad_mesa.simulation.columns import sex_columns
from ad_mesa.simulation.registry import registries_of
from ad_mesa.simulation.scheduler import EventScheduler, is_still, schedulers_of

_PIECE = 50  # censuses
MOST_TRAITS = 2000


def progress_of(schedulers: list[EventScheduler]) -> tuple[int, float]:
    """The events of all the schedulers together, and the latest time that any reached alive."""
    times = [
        each.time if each.stop_time is None or is_still(each) else each.stop_time
        for each in schedulers
    ]
    return sum(each.events for each in schedulers), max(times)


def snapshot_of(value: Any) -> Any:
    """A copy that later changes do not reach. Agents, cells and models stay themselves."""
    if isinstance(value, int | float | str | None | mesa.Agent | mesa.Model | Cell):
        return value
    if type(value) in (list, tuple, set):
        return type(value)(map(snapshot_of, value))
    if type(value) is dict:
        return {key: snapshot_of(each) for key, each in value.items()}
    if isinstance(value, AbstractSet) and hasattr(value, "shuffle"):  # a set of agents
        return copy.copy(value)
    try:
        return copy.deepcopy(value)
    except TypeError:  # such as an open file
        return value


class IndividualRecords:
    """The agent rows of one collection, as columns. Iterating gives Mesa's tuples.

    Args:
        samples: One for each species, whose rows follow one another.
        columns: Each is an array, a list, one value for all, or functions that make its pieces.
        categories: The names that the numbers in some columns stand for.
    """

    def __init__(
        self,
        samples: list[Sample],
        ids: np.ndarray,
        columns: dict[str, Any],
        categories: dict[str, list[str]],
    ):
        self.samples = samples
        self.step = samples[0].step
        self.ids = ids
        self.columns = columns
        self.categories = categories

    def __len__(self) -> int:
        return len(self.ids)

    def column(self, name: str) -> Any:
        """One value for each individual."""
        value = self.columns.get(name)
        if isinstance(value, _LazyColumn):
            value = self.columns[name] = joined([make() for make in value])
        return value if isinstance(value, list | np.ndarray) else np.full(len(self), value)

    def __iter__(self) -> Iterator[tuple]:
        columns = {"id": self.ids, **{name: self.column(name) for name in self.columns}}
        for name, names in self.categories.items():
            columns[name] = np.array(names, object)[columns[name]]
        lists = [each if isinstance(each, list) else each.tolist() for each in columns.values()]
        return ((self.step, *row) for row in zip(*lists, strict=True))


class _LazyColumn(tuple):
    """Functions that make a column."""


def _require_some(records: list[IndividualRecords]) -> None:
    if not records:
        raise ValueError("No individuals have been recorded (is record_individuals False?)")


def _moments(traits: np.ndarray, species: Species, suffix: str = "") -> dict[str, float]:
    pairs = zip(("mean", "var"), moments_of(traits, species.circles), strict=True)
    return {f"{kind}_{k}{suffix}": v for kind, each in pairs for k, v in enumerate(each.tolist())}


class LiveLog(Log):
    """What has been measured of a live model.

    Attributes:
        row: The standard model row of the last `measure`. It is updated in place.
        surveys: Each species at that survey.
        censuses: The agent rows that are kept.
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
        self._categories = (
            {"population": resolved.names, "species": resolved.species_names}
            if resolved.is_community
            else {}
        )
        self.row: dict[str, Any] = dict.fromkeys([*MOMENT, *self._names()])
        self.environment = {
            key: f"{key}_environment" if key in self.row else key for key in self._environment()
        }
        self.row.update(dict.fromkeys(self.environment.values()))
        traits = trait_names(max(first.engine.dimensions))
        self.agent_columns = ["time", "events", "parent_id", "birth_time", "niche", *traits]
        if resolved.is_community:
            self.agent_columns += ["population", "species", TURNOVER]
        elif len(self.registries) > 1:
            self.agent_columns.append("population")
        self._state_columns = [AGE] * resolved.body.has_age + POSITIONS[: resolved.body.axes]
        self._sex_columns = sex_names(self.species) if resolved.has_sex else []
        self.agent_columns += self._state_columns + self._sex_columns + list(PEAK_LABELS)
        self.records: list[IndividualRecords] = []
        self.algorithm = self.schedulers[0].algorithm

    def _require_alike(self) -> None:
        if len(self.registries) > 1 and any(each.populations for each in self.schedulers):
            raise ValueError(
                "A Recorder takes one EventScheduler of a Community, and no other beside it. Put "
                "all the populations into that Community"
            )
        heredities = {
            (k.engine.packed.resolved.has_sex, *k.engine.packed.genomes) for k in self.registries
        }
        if len(heredities) > 1:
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

    def _names(self) -> list[str]:
        nobody = [(np.zeros((0, len(each.traits))), np.zeros(0), 0) for each in self.species]
        return list(self._measures(nobody))

    def _measures(self, found: list[tuple[np.ndarray, np.ndarray, int]]) -> dict[str, Any]:
        """The model row's numbers, from each species' traits, homes and number of clusters."""
        measures: dict[str, Any] = {"N": sum(len(traits) for traits, _, _ in found)}
        if len(found) == 1:
            measures.update(_moments(found[0][0], self.species[0]))
        measures["clusters"] = sum(clusters for _, _, clusters in found)
        for species, (traits, population_indices, clusters) in zip(
            self.species, found, strict=True
        ):
            for name in species.populations:
                own = traits[population_indices == self._categories["population"].index(name)]
                measures[f"N_{name}"] = len(own)
                measures.update(_moments(own, species, f"_{name}"))
            if len(found) > 1:
                measures[f"clusters_{species.name}"] = clusters
        return measures

    def _environment(self) -> dict[str, float]:
        """Where there are several schedulers, each name ends in its scheduler's number."""
        return {
            f"{key}_{number}" if len(self.schedulers) > 1 else key: value
            for number, scheduler in enumerate(self.schedulers)
            for key, value in scheduler.environment.items()
        }

    @property
    def last_row(self) -> dict[str, Any] | None:
        return None if self.row["N"] is None else self.row

    @property
    def moment(self) -> list:
        """The step, time and events of the last survey."""
        return [self.row[name] for name in MOMENT]

    def measure(self, step: int) -> None:
        """Measure the populations as they stand."""
        events, time = progress_of(self.schedulers)
        values = self._environment()
        self.statistics = [
            SpeciesStatistics(
                species,
                [species_state(each, number) for each in self.registries],
                (step, time, events),
            )
            for number, species in enumerate(self.species)
        ]
        found = [
            (k.sample.traits, k.states[0].living.population_indices, k.clusters)
            for k in self.statistics
        ]
        self.row.update(step=step, time=time, events=events, **self._measures(found))
        self.row.update(
            {column: values.pop(key, np.nan) for key, column in self.environment.items()}
        )
        if values:
            warnings.warn(
                f"{sorted(values)} joined the environment after the Recorder was made, and are not "
                "recorded. Declare them from the start",
                stacklevel=3,
            )

    def individual_records(self, reporters: dict[str, Any]) -> IndividualRecords:
        """The agent rows of the last survey. Only users' own reporters visit agents."""
        samples = [survey.sample for survey in self.statistics]
        groups = [state.living for survey in self.statistics for state in survey.states]
        sizes = [len(each.traits) for each in groups]
        columns: dict[str, Any] = {"time": samples[0].time, "events": samples[0].events}
        columns["parent_id"] = joined([each.parent_ids for each in groups])
        columns["birth_time"] = joined([each.birth_times for each in groups])
        columns["niche"] = _LazyColumn(survey.gap_niches() for survey in self.statistics)
        for k, name in enumerate(trait_names(max(len(each.traits) for each in self.species))):
            own = [
                s.traits[:, k] if k < s.traits.shape[1] else np.full(len(s.traits), np.nan)
                for s in samples
            ]
            columns[name] = joined(own)
        if self._categories:
            columns["population"] = joined([each.population_indices for each in groups]).astype(
                np.int16
            )
            columns["species"] = np.repeat(np.arange(len(sizes), dtype=np.int16), sizes)
            columns[TURNOVER] = np.repeat(np.array([each.turnover for each in samples]), sizes)
        elif len(groups) > 1:
            columns["population"] = np.repeat(np.arange(len(sizes)), sizes)
        for name in self._state_columns:
            if name == AGE:
                clocks = np.repeat([each.time for each in self.schedulers] * len(samples), sizes)
                columns[name] = clocks - columns["birth_time"]
            else:
                columns[name] = np.concatenate(
                    [k.positions[:, POSITIONS.index(name)] for k in groups]
                )
        if self._sex_columns:
            lives = [
                joined([k.living.metadata for k in survey.states]) for survey in self.statistics
            ]
            columns.update(sex_columns(self.species, lives))
        columns["peak_id"] = joined([np.asarray(each.peaks) for each in samples])
        columns["peak_niche"] = joined([np.asarray(each.peak_niches) for each in samples])
        ids = joined([each.ids for each in groups])
        names = [name for name in reporters if name not in columns]
        agents = (
            {k: v for each in self.registries for k, v in each.complete().items()} if names else {}
        )
        for name in names:
            columns[name] = [snapshot_of(reporters[name](agents[each])) for each in ids.tolist()]
        return IndividualRecords(samples, ids, columns, self._categories)

    def table_of(self, records: list[IndividualRecords], skipped: str = "") -> pd.DataFrame:
        """Censuses as one table of individuals."""
        _require_some(records)
        columns: dict[str, Any] = {
            "step": np.repeat([each.step for each in records], list(map(len, records))),
            "id": np.concatenate([each.ids for each in records]),
        }
        for name in (each for each in records[-1].columns if each != skipped):
            parts = [each.column(name) for each in records]
            if name in self._categories:
                columns[name] = pd.Categorical.from_codes(
                    np.concatenate(parts), self._categories[name]
                )
            elif name in self.agent_columns:
                columns[name] = np.concatenate(parts)
            else:
                columns[name] = [value for part in parts for value in part]
        return self.describe(pd.DataFrame(columns, copy=False))

    def samples(self, gap_niches: bool, species: int) -> Iterator[Sample]:
        _require_some(self.records)
        for census in self.records:
            sample = census.samples[species]
            first = sum(len(each.traits) for each in census.samples[:species])
            if n := len(sample.traits):
                niches = census.column("niche")[first : first + n] if gap_niches else None
                yield sample._replace(niches=niches)

    def individual_pieces(self) -> Iterator[pd.DataFrame]:
        _require_some(self.records)
        for first in range(0, len(self.records), _PIECE):
            # Without the gap rule's niches, which would have to be made first.
            yield self.table_of(self.records[first : first + _PIECE], skipped="niche")

    def moments(self) -> Iterator[tuple[int, float, int]]:
        return (census.samples[0][:3] for census in self.records)  # type: ignore[misc]

    def ancestry(self) -> None:
        return None
