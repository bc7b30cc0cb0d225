"""A derived bound holds every value of its kernel, and thinning keeps within it."""

import ctypes
import math
import pickle

import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

import ad_mesa as ad
from ad_mesa.compiler.codegen.user_functions import CompiledFunction
from ad_mesa.compiler.intervals.arithmetic import Interval
from ad_mesa.compiler.intervals.bounds import KernelBounder
from ad_mesa.compiler.intervals.enclosing import Encloser
from ad_mesa.compiler.tracing.tracer import traced
from tests.support.expressions import LEAVES, boxes, expressions_of, function_of, pairs_in
from tests.support.oracle import bare, history

CONSTANTS = [f"np.float64({value})" for value in (0, 1, -2, 0.3)]
expressions = expressions_of(LEAVES + CONSTANTS)


@settings(max_examples=1500)
@given(expressions, boxes)
def test_intervals_and_bounds_hold_sampled_values(text, box):
    low, high = np.array(box[0]), np.add(*box)
    function = function_of(text)
    expression = traced(function, (2, 2))
    with np.errstate(all="ignore"):
        values = function(*pairs_in(low, high))
    encloser = Encloser(expression)
    traits = [Interval(*ends) for ends in zip(low, high, strict=True)] * 2
    found = encloser.intervals(traits, {})[encloser.result]
    assert found.may_be_nan or not np.isnan(values).any()
    values = values[~np.isnan(values)]
    # Python's powers are rounded a little differently from the machine code's.
    near = np.isclose(values[:, None], [found.low, found.high], 1e-12, 1e-300).any(axis=1)
    assert (near | ((found.low <= values) & (values <= found.high))).all()
    bound = KernelBounder(expression, (2, 2))(np.tile(low, 2), np.tile(high, 2))
    if bound < np.inf:
        assert ((-1e-12 * bound <= values) & (values <= bound * (1 + 1e-12))).all()


@settings(max_examples=25)
@given(st.lists(expressions, min_size=6, max_size=6))
def test_machine_code_gives_what_python_does(texts):
    scope = {"np": np, "special": scipy.special, "__name__": __name__}
    body = f"lambda x: (lambda a, b: [{', '.join(texts)}])(x[:2], x[2:])"
    field = ad.CanonicalKernel(field=eval(body, scope)).field
    compiled = CompiledFunction(field, "field", (6,))
    assert compiled.expression is not None
    call = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3)(compiled.codes[0].address)
    for traits in np.random.default_rng(0).normal(size=(20, 6)):
        arrays = compiled.parameters, traits, np.zeros(6)
        call(*(each.ctypes.data for each in arrays))
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(arrays[2], field(traits), rtol=1e-7, atol=1e-12)


def with_a_loop(a, b):
    total = 0.0
    for k in range(len(a)):
        z = a[k] - b[k]
        if z > 0:
            total += -z * z / 2
    return math.exp(total)


MATRIX = np.array([[2.0, 1.0], [1.0, 3.0]])


@pytest.mark.parametrize(
    ("kernel", "d", "largest"),
    [
        (lambda a, b: 2 * (1 - 1 / (1 + 1.2 * math.exp(-4 * (b[0] - a[0])))), 1, 2),
        (lambda a, b: abs(a[0] - b[0]) * math.exp(-abs(a[0] - b[0])), 1, 1 / math.e),
        (lambda a, b: 1 - (a[0] - b[0]) ** 2 / 4 if abs(a[0] - b[0]) < 2 else 0, 1, 1),
        (lambda a, b: math.exp(a[0] - b[0]) / (1 + math.exp(a[0] - b[0])), 1, 0.9976),
        (lambda a, b: 1 - math.exp(-((a[0] - b[0]) ** 2)), 1, 1),
        (lambda a, b: math.exp(-(a - b) @ MATRIX @ (a - b)), 2, 1),
        (lambda a, b: math.exp(-np.linalg.norm(a - b)), 40, 1),
        (lambda a, b: 2 * math.exp(5 * a[0]) / (math.exp(5 * a[0]) + math.exp(5 * b[0])), 1, 2),
        (lambda a, b: a[0] ** 2 / (a[0] ** 2 + b[0] ** 2), 1, 1),
        (lambda a, b: np.sinc(a[0] - b[0]) ** 2, 1, 1),
        (with_a_loop, 9, 1),
    ],
)
def test_usual_kernels_get_a_close_bound(kernel, d, largest):
    expression = traced(ad.Kernel(kernel).function, (d, d))
    assert len(expression.steps) < 25 * d  # and not 2ᵈ
    bound = KernelBounder(expression, (d, d))(np.full(2 * d, -3.0), np.full(2 * d, 3.0))
    assert largest * 0.999 <= bound <= largest * 1.1


