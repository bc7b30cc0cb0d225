"""A view of the present population under its fitness landscape."""

import contextlib

import numpy as np
from matplotlib.colors import LinearSegmentedColormap

from ad_mesa.explorer.history import GroupHistory, History
from ad_mesa.explorer.views.base import LiveView
from ad_mesa.support.types import Floats
from ad_mesa.viz import style
from ad_mesa.viz import theory as theory_plots
from ad_mesa.viz.slices import line_through

_FITNESS = LinearSegmentedColormap.from_list("fitness", ["#F6C99A", "white", "#9FD8C3"])
_PIXELS = 28  # the resolution of a landscape in two traits, along each side
_MOST_DOTS = 2000


class CloudView(LiveView):
    """The present population, under the invasion fitness that it gives a rare mutant."""

    title = "Population now"
    help = (
        "Blue is the population at this moment. Green is its fitness landscape: the rate at which "
        "a rare mutant would grow among these very individuals. A population in a valley of it is "
        "under disruptive selection. With two traits, greener is fitter and orange is in decline; "
        "any other traits are held at their means."
    )

    @classmethod
    def applies_to(cls, history: History, group: GroupHistory) -> bool:
        return group.can_vary

    def set_up(self) -> None:
        group = self.group
        self.has_landscape = not group.is_pooled and not group.registry.state_layout.extra
        self.note = self._landscape_note()
        style.label_traits(self.ax, self.traits, group.species)
        if len(self.traits) == 1:
            self._set_up_line()
        else:
            self._set_up_plane()

    def _landscape_note(self) -> str:
        if not self.has_landscape:
            cause = "the island" if self.group.is_pooled else "age or place"
            return f"There is no one fitness landscape, since fitness depends on {cause}."
        left_out = self.history.left_out + ["mating"] * self.group.species.is_sexual
        but = f" It leaves out {' and '.join(left_out)}." if left_out else ""
        return f"Green: a rare mutant's growth rate.{but}"

    def _set_up_line(self) -> None:
        ax = self.ax
        self.bars = self.histogram("vertical")
        ax.set(xlim=(0, 1))
        ax.set_ylabel("individuals", color=style.BLUE)
        if self.has_landscape:
            self.right = self.second_axes("growth rate", style.GREEN, (-1e-9, 1e-9))
            self.right.axhline(0, color=style.GREEN, linewidth=0.6, linestyle=":")
            self.curve = self.line(ax=self.right, color=style.GREEN, linewidth=2)

    def _set_up_plane(self) -> None:
        ax = self.ax
        self.field = ax.imshow(
            [[np.nan]], cmap=_FITNESS, origin="lower", aspect="auto", interpolation="bilinear"
        )
        self.animated += [self.field, ax.spines["left"], ax.spines["bottom"]]
        self.dots = ax.scatter([], [], color=style.BLUE, linewidths=0)
        self.animated.append(self.dots)
        ax.set(xlim=(0, 1), ylim=(0, 1))
        # On an orbit the cloud is a speck in the whole range, so the view is centred on its mean.
        self.follows = self.history.orbit_time is not None
        if self.follows:
            ax.set(xlabel=f"{ax.get_xlabel()} − its mean", ylabel=f"{ax.get_ylabel()} − its mean")

    def growth(self, mutants: Floats) -> Floats:
        """The mutants' growth rates, or NaN where those are undefined.

        For speed, the population is approximated by a few dozen representative residents.
        """
        unknown = np.full(len(mutants), np.nan)
        living, selection, _ = self.group.state
        traits = living.traits
        if not len(traits):
            return unknown
        values = traits[:, self.traits[0]]
        if traits.shape[1] == 1:  # bins of equal count could straddle two branches
            bins = np.searchsorted(np.linspace(values.min(), values.max(), 81)[1:-1], values)
            labels = np.unique(bins, return_inverse=True)[1]
            residents = (np.bincount(labels, values) / np.bincount(labels))[:, None]
        else:
            count = min(40, len(values))
            labels = values.argsort().argsort() * count // len(values)
            middles = ((np.arange(count) + 0.5) * len(values) / count).astype(int)
            residents = traits[values.argsort()[middles]]
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            inside = np.clip(mutants, *self.group.bounds)
            births, deaths = selection.rates(labels, residents, inside)
            is_shown = (inside == mutants).all(axis=1) | bool(self.group.species.loci)
            return np.where(is_shown, births - deaths, np.nan)
        return unknown

    def update(self) -> None:
        living = self.group.traits
        mean = (living if len(living) else self.group.box).mean(axis=0)
        if len(self.traits) == 1:
            self._update_line(living, mean)
        else:
            self._update_plane(living, mean)

    def _update_line(self, living: Floats, mean: Floats) -> None:
        trait = self.traits[0]
        values = living[:, trait]
        span = self.follow_trait(self.ax.xaxis, trait, values, shrink=True)
        loci = self.group.species.loci
        counts, edges = np.histogram(values, 2 * loci[trait] + 1 if loci else 80, span)
        self.bars.set_data(counts, edges)
        self.fit_limits(self.ax.yaxis, 0, 1.5 * max(counts.max(), 1), shrink=True)
        if self.has_landscape:
            points = np.linspace(span[0], span[1], 101)
            growth = self.growth(line_through(mean, trait, points))
            self.curve.set_data(points, growth)
            reach = abs(theory_plots.shown_fitness(growth, 1.0)).max(initial=0)
            self.fit_limits(self.right.yaxis, -reach, reach, shrink=True)

    def _update_plane(self, living: Floats, mean: Floats) -> None:
        origin = mean[self.traits] * self.follows
        points = living[:: 1 + len(living) // _MOST_DOTS, self.traits] - origin
        places, counts = np.unique(points, axis=0, return_counts=True)
        self.dots.set(offsets=places, sizes=np.minimum(6 + 600 * counts / max(len(points), 1), 150))
        axes = self.ax.xaxis, self.ax.yaxis
        for axis, trait, values in zip(axes, self.traits, points.T, strict=True):
            if self.follows:
                reach = max(abs(values).max(initial=0), 2 * max(self.group.species.gap))
                self.fit_limits(axis, -reach, reach, shrink=True)
            else:
                self.follow_trait(axis, trait, values, shrink=True)
        if self.has_landscape:
            self._update_field(mean, origin)

    def _update_field(self, mean: Floats, origin: Floats) -> None:
        spans = self.ax.get_xlim(), self.ax.get_ylim()
        grid = np.meshgrid(*(np.linspace(low, high, _PIXELS) for low, high in spans))
        mutants = np.tile(mean, (_PIXELS**2, 1))
        mutants[:, self.traits] = np.column_stack([each.ravel() for each in grid]) + origin
        growth = self.growth(mutants)
        known = growth[np.isfinite(growth)]
        # Noise in N shifts every rate alike, so on an orbit the mean is subtracted.
        level = known.mean() if self.follows and len(known) else 0.0
        reach = max(known.max(initial=level) - level, known.std() / 4 if len(known) else 0) or 1.0
        self.field.set(data=(growth - level).reshape(_PIXELS, _PIXELS), clim=(-reach, reach))
        self.field.set_extent((*spans[0], *spans[1]))
