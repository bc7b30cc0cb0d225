"""Pictures of the theory. With more traits than axes, each is a slice through the point `at`.

For a community, `bounds` and `at` are dictionaries by population, and `species` says whose trait is
drawn. The other species keep their traits, and their numbers follow.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ad_mesa.support.types import Booleans, Floats, Integers
from ad_mesa.theory.arguments import BoundsLike, TraitsLike, residents_of
from ad_mesa.theory.cautions import warn_of
from ad_mesa.theory.errors import NoEquilibrium, Unsolved
from ad_mesa.theory.invasion.assumptions import across, broken_assumptions, broken_throughout
from ad_mesa.theory.invasion.gradient_field import GradientField
from ad_mesa.theory.invasion.landscape import Landscape
from ad_mesa.theory.region import Region
from ad_mesa.theory.residents import AnyEcology, Residents
from ad_mesa.viz import style
from ad_mesa.viz.slices import Slice, region_and_base, slice_of, species_in

INVADES = "#BFDFF2"
UNVIABLE = "#DDDDDD"
_PAIR_NODES = 41  # values along each axis at which selection on a pair is found
_MAX_FAILURES = 4  # pairs without an equilibrium are slow, so stop if they exceed the rest by this
_STEP = 1e-4  # for derivatives, as a share of the range
# The marker of each kind of singular point. It is filled if evolution converges on the point.
MARKS: dict[str, dict[str, Any]] = {
    "branching": {"marker": "D", "color": style.RED},
    "css": {"marker": "o", "color": style.INK},
    "garden-of-eden": {"marker": "o", "color": style.GREEN, "markerfacecolor": "white"},
    "repellor": {"marker": "D", "color": style.INK, "markerfacecolor": "white"},
    "saddle": {"marker": "X", "color": style.BLUE, "markerfacecolor": "white"},
    "boundary": {"marker": "s", "color": style.INK},
    "kink": {"marker": "^", "color": style.PURPLE},
    "degenerate": {"marker": "P", "color": style.ORANGE},
}


def shade(ax: Axes, values: Floats, table: Floats, label: str) -> list[Artist]:
    """Fill where the table is positive, and grey out where it is NaN. Return legend handles."""
    # Fitness is zero all along the diagonal, which would fray the contours. Dividing by the
    # distance from it leaves only the other zero lines, and each side is then filled on its own.
    offset = values[:, None] - values
    with np.errstate(all="ignore"):
        slope = np.clip(table / offset, -1e100, 1e100)
    above = np.diagonal(slope, -1)
    below = np.diagonal(slope, 1)
    np.fill_diagonal(slope, (np.append(above, below[-1]) + np.append(above[0], below)) / 2)
    low, high = values[0], values[-1]
    for sign, corner in ((1, (low, high)), (-1, (high, low))):
        side = ax.fill(*zip((low, low), corner, (high, high), strict=True), visible=False)[0]
        filled = ax.contourf(values, values, sign * slope, [1e-12, 1e101], colors=[INVADES])
        filled.set_clip_path(side)
    ax.plot([low, high], [low, high], color=style.INK, linewidth=0.8)
    handles: list[Artist] = [Patch(color=INVADES, label=label)]
    if np.isnan(table).any():
        ax.contourf(values, values, np.isnan(table), [0.5, 1.5], colors=[UNVIABLE])
        handles.append(Patch(color=UNVIABLE, label="no viable equilibrium"))
    ax.set(xlim=(low, high), ylim=(low, high))
    return handles


def draw_pairwise(ax: Axes, line: Slice, values: Floats, table: Floats) -> None:
    """Draw a pairwise invasibility plot from the slice's invasion table at these values."""
    style.add_to_key(ax, shade(ax, values, table, "mutant can invade"))
    ax.set(xlabel=f"resident {line.label}", ylabel=f"mutant {line.label}")


def shade_mutual(ax: Axes, line: Slice, values: Floats, table: Floats) -> list[Artist]:
    """Fill where each of two residents can invade the other. Return the legend's handles."""
    ax.set(xlabel=f"{line.label} of one resident", ylabel=f"{line.label} of the other")
    return shade(ax, values, np.minimum(table, table.T), "each invades the other")


