"""The right-hand side of the canonical equation."""

import numpy as np
import scipy

from ad_mesa import checks
from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology, limits
from ad_mesa.theory.demography import NoEquilibrium
from ad_mesa.theory.flow import Gradient

FORMS = ("identity", "dieckmann-law")


class Velocity:
    """The right-hand side of the canonical equation, for (k, d) residents."""

    def __init__(self, ecology: Ecology, steps: Floats, form: str):
        d = len(steps)
        self.ecology = ecology
        self._layer = steps * 1e-4
        self.box = limits(ecology, d)
        self._gradient = Gradient(ecology)
        self._bounded = ecology.bounds is not None
        self._variation = None
        self.correlated = False
        if checks.choice("form", form, FORMS) == "dieckmann-law":
            mutation = ecology.mutation
            self._variation = 0.5 * mutation.probability * mutation.step_covariance(d)
            self.correlated = bool(np.triu(self._variation, 1).any())

    def numbers(self, flat: Floats) -> Floats:
        """The numbers of residents whose traits lie end to end; zero if they cannot persist."""
        x = np.clip(flat.reshape(-1, self.box.shape[1]), *self.box)
        try:
            return self._gradient.numbers(x)
        except NoEquilibrium:
            return np.zeros(len(x))

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        """The velocities and the numbers. Both are zero where the residents cannot persist."""
        try:
            velocity, numbers = self._gradient(np.clip(x, *self.box) if self._bounded else x)
        except NoEquilibrium:
            return np.zeros_like(x), np.zeros(len(x))
        if self._variation is not None:
            velocity = numbers[:, None] * velocity @ self._variation
        if self._bounded:
            velocity = np.array([self._held(*pair) for pair in zip(x, velocity, strict=True)])
        return velocity, numbers

    def _held(self, x: Floats, velocity: Floats) -> Floats:
        """One resident's velocity, less what the bounds block.

        It fades out in a thin layer, which unlike stopping dead leaves no jump to stall at. A bound
        cancels part of the gradient, and so also what that part would add to correlated traits.
        """
        outward = np.where(x - self.box[0] < self.box[1] - x, -1.0, 1.0)
        room = np.where(outward < 0, x - self.box[0], self.box[1] - x) / self._layer
        near = np.flatnonzero(room < 1)
        if not len(near):
            return velocity
        if self._variation is None or not self.correlated:
            pressing = velocity * outward > 0
            return np.where(pressing, velocity * np.clip(room, -1, 1), velocity)
        normals = np.eye(len(x))[near] * outward[near, None]
        allowed = abs(velocity).max() * np.maximum(room[near], -1)
        coupling = self._variation / self._variation.max()
        root = np.linalg.cholesky(normals @ coupling @ normals.T)
        reactions = scipy.optimize.nnls(
            root.T, np.linalg.solve(root, normals @ velocity - allowed)
        )[0]
        return velocity - coupling @ normals.T @ reactions
