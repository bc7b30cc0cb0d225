"""The colours, axes, legends and file formats that all figures share."""

import itertools
import re
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator
from numpy.typing import ArrayLike

from ad_mesa.recording.tables import Species
from ad_mesa.support import checks

# The palette of Okabe and Ito (2008), whose colours stay distinct under colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
CYCLE = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY)
INK = "#222222"
GREY = "#999999"
# Options that put a legend between the axes and their title, where it covers no data.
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
_Frame = TypeVar("_Frame")
_CLOCKS: weakref.WeakKeyDictionary[Axis, str] = weakref.WeakKeyDictionary()


def colours() -> Iterator[str]:
    """Return an endless cycle through the palette."""
    return itertools.cycle(CYCLE)


def axes(ax: Axes | None = None, dimensions: int = 2) -> Axes:
    """Return `ax`, or new pyplot axes, with the top and right spines hidden."""
    if ax is None:
        import matplotlib.pyplot as plt  # imported late, since a server must not use pyplot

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
    """Return a figure that is not registered with pyplot, and so is garbage collected as usual."""
    return Figure(figsize=(width, height), layout="constrained")


def animate(ax: Axes, draw: Callable[[_Frame], list], frames: Sequence[_Frame]) -> FuncAnimation:
    """Return an animation that calls `draw` with each of `frames` in turn."""
    return FuncAnimation(ax.figure.figure, draw, frames, interval=80)  # ax may be in a subfigure


def save(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the file's suffix names."""
    checks.choice("picture format", path.suffix.lower().removeprefix("."), FORMATS)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130 if path.suffix.lower() == ".png" else 300)


def literal(text: object) -> str:
    """Escape a user's text, so that Matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def label_clock(axis: Axis, clock: str) -> None:
    """Label an axis of time, events or steps."""
    _CLOCKS[axis] = clock
    axis.set_label_text(clock)
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if clock != "time":
        axis.set_major_formatter(EngFormatter(sep=""))


def clock_on(axis: Axis) -> str | None:
    """Return the clock that `label_clock` put on an axis, unless the axes were cleared since."""
    return _CLOCKS.get(axis) if axis.axes.has_data() else None


def trait_label(trait: int, *species: Species) -> str:
    """Return a trait's name if all the species that have the trait agree on it, else its number."""
    names = {each.label(trait) for each in species if trait < len(each.traits)}
    return literal(names.pop()) if len(names) == 1 else f"trait {trait}"


def legend(ax: Axes, handles: Sequence[Artist], **options: Any) -> None:
    """Draw a legend that keeps labels with a leading underscore, which Matplotlib would drop."""
    labels = [re.sub("^_", " _", str(handle.get_label())) for handle in handles]
    ax.legend(handles, labels, **{"fontsize": "small", **options})


def add_to_key(ax: Axes, handles: Sequence[Artist]) -> None:
    """Add entries to the legend above the axes."""
    old = ax.get_legend()
    earlier = [each for each in old.legend_handles if each is not None] if old else []
    if handles := [*earlier, *handles]:
        legend(ax, handles, **{**ABOVE, "ncols": 2})
        # A scale factor such as 1e−5 would otherwise overlap the legend.
        ax.yaxis.get_offset_text().set_horizontalalignment("right")


def title_above_keys(axes: Sequence[Axes], titles: Sequence[str]) -> None:
    """Give panels titles at one height, which clears the tallest of their legends."""
    keys = [ax.get_legend() for ax in axes]
    rows = max((len(key.legend_handles) + 1) // 2 if key else 0 for key in keys)
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, pad=8 + 13 * rows, fontsize="medium", fontweight="bold", loc="left")


def label_traits(ax: Axes, traits: Sequence[int], *species: Species) -> None:
    """Label the x, y and z axes with the names of these traits."""
    for letter, trait in zip("xyz", traits, strict=False):
        getattr(ax, f"set_{letter}label")(trait_label(trait, *species))
        getattr(ax, f"{letter}axis").set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def chosen(traits: Sequence[int] | None, d: int, most: int = 3) -> list[int]:
    """Check and return the indices of the traits to draw. The default is the first two."""
    picked = list(range(min(d, 2)) if traits is None else traits)
    if not 1 <= len(picked) <= most or not all(k in range(d) for k in picked):
        raise ValueError(f"Choose up to {most} of the traits 0 to {d - 1}, not {picked}")
    return picked


def span(values: ArrayLike, margin: float = 0.06) -> tuple[float, float]:
    """Return axis limits that hold the values, with a margin that is a share of their range."""
    values = np.asarray(values)
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    pad = margin * (high - low) if high > low else 0.1 * abs(low) or 0.1
    return low - pad, high + pad
