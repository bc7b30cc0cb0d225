"""The fitness of rare mutants among residents at their equilibrium, and its derivatives."""

import functools
import warnings
from typing import NamedTuple

import numpy as np

from ad_mesa.support.progress import Heartbeat
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.dispatch import equilibrium_of
from ad_mesa.theory.attractors.periodicity import check_period
from ad_mesa.theory.attractors.solvers.dynamics import State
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
from ad_mesa.theory.residents import Cast

NET_PULL = "The gradient is taken as the net pull of the mutants that can invade, trait by trait."


class Steps(NamedTuple):
    """How to differentiate at each resident, along each trait: both are (k, d)."""

    sizes: Floats
    corners: np.ndarray  # where fitness has one slope below the resident and another above


class Place(NamedTuple):
    """One resident without its padding: its mutants' fitness, its traits, and their walls."""

    fitness: Function
    traits: Floats
    walls: Floats


class Landscape:
    """Fitness around each of some residents.

    Args:
        guess: The state of nearly the same residents, to stay by if there are several.
    """

    def __init__(self, cast: Cast, residents: Floats, guess: State | None = None):
        self.cast = cast
        self.residents = residents
        self.equilibrium = equilibrium_of(cast, residents, guess)
        self.numbers = self.equilibrium.numbers
        if not self.numbers.any():
            raise NoEquilibrium(
                f"A resident at {cast.in_words(residents)} is not viable: it dies out, so there is "
                "nothing to invade"
            )

    def at(self, residents: Floats) -> "Landscape":
        """That of the same residents after a small change in their traits."""
        return Landscape(self.cast, residents, self.equilibrium.state)

    def of(self, rows: np.ndarray) -> "Landscape":
        """That of some of the residents."""
        return Landscape(self.cast.of(rows), self.residents[rows], self.equilibrium.state.of(rows))

    def place(self, row: int) -> Place:
        """The view from one resident."""
        d = self.cast.dimension_of(row)
        fitness = functools.partial(self.equilibrium.growth, int(self.cast.species[row]))
        return Place(fitness, self.residents[row, :d], self.cast.walls[:, row, :d])

    @functools.cached_property
    def size(self) -> float:
        """Birth plus death, which sets the scale of fitness and of its rounding."""
        return self.equilibrium.size()

    def steps(self) -> Steps:
        """Good steps for differentiating at each resident."""
        steps = Steps(np.ones(self.residents.shape), np.zeros(self.residents.shape, bool))
        for row, real in enumerate(self.cast.real):
            found = steps_and_corners(*self.place(row), self.size)
            steps.sizes[row, real], steps.corners[row, real] = found
        return steps

    def sides(self, steps: Steps, row: int, trait: int) -> tuple[float, float]:
        """The slopes of fitness just below and just above one resident, in one trait."""
        fitness, x, walls = self.place(row)
        return side_slopes(fitness, x, steps.sizes[row, trait], walls, trait)

    def gradient(self, steps: Steps) -> Floats:
        """The selection gradient at each resident, (k, d).

        At a corner it is what the canonical equation needs. Mutants on each side count only if they
        invade, so it is max(slope above, 0) + min(slope below, 0).
        """
        gradient = np.zeros(self.residents.shape)
        for row, sizes in enumerate(steps.sizes):
            fitness, x, walls = self.place(row)
            gradient[row, : len(x)] = slopes(fitness, x, sizes[: len(x)], walls)[0]
        for row, trait in np.argwhere(steps.corners):
            below, above = self.sides(steps, row, trait)
            gradient[row, trait] = np.fmax(above, 0) + np.fmin(below, 0)
        return gradient

    def net_pull(self, row: int, trait: int, step: float) -> float:
        """The gradient as at a corner, from a mutant on each side. It is 0 if both lose."""
        fitness, x, walls = self.place(row)
        mutants = x + np.outer([-step, 0, step], np.arange(len(x)) == trait)
        below, above = np.diff(fitness(np.clip(mutants, *walls))) / step
        return max(above, 0) + min(below, 0)

    def hessian(self, steps: Steps, row: int) -> Floats:
        """∂²f/∂mutant² at one resident; NaN for a trait in which it has a corner."""
        fitness, x, walls = self.place(row)
        sizes = steps.sizes[row, : len(x)]
        smooth = np.flatnonzero(~steps.corners[row, : len(x)])
        matrix = np.full((len(x), len(x)), np.nan)

        def gradients(points: Floats) -> Floats:
            mutants = np.tile(x, (len(points), 1))
            mutants[:, smooth] = points
            return np.array([slopes(fitness, y, sizes, walls)[0, smooth] for y in mutants])

        if len(smooth):
            block = derivative(gradients, x[smooth], walls[:, smooth], self.size / sizes.min())
            matrix[np.ix_(smooth, smooth)] = (block + block.T) / 2
        return matrix

    def jacobian(self, steps: Steps, among: np.ndarray) -> Floats:
        """∂gradient/∂residents, for the traits that a (k, d) mask picks, end to end."""
        heartbeat = Heartbeat("the Jacobian")

        def gradients(points: Floats) -> Floats:
            rows: list[Floats] = []
            for each in points:
                heartbeat(len(rows), len(points))
                moved = self.residents.copy()
                moved[among] = each
                rows.append(self.at(moved).gradient(steps)[among])
            return np.array(rows)

        x = self.residents[among]
        walls = self.cast.walls[:, among]
        sizes = steps.sizes[among]
        if len(self.cast) > 2:  # a search for the best steps would solve the ecology too often
            return slopes(gradients, x, sizes / 4, walls)
        return derivative(gradients, x, walls, self.size / sizes.min())

    def variation(self) -> Floats:
        """(k, d, d): what multiplies each gradient in the equation of Dieckmann and Law."""
        covariances = self.cast.variation(self.residents)
        return 0.5 * np.einsum("kq,kqij->kij", self.equilibrium.breeders(), covariances)

    def corner_in_words(self, steps: Steps) -> str:
        """A sentence on the first corner."""
        row, trait = np.argwhere(steps.corners)[0]
        below, above = (round(slope, 12) + 0.0 for slope in self.sides(steps, row, trait))
        return (
            f"Fitness has a corner at the resident {self.place(row).traits.tolist()}: in "
            f"{self.cast.label(row, trait)} its slope is {below:.6g} just below, and {above:.6g} "
            "just above."
        )


def checked_steps(landscape: Landscape, consequence: str) -> Steps:
    """The steps, with a warning for the user if there is a corner."""
    steps = landscape.steps()
    if steps.corners.any():
        warnings.warn(f"{landscape.corner_in_words(steps)} {consequence}", stacklevel=3)
    return steps


def checked_landscape(cast: Cast, residents: Floats) -> Landscape:
    """The landscape, with warnings for the user where the theory may not hold for the residents."""
    check_period(cast, residents)
    landscape = Landscape(cast, residents)
    if not landscape.equilibrium.is_unstable and (doubt := landscape.equilibrium.doubt()):
        warnings.warn(doubt, stacklevel=3)
    warn_of(broken_assumptions(landscape.equilibrium))
    return landscape
