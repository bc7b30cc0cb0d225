"""Invasion fitness and its derivatives."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa import checks
from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology, limits, rates_among, require_fit
from ad_mesa.progress import Heartbeat
from ad_mesa.theory.demography import Community, NoEquilibrium
from ad_mesa.theory.derivatives import derivative, side_slopes, slopes, steps_and_corners

NET_PULL = "The gradient is taken as the net pull of the mutants that can invade, trait by trait."


class Steps(NamedTuple):
    """How to differentiate at each resident, along each trait: both are (k, d)."""

    sizes: Floats
    corners: np.ndarray  # where fitness has one slope below the resident and another above


class Landscape:
    """The fitness of rare mutants among residents at their equilibrium."""

    def __init__(self, ecology: Ecology, residents: Floats, guess: Floats | None = None):
        self.ecology = ecology
        self.residents = residents
        self.box = limits(ecology, residents.shape[1])
        self.numbers = Community(ecology, residents).equilibrium(guess)
        if not self.numbers.any():
            raise NoEquilibrium(
                f"A resident at {residents.tolist()} is not viable: it dies out even without "
                "competition, so there is nothing to invade"
            )

    def __call__(self, mutants: Floats) -> Floats:
        births, deaths = rates_among(self.ecology, self.residents, self.numbers, mutants)
        return births - deaths

    def size(self) -> float:
        """Birth plus death, which sets the scale of fitness and of its rounding."""
        births, deaths = rates_among(self.ecology, self.residents, self.numbers, self.residents)
        return float(np.max(births + self.ecology.exponent * deaths)) or 1.0

    def steps(self) -> Steps:
        """Good steps for differentiating at each resident."""
        size = self.size()
        found = [steps_and_corners(self, x, self.box, size) for x in self.residents]
        return Steps(*map(np.array, zip(*found, strict=True)))

    def sides(self, steps: Steps, index: int, trait: int) -> tuple[float, float]:
        """The slopes of fitness just below and just above one resident, in one trait."""
        return side_slopes(self, self.residents[index], steps.sizes[index, trait], self.box, trait)

    def gradient(self, steps: Steps) -> Floats:
        """The selection gradient at each resident, (k, d).

        At a corner it is what the canonical equation needs. Mutants on each side count only if they
        invade, so it is max(slope above, 0) + min(slope below, 0).
        """
        pairs = zip(self.residents, steps.sizes, strict=True)
        gradient = np.array([slopes(self, x, h, self.box)[0] for x, h in pairs])
        for index, trait in np.argwhere(steps.corners):
            below, above = self.sides(steps, index, trait)
            gradient[index, trait] = np.fmax(above, 0) + np.fmin(below, 0)
        return gradient

    def hessian(self, steps: Steps, index: int) -> Floats:
        """∂²f/∂mutant² at one resident; NaN for a trait in which it has a corner."""
        x = self.residents[index]
        sizes = steps.sizes[index]
        smooth = np.flatnonzero(~steps.corners[index])
        matrix = np.full((len(x), len(x)), np.nan)

        def gradients(points: Floats) -> Floats:
            mutants = np.tile(x, (len(points), 1))
            mutants[:, smooth] = points
            return np.array([slopes(self, y, sizes, self.box)[0, smooth] for y in mutants])

        if len(smooth):
            scale = self.size() / sizes.min()
            block = derivative(gradients, x[smooth], self.box[:, smooth], scale)
            matrix[np.ix_(smooth, smooth)] = (block + block.T) / 2
        return matrix

    def jacobian(self, steps: Steps) -> Floats:
        """∂gradient/∂residents, with the residents' traits end to end."""
        shape = self.residents.shape
        heartbeat = Heartbeat("the Jacobian")

        def gradients(points: Floats) -> Floats:
            rows: list[Floats] = []
            for each in points:
                heartbeat(len(rows), len(points))
                moved = Landscape(self.ecology, each.reshape(shape), self.numbers)
                rows.append(moved.gradient(steps).ravel())
            return np.array(rows)

        box = np.tile(self.box, shape[0])
        if shape[0] > 2:  # a search for the best steps would solve the ecology thousands of times
            return slopes(gradients, self.residents.ravel(), steps.sizes.ravel() / 4, box)
        return derivative(gradients, self.residents.ravel(), box, self.size() / steps.sizes.min())

    def corner_in_words(self, steps: Steps) -> str:
        """A sentence on the first corner."""
        index, trait = np.argwhere(steps.corners)[0]
        below, above = (round(slope, 12) + 0.0 for slope in self.sides(steps, index, trait))
        return (
            f"Fitness has a corner at the resident {self.residents[index].tolist()}: in trait "
            f"{trait} its slope is {below:.6g} just below, and {above:.6g} just above."
        )


