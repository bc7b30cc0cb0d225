"""What the theory expects of a population or a community, in plain words."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ad_mesa.theory.attractors.base import Equilibrium
from ad_mesa.theory.cautions import Topic
from ad_mesa.theory.evolution import assembly
from ad_mesa.theory.evolution.assembly import Assembler
from ad_mesa.theory.evolution.canonical import lyapunov_of
from ad_mesa.theory.evolution.segments import Leg, Moment
from ad_mesa.theory.evolution.substitution import Sequence, mutation_rates
from ad_mesa.theory.evolution.velocity import natural_form
from ad_mesa.theory.invasion.assumptions import broken_assumptions, broken_on_the_way
from ad_mesa.theory.invasion.derivatives import Jump
from ad_mesa.theory.invasion.landscape import NET_PULL, Landscape
from ad_mesa.theory.region import Region
from ad_mesa.theory.residents import Description, cast_of, listed
from ad_mesa.theory.singularities.search import Point, Search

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
_MOST_SPECIES = 4
# Where there is no gradient, a substitution sequence is followed for at most about so many.
_MUTANTS = 10_000
_INVASIONS = 150


class Forecast(NamedTuple):
    """What the theory expects.

    Attributes:
        path: That of `assemble`; or of a substitution sequence, if `has_gradient` is not true.
        end: The last residents.
        words: Paragraphs about it all.
    """

    region: Region
    points: pd.DataFrame
    path: pd.DataFrame
    end: Landscape
    has_gradient: bool
    words: list[str]


def _numbers_in(found: Equilibrium) -> str:
    """The numbers of each population, and the resources' levels."""
    cast = found.cast
    resolved = cast.resolved
    totals = np.zeros(len(resolved.members))
    for species, cells in zip(cast.species, found.mean.cells, strict=True):
        totals[list(resolved.species[species])] += cells[: len(resolved.species[species])]
    facts = [f"{n:.5g} {name}" for name, n in zip(resolved.names, totals, strict=True) if n]
    facts = facts if len(resolved.members) > 1 else [f"N = {totals[0]:.5g}"]
    levels = zip(resolved.resources, found.mean.resources, strict=True)
    facts += [f"{key} = {level:.5g}" for key, level in levels]
    return ", ".join(facts) + " over a season" * resolved.reads_time


