"""Live panels. Each draws its frame once, and afterwards moves only a few artists."""

import contextlib
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator

from ad_mesa import theory
from ad_mesa.checks import Floats
from ad_mesa.ecology import limits, web_of
from ad_mesa.explorer.history import History
from ad_mesa.roster import roster_of
from ad_mesa.surveys import cohort_of, traits_by_species
from ad_mesa.tables import trait_columns
from ad_mesa.viz import predictions, runs, style
from ad_mesa.viz import theory as theory_plots
from ad_mesa.viz.slices import Slice, line_through

_FIRST_STEPS = 60  # that the clock's axis has room for at the start
_FITNESS = LinearSegmentedColormap.from_list("fitness", ["#F6C99A", "white", "#9FD8C3"])


class View:
    """A panel on one `History`. `moving` lists the artists that `update` changes."""

    title = ""

    def __init__(
        self, ax: Any, history: History, traits: Sequence[int] | None = None, title: str = ""
    ):
        self.ax = style.axes(ax)
        self.history = history
        self.traits = style.chosen(traits, history.box.shape[1], most=2)
        self.moving: list[Any] = []
        self.reframed = True  # limits or fixed artists have changed, so the frame must be redrawn
        ax.set_title(style.literal(title or self.title))
        self.begin()

    def begin(self) -> None:
        """Draw the frame, and make the moving artists."""

    def update(self) -> None:
        """Move the artists to the latest sample."""

    def line(self, *form: Any, ax: Any = None, **looks: Any) -> Any:
        """A new moving line."""
        self.moving += (ax or self.ax).plot([], [], *form, **looks)
        return self.moving[-1]

    def hold(self, axis: Any, low: float, high: float, shrink: bool = False) -> tuple[float, float]:
        """Keep an axis wide enough for (low, high), changing it seldom. Returns its limits."""
        start, stop = axis.get_view_interval()
        if low < start or high > stop or (shrink and 0 < 5 * (high - low) < stop - start):
            room = 0.5 * (high - low)
            if shrink:
                start = low - room * (low != 0)
                stop = high + room
            else:
                start = low - room * (low < start)
                stop = high + room * (high > stop)
                start = min(start, axis.get_view_interval()[0])
                stop = max(stop, axis.get_view_interval()[1])
            axis.axes.set(**{f"{axis.axis_name}lim": (start, stop)})
            self.reframed = True
        return start, stop

    def clock_axis(self, axis: Any) -> None:
        """Start an axis of events or time."""
        per_step = getattr(self.history.model, "events_per_step", None) or 0
        first = _FIRST_STEPS * per_step if self.history.clock == "events" else 0
        axis.axes.set(**{f"{axis.axis_name}lim": (0, first or 1)})
        style.label_clock(axis, self.history.clock)
        self._paced = bool(first)

    def follow_clock(self, axis: Any) -> None:
        """Keep the present in view. The first step shows how long a step is."""
        now = self.history.now
        step = self.history.latest.step
        if not self._paced and now > 0:
            axis.axes.set(**{f"{axis.axis_name}lim": (0, now * _FIRST_STEPS / max(step, 1))})
            self._paced = self.reframed = True
        self.hold(axis, 0, now)


