"""The theory of environments and communities, against closed forms and plain SciPy."""

import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, linalg, optimize

import ad_mesa as ad
from ad_mesa import models, theory, viz
from ad_mesa.theory.arguments import residents_of
from ad_mesa.theory.attractors import attractor_of
from tests.support.closed_forms import AROUND, STEP, close, only, red_queen

CENTRE = {"prey": 0.5, "predator": 0.5}


# Equilibria


def test_the_chemostats_generalist():
    vessel = models.Chemostat(volume=100).ecology
    levels = theory.equilibrium(ad.Community({"microbes": vessel}), {"microbes": 0.0})
    assert levels == pytest.approx({"microbes": 691.978, "R1": 1.54011, "R2": 1.54011}, rel=4e-6)
    assert theory.equilibrium(vessel, 0.0) == levels["microbes"]
    point = only(theory.singular_points(vessel, (-2, 2)))
    assert (point.trait_0, point.kind) == (0, "branching")
    close(point.curvature, 1.25)


@pytest.mark.parametrize("d", [0.8, 1.5, 2.0])
def test_soft_selection(d):
    patches = models.SoftSelection(d=d, k=900).ecology
    close(theory.equilibrium(patches, 0.3), 900)
    close(theory.hessian(patches, 0.0), [[2 * d**2 / 3 - 1]])


@pytest.mark.parametrize(("q", "hosts"), [(0.5, 200), (0.7, 10**7)])
def test_virulence(q, hosts):
    point = only(theory.singular_points(models.virulence.epidemic(q, 5, hosts, 0.01), (0.01, 9)))
    v = q / (1 - q)
    assert point.kind == "css"
    close([point.trait_0, point.N / hosts], [v, 1 - (1 + v) / (5 * v**q)])


def test_a_predator_needs_a_harvest():
    assert theory.equilibrium(red_queen(0.2), CENTRE) == pytest.approx(
        {"prey": 250, "predator": 375}
    )
    assert theory.equilibrium(red_queen(0.049), CENTRE) == pytest.approx(
        {"prey": 1000, "predator": 0}
    )
    close(theory.invasion_fitness(red_queen(0.2), {"prey": 0.5}, {"predator": 0.5}), 0.2 - 0.05)
    both = theory.invasion_fitness(red_queen(0.2), CENTRE, {"prey": [0.4, 0.5], "predator": 0.5})
    close(both["prey"], [0.5 - 0.15 - 0.375 * math.exp(-((0.1 / 0.22) ** 2)), 0])
    close(both["predator"], 0)


def test_a_resource_that_is_eaten_out_and_a_consumer_that_is_excluded():
    ecology = ad.Ecology(
        birth=lambda x, A, B: x[0] * (A + B),
        mortality=0.1,
        environment={
            "n": ad.Sum(weight=lambda x: x[0] / 1000),
            "A": ad.Resource(lambda A, n: A * (1 - A - n), initial=1),
            "B": ad.Resource(lambda B, n: B * (0.2 - B - n), initial=0.2),
        },
    )
    levels = theory.equilibrium(ad.Community({"c": ecology}), {"c": [[0.5], [1.0]]})
    close([*levels["c"], levels["A"], levels["B"]], [0, 900, 0.1, 0])


@pytest.mark.parametrize("size", [0.5, 1.3, 1.35, 1.3537])
def test_the_upper_state_is_found_up_to_the_brink_and_the_other_is_told(size):
    b = 10 * math.exp(-(size**2) / 2) - 2
    with pytest.warns(UserWarning, match="two stable states.*extinction"):
        number = theory.equilibrium(models.Suicide(area=100).ecology, size)
    close(number / 100, (b + math.sqrt(b**2 - 4)) / 2)
    assert theory.equilibrium(models.Suicide(area=100).ecology, 1.3538) == 0


