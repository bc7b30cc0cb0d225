"""The gap rule's clusters and niches: individuals are linked if they lie within `gap`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.analysis.clustering.niches import spanning_edges
from ad_mesa.analysis.clustering.selection import Selection
from ad_mesa.ecology import Ecology, step_sds
from ad_mesa.support import checks
from ad_mesa.support.caching import cached_njit
from ad_mesa.support.types import Floats, Integers

MIN_SHARE = 0.05
_NICHES_PER_POPULATION = 20  # no more clusters can each hold 5%
_LEAF = 16
_ALONG = np.linspace(0, 1, 7)  # where the landscape between two clusters is sampled


def default_gap(ecology: Ecology, traits: Floats) -> Floats:
    """For each trait, √d times the mutation width (or √12 standard deviations, which is alike)."""
    return np.sqrt(12 * traits.shape[1] * np.square(step_sds(ecology.mutation, traits)))


def label_clusters(traits: Floats, gap: ArrayLike) -> Integers:
    """Each row's cluster, by single linkage, numbered from 0 in no particular order."""
    n, d = traits.shape
    gaps = checks.array("gap", gap, ndim=(0, 1))
    if (gaps < 0).any() or gaps.size not in (1, d):
        raise ValueError(f"gap must be one number from 0 up, or {d} of them, not {gap!r}")
    if n == 0:
        return np.zeros(0, np.int64)
    if d == 1:
        ordered = np.sort(traits[:, 0])
        return np.searchsorted(ordered[:-1][np.diff(ordered) > gaps], traits[:, 0])
    # A trait that cannot mutate has a gap of 0, and then any difference in it separates.
    return _single_linkage(np.ascontiguousarray(traits / np.maximum(gaps, 1e-100)))


class Clusters(NamedTuple):
    """The clusters that hold some least share of a population, largest first.

    Attributes:
        labels: Each individual's cluster, or −1 if its own is too small.
    """

    labels: Integers
    sizes: Integers
    means: Floats


def find_clusters(traits: Floats, gap: ArrayLike, min_share: float = MIN_SHARE) -> Clusters:
    """Cluster one population."""
    labels = label_clusters(traits, gap)
    sizes = np.bincount(labels)
    large = np.argsort(-sizes, kind="stable")[: (sizes >= min_share * len(traits)).sum()]
    renamed = np.full(len(sizes), -1)
    renamed[large] = np.arange(len(large))
    sums = np.column_stack([np.bincount(labels, column)[large] for column in traits.T])
    return Clusters(renamed[labels], sizes[large], sums / sizes[large, None])


def niches_in(selections: list[Selection], populations: list[Floats], gap: Floats) -> np.ndarray:
    """The `niche` column for several populations, end to end."""
    labels = []
    for number, (selection, traits) in enumerate(zip(selections, populations, strict=True)):
        local = _niches(selection, find_clusters(traits, gap))
        labels.append(local + (local >= 0) * np.int16(number * _NICHES_PER_POPULATION))
    return np.concatenate(labels)


def _niches(selection: Selection, clusters: Clusters) -> np.ndarray:
    """Each individual's cluster, after joining neighbours that no disruptive selection parts.

    Drift alone breaks a small population into clumps, which can last for hundreds of generations.
    What tells them from branches is the fitness landscape: between clumps it is concave.
    """
    labels, sizes, means = clusters
    niche = np.append(np.arange(len(sizes), dtype=np.int8), np.int8(-1))
    if len(sizes) > 1:
        near, far = np.transpose(spanning_edges(means))
        lines = means[near, None] + _ALONG[:, None] * (means[far] - means[near])[:, None]
        try:
            with np.errstate(all="ignore"):
                rates = selection.rates(labels, means, lines.reshape(-1, means.shape[1]))
                births, deaths = (each.reshape(len(near), -1) for each in rates)
                rounding = 1e-12 * (births + deaths).max(axis=1)
                concave = np.diff(births - deaths, 2).max(axis=1) <= rounding
        except (ArithmeticError, ValueError):  # nothing can live between them
            concave = np.zeros(len(near), bool)
        for one, other in zip(near[concave], far[concave], strict=True):
            niche[other] = niche[one]
    return niche[labels]


@cached_njit
def _kd_tree(points: Floats) -> tuple[Integers, Integers, Floats]:
    """A k-d tree. Reorders `points`; a node is (first, stop, parent, left child or 0)."""
    n, d = points.shape
    order = np.arange(n)
    nodes = np.zeros((2 * n, 4), np.int64)
    boxes = np.empty((2 * n, 2, d))
    nodes[0, 1] = n
    nodes[0, 2] = -1
    node = 0
    count = 1
    while node < count:
        first = nodes[node, 0]
        stop = nodes[node, 1]
        axis = 0
        extent = 0.0
        for k in range(d):
            low = high = points[first, k]
            for i in range(first + 1, stop):
                low = min(low, points[i, k])
                high = max(high, points[i, k])
            boxes[node, 0, k] = low
            boxes[node, 1, k] = high
            if high - low > extent:
                axis = k
                extent = high - low
        split = first
        if stop - first > _LEAF:
            for i in range(first, stop):
                if points[i, axis] <= boxes[node, 0, axis] + extent / 2:
                    order[i], order[split] = order[split], order[i]
                    for k in range(d):
                        points[i, k], points[split, k] = points[split, k], points[i, k]
                    split += 1
        if first < split < stop:
            nodes[node, 3] = count
            nodes[count, 0] = first
            nodes[count, 1] = split
            nodes[count, 2] = node
            nodes[count + 1, 0] = split
            nodes[count + 1, 1] = stop
            nodes[count + 1, 2] = node
            count += 2
        node += 1
    return order, nodes[:count], boxes


@cached_njit
def _single_linkage(points: Floats) -> Integers:
    """Single linkage at distance 1.

    Listing all close pairs, as SciPy's trees would, is quadratic in a dense cloud. Here a point
    leaves the tree once it is labelled, so each is found once.
    """
    n, d = points.shape
    order, nodes, boxes = _kd_tree(points)
    unlabelled = nodes[:, 1] - nodes[:, 0]
    labels = np.full(n, -1)
    queue = np.empty(n + 1, np.int64)
    stack = np.empty(len(nodes), np.int64)
    cluster = -1
    for seed in range(n):
        if labels[order[seed]] >= 0:
            continue
        cluster += 1
        queue[0] = seed
        waiting = 1  # the seed is labelled when it finds itself
        while waiting and unlabelled[0]:
            waiting -= 1
            here = queue[waiting]
            stack[0] = 0
            depth = 1
            while depth:
                depth -= 1
                node = stack[depth]
                distance = 0.0
                if unlabelled[node] == 0:
                    continue
                for k in range(d):
                    x = points[here, k]
                    distance += max(boxes[node, 0, k] - x, x - boxes[node, 1, k], 0.0) ** 2
                if distance > 1.0:
                    continue
                if nodes[node, 3]:
                    stack[depth] = nodes[node, 3]
                    stack[depth + 1] = nodes[node, 3] + 1
                    depth += 2
                    continue
                before = waiting
                for other in range(nodes[node, 0], nodes[node, 1]):
                    if labels[order[other]] < 0:
                        distance = 0.0
                        for k in range(d):
                            distance += (points[here, k] - points[other, k]) ** 2
                        if distance <= 1.0:
                            labels[order[other]] = cluster
                            queue[waiting] = other
                            waiting += 1
                while node >= 0 and waiting > before:
                    unlabelled[node] -= waiting - before
                    node = nodes[node, 2]
    return labels
