"""Follow the peaks of density from one sample to the next, and decide which are branches."""

import functools
import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from ad_mesa.analysis.clustering import niches
from ad_mesa.analysis.clustering.niches import WELL_SEPARATED
from ad_mesa.analysis.clustering.resolution import resolution_of
from ad_mesa.analysis.clustering.rules import BranchRule
from ad_mesa.analysis.lineages import trees
from ad_mesa.analysis.lineages.dating import RecentMembers
from ad_mesa.analysis.lineages.lineage import Duration, Lineage
from ad_mesa.analysis.lineages.matching import Match, Positions, match
from ad_mesa.analysis.lineages.trees import BranchTree, SampleTimes
from ad_mesa.recording.tables import Sample
from ad_mesa.support.types import Floats, Integers

# Drift can keep two small peaks a little apart for some time. So unless a split is plain, it is
# confirmed only when its generations come to this many. Beyond the size `_SMALL` of the smaller
# peak, they weigh in proportion to that size.
_CONFIRMING = 20.0
_SMALL = 100
# A split is beyond doubt if it is plain, or weighs this much and was seen in nearly every sample.
_ESTABLISHING = 100.0
_STEADY = 0.9
_CANDIDATE_MIXING = Duration(2, 1.0)  # a bud is given up once it has been mixed for this long
_MIXING_GENERATIONS = 10.0  # and a branch, after at least this many generations
_LONG_STEP = 20.0  # generations


