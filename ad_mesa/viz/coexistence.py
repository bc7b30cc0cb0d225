"""The trait evolution plot: which pairs coexist, and how such a pair then evolves."""

from typing import Any

import numpy as np
import scipy
from matplotlib.lines import Line2D

from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.solvers.lotka_volterra import NoEquilibrium, Unsolved
from ad_mesa.theory.invasion.landscape import Landscape
from ad_mesa.theory.residents import EcologyOrCommunity
from ad_mesa.viz import style
from ad_mesa.viz.slices import Slice
from ad_mesa.viz.theory import shade_mutual

_NODES = 41  # along each axis, at which a pair's selection is found
_PATIENCE = 4  # pairs with no equilibrium, which are slow to tell, before any that has one
_STEP = 1e-4  # for derivatives, as a share of the range


@np.errstate(all="ignore")
def _selection_on_pairs(line: Slice, values: Floats, coexist: np.ndarray) -> tuple[Floats, Floats]:
    """The slope and the curvature of fitness at value i, beside value j; NaN unless both live."""
    slopes, curvatures = np.full((2, len(values), len(values)), np.nan)
    step = _STEP * np.ptp(values)
    residents = line.among(0.0, 0.0)[0]
    failures = 0
    for i in range(len(values)):
        state = None
        for j in np.flatnonzero(coexist[i, :i]).tolist():
            centres = np.clip(values[[i, j]], values[0] + step, values[-1] - step)
            mutants = line.mutants(np.add.outer(centres, [-step, 0, step]).ravel())
            if failures > _PATIENCE + np.isfinite(slopes).sum():
                return slopes, curvatures
            try:
                landscape = Landscape(residents, line.among(values[i], values[j])[1], state)
            except (NoEquilibrium, Unsolved):
                failures += 1
                continue
            state = landscape.attractor.state
            if landscape.numbers[:2].all():
                below, here, above = landscape.local_fitness(0).fitness(mutants).reshape(2, 3).T
                slopes[[i, j], [j, i]] = (above - below) / (2 * step)
                curvatures[[i, j], [j, i]] = above - 2 * here + below
    return slopes, curvatures


def _draw_isoclines(ax: Any, values: Floats, slopes: Floats, curvatures: Floats) -> None:
    if not np.nanmin(slopes) < 0 < np.nanmax(slopes):
        return
    contours = ax.contour(values, values, slopes.T, [0])
    contours.remove()
    grid = (values, values)
    curvature_at = scipy.interpolate.RegularGridInterpolator(
        grid, np.nan_to_num(curvatures), bounds_error=False, fill_value=None
    )
    for points in contours.allsegs[0]:
        is_disruptive = curvature_at(points) > 0 if len(points) else np.zeros(0, bool)
        for wanted, form in ((False, "-"), (True, ":")):
            keep = is_disruptive == wanted
            keep[1:] |= keep[:-1].copy()  # so that the two kinds of piece meet
            x, y = np.where(keep[:, None], points, np.nan).T
            ax.plot(x, y, form, color=style.RED, lw=1.5)
            ax.plot(y, x, form, color=style.GREEN, lw=1.5)


def draw_trait_evolution(ax: Any, line: Slice, values: Floats, table: Floats) -> None:
    """From the invasion table at these values."""
    key = shade_mutual(ax, line, values, table)
    nodes = np.linspace(0, len(values) - 1, min(_NODES, len(values))).round().astype(int)
    mutual = np.minimum(table, table.T)[np.ix_(nodes, nodes)]
    values = values[nodes]
    slopes, curvatures = _selection_on_pairs(line, values, mutual > 1e-12)
    if np.isfinite(slopes).any():
        _draw_isoclines(ax, values, slopes, curvatures)
        some = np.s_[1::3, 1::3]
        x, y = np.meshgrid(values, values, indexing="ij")
        with np.errstate(invalid="ignore"):
            arrows = np.array([slopes, slopes.T]) / np.hypot(slopes, slopes.T)
        looks = {"angles": "xy", "pivot": "middle", "scale": 24, "width": 0.004, "color": "#555555"}
        ax.quiver(x[some], y[some], arrows[0][some], arrows[1][some], **looks)
        key += [
            Line2D([], [], color=style.RED, label="the one stops"),
            Line2D([], [], color=style.GREEN, label="the other stops"),
            Line2D([], [], color=style.INK, ls=":", label="there it may branch"),
        ]
    else:
        words = "(pairs have no equilibrium)" if (mutual > 1e-12).any() else "(no pair does)"
        key.append(Line2D([], [], ls="", label=words))
    style.add_to_key(ax, key)


def trait_evolution(
    ecology: EcologyOrCommunity,
    bounds: Any = None,
    *,
    trait: int = 0,
    at: Any = None,
    species: str | None = None,
    resolution: int = 161,
    ax: Any = None,
) -> Any:
    """Which pairs coexist, with arrows of selection on the two, and the isoclines where one stops.

    An isocline is dotted where selection on that morph is disruptive. Where two cross, the pair is
    at a singular coalition.
    """
    line = Slice.of(ecology, bounds, at, species, trait)
    values = line.values(resolution)
    ax = style.axes(ax)
    draw_trait_evolution(ax, line, values, line.invasion_table(values))
    return ax