class Tree(View):
    """One trait's density through time."""

    title = "The tree of traits"

    def begin(self) -> None:
        self.image = self.ax.imshow(
            [[0.0]], cmap=runs.DENSITY, origin="lower", aspect="auto", interpolation="nearest"
        )
        self.moving += [self.image, self.ax.spines["left"], self.ax.spines["bottom"]]
        self.founders = self.line("|", color=style.BLUE, clip_on=False)
        self.ax.set_xlim(self.history.box[:, self.traits[0]])
        self.clock_axis(self.ax.yaxis)
        style.label_traits(self.ax, self.traits[:1])
        self._rows: dict[tuple, Floats] = {}

    def update(self) -> None:
        history = self.history
        trait = self.traits[0]
        values = history.latest.traits[:, trait]
        if len(values):
            self.hold(self.ax.xaxis, values.min(), values.max())
        self.follow_clock(self.ax.yaxis)
        span = self.ax.get_xlim()
        items = history.samples.items
        known = self._rows
        self._rows = {}
        for clock, traits in items:
            row = known.get((clock, span))
            if row is None:
                row = np.histogram(traits[:, trait], 300, span)[0] / max(len(traits), 1)
            self._rows[clock, span] = row
        clocks = np.array([key[0] for key in self._rows])
        density = np.array(list(self._rows.values()))
        # Steps need not be of equal length on the clock, and an image's rows are.
        even = (
            np.searchsorted(clocks, np.linspace(clocks[0], clocks[-1], 2 * len(clocks)), "right")
            - 1
        )
        self.image.set(data=density[even], norm=runs.shading(density))
        self.image.set_extent((*span, clocks[0], max(history.now, clocks[0] + 1e-9)))
        self.founders.set_data(items[0][1][:, trait], np.full(len(items[0][1]), clocks[0]))