class _Story:
    """Tells an assembly."""

    def __init__(self, assembler: Assembler, search: Search):
        self._assembler = assembler
        self._search = search
        self._region = search.region

    def _place(self, moment: Moment | Landscape) -> str:
        return self._region.in_words(moment.residents, moment.cast)

    def _point_at(self, moment: Moment) -> Point | None:
        region = self._region
        if moment.cast.species.tolist() != region.cast.species.tolist():
            return None
        for point in self._search.points:
            offsets = region.cast.offsets(moment.residents, point.landscape.residents)
            if (abs(offsets) <= 1e-3 * region.widths_for(region.cast)).all():
                return point
        return None

    def _is_in_a_stretch(self, moment: Moment) -> bool:
        region = self._region
        if len(moment.cast) != len(region.cast):
            return False
        place = moment.residents[region.free]
        margin = 1e-3 * region.width
        stretches = self._search.stretches
        return any(np.all((a - margin <= place) & (place <= b + margin)) for a, b in stretches)

    def _fate(self, leg: Leg) -> str:
        """The predicate of a sentence on how a leg ends, and any that follow."""
        end = leg.moments[-1]
        place = self._place(end)
        if leg.ending == "dies":
            return f"evolves toward {place}, where it cannot persist: evolutionary suicide."
        if leg.ending == "leaves":
            return f"evolves out of this range, past {place}. Widen it to see more."
        if leg.ending == "runs away":
            return f"runs away, ever faster, past {place}."
        if leg.ending == "creeps":
            return f"evolves past {place}, ever more slowly, as selection fades. Drift takes over."
        if leg.ending == "is blocked":
            after = "It stays there." if leg.orbit.stays else "The theory ends there: simulate it."
            return f"evolves to {place}, where {leg.orbit.obstacle}. {after}"
        if leg.ending == "wanders":
            return f"does not come to rest: {self._ranges(leg)}.{self._chaos(leg)}"
        if self._is_in_a_stretch(end):
            return f"comes to rest at {place}, where selection has no direction. Drift decides."
        point = self._point_at(end)
        if point and point.verdict.convergence.verdict in ("unstable", "saddle"):
            return "is balanced on an unstable point, and chance decides where it goes."
        return f"evolves to {self._place(point.landscape) if point else place}."

    def _ranges(self, leg: Leg) -> str:
        end = leg.moments[-1]
        late = [each for each in leg.moments if each.time >= end.time / 2]
        traits = np.array([each.residents for each in late if len(each.cast) == len(end.cast)])
        spans = []
        for row, trait in np.argwhere(np.ptp(traits, axis=0) > 0)[:4]:
            low, high = traits[:, row, trait].min(), traits[:, row, trait].max()
            circles = 0 < end.cast.periods[row, trait] < high - low
            span = "goes round its circle" if circles else f"spans {low:.3g} to {high:.3g}"
            spans.append(f"{end.cast.label(row, trait)} {span}")
        return listed(spans)

    def _chaos(self, leg: Leg) -> str:
        end = leg.moments[-1]
        if len(end.cast) > len(end.cast.dimensions):
            return ""
        if end.cast.evolving(end.residents).sum() < 3:
            return " It is a cycle, since chaos needs three traits."
        landscape = leg.orbit.landscape()
        form = natural_form(end.cast, end.residents)
        until = end.time
        if form != self._assembler.form:  # the time in which dx/dt = gradient goes as far
            speed = landscape.variation()[0, 0, 0] / end.numbers[0]
            numbers = [moment.numbers[0] for moment in leg.moments]
            until = speed * np.trapezoid(numbers, [moment.time for moment in leg.moments])
        rate, error = lyapunov_of(landscape, landscape.steps(), 8 * until, 1.6 * until, form)[0]
        verdict = "no evidence of chaos, as on a cycle"
        if rate > 3 * error and rate * until > 1:  # a cycle's estimate is not exactly zero
            verdict = "chaotic, so replicate runs part ways"
        return f" Its Lyapunov exponent is {rate:.3g} ± {error:.2g}: {verdict}."

    def _losses(self, leg: Leg) -> str:
        """Sentences on the morphs that are lost on the way, and on numbers that fall to nothing."""
        words = ""
        for loss in leg.orbit.losses if leg.ending != "dies" else ():
            words += f" On the way, {self._region.in_words(loss.residents, loss.cast)} dies out."
        totals = np.array([moment.numbers.sum() for moment in leg.moments])
        if totals.min() < 1 <= totals[0]:
            place = self._place(leg.moments[np.argmax(totals < 1)])
            words += (
                f" Its numbers fall toward zero on the way, from {totals[0]:.4g} to under one "
                f"individual by {place}: a real population goes extinct."
            )
        elif leg.ending in ("dies", "leaves") and totals[-1] < totals[0] / 2:
            words += f" Its numbers fall on the way, from {totals[0]:.4g} to {totals[-1]:.4g}."
        return words

    def _branching(self, number: int) -> str:
        landscape, row = self._assembler.splits[number]
        who = self._region.in_words(landscape.residents[[row]], landscape.cast.of([row]))
        caveat = ", though a small population may take long to" * (number == 0)
        return f" There {'it' if len(landscape.cast) == 1 else who} splits in two{caveat}."

    def _ending(self) -> str:
        assembler = self._assembler
        leg = assembler.legs[-1]
        if leg.ending != "rests" or self._is_in_a_stretch(leg.moments[-1]):
            return ""
        landscape = leg.orbit.landscape()
        words = ""
        if assembler.outcome in (assembly.UNINVADABLE, assembly.LARGE_MUTANTS):
            point = self._point_at(leg.moments[-1])
            how = "held by the bounds" if point and point.kind == "boundary" else "as one cluster"
            words = f" There it stays, {how}" if len(landscape.cast) == 1 else " There each stays"
            words += f" ({_numbers_in(landscape.equilibrium)})."
        invader = ""
        if assembler.invader:
            row, traits = assembler.invader
            mutant = landscape.residents[[row]].copy()
            mutant[0, : len(traits)] = traits
            invader = self._region.in_words(mutant, landscape.cast.of([row]))
        return f"{words} {_OUTCOMES[assembler.outcome].format(invader)}"

    def paragraph(self, start: Landscape) -> str:
        """The whole of it."""
        count = len(start.cast)
        subject = "the population" if count == 1 else f"the population of {count} morphs"
        subject = "the community" if len(start.cast.dimensions) > 1 else subject
        words = f"From {self._place(start)}, {subject}"
        splits = itertools.count()
        legs = self._assembler.legs
        for leg, after in itertools.zip_longest(legs, legs[1:]):
            words += f" {self._fate(leg)}{self._losses(leg)}"
            if after and len(after.moments[0].cast) > len(leg.orbit.cast):
                words += f"{self._branching(next(splits))} The whole then"
            elif after:
                words += " If it is pushed off one way, it"
        return words + self._ending()


