"""The rate cache against a naive sum."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ad_mesa as ad
from ad_mesa.engine import STOPS
from ad_mesa.simulation.scheduler import has_zero_total_rate
from tests.support.oracle import Naive, bare, bell, founders, gaussian, naive_gaussian

KINDS = ["scalar", "per-trait", "covariance", "canonical", "canonical-bell", "field", "user"]


def skewed(competitor, focal):
    total = 0.0
    for k in range(len(focal)):
        total += (competitor[k] - focal[k] + 0.3) ** 2
    return 1 / (1 + total)


def swirl(x):
    return 0.3 * np.sin(x[::-1])


def random_covariance(rng, d):
    root = rng.normal(size=(d, d)) / np.sqrt(d)
    return root @ root.T + np.eye(d)


def ellipse(covariance):
    inverse = np.linalg.inv(covariance)
    return lambda others, x: np.exp(-(((others - x) @ inverse) * (others - x)).sum(axis=-1) / 2)


def random_kernel(kind, d, rng):
    """A kernel, and its naive twin."""
    sigma, covariance = rng.uniform(1, 2, d), random_covariance(rng, d)
    a, b = rng.normal(size=(d, d, d)) / (9 * d), rng.normal(size=(d, d)) / (3 * d)

    def canonical(others, x):
        flow = np.einsum("ij,nj->ni", b, others) + np.einsum("ijk,nj,nk->ni", a, others, others)
        return np.exp((flow * (others - x)).sum(axis=1))

    return {
        "scalar": (ad.GaussianKernel(sigma[0]), bell(sigma[0])),
        "per-trait": (ad.GaussianKernel(sigma), bell(sigma)),
        "covariance": (ad.GaussianKernel(covariance=covariance), ellipse(covariance)),
        "canonical": (ad.CanonicalKernel(a=a, b=b), canonical),
        "canonical-bell": (
            ad.CanonicalKernel(a=a, b=b, sigma=sigma),
            lambda others, x: canonical(others, x) * bell(sigma)(others, x),
        ),
        "field": (
            ad.CanonicalKernel(field=swirl),
            lambda others, x: np.exp((0.3 * np.sin(others[:, ::-1]) * (others - x)).sum(axis=1)),
        ),
        "user": (
            ad.Kernel(skewed, 1),
            lambda others, x: 1 / (1 + ((others - x + 0.3) ** 2).sum(1)),
        ),
    }[kind]


def random_capacity(d, rng):
    optimum, covariance = rng.normal(size=d) / 10, random_covariance(rng, d)
    return [
        (30, lambda x: 30.0),
        (
            ad.GaussianCapacity(30, covariance=covariance, optimum=optimum),
            lambda x: 30 * ellipse(covariance)(x, optimum),
        ),
        (ad.QuarticCapacity(30, 1.5), lambda x: 30 * np.exp(-((x / 1.5) ** 4).sum() / 4)),
    ][rng.integers(3)]


def fecundity(x):
    return 1 + 0.5 * np.cos(x[0])


def frailty(x):
    return 0.1 * x[-1] ** 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("algorithm", ["gillespie", "max-death", "paired"])
@settings(max_examples=4)
@given(d=st.integers(1, 10), seed=st.integers(0, 2**32), rich=st.booleans())
@example(d=10, seed=1, rich=True)
def test_cached_rates_equal_a_naive_sum_after_many_events(kind, algorithm, d, seed, rich):
    rng = np.random.default_rng(seed)
    (kernel, alpha), (capacity, k) = random_kernel(kind, d, rng), random_capacity(d, rng)
    more, naive = {}, Naive(alpha, k)
    if rich:
        helping, alpha_birth = random_kernel(rng.choice(KINDS), d, rng)
        m = float(rng.choice([2, 2.5, 3]))
        more = {"birth": fecundity, "mortality": frailty, "birth_kernel": helping, "exponent": m}
        naive = Naive(alpha, k, fecundity, frailty, alpha_birth, m)
    ecology = ad.Ecology(kernel, capacity, ad.UniformMutation(0.05), bounds=(-0.6, 0.6), **more)
    start = rng.uniform(-0.3, 0.3, (30, d))
    s = bare(ecology, start, seed, algorithm=algorithm, method="direct", rank="growth")
    naive.check(s)
    assert s.run(events=100_000) == 100_000
    naive.check(s)
    # The description's own formulas, which the theory uses, agree too.
    np.testing.assert_allclose(kernel(s.traits, s.traits[0]), alpha(s.traits, s.traits[0]))


def test_rates_asked_of_thinning_are_right():
    s = bare(gaussian(), founders(), method="thinning")
    s.run(events=100_000)
    naive_gaussian().check(s)


@pytest.mark.parametrize("b", [3.0, 9.0])
def test_sums_recover_after_a_huge_term_leaves(b):
    # α(3, 0) = e^27 or e^81, and the giant dies first, of its own mortality.
    def doom(x):
        return 1e40 if x[0] > 2 else 0.0

    ecology = ad.Ecology(ad.CanonicalKernel(b=[[b]]), 50, mortality=doom)
    s = bare(ecology, [*np.linspace(-0.1, 0.1, 20), 3.0], algorithm="max-death")
    s.run(events=1)
    assert s.traits.max() < 1
    Naive(lambda others, x: np.exp(b * others * (others - x))[:, 0], lambda x: 50).check(s)


def test_a_lone_individual_has_a_death_rate_of_exactly_zero():
    s = bare(gaussian(k0=1, birth=0), founders(40), method="direct")
    s.run(events=1000)
    assert s.death_rates.tolist() == [0.0]
    assert "every birth and death rate is zero" in s.stop_reason


@pytest.mark.parametrize("algorithm", ["gillespie", "max-death"])
def test_exponent_1000_does_not_overflow(algorithm):
    s = bare(gaussian(k0=50, exponent=1000), founders(500), algorithm=algorithm)  # 10^1000 at first
    s.run(events=2000)
    assert 40 <= s.size <= 70
    assert np.isfinite(s.death_rates).all()
    assert 0 < s.time < np.inf


def test_the_largest_rate_dies_even_where_all_underflow():
    start = np.linspace(0, 1, 20)
    s = bare(
        gaussian(3.0, k0=1000, exponent=1000).replace(mutation=None), start, algorithm="paired"
    )
    s.run(events=20)
    assert s.traits.max() <= start[-5]


def test_storage_grows():
    s = bare(gaussian(k0=3000), [0.0], method="direct")
    s.run(until=12.0)
    assert s.size > 2000
    naive_gaussian(k0=3000).check(s)


def test_stillness_is_not_told_by_the_words_of_the_stop_reason(monkeypatch):
    for status in STOPS:
        monkeypatch.setitem(STOPS, status, "it stopped")
    for mortality, expected in [(0, True), (1, False)]:
        scheduler = ad.EvolutionModel(ad.Ecology(birth=0, mortality=mortality), [0.0]).scheduler
        scheduler.run(events=5)
        assert (scheduler.stop_reason, has_zero_total_rate(scheduler)) == ("it stopped", expected)
