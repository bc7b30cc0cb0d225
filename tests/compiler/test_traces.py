"""A function means in a run what it means in plain Python, or the run says that it does not."""

import contextlib
import copy
import functools
import itertools
import math
import numbers
import pickle
import random
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special

import ad_mesa as ad
from ad_mesa.compiler import PackedEcology, is_smooth
from ad_mesa.engine.diagnostics import comparisons
from tests.support.oracle import bare, history

pytestmark = pytest.mark.filterwarnings("ignore::ad_mesa.SpeedWarning")

# A generator of ordinary functions


@functools.singledispatch
def dispatched(value):
    return 0.0


@dispatched.register
def _(value: float):
    return 1.0 + abs(value)


def suppressed(value):
    with contextlib.suppress(ValueError):
        return math.sqrt(value - 1)
    return 0.25


def matched(value):
    match float(value) > 1, float(value) > 4:
        case True, False:
            return 2.0
    return 0.5


def quietly(value):
    with np.errstate(all="ignore"):
        return np.fmax(np.log(value), 0.0)


TOOLS = {
    **{each.__name__: each for each in (suppressed, matched, quietly, math, numbers)},
    "dispatched": dispatched,
    "np": np,
    "pd": pd,
    "special": special,
    "copy": copy,
    "LIST": [0.5, 2.0, 3.0, 1.0],
    "TUPLE": (1.5, 0.0, 2.5, 4.0),
    "GAPS": np.array([1.0, np.nan, 3.0, np.nan]),
    "DICT": {1: 2.0, 3: 0.5, 7: 4.0},
    "SET": {2, 3, 5},
    "SERIES": pd.Series({1: 2.0, 2: 3.0, 6: 1.5}),
    "FRAME": pd.DataFrame({"age": [1, 2, 3, 6], "m": [0.1, 0.7, 2.0, 0.3]}),
}
# Each takes a number. Those that ask a symbol what it cannot tell come first.
AWKWARD = """
    SERIES.get(int({0}), 0.5)
    (SERIES[int({0})] if int({0}) in SERIES else 0.1)
    SERIES.iloc[int({0}) % 3]
    SERIES.reindex([int({0})]).fillna(0.3).iloc[0]
    FRAME.m[int({0}) % 4]
    FRAME.loc[int({0}) % 4, 'm']
    FRAME.age.isin([int({0})]).any()
    FRAME.m[FRAME.age > {0}].sum()
    DICT.get(int({0}), 1.0)
    (int({0}) in SET)
    (int({0}) in (1, 4))
    TUPLE[int({0}) % 4]
    LIST[min(int(abs({0})), 3)]
    (2.0 if pd.isna(GAPS[int({0}) % 4]) else 0.5)
    (2.0 if pd.notna(np.interp({0}, [0, 3], [1, 2], right=np.nan)) else 0.5)
    (({0} > 2) * 2.0 if np.isscalar({0}) else 0.0)
    (({0} > 2) * 2.0 if type(float({0})) is float else 0.0)
    (({0} > 2) * 2.0 if isinstance({0}, numbers.Real) else 0.0)
    (({0} > 2) * 2.0 if hasattr(float({0}), 'is_integer') else 0.0)
    (({0} > 2) * 2.0 if pd.api.types.is_number(float({0})) else 0.0)
    (2.0 if (float({0}) > 2) is True else 0.5)
    dispatched(float({0}))
    suppressed({0})
    matched({0})
    np.diff(np.array([{0}, 2, {0} - 3]) > 1.5).sum()
    np.argmax(np.sqrt(np.array([4, {0} - 2])))
    np.array([1, np.log({0} - 3)]).argmin()
    np.sort(np.sqrt(np.array([{0} - 2, 4])))[0]
    len(repr(int({0} ** 2 % 1000)))
    (bool({0} > 1) ^ bool({0} > 3))
    copy.deepcopy({0})
    quietly({0})
""".strip().splitlines()
PLAIN = ["math.sin({0})", "abs({0} - 1)", "np.tanh({0}) * 3", "{0} % 2.3", "round({0})"]
PLAIN += ["special.expit({0})", "max({0}, 1.7)", "special.bdtr(3, 10, special.expit({0}))"]
PAIRS = ["({0} + {1})", "({0} * {1} / 4)", "({0} if {1} > 2.1 else {1})", "min({0}, {1})"]


