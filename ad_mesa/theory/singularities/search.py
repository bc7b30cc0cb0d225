"""Find and classify the points where the selection gradient vanishes."""

import contextlib
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ad_mesa.support import checks
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.solvers.lotka_volterra import NoEquilibrium
from ad_mesa.theory.cautions import Caution, Topic, one_of_each_topic, warn_of
from ad_mesa.theory.invasion.assumptions import across, broken_assumptions, broken_throughout
from ad_mesa.theory.invasion.derivatives import Jump
from ad_mesa.theory.invasion.discontinuities import is_on_a_ridge, jump_between, may_be_nonsmooth
from ad_mesa.theory.invasion.landscape import DifferenceSteps, Landscape
from ad_mesa.theory.region import Region, round_to_scale
from ad_mesa.theory.residents import EcologyOrCommunity
from ad_mesa.theory.singularities import candidates
from ad_mesa.theory.singularities.classification import (
    Classification,
    classify,
    lacks_mutual_invasibility,
)

_JUMPS_TOLD = 5
_POINTS_PROBED = 12  # for other states, and for whether they can split
_DIGITS = 10  # below the width of the box, to which a point is reported
_COLUMNS = ["kind", "convergence", "selection", "N", "slope", "curvature", "on_bound"]
_HELD = ["fixed", "none", np.nan]  # a held species' kind, selection and curvature


class SingularPoint(NamedTuple):
    """A singular point."""

    place: Floats
    landscape: Landscape
    steps: DifferenceSteps
    verdict: Classification

    @property
    def kind(self) -> str:
        """Its name, by the species that is nearest to branching."""
        return self.verdict.kind(self.verdict.selection)


