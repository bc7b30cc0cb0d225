"""The theory's numbers in hard seasons and lives, after a reversal, and among other solvers."""

import copy
import math
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import integrate, optimize

import ad_mesa as ad
from ad_mesa import theory

STEP = ad.GaussianMutation(0.01)
CROWD = {"n": ad.Sum()}


@pytest.fixture(autouse=True)
def no_warnings():
    with warnings.catch_warnings(action="error", category=UserWarning):
        yield


def crowded(birth, **more):
    """Its mean N over a season is 1000 times its mean birth rate."""
    return ad.Ecology(birth=birth, mortality=lambda x, n: n / 1000, environment=CROWD, **more)


# Periods


@pytest.mark.parametrize(
    "birth",
    [
        lambda x, t: 1 + math.sin(math.pi * t) / 2,
        lambda x, t: 1 + x[0] * math.sin(t),  # which only mutants feel
        lambda x, t, n: 1 + 0.1 * (n > 800) * math.sin(t),
        lambda x, t: 1 + math.sin(2 * math.pi * t) / 2 + 1e-4 * t,
        lambda x, t: 1 + (t > 700),
        lambda x, t: 1 + (int(t) % 7 == 4 and t % 1 < 0.1),
        lambda x, t: 1 + 100 * (0.5 < t % 0.9 < 0.5001),
    ],
)
def test_rates_that_do_not_repeat_are_refused(birth):
    with pytest.raises(ValueError, match="do not repeat with the period 1: birth differs"):
        theory.selection_gradient(crowded(birth, period=1), 0.0)


def test_a_resource_or_a_transition_that_does_not_repeat_is_named():
    food = ad.Resource(lambda food, t: 2 + math.sin(t) - food, initial=1)
    fed = crowded(lambda x, food: food, period=1).replace(environment={**CROWD, "food": food})
    with pytest.raises(ValueError, match="the resource 'food' differs"):
        theory.equilibrium(fed, 0.0)
    moves = [ad.Transition("a", "b", lambda x, t: 1 + math.cos(t)), ad.Transition("b", "a", 1)]
    pair = ad.Community({"a": crowded(1), "b": crowded(1)}, transitions=moves, period=1)
    with pytest.raises(ValueError, match="the transition from 'a' to 'b' differs"):
        theory.equilibrium(pair, {"a": 0.0})


def test_a_rounded_period_is_taken_with_a_warning():
    ecology = crowded(lambda x, t: 0.5 + (math.sin(t) > 0))
    with pytest.warns(UserWarning, match="only roughly with the period 6.28"):
        assert theory.equilibrium(ecology.replace(period=6.28), 0) == pytest.approx(1000, rel=1e-3)
    assert theory.equilibrium(ecology.replace(period=6.283185), 0) == pytest.approx(1000)


@pytest.mark.parametrize(
    ("pulse", "period"),
    [
        (lambda x, t: 20 * (0.4 < t % 1 < 0.45), 30),
        (lambda x, t: 1e4 * (0.4137 < t % 1 < 0.4138), 1),
        (lambda x, t: 500 * (x < t % 1 < x + 0.002), 1),
        (lambda x, t: math.exp(-((t % 1 - 0.4137) ** 2) / 2e-8) / math.sqrt(2e-8 * math.pi), 1),
    ],
)
def test_no_pulse_is_stepped_over(pulse, period):
    """Each pulse has the mean 1."""
    ecology = crowded(lambda x, t: x[0] * pulse(x[0], t), period=period)
    assert theory.equilibrium(ecology, 0.5) == pytest.approx(500, rel=1e-8)
    fitness = theory.invasion_fitness(ecology, 0.5, [0.31, 0.77])
    assert fitness == pytest.approx([-0.19, 0.27], rel=1e-8)