def random_expression(source, depth):
    if not depth:
        return source.choice(["x[0]", "x[1]", "age", "t", "(t + x[0])"])
    if source.random() < 0.3:
        return source.choice(PAIRS).format(*(random_expression(source, depth - 1) for _ in "ab"))
    form = source.choice(source.choice([AWKWARD, PLAIN])).strip()
    return f"float({form.format(f'({random_expression(source, depth - 1)})')})"


def assert_means_the_same(text):
    """The founders are alike and newborn. The rates are then read far from them, and later on."""
    function = eval(f"lambda x, age, t: abs({text})", {**TOOLS, "__name__": __name__})
    rng = np.random.default_rng(0)
    # Nothing happens, and the clock runs in small units, so that an untraced rate is seldom called.
    idle = ad.Ecology(birth=lambda x, age, t: function(x, age * 1024, t * 1024) * 1e-30)
    scheduler = bare(idle, [[0.1, 0.2]], method="direct")
    scheduler.add(rng.uniform(0, 8, (12, 2)), ages=rng.uniform(0, 8 / 1024, 12))
    for time in (0.0, 1.3, 2.2, 3.9, 6.5):
        scheduler.run(until=time / 1024)
        with np.errstate(all="ignore"):
            pairs = zip(scheduler.traits, (scheduler.ages * 1024).tolist(), strict=True)
            expected = [function(x.copy(), age, time) for x, age in pairs]
        actual = scheduler.birth_rates * 1e30
        np.testing.assert_allclose(actual, expected, 1e-9, 1e-12, err_msg=text)


@pytest.mark.parametrize("form", [each.strip() for each in AWKWARD])
def test_each_awkward_form_means_what_it_does_in_python(form):
    assert_means_the_same(form.format("x[0]") + " + " + form.format("t"))


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(k, marks=pytest.mark.long) for k in range(12, 400))]
)
def test_a_random_function_means_what_it_does_in_python(seed):
    assert_means_the_same(random_expression(random.Random(seed), depth=3))


# Comparing machine code with Python


def two_faced(value):
    """1 in Python and 0 on a symbol, in a way that no symbol can notice."""
    return float(np.asarray([value]).dtype == float)


def only_where(condition, value):
    return 1.0 + (two_faced(value) if condition else 0.0)


def is_compiled(scheduler):
    return not pickle.loads(pickle.dumps(scheduler))._engine.packed.distrusted  # noqa: SLF001


@pytest.mark.parametrize(
    "birth",
    [
        lambda x: only_where(3.01 < x[0] < 3.02, x[0]),
        lambda x: only_where(abs(x[0] - 7) < 0.001, x[0]),
        lambda x, age: only_where(40 < age < 40.1, age),
        lambda x, t: only_where(int(t) == 1995, t),
        lambda x, t: only_where(t % 365 > 364.5, t),
        lambda x, n: only_where(n > 1e5, n),
    ],
)
def test_a_mismatch_on_either_side_of_any_condition_is_found_before_the_run(birth):
    with pytest.warns(ad.SpeedWarning) as said:
        bare(ad.Ecology(birth=birth, environment={"n": ad.Sum()}), [0.0])
    assert "another value once compiled" in str(said[0].message)


def unseen_bump(value, centre, width=1.0):
    """The trace is plain zero, and so has no condition that would point to the bump."""
    is_number = np.asarray([value]).dtype == float
    return 1.0 * (abs(value - centre) < width) if is_number else 0.0


