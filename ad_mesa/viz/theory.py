"""Pictures of the theory. With more traits than axes, each is a slice through the point `at`."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from ad_mesa import checks
from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology
from ad_mesa.tables import trait_columns
from ad_mesa.theory.demography import NoEquilibrium
from ad_mesa.theory.fitness import Landscape, residents_of
from ad_mesa.theory.flow import Gradient
from ad_mesa.theory.singular import search_box
from ad_mesa.viz import style

INVADES = "#BFDFF2"
UNVIABLE = "#DDDDDD"


def _slice(ecology: Ecology, bounds: Any, at: Any) -> tuple[Floats, Floats]:
    """The box to draw, and the point that the slice goes through."""
    base = None if at is None else checks.array("at", np.ravel(at), ndim=(1,))
    box = search_box(ecology, bounds, None if base is None else len(base))
    return box, box.mean(axis=0) if base is None else base


def line_through(base: Floats, trait: int, values: Floats) -> Floats:
    """Copies of `base` in which one trait takes each of the values."""
    style.chosen([trait], len(base))
    points = np.tile(base, (len(values), 1))
    points[:, trait] = values
    return points


def invasion_table(ecology: Ecology, points: Floats) -> Floats:
    """Fitness of each point as a mutant (row) among each as a resident; NaN if that is unviable."""
    table = np.full((len(points), len(points)), np.nan)
    for column, resident in enumerate(points):
        with contextlib.suppress(NoEquilibrium), np.errstate(all="ignore"):
            table[:, column] = Landscape(ecology, resident[None])(points)
    return table


def _invasibility(
    ecology: Ecology, bounds: Any, trait: int, at: Any, size: int
) -> tuple[Floats, Floats]:
    box, base = _slice(ecology, bounds, at)
    style.chosen([trait], len(base))
    values = np.linspace(box[0, trait], box[1, trait], checks.count("resolution", size, low=3))
    return values, invasion_table(ecology, line_through(base, trait, values))


def shade(ax: Any, values: Floats, table: Floats, label: str) -> None:
    """Fill where the table is positive, and grey out where it is NaN."""
    # Fitness is zero all along the diagonal, which would fray the contours. Dividing by the
    # distance from it leaves only the other zero lines, and each side is then filled on its own.
    offset = values[:, None] - values
    with np.errstate(all="ignore"):
        slope = np.clip(table / offset, -1e100, 1e100)
    above = np.diagonal(slope, -1)
    below = np.diagonal(slope, 1)
    np.fill_diagonal(slope, (np.append(above, below[-1]) + np.append(above[0], below)) / 2)
    low = values[0]
    high = values[-1]
    for sign, corner in ((1, (low, high)), (-1, (high, low))):
        side = ax.fill(*zip((low, low), corner, (high, high), strict=True), visible=False)[0]
        ax.contourf(values, values, sign * slope, [1e-12, 1e101], colors=[INVADES]).set_clip_path(
            side
        )
    ax.plot([low, high], [low, high], color=style.INK, linewidth=0.8)
    handles = [Patch(color=INVADES, label=label)]
    if np.isnan(table).any():
        ax.contourf(values, values, np.isnan(table), [0.5, 1.5], colors=[UNVIABLE])
        handles.append(Patch(color=UNVIABLE, label="resident not viable"))
    ax.set(xlim=(low, high), ylim=(low, high))
    ax.legend(handles=handles, fontsize="small", loc="upper left", framealpha=0.9)


def pairwise_invasibility(
    ecology: Ecology,
    bounds: ArrayLike | None = None,
    *,
    trait: int = 0,
    at: ArrayLike | None = None,
    resolution: int = 161,
    ax: Any = None,
) -> Any:
    """Which mutants can invade which residents."""
    ax = style.axes(ax)
    shade(ax, *_invasibility(ecology, bounds, trait, at, resolution), "mutant can invade")
    ax.set(xlabel=f"resident trait {trait}", ylabel=f"mutant trait {trait}")
    return ax


def mutual_invasibility(
    ecology: Ecology,
    bounds: ArrayLike | None = None,
    *,
    trait: int = 0,
    at: ArrayLike | None = None,
    resolution: int = 161,
    ax: Any = None,
) -> Any:
    """Which pairs can invade each other, and so coexist."""
    ax = style.axes(ax)
    values, table = _invasibility(ecology, bounds, trait, at, resolution)
    shade(ax, values, np.minimum(table, table.T), "each can invade the other")
    ax.set(xlabel=f"trait {trait} of one resident", ylabel=f"trait {trait} of the other")
    return ax


def shown_fitness(fitness: Floats, size: float) -> Floats:
    """The values worth keeping in view: far from the residents, fitness can plunge."""
    finite = fitness[np.isfinite(fitness)]
    return np.maximum(finite, -max(size / 2, finite.max(initial=0)))


def fitness_landscape(
    ecology: Ecology,
    resident: ArrayLike,
    bounds: ArrayLike | None = None,
    *,
    trait: int = 0,
    ax: Any = None,
) -> Any:
    """Invasion fitness along one trait, among one or more residents, sliced through the first."""
    ax = style.axes(ax)
    table = residents_of(ecology, resident)
    box, base = _slice(ecology, bounds, table[0])
    style.chosen([trait], len(base))
    values = np.linspace(box[0, trait], box[1, trait], 301)
    landscape = Landscape(ecology, table)
    with np.errstate(all="ignore"):
        fitness = landscape(line_through(base, trait, values))
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.fill_between(values, fitness, where=fitness > 0, color=INVADES, interpolate=True)
    ax.plot(values, fitness, color=style.BLUE)
    ax.plot(table[:, trait], landscape(table), "o", color=style.INK, label="resident")
    ax.set(xlabel=f"mutant trait {trait}", ylabel="invasion fitness", xlim=box[:, trait])
    ax.set_ylim(style.span(np.append(shown_fitness(fitness, landscape.size()), 0)))
    ax.legend(fontsize="small")
    return ax


def mark_points(ax: Any, points: pd.DataFrame, traits: Sequence[int | None]) -> None:
    """Draw singular points, filled where evolution converges. None puts 0 on that axis."""
    for _, point in points.iterrows():
        place = [0 if k is None else point[trait_columns(points)[k]] for k in traits]
        face = style.INK if point["convergence"] == "stable" else "white"
        ax.plot(*place, "o", color=style.INK, markerfacecolor=face, zorder=4, clip_on=False)
        if len(points) <= 6:
            below = place[1] > np.mean(ax.get_ylim())  # toward the middle, and so within the axes
            shift = (6, -12 if below else 6)
            ax.annotate(point["kind"], place, shift, textcoords="offset points", fontsize="small")


def phase_portrait(
    ecology: Ecology,
    bounds: ArrayLike | None = None,
    *,
    traits: Sequence[int] | None = None,
    at: ArrayLike | None = None,
    ax: Any = None,
) -> Any:
    """Where selection leads: the gradient against one trait, or its streamlines in two."""
    ax = style.axes(ax)
    box, base = _slice(ecology, bounds, at)
    picked = style.chosen(traits, len(base), most=2)
    gradient = Gradient(ecology)
    grids = [np.linspace(box[0, k], box[1, k], 201 if len(picked) == 1 else 25) for k in picked]
    flow = np.full((*map(len, grids), len(picked)), np.nan)
    for index in np.ndindex(flow.shape[:-1]):
        point = base.copy()
        point[picked] = [grid[i] for grid, i in zip(grids, index, strict=True)]
        with contextlib.suppress(NoEquilibrium), np.errstate(all="ignore"):
            flow[index] = gradient(point[None])[0][0, picked]
    style.label_traits(ax, picked)
    if len(picked) == 2:
        ax.streamplot(*grids, *flow.T, color=style.GREY, linewidth=0.7, density=0.9)
        ax.set(xlim=box[:, picked[0]], ylim=box[:, picked[1]])
        return ax
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.plot(grids[0], flow, color=style.BLUE)
    for value, (slope,) in zip(grids[0][10::20], flow[10::20], strict=True):
        if abs(slope) > 1e-9:
            ax.plot(value, 0, ">" if slope > 0 else "<", color=style.GREY)
    ax.set_ylabel("selection gradient")
    return ax
