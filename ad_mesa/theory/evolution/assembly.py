"""Community assembly: evolution through branchings and extinctions, to its end."""

import contextlib
import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from ad_mesa.support import checks
from ad_mesa.support.progress import Heartbeat
from ad_mesa.support.types import Booleans, Floats
from ad_mesa.theory.arguments import BoundsLike, TraitsLike, residents_of
from ad_mesa.theory.cautions import Caution, warn_of, warn_user
from ad_mesa.theory.errors import NoEquilibrium, Unsolved
from ad_mesa.theory.evolution.segments import Ending, Segment
from ad_mesa.theory.evolution.velocity import DIECKMANN_LAW, timed_form
from ad_mesa.theory.invasion.assumptions import broken_on_the_way
from ad_mesa.theory.invasion.derivatives import Function
from ad_mesa.theory.invasion.landscape import Landscape, checked_landscape
from ad_mesa.theory.region import Region, round_to_scale
from ad_mesa.theory.residents import AnyEcology, PathRow, Residents, padded
from ad_mesa.theory.singularities.classification import Classifier

UNINVADABLE = "uninvadable"
LARGE_MUTANTS = "invadable by large mutants"
NEAR_MUTANTS = "invadable without branching"
NEUTRAL = "neutral"
CYCLE = "cycle"
LIMIT = "species limit"
_OUTCOMES = {
    Ending.OSCILLATION: CYCLE,
    Ending.EXTINCTION: "suicide",
    Ending.EXIT: "runaway",
    Ending.BLOW_UP: "runaway",
    Ending.OBSTACLE: "blocked",
}

_SPLITS = 0.01 * 4.0 ** -np.arange(4)  # new branches' distances from their parent, in widths
_INVADING = 1e-9  # the least fitness, as a share of birth plus death, that is more than rounding
_SAME = 1e-4  # traits that differ by less than this share of the region's width are the same
_SCANNED = 2048  # the number of mutants that are tried in the search for a distant invader
_MAX_CHECKED = 24  # with more free traits than this, a point of rest is assumed to attract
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