def test_the_speed_of_evolution_counts_the_births_of_a_pulse():
    ecology = crowded(lambda x, t: 30 * x[0] * (t % 1 < 1 / 30), period=1, mutation=STEP)

    def change(t, y, birth):
        return [y[0] * (birth - y[0] / 1000), birth / y[0]]

    y = [1000.0, 0.0]
    for _ in range(30):
        y[1] = 0.0
        for birth, length in ((30, 1 / 30), (0, 29 / 30)):
            y = integrate.solve_ivp(change, (0, length), y, "DOP853", args=(birth,), rtol=1e-11)
            y = y.y[:, -1]
    breeders = 1 / y[1]  # ⟨b⟩/⟨b/N⟩, since an individual's reproductive value is 1/N
    path = theory.canonical_equation(ecology, 1.0, 1e-4, form="dieckmann-law", samples=2)
    assert np.diff(path["trait_0"]) / 1e-4 == pytest.approx(0.5e-4 * breeders, rel=1e-4)


def serial_transfer(half, length, unit):
    def pulse(t):
        return math.log(100) / length * (t % 24 < length)

    def uptake(sugar):
        return sugar / (half * unit + sugar)

    def supply(sugar, demand, t):
        return pulse(t) * (unit - sugar) - unit * demand * uptake(sugar)

    return ad.Ecology(
        birth=lambda x, sugar: x[0] * uptake(sugar),
        mortality=lambda x, t: pulse(t),
        environment={
            "demand": ad.Sum(weight=lambda x: x[0] / 50_000),
            "sugar": ad.Resource(supply, initial=0),
        },
        period=24,
    )


@pytest.mark.parametrize(("half", "length", "unit"), [(0.1, 1, 1), (0.2, 0.01, 1e12)])
def test_a_resource_that_is_used_up_between_pulses(half, length, unit):
    def change(t, y, dilution):
        """Cells and sugar add up to 50,000 cells' worth, once the start is washed out."""
        sugar = 1 - y[0] / 50_000
        return [y[0] * (sugar / (half + sugar) - dilution), y[0] / 24]

    y = [100.0, 0.0]
    for _ in range(4):
        y[1] = 0.0
        for dilution, span in ((math.log(100) / length, length), (0, 24 - length)):
            y = integrate.solve_ivp(change, (0, span), y, "DOP853", args=(dilution,), rtol=1e-11)
            y = y.y[:, -1]
    ecology = serial_transfer(half, length, unit)
    assert theory.equilibrium(ecology, 1.0) == pytest.approx(y[1], rel=1e-6)


def test_a_stiff_season():
    """The food follows 2 + sin − N/1000 at once, and its mean must be 1/x."""
    food = ad.Resource(lambda food, n, t: 1e8 * (2 + math.sin(t) / 4 - n / 1000 - food), initial=1)
    ecology = ad.Ecology(
        birth=lambda x, food: x[0] * food,
        mortality=1,
        environment={**CROWD, "food": food},
        period=2 * math.pi,
    )
    mutants = np.linspace(0.5, 2, 7)
    assert theory.invasion_fitness(ecology, 0.8, mutants) == pytest.approx(mutants / 0.8 - 1)


@pytest.mark.parametrize("index", [lambda t: int(t % 5), int])
def test_a_table_for_one_season_is_not_read_beyond_its_end(index):
    table = [1.0, 2.0, 3.0, 1.0, 0.5]
    ecology = crowded(lambda x, t: table[index(t)], period=5)
    assert theory.equilibrium(ecology, 0.0) == pytest.approx(1500, rel=1e-9)


# Ages


def test_a_nearly_sterile_mutant_has_the_root_of_euler_and_lotka():
    """With rates that do not change with age, that root is birth minus death."""
    births = np.array([0.3, 1e-2, 1e-6, 1e-40])
    fitness = theory.invasion_fitness(crowded(lambda x, age: x[0] + 0 * age), 0.87, births)
    assert fitness == pytest.approx(births - 0.87, abs=1e-9)


def death_rate_if_mature_at(age):
    return optimize.brentq(lambda m: 30 * math.exp(-m * age) - m, 0, 40, xtol=1e-14)


MATURING = crowded(lambda x, age: 30.0 * (age > x[0]))


def test_a_mutant_that_matures_when_hardly_any_are_left():
    expected = death_rate_if_mature_at(3000) - death_rate_if_mature_at(0.1)
    assert theory.invasion_fitness(MATURING, 0.1, 3000) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("edge", [1, 4])
@pytest.mark.parametrize("gap", [1e-7, 1e-10])
def test_a_jump_just_below_the_end_of_a_mesh(edge, gap):
    age = edge * (1 - gap)
    death = death_rate_if_mature_at(age)
    expected = death_rate_if_mature_at(1.3) - death
    assert theory.invasion_fitness(MATURING, age, 1.3) == pytest.approx(expected, abs=1e-9)


