"""Follow the peaks of density from one sample to the next, and decide which are branches."""

import functools
import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from ad_mesa.analysis.clustering import niches
from ad_mesa.analysis.clustering.niches import PLAINLY_APART
from ad_mesa.analysis.clustering.resolution import resolution_of
from ad_mesa.analysis.clustering.rules import Rule
from ad_mesa.analysis.lineages import trees
from ad_mesa.analysis.lineages.dating import Recent
from ad_mesa.analysis.lineages.lineage import Line, Span
from ad_mesa.analysis.lineages.matching import Match, Places, match
from ad_mesa.analysis.lineages.trees import BranchTree, Moments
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
_BUD_MIXING = Span(2, 1.0)  # a bud is given up once it has been mixed for this long
_MIXING_GENERATIONS = 10.0  # and a branch, after at least this many generations
_LONG_STEP = 20.0  # generations


class Tracker:
    """Builds the tree of branches as samples arrive, holding the individuals of only a few.

    Without `paths` it grows by only 24 bytes a sample, and by the branches.
    """

    def __init__(self, rule: Rule, mutation_sd: Floats, paths: bool = True):
        self._rule = rule
        self._mutation_sd = mutation_sd
        self._paths = paths
        self._moments = Moments()
        self._living: list[Line] = []  # oldest first
        self._ended: list[Line] = []
        self._mixing: dict[frozenset[Line], tuple[int, Span]] = {}  # since when, and for how long
        self._recent = Recent()
        self._clusters: Callable[[], Integers]  # those of the latest sample, if they are asked for
        self._leaps: list[int] = []  # samples that lay too far from the one before
        self._resolution = mutation_sd
        self._events = math.nan
        self._step = 0.0  # the generations since the sample before

    @property
    def alive(self) -> int:
        """The number of branches at present."""
        return sum(line.confirmed for line in self._living)

    def counts(self, samples: Integers) -> Integers:
        """The number of branches at earlier samples, as it is known now."""
        lines = [line for line in (*self._living, *self._ended) if line.confirmed]
        begun = np.searchsorted(sorted(line.since for line in lines), samples, "right")
        ended = np.searchsorted(sorted(line.end for line in self._ended), samples, "right")
        return begun - ended

    def tree(self) -> BranchTree:
        """The tables for all that has been seen."""
        lines = sorted([*self._living, *self._ended], key=lambda line: line.since)
        return trees.tree_of(lines, self._moments, len(self._mutation_sd), self.doubts())

    def reframe(self, framed: Callable[[Floats], Floats]) -> None:
        """Move each line to where the next sample will have it, on a circle that is cut anew."""
        for line in self._living:
            mean = framed(line.mean)
            if not np.array_equal(mean, line.mean):
                line.mean = mean
                self._recent = Recent()

    def add(self, sample: Sample) -> None:
        """Take in the next sample."""
        self._moments.add(sample)
        n = len(sample.traits)
        step = max(sample.own_events - self._events, 0.0) / (2 * max(n, 1))  # a seam counts afresh
        self._step = 1.0 if math.isnan(step) else step  # with no events to go by, one a sample
        self._events = sample.own_events
        if not n:
            for line in reversed(self._living[:]):
                self._end(line, "extinct", self._now)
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
            places = self._places()
            found = match(sample.traits / self._resolution, labels.peaks, places, fewest)
            self._follow(sample, found, places, niches.niche_of_each(labels))
        else:
            self._found(sample, self._clusters(), fewest)

    @property
    def _now(self) -> int:
        return len(self._moments) - 1

    @property
    def _lasting(self) -> Span:
        generations = 0.0 if math.isnan(self._events) else self._rule.generations
        return Span(self._rule.samples, generations)

    def _places(self) -> Places:
        return Places(
            np.array([line.size for line in self._living]),
            np.array([line.mean for line in self._living]) / self._resolution,
            np.array([line.variance for line in self._living]) / self._resolution**2 + 1,
        )

    def _see(self, line: Line, members: Floats) -> None:
        self._recent.see(line, members)
        line.size = len(members)
        sums = members.sum(axis=0)
        line.mean = sums / line.size
        line.variance = np.square(members - line.mean).sum(axis=0) / line.size
        if not self._paths:
            line.sightings.clear()
        line.sightings[self._now] = np.append(line.size, sums)

    def _separation(self, one: Line, other: Line) -> float:
        """Their distance, in the sum of their standard deviations."""
        widths = sum(np.sqrt(line.variance + self._resolution**2) for line in (one, other))
        return float(np.linalg.norm((one.mean - other.mean) / widths))

    def _found(self, sample: Sample, labels: Integers, fewest: float) -> None:
        sizes = np.bincount(labels)
        for label in range(max(1, int((sizes >= fewest).sum()))):
            line = Line(None, self._now, self._now, confirmed=True)
            self._see(line, sample.traits[labels == label])
            self._living.append(line)
        for line in self._living:
            others = (other for other in self._living if other is not line)
            line.established = all(self._separation(line, o) >= PLAINLY_APART for o in others)
        self._living[0].established = True

    # One step

    def _follow(self, sample: Sample, found: Match, places: Places, niche_of: Integers) -> None:
        before = self._living[:]
        peaks = {}
        for line, rows, peak in zip(before, found.members, found.groups, strict=True):
            if len(rows):
                self._see(line, sample.traits[rows])
                peaks[line] = peak
        for rows, peak, source in found.buds:
            bud = Line(before[source], self._now, self._now)
            self._see(bud, sample.traits[rows])
            self._date_back(bud, before[source])
            self._living.append(bud)
            peaks[bud] = peak
        self._look_for_leaps(
            before, places, [(found.groups == peak).sum() for peak in found.groups]
        )
        vanished = [line for line in before if line not in peaks]
        mixed = {frozenset((before[one], before[other])) for one, other in found.mixed}
        mixed |= self._swallowed(vanished, before, places)
        branches_in = Counter(peak for line, peak in peaks.items() if line.confirmed)
        for line in self._living:
            line.crowded = line.crowded.plus(-1, -self._step)
            if line.confirmed and branches_in[peaks.get(line)] != 1:
                line.crowded = Span(self._rule.samples, _MIXING_GENERATIONS)
            if line.source is None or line.source not in peaks or line not in peaks:
                is_peak = line in peaks and not any(line in pair for pair in mixed)
                self._age(line, is_peak, selected_apart=True)
            else:
                is_peak = peaks[line] != peaks[line.source]
                self._age(line, is_peak, niche_of[peaks[line]] != niche_of[peaks[line.source]])
        for line in reversed(vanished):
            if line in self._living and not any(line in pair for pair in mixed):
                self._end(line, "extinct", self._now)
        self._mix(mixed)
        for line in self._living[:]:
            if line in self._living:
                self._judge(line)

    def _date_back(self, bud: Line, source: Line) -> None:
        # Before the source's last split or merger, its members were another set.
        others = [*self._children(source), source]
        events = [each.since for each in others]
        events += [each.end for each in self._ended if each.fate == "merged"]
        self._recent.date_back(bud, 1 + max(events), self._resolution)

    def _age(self, line: Line, is_peak: bool, selected_apart: bool) -> None:
        """Add the latest step to the evidence for a line, or against it."""
        step = self._step if line.noticed < self._now else 0.0
        source = line.source
        separation = 0.0 if source is None else self._separation(line, source)
        if is_peak and selected_apart and separation >= PLAINLY_APART:
            line.far = line.far.plus(1, step)
        weight = step * max(1.0, min(line.size, (source or line).size) / _SMALL)
        if is_peak and selected_apart:
            line.parted = line.parted.plus(1, step)
            line.weight += weight
            line.unparted = Span()
            return
        line.unparted = line.unparted.plus(1, step)
        if is_peak:
            line.parted = max(Span(), line.parted.plus(-1, -step))
            line.weight = max(0.0, line.weight - weight)

    def _judge(self, line: Line) -> None:
        """Establish a line that is beyond doubt, and give up one that has long been no branch."""
        if line.established:
            return
        patience = Span(self._rule.samples, max(line.parted.generations, _MIXING_GENERATIONS))
        if line.source is not None and line.unparted.covers(patience):
            self._end(line, "merged", self._now, line.source)
        elif line.parted.covers(self._lasting) and not line.unparted.samples:
            age = self._now - line.noticed + 1
            mostly_far = 2 * line.far.samples >= age or line.far.generations >= _CONFIRMING
            plain = mostly_far and line.far.covers(self._lasting)
            steady = line.parted.samples >= _STEADY * age
            line.confirmed |= line.weight >= _CONFIRMING
            if plain or (steady and line.weight >= _ESTABLISHING):
                self._establish(line)

    def _establish(self, line: Line | None) -> None:
        while line is not None and not line.established:
            line.confirmed = line.established = True
            line = line.source

    def _swallowed(
        self, vanished: list[Line], before: list[Line], places: Places
    ) -> set[frozenset[Line]]:
        """Pairs of a line with no members and one that has come toward it, and so may hold them."""
        pairs = set()
        for line in vanished:
            place = line.mean / self._resolution
            for other, was in zip(before, places.means, strict=True):
                pair = frozenset((line, other))
                distance = np.linalg.norm(other.mean / self._resolution - place)
                came_near = distance < 0.7 * np.linalg.norm(was - place)
                if other not in vanished and (came_near or pair in self._mixing):
                    pairs.add(pair)
                    break
        return pairs

    def _mix(self, mixed: set[frozenset[Line]]) -> None:
        """Weigh how long pairs have been mixed against how long apart, and merge those that are."""
        earlier = self._mixing
        self._mixing = {}
        for pair in sorted(mixed | earlier.keys(), key=self._seniority):
            if not pair <= set(self._living):
                continue
            since, span = earlier.get(pair, (self._now, Span()))
            sign = 1 if pair in mixed else -1
            span = span.plus(sign, sign * self._step)
            junior, senior = sorted(pair, key=self._standing)
            patience = _BUD_MIXING
            if junior.confirmed:
                lasting = self._lasting
                patience = Span(lasting.samples, lasting.generations and _MIXING_GENERATIONS)
            if span.covers(patience):
                self._end(junior, "merged", since, senior)
            elif span.samples > 0:
                self._mixing[pair] = since, span

    def _seniority(self, pair: frozenset[Line]) -> list[int]:
        """An order among pairs that does not depend on where they lie in memory."""
        return sorted(self._living.index(line) for line in pair if line in self._living)

    def _standing(self, line: Line) -> tuple:
        """Of two lines that merge, the one of lower standing ends."""
        size = line.size * (self._now in line.sightings) if line.established else 0
        return line.established, size, -self._living.index(line)

    def _end(self, line: Line, fate: str, when: int, into: Line | None = None) -> None:
        """End a line, unless a bud of its own lives on and can take its place."""
        heirs = [
            each
            for each in self._living
            if self._buds_from(each, line) and each is not into and self._now in each.sightings
        ]
        if heirs:
            heir = max(heirs, key=lambda each: each.size)
            if into is not None:
                self._recent.hand_over(line, into, when)
            line.take_place_of(heir)
            self._strike(heir, line)
            return
        for child in self._children(line):
            if not child.established:  # it has no members, or it would be an heir
                self._end_with(child, line)
        host = line.source or into
        if not line.established and host is not None:
            self._strike(line, host)
        else:
            self._living.remove(line)
            line.fate = fate
            line.end = max([when, *(each.since + 1 for each in self._children(line))])
            if into is not None:
                self._recent.hand_over(line, into, line.end)
            self._establish(line)
            self._ended.append(line)

    def _buds_from(self, bud: Line, line: Line) -> bool:
        """Whether it comes from the line, directly or not, through none that is established."""
        while not bud.established and bud.source is not None:
            if bud.source is line:
                return True
            bud = bud.source
        return False

    def _end_with(self, bud: Line, source: Line) -> None:
        for child in self._children(bud):
            self._end_with(child, bud)
        self._strike(bud, source)

    def _children(self, line: Line) -> list[Line]:
        return [each for each in (*self._living, *self._ended) if each.source is line]

    def _strike(self, line: Line, host: Line) -> None:
        for child in self._children(line):
            child.source = host
        host.take_sightings(line)
        line.struck_into = host
        self._living.remove(line)

    # What cannot be told

    def _look_for_leaps(self, before: list[Line], places: Places, sharing: list[int]) -> None:
        """Note a step in which a branch went over halfway to another, or a split came from afar."""
        settled = [k for k, line in enumerate(before) if not trees.is_marginal(line)]
        leapt = False
        if len(settled) > 1 and self._step >= 1:  # in less, a jump is a clump changing sides
            weights = 1 / places.variances.mean(axis=0)
            was = places.means[settled]
            means = np.array([before[k].mean for k in settled]) / self._resolution
            gaps = np.square(was[:, None] - was) @ weights
            np.fill_diagonal(gaps, np.inf)
            moved = 4 * (np.square(means - was) @ weights) > gaps.min(axis=1)
            # A cloud that overlaps its last place is plainly the same, however its mean has moved.
            moved &= (np.square(means - was) / places.variances[settled]).sum(axis=1) > 4
            lone = np.array([sharing[k] == 1 for k in settled])  # else it may be merging
            leapt = bool((moved & lone).any())
        for bud in self._living[len(before) :]:
            if self._step >= _LONG_STEP and bud.source is not None:
                leapt |= self._separation(bud, bud.source) > 2 * PLAINLY_APART
        if leapt:
            self._leaps.append(self._now)

    def doubts(self) -> list[str]:
        """A sentence for each way in which the answer so far is uncertain."""
        doubts: list[str] = []
        if self._leaps:
            step = self._moments[self._leaps[0]][0]
            doubt = (
                f"{trees.TOO_FAR_APART}: in {len(self._leaps)} of them (the first is step {step}) "
                "a branch appeared or moved too far to say where it came from. Take shorter steps."
            )
            doubts.append(trees.CoarseStepsDoubt(doubt))
        buds = [line for line in self._living if not line.confirmed and not line.unparted.samples]
        if buds:
            peaks = f"{len(buds)} more peak(s) stand apart at the end"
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
        if marginal := sum(trees.is_marginal(line) for line in self._living if line.confirmed):
            doubts.append(
                f"{marginal} living branch(es) are marginal: young, or hardly apart at the end."
            )
        elif self._living and not doubts and (count := self._clusters().max() + 1) < self.alive:
            doubts.append(f"Selection holds only {count} of the living branches apart at the end.")
        return doubts
