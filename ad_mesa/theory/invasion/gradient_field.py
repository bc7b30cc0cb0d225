"""The selection gradient as a vector field that can be evaluated many times over."""

import numpy as np

from ad_mesa.ecology import (
    CanonicalKernel,
    GaussianCapacity,
    GaussianKernel,
    QuarticCapacity,
    value_of,
)
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.dispatch import attractor_of
from ad_mesa.theory.attractors.solvers.dynamics import EcologicalState
from ad_mesa.theory.invasion.discontinuities import may_be_nonsmooth
from ad_mesa.theory.invasion.landscape import DifferenceSteps, Landscape
from ad_mesa.theory.residents import Residents

_REUSES = 40  # evaluations that share one choice of steps
_ROUNDING = 1e-11  # in fitness, as a share of birth plus death


class GradientField:
    """Maps (k, d) residents to their selection gradients and their numbers.

    Attributes:
        state: The last one in which all persisted. As a guess, it keeps a path to one stable state.
    """

    def __init__(self, residents: Residents, state: EcologicalState | None = None):
        self.residents = residents
        self.state = state
        self._steps = DifferenceSteps(np.zeros((0, 0)), np.zeros((0, 0), bool))
        self._least = np.zeros(0)
        self._uses = 0
        self._has_pieces = False
        self._landscape: Landscape | None = None
        self._ecology = ecology = residents.resolved.ecology_of(0)
        constants = isinstance(ecology.birth, float) and isinstance(ecology.mortality, float)
        self._growth = ecology.birth - ecology.mortality if constants else 0.0  # type: ignore[operator]
        self._is_logistic = (
            residents.resolved.is_plain
            and len(residents) == 1
            and self._growth > 0
            and ecology.birth_kernel is None
            and isinstance(ecology.competition, GaussianKernel | CanonicalKernel)
            and isinstance(ecology.capacity, float | GaussianCapacity | QuarticCapacity)
        )

    def __call__(self, traits: Floats) -> tuple[Floats, Floats]:
        if self._is_logistic:
            return self._closed_form(traits)
        self._landscape = landscape = Landscape(self.residents, traits, self.state)
        gradient = self._with_old_steps(landscape)
        if gradient is None:
            sizes, corners = landscape.steps()
            sizes = sizes / 2
            # Near a corner the steps would shrink to nothing, and leave an orbit chattering across
            # it. At the least steps, the net pull of two near mutants takes over.
            if self._uses == 0:
                self._least = least_by_species(self.residents, sizes) / 1024
            self._steps = DifferenceSteps(np.maximum(sizes, self._least), corners)
            gradient = landscape.gradient(self._steps)
        self._uses += 1
        if landscape.numbers.all():
            self.state = landscape.attractor.state
        for row, trait in np.argwhere(
            (self._steps.sizes <= self._least) & self.residents.trait_mask
        ):
            gradient[row, trait] = landscape.one_sided_gradient(
                row, trait, self._least[row, trait] / 8
            )
        return gradient, landscape.numbers

    def _with_old_steps(self, landscape: Landscape) -> Floats | None:
        """The gradient; None if new steps are due, or if a corner has come within the old ones."""
        if self._uses % _REUSES == 0:
            return None
        sizes, corners = self._steps
        gradient = landscape.gradient(self._steps)
        if self._uses == 1:
            self._has_pieces = may_be_nonsmooth(self.residents)
        if not self._has_pieces:
            return gradient
        change = abs(landscape.gradient(DifferenceSteps(sizes / 3, corners)) - gradient)
        is_off = change * sizes > _ROUNDING * landscape.rate_scale + 1e-7 * abs(gradient) * sizes
        return None if is_off.any() or (sizes <= self._least).any() else gradient

    def effective_sizes(self, numbers: Floats) -> Floats:
        """Those of the last equilibrium, which had these numbers."""
        return self._landscape.attractor.effective_sizes() if self._landscape else numbers[:, None]

    def numbers(self, traits: Floats) -> Floats:
        """The numbers alone, for less work."""
        if self._is_logistic:
            capacity = value_of(self._ecology.capacity, traits)
            return self._growth ** (1 / self._ecology.exponent) * capacity
        return attractor_of(self.residents, traits, self.state).numbers

    def _closed_form(self, x: Floats) -> tuple[Floats, Floats]:
        """m·r·(F + ∇K/K): ten times as quick, which long chaotic orbits need."""
        kernel = self._ecology.competition
        capacity = self._ecology.capacity
        slope = kernel.flow(x) if isinstance(kernel, CanonicalKernel) else np.zeros_like(x)
        if isinstance(capacity, GaussianCapacity | QuarticCapacity):
            slope = slope + capacity.log_slope(x)
        return self._ecology.exponent * self._growth * slope, self.numbers(x)


def least_by_species(residents: Residents, values: Floats) -> Floats:
    """(k, d) values, each replaced by the least for its trait in its species."""
    return np.array([values[residents.species == each].min(axis=0) for each in residents.species])
