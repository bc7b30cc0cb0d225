"""Find the clusters and the tree of branches in recorded individuals."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ad_mesa.analysis import sources
from ad_mesa.analysis.clustering import circles, gap_clustering, niches
from ad_mesa.analysis.clustering.resolution import resolution_of
from ad_mesa.analysis.clustering.selection import Selection
from ad_mesa.analysis.lineages.gap_tracking import GapTracker
from ad_mesa.analysis.lineages.tracking import PeakTracker
from ad_mesa.analysis.lineages.trees import BranchRule, BranchTree, CoarseStepsDoubt
from ad_mesa.analysis.sources import RecordSource, SpeciesSource
from ad_mesa.ecology import Community, Ecology, limits, resolve, step_sds
from ad_mesa.recording.tables import MOMENT, Sample, Species, trait_names
from ad_mesa.support import checks
from ad_mesa.support.types import Floats

_FEWEST_FOR_DENSITY = 30  # among fewer individuals, only a wide gap tells morphs apart
_NO_SELECTION_RECORD = (
    "These rows hold only the gap rule's record of selection, and their ecology cannot be read "
    "without running its code. A long-lived clump may have been taken for a branch."
)
# The residents that the theory starts from. For a community, they are given by population.
Morphs = Floats | dict[str, Floats]


def clusters(
    source: RecordSource,
    *,
    gap: ArrayLike | None = None,
    min_share: float | None = None,
    disruptive: bool = True,
    species: str | None = None,
) -> pd.DataFrame:
    """Find the clusters at each recorded moment.

    A cluster is a peak of density. The valley between it and each neighbour falls below half the
    lower peak, and is too deep for sampling noise.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or a table of individuals.
        gap: Use the gap rule instead, under which individuals this close belong together. Give one
            distance, or one for each trait.
        min_share: The share of the population that a cluster must hold. By default there is no
            such limit, or under the gap rule 0.05.
        disruptive: Whether to count nearby peaks as one cluster if no disruptive selection holds
            them apart, since drift may have made them. The gap rule ignores this.
        species: In a community, the name of a species or of one of its populations. By default
            each species is taken in turn, and a column `species` tells them apart.

    Returns:
        A row for each cluster at each moment, largest first: `step`, `time`, `events`, the number
        of the `cluster`, its `size` and its mean traits.

    Examples:
        >>> import pandas as pd
        >>> from ad_mesa import analysis
        >>> table = pd.DataFrame({"trait_0": [-1.0] * 60 + [1.0] * 40})
        >>> analysis.clusters(table)[["size", "trait_0"]].to_dict("list")
        {'size': [60, 40], 'trait_0': [-1.0, 1.0]}
    """
    if min_share is None:
        min_share = 0.0 if gap is None else gap_clustering.MIN_SHARE
    checks.number("min_share", min_share, low=0, high=1)
    rule = BranchRule(gap, disruptive=disruptive and gap is None)
    found = sources.each_species(source, species)
    return _with_species([_clusters_of(one, rule, min_share) for one in found], found)


def _clusters_of(one: SpeciesSource, rule: BranchRule, min_share: float) -> pd.DataFrame:
    unwrapper = circles.Unwrapper(one.species.circles)
    rows = []
    for sample in _samples(one, rule):
        traits = unwrapper(sample.traits)
        if rule.gap is not None:
            _, sizes, means = gap_clustering.find_clusters(traits, rule.gap, min_share)
        elif len(traits):
            resolution = resolution_of(traits, one.species.gap)
            labels = niches.labels_of(sample._replace(traits=traits), resolution)
            sizes, means = niches.summary_of(traits, niches.clusters_in(traits, resolution, labels))
            sizes = sizes[sizes >= min_share * len(traits)]
        else:
            continue
        means = circles.wrap_traits(means, one.species.circles)
        rows += [(*sample[:3], k, sizes[k], *means[k]) for k in range(len(sizes))]
    names = trait_names(len(one.species.traits))
    return pd.DataFrame(rows, columns=[*MOMENT, "cluster", "size", *names])


def _with_species(tables: list[pd.DataFrame], found: list[SpeciesSource]) -> pd.DataFrame:
    """Concatenate one table for each species. A community's table gets a column `species`."""
    whole = tables[0]
    described = [one.species for one in found]
    if described[0].name is not None:
        named = [k.assign(species=each.name) for k, each in zip(tables, described, strict=True)]
        widest = max(named, key=lambda table: table.shape[1])
        whole = pd.concat([table for table in named if len(table)] or named[:1], ignore_index=True)
        whole = whole.reindex(columns=list(widest.columns))
    if any(each != Species.plain(each.gap) for each in described):
        whole.attrs["species"] = [each._asdict() for each in described]
    return whole