def checked_steps(landscape: Landscape, consequence: str) -> Steps:
    """The steps, with a warning for the user if there is a corner."""
    steps = landscape.steps()
    if steps.corners.any():
        warnings.warn(f"{landscape.corner_in_words(steps)} {consequence}", stacklevel=3)
    return steps


def residents_of(ecology: Ecology, traits: ArrayLike, d: int | None = None) -> Floats:
    """Residents as a (k, d) table. A flat list is one resident, unless d is known to be 1."""
    given = checks.array("traits", traits, ndim=(0, 1, 2))
    d = d or getattr(ecology, "dimension", None)
    flat_shape = (-1, 1) if d == 1 else (1, -1)
    table = given if given.ndim == 2 else given.reshape(flat_shape)
    if not table.size:
        raise ValueError("traits is empty")
    require_fit(ecology, table)
    return table


def _single(traits: ArrayLike, table: Floats) -> bool:
    return np.ndim(traits) < 2 and len(table) == 1


def _warn_if_flat(ecology: Ecology, traits: ArrayLike) -> None:
    """For the results whose shape would not show that a flat list was misread."""
    if ecology.dimension is None and np.ndim(traits) == 1 and (size := np.size(traits)) > 1:
        warnings.warn(
            f"A flat list is taken as one resident with {size} traits. Write [[a, b]] for that, "
            "or [[a], [b]] for residents with one trait each that live together",
            stacklevel=3,
        )


def equilibrium(ecology: Ecology, residents: ArrayLike) -> Any:
    """The number of each resident at the ecological equilibrium: 0 for one that cannot persist.

    A lone resident's equilibrium is the stable one; where the only one is unstable, as after
    `time_reversed`, it is that; and where nothing regulates numbers it is K.
    """
    table = residents_of(ecology, residents)
    _warn_if_flat(ecology, residents)
    community = Community(ecology, table)
    numbers = community.equilibrium()
    if len(table) == 1 and not community.is_stable(numbers):
        warnings.warn("This equilibrium is unstable: numbers move away from it", stacklevel=2)
    return float(numbers[0]) if _single(residents, table) else numbers


def invasion_fitness(ecology: Ecology, resident: ArrayLike, mutant: ArrayLike) -> Any:
    """A rare mutant's birth rate minus its death rate, among residents at their equilibrium.

    Args:
        resident: One resident, or several as the rows of a table.
        mutant: One mutant, which gives a float, or several, which give an array.
    """
    shapes = np.shape(resident), np.shape(mutant)
    implied = [
        shape[1] if len(shape) == 2 else 1 for shape in shapes if shape[1:] or shape in ((), (1,))
    ]
    d = getattr(ecology, "dimension", None) or (implied[0] if implied else None)
    residents = residents_of(ecology, resident, d)
    mutants = residents_of(ecology, mutant, d)
    if residents.shape[1] != mutants.shape[1]:
        raise ValueError(
            f"The resident has {residents.shape[1]} traits and the mutant {mutants.shape[1]}. "
            "Write several residents with one trait each as rows: [[-0.4], [0.4]]"
        )
    fitness = Landscape(ecology, residents)(mutants)
    return float(fitness[0]) if _single(mutant, mutants) else fitness


def selection_gradient(ecology: Ecology, traits: ArrayLike) -> Any:
    """∂fitness/∂mutant at a resident, or at several that live together; shaped as `traits`.

    Where fitness has a corner, it warns with both slopes, and gives max(slope above, 0) +
    min(slope below, 0): the net pull of those mutants that can invade.
    """
    landscape = Landscape(ecology, residents_of(ecology, traits))
    _warn_if_flat(ecology, traits)
    steps = checked_steps(landscape, NET_PULL)
    return landscape.gradient(steps).reshape(np.shape(traits))[()]


def hessian(ecology: Ecology, traits: ArrayLike) -> Floats:
    """∂²fitness/∂mutant², (d, d); or (k, d, d) for several residents.

    At a singular point, a positive eigenvalue means that selection is disruptive.
    """
    table = residents_of(ecology, traits)
    landscape = Landscape(ecology, table)
    steps = checked_steps(landscape, "It has no second derivative there, so that is NaN.")
    matrices = np.array([landscape.hessian(steps, index) for index in range(len(table))])
    return matrices[0] if _single(traits, table) else matrices


def jacobian(ecology: Ecology, traits: ArrayLike) -> Floats:
    """∂gradient_i/∂resident_j, (d, d); or (k·d, k·d) for several residents.

    At a singular point, eigenvalues with negative real parts mean that evolution converges on it.
    """
    landscape = Landscape(ecology, residents_of(ecology, traits))
    return landscape.jacobian(checked_steps(landscape, NET_PULL))