class PointSearch:
    """The singular points of a region.

    Args:
        count: How many places to search from. With 0 it searches only from the seeds.
        seeds: Points near which there may be one.
        strict: Judge by signs alone, and so call nothing neutral.

    Attributes:
        stretches: The (2, n) boxes within which every point is singular.
        cautions: On what the points do not show.
    """

    def __init__(
        self,
        region: Region,
        count: int | None = None,
        on_bounds: bool = False,
        seeds: Iterable[Floats] = (),
        strict: bool = False,
    ):
        self.region = region
        self.points: list[SingularPoint] = []
        self.stretches: list[Floats] = []
        self.cautions: list[Caution] = []
        self._on_bounds = on_bounds
        self._strict = strict
        self._corner: Floats | None = None
        self._field = candidates.RootFinder(region)
        self._count = (200 if len(region.width) == 1 else 64) if count is None else count
        from_seeds = self._field.roots_from(list(seeds), on_bounds)
        for place in itertools.chain(self._candidates(), from_seeds):
            try:
                self._judge(place)
            except NoEquilibrium:
                continue
            except Jump as jump:
                self.cautions.append(Caution(Topic.JUMP_IN_FITNESS, str(jump)))
        self.points.sort(key=lambda point: point.place.tolist())

    def _candidates(self) -> Iterable[Floats]:
        box = self.region.box
        if not self._count:
            return []
        if box.shape[1] > 1:
            if self._field.is_flat(self._count):
                self.stretches = [box]
                return [box.mean(axis=0)]
            return self._field.roots_from(self._field.starts(self._count), self._on_bounds)
        isolated, stretches = self._field.scan(self._count)
        self.stretches = [np.reshape(each, (2, 1)) for each in stretches]
        return np.reshape([*isolated, *((low + high) / 2 for low, high in stretches)], (-1, 1))

    def _judge(self, place: Floats) -> None:
        region = self.region
        traits = region.traits_at(place)
        widths = region.widths_for(region.residents)
        for point in self.points:
            # A degenerate point is found less sharply, so its near neighbours are the same point.
            reach = 1e-3 if point.verdict.convergence.verdict == "neutral" else 1e-7
            offsets = region.residents.offsets(traits, point.landscape.traits)
            if np.all(abs(offsets) <= reach * widths):
                return
        landscape = Landscape(region.residents, traits)
        if not landscape.numbers.all():
            return
        steps = landscape.steps()
        verdict = classify(landscape, steps, region.free, widths, self._strict)
        if region.residents.d > 1 and verdict and is_on_a_ridge(landscape, 1e-5 * widths, False):
            self._corner = traits
        elif verdict and (self._on_bounds or not verdict.on_bound):
            self.points.append(SingularPoint(place, landscape, steps, verdict))
        elif len(place) > 1 and not verdict and (steps.sizes < 1e-7 * widths)[region.free].any():
            self._corner = traits

    def in_words(self, point: Floats) -> str:
        """A point as text."""
        return self.region.in_words(self.region.traits_at(point))

    def all_cautions(self) -> list[Caution]:
        """The cautions, with those that take further work to find."""
        cautions = list(self.cautions)
        for low, high in self.stretches:
            words = (
                f"The singular points are not isolated: every trait from {self.in_words(low)} to "
                f"{self.in_words(high)} is singular, and one row stands for them all"
            )
            cautions.append(Caution(Topic.STRETCH, words))
        if sum(point.verdict.convergence.verdict == "neutral" for point in self.points) > 10:
            words = "The singular points are not isolated; these are samples of them"
            cautions.append(Caution(Topic.NOT_ISOLATED, words))
        for place in self._jumps():
            words = (
                f"The rates jump at {self.region.in_words(place)}. It is no singular point, but "
                "evolution toward the worse side halts there"
            )
            cautions.append(Caution(Topic.JUMP_IN_RATES, words))
        if self._corner is not None:
            words = (
                f"Fitness has a corner near {self.region.in_words(self._corner)}. With several "
                "traits, a singular point on a corner can be missed: follow the canonical "
                "equation, or simulate"
            )
            cautions.append(Caution(Topic.CORNER, words))
        if self._field.cycling is not None:
            words = (
                f"At some traits, such as {self.in_words(self._field.cycling)}, the residents "
                "cycle by themselves. No singular point was sought there"
            )
            cautions.append(Caution(Topic.CYCLING, words))
        for point in self.points[:_POINTS_PROBED]:
            cautions += [Caution(Topic.BARRED_SPLIT, each) for each in self._barred_splits(point)]
            equilibrium = point.landscape.attractor
            if not equilibrium.is_unstable and (instability := equilibrium.instability()):
                cautions.append(Caution(Topic.DOUBTFUL_STATE, instability))
        return cautions + self.broken_assumptions()

    def broken_assumptions(self) -> list[Caution]:
        """Those at any of the points. That there is no point may also be due to one."""
        if not self.points:
            return broken_throughout(across(self.region))
        each = (broken_assumptions(point.landscape.attractor) for point in self.points)
        return one_of_each_topic(itertools.chain.from_iterable(each))

    def _barred_splits(self, point: SingularPoint) -> list[str]:
        """A sentence on each species that is at a branching point in name only."""
        region = self.region
        residents = region.residents
        if len(residents) == 1 or point.verdict.on_bound:
            return []
        widths = region.widths_for(residents)
        return [
            f"At {self.in_words(point.place)}, selection on {residents.name_of(residents.species[row])} is "
            "disruptive, but two close types cannot each invade the other. So rare mutations do "
            "not split it. Common ones may, if another species evolves fast enough to hold back "
            "the commoner type: simulate it"
            for row, selection in enumerate(point.verdict.selections)
            if point.verdict.kind(selection) == "branching"
            and lacks_mutual_invasibility(point.landscape, point.steps, row, region.free, widths)
        ]

    def _jumps(self) -> list[Floats]:
        """For one trait: the first few residents at which their own rates jump."""
        region = self.region
        found = []
        if len(region.width) > 1 or not may_be_nonsmooth(region.residents):
            return []
        grid = map(
            region.traits_at, np.linspace(region.box[0], region.box[1], self._count // 8 + 2)
        )
        for start, end in itertools.pairwise(grid):
            with contextlib.suppress(ArithmeticError, ValueError):  # nothing can live there
                if jump := jump_between(Landscape(region.residents, start), end):
                    found.append(jump[0])
        return found[:_JUMPS_TOLD]

    def traits_of(self, point: SingularPoint) -> Floats:
        """The values for the region's `columns`."""
        region = self.region
        residents = region.residents
        exact = point.landscape.traits
        rounded = np.clip(
            round_to_scale(exact, region.widths_for(residents), _DIGITS), *residents.bounds
        )
        rounded = np.where(abs(rounded) < 1e-9 * region.widths_for(residents), 0.0, rounded)
        is_given = (exact == region.corners).any(axis=0)
        return residents.wrapped(np.where(is_given, exact, rounded))[residents.trait_mask]

    def table(self) -> pd.DataFrame:
        """As `singular_points` returns it."""
        residents = self.region.residents
        resolved = residents.resolved
        columns = [*self.region.columns, *_COLUMNS]
        if len(resolved.members) > 1:
            columns += [
                f"N_{resolved.names[p]}"
                for each in residents.species
                for p in resolved.species[each]
            ]
        if len(resolved.species) > 1:
            words = ("kind", "selection", "curvature")
            columns += [
                f"{word}_{residents.name_of(each)}" for each in residents.species for word in words
            ]
        rows = []
        for point in self.points:
            convergence, selections, on_bound = verdict = point.verdict
            selection, curvature, _ = verdict.selection
            row = [*self.traits_of(point), point.kind, convergence.verdict, selection]
            row += [point.landscape.numbers.sum(), convergence.slope, curvature, on_bound]
            if len(resolved.members) > 1:
                row += point.landscape.attractor.mean.cells[residents.population_mask].tolist()
            if len(resolved.species) > 1:
                for each, free in zip(selections, self.region.free, strict=True):
                    judged = [verdict.kind(each), each.verdict, each.curvature]
                    row += judged if free.any() else _HELD
            rows.append(row)
        table = pd.DataFrame(rows, columns=columns).sort_values(self.region.columns)
        table.attrs["stretches"] = [each.tolist() for each in self.stretches]
        return table.reset_index(drop=True)


def singular_points(
    ecology: EcologyOrCommunity,
    bounds: Any = None,
    *,
    starts: int | None = None,
    include_bounds: bool = False,
) -> pd.DataFrame:
    """The viable residents at which the selection gradient is zero.

    Args:
        bounds: Where to look: (low, high) for each trait. The default is the ecology's bounds.
            For a community it is a dictionary by population, and a species left out is absent.
            A trait with low = high is held there, as is a species that is given one number.
        starts: The points to search from: 200 for one trait, else 64. With several traits, a
            point with a small basin can be missed; more starts make that less likely.
        include_bounds: Also list where selection presses traits against the ecology's bounds.

    Returns:
        A row for each, with its traits (`trait_0`, or `prey_0` from a dictionary) and:

        - `convergence` (stable, unstable, saddle or neutral), from `slope`: the largest real part
          among the eigenvalues of the Jacobian, weighted by how fast each trait evolves;
        - `selection` (disruptive, stabilising or neutral), from `curvature`: the Hessian's largest
          eigenvalue;
        - `kind`: branching, css, garden-of-eden or repellor; saddle; degenerate if either test is
          neutral; boundary if every trait is pressed against a bound; or kink if fitness has
          a corner there, or the gradient jumps across zero;
        - `N`, the equilibrium number, and `on_bound`.

        With several species, these speak of the one nearest to branching, and each has its own
        `kind_prey`, `selection_prey` and `curvature_prey`; for one that is held, these are fixed,
        none and NaN. Each population has its `N_prey`. A warning tells of a branching point at
        which two close types cannot live together.

        Where every trait in a stretch is singular, one row stands for them all, and a warning says
        so. The table's `attrs["stretches"]` lists the lowest and highest traits of each.
    """
    region = Region.within(ecology, bounds)
    count = None if starts is None else checks.count("starts", starts, low=2)
    search = PointSearch(region, count, include_bounds)
    residents = region.residents
    for row, trait in np.argwhere(region.free & ~residents.evolving(region.corners.mean(axis=0))):
        words = (
            f"Here {residents.label(row, trait)} is searched as if it could mutate, but it cannot. To "
            "hold it at a value, give that as both its bounds"
        )
        search.cautions.append(Caution(Topic.IMMUTABLE_TRAIT, words))
    warn_of(search.all_cautions())
    return search.table()
