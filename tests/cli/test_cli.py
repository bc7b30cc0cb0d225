"""The commands, as a user types them."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import ad_mesa as ad
from ad_mesa.models import GALLERY

ROOT = Path(__file__).parents[2]
HOST = """
import mesa
import ad_mesa as ad

class Pond(mesa.Model):
    def __init__(self, k: int, seed=None):
        super().__init__(rng=seed)
        ecology = ad.Ecology(ad.GaussianKernel(1), k, mortality=lambda x: 0.1 * x[0] ** 2)
        self.fish = ad.EventScheduler(self, ecology, [0.5] * k)

    def step(self):
        self.fish.run(events=10)
"""


@pytest.mark.parametrize("command", ["", "run", "resume", "sweep", "figure", "app"])
def test_help(cli, command):
    assert "Usage: ad-mesa" in cli(f"{command} --help")


def test_list(cli):
    assert [line.split()[0] for line in cli("list").splitlines()[: len(GALLERY)]] == list(GALLERY)
    assert "sigma_alpha=0.75" in cli("list branching")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run brnching", "Did you mean 'branching'"),
        ("run", "Name a model"),
        ("run branching --set sigma_alfa=1", "Did you mean 'sigma_alpha'"),
        ("run branching --set k0=many", "k0 must be a number, not 'many'"),
        ("run branching --set k0=nan", "k0 must be finite"),
        ("run branching --set k0", "takes name=value"),
        ("run branching --set ancestry=maybe", "true or false"),
        ("run branching --set k0=1e12", "k0=1e+12 is above this model's limit of 1e+07"),
        ("run kisdi --set k0=5e6", "built with k0=5000000"),
        ("run random-chaos --set d=5000", "d=5000 is above this model's limit of 300"),
        ("sweep branching-nd --vary d=2,5000", "limit of 1000"),
        ("run branching --set seed=3", "Use --seed"),
        ("sweep branching --replicates 0", "--replicates must be at least 1"),
        ("run branching --algorithm Gilespie", "Did you mean 'gillespie'"),
        ("run branching --events 1.5", "whole number"),
        ("run branching --columns a", "which is not given"),
        ("run branching --initial two.csv", "1 trait column"),
        ("run branching --config bad.toml", "line 1"),
        ("run missing.py", "There is no model file"),
        ("run broken.py", "broken.py, line 2: NameError"),
        ("run empty.py", "must define a subclass"),
        ("run host.py", "--set k=..."),
        ("run unseeded.py --set k=5", "must pass its seed on"),
        ("analyze branching --range 3,1", "low below high"),
        ("figure 1 --format jpg", "Choose from: png, svg, pdf"),
        ("sweep branching --vary k0=10,10", "all different"),
    ],
)
def test_mistakes_are_one_message_and_leave_nothing_behind(cli, line, message):
    Path("two.csv").write_text("trait_0,trait_1\n1,2\n")
    Path("bad.toml").write_text("k0 = 0,5")
    Path("broken.py").write_text("x = 1\ny = z\n")
    Path("empty.py").write_text("")
    Path("host.py").write_text(HOST)
    Path("unseeded.py").write_text(HOST.replace("rng=seed", ""))
    assert message in cli(line, status=1)
    assert not list(Path().glob("results/*"))


def test_any_mesa_model_with_a_scheduler_runs_and_is_analysed(cli):
    Path("host.py").write_text(HOST)
    cli("run host.py --set k=20 --events 50 --out out")
    assert ad.load("out").summary["events"].tolist() == [0, 10, 20, 30, 40, 50]
    assert "evolves to 0. There it splits" in " ".join(cli("analyze host.py --set k=20").split())


def test_whole_numbers_may_be_written_as_people_write_them(cli):
    assert "10 runs" in cli("sweep branching --events 0 --replicates 1e1 --workers 1.0")
    assert "seed 1000:" in cli("run branching --events 0 --seed 1,000")
    assert "not a whole number" in cli("sweep branching --replicates 2.5", status=2)


def test_analyze_starts_from_the_founders_morphs(cli):
    Path("two.py").write_text(
        "import math, ad_mesa as ad\n"
        "class Two(ad.EvolutionModel):\n"
        "    trait_range = (-2, 2)\n"
        "    def __init__(self, each=100, **options):\n"
        "        capacity = lambda x: 200 * math.exp(-3 * (x[0] ** 2 - 1) ** 2)\n"
        "        rules = ad.Ecology(ad.GaussianKernel(0.4), capacity, ad.GaussianMutation(0.01))\n"
        "        super().__init__(rules, [-0.8, 1.2] * each, **options)\n"
    )
    for each in (1, 100):
        words = " ".join(cli(f"analyze two.py --set each={each}").split())
        assert "From -0.8 and 1.2, the population of 2 morphs evolves to -1 and 1." in words


def test_a_stop_and_a_warning_are_told(cli):
    assert "went extinct" in cli("run rescue --set speed=0.5 --seed 1")
    assert "Warning: The birth rate varies" in cli("run two-kernel --set rank=rate --events 200")


@pytest.mark.parametrize(
    ("arguments", "verdict"),
    [
        ("branching", "evolves to 0. There it splits"),
        ("branching --set sigma_alpha=3", "evolves to 0. There it stays"),
        (
            "snowdrift --set b2=-0.5 --set b1=3.4 --set c2=-1.5 --set c1=4",
            "to 0. There it stays, held",
        ),
        ("limit-cycle", "no evidence of chaos"),
        ("lorenz", "chaotic, so replicate runs part ways"),
    ],
)
@pytest.mark.slow
def test_analyze_says_what_will_happen(cli, arguments, verdict):
    assert verdict in " ".join(cli(f"analyze {arguments} --out out").split())
    assert Path("out/theory.png").exists() and len(pd.read_csv("out/singular-points.csv"))


@pytest.mark.slow
def test_run_py_draws_figure_1_and_compiles_nothing_the_second_time(cli):
    cli("figure 1")
    result = subprocess.run(
        [sys.executable, ROOT / "run.py"],
        env={**os.environ, "NUMBA_DEBUG_CACHE": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert "data loaded" in result.stdout and "data saved" not in result.stdout
    assert "max-death   12 of 12" in result.stdout
    waits = pd.read_csv("results/figure-1-2/figure-1.csv").groupby("algorithm")["events"].median()
    assert waits["gillespie"] > 2 * waits["max-death"]
    assert Path("results/figure-1-2/figure-1.png").exists()


def test_figure_2(cli, monkeypatch):
    for name in ("limit-cycle", "lorenz", "random-chaos"):
        monkeypatch.setattr(GALLERY[name], "default_events", 200_000)
    assert "Random chaos" in cli("figure 2 --out out --format svg")
    starts = pd.read_csv("out/figure-2.csv").query("events == 0").groupby("model")["mean_0"]
    assert starts.size().tolist() == [2, 2, 2] and starts.nunique().tolist() == [1, 1, 1]