def test_founder_control_is_told():
    def rival(own):
        return ad.Ecology(mortality=lambda x, a, b: (own * a + (3 - own) * b) / 300)

    sums = {name: ad.Sum(over=name) for name in "ab"}
    with pytest.warns(UserWarning, match="two stable states"):
        levels = theory.equilibrium(
            ad.Community({"a": rival(1), "b": rival(2)}, sums), {"a": 0, "b": 0}
        )
    close(sorted(levels.values()), [0, 300])
    with pytest.warns(UserWarning, match="two stable states"):
        theory.equilibrium(ad.Ecology(lambda a, b: 1 + abs(a[0] - b[0]), 50), [[0.0], [1.0]])


def enriched(capacity):
    """Rosenzweig and MacArthur's model, which cycles where capacity > 1 + 2/(2x − 1)."""
    food = ad.Resource(lambda R, n: R * (1 - R / capacity) - n * R / (1 + R), initial=1)
    return ad.Ecology(
        birth=lambda x, R: x[0] * R / (1 + R),
        mortality=0.5,
        mutation=STEP,
        environment={"n": ad.Sum(1e-3), "R": food},
    )


def test_residents_that_cycle_are_told():
    close(theory.equilibrium(enriched(2.9), 1.0), 2000 * (1 - 1 / 2.9))
    with pytest.raises(ValueError, match="cycle by themselves"):
        theory.equilibrium(enriched(3.1), 1.0)
    with pytest.warns(UserWarning, match="cycle by themselves. No singular point"):
        assert theory.singular_points(enriched(3), (0.8, 1.2), starts=10).empty
    with pytest.warns(UserWarning, match="begin to cycle"):
        path = theory.canonical_equation(enriched(3), 0.8, until=5)
    close(path["trait_0"].iloc[-1], 1.0, 1e-4)
    with pytest.warns(UserWarning, match="does not attract"):
        food = ad.Resource(lambda R, n: R * (1 - n), initial=1)
        theory.equilibrium(
            enriched(3).replace(birth=lambda x, R: R, environment={"n": ad.Sum(), "R": food}), 0
        )


# Stages and seasons


def stage_matrix(size, adults):
    return np.array([[-0.25 - 1 / size, 6 * size / (1 + size)], [1 / size, -1 - adults / 400]])


def test_fitness_over_stages_is_the_leading_eigenvalue():
    cycle = models.Stages().ecology
    levels = theory.equilibrium(cycle, {"juvenile": 1.0})
    close([levels["adult"], levels["juvenile"]], [560, 560 * 3 / 1.25])
    expected = [linalg.eigvals(stage_matrix(size, 560)).real.max() for size in (0.4, 3.0)]
    close(theory.invasion_fitness(cycle, {"adult": 1.0}, {"juvenile": [0.4, 3.0]}), expected)
    point = only(theory.singular_points(cycle, {"adult": (0.3, 6)}))
    assert (point.adult_0, point.kind) == (2, "css")
    close([point.N_adult, point.N], [2000 / 3, 2000 / 3 * (1 + 4 / 0.75)])


def seasonal_stages():
    """Seeds and plants, with a harsh season that begins at a stroke."""
    plant = ad.Ecology(
        birth=lambda x, t: 8 * x[0] * (1 + math.cos(math.pi * t)),
        mortality=lambda x, t, n: x[0] ** 2 + n / 100 + (2 if t % 2 > 1.3 else 0),
        offspring="seed",
        mutation=STEP,
    )
    return ad.Community(
        {"seed": ad.Ecology(birth=0, mortality=0.3), "plant": plant},
        {"n": ad.Sum(over="plant")},
        transitions=[ad.Transition("seed", "plant", 0.7)],
        period=2,
    )


def seasonal_matrix(x, t, plants):
    death = x**2 + plants / 100 + 2 * (t % 2 > 1.3)
    return np.array([[-1, 8 * x * (1 + math.cos(math.pi * t))], [0.7, -death]])


def solved(f, span, y):
    options = {"rtol": 1e-10, "atol": 1e-12, "max_step": 0.05, "dense_output": True}
    return integrate.solve_ivp(f, span, y, **options).sol


@pytest.fixture(scope="module")
def resident_season():
    course = solved(lambda t, n: seasonal_matrix(1.0, t, n[1]) @ n, (0, 42), [1000.0, 300.0])
    return lambda t: course(40 + t % 2)


