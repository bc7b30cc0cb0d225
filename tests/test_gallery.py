"""Every gallery model shows its known result with its defaults."""

import itertools

import numpy as np
import pytest
from oracle import assert_near
from scipy.spatial import KDTree

from ad_mesa import analysis, models, theory
from ad_mesa.inputs.specification import settings_of
from ad_mesa.runs.driver import Driver, Goal
from ad_mesa.viz.paper import mean_path


def finished(cls, seed=0, **settings):
    driver = Driver(cls(rng=seed, **settings))
    while driver.step(Goal.of(cls)):
        pass
    return driver.model


def living_branches(model):
    return analysis.branch_tree(model).branches.query("fate == 'alive'").sort_values("trait_0")


@pytest.mark.parametrize("cls", models.GALLERY.values())
def test_each_is_described_and_runs_at_the_ends_of_its_sliders(cls):
    assert "Source:" in cls.__doc__ and "Known result:" in cls.__doc__
    for name, (kind, default, described, option) in settings_of(cls).items():
        if not option:
            assert described.low <= default <= described.high and described.meaning
            for value in (described.low, described.high):
                assert Driver(cls(rng=0, **{name: kind(value)})).step(Goal(events=200))


def test_branching_nd_needs_the_interaction():
    branches = living_branches(finished(models.BranchingND))
    assert np.sign(branches[["trait_0", "trait_1"]].to_numpy()).tolist() == [[-1, -1], [1, 1]]
    assert len(living_branches(finished(models.BranchingND, interaction=0))) == 1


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


def test_runs_stay_near_the_limit_cycle():
    """Within 0.15, a fifteenth of the cycle's width, once they have reached it."""
    orbit = theory.canonical_equation(models.LimitCycle().ecology, [0.3, 0, 0], 30, samples=9001)
    cycle = KDTree(orbit.query("time > 20").filter(like="trait"))
    for seed in range(4):
        path = mean_path(finished(models.LimitCycle, seed, record_individuals=False))
        assert cycle.query(path[len(path) // 3 :])[0].max() < 0.15
        assert np.ptp(np.unwrap(np.arctan2(path[:, 1], path[:, 0]))) > 6 * np.pi


def test_lorenz_runs_start_together_visit_both_wings_and_part():
    paths = [
        mean_path(finished(models.Lorenz, seed, record_individuals=False)) for seed in range(4)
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


def test_harvesting_shrinks_the_fish_and_the_catch():
    rows = finished(models.Harvest).datacollector.get_model_vars_dataframe()
    assert rows["mean_0"][50:].max() < 0.8
    assert rows["catch"][50:].mean() < rows["catch"][1] / 3
    sizes = [finished(models.Harvest, seed, fishers=0).stock.traits.mean() for seed in range(5)]
    assert_near(sizes, 1.0)


def test_islands_adapt_locally_unless_migration_is_strong():
    def means(model):
        for coordinate, population in model.populations.items():
            assert set(population.agents) == set(model.network[coordinate].agents)
        return [population.traits.mean() for population in model.populations.values()]

    west, middle, east = means(finished(models.Islands))
    assert west < -0.5 < middle < 0.5 < east
    assert np.ptp(means(finished(models.Islands, migration=0.8))) < 0.2


def test_rescue_fails_above_the_critical_speed():
    model = finished(models.Rescue)
    assert 0 < model.optimum - model.scheduler.traits.mean() < np.sqrt(0.8)
    assert "extinct" in finished(models.Rescue, speed=0.08).scheduler.stop_reason
