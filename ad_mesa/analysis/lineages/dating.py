"""Date a bud back to where its peak parted from its source's.

In a small population a valley is there some time before it stands out from sampling noise. Looking
back for it keeps the date from depending on N.
"""

from collections import deque

import numpy as np

from ad_mesa.analysis.clustering.valleys import DEPTH
from ad_mesa.analysis.lineages.lineage import Lineage
from ad_mesa.analysis.lineages.matching import deepest_dip
from ad_mesa.support.types import Floats

_MOST_SAMPLES = 100
_MOST_VALUES = 400_000  # a population too large for this shows its valleys at once
_MOST_SHORTFALL = 1.0  # the search ends once the dips have been this much too shallow, in all


def _pop(members: dict[Lineage, Floats], lineage: Lineage) -> list[Floats]:
    """Take out the members that count toward a line."""
    return [members.pop(each) for each in list(members) if each.host is lineage]


class RecentMembers:
    """The members of each line in the last few samples: the same as its sightings count."""

    def __init__(self) -> None:
        self._samples: deque[tuple[int, dict[Lineage, Floats]]] = deque()

    def begin(self, index: int, values: int) -> None:
        """Make room for the next sample, which has this many trait values in all."""
        while len(self._samples) > min(_MOST_SAMPLES, _MOST_VALUES / values):
            self._samples.popleft()
        self._samples.append((index, {}))

    def add_members(self, lineage: Lineage, members: Floats) -> None:
        """Keep a line's members in the latest sample."""
        self._samples[-1][1][lineage] = members

    def transfer(self, lineage: Lineage, into: Lineage, since: int) -> None:
        """Count a line's members as another's, from a sample on."""
        into.take_observations(lineage, since)
        for index, members in self._samples:
            if index >= since and (handed := _pop(members, lineage)):
                members[into] = np.vstack([*_pop(members, into), *handed])

    def date_back(self, candidate: Lineage, earliest: int, resolution: Floats) -> None:
        """Move a new bud's start back, to sample `earliest` at most, and its members with it."""
        parent = candidate.parent
        assert parent is not None
        means = np.array([candidate.mean, parent.mean]) / resolution
        weights = 1 / ((candidate.variance + parent.variance) / resolution**2 + 2)
        halves = []
        score = best = 0.0
        for index, members in reversed(list(self._samples)[:-1]):
            own = [traits for lineage, traits in members.items() if lineage.host is parent]
            if index < earliest or not own or score < best - _MOST_SHORTFALL:
                break
            traits = np.vstack(own)
            points = traits / resolution
            in_candidate = (np.square(points[:, None] - means) @ weights).argmin(axis=1) == 0
            if in_candidate.all() or not in_candidate.any():
                break
            rows = np.arange(len(points))
            below, share = deepest_dip(points, rows, rows[in_candidate], rows[~in_candidate])
            if share < DEPTH:
                in_candidate = below
                means = np.array(
                    [points[in_candidate].mean(axis=0), points[~in_candidate].mean(axis=0)]
                )
            if in_candidate.sum() < candidate.size / 4:  # a few strays are not yet this peak
                break
            halves.append((index, members, traits[in_candidate], traits[~in_candidate]))
            score += DEPTH - share
            if score > best:
                best = score
                candidate.since = index
        for index, members, leaving, staying in halves:
            if index < candidate.since:
                break
            _pop(members, parent)
            members.update({parent: staying, candidate: leaving})
            if index in parent.observations:
                candidate.observations[index] = np.append(len(leaving), leaving.sum(axis=0))
                parent.observations[index] = (
                    parent.observations[index] - candidate.observations[index]
                )
