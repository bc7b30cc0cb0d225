"""A long run takes longer steps, unless the user chose their length. The limits are scaled down."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ad_mesa as ad
from ad_mesa.models import Branching, Seasons
from ad_mesa.runs import size_forecast, writing
from ad_mesa.runs.driver import Driver
from ad_mesa.simulation import pacing

LONGER = "takes longer ones"
RUN = "run branching --algorithm gillespie --seed 1"


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(pacing, "MOST_ROWS", 50_000)
    monkeypatch.setattr(pacing, "_ROWS_AIMED_AT", 30_000)


def summary(model):
    return model.datacollector.get_model_vars_dataframe()


@pytest.mark.parametrize(
    "goal", [{"events": 400_000}, {"until": 500}, {"events": 10**9, "until": 500}]
)
def test_a_long_run_records_less_and_has_the_same_history(goal):
    model, twin = (Branching(algorithm="gillespie", rng=1) for _ in range(2))
    with pytest.warns(UserWarning, match=LONGER) as said:
        model.run(**goal)
    twin.scheduler.run(**goal)
    assert len(said) == 1
    assert 20_000 < summary(model)["N"].sum() < 50_000
    np.testing.assert_array_equal(model.scheduler.traits, twin.scheduler.traits)
    model.step()
    assert model.scheduler.events == twin.scheduler.events + 200


@pytest.mark.parametrize("until", [500, 700, 1000])
def test_longer_steps_record_every_season(until):
    model = Seasons(k=500, rng=1)
    with pytest.warns(UserWarning, match=LONGER):
        model.run(until=until)
    seasons = np.sort(summary(model)["time"] % 1)
    assert np.diff(seasons, append=seasons[0] + 1).max() < 4 / len(seasons)


class Chosen(Branching):
    events_per_step = 200


class OwnStep(Branching):
    def step(self):
        super().step()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (Branching, {"events_per_step": 200}),
        (Branching, {"record_individuals": False}),
        (Chosen, {}),
        (OwnStep, {}),
    ],
)
def test_steps_that_were_chosen_or_that_matter_are_kept(cls, options):
    model = cls(algorithm="gillespie", rng=1, **options)
    model.run(events=60_000)
    assert model.steps == 300


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("change", "founders", "goal"),
    [({"mortality": 1.2}, 200, {"until": 1e9}), ({"capacity": 20}, 1000, {"events": 10**6})],
    ids=["dies out", "shrinks"],
)
def test_a_run_that_turns_out_small_keeps_its_steps(change, founders, goal):
    ecology = ad.Ecology(ad.GaussianKernel(1), 200).replace(**change)
    options = [{}, {"events_per_step": 10 * founders}]
    models = [ad.EvolutionModel(ecology, np.zeros(founders), rng=1, **each) for each in options]
    for model in models:
        model.run(**goal)
    pd.testing.assert_frame_equal(*map(summary, models))


def interrupt_at(monkeypatch, step):
    original = Driver.step

    def stepping(driver, goal):
        if driver.model.steps == step:
            monkeypatch.setattr(Driver, "step", original)
            raise KeyboardInterrupt
        return original(driver, goal)

    monkeypatch.setattr(Driver, "step", stepping)


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize("checkpoints", [True, False])
def test_a_resumed_run_takes_the_same_long_steps(cli, monkeypatch, checkpoints):
    assert LONGER in cli(f"{RUN} --until 500 --out whole")
    monkeypatch.setattr(writing, "SAVE_CELLS", 20_000)
    interrupt_at(monkeypatch, 30)
    cli(f"{RUN} --until 500 --out cut", status=130)
    for path in [] if checkpoints else Path("cut").glob("checkpoint*"):
        path.unlink()
    cli("resume cut")
    pd.testing.assert_frame_equal(ad.load("cut").summary, ad.load("whole").summary)


def test_a_goal_that_was_left_is_replayed_as_far_as_it_was_followed(cli, monkeypatch):
    interrupt_at(monkeypatch, 30)
    cli(f"{RUN} --until 500 --out out", status=130)
    cli("resume out --until 900")
    for path in Path("out").glob("checkpoint*"):
        path.unlink()
    assert ad.load("out").model().scheduler.events == ad.load("out").summary["events"].iloc[-1]


def test_a_folder_of_the_first_release_keeps_its_steps(cli):
    cli(f"{RUN} --events 1000 --out out")
    record = json.loads(Path("out/run.json").read_text())
    del record["paced"]
    Path("out/run.json").write_text(json.dumps(record))
    cli("resume out --events 60000")
    assert len(ad.load("out").summary) == 301


def test_samples(cli):
    cli(f"{RUN} --until 10 --samples 3 --out time")
    assert ad.load("time").summary["time"].tolist() == pytest.approx([0, 10 / 3, 20 / 3, 10])
    cli(f"{RUN} --samples 4 --out events")
    assert ad.load("events").summary["events"].tolist() == [0, 15_000, 30_000, 45_000, 60_000]
    for line, cause in [
        (f"{RUN} --samples 0", "--samples must be"),
        (f"{RUN} --samples 3 --set events_per_step=5", "not both"),
        (f"{RUN} --samples 3 --events 5 --until 5", "one goal"),
        ("run harvest --samples 3", "a step of its own"),
    ]:
        assert cause in cli(line, status=1)


@pytest.mark.filterwarnings("always")
def test_a_run_says_beforehand_that_it_will_write_much(cli, monkeypatch):
    line = f"{RUN} --set k0=2000 --set sigma_alpha=3 --events 100000 --samples 50"
    assert "on course" not in cli(f"{line} --out quiet")
    size = sum(path.stat().st_size for path in Path("quiet/individuals.parquet").iterdir())
    monkeypatch.setattr(size_forecast, "LARGE", 2 * size)
    assert "on course" not in cli(f"{line} --out below")
    monkeypatch.setattr(size_forecast, "LARGE", size / 2)
    interrupt_at(monkeypatch, 1)
    assert cli(f"{line} --out above", status=130).count("on course to write") == 1


@pytest.mark.parametrize(
    ("line", "unwanted"),
    [
        ("--help", {"numpy", "mesa", "numba", "matplotlib"}),
        ("run --help", {"numpy", "mesa", "numba", "matplotlib"}),
        ("run branching --events 200", {"scipy.stats", "scipy.integrate", "solara", "loky"}),
    ],
)
def test_a_command_imports_only_what_it_needs(line, unwanted, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "ad_mesa", *line.split()]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    imported = {each.rpartition("|")[2].strip() for each in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & unwanted
