"""Folders whose history this software cannot make again keep their rows, and go on."""

import json
import shutil
from pathlib import Path

import mesa
import numpy as np
import pandas as pd
import pytest

import ad_mesa as ad
from ad_mesa.inputs import ModelSpec
from ad_mesa.runs import Goal, running, writing
from tests.support.folders import OWN_MODEL, assert_same_rows
from tests.support.oracle import history

FOLDERS = Path(__file__).parents[1] / "format-1"
GOALS = {
    "gillespie": ("--events 1000", "--events 1600"),
    "max-death": ("--events 1000", "--events 1600"),
    "killed": ("--events 5000", "--events 6000"),
    "harvest": ("--until 7", "--until 10"),
    "own-file": ("--events 1000", "--events 1600"),
}


def data_files(folder):
    return {path: path.read_bytes() for path in Path(folder).glob("*.parquet/part-*")}


def pretend_it_is_older(folder):
    record = json.loads(Path(folder, "run.json").read_text())
    record["versions"]["ad-mesa"] = "0.0.9"
    Path(folder, "run.json").write_text(json.dumps(record))


def assert_one_population(run):
    """Steps follow on, the clock never goes back, and an id is one individual."""
    assert run.summary["step"].tolist() == list(range(len(run.summary)))
    assert run.summary["time"].is_monotonic_increasing
    assert run.summary["events"].is_monotonic_increasing
    assert run.individuals.groupby("id")[["parent_id", "birth_time"]].nunique().max().max() == 1


@pytest.mark.parametrize("name", GOALS)
def test_an_old_run_goes_on_from_its_last_population_and_clock(cli, upgrade, name):
    shutil.copytree(FOLDERS / name, "old")
    upgrade()
    before, saved = ad.load("old"), data_files("old")
    last = before.summary.iloc[-1]
    survivors = before.individuals.tail(int(last["N"]))
    with pytest.warns(UserWarning, match="goes on from the last saved population"):
        model = before.model()
    revived = ad.analysis.individuals(model)
    columns = survivors.columns.drop("niche")
    pd.testing.assert_frame_equal(revived[columns], survivors[columns].reset_index(drop=True))
    assert "seams" not in ad.load("old").record  # looking writes nothing

    printed = cli(f"resume old {GOALS[name][0]}")
    assert "cannot be made again" in printed
    assert ("starts afresh" in printed) == (name == "harvest")
    after = ad.load("old")
    (seam,) = after.record["seams"]
    assert [seam[key] for key in ("step", "time", "events")] == last.iloc[:3].tolist()
    assert seam["other_state_afresh"] == (name == "harvest")
    assert saved.items() < data_files("old").items()
    assert_one_population(after)
    assert f"Seam at step {seam['step']}" in cli("plot old")


@pytest.mark.parametrize("name", GOALS)
@pytest.mark.parametrize("checkpoints", ["kept", "lost"])
def test_after_the_seam_it_is_one_history_however_it_is_cut(cli, upgrade, name, checkpoints):
    upgrade()
    first, then = GOALS[name]
    for folder in ("whole", "cut"):
        shutil.copytree(FOLDERS / name, folder)
    cli(f"resume whole {then}")
    cli(f"resume cut {first}")
    if checkpoints == "lost":
        for path in sorted(Path("cut").glob("checkpoint*"))[1:]:  # the one left predates the seam
            path.unlink()
    assert "Warning" not in cli(f"resume cut {then}")
    assert_same_rows("whole", "cut")
    assert len(ad.load("cut").record["seams"]) == 1


def test_steps_keep_their_grid_and_a_second_upgrade_makes_a_second_seam(cli, upgrade):
    cli("run branching --algorithm paired --set k0=20 --events 301 --out out")
    cli("run branching --set k0=20 --set time_per_step=0.1 --until 0.25 --out timed")
    for events in (500, 800):
        upgrade()
        cli(f"resume out --events {events}")
    cli("resume timed --until 0.5")
    run = ad.load("out")
    assert run.summary["events"].tolist() == [0, 200, 301, 400, 500, 600, 800]
    assert run.summary["N"].tolist() == [20, 20, 21, 20, 20, 20, 20]
    assert [seam["events"] for seam in run.record["seams"]] == [301, 500]
    assert ad.load("timed").summary["time"].tolist() == [0, 0.1, 0.2, 0.25, 0.3, 0.4, 0.5]


def test_a_difference_that_nobody_declared_is_found_by_replay(cli, upgrade):
    shutil.copytree(FOLDERS / "harvest", "old")
    upgrade(declared=False)
    assert "starts afresh" in cli("resume old --until 6")
    assert_one_population(ad.load("old"))


