"""The right-hand side of the canonical equation."""

import numpy as np
import scipy

from ad_mesa.support import checks
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.solvers.lotka_volterra import NoEquilibrium
from ad_mesa.theory.invasion.gradient_field import GradientField, least_by_species
from ad_mesa.theory.invasion.landscape import DifferenceSteps, Landscape
from ad_mesa.theory.residents import Residents

IDENTITY = "identity"
DIECKMANN_LAW = "dieckmann-law"
_LAYER = 1e-4  # of a step for derivatives: the distance from a wall at which it is first felt


def natural_form(residents: Residents, traits: Floats) -> str:
    """The form whose paths a population follows: the identity only if mutation has no direction."""
    variation = residents.variation(traits)[0].sum(axis=0)
    is_round = np.array_equal(variation, variation[0, 0] * np.eye(residents.d))
    is_simple = is_round and len(residents.dimensions) == 1 and not residents.has_evolving_mutation
    return IDENTITY if is_simple else timed_form(residents, traits)


def timed_form(residents: Residents, traits: Floats) -> str:
    """The form in the time of a Gillespie run, unless no mutation was described."""
    return DIECKMANN_LAW if residents.can_mutate(traits).any() else IDENTITY


class Velocity:
    """The right-hand side of the canonical equation, for (k, d) residents that start as these.

    Attributes:
        scales: (k, d) steps over which fitness is nearly a polynomial.
        correlated: Whether mutation ties one trait to another.
    """

    def __init__(self, landscape: Landscape, steps: DifferenceSteps, form: str):
        self.residents = residents = landscape.residents
        self.scales = least_by_species(residents, steps.sizes)
        self.gradient = GradientField(residents, landscape.attractor.state)
        self._bounded = bool(np.isfinite(residents.bounds).any())
        self._evolving = residents.evolving(landscape.traits)
        self._variation = None
        self.correlated = False
        if checks.choice("form", form, (IDENTITY, DIECKMANN_LAW)) == DIECKMANN_LAW:
            self._variation = residents.variation(landscape.traits)
            self.correlated = bool(np.triu(self._variation, 1).any())

    def traits_at(self, flat: Floats) -> Floats:
        """Traits that lie end to end, as a table within the walls."""
        x = flat.reshape(self.scales.shape)
        return np.clip(x, *self.residents.bounds) if self._bounded else x

    def numbers(self, flat: Floats) -> Floats:
        """The numbers of residents whose traits lie end to end; zero if they cannot persist."""
        try:
            return self.gradient.numbers(self.traits_at(flat))
        except NoEquilibrium:
            return np.zeros(len(self.residents))

    def nudges(self, flat: Floats) -> Floats:
        """Steps over which the velocity is nearly linear."""
        room = abs(flat - self.residents.bounds.reshape(2, -1)).min(axis=0)
        scales = self.scales.ravel()
        return scales * _LAYER * np.where(room < 20 * _LAYER * scales, 0.01, 10.0)

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        """The velocities and the numbers. Both are zero where the residents cannot persist."""
        inside = self.traits_at(x)
        try:
            gradient, numbers = self.gradient(inside)
        except NoEquilibrium:
            return np.zeros_like(x), np.zeros(len(x))
        matrices = None
        if self._variation is None:
            velocity = gradient * self._evolving
        else:
            is_fixed = not self.residents.has_evolving_mutation
            variation = self._variation if is_fixed else self.residents.variation(inside)
            matrices = 0.5 * np.einsum(
                "kq,kqij->kij", self.gradient.effective_sizes(numbers), variation
            )
            velocity = np.einsum("kij,kj->ki", matrices, gradient)
        for row in range(len(x)) if self._bounded else ():
            coupling = matrices[row] if matrices is not None and self.correlated else None
            velocity[row] = self._held(row, x[row], velocity[row], coupling)
        return velocity, numbers

    def _held(self, row: int, x: Floats, velocity: Floats, coupling: Floats | None) -> Floats:
        """One resident's velocity, less what the bounds block.

        It fades out in a thin layer, which unlike stopping dead leaves no jump to stall at. A bound
        cancels part of the gradient, and so also what that part would add to correlated traits.
        """
        low, high = self.residents.bounds[:, row]
        outward = np.where(x - low < high - x, -1.0, 1.0)
        room = np.where(outward < 0, x - low, high - x) / (_LAYER * self.scales[row])
        near = np.flatnonzero(room < 1)
        if coupling is not None:
            near = near[np.diag(coupling)[near] > 0]
        if not len(near):
            return velocity
        if coupling is None:
            pressing = velocity * outward > 0
            return np.where(pressing, velocity * np.clip(room, -1, 1), velocity)
        normals = np.eye(len(x))[near] * outward[near, None]
        allowed = abs(velocity).max() * np.maximum(room[near], -1)
        coupling = coupling / coupling.max()
        root = np.linalg.cholesky(normals @ coupling @ normals.T)
        reactions = scipy.optimize.nnls(
            root.T, np.linalg.solve(root, normals @ velocity - allowed)
        )[0]
        return velocity - coupling @ normals.T @ reactions
