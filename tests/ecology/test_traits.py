"""Named, wrapped, reflecting, redrawn and fixed traits, and mutation that depends on the traits."""

import math

import numpy as np
import pytest
from scipy import stats

import ad_mesa as ad
from ad_mesa import analysis, viz
from tests.support.oracle import P, assert_near, bare, parent_ids

YEAR = [ad.Trait("date", (0, 1), "wrap")]


def offspring(mutation, traits, parents, births=4000, **options):
    """Newborn of the founders alone, since they join a population that does not breed."""
    nursery = ad.Community(
        {
            "parent": ad.Ecology(mutation=mutation, traits=traits, offspring="young"),
            "young": ad.Ecology(birth=0),
        }
    )
    scheduler = bare(nursery, {"parent": parents}, **options)
    scheduler.run(births)
    return scheduler["young"].traits, parent_ids(scheduler)[-births:]


def folded(x, edge):
    """The distribution function on (0, 1) of a normal step of 0.6 from 0.9."""
    normal = stats.norm(0.9, 0.6).cdf
    if edge == "redraw":
        return (normal(x) - normal(0)) / (normal(1) - normal(0))
    if edge == "wrap":
        return sum(normal(k + x) - normal(k) for k in range(-6, 7))
    return sum(normal(k + x) - normal(k - x) for k in range(-6, 7, 2))


@pytest.mark.parametrize("method", ["thinning", "direct"])
@pytest.mark.parametrize("edge", ["reflect", "redraw", "wrap"])
def test_each_edge_has_its_law(edge, method):
    young, _ = offspring(
        ad.GaussianMutation(0.6), [ad.Trait("x", (0, 1), edge)], [0.9], method=method
    )
    assert young.min() > 0 and young.max() < 1
    assert stats.kstest(young[:, 0], lambda x: folded(x, edge)).pvalue > P


def test_edges_differ_between_traits_and_may_have_one_side():
    traits = [ad.Trait("a", (0, np.inf), "reflect"), ad.Trait("b", (0, 1)), "c"]
    young, _ = offspring(ad.GaussianMutation([1, 1, 0]), traits, [[0, 0, 0.3]])
    assert stats.kstest(young[:, 0], "halfnorm").pvalue > P
    assert_near(young[:, 1] == 0, 0.5)
    assert set(young[:, 2]) == {0.3}


def test_correlated_steps_are_redrawn_together_and_a_row_of_zeros_is_fixed():
    mutation = ad.GaussianMutation(covariance=[[1, 0, 0.8], [0, 0, 0], [0.8, 0, 1]])
    traits = ["a", "marker", ad.Trait("c", (0, np.inf), "redraw")]
    young, _ = offspring(mutation, traits, [[0, 7, 0]])
    assert_near(young[:, [0, 2]], np.array([0.8, 1]) * np.sqrt(2 / np.pi))
    assert set(young[:, 1]) == {7}


@pytest.mark.parametrize("kind", [ad.GaussianMutation, ad.UniformMutation])
@pytest.mark.parametrize("size", [lambda x: [x[1], 0], lambda x: np.array([float(f"{x[1]}"), 0])])
@pytest.mark.filterwarnings("ignore::ad_mesa.SpeedWarning")
def test_the_size_and_the_chance_of_mutation_are_the_parents_own(kind, size):
    mutation = kind(size, probability=lambda x: x[1] ** 2)
    young, parents = offspring(mutation, ["x", "mutability"], [[0, 0.4], [0, 0.9]])
    for parent, rate in zip(np.unique(parents), (0.4, 0.9), strict=True):
        steps = young[parents == parent, 0]
        assert set(young[parents == parent, 1]) == {rate}
        assert_near(steps != 0, rate**2)
        law = stats.norm(0, rate) if kind is ad.GaussianMutation else stats.uniform(-rate / 2, rate)
        assert stats.kstest(steps[steps != 0], law.cdf).pvalue > P


