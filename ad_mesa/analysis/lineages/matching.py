"""Assign the individuals of a new sample to the lineages of the sample before."""

from typing import NamedTuple

import numpy as np

from ad_mesa.analysis.clustering.niches import spanning_edges
from ad_mesa.analysis.clustering.peaks import PointGroup, rows_by_label, separating_directions
from ad_mesa.analysis.clustering.valleys import dip_between
from ad_mesa.support.compiling import compile_entry
from ad_mesa.support.types import Booleans, Floats, Integers

# Two lineages are mixed if the density between them is above this share of the lower peak. It is
# well above the depth that separates them, and this hysteresis keeps a valley from flickering.
MIXED = 0.8
_OWN_RANGE = 4.0  # standard deviations


class Positions(NamedTuple):
    """The lineages at the previous sample, a row for each, in units of the resolution."""

    sizes: Integers
    means: Floats
    variances: Floats  # these include 1 for the resolution


class NewPeak(NamedTuple):
    """A peak that continues no lineage: its rows, its label, and the lineage that it left."""

    rows: Integers
    group: int
    parent: int


class Match(NamedTuple):
    """How a sample's peaks, here called groups, continue the lineages.

    Attributes:
        members: The rows of each lineage, which are empty if it has vanished.
        groups: The group that each lineage lies in.
        mixed: The pairs of lineages between which the density has no real dip.
        candidates: The groups that may begin new lineages.
    """

    members: list[Integers]
    groups: Integers
    mixed: list[tuple[int, int]]
    candidates: list[NewPeak]


@compile_entry
def _nearest(points: Floats, means: Floats, weights: Floats) -> Integers:
    """The index of the nearest mean to each point, by weighted squared distance."""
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
    """Count the members of each group (column) that lie nearest to each lineage (row)."""
    shape = len(means), labels.max() + 1
    pairs = _nearest(points, means, weights) * shape[1] + labels
    return np.bincount(pairs, minlength=shape[0] * shape[1]).reshape(shape)


def _one_to_one(overlap: Integers) -> bool:
    return len(set(overlap.argmax(axis=0))) == len(overlap)


def match(points: Floats, labels: Integers, positions: Positions, fewest: float) -> Match:
    """Match the lineages with the groups that `labels` marks.

    A new group with under `fewest` members is counted toward the lineage nearest to it.
    """
    lineage_count = len(positions.sizes)
    group_count = labels.max() + 1
    # Each variance is averaged with the mean of all, so that a narrow lineage has room to move.
    weights = 2 / (positions.variances + positions.variances.mean(axis=0))
    overlap = _overlap(points, labels, positions.means, weights)
    if group_count == lineage_count and not _one_to_one(overlap):
        # The lineages may all have moved together, so try again with their common shift.
        shift = points.mean(axis=0) - np.average(positions.means, axis=0, weights=positions.sizes)
        shifted = _overlap(points, labels, positions.means + shift, weights)
        if _one_to_one(shifted) and np.allclose(shifted.max(axis=1), positions.sizes, rtol=0.3):
            overlap = shifted
    holders = overlap.argmax(axis=0)
    held = np.where(holders == np.arange(lineage_count)[:, None], overlap, 0)
    groups = np.where(held.any(axis=1), held.argmax(axis=1), overlap.argmax(axis=1))
    groups[~overlap.any(axis=1)] = -1
    rows = rows_by_label(labels, group_count)
    unmatched = []
    for group in sorted(set(range(group_count)) - set(groups)):
        if len(rows[group]) >= fewest:
            unmatched.append(group)
        else:
            host = groups[holders[group]]
            rows[host] = np.concatenate([rows[host], rows[group]])
    members = [np.zeros(0, np.int64)] * lineage_count
    mixed: list[tuple[int, int]] = []
    for group in sorted(set(groups) - {-1}):
        sharing = np.flatnonzero(groups == group)
        if len(sharing) == 1:
            members[sharing[0]] = rows[group]
        else:
            mixed += _divide(points, rows[group], sharing, positions, weights, members)
    candidates = []
    for group in unmatched:
        lost = [lineage for lineage in range(lineage_count) if not len(members[lineage])]
        mover = _moved_to(points[rows[group]], lost, positions, holders[group])
        if mover is None:
            candidates.append(NewPeak(rows[group], group, holders[group]))
        else:
            members[mover] = rows[group]
            groups[mover] = group
    mixed = [pair for pair in mixed if all(len(members[lineage]) for lineage in pair)]
    return Match(members, groups, mixed, candidates)


def _moved_to(group: Floats, lost: list[int], positions: Positions, holder: int) -> int | None:
    """Find the `lost` lineage, if any, that only seems lost because it moved to this group."""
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
    """Divide one group among the lineages that share it, writing their rows into `members`.

    Returns:
        The pairs of these lineages that are mixed.
    """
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
) -> tuple[Booleans, float]:
    """Find the deepest dip in density between two sets of rows.

    Returns:
        Which rows of `both` lie on the first set's side of the dip, and the dip's density as a
        share of the lower peak.
    """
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


def _has_left_its_range(members: Floats, positions: Positions, lineage: int, other: int) -> bool:
    """Whether all members are far from the lineage's last place, toward the `other`."""
    offsets = members - positions.means[lineage]
    far = (np.square(offsets) / positions.variances[lineage]).mean(axis=1) > _OWN_RANGE**2
    way = positions.means[other] - positions.means[lineage]
    direction = way / positions.variances[other]
    return bool(np.all(far & (offsets @ direction > way @ direction / 3)))
