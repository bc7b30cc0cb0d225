"""Evolution through branchings and extinctions, to its end."""

import contextlib
import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from ad_mesa.support import checks
from ad_mesa.support.progress import Heartbeat
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.solvers.lotka_volterra import NoEquilibrium, Unsolved
from ad_mesa.theory.cautions import Caution, warn_of
from ad_mesa.theory.evolution.segments import Segment, follow
from ad_mesa.theory.evolution.velocity import DIECKMANN_LAW, timed_form
from ad_mesa.theory.invasion.assumptions import Visit, broken_on_the_way
from ad_mesa.theory.invasion.derivatives import Function
from ad_mesa.theory.invasion.landscape import (
    CORNER_RULE,
    DifferenceSteps,
    Landscape,
    checked_landscape,
    checked_steps,
)
from ad_mesa.theory.region import Region, round_to_scale
from ad_mesa.theory.residents import EcologyOrCommunity, Residents, residents_of
from ad_mesa.theory.singularities.classification import (
    convergence_of,
    lacks_mutual_invasibility,
    selection_on,
)

UNINVADABLE = "uninvadable"
LARGE_MUTANTS = "invadable by large mutants"
NEAR_MUTANTS = "invadable without branching"
NEUTRAL = "neutral"
CYCLE = "cycle"
SUICIDE = "suicide"
LIMIT = "species limit"
RUNAWAY = "runaway"
BLOCKED = "blocked"
_OUTCOMES = {"wanders": CYCLE, "dies": SUICIDE, "leaves": RUNAWAY, "runs away": RUNAWAY}

_SPLITS = 0.01 * 4.0 ** -np.arange(4)  # how far twins start from their parent, in region widths
_INVADING = 1e-9  # fitness, as a share of birth plus death, that is more than rounding
_SAME = 1e-4  # in region widths
_SCANNED = 2048
_MAX_CHECKED = 24  # traits in all, beyond which a point of rest is taken to attract
_MAX_SEGMENTS = 200
_DIGITS = 6


class Assembly(NamedTuple):
    """Where evolution leads.

    Attributes:
        residents: A row for each morph at the end, with its traits and `N`.
        path: A table like `canonical_equation`'s, with each morph's `parent`, or −1.
        outcome: How it ended; see `assemble`.
    """

    residents: pd.DataFrame
    path: pd.DataFrame
    outcome: str


class Split(NamedTuple):
    """The residents at which one of them branched."""

    landscape: Landscape
    row: int


