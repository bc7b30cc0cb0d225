"""No pulse is skipped, nothing that never happens can fail a run, and the unit of time is free."""

import copy
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.integrate import quad

import ad_mesa as ad
from tests.support.oracle import Z, bare, history

METHODS = ["auto", "direct"]
SLOW = pytest.mark.filterwarnings("ignore::ad_mesa.SpeedWarning")


def assert_binomial(count, trials, chance):
    assert abs(count - trials * chance) < Z * math.sqrt(trials * chance * (1 - chance))


# Pulses

CULLS = pd.Series({50: 1.0})
WITH_GAP = [0.0] * 50 + [math.nan] + [0.0] * 30
BOUNDED = {
    "gamma": lambda x, t: 1 / math.gamma(t - 49) if 50 < t < 51 else 0.0,
    "lgamma": lambda x, t: math.exp(-math.lgamma(t % 3 + 0.5)) * (50 < t < 51),
    "bessel": lambda x, t: special.i0(math.cos(t)) * (50 < t < 51),
    "high power": lambda x, t: math.cos(t / 16) ** 20 * (50 < t < 51),
    "odd power": lambda x, t: -(math.cos(t / 16) ** 21) * (50 < t < 51),
    "pole": lambda x, t: 0.5 / math.sqrt(t - 50) if 50 < t < 51 else 0.0,
    "series": lambda x, t: CULLS.get(int(t), 0.0),
    "age": lambda x, age: CULLS.get(int(age), 0.0),
}
UNBOUNDED = {
    "root": lambda x, t: max(0, 3 * np.sqrt((t - 50) * (51 - t))),
    "no rule": lambda x, t: 2 * special.jv(0.5, t / 40) * (50 < t < 51),
    "no rule, smooth": lambda x, t: 5 * special.jv(0.5, t / 40) * math.exp(-80 * (t - 50.5) ** 2),
    "no rule, age": lambda x, age: 2 * special.jv(0.5, age / 40) * (50 < age < 51),
    "missing entry": lambda x, t: 1.0 if math.isnan(WITH_GAP[int(t)]) else WITH_GAP[int(t)],
}


