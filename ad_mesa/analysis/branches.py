"""Clusters and their tree of branches, for any source."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ad_mesa.analysis import sources
from ad_mesa.analysis.clustering import circles, gap_clustering, niches
from ad_mesa.analysis.clustering.resolution import resolution_of, sd_behind
from ad_mesa.analysis.clustering.rules import BranchRule
from ad_mesa.analysis.clustering.selection import Selection
from ad_mesa.analysis.lineages.gap_tracking import GapTracker
from ad_mesa.analysis.lineages.tracking import PeakTracker
from ad_mesa.analysis.lineages.trees import BranchTree, CoarseStepsDoubt
from ad_mesa.analysis.sources import One
from ad_mesa.ecology import Community, Ecology, limits, resolve, step_sds
from ad_mesa.recording.tables import MOMENT, Sample, Species, trait_names
from ad_mesa.support import checks
from ad_mesa.support.types import Floats

_FEWEST_FOR_DENSITY = 30  # among fewer, only a wide gap tells morphs apart
_UNJUDGED = (
    "These rows hold only the gap rule's record of selection, and their ecology cannot be read "
    "without running its code. A long-lived clump may have been taken for a branch."
)


def clusters(
    source: Any,
    *,
    gap: ArrayLike | None = None,
    min_share: float | None = None,
    disruptive: bool = True,
    species: str | None = None,
) -> pd.DataFrame:
    """The clusters at each recorded moment, largest first, with their sizes and mean traits.

    A cluster is a peak of density, parted from its neighbours by a valley that falls below half the
    lower peak and is too deep for sampling noise.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or a table of individuals.
        gap: Use the gap rule instead: individuals this close belong together. One distance, or one
            for each trait.
        min_share: The share of the population that a cluster must hold. By default there is no
            such limit, or under the gap rule 0.05.
        disruptive: Whether to count as one the peaks that drift may have parted and that no
            disruptive selection holds apart. The gap rule ignores it.
        species: In a community, the name of one, or of one of its populations. By default each is
            taken in turn, and a column `species` tells them apart.
    """
    if min_share is None:
        min_share = 0.0 if gap is None else gap_clustering.MIN_SHARE
    checks.number("min_share", min_share, low=0, high=1)
    rule = BranchRule(gap, disruptive=disruptive and gap is None)
    found = sources.each_species(source, species)
    return _with_species([_clusters_of(one, rule, min_share) for one in found], found)


def _clusters_of(one: One, rule: BranchRule, min_share: float) -> pd.DataFrame:
    unwrapper = circles.Unwrapper(one.species.circles)
    rows = []
    for sample in _samples(one, rule):
        traits = unwrapper(sample.traits)
        if rule.gap is not None:
            _, sizes, means = gap_clustering.find_clusters(traits, rule.gap, min_share)
        elif len(traits):
            resolution = resolution_of(traits, _mutation_sd(one.species))
            labels = niches.labels_of(sample._replace(traits=traits), resolution)
            sizes, means = niches.summary_of(traits, niches.clusters_in(traits, resolution, labels))
            sizes = sizes[sizes >= min_share * len(traits)]
        else:
            continue
        means = circles.wrap_traits(means, one.species.circles)
        rows += [(*sample[:3], k, sizes[k], *means[k]) for k in range(len(sizes))]
    names = trait_names(len(one.species.traits))
    return pd.DataFrame(rows, columns=[*MOMENT, "cluster", "size", *names])


def _mutation_sd(species: Species) -> Floats:
    return sd_behind(np.array(species.gap, float))


def _with_species(tables: list[pd.DataFrame], found: list[One]) -> pd.DataFrame:
    """A table for each species as one. For a community, it names them."""
    whole = tables[0]
    if found[0].species.name is not None:
        named = [
            table.assign(species=one.species.name) for table, one in zip(tables, found, strict=True)
        ]
        columns = dict.fromkeys(max(named, key=lambda table: table.shape[1]).columns)
        whole = pd.concat([k for k in named if len(k)] or named[:1], ignore_index=True).reindex(
            columns=list(columns)
        )
    if any(one.species != Species.plain(one.species.gap) for one in found):
        whole.attrs["species"] = [one.species._asdict() for one in found]
    return whole


def branch_tree(
    source: Any,
    *,
    gap: ArrayLike | None = None,
    min_share: float | None = None,
    samples: int = BranchRule.samples,
    generations: float = BranchRule.generations,
    disruptive: bool = BranchRule.disruptive,
    species: str | None = None,
) -> BranchTree:
    """Follow the clusters through time into a tree.

    A new cluster counts as a branch once it has lasted, and is dated back to the sample in which it
    first stood apart. The result's `doubts` say where the answer is marginal. If the steps are too
    far apart to tell, there is also a warning.

    Args:
        source, gap, min_share, species: As for `clusters`.
        samples: A new cluster must stand apart in this many samples,
        generations: and for this many generations, each of 2N events,
        disruptive: and, if true, selection between it and its parent must be disruptive, as the
            recorded niches tell. A table without them is judged by shape alone.
    """
    rule = BranchRule(gap, min_share, samples, generations, disruptive)
    tree = tree_under(rule, source, species=species)
    for doubt in tree.doubts:
        if isinstance(doubt, CoarseStepsDoubt):
            warnings.warn(doubt, stacklevel=2)
    return tree


def new_tracker(rule: BranchRule, species: Species, paths: bool = True) -> Any:
    """What follows samples under this rule. Without `paths` its memory hardly grows."""
    tracker = (
        PeakTracker(rule, _mutation_sd(species), paths)
        if rule.gap is None
        else GapTracker(rule, paths)
    )
    return circles.OnCircles(tracker, species.circles) if any(species.circles) else tracker


def _tree_of(one: One, rule: BranchRule, paths: bool) -> BranchTree:
    tracker = new_tracker(rule, one.species, paths)
    unjudged = False
    for sample in _samples(one, rule):
        tracker.add(sample)
        unjudged = rule.gap is None and sample.niches is not None
    tree = tracker.tree()
    if unjudged and len(tree.events):
        return replace(tree, doubts=(*tree.doubts, _UNJUDGED))
    return tree


def tree_under(
    rule: BranchRule, source: Any, paths: bool = True, species: str | None = None
) -> BranchTree:
    """The tree of a whole source. Several species' branches are numbered on from each other."""
    found = sources.each_species(source, species)
    trees = [_tree_of(one, rule, paths) for one in found]
    first = 0
    for tree in trees:
        for table in (tree.branches, tree.paths, tree.events):
            table["branch"] += first
        tree.branches["parent"] += first * (tree.branches["parent"] >= 0)
        first += len(tree.branches)
    branches, tracks, events = (
        _with_species([getattr(tree, name) for tree in trees], found)
        for name in ("branches", "paths", "events")
    )
    doubts = [
        type(doubt)(f"{doubt} ({one.species.name})") if len(found) > 1 else doubt
        for one, tree in zip(found, trees, strict=True)
        for doubt in tree.doubts
    ]
    events = events.sort_values(list(MOMENT), kind="stable", ignore_index=True)
    return BranchTree(branches, tracks, events, tuple(doubts))


