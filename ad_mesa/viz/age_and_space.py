"""Figures of individuals' ages and positions."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize

from ad_mesa.analysis import sources
from ad_mesa.analysis.sources import RecordSource, SpeciesSource
from ad_mesa.recording.tables import AGE, POSITIONS, Species
from ad_mesa.support import checks
from ad_mesa.support.types import Floats
from ad_mesa.viz import style

_MAX_POINTS = 20_000
_MAX_FRAMES = 150
_AGE_CLASSES = 30
_NEEDS = {AGE: "ages: no function reads one, and there is no max_age", POSITIONS[0]: "a Space"}


def _rows_by_step(one: SpeciesSource, needed: str) -> Iterator[pd.DataFrame]:
    """Yield a species' rows at each recorded step, and raise if they lack the column `needed`."""
    for table in sources.tables_of(one):
        if needed not in table:
            raise ValueError(f"These individuals were not recorded with {_NEEDS[needed]}")
        yield from (rows for _, rows in table.groupby("step", sort=True))


def _rows_at(one: SpeciesSource, step: int | None, needed: str) -> pd.DataFrame:
    """Return a species' rows at one step, by default the last."""
    found = None
    for rows in _rows_by_step(one, needed):
        found = rows if step in (None, rows["step"].iloc[0]) else found
    if found is None:
        raise ValueError("No individuals were recorded" + f" at step {step}" * (step is not None))
    return found


