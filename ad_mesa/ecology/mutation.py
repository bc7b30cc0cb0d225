"""How an offspring differs from its parent."""

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa import checks
from ad_mesa.checks import Floats
from ad_mesa.ecology.parts import Part, Spread, per_trait


class UniformMutation(Part):
    """Adds U(−width/2, width/2) to each trait, so the variance is width²/12.

    Args:
        width: The full width, for all traits or for each. A width of 0 holds a trait fixed.
        probability: The chance that an offspring mutates, in all traits at once.
    """

    width: float | Floats
    probability: float

    def __init__(self, width: ArrayLike, *, probability: float = 1.0):
        self._set(
            width=per_trait("width", width),
            probability=checks.number("probability", probability, low=0, high=1),
        )
        if np.any(np.less(self.width, 0)):
            raise ValueError(f"width must be at least 0, not {width!r}")

    def step_covariance(self, dimension: int) -> Floats:
        """The covariance of one mutational step."""
        return np.eye(dimension) * np.square(self.width) / 12


class GaussianMutation(Spread):
    """Adds a normal deviate with mean zero.

    Args:
        sigma: The standard deviation, for all traits or for each.
        covariance: A full matrix, instead of `sigma`.
        probability: The chance that an offspring mutates, in all traits at once.
    """

    probability: float

    def __init__(
        self,
        sigma: ArrayLike | None = None,
        *,
        covariance: ArrayLike | None = None,
        probability: float = 1.0,
    ):
        self._set_spread(sigma, covariance)
        self._set(probability=checks.number("probability", probability, low=0, high=1))

    def step_covariance(self, dimension: int) -> Floats:
        """The covariance of one mutational step."""
        if self.covariance is not None:
            return self.covariance
        return np.eye(dimension) * np.square(self._root)


Mutation = UniformMutation | GaussianMutation
