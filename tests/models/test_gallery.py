"""Every gallery model shows its known result with its defaults.

A case that takes more than about three seconds is `slow`. Only further checks are `long`.
`Growing` and `SpatialLogistic` are compared with independent simulators in
engine/test_age_and_space.py, and `Speciation` is tested in simulation/test_sex_use.py.
"""

import inspect
import itertools

import numpy as np
import pytest
from scipy.spatial import KDTree

from ad_mesa import EvolutionModel, analysis, models, theory
from ad_mesa.inputs import ModelSpec, settings_of
from ad_mesa.runs.driver import Driver, Goal
from ad_mesa.viz.paper import mean_path
from tests.support.oracle import assert_near


def finished(cls, seed=0, until=None, **settings):
    driver = Driver(cls(rng=seed, **settings))
    while driver.step(Goal.of(cls, until=until)):
        pass
    return driver.model


def living_branches(model):
    return analysis.branch_tree(model).branches.query("fate == 'alive'").sort_values("trait_0")


@pytest.mark.parametrize("cls", models.GALLERY.values())
@pytest.mark.slow
def test_each_is_described_and_runs_at_the_ends_of_its_sliders(cls):
    assert "Source:" in cls.__doc__ and "Known result:" in cls.__doc__
    for name, (kind, default, described, option) in settings_of(cls).items():
        if not option:
            assert described.low <= default <= described.high and described.meaning
            for value in (described.low, described.high):
                assert Driver(cls(rng=0, **{name: kind(value)})).step(Goal(events=200))


def test_help_explains_the_parameters_and_the_listing_does_not_repeat_them():
    assert (
        "\n    k0: Capacity. Individuals that the best trait supports.\n"
        in models.Branching.__doc__
    )
    assert "See `EventScheduler`" in models.Harvest.__doc__
    assert ModelSpec.of("branching").about.endswith("branches there if sigma_alpha < sigma_k.")


def test_a_users_docstring_is_left_alone():
    class Mine(models.Branching):
        """Mine.

        Args:
            k0: The capacity.

        Examples:
            None yet.
        """

    assert Mine.__doc__.count("Args:") == 1
    assert ModelSpec.of(Mine).about.endswith("None yet.")


def test_the_typed_options_are_the_keywords_of_the_model():
    keywords = set(inspect.signature(EvolutionModel).parameters) - {"ecology", "traits"}
    assert EvolutionModel.Options.__optional_keys__ == keywords


@pytest.mark.slow
def test_branching_needs_competition_narrower_than_the_resource():
    assert analysis.branch_tree(finished(models.Branching)).first_branching is not None
    (branch,) = living_branches(finished(models.Branching, sigma_alpha=3))["trait_0"]
    assert abs(branch) < 0.1  # the width of mutations, from a start at 1


def test_branching_nd_needs_the_interaction():
    branches = living_branches(finished(models.BranchingND))
    assert np.sign(branches[["trait_0", "trait_1"]].to_numpy()).tolist() == [[-1, -1], [1, 1]]
    assert len(living_branches(finished(models.BranchingND, interaction=0))) == 1


@pytest.mark.slow
def test_kisdi_branches_either_side_of_its_singular_point():
    sizes = living_branches(finished(models.Kisdi))["trait_0"]
    assert sizes.iloc[0] < 0.45 < sizes.iloc[-1] and np.ptp(sizes) > 0.3


def test_snowdrift_splits_into_defectors_and_cooperators():
    x = finished(models.Snowdrift).scheduler.traits[:, 0]
    assert (x < 0.3).mean() > 0.2 and (x > 0.7).mean() > 0.2
    assert analysis.branch_tree(
        finished(models.Snowdrift, b2=-1.5, b1=7, c2=-1, c1=4.6)
    ).events.empty


def test_two_kernel_settles_at_the_benefit():
    assert abs(finished(models.TwoKernel).scheduler.traits.mean() - 1) < 0.01


