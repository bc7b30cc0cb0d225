"""Measure one species from the engines' arrays: its individuals, its moments and its clusters."""

from typing import Any, NamedTuple

import numpy as np

from ad_mesa.analysis.clustering import circles, gap_clustering, niches
from ad_mesa.analysis.clustering.resolution import resolution_of, sd_behind
from ad_mesa.analysis.clustering.selection import Selection
from ad_mesa.engine import Living
from ad_mesa.recording.tables import Sample, Species
from ad_mesa.simulation.registry import AgentRegistry
from ad_mesa.support.types import Floats


def joined(arrays: list[np.ndarray]) -> np.ndarray:
    """End to end, with no copy of a single one."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


class SpeciesState(NamedTuple):
    """One species in one scheduler."""

    living: Living
    selection: Selection
    turnover: int


def species_state(registry: AgentRegistry, species: int) -> SpeciesState:
    """As it stands."""
    engine = registry.current()
    resolved = engine.packed.resolved
    living = registry.living
    if resolved.is_plain:
        return SpeciesState(living, Selection(resolved), engine["events"])
    own = resolved.species[species]
    population_indices = living.population_indices
    everyone = engine.reading.traits_by_population
    if len(resolved.species) > 1:
        rows = np.isin(population_indices, own)
        traits = living.traits[rows, : engine.dimensions[own[0]]]
        living = Living(traits, living.metadata[rows], living.places[rows])
    selection = Selection(
        resolved, species, living.population_indices, everyone, engine.reading.environment
    )
    return SpeciesState(living, selection, int(engine.turnovers[list(own)].sum()))


def traits_by_species(registry: AgentRegistry) -> list[Floats]:
    """The (N, d) traits of each."""
    count = len(registry.current().packed.resolved.species)
    return [species_state(registry, species).living.traits for species in range(count)]


def _gap(registry: AgentRegistry, species: int) -> Floats:
    """From the smallest mutational step of those populations that give birth to mutants."""
    resolved = registry.engine.packed.resolved
    traits = species_state(registry, species).living.traits
    ecologies = [
        resolved.members[population_index].ecology for population_index in resolved.species[species]
    ]
    gaps = np.array([gap_clustering.default_gap(ecology, traits) for ecology in ecologies])
    return np.where(gaps.any(axis=0), np.where(gaps > 0, gaps, np.inf).min(axis=0), 0.0)


def species_of(registry: AgentRegistry, species: int) -> Species:
    """What analysis and figures need to know of it."""
    resolved = registry.engine.packed.resolved
    own = resolved.species[species]
    gap = _gap(registry, species)
    traits = resolved.members[own[0]].ecology.traits or [None] * len(gap)
    return Species(
        name=resolved.species_names[species],
        populations=[resolved.names[population_index] for population_index in own]
        if resolved.is_community
        else [],
        traits=[each.name if each else None for each in traits],
        circles=[
            list(each.bounds) if each and each.period and each.bounds else None for each in traits
        ],
        gap=gap.tolist(),
        has_ages=resolved.body.has_age,
        space=list(resolved.body.space.size) if resolved.body.space else None,
        is_sexual=resolved.is_sexual(species),
        loci=list(resolved.loci_of(species, len(gap))) or None,
    )


class SpeciesStatistics:
    """One species at one moment, over one or several schedulers.

    Attributes:
        sample: Its traits and labels.
        clusters: How many it forms.
        cohorts: Its individuals, until a Recorder has taken what it needs of them.
    """

    def __init__(self, species: Species, states: list[SpeciesState], moment: tuple[Any, ...]):
        self.states = states
        self._selections = [each.selection for each in states]
        self._species = species
        traits = joined([each.living.traits for each in states])
        laid_out = circles.Unwrapper(species.circles)(traits)
        resolution = resolution_of(laid_out, sd_behind(np.array(species.gap)))
        self._pieces = np.split(
            laid_out, np.cumsum([len(k.living.traits) for k in states[:-1]], dtype=int)
        )
        pairs = zip(states, self._pieces, strict=True)
        at_home = [niches.label(state.selection, own, resolution) for state, own in pairs]
        labels = at_home[0]
        if len(at_home) > 1:
            labels = niches.pooled(laid_out, resolution, [each.niches for each in at_home])
        self.clusters = int(niches.clusters_in(laid_out, resolution, labels).max(initial=-1)) + 1
        peaks, peak_niches = (each.astype(np.int16) for each in labels)
        turnover = states[0].turnover if species.name else None
        self.sample = Sample(*moment, traits, None, peaks, peak_niches, turnover)  # type: ignore[call-arg]

    def gap_niches(self) -> "GapNiches":
        """What makes the gap rule's niches, which few ever ask for."""
        return GapNiches(self._selections, self._pieces, self._species.gap)


class GapNiches(NamedTuple):
    """A column that is made when it is called for. It holds no more than that needs."""

    selections: list[Selection]
    populations: list[Floats]
    gap: list[float]

    def __call__(self) -> np.ndarray:
        return gap_clustering.niches_in(self.selections, self.populations, np.array(self.gap))
