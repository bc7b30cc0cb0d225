"""Past the first branching: assembly, bifurcations, substitution sequences, and their pictures."""

import math

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats

import ad_mesa as ad
from ad_mesa import models, theory, viz
from ad_mesa.theory.evolution.forecast import forecast
from ad_mesa.theory.evolution.substitution import mutants_of
from ad_mesa.viz.forecasts import forecast_overview
from tests.support.closed_forms import AROUND, STEP, close, red_queen
from tests.support.oracle import assert_near

QUARTIC = ad.Ecology(ad.GaussianKernel(1), ad.QuarticCapacity(500), STEP)


def bells(sigma_alpha, mutation=STEP):
    return ad.Ecology(ad.GaussianKernel(sigma_alpha), ad.GaussianCapacity(500, 1), mutation)


# Assembly


@pytest.mark.parametrize(
    ("make", "end", "digits"),
    [
        (lambda: QUARTIC, 0.722, 3),
        (lambda: QUARTIC.replace(mutation=None), 0.722, 3),
        (lambda: models.Chemostat().ecology, 1.46324, 5),
        (lambda: models.SoftSelection().ecology, 0.85856, 5),
    ],
)
def test_one_ancestor_ends_as_the_known_pair(make, end, digits):
    residents, path, outcome = theory.assemble(make(), 0.5, [(-2, 2)])
    assert outcome == "uninvadable"
    assert residents["trait_0"].round(digits).tolist() == [-end, end]
    assert path.groupby("morph")["parent"].first().tolist() == [-1, 0, 0]
    assert path["time"].is_monotonic_increasing and path["trait_0"][0] == 0.5


def test_two_gaussians_go_on_through_the_roots_of_hermites_polynomials():
    result = theory.assemble(bells(0.5), 0.0, (-3, 3), max_species=4)
    assert result.outcome == "species limit"
    roots = np.polynomial.hermite.hermroots([0, 0, 0, 0, 1])
    np.testing.assert_allclose(result.residents["trait_0"] / roots, 0.725, rtol=0.01)
    close(theory.selection_gradient(bells(0.5), result.residents[["trait_0"]]), 0, 1e-5)


def two_peaks(x):
    return 100 * math.exp(-(x[0] ** 2) * 4) + 300 * math.exp(-((x[0] - 3) ** 2) * 4)


def test_a_distant_peak_is_for_large_mutants_only():
    ecology = ad.Ecology(ad.GaussianKernel(2), two_peaks, STEP)
    assert theory.assemble(ecology, 0.3, (-1, 1)).outcome == "uninvadable"
    result = theory.assemble(ecology, 0.3, (-1, 4))
    assert (result.outcome, result.residents["trait_0"].tolist()) == (
        "invadable by large mutants",
        [0],
    )
    with pytest.warns(UserWarning, match="balanced on an unstable point"):
        valley = ad.Ecology(
            ad.GaussianKernel(9), lambda x: 9 * math.exp(x[0] ** 2 / 2 - x[0] ** 4 / 4)
        )
        close(abs(theory.assemble(valley, 0.0, (-2, 2)).residents["trait_0"]), 1)


