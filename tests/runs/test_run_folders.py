"""Runs on disk: what they hold, and that nothing can make them lose or change it."""

import errno
import math
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ad_mesa as ad
from ad_mesa.inputs.specification import ModelSpec
from ad_mesa.models import Branching
from ad_mesa.runs import files, running, writing
from ad_mesa.runs.driver import Goal
from tests.support.folders import OWN_MODEL, assert_same_rows
from tests.support.oracle import history

SMALL = "run branching --seed 3 --set k0=30"


@pytest.fixture
def saving_often(monkeypatch):
    """Saves fall by the count of rows alone, and so at the same steps on any machine."""
    monkeypatch.setattr(writing, "SAVE_CELLS", 2000)
    monkeypatch.setattr(writing, "SAVE_SECONDS", math.inf)


def test_a_saved_run_equals_the_live_one(cli, saving_often):
    assert "first branching at" in cli(f"{SMALL} --events 6100 --out out --csv --ancestry")
    run, live = ad.load("out"), Branching(k0=30, rng=3, ancestry=True)
    live.run(events=6100)
    assert run.log.parts > 2 and Path("out/overview.png").exists()
    pd.testing.assert_frame_equal(run.summary, live.datacollector.get_model_vars_dataframe())
    pd.testing.assert_frame_equal(run.individuals, ad.analysis.individuals(live))
    pd.testing.assert_frame_equal(pd.read_parquet("out/individuals.parquet"), run.individuals)
    from_csv = pd.read_csv("out/individuals.csv", engine="pyarrow")
    pd.testing.assert_frame_equal(from_csv, run.individuals, check_dtype=False, check_exact=True)
    pd.testing.assert_frame_equal(
        ad.analysis.branch_tree(run).paths, ad.analysis.branch_tree(live).paths
    )
    assert ad.analysis.to_newick(run) == ad.analysis.to_newick(live)
    assert (run.record["seed"], run.record["parameters"]["sigma_alpha"]) == (3, 0.75)
    revived = run.model()
    for model in (revived, live):
        model.step()
        model.step()
    assert (revived.steps, history(revived.scheduler)) == (live.steps, history(live.scheduler))


@pytest.mark.parametrize(
    ("model", "first", "then"),
    [
        ("branching --set k0=30", "--events 1000", "--events 3000"),
        ("branching --algorithm gillespie --set time_per_step=0.5", "--until 2", "--until 5"),
        ("islands --set migration=0.1", "--until 3", "--until 6"),
        ("mine.py --set width=0.5", "--events 180", "--events 900"),
    ],
)
def test_a_run_can_be_extended(cli, model, first, then):
    Path("mine.py").write_text(OWN_MODEL)
    cli(f"run {model} --seed 1 {then} --out whole")
    cli(f"run {model} --seed 1 {first} --out cut")
    Path("mine.py").unlink()  # the folder has its own copy
    cli(f"resume cut {then}")
    cli("resume cut")
    assert_same_rows("whole", "cut")
    assert "already past" in cli(f"resume cut {first}", status=1)


def die_at_a_write(spec, goal, folder, writes):
    """Start or resume in a forked process, which is killed at one of its steps on the disk.

    Each file is flushed and then renamed, so the kill falls before, within or after a save.
    """
    if (child := os.fork()) == 0:
        try:
            left = iter(range(writes))

            def mortal(function):
                def call(*arguments):
                    if next(left, None) is None:
                        os.kill(os.getpid(), signal.SIGKILL)
                    return function(*arguments)

                return call

            os.fsync, os.replace = mortal(os.fsync), mortal(os.replace)
            if (folder / "run.json").exists():
                running.resume(folder, None, lambda driver: None)
            else:
                running.start(spec, goal, folder, lambda driver: None)
        finally:
            os._exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("algorithm", ["gillespie", "max-death", "paired"])
@pytest.mark.slow
def test_twenty_kills_change_no_row(tmp_path, saving_often, algorithm):
    spec = ModelSpec(
        "branching", seed=1, parameters={"algorithm": algorithm, "k0": 60.0, "ancestry": True}
    )
    goal, killed, pieces = Goal(events=50_100), tmp_path / "killed", set()
    whole = running.start(spec, goal, tmp_path / "whole", lambda driver: None)
    for writes in np.random.default_rng(0).permutation(np.arange(4, 24)):
        die_at_a_write(spec, goal, killed, writes)
        pieces.add(ad.load(killed).log.parts)
    assert len(pieces) > 10  # the kills fell all along the run
    resumed = running.resume(killed, None, lambda driver: None)
    assert_same_rows(whole.path, killed)
    pd.testing.assert_frame_equal(ad.analysis.ancestry(resumed), ad.analysis.ancestry(whole))