def test_a_run_with_nothing_left_to_do_gets_no_seam(cli, upgrade):
    shutil.copytree(FOLDERS / "own-file", "old")
    upgrade()
    assert "Warning" not in cli("resume old")
    assert ad.load("old").log.seams == [] and len(list(Path("old").glob("checkpoint*"))) == 1


def test_the_family_tree_crosses_the_seam(cli, upgrade):
    upgrade()
    for name in ("gillespie", "killed"):
        shutil.copytree(FOLDERS / name, name)
    assert "founders in it" not in cli("resume gillespie --events 610")
    tree = ad.analysis.ancestry(ad.load("gillespie"))
    assert tree.query("kind == 'founder'")["time"].tolist() == [0]
    # This one was killed after its rows, and before its tree was saved.
    assert "16 individuals were born after the family tree" in cli("resume killed")


def test_individuals_stay_on_their_islands(cli, upgrade):
    cli("run islands --set migration=0 --until 3 --seed 1 --out out")
    upgrade()
    with pytest.warns(UserWarning, match="starts afresh"):
        model = ad.load("out").model()
    saved = ad.load("out").individuals.query("step == 3")
    for number, population in model.populations.items():
        assert population.ids.tolist() == saved.query("population == @number")["id"].tolist()
        assert set(population.agents) == set(model.network[number].agents)
    cli("resume out --until 6")
    assert_one_population(ad.load("out"))


def test_without_individuals_it_goes_on_from_a_checkpoint_or_says_why_not(cli, upgrade):
    bare = "--seed 1 --set record_individuals=false"
    cli(f"run branching --events 400 {bare} --out plain")
    cli("resume plain --events 800")
    cli(f"run rescue --until 2 {bare} --out replayed")
    shutil.copytree("plain", "behind")
    max(Path("behind").glob("checkpoint*")).unlink()
    traits = ad.load("plain").model().scheduler.traits
    upgrade()
    with pytest.warns(UserWarning, match="new random numbers.$"):
        np.testing.assert_array_equal(ad.load("plain").model().scheduler.traits, traits)
    assert "from event 400 and not 800" in cli("resume behind --events 1000")
    assert ad.load("behind").summary["events"].tolist() == [0, 200, 400, 600, 800, 1000]
    assert "neither individuals nor a checkpoint" in cli("resume replayed --until 4", status=1)


def test_other_founders_are_forgiven_an_old_folder_but_another_ecology_is_not(cli):
    unseeded = "np.random.normal(size=9)"
    Path("mine.py").write_text(OWN_MODEL.replace("[0.0] * 9", unseeded))
    cli("run mine.py --events 180 --out out")
    assert "ecology or founders differ" in cli("resume out --events 360", status=1)
    pretend_it_is_older("out")
    shutil.copytree("out", "changed")
    source = Path("changed/model-source.py")
    source.write_text(source.read_text().replace("kernel, 30", "kernel, 60"))
    assert "ecology or founders differ" in cli("resume changed --events 360", status=1)
    assert "starts afresh" in cli("resume out --events 360")
    assert set(ad.load("out").individuals["@tag"]) == {"=SUM(A1)"}


CALENDAR = """
import mesa
import ad_mesa as ad

class Mine(mesa.Model):
    def __init__(self, last_year=99, algorithm="gillespie", rng=None):
        super().__init__(rng=rng)
        ecology = ad.Ecology(ad.GaussianKernel(1), 40, ad.UniformMutation(0.1))
        self.fast, self.slow = (
            ad.EventScheduler(self, ecology, [0.0] * 40, algorithm=algorithm) for _ in "ab"
        )
        self.year, self.last_year = 0, last_year

    def step(self):
        self.year += 1
        self.fast.run(until=self.year)
        self.slow.run(until=self.year / 2)
        self.running = self.year < self.last_year
"""


def test_a_model_that_counts_its_own_years_is_warmed_up(cli, upgrade):
    Path("mine.py").write_text(CALENDAR)
    cli("run mine.py --until 6 --seed 1 --out cut")
    shutil.copytree("cut", "whole")
    upgrade()
    assert "first run from its seed" in cli("resume cut --until 8")
    for folder in ("cut", "whole"):
        cli(f"resume {folder} --until 10")
    assert ad.load("cut").summary["time"].tolist() == list(range(11))
    assert_same_rows("whole", "cut")
    assert ad.load("cut").model().slow.time == 5


