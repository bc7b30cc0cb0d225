"""Date a bud back to where its peak parted from its source's.

In a small population a valley is there some time before it stands out from sampling noise. Looking
back for it keeps the date from depending on N.
"""

from collections import deque

import numpy as np

from ad_mesa.analysis.clustering.valleys import DEPTH
from ad_mesa.analysis.lineages.lineage import Line
from ad_mesa.analysis.lineages.matching import deepest_dip
from ad_mesa.support.types import Floats

_MOST_SAMPLES = 100
_MOST_VALUES = 400_000  # a population too large for this shows its valleys at once
_LAPSE = 1.0  # the search ends once the dips have been this much too shallow, in all


def _pop(members: dict[Line, Floats], line: Line) -> list[Floats]:
    """Take out the members that count toward a line."""
    return [members.pop(each) for each in list(members) if each.host is line]


class Recent:
    """The members of each line in the last few samples: the same as its sightings count."""

    def __init__(self) -> None:
        self._samples: deque[tuple[int, dict[Line, Floats]]] = deque()

    def begin(self, index: int, values: int) -> None:
        """Make room for the next sample, which has this many trait values in all."""
        while len(self._samples) > min(_MOST_SAMPLES, _MOST_VALUES / values):
            self._samples.popleft()
        self._samples.append((index, {}))

    def see(self, line: Line, members: Floats) -> None:
        """Keep a line's members in the latest sample."""
        self._samples[-1][1][line] = members

    def hand_over(self, line: Line, into: Line, since: int) -> None:
        """Count a line's members as another's, from a sample on."""
        into.take_sightings(line, since)
        for index, members in self._samples:
            if index >= since and (handed := _pop(members, line)):
                members[into] = np.vstack([*_pop(members, into), *handed])

    def date_back(self, bud: Line, earliest: int, resolution: Floats) -> None:
        """Move a new bud's start back, to sample `earliest` at most, and its members with it."""
        source = bud.source
        assert source is not None
        means = np.array([bud.mean, source.mean]) / resolution
        weights = 1 / ((bud.variance + source.variance) / resolution**2 + 2)
        halves = []
        score = best = 0.0
        for index, members in reversed(list(self._samples)[:-1]):
            own = [traits for line, traits in members.items() if line.host is source]
            if index < earliest or not own or score < best - _LAPSE:
                break
            traits = np.vstack(own)
            points = traits / resolution
            in_bud = (np.square(points[:, None] - means) @ weights).argmin(axis=1) == 0
            if in_bud.all() or not in_bud.any():
                break
            rows = np.arange(len(points))
            below, share = deepest_dip(points, rows, rows[in_bud], rows[~in_bud])
            if share < DEPTH:
                in_bud = below
                means = np.array([points[in_bud].mean(axis=0), points[~in_bud].mean(axis=0)])
            if in_bud.sum() < bud.size / 4:  # a few strays are not yet this peak
                break
            halves.append((index, members, traits[in_bud], traits[~in_bud]))
            score += DEPTH - share
            if score > best:
                best = score
                bud.since = index
        for index, members, leaving, staying in halves:
            if index < bud.since:
                break
            _pop(members, source)
            members.update({source: staying, bud: leaving})
            if index in source.sightings:
                bud.sightings[index] = np.append(len(leaving), leaving.sum(axis=0))
                source.sightings[index] = source.sightings[index] - bud.sightings[index]