def _list_of(search: Search) -> list[str]:
    region = search.region
    low, high = (region.cast.in_words(each, on_circles=False) for each in region.corners)
    where = f"between {low} and {high}"
    if not search.points:
        return [f"No singular point was found {where}."]
    words = [f"Singular points found {where}:"]
    points = search.points
    for low, high in search.stretches:
        span = f"from {search.in_words(low)} to {search.in_words(high)}"
        words.append(f"- Every trait {span} is singular.")
        points = [each for each in points if np.any((each.place < low) | (high < each.place))]
    for point in points[:_LISTED]:
        verdict = point.verdict
        facts = {"convergence": verdict.convergence.verdict, "selection": verdict.selection.verdict}
        meaning = _MEANINGS[point.kind].format(**facts)
        if verdict.on_bound and point.kind != "boundary":
            meaning = f"held at a bound in some traits, and in the others it is {meaning}"
        numbers = _numbers_in(point.landscape.equilibrium)
        words.append(f"- {search.in_words(point.place)} is {meaning} ({numbers}).")
        each = zip(region.cast.species, verdict.selections, region.free, strict=True)
        selections = [
            f"{k.verdict} on {region.cast.name_of(s)}" for s, k, free in each if free.any()
        ]
        if len(region.cast) > 1:
            words[-1] += f" Selection is {listed(selections)}."
    if len(points) > _LISTED:
        words.append(f"- and {len(points) - _LISTED} more.")
    return words


def _by_substitutions(start: Landscape, region: Region, jump: Jump) -> Forecast:
    """Where fitness has no gradient, one random sequence of invasions stands in for the theory."""
    if not start.cast.can_mutate(start.residents).any():
        raise jump
    sequence = Sequence(start.equilibrium, np.random.default_rng(0))
    until = _MUTANTS / mutation_rates(start.equilibrium).sum()
    invasions = len(list(itertools.islice(sequence.jumps(until), _INVASIONS)))
    found = sequence.found or start.equilibrium
    end = Landscape(found.cast, found.residents, found.state)
    commonest = np.argsort(-end.numbers)[:_LISTED]
    words = [
        "Fitness jumps at the resident's own traits, so it has no gradient and no singular "
        "points. Here instead is one random sequence of rare mutants, from seed 0.",
        "",
        f"From {region.in_words(start.residents, start.cast)}, {invasions} invasions lead by time "
        f"{sequence.time:.4g} to {len(end.cast)} morphs ({_numbers_in(found)})"
        f"{f'. Then {sequence.obstacle}' * bool(sequence.obstacle)}. The commonest are:",
    ]
    for row in sorted(commonest, key=lambda row: end.residents[row].tolist()):
        who = region.in_words(end.residents[[row]], end.cast.of([row]))
        words.append(f"- {who} (N = {end.numbers[row]:.4g}).")
    broken = broken_assumptions(start.equilibrium)
    for caution in broken + broken_on_the_way(start.equilibrium, sequence.visits):
        words += ["", f"{caution.words}."]
    words += ["", "This holds for large populations with rare mutations."]
    return Forecast(region, Search(region, 0).table(), sequence.table(), end, False, words)


def _starts_for(region: Region) -> int | None:
    """Fewer than usual where each is slow."""
    if region.cast.resolved.body.has_age:
        return 40 if len(region.width) == 1 else 8
    return None if len(region.width) < 10 else 8


def _pace(start: Landscape) -> str:
    """A sentence on the predicted times, if mutants are too common to come one at a time."""
    chances = start.cast.mutation_chances(start.residents).max(axis=1)
    evolves = start.cast.can_mutate(start.residents).any(axis=1)
    mutants = (start.numbers * chances * evolves).max()
    if mutants <= 1:
        return ""
    return (
        f" Here about {mutants:,.0f} mutants arise in a generation, and they hinder each other. "
        "So a simulation may take far longer than the predicted times."
    )


def forecast(ecology: Description, start: Any, bounds: Any) -> Forecast:
    """Analyse an ecology within bounds, and follow the residents `start`."""
    cast, residents = cast_of(ecology, start)
    region = Region.around(cast, residents, bounds)
    landscape = Landscape(cast, np.clip(residents, *cast.walls))
    try:
        steps = landscape.steps()
    except Jump as jump:
        return _by_substitutions(landscape, region, jump)
    search = Search(region, _starts_for(region), on_bounds=True)
    assembler = Assembler(landscape, region, max(_MOST_SPECIES, len(cast))).run()
    words = [_Story(assembler, search).paragraph(landscape), "", *_list_of(search)]
    broken = [*broken_assumptions(landscape.equilibrium), *assembler.broken_assumptions()]
    told = {Topic.STRETCH, *(each.topic for each in broken)}  # the list of points has any stretch
    cautions = [each for each in search.all_cautions() if each.topic not in told]
    notes = [f"{each.words}." for each in (*cautions, *broken)]
    if steps.corners.any():
        notes.append(f"{landscape.corner_in_words(steps)} {NET_PULL}")
    if landscape.equilibrium.is_unstable:
        notes.append(
            "The resident's equilibrium number is unstable: only 'paired' would stay at it."
        )
    elif doubt := landscape.equilibrium.doubt():
        notes.append(f"{doubt}.")
    notes.append(f"This holds for large populations with rare, small mutations.{_pace(landscape)}")
    for note in dict.fromkeys(notes):
        words += ["", note]
    orbit = assembler.legs[-1].orbit
    end = orbit.landscape() if len(orbit.morphs) else orbit.last_to_live()
    return Forecast(region, search.table(), assembler.result().path, end, True, words)
