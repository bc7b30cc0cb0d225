"""What all the panels share: moving artists, and axes that follow the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ad_mesa.explorer.history import GroupHistory, History
from ad_mesa.support.types import Floats
from ad_mesa.viz import style

_FIRST_STEPS = 60  # that the clock's axis has room for at the start
_LEAST_SHARE = 0.04  # of the model's range of a trait, which an axis shows beside the data


class LiveView:
    """A panel on one lane of a `History`.

    Attributes:
        title, help: What it is called, and a few sentences that explain it.
        note: What a reader must know of it just now, such as what it leaves out.
        moving: The artists that `update` changes.
        reframed: Whether limits or fixed artists have changed, so that the frame must be redrawn.
    """

    title = ""
    help = ""
    shows_all_groups = False  # or else its title names its lane

    def __init__(
        self,
        ax: Any,
        history: History,
        group: GroupHistory | None = None,
        traits: Sequence[int] | None = None,
        run: str = "",
    ):
        self.ax = style.axes(ax)
        self.history = history
        self.group = group or history.groups[0]
        self.traits = style.chosen(traits, self.group.box.shape[1], most=2)
        self.animated: list[Any] = []
        self.needs_redraw = True
        self.note = ""
        self.set_up()
        whose = ", ".join(filter(None, [run, "" if self.shows_all_groups else self.group.name]))
        self.heading = f"{self.title}: {whose}" if whose else self.title
        ax.set_title(style.literal(self.heading), loc="left", fontsize="medium", weight="bold")

    @classmethod
    def applies_to(cls, history: History, group: GroupHistory) -> bool:
        """Whether it has anything to show."""
        return True

    def set_up(self) -> None:
        """Draw the frame, and make the moving artists."""

    def update(self) -> None:
        """Move the artists to the latest sample."""

    def line(self, *form: Any, ax: Any = None, **looks: Any) -> Any:
        """A new moving line."""
        self.animated += (ax or self.ax).plot([], [], *form, **looks)
        return self.animated[-1]

    def add_legend(self, lines: list[Any]) -> None:
        """Name several lines, below the axes."""
        if len(lines) > 1:
            place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.24), "ncols": 3}
            style.legend(self.ax, lines, **{**style.ABOVE, **place})

    def set_limits(self, axis: Any, start: float, stop: float) -> None:
        """Change an axis, if these are not its limits already."""
        if (start, stop) != tuple(axis.get_view_interval()):
            axis.axes.set(**{f"{axis.axis_name}lim": (start, stop)})
            self.needs_redraw = True

    def fit_limits(self, axis: Any, low: float, high: float, shrink: bool = False) -> None:
        """Keep an axis wide enough for (low, high), changing it seldom."""
        start, stop = axis.get_view_interval()
        room = 0.35 * (high - low)
        is_outside = low < start or high > stop
        if shrink and (is_outside or 0 < 4 * (high - low) < stop - start):
            self.set_limits(axis, low - room * (low != 0), high + room)
        elif is_outside:
            self.set_limits(
                axis, low - room if low < start else start, max(stop, high + room * (high > stop))
            )

    def follow_trait(self, axis: Any, trait: int, values: Floats, shrink: bool = False) -> tuple:
        """Fit an axis to these values, within the trait's bounds. Returns its limits."""
        group = self.group
        bounds = group.bounds[:, trait]
        if group.species.circles[trait]:
            self.set_limits(axis, *bounds)
        elif group.species.loci:
            half_an_allele = np.ptp(bounds) / (4 * group.species.loci[trait])
            self.set_limits(axis, bounds[0] - half_an_allele, bounds[1] + half_an_allele)
        elif len(values):
            margin = _LEAST_SHARE * np.ptp(group.box[:, trait]) or _LEAST_SHARE
            low, high = np.clip([values.min() - margin, values.max() + margin], *bounds)
            if axis.get_view_interval().tolist() == [0, 1]:  # as yet it has no limits of its own
                self.set_limits(axis, low - margin, high + margin)
            before = tuple(axis.get_view_interval()), self.needs_redraw
            self.fit_limits(axis, low, high, shrink)
            start, stop = axis.get_view_interval()
            self.set_limits(axis, max(start, bounds[0] - margin), min(stop, bounds[1] + margin))
            self.needs_redraw = before[1] or before[0] != tuple(axis.get_view_interval())
        return tuple(axis.get_view_interval())

    def clock_axis(self, axis: Any) -> None:
        """Start an axis of events or time."""
        per_step = getattr(self.history.model, "events_per_step", None) or 0
        first = _FIRST_STEPS * per_step if self.history.clock == "events" else 0
        self.set_limits(axis, 0, first or 1)
        style.label_clock(axis, self.history.clock)
        self._paced = bool(first)

    def follow_clock(self, axis: Any) -> None:
        """Keep the present in view. The first step shows how long a step is."""
        now = self.history.now
        if not self._paced and now > 0:
            self.set_limits(axis, 0, now * max(_FIRST_STEPS / max(self.history.step, 1), 1))
            self._paced = True
        self.fit_limits(axis, 0, now)
