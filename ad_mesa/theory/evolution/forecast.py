"""What the theory expects of a population or a community, in plain words."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from ad_mesa.theory.arguments import BoundsLike, TraitsLike, residents_of
from ad_mesa.theory.attractors import Attractor, Stability, attractor_type
from ad_mesa.theory.cautions import Topic
from ad_mesa.theory.errors import Jump
from ad_mesa.theory.evolution import assembly
from ad_mesa.theory.evolution.assembly import Assembler
from ad_mesa.theory.evolution.canonical import lyapunov_of
from ad_mesa.theory.evolution.segments import Ending, Segment
from ad_mesa.theory.evolution.substitution import SubstitutionSequence, mutation_rates
from ad_mesa.theory.evolution.velocity import natural_form
from ad_mesa.theory.invasion.assumptions import broken_assumptions, broken_on_the_way
from ad_mesa.theory.invasion.landscape import Landscape
from ad_mesa.theory.region import Region
from ad_mesa.theory.residents import AnyEcology, Waypoint, listed
from ad_mesa.theory.singularities.search import PointSearch, SingularPoint

_MEANINGS = {
    "branching": "a branching point: evolution leads to it, and selection there is disruptive",
    "css": "a continuously stable strategy: evolution leads to it, and no near mutant can invade",
    "garden-of-eden": "a Garden of Eden: no near mutant can invade it, but evolution leads away",
    "repellor": "a repellor: evolution leads away from it",
    "saddle": "a saddle: evolution leads to it in some directions and away in others",
    "kink": "a corner of fitness: convergence is {convergence} and selection {selection}",
    "boundary": "a bound that selection presses against",
    "degenerate": "degenerate: convergence is {convergence} and selection {selection}, so second "
    "derivatives do not settle its kind",
}
_OUTCOMES = {
    assembly.UNINVADABLE: "No mutant in this range can invade that.",
    assembly.LARGE_MUTANTS: "No near mutant can invade that, but a distant one can, such as {}.",
    assembly.NEAR_MUTANTS: "Near mutants can invade that, but cannot live beside each other, so "
    "rare mutations do not split it.",
    assembly.NEUTRAL: "Whether it branches there depends on higher derivatives: simulate it.",
    assembly.LIMIT: "More branches would follow, but these are as many as are followed here.",
    assembly.CYCLE: "It has been there before, so branching and extinction go round for ever.",
}
_LISTED = 12
_MAX_SPECIES = 4
# Without a gradient, a substitution sequence is followed up to about these limits.
_MUTANTS = 10_000
_INVASIONS = 150


class Forecast(NamedTuple):
    """What the theory expects.

    Attributes:
        points: The table of singular points.
        path: The path of `assemble`; or of a substitution sequence, if fitness has no gradient.
        end: The landscape among the last residents.
        words: Paragraphs that describe all of this.
    """

    region: Region
    points: pd.DataFrame
    path: pd.DataFrame
    end: Landscape
    has_gradient: bool
    words: list[str]


def _numbers_in_words(attractor: Attractor) -> str:
    """The numbers of each population, and the resources' levels."""
    residents = attractor.residents
    resolved = residents.resolved
    totals = np.zeros(len(resolved.members))
    for row, numbers in enumerate(attractor.mean.abundances):
        totals[list(residents.populations_of(row))] += numbers[residents.population_mask[row]]
    facts = [f"{n:.5g} {name}" for name, n in zip(resolved.names, totals, strict=True) if n]
    facts = facts if len(resolved.members) > 1 else [f"N = {totals[0]:.5g}"]
    levels = zip(resolved.resources, attractor.mean.resources, strict=True)
    facts += [f"{key} = {level:.5g}" for key, level in levels]
    return ", ".join(facts) + " over a season" * resolved.reads_time


