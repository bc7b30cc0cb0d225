"""Colours, axes and saving that all the figures share."""

import itertools
import re
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from ad_mesa.recording.tables import Species
from ad_mesa.support import checks
from ad_mesa.support.types import Floats

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
CYCLE = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY)
INK = "#222222"
GREY = "#999999"
# A legend between the axes and their title, where it covers no data.
ABOVE = {
    "loc": "lower left",
    "bbox_to_anchor": (0, 1),
    "ncols": 3,
    "frameon": False,
    "borderaxespad": 0.1,
    "columnspacing": 1.0,
    "handlelength": 1.4,
}
FORMATS = ("png", "svg", "pdf")
_CLOCKS: weakref.WeakKeyDictionary[Axis, str] = weakref.WeakKeyDictionary()


def colours() -> Iterator[str]:
    """One after another, without end."""
    return itertools.cycle(CYCLE)


def axes(ax: Any = None, dimensions: int = 2) -> Any:
    """`ax`, or new pyplot axes, with no frame above or to the right."""
    if ax is None:
        import matplotlib.pyplot as plt  # only now, since a server must not use pyplot

        projection = "3d" if dimensions == 3 else None
        ax = plt.figure(figsize=(5.5, 4.2), layout="constrained").add_subplot(projection=projection)
    if (ax.name == "3d") != (dimensions == 3):
        raise ValueError(
            "Three traits need an ax made with projection='3d'; fewer need a plain one"
        )
    if dimensions == 2:
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def new_figure(width: float, height: float) -> Figure:
    """A figure that pyplot does not know of, so that it is freed like any object."""
    return Figure(figsize=(width, height), layout="constrained")


def save(figure: Figure, path: Path) -> None:
    """Write a figure in the format that its name ends in."""
    checks.choice("picture format", path.suffix.lower().removeprefix("."), FORMATS)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130 if path.suffix.lower() == ".png" else 300)


def literal(text: object) -> str:
    """A user's text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def label_clock(axis: Any, clock: str) -> None:
    """Label an axis of time, events or steps."""
    _CLOCKS[axis] = clock
    axis.set_label_text(clock)
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if clock != "time":
        axis.set_major_formatter(EngFormatter(sep=""))


def clock_on(axis: Axis) -> str | None:
    """The clock that one of our figures has drawn along an axis, unless it was since cleared."""
    return _CLOCKS.get(axis) if axis.axes.has_data() else None


def trait_label(trait: int, *species: Species) -> str:
    """A trait's name, if all the species that have it agree on one."""
    names = {each.label(trait) for each in species if trait < len(each.traits)}
    return literal(names.pop()) if len(names) == 1 else f"trait {trait}"


def legend(ax: Any, handles: list[Any], **options: Any) -> None:
    """A key in which a label that begins with an underscore, as a user's may, is not left out."""
    labels = [re.sub("^_", " _", each.get_label()) for each in handles]
    ax.legend(handles, labels, **{"fontsize": "small", **options})


def add_to_key(ax: Any, handles: list[Any]) -> None:
    """Add to the key above the axes, where it covers no data."""
    old = ax.get_legend()
    if handles := [*(old.legend_handles if old else ()), *handles]:
        legend(ax, handles, **{**ABOVE, "ncols": 2})
        ax.yaxis.get_offset_text().set_horizontalalignment("right")  # such as 1e−5, beside the key


def title_above_keys(axes: list[Any], titles: list[str]) -> None:
    """Title panels, all at the height that the tallest of their keys needs."""
    keys = [ax.get_legend() for ax in axes]
    rows = max((len(key.legend_handles) + 1) // 2 if key else 0 for key in keys)
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, pad=8 + 13 * rows, fontsize="medium", fontweight="bold", loc="left")


def label_traits(ax: Any, traits: Sequence[int], *species: Species) -> None:
    """Name the traits along the axes."""
    for letter, trait in zip("xyz", traits, strict=False):
        getattr(ax, f"set_{letter}label")(trait_label(trait, *species))
        getattr(ax, f"{letter}axis").set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def chosen(traits: Sequence[int] | None, d: int, most: int = 3) -> list[int]:
    """The traits to draw: those asked for, or else the first two."""
    picked = list(range(min(d, 2)) if traits is None else traits)
    if not 1 <= len(picked) <= most or not all(k in range(d) for k in picked):
        raise ValueError(f"Choose up to {most} of the traits 0 to {d - 1}, not {picked}")
    return picked


def span(values: Floats, margin: float = 0.06) -> tuple[float, float]:
    """Limits that hold the values with a margin."""
    low, high = (float(np.min(values)), float(np.max(values))) if np.size(values) else (0.0, 0.0)
    pad = margin * (high - low) if high > low else 0.1 * abs(low) or 0.1
    return low - pad, high + pad
