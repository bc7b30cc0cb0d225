"""Which peaks of density are held apart by selection, and which are only clumps left by drift.

Drift breaks a stable cloud into clumps that can last for hundreds of generations, and nothing in
their shape tells them from young branches. The fitness landscape does: between clumps it is
concave, or flat. Peaks that only such a landscape parts share a *niche*.
"""

from typing import NamedTuple

import numpy as np

from ad_mesa.analysis.clustering.peaks import by_size, find_peaks
from ad_mesa.analysis.clustering.selection import Selection
from ad_mesa.recording.tables import Sample
from ad_mesa.support.types import Floats, Integers

_FRACTIONS = np.linspace(0, 1, 7)[:, None]  # where the landscape between two peaks is sampled
WELL_SEPARATED = 4.0  # in the sum of two peaks' standard deviations
_FEWEST_FOR_AN_OLD_PEAK = 200


class Labels(NamedTuple):
    """Each individual's peak and that peak's niche, both numbered from the largest."""

    peaks: Integers
    niches: Integers


def summary_of(traits: Floats, labels: Integers) -> tuple[Integers, Floats]:
    """The size and the mean traits of each label's members."""
    sizes = np.bincount(labels)
    sums = np.column_stack([np.bincount(labels, column) for column in traits.T])
    return sizes, sums / np.maximum(sizes, 1)[:, None]


def label(selection: Selection, traits: Floats, resolution: Floats) -> Labels:
    """The peaks and the niches of one population. Traits that prove neutral are left out.

    Sex fills a valley within a generation unless something keeps it open, so there shape decides.
    """
    peaks = find_peaks(traits / resolution)
    if not (peaks.any() and selection.is_clonal):
        return Labels(peaks, peaks)
    try:
        with np.errstate(all="ignore"):
            selected = _selected_traits(selection, traits, peaks)
            if not selected.all():
                peaks = find_peaks(traits[:, selected] / resolution[selected])
            return Labels(peaks, _joined_where_concave(selection, traits, resolution, peaks))
    except (ArithmeticError, ValueError):  # nothing can live between them
        return Labels(peaks, peaks)


def _selected_traits(selection: Selection, traits: Floats, peaks: Integers) -> np.ndarray:
    """The traits whose whole range changes a growth rate by more than 1/N, as drift does."""
    n, d = traits.shape
    if d == 1:
        return np.ones(1, bool)
    means = summary_of(traits, peaks)[1]
    ends = traits.min(axis=0), traits.max(axis=0)
    mutants = np.tile(means, (3, d, 1, 1))  # at each end of each trait, and as they are
    for trait in range(d):
        mutants[:2, trait, :, trait] = [[end[trait]] for end in ends]
    births, deaths = selection.rates(peaks, means, mutants.reshape(-1, d))
    change = np.ptp((births - deaths).reshape(3, d, -1), axis=0).max(axis=1)
    neutral = change < births.reshape(3, -1)[2].mean() / n
    return np.ones(d, bool) if neutral.all() else ~neutral


def spanning_edges(points: Floats) -> list[tuple[int, int]]:
    """The shortest tree through the points, as edges outward from the first (Prim's method)."""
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
    """Pairs of peaks, as two rows, that are next to each other in traits or in how they compete."""
    if means.shape[1] == 1:
        order = np.argsort(means[:, 0])
        return np.array([order[:-1], order[1:]])
    edges = spanning_edges(means / resolution)
    # A trait that matters little may still decide the distance in traits.
    if len(means) > 2 and (effects := selection.effects(means)) is not None:
        edges += spanning_edges(effects)
    return np.transpose(sorted({tuple(sorted(edge)) for edge in edges}))


def _joined_where_concave(
    selection: Selection, traits: Floats, resolution: Floats, peaks: Integers
) -> Integers:
    sizes, means = summary_of(traits, peaks)
    if len(sizes) == 1:
        return peaks
    near, far = _neighbours(selection, means, resolution)
    lines = means[near, None] + _FRACTIONS * (means[far] - means[near])[:, None]
    rates = selection.rates(peaks, means, lines.reshape(-1, means.shape[1]))
    births, deaths = (each.reshape(len(near), -1) for each in rates)
    growth = births - deaths
    curvature = growth[:, 2:] - 2 * growth[:, 1:-1] + growth[:, :-2]
    concave = curvature.max(axis=1) <= 1e-12 * (births + deaths).max(axis=1)  # to within rounding
    if not concave.any():
        return peaks
    linked = np.zeros((len(sizes), len(sizes)), bool)
    linked[near, far] = linked[far, near] = concave
    return _joined(peaks, linked)


def _joined(peaks: Integers, linked: np.ndarray) -> Integers:
    """Each individual's group, where `linked` says which pairs of peaks belong together."""
    groups = np.arange(len(linked))
    for one, other in np.argwhere(np.triu(linked, 1)):
        groups[groups == groups[other]] = groups[one]
    return by_size(groups[peaks])


def pooled(traits: Floats, resolution: Floats, niches: list[Integers]) -> Labels:
    """The labels of several populations taken together, from the niches within each.

    Peaks of the whole share a niche if, for the most part, their members do at home.
    """
    peaks = find_peaks(traits / resolution)
    if not peaks.any():
        return Labels(peaks, peaks)
    firsts = np.cumsum([0, *(each.max(initial=-1) + 1 for each in niches)])
    local_niches = np.concatenate(
        [each + first for each, first in zip(niches, firsts, strict=False)]
    )
    shares = np.zeros((peaks.max() + 1, firsts[-1]))
    np.add.at(shares, (peaks, local_niches), 1)
    shares /= shares.sum(axis=1, keepdims=True)
    overlap = np.minimum(shares[:, None], shares).sum(axis=-1)
    return Labels(peaks, _joined(peaks, overlap >= 0.5))


def label_without_ecology(traits: Floats, resolution: Floats, gap_niches: Integers) -> Labels:
    """The best that the `niche` column of the gap rule can tell, for rows that have no other.

    That column is blind where no gap parts two peaks. Such peaks are held to be apart only if each
    is too large for a clump.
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
    """Each peak's niche."""
    niches = np.zeros(labels.peaks.max(initial=-1) + 1, np.int64)
    niches[labels.peaks] = labels.niches
    return niches


def clusters_in(traits: Floats, resolution: Floats, labels: Labels) -> Integers:
    """Each individual's cluster: its peak, with those of the same niche that are not plainly apart.

    So founders that were set apart are several clusters, whatever selection will do with them.
    """
    clusters = labels.peaks
    for fragments_only in (
        False,
        True,
    ):  # what the first round joins is wider, and may reach a scrap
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
    """The labels that were recorded with a sample; or, by shape alone, a niche for each peak."""
    if sample.peaks is None or sample.peak_niches is None:
        peaks = find_peaks(sample.traits / resolution)
        return Labels(peaks, peaks)
    return Labels(by_size(sample.peaks), by_size(sample.peak_niches))  # rows may have been dropped