def branch_tree(
    source: RecordSource,
    *,
    gap: ArrayLike | None = None,
    min_share: float | None = None,
    samples: int = BranchRule.samples,
    generations: float = BranchRule.generations,
    disruptive: bool = BranchRule.disruptive,
    species: str | None = None,
) -> BranchTree:
    """Follow the clusters through time, and build their tree of branches.

    A new cluster counts as a branch once it has lasted, and is dated back to the sample in which it
    first stood apart. The result's `doubts` say where the answer is marginal. If the steps are too
    far apart to follow the clusters, there is also a warning.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or a table of individuals.
        gap: Use the gap rule instead of peaks of density: individuals this close belong together.
            Give one distance, or one for each trait.
        min_share: The share of the population that a new cluster must hold. By default there is no
            such limit, or under the gap rule 0.05.
        samples: The number of recorded moments for which a new cluster must stand apart.
        generations: The number of generations, each of 2N events, for which it must stand apart.
        disruptive: Whether selection between a new cluster and its parent must also be disruptive,
            according to the recorded niches. A table without niches is judged by shape alone.
        species: In a community, the name of a species or of one of its populations. By default all
            species are included, and a column `species` tells them apart.

    Examples:
        One clone is replaced by two at step 5.

        >>> import pandas as pd
        >>> from ad_mesa import analysis
        >>> steps = [[0.0] * 100] * 5 + [[-1.0] * 50 + [1.0] * 50] * 10
        >>> rows = [(step, x) for step, traits in enumerate(steps) for x in traits]
        >>> tree = analysis.branch_tree(pd.DataFrame(rows, columns=["step", "trait_0"]))
        >>> tree.branches["fate"].tolist()
        ['branched', 'alive', 'alive']
        >>> int(tree.first_branching["step"])
        5
    """
    rule = BranchRule(gap, min_share, samples, generations, disruptive)
    tree = tree_under(rule, source, species=species)
    for doubt in tree.doubts:
        if isinstance(doubt, CoarseStepsDoubt):
            warnings.warn(doubt, stacklevel=2)
    return tree


def new_tracker(rule: BranchRule, species: Species, paths: bool) -> PeakTracker | GapTracker:
    """A tracker of branches for this rule. If `paths` is false, its memory hardly grows."""
    kind = PeakTracker if rule.gap is None else GapTracker
    return kind(rule, species, paths)


def _tree_of(one: SpeciesSource, rule: BranchRule, paths: bool) -> BranchTree:
    tracker = new_tracker(rule, one.species, paths)
    lacks_selection = False
    for sample in _samples(one, rule):
        tracker.add(sample)
        lacks_selection = rule.gap is None and sample.niches is not None
    tree = tracker.tree()
    if lacks_selection and len(tree.events):
        return replace(tree, doubts=(*tree.doubts, _NO_SELECTION_RECORD))
    return tree


def tree_under(
    rule: BranchRule, source: RecordSource, paths: bool = True, species: str | None = None
) -> BranchTree:
    """Build the tree of a whole source, numbering the branches of all species in one series."""
    found = sources.each_species(source, species)
    trees = [_tree_of(one, rule, paths) for one in found]
    first = 0
    for tree in trees:
        for table in (tree.branches, tree.paths, tree.events):
            table["branch"] += first
        tree.branches["parent"] += first * (tree.branches["parent"] >= 0)
        first += len(tree.branches)
    branches = _with_species([tree.branches for tree in trees], found)
    path_table = _with_species([tree.paths for tree in trees], found)
    events = _with_species([tree.events for tree in trees], found)
    doubts = [
        type(doubt)(f"{doubt} ({one.species.name})") if len(found) > 1 else doubt
        for one, tree in zip(found, trees, strict=True)
        for doubt in tree.doubts
    ]
    events = events.sort_values(list(MOMENT), kind="stable", ignore_index=True)
    return BranchTree(branches, path_table, events, tuple(doubts))


def _samples(one: SpeciesSource, rule: BranchRule) -> Iterator[Sample]:
    """Yield each sample with the niches that the rule needs, computing any not recorded.

    Under the density rule, a sample keeps the gap rule's `niches` only if they had to substitute
    for an ecology that cannot be read.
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
            resolution = resolution_of(sample.traits, one.species.gap)
            if ecology is None:
                labels = niches.label_without_ecology(sample.traits, resolution, sample.niches)
            else:
                labels = niches.label(Selection(resolve(ecology)), sample.traits, resolution)
                sample = sample.unlabelled()
            yield sample._replace(peaks=labels.peaks, peak_niches=labels.niches)


def residents_among(ecology: Ecology | Community, individuals: list[Floats]) -> Morphs:
    """The residents that the theory starts from, given each species' (N, d) traits."""
    resolved = resolve(ecology)
    residents = {}
    for populations, traits in zip(resolved.species, individuals, strict=True):
        if len(traits):
            members = [resolved.members[each] for each in populations]
            parent = max(members, key=lambda each: step_sds(each.ecology.mutation, traits).max())
            residents[parent.name or ""] = morphs_of(parent.ecology, traits, resolved.is_plain)
    if not residents:
        raise ValueError("There are no individuals for the theory to start from")
    return residents if resolved.is_community else residents[""]


def morphs_of(ecology: Ecology, traits: Floats, is_plain: bool = True) -> Floats:
    """The mean traits of each cluster of one population, in ascending order.

    Args:
        is_plain: Whether the rates follow from these traits alone. If not, shape alone decides.
    """
    gap = gap_clustering.default_gap(ecology, traits)
    wrapped = [each.bounds if each.period else None for each in ecology.traits or ()]
    traits = circles.Unwrapper(wrapped)(traits)
    if len(traits) <= 10**5 and len(np.unique(traits, axis=0)) <= min(20, len(traits) / 5):
        labels = gap_clustering.label_clusters(traits, gap)  # clones, of which some may be rare
    elif len(traits) < _FEWEST_FOR_DENSITY:
        wide_gap = np.maximum(gap, np.ptp(traits, axis=0) / 2.5)
        labels = gap_clustering.label_clusters(traits, wide_gap)
    else:
        resolution = resolution_of(traits, gap)
        if is_plain:
            found = niches.label(Selection(resolve(ecology)), traits, resolution)
        else:
            found = niches.Labels.by_shape(traits, resolution)
        labels = niches.clusters_in(traits, resolution, found)
    means = circles.wrap_traits(niches.summary_of(traits, labels)[1], wrapped)
    return np.clip(means[np.lexsort(means.T[::-1])], *limits(ecology, traits.shape[1]))
