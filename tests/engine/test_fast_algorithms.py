"""Max-death and paired: their rules, and what they are known to get right."""

import numpy as np
import pytest
from scipy import stats

import ad_mesa as ad
from tests.support.oracle import (
    Naive,
    P,
    assert_near,
    bare,
    founders,
    gaussian,
    naive_gaussian,
    parent_ids,
)

fast = pytest.mark.parametrize("algorithm", ["max-death", "paired"])


def two_kernels():
    return ad.Ecology(
        lambda x, y: np.exp(x[0] * (y[0] - x[0])),
        100,
        ad.UniformMutation(0.02),
        birth=0,
        birth_kernel=lambda x, y: np.exp(y[0] - x[0]),
    )


@fast
@pytest.mark.parametrize("rank", ["rate", "growth"])
@pytest.mark.filterwarnings("ignore::ad_mesa.AlgorithmWarning")
def test_parent_and_victim_follow_the_rule(algorithm, rank):
    def fecundity(x):
        return 1 + 0.5 * np.sin(5 * x[0])

    naive = naive_gaussian(k0=20, birth=fecundity)
    s = bare(gaussian(k0=20, birth=fecundity), founders(20), algorithm=algorithm, rank=rank)
    for event in range(300):
        ids, (births, deaths) = s.ids, naive.rates(s.traits)
        s.run(events=1)
        if algorithm == "paired":
            assert s.size == 21 - event % 2
        if s.size < len(ids):
            assert ids[(deaths - births * (rank == "growth")).argmax()] not in s.ids
        elif rank == "rate":
            assert parent_ids(s)[-1] == ids[births.argmax()]


@fast
def test_ties_break_uniformly(algorithm):
    """Two phenotypes of clones. A victim's rank by age among its clones must be uniform."""
    ecology = gaussian(k0=20).replace(mutation=None)
    s, jitter = (
        bare(ecology, [-0.61] * 15 + [0.73] * 15, algorithm=algorithm),
        np.random.default_rng(0),
    )
    parents, victims = [], []
    for _ in range(6000):
        ids, traits = s.ids, s.traits[:, 0]
        s.run(events=1)
        if s.size > len(ids):
            row = np.searchsorted(ids, parent_ids(s)[-1])
            parents.append((row + jitter.random()) / len(ids))
        else:
            row = np.flatnonzero(~np.isin(ids, s.ids))[0]
            clones = traits == traits[row]
            victims.append((clones[:row].sum() + jitter.random()) / clones.sum())
    assert stats.kstest(parents, "uniform").pvalue > P
    assert stats.kstest(victims, "uniform").pvalue > P


@fast
def test_the_clock_advances_by_the_total_rate(algorithm):
    s, waits = bare(gaussian(k0=20), founders(20), algorithm=algorithm), []
    for _ in range(3000):
        time, total = s.time, s.birth_rates.sum() + s.death_rates.sum()
        s.run(events=1)
        waits.append((s.time - time) * total)
    assert stats.kstest(waits, "expon").pvalue > P


@fast
@pytest.mark.parametrize("seed", range(3))
def test_branching_begins_between_widths_1_95_and_2_05(algorithm, seed):
    for sigma_alpha, clusters in [(1.95, 2), (2.05, 1)]:
        model = ad.EvolutionModel(gaussian(sigma_alpha), founders(), algorithm=algorithm, rng=seed)
        model.run(events=100_000)
        tree = ad.analysis.branch_tree(model, disruptive=False)  # by shape alone
        assert (tree.branches["fate"] == "alive").sum() == clusters


@pytest.mark.parametrize(("sigma_alpha", "k0"), [(1.8, 200), (1.95, 200), (1.95, 1000)])
def test_max_death_settles_on_the_dimorphic_pair(sigma_alpha, k0):
    pair = np.sqrt(sigma_alpha**2 / 2 * np.log(8 / sigma_alpha**2 - 1))
    for seed in range(3):
        s = bare(gaussian(sigma_alpha, k0), founders(k0), seed, algorithm="max-death")
        s.run(events=500 * k0)
        x = s.traits[:, 0]
        low, high = x[x < 0].mean(), x[x > 0].mean()
        # The pair is the limit of small mutations; a cloud is one mutation (±0.05) wide.
        assert abs((high - low) / 2 - pair) < 0.05
        # So near the threshold, 200 individuals slide off centre together: see docs/algorithms.md.
        if (sigma_alpha, k0) != (1.95, 200):
            np.testing.assert_allclose([low, high], [-pair, pair], atol=0.05)


@pytest.mark.slow
def test_raising_the_exponent_approaches_max_death():
    def moved(**options):
        ecology = gaussian(3.0, exponent=options.pop("m", 1))
        runs = [bare(ecology, founders(seed=seed), seed, **options) for seed in range(250)]
        for s in runs:
            s.run(events=5000)
        return np.array([s.traits.mean() for s in runs])

    limit = moved(algorithm="max-death")
    series = [moved(m=m) for m in (1, 4, 16, 64, 256)]
    for slow, quick in zip(series, [*series[1:], limit], strict=True):
        assert stats.ttest_ind(slow, quick, alternative="greater").pvalue < P
    assert_near(moved(m=1e5), limit.mean(), stats.sem(limit))


@pytest.mark.parametrize("start", [-0.5, 0.5, 1.5])
def test_rank_growth_finds_the_two_kernel_singular_point(start):
    s = bare(two_kernels(), np.full(100, start), algorithm="paired", rank="growth")
    s.run(events=60_000)
    assert abs(s.traits.mean() - 1) < 0.01  # half a mutation width
    Naive(
        lambda x, y: np.exp(x * (y - x))[:, 0],
        lambda x: 100,
        birth=lambda x: 0,
        alpha_birth=lambda x, y: np.exp(y - x)[:, 0],
    ).check(s)


def test_rank_rate_misses_it_and_warns_once():
    with pytest.warns(ad.AlgorithmWarning, match="rank='growth'") as caught:
        s = bare(two_kernels(), np.full(100, 0.5), algorithm="paired")
        s.ecology = two_kernels()
        s.run(events=60_000)
    assert len(caught) == 1
    assert abs(s.traits.mean()) < 0.1


@fast
def test_the_ranks_are_one_rule_when_birth_is_constant(algorithm):
    runs = [bare(gaussian(), founders(), algorithm=algorithm, rank=r) for r in ("rate", "growth")]
    for s in runs:
        s.run(events=3000)
    np.testing.assert_array_equal(runs[0].traits, runs[1].traits)
