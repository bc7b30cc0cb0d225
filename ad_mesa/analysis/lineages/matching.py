"""Share out one sample's individuals among the lines that were followed up to the sample before."""

from typing import NamedTuple

import numpy as np

from ad_mesa.analysis.clustering.niches import spanning_edges
from ad_mesa.analysis.clustering.peaks import PointGroup, rows_by_label, separating_directions
from ad_mesa.analysis.clustering.valleys import dip_between
from ad_mesa.support.caching import cached_njit
from ad_mesa.support.types import Floats, Integers

# Two lines are mixed once the density between them stays above this share of the lower peak.
# It is far above the depth that parts them, so that a valley near either limit does not flicker.
MIXED = 0.8
_OWN_RANGE = 4.0  # standard deviations


class Positions(NamedTuple):
    """Where the lines were: a row for each, in units of the resolution."""

    sizes: Integers
    means: Floats
    variances: Floats  # with the blur of the resolution


class NewPeak(NamedTuple):
    """A group that continues no line: its rows, its label, and the line that it has left."""

    rows: Integers
    group: int
    parent: int


class Match(NamedTuple):
    """What became of the lines.

    Attributes:
        members: Each line's rows; none if it has vanished.
        groups: The group that each line lies in.
        mixed: The pairs of lines between which the density has no real dip.
    """

    members: list[Integers]
    groups: Integers
    mixed: list[tuple[int, int]]
    candidates: list[NewPeak]


@cached_njit
def _nearest(points: Floats, means: Floats, weights: Floats) -> Integers:
    nearest = np.zeros(len(points), np.int64)
    for row in range(len(points)):
        least = np.inf
        for lineage in range(len(means)):
            square = 0.0
            for k in range(points.shape[1]):
                square += weights[lineage, k] * (points[row, k] - means[lineage, k]) ** 2
            if square < least:
                least = square
                nearest[row] = lineage
    return nearest


def _overlap(points: Floats, labels: Integers, means: Floats, weights: Floats) -> Integers:
    """How many of each group (column) lie nearest to each line (row)."""
    shape = len(means), labels.max() + 1
    pairs = _nearest(points, means, weights) * shape[1] + labels
    return np.bincount(pairs, minlength=shape[0] * shape[1]).reshape(shape)


def _one_to_one(overlap: Integers) -> bool:
    return len(set(overlap.argmax(axis=0))) == len(overlap)


def match(points: Floats, labels: Integers, positions: Positions, fewest: float) -> Match:
    """Match lines with the groups that `labels` marks. One of under `fewest` members is no bud."""
    lineages = len(positions.sizes)
    count = labels.max() + 1
    # A narrow line beside a wide one is given some of its width, so that it can move.
    weights = 2 / (positions.variances + positions.variances.mean(axis=0))
    overlap = _overlap(points, labels, positions.means, weights)
    if count == lineages and not _one_to_one(overlap):  # perhaps they have all moved together
        shift = points.mean(axis=0) - np.average(positions.means, axis=0, weights=positions.sizes)
        shifted = _overlap(points, labels, positions.means + shift, weights)
        if _one_to_one(shifted) and np.allclose(shifted.max(axis=1), positions.sizes, rtol=0.3):
            overlap = shifted
    holders = overlap.argmax(axis=0)
    held = np.where(holders == np.arange(lineages)[:, None], overlap, 0)
    groups = np.where(held.any(axis=1), held.argmax(axis=1), overlap.argmax(axis=1))
    groups[~overlap.any(axis=1)] = -1
    rows = rows_by_label(labels, count)
    orphans = []
    for group in sorted(set(range(count)) - set(groups)):
        if len(rows[group]) >= fewest:
            orphans.append(group)
        else:
            population_index = groups[holders[group]]
            rows[population_index] = np.concatenate([rows[population_index], rows[group]])
    members = [np.zeros(0, np.int64)] * lineages
    mixed: list[tuple[int, int]] = []
    for group in sorted(set(groups) - {-1}):
        sharing = np.flatnonzero(groups == group)
        if len(sharing) == 1:
            members[sharing[0]] = rows[group]
        else:
            mixed += _divide(points, rows[group], sharing, positions, weights, members)
    candidates = []
    for group in orphans:
        lost = [lineage for lineage in range(lineages) if not len(members[lineage])]
        mover = _moved_to(points[rows[group]], lost, positions, holders[group])
        if mover is None:
            candidates.append(NewPeak(rows[group], group, holders[group]))
        else:
            members[mover] = rows[group]
            groups[mover] = group
    mixed = [pair for pair in mixed if all(len(members[lineage]) for lineage in pair)]
    return Match(members, groups, mixed, candidates)


