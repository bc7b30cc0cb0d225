"""Sweeps give the same table wherever and in whatever order they run."""

import contextlib
import hashlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ad_mesa as ad
from ad_mesa.analysis.lineages.trees import CoarseStepsDoubt
from ad_mesa.inputs import description
from ad_mesa.models import Branching
from ad_mesa.sweeps import workers
from ad_mesa.sweeps.replicates import run_one
from tests.support.browsing import free_port

SMALL = {"parameters": {"k0": 40}, "events": 6000, "replicates": 3, "progress": False}
OWN_MODEL = """
import math, os, time, warnings
import ad_mesa as ad

class Mine(ad.EvolutionModel):
    def __init__(self, width=1.0, mishap="none", **options):
        if gate := os.environ.get("TEST_GATE"):  # a few runs pass, and the rest wait for the test
            open(f"{gate}/{options['rng']}", "w").close()
            while len(os.listdir(gate)) > 8 and not os.path.exists(f"{gate}/open"):
                time.sleep(0.02)
        if mishap == "crash":
            os._exit(9)
        if mishap.startswith("="):
            raise RuntimeError("as planned")
        kernel = ad.Kernel(lambda c, f: math.exp(-(c[0] - f[0]) ** 2 / width), bound=1)
        super().__init__(ad.Ecology(kernel, 30, ad.UniformMutation(0.1)), [0.0] * 30, **options)
"""


def lines_in(folder):
    path = Path(folder) / "runs.jsonl"
    return len(path.read_bytes().splitlines()) if path.exists() else 0


@pytest.mark.slow
def test_results_depend_on_neither_workers_nor_order_nor_extension(tmp_path, monkeypatch):
    whole = ad.sweep("branching", {"sigma_alpha": [0.5, 1, 3]}, workers=1, **SMALL)
    assert whole["seed"].nunique() == 9
    out = tmp_path / "out"
    ad.sweep(
        Branching, {"sigma_alpha": [3.0, 0.5]}, workers=2, out=out, **{**SMALL, "replicates": 2}
    )
    with (out / "runs.jsonl").open("a") as file:
        file.write('{"a line that a kill cut sh')
    # A further parameter at its default value changes no seed either.
    grid = {"sigma_k": [2], "sigma_alpha": np.array([1.0, 3.0, 0.5])}
    pd.testing.assert_frame_equal(
        ad.sweep("branching", grid, out=out, **SMALL), whole, check_exact=True
    )
    pd.testing.assert_frame_equal(pd.read_parquet(out / "results.parquet"), whole)
    assert lines_in(out) == 10
    monkeypatch.setattr(workers, "_completed", None)
    pd.testing.assert_frame_equal(ad.sweep("branching", grid, out=out, **SMALL), whole)
    with pytest.raises(FileExistsError, match="another seed"):
        ad.sweep("branching", grid, out=out, seed=1, **SMALL)

    for row in whole.itertuples():  # each row is what that seed gives alone
        model = Branching(sigma_alpha=row.sigma_alpha, k0=40, rng=row.seed)
        model.run(events=6000)
        first = ad.analysis.branch_tree(model).first_branching
        assert (row.N, row.var_0, row.events) == (
            model.scheduler.size,
            model.scheduler.traits.var(),
            6000,
        )
        assert row.branched == (first is not None) == (row.sigma_alpha < 2)
        np.testing.assert_equal(
            row.first_branching_events, first["events"] if row.branched else np.nan
        )


@pytest.mark.slow
def test_failures_and_crashes_stop_no_other_run(cli):
    Path("mine.py").write_text(OWN_MODEL)
    line = "sweep mine.py --vary mishap=none,crash,=1+1 --replicates 2 --events 600 --out out --csv"
    assert "6 runs, of which 4 failed" in cli(line + " --trajectories")
    results = pd.read_parquet("out/results.parquet").set_index("mishap")
    assert results["error"]["=1+1"].tolist() == ["RuntimeError: as planned"] * 2
    assert results["error"]["crash"].str.startswith("WorkerDied").all()
    assert results["events"]["none"].tolist() == [600, 600]
    assert "'=1+1" in set(pd.read_csv("out/results.csv")["mishap"])
    paths = pd.read_parquet("out/trajectories.parquet")
    assert paths.query("events == 600")["N"].tolist() == results["N"]["none"].tolist()
    assert len(paths) == 6 and Path("out/results.png").exists()
    cli(line)
    assert lines_in("out") == 6
    cli(line.replace("crash,", "") + " --retry-failed")
    assert lines_in("out") == 8 and len(pd.read_parquet("out/results.parquet")) == 6


def test_a_class_made_on_the_spot_and_dimensions_that_vary(tmp_path):
    class Local(ad.EvolutionModel):
        def __init__(self, d=1, **options):
            super().__init__(ad.Ecology(ad.GaussianKernel(1), 9), np.ones((9, d)), **options)

    results = ad.sweep(Local, {"d": [1, 2]}, events=90, workers=1, out=tmp_path, trajectories=True)
    np.testing.assert_array_equal(results["mean_1"], [np.nan, 1])
    np.testing.assert_array_equal(
        pd.read_parquet(tmp_path / "trajectories.parquet")["mean_1"], [np.nan, np.nan, 1, 1]
    )


