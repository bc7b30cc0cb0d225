"""Plain Python functions are compiled, once, and mean what they meant when they were given."""

import dataclasses
import functools
import math
import pickle
import signal
import sys
import time
import types
from fractions import Fraction

import numba
import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from numba.core import event

import ad_mesa as ad
from tests.support.oracle import bare

SCALE = 1.0
WEIGHTS = [1.0, 2.0]
settings = types.ModuleType("settings")
settings.level = 1.0


def birth_at(function, traits=(0.5, 2.0)):
    return bare(ad.Ecology(None, 1, birth=function), [traits]).birth_rates[0]


def helper(x):
    return SCALE * x[0]


def with_default(x, factor=3.0, *, power=2):
    return factor * x[1] ** power


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: 2, 2.0),
        (lambda x: x[0] > 0, 1.0),
        (lambda x: x[:1] * 3, 1.5),
        (lambda x: math.exp(x[0]), math.exp(0.5)),
        (lambda x: np.dot(WEIGHTS, x), 4.5),
        (lambda x: np.linalg.norm(x) ** 2, 4.25),
        (lambda x: sum([v * SCALE for v in x]), 2.5),
        (lambda x: 4 * helper(x), 2.0),
        (with_default, 12.0),
        (functools.partial(with_default, factor=5.0, power=3), 40.0),
        (numba.njit(lambda x: x[1]), 2.0),
        (eval("lambda x: SCALE + x[0]"), 1.5),
    ],
)
def test_ordinary_python_compiles(function, expected):
    assert birth_at(function) == pytest.approx(expected)


def test_lambdas_on_one_line_are_told_apart():
    a, b = 1.0, 2.0
    first, second = (lambda x: a + x[0]), (lambda x: b * x[1])
    assert (birth_at(first), birth_at(second)) == (1.5, 4.0)


@pytest.mark.parametrize(
    "function", [lambda x: SCALE * x[0], lambda x: helper(x), eval("lambda x: SCALE * x[0]")]
)
def test_values_are_captured_when_the_ecology_is_made(function, monkeypatch):
    before = ad.Ecology(None, 1, birth=function)
    monkeypatch.setitem(globals(), "SCALE", 6.0)
    assert birth_at(function) == 3.0
    for ecology in (before, pickle.loads(pickle.dumps(before))):
        assert bare(ecology, [0.5]).birth_rates[0] == ecology.birth([0.5]) == 0.5


def test_values_in_a_module_are_captured_too(monkeypatch):
    def function(x):
        return settings.level

    before = ad.Ecology(None, 1, birth=function)
    monkeypatch.setattr(settings, "level", 7.0)
    assert birth_at(function) == 7.0
    assert bare(before, [0.5]).birth_rates[0] == before.birth([0.5]) == 1.0


def test_new_parameter_values_compile_nothing():
    def run(width, matrix, algorithm):
        def kernel(competitor, focal):
            offset = competitor - focal
            return math.exp(-(offset @ matrix @ offset) / width)

        ecology = ad.Ecology(ad.Kernel(kernel, 1), ad.GaussianCapacity(9 * width, width))
        s = bare(ecology, [[0, 0], [0, 1]], algorithm=algorithm)
        assert s.death_rates[0] == pytest.approx(math.exp(-matrix[1, 1] / width) / (9 * width))
        s.run(events=50)

    for algorithm in ("gillespie", "max-death"):
        run(1.0, np.eye(2), algorithm)
        with event.install_recorder("numba:compile") as compilations:
            run(2.5, 3 * np.eye(2), algorithm)
        assert not compilations.buffer


def test_a_changed_source_file_is_not_trusted(tmp_path):
    path, scope = tmp_path / "edited.py", {}
    path.write_text("K = 2.0\ndef f(x):\n    return K * 1\n")
    exec(compile(path.read_text(), str(path), "exec"), scope)
    path.write_text("K = 2.0\ndef f(x):\n    return K * 5\n")
    assert birth_at(scope["f"]) == 2.0


def uses_pandas(competitor, focal):
    offset = competitor - focal
    return math.exp(-pd.Series(offset).pow(2).sum())


