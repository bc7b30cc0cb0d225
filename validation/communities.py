"""Does a large Gillespie run of each of these gallery models end where the theory says?

A population with standing variation is no single resident, so its mean need not agree to within its
standard error. A trait agrees if it is off by under 2% of the range that `analyze` draws, and a
number if it is off by under 2% of itself.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ad_mesa import models, theory
from validation.findings import Finding, are_alike, in_parallel, listed, plus_minus

_NEAR = 0.02
_LEVELS = [1, 3, 5, 7]  # the body sizes that part trophic levels


def _summary(model: Any, until: float) -> pd.DataFrame:
    model.run(until=until)
    return model.datacollector.get_model_vars_dataframe()


def _claim(name: str, words: str) -> str:
    return f"(Ours) A large run of `{name}` {words}"


def _at_rest(name: str, model: Any, start: Any, until: float) -> Finding:
    """The mean traits and numbers of each predicted morph's side, over the last quarter."""
    bounds = model.trait_range or (0, 1)
    expected = theory.assemble(model.ecology, start, bounds).residents
    places = expected["trait_0"].to_numpy()
    seen = []
    for moment in np.linspace(0.75 * until, until, 200):
        model.scheduler.run(until=moment)
        traits = model.scheduler.traits[:, 0]
        sides = abs(traits[:, None] - places).argmin(axis=1)
        counts = np.bincount(sides, minlength=len(places))
        seen.append([np.bincount(sides, traits, len(places)) / counts, counts])
    traits, numbers = np.mean(seen, axis=0)
    is_near = np.all(abs(traits - places) < _NEAR * np.ptp(bounds))
    return Finding(
        _claim(name, "ends where `assemble` does."),
        f"Traits {listed(traits, '.4f')} and N = {listed(numbers, '.0f')}, over the last quarter "
        f"of time {until:,}. In theory, {listed(places, '.4f')} and "
        f"{listed(expected['N'], '.0f')}.",
        bool(is_near and np.allclose(numbers, expected["N"], rtol=_NEAR)),
    )


def _chemostat() -> Finding:
    return _at_rest("chemostat", models.Chemostat(volume=2000, rng=1), 0.3, 4000)


def _soft_selection() -> Finding:
    return _at_rest("soft-selection", models.SoftSelection(k=20_000, rng=1), 0.6, 5000)


def _virulence() -> Finding:
    return _at_rest("virulence", models.Virulence(hosts=40_000, rng=1), 0.2, 4000)


def _seasons() -> Finding:
    return _at_rest("seasons", models.Seasons(k=10_000, rng=1), 0.75, 2000)


def _stages() -> Finding:
    return _at_rest("stages", models.Stages(k=2000, rng=1), {"adult": 0.6}, 10_000)


def _suicide() -> Finding:
    model = models.Suicide(area=20_000, mutation_sd=0.002, record_individuals=False, rng=1)
    with warnings.catch_warnings(action="ignore"):  # that extinction is another stable state
        brink = theory.assemble(model.ecology, 0.5, model.trait_range).path.iloc[-1]
    rows = _summary(model, 20_000)
    last = rows[rows["N"] > brink["N"]].iloc[-1]
    return Finding(
        _claim("suicide", "dies out where `assemble` does."),
        f"It falls below N = {brink['N']:,.0f} for good at a size of {last['mean_0']:.4f}, and is "
        f"extinct {rows['time'].iloc[-1] - last['time']:.0f} later. "
        f"In theory, {brink['trait_0']:.4f}.",
        rows["N"].iloc[-1] == 0 and abs(last["mean_0"] - brink["trait_0"]) < _NEAR * 1.6,
    )


def _red_queen() -> Finding:
    model = models.RedQueen(area=10, mutation_sd=0.0015, record_individuals=False, rng=1)
    path = theory.assemble(model.ecology, {"prey": 0.45, "predator": 0.5}).path
    cycle = path[path["time"] > path["time"].max() / 2].groupby("population")["trait_0"]
    rows = _summary(model, 400_000)[400:]
    seen = [f(rows[f"mean_0_{name}"]) for name in ("prey", "predator") for f in (min, max)]
    expected = [ends[name] for name in ("prey", "predator") for ends in (cycle.min(), cycle.max())]
    prey = rows["mean_0_prey"]
    turns = np.count_nonzero(np.diff(np.sign(prey[abs(prey - 0.5) > 0.08] - 0.5))) / 2
    return Finding(
        _claim("red-queen", "goes round the cycle of `assemble`."),
        f"With about 7,000 individuals, in {turns:g} turns, the least and the greatest sizes of "
        f"prey and then predators are {listed(seen, '.3f')}. In theory, {listed(expected, '.3f')}.",
        bool(turns >= 2 and np.allclose(seen, expected, rtol=0, atol=_NEAR * 0.5)),
    )


def _levels_of_a_run(seed: int) -> np.ndarray:
    model = models.FoodWeb(area=1500, rng=seed)
    model.scheduler.run(until=8000)
    return np.histogram(model.scheduler.traits, _LEVELS)[0]


def _levels_of_a_sequence(seed: int) -> np.ndarray:
    table = theory.substitution_sequence(models.FoodWeb(area=1500).ecology, 2.0, 8000, rng=seed)
    end = table[table["time"] == 8000]
    return np.histogram(end["trait_0"], _LEVELS, weights=end["N"])[0]


def _food_web() -> Finding:
    """Both sides are random here, so their means are compared, within standard errors."""
    runs = np.array(in_parallel(_levels_of_a_run, range(8)))
    sequences = np.array(in_parallel(_levels_of_a_sequence, range(6)))
    seen, expected = ("; ".join(plus_minus(k, 0) for k in each.T) for each in (runs, sequences))
    return Finding(
        "(Ours) Large runs of `food-web` have the trophic levels of the substitution sequence.",
        f"At time 8,000 in eight runs, sizes near 2, 4 and 6 number {seen}. Six sequences give "
        f"{expected}. Fitness jumps here, so `assemble` does not apply.",
        all(map(are_alike, runs.T, sequences.T)),
    )


def _called(measure: Any) -> Finding:
    return measure()


def ends_of_large_runs() -> list[Finding]:
    measures = [_red_queen, _chemostat, _soft_selection, _virulence, _seasons, _stages, _suicide]
    return [*in_parallel(_called, measures), _food_web()]