@pytest.mark.slow
def test_ctrl_c_keeps_the_finished_runs(cli, tmp_path_factory):
    Path("mine.py").write_text(OWN_MODEL)
    line = "sweep mine.py --replicates 30 --events 300 --workers 1 --out out"
    with subprocess.Popen(
        [sys.executable, "-m", "ad_mesa", *line.split()],
        stderr=subprocess.PIPE,
        text=True,
        env={**os.environ, "TEST_GATE": str(tmp_path_factory.mktemp("gate"))},
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while lines_in("out") < 3:
            assert process.poll() is None
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        printed = process.communicate(timeout=600)[1]
    assert "The same command does the rest" in printed and "Traceback" not in printed
    assert 3 <= len(pd.read_parquet("out/results.parquet")) < 30
    assert "30 runs, of which 0 failed" in cli(line)
    assert lines_in("out") == 30


WARNS = OWN_MODEL.replace(
    "        if mishap ==",
    '        warnings.warn(f"width {width}"); time.sleep(0.05)\n        if mishap ==',
)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("processes", [True, False])
@pytest.mark.slow
def test_on_dask_a_crash_fails_alone_and_warnings_stay_with_their_run(tmp_path, processes):
    from distributed import Client

    (tmp_path / "mine.py").write_text(WARNS)
    grid = {"mishap": ["none", "crash"], "width": [1.0, 2.0, 3.0]}
    local = {"host": "127.0.0.1", "dashboard_address": None, "set_as_default": False}
    with Client(
        n_workers=1, threads_per_worker=2, protocol="tcp://", processes=processes, **local
    ) as client:
        rows = ad.sweep(tmp_path / "mine.py", grid, events=100, scheduler=client)
    assert rows["error"].notna().tolist() == (rows["mishap"] == "crash").tolist()
    sound = rows.query("mishap == 'none'")
    assert sound["warning"].tolist() == [f"width {width}" for width in sound["width"]]


def test_a_cluster_with_no_workers_is_reported():
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": None, "set_as_default": False}
    with Client(n_workers=0, **local) as client, warnings.catch_warnings():
        warnings.filterwarnings("error", ".*has no workers")
        with pytest.raises(UserWarning, match="has no workers"):
            ad.sweep("branching", events=100, scheduler=client)


@pytest.mark.slow
def test_a_real_dask_cluster_that_loses_a_worker(cli, tmp_path_factory):
    from distributed import Client

    port, elsewhere = free_port(), tmp_path_factory.mktemp("cluster")
    address, dask = f"tcp://127.0.0.1:{port}", [sys.executable, "-m", "dask"]
    quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [[*dask, "scheduler", "--port", str(port), *quiet]]
    commands += [[*dask, "worker", address, "--nthreads", "1", "--no-nanny", *quiet]] * 2
    Path("mine.py").write_text(OWN_MODEL)
    line = "sweep mine.py --vary width=0.1,1 --replicates 15 --events 3000"
    cli(f"{line} --workers 2 --out local")
    with contextlib.ExitStack() as stack:
        gate = tmp_path_factory.mktemp("gate")
        apart = {"cwd": elsewhere, "env": {**os.environ, "TEST_GATE": str(gate)}}
        processes = [
            stack.enter_context(subprocess.Popen(each, stderr=subprocess.DEVNULL, **apart))
            for each in commands
        ]
        for process in processes:
            stack.callback(process.kill)
        client = stack.enter_context(Client(address, timeout=600, set_as_default=False))
        client.wait_for_workers(2, timeout=600)
        when_killed = []

        def sabotage():
            while lines_in("far") < 5:
                time.sleep(0.01)
            Path("mine.py").unlink()  # no worker can be reading it from a shared disk
            processes[1].kill()
            when_killed.append(lines_in("far"))
            (gate / "open").touch()

        threading.Thread(target=sabotage, daemon=True).start()
        cli(f"{line} --scheduler {address} --out far")
        assert when_killed[0] < 30
        local, far = (pd.read_parquet(f"{out}/results.parquet") for out in ("local", "far"))
        pd.testing.assert_frame_equal(far, local, check_exact=True)
        assert far["error"].isna().all()
        through_client = ad.sweep("branching", scheduler=client, **SMALL)
    pd.testing.assert_frame_equal(through_client, ad.sweep("branching", workers=1, **SMALL))


@pytest.fixture
def in_this_process(monkeypatch):
    def locally(job, tasks, workers):
        return ((task, run_one(job, task[0], task[2])) for task in tasks)

    monkeypatch.setattr(workers, "locally", locally)


def test_the_annotations_of_python_3_14_are_no_part_of_a_models_code(in_this_process, tmp_path):
    class Annotated(Branching):
        events_per_step: int = 5

    before = description(Annotated)
    Annotated.__annotate_func__ = lambda format: {"events_per_step": int}
    Annotated.__annotations_cache__ = {"events_per_step": int}
    assert description(Annotated) == before

    # A sweep that release 0.2.0 began there counted the function, and goes on.
    ad.sweep(Annotated, events=0, out=tmp_path)
    record = json.loads((tmp_path / "sweep.json").read_text())
    counted = description(Annotated, ["observables"], ["__annotate_func__"])
    assert counted != description(Annotated, ["observables"])
    record["model_code"] = hashlib.sha256(counted.encode()).hexdigest()[:16]
    (tmp_path / "sweep.json").write_text(json.dumps(record))
    assert len(ad.sweep(Annotated, events=0, replicates=2, out=tmp_path)) == 2


def test_a_sweep_warns_of_coarse_steps_whatever_the_words(in_this_process, monkeypatch, tmp_path):
    doubts = [CoarseStepsDoubt("Other words.")]
    monkeypatch.setattr(
        "ad_mesa.analysis.lineages.tracking.PeakTracker.doubts", lambda self: doubts
    )
    for _ in ("made", "read from the folder"):
        with pytest.warns(UserWarning, match="too far apart to tell the branches in 1 of 1"):
            ad.sweep("branching", events=0, out=tmp_path)