def test_a_mutation_rate_evolves_down_at_an_optimum():
    ecology = ad.Ecology(
        lambda a, b: 1.0,
        500,
        ad.GaussianMutation([0.5, 0.1], probability=lambda x: x[1]),
        mortality=lambda x: min(x[0] ** 2, 5),
        traits=["size", ad.Trait("rate", (0.01, 1), "reflect")],
    )
    model = ad.EvolutionModel(ecology, [[0, 0.8]] * 400, rng=1)
    model.run(until=300)
    assert model.scheduler.traits[:, 1].mean() < 0.1


@pytest.mark.parametrize("method", ["thinning", "direct"])
@pytest.mark.parametrize(
    "kernel", [ad.GaussianKernel(0.1), lambda a, b: np.exp(-((a[0] - b[0]) ** 2) / 0.02)]
)
def test_kernels_and_capacities_measure_the_shorter_way_round(kernel, method):
    capacity = ad.GaussianCapacity(30, 0.3, optimum=0.95)
    ecology = ad.Ecology(kernel, capacity, ad.GaussianMutation(0.05), traits=YEAR)
    scheduler = bare(ecology, np.linspace(0.8, 1.2, 40), method=method)  # which are brought round
    scheduler.run(3000)
    x = scheduler.traits[:, 0]
    assert x.min() >= 0 and x.max() < 1

    def apart(a, b):
        return np.minimum(abs(a - b), 1 - abs(a - b))

    crowding = np.exp(-(apart(x, x[:, None]) ** 2) / 0.02).sum(axis=0) - 1
    expected = crowding / (30 * np.exp(-(apart(x, 0.95) ** 2) / 0.18))
    np.testing.assert_allclose(scheduler.death_rates, expected, rtol=1e-9)


def test_a_kernel_with_a_limited_reach_keeps_its_bound_on_a_circle():
    ecology = ad.Ecology(lambda a, b: 1 - 1.9 * abs(a[0] - b[0]), 50, traits=YEAR)
    assert bare(ecology, np.linspace(0, 1, 50), method="thinning").run(1000) == 1000


def test_a_cluster_that_straddles_the_bounds_is_one_and_has_its_mean_there():
    ecology = ad.Ecology(ad.GaussianKernel(5), 500, ad.GaussianMutation(0.005), traits=YEAR)
    founders = np.random.default_rng(0).normal(0, 0.02, 500)
    model = ad.EvolutionModel(ecology, founders, rng=1)
    row = model.datacollector.get_model_vars_dataframe().iloc[0]
    assert row["clusters"] == 1
    assert row["mean_0"] == pytest.approx(founders.mean() % 1, abs=1e-5)
    assert row["var_0"] == pytest.approx(founders.var(), rel=1e-4)
    for source in (model, analysis.individuals(model)):
        for gap in (None, 0.05):
            found = analysis.clusters(source, gap=gap)
            assert found["trait_0"].tolist() == pytest.approx([founders.mean() % 1])


