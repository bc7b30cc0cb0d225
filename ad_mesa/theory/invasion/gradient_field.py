"""The selection gradient as a vector field that is cheap to evaluate many times."""

import numpy as np

from ad_mesa.ecology import CanonicalKernel, GaussianCapacity, GaussianKernel, QuarticCapacity
from ad_mesa.ecology.functions.trait_functions import value_of
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors import Attractor, EcologicalState, attractor_of
from ad_mesa.theory.invasion.discontinuities import may_be_nonsmooth
from ad_mesa.theory.invasion.landscape import DifferenceSteps, Landscape
from ad_mesa.theory.residents import Residents

_REUSES = 40  # evaluations that share one choice of steps
_ROUNDING = 1e-11  # the rounding error in fitness, as a share of birth plus death


def _logistic_growth(residents: Residents) -> float:
    """Birth minus mortality, if the gradient has a closed form; otherwise 0."""
    ecology = residents.resolved.ecology_of(0)
    if (
        residents.resolved.is_plain
        and len(residents) == 1
        and isinstance(ecology.birth, float)
        and isinstance(ecology.mortality, float)
        and ecology.birth_kernel is None
        and isinstance(ecology.competition, GaussianKernel | CanonicalKernel)
        and isinstance(ecology.capacity, float | GaussianCapacity | QuarticCapacity)
    ):
        return max(ecology.birth - ecology.mortality, 0.0)
    return 0.0


class GradientField:
    """Maps the residents' (k, d) traits to their selection gradients and their numbers.

    Attributes:
        state: The last ecological state in which all residents persisted. It is the guess for the
            next, which keeps a path on one attractor where there are several.
    """

    def __init__(self, residents: Residents, state: EcologicalState | None = None):
        self.residents = residents
        self.state = state
        self._steps = DifferenceSteps(np.zeros((0, 0)), np.zeros((0, 0), bool))
        self._least = np.zeros(0)
        self._uses = 0
        self._may_be_nonsmooth = False
        self._attractor: Attractor | None = None
        self._ecology = residents.resolved.ecology_of(0)
        self._logistic_growth = _logistic_growth(residents)

    def __call__(self, traits: Floats) -> tuple[Floats, Floats]:
        if self._logistic_growth:
            return self._closed_form(traits), self.numbers(traits)
        landscape = Landscape(self.residents, traits, self.state)
        self._attractor = landscape.attractor
        gradient = self._with_old_steps(landscape)
        if gradient is None:
            sizes, corners = landscape.steps
            sizes = sizes / 2
            # Near a corner the steps would shrink to nothing, and leave an orbit chattering across
            # it. So they have a lower limit, at which the one-sided gradient takes over.
            if self._uses == 0:
                self._least = least_by_species(self.residents, sizes) / 1024
            self._steps = DifferenceSteps(np.maximum(sizes, self._least), corners)
            gradient = landscape.gradient(self._steps)
        self._uses += 1
        if landscape.numbers.all():
            self.state = landscape.attractor.state
        for row, k in np.argwhere((self._steps.sizes <= self._least) & self.residents.trait_mask):
            gradient[row, k] = landscape.one_sided_gradient(row, k, self._least[row, k] / 8)
        return gradient, landscape.numbers

    def _with_old_steps(self, landscape: Landscape) -> Floats | None:
        """The gradient; None if new steps are due, or if a corner has come within the old ones."""
        if self._uses % _REUSES == 0:
            return None
        sizes, corners = self._steps
        gradient = landscape.gradient(self._steps)
        if self._uses == 1:
            self._may_be_nonsmooth = may_be_nonsmooth(self.residents)
        if not self._may_be_nonsmooth:
            return gradient
        change = abs(landscape.gradient(DifferenceSteps(sizes / 3, corners)) - gradient)
        is_off = change * sizes > _ROUNDING * landscape.rate_scale + 1e-7 * abs(gradient) * sizes
        return None if is_off.any() or (sizes <= self._least).any() else gradient

    def effective_sizes(self, numbers: Floats) -> Floats:
        """The effective sizes at the last evaluation, which returned these numbers."""
        return self._attractor.effective_sizes() if self._attractor else numbers[:, None]

    def numbers(self, traits: Floats) -> Floats:
        """The residents' numbers, without the cost of their gradients."""
        if self._logistic_growth:
            capacity = value_of(self._ecology.capacity, traits)
            return self._logistic_growth ** (1 / self._ecology.exponent) * capacity
        return attractor_of(self.residents, traits, self.state).numbers

    def _closed_form(self, x: Floats) -> Floats:
        """The gradient m·r·(F + ∇K/K). It is ten times as quick, which long chaotic orbits need.

        Here m is the exponent, r is birth minus mortality, F the kernel's flow and K the capacity.
        """
        kernel = self._ecology.competition
        capacity = self._ecology.capacity
        slope = kernel.flow(x) if isinstance(kernel, CanonicalKernel) else np.zeros_like(x)
        if isinstance(capacity, GaussianCapacity | QuarticCapacity):
            slope = slope + capacity.log_slope(x)
        return self._ecology.exponent * self._logistic_growth * slope


def least_by_species(residents: Residents, values: Floats) -> Floats:
    """Replace each of (k, d) values by the least for the same trait in the same species."""
    return np.array([values[residents.species == each].min(axis=0) for each in residents.species])
