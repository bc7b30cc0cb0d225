"""What every kind of attractor promises through the one interface."""

import math

import numpy as np
import pytest

import ad_mesa as ad
from ad_mesa.theory.arguments import residents_of
from ad_mesa.theory.attractors import Stability, attractor_of

KERNEL = ad.GaussianKernel(0.5)
CAPACITY = ad.GaussianCapacity(1000, 1.0)
# Each has the same invasion fitness, 1 − α(x, y)·K(x)/K(y), and is solved by another method.
ECOLOGIES = {
    "LogisticAttractor": ad.Ecology(KERNEL, CAPACITY),
    "SteadyAttractor": ad.Ecology(
        capacity=1.0,
        mortality=lambda x, load: load / 1000 * math.exp(x[0] ** 2 / 2),
        environment={"load": ad.Sum(kernel=KERNEL)},
    ),
    "SeasonalAttractor": ad.Ecology(
        KERNEL, CAPACITY, birth=lambda x, t: 1 + 0.5 * math.sin(2 * math.pi * t), period=1
    ),
    "AgeAttractor": ad.Ecology(KERNEL, CAPACITY, max_age=60),
}


@pytest.mark.parametrize("kind", ECOLOGIES)
def test_fitness_is_right_to_within_the_stated_error(kind):
    attractor = attractor_of(*residents_of(ECOLOGIES[kind], 0.3))
    assert type(attractor).__name__ == kind
    assert attractor.stability() is Stability.STABLE
    assert attractor.numbers == pytest.approx([1000 * math.exp(-0.045)])
    mutants = np.array([0.2, 0.3, 0.45])
    exact = 1 - np.exp(-2 * (mutants - 0.3) ** 2 + (mutants**2 - 0.09) / 2)
    error = abs(attractor.growth(0, mutants[:, None]) - exact).max()
    assert error <= attractor.error() < 1e-9


def test_a_reversed_ecology_is_unstable():
    ecology = ad.theory.time_reversed(ECOLOGIES["LogisticAttractor"])
    assert attractor_of(*residents_of(ecology, 0.3)).stability() is Stability.UNSTABLE
