"""The tree of branches: on scripted populations, on simulated ones, and from every entry point."""

import math
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ad_mesa as ad
from ad_mesa import analysis
from ad_mesa.explorer.exploration import Choices, Exploration
from ad_mesa.inputs import ModelSpec
from ad_mesa.models import Branching
from tests.support.oracle import founders, gaussian

FOLDERS = Path(__file__).parents[1] / "format-1"
PEAKS = st.dictionaries(st.integers(0, 40), st.sampled_from([2, 30, 300]), min_size=1, max_size=4)


def scripted(moments, generations=2, neutral=0, seed=0):
    """A table from a list of {place: size} for each step. Each peak has a deviation of 1."""
    rng, tables, events = np.random.default_rng(seed), [], 0
    for step, peaks in enumerate(moments):
        x = np.repeat(list(peaks), list(peaks.values()))
        events += 2 * generations * len(x) * (step > 0)
        points = rng.normal(size=(len(x), 1 + neutral)) * [1, *[100] * neutral]
        points[:, 0] += x
        tables.append(pd.DataFrame(points).add_prefix("trait_").assign(step=step, events=events))
    return pd.concat(tables)


def pair(distances, n):
    """Two equal peaks at each of these distances."""
    return [{-each / 2 - 1e-9: n // 2, each / 2: n // 2} for each in distances]


def living(tree):
    return tree.branches.query("fate == 'alive'").sort_values("trait_0")


def kinds(tree):
    return tree.events["kind"].tolist()


# Scripted


@pytest.mark.parametrize("neutral", [0, 2])
@pytest.mark.parametrize("n", [100, 1000, 20_000])
def test_the_date_of_a_split_does_not_depend_on_n(n, neutral):
    """The valley is half the peaks at a distance of 3.3, and plain at any of these N by 6."""
    distances = np.arange(0, 14, 0.2)
    seeds = range(1 if n > 1000 else 8)
    trees = [analysis.branch_tree(scripted(pair(distances, n), 2, neutral, s)) for s in seeds]
    assert all(kinds(tree) == ["branching"] and not tree.doubts for tree in trees)
    assert 3 <= np.mean([distances[tree.first_branching["step"]] for tree in trees]) <= 4


def test_a_scripted_tree():
    stages = [{0: 600}, {-10: 300, 10: 300}, {-10: 200, 5: 250, 20: 150}, {5: 300, 20: 300}]
    table = scripted([stage for stage in stages for _ in range(10)], neutral=1)
    tree = analysis.branch_tree(table.sample(frac=1, random_state=0))
    rows = tree.branches.sort_values(["origin_step", "trait_0"])
    assert rows["fate"].tolist() == ["branched", "extinct", "branched", "alive", "alive"]
    assert rows["origin_step"].tolist() == [0, 10, 10, 20, 20]
    assert rows["end_step"].tolist() == [10, 30, 20, 39, 39]
    assert rows["size"].tolist() == [600, 200, 300, 300, 300]
    assert rows["parent"].tolist() == [-1, 0, 0, *[rows["branch"].iloc[2]] * 2]
    assert kinds(tree) == ["branching", "branching", "extinction"]
    assert (tree.paths.groupby("step")["size"].sum() == 600).all()


def test_a_three_way_split_and_founding_peaks():
    three = {-12: 100, 0: 100, 12: 100}
    tree = analysis.branch_tree(scripted([{0: 300}] * 6 + [three] * 8))
    assert tree.branches["parent"].tolist() == [-1, 0, 0, 0]
    tree = analysis.branch_tree(scripted([three] * 8))
    assert (tree.branches["parent"].tolist(), tree.first_branching) == ([-1, -1, -1], None)


def test_a_split_is_confirmed_by_lasting():
    table = scripted(pair([0] * 6 + [12] * 4 + [0] * 6 + [12] * 8 + [0] * 2 + [12] * 6, 400))
    assert analysis.branch_tree(table).events["step"].tolist() == [16]
    assert analysis.branch_tree(table, samples=2, generations=0).events["step"][0] == 6
    assert analysis.branch_tree(table, generations=50).first_branching is None
    assert analysis.branch_tree(table, min_share=0.6).first_branching is None


def test_it_takes_real_mixing_to_end_a_split_and_one_that_closes_is_not_the_first():
    opening = [0] * 5 + [10] * 10
    shallow = analysis.branch_tree(scripted(pair(opening + [3.1] * 40 + [10] * 10, 4000)))
    assert kinds(shallow) == ["branching"]
    closing = opening + [6, 4, 2] + [0] * 12
    closed = analysis.branch_tree(scripted(pair(closing, 4000)))
    assert (kinds(closed), closed.first_branching) == (["branching", "merger"], None)
    again = analysis.branch_tree(scripted(pair(closing + [10] * 10, 4000)))
    assert again.events.query("kind == 'branching'")["closed"].tolist() == [True, False]
    assert again.first_branching["step"] == len(closing)


def test_a_branch_with_one_member_is_alive():
    sizes = [400] * 8 + [100, 20, 5, 2, 1, 1, 1, 1, 1, 1, 1]
    moments = [{0: 5000, 30: size} for size in sizes]
    assert living(analysis.branch_tree(scripted(moments)))["size"].tolist() == [5000, 1]
    tree = analysis.branch_tree(scripted([*moments, {0: 5000}]))
    assert tree.events[["kind", "step"]].to_numpy().tolist() == [["extinction", len(sizes)]]


def test_branches_that_travel_together_keep_their_identity():
    tree = analysis.branch_tree(scripted([{6 * k: 300, 6 * k + 20: 100} for k in range(20)]))
    assert (kinds(tree), living(tree)["size"].tolist()) == ([], [300, 100])


def test_branches_that_outrun_their_spacing_are_followed_with_a_warning():
    with pytest.warns(UserWarning, match="too far apart"):
        tree = analysis.branch_tree(scripted([{12 * k: 500, 12 * k + 20: 200} for k in range(20)]))
    assert (kinds(tree), living(tree)["size"].tolist()) == ([], [500, 200])


@pytest.mark.filterwarnings("ignore:The steps are too far apart")
@settings(max_examples=150)
@given(
    st.lists(st.tuples(PEAKS, st.integers(1, 7)), min_size=1, max_size=8),
    st.sampled_from([0.5, 30]),
)
def test_whatever_happens_the_tree_holds_everyone(stages, generations):
    table = scripted([peaks for peaks, count in stages for _ in range(count)], generations)
    tree = analysis.branch_tree(table)
    sizes = table.groupby("step").size()
    assert tree.paths.groupby("step")["size"].sum().tolist() == sizes.tolist()
    assert (
        len(living(tree)) >= 1 and (tree.branches["end_step"] >= tree.branches["origin_step"]).all()
    )


@pytest.mark.slow
def test_among_jostling_peaks_every_path_has_members_and_everyone_is_on_one():
    """Here buds are dated back, merge, and take one another's places, in every order."""
    for seed in range(250):
        rng = np.random.default_rng(seed)
        places, moments = np.zeros(4), []
        for _ in range(40):
            places = 0.9 * places + rng.normal(0, 2.5, 4)
            moments.append(dict(zip(places, rng.integers(20, 300, 4), strict=True)))
        table = scripted(moments, 10, seed=seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The steps are too far apart")
            paths = analysis.branch_tree(table).paths
        steps = table.groupby("step")["trait_0"]
        assert (paths["size"] > 0).all()
        assert paths.groupby("step")["size"].sum().tolist() == steps.size().tolist()
        sums = (paths["size"] * paths["trait_0"]).groupby(paths["step"]).sum()
        np.testing.assert_allclose(sums, steps.sum(), atol=1e-8)


def test_a_marginal_answer_says_so():
    young = analysis.branch_tree(scripted(pair([0] * 5 + [12] * 3, 400)))
    assert young.first_branching is None and "not lasted long enough" in young.doubts[0]
    touching = analysis.branch_tree(scripted(pair([0] * 5 + [10] * 10 + [3] * 20, 4000)))
    assert living(touching)["marginal"].all() and "marginal" in touching.doubts[0]
    dashes = [line.get_linestyle() for line in ad.viz.branch_tree(touching).lines]
    assert dashes.count("--") == 2


@pytest.mark.parametrize(
    "moments",
    [
        pair([0, 0, 6, 6], 400),
        pair([0] * 3 + [60] * 8, 400),
        [{12 * k: 99, 12 * k + 20: 99} for k in range(8)],
    ],
    ids=["too few", "from afar", "moving"],
)
def test_steps_that_are_too_far_apart_draw_a_warning(moments):
    with pytest.warns(UserWarning, match="too far apart"):
        assert analysis.branch_tree(scripted(moments, generations=100)).doubts


# Simulated


def simulated(ecology, start, until, step, seed=1):
    model = ad.EvolutionModel(ecology, start, rng=seed, time_per_step=step)
    model.run(until=until)
    return model


def last_count(model):
    return model.datacollector.model_vars["clusters"][-1]


@pytest.mark.parametrize(
    ("k0", "mutation", "until", "date"),
    [
        (20_000, ad.UniformMutation(0.1), 400, 70),
        (5000, ad.UniformMutation(0.1), 1500, 70),
        (2000, ad.GaussianMutation(0.05), 400, 50),
    ],
)
def test_an_uninvadable_pair_in_a_large_population(k0, mutation, until, date):
    ecology = ad.Ecology(ad.GaussianKernel(1.0), ad.QuarticCapacity(k0), mutation)
    model = simulated(ecology, np.zeros(k0), until, 5)
    tree = analysis.branch_tree(model)
    assert (kinds(tree), last_count(model), tree.doubts) == (["branching"], 2, ())
    assert abs(tree.first_branching["time"] - date) <= 10  # two steps
    assert np.sign(living(tree)["trait_0"]).tolist() == [-1, 1]


@pytest.mark.parametrize("k0", [100, 1000])
@pytest.mark.slow
def test_clumps_in_neutral_traits_are_no_branches(k0):
    huge = [1, 1e9, 1e9]
    mutation = ad.GaussianMutation([0.03, 0.3, 0.03])
    ecology = ad.Ecology(ad.GaussianKernel(huge), ad.QuarticCapacity(k0, huge), mutation)
    for seed in range(3):
        tree = analysis.branch_tree(simulated(ecology, np.zeros((k0, 3)), 1000, 5, seed))
        assert np.sign(living(tree)["trait_0"]).tolist() == [-1, 1]


def test_many_species_on_a_ring():
    def ring(competitor, focal):
        distance = abs(competitor[0] - focal[0]) % 4.0
        return math.exp(-((min(distance, 4 - distance) / 0.1) ** 4))

    ecology = ad.Ecology(ad.Kernel(ring, bound=1), 150, ad.GaussianMutation(0.005, probability=0.2))
    model = simulated(ecology, np.random.default_rng(0).uniform(0, 4, 3000), 150, 5)
    lumps = 1 + (np.diff(np.sort(model.scheduler.traits[:, 0])) > 0.03).sum()
    assert lumps > 25 and abs(last_count(model) - lumps) <= 1  # a lump may be splitting
    branches = living(analysis.branch_tree(model))
    assert (~branches["marginal"]).sum() <= lumps <= len(branches) <= lumps + 2


def test_many_species_in_three_traits():
    """Doebeli and Ispolatov 2017. Its species come and go, and about 30 have 30 members or more."""
    from scipy.cluster.hierarchy import fclusterdata

    kernel = ad.CanonicalKernel(b=np.random.default_rng(3).normal(size=(3, 3)) * 0.1, sigma=0.5)
    ecology = ad.Ecology(kernel, ad.QuarticCapacity(300), ad.GaussianMutation(0.015))
    model = simulated(ecology, np.zeros((300, 3)), 896, 8)
    # Long links chain neighbouring species together, and short ones break species up.
    coarse, fine = (
        np.bincount(fclusterdata(model.scheduler.traits, link, "distance")) for link in (0.15, 0.1)
    )
    assert 25 <= (coarse >= 30).sum() <= last_count(model) <= (fine >= 5).sum()
    large = (living(analysis.branch_tree(model))["size"] >= 30).sum()
    assert abs(large - (coarse >= 30).sum()) <= 3


@pytest.mark.filterwarnings("ignore:The steps are too far apart")
def test_a_small_branch_outlives_the_growth_of_others():
    kernel = ad.Kernel(lambda c, f: 2 / (1 + math.exp(-2 * (c[0] - f[0]))), bound=2)
    mutation = ad.GaussianMutation(0.05, probability=0.2)
    ecology = ad.Ecology(
        kernel, lambda x: 2000 * math.exp(-0.5 * x[0]), mutation, birth=1.2, mortality=0.2
    )
    model = simulated(ecology, np.zeros(2000), 800, 20)
    tree, largest = analysis.branch_tree(model), (model.scheduler.traits[:, 0] > 6.5).sum()
    assert "extinction" not in kinds(tree)
    assert living(tree)["size"].iloc[-1] == largest < 0.01 * model.scheduler.size


def test_two_morphs_with_no_mutation():
    start = np.random.default_rng(0).normal(np.repeat([-0.72, 0.72], 1400), 0.02)
    model = simulated(ad.Ecology(ad.GaussianKernel(1.0), ad.QuarticCapacity(2000)), start, 20, 1)
    assert analysis.branch_tree(model).branches["fate"].tolist() == ["alive", "alive"]
    assert set(model.datacollector.model_vars["clusters"]) == {2}


@pytest.mark.parametrize("seed", range(3))
def test_the_tree_of_max_death_matches_the_population(seed):
    model = Branching(rng=seed)
    model.run(events=30_000)
    tree, x = analysis.branch_tree(model), np.sort(model.scheduler.traits[:, 0])
    clumps = np.split(x, np.flatnonzero(np.diff(x) > 0.1) + 1)
    assert living(tree)["size"].tolist() == [len(clump) for clump in clumps]
    np.testing.assert_allclose(living(tree)["trait_0"], [clump.mean() for clump in clumps])
    assert kinds(tree) == ["branching"] * 3


@pytest.mark.parametrize("algorithm", ["gillespie", "max-death", "paired"])
@pytest.mark.slow
def test_a_stable_cloud_never_branches(algorithm):
    by_shape = 0
    for seed in range(20):
        model = Branching(sigma_alpha=2.05, algorithm=algorithm, events_per_step=2000, rng=seed)
        model.run(events=400_000 if algorithm == "gillespie" else 100_000)
        assert analysis.branch_tree(model).events.empty
        by_shape += len(analysis.branch_tree(model, disruptive=False).events) > 0
    # Drift makes lasting clumps under Gillespie, which is why the rule looks at selection.
    assert (by_shape > 0) == (algorithm == "gillespie")


def test_extinction_ends_the_tree():
    model = ad.EvolutionModel(gaussian(mortality=1.5), founders(), rng=0, time_per_step=0.5)
    model.run_model()
    assert analysis.branch_tree(model).events[["kind", "step"]].to_numpy().tolist() == [
        ["extinction", model.steps]
    ]


# One answer


def test_the_first_split_of_figure_1_is_one_branching(cli):
    printed = cli("run branching --seed 1 --algorithm gillespie --events 50000 --out out")
    run = ad.load("out")
    tree = analysis.branch_tree(run)
    assert kinds(tree) == ["branching"]
    assert f"Branches alive: 2; first branching at {tree.first_branching['events']:,}" in printed
    assert 29_000 <= tree.first_branching["events"] < 46_800  # the first and the last empty gap


@pytest.mark.parametrize("name", ["branching", "islands"])
@pytest.mark.slow
def test_every_entry_point_gives_the_same_answer(cli, name):
    settings = {"algorithm": "gillespie"}
    row = ad.sweep(name, parameters=settings, events=80_000, workers=1).iloc[0]
    cli(f"run {name} --algorithm gillespie --events 80000 --seed {row['seed']} --out out")
    run = ad.load("out")
    tree = analysis.branch_tree(run)
    assert row["branched"] and row["first_branching_time"] == tree.first_branching["time"]
    assert row["branches"] == len(living(tree))
    assert (None if pd.isna(row["doubts"]) else row["doubts"]) == (" ".join(tree.doubts) or None)
    pd.testing.assert_frame_equal(analysis.branch_tree(run.individuals).paths, tree.paths)
    counts = analysis.clusters(run).groupby("step").size()
    assert counts.tolist() == run.summary["clusters"].tolist()

    explored = Exploration(Choices(name, settings, row["seed"]), ModelSpec(name))
    for _ in range(row["step"]):
        explored.step()
    assert f"branches {row['branches']}" in explored.status()
    in_paths = tree.paths.groupby("step").size()
    assert explored.runs[0].history.branches()[1][:-1].tolist() == in_paths.tolist()


# Older folders


def as_release_0_1_0_wrote_it(folder):
    for path in Path(folder, "individuals.parquet").glob("part-*"):
        pd.read_parquet(path).drop(columns=["peak_id", "peak_niche"]).to_parquet(path)
    record = Path(folder, "run.json")
    record.write_text(record.read_text().replace('"peak_labels": true,', ""))


@pytest.mark.parametrize("parts", ["built-in", "own"])
@pytest.mark.parametrize(("width", "k0", "branched"), [(1.0, 3000, True), (2.2, 200, False)])
def test_an_old_run_gets_the_new_analysis(cli, parts, width, k0, branched):
    capacity = f"ad.QuarticCapacity({k0})" if branched else f"ad.GaussianCapacity({k0}, 2.0)"
    Path("mine.py").write_text(
        "import ad_mesa as ad\n"
        "class Mine(ad.EvolutionModel):\n"
        "    def __init__(self, **options):\n"
        f"        rules = ad.Ecology(ad.GaussianKernel({width}), {capacity}, "
        f"ad.UniformMutation(0.1), birth={'1' if parts == 'built-in' else 'lambda x: 1.0'})\n"
        f"        super().__init__(rules, [0.0] * {k0}, time_per_step=5, **options)\n"
    )
    cli(f"run mine.py --until {200 if branched else 2000} --seed 1 --out out")
    expected = analysis.branch_tree(ad.load("out"))
    as_release_0_1_0_wrote_it("out")
    for source in (ad.load("out"), ad.load("out").individuals):
        tree = analysis.branch_tree(source)
        pd.testing.assert_frame_equal(tree.events, expected.events)
        assert kinds(tree) == ["branching"] * branched
        assert any("cannot be read" in each for each in tree.doubts) == (
            branched and parts == "own"
        )
    if not branched:
        assert len(analysis.branch_tree(ad.load("out"), disruptive=False).events)


@pytest.mark.slow
def test_an_old_sweep_goes_on_under_the_gap_rule_and_says_so(cli):
    shutil.copytree(FOLDERS / "sweep", "old")
    record = Path("old/sweep.json")
    record.write_text(record.read_text().replace('"events": 400', '"events": 3000000'))
    line = "sweep branching --algorithm gillespie --set k0=10000 --set events_per_step=100000"
    line += " --set start=0 --events 3e6 --replicates 1"
    assert "goes on under it" in cli(f"{line} --out old")
    assert "Warning" not in cli(f"{line} --out new")
    old, new = (
        pd.read_parquet(f"{out}/results.parquet").query("k0 == 1e4") for out in ("old", "new")
    )
    model = Branching(
        algorithm="gillespie", k0=1e4, start=0, events_per_step=10**5, rng=old["seed"].item()
    )
    model.run(events=3e6)
    by_gaps, by_density = (analysis.branch_tree(model, gap=gap) for gap in (0.1, None))
    assert by_gaps.first_branching is None and not old["branched"].item()
    assert old["clusters"].item() == 1 < new["clusters"].item()
    assert new["first_branching_events"].item() == by_density.first_branching["events"]
