"""What earlier releases promised: their interface, and the folders that they wrote.

The files in releases/, format-1/ and format-2/ were made by releases. Never regenerate them.
"""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import ad_mesa as ad
from ad_mesa.engine import DRAW_ORDER
from ad_mesa.models import Branching
from tests.support.interface import interface
from tests.support.oracle import PATH_IDS, PATHS

RELEASES = Path(__file__).parent / "releases"
FOLDERS = Path(__file__).parent / "format-1"
# Each old run, a goal beyond its last row, and the command that would make it afresh.
RUNS = {
    "gillespie": ("--events 1000", "branching --algorithm gillespie --set k0=10 --seed 1"),
    "max-death": ("--events 1000", "branching --set k0=10 --seed 1"),
    "killed": ("--events 6000", "branching --algorithm gillespie --set k0=20 --seed 2"),
    "harvest": ("--until 8", "harvest --seed 2"),
    "own-file": ("--events 1400", None),
}
# The default of 5% gave wrong counts. It holds only under the gap rule now; a given value is kept.
CORRECTED = [f"ad_mesa.analysis.{name}.()(min_share)" for name in ("branch_tree", "clusters")]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def without_module(default):
    """A default that is a class stays the same when the module that defines it moves."""
    return re.sub(r"^<class 'ad_mesa[\w.]*\.", "<class '", str(default))