def test_fitness_in_a_season_is_the_floquet_exponent(resident_season):
    levels = theory.equilibrium(seasonal_stages(), {"plant": 1.0})
    mean = resident_season(np.linspace(0, 2, 4000, endpoint=False)).mean(axis=1)
    np.testing.assert_allclose([levels["seed"], levels["plant"]], mean, rtol=2e-5)
    for mutant in (0.5, 2.5):

        def change(t, y, mutant=mutant):
            return (seasonal_matrix(mutant, t, resident_season(t)[1]) @ y.reshape(2, 2)).ravel()

        monodromy = solved(change, (0, 2), np.eye(2).ravel())(2).reshape(2, 2)
        expected = math.log(abs(linalg.eigvals(monodromy)).max()) / 2
        close(
            theory.invasion_fitness(seasonal_stages(), {"plant": 1.0}, {"seed": mutant}), expected
        )


def speed_of(ecology, start):
    """Under the Dieckmann–Law equation, per unit of gradient and of mutational variance."""
    path = theory.canonical_equation(ecology, start, 1e-3, form="dieckmann-law", samples=2)
    (gradient,) = theory.selection_gradient(ecology, start).values()
    return np.diff(path["trait_0"]).item() / 1e-3 / gradient


def test_the_speed_of_evolution_over_stages_follows_the_establishment_probability():
    cycle = models.Stages(mutation_sd=0.01).ecology
    matrix = stage_matrix(1.0001, 560)

    def per_chance(u):
        """Zero where u, a juvenile's chance, fits the adult's chance that it implies."""
        adult = -matrix[0, 0] * u / matrix[1, 0]
        return (matrix[0, 1] * u * (1 - adult) + matrix[1, 1] * adult) / u

    chance = optimize.brentq(per_chance, 1e-12, 0.5)
    expected = 0.5 * 3 * 560 * chance / linalg.eigvals(matrix).real.max()
    assert speed_of(cycle, {"adult": 1.0}) / 1e-4 == pytest.approx(expected, rel=1e-3)
    found = attractor_of(*residents_of(cycle, {"adult": 1.0}))
    assert found.establishment_probability(0, 1, np.array([[1.0001]])) == pytest.approx(
        [chance], rel=1e-5
    )


@pytest.mark.slow
def test_and_so_does_that_in_a_season(resident_season):
    mutant = 1.002
    times = np.linspace(0, 2, 400, endpoint=False)

    def backward(t, u):
        matrix = seasonal_matrix(mutant, t, resident_season(t)[1])
        return -(matrix.T @ u - [0, matrix[0, 1] * u[0] * u[1]])

    start = optimize.root(
        lambda u: np.log(solved(backward, (2, 0), np.exp(u))(0)) - u, [-8.0, -8.0]
    ).x
    chances = solved(backward, (2, 0), np.exp(start))(times)[0]
    births = 8 * (1 + np.cos(np.pi * times)) * resident_season(times)[1]
    fitness = theory.invasion_fitness(seasonal_stages(), {"plant": 1.0}, {"plant": mutant})
    expected = 0.5 * np.mean(births * chances) / fitness
    assert speed_of(seasonal_stages(), {"plant": 1.0}) / 1e-4 == pytest.approx(expected, rel=5e-3)


def test_a_breeding_date_goes_through_the_new_year():
    year = models.Seasons(k=1000).ecology
    points = theory.singular_points(year, starts=20)
    assert points[["trait_0", "kind"]].to_numpy().tolist() == [[0.1, "css"], [0.6, "repellor"]]
    close(points["N"][0], 1896, 1)
    dates = theory.canonical_equation(year, 0.75, until=2)["trait_0"]
    assert not dates.between(0.11, 0.74).any() and dates.between(0, 1).all()
    close(dates.iloc[-1], 0.1)


# Coevolution


