"""The history of a running model that the live views draw, kept in bounded memory."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, TypeVar

import mesa
import numpy as np
import pandas as pd

from ad_mesa import theory
from ad_mesa.analysis import sources
from ad_mesa.analysis.branches import Morphs, residents_among
from ad_mesa.analysis.clustering.circles import moments_of
from ad_mesa.analysis.lineages.tracking import PeakTracker
from ad_mesa.analysis.lineages.trees import BranchRule
from ad_mesa.ecology import Community, Ecology, ResolvedModel, limits
from ad_mesa.explorer.forecaster import Answer, Forecaster
from ad_mesa.recording.records import LiveLog
from ad_mesa.recording.statistics import SpeciesState, species_state
from ad_mesa.recording.tables import ModelRow, Sample, Species
from ad_mesa.simulation.individual import Individual
from ad_mesa.simulation.model import EvolutionModel
from ad_mesa.simulation.registry import AgentRegistry
from ad_mesa.support import mesa_versions
from ad_mesa.support.mesa_versions import steps_of
from ad_mesa.support.types import Floats
from ad_mesa.theory.clones import as_clones
from ad_mesa.theory.region import viewing_box

_KEPT_INDIVIDUALS = 600
_KEPT_ROWS = 2000
_MOST_PREDICTED = 4  # the predicted tree stops at this many branches

_Cached = TypeVar("_Cached")
TimeSeries = dict[str, tuple[Floats, Floats]]  # for each name, the clock's readings and the values


class GroupHistory:
    """The history of one group: a species, or one of a model's several schedulers.

    Attributes:
        number: The index of its species.
        name: Its name in titles, which is empty if it is the only group.
        is_pooled: Whether it pools several schedulers, of which `registry` is the first.
        traits: The traits of its individuals at the latest sample.
        extent: The lowest and the highest value that each trait has had.
        samples: Evenly spaced pairs of the clock's reading and some individuals' traits.
        box: The range of each trait that the model suggests viewing.
        bounds: The range of each trait that is possible.
        can_vary: Whether its traits mutate, or differ among the founders.
    """

    def __init__(
        self, registry: AgentRegistry, species: Species, number: int, name: str, is_pooled: bool
    ):
        self.registry = registry
        self.species = species
        self.number = number
        self.name = name
        self.is_pooled = is_pooled
        self.traits = self.state.living.traits
        self.extent = self.traits[:0]
        self.samples = sources.Subsampler(300)
        self._rows = sources.Subsampler(_KEPT_ROWS)
        resolved = self.resolved
        given = getattr(registry.model, "trait_range", None)
        if isinstance(given, Mapping):
            names = [resolved.names[index] for index in resolved.species[number]]
            given = next((given[name] for name in names if name in given), None)
        self.box = viewing_box(resolved.ecology_of(number), self.traits, given)
        self.bounds = limits(resolved.ecology_of(number), self.traits.shape[1])
        self.can_vary = any(species.gap) or len(np.unique(self.traits, axis=0)) != 1

    @property
    def resolved(self) -> ResolvedModel:
        """The resolved model that is now in force."""
        return self.registry.engine.packed.resolved

    @property
    def state(self) -> SpeciesState:
        """The present state of its species in `registry`."""
        return species_state(self.registry, self.number)

    def add(self, clock: float, traits: Floats) -> None:
        """Append the group's next sample."""
        self.traits = traits
        if len(both := np.vstack([self.extent, traits])):
            self.extent = np.array([both.min(axis=0), both.max(axis=0)])
        self.samples.add((clock, traits[:: 1 + len(traits) // _KEPT_INDIVIDUALS].copy()))
        self._rows.add(np.array([clock, len(traits), *moments_of(traits, self.species.circles)[0]]))

    def table(self) -> Floats:
        """Rows of (clock, N, mean traits…), up to the latest sample."""
        return self._rows.table()


def _left_out(model: mesa.Model) -> list[str]:
    """Phrases for whatever acts on a model's populations besides their ecology."""
    kinds = mesa_versions.registered_types(model)
    others = sorted(kind.__name__ for kind in kinds if not issubclass(kind, Individual))
    if others:
        return [f"what the {' and '.join(others)} agents do"]
    has_own_step = type(model).step is not EvolutionModel.step
    return ["whatever the model's own step does"] * has_own_step


def _predicted_path(ecology: Ecology | Community, start: Morphs) -> pd.DataFrame:
    residents = sum(map(len, start.values())) if isinstance(start, dict) else len(start)
    limit = max(_MOST_PREDICTED, residents + 1)
    return theory.assemble(ecology, start, max_species=limit).path


class History:
    """The history of one model. It only reads the model, so watching does not change the run.

    Args:
        every_step: Whether the caller will call `add_step` after every step. Only then can the
            history keep schedulers and stages apart, and follow resources.
    """

    latest: Sample

    def __init__(
        self,
        model: mesa.Model,
        clock: str | None = None,
        every_step: bool = False,
        forecaster: Forecaster | None = None,
    ):
        self.model = model
        self.clock = sources.clock_of(model, clock)
        self.forecaster = forecaster or Forecaster()
        self._cache: dict[Hashable, Any] = {}
        self.orbit_time = getattr(model, "orbit_time", None)
        self.left_out = _left_out(model)
        self._log = log = LiveLog(model)
        self.schedulers = log.schedulers
        self._is_split = every_step and len(log.registries) > 1
        self.groups = self._groups()
        self.trackers = [PeakTracker(BranchRule(), species, paths=False) for species in log.species]
        resolved = self.groups[0].resolved
        self._sizes = {name: f"N_{name}" for name in resolved.names if name and every_step}
        resources = [key for key in resolved.resources if key in log.environment and every_step]
        self._resources = {key: log.environment[key] for key in resources}
        self._rows = sources.Subsampler(_KEPT_ROWS)  # clock, sample index, sizes and resources
        self._added = 0
        self._read = 0  # how many of the model's own records have been added
        self._founders = [group.traits for group in self.groups]
        if every_step:
            log.measure(steps_of(model))
            self.add_step(log)
        else:
            self.catch_up()

    def _groups(self) -> list[GroupHistory]:
        registries, species = self._log.registries, self._log.species
        groups = []
        if self._is_split:
            for k, registry in enumerate(registries):
                groups.append(GroupHistory(registry, species[0], 0, f"population {k}", False))
        else:
            for k, each in enumerate(species):
                name = each.name or "" if len(species) > 1 else ""
                groups.append(GroupHistory(registries[0], each, k, name, len(registries) > 1))
        return groups

    def group_of(self, name: str | None) -> GroupHistory:
        """The group of a species, by its name or a population's. By default, the first."""
        return self.groups[0 if name is None else sources.one_species(self._log, name).number]

    @property
    def now(self) -> float:
        """The clock's reading at the latest sample."""
        return getattr(self.latest, self.clock)

    def catch_up(self) -> None:
        """Add the model's own records since the last call, and then its present state."""
        own = sources.log_of(self.model)
        if isinstance(own, LiveLog):
            unread = own.records[self._read :]
            self._read = len(own.records)
            for record in unread:
                self._add(record.samples, {})
        self._log.measure(steps_of(self.model))
        self.add_step(self._log)

    def add_step(self, log: LiveLog) -> None:
        """Add a log's last measurement, which must be of the model's present state."""
        self._add([each.sample for each in log.statistics], log.row)

    def _add(self, samples: list[Sample], row: ModelRow) -> None:
        if self._added and samples[0][:3] == self.latest[:3]:
            return
        self.latest = samples[0]
        for tracker, sample in zip(self.trackers, samples, strict=True):
            tracker.add(sample)
        for group in self.groups:
            own = group.registry.living if self._is_split else samples[group.number]
            group.add(self.now, own.traits)
        columns = *self._sizes.values(), *self._resources.values()
        self._rows.add(np.array([self.now, self._added, *(row[name] for name in columns)], float))
        self._added += 1

    def sizes(self) -> TimeSeries:
        """The number of individuals through time, for each population or else each group."""
        if not self._sizes:
            return {group.name: tuple(group.table().T[:2]) for group in self.groups}
        clocks, _, *columns = self._rows.table().T
        return {name: (clocks, each) for name, each in zip(self._sizes, columns, strict=False)}

    def resources(self) -> TimeSeries:
        """The level of each resource through time."""
        clocks, _, *columns = self._rows.table().T
        levels = zip(self._resources, columns[len(self._sizes) :], strict=True)
        return {name: (clocks, each) for name, each in levels}

    def branches(self) -> tuple[Floats, Floats]:
        """The clock's readings and the number of branches, with each split dated back."""
        clocks, samples = self._rows.table().T[:2]
        return clocks, np.sum([tracker.counts(samples) for tracker in self.trackers], axis=0)

    def cached(self, key: Hashable, make: Callable[[], _Cached]) -> _Cached:
        """The result of `make`, which is called only the first time that `key` is asked for."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def predicted_path(self) -> Answer[pd.DataFrame] | None:
        """The path that the theory predicts, or None if it would mislead or be slow."""
        registry = self.groups[0].registry
        if self.left_out or registry.state_layout.space or len(self.schedulers) > 1:
            return None
        if self.orbit_time or not self.forecaster.is_in_background:
            return None

        def ask() -> Answer[pd.DataFrame]:
            start = residents_among(registry.scheduler.ecology, self._founders)
            ecology = as_clones(registry.engine.packed)
            return self.forecaster.ask(partial(_predicted_path, ecology, start))

        return self.cached("path", ask)
