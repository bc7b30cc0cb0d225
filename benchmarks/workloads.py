"""Workload W, the `branching` model with a wider mutation once it has spread out; and V."""

import math
from functools import cache
from typing import Any

import numpy as np
from baseline import SIGMA_ALPHA, SIGMA_K, WIDTH
from timing import Run

import ad_mesa as ad
from ad_mesa import models
from ad_mesa.support.types import Floats


def workload(k0: float, kernel: Any = None) -> ad.Ecology:
    return ad.Ecology(
        kernel or ad.GaussianKernel(SIGMA_ALPHA),
        ad.GaussianCapacity(k0, SIGMA_K),
        ad.UniformMutation(WIDTH),
    )


@cache
def spread_out(k0: int) -> Floats:
    """Workload W at time 300. Beyond K0 = 20,000, a smaller one multiplied and left to settle."""
    start = np.random.default_rng(1).normal(1, 0.05, k0)
    if k0 > 20_000:
        start = np.repeat(spread_out(20_000), k0 // 20_000)
    scheduler = ad.EvolutionModel(workload(k0), start, rng=1).scheduler
    scheduler.run(until=5.0 if k0 > 20_000 else 300.0)
    return scheduler.traits[:, 0]


def ours(k0: int, kernel: Any = None, **options: Any) -> Run:
    return ad.EvolutionModel(workload(k0, kernel), spread_out(k0), rng=2, **options).scheduler.run


def contest(rival: Floats, x: Floats) -> float:
    return 2 * (1 - 1 / (1 + 1.2 * math.exp(-4 * (x[0] - rival[0]))))


def _settled(ecology: ad.Ecology, k: int) -> Run:
    """From founders at 2.5, at time 300; or for a large population, at time 30."""
    scheduler = ad.EvolutionModel(ecology, [2.5] * 3 * k, rng=1).scheduler
    scheduler.run(until=300 if k < 1000 else 30)
    return scheduler.run


def workload_v(k: int = 300) -> Run:
    """`growing` with no growth and no greatest age, and so with no ages at all."""
    return _settled(models.growing.contests(0, k, max_age=None).replace(competition=contest), k)


def workload_a(k: int = 300) -> Run:
    """`growing` with g = 1."""
    return _settled(models.growing.contests(1, k), k)
