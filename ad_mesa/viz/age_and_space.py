"""Pictures of ages and of positions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.animation import FuncAnimation
from matplotlib.colors import Normalize

from ad_mesa.analysis import sources
from ad_mesa.recording.tables import AGE, POSITIONS, Species
from ad_mesa.support import checks
from ad_mesa.viz import style

_COLOURS = "viridis"
_MAX_POINTS = 20_000
_MAX_FRAMES = 150
_AGE_CLASSES = 30
_NEEDS = {AGE: "ages: no function reads one, and there is no max_age", POSITIONS[0]: "a Space"}


def _rows_by_step(one: sources.One, needed: str) -> Iterator[pd.DataFrame]:
    """A species' rows at each recorded moment."""
    for table in sources.tables_of(one):
        if needed not in table:
            raise ValueError(f"These individuals were not recorded with {_NEEDS[needed]}")
        yield from (rows for _, rows in table.groupby("step", sort=True))


def _rows_at(one: sources.One, step: int | None, needed: str) -> pd.DataFrame:
    found = None
    for rows in _rows_by_step(one, needed):
        found = rows if step in (None, rows["step"].iloc[0]) else found
    if found is None:
        raise ValueError("No individuals were recorded" + f" at step {step}" * (step is not None))
    return found


def _subsample(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[:: 1 + len(rows) // _MAX_POINTS]


def age_pyramid(
    source: Any, *, step: int | None = None, species: str | None = None, ax: Any = None
) -> Any:
    """How many there are of each age at one step, by default the last. Stages differ in colour."""
    rows = _rows_at(sources.one_species(source, species), step, AGE)
    edges = np.linspace(0, rows[AGE].max() or 1.0, _AGE_CLASSES + 1)
    groups = rows.groupby("population", observed=True) if "population" in rows else [("", rows)]
    ax = style.axes(ax)
    left = np.zeros(_AGE_CLASSES)
    key = []
    for (name, own), colour in zip(groups, style.colours(), strict=False):
        counts = np.histogram(own[AGE], edges)[0]
        options = {"align": "edge", "color": colour, "label": style.literal(name)}
        key.append(ax.barh(edges[:-1], counts, 0.9 * edges[1], left, **options))
        left = left + counts
    style.add_to_key(ax, key * (len(key) > 1))
    ax.set(xlabel="individuals", ylabel="age", ylim=edges[[0, -1]])
    return ax


def _coordinates(rows: pd.DataFrame, trait: int) -> np.ndarray:
    """On a line, the second coordinate is the trait."""
    return rows[
        [POSITIONS[0], POSITIONS[1] if POSITIONS[1] in rows else f"trait_{trait}"]
    ].to_numpy()


def _draw_map(ax: Any, rows: pd.DataFrame, species: Species, trait: int, span: tuple) -> Any:
    options = {
        "s": np.clip(6000 / len(rows), 2, 16),
        "linewidths": 0,
        "rasterized": len(rows) > 5000,
    }
    label = style.trait_label(trait, species)
    values = rows[f"trait_{trait}"]
    cmap = "twilight" if species.circles[trait] else _COLOURS
    norm = Normalize(*species.circles[trait] or span)
    dots = ax.scatter(*_coordinates(rows, trait).T, c=values, cmap=cmap, norm=norm, **options)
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


def _span(values: Any, is_plane: bool) -> tuple[float, float]:
    return (np.min(values), np.max(values)) if is_plane else style.span(np.asarray(values))


def trait_map(
    source: Any,
    *,
    trait: int = 0,
    step: int | None = None,
    species: str | None = None,
    ax: Any = None,
) -> Any:
    """Where each individual is at one step, by default the last, coloured by a trait."""
    one = sources.one_species(source, species)
    style.chosen([trait], len(one.species.traits))
    rows = _subsample(_rows_at(one, step, POSITIONS[0]))
    ax = style.axes(ax)
    _draw_map(ax, rows, one.species, trait, _span(rows[f"trait_{trait}"], POSITIONS[1] in rows))
    return ax


def trait_by_position(
    source: Any,
    *,
    trait: int = 0,
    axis: int = 0,
    step: int | None = None,
    species: str | None = None,
    ax: Any = None,
) -> Any:
    """Each individual's trait against its place along one axis, by default at the last step."""
    one = sources.one_species(source, species)
    style.chosen([trait], len(one.species.traits))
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
    source: Any, *, trait: int = 0, species: str | None = None, ax: Any = None
) -> FuncAnimation:
    """`trait_map` through time, on one scale of colours."""
    one = sources.one_species(source, species)
    style.chosen([trait], len(one.species.traits))
    kept = sources.Thinned(_MAX_FRAMES)
    for rows in _rows_by_step(one, POSITIONS[0]):
        kept.add(last := _subsample(rows).filter(regex="^(time|trait_|position_)"))
    if not kept.items:
        raise ValueError("No individuals were recorded")
    frames = kept.items + [last] * (kept.items[-1] is not last)
    values = np.concatenate([each[f"trait_{trait}"] for each in frames])
    ax = style.axes(ax)
    dots = _draw_map(ax, last, one.species, trait, _span(values, POSITIONS[1] in last))

    def draw(rows: pd.DataFrame) -> list[Any]:
        dots.set(offsets=_coordinates(rows, trait), array=rows[f"trait_{trait}"].to_numpy())
        ax.set_title(f"time {rows['time'].iloc[0]:,.2f}")
        return [dots]

    return FuncAnimation(ax.figure, draw, frames, interval=80)
