"""Tables, distributions and guarded branches: their traced values, and their bounds."""

# ruff: noqa: SLF001

import bisect
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ad_mesa as ad
from ad_mesa.compiler import CompiledFunction
from ad_mesa.compiler.intervals.arithmetic import Interval
from ad_mesa.compiler.intervals.enclosing import Encloser
from ad_mesa.compiler.intervals.narrowing import narrowed
from ad_mesa.compiler.tracing.tables import Table
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.engine.environment import ranges
from tests.support.expressions import engine_interval
from tests.support.oracle import bare

RNG = np.random.default_rng(0)
ROW = RNG.uniform(0, 2, 5000)
GRID = RNG.uniform(0, 2, (13, 101))
CUBE = RNG.uniform(0, 2, (5, 4, 9))
GAPPED = np.where(ROW > 1.8, np.nan, ROW)
NESTED = GRID.tolist()
EDGES = np.sort(RNG.uniform(0.5, 3.5, 60))
BY_YEAR = {year: ROW[year] for year in range(0, 90, 3)}
ROWS_BY_YEAR = {year: GRID[year].tolist() for year in range(13)}
SERIES = pd.Series(ROW[:50], index=range(2049, 1999, -1))
FRAME = pd.DataFrame(GRID, index=range(2000, 2013))

# Functions of two inputs from 0 to 4, which must all be traced and have a finite bound there.
FUNCTIONS = {
    "vector": lambda x: ROW[int(1000 * x[0])],
    "from the end": lambda x: ROW[int(100 * x[0]) - 200],
    "two indices": lambda x: GRID[int(3 * x[0]), int(25 * x[1])],
    "one index after another": lambda x: GRID[int(3 * x[0])][int(25 * x[1])],
    "a fixed row": lambda x: GRID[2, int(25 * x[1])] + GRID[:, int(x[0])][3],
    "a whole row": lambda x: GRID[int(x[0]), :2] @ x + np.sum(CUBE[int(x[1])]),
    "three indices": lambda x: CUBE[int(x[0]), int(x[1]) % 4, int(x[0] + x[1])],
    "nested lists": lambda x: NESTED[int(3 * x[0])][int(25 * x[1])],
    "a literal list": lambda x: [0.5, 1, 3, 2, 0.1][int(x[0])] * (1, 2)[int(x[1]) % 2 - 2],
    "a list of traits": lambda x: [x[0], 2 * x[1], 1][int(x[0]) % 3],
    "the traits": lambda x: x[min(int(x[0]), 1)],
    "dictionary": lambda x: BY_YEAR.get(int(20 * x[0]), 0.3) + BY_YEAR[3 * int(x[1])],
    "rows by label": lambda x: ROWS_BY_YEAR[int(x[0])][int(x[1])],
    "series": lambda x: SERIES[2000 + int(10 * x[0])],
    "frame": lambda x: FRAME.loc[2000 + int(x[0]), int(x[1])] + FRAME.iloc[int(x[1]), int(x[0])],
    "interp": lambda x: np.interp(x[0], EDGES, ROW[:60]),
    "interp in a series": lambda x: np.interp(2000 + x[0], FRAME[3].index, FRAME[3]),
    "searchsorted": lambda x: ROW[np.searchsorted(EDGES, x[0])] + np.digitize(x[1], EDGES),
    "bisect": lambda x: ROW[bisect.bisect(EDGES, x[0])] + bisect.bisect_left([1, 2], int(x[1])),
    "guarded root": lambda x: math.sqrt(x[0] - 1) if x[0] > 1 else 0,
    "guarded power": lambda x: (x[0] - x[1]) ** 1.5 if x[0] > x[1] else 0,
    "half a circle": lambda x: math.sqrt(1 - (x[0] - 2) ** 2) if abs(x[0] - 2) < 1 else 0,
    "guarded quotient": lambda x: 3 / x[0] if 2 * x[0] > 1 and x[1] < 3 else 0,
    "guarded remainder": lambda x: 1 / (3 - x[0]) if 1 + (3 - x[0]) > 1.5 else 0,
    "guarded logarithm": lambda x: 0 if x[0] <= x[1] + 1 else math.log(x[0]),
    "high power": lambda x: math.cos(x[0]) ** 20 + math.sin(x[1]) ** 21 + 1,
    "gamma": lambda x: stats.gamma.cdf(x[0], 1 + x[1]) + stats.gamma(2).sf(x[0] - 1),
    "beta": lambda x: stats.beta.cdf(x[0] / 3, 1 + x[1], 2) + stats.beta.pdf(x[1] - 1, 2, 3),
}


def compiled(function, d=2):
    result = CompiledFunction(UserFunction.of("birth", function), "birth", (d,))
    assert result.obstacle is None
    return result


