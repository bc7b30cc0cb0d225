"""Pictures of a simulation."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.animation import FuncAnimation
from matplotlib.colors import LinearSegmentedColormap, PowerNorm, to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ad_mesa import analysis
from ad_mesa.analysis import sources
from ad_mesa.analysis.clustering.resolution import sd_behind
from ad_mesa.analysis.lineages.trees import BranchTree, by_species
from ad_mesa.recording.tables import Sample, Species
from ad_mesa.support.types import Floats
from ad_mesa.viz import style

_FATE_MARKERS = {
    "branched": ("o", "branching"),
    "extinct": ("x", "extinction"),
    "merged": ("+", "merger"),
}
DENSITY = LinearSegmentedColormap.from_list("density", ["white", style.SKY, style.BLUE, "#00203A"])


def density_of(samples: list[Sample], trait: int, edges: Floats) -> Floats:
    """The share of the population in each bin of a trait, one row for each sample."""
    counts = [np.histogram(each.traits[:, trait], edges)[0] for each in samples]
    return np.array(counts) / np.maximum([[len(each.traits)] for each in samples], 1)


def bin_edges(
    species: Species, trait: int, limits: tuple[float, float], value: float, bins: int = 240
) -> Floats:
    """So many bins; or, with loci, one round each value that lies whole alleles from `value`."""
    allele_effect = 2 * sd_behind(np.array(species.gap))[trait] * bool(species.loci)
    if not allele_effect:
        return np.linspace(*limits, bins + 1)
    first, last = np.rint((np.array(limits) - value) / allele_effect)
    return value + allele_effect * (np.arange(first, last + 2) - 0.5)


def shading(density: Floats) -> PowerNorm:
    """A colour scale on which a thin cloud shows beside a dense one."""
    return PowerNorm(0.6, 0, np.quantile(density[density > 0], 0.95) if density.any() else 1)


def _species_with_traits(
    source: Any, species: str | None, traits: Sequence[int]
) -> list[sources.One]:
    """The species to draw: the one named, or all that have these traits."""
    found = sources.each_species(source, species)
    style.chosen(traits, max(len(one.species.traits) for one in found))
    return [one for one in found if max(traits) < len(one.species.traits)]


def _add_species_legend(ax: Any, found: list[sources.One]) -> None:
    if len(found) > 1:
        names = [style.literal(one.species.name) for one in found]
        key = [
            Patch(color=colour, label=name)
            for name, colour in zip(names, style.colours(), strict=False)
        ]
        style.legend(ax, key, frameon=False)


def _limits(
    values: Floats, species: list[Species], trait: int, margin: float = 0.06
) -> tuple[float, float]:
    """A whole circle, if the trait wraps."""
    circles = [each.circles[trait] for each in species]
    if circles[0] and all(each == circles[0] for each in circles):
        return circles[0][0], circles[0][1]
    return style.span(values, margin)


def trait_density(
    source: Any,
    *,
    trait: int = 0,
    clock: str | None = None,
    species: str | None = None,
    ax: Any = None,
) -> Any:
    """Where the population is in one trait, through time.

    Args:
        clock: "time", "events" or "step". The default is time under Gillespie, and else events.
        species: In a community, the one to draw. By default each has a colour.
    """
    ax = style.axes(ax)
    clock = sources.clock_of(source, clock)
    found = _species_with_traits(source, species, [trait])
    histories = [sources.thinned(one) for one in found]
    described = [one.species for one in found]
    values = [each.traits[:, trait] for samples in histories for each in samples]
    if not values:
        raise ValueError("No individuals have been recorded")
    limits = _limits(np.concatenate(values), described, trait)
    for own, samples, colour in zip(described, histories, style.colours(), strict=False):
        if not samples:
            continue
        columns = bin_edges(own, trait, limits, samples[0].traits[0, trait])
        density = density_of(samples, trait, columns)
        moments = np.array([getattr(s, clock) for s in samples])
        if not np.isfinite(moments).all():
            raise ValueError(f"The table has no column {clock!r}; choose another clock")
        edges = np.concatenate([moments[:1], (moments[1:] + moments[:-1]) / 2, moments[-1:]])
        edges[-1] += edges[-1] == edges[0]
        translucent = LinearSegmentedColormap.from_list(
            "veil", [to_rgba(colour, k) for k in (0, 0.9)]
        )
        colours = DENSITY if len(found) == 1 else translucent
        ax.pcolormesh(columns, edges, density, cmap=colours, norm=shading(density), rasterized=True)
    _add_species_legend(ax, found)
    style.label_traits(ax, [trait], *described)
    style.label_clock(ax.yaxis, clock)
    return ax


def _smoothed_path(path: Floats, fork: Floats | None, samples: int) -> Floats:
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


def _wrapped_path(path: Floats, fork: Floats | None, samples: int, circle: Any) -> Floats:
    """`_smoothed_path` for a trait that may wrap, with a break wherever it does."""
    if not circle:
        return _smoothed_path(path, fork, samples)
    low, period = circle[0], circle[1] - circle[0]
    start = path[0, 0] if fork is None else fork[0]
    unwrapped = np.unwrap(np.append(start, path[:, 0]), period=period)[1:]
    points = _smoothed_path(np.column_stack([unwrapped, path[:, 1]]), fork, samples)
    turns, points[:, 0] = np.divmod(points[:, 0] - low, period)
    points[:, 0] += low
    return np.insert(points, np.flatnonzero(np.diff(turns)) + 1, np.nan, axis=0)


def _draw_tree(ax: Any, tree: BranchTree, trait: int, clock: str, colour: str, circle: Any) -> None:
    columns = [f"trait_{trait}", clock]
    paths = {number: rows[columns].to_numpy(float) for number, rows in tree.paths.groupby("branch")}
    samples = tree.paths["step"].nunique()
    marginal = set(tree.branches.query("marginal")["branch"]) if "marginal" in tree.branches else ()
    for number, parent, fate in tree.branches[["branch", "parent", "fate"]].to_numpy():
        if number in paths:
            fork = paths[parent][-1] if parent in paths else None
            points = _wrapped_path(paths[number], fork, samples, circle)
            ax.plot(*points.T, "--" if number in marginal else "-", color=colour, linewidth=1)
            if fate in _FATE_MARKERS:
                ax.plot(
                    *points[-1], _FATE_MARKERS[fate][0], color=style.INK, markersize=4, zorder=3
                )


def branch_tree(
    source: Any,
    *,
    trait: int = 0,
    clock: str | None = None,
    species: str | None = None,
    ax: Any = None,
) -> Any:
    """Each branch's mean trait through time, with a mark where it ends. A marginal one is dashed.

    The lines are for the eye: they are smoothed over a 75th of the run, and slope away from a fork
    for a 25th of it. The tree's `paths` has the means themselves.

    Args:
        source: Any source, or the result of `analysis.branch_tree`.
        clock: By default, that of the figure already on `ax`, if there is one.
        species: In a community, the one to draw. By default each has a colour.
    """
    tree = (
        source if isinstance(source, BranchTree) else analysis.branch_tree(source, species=species)
    )
    ax = style.axes(ax)
    if clock is None:
        clock = style.clock_on(ax.yaxis)
    clock = sources.clock_of(tree.paths if tree is source else source, clock)
    described = [one.species for one in _species_with_traits(tree.paths, species, [trait])]
    trees = by_species(tree)
    drawn = [trees[each.name] for each in described]
    key = []
    for each, own, colour in zip(described, drawn, style.colours(), strict=False):
        colour = colour if len(described) > 1 else style.RED
        _draw_tree(ax, own, trait, clock, colour, each.circles[trait])
        label = style.literal(each.name) if len(described) > 1 else "branch mean"
        key.append(Line2D([], [], color=colour, label=label))
    branches = pd.concat([each.branches for each in drawn])
    if "marginal" in branches and branches["marginal"].any():
        key.append(Line2D([], [], ls="--", color=key[0].get_color(), label="marginal branch"))
    for fate, (marker, label) in _FATE_MARKERS.items():
        if fate in branches["fate"].to_numpy():
            key.append(Line2D([], [], ls="", marker=marker, color=style.INK, ms=4, label=label))
    style.legend(ax, key, **style.ABOVE)
    style.label_traits(ax, [trait], *described)
    style.label_clock(ax.yaxis, clock)
    return ax


def _draw_clouds(
    ax: Any, clouds: list[Floats], traits: list[int], limits: list[tuple[float, float]]
) -> None:
    for points, colour in zip(clouds, style.colours(), strict=False):
        if len(traits) == 1:
            counts = np.histogram(points[:, traits[0]], 60, limits[0])
            ax.stairs(*counts, fill=True, color=colour, alpha=1 if len(clouds) == 1 else 0.6)
            ax.set_ylabel("individuals")
        else:
            options = {"s": 9, "alpha": 0.5, "linewidths": 0, "rasterized": len(points) > 5000}
            ax.scatter(*points[:, traits].T, color=colour, **options)
    ax.set(**{f"{letter}lim": each for letter, each in zip("xyz", limits, strict=False)})


def _species_and_traits(
    source: Any, species: str | None, traits: Sequence[int] | None
) -> tuple[list[sources.One], list[int]]:
    """By default, the first two traits if all the species have so many."""
    fewest = min(len(one.species.traits) for one in sources.each_species(source, species))
    picked = list(range(min(fewest, 2)) if traits is None else traits)
    return _species_with_traits(source, species, picked), picked


def _prepare_axes(
    ax: Any, found: list[sources.One], picked: list[int], clouds: list[Floats], margin: float
) -> list:
    """Label the axes, and give limits that hold all these clouds."""
    described = [one.species for one in found]
    style.label_traits(ax, picked, *described)
    _add_species_legend(ax, found)
    return [
        _limits(np.concatenate([each[:, k] for each in clouds]), described, k, margin)
        for k in picked
    ]


def cloud(
    source: Any,
    *,
    traits: Sequence[int] | None = None,
    step: int | None = None,
    species: str | None = None,
    ax: Any = None,
) -> Any:
    """The population at one step, by default the last: a histogram of one trait, or 2 or 3 axes."""
    found, picked = _species_and_traits(source, species, traits)
    latest = [
        deque((k for k in sources.samples(one) if step in (None, k.step)), 1) for one in found
    ]
    if not any(latest):
        when = "" if step is None else f" at step {step}"
        raise ValueError(f"No individuals were recorded{when}")
    last_step = max(each[0].step for each in latest if each)
    clouds = [
        each[0].traits if each and each[0].step == last_step else np.zeros((0, 1 + max(picked)))
        for each in latest
    ]
    ax = style.axes(ax, max(len(picked), 2))
    _draw_clouds(ax, clouds, picked, _prepare_axes(ax, found, picked, clouds, 0.15))
    return ax


def animation(
    source: Any,
    *,
    traits: Sequence[int] | None = None,
    frames: int = 80,
    species: str | None = None,
    ax: Any = None,
) -> FuncAnimation:
    """`cloud` through time, in about so many frames. Save it with `.save("cloud.gif")`."""
    found, picked = _species_and_traits(source, species, traits)
    histories = [sources.thinned(one, frames) for one in found]
    if not any(histories):
        raise ValueError("No individuals have been recorded")
    clock = sources.clock_of(source, None)
    ax = style.axes(ax, max(len(picked), 2))
    limits = _prepare_axes(
        ax, found, picked, [each.traits for own in histories for each in own], 0.06
    )
    empty = np.zeros((0, 1 + max(picked)))

    def draw(moment: Sample) -> list:
        for artist in [*ax.collections, *ax.patches]:
            artist.remove()
        ax.relim()
        so_far = [[k.traits for k in own if k.step <= moment.step] for own in histories]
        _draw_clouds(ax, [own[-1] if own else empty for own in so_far], picked, limits)
        ax.set_title(f"{clock} {getattr(moment, clock):,.{2 * (clock == 'time')}f}")
        return []

    longest = max(filter(None, histories), key=lambda own: (own[-1].step, len(own)))
    return FuncAnimation(ax.figure, draw, longest, interval=80)