def test_a_model_that_cannot_go_on_leaves_its_folder_alone(cli, upgrade):
    Path("mine.py").write_text(
        CALENDAR.replace("self.year += 1", "self.year += 1 / (self.steps < 4)")
    )
    cli("run mine.py --until 3 --out out")
    upgrade()
    before = Path("out/run.json").read_text()
    assert "The software that made it can" in cli("resume out --until 5", status=1)
    assert Path("out/run.json").read_text() == before


def test_a_model_that_stopped_itself_stays_stopped(cli, upgrade):
    Path("mine.py").write_text(CALENDAR.replace("until=self.year", "6 * self.year"))
    cli("run mine.py --set last_year=3 --until 99 --out out")
    upgrade()
    assert "running = False" in cli("resume out")
    assert len(ad.load("out").summary) == 4


def test_paired_populations_keep_their_place_in_the_pair(cli, upgrade):
    steps = CALENDAR.replace("until=self.year / 2", "5").replace("until=self.year", "5")
    Path("mine.py").write_text(steps)
    cli("run mine.py --algorithm paired --events 30 --out out")
    upgrade()
    cli("resume out --events 70")
    assert ad.load("out").summary["N"].tolist() == [80, 82] * 4


def test_a_checkpoint_within_a_step_brings_its_own_clock(tmp_path, monkeypatch, upgrade):
    settings = {"events_per_step": 10**6, "record_individuals": False, "ancestry": True}
    spec, calls = (
        ModelSpec("branching", parameters={"algorithm": "gillespie", **settings}),
        iter("ab"),
    )
    monkeypatch.setattr(writing, "SAVE_SECONDS", -1)
    with pytest.raises(StopIteration):
        running.start(spec, Goal(events=10**6), tmp_path, lambda driver: next(calls))
    before = ad.load(tmp_path).model().scheduler
    upgrade()
    with pytest.warns(UserWarning, match="new random numbers"):
        after = ad.load(tmp_path).model().scheduler
    assert 0 < after.events < 10**6 and history(after) == history(before)


@pytest.mark.skipif(not hasattr(mesa.Model, "run_for"), reason="needs Mesa 3.5")
def test_scheduled_events_before_the_seam_shape_the_model_but_not_its_population(cli, upgrade):
    Path("mine.py").write_text(
        "import ad_mesa as ad\n"
        "class Mine(ad.EvolutionModel):\n"
        "    def __init__(self, **options):\n"
        "        ecology = ad.Ecology(None, 1, birth=0.01)\n"
        "        super().__init__(ecology, [0.0] * 40, time_per_step=1, **options)\n"
        "        self.schedule_event(self.drought, at=1.5)\n"
        "    def drought(self):\n"
        "        self.agents.select(at_most=20).do('remove')\n"
        "        self.ecology = self.ecology.replace(birth=1e-12)\n"
    )
    cli("run mine.py --until 3 --seed 1 --out out")
    upgrade()
    cli("resume out --until 100")
    sizes = ad.load("out").summary["N"]
    assert len(sizes) == 101 and set(sizes[3:]) == {sizes[2]}


TWINS = """
import ad_mesa as ad

class Twins(ad.EvolutionModel):
    def __init__(self, **options):
        twin = ad.Ecology(birth=1, mortality=lambda x, near: near / 40)
        web = ad.Community({"a": twin, "b": twin}, {"near": ad.Sum(kernel=ad.GaussianKernel(1))})
        founders = {"a": [0.0] * 20, "b": [0.0] * 20}
        super().__init__(web, founders, method="direct", time_per_step=1, **options)
"""


def test_wrong_sums_in_a_checkpoint_of_release_0_2_0_are_not_taken_up(cli):
    Path("twins.py").write_text(TWINS)
    cli("run twins.py --until 3 --seed 1 --out old")
    for path in Path("old").glob("checkpoint-*.npz"):
        arrays = dict(np.load(path))
        del arrays["distrusted"], arrays["last_event"]
        arrays["cache"][4] += 1
        np.savez(path, **arrays)
    pretend_it_is_older("old")
    scheduler = ad.load("old").model().scheduler
    np.testing.assert_allclose(scheduler.death_rates * 40, scheduler.size - 1)


def test_a_replay_that_differs_only_in_the_populations_sizes_needs_a_seam(cli):
    Path("twins.py").write_text(TWINS)
    cli("run twins.py --until 3 --seed 1 --out old")
    for path in Path("old").glob("checkpoint-*.npz"):
        path.unlink()
    last = max(Path("old/summary.parquet").glob("part-*"))
    table = pd.read_parquet(last)
    table.assign(N_a=table["N_a"] + 1, N_b=table["N_b"] - 1).to_parquet(last)
    pretend_it_is_older("old")
    with pytest.warns(UserWarning, match="goes on from the last saved population"):
        ad.load("old").model()
