"""The base class of the live views, with animated artists and axes that follow the data."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.patches import StepPatch

from ad_mesa.explorer.history import GroupHistory, History
from ad_mesa.support.types import Floats
from ad_mesa.viz import style

_FIRST_STEPS = 60  # the clock's axis has room for this many steps at the start
_MARGIN = 0.04  # an axis extends beyond the data by this share of the trait's viewing range


Limits = tuple[float, float]


def _limits(axis: Axis) -> Limits:
    start, stop = axis.get_view_interval()
    return start, stop


class LiveView:
    """A panel that draws one group of a `History`.

    Args:
        traits: The indices of the one or two traits to draw.
        run: The run's title, if two runs are compared.

    Attributes:
        title, help: The view's name, and a few sentences that explain it.
        note: A remark about what it shows at present, such as what it leaves out.
        animated: The artists that `update` changes.
        needs_redraw: Whether the background is outdated, because limits or fixed artists changed.
    """

    title = ""
    help = ""
    shows_all_groups = False  # if false, there is a view for each group, named in its title

    def __init__(
        self,
        ax: Axes,
        history: History,
        group: GroupHistory | None = None,
        traits: Sequence[int] | None = None,
        run: str = "",
    ):
        self.ax: Axes = style.axes(ax)
        self.history = history
        self.group = group or history.groups[0]
        self.traits = style.chosen(traits, self.group.box.shape[1], most=2)
        self.animated: list[Artist] = []
        self.needs_redraw = True
        self.note = ""
        self.set_up()
        whose = ", ".join(filter(None, [run, "" if self.shows_all_groups else self.group.name]))
        self.heading = f"{self.title}: {whose}" if whose else self.title
        ax.set_title(style.literal(self.heading), loc="left", fontsize="medium", weight="bold")

    @classmethod
    def applies_to(cls, history: History, group: GroupHistory) -> bool:
        """Whether this kind of view has anything to show for the group."""
        return True

    def set_up(self) -> None:
        """Draw the background, and create the animated artists."""

    def update(self) -> None:
        """Update the animated artists to the latest sample."""

    def line(self, form: str = "", ax: Axes | None = None, **options: Any) -> Line2D:
        """Add an animated line. `form` and `options` are as for `Axes.plot`."""
        (line,) = (ax or self.ax).plot([], [], form, **options)
        self.animated.append(line)
        return line

    def histogram(self, orientation: Literal["vertical", "horizontal"]) -> StepPatch:
        """Add an animated histogram."""
        bars = self.ax.stairs([0], [0, 1], fill=True, color=style.BLUE, orientation=orientation)
        self.animated.append(bars)
        return bars

    def second_axes(self, label: str, colour: str, limits: Limits) -> Axes:
        """Add axes with a y-axis of their own, on the right."""
        ax = self.ax.twinx()
        ax.spines["top"].set_visible(False)
        ax.set_ylabel(label, color=colour)
        ax.set_ylim(limits)
        return ax

    def add_legend(self, lines: list[Line2D]) -> None:
        """Add a legend below the axes, if there are several lines."""
        if len(lines) > 1:
            place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.24), "ncols": 3}
            style.legend(self.ax, lines, **{**style.ABOVE, **place})

    def set_limits(self, axis: Axis, start: float, stop: float) -> None:
        """Set the limits of an axis, and mark the background outdated if they changed."""
        if (start, stop) != _limits(axis):
            axis.axes.set(**{"xlim" if axis is axis.axes.xaxis else "ylim": (start, stop)})
            self.needs_redraw = True

    def fit_limits(self, axis: Axis, low: float, high: float, shrink: bool = False) -> None:
        """Keep (low, high) in view, leaving room so that the limits seldom change."""
        start, stop = axis.get_view_interval()
        room = 0.35 * (high - low)
        is_outside = low < start or high > stop
        if shrink and (is_outside or 0 < 4 * (high - low) < stop - start):
            self.set_limits(axis, low - room * (low != 0), high + room)
        elif is_outside:
            start = low - room if low < start else start
            self.set_limits(axis, start, high + room if high > stop else stop)

    def follow_trait(self, axis: Axis, trait: int, values: Floats, shrink: bool = False) -> Limits:
        """Fit an axis to these values, within the trait's bounds. Returns its limits."""
        group = self.group
        bounds = group.bounds[:, trait]
        if group.species.circles[trait]:
            self.set_limits(axis, *bounds)
        elif group.species.loci:
            half_an_allele = np.ptp(bounds) / (4 * group.species.loci[trait])
            self.set_limits(axis, bounds[0] - half_an_allele, bounds[1] + half_an_allele)
        elif len(values):
            margin = _MARGIN * np.ptp(group.box[:, trait]) or _MARGIN
            low, high = np.clip([values.min() - margin, values.max() + margin], *bounds)
            if _limits(axis) == (0, 1):  # the axis still has its default limits
                self.set_limits(axis, low - margin, high + margin)
            before = _limits(axis), self.needs_redraw
            self.fit_limits(axis, low, high, shrink)
            start, stop = axis.get_view_interval()
            self.set_limits(axis, max(start, bounds[0] - margin), min(stop, bounds[1] + margin))
            self.needs_redraw = before[1] or before[0] != _limits(axis)
        return _limits(axis)

    def clock_axis(self, axis: Axis) -> None:
        """Set up an axis of events or time."""
        per_step = getattr(self.history.model, "events_per_step", None) or 0
        first = _FIRST_STEPS * per_step if self.history.clock == "events" else 0
        self.set_limits(axis, 0, first or 1)
        style.label_clock(axis, self.history.clock)
        self._knows_step_length = bool(first)

    def follow_clock(self, axis: Axis) -> None:
        """Keep the present in view. If the step length was unknown, the first step sets it."""
        now = self.history.now
        if not self._knows_step_length and now > 0:
            self.set_limits(axis, 0, now * max(_FIRST_STEPS / max(self.history.latest.step, 1), 1))
            self._knows_step_length = True
        self.fit_limits(axis, 0, now)
