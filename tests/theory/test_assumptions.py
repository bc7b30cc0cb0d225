"""The theory says where its assumptions fail, whichever way it is asked."""

import math
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest

import ad_mesa as ad
from ad_mesa import theory, viz
from ad_mesa.theory.evolution.forecast import forecast

STEP = ad.GaussianMutation(0.01)
FEW = "holds? in effect only"
MUTATOR = "Selection through mutation is left out"


@pytest.fixture(autouse=True)
def no_other_warnings():
    with warnings.catch_warnings(action="error", category=UserWarning):
        yield
    plt.close("all")


def lone(k, **more):
    more = {"mutation": STEP, "bounds": (-1, 1), **more}
    return ad.Ecology(ad.GaussianKernel(3), ad.GaussianCapacity(k, 1), **more)


def mutator(mutation):
    return ad.Ecology(
        lambda other, own: 1.0,
        lambda x: 500 * math.exp(-(x[0] ** 2)),
        mutation,
        traits=[ad.Trait("size", bounds=(-1, 1)), ad.Trait("fidelity", bounds=(0, 1))],
    )


QUESTIONS = {
    "equilibrium": theory.equilibrium,
    "fitness": lambda ecology, x: theory.invasion_fitness(ecology, x, x),
    "gradient": theory.selection_gradient,
    "hessian": theory.hessian,
    "jacobian": theory.jacobian,
    "points": lambda ecology, x: theory.singular_points(ecology, starts=3),
    "no points": lambda ecology, x: theory.singular_points(ecology, (0.2, 0.6), starts=3),
    "path": lambda ecology, x: theory.canonical_equation(ecology, x, 0.1, samples=2),
    "lyapunov": lambda ecology, x: theory.lyapunov_exponent(ecology, x, 0.1),
    "assembly": theory.assemble,
    "substitutions": lambda ecology, x: theory.substitution_sequence(ecology, x, 0.1, rng=0),
    "bifurcation": lambda ecology, x: theory.bifurcation(
        lambda _: ecology, (0, 1), samples=2, starts=3
    ),
    "invasibility": lambda ecology, x: viz.pairwise_invasibility(ecology, resolution=3),
    "landscape": viz.fitness_landscape,
}