class _Narrator:
    """Describes the course of an assembly in sentences."""

    def __init__(self, assembler: Assembler, search: PointSearch):
        self._assembler = assembler
        self._search = search
        self._region = search.region

    def _place(self, where: Waypoint | Landscape) -> str:
        return self._region.in_words(where.traits, where.residents)

    def _point_at(self, waypoint: Waypoint) -> SingularPoint | None:
        region = self._region
        if waypoint.residents.species.tolist() != region.residents.species.tolist():
            return None
        for point in self._search.points:
            offsets = region.residents.offsets(waypoint.traits, point.landscape.traits)
            if (abs(offsets) <= 1e-3 * region.widths).all():
                return point
        return None

    def _is_in_a_stretch(self, waypoint: Waypoint) -> bool:
        region = self._region
        if len(waypoint.residents) != len(region.residents):
            return False
        place = waypoint.traits[region.free]
        margin = 1e-3 * region.width
        stretches = self._search.stretches
        return any(np.all((a - margin <= place) & (place <= b + margin)) for a, b in stretches)

    def _fate(self, segment: Segment) -> str:
        """The predicate of a sentence on how a segment ends, and any sentences that follow it."""
        end = segment.waypoints[-1]
        place = self._place(end)
        if segment.ending is Ending.EXTINCTION:
            return f"evolves toward {place}, where it cannot persist: evolutionary suicide."
        if segment.ending is Ending.EXIT:
            return f"evolves out of this range, past {place}. Widen it to see more."
        if segment.ending is Ending.BLOW_UP:
            return f"runs away, ever faster, past {place}."
        if segment.ending is Ending.SLOWDOWN:
            return f"evolves past {place}, ever more slowly, as selection fades. Drift takes over."
        if segment.ending is Ending.OBSTACLE:
            orbit = segment.orbit
            after = "It stays there." if orbit.stays else "The theory ends there: simulate it."
            return f"evolves to {place}, where {orbit.obstacle}. {after}"
        if segment.ending is Ending.OSCILLATION:
            return f"does not come to rest: {self._ranges(segment)}.{self._chaos(segment)}"
        if self._is_in_a_stretch(end):
            return f"comes to rest at {place}, where selection has no direction. Drift decides."
        point = self._point_at(end)
        if point and point.verdict.convergence.verdict in ("unstable", "saddle"):
            return "is balanced on an unstable point, and chance decides where it goes."
        return f"evolves to {self._place(point.landscape) if point else place}."

    def _ranges(self, segment: Segment) -> str:
        end = segment.waypoints[-1]
        late = [each.traits for each in segment.waypoints if each.time >= end.time / 2]
        traits = np.array([each for each in late if len(each) == len(end.traits)])
        spans = []
        for row, trait in np.argwhere(np.ptp(traits, axis=0) > 0)[:4]:
            low, high = traits[:, row, trait].min(), traits[:, row, trait].max()
            circles = 0 < end.residents.periods[row, trait] < high - low
            span = "goes round its circle" if circles else f"spans {low:.3g} to {high:.3g}"
            spans.append(f"{end.residents.label(row, trait)} {span}")
        return listed(spans)

    def _chaos(self, segment: Segment) -> str:
        end = segment.waypoints[-1]
        if len(end.residents) > len(end.residents.dimensions):
            return ""
        if end.residents.evolving(end.traits).sum() < 3:
            return " It is a cycle, since chaos needs three traits."
        landscape = segment.orbit.landscape()
        form = natural_form(end.residents, end.traits)
        until = end.time
        if form != self._assembler.form:  # the time in which dx/dt = gradient goes as far
            speed = landscape.variation()[0, 0, 0] / end.numbers[0]
            numbers = [waypoint.numbers[0] for waypoint in segment.waypoints]
            until = speed * np.trapezoid(numbers, [waypoint.time for waypoint in segment.waypoints])
        rate, error = lyapunov_of(landscape, 8 * until, 1.6 * until, form)[0]
        verdict = "no evidence of chaos, as on a cycle"
        if rate > 3 * error and rate * until > 1:  # a cycle's estimate is not exactly zero
            verdict = "chaotic, so replicate runs part ways"
        return f" Its Lyapunov exponent is {rate:.3g} ± {error:.2g}: {verdict}."

    def _losses(self, segment: Segment) -> str:
        """Sentences on the morphs that are lost on the way, and on numbers that fall to nothing."""
        words = ""
        for loss in segment.orbit.losses if segment.ending is not Ending.EXTINCTION else ():
            words += f" On the way, {self._place(loss)} dies out."
        totals = np.array([waypoint.numbers.sum() for waypoint in segment.waypoints])
        if totals.min() < 1 <= totals[0]:
            place = self._place(segment.waypoints[np.argmax(totals < 1)])
            words += (
                f" Its numbers fall toward zero on the way, from {totals[0]:.4g} to under one "
                f"individual by {place}: a real population goes extinct."
            )
        elif segment.ending in (Ending.EXTINCTION, Ending.EXIT) and totals[-1] < totals[0] / 2:
            words += f" Its numbers fall on the way, from {totals[0]:.4g} to {totals[-1]:.4g}."
        return words

    def _branching(self, number: int) -> str:
        landscape, row = self._assembler.splits[number]
        who = self._region.in_words(landscape.traits[[row]], landscape.residents.subset([row]))
        caveat = ", though a small population may take long to" * (number == 0)
        return f" There {'it' if len(landscape.residents) == 1 else who} splits in two{caveat}."

    def _ending(self) -> str:
        assembler = self._assembler
        segment = assembler.segments[-1]
        if segment.ending is not Ending.REST or self._is_in_a_stretch(segment.waypoints[-1]):
            return ""
        landscape = segment.orbit.landscape()
        words = ""
        if assembler.outcome in (assembly.UNINVADABLE, assembly.LARGE_MUTANTS):
            point = self._point_at(segment.waypoints[-1])
            how = "held by the bounds" if point and point.kind == "boundary" else "as one cluster"
            words = f" There it stays, {how}" if len(landscape.traits) == 1 else " There each stays"
            words += f" ({_numbers_in_words(landscape.attractor)})."
        invader = ""
        if assembler.invader:
            row, traits = assembler.invader
            invader = self._region.in_words(traits[None], landscape.residents.subset([row]))
        return f"{words} {_OUTCOMES[assembler.outcome].format(invader)}"

    def paragraph(self, start: Landscape) -> str:
        """The whole description, from the start to the outcome."""
        count = len(start.residents)
        subject = "the population" if count == 1 else f"the population of {count} morphs"
        subject = "the community" if len(start.residents.dimensions) > 1 else subject
        words = f"From {self._place(start)}, {subject}"
        splits = itertools.count()
        segments = self._assembler.segments
        for segment, after in itertools.zip_longest(segments, segments[1:]):
            words += f" {self._fate(segment)}{self._losses(segment)}"
            if after and len(after.waypoints[0].residents) > len(segment.orbit.residents):
                words += f"{self._branching(next(splits))} The whole then"
            elif after:
                words += " If it is pushed off one way, it"
        return words + self._ending()


