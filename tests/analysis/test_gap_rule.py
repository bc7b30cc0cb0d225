"""The gap rule, which an explicit `gap` chooses."""

import mesa
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

import ad_mesa as ad
from ad_mesa import analysis
from ad_mesa.analysis.clustering.gap_clustering import label_clusters
from ad_mesa.models import Branching
from tests.support.oracle import founders, gaussian


@settings(max_examples=60)
@given(st.integers(1, 6), st.integers(1, 400), st.floats(0.01, 1.5), st.integers(0, 999))
def test_clusters_are_single_linkage(d, n, gap, seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(n, d))[rng.integers(n, size=n)]  # with clones
    gaps = gap * rng.uniform(0.5, 2, d)
    expected = connected_components(cdist(points / gaps, points / gaps) <= 1)[1]
    labels = label_clusters(points, gaps)
    np.testing.assert_array_equal(labels[:, None] == labels, expected[:, None] == expected)


def test_a_hundred_thousand_individuals_in_dense_clouds():
    points = np.random.default_rng(0).uniform(size=(100_000, 3))
    points[:30_000, 1] += 2
    found = analysis.clusters(pd.DataFrame(points).add_prefix("trait_"), gap=0.3)
    assert found["size"].tolist() == [70_000, 30_000]
    np.testing.assert_allclose(found["trait_1"], [0.5, 2.5], atol=0.01)


def scripted(*stages):
    """A table from (number of samples, cluster positions) stages; a generation a sample."""
    moments = [places for count, places in stages for _ in range(count)]
    return pd.DataFrame(
        [
            {"step": step, "events": 120 * step, "trait_0": x, "trait_1": -x}
            for step, places in enumerate(moments)
            for x in np.repeat(places, 60 // len(places))
        ]
    )


def test_a_scripted_tree():
    table = scripted((10, [0]), (10, [-1, 1]), (10, [-1, 0.7, 1.4]), (10, [0.7, 1.4]))
    tree = analysis.branch_tree(table.sample(frac=1, random_state=0), gap=0.1)
    rows = tree.branches.sort_values(["origin_step", "trait_0"])
    assert rows["fate"].tolist() == ["branched", "extinct", "branched", "alive", "alive"]
    assert rows["origin_step"].tolist() == [0, 10, 10, 20, 20]
    assert rows["end_step"].tolist() == [10, 30, 20, 39, 39]
    assert rows["size"].tolist() == [60, 20, 30, 30, 30]
    np.testing.assert_allclose(rows["trait_1"], [0, 1, -1, -0.7, -1.4])
    assert rows["parent"].tolist() == [-1, 0, 0, *[rows["branch"].iloc[2]] * 2]
    assert tree.events["kind"].tolist() == ["branching", "branching", "extinction"]
    assert tree.first_branching["events"] == 1200


def test_brief_splits_and_brief_bridges_are_no_events():
    table = scripted((6, [0]), (4, [-1, 1]), (6, [0]), (8, [-1, 1]), (2, [0.1]), (6, [-1, 1]))
    assert analysis.branch_tree(table, gap=0.1).events["step"].tolist() == [16]
    assert analysis.branch_tree(table, gap=0.1, samples=2, generations=0).events["step"][0] == 6
    assert analysis.branch_tree(table, gap=0.1, generations=50).first_branching is None
    assert analysis.branch_tree(table, gap=5).first_branching is None


def test_a_three_way_split_and_founding_clusters():
    tree = analysis.branch_tree(scripted((6, [0]), (8, [-1, 0, 1])), gap=0.1)
    assert tree.branches["parent"].tolist() == [-1, 0, 0, 0]
    tree = analysis.branch_tree(scripted((8, [-1, 1])), gap=0.1)
    assert (tree.branches["parent"].tolist(), tree.first_branching) == ([-1, -1], None)


def test_extinction_ends_the_tree():
    model = ad.EvolutionModel(gaussian(mortality=1.5), founders(), rng=0, time_per_step=0.5)
    model.run_model()
    event = analysis.branch_tree(model, gap=1).events.iloc[-1]
    assert (event["kind"], event["step"]) == ("extinction", model.steps)


def test_a_stock_data_collector_can_be_analysed():
    model = Branching(rng=0)
    model.datacollector = mesa.DataCollector(agent_reporters={"trait_0": lambda a: a.traits[0]})
    model.run(events=10_000)
    assert analysis.branch_tree(model, gap=0.1).events["kind"].tolist() == ["branching"]


def test_it_gives_the_answer_of_release_0_1_0_from_every_source(cli):
    model = Branching(algorithm="gillespie", rng=1)
    model.run(events=50_000)
    cli("run branching --seed 1 --algorithm gillespie --events 50000 --out out")
    for source in (model, analysis.individuals(model), ad.load("out")):
        tree = analysis.branch_tree(source, gap=0.1)
        assert tree.events[["kind", "events"]].to_numpy().tolist() == [
            ["branching", 29_000],
            ["merger", 30_400],
            ["branching", 46_800],
        ]
        assert tree.first_branching["events"] == 29_000


@pytest.mark.slow
def test_a_sweep_with_a_gap_uses_it():
    settings = {"algorithm": "gillespie", "sigma_alpha": 2.2, "events_per_step": 2000}
    for disruptive in (True, False):
        rule = {"gap": 0.1, "disruptive": disruptive}
        rows = ad.sweep("branching", parameters=settings, events=400_000, rule=rule, replicates=4)
        assert rows["branched"].any() != disruptive  # drift splits most such clouds
