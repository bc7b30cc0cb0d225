"""Piecewise Gauss–Legendre quadrature, with panel edges wherever a function jumps or bends."""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ad_mesa.support.types import Booleans, Floats

Probe = Callable[[Floats], Floats]  # maps (n,) ages to the (rows, n) values of some functions
NODES = 16
_POINTS, _WEIGHTS = legendre.leggauss(NODES)
_TO_SERIES = np.linalg.inv(legendre.legvander(_POINTS, NODES - 1))
# This matrix maps a panel's values on −1 … 1 to the integral up to each node.
_CUMULATIVE = legendre.legvander(_POINTS, NODES) @ legendre.legint(_TO_SERIES, lbnd=-1)
# The test of smoothness looks just inside a panel's ends, where Gauss's nodes would not.
_TESTED = chebyshev.chebpts2(NODES + 1)
_TAIL = np.linalg.inv(chebyshev.chebvander(_TESTED, NODES))[-3:].T
_SHARES = 0.5 + _TESTED * (0.5 - 1e-10)
# Edges closer than this share of their age or time are merged. No function is read closer to an
# end.
MARGIN = 1e-12
_ERROR = 1e-11
_SHARP = 2.0**-13  # a panel that has to be narrower than this share of its age holds a corner
MAX_PANELS = 400  # in addition to those between breakpoints
# The shares of a life at which it is first scanned, and those at which a jump is then narrowed.
_SCANNED = np.union1d(np.linspace(1e-9, 1 - MARGIN, 8192), np.geomspace(1e-9, 0.2, 4096))
_SECTIONS = np.linspace(0, 1, 33)


class AgeMesh:
    """A quadrature rule over age, with one Gauss–Legendre panel between each two edges.

    Attributes:
        ages, weights: The nodes and their weights, panel by panel.
    """

    def __init__(self, edges: Floats):
        self.edges = edges
        self._halves = np.diff(edges)[:, None] / 2
        self.ages = (edges[:-1, None] + self._halves * (1 + _POINTS)).ravel()
        self.weights = (self._halves * _WEIGHTS).ravel()

    def _by_panel(self, values: Floats) -> Floats:
        return values.reshape(*values.shape[:-1], -1, NODES)

    def cumulative(self, values: Floats) -> Floats:
        """The integral from age 0 to each node, along the last axis."""
        panels = self._by_panel(values) * self._halves
        totals = panels @ _WEIGHTS
        before = np.cumsum(totals, axis=-1) - totals
        return (before[..., None] + panels @ _CUMULATIVE.T).reshape(values.shape)

    def interpolate(self, values: Floats, ages: Floats) -> Floats:
        """A function at any ages within the mesh, from its values at the nodes."""
        panels = np.clip(np.searchsorted(self.edges, ages, "right") - 1, 0, len(self._halves) - 1)
        places = (ages - self.edges[panels]) / self._halves[panels, 0] - 1
        series = self._by_panel(values)[panels] @ _TO_SERIES.T
        return (legendre.legvander(places, NODES - 1) * series).sum(axis=1)

    def extremes(self, values: Floats) -> tuple[Floats, Floats]:
        """The lowest and the highest value in each panel."""
        panels = self._by_panel(values)
        return panels.min(axis=-1), panels.max(axis=-1)

    def halved(self, which: Booleans) -> "AgeMesh":
        """The mesh with the chosen panels cut in two."""
        middles = self.edges[:-1] + self._halves[:, 0]
        return AgeMesh(np.sort(np.append(self.edges, middles[which])))


def _panels(probe: Probe, edges: Floats, max_panels: int) -> list[tuple[float, float]] | None:
    """Halve each panel until the probe is a polynomial on it; None if that takes too many."""
    length = edges[-1]
    scales = np.array(0.0)
    done: list[tuple[float, float]] = []
    todo = np.array(list(itertools.pairwise(edges)))
    while len(todo):
        if len(done) + len(todo) > max_panels:
            return None
        widths = np.ptp(todo, axis=1)
        # In a narrow panel the last share would round to the edge, where the function has jumped.
        ages = np.minimum(todo[:, :1] + widths[:, None] * _SHARES, todo[:, 1:] * (1 - MARGIN))
        values = np.nan_to_num(probe(ages.ravel()), posinf=0, neginf=0).reshape(-1, *ages.shape)
        scales = np.maximum(scales, abs(values[..., 1:-1]).mean(axis=2) @ widths / length)
        errors = abs(values @ _TAIL).max(axis=2) * widths / length
        is_rough = (errors > _ERROR * scales[:, None]).any(axis=0)
        is_rough &= widths > 4 * MARGIN * todo[:, 1]
        done += list(map(tuple, todo[~is_rough]))
        low, high = todo[is_rough].T
        todo = np.column_stack([low, (low + high) / 2, (low + high) / 2, high]).reshape(-1, 2)
    return sorted(done)


def jumps_and_peaks(probe: Probe, ages: Floats) -> tuple[Floats, Floats]:
    """The ages at which a row of the probe jumps, and the given ages at which one turns."""
    values = np.nan_to_num(probe(ages), posinf=0, neginf=0)
    changes = np.diff(values)
    changes[abs(changes) < 1e-12 * abs(values[:, 1:])] = 0
    # Zeros beyond both ends, so that a jump in the first or the last interval stands out too.
    slopes = np.pad(abs(changes) / np.diff(ages), [(0, 0), (2, 2)])
    rows, places = np.nonzero(slopes[:, 2:-2] > 8 * np.maximum(slopes[:, :-4], slopes[:, 4:]))
    low, high = ages[places], ages[places + 1]
    for _ in range(9 * bool(len(places))):
        grid = low[:, None] + (high - low)[:, None] * _SECTIONS
        each = np.arange(len(grid))
        own = probe(grid.ravel()).reshape(-1, *grid.shape)[rows, each]
        steepest = abs(np.diff(own)).argmax(axis=1)
        low, high = grid[each, steepest], grid[each, steepest + 1]
    turns = np.nonzero(changes[:, :-1] * changes[:, 1:] < 0)[1] + 1
    return np.unique(high), np.unique(ages[turns])


def breakpoints_of(probe: Probe, end: float, with_peaks: bool = True) -> Floats:
    """The ages at which a row jumps or peaks. A panel's few nodes could miss a short pulse."""
    jumps, peaks = jumps_and_peaks(probe, end * _SCANNED)
    return np.union1d(jumps, peaks) if with_peaks else jumps


def mesh_for(
    probe: Probe, end: float, breakpoints: Floats, max_panels: int = MAX_PANELS, start: float = 0.0
) -> AgeMesh | None:
    """A mesh up to `end` on which each row of the probe is smooth; None if it is too rough."""
    edges = np.union1d([start, end], breakpoints if len(breakpoints) else [(start + end) / 2])
    edges = edges[np.append(np.diff(edges) > MARGIN * edges[1:], True)]
    panels = _panels(probe, edges, max_panels + len(edges))
    if panels is None or len(edges) > MAX_PANELS:
        return None
    made = [each for each in panels if not np.isin(each, edges).all()]
    sharp = itertools.groupby(made, lambda each: each[1] - each[0] < _SHARP * each[1])
    corners = [np.mean(min(run, key=np.ptp)) for is_sharp, run in sharp if is_sharp]
    if corners:  # with an edge at each, the many small panels around them are not needed
        panels = _panels(probe, np.union1d(edges, corners), max_panels + len(edges)) or panels
    return AgeMesh(np.array([edges[0], *(high for _, high in panels)]))
