"""Views of the individuals' positions and ages."""

import numpy as np

from ad_mesa.explorer.history import GroupHistory, History
from ad_mesa.explorer.views.base import LiveView
from ad_mesa.viz import style

_MOST_DOTS = 3000
_CLASSES = 30


class MapView(LiveView):
    """Each individual's position, coloured by a trait."""

    title = "Map"
    help = (
        "Where each individual is now, coloured by its trait. In a habitat that is a line, the "
        "trait is drawn upward instead."
    )

    @classmethod
    def applies_to(cls, history: History, group: GroupHistory) -> bool:
        return bool(group.species.space)

    def set_up(self) -> None:
        ax = self.ax
        species = self.group.species
        size = species.space or []
        label = style.trait_label(self.traits[0], species)
        self.is_plane = len(size) > 1
        self.colour_bar = None
        if self.is_plane and self.group.can_vary:
            colours = "twilight" if species.circles[self.traits[0]] else "viridis"
            self.dots = ax.scatter([], [], c=[], cmap=colours, linewidths=0, vmin=0, vmax=1)
            self.colour_bar = ax.figure.colorbar(self.dots, ax=ax, label=label)
        else:
            self.dots = ax.scatter([], [], color=style.BLUE, linewidths=0)
        self.animated.append(self.dots)
        ax.set(xlim=(0, size[0]), xlabel="position 0", ylim=(0, 1), ylabel=label)
        if self.is_plane:
            ax.set(ylim=(0, size[1]), ylabel="position 1", aspect="equal")
            ax.spines[:].set_visible(True)

    def update(self) -> None:
        living = self.group.state.living
        subset = slice(None, None, 1 + len(living.traits) // _MOST_DOTS)
        trait = self.traits[0]
        values = living.traits[subset, trait]
        positions = living.positions[subset].copy()
        if not self.is_plane:
            positions[:, 1] = values
            self.follow_trait(self.ax.yaxis, trait, values, shrink=True)
        if self.colour_bar is not None:
            span = self.follow_trait(self.colour_bar.ax.yaxis, trait, self.group.extent[:, trait])
            if span != self.dots.get_clim():
                self.dots.set_clim(span)
            self.dots.set_array(values)
        self.dots.set(offsets=positions, sizes=[np.clip(5000 / max(len(values), 1), 3, 16)])


class AgeView(LiveView):
    """The age distribution."""

    title = "Ages"
    help = "How many individuals there are of each age, at this moment."

    @classmethod
    def applies_to(cls, history: History, group: GroupHistory) -> bool:
        return group.species.has_ages

    def set_up(self) -> None:
        self.bars = self.histogram("horizontal")
        resolved = self.group.resolved
        members = [resolved.members[index] for index in resolved.species[self.group.number]]
        oldest = max(member.ecology.max_age or np.inf for member in members)
        self.ax.set(xlabel="individuals", ylabel="age", xlim=(0, 1))
        self.ax.set_ylim(0, oldest if oldest < np.inf else 1e-3)

    def update(self) -> None:
        ages = self.group.registry.scheduler.time - self.group.state.living.birth_times
        self.fit_limits(self.ax.yaxis, 0, ages.max(initial=0))
        counts, edges = np.histogram(ages, _CLASSES, self.ax.get_ylim())
        self.bars.set_data(counts, edges)
        self.fit_limits(self.ax.xaxis, 0, max(counts.max(), 1), shrink=True)
