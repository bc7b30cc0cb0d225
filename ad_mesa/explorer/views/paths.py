"""Views of the traits through time, as a tree or as an orbit, with the theory's prediction."""

import numpy as np

from ad_mesa.explorer.history import GroupHistory, History
from ad_mesa.explorer.views.base import LiveView
from ad_mesa.support.types import Floats
from ad_mesa.viz import predictions, runs, style

_FEWEST_TO_FIT = 8  # the theory's pace is fitted once there are this many samples
_REFIT = 1.1  # the pace is fitted again once the run is this many times as long


class TreeView(LiveView):
    """One trait's density through time."""

    title = "Tree of traits"
    help = (
        "Time runs upward, and darker blue means more individuals. Ticks along the bottom are the "
        "founders. The red line is the path that the theory predicts for rare, small mutations, "
        "up to four branches. Its pace is fitted to the run, so compare places and not times."
    )

    @classmethod
    def applies_to(cls, history: History, group: GroupHistory) -> bool:
        return group.can_vary

    def set_up(self) -> None:
        self.image = self.ax.imshow(
            [[0.0]], cmap=runs.DENSITY, origin="lower", aspect="auto", interpolation="nearest"
        )
        self.animated += [self.image, self.ax.spines["left"], self.ax.spines["bottom"]]
        self.founders = self.line("|", color=style.BLUE, clip_on=False)
        self.predicted = self.line(color=style.RED, linewidth=1.1)
        self.ax.set_xlim(0, 1)
        self.clock_axis(self.ax.yaxis)
        style.label_traits(self.ax, self.traits[:1], self.group.species)
        self._rows: dict[tuple[float, tuple[float, float]], Floats] = {}
        self._fitted_at = 0.0

    def update(self) -> None:
        group = self.group
        trait = self.traits[0]
        span = self.follow_trait(self.ax.xaxis, trait, group.extent[:, trait])
        self.follow_clock(self.ax.yaxis)
        items = group.samples.items
        bins = 2 * group.species.loci[trait] + 1 if group.species.loci else 200
        known = self._rows
        self._rows = {}
        for clock, traits in items:
            row = known.get((clock, span))
            if row is None:
                row = np.histogram(traits[:, trait], bins, span)[0] / max(len(traits), 1)
            self._rows[clock, span] = row
        clocks = np.array([key[0] for key in self._rows])
        density = np.array(list(self._rows.values()))
        # An image's rows are evenly spaced, but steps need not be, so the rows are resampled.
        moments = np.linspace(clocks[0], clocks[-1], 2 * len(clocks))
        even = np.searchsorted(clocks, moments, "right") - 1
        self.image.set(data=density[even], norm=runs.shading(density))
        self.image.set_extent((*span, clocks[0], max(self.history.now, clocks[0] + 1e-9)))
        founders = items[0][1][:, trait]
        self.founders.set_data(founders, np.full(len(founders), clocks[0]))
        self._update_prediction()

    def _update_prediction(self) -> None:
        history = self.history
        answer = history.predicted_path()
        if answer is None:
            return
        if answer.value is None:
            self.note = f"No predicted tree. {answer.error}" if answer.error else ""
            return
        self.note = "Red: the theory, with its pace fitted."
        if self.group.species.is_sexual:
            self.note = "Red: the theory for clones, with its pace fitted. Sex can prevent a split."
        living = [each for each in self.group.samples.items if len(each[1])]
        if len(living) >= _FEWEST_TO_FIT and history.now >= _REFIT * self._fitted_at:
            self._fitted_at = history.now
            is_exact = history.schedulers[0].algorithm == "gillespie"
            name = self.group.species.name
            lines, _ = predictions.fitted_tree(answer.value, name, self.traits[0], living, is_exact)
            gap = np.full((1, 2), np.nan)
            points = np.vstack([gap, *(k for each in lines for k in (each, gap))])
            self.predicted.set_data(*points.T)


class OrbitView(LiveView):
    """The path of the mean traits over the canonical equation's orbit."""

    title = "Path of the mean"
    help = (
        "Blue is the path of the population's mean traits, and the dot is where they are now. "
        "Orange is the orbit of the canonical equation from the same start."
    )

    @classmethod
    def applies_to(cls, history: History, group: GroupHistory) -> bool:
        return history.orbit_time is not None and group.box.shape[1] > 1

    def set_up(self) -> None:
        if len(self.traits) < 2:
            raise ValueError("An orbit needs two traits")
        across, up = self.history.cached("orbit", self._orbit)[:, self.traits].T
        self.ax.plot(across, up, color=style.ORANGE, linewidth=0.8)
        self.ax.set(xlim=style.span(across, 0.12), ylim=style.span(up, 0.12))
        style.label_traits(self.ax, self.traits, self.group.species)
        self.path = self.line(color=style.BLUE, linewidth=1.4)
        self.head = self.line("o", color=style.BLUE, markeredgecolor="white", markersize=10)
        self.note = "Orange: the canonical equation's orbit."

    def _orbit(self) -> Floats:
        start = self.group.table()[0, 2:]
        ecology = self.group.registry.scheduler.ecology
        if until := self.history.orbit_time:
            return predictions.orbit_until(ecology, start, until)
        length = 10 * np.linalg.norm(np.ptp(self.group.box, axis=0))
        return predictions.orbit_as_long_as(ecology, start, length)

    def update(self) -> None:
        means = self.group.table()[:, 2:][:, self.traits]
        self.path.set_data(*means.T)
        self.head.set_data(*means[-1:].T)
        for axis, values in zip((self.ax.xaxis, self.ax.yaxis), means.T, strict=True):
            start, stop = axis.get_view_interval()
            self.fit_limits(axis, np.nanmin([start, *values]), np.nanmax([stop, *values]))