@pytest.mark.slow
def test_runs_stay_near_the_limit_cycle():
    """Within 0.15, a fifteenth of the cycle's width, once they have reached it."""
    orbit = theory.canonical_equation(models.LimitCycle().ecology, [0.3, 0, 0], 30, samples=9001)
    cycle = KDTree(orbit.query("time > 20").filter(like="trait"))
    for seed in range(4):
        path = mean_path(finished(models.LimitCycle, seed, record_individuals=False))
        assert cycle.query(path[len(path) // 3 :])[0].max() < 0.15
        assert np.ptp(np.unwrap(np.arctan2(path[:, 1], path[:, 0]))) > 6 * np.pi


@pytest.mark.slow
@pytest.mark.parametrize("runs", [2, pytest.param(4, marks=pytest.mark.long)])
def test_lorenz_runs_start_together_visit_both_wings_and_part(runs):
    paths = [
        mean_path(finished(models.Lorenz, seed, record_individuals=False)) for seed in range(runs)
    ]
    for path in paths:
        assert path[:, 0].min() < -0.42 and path[:, 0].max() > 0.42  # past each wing's centre
    for one, other in itertools.combinations(paths, 2):
        apart = np.linalg.norm(one - other, axis=1)
        assert apart[:100].max() < 0.42  # less than a wing's radius for the first loop
        assert apart.max() > 1.2  # more than the distance between the wings' centres


def test_random_chaos_is_chaotic_by_default():
    model = models.RandomChaos()
    exponent, error = theory.lyapunov_exponent(model.ecology, model.scheduler.traits[0], 8000)
    assert exponent > 4.5 * error


@pytest.mark.slow
def test_harvesting_shrinks_the_fish_and_the_catch():
    rows = finished(models.Harvest).datacollector.get_model_vars_dataframe()
    assert rows["mean_0"][50:].max() < 0.8
    assert rows["catch"][50:].mean() < rows["catch"][1] / 3
    sizes = [finished(models.Harvest, seed, fishers=0).stock.traits.mean() for seed in range(5)]
    assert_near(sizes, 1.0)


def island_means(model):
    for coordinate, population in model.populations.items():
        assert set(population.agents) == set(model.network[coordinate].agents)
    return [population.traits.mean() for population in model.populations.values()]


@pytest.mark.slow
def test_islands_adapt_locally():
    west, middle, east = island_means(finished(models.Islands))
    assert west < -0.5 < middle < 0.5 < east


@pytest.mark.slow
@pytest.mark.parametrize("until", [100, pytest.param(400, marks=pytest.mark.long)])
def test_strong_migration_keeps_the_islands_alike(until):
    """The run is long enough for islands with little migration to have parted."""
    mixed = island_means(finished(models.Islands, until=until, migration=0.8))
    isolated = island_means(finished(models.Islands, until=until))
    assert np.ptp(mixed) < 0.2 < np.ptp(isolated)


def test_rescue_fails_above_the_critical_speed():
    model = finished(models.Rescue)
    assert 0 < model.optimum - model.scheduler.traits.mean() < np.sqrt(0.8)
    assert "extinct" in finished(models.Rescue, speed=0.08).scheduler.stop_reason


def test_rescue_records_a_users_reporters_beside_its_own():
    model = models.Rescue(model_reporters={"speed": "speed"})
    assert {"optimum", "speed"} <= model.datacollector.model_vars.keys()


def summary_of(cls, **settings):
    model = finished(cls, record_individuals=False, **settings)
    return model.datacollector.get_model_vars_dataframe()


def stretches(values, count=10):
    """Means over stretches of the second half, which are long enough to be independent."""
    return [each.mean() for each in np.array_split(np.asarray(values)[len(values) // 2 :], count)]


@pytest.mark.slow
def test_the_red_queen_runs_round_unless_the_predator_starves():
    prey = summary_of(models.RedQueen)["mean_0_prey"]
    sides = np.sign(prey[abs(prey - 0.5) > 0.09] - 0.5)  # the cycle spans 0.392 to 0.608
    assert np.count_nonzero(np.diff(sides)) >= 4
    last = summary_of(models.RedQueen, harvest=0.04, area=1).iloc[-1]
    assert last["N_predator"] == 0 and abs(last["mean_0_prey"] - 0.5) < 0.02


@pytest.mark.parametrize(
    ("cls", "end", "control"),
    [(models.Chemostat, 1.46324, {"theta": 0.7}), (models.SoftSelection, 0.85856, {"d": 0.8})],
)
@pytest.mark.slow
def test_a_generalist_splits_into_its_known_pair_unless_the_choices_are_alike(cls, end, control):
    model = finished(cls)
    assert np.sign(living_branches(model)["trait_0"].iloc[[0, -1]]).tolist() == [-1, 1]
    model.scheduler.run(until=2 * model.scheduler.time)
    places = []
    for _ in range(12):
        model.scheduler.run(until=model.scheduler.time + 1000)
        places.append(abs(model.scheduler.traits).mean())
    assert_near(places, end)
    assert analysis.branch_tree(finished(cls, **control)).first_branching is None


@pytest.mark.parametrize("q", [0.5, pytest.param(0.6, marks=pytest.mark.long)])
@pytest.mark.slow
def test_virulence_evolves_to_its_optimum(q):
    ends = [
        summary_of(models.Virulence, seed=seed, q=q, start=q / (1 - q) - 0.3)["mean_0"].iloc[-1]
        for seed in range(5)
    ]
    assert_near(ends, q / (1 - q))
    assert np.std(ends) < 0.1


@pytest.mark.slow
def test_a_food_web_grows_trophic_levels():
    sizes = finished(models.FoodWeb).scheduler.traits[:, 0]
    counts = [np.count_nonzero(abs(sizes - level) < 0.6) for level in (2, 4, 6)]
    assert min(counts) > 50 and sum(counts) > 0.85 * len(sizes)


@pytest.mark.slow
def test_evolution_leads_over_the_brink_unless_contests_are_mild():
    rows = summary_of(models.Suicide)
    assert rows["N"].iloc[-1] == 0
    thriving = rows[rows["N"] > 2000].iloc[-1]  # a density of 1, which it passes slowly
    assert abs(thriving["mean_0"] - 1.354) < 0.02 and rows["time"].iloc[-1] < thriving["time"] + 25
    assert summary_of(models.Suicide, k=3, area=500)["N"].iloc[-1] > 1500


@pytest.mark.slow
def test_the_breeding_date_crosses_the_new_year_to_the_peak():
    model = finished(models.Seasons, time_per_step=1.3)
    dates = model.datacollector.get_model_vars_dataframe()["mean_0"]
    assert not dates.between(0.2, 0.7).any()
    model.run(until=3900)
    rows = model.datacollector.get_model_vars_dataframe()
    assert_near(stretches(rows["mean_0"], 6), 0.1)
    assert np.mean(stretches(rows["N"])) / 2000 == pytest.approx(1.896, rel=0.01)
    assert analysis.branch_tree(model).events.empty


@pytest.mark.slow
def test_adult_size_evolves_to_its_optimum():
    rows = summary_of(models.Stages, danger=1.0, mutation_sd=0.005)
    assert_near(stretches(rows["mean_0"], 5), 1.0)
    assert abs(summary_of(models.Stages)["mean_0"][250:].mean() - 2) < 0.2


def test_short_dispersal_with_close_competition_kills_the_population():
    assert finished(models.SpatialLogistic, dispersal=0.02, interaction=0.02).scheduler.size == 0


@pytest.mark.parametrize(
    ("settings", "count"), [({}, 2), ({"steepness": 0}, 1), ({"move": 0.3}, 1)]
)
def test_a_gradient_splits_a_population_that_moves_little(settings, count):
    model = finished(models.Gradient, **settings)
    assert len(living_branches(model)) == count
    if count > 1:
        scheduler = model.scheduler
        assert np.corrcoef(scheduler.traits[:, 0], scheduler.positions[:, 0])[0, 1] > 0.5