class Assembler:
    """Follows residents through segments and branchings, until there is an `outcome`.

    Attributes:
        segments: The stretches of gradual evolution.
        splits: For each branching between them, its landscape and the row of the resident.
        invader: The row of a resident whose species a mutant can invade, and the mutant's traits.
        was_balanced: Whether the residents had to be pushed off an unstable point.
    """

    def __init__(self, landscape: Landscape, region: Region, max_species: int):
        self.region = region
        self.form = timed_form(landscape.residents, landscape.traits)
        self.segments: list[Segment] = []
        self.splits: list[tuple[Landscape, int]] = []
        self.invader: tuple[int, Floats] | None = None
        self.was_balanced = False
        self.outcome = ""
        self._limit = max_species
        self._first = self._start = landscape
        self._morphs = np.arange(len(landscape.residents))
        self._parents = [-1] * len(self._morphs)
        self._rows: list[PathRow] = []
        self._time = 0.0

    def run(self) -> "Assembler":
        """Follow one segment after another, until there is an outcome."""
        heartbeat = Heartbeat("the assembly, by species")
        while True:
            segment = Segment(self._start, self.region, self.form)
            self._record(segment)
            self.outcome = _OUTCOMES.get(segment.ending) or self._after_rest(segment)
            if self.outcome or len(self.segments) >= _MAX_SEGMENTS:
                self.outcome = self.outcome or CYCLE
                return self
            heartbeat(len(self._morphs), self._limit)

    def _record(self, segment: Segment) -> None:
        self.segments.append(segment)
        for time, residents, morphs, traits, numbers in segment.waypoints:
            rounded = self._rounded(residents, traits)
            self._rows += residents.rows(self._time + time, rounded, numbers, self._morphs[morphs])
        self._time += segment.waypoints[-1].time
        self._morphs = self._morphs[segment.orbit.morphs]

    def _rounded(self, residents: Residents, traits: Floats) -> Floats:
        rounded = round_to_scale(traits, self.region.widths_for(residents), _DIGITS)
        low, high = self.region.corners_for(residents)
        return np.where(low < high, np.clip(rounded, *residents.bounds), traits)

    def _after_rest(self, segment: Segment) -> str:
        """Return the outcome; or prepare the start of the next segment, and return ""."""
        landscape = segment.orbit.landscape()
        residents = landscape.residents
        widths = self.region.widths_for(residents)
        classifier = Classifier(landscape, widths)
        evolving = residents.evolving(landscape.traits)
        free = evolving & (abs(landscape.traits - residents.bounds) > _SAME * widths).all(axis=0)
        if segment.ending is Ending.REST and self._perturbed(landscape, free, widths):
            return ""
        rows = range(len(residents))
        verdicts = [classifier.selection(k, free).verdict for k in rows]
        axes = [_branching_direction(landscape, k, free[k], widths[k]) for k in rows]
        gains = [_fitness_on_both_sides(landscape, k, _SPLITS[0] * axes[k]).min() for k in rows]
        for k in rows:  # a path may rest very near a peak that is a corner, and not on it
            nearby = _fitness_on_both_sides(landscape, k, 10 * _SAME * axes[k])
            if nearby.max() < -_INVADING * landscape.rate_scale:
                verdicts[k] = "stabilising"

        def may_split(k: int) -> bool:
            if verdicts[k] != "disruptive":
                return verdicts[k] == "neutral" and gains[k] > 1e-14 * landscape.rate_scale
            # In coevolution, two mirrored branches have an equilibrium even if it cannot last.
            is_alone = len(residents.dimensions) == 1
            return is_alone or not classifier.lacks_mutual_invasibility(k, free)

        splitting = list(filter(may_split, np.argsort(np.negative(gains)).tolist()))
        if splitting and any(self._is_same(earlier, landscape) for earlier, _ in self.splits):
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
        is_neutral = "neutral" in verdicts or segment.ending is Ending.SLOWDOWN
        return NEUTRAL if is_neutral else UNINVADABLE

    def _perturbed(self, landscape: Landscape, free: Booleans, widths: Floats) -> bool:
        """If the residents rest on an unstable point, start the next segment a little off it."""
        if free.sum() > _MAX_CHECKED or landscape.steps.corners.any():
            return False
        try:
            verdict, slope, direction = Classifier(landscape, widths).convergence(free)
        except NoEquilibrium:  # they are at the edge of viability
            return False
        if verdict not in ("unstable", "saddle") or direction is None:
            return False
        delta = 10 * _SAME * direction / (direction / widths).flat[abs(direction / widths).argmax()]
        self._start = landscape.at(np.clip(landscape.traits + delta, *landscape.residents.bounds))
        self.was_balanced = True
        return slope > 0

    def _is_same(self, one: Landscape, other: Landscape) -> bool:
        """Whether two landscapes have the same residents, in any order."""
        if len(one.residents) != len(other.residents):
            return False
        offsets = other.residents.offsets(one.traits[:, None], other.traits)
        alike = (abs(offsets) < _SAME * self.region.widths_for(other.residents)).all(axis=2)
        alike &= one.residents.species[:, None] == other.residents.species
        return bool(alike.any(axis=1).all())

    def _branch(self, landscape: Landscape, row: int, axis: Floats) -> bool:
        """Start the next segment with two branches in place of one resident, if they coexist."""
        rows = np.append(np.arange(len(landscape.residents)), row)
        residents = landscape.residents.subset(rows)
        guess = landscape.attractor.state.subset(rows)
        guess.abundances[[row, -1]] /= 2
        for share in _SPLITS:
            traits = landscape.traits[rows]
            traits[[row, -1]] += np.outer([-share, share], axis)
            with contextlib.suppress(NoEquilibrium, Unsolved):
                branched = Landscape(residents, np.clip(traits, *residents.bounds), guess)
                if branched.numbers[[row, -1]].min() > 1e-3 * landscape.numbers[row]:
                    break
        else:
            return False
        self.splits.append((landscape, row))
        first = len(self._parents)
        self._parents += [int(self._morphs[row])] * 2
        self._morphs = np.append(self._morphs, first + 1)
        self._morphs[row] = first
        self._start = branched
        return True

    def broken_assumptions(self) -> list[Caution]:
        """The cautions that the path adds to those of its start, except on a way to extinction."""
        segments = [each for each in self.segments if each.ending is not Ending.EXTINCTION]
        path = [point for each in segments for point in each.waypoints if len(point.residents)]
        return broken_on_the_way(self._first.attractor, path)

    def result(self) -> Assembly:
        """The result that `assemble` returns."""
        orbit = self.segments[-1].orbit
        rows = []
        if len(orbit.morphs):
            traits = self._rounded(orbit.residents, orbit.traits)
            living = orbit.residents.rows(0.0, traits, orbit.numbers, self._morphs)
            rows = sorted(living, key=lambda row: (row[1], row[4:]))  # by species and traits
        final = self.region.residents.path_table(rows).drop(columns="time")
        for last in ("N", "morph"):
            final[last] = final.pop(last)
        path = self.region.residents.path_table(self._rows)
        path["parent"] = np.array(self._parents)[path["morph"]]
        path = path.drop_duplicates(["time", "morph"], ignore_index=True)
        path.attrs["is_timed"] = self.form == DIECKMANN_LAW
        path.attrs["rests"] = self.segments[-1].ending is Ending.REST and self.outcome != CYCLE
        return Assembly(final, path, self.outcome)


