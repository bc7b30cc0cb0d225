"""Places where the selection gradient may vanish."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy

from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology, limits
from ad_mesa.progress import Heartbeat
from ad_mesa.theory.demography import NoEquilibrium
from ad_mesa.theory.derivatives import Jump
from ad_mesa.theory.fitness import Landscape
from ad_mesa.theory.flow import Gradient

_ROUNDING = 1e-10  # a gradient that changes fitness by less, over the whole range, is zero


def gradient_at(ecology: Ecology, width: Floats, x: Floats, exact: bool = False) -> Floats:
    """The gradient at one resident: NaN if it is unviable, and unless `exact`, 0 if negligible."""
    try:
        gradient = Gradient(ecology)(x[None])[0][0]
        change = abs(gradient * width).max()
        if (
            not exact
            and 0 < change < 1e-5
            and change < _ROUNDING * Landscape(ecology, x[None]).size()
        ):
            return np.zeros(len(x))
    except NoEquilibrium:
        return np.full(len(x), np.nan)
    return gradient


def _edge(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    """The last place where something holds, on the way from where it does to where it does not."""
    for _ in range(24):
        middle = (inside + outside) / 2
        if holds(middle):
            inside = middle
        else:
            outside = middle
    return inside


def scan(
    ecology: Ecology, box: Floats, count: int
) -> tuple[list[float], list[tuple[float, float]]]:
    """For one trait: changes of sign, dips toward zero and the two ends; and stretches of zeros."""
    heartbeat = Heartbeat("singular points, by trait")
    jumps: list[Jump] = []

    def gradient(x: float, exact: bool = False) -> float:
        heartbeat(x, box[1, 0])
        try:
            return gradient_at(ecology, box[1] - box[0], np.array([x]), exact).item()
        except Jump as jump:
            jumps.append(jump)
            if len(jumps) > count / 4:  # it lies at the resident, wherever that is
                raise
            return np.nan

    grid = np.linspace(box[0, 0], box[1, 0], count)
    values = np.array([gradient(x) for x in grid])
    for i in np.flatnonzero(np.diff(np.isnan(values))):  # move up to each edge of viability
        inside, outside = (i, i + 1) if np.isnan(values[i + 1]) else (i + 1, i)
        edge = _edge(lambda x: not np.isnan(gradient(x)), grid[inside], grid[outside])
        grid = np.append(grid, edge)
        values = np.append(values, gradient(edge))
    order = np.argsort(grid)
    grid = grid[order]
    values = values[order]
    stretches = _stretches(gradient, grid, values)
    found = [
        grid[0],
        grid[-1],
        *grid[values == 0],
        *_roots(partial(gradient, exact=True), grid, values),
    ]
    isolated = [x for x in found if not any(low <= x <= high for low, high in stretches)]
    return isolated, stretches


def _stretches(
    gradient: Callable[[float], float], grid: Floats, values: Floats
) -> list[tuple[float, float]]:
    """The ends of each run of three or more zeros."""
    runs = np.flatnonzero(np.diff(values == 0, prepend=False, append=False)).reshape(-1, 2)
    edge = partial(_edge, lambda x: gradient(x) == 0)
    stretches = []
    for first, stop in runs[runs[:, 1] - runs[:, 0] >= min(3, len(grid))]:
        low = edge(grid[first], grid[first - 1]) if first else grid[0]
        high = edge(grid[stop - 1], grid[stop]) if stop < len(grid) else grid[-1]
        stretches.append((float(low), float(high)))
    return stretches


def _roots(gradient: Callable[[float], float], grid: Floats, values: Floats) -> list[float]:
    precision = 1e-13 * np.ptp(grid)
    brackets = [(grid[i], grid[i + 1]) for i in np.flatnonzero(values[:-1] * values[1:] < 0)]
    found = []
    sizes = abs(values)
    clearly_less = sizes[1:-1] < (1 - 1e-9) * sizes[:-2]  # a constant gradient has no dips
    for i in np.flatnonzero(clearly_less & (sizes[1:-1] <= sizes[2:])) + 1:
        if values[i - 1] * values[i] > 0 < values[i] * values[i + 1]:
            dip = scipy.optimize.minimize_scalar(
                lambda x, i=i: gradient(x) / values[i],
                bounds=(grid[i - 1], grid[i + 1]),
                options={"xatol": precision},
            )
            found.append(dip.x)
            if dip.fun < 0:
                brackets += [(grid[i - 1], dip.x), (dip.x, grid[i + 1])]
    for low, high in brackets:
        with contextlib.suppress(ValueError):  # an unviable stretch lies within
            found.append(scipy.optimize.brentq(gradient, low, high, xtol=precision, disp=False))
    return found


def _starts(d: int, count: int) -> list[Floats]:
    """Points spread evenly over the unit box, from its centre on."""
    return [np.full(d, 0.5), *scipy.stats.qmc.Halton(d, rng=0).random(count - 1)]


def is_flat(ecology: Ecology, box: Floats, count: int) -> bool:
    """Whether the gradient is zero at the centre of the box, and wherever else one can live."""
    width = box[1] - box[0]
    gradients = (
        gradient_at(ecology, width, box[0] + each * width) for each in _starts(len(width), count)
    )
    return not next(gradients).any() and not any(np.nan_to_num(each).any() for each in gradients)


def search(ecology: Ecology, box: Floats, count: int, on_bounds: bool) -> Iterator[Floats]:
    """Candidates for several traits, by Powell's method from evenly spread starts."""
    width = box[1] - box[0]
    walls = limits(ecology, box.shape[1])
    heartbeat = Heartbeat("singular points, by starts")
    for number, start in enumerate(_starts(len(width), count)):
        heartbeat(number, count)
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
            unit = scipy.optimize.root(residual, start + 1, options={"xtol": 1e-13, "eps": 1e-12}).x
            if np.all(abs(unit - 1.5) <= 0.5 + 1e-9):
                x = box[0] + (unit - 1) * width
                for edge in box:
                    x = np.where(abs(x - edge) <= 1e-9 * width, edge, x)
                yield x