def survivors_of(pulse, method="auto", **more):
    """Of 300, and the chance to survive."""
    scheduler = bare(ad.Ecology(birth=0, mortality=pulse, **more), np.zeros(300), method=method)
    scheduler.run(until=75)
    return scheduler.size, 300, math.exp(-quad(lambda t: pulse([0.0], t), 50, 51)[0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", BOUNDED)
def test_a_pulse_is_met_by_thinning(name, method):
    assert_binomial(*survivors_of(BOUNDED[name], method))


@pytest.mark.parametrize("name", UNBOUNDED)
def test_a_traced_pulse_with_no_bound_is_met_and_the_user_is_told(name):
    with pytest.warns(ad.SpeedWarning, match="No bound can be derived for mortality"):
        outcome = survivors_of(UNBOUNDED[name])
    assert_binomial(*outcome)


def test_a_pulse_is_met_while_a_kernel_of_ages_is_integrated():
    ecology = ad.Ecology(
        lambda other, x, other_age: 0 * other_age, birth=0, mortality=BOUNDED["bessel"]
    )
    scheduler = bare(ecology, np.zeros(40), method="direct")
    with pytest.warns(ad.SpeedWarning, match="reads an age"):
        scheduler.run(until=75)
    assert_binomial(
        scheduler.size, 40, math.exp(-quad(lambda t: special.i0(math.cos(t)), 50, 51)[0])
    )


def test_a_year_long_pulse_is_met_even_if_it_cannot_be_traced():
    def cull(x, t):
        return 1.0 * (f"{t:.0f}" in ("50", "51")) * (50 < t < 51)

    with pytest.warns(ad.SpeedWarning):
        scheduler = bare(ad.Ecology(birth=0, mortality=cull), np.zeros(60))
    scheduler.run(until=75)
    assert_binomial(scheduler.size, 60, math.exp(-1))


DAILY = np.zeros((1, 3650))
DAILY[0, 3000] = 1.0


@pytest.mark.slow
@SLOW
@pytest.mark.parametrize(
    "pulse",
    [lambda t: DAILY[0, int(t)], lambda t: {3000: 1.0}.get(int(t), 0)],
    ids=["two indices", "literal"],
)
def test_one_day_in_ten_years_is_met_by_a_rate_and_a_resource_that_cannot_be_traced(pulse):
    scheduler = bare(ad.Ecology(birth=0, mortality=lambda x, t: pulse(t)), np.zeros(100))
    scheduler.run(until=3650)
    assert_binomial(scheduler.size, 100, math.exp(-1))
    scheduler = bare(ad.Ecology(birth=0, environment={"R": ad.Resource(pulse, 1)}), [0.0])
    scheduler.run(until=3650)
    assert scheduler.environment["R"] == pytest.approx(2, rel=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_long_schedule_that_seldom_changes_is_traced():
    for table in (DAILY[0], pd.Series(DAILY[0])):
        scheduler = bare(
            ad.Ecology(birth=0, mortality=lambda x, t, v=table: v[int(t)]), [0.0] * 300
        )
        scheduler.run(until=3650)
        assert_binomial(scheduler.size, 300, math.exp(-1))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("table", "words"),
    [
        (pd.Series([1e-5] * 200 + [math.nan] + [1e-5] * 200), "is nan"),
        (dict.fromkeys([*range(200), *range(201, 400)], 1e-5), "KeyError"),
        ([1e-5] * 200 + [-1e-5] + [1e-5] * 200, "negative"),
    ],
)
def test_a_gap_in_a_table_stops_the_run_though_no_event_falls_within_it(table, words, method):
    ecology = ad.Ecology(birth=0, mortality=lambda x, t: table[int(t)])
    scheduler = bare(ecology, np.zeros(5), method=method)
    scheduler.run(until=150)
    scheduler.run(until=200)
    with pytest.raises(ad.SimulationError, match=words):
        scheduler.run(until=365)


def test_a_resource_meets_a_pulse_with_no_bound():
    pulse = UNBOUNDED["no rule"]
    ecology = ad.Ecology(birth=0, environment={"R": ad.Resource(lambda t: pulse(0, t), initial=1)})
    scheduler = bare(ecology, [0.0])
    scheduler.run(until=75)
    expected = 1 + quad(lambda t: pulse(0, t), 50, 51)[0]
    assert scheduler.environment["R"] == pytest.approx(expected, rel=1e-5)


# After `until`

TEN_YEARS = np.linspace(0.05, 0.15, 10)
FED = {"mortality": lambda x, food: 0.01 * food}


def untraced(x, t):
    return TEN_YEARS[int(f"{t:.17f}".split(".")[0])]


ENDING_AT_10 = {
    "table": {"mortality": lambda x, t: TEN_YEARS[int(t)]},
    "table in a condition": {"mortality": lambda x, t: 0.1 + 0.1 * (TEN_YEARS[int(t)] > 0.1)},
    "ramp": {"mortality": lambda x, t: 0.01 * (10 - t)},
    "root": {"mortality": lambda x, t: 0.02 * math.sqrt(10 - t)},
    "untraced": {"mortality": untraced},
    "ramp on a kernel sum": {
        "mortality": lambda x, t, near: 0.05 + (10 - t) * near / 100,
        "environment": {"near": ad.Sum(kernel=lambda other, x: 1.0)},
    },
    "supply": FED
    | {"environment": {"food": ad.Resource(lambda food, t: TEN_YEARS[int(t)] - food, 1)}},
    "unread supply": {
        "mortality": 0.02,
        "environment": {"food": ad.Resource(lambda food, t: TEN_YEARS[int(t)] - food, 1)},
    },
}


@SLOW
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ENDING_AT_10)
def test_data_need_only_cover_the_run(name, method):
    ecology = ad.Ecology(birth=0, **ENDING_AT_10[name])
    for seed, until in enumerate([9.5, 10, 10]):
        whole, cut = (
            ad.EvolutionModel(ecology, np.zeros(6), method=method, rng=seed, time_per_step=step)
            for step in (20, 1.25)
        )
        for model in (whole, cut):
            model.run(until=until)
        assert whole.scheduler.time == until or not whole.scheduler.size
        assert history(whole.scheduler)[1:] == history(cut.scheduler)[1:]


@pytest.mark.parametrize("name", ["table", "ramp", "root", "ramp on a kernel sum"])
def test_thinning_that_was_asked_for_reaches_the_end_of_its_data(name):
    scheduler = bare(ad.Ecology(birth=0, **ENDING_AT_10[name]), np.zeros(200), method="thinning")
    scheduler.run(until=10)
    assert scheduler.time == 10


@SLOW
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["table", "table in a condition", "ramp", "untraced", "supply"])
def test_a_fault_is_raised_by_the_run_that_gets_there_and_can_be_mended(name, method):
    scheduler = bare(ad.Ecology(birth=0, **ENDING_AT_10[name]), np.zeros(30), method=method)
    scheduler.run(until=10)
    for each in (copy.deepcopy(scheduler), scheduler):
        with pytest.raises(ad.SimulationError, match=r"IndexError|negative"):
            each.run(until=30)
    scheduler.ecology = ad.Ecology(birth=0, mortality=1)
    scheduler.run(until=100)
    assert scheduler.size == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("trait", "is_read"), [(5, False), (20, False), (20, True)])
def test_a_resource_is_not_followed_far_beyond_the_run(trait, is_read, method):
    """The next event is over 10¹⁰ away, and the forcing grows ever faster."""
    rates = lambda x: math.exp(-(x[0] ** 2)), lambda x, waste: math.exp(-(x[0] ** 2)) * waste
    waste = ad.Resource(lambda waste, t: 1 + 1e-3 * math.sin(math.exp(t - 9)) - waste, initial=2)
    ecology = ad.Ecology(birth=0, mortality=rates[is_read], environment={"waste": waste})
    scheduler = bare(ecology, [trait], method=method)
    assert scheduler.run(until=5) == 0
    assert scheduler.environment["waste"] == pytest.approx(1 + math.exp(-5), abs=1e-4)


