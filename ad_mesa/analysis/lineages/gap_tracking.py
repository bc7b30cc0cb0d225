"""The gap rule's way to follow clusters from one sample to the next, and to confirm branches."""

import array
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ad_mesa.analysis.clustering.gap_clustering import MIN_SHARE, Clusters, find_clusters
from ad_mesa.analysis.clustering.rules import BranchRule
from ad_mesa.analysis.lineages import trees
from ad_mesa.recording.tables import Sample
from ad_mesa.support.types import Floats

# A cluster that is followed already may shrink to this fraction of `min_share` and still count.
_SHRINKAGE = 0.2
_STRAY = 3  # such a small cluster is a stray, if more gaps than this from where the track was


@dataclass(eq=False)
class GapBranch:
    """`origin` and `end` are indices of samples."""

    number: int
    parent: int
    origin: int
    end: int = -1
    fate: str = "alive"


@dataclass(eq=False)
class Track:
    """One cluster through time. Until it has proved itself, it is part of the branch it left."""

    branch: GapBranch
    since: int
    seen: int
    mean: Floats
    ancestors: set["Track"] = field(default_factory=set)  # those that it budded from
    niche: int = -1
    absorbed: bool = False  # when it vanished, another cluster covered its place


@dataclass
class Observation:
    """A cluster in one sample, and whose it is."""

    sample: int
    track: Track
    branch: GapBranch
    size: int
    mean: Floats


_Owners = dict[int, Track]  # by cluster


