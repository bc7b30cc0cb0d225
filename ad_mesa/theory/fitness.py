"""Invasion fitness and its derivatives."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa import checks
from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology, limits, rates_among, require_fit
from ad_mesa.theory.demography import Community, NoEquilibrium
from ad_mesa.theory.derivatives import derivative, good_steps, slopes


class Landscape:
    """The fitness of rare mutants among residents at their equilibrium."""

    def __init__(self, ecology: Ecology, residents: Floats):
        self.ecology = ecology
        self.residents = residents
        self.box = limits(ecology, residents.shape[1])
        self.numbers = Community(ecology, residents).equilibrium()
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

    def steps(self) -> Floats:
        """Good steps for differentiating at each resident, (k, d)."""
        size = self.size()
        return np.array([good_steps(self, x, self.box, size) for x in self.residents])

    def gradient(self, steps: Floats) -> Floats:
        """The selection gradient at each resident, (k, d)."""
        pairs = zip(self.residents, steps, strict=True)
        return np.array([slopes(self, x, h, self.box)[0] for x, h in pairs])

    def hessian(self, index: int) -> Floats:
        """∂²f/∂mutant² at one resident."""
        x = self.residents[index]
        steps = self.steps()[index]

        def gradients(mutants: Floats) -> Floats:
            return np.array([slopes(self, y, steps, self.box)[0] for y in mutants])

        matrix = derivative(gradients, x, self.box, self.size() / steps.min())
        return (matrix + matrix.T) / 2

    def jacobian(self) -> Floats:
        """∂gradient/∂residents, with the residents' traits end to end."""
        steps = self.steps()

        def gradients(points: Floats) -> Floats:
            moved = (Landscape(self.ecology, each.reshape(steps.shape)) for each in points)
            return np.array([landscape.gradient(steps).ravel() for landscape in moved])

        box = np.tile(self.box, len(steps))
        return derivative(gradients, self.residents.ravel(), box, self.size() / steps.min())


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
    if not community.is_stable(numbers):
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
    """∂fitness/∂mutant at a resident, or at several that live together; shaped as `traits`."""
    landscape = Landscape(ecology, residents_of(ecology, traits))
    _warn_if_flat(ecology, traits)
    return landscape.gradient(landscape.steps()).reshape(np.shape(traits))[()]


def hessian(ecology: Ecology, traits: ArrayLike) -> Floats:
    """∂²fitness/∂mutant², (d, d); or (k, d, d) for several residents.

    At a singular point, a positive eigenvalue means that selection is disruptive.
    """
    table = residents_of(ecology, traits)
    landscape = Landscape(ecology, table)
    matrices = np.array([landscape.hessian(index) for index in range(len(table))])
    return matrices[0] if _single(traits, table) else matrices


def jacobian(ecology: Ecology, traits: ArrayLike) -> Floats:
    """∂gradient_i/∂resident_j, (d, d); or (k·d, k·d) for several residents.

    At a singular point, eigenvalues with negative real parts mean that evolution converges on it.
    """
    return Landscape(ecology, residents_of(ecology, traits)).jacobian()
