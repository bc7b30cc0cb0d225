"""Each kind of event in a community has the law that the plain rates give, under both methods."""

import copy
import math
import pickle

import numpy as np
import pytest
from scipy import integrate, special

import ad_mesa as ad
from ad_mesa import models
from tests.support.communities import MUTATION, UNIT, hunters, life_cycle, spread, weather
from tests.support.community_oracle import NaiveCommunity, assert_follows, look, pairs
from tests.support.oracle import assert_near, bare

METHODS = ["thinning", "direct"]


def saturating():
    """Not linear in its kernel sum, so that thinning must bracket that."""
    ecology = ad.Ecology(
        birth=lambda x, rivals: 4 / (1 + rivals / 6),
        mortality=1,
        mutation=MUTATION,
        traits=UNIT,
        environment={"rivals": ad.Sum(kernel=lambda a, b: math.exp(2 * (a[0] - b[0])))},
    )

    def rates(traits, t, levels):
        x = traits[None][:, 0]
        rivals = pairs(lambda a, b: np.exp(2 * (a - b)), x, x, same=True)
        return {(None, "birth", None): 4 / (1 + rivals / 6), (None, "death"): np.ones(len(x))}

    return ecology, spread(25), NaiveCommunity(rates)


CASES = [hunters, life_cycle, weather, saturating]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_each_kind_of_event_agrees_with_the_oracle(case, method):
    ecology, founders, naive = case()
    scheduler = bare(ecology, founders, method=method)
    assert_follows(scheduler, naive, 5000)
    assert scheduler.method == method


@pytest.mark.slow
def test_a_function_of_time_with_no_bound_is_integrated():
    ecology, founders, naive = weather(opaque=True)
    with pytest.warns(ad.SpeedWarning) as said:
        scheduler = bare(ecology, founders)
    assert "integrated numerically" in str(said[-1].message)
    assert_follows(scheduler, naive, 700)


@pytest.mark.parametrize("options", [{"method": k} for k in METHODS] + [{"algorithm": "max-death"}])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore::ad_mesa.AlgorithmWarning")
def test_the_rates_that_are_read_are_the_oracles(case, options):
    ecology, founders, naive = case()
    scheduler = bare(ecology, founders, **options)
    scheduler.run(until=3.0)
    ids, traits = look(scheduler)
    rates = naive.rates(traits, 3.0, scheduler.environment)
    for name in ids:
        own = scheduler if name is None else scheduler[name]
        births = sum(row for key, row in rates.items() if key[:2] == (name, "birth"))
        np.testing.assert_allclose(own.birth_rates, births, rtol=1e-9)
        np.testing.assert_allclose(own.death_rates, rates[name, "death"], rtol=1e-9)
    scheduler.run(1)
    for agent in list(scheduler.agents)[::7]:
        row = scheduler.ids.tolist().index(agent.unique_id)
        assert agent.death_rate == pytest.approx(copy.deepcopy(scheduler).death_rates[row])


def state_of(scheduler):
    ids, traits = look(scheduler)
    lists = [each.tolist() for each in (*ids.values(), *traits.values())]
    return scheduler.time, scheduler.events, dict(scheduler.environment), lists


@pytest.mark.parametrize("options", [{"method": k} for k in METHODS] + [{"algorithm": "max-death"}])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore::ad_mesa.AlgorithmWarning")
def test_the_history_does_not_depend_on_cuts_looks_or_copies(case, options):
    ecology, founders, _ = case()
    whole = bare(ecology, founders, **options)
    whole.run(until=40.0)
    cut = bare(ecology, founders, **options)
    for number, time in enumerate(np.sort(np.random.default_rng(1).uniform(0, 40, 150))):
        cut.run(until=time)
        assert np.isfinite([*cut.birth_rates, *cut.environment.values()]).all()
        if number % 10 == 0:
            cut = pickle.loads(pickle.dumps(cut)) if number == 70 else copy.deepcopy(cut)
    cut.run(7, until=40.0)
    cut.run(until=40.0)
    assert whole.events > 1000 and state_of(cut) == state_of(whole)