@pytest.mark.parametrize("gap", [None, 0.1])
def test_two_branches_that_go_round_and_round_stay_the_same_two(gap):
    def mortality(x, t):
        return 2 * (1 - np.cos(4 * np.pi * (x[0] - 0.002 * t)))

    mutation = ad.GaussianMutation(0.004)
    ecology = ad.Ecology(ad.GaussianKernel(0.15), 400, mutation, mortality=mortality, traits=YEAR)
    model = ad.EvolutionModel(ecology, [0.0, 0.5] * 300, time_per_step=5, rng=1)
    model.run(until=1200)
    tree = analysis.branch_tree(model, gap=gap)
    assert tree.events.empty and len(tree.branches) == 2
    for _, path in tree.paths.groupby("branch"):
        assert path["trait_0"].between(0, 1).all()
        assert np.ptp(np.unwrap(path["trait_0"], period=1)) > 2
    ax = viz.branch_tree(tree)
    assert ax.get_xlabel() == "date"
    assert all(np.nanmax(abs(np.diff(line.get_xdata())), initial=0) < 0.1 for line in ax.lines)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ad.Trait("x", edge="wrap"), "needs bounds"),
        (lambda: ad.Trait("x", (0, np.inf), "wrap"), "must be finite"),
        (lambda: ad.Trait("x", (0, 1), "reflecting"), "Did you mean 'reflect'"),
        (lambda: ad.Ecology(traits=["a", "a"]), "name of its own"),
        (lambda: ad.Ecology(traits=[0.5, 0.7]), "founders' values go to the model"),
        (lambda: ad.Ecology(traits=YEAR, bounds=(0, 1)), "not to both"),
        (lambda: ad.Ecology(traits=YEAR, mutation=ad.GaussianMutation([1, 1])), "traits has 1"),
        (
            lambda: bare(ad.Ecology(traits=[ad.Trait("size", (0, 1))]), [2]),
            r"size = 2.0\] lie outside",
        ),
        (
            lambda: bare(ad.Ecology(mutation=ad.GaussianMutation(lambda x: -x[0])), [1]),
            "size of a mutation is",
        ),
        (
            lambda: bare(ad.Ecology(mutation=ad.GaussianMutation(lambda x: [1, 2])), [1]),
            "one for each of the 1",
        ),
        (
            lambda: bare(
                ad.Ecology(mutation=ad.GaussianMutation(1, probability=lambda x: x[0])), [2]
            ),
            "from 0 to 1",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::ad_mesa.SpeedWarning")
def test_bad_traits_and_mutations_are_refused(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()


def test_species_share_a_circle_in_whichever_column_they_have_it():
    date = ad.Trait("date", bounds=(0, 1), edge="wrap")
    populations = {
        "plant": ad.Ecology(mortality=lambda x, gap: gap, traits=[date]),
        "bee": ad.Ecology(traits=["size", date]),
    }
    gap = ad.Sum(over="bee", kernel=lambda bee, plant: abs(bee[1] - plant[0]))
    model = ad.EvolutionModel(
        ad.Community(populations, {"gap": gap}), {"plant": [0.05], "bee": [[3, 0.95]]}
    )
    assert model.scheduler["plant"].death_rates == pytest.approx([0.1])


@pytest.mark.parametrize("kind", [ad.GaussianMutation, ad.UniformMutation])
def test_a_step_far_wider_than_the_bounds_is_refused_or_drawn_within_them(kind):
    traits = [ad.Trait("adsorption", bounds=(0, 1e-9), edge="redraw")]
    with pytest.raises(ValueError, match=r"'adsorption'.*own unit"):
        ad.Ecology(mutation=kind(0.1), traits=traits)
    model = ad.EvolutionModel(ad.Ecology(mutation=kind(lambda x: 0.1), traits=traits), [0.0], rng=0)
    model.scheduler.run(events=2000)
    assert stats.kstest(model.scheduler.traits[:, 0] * 1e9, "uniform").pvalue > 1e-4


DATE = [ad.Trait("date", bounds=(0, 1), edge="wrap")]


def early_father(mother, father):
    return 1.0 * (father[0] < 0.2)


@pytest.mark.parametrize(
    ("parts", "circle"),
    [
        ({"reproduction": ad.Sexual(segregation=0, preference=early_father)}, "trait 'date'"),
        ({"competition": lambda other, x: math.exp(other[0])}, "trait 'date'"),
        (
            {"competition": lambda other, x, other_position: other_position[0] ** 2},
            "wrapped space",
        ),
    ],
)
def test_a_function_that_does_not_repeat_round_a_circle_is_reported(parts, circle):
    with pytest.warns(UserWarning, match=f"does not repeat round .*{circle}"):
        bare(ad.Ecology(traits=DATE, space=ad.Space(), **parts), [0.1, 0.9])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "kernel",
    [
        lambda other, x: math.exp(-((other[0] - x[0]) ** 2) / (0.1 + x[0])),
        lambda other, x: 1.0 * (other[0] > x[0]),
        lambda other, x: 1 + math.cos(2 * math.pi * other[0]),
        lambda other, x: 1.0 * (other[0] % 1 < 0.2),
    ],
)
def test_one_that_reads_a_difference_or_repeats_is_not(kernel):
    assert bare(ad.Ecology(kernel, traits=DATE), [0.1, 0.9]).death_rates.max() > 0