def test_a_life_table_is_not_read_at_the_greatest_age():
    """A jump just below that age leaves a panel so narrow that its points round to its edge."""
    fecundity = [0.0, 0.5, 1.5, 2.0, 1.0]
    voracity = [1.0] * 5
    ecology = ad.Ecology(
        lambda other, x, age, other_age: voracity[int(age)] * voracity[int(other_age)],
        1000,
        birth=lambda x, age: fecundity[int(age)] * (1 + (age > x[0])),
        max_age=5,
    )

    def excess(death, factor):
        return -factor * np.diff(np.exp(-death * np.arange(6))) @ fecundity / death - 1

    resident, mutant = (optimize.brentq(excess, 0.01, 9, args=(factor,)) for factor in (1, 2))
    expected = mutant - resident
    assert theory.invasion_fitness(ecology, 5 - 1e-7, 0.0) == pytest.approx(expected, rel=1e-7)


# Reversed time

BACKWARD = theory.time_reversed(crowded(lambda x: 2 - x[0] ** 2))


@pytest.mark.parametrize(
    "derive",
    [
        lambda ecology: ecology.replace(mutation=STEP).replace(bounds=(0, 1)),
        lambda ecology: copy.copy(ecology).replace(mutation=STEP),
        lambda ecology: pickle.loads(pickle.dumps(ecology.replace(mutation=STEP))),
        lambda ecology: ad.Community({"a": ecology}),
        lambda ecology: theory.time_reversed(theory.time_reversed(ecology.replace(mutation=STEP))),
        lambda ecology: theory.time_reversed(
            ad.Community({"a": theory.time_reversed(ecology)})
        ).replace(period=1)["a"],
    ],
)
def test_what_is_derived_from_a_reversed_ecology_is_reversed(derive):
    ecology = derive(BACKWARD)
    assert theory.selection_gradient(ecology, 0.5) == pytest.approx(1)
    with pytest.warns(UserWarning, match="unstable"):
        assert theory.equilibrium(ecology, 0.5) in (pytest.approx(1750), pytest.approx({"a": 1750}))


def test_the_rates_that_replace_those_of_a_reversed_ecology_count():
    with pytest.warns(UserWarning, match="unstable"):
        assert theory.equilibrium(BACKWARD.replace(mortality=3), 0.5) == pytest.approx(3000)
    ordinary = BACKWARD.replace(birth=lambda x, n: 3 - n / 1000)
    assert theory.equilibrium(ordinary, 0.5) == pytest.approx(1250)


# Other solvers

BELL = ad.Ecology(ad.GaussianKernel(0.75), ad.GaussianCapacity(200, 2))


def end_of_path(ecology, until):
    """The exact one is exp(−until/4)."""
    return theory.canonical_equation(ecology, 1.0, until, samples=2)["trait_0"].iloc[-1]


@pytest.mark.parametrize("version", [None, "1.15.0"])
def test_paths_on_several_threads(version, monkeypatch):
    if version:  # in which two LSODA solvers cannot run at once
        monkeypatch.setattr("scipy.__version__", version)
        monkeypatch.setattr("scipy.integrate.LSODA", None)
    times = np.arange(1, 5)
    with ThreadPoolExecutor(2) as pool:
        ends = list(pool.map(end_of_path, [BELL] * 4, times))
    assert ends == pytest.approx(np.exp(-times / 4))


def test_a_rate_may_solve_an_equation_of_its_own():
    def capacity(x):
        cost = float(x[0]) ** 2 / 8
        return 200 * math.exp(-integrate.odeint(lambda y, t: cost, 0.0, [0, 1])[-1, 0])

    ecology = BELL.replace(capacity=capacity)
    assert end_of_path(ecology, 0.1) == pytest.approx(math.exp(-0.025))


def test_the_theory_may_be_asked_within_a_solver():
    found = integrate.solve_ivp(lambda t, y: end_of_path(BELL, 1), (0, 1), [0.0], "LSODA")
    assert found.y[0, -1] == pytest.approx(math.exp(-0.25))
