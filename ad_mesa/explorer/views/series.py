"""Numbers through time: sizes, branches, resources, the season, and the distance between runs."""

import contextlib
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ad_mesa.analysis.clustering.selection import stand_ins
from ad_mesa.ecology import TIME, value_of
from ad_mesa.ecology.functions.individual_state import senses_of
from ad_mesa.ecology.rates import MutantEnvironment
from ad_mesa.explorer.history import History, Lane
from ad_mesa.explorer.views.base import View
from ad_mesa.viz import style

_MOST_LINES = 6
_COLOURS = (style.BLUE, style.ORANGE, style.GREEN, style.PURPLE, style.SKY, style.GREY)


class _Series(View):
    """Lines against the clock."""

    is_of_everyone = True

    def begin_lines(self, names: list[str], label: str) -> None:
        """One for each of the first few names."""
        self.lines = {
            name: self.line(color=colour, linewidth=1, label=style.literal(name))
            for name, colour in zip(names, _COLOURS, strict=False)
        }
        if len(names) > _MOST_LINES:
            self.note = f"These are the first {_MOST_LINES} of {len(names)}."
        self.key(list(self.lines.values()))
        self.clock_axis(self.ax.xaxis)
        self.ax.xaxis.set_major_locator(MaxNLocator(3))
        self.ax.set(ylabel=label, ylim=(0, 1e-9))

    def update_lines(self, table: dict[str, Any]) -> None:
        """From (clocks, values) by name."""
        for name, line in self.lines.items():
            clocks, values = table[name]
            line.set_data(clocks, values)
            self.hold(self.ax.yaxis, np.nanmin([0, *values]), np.nanmax([0, *values]))
        self.follow_clock(self.ax.xaxis)


class Size(_Series):
    """The size of each population, and the number of branches."""

    title = "Numbers"
    help = (
        "How many individuals there are. The red steps count branches, over all species: clusters "
        "that have lasted, and that selection holds apart. So a split is counted a little after "
        "it shows, and is then dated back."
    )

    def begin(self) -> None:
        self.begin_lines(list(self.history.sizes()), "individuals")
        self.branches = None
        if any(lane.can_vary for lane in self.history.lanes):
            self.right = self.ax.twinx()
            self.right.spines["top"].set_visible(False)
            self.branches = self.line(ax=self.right, color=style.RED, drawstyle="steps-post")
            self.right.set_ylabel("branches", color=style.RED)
            self.right.set_ylim(0, 4.2)
            self.right.yaxis.set_major_locator(MaxNLocator(5, integer=True))

    def update(self) -> None:
        self.update_lines(self.history.sizes())
        if self.branches is not None:
            clocks, counts = self.history.branches()
            self.branches.set_data(clocks, counts)
            self.hold(self.right.yaxis, 0, counts.max())


class Resources(_Series):
    """The level of each resource."""

    title = "Resources"
    help = "The level of each resource, at each step."

    @classmethod
    def suits(cls, history: History, lane: Lane) -> bool:
        return bool(history.resources())

    def begin(self) -> None:
        names = list(self.history.resources())
        self.begin_lines(names, style.literal(names[0]) if len(names) == 1 else "level")

    def update(self) -> None:
        self.update_lines(self.history.resources())


def _seasonal_rates(lane: Lane) -> list[tuple[int, Any]]:
    """Each of a species' rates that reads the time and no age or place, with its population."""
    return [
        (population_index, rate)
        for population_index in lane.resolved.species[lane.number]
        for rate in lane.resolved.members[population_index].rates
        if TIME in rate.keys and not senses_of(rate.function)
    ]


class Season(View):
    """The rates that change with time, round the present moment."""

    title = "Season"
    help = (
        "Each rate that changes with time, for an individual with the mean traits, if all else "
        "stayed as it is now. The dotted line is the present."
    )

    @classmethod
    def suits(cls, history: History, lane: Lane) -> bool:
        return not lane.resolved.body.in_kernels and bool(_seasonal_rates(lane))

    def begin(self) -> None:
        self.lines = [
            self.line(color=colour, label=style.literal(rate.title))
            for (_, rate), colour in zip(_seasonal_rates(self.lane), _COLOURS, strict=False)
        ]
        self.key(self.lines)
        self.present = self.line(":", color=style.INK, transform=self.ax.get_xaxis_transform())
        label = f"rate of {self.lines[0].get_label()}" if len(self.lines) == 1 else "rate"
        period = self.lane.resolved.period
        self.ax.set(xlabel="time in the season" if period else "time", ylabel=label, ylim=(0, 1e-9))
        self.ax.set_xlim(0, period or 1)

    def update(self) -> None:
        lane = self.lane
        resolved = lane.resolved
        now = lane.registry.scheduler.time
        if not resolved.period:
            self.hold(self.ax.xaxis, 0, now)
        start = now - now % resolved.period if resolved.period else 0.0
        times = np.linspace(0, self.ax.get_xlim()[1], 200)
        self.present.set_data([now - start] * 2, [0, 1])
        if not len(lane.traits):
            return
        mean = lane.table()[-1:, 2:]
        residents = list(map(stand_ins, lane.registry.traits_by_population()))
        surroundings = MutantEnvironment(
            resolved, residents, lane.registry.current().reading.environment
        )
        for line, (population_index, rate) in zip(self.lines, _seasonal_rates(lane), strict=False):
            with contextlib.suppress(ArithmeticError, ValueError, LookupError):  # in the future
                readings = {
                    **surroundings.readings(population_index, rate.keys, mean),
                    TIME: start + times,
                }
                named = dict(zip(rate.function.reads, map(readings.get, rate.keys), strict=True))
                values = value_of(rate.function, mean, **named)
                line.set_data(times, values)
                self.hold(self.ax.yaxis, 0, np.nanmax([0, *values]))


class Distance(_Series):
    """How far the mean traits of two runs lie apart."""

    title = "Distance between the runs"
    help = "How far the two runs' mean traits lie apart, at each step."

    def __init__(self, ax: Any, history: History, other: History):
        self.other = other
        super().__init__(ax, history)

    def begin(self) -> None:
        self.begin_lines([lane.name for lane in self.history.lanes], "between mean traits")

    def update(self) -> None:
        table = {}
        for lane, twin in zip(self.history.lanes, self.other.lanes, strict=True):
            ours = lane.table()
            theirs = twin.table()
            if len(ours) != len(theirs):  # they part company when one has stopped
                return
            offsets = abs(ours[:, 2:] - theirs[:, 2:])
            periods = [np.ptp(each) if each else np.inf for each in lane.species.circles]
            distances = np.linalg.norm(np.minimum(offsets, periods - offsets), axis=1)
            table[lane.name] = ours[:, 0], distances
        self.update_lines(table)