def test_what_cannot_be_compiled_runs_through_python_with_one_warning():
    line = uses_pandas.__code__.co_firstlineno + 2
    ecology = ad.Ecology(uses_pandas, 6, ad.UniformMutation(0.5))
    with pytest.warns(
        ad.SpeedWarning, match=rf"uses_pandas .*{__name__}.py, line {line}\)"
    ) as said:
        s = bare(ecology, [[0, 0], [0.5, 1], [1, 0]])
        s.run(events=30)
        s.ecology = ecology
        s.run(events=30)
    assert len(said) == 1
    twin = ad.GaussianKernel(math.sqrt(0.5))
    expected = (twin(s.traits[:, None], s.traits).sum(axis=0) - 1) / 6
    np.testing.assert_allclose(s.death_rates, expected)


def through_python(x):
    return float(Fraction(x[0]))


@pytest.mark.filterwarnings("ignore::ad_mesa.SpeedWarning")
def test_errors_and_ctrl_c_come_back_out_of_python():
    with pytest.raises(ValueError, match="raises ZeroDivisionError"):
        birth_at(lambda x: 1 / through_python(x), [0.0])

    def interrupting(x):
        if through_python(x) > 0.6:
            signal.raise_signal(signal.SIGINT)
        return 1.0

    s = bare(ad.Ecology(None, 1, ad.UniformMutation(0.05), birth=interrupting), [0.5])
    with pytest.raises(KeyboardInterrupt):
        s.run(events=100_000)
    assert s.events < 100_000
    assert set(s.birth_rates) == {1}


def catches(x):
    try:
        return math.exp(-1 / math.log(x[0]))
    except ValueError:
        return 7.0


@pytest.mark.parametrize(
    ("function", "traits"),
    [
        (catches, [0.0]),
        (lambda x: (x[0] > 0) + (x[0] > 1), [2.0]),
        (lambda x: WEIGHTS[int(x[0])] * ((x[0] > 5) + (x[0] > 6)), [1.0]),
    ],
)
def test_what_machine_code_would_get_wrong_is_left_to_python(function, traits):
    with pytest.warns(ad.SpeedWarning, match="runs through Python"):
        assert birth_at(function, traits) == function(np.array(traits))


def test_a_function_that_changes_its_mind_is_refused():
    with pytest.raises(ad.CompileError, match="must depend on what it is given alone"):
        birth_at(lambda x: time.perf_counter_ns() % 1000 + time.perf_counter())


def test_machine_code_that_differs_from_python_is_not_used():
    with pytest.warns(ad.SpeedWarning, match="another value once compiled"):
        s = bare(ad.Ecology(None, 1, birth=lambda x: 1 + (x.dtype == np.float64)), [0.0])
        assert s.birth_rates[0] == pickle.loads(pickle.dumps(s)).birth_rates[0] == 2


def test_a_result_of_the_wrong_length_is_an_error():
    with pytest.raises(ValueError, match="must return 1 number"):
        birth_at(lambda x: x)
    with pytest.raises(ValueError, match="must return 2 number"):
        bare(ad.Ecology(ad.CanonicalKernel(field=lambda x: (1.0, 2, 3.0)), 5), [[0, 0]])


@pytest.mark.filterwarnings("ignore::ad_mesa.SpeedWarning")
def test_a_result_that_is_no_number_is_an_error():
    with pytest.raises(ValueError, match=r"birth raises .*many"):
        birth_at(lambda x: "many")


def test_random_numbers_in_a_function_are_refused():
    with pytest.raises(ValueError, match="random numbers"):
        birth_at(lambda x: np.random.random())  # noqa: NPY002
    normal = np.random.default_rng().normal
    with pytest.raises(ValueError, match="random numbers"):
        birth_at(lambda x: normal())


def test_whole_numbers_mean_what_they_do_in_python():
    two, big = 2, 100_000
    assert birth_at(lambda x: two**-2 + big**4 / 1e20) == 1.25
    assert birth_at(lambda x: x[two - 1]) == 2.0
    assert birth_at(lambda x: x[two - 1] + two**-2) == 2.25
    assert birth_at(lambda x: 2 ** -round(x[1]) + int(x[1]) ** 70 / 2**70) == 1.25


def halvings(x):
    count = 0
    while count < x[1]:
        count += 1
    return 2**-count + WEIGHTS[int(x[0])]


@pytest.mark.filterwarnings("error")
def test_loops_and_indices_that_depend_on_traits_are_compiled():
    assert birth_at(halvings) == 1.25


class Base:
    scale = 1.0

    def shape(self, z):
        return self.scale * math.exp(-z * z)


@dataclasses.dataclass
class Derived(Base):
    inner: object

    @property
    def width(self):
        return self.inner.widths["x"][0]

    def shape(self, z):
        return super().shape(z / self.width)

    def __call__(self, x):
        return self.shape(x[0])