def _branching_direction(landscape: Landscape, row: int, free: Booleans, widths: Floats) -> Floats:
    """The direction in which a resident's mutants do best, one region's width long."""
    axis = np.zeros(len(free))
    among = np.flatnonzero(free)
    axis[among] = 1.0
    if len(among) > 1:
        block = np.ix_(among, among)
        variation = landscape.residents.variation(landscape.traits)[row].sum(axis=0)[block]
        curvature = landscape.hessian(row)[block]
        is_corner = np.isnan(np.diag(curvature))
        sizes = landscape.steps.sizes[row, among]
        cornered = np.diag(is_corner * landscape.rate_scale / sizes**2)
        weights = variation if np.diag(variation).all() else np.eye(len(among))
        values, vectors = np.linalg.eig(weights @ (np.nan_to_num(curvature) + cornered))
        axis[among] = vectors[:, values.real.argmax()].real
    return axis / (np.linalg.norm(axis / widths) or 1.0)


def _fitness_on_both_sides(landscape: Landscape, row: int, offset: Floats) -> Floats:
    """The fitness of two mutants, one to either side of a resident."""
    fitness, x, bounds = landscape.local_fitness(row)
    return fitness(np.clip(x + np.outer([-1, 1], offset[: len(x)]), *bounds))


def _losses(fitness: Function, low: Floats, high: Floats, units: Floats) -> Floats:
    """Minus the fitness at points of the unit box. It is huge where the user's functions fail."""
    try:
        with np.errstate(all="ignore"):
            return -np.nan_to_num(fitness(low + units * (high - low)), nan=-1e300, neginf=-1e300)
    except (ArithmeticError, ValueError):
        if len(units) == 1:
            return np.array([1e300])
        return np.concatenate([_losses(fitness, low, high, unit[None]) for unit in units])


def _minimum_near(start: Floats, loss: Function) -> "scipy.optimize.OptimizeResult":
    """A local minimum in the unit box, by the simplex method of Nelder and Mead."""
    options = {"maxfev": 60 * len(start)}
    settings = {"method": "Nelder-Mead", "bounds": [(0, 1)] * len(start), "options": options}
    return scipy.optimize.minimize(lambda unit: loss(unit[None])[0], start, **settings)