def _samples(one: One, rule: BranchRule) -> Iterator[Sample]:
    """Each sample with the niches that the rule reads, made now if they were not recorded.

    Under the rule of density, the gap rule's niches are left only where they had to stand in.
    """
    if rule.gap is not None:
        yield from sources.samples(one, gap_niches=rule.disruptive)
        return
    ecology = sources.unchanging_ecology_of(one)
    for sample in sources.samples(one):
        if not rule.disruptive:
            yield sample.unlabelled()
        elif sample.peaks is not None or sample.niches is None:
            yield sample._replace(niches=None)
        else:
            resolution = resolution_of(sample.traits, _mutation_sd(one.species))
            if ecology is None:
                labels = niches.label_without_ecology(sample.traits, resolution, sample.niches)
            else:
                labels = niches.label(Selection(resolve(ecology)), sample.traits, resolution)
                sample = sample.unlabelled()
            yield sample._replace(peaks=labels.peaks, peak_niches=labels.niches)


def residents_among(ecology: Ecology | Community, individuals: list[Any]) -> Any:
    """The start for the theory, from each species' (N, d) traits. A community's is a dictionary."""
    resolved = resolve(ecology)
    residents = {}
    for populations, traits in zip(resolved.species, individuals, strict=True):
        if len(traits):
            members = [resolved.members[each] for each in populations]
            parent = max(members, key=lambda each: step_sds(each.ecology.mutation, traits).max())
            residents[parent.name] = morphs_of(parent.ecology, traits, resolved.is_plain)
    if not residents:
        raise ValueError("There are no individuals for the theory to start from")
    return residents if resolved.is_community else residents[None]


def morphs_of(ecology: Ecology, traits: Floats, is_plain: bool = True) -> Floats:
    """The mean traits of each cluster of one population: the residents that theory starts from.

    Args:
        is_plain: Whether its rates follow from these traits alone. If not, clusters go by shape.
    """
    gap = gap_clustering.default_gap(ecology, traits)
    wrapped = [each.bounds if each.period else None for each in ecology.traits or ()]
    traits = circles.Unwrapper(wrapped)(traits)
    if len(traits) <= 10**5 and len(np.unique(traits, axis=0)) <= min(20, len(traits) / 5):
        labels = gap_clustering.label_clusters(traits, gap)  # clones, of which some may be rare
    elif len(traits) < _FEWEST_FOR_DENSITY:
        labels = gap_clustering.label_clusters(
            traits, np.maximum(gap, np.ptp(traits, axis=0) / 2.5)
        )
    else:
        resolution = resolution_of(traits, sd_behind(gap))
        if is_plain:
            found = niches.label(Selection(resolve(ecology)), traits, resolution)
        else:
            found = niches.labels_of(Sample(0, 0.0, 0, traits), resolution)
        labels = niches.clusters_in(traits, resolution, found)
    means = circles.wrap_traits(niches.summary_of(traits, labels)[1], wrapped)
    return np.clip(means[np.lexsort(means.T[::-1])], *limits(ecology, traits.shape[1]))
