"""Environments and communities against workload W, with no bound declared."""

import math
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from baseline import SIGMA_ALPHA, SIGMA_K, WIDTH
from report import Report
from timing import Run, costs, rate
from workloads import ours, spread_out

import ad_mesa as ad
from ad_mesa import models
from ad_mesa.support.types import Floats

RELEASE = "8df0fda"
# Each model, the parameter that scales its population, its default, and the target against W.
MODELS: dict[str, tuple[Callable[..., Any], str, float, float]] = {
    "red-queen": (models.RedQueen, "area", 4, 3),
    "virulence": (models.Virulence, "hosts", 4000, 3),
    "soft-selection": (models.SoftSelection, "k", 2000, 3),
    "seasons": (models.Seasons, "k", 2000, 3),
    "stages": (models.Stages, "k", 400, 3),
    "chemostat": (models.Chemostat, "volume", 200, 6),
}
_WORKER = """
import sys
import ad_mesa as ad
ecology = ad.Ecology(ad.GaussianKernel({}), ad.GaussianCapacity(200, {}), ad.UniformMutation({}))
scheduler = ad.EvolutionModel(ecology, {}, rng=2).scheduler
for line in sys.stdin:
    print(scheduler.run(int(line)), flush=True)
"""


def _in_a_process(folder: Path) -> tuple[subprocess.Popen, Run]:
    """Workload W, with the package that is in this folder."""
    script = _WORKER.format(SIGMA_ALPHA, SIGMA_K, WIDTH, spread_out(200).tolist())
    pipe = subprocess.PIPE
    environment = {**os.environ, "PYTHONPATH": str(folder)}
    process = subprocess.Popen(
        [sys.executable, "-c", script],
        stdin=pipe,
        stdout=pipe,
        text=True,
        cwd=folder,
        env=environment,
    )

    def run(events: int) -> None:
        assert process.stdin and process.stdout
        print(events, file=process.stdin, flush=True)
        assert int(process.stdout.readline()) == events

    return process, run


def against_the_release(report: Report) -> None:
    """It is taken from git's history, so this row is left out where there is none."""
    root = Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", RELEASE, "ad_mesa"], cwd=root, capture_output=True)
    if archive.returncode:
        return
    with tempfile.TemporaryDirectory() as name:
        Path(name, "release.tar").write_bytes(archive.stdout)
        shutil.unpack_archive(Path(name, "release.tar"), name)
        workers = {"release": _in_a_process(Path(name)), "present": _in_a_process(root)}
        cost = costs({key: run for key, (_, run) in workers.items()}, 200_000)
        for process, _ in workers.values():
            process.communicate()
    what = "workload W: cost of an event against release 0.1.0, K0 = 200"
    report.add(what, cost["present"] / cost["release"], most=1, note=rate(cost["present"]))


def written_with_a_sum(report: Report) -> None:
    def kernel(competitor: Floats, focal: Floats) -> float:
        return math.exp(-((competitor[0] - focal[0]) ** 2) / (2 * SIGMA_ALPHA**2))

    ecology = ad.Ecology(
        mortality=lambda x, crowd: crowd / (200 * math.exp(-(x[0] ** 2) / (2 * SIGMA_K**2))),
        mutation=ad.UniformMutation(WIDTH),
        environment={"crowd": ad.Sum(kernel=kernel)},
    )
    with_a_sum = ad.EvolutionModel(ecology, spread_out(200), rng=2).scheduler.run
    cost = costs({"kernel": ours(200, kernel), "sum": with_a_sum}, 20_000)
    what = "W written with Sum(kernel=…): cost against W with a user's kernel"
    report.add(what, cost["sum"] / cost["kernel"], most=1.5, note=rate(cost["sum"]))


def gallery(report: Report) -> None:
    """Each from where its default run is at half time, and from a hundred copies of everyone."""
    for name, (cls, scale, default, target) in MODELS.items():
        small = cls(record_individuals=False, rng=1).scheduler
        small.run(until=min(cls.default_until / 2, 5000))  # type: ignore[attr-defined]
        founders = {key: each.traits.repeat(100, axis=0) for key, each in small.populations.items()}
        initial = founders or small.traits.repeat(100, axis=0)
        large = cls(
            **{scale: 100 * default}, initial=initial, record_individuals=False, rng=1
        ).scheduler
        large.run(until=3.0)
        cost = costs({"W": ours(200), "small": small.run, "large": large.run}, 100_000)
        what = f"`{name}`, N = {small.size:,}: cost of an event against W"
        report.add(what, cost["small"] / cost["W"], most=target, note=rate(cost["small"]))
        what = "  and at 100 times the population, against itself"
        report.add(what, cost["large"] / cost["small"], most=3, note=rate(cost["large"]))


def measure(report: Report) -> None:
    against_the_release(report)
    written_with_a_sum(report)
    gallery(report)


if __name__ == "__main__":
    table = Report()
    measure(table)
    table.finish()
