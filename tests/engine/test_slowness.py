"""A slow run says which line is at fault, and how to write it so that it is fast."""

import math
import re

import numpy as np
import pytest
from scipy import integrate

import ad_mesa as ad
from ad_mesa.engine.choosing import Options
from ad_mesa.engine.diagnostics import slowness
from ad_mesa.engine.diagnostics.slowness import Stopwatch, Work
from tests.support.oracle import bare

SPREAD = np.linspace(-1, 1, 300)


@pytest.fixture
def impatient(monkeypatch):
    """Any run counts as slow, so that no test depends on the machine's speed."""
    monkeypatch.setattr(slowness, "SLOW_EVENT", 0.0)
    monkeypatch.setattr(slowness, "_CALL", -1e-9)
    monkeypatch.setattr(Stopwatch, "has_wasted_time", lambda self, options: self.work.events > 3000)


def rival(other, x):
    return math.exp(-((other[0] - x[0]) ** 2))


def narrow(other, x):
    return math.exp(-np.sum((other - x) ** 2) * 1e4)


def saturating(x, crowd):
    return 2 * crowd / (100 + crowd)


def by_quadrature(x):
    return integrate.quad(math.exp, -1, 0)[0] + 0 * float(str(x[0]))


def settling(food):
    return 1e5 * (1 - food)


def choosy(mother, father):
    return math.exp(-((mother[0] - father[0]) ** 2))


def line_of(function):
    return re.escape(f"{__file__}, line {function.__code__.co_firstlineno})")


PLAIN = {"competition": ad.GaussianKernel(1), "capacity": 200}
CLIFFS = {
    "power": (
        ad.Ecology(**PLAIN, exponent=1.5),
        SPREAD,
        r"exponent is 1.5.* fast if the mortality takes it of a Sum",
    ),
    "local response": (
        ad.Ecology(
            mortality=saturating,
            environment={"crowd": ad.Sum(kernel=rival)},
            space=ad.Space(interaction=0.2, dispersal=0.2),
        ),
        SPREAD,
        rf"mortality \({line_of(saturating)} is not linear .* fast in a polynomial",
    ),
    "narrow": (
        ad.Ecology(narrow, 1, mutation=ad.GaussianMutation(0.3), bounds=(-1, 1)),
        np.column_stack([SPREAD, np.sin(99 * SPREAD)]),
        rf"competition kernel \({line_of(narrow)} is far below its bound.* declare",
    ),
    "python": (
        ad.Ecology(**PLAIN, birth=by_quadrature),
        SPREAD,
        rf"birth \({line_of(by_quadrature)} runs through Python. To make it fast",
    ),
    "resource": (
        ad.Ecology(
            **PLAIN, birth=lambda x, food: food, environment={"food": ad.Resource(settling, 1)}
        ),
        SPREAD,
        rf"'food' \({line_of(settling)} takes many steps .* greater tolerance",
    ),
    "mating": (
        ad.Ecology(**PLAIN, reproduction=ad.Sexual(segregation=0.1, preference=choosy)),
        SPREAD,
        rf"reject most fathers by preference \({line_of(choosy)}. A wider preference",
    ),
}


@pytest.mark.parametrize(("ecology", "founders", "words"), CLIFFS.values(), ids=CLIFFS)
def test_a_slow_run_of_any_size_names_the_line_and_a_faster_way(
    impatient, ecology, founders, words
):
    with pytest.warns(ad.SpeedWarning) as said:
        scheduler = bare(ecology, founders)
        scheduler.run(8000)
        scheduler.run(8000)
    (warning,) = [each for each in said if re.search(words, str(each.message))]
    assert warning.filename == __file__


def test_a_fast_algorithm_that_looks_at_everyone_points_to_gillespie(impatient):
    with pytest.warns(ad.SpeedWarning, match="Use algorithm='gillespie'"):
        bare(ad.Ecology(**PLAIN), np.zeros((100, 2)), algorithm="max-death").run(5000)


def test_only_time_beyond_thirty_plain_events_counts_as_wasted():
    free = Options("gillespie", "rate", "auto", ancestry=False)
    watch = Stopwatch()
    for _ in range(100):
        watch.add(29 * slowness.PLAIN_EVENT * 10**6, Work(10**6))
    assert not watch.has_wasted_time(free)
    watch.add(0.9 * slowness.WASTED, Work(10))
    assert not watch.has_wasted_time(free)
    watch.add(0.2 * slowness.WASTED, Work(10))
    assert watch.has_wasted_time(free)
    assert watch.cost == pytest.approx(1.1 * slowness.WASTED / 20, rel=1e-3)
    assert not watch.has_wasted_time(Options("gillespie", "rate", "direct", ancestry=False))


def test_a_built_in_kernel_is_named_by_its_class_and_not_by_a_line_of_the_library(impatient):
    space = ad.Space(interaction=0.1, dispersal=0.1)
    ecology = ad.Ecology(ad.GaussianKernel(0.2), 20, exponent=2, space=space)
    with pytest.warns(ad.SpeedWarning, match=r"competition kernel \(GaussianKernel\) must"):
        bare(ecology, SPREAD).run(8000)