@pytest.mark.parametrize("algorithm", ["gillespie", "max-death"])
def test_a_checkpoint_within_a_long_step(tmp_path, monkeypatch, algorithm):
    spec = ModelSpec("branching", parameters={"algorithm": algorithm, "events_per_step": 300_000})
    goal, calls = Goal(events=600_000), iter(range(3))
    running.start(spec, goal, tmp_path / "whole", lambda driver: None)
    monkeypatch.setattr(writing, "SAVE_SECONDS", -1)
    monkeypatch.setattr("ad_mesa.engine.engine._SLICE_SECONDS", math.inf)  # slices go by counts
    with pytest.raises(StopIteration):
        running.start(spec, goal, tmp_path / "cut", lambda driver: next(calls))
    assert ad.load(tmp_path / "cut").summary["events"].tolist() == [0]
    assert 0 < ad.load(tmp_path / "cut").model().scheduler.events < 300_000
    running.resume(tmp_path / "cut", None, lambda driver: None)
    assert_same_rows(tmp_path / "whole", tmp_path / "cut")


@pytest.mark.slow
def test_ctrl_c_saves_says_so_and_frees_the_folder(cli):
    small = f"{SMALL} --set events_per_step=200"
    command = [sys.executable, "-m", "ad_mesa", *f"{small} --events 1e12 --out cut".split()]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while not list(Path("cut").glob("checkpoint*")):
                assert process.poll() is None
                time.sleep(0.05)
            assert "Another process is writing" in cli("resume cut", status=1)
            assert "Another process is writing" in cli(f"{SMALL} --out cut --overwrite", status=1)
            process.send_signal(signal.SIGINT)
            assert "ad-mesa resume cut" in process.communicate(timeout=600)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert "unfinished" in cli("plot cut --format svg")
    events = ad.load("cut").summary["events"].iloc[-1] + 1000
    cli(f"resume cut --events {events}")
    cli(f"{small} --events {events} --out whole")
    assert_same_rows("whole", "cut")


@pytest.mark.parametrize("writes", [3, 4, 5, 9, 10, 11])
def test_a_full_disk_loses_nothing(cli, saving_often, monkeypatch, writes):
    cli(f"{SMALL} --events 6000 --out whole")
    left = iter(range(writes))

    def fsync(_):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        printed = cli(f"{SMALL} --events 6000 --out cut", status=1)
    assert "No space left" in printed and "ad-mesa resume cut" in printed
    assert not list(Path("cut").rglob("*.partial"))
    cli("resume cut")
    assert_same_rows("whole", "cut")


@pytest.mark.slow
def test_a_write_that_the_system_cuts_short(cli):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    cli(f"{SMALL} --events 40000 --out whole")
    command = [sys.executable, "-m", "ad_mesa", *f"{SMALL} --events 40000 --out cut".split()]
    result = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit)
    assert result.returncode == 1 and "File too large" in result.stderr
    assert "Traceback" not in result.stderr
    cli("resume cut")
    assert_same_rows("whole", "cut")


@pytest.mark.parametrize("how_many", [1, 2])
@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:300] + b"\xff" * 9 + b[309:], lambda b: b""]
)
def test_a_damaged_checkpoint_loses_nothing(cli, saving_often, how_many, damage):
    cli(f"{SMALL} --events 6000 --out whole")
    cli(f"{SMALL} --events 4000 --out cut")
    for path in sorted(Path("cut").glob("checkpoint*"))[-how_many:]:
        path.write_bytes(damage(path.read_bytes()))
    assert cli("resume cut --events 6000").count("is damaged") == how_many
    assert_same_rows("whole", "cut")


@pytest.mark.parametrize("stray", ["[np.random.normal(), 0]", "[0, np.random.normal()]"])
def test_a_model_that_cannot_be_replayed_is_not_continued(cli, stray):
    """Everyone is moved, so that no history can lose the trace. The second trait is neutral."""
    one_moves = "self.random.choice(list(self.agents)).traits = self.rng.normal()"
    model = OWN_MODEL.replace(one_moves, f"self.agents.set('traits', {stray})")
    Path("mine.py").write_text(model.replace("[0.0] * 9", "np.zeros((9, 2))"))
    cli("run mine.py --seed 1 --events 180 --out out")
    before = ad.load("out").individuals
    assert "no longer reproduces" in cli("resume out --events 900", status=1)
    pd.testing.assert_frame_equal(ad.load("out").individuals, before)