def machine_values(made, points):
    return np.array([made.comparison._machine(point)[0] for point in points])


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_it_is_traced_to_its_values_and_bounded_in_any_box(function):
    made = compiled(function)
    rng = np.random.default_rng(1)
    boxes = [np.array([[0.0, 0.0], [4.0, 4.0]]), *np.sort(rng.uniform(0, 4, (6, 2, 2)), axis=1)]
    for box in boxes:
        points = np.vstack([box, rng.uniform(*box, (40, 2))])
        values = machine_values(made, points)
        np.testing.assert_allclose(values, list(map(function, points)), rtol=1e-11, atol=1e-15)
        encloser = Encloser(made.expression)
        in_python = encloser.intervals(list(map(Interval, *box)), {})[encloser.result]
        assert in_python.low <= values.min() and values.max() <= in_python.high
        low, high = engine_interval(made.expression, box)
        assert -100 < low <= values.min() and values.max() <= high < 500


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if "guarded" in name])
def test_narrowing_changes_no_value(name):
    made = compiled(FUNCTIONS[name])
    points = np.random.default_rng(2).uniform(0, 4, (300, 2))
    before = machine_values(made, points)
    assert len(narrowed(made.expression).steps) > len(made.expression.steps)
    made.codes, made.parameters = made._generated(narrowed(made.expression), row=False)
    np.testing.assert_array_equal(machine_values(made, points), before)


def test_a_steep_branch_is_bounded_only_where_it_is_taken():
    made = compiled(lambda x: math.exp(50 * x[0]) if x[0] < 0.1 else 1.0)
    _, high = engine_interval(made.expression, np.array([[0.0, 0.0], [4.0, 4.0]]))
    assert high == pytest.approx(math.exp(5))


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (1, 37), (6, 1), (7, 12), (16, 16)])
def test_the_extremes_of_every_block_are_exact(shape):
    entries = np.random.default_rng(3).normal(size=shape)
    table = Table.of(entries)
    ends = np.random.default_rng(4).integers(0, np.array(shape)[:, None], (400, 2, 2))
    blocks = np.sort(ends).reshape(-1, 4)
    found = np.zeros((len(blocks), 2))
    ranges.extremes_of_blocks(table.numbers, blocks.astype(float), found)
    parts = [entries[top : bottom + 1, left : right + 1] for top, bottom, left, right in blocks]
    assert found.tolist() == [[part.min(), part.max()] for part in parts]
    assert Table.of(entries.copy()) is table


@pytest.mark.parametrize(
    "function",
    [
        lambda x: GRID[int(x[0]), int(x[1])],
        lambda x: [1, 2, 3][int(x[0])],
        lambda x: BY_YEAR[int(x[0])],
        lambda x: ROW[x[0] + 0.5],
    ],
)
def test_an_index_that_python_refuses_gives_no_number(function):
    assert np.isnan(machine_values(compiled(function), np.array([[13.0, 0], [-14, 200]]))).all()


def test_a_gap_in_a_table_is_no_number_and_does_not_spoil_the_bound():
    made = compiled(lambda x: GAPPED[int(x[0])], d=1)
    np.testing.assert_array_equal(machine_values(made, np.c_[:200.0]), GAPPED[:200])
    _, high = engine_interval(made.expression, np.array([[0.0], [199.0]]))
    assert high == np.nanmax(GAPPED[:200])


def test_a_table_of_a_million_numbers_takes_a_few_steps_and_is_thinned():
    weather = np.random.default_rng(5).uniform(0.5, 1.5, (1000, 1000))
    ecology = ad.Ecology(birth=lambda x, t, age: weather[int(t), int(10 * age)], mortality=1)
    scheduler = bare(ecology, np.zeros(200), method="thinning")
    assert scheduler.run(500) == 500
    assert len(scheduler._engine.packed.steps) < 100


DISTRIBUTIONS = [
    *(stats.norm(1, 2), stats.logistic(), stats.laplace(), stats.cauchy(0.5), stats.uniform(0, 2)),
    *(stats.expon(scale=2), stats.rayleigh(), stats.gompertz(0.3), stats.lognorm(0.7, scale=2)),
    *(stats.gamma(1), stats.gamma(0.5, 1), stats.gamma(a=200, scale=0.01), stats.erlang(3)),
    *(stats.weibull_min(1), stats.weibull_min(2.5, loc=-1), stats.beta(1, 1), stats.beta(2, 5)),
]


@pytest.mark.parametrize("frozen", DISTRIBUTIONS, ids=lambda each: f"{each.dist.name}{each.args}")
def test_a_distribution_is_scipys_within_its_support_and_beyond(frozen):
    points = np.append(np.linspace(-1.49, 4, 41), [0, 1, 2])
    for name in ("pdf", "logpdf", "cdf", "logcdf", "sf", "logsf"):
        method = getattr(frozen, name)
        values = machine_values(compiled(lambda x, method=method: method(x[0]), 1), points[:, None])
        np.testing.assert_allclose(values, method(points), rtol=1e-10, atol=1e-14, err_msg=name)


def test_a_distribution_with_impossible_parameters_gives_no_number():
    made = compiled(lambda x: stats.gamma(x[0], scale=x[1]).pdf(1.0))
    values = machine_values(made, np.array([[-1.5, 1], [2, -1], [2, 1]]))
    np.testing.assert_allclose(values, [np.nan, np.nan, math.exp(-1)])