def broken_calls(old, new):
    """The parameters for which a call that was valid now fails, or means something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    faults = []
    for place, (name, kind, default) in enumerate(old):
        new_place, new_kind, new_default = now.pop(name, (None, None, None))
        if kind in POSITIONAL:
            kept = (new_place, new_kind) == (place, kind)
        else:
            kept = new_kind in (kind, "POSITIONAL_OR_KEYWORD")
        if not kept or (default and without_module(default) != without_module(new_default)):
            faults.append(name)
    required = [n for n, (_, kind, default) in now.items() if not default and "VAR" not in kind]
    return faults + required


def broken_promises(released, present):
    faults = []
    for name, members in released.items():
        if name not in present:
            faults.append(name)
            continue
        for member, old in members.items():
            new = present[name].get(member)
            if isinstance(old, list) and isinstance(new, list):
                faults += [f"{name}.{member}({each})" for each in broken_calls(old, new)]
            elif new != old and (old, new) != ("attribute", "settable"):
                faults.append(f"{name}.{member}")
    return faults


@pytest.mark.parametrize("path", sorted(RELEASES.glob("interface-*.json")), ids=lambda p: p.stem)
def test_every_released_name_method_parameter_and_flag_is_kept(path):
    corrected = CORRECTED if path.stem == "interface-0.1.0" else []
    assert broken_promises(json.loads(path.read_text("utf-8")), interface()) == corrected


def test_a_broken_promise_would_be_noticed():
    first, second = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    released = {"f": {"()": [first, second]}, "C": {"size": "settable"}}
    for changed, expected in [
        ({"f": {"()": [first, second, ["c", "KEYWORD_ONLY", "0"]]}}, []),
        ({"f": {"()": [first, second, ["c", "KEYWORD_ONLY", None]]}}, ["f.()(c)"]),
        ({"f": {"()": [second, first]}}, ["f.()(a)", "f.()(b)"]),
        ({"f": {"()": [first, ["b", "POSITIONAL_OR_KEYWORD", "2"]]}}, ["f.()(b)"]),
        ({"f": {"()": [first]}}, ["f.()(b)"]),
        ({"C": {"size": "attribute"}}, ["C.size"]),
    ]:
        assert broken_promises(released, released | changed) == expected
    assert broken_promises(released, {}) == ["f", "C"]


def test_public_classes_can_be_imported_from_the_modules_that_defined_them():
    import ad_mesa.errors
    from ad_mesa.agents import Individual
    from ad_mesa.model import EvolutionModel
    from ad_mesa.parameters import Parameter
    from ad_mesa.recording import Recorder
    from ad_mesa.scheduler import EventScheduler

    for each in (Individual, EvolutionModel, Parameter, Recorder, EventScheduler):
        assert each is getattr(ad, each.__name__)
    assert ad_mesa.errors.SimulationError is ad.SimulationError


def test_attributes_that_only_instances_have():
    model, run = Branching(k0=5, rng=0), ad.load(FOLDERS / "gillespie")
    assert model.scheduler.model is model and isinstance(model.datacollector, ad.Recorder)
    assert (run.path, run.record["seed"]) == (FOLDERS / "gillespie", 1)


@pytest.mark.parametrize(("name", "path"), list(zip(PATH_IDS, PATHS, strict=True)), ids=PATH_IDS)
def test_seeds_give_the_histories_of_the_release(name, path):
    model = Branching(k0=12, rng=1, **path)
    model.run(events=2000)
    expected = json.loads((RELEASES / "survivors.json").read_text())[name]
    # If this fails on purpose, add one to DRAW_ORDER, so that old folders get a seam.
    assert (model.scheduler.ids.tolist() == expected) == (DRAW_ORDER == 1)


@pytest.mark.parametrize("name", RUNS)
def test_an_old_run_opens_whole(name):
    run = ad.load(FOLDERS / name)
    expected = json.loads((FOLDERS / name / "expected.json").read_text())
    assert run.summary["N"].tolist() == expected["N"]
    assert run.individuals.groupby("step").size().tolist() == expected["N"]
    assert run.individuals["trait_0"].tail(expected["N"][-1]).tolist() == expected["traits"]
    if "newick" in expected:
        assert ad.analysis.to_newick(run) == expected["newick"]


@pytest.mark.parametrize("name", RUNS)
def test_an_old_run_goes_on_as_it_would_have(cli, name):
    shutil.copytree(FOLDERS / name, "old")
    goal, afresh = RUNS[name]
    before = ad.load("old").individuals
    assert "Warning" not in cli(f"resume old {goal}")
    after = ad.load("old").individuals
    assert len(after) > len(before)
    pd.testing.assert_frame_equal(after.head(len(before)), before, check_exact=True)
    if afresh:
        cli(f"run {afresh} {goal} --out new")
        columns = ["step", "id", "time", "trait_0"]
        pd.testing.assert_frame_equal(after[columns], ad.load("new").individuals[columns])


def test_an_old_sweep_opens_whole_and_extends(cli):
    shutil.copytree(FOLDERS / "sweep", "old")
    before = pd.read_parquet("old/results.parquet")
    cli("sweep branching --vary k0=10,20 --events 400 --replicates 2 --out old")
    assert len(Path("old/runs.jsonl").read_text().splitlines()) == 4
    after = pd.read_parquet("old/results.parquet").query("replicate == 0").reset_index(drop=True)
    pd.testing.assert_frame_equal(after[before.columns], before, check_dtype=False)


def test_an_old_sweep_that_was_killed_does_only_the_rest(cli):
    shutil.copytree(FOLDERS / "half-sweep", "old")
    shutil.copy(FOLDERS / "plants.py", "plants.py")
    before = Path("old/runs.jsonl").read_text().splitlines()
    line = "sweep plants.py --vary shade=1,2 --replicates 3 --events 600 --trajectories --out old"
    assert "6 runs, of which 0 failed" in cli(f"{line} --workers 1")
    after = Path("old/runs.jsonl").read_text().splitlines()
    assert (len(before), len(after), after[:3]) == (3, 6, before)
    results = pd.read_parquet("old/results.parquet").set_index("seed")
    for entry in map(json.loads, before):
        assert results["mean_0"][entry["seed"]] == entry["statistics"]["mean_0"]
    assert pd.read_parquet("old/trajectories.parquet").groupby("seed").size().tolist() == [4] * 6


@pytest.mark.parametrize("name", ["red-queen", "chemostat", "growing", "gradient", "speciation"])
def test_a_folder_of_format_2_opens_whole_and_goes_on(cli, name):
    sample = FOLDERS.with_name("format-2") / name
    shutil.copytree(sample, name)
    run = ad.load(name)
    tables = {"summary": run.summary, "individuals": run.individuals}
    for table, loaded in tables.items():
        stored = pd.read_parquet(sample / f"{table}.parquet")
        pd.testing.assert_frame_equal(loaded[stored.columns], stored, check_categorical=False)
    assert run.record["format_version"] == 2 and len(ad.analysis.branch_tree(run).branches)
    end = tables["summary"]["time"].iloc[-1]
    cli(f"resume {name} --until {2 * end}")
    longer = ad.load(name).summary
    pd.testing.assert_frame_equal(longer[: len(tables["summary"])], tables["summary"])
    assert longer["time"].iloc[-1] == 2 * end


def test_a_long_run_whose_checkpoints_are_an_older_engines_goes_on_from_a_seam(cli, monkeypatch):
    shutil.copytree(FOLDERS / "gillespie", "r")
    monkeypatch.setattr("ad_mesa.runs.restoring._MOST_REPLAYED", 10)
    before = ad.load("r").summary
    cli("resume r --events 1000")
    run = ad.load("r")
    assert len(run.record["seams"]) == 1 and run.summary["events"].iloc[-1] == 1000
    pd.testing.assert_frame_equal(run.summary[before.columns][: len(before)], before)
