"""Clusters, the tree of branches, and ancestry."""

import io

import mesa
import numpy as np
import pandas as pd
import pytest
import tskit
from Bio import Phylo
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import PATH_IDS, PATHS, bare, founders, gaussian
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

import ad_mesa as ad
from ad_mesa import analysis
from ad_mesa.analysis.clustering import label_clusters
from ad_mesa.models import Branching
from ad_mesa.roster import roster_of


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
    with pytest.raises(ValueError, match="Pass gap="):
        analysis.branch_tree(table)


def test_a_three_way_split_and_founding_clusters():
    tree = analysis.branch_tree(scripted((6, [0]), (8, [-1, 0, 1])), gap=0.1)
    assert tree.branches["parent"].tolist() == [-1, 0, 0, 0]
    tree = analysis.branch_tree(scripted((8, [-1, 1])), gap=0.1)
    assert (tree.branches["parent"].tolist(), tree.first_branching) == ([-1, -1], None)


@pytest.mark.parametrize("seed", range(3))
def test_the_tree_of_figure_1_matches_the_population(seed):
    model = Branching(rng=seed)
    model.run(events=30_000)
    tree, x = analysis.branch_tree(model), np.sort(model.scheduler.traits[:, 0])
    clumps = np.split(x, np.flatnonzero(np.diff(x) > 0.1) + 1)
    alive = tree.branches.query("fate == 'alive'").sort_values("trait_0")
    assert alive["size"].tolist() == [len(clump) for clump in clumps]
    np.testing.assert_allclose(alive["trait_0"], [clump.mean() for clump in clumps])
    assert tree.events["kind"].tolist() == ["branching"] * 3
    counts = model.datacollector.get_model_vars_dataframe().set_index("step")["clusters"]
    first = tree.first_branching["step"]
    assert counts[first - 1] == 1 and (counts[first:] > 1).all()
    for source in (model.datacollector, model.datacollector.get_agent_vars_dataframe()):
        pd.testing.assert_frame_equal(analysis.branch_tree(source).branches, tree.branches)


@pytest.mark.parametrize("algorithm", ["gillespie", "max-death", "paired"])
def test_a_stable_cloud_never_branches(algorithm):
    by_shape = 0
    for seed in range(20):
        model = Branching(sigma_alpha=2.05, algorithm=algorithm, events_per_step=2000, rng=seed)
        model.run(events=400_000 if algorithm == "gillespie" else 100_000)
        assert analysis.branch_tree(model).events.empty
        by_shape += analysis.branch_tree(model, disruptive=False).first_branching is not None
    # Drift makes lasting clumps under Gillespie, which is why the rule looks at selection.
    assert (by_shape > 0) == (algorithm == "gillespie")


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


@pytest.mark.parametrize("path", PATHS, ids=PATH_IDS)
def test_ancestry_agrees_with_the_full_pedigree(path):
    s, births = bare(gaussian(k0=12), founders(12), ancestry=True, **path), {}
    for _ in range(400):
        s.run(events=1)
        births.update({a.unique_id: (a.parent_id, a.birth_time) for a in s.agents})

    def line(identity):
        """Each ancestor, and when this line left it."""
        left, result = s.time, {}
        while identity is not None:
            result[identity] = left
            identity, left = births[identity]
        return result

    table, ts = analysis.ancestry(s), analysis.to_tskit(s)
    reloaded = Phylo.read(io.StringIO(analysis.to_newick(table)), "newick")
    tips = dict(zip(table["id"][ts.samples()], ts.samples(), strict=True))
    assert sorted(int(tip.name) for tip in reloaded.get_terminals()) == list(tips) == s.ids.tolist()
    for a in tips:
        for b in (b for b in tips if b > a):
            shared = line(a).keys() & line(b).keys()
            parted = min(line(a)[max(shared)], line(b)[max(shared)]) if shared else 0.0
            assert reloaded.distance(str(a), str(b)) == pytest.approx(2 * (s.time - parted))
            if shared:
                assert ts.first().tmrca(tips[a], tips[b]) == pytest.approx(s.time - parted)
                assert table["id"][ts.first().mrca(tips[a], tips[b])] == max(shared)


def test_ancestry_is_pruned_as_the_run_goes_and_survives_a_file(tmp_path):
    s = bare(gaussian(), founders(), ancestry=True)
    s.run(events=2_000_000)
    assert len(roster_of(s).engine.snapshot()["nodes"]) < 30_000
    table = analysis.ancestry(s)
    assert (table["kind"] == "fork").sum() == s.size - (table["kind"] == "founder").sum()
    analysis.to_tskit(table).dump(tmp_path / "tree.trees")
    ts = tskit.load(tmp_path / "tree.trees")
    assert [ts.node(node).metadata["traits"] for node in ts.samples()] == s.traits.tolist()
    with pytest.raises(ValueError, match="ancestry=True"):
        analysis.ancestry(bare(gaussian(), [0.0]))