class GapTracker:
    """Builds the tree of branches as samples arrive, holding no individuals.

    Without `paths` it keeps no sightings either, and so only 32 bytes a sample.
    """

    def __init__(self, rule: BranchRule, paths: bool = True):
        self.rule = rule
        self._events = 0.0
        self._min_share = rule.min_share or MIN_SHARE
        self._paths = paths
        self._times = trees.SampleTimes()
        self._generations = array.array("d")  # at each sample
        self._d = 1
        self.branches: list[GapBranch] = []
        self.observations: list[Observation] = []
        self._tracks: list[Track] = []  # oldest first

    @property
    def alive(self) -> int:
        """The number of branches at present."""
        return len({track.branch for track in self._tracks})

    def tree(self) -> trees.BranchTree:
        """The tables for all that has been seen."""
        branches = [
            trees.BranchHistory(b.parent, b.origin, b.end, b.fate, {}) for b in self.branches
        ]
        for seen in self.observations:  # a branch includes its strays and its unproved buds
            sums = branches[seen.branch.number].observations
            sums[seen.sample] = sums.get(seen.sample, 0) + seen.size * np.append(1.0, seen.mean)
        return trees.tables_of(branches, self._times, self._d)

    def reframe(self, framed: Callable[[Floats], Floats]) -> None:
        """Move each track to where the next sample will have it, on a circle that is cut anew."""
        for track in self._tracks:
            track.mean = framed(track.mean)

    def add(self, sample: Sample) -> None:
        """Take in the next sample."""
        n, self._d = sample.traits.shape
        now = len(self._times)
        events = max(sample.own_events - self._events, 0) if now else 0
        self._events = sample.own_events
        generations = self._generations[-1] if now else 0.0
        self._generations.append(generations + events / (2 * max(n, 1)))
        self._times.add(sample)
        clusters = find_clusters(sample.traits, self.rule.gap, self._min_share * _SHRINKAGE)
        owners, strays = self._match(sample, clusters, now)
        bridged = self._retire(sample, clusters, now)
        # Two branches that touch have no means of their own.
        owners = {index: track for index, track in owners.items() if index not in bridged}
        for index, track in owners.items():
            self._move(track, sample, clusters, index)
        strays = {index: track for index, track in strays.items() if track in owners.values()}
        for index, track in (owners | strays).items() if self._paths else ():
            size = int(clusters.sizes[index])
            mean = clusters.means[index]
            self.observations.append(Observation(now, track, track.branch, size, mean))
        self._confirm(sample, now)

    def _in_gaps(self, offsets: Floats) -> Floats:
        return np.linalg.norm(offsets / np.maximum(self.rule.gap, 1e-100), axis=1)

    def _match(self, sample: Sample, clusters: Clusters, now: int) -> tuple[_Owners, _Owners]:
        """Give each cluster, largest first, to the nearest track; a second large one is a bud.

        Returns the track that each cluster continues, and the track that each stray lies near.
        """
        before = list(self._tracks)
        owners = {}
        strays = {}
        means = np.reshape([track.mean for track in before], (-1, sample.traits.shape[1]))
        for index, (size, mean) in enumerate(zip(clusters.sizes, clusters.means, strict=True)):
            distances = self._in_gaps(means - mean)
            track = before[distances.argmin()] if before else None
            if size < self._min_share * len(sample.traits):
                if track is None:
                    continue
                lone = track.seen < now and track is self._oldest(track.branch)
                if not lone or distances.min() > _STRAY:
                    strays[index] = track
                    continue
            elif track is None or track.seen == now:
                branch = track.branch if track else self._new_branch(-1, now)
                ancestors = {track, *track.ancestors} & set(before) if track else set()
                track = Track(branch, now, now, mean, ancestors)
                self._tracks.append(track)
            track.seen = now
            track.niche = -1
            owners[index] = track
        return owners, strays

    def _move(self, track: Track, sample: Sample, clusters: Clusters, index: int) -> None:
        track.mean = clusters.means[index]
        if sample.niches is not None:
            found, counts = np.unique(sample.niches[clusters.labels == index], return_counts=True)
            track.niche = found[counts.argmax()]

    def _retire(self, sample: Sample, clusters: Clusters, now: int) -> set[int]:
        """Drop lost tracks. A branch's last one is waited for, in case it is only hidden.

        Returns the clusters that hide one.
        """
        hiding: set[int] = set()
        for track in [track for track in self._tracks if track.seen < now]:
            if sum(other.branch is track.branch for other in self._tracks) > 1:
                self._tracks.remove(track)
                continue
            covering = set(clusters.labels[self._in_gaps(sample.traits - track.mean) <= 1]) - {-1}
            if track.seen == now - 1:
                track.absorbed = bool(covering)
            if self._lasted(track.seen + 1, now) or not len(sample.traits):
                self._tracks.remove(track)
                track.branch.end = track.seen + 1
                track.branch.fate = "merged" if track.absorbed else "extinct"
            else:
                hiding |= covering
        return hiding

    def _confirm(self, sample: Sample, now: int) -> None:
        for track in self._tracks:
            elder = self._oldest(track.branch)
            judged = self.rule.disruptive and sample.niches is not None
            # A cluster too small for a niche of its own has not been shown to be apart.
            selected_apart = track.niche != elder.niche and min(track.niche, elder.niche) >= 0
            if (
                track is not elder
                and (selected_apart or not judged)
                and self._lasted(track.since, now)
            ):
                self._split(track)

    def _split(self, candidate: Track) -> None:
        """End the bud's branch where the bud began, and start its two daughters."""
        old = rest = candidate.branch
        origin = max(candidate.since, old.origin)
        if origin == old.origin and old.parent >= 0:  # a three-way split
            new = self._new_branch(old.parent, origin)
        else:
            old.end = origin
            old.fate = "branched"
            rest = self._new_branch(old.number, origin)
            new = self._new_branch(old.number, origin)
        recent = itertools.takewhile(
            lambda each: each.sample >= origin, reversed(self.observations)
        )
        owners: list[tuple[Any, Track]] = [(each, each.track) for each in recent]
        for owner, track in [*owners, *((track, track) for track in self._tracks)]:
            if owner.branch is old:
                owner.branch = new if track is candidate or candidate in track.ancestors else rest

    def _lasted(self, start: int, now: int) -> bool:
        too_soon = self._generations[now] - self._generations[start] < self.rule.generations
        return now - start + 1 >= self.rule.samples and not too_soon  # NaN: events are unknown

    def _oldest(self, branch: GapBranch) -> Track:
        return next(track for track in self._tracks if track.branch is branch)

    def _new_branch(self, parent: int, origin: int) -> GapBranch:
        self.branches.append(GapBranch(len(self.branches), parent, origin))
        return self.branches[-1]
