"""Find and classify the points where the selection gradient vanishes."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ad_mesa.support import checks
from ad_mesa.support.types import Floats
from ad_mesa.theory.arguments import BoundsLike
from ad_mesa.theory.cautions import Caution, Topic, caution_on, one_of_each_topic, warn_of
from ad_mesa.theory.errors import Jump, NoEquilibrium
from ad_mesa.theory.invasion.assumptions import across, broken_assumptions, broken_throughout
from ad_mesa.theory.invasion.discontinuities import is_on_a_ridge, jump_between, may_be_nonsmooth
from ad_mesa.theory.invasion.landscape import Landscape
from ad_mesa.theory.region import Region, round_to_scale
from ad_mesa.theory.residents import AnyEcology
from ad_mesa.theory.singularities.candidates import RootFinder
from ad_mesa.theory.singularities.classification import Classification, Classifier

_MAX_JUMPS = 5  # that are reported
_MAX_PROBED = 12  # points that are tested for other stable states and for mutual invasibility
_DIGITS = 10  # to which a point is reported, counted from the leading digit of the box's width
_COLUMNS = ["kind", "convergence", "selection", "N", "slope", "curvature", "on_bound"]
_HELD = ["fixed", "none", np.nan]  # a held species' kind, selection and curvature


class SingularPoint(NamedTuple):
    """A singular point, at a `location` in the free traits of a region."""

    location: Floats
    landscape: Landscape
    verdict: Classification

    @property
    def kind(self) -> str:
        """The kind of point that it is for the species that is nearest to branching."""
        return self.verdict.kind(self.verdict.selection)


class PointSearch:
    """Finds and classifies the singular points of a region.

    Args:
        count: How many places to search from. With 0 it searches only from the seeds.
        on_bounds: Whether to keep points at which selection presses a trait against a bound.
        seeds: Places near which there may be a singular point.
        strict: Judge by signs alone, and so call nothing neutral.

    Attributes:
        stretches: The (2, n) boxes within which every point is singular.
        cautions: What the search met that the points do not show.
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
        self._finder = RootFinder(region)
        self._count = (200 if len(region.width) == 1 else 64) if count is None else count
        from_seeds = self._finder.roots_from(list(seeds), on_bounds)
        for place in itertools.chain(self._candidates(), from_seeds):
            try:
                self._judge(place)
            except NoEquilibrium:
                continue
            except Jump as jump:
                self.cautions.append(Caution(Topic.JUMP_IN_FITNESS, str(jump)))
        self.points.sort(key=lambda point: point.location.tolist())

    def _candidates(self) -> Iterable[Floats]:
        box = self.region.box
        if not self._count:
            return []
        if box.shape[1] > 1:
            if self._finder.is_flat(self._count):
                self.stretches = [box]
                return [box.mean(axis=0)]
            return self._finder.roots_from(self._finder.starts(self._count), self._on_bounds)
        isolated, stretches = self._finder.scan(self._count)
        self.stretches = [np.reshape(each, (2, 1)) for each in stretches]
        return np.reshape([*isolated, *((low + high) / 2 for low, high in stretches)], (-1, 1))

    def _judge(self, place: Floats) -> None:
        """Add a candidate to the points, if it is new and proves to be singular."""
        region = self.region
        traits = region.traits_at(place)
        widths = region.widths
        for point in self.points:
            # A degenerate point is found less sharply, so its near neighbours are the same point.
            reach = 1e-3 if point.verdict.convergence.verdict == "neutral" else 1e-7
            offsets = region.residents.offsets(traits, point.landscape.traits)
            if np.all(abs(offsets) <= reach * widths):
                return
        landscape = Landscape(region.residents, traits)
        if not landscape.numbers.all():
            return
        verdict = Classifier(landscape, widths, self._strict).classify(region.free)
        has_tiny_steps = (landscape.steps.sizes < 1e-7 * widths)[region.free].any()
        if region.residents.d > 1 and verdict and is_on_a_ridge(landscape, 1e-5 * widths, False):
            self._corner = traits
        elif verdict and (self._on_bounds or not verdict.on_bound):
            self.points.append(SingularPoint(place, landscape, verdict))
        elif len(place) > 1 and not verdict and has_tiny_steps:
            self._corner = traits

    def in_words(self, point: Floats) -> str:
        """A point as text."""
        return self.region.in_words(self.region.traits_at(point))

    def all_cautions(self) -> list[Caution]:
        """The `cautions`, together with those that take further work to find."""
        cautions = list(self.cautions)
        for stretch in self.stretches:
            low, high = map(self.in_words, stretch)
            cautions.append(caution_on(Topic.STRETCH, low=low, high=high))
        if sum(point.verdict.convergence.verdict == "neutral" for point in self.points) > 10:
            cautions.append(caution_on(Topic.NOT_ISOLATED))
        for traits in self._jumps():
            cautions.append(caution_on(Topic.JUMP_IN_RATES, place=self.region.in_words(traits)))
        if self._corner is not None:
            cautions.append(caution_on(Topic.CORNER, place=self.region.in_words(self._corner)))
        if self._finder.cycling is not None:
            cautions.append(caution_on(Topic.CYCLING, place=self.in_words(self._finder.cycling)))
        for point in self.points[:_MAX_PROBED]:
            cautions += self._barred_splits(point)
            if caveat := point.landscape.attractor.caveat():
                cautions.append(Caution(Topic.DOUBTFUL_STATE, caveat))
        return cautions + self.broken_assumptions()

    def broken_assumptions(self) -> list[Caution]:
        """The assumptions that fail at any point; or throughout the region, if it has no point."""
        if not self.points:
            return broken_throughout(across(self.region))
        each = (broken_assumptions(point.landscape.attractor) for point in self.points)
        return one_of_each_topic(itertools.chain.from_iterable(each))

    def _barred_splits(self, point: SingularPoint) -> Iterator[Caution]:
        """A caution for each species that is at a branching point, but cannot split there."""
        residents = self.region.residents
        if len(residents) == 1 or point.verdict.on_bound:
            return
        classifier = Classifier(point.landscape, self.region.widths)
        for row, selection in enumerate(point.verdict.selections):
            is_branching = point.verdict.kind(selection) == "branching"
            if is_branching and classifier.lacks_mutual_invasibility(row, self.region.free):
                name = residents.name_of(residents.species[row])
                yield caution_on(Topic.BARRED_SPLIT, place=self.in_words(point.location), name=name)

    def _jumps(self) -> list[Floats]:
        """For a single trait, the first few values at which the residents' own rates jump."""
        region = self.region
        if len(region.width) > 1 or not may_be_nonsmooth(region.residents):
            return []
        found = []
        grid = np.linspace(region.box[0], region.box[1], self._count // 8 + 2)
        for start, end in itertools.pairwise(map(region.traits_at, grid)):
            with contextlib.suppress(ArithmeticError, ValueError):  # nothing can live there
                if jump := jump_between(Landscape(region.residents, start), end):
                    found.append(jump[0])
        return found[:_MAX_JUMPS]

    def traits_of(self, point: SingularPoint) -> Floats:
        """A point's traits as they are reported, in the order of the region's `columns`."""
        residents = self.region.residents
        widths = self.region.widths
        exact = point.landscape.traits
        rounded = np.clip(round_to_scale(exact, widths, _DIGITS), *residents.bounds)
        rounded = np.where(abs(rounded) < 1e-9 * widths, 0.0, rounded)
        is_given = (exact == self.region.corners).any(axis=0)
        return residents.wrapped(np.where(is_given, exact, rounded))[residents.trait_mask]

    def table(self) -> pd.DataFrame:
        """The table that `singular_points` returns."""
        residents = self.region.residents
        resolved = residents.resolved
        columns = [*self.region.columns, *_COLUMNS]
        if len(resolved.members) > 1:
            populations = [k for each in residents.species for k in resolved.species[each]]
            columns += [f"N_{resolved.names[k]}" for k in populations]
        if len(resolved.species) > 1:
            for name in map(residents.name_of, residents.species):
                columns += [f"kind_{name}", f"selection_{name}", f"curvature_{name}"]
        rows = []
        for point in self.points:
            convergence, selections, on_bound = verdict = point.verdict
            selection, curvature, _ = verdict.selection
            row = [*self.traits_of(point), point.kind, convergence.verdict, selection]
            row += [point.landscape.numbers.sum(), convergence.slope, curvature, on_bound]
            if len(resolved.members) > 1:
                row += point.landscape.attractor.mean.abundances[residents.population_mask].tolist()
            if len(resolved.species) > 1:
                for each, free in zip(selections, self.region.free, strict=True):
                    judged = [verdict.kind(each), each.verdict, each.curvature]
                    row += judged if free.any() else _HELD
            rows.append(row)
        table = pd.DataFrame(rows, columns=columns).sort_values(self.region.columns)
        table.attrs["stretches"] = [each.tolist() for each in self.stretches]
        return table.reset_index(drop=True)


def singular_points(
    ecology: AnyEcology,
    bounds: BoundsLike = None,
    *,
    starts: int | None = None,
    include_bounds: bool = False,
) -> pd.DataFrame:
    """The viable residents at which the selection gradient is zero.

    Args:
        ecology: An `Ecology` or a `Community`.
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

    Examples:
        Competition that is narrower than the capacity makes the optimum a branching point.

        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, theory
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> theory.singular_points(ecology, (-2, 2))[["trait_0", "kind", "N"]].values.tolist()
        [[0.0, 'branching', 1000.0]]
    """
    region = Region.within(ecology, bounds)
    count = None if starts is None else checks.count("starts", starts, low=2)
    search = PointSearch(region, count, include_bounds)
    evolving = region.residents.evolving(region.corners.mean(axis=0))
    for row, trait in np.argwhere(region.free & ~evolving):
        label = region.residents.label(row, trait)
        search.cautions.append(caution_on(Topic.IMMUTABLE_TRAIT, trait=label))
    warn_of(search.all_cautions())
    return search.table()
