"""The selection gradient as a vector field that can be evaluated many times over."""

import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.ecology import (
    CanonicalKernel,
    Ecology,
    GaussianCapacity,
    GaussianKernel,
    QuarticCapacity,
    value_of,
)
from ad_mesa.theory.demography import Community
from ad_mesa.theory.fitness import Landscape, Steps

_REUSES = 40  # evaluations that share one choice of steps


class Gradient:
    """Maps (k, d) residents to their selection gradients and their numbers."""

    def __init__(self, ecology: Ecology):
        self.ecology = ecology
        self._steps = Steps(np.zeros((0, 0)), np.zeros((0, 0), bool))
        self._numbers = np.zeros(0)
        self._least = np.zeros(0)
        self._uses = 0
        constants = isinstance(ecology.birth, float) and isinstance(ecology.mortality, float)
        self._growth = ecology.birth - ecology.mortality if constants else 0.0  # type: ignore[operator]
        self._logistic = (
            self._growth > 0
            and ecology.birth_kernel is None
            and isinstance(ecology.competition, GaussianKernel | CanonicalKernel)
            and isinstance(ecology.capacity, float | GaussianCapacity | QuarticCapacity)
        )

    def __call__(self, residents: Floats) -> tuple[Floats, Floats]:
        if self._logistic and len(residents) == 1:
            return self._closed_form(residents)
        landscape = Landscape(self.ecology, residents, self._guess(residents))
        if self._uses % _REUSES == 0 or self._steps.sizes.shape != residents.shape:
            sizes, corners = landscape.steps()
            sizes = sizes / 2
            # At a kink the steps would shrink to nothing, and leave an orbit chattering across it.
            if self._uses == 0:
                self._least = sizes.min(axis=0) / 1024
            self._steps = Steps(np.maximum(sizes, self._least), corners)
        self._uses += 1
        if landscape.numbers.all():
            self._numbers = landscape.numbers
        return landscape.gradient(self._steps), landscape.numbers

    def _guess(self, residents: Floats) -> Floats | None:
        """Along a path, the last numbers are a start that keeps to the same stable state."""
        return self._numbers if len(self._numbers) == len(residents) else None

    def numbers(self, residents: Floats) -> Floats:
        """The numbers alone, for less work."""
        if self._logistic and len(residents) == 1:
            return self._growth ** (1 / self.ecology.exponent) * value_of(
                self.ecology.capacity, residents
            )
        return Community(self.ecology, residents).equilibrium(self._guess(residents))

    def _closed_form(self, x: Floats) -> tuple[Floats, Floats]:
        """m·r·(F + ∇K/K): ten times as quick, which long chaotic orbits need."""
        kernel = self.ecology.competition
        capacity = self.ecology.capacity
        m = self.ecology.exponent
        slope = kernel.flow(x) if isinstance(kernel, CanonicalKernel) else np.zeros_like(x)
        if isinstance(capacity, GaussianCapacity | QuarticCapacity):
            slope = slope + capacity.log_slope(x)
        return m * self._growth * slope, self.numbers(x)
