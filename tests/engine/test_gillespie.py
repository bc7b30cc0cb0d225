"""Both exact methods against the laws that the process must obey."""

import numpy as np
import pytest
from scipy import stats

import ad_mesa as ad
from tests.support.oracle import (
    Naive,
    P,
    assert_near,
    bare,
    bell,
    founders,
    gaussian,
    lopsided,
    naive_gaussian,
    naive_lopsided,
    parent_ids,
)

both = pytest.mark.parametrize("method", ["direct", "thinning"])


def plain_bell(competitor, focal):
    return np.exp(-np.sum((competitor - focal) ** 2) / (2 * 0.75**2))


with_derived_bounds_too = pytest.mark.parametrize(
    ("method", "kernel"),
    [
        ("direct", ad.GaussianKernel(0.75)),
        ("thinning", ad.GaussianKernel(0.75)),
        ("thinning", plain_bell),
        ("thinning", ad.CanonicalKernel(field=lambda x: 0 * x, sigma=0.75)),
    ],
    ids=["direct", "thinning", "derived", "canonical"],
)


@with_derived_bounds_too
@pytest.mark.parametrize("k", [0.7, 4.0, 30.0])
def test_population_size_is_truncated_poisson(method, kernel, k):
    s = bare(ad.Ecology(kernel, k), [0.0], method=method)
    sizes = []
    for step in range(1, 6001):  # eight relaxation times apart, so all but independent
        s.run(until=8.0 * step)
        sizes.append(s.size)
    law = stats.poisson(k)
    edges = np.unique([1, *np.maximum(law.ppf([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98]), 1) + 1, 1e3])
    expected = np.diff(law.cdf(edges - 1)) / law.sf(0) * len(sizes)
    assert stats.chisquare(np.histogram(sizes, edges)[0], expected).pvalue > P
    assert_near(sizes, k / law.sf(0))


@with_derived_bounds_too
def test_workload_w_matches_ibmpopsim(method, kernel):
    """IBMPopSim 1.1.0, 200 replicates: mean and standard deviation of N, trait mean, variance."""
    means = [[212.1, 0.836, 0.1095], [450.1, 0.237, 1.773]]
    spreads = np.array([[18.4, 0.096, 0.048], [31.7, 0.144, 0.253]])
    rows = np.zeros((150, 2, 3))
    for seed, row in enumerate(rows):
        s = bare(
            gaussian(width=0.2).replace(competition=kernel),
            founders(seed=seed),
            seed,
            method=method,
        )
        for index, time in enumerate([20.0, 100.0]):
            s.run(until=time)
            row[index] = s.size, s.traits.mean(), s.traits.var()
    assert_near(rows, means, spreads / np.sqrt(200))


def fecundity(x):
    return np.exp(x[0])


def frailty(x):
    return 0.4 * max(x[1], 0.0)


def helping(competitor, focal):
    return 0.8 / (1 + (competitor[0] + 2 * focal[1]) ** 2)


def rich_case(m, declared=True):
    ecology = ad.Ecology(
        ad.Kernel(lopsided, bound=1.5 if declared else None),
        ad.GaussianCapacity(8, 0.8),
        ad.GaussianMutation(0.6),
        birth=fecundity,
        mortality=frailty,
        birth_kernel=ad.Kernel(helping, bound=0.8 if declared else None),
        exponent=m,
        bounds=(-1, 1),
    )

    def capacity(x):
        return 8 * bell(0.8)(x, 0.0)

    def helped(others, x):
        return helping(others.T, x)

    return ecology, Naive(naive_lopsided, capacity, fecundity, frailty, helped, m)


def flow(x):
    return np.array([1.5 - x[0] + x[1], -1.5 * x[0]])


def canonical_case(sigma, m):
    def kernel(others, x):
        offsets = others - x
        spread = 0 if sigma is None else (offsets**2).sum(axis=1) / (2 * sigma**2)
        return np.exp((flow(others.T).T * offsets).sum(axis=1) - spread)

    ecology = ad.Ecology(
        ad.CanonicalKernel(field=flow, sigma=sigma),
        8,
        ad.GaussianMutation(0.15),
        exponent=m,
        bounds=(-1, 1),
    )
    return ecology, Naive(kernel, lambda x: 8, exponent=m)


def steep(competitor, focal):
    """Its largest value, and so its bound, changes as the population moves and spreads."""
    return np.exp(2 * (competitor[0] - focal[0])) * (1 + focal[1] ** 2)


CASES = {
    "gaussian": (
        gaussian(k0=6, width=2.0, mortality=0.1),
        naive_gaussian(k0=6, mortality=lambda x: 0.1),
    ),
    "gaussian-m3": (
        gaussian(1.5, k0=8, width=1.0, exponent=3),
        naive_gaussian(1.5, k0=8, exponent=3),
    ),
    "rich": rich_case(2),
    "rich-derived": rich_case(2, declared=False),
    "steep": (
        ad.Ecology(steep, 10, ad.GaussianMutation(0.2)),
        Naive(lambda others, x: steep(others.T, x), lambda x: 10),
    ),
    "canonical": canonical_case(None, 1),
    "canonical-bell-m2": canonical_case(0.4, 2),
}