def test_max_death_takes_the_worst_of_the_population_that_is_to_lose_one():
    community, founders, naive = hunters()
    with pytest.warns(ad.AlgorithmWarning, match="birth rate of 'prey' varies"):
        scheduler = bare(community, founders, algorithm="max-death")
    surprises = []
    for _ in range(2500):
        ids, traits = look(scheduler)
        rates = naive.rates(traits, 0, {})
        scheduler.run(1)
        after, _ = look(scheduler)
        for name in ids:
            dead = ~np.isin(ids[name], after[name])
            if dead.any():
                assert rates[name, "death"][dead] == pytest.approx(rates[name, "death"].max())
        share = rates["hunter", "death"].sum() / sum(row.sum() for row in rates.values())
        surprises.append(dead.any() - share)
    assert_near(surprises, 0.0)


# Laws that are known exactly


def pulse(x, t):
    return 300.0 if t % 1 < 0.002 else 0.0


TABLE = [0.0, 3.0, 0.5, 1.0]
SEASONS = {
    "sine": (lambda x, t: 1 + math.sin(3 * t), lambda t: t + (1 - math.cos(3 * t)) / 3),
    "pulses": (pulse, lambda t: 0.6 * math.ceil(t)),
    "table": (lambda x, t: TABLE[int(2 * t) % 4], lambda t: 2.25 + 3 * (t - 2.5)),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SEASONS)
def test_the_seasonal_law(name, method):
    """With no competition, the mean of N is N(0)·exp ∫(birth − mortality) dt."""
    birth, integral = SEASONS[name]
    ecology = ad.Ecology(birth=birth, mortality=lambda x, t: 0.8 + 0.8 * math.cos(5 * t))
    founders = 4000 if method == "thinning" else 60
    sizes = []
    for seed in range(60):
        scheduler = bare(ecology, np.zeros(founders), seed, method=method)
        scheduler.run(until=2.7)
        sizes.append(scheduler.size)
    assert_near(sizes, founders * math.exp(integral(2.7) - 0.8 * 2.7 - 0.16 * math.sin(13.5)))


@pytest.mark.parametrize("method", METHODS)
def test_a_lone_individual_waits_as_long_as_its_changing_hazard_says(method):
    """So few events that each wait spans many windows. The hazard t² has mean 3^⅓·Γ(4/3)."""
    scheduler = bare(
        ad.Ecology(birth=0, mortality=lambda x, t: (t % 100) ** 2), [0.0], method=method
    )
    lives = []
    for start in range(0, 60_000, 100):
        scheduler.run(until=start + 100)
        lives.append(scheduler.stop_time - start)
        scheduler.add([0.0])
    assert_near(lives, 3 ** (1 / 3) * special.gamma(4 / 3))


def time_averages(scheduler, read, until=400):
    """Means over twenty stretches, each many times as long as the fluctuations last."""
    scheduler.run(until=until / 10)
    values = []
    for time in np.linspace(until / 10, until, 401)[1:]:
        scheduler.run(until=time)
        values.append(read(scheduler))
    return np.reshape(values, (20, 20, -1)).mean(axis=1)


def test_the_chemostat_settles_where_its_equations_do():
    scheduler = models.Chemostat(volume=3000, mutation_sd=0, start=0, rng=1).scheduler
    means = time_averages(
        scheduler, lambda s: [s.size / 3000, s.environment["R1"], s.environment["R2"]]
    )
    assert_near(means, [6.91978, 1.54011, 1.54011])


def test_soft_selection_holds_its_capacity():
    scheduler = models.SoftSelection(mutation_sd=0.05, rng=1).scheduler
    assert_near(time_averages(scheduler, lambda s: s.size), 2000)


