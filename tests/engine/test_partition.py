"""Thinning with a narrow kernel, whose partners come from nearby cells of trait space."""

import pickle

import numpy as np
import pytest
from scipy import stats

import ad_mesa as ad
from ad_mesa.engine.indexes.partition import partition_in
from ad_mesa.simulation.registry import registry_of
from tests.support.oracle import P, assert_near, bare, history


def is_partitioned(scheduler):
    state = registry_of(scheduler).current()._state  # noqa: SLF001
    return partition_in(state)[0] > 0


def skewed(competitor, focal):
    lead = competitor[0] - focal[0]
    return np.exp(-((lead - 0.04) ** 2) / 0.005) * (1 + 0.5 * np.tanh(focal[0]))


WIDE = ad.GaussianCapacity(100, 1.5)
STEP = ad.UniformMutation(0.2)
CASES = {
    "one trait": (ad.Ecology(ad.GaussianKernel(0.05), WIDE, STEP), 1),
    "one capacity for all": (ad.Ecology(ad.GaussianKernel(0.05), 80, STEP, bounds=(-2, 2)), 1),
    "a user's kernel": (
        ad.Ecology(skewed, WIDE, STEP, bounds=(-2, 2), birth=lambda x: 1 + 0.1 * np.tanh(x[0])),
        1,
    ),
    "three traits": (ad.Ecology(ad.GaussianKernel(0.3), ad.QuarticCapacity(50), STEP), 3),
    "correlated": (
        ad.Ecology(ad.GaussianKernel(covariance=[[0.04, 0.03], [0.03, 0.05]]), WIDE, STEP),
        2,
    ),
    "five traits": (ad.Ecology(ad.GaussianKernel(0.5), ad.QuarticCapacity(30), STEP), 5),
    "a season": (
        ad.Ecology(ad.GaussianKernel(0.05), WIDE, STEP, birth=lambda x, t: 1 + 0.1 * np.sin(t)),
        1,
    ),
}


def founders(d, n=2500):
    return np.random.default_rng(0).uniform(-1.5, 1.5, (n, d))


@pytest.mark.parametrize("name", CASES)
def test_each_dies_at_its_own_rate(name):
    """Over many short stretches, each individual's deaths are set against its hazard."""
    ecology, d = CASES[name]
    scheduler = bare(ecology, founders(d))
    scheduler.run(until=10)
    ranks, surpluses = [], []
    for _ in range(100):
        assert is_partitioned(scheduler)
        ids, x, before = scheduler.ids, scheduler.traits, scheduler.death_rates
        scheduler.run(until=scheduler.time + 0.015)
        is_dead = ~np.isin(ids, scheduler.ids)
        chances = -np.expm1(-0.015 * before)
        surpluses.append((is_dead.sum() - chances.sum()) / np.sqrt(chances.sum()))
        orders = (np.argsort(each) for each in (before, x[:, 0], abs(x).max(axis=1)))
        ranks.append([(np.cumsum(chances[k]) / chances.sum())[is_dead[k]] for k in orders])
    assert_near(surpluses, 0)
    for each in zip(*ranks, strict=True):
        assert stats.kstest(np.concatenate(each), "uniform").pvalue > P


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_sizes_and_spreads_are_those_of_the_direct_method(name):
    ecology, d = CASES[name]
    found = {}
    for method in ("thinning", "direct"):
        runs = [bare(ecology, founders(d), seed, method=method) for seed in range(60)]
        for each in runs:
            each.run(until=6)
        found[method] = np.array([(k.size, k.traits.mean(), k.traits.var()) for k in runs])
    assert_near(found["thinning"], found["direct"].mean(axis=0), stats.sem(found["direct"]))


@pytest.mark.slow
def test_a_partition_holds_for_those_far_outside_it():
    """A crowd arrives well beyond the cells, and there dies as a logistic population does."""
    ecology = ad.Ecology(ad.GaussianKernel(0.05), 100, birth=0)
    left = []
    for seed in range(40):
        scheduler = bare(ecology, founders(1, 6000), seed)
        scheduler.add([9.0] * 200)
        assert is_partitioned(scheduler)
        scheduler.run(until=0.5)
        left.append((scheduler.traits > 8).sum())
    alone = [bare(ecology, [9.0] * 200, seed, method="direct") for seed in range(200)]
    for each in alone:
        each.run(until=0.5)
    sizes = [each.size for each in alone]
    assert_near(left, np.mean(sizes), stats.sem(sizes))


@pytest.mark.parametrize("name", CASES)
def test_the_sieve_and_the_cuts_change_no_history(name):
    """After each restore, the rest of a batch is tried one by one."""
    ecology, d = CASES[name]
    whole, cut = (bare(ecology, founders(d)) for _ in range(2))
    whole.run(3000)
    engine = registry_of(cut).engine
    for _ in range(300):
        cut.run(10)
        engine.restore(engine.snapshot())
    assert is_partitioned(cut) and history(whole) == history(cut)
    cut = pickle.loads(pickle.dumps(cut))
    for each in (whole, cut):
        each.run(700_000)
    assert history(whole) == history(cut)


def test_a_population_that_spreads_out_comes_to_use_one():
    scheduler = bare(CASES["one trait"][0], [0.0] * 100)
    assert not is_partitioned(scheduler)
    scheduler.run(1_500_000)
    assert is_partitioned(scheduler)