class Assembler:
    """Follows residents to the `outcome`.

    Attributes:
        legs: The stretches between branchings, and `splits` the branchings.
        invader: The row of a resident whose species a mutant can invade, and the mutant's traits.
        was_balanced: Whether it had to be pushed off an unstable point.
    """

    def __init__(self, landscape: Landscape, region: Region, max_species: int):
        self.region = region
        self.form = timed_form(landscape.residents, landscape.traits)
        self.segments: list[Segment] = []
        self.splits: list[Split] = []
        self.invader: tuple[int, Floats] | None = None
        self.was_balanced = False
        self.outcome = ""
        self._limit = max_species
        self._first = self._start = landscape
        self._morphs = np.arange(len(landscape.residents))
        self._parents = [-1] * len(self._morphs)
        self._rows: list[tuple] = []
        self._time = 0.0

    def run(self) -> "Assembler":
        """Go on to the end."""
        heartbeat = Heartbeat("the assembly, by species")
        while self.step():
            heartbeat(len(self._morphs), self._limit)
        return self

    def step(self) -> bool:
        """Follow one leg, and prepare the next. False once there is an outcome."""
        segment = follow(self._start, self.region, self.form)
        self._record(segment)
        if segment.ending in ("rests", "creeps"):
            self.outcome = self._after_rest(segment.orbit.landscape(), segment.ending)
        else:
            self.outcome = _OUTCOMES.get(segment.ending, BLOCKED)
        if not self.outcome and len(self.segments) >= _MAX_SEGMENTS:
            self.outcome = CYCLE
        return not self.outcome

    def _record(self, segment: Segment) -> None:
        self.segments.append(segment)
        for time, residents, morphs, traits, numbers in segment.waypoints:
            rows = residents.rows(self._rounded(residents, traits), numbers, self._morphs[morphs])
            self._rows += [(self._time + time, *row) for row in rows]
        self._time += segment.waypoints[-1].time
        self._morphs = self._morphs[segment.orbit.morphs]

    def _rounded(self, residents: Residents, traits: Floats) -> Floats:
        rounded = round_to_scale(traits, self.region.widths_for(residents), _DIGITS)
        low, high = self.region.corners_for(residents)
        return np.where(low < high, np.clip(rounded, *residents.bounds), traits)

    def _after_rest(self, landscape: Landscape, ending: str) -> str:
        """The outcome; or nothing, with the start of the next leg in place."""
        residents = landscape.residents
        widths = self.region.widths_for(residents)
        steps = landscape.steps()
        evolving = residents.evolving(landscape.traits)
        free = evolving & (abs(landscape.traits - residents.bounds) > _SAME * widths).all(axis=0)
        if ending == "rests" and self._pushed_off(landscape, steps, free, widths):
            return ""
        selections = [
            selection_on(landscape, steps, k, free, widths) for k in range(len(residents))
        ]
        verdicts = [each.verdict for each in selections]
        axes = [
            _widest_axis(landscape, steps, k, free[k], widths[k]) for k in range(len(residents))
        ]
        gains = np.array([_beside(landscape, k, _SPLITS[0] * x).min() for k, x in enumerate(axes)])
        for k, axis in enumerate(axes):  # a path may rest a hair from a peak that is a corner
            if _beside(landscape, k, 10 * _SAME * axis).max() < -_INVADING * landscape.rate_scale:
                verdicts[k] = "stabilising"
        splitting = [
            k
            for k in np.argsort(-gains)
            if verdicts[k] == "disruptive"
            or (verdicts[k] == "neutral" and gains[k] > 1e-14 * landscape.rate_scale)
        ]
        if (
            len(residents.dimensions) > 1
        ):  # mirrored twins have an equilibrium even if it cannot last
            splitting = [
                k
                for k in splitting
                if verdicts[k] == "neutral"
                or not lacks_mutual_invasibility(landscape, steps, k, free, widths)
            ]
        if splitting and any(self._is_same(each.landscape, landscape) for each in self.splits):
            return CYCLE
        if splitting and len(residents) >= self._limit:
            return LIMIT
        if any(self._branch(landscape, row, axes[row]) for row in splitting):
            return ""
        self.invader = _best_invader(landscape, self.region, evolving)
        if "disruptive" in verdicts:
            return NEAR_MUTANTS
        if self.invader:
            return LARGE_MUTANTS
        return NEUTRAL if "neutral" in verdicts or ending == "creeps" else UNINVADABLE

    def _pushed_off(
        self, landscape: Landscape, steps: DifferenceSteps, free: np.ndarray, widths: Floats
    ) -> bool:
        """Where symmetry or the start has left the residents on an unstable point, nudge them."""
        if free.sum() > _MAX_CHECKED or steps.corners.any():
            return False
        try:
            verdict, slope, direction = convergence_of(landscape, steps, free, widths)
        except NoEquilibrium:  # at the brink
            return False
        if verdict not in ("unstable", "saddle") or direction is None:
            return False
        nudge = 10 * _SAME * direction / (direction / widths).flat[abs(direction / widths).argmax()]
        self._start = landscape.at(np.clip(landscape.traits + nudge, *landscape.residents.bounds))
        self.was_balanced = True
        return slope > 0

    def _is_same(self, one: Landscape, other: Landscape) -> bool:
        """Whether they have the same residents, in any order."""
        if len(one.residents) != len(other.residents):
            return False
        offsets = other.residents.offsets(one.traits[:, None], other.traits)
        alike = (abs(offsets) < _SAME * self.region.widths_for(other.residents)).all(axis=2)
        return bool(
            (alike & (one.residents.species[:, None] == other.residents.species)).any(axis=1).all()
        )

    def _branch(self, landscape: Landscape, row: int, axis: Floats) -> bool:
        """Start the next leg with twins in place of one resident, if they can live together."""
        rows = np.append(np.arange(len(landscape.residents)), row)
        residents = landscape.residents.subset(rows)
        guess = landscape.attractor.state.subset(rows)
        guess.cells[[row, -1]] /= 2
        for share in _SPLITS:
            traits = landscape.traits[rows]
            traits[[row, -1]] += np.outer([-share, share], axis)
            with contextlib.suppress(NoEquilibrium, Unsolved):
                twins = Landscape(residents, np.clip(traits, *residents.bounds), guess)
                if twins.numbers[[row, -1]].min() > 1e-3 * landscape.numbers[row]:
                    break
        else:
            return False
        self.splits.append(Split(landscape, row))
        first = len(self._parents)
        self._parents += [int(self._morphs[row])] * 2
        self._morphs = np.append(self._morphs, first + 1)
        self._morphs[row] = first
        self._start = twins
        return True

    def broken_assumptions(self) -> list[Caution]:
        """The cautions that the path adds to those of its start. Suicide speaks for itself."""
        segments = [segment for segment in self.segments if segment.ending != "dies"]
        waypoints = (
            waypoint
            for segment in segments
            for waypoint in segment.waypoints
            if len(waypoint.residents)
        )
        path = [Visit(each.residents, each.traits, each.numbers) for each in waypoints]
        return broken_on_the_way(self._first.attractor, path)

    def result(self) -> Assembly:
        """As `assemble` returns it."""
        orbit = self.segments[-1].orbit
        rows = []
        if len(orbit.morphs):
            traits = self._rounded(orbit.residents, orbit.traits)
            living = orbit.residents.rows(traits, orbit.numbers, self._morphs)
            rows = [(0.0, *row) for row in sorted(living, key=lambda row: (row[0], row[3:]))]
        final = self.region.residents.path_table(rows).drop(columns="time")
        for last in ("N", "morph"):
            final[last] = final.pop(last)
        path = self.region.residents.path_table(self._rows)
        path["parent"] = np.array(self._parents)[path["morph"]]
        path = path.drop_duplicates(["time", "morph"], ignore_index=True)
        path.attrs["is_timed"] = self.form == DIECKMANN_LAW
        path.attrs["rests"] = self.segments[-1].ending == "rests" and self.outcome != CYCLE
        return Assembly(final, path, self.outcome)


