"""Date a new lineage back to the sample at which its peak separated from its parent's.

In a small population a valley exists for some time before it stands out from sampling noise.
Searching earlier samples for it keeps the date from depending on N.
"""

from collections import deque

import numpy as np

from ad_mesa.analysis.clustering.valleys import DEPTH
from ad_mesa.analysis.lineages.lineage import Lineage
from ad_mesa.analysis.lineages.matching import deepest_dip
from ad_mesa.support.types import Floats

_MOST_SAMPLES = 100
_MOST_VALUES = 400_000  # a population that exceeds this shows its valleys without delay
_MOST_SHORTFALL = 1.0  # the search ends once the dips are too shallow by this much in total


def _pop(members: dict[Lineage, Floats], lineage: Lineage) -> list[Floats]:
    """Remove and return the members that count toward a lineage."""
    return [members.pop(each) for each in list(members) if each.host is lineage]


class RecentMembers:
    """The traits of each lineage's members in the last few samples."""

    def __init__(self) -> None:
        self._samples: deque[tuple[int, dict[Lineage, Floats]]] = deque()

    def begin(self, index: int, values: int) -> None:
        """Start sample `index`, which has this many trait `values`, and drop the oldest."""
        while len(self._samples) > min(_MOST_SAMPLES, _MOST_VALUES / values):
            self._samples.popleft()
        self._samples.append((index, {}))

    def add_members(self, lineage: Lineage, members: Floats) -> None:
        """Store a lineage's members in the latest sample."""
        self._samples[-1][1][lineage] = members

    def transfer(self, lineage: Lineage, into: Lineage, since: int) -> None:
        """Count a lineage's members as those of `into`, from sample `since` on."""
        into.take_observations(lineage, since)
        for index, members in self._samples:
            if index >= since and (handed := _pop(members, lineage)):
                members[into] = np.vstack([*_pop(members, into), *handed])

    def date_back(self, candidate: Lineage, earliest: int, resolution: Floats) -> None:
        """Move a candidate's start back, at most to sample `earliest`.

        The start is where the cumulative sum of the valley's depth is greatest. From there on, the
        members on the candidate's side of the valley are taken from its parent.
        """
        parent = candidate.parent
        assert parent is not None
        means = np.array([candidate.mean, parent.mean]) / resolution
        weights = 1 / ((candidate.variance + parent.variance) / resolution**2 + 2)
        splits = []
        score = best = 0.0
        for index, members in reversed(list(self._samples)[:-1]):
            own = [traits for lineage, traits in members.items() if lineage.host is parent]
            if index < earliest or not own or score < best - _MOST_SHORTFALL:
                break
            traits = np.vstack(own)
            points = traits / resolution
            leaves = (np.square(points[:, None] - means) @ weights).argmin(axis=1) == 0
            if leaves.all() or not leaves.any():
                break
            rows = np.arange(len(points))
            below, share = deepest_dip(points, rows, rows[leaves], rows[~leaves])
            if share < DEPTH:
                leaves = below
                means = np.array([points[leaves].mean(axis=0), points[~leaves].mean(axis=0)])
            if leaves.sum() < candidate.size / 4:  # a few outliers are not yet this peak
                break
            splits.append((index, members, traits[leaves], traits[~leaves]))
            score += DEPTH - share
            if score > best:
                best = score
                candidate.since = index
        for index, members, leaving, staying in splits:
            if index < candidate.since:
                break
            _pop(members, parent)
            members.update({parent: staying, candidate: leaving})
            if index in parent.observations:
                sums = np.append(len(leaving), leaving.sum(axis=0))
                candidate.observations[index] = sums
                parent.observations[index] = parent.observations[index] - sums
