"""The trait evolution plot: which pairs coexist, and how such a pair then evolves."""

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ad_mesa.support.types import Booleans, Floats
from ad_mesa.theory.arguments import BoundsLike, TraitsLike
from ad_mesa.theory.errors import NoEquilibrium, Unsolved
from ad_mesa.theory.invasion.landscape import Landscape
from ad_mesa.theory.residents import AnyEcology
from ad_mesa.viz import style
from ad_mesa.viz.slices import Slice
from ad_mesa.viz.theory import shade_mutual

_NODES = 41  # the number of values along each axis at which selection on a pair is found
_MAX_FAILURES = 4  # pairs without an equilibrium are slow, so stop if they exceed the rest by this
_STEP = 1e-4  # for derivatives, as a share of the range


@np.errstate(all="ignore")
def _selection_on_pairs(line: Slice, values: Floats, coexist: Booleans) -> tuple[Floats, Floats]:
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
            if failures > _MAX_FAILURES + np.isfinite(slopes).sum():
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


def _draw_isoclines(ax: Axes, values: Floats, slopes: Floats, curvatures: Floats) -> None:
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


def draw_trait_evolution(ax: Axes, line: Slice, values: Floats, table: Floats) -> None:
    """Draw a trait evolution plot from the slice's invasion table at these values."""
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
        field = x[some], y[some], arrows[0][some], arrows[1][some]
        ax.quiver(*field, angles="xy", pivot="middle", scale=24, width=0.004, color="#555555")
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
    ecology: AnyEcology,
    bounds: BoundsLike = None,
    *,
    trait: int = 0,
    at: TraitsLike | None = None,
    species: str | None = None,
    resolution: int = 161,
    ax: Axes | None = None,
) -> Axes:
    """Draw the trait evolution plot: which pairs coexist, and how such a pair then evolves.

    Arrows show selection on the two morphs. On an isocline one of them stops, and it is dotted
    where selection on that morph is disruptive. Where two isoclines cross, the pair is a singular
    coalition.

    Args:
        ecology: An `Ecology` or a `Community`.
        bounds: The range to draw: (low, high), or such a pair for each trait. For a community, a
            dictionary of such by population. The default is the ecology's bounds.
        trait: The number of the trait that varies.
        at: The values at which all other traits are held; by default the centre of the bounds. For
            a community, a dictionary by population.
        species: In a community, the species whose trait varies; by default the first with a range.
            The other species keep their traits, and their numbers follow.
        resolution: The number of trait values along each axis.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, viz
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> ax = viz.trait_evolution(ecology, (-2, 2), resolution=21)
        >>> "the one stops" in [text.get_text() for text in ax.get_legend().get_texts()]
        True
    """
    line = Slice.of(ecology, bounds, at, species, trait)
    values = line.values(resolution)
    ax = style.axes(ax)
    draw_trait_evolution(ax, line, values, line.invasion_table(values))
    return ax
