"""This checkout against earlier releases. Without git's history, these rows are left out."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from baseline import SIGMA_ALPHA, SIGMA_K, WIDTH
from report import Report
from timing import Run, costs, rate
from workloads import spread_out

ROOT = Path(__file__).parents[1]
COMMITS = {"0.1.0": "8df0fda", "0.2.0": "59958de"}
ROUNDS = 3

# Each of these defines `run(count)`, in a process of its own.
_W = """
ecology = ad.Ecology(ad.GaussianKernel({}), ad.GaussianCapacity(200, {}), ad.UniformMutation({}))
run = ad.EvolutionModel(ecology, {}, rng=2).scheduler.run
"""
_V = """
def contest(rival, x):
    return 2 * (1 - 1 / (1 + 1.2 * math.exp(-4 * (x[0] - rival[0]))))
ecology = ad.models.growing.contests(0, 300, max_age=None).replace(competition=contest)
run = ad.EvolutionModel(ecology, [2.5] * 900, rng=1).scheduler.run
run(until=300)
"""
_REPLICATES = """
ecology = ad.Ecology(birth=0.1, mortality=0.11)
def run(count):
    for seed in range(count):
        ad.EvolutionModel(ecology, [0.0] * 100, rng=seed).scheduler.run(until=50)
"""
_WORKER = """
import math, sys
import ad_mesa as ad
{}
for line in sys.stdin:
    print(run(int(line)), flush=True)
"""


class Tree:
    """One version of the package, with caches of its own that start empty."""

    def __init__(self, source: Path, scratch: Path):
        self._scratch = scratch
        self._cache = scratch / "numba"
        self._environment = {**os.environ, "PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": ""}
        self._environment["NUMBA_CACHE_DIR"] = str(self._cache)

    def cpu_seconds(self, *arguments: str, is_first: bool = False) -> float:
        """Those of a whole Python process. For a first run, nothing has been compiled."""
        if is_first:
            shutil.rmtree(self._cache, ignore_errors=True)
        before = sum(os.times()[2:4])
        line = [sys.executable, *arguments]
        subprocess.run(
            line, check=True, capture_output=True, cwd=self._scratch, env=self._environment
        )
        return sum(os.times()[2:4]) - before

    @contextlib.contextmanager
    def worker(self, script: str) -> Iterator[Run]:
        line = [sys.executable, "-c", _WORKER.format(script)]
        pipe = subprocess.PIPE
        options = {"text": True, "cwd": self._scratch, "env": self._environment}
        with subprocess.Popen(line, stdin=pipe, stdout=pipe, **options) as process:  # type: ignore[call-overload]

            def run(count: int) -> None:
                print(count, file=process.stdin, flush=True)
                assert process.stdout.readline()

            yield run


def _tree(name: str, folder: Path) -> Tree | None:
    """A release, or else this checkout. The gallery is put where an installed package has it."""
    source = folder / name / "source"
    source.mkdir(parents=True)
    if name in COMMITS:
        archive = subprocess.run(["git", "archive", COMMITS[name]], cwd=ROOT, capture_output=True)
        if archive.returncode:
            return None
        (folder / "release.tar").write_bytes(archive.stdout)
        shutil.unpack_archive(folder / "release.tar", source)
    else:
        for part in ("ad_mesa", "models"):
            shutil.copytree(
                ROOT / part, source / part, ignore=shutil.ignore_patterns("__pycache__")
            )
    if (source / "models").exists() and not (source / "ad_mesa" / "models").exists():
        shutil.move(source / "models", source / "ad_mesa")
    return Tree(source, folder / name)


def first_runs(report: Report, release: Tree, present: Tree) -> None:
    example = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"))[0]
    command = "-m", "ad_mesa"
    cases = {
        "the README's example": (("-c", example), 0.34),
        "`make run`": ((*command, "figure", "1"), 0.4),
        "`ad-mesa run speciation`, the most to compile": ((*command, "run", "speciation"), 1),
    }
    for tree in (release, present):  # an installed package has its bytecode
        tree.cpu_seconds("-m", "compileall", "-q", "source/ad_mesa")
    for name, (arguments, most) in cases.items():
        old, new = (tree.cpu_seconds(*arguments, is_first=True) for tree in (release, present))
        what = f"{name}, with nothing compiled: CPU time against release 0.2.0"
        report.add(what, new / old, most=most, note=f"{new:.0f} s")


def many_steps(report: Report, release: Tree, present: Tree) -> None:
    line = "-m ad_mesa run branching --algorithm gillespie --seed 1 --out run --overwrite"

    def less_start_up(tree: Tree) -> float:
        goals = "--until 1000", "--events 200"
        whole, start_up = (tree.cpu_seconds(*f"{line} {goal}".split()) for goal in goals)
        return whole - start_up

    rounds = [list(map(less_start_up, (release, present))) for _ in range(1 + ROUNDS)]
    old, new = np.transpose(rounds[1:])
    what = "`run branching --algorithm gillespie --until 1000`, less start-up: likewise"
    report.add(what, new / old, most=1, note=f"{np.median(new):.2g} s")


def _in_turns(release: Tree, present: Tree, script: str, least: int) -> tuple:
    with release.worker(script) as old, present.worker(script) as new:
        cost = costs({"old": old, "new": new}, least)
    return cost["new"] / cost["old"], cost["new"]


def measure(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        first, second, present = (_tree(name, Path(folder)) for name in (*COMMITS, "present"))
        if not (first and second and present):
            return
        first_runs(report, second, present)
        many_steps(report, second, present)
        ratio, seconds = _in_turns(second, present, _REPLICATES, 20)
        what = "a replicate of a small model: cost against release 0.2.0"
        report.add(what, ratio, most=0.6, note=f"{1e3 * np.median(seconds):.2g} ms")
        ratio, seconds = _in_turns(second, present, _V, 200_000)
        what = "workload V: speed against release 0.2.0"
        report.add(what, 1 / ratio, least=0.9, note=rate(seconds))
        script = _W.format(SIGMA_ALPHA, SIGMA_K, WIDTH, spread_out(200).tolist())
        ratio, seconds = _in_turns(first, present, script, 200_000)
        what = "workload W: cost of an event against release 0.1.0, K0 = 200"
        report.add(what, ratio, most=1.05, note=rate(seconds))


if __name__ == "__main__":
    table = Report()
    measure(table)
    table.finish()
