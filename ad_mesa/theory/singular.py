"""Find and classify the points where the selection gradient vanishes."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize
from scipy.stats import qmc

from ad_mesa import checks
from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology, limits, require_fit
from ad_mesa.tables import trait_names
from ad_mesa.theory.demography import NoEquilibrium
from ad_mesa.theory.fitness import Landscape
from ad_mesa.theory.flow import Gradient

# A trait's own scale, over which fitness changes by about its size, is this many good steps.
_STEPS_PER_SCALE = 500
# In those units, smaller gradients and curvatures than these cannot be told from zero.
_FLAT = 1e-9
_STRAIGHT = 2e-6
_KINDS = {
    ("stable", "disruptive"): "branching",
    ("stable", "stabilising"): "css",
    ("unstable", "stabilising"): "garden-of-eden",
    ("unstable", "disruptive"): "repellor",
}
_COLUMNS = ["kind", "convergence", "selection", "N", "slope", "curvature", "on_bound"]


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
          neutral; boundary if every trait is pressed against a bound; or, for one trait, kink if
          the gradient jumps across zero;
        - `N`, the equilibrium number, and `on_bound`.
    """
    box = search_box(ecology, bounds)
    d = box.shape[1]
    width = box[1] - box[0]
    if starts is None:
        starts = 200 if d == 1 else 64
    count = checks.count("starts", starts, low=2)
    rows: list[tuple] = []
    for x in _scan(ecology, box, count) if d == 1 else _search(ecology, box, count, include_bounds):
        # A degenerate point is found less sharply, so its near neighbours are the same point.
        if any(
            np.all(abs(x - row[:d]) <= width * (1e-3 if row[d + 1] == "neutral" else 1e-7))
            for row in rows
        ):
            continue
        with contextlib.suppress(NoEquilibrium):
            landscape = Landscape(ecology, x[None])
            kink = _kink(landscape, width[0]) if d == 1 else None
            verdict = kink or _classify(landscape, width)
            if verdict and (include_bounds or not verdict[-1]):
                rows.append((*x, *verdict))
    table = pd.DataFrame(sorted(rows), columns=[*trait_names(d), *_COLUMNS])
    if (table["convergence"] == "neutral").sum() > 10:
        warnings.warn(
            "The singular points are not isolated; these are samples of them", stacklevel=2
        )
    return table


def _scan(ecology: Ecology, box: Floats, count: int) -> Iterator[Floats]:
    """Candidates for one trait: changes of sign, dips toward zero, and the two ends."""

    def gradient(x: float) -> float:
        try:
            return Gradient(ecology)(np.array([[x]]))[0].item()
        except NoEquilibrium:
            return np.nan

    grid = np.linspace(box[0, 0], box[1, 0], count)
    values = np.array([gradient(x) for x in grid])
    for i in np.flatnonzero(np.diff(np.isnan(values))):  # move up to each edge of viability
        inside, outside = (i, i + 1) if np.isnan(values[i + 1]) else (i + 1, i)
        near = grid[inside]
        far = grid[outside]
        for _ in range(20):
            middle = (near + far) / 2
            if np.isnan(gradient(middle)):
                far = middle
            else:
                near = middle
        grid = np.append(grid, near)
        values = np.append(values, gradient(near))
    order = np.argsort(grid)
    grid = grid[order]
    values = values[order]
    precision = 1e-13 * np.ptp(grid)
    brackets = [(grid[i], grid[i + 1]) for i in np.flatnonzero(values[:-1] * values[1:] < 0)]
    found = [grid[0], grid[-1], *grid[values == 0]]
    sizes = abs(values)
    for i in np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:])) + 1:
        if values[i - 1] * values[i] > 0 < values[i] * values[i + 1]:
            dip = optimize.minimize_scalar(
                lambda x, i=i: gradient(x) / values[i],
                bounds=(grid[i - 1], grid[i + 1]),
                options={"xatol": precision},
            )
            found.append(dip.x)
            brackets += [(grid[i - 1], dip.x), (dip.x, grid[i + 1])] if dip.fun < 0 else []
    for low, high in brackets:
        with contextlib.suppress(ValueError):  # an unviable stretch lies within
            found.append(optimize.brentq(gradient, low, high, xtol=precision, disp=False))
    return (np.array([x]) for x in found)


