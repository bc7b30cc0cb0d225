"""The right-hand side of the canonical equation."""

import numpy as np
import scipy

from ad_mesa.support import checks
from ad_mesa.support.types import Floats
from ad_mesa.theory.errors import NoEquilibrium
from ad_mesa.theory.invasion.gradient_field import GradientField, least_by_species
from ad_mesa.theory.invasion.landscape import Landscape, speed_matrices
from ad_mesa.theory.residents import Residents

IDENTITY = "identity"
DIECKMANN_LAW = "dieckmann-law"
_BOUNDARY_LAYER = 1e-4  # traits slow down within this share of their `scales` from a bound


def natural_form(residents: Residents, traits: Floats) -> str:
    """The simplest form whose paths a population follows: the identity if mutation is isotropic."""
    variation = residents.variation(traits)[0].sum(axis=0)
    is_round = np.array_equal(variation, variation[0, 0] * np.eye(residents.d))
    is_simple = is_round and len(residents.dimensions) == 1 and not residents.has_evolving_mutation
    return IDENTITY if is_simple else timed_form(residents, traits)


def timed_form(residents: Residents, traits: Floats) -> str:
    """The form in the time of a Gillespie run, unless no mutation was described."""
    return DIECKMANN_LAW if residents.can_mutate(traits).any() else IDENTITY


class Velocity:
    """The right-hand side of the canonical equation, for the residents of a landscape.

    Attributes:
        scales: The (k, d) distances over which fitness is nearly a polynomial.
        correlated: Whether mutation ties one trait to another.
    """

    def __init__(self, landscape: Landscape, step_sizes: Floats, form: str):
        self.residents = residents = landscape.residents
        self.scales = least_by_species(residents, step_sizes)
        self.gradient = GradientField(residents, landscape.attractor.state)
        self._bounded = bool(np.isfinite(residents.bounds).any())
        self._evolving = residents.evolving(landscape.traits)
        self._variation = None
        self.correlated = False
        if checks.choice("form", form, (IDENTITY, DIECKMANN_LAW)) == DIECKMANN_LAW:
            self._variation = residents.variation(landscape.traits)
            self.correlated = bool(np.triu(self._variation, 1).any())

    def traits_at(self, flat: Floats) -> Floats:
        """Turn traits that lie end to end into a (k, d) table within the bounds."""
        x = flat.reshape(self.scales.shape)
        return np.clip(x, *self.residents.bounds) if self._bounded else x

    def numbers(self, flat: Floats) -> Floats:
        """The numbers of residents whose traits lie end to end; zero if they cannot persist."""
        try:
            return self.gradient.numbers(self.traits_at(flat))
        except NoEquilibrium:
            return np.zeros(len(self.residents))

    def jacobian_steps(self, flat: Floats) -> Floats:
        """Steps over which the velocity is nearly linear."""
        room = abs(flat - self.residents.bounds.reshape(2, -1)).min(axis=0)
        scales = self.scales.ravel()
        return scales * _BOUNDARY_LAYER * np.where(room < 20 * _BOUNDARY_LAYER * scales, 0.01, 10.0)

    def flattened(self, flat: Floats) -> Floats:
        """The velocities of traits that lie end to end, as an ODE solver needs them."""
        return self.evaluate(flat.reshape(self.scales.shape))[0].ravel()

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
            matrices = speed_matrices(self.gradient.effective_sizes(numbers), variation)
            velocity = np.einsum("kij,kj->ki", matrices, gradient)
        for row in range(len(x)) if self._bounded else ():
            coupling = matrices[row] if matrices is not None and self.correlated else None
            velocity[row] = self._within_bounds(row, x[row], velocity[row], coupling)
        return velocity, numbers

    def _within_bounds(
        self, row: int, x: Floats, velocity: Floats, coupling: Floats | None
    ) -> Floats:
        """One resident's velocity, less the part that the bounds block.

        The blocked part fades out in a thin layer, since a sudden stop would stall the solver. A
        bound cancels part of the gradient, and so also what that part would add to correlated
        traits. Finding those reactions is a non-negative least-squares problem.
        """
        low, high = self.residents.bounds[:, row]
        outward = np.where(x - low < high - x, -1.0, 1.0)
        room = np.where(outward < 0, x - low, high - x) / (_BOUNDARY_LAYER * self.scales[row])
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
        excess = np.linalg.solve(root, normals @ velocity - allowed)
        reactions = scipy.optimize.nnls(root.T, excess)[0]
        return velocity - coupling @ normals.T @ reactions