def test_predator_and_prey_settle_where_their_equations_do():
    web = models.RedQueen(harvest=0.2, area=40, mutation_sd=0).ecology
    scheduler = bare(web, {"prey": [0.5] * 10_000, "predator": [0.5] * 15_000})
    means = time_averages(scheduler, lambda s: [s["prey"].size, s["predator"].size], until=3000)
    assert_near(means / 40, [250, 375])


@pytest.mark.parametrize("method", METHODS)
def test_the_infected_never_outnumber_the_hosts_and_have_their_stationary_law(method):
    model = models.Virulence(hosts=40, c=20, start=1, mutation_sd=0, method=method, rng=1)
    counts = np.arange(1, 41)
    shares = np.cumprod(np.append(1, 20 * counts[:-1] * (1 - counts[:-1] / 40) / (2 * counts[1:])))
    shares /= shares.sum()
    means = time_averages(model.scheduler, lambda s: [s.size, s.size == 40, s.size > 40], 4000)
    assert_near(means[:, 0], shares @ counts)
    assert means[:, 1].any() and not means[:, 2].any()


@pytest.mark.parametrize("maturation", [0.15, 0.25])
def test_stages_grow_at_the_leading_eigenvalue(maturation):
    """They grow if and only if b·g > d_A·(g + d_J), which here is g > 0.2."""
    life = ad.Community(
        {
            "juvenile": ad.Ecology(birth=0, mortality=0.2),
            "adult": ad.Ecology(birth=2, mortality=1, offspring="juvenile"),
        },
        transitions=[ad.Transition("juvenile", "adult", maturation)],
    )
    matrix = np.array([[-0.2 - maturation, 2], [maturation, -1]])
    expected = integrate.solve_ivp(lambda t, n: matrix @ n, (0, 20), [0, 500], rtol=1e-9).y[:, -1]
    sizes = []
    for seed in range(40):
        scheduler = bare(life, {"adult": np.zeros(500)}, seed)
        scheduler.run(until=20.0)
        sizes.append([scheduler["juvenile"].size, scheduler["adult"].size])
    assert_near(sizes, expected)


def test_a_term_that_turns_negative_is_handed_to_the_direct_method():
    """Thinning could not propose the negative part, and would silently leave it out."""
    ecology = ad.Ecology(
        birth=lambda x, t, crowd: 2 + (1 if t < 5 else -1) * crowd / 400,
        mortality=lambda x, N: N / 100,
        environment={"crowd": ad.Sum(kernel=lambda a, b: 1.0), "N": ad.Sum()},
    )
    scheduler = bare(ecology, np.zeros(200))
    scheduler.run(until=4.0)
    assert scheduler.method == "thinning"
    assert_near(time_averages(scheduler, lambda s: s.size, 200), 160, expected_error=0.5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("birth", [lambda x, t: 1.0 * (t < 2), lambda x, N: max(0, 30 - N)])
def test_a_run_ends_when_no_rate_will_ever_be_above_zero_again(birth, method):
    scheduler = bare(
        ad.Ecology(birth=birth, environment={"N": ad.Sum()}), np.zeros(5), method=method
    )
    assert scheduler.run(10**6) == scheduler.size - 5 > 0
    assert "zero" in scheduler.stop_reason and scheduler.time < 2


@pytest.mark.parametrize("kernel", [ad.GaussianKernel(1), lambda other, x: 1.0])
def test_a_newcomers_kernel_sum_covers_every_population(kernel):
    twin = ad.Ecology(birth=1, mortality=lambda x, near: near / 10)
    community = ad.Community(dict.fromkeys("abc", twin), {"near": ad.Sum(kernel=kernel)})
    scheduler = bare(community, dict.fromkeys("abc", np.zeros(4)), method="direct")
    for _ in range(40):
        scheduler.run(events=1)
        np.testing.assert_allclose(scheduler.death_rates * 10, scheduler.size - 1)