@pytest.mark.slow
def test_the_red_queens_cycle():
    result = theory.assemble(red_queen(0.14), {"prey": 0.45, "predator": 0.5})
    prey = result.path.query("population == 'prey'")["trait_0"]
    late = prey[len(prey) // 2 :]
    assert (result.outcome, round(late.min(), 3), round(late.max(), 3)) == ("cycle", 0.392, 0.608)
    rest = theory.assemble(red_queen(0.2), {"prey": 0.45, "predator": 0.5})
    close(rest.residents["trait_0"], [0.34954, 0.39742], 5e-6)


def test_suicide_and_runaway():
    with pytest.warns(UserWarning, match="two stable states"):
        result = theory.assemble(models.Suicide().ecology, 0.5, (0, 2))
    assert result.outcome == "suicide" and result.residents.empty
    close(result.path["trait_0"].iloc[-1], math.sqrt(2 * math.log(2.5)))
    race = ad.Ecology(lambda other, own: math.exp(other[0] - own[0]), 100, STEP)
    assert theory.assemble(race, 0.0, (-1, 1)).outcome == "runaway"


def test_nothing_invades_where_there_is_no_capacity():
    for capacity in (lambda x: 99 * (1 - x[0] ** 2), lambda x: 99 * math.sqrt(1 - x[0] ** 2)):
        ecology = ad.Ecology(ad.GaussianKernel(2), capacity, STEP)
        assert theory.assemble(ecology, 0.3, (-3, 3)).outcome == "uninvadable"


def test_branching_follows_the_one_disruptive_direction_of_two():
    ecology = ad.Ecology(ad.GaussianKernel([0.6, 3]), ad.GaussianCapacity(500, 1), STEP)
    residents = theory.assemble(ecology, [[0.4, 0.7]], max_species=2).residents
    place = math.sqrt(math.log(2 / 0.36 - 1) * 0.36 / 2)
    close(residents[["trait_0", "trait_1"]], [[-place, 0], [place, 0]], 1e-5)


# Bifurcations


@pytest.mark.parametrize(
    ("ecology_at", "span", "bounds", "expected"),
    [
        (bells, (0.5, 1.5), (-2, 2), (1, "branching", "css")),
        (bells, (0.31, 2.9), (-2, 2), (1, "branching", "css")),
        (lambda v: models.Kisdi(v=v, k0=9).ecology, (0.6, 1.3), None, (1, "css", "branching")),
        (
            lambda d: models.soft_selection.patches(d, 99, 0),
            (0.5, 1.6),
            (-1, 1),
            (1.5**0.5, "css", "branching"),
        ),
    ],
)
@pytest.mark.slow
def test_a_change_of_kind_is_located(ecology_at, span, bounds, expected):
    points, transitions = theory.bifurcation(ecology_at, span, bounds, samples=11)
    (row,) = transitions.itertuples()
    assert (row.before, row.after) == expected[1:]
    close(row.value, expected[0], 1e-5)
    assert points["value"].nunique() == 11


def flowing(field):
    return ad.Ecology(ad.CanonicalKernel(field=field, sigma=1), 100)


def test_points_appear_at_a_fold_and_at_a_pitchfork():
    fold = theory.bifurcation(
        lambda a: flowing(lambda x: a - 0.23 - x**2), (0, 1), (-1, 1.3), samples=5
    )
    assert sorted(fold.transitions["after"]) == ["branching", "repellor"]
    assert set(fold.transitions["before"]) == {"none"}
    close(fold.transitions["value"], 0.23, 1e-5)
    fork = theory.bifurcation(
        lambda a: flowing(lambda x: (a - 0.4) * x - x**3), (0, 1), (-1, 1.3), samples=5
    )
    changes = sorted(map(tuple, fork.transitions[["before", "after"]].to_numpy()))
    assert changes == [("branching", "repellor"), ("none", "branching"), ("none", "branching")]
    close(fork.transitions["value"], 0.4, 1e-4)


@pytest.mark.long
def test_the_red_queen_begins_to_cycle_where_the_centre_stops_attracting():
    result = theory.bifurcation(red_queen, (0.09, 0.11), AROUND, samples=3)
    last = result.transitions.iloc[-1]
    assert (round(last.value, 3), last.prey_0, last.after) == (0.103, 0.5, "repellor")
    assert viz.bifurcation_diagram(result, trait="predator_0", ax=Figure().add_subplot()).lines


# Substitution sequences


def first_jumps(ecology, start, until, runs):
    tables = (theory.substitution_sequence(ecology, start, until, rng=seed) for seed in range(runs))
    return pd.concat(table[table["morph"] == 1].head(1) for table in tables)


@pytest.mark.slow
def test_the_first_substitution_has_its_exact_law():
    mutation = ad.GaussianMutation(0.4, probability=1e-3)
    ecology = bells(3, mutation).replace(birth=lambda x: 2 + x[0] ** 2, mortality=0.5)
    number = theory.equilibrium(ecology, 1.0)
    y = np.linspace(-2, 4, 6001)
    chance = np.maximum(theory.invasion_fitness(ecology, 1.0, y), 0) / (2 + y**2)
    rates = 1e-3 * 3 * number * stats.norm.pdf(y, 1, 0.4) * chance
    law = integrate.cumulative_trapezoid(rates, y, initial=0)
    runs = 1500
    jumps = first_jumps(ecology, 1.0, 1 / law[-1], runs)
    assert stats.binomtest(len(jumps), runs, 1 - 1 / math.e).pvalue > 1e-4
    assert stats.kstest(jumps["trait_0"], lambda x: np.interp(x, y, law / law[-1])).pvalue > 1e-4


@pytest.mark.parametrize(
    ("make", "start", "until"),
    [
        (lambda: bells(3, ad.UniformMutation(0.03)), 1.0, 10),
        (lambda: models.Stages(mutation_sd=0.003).ecology, {"adult": 0.6}, 12),
        (lambda: models.Seasons(mutation_sd=0.0005).ecology, 0.75, 5),
    ],
)
@pytest.mark.long
def test_with_small_steps_the_mean_follows_dieckmann_and_law(make, start, until):
    ecology = make()
    expected = theory.canonical_equation(ecology, start, until, form="dieckmann-law")["trait_0"]
    ends = [
        theory.substitution_sequence(ecology, start, until, rng=seed)["trait_0"].iloc[-1]
        for seed in range(40)
    ]
    assert_near(ends, expected.iloc[-1])
    assert abs(expected.iloc[-1] - expected[0]) > 12 * stats.sem(ends)


def test_a_sequence_branches_and_a_seed_repeats_it():
    ecology = QUARTIC.replace(mutation=ad.GaussianMutation(0.05, probability=0.01))
    table = theory.substitution_sequence(ecology, 0.5, 20_000, rng=1)
    end = table[table["time"] == 20_000]
    assert set(np.sign(end["trait_0"])) == {-1, 1}
    close(abs(end["trait_0"]), 0.722, 0.05)
    close(end["N"], theory.equilibrium(ecology, end[["trait_0"]]), 1e-5)
    assert (table["parent"] < table["morph"]).all()
    pd.testing.assert_frame_equal(table, theory.substitution_sequence(ecology, 0.5, 20_000, rng=1))


def test_a_sequence_ends_in_suicide():
    with (
        pytest.warns(UserWarning, match="two stable"),
        pytest.warns(UserWarning, match="leads to extinction"),
    ):
        table = theory.substitution_sequence(models.Suicide().ecology, 1.3, 1e4, rng=0)
    assert 1.33 < table["trait_0"].iloc[-1] < 1.3538 and table.attrs["obstacle"]


@pytest.mark.parametrize("edge", ["clip", "reflect", "redraw", "wrap"])
def test_its_mutants_are_the_simulations(edge):
    traits = [ad.Trait("x", (0, 1), edge)]
    ecology = ad.Ecology(mutation=ad.GaussianMutation(0.7), traits=traits)
    ours = mutants_of(ecology, np.array([0.8]), 3000, np.random.default_rng(0))[:, 0]
    scheduler = ad.EvolutionModel(ecology, [0.8] * 300_000, rng=0).scheduler
    scheduler.run(events=3000)
    theirs = scheduler.traits[scheduler.traits != 0.8]
    assert stats.ks_2samp(ours, theirs).pvalue > 1e-4


# Words and pictures


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("chemostat", "evolves to diet -1.4632 and 1.4632. There each stays"),
        ("red-queen --set harvest=0.2", "prey size 0.34954 with predator size 0.39742"),
        ("suicide", "size 1.3537, where it cannot persist"),
        ("stages", "adult size 2. There it stays, as one cluster (3555.6 juvenile, 666.67 adult)"),
        ("food-web", "one random sequence of rare mutants"),
        ("kisdi --vary v=0.6:1.3", "At 1, a continuously stable strategy at trait 0"),
    ],
)
@pytest.mark.slow
def test_analyze_speaks_by_name_and_writes_no_noise(cli, tmp_path, model, words):
    assert words in " ".join(cli(f"analyze {model} --out out").split())
    assert len(list(tmp_path.glob("out/*.png"))) == 1
    for table in set(tmp_path.glob("out/*.csv")):
        numbers = abs(pd.read_csv(table).select_dtypes(float))
        assert not ((numbers > 0) & (numbers < 1e-9)).any(axis=None)