def _subsample(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[:: 1 + len(rows) // _MAX_POINTS]


def age_pyramid(
    source: RecordSource,
    *,
    step: int | None = None,
    species: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the number of individuals of each age, with one colour for each stage.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or a table of individuals.
        step: The recorded step to draw. The default is the last.
        species: The species to draw, if a community has several.
        ax: The axes to draw on. By default new ones are made.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.EvolutionModel(ad.Ecology(max_age=5), [0.0] * 3, ages=[1, 1, 4])
        >>> bars = ad.viz.age_pyramid(model).patches
        >>> [int(bar.get_width()) for bar in bars if bar.get_width()]
        [2, 1]
    """
    rows = _rows_at(sources.one_species(source, species), step, AGE)
    edges = np.linspace(0, rows[AGE].max() or 1.0, _AGE_CLASSES + 1)
    groups = rows.groupby("population", observed=True) if "population" in rows else [("", rows)]
    ax = style.axes(ax)
    left = np.zeros(_AGE_CLASSES)
    bars: list = []
    for (name, own), colour in zip(groups, style.colours(), strict=False):
        counts = np.histogram(own[AGE], edges)[0]
        height, label = 0.9 * edges[1], style.literal(name)
        bars.append(ax.barh(edges[:-1], counts, height, left, align="edge", fc=colour, label=label))
        left = left + counts
    style.add_to_key(ax, bars if len(bars) > 1 else [])
    ax.set(xlabel="individuals", ylabel="age", ylim=edges[[0, -1]])
    return ax


def _species_with_trait(source: RecordSource, species: str | None, trait: int) -> SpeciesSource:
    one = sources.one_species(source, species)
    style.chosen([trait], len(one.species.traits))
    return one


def _coordinates(rows: pd.DataFrame, trait: int) -> Floats:
    """Return the points of a map. In a space of one dimension, the second axis is the trait."""
    vertical = POSITIONS[1] if POSITIONS[1] in rows else f"trait_{trait}"
    return rows[[POSITIONS[0], vertical]].to_numpy()


def _draw_map(
    ax: Axes, rows: pd.DataFrame, species: Species, trait: int, all_values: Floats
) -> PathCollection:
    """Draw one step's individuals, on a colour scale that covers `all_values` of the trait."""
    span = (all_values.min(), all_values.max()) if POSITIONS[1] in rows else style.span(all_values)
    low, high = species.circles[trait] or span
    x, y = _coordinates(rows, trait).T
    dots = ax.scatter(x, y, np.clip(6000 / len(rows), 2, 16), rows[f"trait_{trait}"], linewidths=0)
    cmap = "twilight" if species.circles[trait] else "viridis"
    dots.set(cmap=cmap, norm=Normalize(low, high), rasterized=len(rows) > 5000)
    label = style.trait_label(trait, species)
    size = species.space or rows.filter(POSITIONS).max().tolist()
    ax.set(xlim=(0, size[0]), xlabel="position 0")
    if len(size) == 1:
        ax.set(ylim=span, ylabel=label)
    else:
        ax.set(ylim=(0, size[1]), ylabel="position 1", aspect="equal")
        ax.spines[:].set_visible(True)
        if span[0] < span[1]:
            ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.8)
    return dots


def trait_map(
    source: RecordSource,
    *,
    trait: int = 0,
    step: int | None = None,
    species: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each individual's position, coloured by a trait.

    In a space of one dimension, the vertical axis shows the trait.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or a table of individuals.
        trait: The index of the trait.
        step: The recorded step to draw. The default is the last.
        species: The species to draw, if a community has several.
        ax: The axes to draw on. By default new ones are made.

    Examples:
        >>> import ad_mesa as ad
        >>> ecology = ad.Ecology(space=ad.Space((4, 4)))
        >>> model = ad.EvolutionModel(ecology, [0.1, 0.9], positions=[(1, 1), (3, 2)])
        >>> ad.viz.trait_map(model).collections[0].get_offsets().tolist()
        [[1.0, 1.0], [3.0, 2.0]]
    """
    one = _species_with_trait(source, species, trait)
    rows = _subsample(_rows_at(one, step, POSITIONS[0]))
    ax = style.axes(ax)
    _draw_map(ax, rows, one.species, trait, rows[f"trait_{trait}"].to_numpy())
    return ax


def trait_by_position(
    source: RecordSource,
    *,
    trait: int = 0,
    axis: int = 0,
    step: int | None = None,
    species: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each individual's trait against its position along one axis, to show a cline.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or a table of individuals.
        trait: The index of the trait.
        axis: The index of the axis of space.
        step: The recorded step to draw. The default is the last.
        species: The species to draw, if a community has several.
        ax: The axes to draw on. By default new ones are made.

    Examples:
        >>> import ad_mesa as ad
        >>> ecology = ad.Ecology(space=ad.Space((4, 4)))
        >>> model = ad.EvolutionModel(ecology, [0.1, 0.9], positions=[(1, 1), (3, 2)])
        >>> ad.viz.trait_by_position(model, axis=1).lines[0].get_xydata().tolist()
        [[1.0, 0.1], [2.0, 0.9]]
    """
    one = _species_with_trait(source, species, trait)
    rows = _subsample(_rows_at(one, step, POSITIONS[0]))
    axes = rows.columns.intersection(POSITIONS)
    if checks.count("axis", axis) >= len(axes):
        raise ValueError(f"The space has {len(axes)} dimension(s), so there is no axis {axis}")
    ax = style.axes(ax)
    ax.plot(rows[POSITIONS[axis]], rows[f"trait_{trait}"], ".", color=style.BLUE, ms=3, alpha=0.6)
    ax.set(xlabel=f"position {axis}", ylabel=style.trait_label(trait, one.species))
    ax.set_xlim(0, one.species.space[axis] if one.species.space else None)
    return ax


def map_animation(
    source: RecordSource, *, trait: int = 0, species: str | None = None, ax: Axes | None = None
) -> FuncAnimation:
    """Animate `trait_map` through time, with one colour scale for all frames.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or a table of individuals.
        trait: The index of the trait.
        species: The species to draw, if a community has several.
        ax: The axes to draw on. By default new ones are made.

    Examples:
        >>> import os
        >>> import ad_mesa as ad
        >>> model = ad.models.Gradient(k0=200, rng=1)
        >>> model.step()
        >>> ad.viz.map_animation(model).save("map.gif", writer="pillow")
        >>> os.path.exists("map.gif")
        True
    """
    one = _species_with_trait(source, species, trait)
    kept = sources.Subsampler(_MAX_FRAMES)
    for rows in _rows_by_step(one, POSITIONS[0]):
        kept.add(last := _subsample(rows).filter(regex="^(time|trait_|position_)"))
    if not kept.items:
        raise ValueError("No individuals were recorded")
    frames = kept.items + [last] * (kept.items[-1] is not last)
    values = np.concatenate([each[f"trait_{trait}"] for each in frames])
    ax = style.axes(ax)
    dots = _draw_map(ax, last, one.species, trait, values)

    def draw(rows: pd.DataFrame) -> list[PathCollection]:
        dots.set(offsets=_coordinates(rows, trait), array=rows[f"trait_{trait}"].to_numpy())
        ax.set_title(f"time {rows['time'].iloc[0]:,.2f}")
        return [dots]

    return style.animate(ax, draw, frames)