def _search(ecology: Ecology, box: Floats, count: int, on_bounds: bool) -> Iterator[Floats]:
    """Candidates for several traits, by Powell's method from evenly spread starts."""
    width = box[1] - box[0]
    walls = limits(ecology, box.shape[1])
    spread = qmc.Halton(box.shape[1], rng=0).random(count - 1)
    for start in [np.full(len(width), 0.5), *spread]:
        gradient = Gradient(ecology)

        def residual(unit: Floats, gradient: Gradient = gradient) -> Floats:
            """Zero where the gradient is, or where it only presses against a wall."""
            x = box[0] + (unit - 1) * width
            inside = np.clip(x, *walls)
            push = gradient(inside[None])[0][0] * width
            if on_bounds:
                push = np.clip(push, (walls[0] - inside) / width, (walls[1] - inside) / width)
            return push - (x - inside) / width

        # The unit box runs from 1 to 2, since the solver's steps and tolerance are relative.
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            unit = optimize.root(residual, start + 1, options={"xtol": 1e-13, "eps": 1e-12}).x
            if np.all(abs(unit - 1.5) <= 0.5 + 1e-9):
                x = box[0] + (unit - 1) * width
                for edge in box:
                    x = np.where(abs(x - edge) <= 1e-9 * width, edge, x)
                yield x


def _sign(value: float, tolerance: float, names: tuple[str, str]) -> str:
    return "neutral" if abs(value) <= tolerance else names[int(value > 0)]


def _kink(landscape: Landscape, width: float) -> tuple[Any, ...] | None:
    """The `_COLUMNS` for a resident with one trait at which the gradient jumps across zero."""
    x = landscape.residents[0, 0]
    (low, high) = landscape.box[:, 0]
    offsets = width * np.array([-1e-5, 1e-5, -1e-7, 1e-7])
    if not low <= x + offsets[0] < x + offsets[1] <= high:
        return None
    with contextlib.suppress(NoEquilibrium):
        far, near = np.reshape(
            [Gradient(landscape.ecology)(np.array([[x + h]]))[0] for h in offsets], (2, 2)
        )
        # A smooth gradient would be a hundred times smaller a hundred times nearer.
        if near[0] * near[1] < 0 and np.all(
            abs(near) > np.maximum(abs(far) / 2, 1e-6 * landscape.size() / width)
        ):
            invaded = landscape(x + offsets[:2, None]).max() > 0
            sides = (
                "stable" if near[0] > 0 else "unstable",
                "disruptive" if invaded else "stabilising",
            )
            return "kink", *sides, landscape.numbers[0], np.nan, np.nan, False
    return None


def _classify(landscape: Landscape, width: Floats) -> tuple[Any, ...] | None:
    """The `_COLUMNS` for a resident, or None if selection moves it."""
    x = landscape.residents[0]
    steps = landscape.steps()
    size = landscape.size()
    scale = np.minimum(steps[0] * _STEPS_PER_SCALE, width)
    number = landscape.numbers[0]
    push = landscape.gradient(steps)[0] * scale / size
    free = abs(push) <= _FLAT
    if not np.all(free | np.where(push < 0, x <= landscape.box[0], x >= landscape.box[1])):
        return None
    if not free.any():
        return "boundary", "stable", "directional", number, np.nan, np.nan, True
    block = np.ix_(free, free)
    units = np.outer(scale[free], scale[free]) / size
    hessian = landscape.hessian(0)[block]
    jacobian = landscape.jacobian()[block]
    curvature = np.linalg.eigvalsh(hessian * units).max()
    selection = _sign(curvature, _STRAIGHT, ("stabilising", "disruptive"))
    variation = landscape.ecology.mutation.step_covariance(len(x))[block]
    if np.diag(variation).min() == 0:
        variation = np.eye(len(variation))
    eigenvalues = np.linalg.eigvals(variation @ jacobian / np.diag(variation).mean())
    signs = {_sign(each.real, 1e-6 * abs(each), ("stable", "unstable")) for each in eigenvalues}
    if np.linalg.svd(jacobian * units, compute_uv=False).min() <= _STRAIGHT or "neutral" in signs:
        convergence = "neutral"
    else:
        convergence = signs.pop() if len(signs) == 1 else "saddle"
    kind = _KINDS.get((convergence, selection), "degenerate")
    if convergence == "saddle":
        kind = "saddle"
    slope = eigenvalues.real.max()
    curvature = np.linalg.eigvalsh(hessian).max()
    return kind, convergence, selection, number, slope, curvature, not free.all()