def test_a_changed_import_is_noticed(cli, monkeypatch):
    Path("site_values.py").write_text("K = 30")
    Path("imports.py").write_text(
        "import ad_mesa as ad, site_values\n"
        "class Mine(ad.EvolutionModel):\n"
        "    def __init__(self, **options):\n"
        "        ecology = ad.Ecology(ad.GaussianKernel(1), site_values.K)\n"
        "        super().__init__(ecology, [0, 0], **options)\n"
    )
    cli("run imports.py --events 100 --out out")
    cli("sweep imports.py --events 100 --replicates 1 --workers 1 --out swept")
    monkeypatch.setattr("site_values.K", 90)
    assert "ecology or founders differ" in cli("resume out --events 200", status=1)
    assert "another model code" in cli(
        "sweep imports.py --events 100 --replicates 1 --out swept", status=1
    )


@pytest.mark.parametrize(
    "step",
    [
        "self.datacollector.collect(self); self.scheduler.run(events=90)",
        "super().step(); next(iter(self.agents)).remove()",
    ],
)
def test_models_that_collect_first_or_edit_last(cli, step):
    Path("mine.py").write_text(OWN_MODEL.replace("super().step()", step))
    cli("run mine.py --seed 1 --events 450 --out whole")
    assert "After 180 events" in cli("run mine.py --seed 1 --events 180 --out cut")
    cli("resume cut --events 450")
    assert_same_rows("whole", "cut")


def test_the_population_limit_keeps_the_data_and_can_be_raised(cli):
    assert "max_population=45" in cli(
        f"{SMALL} --events 6000 --set max_population=45 --out cut", status=1
    )
    assert ad.load("cut").record["status"] == "failed" and len(ad.load("cut").summary) > 1
    cli("resume cut --max-population 500")
    cli(f"{SMALL} --events 6000 --out whole")
    assert_same_rows("whole", "cut")


def test_nothing_is_overwritten_unasked(cli):
    cli(f"{SMALL} --events 400 --out out")
    Path("out/notes.txt").write_text("mine")
    assert "already holds a result" in cli(f"{SMALL} --events 200 --out out", status=1)
    assert "must be above 0" in cli(f"{SMALL} --set sigma_k=0 --out out --overwrite", status=1)
    assert len(ad.load("out").summary) == 3
    cli(f"{SMALL} --events 200 --out out --overwrite")
    assert len(ad.load("out").summary) == 2 and Path("out/notes.txt").exists()
    assert "results/branching\n" in cli(f"{SMALL} --events 0")
    assert "results/branching-2\n" in cli(f"{SMALL} --events 0")


def test_loading_and_plotting_run_no_code_and_text_stays_text(cli):
    Path("$x^$.py").write_text(OWN_MODEL + "# another text, so that it is run afresh")
    cli("run '$x^$.py' --events 180 --out out --csv")
    assert set(pd.read_csv("out/individuals.csv")["'@tag"]) == {"'=SUM(A1)"}
    Path("out/model-source.py").write_text("open('ran again', 'w')")
    assert set(ad.load("out").individuals["@tag"]) == {"=SUM(A1)"}
    cli("plot out --format pdf --animate")
    assert not Path("ran again").exists()
    assert Path("out/overview.gif").read_bytes().startswith(b"GIF")


def test_folders_that_cannot_be_read_say_why(cli):
    assert "has no run.json" in cli("resume nowhere", status=1)
    assert not Path("nowhere").exists()
    cli(f"{SMALL} --events 200 --out out")
    Path("out/individuals.parquet/part-000000.parquet").write_bytes(b"x")
    assert "part-000000.parquet is missing or damaged" in cli("plot out", status=1)
    files.write_json(Path("out/run.json"), {"format_version": 3})
    assert "Upgrade ad-mesa" in cli("plot out", status=1)


def test_a_run_that_is_stopped_while_it_compiles_leaves_no_folder(cli, monkeypatch, tmp_path):
    def interrupt(signature):
        raise KeyboardInterrupt

    monkeypatch.setattr("ad_mesa.engine.thinning.run.compile", interrupt)
    cli("run branching --algorithm gillespie --out first", status=130)
    assert list(tmp_path.iterdir()) == []
