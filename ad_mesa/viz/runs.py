"""Figures of a simulation's traits: their density, branches and cloud through time."""

from collections import deque
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm, to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ad_mesa import analysis
from ad_mesa.analysis import sources
from ad_mesa.analysis.clustering.resolution import mutation_sd_from_gap
from ad_mesa.analysis.lineages.trees import BranchTree, by_species
from ad_mesa.analysis.sources import RecordSource, SpeciesSource
from ad_mesa.recording.tables import Sample, Species
from ad_mesa.support.types import Floats
from ad_mesa.viz import style

_Limits: TypeAlias = tuple[float, float]
_Circle: TypeAlias = Sequence[float] | None  # a trait's bounds, if it wraps

_FATE_MARKERS = {
    "branched": ("o", "branching"),
    "extinct": ("x", "extinction"),
    "merged": ("+", "merger"),
}
DENSITY = LinearSegmentedColormap.from_list("density", ["white", style.SKY, style.BLUE, "#00203A"])


def _bin_edges(species: Species, trait: int, limits: _Limits, value: float) -> Floats:
    """Return histogram bins for a trait.

    A trait with loci takes only values that differ from `value` by whole allele effects, and gets
    one bin around each. Any other trait gets 240 equal bins.
    """
    allele_effect = 2 * mutation_sd_from_gap(np.array(species.gap))[trait] * bool(species.loci)
    if not allele_effect:
        return np.linspace(*limits, 241)
    first, last = np.rint((np.array(limits) - value) / allele_effect)
    return value + allele_effect * (np.arange(first, last + 2) - 0.5)


def shading(density: Floats) -> PowerNorm:
    """Return a colour scale on which a sparse cluster is still visible beside a dense one."""
    return PowerNorm(0.6, 0, np.quantile(density[density > 0], 0.95) if density.any() else 1)


def _species_with_traits(
    source: RecordSource, species: str | None, traits: Sequence[int]
) -> list[SpeciesSource]:
    """Return the species to draw: the one named, or else all that have these traits."""
    found = sources.each_species(source, species)
    style.chosen(traits, max(len(one.species.traits) for one in found))
    return [one for one in found if max(traits) < len(one.species.traits)]


def _add_species_legend(ax: Axes, found: list[SpeciesSource]) -> None:
    if len(found) > 1:
        pairs = zip(found, style.colours(), strict=False)
        patches = [Patch(color=c, label=style.literal(one.species.name)) for one, c in pairs]
        style.legend(ax, patches, frameon=False)


def _limits(values: Floats, species: list[Species], trait: int, margin: float = 0.06) -> _Limits:
    """Return axis limits that hold the values, or the whole range of a trait that wraps."""
    circles = [each.circles[trait] for each in species]
    if circles[0] and all(each == circles[0] for each in circles):
        return circles[0][0], circles[0][1]
    return style.span(values, margin)


