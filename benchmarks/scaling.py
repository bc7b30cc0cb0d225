"""Long runs, large clouds and sweeps: python benchmarks/scaling.py (Linux or macOS)"""

import os
import shlex
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd
from report import Report

import ad_mesa as ad


def command(line: str) -> tuple[float, int]:
    """The seconds that a whole ad-mesa command takes, and its largest process's peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        words = [sys.executable, "-m", "ad_mesa", *shlex.split(line), "--out", folder]
        _, status, usage = os.wait4(subprocess.Popen(words, stdout=subprocess.DEVNULL).pid, 0)
        if status:
            raise RuntimeError(f"ad-mesa {line} failed")
        return time.perf_counter() - began, usage.ru_maxrss


def tree_cost(n: int, d: int) -> float:
    """Seconds per individual to follow two dense clouds through six samples."""
    points = np.random.default_rng(0).normal(0, 0.2, (6 * n, d))
    points[::2] += 3 / np.sqrt(d)
    table = pd.DataFrame(points).add_prefix("trait_").assign(step=np.repeat(range(6), n))
    began = time.perf_counter()
    ad.analysis.branch_tree(table)
    return (time.perf_counter() - began) / n


if __name__ == "__main__":
    report = Report()
    run = "run branching --algorithm gillespie --seed 1 --ancestry --set events_per_step=2000"
    command(f"{run} --events 2000")  # fills the cache of machine code
    short, long = (command(f"{run} --events {events}")[1] for events in (2e6, 2e7))
    report.add("peak memory of `ad-mesa run`, 10,000 steps against 1,000", long / short, most=1.2)
    for d in (1, 3, 10):
        tree_cost(100, d)
        small = tree_cost(10**5, d)
        large = tree_cost(10**6, d)
        what = f"branch tree, d = {d}: cost per individual, N = 10⁶ against 10⁵"
        report.add(what, large / small, most=2, note=f"{large * 1e6 / 6:.2g} s a sample")
    for model in ("branching", "snowdrift", "two-kernel", "rescue"):
        ratio = command(f"analyze {model}")[0] / command(f"run {model} --seed 1")[0]
        report.add(f"`ad-mesa analyze {model}`: time against `ad-mesa run`", ratio, most=2)
    command("analyze seasons")  # compiles the theory
    for model in [
        "red-queen",
        "chemostat",
        "virulence",
        "soft-selection",
        "food-web",
        "suicide",
        "seasons",
        "stages",
    ]:
        seconds = command(f"analyze {model}")[0]
        report.add(
            f"`ad-mesa analyze {model}`: time against `analyze branching`",
            seconds / command("analyze branching")[0],
            most=4,
            note=f"{seconds:.1f} s",
        )
    sweep = "sweep branching --algorithm gillespie --set events_per_step=200000 --events 1.5e7"
    one, two = (command(f"{sweep} --replicates 40 --workers {k}")[0] for k in (1, 2))
    what = "sweep of 40 runs: speed of two workers against one"
    report.add(what, one / two, least=1.7, note=f"{one / 40:.2g} s a run, start-up included")
    few, many = (
        command(f"sweep branching --events 400 --replicates {k}")[1] for k in (1000, 10_000)
    )
    report.add("peak memory of a sweep, 10,000 short runs against 1,000", many / few, most=1.2)
    report.finish()
