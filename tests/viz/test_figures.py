"""Figures show the right numbers, on the axes that they are given."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import ad_mesa as ad
from ad_mesa import theory, viz
from ad_mesa.models import Branching, Kisdi, LimitCycle
from ad_mesa.viz.theory import INVADES
from tests.support.oracle import gaussian


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def branched():
    model = Branching(rng=0)
    model.run(events=12_000)
    return model


@pytest.fixture(scope="module")
def cycled():
    model = LimitCycle(rng=0)
    model.run(events=300_000)
    return model


def shaded(ax, x, y):
    canvas = FigureCanvasAgg(ax.figure)
    ax.get_legend().set_visible(False)
    canvas.draw()
    pixels, (column, row) = np.asarray(canvas.buffer_rgba()), ax.transData.transform((x, y))
    return to_hex(pixels[-int(row), int(column)] / 255).upper() == INVADES


@pytest.mark.parametrize("plot", [viz.pairwise_invasibility, viz.mutual_invasibility])
def test_invasibility_is_shaded_where_fitness_is_positive(ax, plot):
    ecology = Kisdi(k0=10).ecology
    plot(ecology, resolution=41, ax=ax)
    for x, y in [(0.2, 0.5), (0.2, 0.1), (0.7, 0.6), (0.6, 0.8), (0.6, 0.2), (0.1, 0.2)]:
        invades = theory.invasion_fitness(ecology, x, y) > 0
        if plot is viz.mutual_invasibility:
            invades &= theory.invasion_fitness(ecology, y, x) > 0
        assert shaded(ax, x, y) == invades


def test_landscape_and_portrait(ax):
    x, fitness = viz.fitness_landscape(gaussian(), [[-1], [1]], (-3, 3), ax=ax).lines[1].get_data()
    np.testing.assert_allclose(
        fitness, theory.invasion_fitness(gaussian(), [[-1], [1]], x[:, None])
    )
    x, gradient = viz.phase_portrait(gaussian(), (-3, 3)).lines[1].get_data()
    np.testing.assert_allclose(gradient, -x / 4)
    plt.close("all")


@pytest.mark.parametrize("kind", ["png", "svg", "pdf"])
def test_density_and_tree(ax, branched, kind):
    assert viz.trait_density(branched, ax=ax) is viz.branch_tree(branched, ax=ax) is ax
    np.testing.assert_allclose(ax.collections[0].get_array().sum(axis=1), 1)
    tips = [line.get_xydata()[-1, 0] for line in ax.lines if line.get_xydata()[-1, 1] == 12_000]
    x = branched.scheduler.traits[:, 0]
    np.testing.assert_allclose(sorted(tips), [x[x < 0.3].mean(), x[x > 0.3].mean()])
    ax.figure.savefig(file := io.BytesIO(), format=kind)
    assert ax.get_ylabel() == "events" and 5000 < file.tell() < 500_000


def test_clouds_in_one_two_and_three_dimensions(ax, branched, cycled):
    assert viz.cloud(branched, step=0, ax=ax).patches[0].get_data().values.sum() == 200
    flat = viz.cloud(cycled, traits=(2, 0), ax=Figure().add_subplot())
    np.testing.assert_array_equal(
        flat.collections[0].get_offsets(), cycled.scheduler.traits[:, [2, 0]]
    )
    assert viz.cloud(cycled, traits=(0, 1, 2)).get_zlabel() == "trait 2"
    plt.close("all")
    with pytest.raises(ValueError, match="traits 0 to 2"):
        viz.cloud(cycled, traits=(0, 3))


def test_simulation_over_theory(ax, cycled):
    orbit, path = (line.get_xydata() for line in viz.over_theory(cycled, ax=ax).lines)
    np.testing.assert_allclose(orbit[0], path[0])
    assert np.linalg.norm(orbit[-1] - path[-1]) < 0.25 < np.linalg.norm(path[-1] - path[0])
    model = Branching(sigma_alpha=3, algorithm="gillespie", rng=0)
    model.run(until=5.0)
    time, expected = viz.over_theory(model, ax=Figure().add_subplot()).lines[0].get_data()
    speed = 0.5 * 200 * np.exp(-1 / 8) * 0.01 / 12 / 4
    np.testing.assert_allclose(expected[0] - expected[-1], speed * time[-1], rtol=0.05)


def test_theory_follows_founders_that_are_two_morphs(ax):
    """Each sits on its own optimum, so nothing moves; from their mean, it would."""
    capacity = lambda x: 100 * np.exp(-8 * (x[0] ** 2 - 1) ** 2) * (1 + (x[0] > 0))  # noqa: E731
    ecology = ad.Ecology(ad.GaussianKernel(0.3), capacity, ad.GaussianMutation(0.01))
    model = ad.EvolutionModel(ecology, [-1.0] * 100 + [1.0] * 200, rng=0)
    model.run(until=5)
    np.testing.assert_allclose(viz.over_theory(model, ax=ax).lines[0].get_ydata(), 1 / 3, atol=1e-6)


def test_sweep_intervals_count_censored_runs(ax):
    # Ten runs: five branch at 1 … 5, one at 9, and four never do before 10.
    waits = [1, 2, 3, 4, 5, 9] + [np.nan] * 4
    results = pd.DataFrame(
        {
            "$a^$": "$b^$",
            "replicate": range(10),
            "events": 10,
            "first_branching_events": waits,
            "error": None,
        }
    ).assign(branched=np.isfinite(waits))
    line, _, (bars,) = viz.sweep_summary(results, "$a^$", ax=ax).containers[0]
    assert line.get_ydata() == [0.6]
    np.testing.assert_allclose(bars.get_segments()[0][:, 1], [0.3127, 0.8318], atol=1e-4)
    ax.figure.savefig(io.BytesIO())  # the dollars would be a syntax error as mathematics
    median = viz.sweep_summary(results, y="first_branching_events", ax=Figure().add_subplot())
    assert median.containers[0][0].get_ydata() == [5]  # and not 3.5, as dropping them would give


def test_a_tree_takes_the_clock_of_the_figure_that_it_is_drawn_over(ax):
    model = Branching(algorithm="gillespie", rng=0)
    model.run(until=20)
    viz.trait_density(model, ax=ax)
    viz.branch_tree(ad.analysis.branch_tree(model), ax=ax)
    assert ax.get_ylabel() == "time"
    assert max(line.get_ydata().max() for line in ax.lines) == pytest.approx(20)
