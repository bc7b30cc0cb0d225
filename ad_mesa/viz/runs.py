"""Pictures of a simulation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.animation import FuncAnimation
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.lines import Line2D

from ad_mesa import analysis, theory
from ad_mesa.analysis import sources
from ad_mesa.analysis.branches import morphs_of
from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology
from ad_mesa.tables import Sample, trait_columns
from ad_mesa.theory.canonical import natural_form
from ad_mesa.viz import style

_ENDS = {"branched": ("o", "branching"), "extinct": ("x", "extinction"), "merged": ("+", "merger")}
DENSITY = LinearSegmentedColormap.from_list("density", ["white", style.SKY, style.BLUE, "#00203A"])


def density_of(
    samples: list[Sample], trait: int, limits: tuple[float, float], bins: int = 240
) -> Floats:
    """The share of the population in each bin of a trait, one row for each sample."""
    counts = [np.histogram(each.traits[:, trait], bins, limits)[0] for each in samples]
    return np.array(counts) / np.maximum([[len(each.traits)] for each in samples], 1)


def shading(density: Floats) -> PowerNorm:
    """A colour scale on which a thin cloud shows beside a dense one."""
    return PowerNorm(0.6, 0, np.quantile(density[density > 0], 0.95) if density.any() else 1)


def trait_density(source: Any, *, trait: int = 0, clock: str | None = None, ax: Any = None) -> Any:
    """Where the population is in one trait, through time.

    Args:
        clock: "time", "events" or "step". The default is time under Gillespie, and else events.
    """
    ax = style.axes(ax)
    clock = sources.clock_of(source, clock)
    samples = sources.thinned(source)
    style.chosen([trait], samples[0].traits.shape[1])
    limits = style.span(np.concatenate([each.traits[:, trait] for each in samples]))
    density = density_of(samples, trait, limits)
    moments = np.array([getattr(s, clock) for s in samples])
    if not np.isfinite(moments).all():
        raise ValueError(f"The table has no column {clock!r}; choose another clock")
    edges = np.concatenate([moments[:1], (moments[1:] + moments[:-1]) / 2, moments[-1:]])
    edges[-1] += edges[-1] == edges[0]
    columns = np.linspace(*limits, density.shape[1] + 1)
    ax.pcolormesh(columns, edges, density, cmap=DENSITY, norm=shading(density), rasterized=True)
    style.label_traits(ax, [trait])
    style.label_clock(ax.yaxis, clock)
    return ax


def _drawn_path(path: Floats, fork: Floats | None, samples: int) -> Floats:
    """Rows of (trait, clock), lightly smoothed, and sloping away from the parent's last point."""
    reach = np.minimum(np.arange(len(path)), samples // 150)
    reach = np.minimum(reach, reach[::-1])  # less toward the ends, which stay where they are
    sums = np.append(0, path[:, 0].cumsum())
    rows = np.arange(len(path))
    traits = (sums[rows + reach + 1] - sums[rows - reach]) / (2 * reach + 1)
    if fork is None:
        return np.column_stack([traits, path[:, 1]])
    slope = min(samples // 25, len(path) // 2)
    pull = np.linspace(1, 0, slope + 2)[1:-1] ** 2
    traits[:slope] += pull * (fork[0] - traits[:slope])
    return np.vstack([fork, np.column_stack([traits, path[:, 1]])])


def branch_tree(source: Any, *, trait: int = 0, clock: str | None = None, ax: Any = None) -> Any:
    """Each branch's mean trait through time, with a mark where it ends. A marginal one is dashed.

    The lines are for the eye: they are smoothed over a 75th of the run, and slope away from a fork
    for a 25th of it. The tree's `paths` has the means themselves.

    Args:
        source: Any source, or the result of `analysis.branch_tree`.
    """
    tree = source if isinstance(source, analysis.BranchTree) else analysis.branch_tree(source)
    ax = style.axes(ax)
    clock = sources.clock_of(tree.paths if tree is source else source, clock)
    style.chosen([trait], len(trait_columns(tree.paths)))
    columns = [f"trait_{trait}", clock]
    paths = {number: rows[columns].to_numpy(float) for number, rows in tree.paths.groupby("branch")}
    samples = tree.paths["step"].nunique()
    marginal = set(tree.branches.query("marginal")["branch"]) if "marginal" in tree.branches else ()
    for number, parent, fate in tree.branches[["branch", "parent", "fate"]].to_numpy():
        if number in paths:
            fork = paths[parent][-1] if parent in paths else None
            points = _drawn_path(paths[number], fork, samples)
            ax.plot(*points.T, "--" if number in marginal else "-", color=style.RED, linewidth=1)
            if fate in _ENDS:
                ax.plot(*points[-1], _ENDS[fate][0], color=style.INK, markersize=4, zorder=3)
    key = [Line2D([], [], color=style.RED, label="branch mean")]
    if marginal:
        key.append(Line2D([], [], ls="--", color=style.RED, label="marginal branch"))
    for fate, (marker, label) in _ENDS.items():
        if fate in tree.branches["fate"].to_numpy():
            key.append(Line2D([], [], ls="", marker=marker, color=style.INK, ms=4, label=label))
    ax.legend(handles=key, fontsize="small", loc="lower left", framealpha=0.85)
    style.label_traits(ax, [trait])
    style.label_clock(ax.yaxis, clock)
    return ax


def _draw_cloud(
    ax: Any, points: Floats, traits: list[int], limits: list[tuple[float, float]]
) -> None:
    if len(traits) == 1:
        ax.stairs(*np.histogram(points[:, traits[0]], 60, limits[0]), fill=True, color=style.BLUE)
        ax.set_ylabel("individuals")
    else:
        ax.scatter(
            *points[:, traits].T,
            s=9,
            color=style.BLUE,
            alpha=0.5,
            linewidths=0,
            rasterized=len(points) > 5000,
        )
    ax.set(**{f"{letter}lim": each for letter, each in zip("xyz", limits, strict=False)})
    style.label_traits(ax, traits)


def cloud(
    source: Any, *, traits: Sequence[int] | None = None, step: int | None = None, ax: Any = None
) -> Any:
    """The population at one step, by default the last: a histogram of one trait, or 2 or 3 axes."""
    found = None
    for sample in sources.samples(source):
        found = sample if step in (None, sample.step) else found
    if found is None:
        raise ValueError(f"No individuals were recorded at step {step}")
    picked = style.chosen(traits, found.traits.shape[1])
    ax = style.axes(ax, max(len(picked), 2))
    _draw_cloud(ax, found.traits, picked, [style.span(found.traits[:, k], 0.15) for k in picked])
    return ax


def animation(
    source: Any, *, traits: Sequence[int] | None = None, frames: int = 80, ax: Any = None
) -> FuncAnimation:
    """`cloud` through time, in about so many frames. Save it with `.save("cloud.gif")`."""
    samples = sources.thinned(source, frames)
    clock = sources.clock_of(source, None)
    picked = style.chosen(traits, samples[0].traits.shape[1])
    ax = style.axes(ax, max(len(picked), 2))
    everyone = np.vstack([each.traits for each in samples])
    limits = [style.span(everyone[:, k]) for k in picked]

    def draw(sample: Sample) -> list:
        for artist in [*ax.collections, *ax.patches]:
            artist.remove()
        ax.relim()
        _draw_cloud(ax, sample.traits, picked, limits)
        ax.set_title(f"{clock} {getattr(sample, clock):,.{2 * (clock == 'time')}f}")
        return []

    return FuncAnimation(ax.figure, draw, samples, interval=80)


def _mean_path(path: pd.DataFrame) -> pd.DataFrame:
    """The mean traits at each time of a path from the canonical equation, over all its morphs."""
    weighted = path[trait_columns(path)].mul(path["N"], axis=0).groupby(path["time"]).sum()
    return weighted.div(path.groupby("time")["N"].sum(), axis=0)


def orbit_as_long_as(ecology: Ecology, start: Floats, length: float) -> Floats:
    """The canonical orbit of the mean, to a given arc length or until it comes to rest.

    Args:
        start: One resident, or several as rows.
    """
    start = np.atleast_2d(start)
    until = length / (np.linalg.norm(theory.selection_gradient(ecology, start)) or 1.0) / 8
    previous = 0.0
    form = natural_form(ecology, start.shape[1])
    while True:
        path = theory.canonical_equation(ecology, start, until or 1.0, form=form, samples=4001)
        points = _mean_path(path).to_numpy()
        arc = arc_lengths(points)
        if arc[-1] >= length or arc[-1] <= 1.001 * previous:
            return points[: np.searchsorted(arc, length) + 1]
        until *= min(4, 1.3 * length / arc[-1])
        previous = arc[-1]


def arc_lengths(points: Floats) -> Floats:
    """The distance along a path to each of its points."""
    return np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())


def over_theory(
    source: Any,
    ecology: Ecology | None = None,
    *,
    traits: Sequence[int] | None = None,
    ax: Any = None,
) -> Any:
    """The population's mean traits over the canonical equation's path from the same start.

    Two or three traits are drawn against each other. One trait is drawn against time under
    Gillespie. The other algorithms keep no true time, so there the theory's end point is drawn.
    If the founders are several clusters, the equation follows them all, and its mean is drawn.

    Args:
        ecology: Needed unless the source is live.
    """
    live = sources.schedulers_in(source)
    if ecology is None and not live:
        raise ValueError("over_theory needs the ecology: for a saved run, run.model().ecology")
    ecology = ecology or live[0].ecology
    clock = sources.clock_of(source, None)
    samples = [each for each in sources.thinned(source, 1500, 500) if len(each.traits)]
    means = np.array([each.traits.mean(axis=0) for each in samples])
    morphs = morphs_of(ecology, samples[0].traits)
    picked = style.chosen(traits, means.shape[1])
    ax = style.axes(ax, max(len(picked), 2))
    theory_line = {"color": style.RED, "label": "canonical equation"}
    if len(picked) > 1:
        ax.plot(
            *orbit_as_long_as(ecology, morphs, arc_lengths(means)[-1])[:, picked].T,
            lw=1,
            **theory_line,
        )
        ax.plot(*means[:, picked].T, color=style.BLUE, lw=1, label="population mean")
        style.label_traits(ax, picked)
    else:
        moments = [getattr(each, clock) for each in samples]
        (trait,) = picked
        if clock == "time":
            path = theory.canonical_equation(
                ecology, morphs, moments[-1] - moments[0], form="dieckmann-law"
            )
            path = _mean_path(path)
            ax.plot(path.index + moments[0], path[f"trait_{trait}"], **theory_line)
        else:
            end = orbit_as_long_as(ecology, morphs, 3 * arc_lengths(means)[-1])[-1, trait]
            ax.axhline(
                end, linestyle="--", color=style.RED, label="where the canonical equation leads"
            )
        ax.plot(moments, means[:, trait], color=style.BLUE, label="population mean")
        ax.set_ylabel(f"trait {trait}")
        style.label_clock(ax.xaxis, clock)
    ax.legend(fontsize="small", frameon=False)
    return ax
