"""Share out one sample's individuals among the lines that were followed up to the sample before."""

from typing import NamedTuple

import numpy as np

from ad_mesa.analysis.clustering.niches import spanning_edges
from ad_mesa.analysis.clustering.peaks import Group, rows_by_label, separating_directions
from ad_mesa.analysis.clustering.valleys import dip_between
from ad_mesa.support.caching import cached_njit
from ad_mesa.support.types import Floats, Integers

# Two lines are mixed once the density between them stays above this share of the lower peak.
# It is far above the depth that parts them, so that a valley near either limit does not flicker.
MIXED = 0.8
_OWN_GROUND = 4.0  # standard deviations


class Places(NamedTuple):
    """Where the lines were: a row for each, in units of the resolution."""

    sizes: Integers
    means: Floats
    variances: Floats  # with the blur of the resolution


class Bud(NamedTuple):
    """A group that continues no line: its rows, its label, and the line that it has left."""

    rows: Integers
    group: int
    source: int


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
    buds: list[Bud]


@cached_njit
def _nearest(points: Floats, means: Floats, weights: Floats) -> Integers:
    nearest = np.zeros(len(points), np.int64)
    for row in range(len(points)):
        least = np.inf
        for line in range(len(means)):
            square = 0.0
            for k in range(points.shape[1]):
                square += weights[line, k] * (points[row, k] - means[line, k]) ** 2
            if square < least:
                least = square
                nearest[row] = line
    return nearest


def _overlap(points: Floats, labels: Integers, means: Floats, weights: Floats) -> Integers:
    """How many of each group (column) lie nearest to each line (row)."""
    shape = len(means), labels.max() + 1
    pairs = _nearest(points, means, weights) * shape[1] + labels
    return np.bincount(pairs, minlength=shape[0] * shape[1]).reshape(shape)


def _one_to_one(overlap: Integers) -> bool:
    return len(set(overlap.argmax(axis=0))) == len(overlap)


def match(points: Floats, labels: Integers, places: Places, fewest: float) -> Match:
    """Match lines with the groups that `labels` marks. One of under `fewest` members is no bud."""
    lines = len(places.sizes)
    count = labels.max() + 1
    # A narrow line beside a wide one is given some of its width, so that it can move.
    weights = 2 / (places.variances + places.variances.mean(axis=0))
    overlap = _overlap(points, labels, places.means, weights)
    if count == lines and not _one_to_one(overlap):  # perhaps they have all moved together
        shift = points.mean(axis=0) - np.average(places.means, axis=0, weights=places.sizes)
        shifted = _overlap(points, labels, places.means + shift, weights)
        if _one_to_one(shifted) and np.allclose(shifted.max(axis=1), places.sizes, rtol=0.3):
            overlap = shifted
    holders = overlap.argmax(axis=0)
    held = np.where(holders == np.arange(lines)[:, None], overlap, 0)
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
    members = [np.zeros(0, np.int64)] * lines
    mixed: list[tuple[int, int]] = []
    for group in sorted(set(groups) - {-1}):
        sharing = np.flatnonzero(groups == group)
        if len(sharing) == 1:
            members[sharing[0]] = rows[group]
        else:
            mixed += _divide(points, rows[group], sharing, places, weights, members)
    buds = []
    for group in orphans:
        lost = [line for line in range(lines) if not len(members[line])]
        mover = _moved_to(points[rows[group]], lost, places, holders[group])
        if mover is None:
            buds.append(Bud(rows[group], group, holders[group]))
        else:
            members[mover] = rows[group]
            groups[mover] = group
    mixed = [pair for pair in mixed if all(len(members[line]) for line in pair)]
    return Match(members, groups, mixed, buds)


def _moved_to(group: Floats, lost: list[int], places: Places, holder: int) -> int | None:
    """The line that seems to have vanished because it has moved to this group, if there is one."""
    distances = np.linalg.norm(places.means - group.mean(axis=0), axis=1)
    for line in sorted(lost, key=lambda line: distances[line]):
        nearer = set(np.flatnonzero(distances < distances[line])) - {holder}
        near_enough = not nearer and distances[line] < 2 * distances[holder]
        if near_enough and 1 / 2 < len(group) / places.sizes[line] < 2:
            return line
    return None


def _divide(
    points: Floats,
    rows: Integers,
    lines: Integers,
    places: Places,
    weights: Floats,
    members: list[Integers],
) -> list[tuple[int, int]]:
    """Put into `members` the shares of lines that lie in one group. Returns the mixed pairs."""
    nearest = _nearest(points[rows], places.means[lines], weights[lines])
    for line, own in zip(lines, rows_by_label(nearest, len(lines)), strict=True):
        members[line] = rows[own]
    present = [line for line in lines if len(members[line])]
    mixed = []
    for first, second in spanning_edges(places.means[present] * np.sqrt(weights.min(axis=0))):
        pair = present[first], present[second]
        if not all(len(members[line]) for line in pair):
            continue
        both = np.concatenate([members[line] for line in pair])
        below, share = deepest_dip(points, both, *(members[line] for line in pair))
        if share < MIXED:
            members[pair[0]] = both[below]
            members[pair[1]] = both[~below]
        small, large = sorted(pair, key=lambda line: len(members[line]))
        mere_tail = share >= MIXED or len(members[small]) < 3
        if mere_tail and _has_left_its_ground(points[members[small]], places, small, large):
            members[large] = both
            members[small] = both[:0]
        elif share >= MIXED:
            mixed.append(pair)
    return mixed


def deepest_dip(
    points: Floats, both: Integers, rows: Integers, other_rows: Integers
) -> tuple[np.ndarray, float]:
    """Who of `both` lies on the first side of the deepest dip between two lines, and its share."""
    one = Group.of(points, rows)
    other = Group.of(points, other_rows)
    below = np.zeros(len(both), bool)
    least = 1.0
    for direction in separating_directions(one, other):
        line = points[both] @ direction
        place, share = dip_between(line, one.mean @ direction, other.mean @ direction)
        if share < least and line.min() < place < line.max():
            below = line < place
            least = share
    return below, least


def _has_left_its_ground(members: Floats, places: Places, line: int, neighbour: int) -> bool:
    """Whether all these lie far from where the line was, and well on the way to its neighbour."""
    offsets = members - places.means[line]
    far = (np.square(offsets) / places.variances[line]).mean(axis=1) > _OWN_GROUND**2
    way = places.means[neighbour] - places.means[line]
    direction = way / places.variances[neighbour]
    return bool(np.all(far & (offsets @ direction > way @ direction / 3)))
