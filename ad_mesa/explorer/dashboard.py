"""Choose the views for one run or for a comparison of two, and render them as pictures."""

import io
import math
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from ad_mesa.explorer import views
from ad_mesa.explorer.history import History
from ad_mesa.explorer.live_figure import DRAWING, LiveFigure
from ad_mesa.viz import style

MOST_GROUPS = 6
_SIZES = {2: (5.0, 2.75), 3: (3.7, 3.0)}  # a panel's inches, by the number of columns
_DPI = 130
_ViewFactory = Callable[[Axes], views.LiveView]


class Picture(NamedTuple):
    """One rendered view, with the note that the page shows below it."""

    jpeg: bytes
    note: str


def _factories(
    kinds: Sequence[type[views.LiveView]], history: History, traits: Sequence[int], run: str = ""
) -> list[_ViewFactory]:
    """For each kind of view in turn, a factory for each group that it applies to."""
    factories: list[_ViewFactory] = []
    for kind in kinds:
        for group in history.groups[: 1 if kind.shows_all_groups else MOST_GROUPS]:
            if kind.applies_to(history, group):
                own = [k for k in traits if k < group.box.shape[1]] or [0]
                factories.append(partial(kind, history=history, group=group, traits=own, run=run))
    return factories


def _for_one(history: History, traits: Sequence[int]) -> list[_ViewFactory]:
    kinds = [views.OrbitView, views.TreeView, views.MapView, views.CloudView, views.AgeView]
    kinds += [views.SeasonView, views.SizeView, views.ResourceView]
    if not history.orbit_time:
        kinds.append(views.InvasibilityView)
    return _factories(kinds, history, traits)


def _for_two(runs: list[History], titles: list[str], traits: Sequence[int]) -> list[_ViewFactory]:
    """The views of two runs in pairs, followed by the distance between the runs."""
    path = views.OrbitView if runs[0].orbit_time else views.TreeView
    kinds = [path, views.MapView, views.SizeView, views.ResourceView]
    left, right = (_factories(kinds, runs[k], traits, titles[k]) for k in (0, 1))
    paired = [factory for pair in zip(left, right, strict=False) for factory in pair]
    return [*paired, partial(views.DistanceView, history=runs[0], other=runs[1])]


def _share_scales(one: views.LiveView, other: views.LiveView) -> bool:
    """Give two views the same axis limits, wide enough for both. Returns whether any changed."""
    has_changed = False
    for ours, theirs in zip(one.ax.figure.axes, other.ax.figure.axes, strict=False):
        for name in ("xaxis", "yaxis"):
            axes = getattr(ours, name), getattr(theirs, name)
            lows, highs = zip(*(axis.get_view_interval() for axis in axes), strict=True)
            has_changed |= len({*lows}) + len({*highs}) > 2
            for view, axis in zip((one, other), axes, strict=True):
                view.set_limits(axis, min(lows), max(highs))
    return has_changed


class Dashboard:
    """The views of one run, or of two runs side by side on the same scales.

    Attributes:
        columns: The number of views that fit across a wide screen.
    """

    def __init__(self, histories: list[History], titles: list[str], traits: Sequence[int]):
        self._is_comparison = len(histories) > 1
        if self._is_comparison:
            self._factories = _for_two(histories, titles, traits)
        else:
            self._factories = _for_one(histories[0], traits)
        self.columns = 2 if self._is_comparison or len(self._factories) <= 4 else 3
        figures = [style.new_figure(*_SIZES[self.columns]) for _ in self._factories]
        with DRAWING:
            self.views = self._views_on(figures)
        self._live = [LiveFigure(view, _DPI) for view in self.views]

    def _views_on(self, figures: Sequence[FigureBase]) -> list[views.LiveView]:
        pairs = zip(self._factories, figures, strict=False)
        return [make(figure.add_subplot()) for make, figure in pairs]

    def _update(self, panels: list[views.LiveView]) -> None:
        for view in panels:
            view.update()
        for pair in zip(panels[:-1:2], panels[1::2], strict=True) if self._is_comparison else ():
            if _share_scales(*pair):
                for view in pair:
                    view.update()

    def pictures(self) -> tuple[Picture, ...]:
        """Render each view at the latest sample."""
        with DRAWING:
            self._update(self.views)
            return tuple(Picture(k.jpeg(), k.view.note) for k in self._live)

    def export(self, kind: str) -> bytes:
        """Render all the views and their notes as one figure for print, in format `kind`."""
        rows = math.ceil(len(self._factories) / self.columns)
        width, height = _SIZES[self.columns]
        figure = style.new_figure(self.columns * (width + 0.3), rows * (height + 0.6))
        parts = list(figure.subfigures(rows, self.columns, squeeze=False).flat)
        file = io.BytesIO()
        with DRAWING:
            panels = self._views_on(parts)
            for part in parts:
                for ax in part.axes:
                    ax.set_autoscale_on(False)
            self._update(panels)
            for part, view in zip(parts, panels, strict=False):
                note = textwrap.fill(style.literal(view.note), round(16 * width))
                part.supxlabel(note, fontsize="x-small", color="#555555")
            figure.savefig(file, format=kind, dpi=250)
        return file.getvalue()
