"""Plain Python functions are compiled, once, and mean what they meant when they were given."""

import functools
import math
import pickle
import types

import numba
import numpy as np
import pandas as pd
import pytest
from numba.core import event
from oracle import bare

import ad_mesa as ad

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
    return pd.Series(competitor).sum()


def writes(x):
    x[0] = 1.0
    return 1.0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"competition": uses_pandas}, r"(?s)competition function uses_pandas \(.*line.*Series"),
        ({"mortality": writes}, r"(?s)mortality function writes .*readonly"),
        ({"birth": lambda x: "many"}, "(?s)birth function <lambda> .* one number"),
    ],
)
def test_what_cannot_be_compiled_says_which_and_why(change, message):
    with pytest.raises(ad.CompileError, match=message):
        bare(ad.Ecology(None, 1).replace(**change), [0.0])


def test_a_result_of_the_wrong_length_is_an_error():
    with pytest.raises(ValueError, match="must return 1 number"):
        birth_at(lambda x: x)
    with pytest.raises(ValueError, match="must return 2 number"):
        bare(ad.Ecology(ad.CanonicalKernel(field=lambda x: (1.0, 2, 3.0)), 5), [[0, 0]])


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
    with pytest.raises(ad.CompileError, match=r"gives 2\.25 in Python but 2\.0 once compiled"):
        birth_at(lambda x: x[two - 1] + two**-2)


def test_values_in_containers_and_objects_are_captured_too():
    table, pair, box = {"s": 1.0}, (np.ones(1),), types.SimpleNamespace(s=1.0)
    ecology = ad.Ecology(None, 1, birth=lambda x: table["s"] + pair[0][0] + box.s)
    table["s"] = pair[0][0] = box.s = 5.0
    assert ecology.birth([0.0]) == 3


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
def test_sums_that_are_written_out_keep_their_value(function):
    expected = ad.Ecology(None, 1, birth=function).birth([0.5, 2.0])
    assert birth_at(function) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize("algorithm", ["gillespie", "max-death"])
def test_a_kernel_need_not_be_defined_for_an_individual_and_itself(algorithm):
    ecology = ad.Ecology(lambda c, f: 1 / abs(c[0] - f[0]), 1e3, ad.UniformMutation(1.0))
    s = bare(ecology, [0.0, 1.0, 3.0], algorithm=algorithm)
    s.run(events=0)
    np.testing.assert_allclose(s.death_rates * 1e3, [4 / 3, 3 / 2, 5 / 6])
    assert s.run(events=50) == 50
