"""The fitness of rare mutants among residents at their equilibrium, and its derivatives."""

import functools
import warnings
from typing import NamedTuple

import numpy as np

from ad_mesa.support.progress import Heartbeat
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.dispatch import attractor_of
from ad_mesa.theory.attractors.periodicity import check_period
from ad_mesa.theory.attractors.solvers.dynamics import EcologicalState
from ad_mesa.theory.attractors.solvers.lotka_volterra import NoEquilibrium
from ad_mesa.theory.cautions import warn_of
from ad_mesa.theory.invasion.assumptions import broken_assumptions
from ad_mesa.theory.invasion.derivatives import (
    Function,
    derivative,
    side_slopes,
    slopes,
    steps_and_corners,
)
from ad_mesa.theory.residents import Residents

CORNER_RULE = (
    "The gradient is taken as the net pull of the mutants that can invade, trait by trait."
)


class DifferenceSteps(NamedTuple):
    """How to differentiate at each resident, along each trait: both are (k, d)."""

    sizes: Floats
    corners: np.ndarray  # where fitness has one slope below the resident and another above


class LocalFitness(NamedTuple):
    """One resident without its padding: its mutants' fitness, its traits, and their walls."""

    fitness: Function
    traits: Floats
    bounds: Floats


class Landscape:
    """Fitness around each of some residents.

    Args:
        guess: The state of nearly the same residents, to stay by if there are several.
    """

    def __init__(self, residents: Residents, traits: Floats, guess: EcologicalState | None = None):
        self.residents = residents
        self.traits = traits
        self.attractor = attractor_of(residents, traits, guess)
        self.numbers = self.attractor.numbers
        if not self.numbers.any():
            raise NoEquilibrium(
                f"A resident at {residents.in_words(traits)} is not viable: it dies out, so there is "
                "nothing to invade"
            )

    def at(self, traits: Floats) -> "Landscape":
        """That of the same residents after a small change in their traits."""
        return Landscape(self.residents, traits, self.attractor.state)

    def of(self, rows: np.ndarray) -> "Landscape":
        """That of some of the residents."""
        return Landscape(
            self.residents.subset(rows), self.traits[rows], self.attractor.state.subset(rows)
        )

    def local_fitness(self, row: int) -> LocalFitness:
        """The view from one resident."""
        d = self.residents.dimension_of(row)
        fitness = functools.partial(self.attractor.growth, int(self.residents.species[row]))
        return LocalFitness(fitness, self.traits[row, :d], self.residents.bounds[:, row, :d])

    @functools.cached_property
    def rate_scale(self) -> float:
        """Birth plus death, which sets the scale of fitness and of its rounding."""
        return self.attractor.rate_scale()

    def steps(self) -> DifferenceSteps:
        """Good steps for differentiating at each resident."""
        steps = DifferenceSteps(np.ones(self.traits.shape), np.zeros(self.traits.shape, bool))
        for row, real in enumerate(self.residents.trait_mask):
            found = steps_and_corners(*self.local_fitness(row), self.rate_scale)
            steps.sizes[row, real], steps.corners[row, real] = found
        return steps

    def sides(self, steps: DifferenceSteps, row: int, trait: int) -> tuple[float, float]:
        """The slopes of fitness just below and just above one resident, in one trait."""
        fitness, x, bounds = self.local_fitness(row)
        return side_slopes(fitness, x, steps.sizes[row, trait], bounds, trait)

    def gradient(self, steps: DifferenceSteps) -> Floats:
        """The selection gradient at each resident, (k, d).

        At a corner it is what the canonical equation needs. Mutants on each side count only if they
        invade, so it is max(slope above, 0) + min(slope below, 0).
        """
        gradient = np.zeros(self.traits.shape)
        for row, sizes in enumerate(steps.sizes):
            fitness, x, bounds = self.local_fitness(row)
            gradient[row, : len(x)] = slopes(fitness, x, sizes[: len(x)], bounds)[0]
        for row, trait in np.argwhere(steps.corners):
            below, above = self.sides(steps, row, trait)
            gradient[row, trait] = np.fmax(above, 0) + np.fmin(below, 0)
        return gradient

    def one_sided_gradient(self, row: int, trait: int, step: float) -> float:
        """The gradient as at a corner, from a mutant on each side. It is 0 if both lose."""
        fitness, x, bounds = self.local_fitness(row)
        mutants = x + np.outer([-step, 0, step], np.arange(len(x)) == trait)
        below, above = np.diff(fitness(np.clip(mutants, *bounds))) / step
        return max(above, 0) + min(below, 0)

    def hessian(self, steps: DifferenceSteps, row: int) -> Floats:
        """∂²f/∂mutant² at one resident; NaN for a trait in which it has a corner."""
        fitness, x, bounds = self.local_fitness(row)
        sizes = steps.sizes[row, : len(x)]
        smooth = np.flatnonzero(~steps.corners[row, : len(x)])
        matrix = np.full((len(x), len(x)), np.nan)

        def gradients(points: Floats) -> Floats:
            mutants = np.tile(x, (len(points), 1))
            mutants[:, smooth] = points
            return np.array([slopes(fitness, y, sizes, bounds)[0, smooth] for y in mutants])

        if len(smooth):
            block = derivative(
                gradients, x[smooth], bounds[:, smooth], self.rate_scale / sizes.min()
            )
            matrix[np.ix_(smooth, smooth)] = (block + block.T) / 2
        return matrix

    def jacobian(self, steps: DifferenceSteps, among: np.ndarray) -> Floats:
        """∂gradient/∂residents, for the traits that a (k, d) mask picks, end to end."""
        heartbeat = Heartbeat("the Jacobian")

        def gradients(points: Floats) -> Floats:
            rows: list[Floats] = []
            for each in points:
                heartbeat(len(rows), len(points))
                moved = self.traits.copy()
                moved[among] = each
                rows.append(self.at(moved).gradient(steps)[among])
            return np.array(rows)

        x = self.traits[among]
        bounds = self.residents.bounds[:, among]
        sizes = steps.sizes[among]
        if len(self.residents) > 2:  # a search for the best steps would solve the ecology too often
            return slopes(gradients, x, sizes / 4, bounds)
        return derivative(gradients, x, bounds, self.rate_scale / sizes.min())

    def variation(self) -> Floats:
        """(k, d, d): what multiplies each gradient in the equation of Dieckmann and Law."""
        covariances = self.residents.variation(self.traits)
        return 0.5 * np.einsum("kq,kqij->kij", self.attractor.effective_sizes(), covariances)

    def corner_in_words(self, steps: DifferenceSteps) -> str:
        """A sentence on the first corner."""
        row, trait = np.argwhere(steps.corners)[0]
        below, above = (round(slope, 12) + 0.0 for slope in self.sides(steps, row, trait))
        return (
            f"Fitness has a corner at the resident {self.local_fitness(row).traits.tolist()}: in "
            f"{self.residents.label(row, trait)} its slope is {below:.6g} just below, and {above:.6g} "
            "just above."
        )


def checked_steps(landscape: Landscape, consequence: str) -> DifferenceSteps:
    """The steps, with a warning for the user if there is a corner."""
    steps = landscape.steps()
    if steps.corners.any():
        warnings.warn(f"{landscape.corner_in_words(steps)} {consequence}", stacklevel=3)
    return steps


def checked_landscape(residents: Residents, traits: Floats) -> Landscape:
    """The landscape, with warnings for the user where the theory may not hold for the residents."""
    check_period(residents, traits)
    landscape = Landscape(residents, traits)
    if not landscape.attractor.is_unstable and (instability := landscape.attractor.instability()):
        warnings.warn(instability, stacklevel=3)
    warn_of(broken_assumptions(landscape.attractor))
    return landscape