def test_the_red_queens_singular_points():
    points = theory.singular_points(red_queen(0.2), AROUND, starts=32)
    assert points["kind"].tolist() == ["css", "saddle", "css"]
    close(
        points[["prey_0", "predator_0"]], [[0.34954, 0.39742], [0.5, 0.5], [0.65046, 0.60258]], 5e-6
    )
    close(points[["N_prey", "N_predator"]], [[337.24, 344.04], [250, 375], [337.24, 344.04]], 5e-3)
    assert points.loc[1, ["selection_prey", "selection_predator"]].tolist() == [
        "disruptive",
        "stabilising",
    ]
    close(points.loc[1, "curvature_predator"], -0.05 * 2 / 0.25**2)


def test_a_species_that_cannot_mutate_stays_and_may_be_held():
    web = red_queen(0.2)
    fixed = web.replace(
        populations={**web.populations, "predator": web["predator"].replace(mutation=None)}
    )
    end = theory.canonical_equation(fixed, {"prey": 0.42, "predator": 0.45}, until=30).tail(2)
    assert end["population"].tolist() == ["prey", "predator"] and end["trait_0"].iloc[1] == 0.45
    points = theory.singular_points(fixed, {"prey": (0.3, 0.45), "predator": 0.45})
    close(only(points).prey_0, end["trait_0"].iloc[0])
    assert only(points).kind_predator == "fixed"
    with pytest.warns(UserWarning, match="predator size is searched as if it could mutate"):
        theory.singular_points(fixed, AROUND, starts=2)


def test_species_with_different_numbers_of_traits():
    def plant(x, n):
        return (x[0] - 1) ** 2 + (x[1] + x[0]) ** 2 + n / 100

    tracker = ad.Ecology(birth=lambda y, match: match, mortality=lambda y, m: m / 10)
    sums = {"n": ad.Sum(over="plant"), "m": ad.Sum(over="bug")}
    sums["match"] = ad.Sum(0.01, kernel=lambda x, y: math.exp(-((x[1] - y[0]) ** 2)), over="plant")
    web = ad.Community({"plant": ad.Ecology(mortality=plant), "bug": tracker}, sums)
    start = {"bug": -0.5, "plant": [[0.8, -0.8]]}
    gradient = theory.selection_gradient(web, start)
    close(gradient["plant"], [[0.4, 0]])
    close(gradient["bug"], -0.6 * 0.96 * math.exp(-0.09))
    close(theory.hessian(web, start)["plant"], [[[-4, -2], [-2, -2]]])
    assert theory.jacobian(web, start).shape == (3, 3)
    point = only(
        theory.singular_points(web, {"plant": [(0.5, 1.5), (-1.5, -0.5)], "bug": (-2, 0)}, starts=4)
    )
    assert [point.plant_0, point.plant_1, point.bug_0, point.kind] == [1, -1, -1, "css"]
    end = theory.assemble(web, start).residents
    close(end[["trait_0", "trait_1", "N"]], [[1, -1, 100], [-1, np.nan, 10]], 1e-5)


def test_a_community_runs_backward():
    there = theory.canonical_equation(red_queen(0.2), {"prey": 0.45, "predator": 0.5}, 0.05).tail(2)
    start = dict(zip(there["population"], there["trait_0"], strict=True))
    back = theory.canonical_equation(theory.time_reversed(red_queen(0.2)), start, 0.05).tail(2)
    assert abs(there["trait_0"].iloc[0] - 0.45) > 0.01
    close(back["trait_0"], [0.45, 0.5])


def slip(x, n):
    return x.size_at_birth * n