@dataclasses.dataclass(frozen=True, slots=True)
class Slotted:
    cost: float

    def of(self, x):
        return self.cost * x[1]


@pytest.mark.filterwarnings("error")
def test_classes_objects_and_methods_are_captured_and_compiled(monkeypatch):
    widths = np.array([2.0])
    thing = Derived(types.SimpleNamespace(widths={"x": widths}))

    @numba.njit
    def jitted(z):
        return SCALE * z

    @functools.cache
    def cached():
        return SCALE

    functions = [thing, thing.__call__, lambda x: thing.shape(x[0]) * Base.scale]
    functions += [Slotted(3.0).of, lambda x: jitted(x[1]), lambda x: cached() * 2]
    expected = [math.exp(-1 / 16)] * 3 + [6, 2, 2]
    assert jitted(1.0) == cached() == 1
    ecologies = [ad.Ecology(None, 1, birth=function) for function in functions]
    widths[0] = 1.0
    monkeypatch.setattr(Base, "scale", 5.0)
    monkeypatch.setitem(globals(), "SCALE", 4.0)
    for ecology, value in zip(ecologies, expected, strict=True):
        for each in (ecology, pickle.loads(pickle.dumps(ecology))):
            assert each.birth([0.5, 2.0]) == pytest.approx(value)
            assert bare(each, [[0.5, 2.0]]).birth_rates[0] == pytest.approx(value)
    bell = 5 * math.exp(-1 / 4)
    assert list(map(birth_at, functions)) == pytest.approx([bell, bell, 5 * bell, 6, 8, 8])


class Costly(ad.EvolutionModel):
    def __init__(self, cost, **kwargs):
        self.cost = cost
        super().__init__(ad.Ecology(None, 1, mortality=self.toll), [2.0], **kwargs)

    def toll(self, x):
        return self.cost * x[0]


@pytest.mark.filterwarnings("error")
def test_a_model_may_read_itself_but_not_its_clock():
    model = Costly(0.25)
    assert model.scheduler.death_rates[0] == 0.5
    model.cost = 2.0
    model.ecology = model.ecology.replace(mortality=model.toll)
    assert pickle.loads(pickle.dumps(model)).scheduler.death_rates[0] == 4
    with pytest.raises(ValueError, match=r"reads the model's '(scheduler|time)'"):
        model.ecology.replace(birth=lambda x: 1 + model.scheduler.time)


MATRIX = np.array([[2, 1], [1, 3]])
BELL = ad.GaussianKernel(covariance=[[1.0, 0.3], [0.3, 2.0]])
FROZEN = scipy.stats.norm(0.1, 2)


def by_trait(a, b):
    total = np.zeros(len(a))
    for k, (one, other) in enumerate(zip(a, b, strict=True)):
        if one > other:
            total[k] = one - other
        elif one < -1:
            total += 0.5
    return math.exp(-total.sum())


def in_place(a, b):
    a -= b
    a[a < 0] = 0
    return 1 / (1 + a.dot(a))


def imports_math(a, b):
    from math import cosh

    if a[0] > 100:
        raise ValueError("too large")
    return 1 / cosh(a[0] - b[0])


