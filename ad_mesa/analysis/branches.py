"""Clusters and their tree of branches, for any source."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ad_mesa import checks
from ad_mesa.analysis import gap_clustering, niches, sources
from ad_mesa.analysis.gap_tracking import GapTracker
from ad_mesa.analysis.resolution import resolution_of, sd_behind
from ad_mesa.analysis.rules import Rule
from ad_mesa.analysis.tracking import Tracker
from ad_mesa.analysis.trees import TOO_FAR_APART, BranchTree
from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology, limits
from ad_mesa.tables import MOMENT, Sample, trait_names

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
    """
    if min_share is None:
        min_share = 0.0 if gap is None else gap_clustering.MIN_SHARE
    checks.number("min_share", min_share, low=0, high=1)
    mutation_sd = sources.mutation_sd_of(source) if gap is None else np.zeros(0)
    rows = []
    d = 1
    for sample in _samples(source, Rule(gap, disruptive=disruptive and gap is None), mutation_sd):
        n, d = sample.traits.shape
        if gap is not None:
            _, sizes, means = gap_clustering.find_clusters(sample.traits, gap, min_share)
        elif n:
            sizes, means = niches.summary_of(sample.traits, _labels(sample, mutation_sd))
            sizes = sizes[sizes >= min_share * n]
        else:
            continue
        rows += [(*sample[:3], k, sizes[k], *means[k]) for k in range(len(sizes))]
    return pd.DataFrame(rows, columns=[*MOMENT, "cluster", "size", *trait_names(d)])


def _labels(sample: Sample, mutation_sd: Floats) -> np.ndarray:
    resolution = resolution_of(sample.traits, mutation_sd)
    return niches.clusters_in(sample.traits, resolution, niches.labels_of(sample, resolution))


def branch_tree(
    source: Any,
    *,
    gap: ArrayLike | None = None,
    min_share: float | None = None,
    samples: int = Rule.samples,
    generations: float = Rule.generations,
    disruptive: bool = Rule.disruptive,
) -> BranchTree:
    """Follow the clusters through time into a tree.

    A new cluster counts as a branch once it has lasted, and is dated back to the sample in which it
    first stood apart. The result's `doubts` say where the answer is marginal. If the steps are too
    far apart to tell, there is also a warning.

    Args:
        source, gap, min_share: As for `clusters`.
        samples: A new cluster must stand apart in this many samples,
        generations: and for this many generations, each of 2N events,
        disruptive: and, if true, selection between it and its parent must be disruptive, as the
            recorded niches tell. A table without them is judged by shape alone.
    """
    tree = tree_under(Rule(gap, min_share, samples, generations, disruptive), source)
    for doubt in tree.doubts:
        if doubt.startswith(TOO_FAR_APART):
            warnings.warn(doubt, stacklevel=2)
    return tree


def new_tracker(rule: Rule, mutation_sd: Floats, paths: bool = True) -> Tracker | GapTracker:
    """What follows samples under this rule. Without `paths` its memory hardly grows."""
    return Tracker(rule, mutation_sd, paths) if rule.gap is None else GapTracker(rule, paths)


def tree_under(rule: Rule, source: Any, paths: bool = True) -> BranchTree:
    """The tree of a whole source."""
    mutation_sd = sources.mutation_sd_of(source) if rule.gap is None else np.zeros(0)
    tracker = new_tracker(rule, mutation_sd, paths)
    unjudged = False
    for sample in _samples(source, rule, mutation_sd):
        tracker.add(sample)
        unjudged = rule.gap is None and sample.niches is not None
    tree = tracker.tree()
    if unjudged and len(tree.events):
        return replace(tree, doubts=(*tree.doubts, _UNJUDGED))
    return tree


def _samples(source: Any, rule: Rule, mutation_sd: Floats) -> Iterator[Sample]:
    """Each sample with the niches that the rule reads, made now if they were not recorded.

    Under the rule of density, the gap rule's niches are left only where they had to stand in.
    """
    if rule.gap is not None:
        yield from sources.samples(source, gap_niches=rule.disruptive)
        return
    ecology = sources.unchanging_ecology_of(source)
    for sample in sources.samples(source):
        if not rule.disruptive:
            yield Sample(*sample[:4])
        elif sample.peaks is not None or sample.niches is None:
            yield sample._replace(niches=None)
        elif ecology is not None:
            resolution = resolution_of(sample.traits, mutation_sd)
            yield Sample(*sample[:4], None, *niches.label(ecology, sample.traits, resolution))
        else:
            resolution = resolution_of(sample.traits, mutation_sd)
            labels = niches.label_without_ecology(sample.traits, resolution, sample.niches)
            yield Sample(*sample[:5], *labels)


def morphs_of(ecology: Ecology, traits: Floats) -> Floats:
    """The mean traits of each cluster of one population: the residents that theory starts from."""
    gap = gap_clustering.default_gap(ecology, traits.shape[1])
    if len(traits) <= 10**5 and len(np.unique(traits, axis=0)) <= min(20, len(traits) / 5):
        labels = gap_clustering.label_clusters(traits, gap)  # clones, of which some may be rare
    elif len(traits) < _FEWEST_FOR_DENSITY:
        labels = gap_clustering.label_clusters(
            traits, np.maximum(gap, np.ptp(traits, axis=0) / 2.5)
        )
    else:
        resolution = resolution_of(traits, sd_behind(gap))
        labels = niches.clusters_in(traits, resolution, niches.label(ecology, traits, resolution))
    means = niches.summary_of(traits, labels)[1]
    return np.clip(means[np.lexsort(means.T[::-1])], *limits(ecology, traits.shape[1]))