def pairwise_invasibility(
    ecology: AnyEcology,
    bounds: BoundsLike = None,
    *,
    trait: int = 0,
    at: TraitsLike | None = None,
    species: str | None = None,
    resolution: int = 161,
    ax: Axes | None = None,
) -> Axes:
    """Draw the pairwise invasibility plot: which mutants can invade which residents.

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

    Examples:
        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, viz
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> ax = viz.pairwise_invasibility(ecology, (-2, 2), resolution=41)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('resident trait 0', 'mutant trait 0')
    """
    line = slice_of(ecology, bounds, at, species, trait)
    values = line.values(resolution)
    ax = style.axes(ax)
    draw_pairwise(ax, line, values, line.invasion_table(values))
    return ax


def mutual_invasibility(
    ecology: AnyEcology,
    bounds: BoundsLike = None,
    *,
    trait: int = 0,
    at: TraitsLike | None = None,
    species: str | None = None,
    resolution: int = 161,
    ax: Axes | None = None,
) -> Axes:
    """Draw which pairs of residents can invade each other, and so coexist.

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

    Examples:
        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, viz
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> ax = viz.mutual_invasibility(ecology, (-2, 2), resolution=41)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['each invades the other']
    """
    line = slice_of(ecology, bounds, at, species, trait)
    values = line.values(resolution)
    ax = style.axes(ax)
    style.add_to_key(ax, shade_mutual(ax, line, values, line.invasion_table(values)))
    return ax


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
    nodes = np.linspace(0, len(values) - 1, min(_PAIR_NODES, len(values))).round().astype(int)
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

    Examples:
        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, viz
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> ax = viz.trait_evolution(ecology, (-2, 2), resolution=21)
        >>> "the one stops" in [text.get_text() for text in ax.get_legend().get_texts()]
        True
    """
    line = slice_of(ecology, bounds, at, species, trait)
    values = line.values(resolution)
    ax = style.axes(ax)
    draw_trait_evolution(ax, line, values, line.invasion_table(values))
    return ax


def shown_fitness(fitness: Floats, rate_scale: float) -> Floats:
    """The finite values, with a floor. Far from the residents, fitness can plunge out of view."""
    finite = fitness[np.isfinite(fitness)]
    return np.maximum(finite, -max(rate_scale / 2, finite.max(initial=0)))


def draw_landscape(ax: Axes, landscape: Landscape, line: Slice) -> None:
    """Draw invasion fitness along a slice through the landscape's residents."""
    values = line.values(301)
    fitness_of, x, _ = landscape.local_fitness(line.row)
    kin = landscape.attractor.traits[landscape.residents.species == line.species, : len(x)]
    with np.errstate(all="ignore"):
        fitness = fitness_of(line.mutants(values))
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.fill_between(values, fitness, where=fitness > 0, color=INVADES, interpolate=True)
    ax.plot(values, fitness, color=style.BLUE)
    dots = ax.plot(kin[:, line.trait], fitness_of(kin), "o", color=style.INK, label="resident")
    style.add_to_key(ax, dots)
    ax.set(xlabel=f"mutant {line.label}", ylabel="invasion fitness", xlim=line.limits)
    ax.set_ylim(style.span(np.append(shown_fitness(fitness, landscape.rate_scale), 0)))


