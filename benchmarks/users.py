"""What a user writes and types, with its defaults, against the bare engine."""

import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from report import Report
from timing import Run, costs, rate

import ad_mesa as ad
from ad_mesa.models import Branching, Lorenz
from ad_mesa.support.types import Floats

ROUNDS = 3
LARGE_RUN = "run branching --algorithm gillespie --set k0=20000 --until 300 --seed 1"


def derived_bounds(report: Report) -> None:
    def contest(competitor: Floats, focal: Floats) -> float:
        """Champagnat, Ferrière and Méléard 2006."""
        return 2 * (1 - 1 / (1 + 1.2 * math.exp(-4 * (focal[0] - competitor[0]))))

    def champagnat(n: int, kernel: Any) -> Run:
        mutation = ad.GaussianMutation(0.03, probability=0.1)
        ecology = ad.Ecology(kernel, n / 2.5, mutation, birth=lambda x: 4 - x[0], bounds=(0, 4))
        return ad.EvolutionModel(ecology, np.full(n, 1.2), rng=1).scheduler.run

    for n in (500, 25_000):
        kernels = {"declared": ad.Kernel(contest, bound=2), "derived": contest}
        cost = costs({name: champagnat(n, kernel) for name, kernel in kernels.items()}, 20_000)
        what = f"a kernel with no declared bound: cost against the same with one, N = {n:,}"
        report.add(what, cost["derived"] / cost["declared"], most=1.3, note=rate(cost["derived"]))

    def lorenz(n: int) -> Run:
        scheduler = Lorenz(k0=n, algorithm="gillespie", rng=1).scheduler
        scheduler.run(until=200.0)
        return scheduler.run

    cost = costs({"small": lorenz(300), "large": lorenz(20_000)}, 20_000)
    what = "Lorenz under gillespie: cost of an event, N = 20,000 against 300"
    report.add(what, cost["large"] / cost["small"], most=2, note=rate(cost["large"]))


def seconds(work: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    began = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - began


def python(*arguments: str) -> float:
    """The seconds that a whole process takes. It keeps its bytecode, as installed libraries do."""
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    line = [sys.executable, *arguments]
    return seconds(subprocess.run, line, check=True, capture_output=True, env=environment)


def command(line: str, out: Path) -> float:
    return python("-m", "ad_mesa", *line.split(), "--out", str(out), "--overwrite")


def whole_commands(report: Report, out: Path) -> None:
    short_run = "run branching --events 200"
    rounds = []
    for _ in range(ROUNDS + 1):  # the first fills the caches
        scheduler = Branching(k0=20_000, algorithm="gillespie", rng=1).scheduler
        rounds.append(
            [
                python("-c", "import mesa, numba, matplotlib.pyplot"),
                python("-m", "ad_mesa", "--help"),
                command(short_run, out),
                seconds(scheduler.run, until=300.0),
                command(LARGE_RUN, out),
            ]
        )
    imports, help_, start_up, bare, whole = np.transpose(rounds[1:])
    note = f"{rate(whole / scheduler.events)}, start-up included"
    what = "the large command, less start-up: cost against the bare engine"
    report.add(what, (whole - start_up) / bare, most=2, note=note)
    size = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
    report.add("  and the MB that it writes", size / 1e6, most=100)
    for what, cost, most in (("`--help`", help_, 0.2), ("a run of 200 events", start_up, 1.5)):
        what = f"{what}: cost against importing Mesa, Numba and pyplot"
        report.add(what, cost / imports, most=most, note=f"{np.median(cost):.2g} s")


def long_run(report: Report) -> None:
    events = 10**7
    rounds = []
    for seed in range(ROUNDS):
        model, twin = (Branching(algorithm="gillespie", rng=seed) for _ in range(2))
        with warnings.catch_warnings(action="ignore"):  # of the longer steps
            rounds.append([seconds(model.run, events), seconds(twin.scheduler.run, events)])
    recorded, bare = np.transpose(rounds)
    what = "`model.run` on `Branching`, gillespie, 10⁷ events: cost against the bare engine"
    report.add(what, recorded / bare, most=3, note=rate(recorded / events))


def measure(report: Report) -> None:
    derived_bounds(report)
    with tempfile.TemporaryDirectory() as folder:
        whole_commands(report, Path(folder))
    long_run(report)


if __name__ == "__main__":
    table = Report()
    measure(table)
    table.finish()