def _points_in_words(search: PointSearch) -> list[str]:
    region = search.region
    low, high = (region.residents.in_words(each, wrap=False) for each in region.corners)
    where = f"between {low} and {high}"
    if not search.points:
        return [f"No singular point was found {where}."]
    words = [f"Singular points found {where}:"]
    points = search.points
    for low, high in search.stretches:
        span = f"from {search.in_words(low)} to {search.in_words(high)}"
        words.append(f"- Every trait {span} is singular.")
        points = [each for each in points if np.any((each.location < low) | (high < each.location))]
    for point in points[:_LISTED]:
        verdict = point.verdict
        facts = {"convergence": verdict.convergence.verdict, "selection": verdict.selection.verdict}
        meaning = _MEANINGS[point.kind].format(**facts)
        if verdict.on_bound and point.kind != "boundary":
            meaning = f"held at a bound in some traits, and in the others it is {meaning}"
        numbers = _numbers_in_words(point.landscape.attractor)
        words.append(f"- {search.in_words(point.location)} is {meaning} ({numbers}).")
        if len(region.residents) > 1:
            names = map(region.residents.name_of, region.residents.species)
            each = zip(names, verdict.selections, region.free, strict=True)
            selections = [f"{k.verdict} on {name}" for name, k, free in each if free.any()]
            words[-1] += f" Selection is {listed(selections)}."
    if len(points) > _LISTED:
        words.append(f"- and {len(points) - _LISTED} more.")
    return words


