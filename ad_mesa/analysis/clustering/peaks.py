"""Find the peaks of a population's density in trait space, from its shape alone.

This is divisive clustering by projection. A cloud is cut wherever its density along some line has a
valley, and each piece is examined again. Each single trait is among the lines, so that neutral
traits cannot hide a valley. In several dimensions many peaks can overlap in every projection, so a
piece without a valley is tentatively halved. Finally, neighbouring pieces with no valley between
them are joined, which undoes any cut through a peak. The cost is linear in N.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ad_mesa.analysis.clustering.resolution import fewest_in_a_peak
from ad_mesa.analysis.clustering.valleys import dip_between, split_at_valley
from ad_mesa.recording.tables import LabelColumn
from ad_mesa.support.types import Booleans, Floats, Integers

_FEWEST = 10  # a smaller piece cannot show a valley
_TRIAL_HALVINGS = 3
_FEWEST_TO_HALVE = 100
_FEWEST_ON_A_RIDGE = 600
_DEEPEST_ARTEFACT = 0.25  # projecting an even ridge gives no valley below this share of its peaks
_MOST_AXES = 4  # the number of principal axes that are searched, besides the traits
_WIDEST_JOIN = 5.0  # in units of the sum of two groups' standard deviations


class PointGroup(NamedTuple):
    """A subset of the points: their row numbers, their mean and their covariance."""

    rows: Integers
    mean: Floats
    covariance: Floats

    @classmethod
    def of(cls, points: Floats, rows: Integers) -> "PointGroup":
        """Describe these rows. The resolution adds 1 to each variance, so none is zero."""
        members = points[rows]
        mean = members.sum(axis=0) / len(rows)
        members -= mean
        return cls(rows, mean, members.T @ members / len(rows) + np.eye(len(mean)))


def find_peaks(points: Floats) -> Integers:
    """Label each point with its peak, from 0 for the largest.

    The points must be in units of the resolution.
    """
    labels = np.zeros(len(points), np.int64)
    pieces = _cut(points, np.arange(len(points)), _TRIAL_HALVINGS)
    if len(pieces) > 1 and points.shape[1] > 1:
        pieces = _joined(points, pieces)
    pieces = _merge_small_pieces(points, pieces)
    for number, rows in enumerate(sorted(pieces, key=len, reverse=True)):
        labels[rows] = number
    if len(pieces) > 2 and points.shape[1] > 1:
        for _ in range(2):  # in the second pass, misplaced outliers no longer widen any peak
            _reassign_outliers(points, labels)
        labels = by_size(labels)
    return labels


def by_size(labels: LabelColumn) -> Integers:
    """Renumber labels by the size of their groups, from 0 for the largest."""
    order = (-np.bincount(labels)).argsort(kind="stable")
    return order.argsort().take(labels)


def _reassign_outliers(points: Floats, labels: Integers) -> None:
    """Relabel outliers that lie well within another peak, by Mahalanobis distance.

    An early cut can leave such points on the wrong side.
    """

    def squared_distances(group: PointGroup, rows: Integers) -> Floats:
        offsets = points[rows] - group.mean
        return ((offsets @ np.linalg.inv(group.covariance)) * offsets).sum(axis=1)

    pieces = rows_by_label(labels, labels.max() + 1)
    groups = [PointGroup.of(points, rows) for rows in pieces if len(rows)]
    own = np.zeros(len(points))
    for number, group in enumerate(groups):
        own[group.rows] = squared_distances(group, group.rows)
        labels[group.rows] = number
    outliers = np.flatnonzero(own > 2 * points.shape[1] + 2)
    least = own[outliers] / 2
    for number, group in enumerate(groups):
        distances = squared_distances(group, outliers)
        labels[outliers[distances < least]] = number
        least = np.minimum(least, distances)


def rows_by_label(labels: Integers, count: int) -> list[Integers]:
    """The rows that have each label from 0 to `count` − 1."""
    order = labels.astype(np.int16).argsort(kind="stable")  # a radix sort, at a linear cost
    return pieces_of(order, np.bincount(labels, minlength=count).tolist())


def pieces_of(rows: np.ndarray, sizes: list[int]) -> list[np.ndarray]:
    """Cut an array into consecutive pieces of these sizes."""
    edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return [rows[start:stop] for start, stop in edges]


def _merge_small_pieces(points: Floats, pieces: list[Integers]) -> list[Integers]:
    """Add each piece that is too small for a peak to the nearest piece that is not."""
    fewest = fewest_in_a_peak(len(points))
    kept = [rows for rows in pieces if len(rows) >= fewest]
    if len(kept) == len(pieces):
        return pieces
    if len(kept) <= 1:
        return [np.arange(len(points))]
    groups = [PointGroup.of(points, rows) for rows in kept]
    means = np.array([group.mean for group in groups])
    variances = np.array([np.diag(group.covariance) for group in groups])
    for small in (rows for rows in pieces if len(rows) < fewest):
        nearest = _separations(PointGroup.of(points, small), means, variances).argmin()
        kept[nearest] = np.concatenate([kept[nearest], small])
    return kept


def _scaled(directions: Floats) -> Floats:
    """Scale directions so that a mutational step in every trait at once projects to length 1."""
    return directions / abs(directions).sum(axis=1, keepdims=True)


def _directions(members: Floats) -> Floats:
    """The directions to search: each trait, and then the principal axes, widest first.

    The axes are those of the correlation matrix, so that the units of the traits do not matter.
    """
    n, d = members.shape
    if d == 1:
        return np.ones((1, 1))
    offsets = members - members.sum(axis=0) / n
    covariance = offsets.T @ offsets / n + np.eye(d)
    spreads = np.sqrt(covariance.diagonal())
    vectors = np.linalg.eigh(covariance / spreads / spreads[:, None])[1]
    return np.vstack([np.eye(d), _scaled(vectors.T[::-1][:_MOST_AXES] / spreads)])


def _is_cut(below: Booleans) -> bool:
    return bool(0 < np.count_nonzero(below) < len(below))


def _cut(points: Floats, all_rows: Integers, halvings: int) -> list[Integers]:
    """Cut the rows at valleys, until no piece shows a valley in any direction."""
    anywhere = np.full((points.shape[1] + _MOST_AXES, 2), (-np.inf, np.inf))
    waiting = [all_rows]
    pieces = []
    while waiting:
        rows = waiting.pop()
        if len(rows) < _FEWEST:
            pieces.append(rows)
            continue
        members = points.take(rows, axis=0)
        directions = _directions(members)
        below = split_at_valley(members, directions, anywhere)
        if _is_cut(below):
            waiting += [rows[below], rows[~below]]
        elif len(directions) > 1 and halvings and len(rows) >= _FEWEST_TO_HALVE:
            pieces += _try_halving(points, rows, members, halvings - 1)
        else:
            pieces.append(rows)
    return pieces


def _try_halving(points: Floats, rows: Integers, members: Floats, halvings: int) -> list[Integers]:
    """Halve a piece and cut both halves. The piece stays whole if the first has no valley."""
    offsets = members - members.sum(axis=0) / len(rows)
    variances = np.einsum("ij,ij->j", offsets, offsets) / len(rows)
    if variances.max() < 4:  # the piece is too narrow to hide a valley
        return [rows]
    below = offsets[:, variances.argmax()] < 0
    pieces = _cut(points, rows[below], halvings)
    if len(pieces) == 1:
        return [rows]
    return pieces + _cut(points, rows[~below], halvings)


def separating_directions(one: PointGroup, other: PointGroup) -> Floats:
    """Directions from `one` to `other` along which the groups are best separated.

    These are the best single trait, and the linear discriminant of Fisher (1936).
    """
    offset = other.mean - one.mean
    pooled = one.covariance + other.covariance
    variances = pooled.diagonal()
    trait = np.argmax(offset**2 / variances)
    along_trait = np.zeros((1, len(offset)))
    along_trait[0, trait] = -1.0 if offset[trait] < 0 else 1.0
    if len(offset) == 1 or not offset.any():
        return along_trait
    # Correlations among few individuals are mostly noise, so they are shrunk toward zero.
    trust = 1 / (1 + 4 * len(offset) / min(len(one.rows), len(other.rows)))
    fisher = np.linalg.solve(trust * pooled + (1 - trust) * np.diag(variances), offset)
    return _scaled(np.vstack([along_trait, fisher]))


def _separations(group: PointGroup, means: Floats, variances: Floats) -> Floats:
    """The distance to each other group, in units of their summed standard deviations."""
    widths = np.sqrt(variances) + np.sqrt(np.diag(group.covariance))
    return np.linalg.norm((means - group.mean) / widths, axis=1)


def _on_one_ridge(members: Floats, below: Booleans, directions: Floats) -> bool:
    """Whether a valley is only an artefact of projecting a curved ridge, such as a ring.

    If so, a thin tube of points across the valley shows no dip in density.
    """
    if len(members) < _FEWEST_ON_A_RIDGE:
        return False
    # Find the projection in which the cut was made: there the two sides do not overlap.
    line = min(directions @ members.T, key=lambda each: each[below].max() - each[~below].min())
    place = line[below].max()
    offsets = members - members.mean(axis=0)
    centred = line - line.mean()
    across = offsets - np.outer(centred, centred @ offsets / (centred @ centred))
    widths = across.std(axis=0) + 1
    across /= widths
    thinnest = widths.max() ** -2  # a thinner tube would pass between discrete genotypes
    reach = (line[~below].mean() - line[below].mean()) / 2
    if dip_between(line, place - reach, place + reach)[1] < _DEEPEST_ARTEFACT:
        return False
    shares = []
    for anchor in np.argpartition(abs(line - place), 5)[:5]:
        distances = np.square(across - across[anchor]).sum(axis=1)
        tube = distances < max(np.partition(distances, len(line) // 6)[len(line) // 6], thinnest)
        shares.append(dip_between(line[tube], place - reach, place + reach)[1])
    meeting = np.count_nonzero(abs(line - place) < reach / 4)
    return bool(meeting > len(line) / 20 and np.median(shares) > 0.75)


def _joined(points: Floats, pieces: list[Integers]) -> list[Integers]:
    """Join pieces that have no valley between them, beginning with the nearest pair."""
    groups = {number: PointGroup.of(points, rows) for number, rows in enumerate(pieces)}
    means = np.array([group.mean for group in groups.values()])
    variances = np.array([np.diag(group.covariance) for group in groups.values()])
    untested = np.array([_separations(group, means, variances) for group in groups.values()])
    np.fill_diagonal(untested, np.inf)

    def replace(number: int, rows: Integers) -> None:
        groups[number] = PointGroup.of(points, rows)
        means[number] = groups[number].mean
        variances[number] = np.diag(groups[number].covariance)

    while untested.min() < _WIDEST_JOIN:
        one, other = divmod(int(untested.argmin()), len(pieces))
        untested[one, other] = untested[other, one] = np.inf
        rows = np.concatenate([groups[one].rows, groups[other].rows])
        members = points.take(rows, axis=0)
        directions = separating_directions(groups[one], groups[other])
        below = split_at_valley(members, directions, directions @ means[[one, other]].T)
        if _is_cut(below) and not _on_one_ridge(members, below, directions):
            # Cut the pair afresh, since the edge of one peak may have been left with the other.
            replace(one, rows[below])
            replace(other, rows[~below])
            continue
        replace(one, rows)
        del groups[other]
        untested[other] = untested[:, other] = np.inf
        rest = [number for number in groups if number != one]
        separations = _separations(groups[one], means[rest], variances[rest])
        untested[one, rest] = untested[rest, one] = separations
    return [group.rows for group in groups.values()]