def runaway(competitor, focal):
    """Larger is better, so the population keeps leaving its box."""
    return math.exp(competitor[0] - focal[0])


@pytest.mark.parametrize(
    "ecology",
    [
        ad.Ecology(runaway, 60, ad.GaussianMutation(0.05)),
        ad.Ecology(ad.CanonicalKernel(field=lambda x: 2 + np.sin(x)), 60, ad.UniformMutation(0.1)),
    ],
)
def test_one_history_however_a_boxed_run_is_cut(ecology):
    whole = bare(ecology, np.zeros(60))
    whole.run(until=300.0)
    assert whole.method == "thinning"
    assert whole.traits.min() > 1
    cut = bare(ecology, np.zeros(60))
    for time in np.linspace(0, 300, 41)[1:]:
        cut.run(events=97, until=time)
        cut = pickle.loads(pickle.dumps(cut))
        cut.run(until=time)
    np.testing.assert_equal(history(cut), history(whole))


def test_an_individual_added_outside_the_box_widens_it():
    s = bare(ad.Ecology(runaway, 60, ad.GaussianMutation(0.01)), np.zeros(60), method="thinning")
    s.add([[3.0]] * 10)
    assert s.run(events=5000) == 5000


def sloping(competitor, focal):
    """Negative for pairs more than 1 apart."""
    return 1 - abs(competitor[0] - focal[0])


def test_where_a_kernel_may_turn_negative_the_direct_method_takes_over():
    ecology = ad.Ecology(sloping, 100, ad.GaussianMutation(0.02), bounds=(-0.6, 0.6))
    s = bare(ecology, np.zeros(100))
    assert s.method == "thinning"
    s.run(until=400.0)
    assert (s.method, np.ptp(s.traits) > 1) == ("direct", True)
    forced = bare(ecology, np.zeros(100), method="thinning")
    with pytest.raises(ad.SimulationError, match="may be negative or infinite"):
        forced.run(until=400.0)
    for agent in forced.agents:
        agent.traits = [0.0]
    assert (forced.run(events=10), forced.method) == (10, "thinning")


def counting(competitor, focal):
    return math.exp(-len(str(abs(competitor[0] - focal[0]) > 1)))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"competition": counting}, r"\(.*test_bounds.py, line"),
        ({"competition": sloping}, "may be negative"),
        ({"exponent": 1.5}, "not a whole number"),
    ],
)
def test_a_large_slow_run_says_why_once(change, reason, recwarn):
    ecology = ad.Ecology(ad.GaussianKernel(1), 2500).replace(**change)
    founders = np.linspace(0, 1.1, 2500)
    bare(ecology, founders[::50]).run(events=10)
    bare(ecology, founders, algorithm="max-death").run(events=10)
    assert not recwarn
    s = bare(ecology, founders)
    with pytest.warns(ad.SpeedWarning, match=reason) as said:
        s.run(events=10)
        s.run(events=10)
    assert len(said) == 1


def test_a_derived_bound_is_still_checked(monkeypatch):
    monkeypatch.setattr(KernelBounder, "__call__", lambda *_: 0.9)
    with pytest.raises(ad.SimulationError, match="breaks the bound that was derived"):
        bare(ad.Ecology(runaway, 60), np.zeros(60)).run(events=1000)
