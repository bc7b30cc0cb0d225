"""Compute the summary statistics and the cluster labels of one species from the engines' arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ad_mesa.analysis.clustering import circles, gap_clustering, niches
from ad_mesa.analysis.clustering.peaks import pieces_of
from ad_mesa.analysis.clustering.resolution import resolution_of
from ad_mesa.analysis.clustering.selection import Selection
from ad_mesa.engine import Living
from ad_mesa.recording.tables import Sample, SampleTime, Species
from ad_mesa.simulation.registry import AgentRegistry
from ad_mesa.support.types import Floats


def concatenated(arrays: list[NDArray]) -> NDArray:
    """Concatenate arrays. A single array is returned without a copy."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


class SpeciesState(NamedTuple):
    """One species in one scheduler: its individuals, the selection on it, and its events."""

    living: Living
    selection: Selection
    turnover: int


def species_state(registry: AgentRegistry, species: int) -> SpeciesState:
    """Read the present state of a species from its scheduler's engine."""
    engine = registry.current()
    resolved = engine.packed.resolved
    living = registry.living
    if resolved.is_plain:
        return SpeciesState(living, Selection(resolved), engine["events"])
    own = resolved.species[species]
    all_traits = engine.reading.traits_by_population
    if len(resolved.species) > 1:
        rows = np.isin(living.population_indices, own)
        traits = living.traits[rows, : engine.dimensions[own[0]]]
        living = Living(traits, living.metadata[rows], living.places[rows])
    environment = engine.reading.environment
    selection = Selection(resolved, species, living.population_indices, all_traits, environment)
    return SpeciesState(living, selection, int(engine.turnovers[list(own)].sum()))


def traits_by_species(registry: AgentRegistry) -> list[Floats]:
    """The (N, d) traits of each species."""
    count = len(registry.current().packed.resolved.species)
    return [species_state(registry, species).living.traits for species in range(count)]


def _gap(registry: AgentRegistry, species: int) -> Floats:
    """A species' gap, from the smallest non-zero mutational step among its populations."""
    resolved = registry.engine.packed.resolved
    traits = species_state(registry, species).living.traits
    ecologies = [resolved.members[index].ecology for index in resolved.species[species]]
    gaps = np.array([gap_clustering.default_gap(ecology, traits) for ecology in ecologies])
    if len(gaps) == 1:
        return gaps[0]
    return np.where(gaps.any(axis=0), np.where(gaps > 0, gaps, np.inf).min(axis=0), 0.0)


def species_of(registry: AgentRegistry, species: int) -> Species:
    """Describe a species for analysis and figures."""
    resolved = registry.engine.packed.resolved
    own = resolved.species[species]
    gap = _gap(registry, species)
    traits = resolved.members[own[0]].ecology.traits or [None] * len(gap)
    return Species(
        name=resolved.species_names[species],
        populations=[resolved.names[index] for index in own] if resolved.is_community else [],
        traits=[each.name if each else None for each in traits],
        circles=[list(k.bounds) if k and k.period and k.bounds else None for k in traits],
        gap=gap.tolist(),
        has_ages=resolved.state_layout.has_age,
        space=list(resolved.state_layout.space.size) if resolved.state_layout.space else None,
        is_sexual=resolved.is_sexual(species),
        loci=list(resolved.loci_of(species, len(gap))) or None,
    )


class SpeciesStatistics:
    """The clusters of one species at one moment, pooled over one or several schedulers.

    Attributes:
        sample: The traits and the labels of its individuals.
        clusters: The number of clusters.
        states: Its state in each scheduler. A Recorder empties this list once it has read it.
    """

    def __init__(self, species: Species, states: list[SpeciesState], moment: SampleTime):
        self.states = states
        self._gap = species.gap
        traits = concatenated([each.living.traits for each in states])
        unwrapped = circles.Unwrapper(species.circles)(traits)
        resolution = resolution_of(unwrapped, species.gap)
        pieces = pieces_of(unwrapped, [len(each.living.traits) for each in states])
        self._parts = [(each.selection, own) for each, own in zip(states, pieces, strict=True)]
        local = [niches.label(selection, own, resolution) for selection, own in self._parts]
        labels = local[0]
        if len(local) > 1:
            labels = niches.pooled(unwrapped, resolution, [each.niches for each in local])
        self.clusters = int(niches.clusters_in(unwrapped, resolution, labels).max(initial=-1)) + 1
        peaks, peak_niches = (each.astype(np.int16) for each in labels)
        turnover = states[0].turnover if species.name else None
        self.sample = Sample(*moment, traits, None, peaks, peak_niches, turnover)

    def gap_niches(self) -> NDArray[np.int16]:
        """Compute the gap rule's `niche` column. It is seldom needed, so it is made on request."""
        parts = enumerate(self._parts)
        return concatenated([gap_clustering.niches_in(*part, self._gap, k) for k, part in parts])