def warnings_of(question, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        question(*arguments)
    return [each for each in caught if each.category is UserWarning]


@pytest.mark.parametrize("question", QUESTIONS.values(), ids=QUESTIONS)
def test_every_question_warns_once_of_a_small_population(question):
    (warning,) = warnings_of(question, lone(4), 0.3)
    assert "holds in effect only" in str(warning.message) and warning.filename == __file__
    assert warnings_of(question, lone(400), 0.3) == []


@pytest.mark.parametrize("question", QUESTIONS.values(), ids=QUESTIONS)
def test_every_question_warns_of_a_trait_that_only_the_mutation_reads(question):
    ecology = mutator(ad.GaussianMutation(lambda x: 0.01 + 0.1 * x[1]))
    messages = [str(each.message) for each in warnings_of(question, ecology, [0.3, 0.5])]
    assert sum(MUTATOR in each and "fidelity changes" in each for each in messages) == 1


@pytest.mark.parametrize("question", QUESTIONS.values(), ids=QUESTIONS)
def test_every_question_refuses_a_wrong_period(question):
    ecology = lone(400, birth=lambda x, t: 1 + math.sin(t) / 2, period=1)
    with pytest.raises(ValueError, match="do not repeat with the period 1: birth"):
        question(ecology, 0.3)


def test_analyze_says_both_in_words(cli, tmp_path):
    (tmp_path / "tiny.py").write_text(
        "import ad_mesa as ad\n"
        "class Tiny(ad.EvolutionModel):\n"
        "    def __init__(self, **more):\n"
        "        step = ad.GaussianMutation(0.01, probability=lambda x: 0.5 + x[0] / 4)\n"
        "        ecology = ad.Ecology(lambda a, b: 1.0, 5, step, bounds=(0, 1))\n"
        "        super().__init__(ecology, [0.5] * 5, **more)\n"
    )
    words = " ".join(cli("analyze tiny.py").split())
    assert words.count("holds in effect only 5 individuals") == words.count(MUTATOR) == 1


@pytest.mark.parametrize(
    "mutation",
    [
        ad.UniformMutation(0.1, probability=lambda x: x[1]),
        ad.GaussianMutation(lambda x: 0.1 if x[1] > 0.8 else 0.01),
    ],
)
def test_any_way_for_mutation_to_read_a_trait_is_seen(mutation):
    with pytest.warns(UserWarning, match=MUTATOR):
        theory.selection_gradient(mutator(mutation), [0.3, 0.1])


def test_a_trait_that_rates_read_too_is_no_mutator():
    ecology = mutator(ad.GaussianMutation(lambda x: 0.02 + 0.01 * x[0]))
    assert theory.selection_gradient(ecology, [0.3, 0.1]) == pytest.approx([-0.6, 0], abs=1e-7)


def by_competition(k):
    return ad.Ecology(lambda other, own: 1.0, k, STEP)


def by_births(k):
    crowd = {"n": ad.Sum()}
    return ad.Ecology(birth=lambda x, n: 2 / (1 + n / k), mortality=1, environment=crowd)


def by_a_resource(k):
    local = {"n": ad.Sum(), "food": ad.Resource(lambda food, n: 2 - food - food * n / k, 1)}
    return ad.Ecology(birth=lambda x, food: food, mortality=1, environment=local)


def by_a_kernel(k):
    crowd = {"n": ad.Sum(kernel=ad.GaussianKernel(1))}
    return ad.Ecology(mortality=lambda x, n: n / k, environment=crowd)


def ring(patch, k, count=12):
    """Patches that each hold k individuals, and so more than a few in all."""
    names = [f"p{i}" for i in range(count)]
    moves = [ad.Transition(a, b, 0.1) for a, b in zip(names, np.roll(names, 1), strict=True)]
    return ad.Community(dict.fromkeys(names, patch(k)), transitions=moves)


@pytest.mark.parametrize("patch", [by_competition, by_births, by_a_resource, by_a_kernel])
def test_small_patches_of_a_large_species_warn_however_they_are_regulated(patch):
    with pytest.warns(UserWarning, match=r"'p\d+' holds in effect only 5 individuals"):
        assert theory.equilibrium(ring(patch, 5), {"p0": 0.0})["p3"] == pytest.approx(5)
    assert theory.equilibrium(ring(patch, 200), {"p0": 0.0})["p3"] == pytest.approx(200)


def test_a_rare_stage_or_sink_or_morph_of_a_large_population_does_not_warn():
    source = ad.Ecology(lambda other, own: 1.0, 1000)
    for other in (ad.Ecology(birth=0, mortality=1), source.replace(birth=0, mortality=1)):
        leak = [ad.Transition("source", "other", 0.002)]
        pair = ad.Community({"source": source, "other": other}, transitions=leak)
        assert theory.equilibrium(pair, {"source": 0.0})["other"] == pytest.approx(2, rel=0.01)
    niches = ad.Ecology(ad.GaussianKernel(0.1), ad.GaussianCapacity(500, 1))
    assert theory.equilibrium(niches, [[0.0], [3.5]])[1] == pytest.approx(500 * math.exp(-6.125))


def test_a_few_adults_among_many_young_warn():
    ecology = ad.Ecology(
        birth=lambda x, age, adults: 200 / (1 + adults) * (age > 1),
        mortality=lambda x, age: 1.0 if age > 1 else 3.7,
        environment={"adults": ad.Sum(kernel=lambda other, x, other_age: other_age > 1)},
    )
    with pytest.warns(UserWarning, match=f"only {200 * math.exp(-3.7) - 1:.3g} individuals"):
        assert theory.age_distribution(ecology, 0.0)["density"].iloc[0] > 100


def test_a_path_that_leads_to_a_small_population_warns():
    ecology = ad.Ecology(
        birth=lambda x: 1 + x[0],
        mortality=lambda x, n: n,
        environment={"n": ad.Sum(weight=lambda x: math.exp(6 * x[0]) / 1000)},
        mutation=ad.GaussianMutation(0.1),
        bounds=(0, 1),
    )
    assert theory.equilibrium(ecology, 0.0) == pytest.approx(1000)
    at_the_end = f"{FEW} {2000 * math.exp(-6):.3g} "
    for follow in (
        lambda: theory.canonical_equation(ecology, 0.0, 2, samples=2),
        lambda: theory.assemble(ecology, 0.0),
        lambda: theory.substitution_sequence(ecology, 0.0, 100, rng=0),
    ):
        with pytest.warns(UserWarning, match=at_the_end):
            follow()


# Code does not go by words


def test_a_caution_is_kept_whatever_a_trait_is_called():
    stepped = ad.Ecology(
        lambda other, own: 1.0,
        lambda x: 500 * math.exp(-(x[0] ** 2)) * (0.5 if x[0] > 0.7 else 1),
        STEP,
        traits=[ad.Trait("every trait from", bounds=(-1, 1))],
    )
    words = forecast(stepped, 0.1, None).words
    assert any(each.startswith("The rates jump at every trait from 0.7") for each in words)


def test_a_tree_takes_the_clock_of_the_figure_under_it_whatever_its_label():
    model = ad.EvolutionModel(lone(100), [0.3] * 100, rng=0)
    model.run(until=5)
    ax = viz.trait_density(model, clock="events")
    ax.set_ylabel("births and deaths")
    assert viz.branch_tree(model, ax=ax).get_ylabel() == "events"
