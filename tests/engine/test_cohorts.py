"""A cohort that only dies has a known law, whichever way thinning bounds its mortality."""

# ruff: noqa: SLF001

import copy
import math

import numpy as np
import pytest
from scipy import stats

import ad_mesa as ad
from ad_mesa.simulation.registry import registry_of
from tests.support.oracle import Z, bare

N = 60_000
TRAITS = np.linspace(0, 1, N)
AGES = np.arange(N) * (math.sqrt(5) - 1) / 2 % 1
NEIGHBOURS = np.random.default_rng(0).normal(0.3, 0.3, 400)
TABLE = np.random.default_rng(1).uniform(0, 2, (40, 7)) ** 2


def assert_survives_as(scheduler, cumulative_hazard, times):
    """In each tenth of the cohort, and in all of it, as many die between the times as should."""
    alive, before = np.ones(N, bool), np.zeros(N)
    for time in times:
        scheduler.run(until=time)
        assert scheduler.method == "thinning"
        registry_of(scheduler).engine.verify()
        hazard = cumulative_hazard(time)
        chances = -np.expm1(before - hazard) * alive
        still = np.isin(np.arange(1, N + 1), scheduler.ids)
        excess, variance = (
            each.reshape(10, -1).sum(axis=1)
            for each in ((alive & ~still) - chances, chances * (1 - chances))
        )
        assert (abs(excess) < Z * np.sqrt(variance + 1)).all(), time
        assert abs(excess.sum()) < Z * np.sqrt(variance.sum()), time
        alive, before = still, hazard
    assert 0.02 < alive.mean() < 0.7


def cohort(mortality, **options):
    return bare(ad.Ecology(birth=0, mortality=mortality), TRAITS, ages=AGES, **options)


@pytest.mark.parametrize(
    "life",
    [stats.gamma(3, scale=0.4), stats.lognorm(0.5), stats.weibull_min(3), stats.beta(2, 3, 0, 3)],
    ids=lambda life: life.dist.name,
)
def test_the_hazard_of_a_distribution_gives_lifetimes_of_that_distribution(life):
    scheduler = cohort(lambda x, age: life.pdf(age) / life.sf(age), method="thinning")
    assert_survives_as(scheduler, lambda t: life.logsf(AGES) - life.logsf(AGES + t), [0.4, 0.9])


def test_a_guarded_root_and_a_guarded_quotient():
    def mortality(x, age):
        return (math.sqrt(age - 1) if age > 1 else 0) + (1 / age if age > 0.5 else 0)

    def integral(age):
        return np.maximum(age - 1, 0) ** 1.5 / 1.5 + np.log(np.maximum(age, 0.5))

    scheduler = cohort(mortality, method="thinning")
    assert_survives_as(scheduler, lambda t: integral(AGES + t) - integral(AGES), [0.5, 1.5])


def test_a_table_by_time_and_trait():
    scheduler = cohort(lambda x, t: TABLE[int(20 * t), int(6.5 * x[0])], method="thinning")
    columns = TABLE[:, (6.5 * TRAITS).astype(int)]
    assert_survives_as(scheduler, lambda t: columns[: round(20 * t)].sum(axis=0) / 20, [0.5, 1.5])


def steep():
    return cohort(lambda x, age: 1e-4 * math.exp((2 + 10 * x[0]) * age))


def test_a_mortality_whose_rise_with_age_is_a_trait_gets_bounds_of_their_own():
    slopes = 2 + 10 * TRAITS

    def cumulative(t):
        return 1e-4 * np.exp(slopes * AGES) * np.expm1(slopes * t) / slopes

    scheduler = steep()
    assert_survives_as(scheduler, cumulative, [0.5, 1.0, 1.5, 2.5])
    assert registry_of(scheduler).engine.packed.own_bounds


def rival(other, x):
    return math.exp(-8 * (other[0] - x[0] - 0.1) ** 2)


def among_neighbours(mortality, **sums):
    populations = {
        "cohort": ad.Ecology(birth=0, mortality=mortality),
        "neighbours": ad.Ecology(birth=0, mortality=0),
    }
    environment = {key: ad.Sum(over="neighbours", **given) for key, given in sums.items()}
    founders = {"cohort": TRAITS, "neighbours": NEIGHBOURS}
    return bare(ad.Community(populations, environment=environment), founders, method="thinning")


@pytest.mark.parametrize(
    "response",
    [
        lambda x, food: 3 * food / (200 + food),
        lambda x, food: 150 / (1 + food),
        lambda x, food: (food * (1 + x[0]) / 200) ** 1.5,
        lambda x, food: 2 * np.sin(food / 20) ** 2,
    ],
    ids=["type II", "share", "power", "wavy"],
)
def test_a_rate_that_is_not_linear_in_a_kernel_sum(response):
    sums = np.exp(-8 * (NEIGHBOURS - TRAITS[:, None] - 0.1) ** 2).sum(axis=1)
    rates = response(TRAITS[None], sums)
    scheduler = among_neighbours(response, food={"kernel": rival})
    assert_survives_as(scheduler, lambda t: rates * t, [0.5, 1.0])
    assert registry_of(scheduler).engine.snapshot()["sum_cells"] > 0


def test_a_factor_that_is_mostly_accepted_below_its_floor():
    scheduler = among_neighbours(lambda x, n, t: math.exp(x[0]) * (n / 400 + t), n={})
    assert_survives_as(scheduler, lambda t: np.exp(TRAITS) * (t + t**2 / 2), [0.3, 0.8])
    assert registry_of(scheduler).engine._state.channels["floor"].max() > 0.9


def test_a_factor_that_lies_on_its_floor_for_half_the_time():
    scheduler = cohort(lambda x, t: math.exp(x[0]) * (0.4 if 1e4 * t % 1 < 0.5 else 0.8))
    assert_survives_as(scheduler, lambda t: np.exp(TRAITS) * 0.6 * t, [1.5])
    assert registry_of(scheduler).engine._state.channels["floor"].max() == pytest.approx(0.5)


def saturating():
    return among_neighbours(lambda x, food: food / (50 + food), food={"kernel": rival})


@pytest.mark.parametrize("make", [steep, saturating])
def test_a_run_has_one_history_however_it_is_cut_and_copied(make):
    whole, cut = make(), make()
    whole.run(30_000)
    for events in (1, 7000, 13, 12_986, 10_000):
        cut.run(events)
        cut = copy.deepcopy(cut.model)._ad_mesa_registries[0].scheduler
    assert (cut.time, cut.ids.tolist()) == (whole.time, whole.ids.tolist())