def fitness_landscape(
    ecology: AnyEcology,
    resident: TraitsLike,
    bounds: BoundsLike = None,
    *,
    trait: int = 0,
    species: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw invasion fitness along one trait, among one or more residents.

    Args:
        ecology: An `Ecology` or a `Community`.
        resident: One resident's traits, or several residents as the rows of a table. For a
            community, a dictionary of such by population. The mutants' other traits are those of
            the first resident.
        bounds: The range to draw: (low, high), or such a pair for each trait. For a community, a
            dictionary of such by population. The default is the ecology's bounds.
        trait: The number of the trait that varies.
        species: In a community, the species whose mutants are drawn; by default the first.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, viz
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> ax = viz.fitness_landscape(ecology, [[-0.5], [0.5]], (-2, 2))
        >>> ax.lines[-1].get_xdata().tolist()  # the residents are marked
        [-0.5, 0.5]
    """
    residents, traits = residents_of(ecology, resident)
    region = Region.within(ecology, bounds, residents.dimensions)
    line = Slice(region, residents, traits, species_in(region, species), trait)
    landscape = Landscape(residents, traits)
    warn_of(broken_assumptions(landscape.attractor))
    ax = style.axes(ax)
    draw_landscape(ax, landscape, line)
    return ax


def mark_points(ax: Axes, points: pd.DataFrame, columns: Sequence[str | None]) -> None:
    """Draw singular points by kind, at the values of two columns. None puts 0 on that axis."""
    for kind, own in points.groupby("kind"):
        place = [np.zeros(len(own)) if column is None else own[column] for column in columns]
        marks = ax.plot(*place, ls="", zorder=4, clip_on=False, label=kind, **MARKS[kind])
        style.add_to_key(ax, marks)


def draw_flow(ax: Axes, region: Region, residents: Residents, base: Floats, axes: Integers) -> None:
    """Draw the gradient along one trait, or its streamlines in two.

    Args:
        base: The residents' traits, of which all are held except those that are drawn.
        axes: The (row, trait) in `base` of each trait that is drawn.
    """
    places = tuple(axes.T)
    ends = [region.corners_for(residents.subset([row]))[:, 0, trait] for row, trait in axes]
    grids = [np.linspace(low, high, 201 if len(axes) == 1 else 25) for low, high in ends]
    gradient = GradientField(residents)
    is_coevolution = len(set(places[0])) > 1 and residents.can_mutate(base).any()
    flow = np.full((*map(len, grids), len(axes)), np.nan)
    for index in np.ndindex(flow.shape[:-1]):
        traits = base.copy()
        traits[places] = [grid[i] for grid, i in zip(grids, index, strict=True)]
        with contextlib.suppress(NoEquilibrium, Unsolved), np.errstate(all="ignore"):
            slopes, numbers = gradient(traits)
            if is_coevolution:  # each species then has a speed of its own
                speeds = gradient.effective_sizes(numbers), residents.variation(traits)
                slopes = np.einsum("kq,kqij,kj->ki", *speeds, slopes)
            flow[index] = np.where(numbers[places[0]].all(), slopes[places], np.nan)
    for letter, place, limits in zip("xy", axes, ends, strict=False):
        ax.set(**{f"{letter}label": style.literal(residents.label(*place)), f"{letter}lim": limits})
    if len(axes) == 2:
        if np.isnan(flow).any():
            ax.contourf(*grids, np.isnan(flow[..., 0]).T, [0.5, 1.5], colors=[UNVIABLE])
            style.add_to_key(ax, [Patch(color=UNVIABLE, label="not all can live")])
        u, v = flow.T
        ax.streamplot(grids[0], grids[1], u, v, color=style.GREY, linewidth=0.7, density=0.9)
        return
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.plot(grids[0], flow, color=style.BLUE)
    for value, (slope,) in zip(grids[0][10::20], flow[10::20], strict=True):
        if abs(slope) > 1e-9:
            ax.plot(value, 0, ">" if slope > 0 else "<", color=style.GREY)
    ax.set_ylabel("selection gradient")


def phase_portrait(
    ecology: AnyEcology,
    bounds: BoundsLike = None,
    *,
    traits: Sequence[int] | None = None,
    at: TraitsLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw where selection leads: the gradient against one trait, or its streamlines in two.

    Args:
        ecology: An `Ecology` or a `Community`.
        bounds: The range to draw: (low, high), or such a pair for each trait. For a community, a
            dictionary of such by population. The default is the ecology's bounds.
        traits: The numbers of the one or two traits to draw; by default the first two. In a
            community, they are numbered end to end over the species that have bounds. Streamlines
            over two species follow the Dieckmann–Law equation.
        at: The values at which all other traits are held; by default the centre of the bounds. For
            a community, a dictionary by population.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, viz
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> viz.phase_portrait(ecology, (-2, 2)).get_ylabel()
        'selection gradient'
    """
    region, residents, base = region_and_base(ecology, bounds, at)
    present = residents.species.tolist()
    rows = [present.index(each) for each in region.residents.species if each in present]
    if len(rows) < len(region.residents):
        raise ValueError("at must give traits for each species that has bounds")
    warn_of(broken_throughout(across(region)))
    places = np.array([(rows[row], trait) for row, trait in np.argwhere(region.free)])
    ax = style.axes(ax)
    draw_flow(ax, region, residents, base, places[style.chosen(traits, len(places), most=2)])
    return ax