def _best_invader(
    landscape: Landscape, region: Region, evolving: Booleans
) -> tuple[int, Floats] | None:
    """A resident's row and the fittest mutant of its species in the region, if that invades."""
    residents = landscape.residents
    corners = region.corners_for(residents)
    best = None
    highest = _INVADING * landscape.rate_scale
    for row in np.unique(residents.species, return_index=True)[1]:
        fitness, x, _ = landscape.local_fitness(row)
        low, high = np.where(evolving[row], corners[:, row], landscape.traits[row])[:, : len(x)]
        loss = functools.partial(_losses, fitness, low, high)
        units = scipy.stats.qmc.Sobol(len(x), scramble=False).random(_SCANNED)
        units = np.vstack([units, np.ones(len(x))])
        # The residents are peaks of height 0, which must not hide a narrow one beside them.
        for start in units[np.argsort(loss(units))[: 1 if len(x) == 1 else 8]]:
            found = _minimum_near(start, loss)
            mutant = low + found.x * (high - low)
            kin = landscape.attractor.traits[residents.species == residents.species[row], : len(x)]
            is_new = (abs(kin - mutant) > _SAME * (high - low)).any(axis=1).all()
            if -found.fun > highest and is_new:
                highest = -found.fun
                best = int(row), padded(mutant, residents.d)
    return best


def assemble(
    ecology: AnyEcology, start: TraitsLike, bounds: BoundsLike = None, *, max_species: int = 12
) -> Assembly:
    """Follow evolution by small steps, through branchings and extinctions, to its end.

    Wherever the residents come to rest, the one under the most disruptive selection splits in two.
    The path's time is that of a Gillespie run, less the waits at branching points, which depend on
    chance. Without any mutation it is that of dx/dt = gradient.

    Args:
        ecology: An `Ecology` or a `Community`.
        start: One resident's traits, or several residents as the rows of a table. For a community,
            a dictionary of such by population.
        bounds: Where to look for large mutants, which also sets the scale of each trait. The
            default is the ecology's bounds, or else a stretch around the start.
        max_species: The most morphs to follow.

    Returns:
        The `residents` at the end, their `path`, and the `outcome`:

        - "uninvadable": no mutant within the bounds can invade;
        - "invadable by large mutants": no near one can, but some distant one can;
        - "cycle": the traits go round, wander, or branch and die out again, for ever;
        - "suicide": evolution leads to where nothing persists;
        - "species limit": it would branch again, beyond `max_species`;
        - "runaway": a trait goes far beyond the bounds, and on;
        - "neutral": selection fades, and leaves the rest to drift;
        - "invadable without branching": near mutants invade, but cannot live together;
        - "blocked": by a jump or a corner in fitness, or because numbers begin to cycle.

    Examples:
        Where competition is wider than the capacity, one morph evolves to the optimum and stays.

        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, theory
        >>> ecology = Ecology(GaussianKernel(2.0), GaussianCapacity(1000, 1.0))
        >>> result = theory.assemble(ecology, 0.5)
        >>> result.outcome, result.residents["N"].round().tolist()
        ('uninvadable', [1000.0])
    """
    residents, traits = residents_of(ecology, start)
    limit = checks.count("max_species", max_species, low=len(residents))
    region = Region.around(residents, traits, bounds)
    landscape = checked_landscape(residents, traits)
    warn_user(landscape.corner_note())
    assembler = Assembler(landscape, region, limit).run()
    if assembler.was_balanced:
        warn_user(
            "On the way the residents are balanced on an unstable point. Chance decides which way "
            "they leave it, and only one way is followed here"
        )
    orbit = assembler.segments[-1].orbit
    if orbit.obstacle:
        place = region.in_words(orbit.traits, orbit.residents)
        warn_user(f"At {place}, {orbit.obstacle}. Simulate to see more")
    warn_of(assembler.broken_assumptions())
    return assembler.result()
