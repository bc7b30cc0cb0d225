"""Tell peaks of density that selection holds apart from clumps that drift has left.

Drift breaks a stable cloud into clumps that can last for hundreds of generations, and their shape
is like that of young branches. The fitness landscape tells the two apart: between clumps it is
concave or flat, whereas between branches selection is disruptive (Geritz et al. 1998). Peaks with a
concave landscape between them are said to share a *niche*.
"""

from typing import NamedTuple

import numpy as np

from ad_mesa.analysis.clustering.peaks import by_size, find_peaks
from ad_mesa.analysis.clustering.selection import Selection
from ad_mesa.recording.tables import LabelColumn, Sample
from ad_mesa.support.types import Booleans, Floats, Integers

_FRACTIONS = np.linspace(0, 1, 7)[:, None]  # where the landscape between two peaks is sampled
WELL_SEPARATED = 4.0  # peaks are "plainly apart" at this multiple of their summed deviations
_FEWEST_FOR_AN_OLD_PEAK = 200


class Labels(NamedTuple):
    """Each individual's peak and that peak's niche, both numbered from 0 for the largest."""

    peaks: Integers
    niches: Integers

    @classmethod
    def by_shape(cls, traits: Floats, resolution: Floats) -> "Labels":
        """Label by density alone, giving each peak a niche of its own."""
        peaks = find_peaks(traits / resolution)
        return cls(peaks, peaks)


def summary_of(traits: Floats, labels: Integers) -> tuple[Integers, Floats]:
    """The size and the mean traits of each label's members."""
    sizes = np.bincount(labels)
    sums = np.column_stack([np.bincount(labels, column) for column in traits.T])
    return sizes, sums / np.maximum(sizes, 1)[:, None]


def label(selection: Selection, traits: Floats, resolution: Floats) -> Labels:
    """Find the peaks and the niches of one population, ignoring traits that prove neutral.

    In a sexual species the shape alone decides, since mating fills a valley within a generation
    unless something keeps it open.
    """
    peaks = find_peaks(traits / resolution)
    if not peaks.any() or selection.resolved.is_sexual(selection.species):
        return Labels(peaks, peaks)
    try:
        with np.errstate(all="ignore"):
            selected = _selected_traits(selection, traits, peaks)
            if not selected.all():
                peaks = find_peaks(traits[:, selected] / resolution[selected])
            return Labels(peaks, _joined_where_concave(selection, traits, resolution, peaks))
    except (ArithmeticError, ValueError):  # the rates are undefined between the peaks
        return Labels(peaks, peaks)


def _selected_traits(selection: Selection, traits: Floats, peaks: Integers) -> Booleans:
    """Which traits are under selection: their range changes fitness by at least 1/N."""
    n, d = traits.shape
    if d == 1:
        return np.ones(1, bool)
    means = summary_of(traits, peaks)[1]
    ends = traits.min(axis=0), traits.max(axis=0)
    mutants = np.tile(means, (3, d, 1, 1))  # with each trait at its lowest, highest and mean
    for trait in range(d):
        mutants[:2, trait, :, trait] = [[end[trait]] for end in ends]
    births, deaths = selection.rates(peaks, means, mutants.reshape(-1, d))
    change = np.ptp((births - deaths).reshape(3, d, -1), axis=0).max(axis=1)
    neutral = change < births.reshape(3, -1)[2].mean() / n
    return np.ones(d, bool) if neutral.all() else ~neutral


def spanning_edges(points: Floats) -> list[tuple[int, int]]:
    """The minimum spanning tree (Prim 1957), as edges directed away from the first point."""
    squares = np.square(points[:, None] - points).sum(axis=-1)
    nearest = np.zeros(len(points), int)
    outside = np.arange(1, len(points))
    edges = []
    while len(outside):
        point = outside[squares[nearest[outside], outside].argmin()]
        edges.append((int(nearest[point]), int(point)))
        outside = outside[outside != point]
        nearest[squares[point] < squares[nearest, np.arange(len(points))]] = point
    return edges


def _neighbours(selection: Selection, means: Floats, resolution: Floats) -> Integers:
    """The pairs of peaks that are adjacent in traits or in competitive effects, as two rows."""
    if means.shape[1] == 1:
        order = np.argsort(means[:, 0])
        return np.array([order[:-1], order[1:]])
    edges = spanning_edges(means / resolution)
    # Adjacency in traits is not enough: a nearly neutral trait can dominate that distance.
    if len(means) > 2 and (effects := selection.effects(means)) is not None:
        edges += spanning_edges(effects)
    return np.transpose(sorted({tuple(sorted(edge)) for edge in edges}))