def test_no_key_covers_a_panel_or_a_title():
    figure = forecast_overview(forecast(models.Kisdi().ecology, 0.2, None), "kisdi")
    figure.draw_without_rendering()
    keys = [ax.get_legend().get_window_extent() for ax in figure.axes if ax.get_legend()]
    covered = [ax.get_window_extent() for ax in figure.axes]
    covered += [
        text.get_window_extent()
        for ax in figure.axes
        for text in ax.findobj(
            lambda k: hasattr(k, "get_fontweight") and k.get_fontweight() == "bold" and k.get_text()
        )
    ]
    assert len(keys) == 4 and len(covered) == 10 and not any(ax.texts for ax in figure.axes)
    assert not any(key.overlaps(each) for key in keys for each in covered)


def test_the_isoclines_cross_at_the_known_pair():
    ax = viz.trait_evolution(QUARTIC, (-1.5, 1.5), resolution=81, ax=Figure().add_subplot())
    for colour in (viz.style.RED, viz.style.GREEN):
        solid = [k.get_xydata() for k in ax.lines if (k.get_color(), k.get_ls()) == (colour, "-")]
        assert np.nanmin(np.linalg.norm(np.vstack(solid) - [-0.722, 0.722], axis=1)) < 0.05
    (arrows,) = (each for each in ax.collections if hasattr(each, "U"))
    near = np.hypot(arrows.X + 0.3, arrows.Y - 0.3).argmin()
    assert arrows.U[near] < 0 < arrows.V[near]


def test_the_predicted_tree_is_drawn_over_a_simulated_one():
    model = models.Chemostat(rng=0)
    model.run(until=2000)
    ax = viz.over_theory(model, ax=Figure().add_subplot())
    tips = sorted(line.get_xydata()[-1, 0] for line in ax.lines)
    close(tips, [-1.46324, 0, 1.46324], 1e-4)
    assert "times multiplied by" in ax.get_legend().get_texts()[0].get_text()


def test_one_species_of_several_is_drawn_over_its_theory():
    model = models.RedQueen(rng=0)
    model.run(until=1000)
    expected, seen = viz.over_theory(model, species="predator", ax=Figure().add_subplot()).lines
    assert expected.get_ydata()[0] == seen.get_ydata()[0] == 0.5
    at = {"prey": 0.5, "predator": 0.5}
    ax = viz.fitness_landscape(model.ecology, at, species="predator", ax=Figure().add_subplot())
    x, fitness = ax.lines[1].get_data()
    close(fitness, 0.05 * np.exp(-(((x - 0.5) / 0.25) ** 2)) - 0.05)
    assert ax.get_xlabel() == "mutant predator size"