def _moved_to(group: Floats, lost: list[int], positions: Positions, holder: int) -> int | None:
    """The line that seems to have vanished because it has moved to this group, if there is one."""
    distances = np.linalg.norm(positions.means - group.mean(axis=0), axis=1)
    for lineage in sorted(lost, key=lambda lineage: distances[lineage]):
        nearer = set(np.flatnonzero(distances < distances[lineage])) - {holder}
        near_enough = not nearer and distances[lineage] < 2 * distances[holder]
        if near_enough and 1 / 2 < len(group) / positions.sizes[lineage] < 2:
            return lineage
    return None


def _divide(
    points: Floats,
    rows: Integers,
    lineages: Integers,
    positions: Positions,
    weights: Floats,
    members: list[Integers],
) -> list[tuple[int, int]]:
    """Put into `members` the shares of lines that lie in one group. Returns the mixed pairs."""
    nearest = _nearest(points[rows], positions.means[lineages], weights[lineages])
    for lineage, own in zip(lineages, rows_by_label(nearest, len(lineages)), strict=True):
        members[lineage] = rows[own]
    present = [lineage for lineage in lineages if len(members[lineage])]
    mixed = []
    for first, second in spanning_edges(positions.means[present] * np.sqrt(weights.min(axis=0))):
        pair = present[first], present[second]
        if not all(len(members[lineage]) for lineage in pair):
            continue
        both = np.concatenate([members[lineage] for lineage in pair])
        below, share = deepest_dip(points, both, *(members[lineage] for lineage in pair))
        if share < MIXED:
            members[pair[0]] = both[below]
            members[pair[1]] = both[~below]
        small, large = sorted(pair, key=lambda lineage: len(members[lineage]))
        mere_tail = share >= MIXED or len(members[small]) < 3
        if mere_tail and _has_left_its_range(points[members[small]], positions, small, large):
            members[large] = both
            members[small] = both[:0]
        elif share >= MIXED:
            mixed.append(pair)
    return mixed


def deepest_dip(
    points: Floats, both: Integers, rows: Integers, other_rows: Integers
) -> tuple[np.ndarray, float]:
    """Who of `both` lies on the first side of the deepest dip between two lines, and its share."""
    one = PointGroup.of(points, rows)
    other = PointGroup.of(points, other_rows)
    below = np.zeros(len(both), bool)
    least = 1.0
    for direction in separating_directions(one, other):
        projection = points[both] @ direction
        place, share = dip_between(projection, one.mean @ direction, other.mean @ direction)
        if share < least and projection.min() < place < projection.max():
            below = projection < place
            least = share
    return below, least


def _has_left_its_range(
    members: Floats, positions: Positions, lineage: int, neighbour: int
) -> bool:
    """Whether all these lie far from where the line was, and well on the way to its neighbour."""
    offsets = members - positions.means[lineage]
    separated = (np.square(offsets) / positions.variances[lineage]).mean(axis=1) > _OWN_RANGE**2
    way = positions.means[neighbour] - positions.means[lineage]
    direction = way / positions.variances[neighbour]
    return bool(np.all(separated & (offsets @ direction > way @ direction / 3)))