def trait_density(
    source: RecordSource,
    *,
    trait: int = 0,
    clock: str | None = None,
    species: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the distribution of one trait through time, as shading.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or a table of individuals.
        trait: The index of the trait.
        clock: The vertical axis: "time", "events" or "step". The default is time under
            "gillespie", and events under the other algorithms.
        species: The species of a community to draw. By default each has its own colour.
        ax: The axes to draw on. By default new ones are made.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.models.Branching(rng=1)
        >>> model.run(events=2000)
        >>> ax = ad.viz.trait_density(model)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('trait 0', 'events')
    """
    ax = style.axes(ax)
    clock = sources.clock_of(source, clock)
    found = _species_with_traits(source, species, [trait])
    histories = [sources.subsampled(one) for one in found]
    described = [one.species for one in found]
    values = [each.traits[:, trait] for samples in histories for each in samples]
    if not values:
        raise ValueError("No individuals have been recorded")
    limits = _limits(np.concatenate(values), described, trait)
    for own, samples, colour in zip(described, histories, style.colours(), strict=False):
        if not samples:
            continue
        columns = _bin_edges(own, trait, limits, samples[0].traits[0, trait])
        counts = [np.histogram(each.traits[:, trait], columns)[0] for each in samples]
        density = np.array(counts) / np.maximum([[len(each.traits)] for each in samples], 1)
        moments = np.array([getattr(s, clock) for s in samples])
        if not np.isfinite(moments).all():
            raise ValueError(f"The table has no column {clock!r}; choose another clock")
        edges = np.concatenate([moments[:1], (moments[1:] + moments[:-1]) / 2, moments[-1:]])
        edges[-1] += edges[-1] == edges[0]
        fading = [to_rgba(colour, alpha) for alpha in (0, 0.9)]  # so that species can overlap
        colours = DENSITY if len(found) == 1 else LinearSegmentedColormap.from_list("own", fading)
        ax.pcolormesh(columns, edges, density, cmap=colours, norm=shading(density), rasterized=True)
    _add_species_legend(ax, found)
    style.label_traits(ax, [trait], *described)
    style.label_clock(ax.yaxis, clock)
    return ax


def _smoothed_path(path: Floats, fork: Floats | None, samples: int) -> Floats:
    """Smooth a branch's rows of (trait, clock), and join it to its parent's last point, `fork`."""
    reach = np.minimum(np.arange(len(path)), samples // 150)
    reach = np.minimum(reach, reach[::-1])  # the window shrinks toward the ends, which stay fixed
    sums = np.append(0, path[:, 0].cumsum())
    rows = np.arange(len(path))
    traits = (sums[rows + reach + 1] - sums[rows - reach]) / (2 * reach + 1)
    if fork is None:
        return np.column_stack([traits, path[:, 1]])
    slope = min(samples // 25, len(path) // 2)
    pull = np.linspace(1, 0, slope + 2)[1:-1] ** 2
    traits[:slope] += pull * (fork[0] - traits[:slope])
    return np.vstack([fork, np.column_stack([traits, path[:, 1]])])


def _wrapped_path(path: Floats, fork: Floats | None, samples: int, circle: _Circle) -> Floats:
    """Apply `_smoothed_path` to a trait that may wrap, and break the line wherever it does."""
    if not circle:
        return _smoothed_path(path, fork, samples)
    low, period = circle[0], circle[1] - circle[0]
    start = path[0, 0] if fork is None else fork[0]
    unwrapped = np.unwrap(np.append(start, path[:, 0]), period=period)[1:]
    points = _smoothed_path(np.column_stack([unwrapped, path[:, 1]]), fork, samples)
    turns, points[:, 0] = np.divmod(points[:, 0] - low, period)
    points[:, 0] += low
    return np.insert(points, np.flatnonzero(np.diff(turns)) + 1, np.nan, axis=0)


def _draw_tree(
    ax: Axes, tree: BranchTree, trait: int, clock: str, colour: str, circle: _Circle
) -> None:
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
                ax.plot(*points[-1], _FATE_MARKERS[fate][0], color=style.INK, ms=4, zorder=3)


def branch_tree(
    source: RecordSource | BranchTree,
    *,
    trait: int = 0,
    clock: str | None = None,
    species: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each branch's mean trait through time, with a marker where the branch ends.

    A marginal branch is dashed. The lines are smoothed over a 75th of the run, and slope away from
    a fork for a 25th of it. For the exact means, use the `paths` of `analysis.branch_tree`.

    Args:
        source: The result of `analysis.branch_tree`, or anything that that function takes.
        trait: The index of the trait.
        clock: The vertical axis: "time", "events" or "step". The default is the clock of the figure
            that is already on `ax`, or else as for `trait_density`.
        species: The species of a community to draw. By default each has its own colour.
        ax: The axes to draw on. By default new ones are made.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.models.Branching(rng=1)
        >>> model.run(events=30_000)
        >>> ax = ad.viz.branch_tree(model, ax=ad.viz.trait_density(model))
        >>> "branching" in [text.get_text() for text in ax.get_legend().texts]
        True
    """
    if isinstance(source, BranchTree):
        tree, source = source, source.paths
    else:
        tree = analysis.branch_tree(source, species=species)
    ax = style.axes(ax)
    clock = sources.clock_of(source, style.clock_on(ax.yaxis) if clock is None else clock)
    described = [one.species for one in _species_with_traits(tree.paths, species, [trait])]
    trees = by_species(tree)
    drawn = [trees[each.name] for each in described]
    handles = []
    for each, own, colour in zip(described, drawn, style.colours(), strict=False):
        colour = colour if len(described) > 1 else style.RED
        _draw_tree(ax, own, trait, clock, colour, each.circles[trait])
        label = style.literal(each.name) if len(described) > 1 else "branch mean"
        handles.append(Line2D([], [], color=colour, label=label))
    branches = pd.concat([each.branches for each in drawn])
    if "marginal" in branches and branches["marginal"].any():
        handles.append(Line2D([], [], ls="--", c=handles[0].get_color(), label="marginal branch"))
    for fate, (marker, label) in _FATE_MARKERS.items():
        if fate in branches["fate"].to_numpy():
            handles.append(Line2D([], [], ls="", marker=marker, color=style.INK, ms=4, label=label))
    style.legend(ax, handles, **style.ABOVE)
    style.label_traits(ax, [trait], *described)
    style.label_clock(ax.yaxis, clock)
    return ax


def _draw_clouds(ax: Axes, clouds: list[Floats], traits: list[int], limits: list[_Limits]) -> None:
    for points, colour in zip(clouds, style.colours(), strict=False):
        if len(traits) == 1:
            counts = np.histogram(points[:, traits[0]], 60, limits[0])
            ax.stairs(*counts, fill=True, color=colour, alpha=1 if len(clouds) == 1 else 0.6)
            ax.set_ylabel("individuals")
        else:
            options = {"s": 9, "alpha": 0.5, "linewidths": 0, "rasterized": len(points) > 5000}
            ax.scatter(*points[:, traits].T, color=colour, **options)  # type: ignore[arg-type]
    ax.set(**{f"{letter}lim": each for letter, each in zip("xyz", limits, strict=False)})


def _species_and_traits(
    source: RecordSource, species: str | None, traits: Sequence[int] | None
) -> tuple[list[SpeciesSource], list[int]]:
    """Choose the species and traits to draw: by default the first two traits that all have."""
    fewest = min(len(one.species.traits) for one in sources.each_species(source, species))
    picked = list(range(min(fewest, 2)) if traits is None else traits)
    return _species_with_traits(source, species, picked), picked


def _prepare_axes(
    ax: Axes, found: list[SpeciesSource], picked: list[int], clouds: list[Floats], margin: float
) -> list[_Limits]:
    """Label the axes, and return limits that hold all these clouds."""
    described = [one.species for one in found]
    style.label_traits(ax, picked, *described)
    _add_species_legend(ax, found)
    values = {k: np.concatenate([each[:, k] for each in clouds]) for k in picked}
    return [_limits(values[k], described, k, margin) for k in picked]


def _sample_at(one: SpeciesSource, step: int | None) -> Sample | None:
    """Return a species' last sample, or its last at a given step."""
    matching = (sample for sample in sources.samples(one) if step in (None, sample.step))
    return next(iter(deque(matching, maxlen=1)), None)


def cloud(
    source: RecordSource,
    *,
    traits: Sequence[int] | None = None,
    step: int | None = None,
    species: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the population at one step: a histogram of one trait, or a scatter of two or three.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or a table of individuals.
        traits: The indices of one to three traits. The default is the first two, or the only one.
        step: The recorded step to draw. The default is the last.
        species: The species of a community to draw. By default each has its own colour.
        ax: The axes to draw on. By default new ones are made. Three traits need 3D axes.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.EvolutionModel(ad.Ecology(), [(0.1, 0.2), (0.3, 0.4)])
        >>> ad.viz.cloud(model).collections[0].get_offsets().tolist()
        [[0.1, 0.2], [0.3, 0.4]]
    """
    found, picked = _species_and_traits(source, species, traits)
    latest = [_sample_at(one, step) for one in found]
    if not any(latest):
        when = "" if step is None else f" at step {step}"
        raise ValueError(f"No individuals were recorded{when}")
    last_step = max(sample.step for sample in latest if sample)
    empty = np.zeros((0, 1 + max(picked)))
    clouds = [each.traits if each and each.step == last_step else empty for each in latest]
    ax = style.axes(ax, max(len(picked), 2))
    _draw_clouds(ax, clouds, picked, _prepare_axes(ax, found, picked, clouds, 0.15))
    return ax


def animation(
    source: RecordSource,
    *,
    traits: Sequence[int] | None = None,
    frames: int = 80,
    species: str | None = None,
    ax: Axes | None = None,
) -> FuncAnimation:
    """Animate `cloud` through time.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or a table of individuals.
        traits: The indices of one to three traits. The default is the first two, or the only one.
        frames: The approximate number of frames.
        species: The species of a community to draw. By default each has its own colour.
        ax: The axes to draw on. By default new ones are made. Three traits need 3D axes.

    Examples:
        >>> import os
        >>> import ad_mesa as ad
        >>> model = ad.models.Branching(rng=1)
        >>> model.run(events=400)
        >>> ad.viz.animation(model).save("cloud.gif", writer="pillow")
        >>> os.path.exists("cloud.gif")
        True
    """
    found, picked = _species_and_traits(source, species, traits)
    histories = [sources.subsampled(one, frames) for one in found]
    if not any(histories):
        raise ValueError("No individuals have been recorded")
    clock = sources.clock_of(source, None)
    ax = style.axes(ax, max(len(picked), 2))
    clouds = [sample.traits for samples in histories for sample in samples]
    limits = _prepare_axes(ax, found, picked, clouds, 0.06)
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
    return style.animate(ax, draw, longest)
