"""Where individuals are, and how old."""

import numpy as np

from ad_mesa.engine import Living
from ad_mesa.explorer.history import History, Lane
from ad_mesa.explorer.views.base import View
from ad_mesa.recording.statistics import cohort_of
from ad_mesa.viz import style

_MOST_DOTS = 3000
_CLASSES = 30


def _living(lane: Lane) -> Living:
    return cohort_of(lane.registry, lane.number).living


class Map(View):
    """Each individual's place, coloured by a trait."""

    title = "Map"
    help = (
        "Where each individual is now, coloured by its trait. In a habitat that is a line, the "
        "trait is drawn upward instead."
    )

    @classmethod
    def suits(cls, history: History, lane: Lane) -> bool:
        return bool(lane.species.space)

    def begin(self) -> None:
        ax = self.ax
        species = self.lane.species
        size = species.space or []
        label = style.trait_label(self.traits[0], species)
        self.is_plane = len(size) > 1
        self.key_bar = None
        if self.is_plane and self.lane.can_vary:
            colours = "twilight" if species.circles[self.traits[0]] else "viridis"
            self.dots = ax.scatter([], [], c=[], cmap=colours, linewidths=0, vmin=0, vmax=1)
            self.key_bar = ax.figure.colorbar(self.dots, ax=ax, label=label)
        else:
            self.dots = ax.scatter([], [], color=style.BLUE, linewidths=0)
        self.moving.append(self.dots)
        ax.set(xlim=(0, size[0]), xlabel="position 0", ylim=(0, 1), ylabel=label)
        if self.is_plane:
            ax.set(ylim=(0, size[1]), ylabel="position 1", aspect="equal")
            ax.spines[:].set_visible(True)

    def update(self) -> None:
        living = _living(self.lane)
        some = slice(None, None, 1 + len(living.traits) // _MOST_DOTS)
        trait = self.traits[0]
        values = living.traits[some, trait]
        places = living.positions[some].copy()
        if not self.is_plane:
            places[:, 1] = values
            self.follow_trait(self.ax.yaxis, trait, values, shrink=True)
        if self.key_bar is not None:
            span = self.follow_trait(self.key_bar.ax.yaxis, trait, self.lane.extent[:, trait])
            if span != self.dots.get_clim():
                self.dots.set_clim(span)
            self.dots.set_array(values)
        self.dots.set(offsets=places, sizes=[np.clip(5000 / max(len(values), 1), 3, 16)])


class Ages(View):
    """How many there are of each age."""

    title = "Ages"
    help = "How many individuals there are of each age, at this moment."

    @classmethod
    def suits(cls, history: History, lane: Lane) -> bool:
        return lane.species.has_ages

    def begin(self) -> None:
        looks = {"fill": True, "color": style.BLUE, "orientation": "horizontal"}
        self.bars = self.ax.stairs([0], [0, 1], **looks)
        self.moving.append(self.bars)
        members = [
            self.lane.resolved.members[population_index]
            for population_index in self.lane.resolved.species[self.lane.number]
        ]
        oldest = max(member.ecology.max_age or np.inf for member in members)
        self.ax.set(xlabel="individuals", ylabel="age", xlim=(0, 1))
        self.ax.set_ylim(0, oldest if oldest < np.inf else 1e-3)

    def update(self) -> None:
        ages = self.lane.registry.scheduler.time - _living(self.lane).birth_times
        self.hold(self.ax.yaxis, 0, ages.max(initial=0))
        counts, edges = np.histogram(ages, _CLASSES, self.ax.get_ylim())
        self.bars.set_data(counts, edges)
        self.hold(self.ax.xaxis, 0, max(counts.max(), 1), shrink=True)
