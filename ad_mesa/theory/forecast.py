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
from ad_mesa.theory.fitness import NET_PULL, Landscape
from ad_mesa.theory.kinds import selection_on
from ad_mesa.theory.singular import search_box, shown, singular_points

_MEANINGS = {
    "branching": "a branching point: evolution leads to it, and selection there is disruptive",
    "css": "a continuously stable strategy: evolution leads to it, and no near mutant can invade",
    "garden-of-eden": "a Garden of Eden: no near mutant can invade it, but evolution leads away",
    "repellor": "a repellor: evolution leads away from it",
    "saddle": "a saddle: evolution leads to it in some directions and away in others",
    "kink": "a corner of fitness: convergence is {convergence} and selection {selection}",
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
_CREEPING = 20  # doublings of time, after which morphs that still move are hardly selected
_FURTHER = 8  # doublings of time for which a path that leaves the range is followed on


class Forecast(NamedTuple):
    """The singular points, the paths from the start, and paragraphs about both."""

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


def _orbit(ecology: Ecology, start: Floats, until: float, samples: int) -> pd.DataFrame:
    form = natural_form(ecology, start.shape[1])
    return canonical_equation(ecology, start, until, form=form, samples=samples)


def _last(orbit: pd.DataFrame) -> pd.DataFrame:
    return orbit[orbit["time"] == orbit["time"].iloc[-1]]


def _traits(rows: pd.DataFrame) -> Floats:
    return rows[trait_columns(rows)].to_numpy(float)


def _follow(ecology: Ecology, start: Floats, box: Floats) -> tuple[pd.DataFrame, str]:
    """The orbit of all the morphs, and how it ends: one of the cases of `_fate`."""
    width = box[1] - box[0]
    landscape = Landscape(ecology, start)
    speed = np.linalg.norm(landscape.gradient(landscape.steps()) / width)
    until = 0.1 / speed if speed > 1e-9 * landscape.size() / width.max() ** 2 else 0.0
    if not until:  # what is left of the gradient is rounding, which time would only magnify
        return _orbit(ecology, start, 1e-9, 2), "rests"
    samples = 41 if start.size == 1 else _SAMPLES  # a lone trait cannot turn back
    for doublings in range(60):
        try:
            orbit = _orbit(ecology, start, until, samples)
        except OverflowError:
            if not doublings:
                raise
            return orbit, "runs away"
        if orbit.attrs["obstacle"]:
            return orbit, "is blocked"
        if orbit["time"].iloc[-1] < until:
            return _orbit(ecology, start, until, _SAMPLES), "dies"
        living = [orbit[orbit["morph"] == morph] for morph in _last(orbit)["morph"]]
        path = np.hstack([_traits(each) / width for each in living])
        moves = np.linalg.norm(np.diff(path, axis=0), axis=1)
        if np.any(abs(_traits(_last(orbit)) - box.mean(axis=0)) > 2 * width):
            return orbit, "leaves"
        if moves[len(moves) // 2 :].sum() <= 1e-5 * moves.sum():
            return orbit, "rests"
        if len(living) > 1 and doublings == _CREEPING:
            return orbit, "creeps"
        if moves.sum() > 25 * np.linalg.norm(np.ptp(path, axis=0)):
            break
        until *= 2
    return _orbit(ecology, start, until, 8 * _SAMPLES), "wanders"


def _listed(residents: Floats, box: Floats) -> str:
    *rest, last = (shown(each, box) for each in residents)
    return f"{', '.join(rest)} and {last}" if rest else last


def _fate(ecology: Ecology, orbit: pd.DataFrame, ending: str, box: Floats, points: Any) -> str:
    """What becomes of the population, as the predicate of a sentence and any that follow."""
    end = _traits(_last(orbit))
    place = _listed(end, box)
    if ending == "dies":
        return f"evolves toward {place}, where it cannot persist."
    if ending == "leaves":
        return f"evolves out of this range, past {place}. Widen it to see more."
    if ending == "runs away":
        return f"runs away, ever faster, past {place}."
    if ending == "creeps":
        return f"evolves past {place}, ever more slowly, as selection fades. Drift takes over."
    if ending == "is blocked":
        after = "It stays there." if end.size == 1 else "The theory ends there: simulate it."
        return f"evolves to {place}, where {orbit.attrs['obstacle']}. {after}"
    if ending == "wanders":
        return f"does not come to rest.{_chaos(ecology, orbit)}"
    if len(end) > 1:
        return f"evolves to {place}. {_fate_of_morphs(ecology, end, box)}"
    for low, high in np.array(points.attrs["stretches"]):
        margin = 1e-3 * (box[1] - box[0])
        if np.all((low - margin <= end) & (end <= high + margin)):
            return f"comes to rest at {place}, where selection has no direction. Drift decides."
    reached = points[(abs(_traits(points) - end) <= 1e-3 * (box[1] - box[0])).all(axis=1)]
    if reached.empty:
        return (
            f"evolves to {place}, which is not a singular point in this range: it lies beyond, "
            "or a trait cannot mutate."
        )
    point = reached.iloc[0]
    if point["convergence"] in ("unstable", "saddle"):
        return "is balanced on an unstable point, and chance decides where it goes."
    return f"evolves to {shown(_traits(reached)[0], box)}. {_ENDINGS[point['selection']]}"


def _chaos(ecology: Ecology, orbit: pd.DataFrame) -> str:
    end = _traits(_last(orbit))
    if len(end) > 1:
        return ""
    until = orbit["time"].iloc[-1]
    form = natural_form(ecology, end.shape[1])
    rate, error = lyapunov_exponent(ecology, end, 8 * until, form=form)
    verdict = "no evidence of chaos, as on a cycle"
    if rate > 3 * error and rate * until > 1:  # a cycle's estimate is not exactly zero
        verdict = "chaotic, so replicate runs part ways"
    return f" Its Lyapunov exponent is {rate:.3g} ± {error:.2g}: {verdict}."


def _fate_of_morphs(ecology: Ecology, end: Floats, box: Floats) -> str:
    """Whether a mutant near any of several residents can invade."""
    landscape = Landscape(ecology, end)
    steps = landscape.steps()
    walls = limits(ecology, end.shape[1])
    width = box[1] - box[0]
    verdicts = []
    for index, resident in enumerate(end):
        free = (abs(resident - walls) > 1e-4 * width).all(axis=0)
        verdicts.append(selection_on(landscape, steps, index, free, width)[0] if free.any() else "")
    if "disruptive" in verdicts:
        splitting = _listed(end[np.array(verdicts) == "disruptive"], box)
        return f"There selection is disruptive at {splitting}, so more branches follow."
    return _ENDINGS["neutral"] if "neutral" in verdicts else "There each morph stays."


def _losses(ecology: Ecology, start: Floats, orbit: pd.DataFrame, ending: str, box: Floats) -> str:
    """Sentences on the morphs that are lost on the way, and on numbers that fall to nothing."""
    words = ""
    lost = np.setdiff1d(np.arange(len(start)), _last(orbit)["morph"])
    if len(lost):
        words = f" What began at {_listed(start[lost], box)} is excluded on the way."
    first = orbit.groupby("time")["N"].sum().iloc[0]
    for _ in range(_FURTHER):
        totals = orbit.groupby("time")["N"].sum()
        if ending != "dies" and totals.min() < 1 <= first:
            place = _listed(_traits(orbit[orbit["time"] == totals.index[totals < 1][0]]), box)
            return (
                f"{words} Its numbers fall toward zero on the way, from {first:.4g} to under one "
                f"individual by {place}: a real population goes extinct."
            )
        if ending != "leaves" or totals.iloc[-1] >= totals.iloc[len(totals) // 2]:
            break
        until = 2 * totals.index[-1]
        try:
            orbit = _orbit(ecology, start, until, 101)
        except (ArithmeticError, ValueError):
            break
        if orbit["time"].iloc[-1] < until:
            return f"{words} Its numbers fall to zero on the way, and it goes extinct."
    last = _last(orbit)["N"].sum()
    if ending == "leaves" and last < first / 2:
        words += (
            f" Its numbers fall on the way, from {first:.4g} to {last:.4g} and perhaps to zero."
        )
    return words


def _list_of(points: pd.DataFrame, box: Floats) -> list[str]:
    where = f"between {shown(box[0], box)} and {shown(box[1], box)}"
    if points.empty:
        return [f"No singular point was found {where}."]
    words = [f"Singular points found {where}:"]
    for low, high in np.array(points.attrs["stretches"]):
        words.append(f"- Every trait from {shown(low, box)} to {shown(high, box)} is singular.")
        points = points[~((low <= _traits(points)) & (_traits(points) <= high)).all(axis=1)]
    for traits, (_, point) in zip(_traits(points), points.head(_LISTED).iterrows(), strict=False):
        meaning = _MEANINGS[point["kind"]].format(**point)
        if point["on_bound"] and point["kind"] != "boundary":
            meaning = f"held at a bound in some traits, and in the others it is {meaning}"
        words.append(f"- {shown(traits, box)} is {meaning} (N = {point['N']:.4g}).")
    if len(points) > _LISTED:
        words.append(f"- and {len(points) - _LISTED} more.")
    return words


def forecast(ecology: Ecology, start: Floats, box: Floats) -> Forecast:
    """Analyse an ecology within a box, and follow the resident `start`, or several as rows."""
    start = np.atleast_2d(start)
    starts = None if start.shape[1] < 10 else 8
    with warnings.catch_warnings():  # these are told in words instead
        warnings.filterwarnings(
            "ignore", "Morph|At time|.* every trait from|.* corner at the resident"
        )
        points = singular_points(ecology, box.T, include_bounds=True, starts=starts)
        orbit, ending = _follow(ecology, start, box)
        fate = _fate(ecology, orbit, ending, box, points)
        losses = _losses(ecology, start, orbit, ending, box)
    subject = "the population" if len(start) == 1 else f"the population of {len(start)} morphs"
    words = [f"From {_listed(start, box)}, {subject} {fate}{losses}", "", *_list_of(points, box)]
    landscape = Landscape(ecology, start)
    steps = landscape.steps()
    if steps.corners.any():
        words += ["", f"{landscape.corner_in_words(steps)} {NET_PULL}"]
    if len(start) == 1 and not Community(ecology, start).is_stable(landscape.numbers):
        words += [
            "",
            "The resident's equilibrium number is unstable: only 'paired' would stay at it.",
        ]
    words += ["", "This holds for large populations with rare, small mutations."]
    return Forecast(points, orbit, words)