# From `max_age` on

BY_AGE = [0.5, 1.0, 2.0, 2.0, 1.0]
STEP = 0.1


def in_python(age):
    return BY_AGE[int(str(int(age / STEP)))]


@SLOW
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "parts",
    [
        {"birth": lambda x, age: BY_AGE[int(age / STEP)]},
        {"birth": lambda x, age: in_python(age)},
        {"competition": ad.Kernel(lambda other, x, other_age: in_python(other_age), bound=2)},
        {"competition": ad.GaussianKernel(1), "capacity": lambda x, age: 9 * in_python(age)},
        {
            "reproduction": ad.Sexual(
                segregation=0, preference=lambda m, f, other_age: in_python(other_age)
            )
        },
    ],
    ids=["table", "untraced", "kernel", "capacity", "preference"],
)
def test_nobody_is_max_age_old(parts, method):
    ecology = ad.Ecology(**{"capacity": 9, **parts}, max_age=5 * STEP)
    scheduler = bare(ecology, np.zeros(4), ages=[0.3, 0.4, 0.45, 5 * STEP], method=method)
    scheduler.run(until=0.25)
    assert scheduler.events >= 4 and not {1, 2, 3, 4} & set(scheduler.ids)


# The unit of time


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-13, 1.0, 1e13, 1e25, 1e60])
def test_a_dormancy_ends_in_any_unit_of_time(unit, method):
    ecology = ad.Ecology(birth=0, mortality=lambda x, t: (t > 3 * unit) / unit)
    scheduler = bare(ecology, np.zeros(500), method=method)
    if unit < 1e30:
        assert scheduler.run(events=1) == 1
    scheduler.run(until=4 * unit)
    assert_binomial(scheduler.size, 500, math.exp(-1))


@pytest.mark.parametrize("method", METHODS)
def test_a_clock_that_is_too_coarse_for_the_waits_is_reported(method):
    ecology = ad.Ecology(birth=0, mortality=lambda x, t: 1.0 * (t > 1e13))
    with pytest.warns(UserWarning, match="too coarse"):
        bare(ecology, np.zeros(2000), method=method).run(until=1e13 + 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("parts", [{"max_age": 3}, {"mortality": lambda x, t: 1e40 * (t > 3)}])
def test_a_mass_death_is_no_sign_of_a_coarse_clock(parts, method):
    scheduler = bare(ad.Ecology(birth=0, **parts), np.zeros(1500), method=method)
    with warnings.catch_warnings(action="error"):
        scheduler.run(until=4)
    assert scheduler.size == 0


# When only moves remain

MOVING = ad.Space(interaction=0.1, move_rate=1, move=0.05)


def epidemic(infection):
    return ad.Community(
        {
            "S": ad.Ecology(birth=0, space=MOVING),
            "I": ad.Ecology(birth=0),
            "R": ad.Ecology(birth=0),
        },
        environment={k.lower(): ad.Sum(over=k, kernel=lambda other, x: 1.0) for k in "SI"},
        transitions=[ad.Transition("S", "I", infection), ad.Transition("I", "R", rate=1)],
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "infection",
    [lambda x, i: i / 50, lambda x, i, s, t, position: i * (1 + s) * position[0] / (999 + t)],
)
def test_a_run_stops_when_only_moves_remain_and_they_still_go_on(infection, method):
    founders = {"S": np.zeros(40), "I": np.zeros(3)}
    model = ad.EvolutionModel(epidemic(infection), founders, method=method, rng=0)
    scheduler = model.scheduler
    unbroken = copy.deepcopy(scheduler)
    model.step()
    assert "still move" in scheduler.stop_reason and not model.running
    assert scheduler["I"].size == 0 < scheduler["S"].size
    stepped = copy.deepcopy(unbroken)
    stepped.run(scheduler.events)
    assert scheduler.stop_time == stepped.time < scheduler.time
    later = scheduler.time + 5
    for each in (scheduler, unbroken):
        each.run(until=later)
    assert np.array_equal(scheduler.positions, unbroken.positions)
    assert "still move" in scheduler.stop_reason


@pytest.mark.parametrize("method", METHODS)
def test_two_movers_that_have_yet_to_meet_are_waited_for(method):
    space = ad.Space(interaction=0.001, move_rate=1, move=0.3)
    ecology = ad.Ecology(lambda other, x: 1.0, birth=0, space=space)
    schedulers = [bare(ecology, [0, 0], seed, method=method) for seed in range(6)]
    assert [each.run(events=1) for each in schedulers] == [1] * 6
    assert max(each.time for each in schedulers) > 1000  # which is past the first look


def test_thinning_stops_when_no_two_will_ever_be_within_reach():
    ecology = ad.Ecology(lambda other, x: 1.0, birth=0, space=ad.Space(interaction=0.01))
    scheduler = bare(ecology, [0, 0], positions=[[0.1, 0.1], [0.6, 0.6]], method="thinning")
    assert scheduler.run(events=1) == 0
    assert "rate is zero" in scheduler.stop_reason and scheduler.time == 0