class Cloud(View):
    """The population now, under the growth rate that it would give a rare mutant."""

    title = "The population and its fitness landscape"

    def begin(self) -> None:
        ax = self.ax
        box = self.history.box
        style.label_traits(ax, self.traits)
        ax.set_xlim(box[:, self.traits[0]])
        if len(self.traits) == 1:
            self.bars = ax.stairs([0], [0, 1], fill=True, color=style.BLUE)
            self.moving.append(self.bars)
            self.upper = ax.twinx()
            self.upper.spines["top"].set_visible(False)
            self.upper.axhline(0, color=style.GREEN, linewidth=0.6, linestyle=":")
            self.curve = self.line(ax=self.upper, color=style.GREEN, linewidth=2)
            self.upper.set(ylim=(-1e-9, 1e-9))
            self.upper.set_ylabel("growth rate", color=style.GREEN)
            ax.set_ylabel("individuals", color=style.BLUE)
            return
        self.field = ax.imshow(
            [[0.0]], cmap=_FITNESS, origin="lower", aspect="auto", interpolation="bilinear"
        )
        self.moving.append(self.field)
        self.dots = self.line(".", color=style.BLUE, markersize=4)
        ax.set(xlim=box[:, self.traits[0]], ylim=box[:, self.traits[1]])
        ax.set_title("The population; fitter traits are greener")
        # On an orbit the cloud is a speck in the whole range, so the view travels with it.
        self.follows = getattr(self.history.model, "orbit_time", None) is not None
        if self.follows:
            ax.set(xlabel=f"{ax.get_xlabel()} − its mean", ylabel=f"{ax.get_ylabel()} − its mean")

    def growth(self, mutants: Floats) -> Floats:
        """Growth rates in the first species, for which a few dozen residents stand in."""
        scheduler = self.history.schedulers[0]
        living, selection, _ = cohort_of(roster_of(scheduler), 0)
        traits = living.traits
        if not len(traits):
            return np.full(len(mutants), np.nan)
        values = traits[:, self.traits[0]]
        if traits.shape[1] == 1:  # equal shares could straddle two branches; equal widths cannot
            bins = np.searchsorted(np.linspace(values.min(), values.max(), 81)[1:-1], values)
            labels = np.unique(bins, return_inverse=True)[1]
            residents = (np.bincount(labels, values) / np.bincount(labels))[:, None]
        else:
            labels = values.argsort().argsort() * min(40, len(values)) // len(values)
            residents = traits[np.unique(labels, return_index=True)[1]]
        walls = limits(web_of(scheduler.ecology).members[0].ecology, mutants.shape[1])
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            inside = np.clip(mutants, *walls)
            births, deaths = selection.rates(labels, residents, inside)
            return np.where((inside == mutants).all(axis=1), births - deaths, np.nan)
        return np.full(len(mutants), np.nan)

    def update(self) -> None:
        everyone = self.history.latest.traits
        mean = everyone.mean(axis=0) if len(everyone) else self.history.box.mean(axis=0)
        if len(self.traits) == 1:
            self._update_line(everyone, mean)
        else:
            self._update_plane(everyone, mean)

    def _update_line(self, everyone: Floats, mean: Floats) -> None:
        values = everyone[:, self.traits[0]]
        span = self.hold(
            self.ax.xaxis,
            values.min(initial=mean[self.traits[0]]),
            values.max(initial=mean[self.traits[0]]),
        )
        counts, edges = np.histogram(values, 100, span)
        self.bars.set_data(counts, edges)
        self.hold(self.ax.yaxis, 0, 1.5 * max(counts.max(), 1), shrink=True)
        growth = self.growth(line_through(mean, self.traits[0], edges))
        self.curve.set_data(edges, growth)
        reach = abs(theory_plots.shown_fitness(growth, 1.0)).max(initial=0)
        self.hold(self.upper.yaxis, -reach, reach, shrink=True)

    def _update_plane(self, everyone: Floats, mean: Floats) -> None:
        origin = mean[self.traits] * self.follows
        points = everyone[:: 1 + len(everyone) // 2000, self.traits] - origin
        self.dots.set_data(*points.T)
        for axis, values in zip((self.ax.xaxis, self.ax.yaxis), points.T, strict=True):
            if self.follows:
                reach = max(abs(values).max(initial=0), 2 * np.max(self.history.gap))
                self.hold(axis, -reach, reach, shrink=True)
            elif len(values):
                self.hold(axis, values.min(), values.max())
        extent = (*self.ax.get_xlim(), *self.ax.get_ylim())
        grid = np.meshgrid(
            np.linspace(extent[0], extent[1], 28), np.linspace(extent[2], extent[3], 28)
        )
        mutants = np.tile(mean, (28 * 28, 1))
        mutants[:, self.traits] = np.column_stack([each.ravel() for each in grid]) + origin
        growth = self.growth(mutants)
        with warnings.catch_warnings(action="ignore"):  # all NaN, where there is no landscape
            level = np.nanmean(growth) if self.follows else 0.0  # N's noise shifts the whole of it
            reach = np.nan_to_num(np.nanmax(growth) - level)
        reach = reach if reach > 0 else 1.0
        self.field.set(data=(growth - level).reshape(28, 28), clim=(-reach, reach))
        self.field.set_extent(extent)


class Size(View):
    """The population's size and its number of branches."""

    title = "Size and branches"

    def begin(self) -> None:
        self.right = self.ax.twinx()
        self.right.spines["top"].set_visible(False)
        self.sizes = self.line(color=style.BLUE, linewidth=1)
        self.branches = self.line(ax=self.right, color=style.RED, drawstyle="steps-post")
        self.clock_axis(self.ax.xaxis)
        self.ax.xaxis.set_major_locator(MaxNLocator(3))
        self.ax.set_ylabel("individuals", color=style.BLUE)
        self.right.set_ylabel("branches", color=style.RED)
        self.right.set_ylim(0, 4.2)
        self.right.yaxis.set_major_locator(MaxNLocator(5, integer=True))

    def update(self) -> None:
        clock, sizes, branches = self.history.table().T[:3]
        self.sizes.set_data(clock, sizes)
        self.branches.set_data(clock, branches)
        self.follow_clock(self.ax.xaxis)
        self.hold(self.ax.yaxis, 0, sizes.max())
        self.hold(self.right.yaxis, 0, branches.max())


class Invasibility(View):
    """The pairwise invasibility plot, with the population along its diagonal."""

    title = "Who can invade (blue)"

    def begin(self) -> None:
        self.dots = self.line("o", color=style.RED, markersize=3.5, zorder=5)
        self.ax.set(xlabel="resident trait", ylabel="mutant trait")
        self._drawn_at = -math.inf
        self._ecology: Any = None

    def update(self) -> None:
        history = self.history
        trait = self.traits[0]
        values = history.latest.traits[:: 1 + len(history.latest.traits) // 300, trait]
        ecology = history.schedulers[0].ecology
        self.dots.set_data(values, values)
        if ecology is self._ecology or history.latest.step < self._drawn_at + 20:
            return
        # An ecology that keeps changing is redrawn now and then, since this takes a while.
        self._ecology = ecology
        self._drawn_at = history.latest.step
        self.reframed = True
        box = history.box
        if len(values) and not box[0, trait] <= values.mean() <= box[1, trait]:
            box = box + values.mean() - box[:, trait].mean()
        for artist in [*self.ax.collections, *self.ax.patches, *self.ax.lines[1:]]:
            artist.remove()
        with contextlib.suppress(ValueError):  # as where rates read a time that never repeats
            line = self._slice(ecology, box, trait)
            grid = line.values(81)
            theory_plots.shade(self.ax, grid, line.invasion_table(grid), "")

    def _slice(self, ecology: Any, box: Floats, trait: int) -> Slice:
        """Through the middle of the box, with any other species at its mean traits."""
        web = web_of(ecology)
        if not web.is_community:
            return Slice.of(ecology, box.T, None, None, trait)
        others = traits_by_species(roster_of(self.history.schedulers[0]))
        pairs = zip(web.species, others, strict=True)
        at = {web.names[own[0]]: [traits.mean(axis=0)] for own, traits in pairs if len(traits)}
        at[web.names[0]] = [box.mean(axis=0)]
        return Slice.of(ecology, {web.names[0]: box.T}, at, None, trait)


class Orbit(View):
    """The path of the mean traits over the canonical equation's orbit."""

    title = "Mean traits over the canonical orbit (orange)"

    def begin(self) -> None:
        history = self.history
        if len(self.traits) < 2:
            raise ValueError("An orbit needs two traits")
        start = history.table()[0, 3:]
        ecology = history.schedulers[0].ecology
        if until := getattr(history.model, "orbit_time", None):
            path = theory.canonical_equation(ecology, start[None], until, samples=4001)
            orbit = path[trait_columns(path)].to_numpy()
        else:
            orbit = predictions.orbit_as_long_as(
                ecology, start, 10 * np.linalg.norm(np.ptp(history.box, axis=0))
            )
        self.ax.plot(*orbit[:, self.traits].T, color=style.ORANGE, linewidth=0.8)
        self.ax.set(
            xlim=style.span(orbit[:, self.traits[0]], 0.12),
            ylim=style.span(orbit[:, self.traits[1]], 0.12),
        )
        style.label_traits(self.ax, self.traits)
        self.path = self.line(color=style.BLUE, linewidth=1.4)
        self.head = self.line("o", color=style.BLUE, markeredgecolor="white", markersize=10)

    def update(self) -> None:
        means = self.history.table()[:, 3:][:, self.traits]
        self.path.set_data(*means.T)
        self.head.set_data(*means[-1:].T)
        for axis, value in zip((self.ax.xaxis, self.ax.yaxis), means[-1], strict=True):
            start, stop = axis.get_view_interval()
            self.hold(axis, min(start, value), max(stop, value))


class Distance(View):
    """How far the mean traits of two runs lie apart."""

    title = "Distance between the runs"

    def __init__(self, ax: Any, history: History, other: History):
        self.other = other
        super().__init__(ax, history)

    def begin(self) -> None:
        self.apart = self.line(color=style.INK, linewidth=1)
        self.clock_axis(self.ax.xaxis)
        self.ax.xaxis.set_major_locator(MaxNLocator(3))
        self.ax.set(
            ylabel="between mean traits", ylim=(0, np.ptp(self.history.box, axis=0).min() / 20)
        )

    def update(self) -> None:
        ours = self.history.table()
        theirs = self.other.table()
        if len(ours) == len(theirs):  # they part company when one has stopped
            distances = np.linalg.norm(ours[:, 3:] - theirs[:, 3:], axis=1)
            self.apart.set_data(ours[:, 0], distances)
            self.follow_clock(self.ax.xaxis)
            self.hold(self.ax.yaxis, 0, np.nan_to_num(distances).max())