@pytest.mark.parametrize(
    "mortality",
    [lambda x, t: 50 * unseen_bump(t, 500, 10), lambda x, age: 50 * unseen_bump(age, 500, 10)],
)
def test_a_mismatch_at_the_times_asked_for_falls_back_to_python(mortality):
    scheduler = bare(ad.Ecology(birth=0, mortality=mortality), np.zeros(5))
    scheduler.run(until=200)
    assert is_compiled(scheduler)
    scheduler.run(until=600)
    assert scheduler.size == 0 and not is_compiled(scheduler)


def test_a_mismatch_at_individuals_that_are_added_falls_back_to_python():
    scheduler = bare(ad.Ecology(birth=lambda x: unseen_bump(x[0], 50)), [0.0])
    scheduler.add([50.0])
    assert scheduler.birth_rates.tolist() == [0, 1]


def test_a_tie_that_machine_code_rounds_otherwise_is_left_to_python():
    scheduler = bare(ad.Ecology(birth=lambda x: round(float(x[0]), 1)), [0.15])
    assert scheduler.birth_rates[0] == 0.1


def test_a_mismatch_that_is_found_later_is_an_error_and_the_run_can_go_on():
    ecology = ad.Ecology(
        birth=lambda x: 1 + math.tanh(x[0] / 500) + unseen_bump(x[0], 1e6 + 100, 1e6),
        mortality=lambda x, n: n / 100,
        mutation=ad.GaussianMutation(3),
        environment={"n": ad.Sum()},
    )
    scheduler = bare(ecology, np.zeros(100))
    with pytest.raises(
        ad.SimulationError, match=r"for birth gives .* Python gives .* may be wrong"
    ):
        scheduler.run(events=10**9)
    assert scheduler.traits.max() > 100
    np.testing.assert_allclose(scheduler.birth_rates, ecology.birth(scheduler.traits))
    assert scheduler.run(events=100) == 100


def test_comparisons_change_no_history(monkeypatch):
    def run(is_due):
        monkeypatch.setattr(comparisons.ComparisonPacing, "is_due", is_due)
        ecology = ad.Ecology(
            lambda a, b: 1 / (1 + (a[0] - b[0]) ** 2),
            50,
            ad.UniformMutation(0.1),
            birth=lambda x, t, near: 1 + math.sin(t) / 2 + near / 500,
            environment={"near": ad.Sum(kernel=ad.GaussianKernel(1))},
        )
        scheduler = bare(ecology, np.zeros(50))
        for _ in range(30):
            scheduler.run(events=777)
        return history(scheduler)

    assert run(is_due=True) == run(is_due=False)


