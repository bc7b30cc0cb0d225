"""Follow the peaks of density from one sample to the next, and decide which are branches."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ad_mesa.analysis.clustering import niches
from ad_mesa.analysis.clustering.circles import Unwrapper
from ad_mesa.analysis.clustering.niches import WELL_SEPARATED
from ad_mesa.analysis.clustering.resolution import resolution_of
from ad_mesa.analysis.lineages import trees
from ad_mesa.analysis.lineages.dating import RecentMembers
from ad_mesa.analysis.lineages.lineage import Duration, Lineage
from ad_mesa.analysis.lineages.matching import Positions, match
from ad_mesa.analysis.lineages.trees import BranchRule, BranchTree, SampleTimes
from ad_mesa.recording.tables import Sample, Species
from ad_mesa.support.types import Floats, Integers

# Drift can keep two small peaks slightly apart for some time. So unless the peaks are well
# separated, a split is confirmed only after this many generations. If the smaller peak has more
# than `_SMALL` members, each generation is weighted by its size over `_SMALL`.
_CONFIRMING = 20.0
_SMALL = 100
# Such a split is established at this weight, if it showed in the share `_STEADY` of the samples.
_ESTABLISHING = 100.0
_STEADY = 0.9
_CANDIDATE_MIXING = Duration(2, 1.0)  # a candidate that has been mixed for this long is dropped
_MIXING_GENERATIONS = 10.0  # a branch merges after being mixed for this many generations
_LONG_STEP = 20.0  # a step of this many generations may be too coarse

_Pair = frozenset[Lineage]


def _too_far_apart(reason: str) -> trees.CoarseStepsDoubt:
    return trees.CoarseStepsDoubt(f"{trees.TOO_FAR_APART}: {reason}. Take shorter steps.")


class PeakTracker:
    """Builds the tree of branches as samples arrive, storing individuals of only the last few.

    If `paths` is false, its memory grows only with the branches and by 24 bytes a sample.
    """

    def __init__(self, rule: BranchRule, species: Species, paths: bool):
        self._rule = rule
        self._species = species
        self._unwrapper = Unwrapper(species.circles)
        self._paths = paths
        self._times = SampleTimes()
        self._living: list[Lineage] = []  # oldest first
        self._ended: list[Lineage] = []
        self._mixing: dict[_Pair, tuple[int, Duration]] = {}  # since when, and for how long
        self._recent = RecentMembers()
        self._clusters: Callable[[], Integers]  # labels the latest sample, on demand
        self._jumps: list[int] = []  # the samples that differed too much from the one before
        self._resolution: Floats
        self._events = math.nan
        self._step = 0.0  # the generations since the sample before

    @property
    def alive(self) -> int:
        """The number of branches at present."""
        return sum(lineage.confirmed for lineage in self._living)

    def counts(self, samples: Floats) -> Integers:
        """The number of branches at earlier samples, including those since dated back."""
        lineages = [lineage for lineage in (*self._living, *self._ended) if lineage.confirmed]
        begun = np.searchsorted(sorted(lineage.since for lineage in lineages), samples, "right")
        ended = np.searchsorted(sorted(lineage.end for lineage in self._ended), samples, "right")
        return begun - ended

    def tree(self) -> BranchTree:
        """The tree of the samples so far."""
        lineages = sorted([*self._living, *self._ended], key=lambda lineage: lineage.since)
        tree = trees.tree_of(lineages, self._times, self._species.circles)
        return replace(tree, doubts=tuple(self.doubts()))

    def _unwrap(self, sample: Sample) -> Sample:
        """Unwrap a sample's traits, and shift the lineages' means to match its cuts."""
        traits = self._unwrapper(sample.traits)
        for lineage in self._living:
            mean = self._unwrapper.shifted(lineage.mean)
            if not np.array_equal(mean, lineage.mean):
                lineage.mean = mean
                self._recent = RecentMembers()
        return sample._replace(traits=traits)

    def add(self, sample: Sample) -> None:
        """Process the next sample."""
        if any(self._species.circles):
            sample = self._unwrap(sample)
        self._times.add(sample)
        n = len(sample.traits)
        # A generation is 2N events, or one sample if the events are unknown. A species' count of
        # events can fall, since it starts again at a seam.
        step = max(sample.own_events - self._events, 0.0) / (2 * max(n, 1))
        self._step = 1.0 if math.isnan(step) else step
        self._events = sample.own_events
        if not n:
            for lineage in reversed(self._living[:]):
                self._end(lineage, "extinct", self._now)
            return
        self._resolution = resolution_of(sample.traits, self._species.gap)
        if not self._rule.disruptive:
            sample = sample.unlabelled()
        labels = niches.labels_of(sample, self._resolution)
        self._clusters = partial(niches.clusters_in, sample.traits, self._resolution, labels)
        fewest = (self._rule.min_share or 0) * n
        self._recent.begin(self._now, sample.traits.size)
        if self._living:
            self._follow(sample, labels, fewest)
        else:
            self._start_lineages(sample, self._clusters(), fewest)

    @property
    def _now(self) -> int:
        return len(self._times) - 1

    @property
    def _required(self) -> Duration:
        """How long a split must last before it can be confirmed."""
        generations = 0.0 if math.isnan(self._events) else self._rule.generations
        return Duration(self._rule.samples, generations)

    def _observe(self, lineage: Lineage, members: Floats) -> None:
        self._recent.add_members(lineage, members)
        lineage.size = len(members)
        sums = members.sum(axis=0)
        lineage.mean = sums / lineage.size
        lineage.variance = np.square(members - lineage.mean).sum(axis=0) / lineage.size
        if not self._paths:
            lineage.observations.clear()
        lineage.observations[self._now] = np.append(lineage.size, sums)

    def _separation(self, one: Lineage, other: Lineage) -> float:
        """The distance between lineages, in units of their summed standard deviations."""
        widths = sum(np.sqrt(lineage.variance + self._resolution**2) for lineage in (one, other))
        return float(np.linalg.norm((one.mean - other.mean) / widths))

    def _start_lineages(self, sample: Sample, labels: Integers, fewest: float) -> None:
        """Begin a founding lineage for each cluster of the first sample."""
        sizes = np.bincount(labels)
        for label in range(max(1, int((sizes >= fewest).sum()))):
            lineage = Lineage(None, self._now, self._now, confirmed=True)
            self._observe(lineage, sample.traits[labels == label])
            self._living.append(lineage)
        for lineage in self._living:
            distances = (self._separation(lineage, k) for k in self._living if k is not lineage)
            lineage.established = all(each >= WELL_SEPARATED for each in distances)
        self._living[0].established = True

    def _follow(self, sample: Sample, labels: niches.Labels, fewest: float) -> None:
        """Continue the living lineages into a sample, and begin, confirm or end lineages."""
        before = self._living[:]
        sizes = np.array([lineage.size for lineage in before])
        means = np.array([lineage.mean for lineage in before]) / self._resolution
        variances = np.array([lineage.variance for lineage in before]) / self._resolution**2 + 1
        positions = Positions(sizes, means, variances)
        found = match(sample.traits / self._resolution, labels.peaks, positions, fewest)
        niche_of = niches.niche_of_each(labels)
        peaks = {}
        for lineage, rows, peak in zip(before, found.members, found.groups, strict=True):
            if len(rows):
                self._observe(lineage, sample.traits[rows])
                peaks[lineage] = peak
        for rows, peak, parent in found.candidates:
            candidate = Lineage(before[parent], self._now, self._now)
            self._observe(candidate, sample.traits[rows])
            self._date_back(candidate, before[parent])
            self._living.append(candidate)
            peaks[candidate] = peak
        self._detect_jumps(before, positions, found.groups)
        vanished = [lineage for lineage in before if lineage not in peaks]
        mixed = {frozenset((before[one], before[other])) for one, other in found.mixed}
        mixed |= self._engulfed_pairs(vanished, dict(zip(before, means, strict=True)))
        branches_in = Counter(peak for lineage, peak in peaks.items() if lineage.confirmed)
        for lineage in self._living:
            lineage.crowded = lineage.crowded.plus(-1, -self._step)
            if lineage.confirmed and branches_in[peaks.get(lineage)] != 1:
                lineage.crowded = Duration(self._rule.samples, _MIXING_GENERATIONS)
            if lineage.parent is None or lineage.parent not in peaks or lineage not in peaks:
                is_peak = lineage in peaks and not any(lineage in pair for pair in mixed)
                self._update_evidence(lineage, is_peak, selected_apart=True)
            else:
                own, parents = peaks[lineage], peaks[lineage.parent]
                self._update_evidence(lineage, own != parents, niche_of[own] != niche_of[parents])
        for lineage in reversed(vanished):
            if lineage in self._living and not any(lineage in pair for pair in mixed):
                self._end(lineage, "extinct", self._now)
        self._update_mixing(mixed)
        for lineage in self._living[:]:
            if lineage in self._living and not lineage.established:
                self._review(lineage)

    def _date_back(self, candidate: Lineage, parent: Lineage) -> None:
        # The search stops at the latest split or merger, before which the parent had other members.
        events = [each.since for each in (parent, *self._children(parent))]
        events += [each.end for each in self._ended if each.fate == "merged"]
        self._recent.date_back(candidate, 1 + max(events), self._resolution)

    def _update_evidence(self, lineage: Lineage, is_peak: bool, selected_apart: bool) -> None:
        """Add the latest step to the evidence for or against a lineage."""
        step = self._step if lineage.noticed < self._now else 0.0
        parent = lineage.parent
        weight = step * max(1.0, min(lineage.size, (parent or lineage).size) / _SMALL)
        if is_peak and selected_apart:
            if parent is not None and self._separation(lineage, parent) >= WELL_SEPARATED:
                lineage.separated = lineage.separated.plus(1, step)
            lineage.parted = lineage.parted.plus(1, step)
            lineage.weight += weight
            lineage.since_parted = Duration()
            return
        lineage.since_parted = lineage.since_parted.plus(1, step)
        if is_peak:
            lineage.parted = max(Duration(), lineage.parted.plus(-1, -step))
            lineage.weight = max(0.0, lineage.weight - weight)

    def _review(self, lineage: Lineage) -> None:
        """Confirm or establish a lineage, or merge it if it has long been no separate peak."""
        parted, separated = lineage.parted, lineage.separated
        patience = Duration(self._rule.samples, max(parted.generations, _MIXING_GENERATIONS))
        if lineage.parent is not None and lineage.since_parted.covers(patience):
            self._end(lineage, "merged", self._now, lineage.parent)
        elif parted.covers(self._required) and not lineage.since_parted.samples:
            age = self._now - lineage.noticed + 1
            mostly_separated = 2 * separated.samples >= age or separated.generations >= _CONFIRMING
            is_clear = mostly_separated and separated.covers(self._required)
            is_steady = parted.samples >= _STEADY * age
            lineage.confirmed |= lineage.weight >= _CONFIRMING
            if is_clear or (is_steady and lineage.weight >= _ESTABLISHING):
                self._establish(lineage)

    def _establish(self, lineage: Lineage | None) -> None:
        """Establish a lineage and all its ancestors."""
        while lineage is not None and not lineage.established:
            lineage.confirmed = lineage.established = True
            lineage = lineage.parent

    def _engulfed_pairs(self, vanished: list[Lineage], before: dict[Lineage, Floats]) -> set[_Pair]:
        """Pair each vanished lineage with one that approached it and may contain it.

        Args:
            before: The mean of each lineage at the previous sample, in units of the resolution.
        """
        pairs = set()
        for lineage in vanished:
            place = lineage.mean / self._resolution
            for other, previous in before.items():
                pair = frozenset((lineage, other))
                distance = np.linalg.norm(other.mean / self._resolution - place)
                came_near = distance < 0.7 * np.linalg.norm(previous - place)
                if other not in vanished and (came_near or pair in self._mixing):
                    pairs.add(pair)
                    break
        return pairs

    def _update_mixing(self, mixed: set[_Pair]) -> None:
        """Update how long each pair has been mixed, and merge the pairs that are due."""
        earlier = self._mixing
        self._mixing = {}
        for pair in sorted(mixed | earlier.keys(), key=self._pair_order):
            if not pair <= set(self._living):
                continue
            since, duration = earlier.get(pair, (self._now, Duration()))
            sign = 1 if pair in mixed else -1
            duration = duration.plus(sign, sign * self._step)
            loser, winner = sorted(pair, key=self._priority)
            patience = _CANDIDATE_MIXING
            if loser.confirmed:
                required = self._required
                patience = Duration(required.samples, required.generations and _MIXING_GENERATIONS)
            if duration.covers(patience):
                self._end(loser, "merged", since, winner)
            elif duration.samples > 0:
                self._mixing[pair] = since, duration

    def _pair_order(self, pair: _Pair) -> list[int]:
        """A sort key for pairs that does not depend on their addresses in memory."""
        return sorted(self._living.index(lineage) for lineage in pair if lineage in self._living)

    def _priority(self, lineage: Lineage) -> tuple[bool, int, int]:
        """A sort key for two lineages that merge: the one with the lower key ends."""
        size = lineage.size * (self._now in lineage.observations) if lineage.established else 0
        return lineage.established, size, -self._living.index(lineage)

    def _end(self, lineage: Lineage, fate: str, when: int, into: Lineage | None = None) -> None:
        """End a lineage, unless a candidate that split from it lives on and can replace it."""
        present = [k for k in self._living if k is not into and self._now in k.observations]
        successors = [each for each in present if self._descends_from(each, lineage)]
        if successors:
            successor = max(successors, key=lambda each: each.size)
            if into is not None:
                self._recent.transfer(lineage, into, when)
            lineage.take_place_of(successor)
            self._discard(successor, lineage)
            return
        for child in self._children(lineage):
            if not child.established:  # it has no members, or it would be a successor
                self._end_with(child, lineage)
        host = lineage.parent or into
        if not lineage.established and host is not None:
            self._discard(lineage, host)
        else:
            self._living.remove(lineage)
            lineage.fate = fate
            lineage.end = max([when, *(each.since + 1 for each in self._children(lineage))])
            if into is not None:
                self._recent.transfer(lineage, into, lineage.end)
            self._establish(lineage)
            self._ended.append(lineage)

    def _descends_from(self, candidate: Lineage, lineage: Lineage) -> bool:
        """Whether a candidate descends from a lineage through no established one."""
        while not candidate.established and candidate.parent is not None:
            if candidate.parent is lineage:
                return True
            candidate = candidate.parent
        return False

    def _end_with(self, candidate: Lineage, parent: Lineage) -> None:
        """Discard a candidate and its descendants, and give their members to `parent`."""
        for child in self._children(candidate):
            self._end_with(child, candidate)
        self._discard(candidate, parent)

    def _children(self, lineage: Lineage) -> list[Lineage]:
        return [each for each in (*self._living, *self._ended) if each.parent is lineage]

    def _discard(self, lineage: Lineage, host: Lineage) -> None:
        """Remove a lineage from the tree, and give its members and children to `host`."""
        for child in self._children(lineage):
            child.parent = host
        host.take_observations(lineage)
        lineage.absorbed_into = host
        self._living.remove(lineage)

    def _detect_jumps(self, before: list[Lineage], positions: Positions, peaks: Integers) -> None:
        """Note a step that was too long for the lineages to be followed with confidence.

        That is so if a branch moved over halfway to another, or if a new peak appeared far away.
        """
        settled = [k for k, lineage in enumerate(before) if not lineage.is_marginal]
        has_jumped = False
        # Within one generation, a jump can only be a clump that is reassigned to another lineage.
        if len(settled) > 1 and self._step >= 1:
            weights = 1 / positions.variances.mean(axis=0)
            previous = positions.means[settled]
            means = np.array([before[k].mean for k in settled]) / self._resolution
            gaps = np.square(previous[:, None] - previous) @ weights
            np.fill_diagonal(gaps, np.inf)
            moved = 4 * (np.square(means - previous) @ weights) > gaps.min(axis=1)
            # A cloud that overlaps its previous place is the same cloud, however its mean moved.
            moved &= (np.square(means - previous) / positions.variances[settled]).sum(axis=1) > 4
            # A lineage that shares its peak may have moved because it is merging.
            is_alone = (peaks[settled, None] == peaks).sum(axis=1) == 1
            has_jumped = bool((moved & is_alone).any())
        for candidate in self._living[len(before) :]:
            if self._step >= _LONG_STEP and candidate.parent is not None:
                has_jumped |= self._separation(candidate, candidate.parent) > 2 * WELL_SEPARATED
        if has_jumped:
            self._jumps.append(self._now)

    def doubts(self) -> list[str]:
        """A sentence for each way in which the tree so far is uncertain."""
        doubts: list[str] = []
        if self._jumps:
            step = self._times[self._jumps[0]][0]
            jumps = f"in {len(self._jumps)} of them (the first is step {step})"
            fault = "a branch appeared or moved too far to say where it came from"
            doubts.append(_too_far_apart(f"{jumps} {fault}"))
        candidates = [k for k in self._living if not k.confirmed and not k.since_parted.samples]
        peaks = f"{len(candidates)} more peak(s) stand apart at the end"
        if candidates and self._step >= _LONG_STEP:
            needed = f"the {self._rule.samples} steps that confirm a branch"
            doubts.append(_too_far_apart(f"{peaks}, but in fewer than {needed}"))
        elif candidates:
            doubts.append(f"{peaks}, but have not lasted long enough to count. Run on to see.")
        elif self._living and not self._rule.min_share:
            clumps = self._clusters().max() + 1 - self.alive
            if clumps > 0:
                verdict = "no disruptive selection holds them there, so they count as drift"
                doubts.append(f"{clumps} more cluster(s) stand apart at the end, but {verdict}.")
        if marginal := sum(lineage.is_marginal for lineage in self._living if lineage.confirmed):
            reason = "young, or hardly apart at the end"
            doubts.append(f"{marginal} living branch(es) are marginal: {reason}.")
        elif self._living and not doubts and (count := self._clusters().max() + 1) < self.alive:
            doubts.append(f"Selection holds only {count} of the living branches apart at the end.")
        return doubts
