"""Max-death and paired on a mesh: the same victims and clock as from everyone's exact rates."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import ad_mesa as ad
from ad_mesa.engine.state import schema
from ad_mesa.simulation.registry import registry_of
from tests.support.oracle import Naive, P, bare, gaussian, history, naive_gaussian

TIED = 1e-12
pytestmark = pytest.mark.filterwarnings("ignore::ad_mesa.AlgorithmWarning")


def is_meshed(scheduler):
    return registry_of(scheduler).current().meshed


def contest(competitor, focal):
    """Kisdi's kernel, times a bell, so that several sizes live together."""
    lead = focal[0] - competitor[0]
    return 2 * (1 - 1 / (1 + 1.2 * np.exp(-4 * lead))) * np.exp(-(lead**2))


def spread(n=2500, sd=1.0):
    return np.random.default_rng(0).normal(0, sd, n)


class Shadow:
    """Follows a run event by event, with every individual's Σα in long doubles."""

    def __init__(self, scheduler, alpha):
        self.scheduler, self.alpha = scheduler, alpha
        self.ids, self.x = scheduler.ids, scheduler.traits[:, 0]
        sums = [alpha(np.delete(self.x, k), x).sum() for k, x in enumerate(self.x)]
        self.sums = np.array(sums, np.longdouble)

    def step(self):
        """The row, as they were, of whoever died or gave birth; and whether it was a death."""
        self.scheduler.run(1)
        living = registry_of(self.scheduler).living
        ids, x = living.ids, living.traits[:, 0]
        is_death = len(ids) < len(self.ids)
        if is_death:
            row = np.append(ids != self.ids[:-1], True).argmax()
            self.sums = np.delete(self.sums, row) - self.alpha(self.x[row], x)
        else:
            row = np.searchsorted(self.ids, living.metadata[-1, schema.PARENT])
            own = self.alpha(self.x, x[-1]).sum()
            self.sums = np.append(self.sums + self.alpha(x[-1], self.x), own)
        self.ids, self.x = ids, x
        return row, is_death


KERNELS = {
    "symmetric": (ad.GaussianKernel(0.75), lambda y, x: np.exp(-((y - x) ** 2) / (2 * 0.75**2))),
    "asymmetric": (contest, lambda y, x: contest([y], [x])),
    "canonical": (
        ad.CanonicalKernel(b=[[-0.3]], sigma=0.7),
        lambda y, x: np.exp(-0.3 * y * (y - x) - (y - x) ** 2 / (2 * 0.7**2)),
    ),
}