@both
@pytest.mark.parametrize("case", CASES)
def test_each_event_is_drawn_from_the_true_rates(method, case):
    """Transformed by the true law, waiting times and the choice of event must be uniform."""
    ecology, naive = CASES[case]
    s, jitter = bare(ecology, np.zeros((12, 2)), method=method), np.random.default_rng(1)
    waits, choices = [], []
    for _ in range(4000):
        ids, time, rates = s.ids, s.time, np.concatenate(naive.rates(s.traits))
        s.run(events=1)
        if s.size > len(ids):
            event = np.searchsorted(ids, parent_ids(s)[-1])
        else:
            event = len(ids) + np.flatnonzero(~np.isin(ids, s.ids))[0]
        order = np.lexsort([rates, np.arange(len(rates)) >= len(ids)])
        before = rates[order[: np.flatnonzero(order == event)[0]]].sum()
        choices.append((before + jitter.random() * rates[event]) / rates.sum())
        waits.append((s.time - time) * rates.sum())
    assert stats.kstest(waits, "expon").pvalue > P
    assert stats.kstest(choices, "uniform").pvalue > P


@pytest.mark.parametrize("bound", [1.5, None])
@pytest.mark.slow
def test_the_methods_agree_on_an_asymmetric_kernel_in_two_dimensions(bound):
    ecology = ad.Ecology(
        ad.Kernel(lopsided, bound), ad.GaussianCapacity(25, 1.0), ad.GaussianMutation(0.15)
    )
    rows = {"direct": [], "thinning": []}
    for offset, (method, results) in enumerate(rows.items()):
        for seed in range(500):
            s = bare(ecology, np.zeros((25, 2)), 2 * seed + offset, method=method)
            s.run(until=20.0)
            results.append([s.size, s.events, *s.traits.mean(axis=0), *s.traits.var(axis=0)])
    direct = np.array(rows["direct"])
    assert direct[:, 2].mean() > 0.5  # the asymmetry has moved the population
    assert_near(rows["thinning"], direct.mean(axis=0), stats.sem(direct))


def test_a_large_population_keeps_its_equilibrium_and_its_clock():
    """Large enough for the prefetching path. Events per unit time are 2N, to within noise."""
    k = 50_000 * np.exp(-1 / 8)
    s = bare(gaussian(k0=50_000).replace(mutation=None), np.ones(round(k)))
    sizes, counts = [], []
    for step in range(1, 21):
        counts.append(s.run(until=4.0 * step))
        sizes.append(s.size)
    assert s.method == "thinning"
    assert_near(sizes, k)
    assert_near(counts, 8 * k)


@both
@pytest.mark.parametrize(
    "mutation",
    [
        ad.UniformMutation([0.3, 0.6], probability=0.25),
        ad.GaussianMutation([0.1, 0.2]),
        ad.GaussianMutation(covariance=[[0.04, -0.03], [-0.03, 0.09]], probability=0.5),
    ],
    ids=["uniform", "gaussian", "covariance"],
)
def test_mutations_have_the_stated_law(method, mutation):
    s = bare(ad.Ecology(None, 1, mutation), np.zeros((1, 2)), method=method)
    s.run(events=20_000)  # nobody dies, so every parent is there to compare with
    parents = parent_ids(s)[1:]
    steps = s.traits[1:] - s.traits[parents - 1]
    moved = steps.any(axis=1)
    assert abs(moved.mean() - mutation.probability) < 4.5 * 0.5 / np.sqrt(len(steps))
    x, y = steps[moved].T
    if isinstance(mutation, ad.UniformMutation):
        expected, law = [0.09 / 12, 0, 0.36 / 12], stats.uniform(-0.15, 0.3)
    else:
        expected = [0.01, 0, 0.04] if mutation.covariance is None else [0.04, -0.03, 0.09]
        law = stats.norm(0, np.sqrt(expected[0]))
    assert_near(np.column_stack([x * x, x * y, y * y]), expected)
    assert stats.kstest(x, law.cdf).pvalue > P


def test_auto_leaves_thinning_when_the_bound_is_loose_and_returns_when_it_pays():
    assert bare(gaussian(), founders()).method == "thinning"
    loose = ad.Ecology(ad.Kernel(lambda c, f: 1.0, bound=1e5), 30)
    s = bare(loose, np.zeros(30))
    s.run(events=2000)
    assert s.method == "direct"
    # With 100 proposals a death, thinning loses at N = 5 and wins once the population has grown.
    crowd = ad.Ecology(
        ad.Kernel(lambda c, f: 1.0, bound=150),
        ad.GaussianCapacity(3000, 1),
        ad.UniformMutation(0.1),
    )
    s, methods = bare(crowd, np.full(5, 3.4)), []
    while s.size < 1000:
        s.run(events=500)
        methods.append(s.method)
    s.run(events=10_000)
    assert "direct" in methods
    assert s.method == "thinning"


@pytest.mark.parametrize("bound", [1.2, 1e-9])
def test_a_wrong_bound_is_an_error(bound):
    ecology = ad.Ecology(ad.Kernel(lopsided, bound), 50, ad.GaussianMutation(0.3))
    s = bare(ecology, np.zeros((50, 2)))
    with pytest.raises(ad.SimulationError, match="breaks its declared bound"):
        s.run(until=50.0)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"competition": lambda c, f: 1 / abs(c[0] - f[0] + 1e-9)}, "has no bound"),
        ({"exponent": 2.5}, "not a whole number"),
    ],
)
def test_thinning_is_refused_where_it_is_invalid(change, cause):
    ecology = gaussian().replace(**change)
    assert bare(ecology, np.zeros((5, 2))).method == "direct"
    with pytest.raises(ValueError, match=cause):
        bare(ecology, np.zeros((5, 2)), method="thinning")