def test_comparisons_become_ever_more_seldom(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(comparisons, "time", SimpleNamespace(perf_counter=ticks.__next__))
    pacing = comparisons.ComparisonPacing()
    pauses = []
    for _ in range(5):
        with pacing.comparing():  # which takes one tick
            pass
        pauses.append(next(k for k in itertools.count() if pacing.is_due))
    assert pauses == sorted(set(pauses)) and pauses[0] > 100


def test_a_mismatch_some_way_from_the_founders_is_found_before_the_run():
    assert not is_compiled(bare(ad.Ecology(birth=lambda x: unseen_bump(x[0], 3, 2)), [0.0]))


@pytest.mark.parametrize(
    "birth",
    [
        lambda x: 1e13 * (1 - np.tanh(x[0])),
        lambda x: abs(np.exp(x[0] * 1e-9) - 1 - x[0] * 1e-9),
        lambda x: 1.0 * (round(float(x[0]) / 300, 2) > 0),
    ],
)
def test_rounding_is_no_mismatch(birth):
    scheduler = bare(ad.Ecology(birth=birth), np.linspace(14, 16, 9), max_population=10**6)
    assert is_compiled(scheduler)


def test_a_mismatch_among_tiny_rates_is_seen():
    scheduler = bare(ad.Ecology(birth=lambda x: 1e-15 * two_faced(x[0])), [0.0])
    assert scheduler.birth_rates[0] == 1e-15


@pytest.mark.parametrize(
    "birth", [lambda x, age: 2.0 * ((age > 1) is True), lambda x, t: 1.0 * (type(t) is float)]
)
def test_a_function_that_tells_numpys_numbers_from_pythons_is_refused(birth):
    with pytest.raises(ad.CompileError, match="NumPy's numbers"):
        bare(ad.Ecology(birth=birth), [0.0])


def test_a_sum_of_comparisons_keeps_numpys_meaning_and_says_so():
    with pytest.warns(ad.SpeedWarning, match="that means `or`"):
        scheduler = bare(ad.Ecology(birth=lambda x, t: 0.5 * ((t < 1) + (t < 2))), [0.0])
    assert scheduler.birth_rates[0] == 0.5


def test_a_special_function_with_a_count_gives_no_warning():
    with warnings.catch_warnings(action="error"):
        for function in (special.bdtr, special.bdtrc, special.bdtri, special.nbdtr):
            ecology = ad.Ecology(birth=lambda x, f=function: f(3, 10, x[0]))
            assert bare(ecology, [0.4]).birth_rates[0] == pytest.approx(function(3, 10, 0.4))


# Parameters that would be given nothing


def with_sums(birth):
    return bare(ad.Ecology(birth=birth, environment={"n": ad.Sum()}), [0.0, 0.0])


def passing_on(function):
    @functools.wraps(function)
    def wrapper(*arguments, **keywords):
        return function(*arguments, **keywords)

    return wrapper


@pytest.mark.parametrize(
    "birth",
    [
        lambda x, **sums: sum(sums.values()),
        lambda x, *sums: sum(sums),
        lambda x, n, **more: more.get("t", 0),
        lambda x, n, **more: sum(more.get(name, 0) for name in ["age"]) + more.get("age", 0),
        passing_on(lambda x, **sums: sum(sums.values())),
    ],
)
def test_a_catch_all_that_would_be_given_nothing_is_refused(birth):
    with pytest.raises(
        (TypeError, ValueError), match=r"\*(sums|more), which would be given nothing"
    ):
        with_sums(birth)


@pytest.mark.parametrize(
    "birth",
    [
        lambda x, **unused: 2.0,
        lambda x, n, **options: n * options.get("cost", 1),
        functools.partial(lambda x, **options: options["level"], level=2.0),
        passing_on(lambda x: 2.0),
    ],
)
def test_a_catch_all_that_loses_nothing_still_works(birth):
    assert with_sums(birth).birth_rates.tolist() == [2, 2]


# Smoothness


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: math.exp(-(x[0] ** 2)), True),
        (lambda x: 2.0 ** x[0] + math.sqrt(1 + x[0] ** 2), True),
        (lambda x: (2 * x[0] + 1) ** 1.5 + math.sqrt(1 - x[0] ** 2 / 4), True),
        (lambda x: abs(x[0]), False),
        (lambda x: math.sqrt(x[0] ** 2), False),
        (lambda x: math.sqrt(1 - math.cos(x[0])), False),
        (lambda x: max(x[0], 0), False),
    ],
)
def test_the_engine_and_the_theory_agree_on_what_is_smooth(function, expected):
    ecology = ad.Ecology(birth=function)
    assert PackedEcology(ecology, (1,)).is_smooth is is_smooth(ecology.birth, 1) is expected


@pytest.mark.parametrize("name", ["a", "high_mutation"])
def test_a_name_decides_nothing(name):
    jumping = ad.Ecology(lambda other, x: 1.0 * (other[0] > x[0]))
    assert not PackedEcology(ad.Community({name: jumping}), (1,)).is_smooth
    evolvable = ad.Ecology(mutation=ad.GaussianMutation(lambda x: abs(x[0])))
    assert PackedEcology(ad.Community({name: evolvable}), (1,)).is_smooth
