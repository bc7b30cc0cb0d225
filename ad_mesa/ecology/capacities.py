"""Carrying capacities K(traits). A flat capacity is just a number."""

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology.parts import GaussianPart, Part, common_dimension, per_trait, vectors
from ad_mesa.support import checks
from ad_mesa.support.types import Floats


class GaussianCapacity(GaussianPart):
    """K = k0·exp(−½ zᵀ·covariance⁻¹·z) with z = x − optimum: k0·exp(−z²/2σ²) for one trait.

    Args:
        k0: The capacity at the optimum, in individuals.
        sigma: The width, for all traits or for each.
        optimum: Where the capacity peaks.
        covariance: A full matrix, instead of `sigma`.
    """

    k0: float
    optimum: float | Floats

    def __init__(
        self,
        k0: float,
        sigma: ArrayLike | None = None,
        *,
        optimum: ArrayLike = 0.0,
        covariance: ArrayLike | None = None,
    ):
        self._set(k0=checks.positive("k0", k0), optimum=per_trait("optimum", optimum))
        self._set_covariance(sigma, covariance)
        common_dimension({"the capacity": self.dimension})

    def __call__(self, traits: ArrayLike) -> Floats:
        return self.k0 * np.exp(self._log_gaussian(vectors(traits) - self.optimum))

    def log_slope(self, x: Floats) -> Floats:
        """∇K/K at each trait vector."""
        if self.covariance is None:
            return (self.optimum - x) * self._whitening**2
        return (self.optimum - x) @ np.transpose(self._whitening) @ self._whitening


class QuarticCapacity(Part):
    """K = k0·exp(−Σ z_i⁴/4) with z = (x − optimum)/scale.

    Args:
        k0: The capacity at the optimum, in individuals.
        scale: The width, for all traits or for each.
        optimum: Where the capacity peaks.
    """

    k0: float
    scale: float | Floats
    optimum: float | Floats

    def __init__(self, k0: float, scale: ArrayLike = 1.0, *, optimum: ArrayLike = 0.0):
        self._set(
            k0=checks.positive("k0", k0),
            scale=per_trait("scale", scale, positive=True),
            optimum=per_trait("optimum", optimum),
        )
        common_dimension({"the capacity": self.dimension})

    def __call__(self, traits: ArrayLike) -> Floats:
        squares = np.square((vectors(traits) - self.optimum) / self.scale)
        return self.k0 * np.exp(-0.25 * np.square(squares).sum(axis=-1))

    def log_slope(self, x: Floats) -> Floats:
        """∇K/K at each trait vector."""
        z = (self.optimum - x) / self.scale
        return z * z * z / self.scale