class PeakTracker:
    """Builds the tree of branches as samples arrive, holding the individuals of only a few.

    Without `paths` it grows by only 24 bytes a sample, and by the branches.
    """

    def __init__(self, rule: BranchRule, mutation_sd: Floats, paths: bool = True):
        self._rule = rule
        self._mutation_sd = mutation_sd
        self._paths = paths
        self._times = SampleTimes()
        self._living: list[Lineage] = []  # oldest first
        self._ended: list[Lineage] = []
        self._mixing: dict[
            frozenset[Lineage], tuple[int, Duration]
        ] = {}  # since when, and for how long
        self._recent = RecentMembers()
        self._clusters: Callable[[], Integers]  # those of the latest sample, if they are asked for
        self._jumps: list[int] = []  # samples that lay too far from the one before
        self._resolution = mutation_sd
        self._events = math.nan
        self._step = 0.0  # the generations since the sample before

    @property
    def alive(self) -> int:
        """The number of branches at present."""
        return sum(lineage.confirmed for lineage in self._living)

    def counts(self, samples: Integers) -> Integers:
        """The number of branches at earlier samples, as it is known now."""
        lineages = [lineage for lineage in (*self._living, *self._ended) if lineage.confirmed]
        begun = np.searchsorted(sorted(lineage.since for lineage in lineages), samples, "right")
        ended = np.searchsorted(sorted(lineage.end for lineage in self._ended), samples, "right")
        return begun - ended

    def tree(self) -> BranchTree:
        """The tables for all that has been seen."""
        lineages = sorted([*self._living, *self._ended], key=lambda lineage: lineage.since)
        return trees.tree_of(lineages, self._times, len(self._mutation_sd), self.doubts())

    def reframe(self, framed: Callable[[Floats], Floats]) -> None:
        """Move each line to where the next sample will have it, on a circle that is cut anew."""
        for lineage in self._living:
            mean = framed(lineage.mean)
            if not np.array_equal(mean, lineage.mean):
                lineage.mean = mean
                self._recent = RecentMembers()

    def add(self, sample: Sample) -> None:
        """Take in the next sample."""
        self._times.add(sample)
        n = len(sample.traits)
        step = max(sample.own_events - self._events, 0.0) / (2 * max(n, 1))  # a seam counts afresh
        self._step = 1.0 if math.isnan(step) else step  # with no events to go by, one a sample
        self._events = sample.own_events
        if not n:
            for lineage in reversed(self._living[:]):
                self._end(lineage, "extinct", self._now)
            return
        self._resolution = resolution_of(sample.traits, self._mutation_sd)
        if not self._rule.disruptive:
            sample = sample.unlabelled()
        labels = niches.labels_of(sample, self._resolution)
        self._clusters = functools.partial(
            niches.clusters_in, sample.traits, self._resolution, labels
        )
        fewest = (self._rule.min_share or 0) * n
        self._recent.begin(self._now, sample.traits.size)
        if self._living:
            positions = self._positions()
            found = match(sample.traits / self._resolution, labels.peaks, positions, fewest)
            self._follow(sample, found, positions, niches.niche_of_each(labels))
        else:
            self._start_lineages(sample, self._clusters(), fewest)

    @property
    def _now(self) -> int:
        return len(self._times) - 1

    @property
    def _required(self) -> Duration:
        generations = 0.0 if math.isnan(self._events) else self._rule.generations
        return Duration(self._rule.samples, generations)

    def _positions(self) -> Positions:
        return Positions(
            np.array([lineage.size for lineage in self._living]),
            np.array([lineage.mean for lineage in self._living]) / self._resolution,
            np.array([lineage.variance for lineage in self._living]) / self._resolution**2 + 1,
        )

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
        """Their distance, in the sum of their standard deviations."""
        widths = sum(np.sqrt(lineage.variance + self._resolution**2) for lineage in (one, other))
        return float(np.linalg.norm((one.mean - other.mean) / widths))

    def _start_lineages(self, sample: Sample, labels: Integers, fewest: float) -> None:
        sizes = np.bincount(labels)
        for label in range(max(1, int((sizes >= fewest).sum()))):
            lineage = Lineage(None, self._now, self._now, confirmed=True)
            self._observe(lineage, sample.traits[labels == label])
            self._living.append(lineage)
        for lineage in self._living:
            others = (other for other in self._living if other is not lineage)
            lineage.established = all(
                self._separation(lineage, o) >= WELL_SEPARATED for o in others
            )
        self._living[0].established = True

    # One step

    def _follow(
        self, sample: Sample, found: Match, positions: Positions, niche_of: Integers
    ) -> None:
        before = self._living[:]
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
        self._detect_jumps(
            before, positions, [(found.groups == peak).sum() for peak in found.groups]
        )
        vanished = [lineage for lineage in before if lineage not in peaks]
        mixed = {frozenset((before[one], before[other])) for one, other in found.mixed}
        mixed |= self._engulfed_pairs(vanished, before, positions)
        branches_in = Counter(peak for lineage, peak in peaks.items() if lineage.confirmed)
        for lineage in self._living:
            lineage.crowded = lineage.crowded.plus(-1, -self._step)
            if lineage.confirmed and branches_in[peaks.get(lineage)] != 1:
                lineage.crowded = Duration(self._rule.samples, _MIXING_GENERATIONS)
            if lineage.parent is None or lineage.parent not in peaks or lineage not in peaks:
                is_peak = lineage in peaks and not any(lineage in pair for pair in mixed)
                self._update_evidence(lineage, is_peak, selected_apart=True)
            else:
                is_peak = peaks[lineage] != peaks[lineage.parent]
                self._update_evidence(
                    lineage, is_peak, niche_of[peaks[lineage]] != niche_of[peaks[lineage.parent]]
                )
        for lineage in reversed(vanished):
            if lineage in self._living and not any(lineage in pair for pair in mixed):
                self._end(lineage, "extinct", self._now)
        self._update_mixing(mixed)
        for lineage in self._living[:]:
            if lineage in self._living:
                self._review(lineage)

    def _date_back(self, candidate: Lineage, parent: Lineage) -> None:
        # Before the source's last split or merger, its members were another set.
        others = [*self._children(parent), parent]
        events = [each.since for each in others]
        events += [each.end for each in self._ended if each.fate == "merged"]
        self._recent.date_back(candidate, 1 + max(events), self._resolution)

    def _update_evidence(self, lineage: Lineage, is_peak: bool, selected_apart: bool) -> None:
        """Add the latest step to the evidence for a line, or against it."""
        step = self._step if lineage.noticed < self._now else 0.0
        parent = lineage.parent
        separation = 0.0 if parent is None else self._separation(lineage, parent)
        if is_peak and selected_apart and separation >= WELL_SEPARATED:
            lineage.separated = lineage.separated.plus(1, step)
        weight = step * max(1.0, min(lineage.size, (parent or lineage).size) / _SMALL)
        if is_peak and selected_apart:
            lineage.parted = lineage.parted.plus(1, step)
            lineage.weight += weight
            lineage.since_parted = Duration()
            return
        lineage.since_parted = lineage.since_parted.plus(1, step)
        if is_peak:
            lineage.parted = max(Duration(), lineage.parted.plus(-1, -step))
            lineage.weight = max(0.0, lineage.weight - weight)

    def _review(self, lineage: Lineage) -> None:
        """Establish a line that is beyond doubt, and give up one that has long been no branch."""
        if lineage.established:
            return
        patience = Duration(
            self._rule.samples, max(lineage.parted.generations, _MIXING_GENERATIONS)
        )
        if lineage.parent is not None and lineage.since_parted.covers(patience):
            self._end(lineage, "merged", self._now, lineage.parent)
        elif lineage.parted.covers(self._required) and not lineage.since_parted.samples:
            age = self._now - lineage.noticed + 1
            mostly_far = (
                2 * lineage.separated.samples >= age or lineage.separated.generations >= _CONFIRMING
            )
            plain = mostly_far and lineage.separated.covers(self._required)
            steady = lineage.parted.samples >= _STEADY * age
            lineage.confirmed |= lineage.weight >= _CONFIRMING
            if plain or (steady and lineage.weight >= _ESTABLISHING):
                self._establish(lineage)

    def _establish(self, lineage: Lineage | None) -> None:
        while lineage is not None and not lineage.established:
            lineage.confirmed = lineage.established = True
            lineage = lineage.parent

    def _engulfed_pairs(
        self, vanished: list[Lineage], before: list[Lineage], positions: Positions
    ) -> set[frozenset[Lineage]]:
        """Pairs of a line with no members and one that has come toward it, and so may hold them."""
        pairs = set()
        for lineage in vanished:
            place = lineage.mean / self._resolution
            for other, was in zip(before, positions.means, strict=True):
                pair = frozenset((lineage, other))
                distance = np.linalg.norm(other.mean / self._resolution - place)
                came_near = distance < 0.7 * np.linalg.norm(was - place)
                if other not in vanished and (came_near or pair in self._mixing):
                    pairs.add(pair)
                    break
        return pairs

    def _update_mixing(self, mixed: set[frozenset[Lineage]]) -> None:
        """Weigh how long pairs have been mixed against how long apart, and merge those that are."""
        earlier = self._mixing
        self._mixing = {}
        for pair in sorted(mixed | earlier.keys(), key=self._pair_order):
            if not pair <= set(self._living):
                continue
            since, span = earlier.get(pair, (self._now, Duration()))
            sign = 1 if pair in mixed else -1
            span = span.plus(sign, sign * self._step)
            junior, senior = sorted(pair, key=self._priority)
            patience = _CANDIDATE_MIXING
            if junior.confirmed:
                lasting = self._required
                patience = Duration(lasting.samples, lasting.generations and _MIXING_GENERATIONS)
            if span.covers(patience):
                self._end(junior, "merged", since, senior)
            elif span.samples > 0:
                self._mixing[pair] = since, span

    def _pair_order(self, pair: frozenset[Lineage]) -> list[int]:
        """An order among pairs that does not depend on where they lie in memory."""
        return sorted(self._living.index(lineage) for lineage in pair if lineage in self._living)

    def _priority(self, lineage: Lineage) -> tuple:
        """Of two lines that merge, the one of lower standing ends."""
        size = lineage.size * (self._now in lineage.observations) if lineage.established else 0
        return lineage.established, size, -self._living.index(lineage)

    def _end(self, lineage: Lineage, fate: str, when: int, into: Lineage | None = None) -> None:
        """End a line, unless a bud of its own lives on and can take its place."""
        successors = [
            each
            for each in self._living
            if self._descends_from(each, lineage)
            and each is not into
            and self._now in each.observations
        ]
        if successors:
            successor = max(successors, key=lambda each: each.size)
            if into is not None:
                self._recent.transfer(lineage, into, when)
            lineage.take_place_of(successor)
            self._discard(successor, lineage)
            return
        for child in self._children(lineage):
            if not child.established:  # it has no members, or it would be an heir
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
        """Whether it comes from the line, directly or not, through none that is established."""
        while not candidate.established and candidate.parent is not None:
            if candidate.parent is lineage:
                return True
            candidate = candidate.parent
        return False

    def _end_with(self, candidate: Lineage, parent: Lineage) -> None:
        for child in self._children(candidate):
            self._end_with(child, candidate)
        self._discard(candidate, parent)

    def _children(self, lineage: Lineage) -> list[Lineage]:
        return [each for each in (*self._living, *self._ended) if each.parent is lineage]

    def _discard(self, lineage: Lineage, host: Lineage) -> None:
        for child in self._children(lineage):
            child.parent = host
        host.take_observations(lineage)
        lineage.absorbed_into = host
        self._living.remove(lineage)

    # What cannot be told

    def _detect_jumps(
        self, before: list[Lineage], positions: Positions, sharing: list[int]
    ) -> None:
        """Note a step in which a branch went over halfway to another, or a split came from afar."""
        settled = [k for k, lineage in enumerate(before) if not trees.is_marginal(lineage)]
        leapt = False
        if len(settled) > 1 and self._step >= 1:  # in less, a jump is a clump changing sides
            weights = 1 / positions.variances.mean(axis=0)
            was = positions.means[settled]
            means = np.array([before[k].mean for k in settled]) / self._resolution
            gaps = np.square(was[:, None] - was) @ weights
            np.fill_diagonal(gaps, np.inf)
            moved = 4 * (np.square(means - was) @ weights) > gaps.min(axis=1)
            # A cloud that overlaps its last place is plainly the same, however its mean has moved.
            moved &= (np.square(means - was) / positions.variances[settled]).sum(axis=1) > 4
            lone = np.array([sharing[k] == 1 for k in settled])  # else it may be merging
            leapt = bool((moved & lone).any())
        for candidate in self._living[len(before) :]:
            if self._step >= _LONG_STEP and candidate.parent is not None:
                leapt |= self._separation(candidate, candidate.parent) > 2 * WELL_SEPARATED
        if leapt:
            self._jumps.append(self._now)

    def doubts(self) -> list[str]:
        """A sentence for each way in which the answer so far is uncertain."""
        doubts: list[str] = []
        if self._jumps:
            step = self._times[self._jumps[0]][0]
            doubt = (
                f"{trees.TOO_FAR_APART}: in {len(self._jumps)} of them (the first is step {step}) "
                "a branch appeared or moved too far to say where it came from. Take shorter steps."
            )
            doubts.append(trees.CoarseStepsDoubt(doubt))
        candidates = [
            lineage
            for lineage in self._living
            if not lineage.confirmed and not lineage.since_parted.samples
        ]
        if candidates:
            peaks = f"{len(candidates)} more peak(s) stand apart at the end"
            if self._step >= _LONG_STEP:
                doubt = (
                    f"{trees.TOO_FAR_APART}: {peaks}, but in fewer than the {self._rule.samples} "
                    "steps that confirm a branch. Take shorter steps."
                )
                doubts.append(trees.CoarseStepsDoubt(doubt))
            else:
                doubts.append(f"{peaks}, but have not lasted long enough to count. Run on to see.")
        elif self._living and not self._rule.min_share:
            clumps = self._clusters().max() + 1 - self.alive
            if clumps > 0:
                doubts.append(
                    f"{clumps} more cluster(s) stand apart at the end, but no disruptive selection "
                    "holds them there, so they count as drift."
                )
        if marginal := sum(
            trees.is_marginal(lineage) for lineage in self._living if lineage.confirmed
        ):
            doubts.append(
                f"{marginal} living branch(es) are marginal: young, or hardly apart at the end."
            )
        elif self._living and not doubts and (count := self._clusters().max() + 1) < self.alive:
            doubts.append(f"Selection holds only {count} of the living branches apart at the end.")
        return doubts
