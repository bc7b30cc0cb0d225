"""The fitness landscape that residents on their attractor make, and its derivatives."""

import functools
from typing import NamedTuple

import numpy as np

from ad_mesa.support.progress import Heartbeat
from ad_mesa.support.types import Booleans, Floats
from ad_mesa.theory.attractors import EcologicalState, attractor_of, check_period
from ad_mesa.theory.cautions import warn_of, warn_user
from ad_mesa.theory.errors import NoEquilibrium
from ad_mesa.theory.invasion import derivatives
from ad_mesa.theory.invasion.assumptions import broken_assumptions
from ad_mesa.theory.invasion.derivatives import Function, derivative, side_slopes, slopes
from ad_mesa.theory.residents import Residents

_CORNER_RULE = (
    "The gradient is taken as the net pull of the mutants that can invade, trait by trait."
)


class DifferenceSteps(NamedTuple):
    """The (k, d) steps for finite differences at each resident, along each trait."""

    sizes: Floats
    corners: Booleans  # where fitness has one slope below the resident and another above


class LocalFitness(NamedTuple):
    """The fitness function of one resident's mutants, and its traits and bounds without padding."""

    fitness: Function
    traits: Floats
    bounds: Floats


class Landscape:
    """The invasion fitness of mutants around each of some viable residents.

    Args:
        guess: The state of similar residents. Of several attractors, the one near it is found.
    """

    def __init__(self, residents: Residents, traits: Floats, guess: EcologicalState | None = None):
        self.residents = residents
        self.traits = traits
        self.attractor = attractor_of(residents, traits, guess)
        self.numbers = self.attractor.numbers
        if not self.numbers.any():
            raise NoEquilibrium(
                f"A resident at {residents.in_words(traits)} is not viable: it dies out, so there "
                "is nothing to invade"
            )

    def at(self, traits: Floats) -> "Landscape":
        """The landscape of the same residents after a small change in their traits."""
        return Landscape(self.residents, traits, self.attractor.state)

    def local_fitness(self, row: int) -> LocalFitness:
        """The fitness function around one resident."""
        d = self.residents.dimension_of(row)
        fitness = functools.partial(self.attractor.growth, int(self.residents.species[row]))
        return LocalFitness(fitness, self.traits[row, :d], self.residents.bounds[:, row, :d])

    @functools.cached_property
    def rate_scale(self) -> float:
        """Birth plus death, which sets the scale of fitness and of its rounding."""
        return self.attractor.rate_scale()

    @functools.cached_property
    def steps(self) -> DifferenceSteps:
        """Good steps for differentiating at each resident."""
        sizes = np.ones(self.traits.shape)
        corners = np.zeros(self.traits.shape, bool)
        for row, mask in enumerate(self.residents.trait_mask):
            found = derivatives.steps_and_corners(*self.local_fitness(row), self.rate_scale)
            sizes[row, mask], corners[row, mask] = found
        return DifferenceSteps(sizes, corners)

    def sides(self, steps: DifferenceSteps, row: int, trait: int) -> tuple[float, float]:
        """The slopes of fitness just below and just above one resident, in one trait."""
        fitness, x, bounds = self.local_fitness(row)
        return side_slopes(fitness, x, steps.sizes[row, trait], bounds, trait)

    def gradient(self, steps: DifferenceSteps) -> Floats:
        """The (k, d) selection gradient at each resident.

        At a corner it is max(slope above, 0) + min(slope below, 0). That is what the canonical
        equation needs, since the mutants on each side count only if they invade.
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
        """The gradient by the rule for corners, from one mutant on each side; 0 if both lose."""
        fitness, x, bounds = self.local_fitness(row)
        mutants = x + np.outer([-step, 0, step], np.arange(len(x)) == trait)
        below, above = np.diff(fitness(np.clip(mutants, *bounds))) / step
        return max(above, 0) + min(below, 0)

    def hessian(self, row: int) -> Floats:
        """∂²f/∂mutant² at one resident; NaN for a trait in which it has a corner."""
        fitness, x, bounds = self.local_fitness(row)
        sizes = self.steps.sizes[row, : len(x)]
        smooth = np.flatnonzero(~self.steps.corners[row, : len(x)])
        matrix = np.full((len(x), len(x)), np.nan)

        def gradients(points: Floats) -> Floats:
            mutants = np.tile(x, (len(points), 1))
            mutants[:, smooth] = points
            return np.array([slopes(fitness, y, sizes, bounds)[0, smooth] for y in mutants])

        if len(smooth):
            scale = self.rate_scale / sizes.min()
            block = derivative(gradients, x[smooth], bounds[:, smooth], scale)
            matrix[np.ix_(smooth, smooth)] = (block + block.T) / 2
        return matrix

    def jacobian(self, among: Booleans) -> Floats:
        """∂gradient/∂residents, for the traits that a (k, d) mask picks, end to end."""
        heartbeat = Heartbeat("the Jacobian")

        def gradients(points: Floats) -> Floats:
            rows: list[Floats] = []
            for each in points:
                heartbeat(len(rows), len(points))
                moved = self.traits.copy()
                moved[among] = each
                rows.append(self.at(moved).gradient(self.steps)[among])
            return np.array(rows)

        x = self.traits[among]
        bounds = self.residents.bounds[:, among]
        sizes = self.steps.sizes[among]
        if len(self.residents) > 2:  # a search for the best steps would solve the ecology too often
            return slopes(gradients, x, sizes / 4, bounds)
        return derivative(gradients, x, bounds, self.rate_scale / sizes.min())

    def variation(self) -> Floats:
        """The (k, d, d) matrices that multiply the gradients in the canonical equation."""
        covariances = self.residents.variation(self.traits)
        return speed_matrices(self.attractor.effective_sizes(), covariances)

    def corner_note(self, consequence: str = _CORNER_RULE) -> str | None:
        """Sentences on the first corner of fitness and on its consequence, if there is a corner."""
        if not self.steps.corners.any():
            return None
        row, trait = np.argwhere(self.steps.corners)[0]
        below, above = (round(slope, 12) + 0.0 for slope in self.sides(self.steps, row, trait))
        return (
            f"Fitness has a corner at the resident {self.local_fitness(row).traits.tolist()}: in "
            f"{self.residents.label(row, trait)} its slope is {below:.6g} just below, and "
            f"{above:.6g} just above. {consequence}"
        )


def speed_matrices(effective_sizes: Floats, variation: Floats) -> Floats:
    """½·N·μ·covariance for each resident, summed over its populations (Dieckmann and Law 1996)."""
    return 0.5 * np.einsum("kq,kqij->kij", effective_sizes, variation)


def checked_landscape(residents: Residents, traits: Floats) -> Landscape:
    """The landscape, with warnings for the user where the theory may not hold for the residents."""
    check_period(residents, traits)
    landscape = Landscape(residents, traits)
    warn_user(landscape.attractor.caveat())
    warn_of(broken_assumptions(landscape.attractor))
    return landscape