def _widest_axis(
    landscape: Landscape, steps: DifferenceSteps, row: int, free: np.ndarray, widths: Floats
) -> Floats:
    """The direction in which a resident's mutants do best, one region's width long."""
    axis = np.zeros(len(free))
    among = np.flatnonzero(free)
    axis[among] = 1.0
    if len(among) > 1:
        block = np.ix_(among, among)
        variation = landscape.residents.variation(landscape.traits)[row].sum(axis=0)[block]
        curvature = landscape.hessian(steps, row)[block]
        cornered = np.diag(
            np.isnan(np.diag(curvature)) * landscape.rate_scale / steps.sizes[row, among] ** 2
        )
        weights = variation if np.diag(variation).all() else np.eye(len(among))
        values, vectors = np.linalg.eig(weights @ (np.nan_to_num(curvature) + cornered))
        axis[among] = vectors[:, values.real.argmax()].real
    return axis / (np.linalg.norm(axis / widths) or 1.0)


def _beside(landscape: Landscape, row: int, offset: Floats) -> Floats:
    """The fitness of two mutants, one to either side of a resident."""
    fitness, x, bounds = landscape.local_fitness(row)
    return fitness(np.clip(x + np.outer([-1, 1], offset[: len(x)]), *bounds))


def _losses(fitness: Function, low: Floats, high: Floats, units: Floats) -> Floats:
    """−fitness at points of the unit box. Where the user's functions fail, nothing can live."""
    try:
        with np.errstate(all="ignore"):
            return -np.nan_to_num(fitness(low + units * (high - low)), nan=-1e300, neginf=-1e300)
    except (ArithmeticError, ValueError):
        if len(units) == 1:
            return np.array([1e300])
        return np.concatenate([_losses(fitness, low, high, unit[None]) for unit in units])


