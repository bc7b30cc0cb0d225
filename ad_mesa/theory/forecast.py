"""What the theory expects of a population, in plain words."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology, limits
from ad_mesa.tables import trait_columns
from ad_mesa.theory.canonical import canonical_equation, lyapunov_exponent, natural_form
from ad_mesa.theory.demography import Community
from ad_mesa.theory.fitness import selection_gradient
from ad_mesa.theory.singular import search_box, singular_points

_MEANINGS = {
    "branching": "a branching point: evolution leads to it, and selection there is disruptive",
    "css": "a continuously stable strategy: evolution leads to it, and no near mutant can invade",
    "garden-of-eden": "a Garden of Eden: no near mutant can invade it, but evolution leads away",
    "repellor": "a repellor: evolution leads away from it",
    "saddle": "a saddle: evolution leads to it in some directions and away in others",
    "kink": "a kink, where the gradient jumps: convergence is {convergence} and selection "
    "{selection}",
    "boundary": "a bound that selection presses against",
    "degenerate": "degenerate: convergence is {convergence} and selection {selection}, so second "
    "derivatives do not settle its kind",
}
_ENDINGS = {
    "disruptive": "There it splits into branches, though a small population may take long to.",
    "stabilising": "There it stays, as one cluster.",
    "directional": "There it stays, held by the bounds.",
    "neutral": "Whether it branches there depends on higher derivatives; simulate it to see.",
}
_LISTED = 12
_SAMPLES = 501


class Forecast(NamedTuple):
    """The singular points, the path from the start, and paragraphs about both."""

    points: pd.DataFrame
    orbit: pd.DataFrame
    words: list[str]


def viewing_box(ecology: Ecology, founders: Floats, given: Any) -> Floats:
    """The traits to look at: those `given`, or the bounds, or a stretch around the founders."""
    d = founders.shape[1]
    if given is None:
        walls = limits(ecology, d)
        centre = founders.mean(axis=0)
        step = np.sqrt(np.diag(ecology.mutation.step_covariance(d)))
        reach = np.maximum.reduce([2 * abs(centre), 2 * np.ptp(founders, axis=0), 100 * step])
        reach[reach == 0] = 1
        given = np.where(np.isfinite(walls), walls, [centre - reach, centre + reach]).T
    return search_box(ecology, given, d)


def _shown(x: Any, box: Floats) -> str:
    values = np.where(abs(np.asarray(x, float)) < 1e-8 * (box[1] - box[0]), 0.0, x)
    texts = [f"{value:.5g}" for value in values[:4]] + ["…"] * (len(values) > 4)
    return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"


def _follow(ecology: Ecology, start: Floats, box: Floats) -> tuple[pd.DataFrame, str]:
    """The orbit, and how it ends: rests, dies, leaves or wanders."""
    width = box[1] - box[0]
    form = natural_form(ecology, len(start))
    until = 1 / (np.linalg.norm(selection_gradient(ecology, start[None]) / width) or 1.0) / 10
    for _ in range(60):
        with warnings.catch_warnings(action="ignore"):  # a death is told in words instead
            orbit = canonical_equation(ecology, start[None], until, form=form, samples=_SAMPLES)
        path = orbit[trait_columns(orbit)].to_numpy() / width
        moves = np.linalg.norm(np.diff(path, axis=0), axis=1)
        if len(orbit) < _SAMPLES:
            return orbit, "dies"
        if np.any(abs(path[-1] - box.mean(axis=0) / width) > 2):
            return orbit, "leaves"
        if moves[len(moves) // 2 :].sum() <= 1e-5 * moves.sum():
            return orbit, "rests"
        if moves.sum() > 25 * np.linalg.norm(np.ptp(path, axis=0)):
            break
        until *= 2
    return canonical_equation(
        ecology, start[None], until, form=form, samples=8 * _SAMPLES
    ), "wanders"


def _fate(
    ecology: Ecology, start: Floats, box: Floats, points: pd.DataFrame
) -> tuple[pd.DataFrame, str]:
    orbit, ending = _follow(ecology, start, box)
    end = orbit.iloc[-1][trait_columns(orbit)].to_numpy(float)
    opening = f"From {_shown(start, box)}, the population"
    if ending == "dies":
        return orbit, f"{opening} evolves toward {_shown(end, box)}, where it cannot persist."
    if ending == "leaves":
        return (
            orbit,
            f"{opening} evolves out of this range, past {_shown(end, box)}. Widen it to see more.",
        )
    if ending == "wanders":
        rate, error = lyapunov_exponent(
            ecology, end[None], 8 * orbit["time"].iloc[-1], form=natural_form(ecology, len(end))
        )
        # A cycle's estimate is not exactly zero, but its neighbours hardly part.
        chaotic = rate > 3 * error and rate * orbit["time"].iloc[-1] > 1
        verdict = "no evidence of chaos, as on a cycle"
        if chaotic:
            verdict = "chaotic, so replicate runs part ways"
        return (
            orbit,
            f"{opening} does not come to rest. Its Lyapunov exponent is {rate:.3g} ± {error:.2g}: "
            f"{verdict}.",
        )
    near = abs(points[trait_columns(points)].to_numpy(float) - end) <= 1e-3 * (box[1] - box[0])
    reached = points[near.all(axis=1)]
    if reached.empty:
        return (
            orbit,
            f"{opening} evolves to {_shown(end, box)}, which is not a singular point in this "
            "range: it lies beyond, or a trait cannot mutate.",
        )
    point = reached.iloc[0]
    if point["convergence"] in ("unstable", "saddle"):
        return (
            orbit,
            f"{opening} is balanced on an unstable point, and chance decides where it goes.",
        )
    return (
        orbit,
        f"{opening} evolves to {_shown(point[trait_columns(points)], box)}. "
        f"{_ENDINGS[point['selection']]}",
    )


def forecast(ecology: Ecology, start: Floats, box: Floats) -> Forecast:
    """Analyse an ecology within a box, and follow a resident from `start`."""
    community = Community(ecology, start[None])
    starts = None if len(start) < 10 else 8
    points = singular_points(ecology, box.T, include_bounds=True, starts=starts)
    orbit, fate = _fate(ecology, start, box, points)
    where = f"between {_shown(box[0], box)} and {_shown(box[1], box)}"
    heading = f"No singular point was found {where}."
    if len(points):
        heading = f"Singular points found {where}:"
    words = [fate, "", heading]
    for _, point in points.head(_LISTED).iterrows():
        meaning = _MEANINGS[point["kind"]].format(**point)
        if point["on_bound"] and point["kind"] != "boundary":
            meaning = f"held at a bound in some traits, and in the others it is {meaning}"
        words.append(
            f"- {_shown(point[trait_columns(points)], box)} is {meaning} (N = {point['N']:.4g})."
        )
    words += [f"- and {len(points) - _LISTED} more."] * (len(points) > _LISTED)
    if not community.is_stable(community.equilibrium()):
        words += [
            "",
            "The resident's equilibrium number is unstable: only 'paired' would stay at it.",
        ]
    words += ["", "This holds for large populations with rare, small mutations."]
    return Forecast(points, orbit, words)
