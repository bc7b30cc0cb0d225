"""Peaks of density, in single populations whose answer is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ad_mesa as ad
from ad_mesa import analysis
from tests.support.oracle import P


def sizes_in(points, **arguments):
    table = pd.DataFrame(points.reshape(len(points), -1)).add_prefix("trait_")
    return analysis.clusters(table, **arguments)["size"].tolist()


@pytest.mark.parametrize("d", [1, 3, 10])
@pytest.mark.parametrize("n", [100, 3000])
def test_noise_seldom_makes_a_valley(n, d):
    rng = np.random.default_rng(0)
    draws = [rng.standard_normal, rng.random, lambda shape: rng.standard_t(3, shape)]
    split = sum(len(sizes_in(draw((n, d)))) > 1 for draw in draws for _ in range(50))
    assert stats.binomtest(split, 150, 0.01, "greater").pvalue > P


@pytest.mark.parametrize(("distance", "expected"), [(2.8, 1), (3.8, 2)])
def test_a_valley_must_fall_below_half_the_lower_peak(distance, expected):
    """Between equal normal peaks it does at 3.3 standard deviations."""
    points = np.random.default_rng(0).normal(size=200_000)
    points[::2] += distance
    assert len(sizes_in(points)) == expected


@pytest.mark.parametrize("neutral", [0, 2, 9])
@pytest.mark.parametrize(("n", "few"), [(100, 30), (10_000, 40), (1_000_000, 60)])
def test_a_small_peak_beside_a_large_one_whatever_the_neutral_traits(n, few, neutral):
    neutral = min(neutral, 2) if n > 10_000 else neutral
    points = np.random.default_rng(0).normal(size=(n, 1 + neutral)) * [1, *[1000] * neutral]
    points[:few, 0] += 14
    assert sizes_in(points) == [n - few, few]


def test_long_clouds_side_by_side_along_no_trait():
    points = np.random.default_rng(0).normal(size=(2000, 2)) * [1, 30]
    points[:700, 0] += 10
    assert sizes_in(points @ [[1, 1], [1, -1]]) == [1300, 700]


@pytest.mark.parametrize(("d", "neutral"), [(1, 0), (1, 2), (2, 0), (2, 2), (3, 0), (6, 0)])
def test_fifty_peaks_of_unequal_size(d, neutral):
    rng = np.random.default_rng(0)
    side = int(np.ceil(50 ** (1 / d)))
    cells = np.column_stack(np.unravel_index(rng.permutation(side**d)[:50], [side] * d))
    centres = (16 * cells + rng.uniform(-1, 1, cells.shape)) @ np.linalg.qr(
        rng.normal(size=(d, d))
    )[0]
    sizes = np.geomspace(2000, 25, 50).astype(int)
    points = np.repeat(centres, sizes, axis=0) + rng.normal(size=(sizes.sum(), d))
    points = np.hstack([points, 50 * rng.normal(size=(len(points), neutral))])
    np.testing.assert_allclose(sizes_in(points), sizes, atol=2)
    assert len(sizes_in(points, min_share=0.05)) == (sizes >= 0.05 * sizes.sum()).sum()


def test_clones_strays_and_a_lone_individual():
    assert sizes_in(np.repeat([0.0, 1.0, 5.0], [50, 30, 20])) == [50, 30, 20]
    assert sizes_in(np.zeros(100)) == [100] and sizes_in(np.zeros(1)) == [1]
    points = np.random.default_rng(0).normal(size=20_000)
    points[:5000] += 10
    points[0] = 1e9
    assert sizes_in(points) == [15_000, 5000]


def test_one_far_stray_in_a_small_table_and_rounded_measurements():
    rng = np.random.default_rng(0)
    assert sizes_in(np.append(rng.normal(np.repeat([0, 10], [300, 200])), 1e5)) == [300, 201]
    assert sizes_in(rng.normal(size=20_000).round(1)) == [20_000]
    assert sizes_in(rng.normal(np.repeat([0, 12], [3000, 2000])).round()) == [3000, 2000]
    assert len(sizes_in(np.repeat(np.arange(50.0), 40))) == 50


@pytest.mark.parametrize("turn", [0.5, 1])
def test_a_curved_ridge_is_one_peak(turn):
    rng = np.random.default_rng(0)
    angles = 2 * np.pi * turn * rng.random(20_000)
    ridge = np.column_stack([np.cos(angles), np.sin(angles)]) + rng.normal(0, 0.05, (20_000, 2))
    assert sizes_in(ridge) == [20_000]


def test_a_resident_and_its_mutant_are_one_cluster():
    ecology = ad.Ecology(ad.GaussianKernel(1), 100, ad.GaussianMutation(0.01, probability=1e-4))
    for distance, expected in ((0.02, 1), (0.06, 2)):
        model = ad.EvolutionModel(ecology, [0.0, distance] * 50)
        assert model.datacollector.model_vars["clusters"] == [expected]


def test_plain_peaks_on_a_flat_landscape_do_not_run_together():
    flat = ad.Ecology(None, 1, ad.GaussianMutation(0.01))
    places = np.repeat(
        [0, 0.06, 0.2, 0.4, 0.7, 1.2], 50
    )  # each gap is within reach of those before
    assert ad.EvolutionModel(flat, places).datacollector.model_vars["clusters"] == [5]


def test_founders_that_were_set_apart_are_clusters_whatever_selection_does():
    stable = ad.Ecology(ad.GaussianKernel(3), ad.GaussianCapacity(200, 1), ad.UniformMutation(0.02))
    model = ad.EvolutionModel(stable, [-0.5, 0.5] * 100, time_per_step=1, rng=0)
    model.run(until=10)
    assert model.datacollector.model_vars["clusters"] == [2] * 11
    tree = analysis.branch_tree(model)
    assert (tree.branches["parent"].tolist(), tree.doubts) == ([-1, -1], ())
