"""Clusters and niches under the gap rule: single-linkage clustering at the distance `gap`."""

import contextlib
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ad_mesa.analysis.clustering.niches import is_concave_between, spanning_edges, summary_of
from ad_mesa.analysis.clustering.selection import Selection
from ad_mesa.ecology import Ecology, step_sds
from ad_mesa.support import checks
from ad_mesa.support.compiling import compile_entry, compile_inner
from ad_mesa.support.types import Floats, Integers

MIN_SHARE = 0.05
_NICHES_PER_POPULATION = 20  # at most this many clusters can each hold 5%
_LEAF = 16  # the most points in a leaf of the k-d tree


def default_gap(ecology: Ecology, traits: Floats) -> Floats:
    """For each trait, √(12·d) standard deviations of a mutational step.

    For uniform mutation, that is √d times its width.
    """
    return np.sqrt(12 * traits.shape[1] * np.square(step_sds(ecology.mutation, traits)))


def label_clusters(traits: Floats, gap: ArrayLike) -> Integers:
    """Label each row with its single-linkage cluster, from 0 in no particular order."""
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
    """The clusters that hold at least some share of a population, largest first.

    Attributes:
        labels: Each individual's cluster, or −1 if its cluster is too small.
    """

    labels: Integers
    sizes: Integers
    means: Floats


def find_clusters(traits: Floats, gap: ArrayLike, min_share: float = MIN_SHARE) -> Clusters:
    """Cluster one population."""
    labels = label_clusters(traits, gap)
    sizes, means = summary_of(traits, labels)
    large = np.argsort(-sizes, kind="stable")[: (sizes >= min_share * len(traits)).sum()]
    renamed = np.full(len(sizes), -1)
    renamed[large] = np.arange(len(large))
    return Clusters(renamed[labels], sizes[large], means[large])


def niches_in(selection: Selection, traits: Floats, gap: ArrayLike, number: int) -> NDArray:
    """The `niche` column for the individuals of the scheduler with this `number`.

    Neighbouring clusters share a niche if the fitness landscape between them is concave.
    """
    labels, sizes, means = find_clusters(traits, gap)
    niches = np.append(np.arange(len(sizes)) + number * _NICHES_PER_POPULATION, -1)
    if len(sizes) > 1:
        near, far = np.transpose(spanning_edges(means))
        # The clusters stay apart if the rates are undefined between them.
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            concave = is_concave_between(selection, labels, means, near, far)
            for one, other in zip(near[concave], far[concave], strict=True):
                niches[other] = niches[one]
    return niches.astype(np.int16)[labels]


@compile_inner
def _kd_tree(points: Floats) -> tuple[Integers, Integers, Floats]:
    """Build a k-d tree (Bentley 1975), reordering `points` in place.

    Returns:
        Each point's original row; the nodes, as rows of (first point, stop, parent, left child or
        0); and each node's bounding box.
    """
    n, d = points.shape
    order = np.arange(n)
    nodes = np.zeros((2 * n, 4), np.int64)
    boxes = np.empty((2 * n, 2, d))
    nodes[0] = 0, n, -1, 0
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
            nodes[count] = first, split, node, 0
            nodes[count + 1] = split, stop, node, 0
            count += 2
        node += 1
    return order, nodes[:count], boxes


@compile_entry
def _single_linkage(points: Floats) -> Integers:
    """Label the connected components of the graph that links points within distance 1.

    Listing all close pairs, as SciPy's trees would, is quadratic in a dense cloud. This flood fill
    skips the nodes whose points are all labelled, so each point is found once.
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
