"""Find the candidates for singular points: places where the selection gradient may vanish."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy

from ad_mesa.support.progress import Heartbeat
from ad_mesa.support.types import Floats
from ad_mesa.theory.errors import Cycling, Jump, NoEquilibrium
from ad_mesa.theory.invasion.derivatives import bisect_boundary
from ad_mesa.theory.invasion.gradient_field import GradientField
from ad_mesa.theory.invasion.landscape import Landscape
from ad_mesa.theory.region import Region

_ROUNDING = 1e-10  # a gradient that changes fitness by less, over the whole range, is zero


class RootFinder:
    """Finds zeros of the selection gradient among the points of a region.

    Attributes:
        cycling: A point at which the residents were found to cycle, if there was one.
    """

    def __init__(self, region: Region):
        self._region = region
        self.cycling: Floats | None = None

    def _of(self, gradient: GradientField, point: Floats) -> Floats:
        """The gradient in the free traits. It raises unless all the species persist."""
        try:
            slopes, numbers = gradient(self._region.traits_at(point))
        except Cycling:
            self.cycling = point
            raise
        if not numbers.all():
            raise NoEquilibrium("One of the species cannot persist")
        return slopes[self._region.free]

    def at(self, point: Floats, exact: bool = False) -> Floats:
        """The gradient: NaN where a species is unviable, and unless `exact`, 0 if negligible."""
        region = self._region
        try:
            gradient = self._of(GradientField(region.residents), point)
            change = abs(gradient * region.width).max()
            if not exact and 0 < change < 1e-5:
                scale = Landscape(region.residents, region.traits_at(point)).rate_scale
                return np.zeros(len(point)) if change < _ROUNDING * scale else gradient
        except NoEquilibrium:
            return np.full(len(point), np.nan)
        return gradient

    def scan(self, count: int) -> tuple[list[float], list[tuple[float, float]]]:
        """Scan a single trait at `count` values.

        Returns:
            The isolated candidates, which are changes of sign, dips toward zero and the two ends;
            and the intervals in which the gradient is zero throughout.
        """
        low, high = self._region.box[:, 0]
        heartbeat = Heartbeat("singular points, by trait")
        jumps: list[Jump] = []

        def gradient(x: float, exact: bool = False) -> float:
            heartbeat(x, high)
            try:
                return self.at(np.array([x]), exact).item()
            except Jump as jump:
                jumps.append(jump)
                if len(jumps) > count / 4:  # fitness jumps at every resident's own traits
                    raise
                return np.nan

        grid = np.linspace(low, high, count)
        values = np.array([gradient(x) for x in grid])
        for i in np.flatnonzero(np.diff(np.isnan(values))):  # move up to each edge of viability
            inside, outside = (i, i + 1) if np.isnan(values[i + 1]) else (i + 1, i)
            edge = _edge(lambda x: not np.isnan(gradient(x)), grid[inside], grid[outside])
            grid = np.append(grid, edge)
            values = np.append(values, gradient(edge))
        order = np.argsort(grid)
        grid, values = grid[order], values[order]
        stretches = _stretches(gradient, grid, values)
        roots = _roots(partial(gradient, exact=True), grid, values)
        found = [grid[0], grid[-1], *grid[values == 0], *roots]
        isolated = [x for x in found if not any(low <= x <= high for low, high in stretches)]
        return isolated, stretches

    def starts(self, count: int) -> list[Floats]:
        """The region's centre, and a Halton sequence of further points that cover it evenly."""
        d = len(self._region.width)
        units = [np.full(d, 0.5), *scipy.stats.qmc.Halton(d, rng=0).random(count - 1)]
        return [self._region.box[0] + each * self._region.width for each in units]

    def is_flat(self, count: int) -> bool:
        """Whether the gradient is zero at the centre, and at all other viable `starts`."""
        gradients = map(self.at, self.starts(count))
        return not next(gradients).any() and not any(np.nan_to_num(k).any() for k in gradients)

    def roots_from(self, starts: list[Floats], on_bounds: bool) -> Iterator[Floats]:
        """The points in the region that Powell's (1970) hybrid method finds from the starts."""
        box, width, bounds = self._region.box, self._region.width, self._region.bounds
        heartbeat = Heartbeat("singular points, by starts")
        for number, start in enumerate(starts):
            heartbeat(number, len(starts))
            gradient = GradientField(self._region.residents)

            def residual(unit: Floats, gradient: GradientField = gradient) -> Floats:
                """Zero where the gradient is zero, or where it only presses against a bound."""
                x = box[0] + (unit - 1) * width
                inside = np.clip(x, *bounds)
                push = self._of(gradient, inside) * width
                if on_bounds:
                    push = np.clip(push, (bounds[0] - inside) / width, (bounds[1] - inside) / width)
                return push - (x - inside) / width

            # The unit box runs from 1 to 2, since the solver's steps and tolerance are relative.
            options = {"xtol": 1e-13, "eps": 1e-12}
            unit = (start - box[0]) / width + 1
            try:
                with np.errstate(all="ignore"):
                    found = scipy.optimize.root(residual, unit, options=options)
            except (ArithmeticError, ValueError):
                continue
            if np.all(abs(found.x - 1.5) <= 0.5 + 1e-9):
                x = box[0] + (found.x - 1) * width
                for edge in box:
                    x = np.where(abs(x - edge) <= 1e-9 * width, edge, x)
                yield x


def _edge(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    return bisect_boundary(holds, inside, outside, 24)[0]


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
    """The zeros between the grid's points, and the dips toward zero that may be double roots."""
    precision = 1e-13 * np.ptp(grid)
    brackets = [(grid[i], grid[i + 1]) for i in np.flatnonzero(values[:-1] * values[1:] < 0)]
    found = []
    sizes = abs(values)
    clearly_less = sizes[1:-1] < (1 - 1e-9) * sizes[:-2]  # a constant gradient has no dips
    for i in np.flatnonzero(clearly_less & (sizes[1:-1] <= sizes[2:])) + 1:
        if values[i - 1] * values[i] > 0 < values[i] * values[i + 1]:
            settings = {"bounds": (grid[i - 1], grid[i + 1]), "options": {"xatol": precision}}
            dip = scipy.optimize.minimize_scalar(lambda x, i=i: gradient(x) / values[i], **settings)
            found.append(dip.x)
            if dip.fun < 0:
                brackets += [(grid[i - 1], dip.x), (dip.x, grid[i + 1])]
    for low, high in brackets:
        with contextlib.suppress(ValueError):  # an unviable stretch lies within
            found.append(scipy.optimize.brentq(gradient, low, high, xtol=precision, disp=False))
    return found
