"""Follow clusters from one sample to the next under the gap rule, and confirm branches."""

import array
import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from ad_mesa.analysis.clustering.circles import Unwrapper
from ad_mesa.analysis.clustering.gap_clustering import MIN_SHARE, Clusters, find_clusters
from ad_mesa.analysis.lineages import trees
from ad_mesa.analysis.lineages.trees import BranchHistory, BranchRule
from ad_mesa.recording.tables import Sample, Species
from ad_mesa.support.types import Floats

# A cluster that is already tracked may shrink to this fraction of `min_share` and still count.
_SHRINKAGE = 0.2
_MOST_GAPS_MOVED = 3  # so small a cluster continues a track only within this many gaps of it


@dataclass(eq=False)
class Track:
    """One cluster through time. Until it is confirmed, it is part of the branch that it left.

    Attributes:
        since, seen: The first and the latest sample in which it was found.
        ancestors: The tracks that it split from, directly or not.
        absorbed: Whether another cluster covered its place when it vanished.
    """

    branch: BranchHistory
    since: int
    seen: int
    mean: Floats
    ancestors: set["Track"] = field(default_factory=set)
    niche: int = -1
    absorbed: bool = False


@dataclass
class Observation:
    """A cluster in one sample, with the track and the branch that it counts toward."""

    sample: int
    track: Track
    branch: BranchHistory
    sums: Floats  # its size, followed by the sums of its members' traits


_Owners = dict[int, Track]  # the track of each cluster


class GapTracker:
    """Builds the tree of branches as samples arrive, and stores no individuals.

    If `paths` is false it stores no observations either, and grows by only 32 bytes a sample.
    """

    def __init__(self, rule: BranchRule, species: Species, paths: bool):
        assert rule.gap is not None
        self.rule = rule
        self._gap = rule.gap
        self._circles = species.circles
        self._unwrapper = Unwrapper(species.circles)
        self._events = 0.0
        self._min_share = rule.min_share or MIN_SHARE
        self._paths = paths
        self._times = trees.SampleTimes()
        self._generations = array.array("d")  # the total at each sample
        self.branches: list[BranchHistory] = []
        self.observations: list[Observation] = []
        self._tracks: list[Track] = []  # oldest first

    @property
    def alive(self) -> int:
        """The number of branches at present."""
        return len({track.branch for track in self._tracks})

    def tree(self) -> trees.BranchTree:
        """The tree of the samples so far."""
        branches = {branch: replace(branch, observations={}) for branch in self.branches}
        for seen in self.observations:  # a branch includes its fragments and unconfirmed tracks
            sums = branches[seen.branch].observations
            sums[seen.sample] = sums.get(seen.sample, 0) + seen.sums
        return trees.tables_of(list(branches.values()), self._times, self._circles)

    def add(self, sample: Sample) -> None:
        """Process the next sample."""
        sample = sample._replace(traits=self._unwrapper(sample.traits))
        for track in self._tracks:
            track.mean = self._unwrapper.shifted(track.mean)
        now = len(self._times)
        events = max(sample.own_events - self._events, 0) if now else 0
        self._events = sample.own_events
        generations = self._generations[-1] if now else 0.0
        self._generations.append(generations + events / (2 * max(len(sample.traits), 1)))
        self._times.add(sample)
        clusters = find_clusters(sample.traits, self._gap, self._min_share * _SHRINKAGE)
        owners, fragments = self._match(sample, clusters, now)
        bridged = self._retire(sample, clusters, now)
        # A cluster that covers two branches does not give the mean of either.
        owners = {index: track for index, track in owners.items() if index not in bridged}
        for index, track in owners.items():
            track.mean = clusters.means[index]
            if sample.niches is not None:
                own = sample.niches[clusters.labels == index]
                niches, counts = np.unique(own, return_counts=True)
                track.niche = niches[counts.argmax()]
        fragments = {index: track for index, track in fragments.items() if track in owners.values()}
        for index, track in (owners | fragments).items() if self._paths else ():
            sums = clusters.sizes[index] * np.append(1.0, clusters.means[index])
            self.observations.append(Observation(now, track, track.branch, sums))
        self._confirm(sample, now)

    def _in_gaps(self, offsets: Floats) -> Floats:
        return np.linalg.norm(offsets / np.maximum(self._gap, 1e-100), axis=1)

    def _match(self, sample: Sample, clusters: Clusters, now: int) -> tuple[_Owners, _Owners]:
        """Give each cluster, largest first, to the nearest track.

        A second large cluster near the same track begins a new track.

        Returns:
            The track that each cluster continues, and the track that each small fragment lies near.
        """
        before = list(self._tracks)
        owners = {}
        fragments = {}
        means = np.reshape([track.mean for track in before], (-1, sample.traits.shape[1]))
        for index, (size, mean) in enumerate(zip(clusters.sizes, clusters.means, strict=True)):
            distances = self._in_gaps(means - mean)
            track = before[distances.argmin()] if before else None
            if size < self._min_share * len(sample.traits):
                if track is None:
                    continue
                lone = track.seen < now and track is self._oldest(track.branch)
                if not lone or distances.min() > _MOST_GAPS_MOVED:
                    fragments[index] = track
                    continue
            elif track is None or track.seen == now:
                branch = track.branch if track else self._new_branch(-1, now)
                ancestors = {track, *track.ancestors} & set(before) if track else set()
                track = Track(branch, now, now, mean, ancestors)
                self._tracks.append(track)
            track.seen = now
            track.niche = -1
            owners[index] = track
        return owners, fragments

    def _retire(self, sample: Sample, clusters: Clusters, now: int) -> set[int]:
        """Drop the tracks that were not found in this sample.

        A branch's last track is kept for a while, since another cluster may only be covering it.

        Returns:
            The clusters that cover such a track.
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
        """Make a branch of each track that has lasted, in a niche of its own."""
        needs_niche = self.rule.disruptive and sample.niches is not None
        for track in self._tracks:
            oldest = self._oldest(track.branch)
            # A cluster too small for a niche of its own has not been shown to be apart.
            has_own_niche = track.niche != oldest.niche and min(track.niche, oldest.niche) >= 0
            is_apart = track is not oldest and (has_own_niche or not needs_niche)
            if is_apart and self._lasted(track.since, now):
                self._split(track)

    def _split(self, candidate: Track) -> None:
        """End the candidate's branch where the candidate began, and start two daughters."""
        old = rest = candidate.branch
        origin = max(candidate.since, old.origin)
        if origin == old.origin and old.parent >= 0:  # a three-way split
            new = self._new_branch(old.parent, origin)
        else:
            old.end = origin
            old.fate = "branched"
            rest = self._new_branch(self.branches.index(old), origin)
            new = self._new_branch(self.branches.index(old), origin)
        recent = itertools.takewhile(lambda k: k.sample >= origin, reversed(self.observations))
        owners: list[tuple[Observation | Track, Track]] = [(each, each.track) for each in recent]
        for owner, track in [*owners, *((track, track) for track in self._tracks)]:
            if owner.branch is old:
                owner.branch = new if track is candidate or candidate in track.ancestors else rest

    def _lasted(self, start: int, now: int) -> bool:
        # If the events are unknown, the generations are NaN and only the samples count.
        too_soon = self._generations[now] - self._generations[start] < self.rule.generations
        return now - start + 1 >= self.rule.samples and not too_soon

    def _oldest(self, branch: BranchHistory) -> Track:
        return next(track for track in self._tracks if track.branch is branch)

    def _new_branch(self, parent: int, origin: int) -> BranchHistory:
        self.branches.append(BranchHistory(parent, origin))
        return self.branches[-1]
