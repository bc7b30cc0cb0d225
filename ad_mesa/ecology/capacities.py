"""The built-in carrying capacities K(traits). A constant capacity is given as a plain number."""

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology.parts import GaussianPart, Part, common_dimension, per_trait, vectors
from ad_mesa.support import checks
from ad_mesa.support.types import Floats


class GaussianCapacity(GaussianPart):
    """A carrying capacity that falls off as a Gaussian around an optimum.

    K = k0·exp(−½ zᵀ·covariance⁻¹·z) with z = traits − optimum. For one trait this is
    k0·exp(−z²/2σ²). Give either `sigma` or `covariance`.

    Args:
        k0: The capacity at the optimum, in individuals.
        sigma: The width: one number for all traits, or one for each.
        optimum: The traits at which the capacity peaks: one number for all, or one for each.
        covariance: A positive definite (d, d) matrix, for widths that are not along the axes.

    Examples:
        >>> import ad_mesa as ad
        >>> capacity = ad.GaussianCapacity(500, sigma=2, optimum=1)
        >>> capacity([[1.0], [3.0]]).round(1).tolist()  # at the optimum, and one sigma away
        [500.0, 303.3]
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
        """Return K for each trait vector.

        Args:
            traits: Trait vectors along the last axis. A bare number is a vector of one trait.
        """
        return self.k0 * np.exp(self._log_gaussian(vectors(traits) - self.optimum))

    def log_slope(self, x: Floats) -> Floats:
        """Return the gradient of log K, which is ∇K/K, at each trait vector.

        Args:
            x: Trait vectors along the last axis.
        """
        if self.covariance is None:
            return (self.optimum - x) * self._whitening**2
        return (self.optimum - x) @ np.transpose(self._whitening) @ self._whitening


class QuarticCapacity(Part):
    """A carrying capacity with a flatter top and steeper sides than a Gaussian.

    K = k0·exp(−Σ z_i⁴/4) with z = (traits − optimum)/scale.

    Args:
        k0: The capacity at the optimum, in individuals.
        scale: The width: one number for all traits, or one for each.
        optimum: The traits at which the capacity peaks: one number for all, or one for each.

    Examples:
        >>> import ad_mesa as ad
        >>> capacity = ad.QuarticCapacity(500)
        >>> capacity([[0.0], [0.5], [2.0]]).round(1).tolist()
        [500.0, 492.2, 9.2]
    """

    k0: float
    scale: float | Floats
    optimum: float | Floats

    def __init__(self, k0: float, scale: ArrayLike = 1.0, *, optimum: ArrayLike = 0.0):
        self._set(k0=checks.positive("k0", k0), scale=per_trait("scale", scale, positive=True))
        self._set(optimum=per_trait("optimum", optimum))
        common_dimension({"the capacity": self.dimension})

    def __call__(self, traits: ArrayLike) -> Floats:
        """Return K for each trait vector.

        Args:
            traits: Trait vectors along the last axis. A bare number is a vector of one trait.
        """
        squares = np.square((vectors(traits) - self.optimum) / self.scale)
        return self.k0 * np.exp(-0.25 * np.square(squares).sum(axis=-1))

    def log_slope(self, x: Floats) -> Floats:
        """Return the gradient of log K, which is ∇K/K, at each trait vector.

        Args:
            x: Trait vectors along the last axis.
        """
        z = (self.optimum - x) / self.scale
        return z * z * z / self.scale


BuiltInCapacity = GaussianCapacity | QuarticCapacity
