"""Find and classify the points where the selection gradient vanishes."""

import contextlib
import itertools
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ad_mesa import checks
from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology, limits, require_fit
from ad_mesa.tables import trait_names
from ad_mesa.theory import candidates
from ad_mesa.theory.demography import NoEquilibrium
from ad_mesa.theory.derivatives import Jump
from ad_mesa.theory.fitness import Landscape
from ad_mesa.theory.kinds import COLUMNS, verdict_on
from ad_mesa.theory.obstacles import is_on_a_ridge, jump_between, may_have_obstacles

_JUMPS_TOLD = 5


def search_box(ecology: Ecology, bounds: ArrayLike | None, d: int | None = None) -> Floats:
    """The lowest and the highest traits to look at, as two rows, within the ecology's bounds."""
    if bounds is None and not np.isfinite(ecology.bounds or np.inf).all():
        raise ValueError("Say where to look: bounds=[(low, high)], with one pair for each trait")
    pairs = checks.array("bounds", ecology.bounds if bounds is None else bounds, ndim=(1, 2))
    d = len(pairs) if pairs.ndim == 2 else d or ecology.dimension or 1
    if pairs.shape[-1] != 2 or not pairs.size:
        raise ValueError(f"bounds must be (low, high) pairs, not {bounds!r}")
    require_fit(ecology, np.zeros((0, d)))
    box = np.clip(np.broadcast_to(pairs, (d, 2)).T, *limits(ecology, d))
    if not np.all(box[0] < box[1]):
        raise ValueError(f"bounds {bounds!r} must have low below high, and overlap the ecology's")
    return box


def singular_points(
    ecology: Ecology,
    bounds: ArrayLike | None = None,
    *,
    starts: int | None = None,
    include_bounds: bool = False,
) -> pd.DataFrame:
    """The viable residents at which the selection gradient is zero.

    Args:
        bounds: Where to look: (low, high) for each trait. The default is the ecology's bounds.
        starts: The points to search from: 200 for one trait, else 64. With several traits, a
            point with a small basin can be missed; more starts make that less likely.
        include_bounds: Also list where selection presses traits against the ecology's bounds.

    Returns:
        A row for each, with its traits and:

        - `convergence` (stable, unstable, saddle or neutral), from `slope`: the largest real part
          among the eigenvalues of the Jacobian, weighted by the mutation covariance;
        - `selection` (disruptive, stabilising or neutral), from `curvature`: the Hessian's largest
          eigenvalue;
        - `kind`: branching, css, garden-of-eden or repellor; saddle; degenerate if either test is
          neutral; boundary if every trait is pressed against a bound; or kink if fitness has
          a corner there, or the gradient jumps across zero;
        - `N`, the equilibrium number, and `on_bound`.

        Where every trait in a stretch is singular, one row stands for them all, and a warning says
        so. The table's `attrs["stretches"]` lists the lowest and highest traits of each.
    """
    box = search_box(ecology, bounds)
    d = box.shape[1]
    width = box[1] - box[0]
    if starts is None:
        starts = 200 if d == 1 else 64
    count = checks.count("starts", starts, low=2)
    places, stretches = _candidates(ecology, box, count, include_bounds)
    rows: list[tuple] = []
    near_a_corner = None
    for x in places:
        # A degenerate point is found less sharply, so its near neighbours are the same point.
        reaches = [width * (1e-3 if row[d + 1] == "neutral" else 1e-7) for row in rows]
        if any(np.all(abs(x - row[:d]) <= reach) for row, reach in zip(rows, reaches, strict=True)):
            continue
        try:
            landscape = Landscape(ecology, x[None])
            steps = landscape.steps()
            verdict = verdict_on(landscape, steps, width)
            if d > 1 and verdict and is_on_a_ridge(landscape, 1e-5 * width, correlated=False):
                near_a_corner = x
                continue
            if verdict and (include_bounds or not verdict[-1]):
                rows.append((*x, *verdict))
            if d > 1 and not verdict and (steps.sizes < 1e-7 * width).any():
                near_a_corner = x
        except NoEquilibrium:
            continue
        except Jump as jump:
            warnings.warn(str(jump), stacklevel=2)
    table = pd.DataFrame(sorted(rows), columns=[*trait_names(d), *COLUMNS])
    table.attrs["stretches"] = [each.tolist() for each in stretches]
    for low, high in stretches:
        span = f"from {shown(low, box)} to {shown(high, box)}"
        message = f"The singular points are not isolated: every trait {span} is singular"
        warnings.warn(f"{message}, and one row stands for them all", stacklevel=2)
    if (table["convergence"] == "neutral").sum() > 10:
        warnings.warn(
            "The singular points are not isolated; these are samples of them", stacklevel=2
        )
    for place in _jumps(ecology, box, count) if d == 1 else ():
        warnings.warn(
            f"The rates jump at {shown(place, box)}. It is no singular point, but evolution toward "
            "the worse side halts there",
            stacklevel=2,
        )
    if near_a_corner is not None:
        warnings.warn(
            f"Fitness has a corner near {shown(near_a_corner, box)}. With several traits, a "
            "singular point on a corner can be missed: follow the canonical equation, or simulate",
            stacklevel=2,
        )
    return table


def _jumps(ecology: Ecology, box: Floats, count: int) -> list[Floats]:
    """For one trait: the first few residents at which their own rates jump."""
    found = []
    if not may_have_obstacles(ecology, 1):
        return []
    grid = np.linspace(box[0], box[1], count // 8 + 2)
    for start, end in itertools.pairwise(grid):
        with contextlib.suppress(ArithmeticError, ValueError):  # nothing can live there
            if jump := jump_between(Landscape(ecology, start[None]), end[None]):
                found.append(jump[0][0])
    return found[:_JUMPS_TOLD]


def _candidates(
    ecology: Ecology, box: Floats, count: int, on_bounds: bool
) -> tuple[Iterable[Floats], list[Floats]]:
    """The residents to judge, and the boxes within which every resident is singular."""
    if box.shape[1] > 1:
        if candidates.is_flat(ecology, box, count):
            return [box.mean(axis=0)], [box]
        return candidates.search(ecology, box, count, on_bounds), []
    isolated, stretches = candidates.scan(ecology, box, count)
    places = [*isolated, *((low + high) / 2 for low, high in stretches)]
    return np.reshape(places, (-1, 1)), [np.reshape(each, (2, 1)) for each in stretches]


def shown(x: ArrayLike, box: Floats) -> str:
    """Traits as text, without what is only rounding on the scale of the box."""
    values = np.asarray(x, float)
    values = np.where(abs(values) < 1e-8 * (box[1] - box[0]), 0.0, values)
    texts = [f"{value:.5g}" for value in values[:4]] + ["…"] * (len(values) > 4)
    return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"
