"""Time series: sizes, branches, resources, seasonal rates, and the distance between runs."""

import contextlib
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ad_mesa.analysis.clustering.selection import representatives
from ad_mesa.ecology import TIME, value_of
from ad_mesa.ecology.functions.individual_state import state_read_by
from ad_mesa.ecology.rates import MutantEnvironment
from ad_mesa.explorer.history import GroupHistory, History, TimeSeries
from ad_mesa.explorer.views.base import LiveView
from ad_mesa.viz import style

_COLOURS = (style.BLUE, style.ORANGE, style.GREEN, style.PURPLE, style.SKY, style.GREY)


class _TimeSeriesView(LiveView):
    """A view that plots lines against the clock."""

    shows_all_groups = True

    def set_up_lines(self, names: list[str], label: str) -> None:
        """Create a line for each of the first few names."""
        self.lines = {
            name: self.line(color=colour, linewidth=1, label=style.literal(name))
            for name, colour in zip(names, _COLOURS, strict=False)
        }
        if len(names) > len(_COLOURS):
            self.note = f"These are the first {len(_COLOURS)} of {len(names)}."
        self.add_legend(list(self.lines.values()))
        self.clock_axis(self.ax.xaxis)
        self.ax.xaxis.set_major_locator(MaxNLocator(3))
        self.ax.set(ylabel=label, ylim=(0, 1e-9))

    def update_lines(self, table: TimeSeries) -> None:
        """Give each line its values from the table."""
        for name, line in self.lines.items():
            clocks, values = table[name]
            line.set_data(clocks, values)
            self.fit_limits(self.ax.yaxis, np.nanmin([0, *values]), np.nanmax([0, *values]))
        self.follow_clock(self.ax.xaxis)


class SizeView(_TimeSeriesView):
    """The size of each population, and the number of branches."""

    title = "Numbers"
    help = (
        "How many individuals there are. The red steps count branches, over all species: clusters "
        "that have lasted, and that selection holds apart. So a split is counted a little after "
        "it shows, and is then dated back."
    )

    def set_up(self) -> None:
        self.set_up_lines(list(self.history.sizes()), "individuals")
        self.branches = None
        if any(group.can_vary for group in self.history.groups):
            self.right = self.second_axes("branches", style.RED, (0, 4.2))
            self.branches = self.line(ax=self.right, color=style.RED, drawstyle="steps-post")
            self.right.yaxis.set_major_locator(MaxNLocator(5, integer=True))

    def update(self) -> None:
        self.update_lines(self.history.sizes())
        if self.branches is not None:
            clocks, counts = self.history.branches()
            self.branches.set_data(clocks, counts)
            self.fit_limits(self.right.yaxis, 0, counts.max())


class ResourceView(_TimeSeriesView):
    """The level of each resource."""

    title = "Resources"
    help = "The level of each resource, at each step."

    @classmethod
    def applies_to(cls, history: History, group: GroupHistory) -> bool:
        return bool(history.resources())

    def set_up(self) -> None:
        names = list(self.history.resources())
        self.set_up_lines(names, style.literal(names[0]) if len(names) == 1 else "level")

    def update(self) -> None:
        self.update_lines(self.history.resources())


def _seasonal_rates(group: GroupHistory) -> list[tuple[int, Any]]:
    """The rates that depend on time but not on age or position, with their populations."""
    members = group.resolved.members
    rates = [(k, rate) for k in group.resolved.species[group.number] for rate in members[k].rates]
    timed = [(k, rate) for k, rate in rates if TIME in rate.keys]
    return [(k, rate) for k, rate in timed if not state_read_by(rate.function)]


class SeasonView(LiveView):
    """The rates that change with time, over the present season."""

    title = "Season"
    help = (
        "Each rate that changes with time, for an individual with the mean traits, if all else "
        "stayed as it is now. The dotted line is the present."
    )

    @classmethod
    def applies_to(cls, history: History, group: GroupHistory) -> bool:
        return not group.resolved.state_layout.in_kernels and bool(_seasonal_rates(group))

    def set_up(self) -> None:
        self.lines = [
            self.line(color=colour, label=style.literal(rate.title))
            for (_, rate), colour in zip(_seasonal_rates(self.group), _COLOURS, strict=False)
        ]
        self.add_legend(self.lines)
        self.present = self.line(":", color=style.INK, transform=self.ax.get_xaxis_transform())
        label = f"rate of {self.lines[0].get_label()}" if len(self.lines) == 1 else "rate"
        period = self.group.resolved.period
        self.ax.set(xlabel="time in the season" if period else "time", ylabel=label, ylim=(0, 1e-9))
        self.ax.set_xlim(0, period or 1)

    def update(self) -> None:
        group = self.group
        resolved = group.resolved
        now = group.registry.scheduler.time
        if not resolved.period:
            self.fit_limits(self.ax.xaxis, 0, now)
        start = now - now % resolved.period if resolved.period else 0.0
        times = np.linspace(0, self.ax.get_xlim()[1], 200)
        self.present.set_data([now - start] * 2, [0, 1])
        if not len(group.traits):
            return
        mean = group.table()[-1:, 2:]
        residents = list(map(representatives, group.registry.traits_by_population()))
        environment = group.registry.current().reading.environment
        surroundings = MutantEnvironment(resolved, residents, environment)
        for line, (population_index, rate) in zip(self.lines, _seasonal_rates(group), strict=False):
            # A user's rate may be undefined at times that the run has not reached.
            with contextlib.suppress(ArithmeticError, ValueError, LookupError):
                present = surroundings.readings(population_index, rate.keys, mean)
                readings = {**present, TIME: start + times}
                named = dict(zip(rate.function.reads, map(readings.get, rate.keys), strict=True))
                values = value_of(rate.function, mean, **named)
                line.set_data(times, values)
                self.fit_limits(self.ax.yaxis, 0, np.nanmax([0, *values]))


class DistanceView(_TimeSeriesView):
    """The distance between the mean traits of two runs."""

    title = "Distance between the runs"
    help = "How far the two runs' mean traits lie apart, at each step."

    def __init__(self, ax: Axes, history: History, other: History):
        self.other = other
        super().__init__(ax, history)

    def set_up(self) -> None:
        self.set_up_lines([group.name for group in self.history.groups], "between mean traits")

    def update(self) -> None:
        table = {}
        for group, twin in zip(self.history.groups, self.other.groups, strict=True):
            ours = group.table()
            theirs = twin.table()
            if len(ours) != len(theirs):  # one run has stopped
                return
            offsets = abs(ours[:, 2:] - theirs[:, 2:])
            periods = [np.ptp(each) if each else np.inf for each in group.species.circles]
            distances = np.linalg.norm(np.minimum(offsets, periods - offsets), axis=1)
            table[group.name] = ours[:, 0], distances
        self.update_lines(table)