def _forecast_by_substitutions(start: Landscape, region: Region, jump: Jump) -> Forecast:
    """Where fitness has no gradient, one random sequence of invasions stands in for the theory."""
    if not start.residents.can_mutate(start.traits).any():
        raise jump
    sequence = SubstitutionSequence(start.attractor, np.random.default_rng(0))
    until = _MUTANTS / mutation_rates(start.attractor).sum()
    invasions = len(list(itertools.islice(sequence.jumps(until), _INVASIONS)))
    attractor = sequence.attractor or start.attractor
    end = Landscape(attractor.residents, attractor.traits, attractor.state)
    commonest = np.argsort(-end.numbers)[:_LISTED]
    words = [
        "Fitness jumps at the resident's own traits, so it has no gradient and no singular "
        "points. Here instead is one random sequence of rare mutants, from seed 0.",
        "",
        f"From {region.in_words(start.traits, start.residents)}, {invasions} invasions lead by "
        f"time {sequence.time:.4g} to {len(end.residents)} morphs ({_numbers_in_words(attractor)})"
        f"{f'. Then {sequence.obstacle}' * bool(sequence.obstacle)}. The commonest are:",
    ]
    for row in sorted(commonest, key=lambda row: end.traits[row].tolist()):
        who = region.in_words(end.traits[[row]], end.residents.subset([row]))
        words.append(f"- {who} (N = {end.numbers[row]:.4g}).")
    broken = broken_assumptions(start.attractor)
    for caution in broken + broken_on_the_way(start.attractor, sequence.waypoints):
        words += ["", f"{caution.words}."]
    words += ["", "This holds for large populations with rare mutations."]
    return Forecast(region, PointSearch(region, 0).table(), sequence.table(), end, False, words)


def _starts_for(region: Region) -> int | None:
    """The number of starts for the search: None for the default, or fewer where each is slow."""
    if attractor_type(region.residents.resolved).is_costly:
        return 40 if len(region.width) == 1 else 8
    return None if len(region.width) < 10 else 8


def _clonal_interference(start: Landscape) -> str:
    """A sentence on the predicted times, if mutants are too common to come one at a time."""
    chances = start.residents.mutation_chances(start.traits).max(axis=1)
    evolves = start.residents.can_mutate(start.traits).any(axis=1)
    mutants = (start.numbers * chances * evolves).max()
    if mutants <= 1:
        return ""
    return (
        f" Here about {mutants:,.0f} mutants arise in a generation, and they hinder each other. "
        "So a simulation may take far longer than the predicted times."
    )


def forecast(ecology: AnyEcology, start: TraitsLike, bounds: BoundsLike) -> Forecast:
    """Analyse an ecology within bounds, and follow the residents `start`."""
    residents, traits = residents_of(ecology, start)
    region = Region.around(residents, traits, bounds)
    landscape = Landscape(residents, np.clip(traits, *residents.bounds))
    try:
        corner_note = landscape.corner_note()
    except Jump as jump:
        return _forecast_by_substitutions(landscape, region, jump)
    search = PointSearch(region, _starts_for(region), on_bounds=True)
    assembler = Assembler(landscape, region, max(_MAX_SPECIES, len(residents))).run()
    words = [_Narrator(assembler, search).paragraph(landscape), "", *_points_in_words(search)]
    broken = [*broken_assumptions(landscape.attractor), *assembler.broken_assumptions()]
    told = {Topic.STRETCH, *(each.topic for each in broken)}  # the list of points has any stretch
    cautions = [each for each in search.all_cautions() if each.topic not in told]
    notes = [f"{each.words}." for each in (*cautions, *broken)]
    notes += [corner_note] if corner_note else []
    if landscape.attractor.stability() is Stability.UNSTABLE:
        notes += ["The resident's equilibrium number is unstable: only 'paired' would stay at it."]
    if caveat := landscape.attractor.caveat():
        notes.append(f"{caveat}.")
    pace = _clonal_interference(landscape)
    notes.append(f"This holds for large populations with rare, small mutations.{pace}")
    for note in dict.fromkeys(notes):
        words += ["", note]
    end = assembler.segments[-1].orbit.landscape()
    return Forecast(region, search.table(), assembler.result().path, end, True, words)
