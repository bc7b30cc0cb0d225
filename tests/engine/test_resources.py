"""Resources follow their equations to the stated tolerance; and the engine's intervals hold."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import integrate

import ad_mesa as ad
from ad_mesa.compiler.tracing.tracer import traced
from tests.support.expressions import (
    BINARY,
    CONDITIONS,
    UNARY,
    boxes,
    engine_interval,
    expressions,
    function_of,
    pairs_in,
)
from tests.support.oracle import bare

METHODS = ["thinning", "direct"]


def watched(environment, method="auto", n=50):
    """A population that reads the first resource, and has no effect on any."""
    first = next(iter(environment))
    birth = eval(f"lambda x, {first}: 1 + 0.1 * math.tanh({first})")
    ecology = ad.Ecology(ad.GaussianKernel(1), n, birth=birth, environment=environment)
    return bare(ecology, np.zeros(n), method=method)


@pytest.mark.parametrize("method", METHODS)
def test_an_oscillator_that_passes_through_zero(method):
    scheduler = watched(
        {"a": ad.Resource(lambda b: b, 0), "b": ad.Resource(lambda a: -a, 1)}, method
    )
    for time in (0.001, 1.0, 20.0):
        scheduler.run(until=time)
        expected = {"a": math.sin(time), "b": math.cos(time)}
        assert scheduler.environment == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("method", METHODS)
def test_robertsons_stiff_reactions(method):
    def change(t, y):
        a, b, c = y
        return [1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]

    environment = {
        "a": ad.Resource(lambda a, b, c: change(0, (a, b, c))[0], 1),
        "b": ad.Resource(lambda a, b, c: change(0, (a, b, c))[1], 0),
        "c": ad.Resource(lambda a, b, c: change(0, (a, b, c))[2], 0),
    }
    scheduler = watched(environment, method)
    scheduler.run(until=400.0)
    exact = integrate.solve_ivp(change, (0, 400), [1, 0, 0], "Radau", rtol=1e-11, atol=1e-16)
    np.testing.assert_allclose(list(scheduler.environment.values()), exact.y[:, -1], rtol=2e-6)


@pytest.mark.parametrize("speed", [1e3, 1e9])
@pytest.mark.parametrize("method", METHODS)
def test_a_stiff_resource_follows_every_birth_and_death(speed, method):
    environment = {"N": ad.Sum(), "R": ad.Resource(lambda R, N: speed * (40 - R * N), 0)}
    ecology = ad.Ecology(birth=lambda x, R: R, mortality=1, environment=environment)
    scheduler = bare(ecology, np.zeros(40), method=method)
    level = 0.0
    for _ in range(500):
        start, n = scheduler.time, scheduler.size
        scheduler.run(1)
        level = 40 / n + (level - 40 / n) * math.exp(-speed * n * (scheduler.time - start))
        assert scheduler.environment["R"] == pytest.approx(level, rel=1e-6)


def test_the_error_follows_the_tolerance():
    errors = []
    for tolerance in (1e-4, 1e-7, 1e-10):
        logistic = ad.Resource(lambda R: R * (1 - R), 1e-6, tolerance=tolerance)
        scheduler = watched({"R": logistic})
        scheduler.agents.do("remove")  # with no events, the steps are as long as they may be
        scheduler.run(until=14.0)
        errors.append(abs(scheduler.environment["R"] * (1 + 999_999 * math.exp(-14)) - 1))
        assert errors[-1] < 20 * tolerance
    assert errors[0] > 100 * errors[1] > 10_000 * errors[2]


@pytest.mark.parametrize(
    ("inflow", "total"),
    [
        (lambda t: 1000.0 if 0.37 < t % 1 < 0.371 else 0.0, 5.0),
        (lambda t: math.exp(-(((t - 3.3) / 1e-4) ** 2)), 1e-4 * math.sqrt(math.pi)),
    ],
)
def test_a_pulse_far_shorter_than_the_wait_for_an_event_is_not_missed(inflow, total):
    scheduler = watched({"R": ad.Resource(lambda t: inflow(t), 1e-3)}, n=8)
    scheduler.run(until=5.0)
    assert scheduler.environment["R"] - 1e-3 == pytest.approx(total, rel=1e-4)


@pytest.mark.parametrize("eaten", [lambda R, N: -50 * N * R, lambda R, N: -N if R > 0 else 0.0])
@pytest.mark.parametrize("method", METHODS)
def test_a_resource_that_runs_out_does_not_turn_negative(eaten, method):
    ecology = ad.Ecology(
        birth=lambda x, R: R, mortality=0.1, environment={"N": ad.Sum(), "R": ad.Resource(eaten, 2)}
    )
    scheduler = bare(ecology, np.zeros(20), method=method)
    scheduler.run(10**6)
    assert "extinct" in scheduler.stop_reason and scheduler.environment["R"] == 0


def test_a_resource_can_be_set_between_runs_and_outlives_a_change_of_rules():
    scheduler = watched({"R": ad.Resource(lambda R: -R, 8), "N": ad.Sum()})
    scheduler.run(until=1.0)
    scheduler.environment["R"] *= 2
    scheduler.run(until=2.0)
    assert scheduler.environment == {"R": pytest.approx(16 / math.e**2), "N": scheduler.size}
    changed = {"R": ad.Resource(lambda R: R, 1), "new": ad.Resource(lambda: 1.0, 5)}
    scheduler.ecology = scheduler.ecology.replace(environment=changed)
    scheduler.run(until=4.0)
    assert scheduler.environment == pytest.approx({"R": 16, "new": 7})
    scheduler.environment = {"new": 0}
    assert scheduler.environment["new"] == 0
    with pytest.raises(ValueError, match="Did you mean 'new'"):
        scheduler.environment["neww"] = 1


def test_a_sum_is_exact_after_a_huge_weight_has_come_and_gone():
    ecology = ad.Ecology(
        birth=0,
        mortality=lambda x, mass: 1.0 * (x[0] > 1),
        environment={"mass": ad.Sum(lambda x: 10.0 ** x[0])},
    )
    scheduler = bare(ecology, [-30.0, 5.3, 40.7, 120.1])
    scheduler.run(until=100.0)
    assert scheduler.environment["mass"] == pytest.approx(1e-30, rel=1e-12, abs=0)


def enclosure_of(text, low, high):
    """The engine's interval for a formula over a box, and the formula's values at some points."""
    function = function_of(text)
    ends = engine_interval(traced(function, (2, 2)), np.tile([low, high], 2))
    with np.errstate(all="ignore"):
        values = function(*pairs_in(low, high))
    return ends, values[~np.isnan(values)]


def assert_within(ends, values):
    is_near = np.isclose(values[:, None], ends, 1e-12, 1e-300).any(axis=1)
    assert (is_near | ((ends[0] <= values) & (values <= ends[1]))).all()


def test_the_engines_intervals_hold_sampled_values():
    is_known = []

    @settings(max_examples=1000)
    @given(expressions, boxes)
    def check(text, box):
        ends, values = enclosure_of(text, np.array(box[0]), np.add(*box))
        is_known.append(not np.isnan(ends).any())
        if is_known[-1]:
            assert_within(ends, values)

    check()
    assert np.mean(is_known) > 0.5  # NaN is for a formula that may be undefined within the box


FORMULAS = [form.format("a[0]", "a[0]") for form in UNARY]
FORMULAS += [form.format("a[0]", "b[1]") for form in BINARY]
FORMULAS += [f"a[0] if {form.format('a[0]', 'b[1]')} else 2 * b[1]" for form in CONDITIONS]


@pytest.mark.parametrize("text", FORMULAS)
def test_where_a_formula_is_defined_its_interval_is_known_and_narrow(text):
    low = np.array([0.41, 0.83])
    ends, values = enclosure_of(text, low, low + 1e-4)
    if text == "a[0]%b[1]":  # where the divisor varies, a remainder is given its whole range
        assert ends.tolist() == [0, low[1] + 1e-4]
    else:
        assert ends[1] - ends[0] < 1e-2
    assert len(values)
    assert_within(ends, values)


@pytest.mark.parametrize("seed", range(3))
def test_a_batch_culture_ends_when_its_nutrient_is_gone(seed):
    nutrient = ad.Resource(lambda R, n: -n * R / (0.1 + R) / 100, initial=1)
    ecology = ad.Ecology(
        birth=lambda x, R: R / (0.1 + R), environment={"n": ad.Sum(), "R": nutrient}
    )
    scheduler = ad.EvolutionModel(ecology, [0.0] * 10, rng=seed).scheduler
    scheduler.run(events=100_000)
    assert "rate is zero" in scheduler.stop_reason
    scheduler.run(until=1e6)
    assert scheduler.environment["R"] == 0