def is_concave_between(
    selection: Selection, labels: Integers, means: Floats, near: Integers, far: Integers
) -> Booleans:
    """For each pair of clusters, whether invasion fitness is concave from one mean to the other."""
    lines = means[near, None] + _FRACTIONS * (means[far] - means[near])[:, None]
    rates = selection.rates(labels, means, lines.reshape(-1, means.shape[1]))
    births, deaths = (each.reshape(len(near), -1) for each in rates)
    rounding = 1e-12 * (births + deaths).max(axis=1)
    return np.diff(births - deaths, 2).max(axis=1) <= rounding


def _joined_where_concave(
    selection: Selection, traits: Floats, resolution: Floats, peaks: Integers
) -> Integers:
    sizes, means = summary_of(traits, peaks)
    if len(sizes) == 1:
        return peaks
    near, far = _neighbours(selection, means, resolution)
    concave = is_concave_between(selection, peaks, means, near, far)
    if not concave.any():
        return peaks
    linked = np.zeros((len(sizes), len(sizes)), bool)
    linked[near, far] = linked[far, near] = concave
    return _joined(peaks, linked)


def _joined(peaks: Integers, linked: Booleans) -> Integers:
    """Relabel the individuals after merging each pair of peaks that the matrix `linked` marks."""
    groups = np.arange(len(linked))
    for one, other in np.argwhere(np.triu(linked, 1)):
        groups[groups == groups[other]] = groups[one]
    return by_size(groups[peaks])


def pooled(traits: Floats, resolution: Floats, niches: list[Integers]) -> Labels:
    """Label several populations together, given the niches within each.

    Two peaks of the pooled sample share a niche if most of their members do so in their own
    populations.
    """
    peaks = find_peaks(traits / resolution)
    if not peaks.any():
        return Labels(peaks, peaks)
    firsts = np.cumsum([0, *(each.max(initial=-1) + 1 for each in niches)])
    local_niches = np.concatenate(niches) + np.repeat(firsts[:-1], list(map(len, niches)))
    shares = np.zeros((peaks.max() + 1, firsts[-1]))
    np.add.at(shares, (peaks, local_niches), 1)
    shares /= shares.sum(axis=1, keepdims=True)
    overlap = np.minimum(shares[:, None], shares).sum(axis=-1)
    return Labels(peaks, _joined(peaks, overlap >= 0.5))


def label_without_ecology(traits: Floats, resolution: Floats, gap_niches: LabelColumn) -> Labels:
    """Label rows whose only record of selection is the gap rule's `niche` column.

    That column cannot distinguish two peaks with no empty gap between them. Such peaks get separate
    niches only if both are too large to be clumps left by drift.
    """
    peaks = find_peaks(traits / resolution)
    if not peaks.any():
        return Labels(peaks, peaks)
    sizes = np.bincount(peaks)
    members = (gap_niches[peaks == peak] for peak in range(len(sizes)))
    usual = np.array([np.bincount(each + 1).argmax() - 1 for each in members])
    shared = (usual[:, None] == usual) & (usual >= 0)
    small = np.minimum(sizes[:, None], sizes) < _FEWEST_FOR_AN_OLD_PEAK
    return Labels(peaks, _joined(peaks, shared & small))


def niche_of_each(labels: Labels) -> Integers:
    """The niche of each peak, indexed by the peak's label."""
    niches = np.zeros(labels.peaks.max(initial=-1) + 1, np.int64)
    niches[labels.peaks] = labels.niches
    return niches


def clusters_in(traits: Floats, resolution: Floats, labels: Labels) -> Integers:
    """Label each individual with its cluster.

    A cluster is a peak, joined with those peaks of the same niche that are not well separated from
    it. So founders that start far apart are several clusters, whatever selection will do to them.
    """
    clusters = labels.peaks
    # The clusters that the first round joins are wider, and may then reach a small fragment.
    for fragments_only in (False, True):
        if clusters.max(initial=0) == labels.niches.max(initial=0):
            break
        points = traits / resolution
        sizes, means = summary_of(points, clusters)
        spreads = np.sqrt(summary_of(np.square(points - means[clusters]), clusters)[1] + 1)
        offsets = (means[:, None] - means) / (spreads[:, None] + spreads)
        niches = niche_of_each(Labels(clusters, labels.niches))
        linked = (np.linalg.norm(offsets, axis=-1) < WELL_SEPARATED) & (niches[:, None] == niches)
        if fragments_only:
            linked &= sizes[:, None] > 10 * sizes
        clusters = _joined(clusters, linked)
    return clusters


def labels_of(sample: Sample, resolution: Floats) -> Labels:
    """The labels that were recorded with a sample, or labels by shape if there are none."""
    if sample.peaks is None or sample.peak_niches is None:
        return Labels.by_shape(sample.traits, resolution)
    return Labels(by_size(sample.peaks), by_size(sample.peak_niches))  # rows may have been dropped