@pytest.mark.parametrize(
    ("ask", "error", "words"),
    [
        (lambda: theory.equilibrium(red_queen(0.2), 0.5), TypeError, "dictionary by population"),
        (lambda: theory.equilibrium(red_queen(0.2), {"pray": 0.5}), ValueError, "mean 'prey'"),
        (lambda: theory.equilibrium(red_queen(0.2), {"prey": 2}), ValueError, "outside"),
        (
            lambda: theory.equilibrium(models.Stages().ecology, {"adult": 1, "juvenile": 2}),
            ValueError,
            "one species",
        ),
        (
            lambda: theory.singular_points(ad.Ecology(mortality=lambda x, t: t), (0, 1)),
            ValueError,
            "period",
        ),
        (lambda: theory.time_reversed(models.Stages().ecology), ValueError, "cannot be reversed"),
        (
            lambda: theory.equilibrium(
                ad.Ecology(
                    mortality=lambda x, n: 1 - 1 / (2 + n), birth=2, environment={"n": ad.Sum()}
                ),
                0,
            ),
            ValueError,
            "without limit",
        ),
        (
            lambda: theory.equilibrium(ad.Ecology(mortality=slip, environment={"n": ad.Sum()}), 0),
            AttributeError,
            "size_at_birth",
        ),
        (lambda: theory.assemble(models.FoodWeb().ecology, 2.0), ValueError, "Fitness jumps"),
        (
            lambda: theory.substitution_sequence(ad.Ecology(ad.GaussianKernel(1)), 0, 1),
            ValueError,
            "Nothing can mutate",
        ),
        (lambda: theory.bifurcation(red_queen, (0.2, 0.1)), ValueError, "low, high"),
    ],
)
def test_a_question_without_an_answer_is_refused(ask, error, words):
    with pytest.raises(error, match=words):
        ask()


@pytest.mark.parametrize(("quota", "best"), [(0.5, (math.sqrt(29) + 3) / 10), (1.0, 0.5)])
@pytest.mark.slow
def test_essential_resources_lead_to_a_corner_where_both_limit(quota, best):
    ecology = ad.Ecology(
        birth=lambda x, A, B: min(quota * x[0] * A, (1 - x[0]) * B),
        mortality=0.1,
        mutation=STEP,
        bounds=(0, 1),
        environment={
            "n": ad.Sum(1e-3),
            "A": ad.Resource(lambda A, n: 0.1 * (1 - A - n / quota), initial=1),
            "B": ad.Resource(lambda B, n: 0.1 * (1 - B - n), initial=1),
        },
    )
    point = only(theory.singular_points(ecology, starts=20))
    assert (point.kind, point.convergence, point.selection) == ("kink", "stable", "stabilising")
    result = theory.assemble(ecology, 0.4)
    assert result.outcome == "uninvadable"
    close([point.trait_0, *result.residents["trait_0"]], best, 1e-5)
    x, drawn = viz.phase_portrait(ecology, ax=Figure().add_subplot()).lines[1].get_data()
    below = (x > 0.3) & (x < best)
    close(drawn.ravel()[below], 0.1 / x[below])


def grazed(closeness):
    """Prey under a quick predator. At (0, 0), ∂²f/∂mutant∂resident has the sign of −closeness."""

    def attack(other, focal):
        return math.exp(-2 * (other[0] - focal[0]) ** 2) / 1000

    prey = ad.Ecology(
        competition=lambda other, focal: math.exp(-closeness * (other[0] - focal[0]) ** 2),
        capacity=2000,
        birth=lambda x: math.exp(-(x[0] ** 2) / 2),
        mortality=lambda x, risk: risk,
        mutation=STEP,
    )
    predator = ad.Ecology(
        birth=lambda y, food: 0.5 * food, mortality=0.25, mutation=ad.GaussianMutation(0.05)
    )
    environment = {
        "risk": ad.Sum(over="predator", kernel=attack),
        "food": ad.Sum(over="prey", kernel=attack),
    }
    return ad.Community({"prey": prey, "predator": predator}, environment)


@pytest.mark.parametrize(("closeness", "splits"), [(0.5, True), (0.0, False), (-0.5, False)])
def test_a_branching_point_that_cannot_split_says_so(closeness, splits, recwarn):
    bounds = {"prey": [(-0.3, 0.3)], "predator": [(-0.3, 0.3)]}
    assert only(theory.singular_points(grazed(closeness), bounds, starts=4)).kind == "branching"
    barred = [each for each in recwarn if "on prey is disruptive, but" in str(each.message)]
    assert len(barred) == (not splits)
    result = theory.assemble(grazed(closeness), {"prey": 0, "predator": 0}, bounds, max_species=2)
    assert result.outcome == ("species limit" if splits else "invadable without branching")