@pytest.mark.parametrize("deaths", [3000, pytest.param(100_000, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", KERNELS)
def test_the_victim_has_the_highest_death_rate(name, deaths):
    kernel, alpha = KERNELS[name]
    ecology = gaussian(k0=1000, width=0.2).replace(competition=kernel)
    scheduler = bare(ecology, spread(), algorithm="max-death")
    scheduler.run(100_000)
    shadow = Shadow(scheduler, alpha)
    waits = []
    while deaths:
        assert is_meshed(scheduler)
        rates = shadow.sums * np.exp(shadow.x**2 / 8) / 1000
        time = scheduler.time
        row, is_death = shadow.step()
        waits.append(float((scheduler.time - time) * (len(rates) + rates.sum())))
        if is_death:
            assert rates[row] >= rates.max() * (1 - TIED)
            deaths -= 1
    assert stats.kstest(waits, "expon").pvalue > P


@pytest.mark.parametrize("algorithm", ["max-death", "paired"])
@pytest.mark.parametrize("rank", ["rate", "growth"])
def test_births_and_mortality_may_vary(algorithm, rank):
    def fecundity(x):
        return 1 + 0.5 * np.sin(3 * x[0])

    ecology = gaussian(k0=2000, birth=fecundity, mortality=lambda x: 0.1 * x[0] ** 2)
    scheduler = bare(ecology, spread(), algorithm=algorithm, rank=rank)
    shadow = Shadow(scheduler, KERNELS["symmetric"][1])
    shares = []
    for _ in range(2000):
        assert is_meshed(scheduler)
        x = shadow.x
        births = fecundity([x])
        worst = shadow.sums * np.exp(x**2 / 8) / 2000 + 0.1 * x**2 - births * (rank == "growth")
        row, is_death = shadow.step()
        if is_death:
            assert worst[row] >= worst.max() - 3 * TIED
        elif rank == "rate":
            assert births[row] >= births.max() * (1 - TIED)
        else:
            shares.append(births[births < births[row]].sum() / births.sum())
    assert rank == "rate" or stats.kstest(shares, "uniform").pvalue > P


@pytest.mark.parametrize("algorithm", ["max-death", "paired"])
def test_until_there_is_a_tie_the_history_is_that_of_the_rate_cache(algorithm):
    runs = [
        bare(gaussian(k0=1000, mortality=0.2), spread(), algorithm=algorithm, method=method)
        for method in ("auto", "direct")
    ]
    for each in runs:
        each.run(2000)
    assert list(map(is_meshed, runs)) == [True, False]
    assert history(runs[0])[1:] == history(runs[1])[1:]
    assert runs[0].time == pytest.approx(runs[1].time, rel=1e-12)
    naive_gaussian(k0=1000, mortality=lambda x: 0.2).check(runs[0])


def test_ties_break_uniformly_among_clones_and_between_mirror_images():
    ecology = gaussian(k0=2000).replace(mutation=None, birth=0)
    scheduler = bare(ecology, [-0.7, 0.7] * 1500, algorithm="max-death")
    assert is_meshed(scheduler)
    jitter = np.random.default_rng(0)
    ranks, sides = [], []
    for death in range(2000):
        ids, x = scheduler.ids, scheduler.traits[:, 0]
        scheduler.run(1)
        row = np.flatnonzero(~np.isin(ids, scheduler.ids))[0]
        clones = x == x[row]
        ranks.append((clones[:row].sum() + jitter.random()) / clones.sum())
        sides += [x[row] > 0] * (death % 2 == 0)  # the two were equally many
    assert is_meshed(scheduler) and stats.kstest(ranks, "uniform").pvalue > P
    assert stats.binomtest(int(sum(sides)), len(sides)).pvalue > P


@pytest.mark.parametrize("algorithm", ["max-death", "paired"])
@pytest.mark.parametrize(("chance", "n"), [(0.1, 1000), (0.01, 1000), (0.001, 5000)])
def test_victims_stay_right_among_clones_and_their_rare_mutants(algorithm, chance, n):
    mutation = ad.GaussianMutation(0.02, probability=chance)
    ecology = ad.Ecology(ad.GaussianKernel(0.3), ad.GaussianCapacity(n, 1), mutation)
    scheduler = bare(ecology, [0.5] * n, algorithm=algorithm)
    for _ in range(12):
        scheduler.run(50_000)
        ids, rates = scheduler.ids, scheduler.death_rates
        while scheduler.run(1) and scheduler.size > len(ids):
            ids, rates = scheduler.ids, scheduler.death_rates
        assert rates[~np.isin(ids, scheduler.ids)].item() >= rates.max() * (1 - TIED)
    assert is_meshed(scheduler)


def test_a_large_run_that_no_mesh_fits_says_so():
    ecology = ad.Ecology(lambda y, x: np.exp(-(np.log(y[0] / x[0]) ** 2)), 2000, bounds=(0.05, 20))
    scheduler = bare(ecology, np.geomspace(0.05, 20, 12_000), algorithm="paired")
    with pytest.warns(ad.SpeedWarning, match="logarithm"):
        scheduler.run(2)


def test_a_travelling_population_has_one_history_however_it_is_cut_or_pickled():
    ecology = gaussian(3.0, 8000, 0.05, 10.0)
    whole, cut = (bare(ecology, 12 + spread(3000, 0.05), algorithm="max-death") for _ in range(2))
    whole.run(600_000)
    for events in (1, 4095, 100_000, 295_904, 200_000):
        cut.run(events)
        cut = pickle.loads(pickle.dumps(cut))
    assert history(whole) == history(cut)
    assert is_meshed(whole) and whole.traits.mean() < 11


def assert_the_next_victim_has_the_highest_rate(paired):
    ids, rates = paired.ids, paired.death_rates
    paired.run(2)
    assert rates[~np.isin(ids, paired.ids)].item() >= rates.max() * (1 - 1e-10)


def spike(x):
    return 1000 * math.exp(-(x[0] ** 2) / 8) * (1 - 0.9 * math.exp(-((x[0] - 0.31) ** 2) / 1e-6))


@pytest.mark.parametrize(
    ("changes", "fits"),
    [
        ({}, True),
        ({"competition": contest}, True),
        ({"competition": lambda y, x: 1 - 0.05 * (y[0] - x[0]) ** 2}, True),
        ({"capacity": ad.QuarticCapacity(1000)}, True),
        ({"competition": lambda y, x: np.exp(-abs(y[0] - x[0]))}, False),
        ({"competition": lambda y, x: np.exp(-((y[0] - x[0]) ** 2)) + 5 * (y[0] == x[0])}, False),
        ({"competition": ad.GaussianKernel(0.002)}, False),
        ({"capacity": spike}, False),
        ({"birth": lambda x: math.sqrt(x[0] + 1.5)}, False),
        ({"exponent": 2}, False),
    ],
)
def test_the_victim_is_right_and_a_mesh_is_used_wherever_one_fits(changes, fits):
    ecology = gaussian(k0=1000, bounds=(-1.5, 1.5)).replace(**changes)
    scheduler = bare(ecology, np.clip(spread(sd=0.6), -1.5, 1.5), algorithm="paired")
    for events in (1, 200, 5000):
        scheduler.run(events)
        for _ in range(3):
            assert is_meshed(scheduler) == fits
            assert_the_next_victim_has_the_highest_rate(scheduler)


def test_a_mesh_is_given_up_where_all_rates_are_tied():
    ecology = gaussian(bounds=(-1.5, 1.5)).replace(
        competition=lambda y, x: 1 + 0 * y[0], capacity=2500
    )
    scheduler = bare(ecology, np.clip(spread(sd=0.6), -1.5, 1.5), algorithm="paired")
    for events, uses_mesh in ((1, True), (200, False)):
        scheduler.run(events)
        assert is_meshed(scheduler) == uses_mesh
        assert_the_next_victim_has_the_highest_rate(scheduler)


def test_a_crash_returns_to_the_rate_cache_and_a_boom_to_the_mesh():
    scheduler = bare(gaussian(k0=20), spread(), algorithm="max-death")
    assert is_meshed(scheduler)
    scheduler.run(10_000)
    assert not is_meshed(scheduler) and scheduler.size < 100
    Naive(
        lambda y, x: KERNELS["symmetric"][1](y, x)[:, 0], lambda x: 20 * np.exp(-(x[0] ** 2) / 8)
    ).check(scheduler)
    scheduler.ecology = gaussian(k0=2000)
    scheduler.run(50_000)
    assert is_meshed(scheduler)