def _best_invader(
    landscape: Landscape, region: Region, evolving: np.ndarray
) -> tuple[int, Floats] | None:
    """A resident's row and the fittest mutant of its species in the region, if that invades."""
    residents = landscape.residents
    corners = region.corners_for(residents)
    best = _INVADING * landscape.rate_scale, None
    for row in np.unique(residents.species, return_index=True)[1]:
        fitness, x, _ = landscape.local_fitness(row)
        low, high = np.where(evolving[row], corners[:, row], landscape.traits[row])[:, : len(x)]

        loss = functools.partial(_losses, fitness, low, high)
        units = scipy.stats.qmc.Sobol(len(x), scramble=False).random(_SCANNED)
        units = np.vstack([units, np.ones(len(x))])
        # The residents are peaks of height 0, which must not hide a narrow one beside them.
        for start in units[np.argsort(loss(units))[: 1 if len(x) == 1 else 8]]:
            found = scipy.optimize.minimize(
                lambda unit, loss=loss: loss(unit[None])[0],
                start,
                method="Nelder-Mead",
                bounds=[(0, 1)] * len(x),
                options={"maxfev": 60 * len(x)},
            )
            mutant = low + found.x * (high - low)
            kin = landscape.attractor.traits[residents.species == residents.species[row], : len(x)]
            is_new = (abs(kin - mutant) > _SAME * (high - low)).any(axis=1).all()
            if -found.fun > best[0] and is_new:
                best = -found.fun, (row, mutant)  # type: ignore[assignment]
    return best[1]


def assemble(
    ecology: EcologyOrCommunity, start: Any, bounds: Any = None, *, max_species: int = 12
) -> Assembly:
    """Follow evolution by small steps, through branchings and extinctions, to its end.

    Wherever the residents come to rest, the one under the most disruptive selection splits in two.
    The path's time is that of a Gillespie run, less the waits at branching points, which depend on
    chance. Without any mutation it is that of dx/dt = gradient.

    Args:
        start: One resident, or several as rows; for a community, a dictionary of such.
        bounds: Where to look for large mutants, which also sets the scale of each trait. The
            default is the ecology's bounds, or else a stretch around the start.
        max_species: The most morphs to follow.

    Returns:
        The `traits` at the end, their `path`, and the `outcome`:

        - "uninvadable": no mutant within the bounds can invade;
        - "invadable by large mutants": no near one can, but some distant one can;
        - "cycle": the traits go round, wander, or branch and die out again, for ever;
        - "suicide": evolution leads to where nothing persists;
        - "species limit": it would branch again, beyond `max_species`;
        - "runaway": a trait goes far beyond the bounds, and on;
        - "neutral": selection fades, and leaves the rest to drift;
        - "invadable without branching": near mutants invade, but cannot live together;
        - "blocked": by a jump or a corner in fitness, or because numbers begin to cycle.
    """
    residents, traits = residents_of(ecology, start)
    limit = checks.count("max_species", max_species, low=len(residents))
    region = Region.around(residents, traits, bounds)
    landscape = checked_landscape(residents, traits)
    checked_steps(landscape, CORNER_RULE)
    assembler = Assembler(landscape, region, limit).run()
    for caution in cautions_about(assembler):
        warnings.warn(caution, stacklevel=2)
    warn_of(assembler.broken_assumptions())
    return assembler.result()


def cautions_about(assembler: Assembler) -> list[str]:
    """Sentences on what the outcome alone does not show."""
    cautions = []
    orbit = assembler.segments[-1].orbit
    if assembler.was_balanced:
        cautions.append(
            "On the way the residents are balanced on an unstable point. Chance decides which way "
            "they leave it, and only one way is followed here"
        )
    if orbit.obstacle:
        place = assembler.region.in_words(orbit.traits, orbit.residents)
        cautions.append(f"At {place}, {orbit.obstacle}. Simulate to see more")
    return cautions
