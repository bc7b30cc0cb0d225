"""Which panels one or two runs get, and their pictures."""

import io
import math
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from ad_mesa.explorer import views
from ad_mesa.explorer.history import GroupHistory, History
from ad_mesa.explorer.live_figure import DRAWING, LiveFigure
from ad_mesa.viz import style

MOST_GROUPS = 6
_SIZES = {2: (5.0, 2.75), 3: (3.7, 3.0)}  # of a panel in inches, by the number of columns
_DPI = 130
_ViewFactory = Callable[[Any], views.LiveView]


class Picture(NamedTuple):
    """One panel, as the page shows it."""

    jpeg: bytes
    note: str


def _factory(
    kind: Any, history: History, group: GroupHistory, traits: Sequence[int], run: str
) -> _ViewFactory:
    own = [k for k in traits if k < group.box.shape[1]] or [0]
    return partial(kind, history=history, group=group, traits=own, run=run)


def _factories(
    kinds: list[Any], history: History, traits: Sequence[int], run: str = ""
) -> list[_ViewFactory]:
    """Kind by kind, a panel for each lane that suits it."""
    return [
        _factory(kind, history, group, traits, run)
        for kind in kinds
        for group in history.groups[: 1 if kind.shows_all_groups else MOST_GROUPS]
        if kind.applies_to(history, group)
    ]


def _for_one(history: History, traits: Sequence[int]) -> list[_ViewFactory]:
    kinds = [
        views.OrbitView,
        views.TreeView,
        views.MapView,
        views.CloudView,
        views.AgeView,
        views.SeasonView,
    ]
    kinds += [views.SizeView, views.ResourceView, views.InvasibilityView]
    return _factories(kinds[: -1 if history.orbit_time else None], history, traits)


def _for_two(
    histories: list[History], titles: list[str], traits: Sequence[int]
) -> list[_ViewFactory]:
    """In pairs, and then the distance."""
    kinds: list[Any] = [
        views.OrbitView if histories[0].orbit_time else views.TreeView,
        views.MapView,
    ]
    kinds += [views.SizeView, views.ResourceView]
    by_run = [
        _factories(kinds, each, traits, run) for each, run in zip(histories, titles, strict=True)
    ]
    pairs = [maker for pair in zip(*by_run, strict=False) for maker in pair]
    return [*pairs, partial(views.DistanceView, history=histories[0], other=histories[1])]


def _share_scales(one: views.LiveView, other: views.LiveView) -> bool:
    """Give two panels the limits that hold both. Returns whether that changed any."""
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
    """The panels for one run, or for two side by side on the same scales.

    Attributes:
        columns: How many fit across a wide screen.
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

    def _views_on(self, figures: Sequence[Any]) -> list[views.LiveView]:
        return [
            make(each.add_subplot()) for make, each in zip(self._factories, figures, strict=False)
        ]

    def _update(self, panels: list[views.LiveView]) -> None:
        for view in panels:
            view.update()
        for pair in zip(panels[:-1:2], panels[1::2], strict=True) if self._is_comparison else ():
            if _share_scales(*pair):
                for view in pair:
                    view.update()

    def pictures(self) -> tuple[Picture, ...]:
        """Each panel at the latest sample."""
        with DRAWING:
            self._update(self.views)
            return tuple(Picture(k.jpeg(), k.view.note) for k in self._live)

    def export(self, kind: str) -> bytes:
        """All the panels with their notes as one figure, at a quality for print."""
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
