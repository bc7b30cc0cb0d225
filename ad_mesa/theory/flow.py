"""The selection gradient as a vector field that can be evaluated many times over."""

import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.ecology import (
    CanonicalKernel,
    GaussianCapacity,
    GaussianKernel,
    QuarticCapacity,
    value_of,
)
from ad_mesa.theory.cast import Cast
from ad_mesa.theory.dynamics import State
from ad_mesa.theory.equilibria import equilibrium_of
from ad_mesa.theory.landscape import Landscape, Steps

_REUSES = 40  # evaluations that share one choice of steps


class Gradient:
    """Maps (k, d) residents to their selection gradients and their numbers.

    Attributes:
        state: The last one in which all persisted. As a guess, it keeps a path to one stable state.
    """

    def __init__(self, cast: Cast, state: State | None = None):
        self.cast = cast
        self.state = state
        self._steps = Steps(np.zeros((0, 0)), np.zeros((0, 0), bool))
        self._least = np.zeros(0)
        self._uses = 0
        self._landscape: Landscape | None = None
        self._ecology = ecology = cast.ecology_of(0)
        constants = isinstance(ecology.birth, float) and isinstance(ecology.mortality, float)
        self._growth = ecology.birth - ecology.mortality if constants else 0.0  # type: ignore[operator]
        self._is_logistic = (
            cast.web.is_plain
            and len(cast) == 1
            and self._growth > 0
            and ecology.birth_kernel is None
            and isinstance(ecology.competition, GaussianKernel | CanonicalKernel)
            and isinstance(ecology.capacity, float | GaussianCapacity | QuarticCapacity)
        )

    def __call__(self, residents: Floats) -> tuple[Floats, Floats]:
        if self._is_logistic:
            return self._closed_form(residents)
        self._landscape = landscape = Landscape(self.cast, residents, self.state)
        if self._uses % _REUSES == 0:
            sizes, corners = landscape.steps()
            sizes = sizes / 2
            # At a kink the steps would shrink to nothing, and leave an orbit chattering across it.
            if self._uses == 0:
                self._least = least_by_species(self.cast, sizes) / 1024
            self._steps = Steps(np.maximum(sizes, self._least), corners)
        self._uses += 1
        if landscape.numbers.all():
            self.state = landscape.equilibrium.state
        return landscape.gradient(self._steps), landscape.numbers

    def breeders(self, numbers: Floats) -> Floats:
        """Those of the last equilibrium, which had these numbers."""
        return self._landscape.equilibrium.breeders() if self._landscape else numbers[:, None]

    def numbers(self, residents: Floats) -> Floats:
        """The numbers alone, for less work."""
        if self._is_logistic:
            capacity = value_of(self._ecology.capacity, residents)
            return self._growth ** (1 / self._ecology.exponent) * capacity
        return equilibrium_of(self.cast, residents, self.state).numbers

    def _closed_form(self, x: Floats) -> tuple[Floats, Floats]:
        """m·r·(F + ∇K/K): ten times as quick, which long chaotic orbits need."""
        kernel = self._ecology.competition
        capacity = self._ecology.capacity
        slope = kernel.flow(x) if isinstance(kernel, CanonicalKernel) else np.zeros_like(x)
        if isinstance(capacity, GaussianCapacity | QuarticCapacity):
            slope = slope + capacity.log_slope(x)
        return self._ecology.exponent * self._growth * slope, self.numbers(x)


def least_by_species(cast: Cast, values: Floats) -> Floats:
    """(k, d) values, each replaced by the least for its trait in its species."""
    return np.array([values[cast.species == each].min(axis=0) for each in cast.species])