KERNELS = [
    by_trait,
    in_place,
    imports_math,
    lambda a, b: scipy.stats.norm.pdf(a[0] - b[0], scale=2) + FROZEN.cdf(a[1] - b[1]),
    lambda a, b: scipy.special.expit(a[0] - b[0]) * scipy.special.erfc(a[1]),
    lambda a, b: scipy.special.gammainc(2.5, abs(a[0] - b[0])) + scipy.special.i0e(b[1]),
    lambda a, b: scipy.special.gamma(1 + a[0] ** 2) * scipy.special.softmax(b)[0],
    lambda a, b: np.clip(1 - abs(a[0] - b[0]), 0, 1) + (a - b).clip(0, 1).mean(),
    lambda a, b: math.exp(-(a - b) @ MATRIX @ (a - b)),
    lambda a, b: math.exp(-math.dist(a, b)) + math.hypot(*a) + np.linalg.norm(a - b, 1),
    lambda a, b: math.exp(-sum((p - q) ** 2 for p, q in zip(a, b, strict=True))),
    lambda a, b: np.heaviside(a[0] - b[0], 0.5) + np.where(a > b, 1, 0.25).prod(),
    lambda a, b: max(0, 1 - (a[0] - b[0]) ** 2) * min([1, 2, a[1] ** 2]) + np.max(abs(a)),
    lambda a, b: np.interp(a[0] - b[0], [-1, 0, 0.5, 2], [0, 1, 0.8, 0.1]),
    lambda a, b: 2 * BELL(a, b) + float(np.all(a > b)) + np.any(a < 0) + np.sum(a > b),
    lambda a, b: 1 + math.cos(2 * math.pi * ((a[0] - b[0]) % 1)) + (0 < a[1] < b[1]),
    lambda a, b: (
        np.sum(np.array([a[0], 2, b[1]], dtype=float) ** 2) + np.var(a) + np.sign(a[0]) ** 2
    ),
    lambda a, b: np.exp(-np.sum([a[0] ** 2, b[0] ** 2])) + np.logaddexp(a[0], 0) + sorted(a**2)[0],
    lambda a, b: scipy.stats.multivariate_normal.pdf(a, b, MATRIX) + (a**2).astype(int)[0],
    lambda a, b: math.exp(-(a - b) @ np.linalg.solve(MATRIX, a - b)) + np.median(b**2),
    lambda a, b: np.select([a[0] > b[0], a[1] > 0], [1, a[1]], 0.5) + np.sinc(a[0] - b[0]) ** 2,
    lambda a, b: math.prod(abs(a)) + math.log(2 + a[0] ** 2, 3) + math.atan2(a[0], b[0]) ** 2,
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kernel", KERNELS)
def test_ordinary_kernels_are_compiled_and_bounded(kernel):
    traits = np.random.default_rng(0).normal(0, 1, (20, 2))
    s = bare(ad.Ecology(kernel, 1), traits, method="thinning")
    pairs = np.array([[kernel(a.copy(), b.copy()) for b in traits] for a in traits], float)
    np.testing.assert_allclose(s.death_rates, pairs.sum(axis=0) - pairs.diagonal(), rtol=1e-12)


def imports_settings(x):
    import own_settings
    from own_settings import level

    return own_settings.level * math.exp(level * x[0])


@pytest.mark.filterwarnings("error")
def test_a_module_that_is_imported_within_the_function_is_captured(monkeypatch):
    module = types.ModuleType("own_settings")
    module.level = 2.0
    monkeypatch.setitem(sys.modules, "own_settings", module)
    before = ad.Ecology(None, 1, birth=imports_settings)
    module.level = 3.0
    for ecology in (before, pickle.loads(pickle.dumps(before))):
        assert bare(ecology, [0.0]).birth_rates[0] == ecology.birth([0.0]) == 2


@pytest.mark.filterwarnings("ignore::ad_mesa.SpeedWarning")
def test_a_scratch_array_and_a_formula_in_text():
    scratch = np.zeros(2)

    def squares(x):
        scratch[:] = x
        return scratch @ scratch

    assert birth_at(squares) == 4.25
    ecology = ad.Ecology(None, 1, birth=lambda x: eval("SCALE * x[0]"))
    assert bare(pickle.loads(pickle.dumps(ecology)), [2.0]).birth_rates[0] == 2


def test_a_list_is_still_a_list_and_also_does_arithmetic():
    assert birth_at(lambda x: len(WEIGHTS * 2 + [0]) + (WEIGHTS**2)[1] + WEIGHTS.index(2)) == 10


def rebinds(x):
    x = x[:1]
    return np.sum(x * x)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.sum((x - SCALE) ** 2 / WEIGHTS),
        lambda x: (-x * x + 9).sum() * np.exp(x)[0],
        lambda x: np.sum(x * np.sum(x)) + np.sum(x[::-1] * x),
        lambda x: np.sum(np.array([np.sum(x * 2) for x in (x[:1], x[1:])])),
        rebinds,
    ],
)
def test_sums_keep_their_value(function):
    expected = ad.Ecology(None, 1, birth=function).birth([0.5, 2.0])
    assert birth_at(function) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize("algorithm", ["gillespie", "max-death"])
def test_a_kernel_need_not_be_defined_for_an_individual_and_itself(algorithm):
    ecology = ad.Ecology(lambda c, f: 1 / abs(c[0] - f[0]), 1e3, ad.UniformMutation(1.0))
    s = bare(ecology, [0.0, 1.0, 3.0], algorithm=algorithm)
    s.run(events=0)
    np.testing.assert_allclose(s.death_rates * 1e3, [4 / 3, 3 / 2, 5 / 6])
    assert s.run(events=50) == 50
