"""The pairwise invasibility plot, which is computed in the background."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ad_mesa.ecology import Community, Ecology
from ad_mesa.explorer.forecaster import Answer
from ad_mesa.explorer.history import GroupHistory, History
from ad_mesa.explorer.views.base import LiveView
from ad_mesa.recording.statistics import traits_by_species
from ad_mesa.support.types import Floats
from ad_mesa.theory.clones import as_clones
from ad_mesa.viz import style
from ad_mesa.viz import theory as theory_plots
from ad_mesa.viz.slices import Slice, slice_of

_RESIDENTS = 61
_FEWEST_STEPS = 20  # the least interval between two plots of an ecology that keeps changing


class _Plot(NamedTuple):
    """A requested plot, with the ecology and the step that it was requested for."""

    answer: Answer[tuple[Floats, Floats]]
    ecology: Ecology | Community
    step: int


def _table(make_slice: Callable[[], Slice]) -> tuple[Floats, Floats]:
    line = make_slice()
    values = line.values(_RESIDENTS)
    return values, line.invasion_table(values)


class InvasibilityView(LiveView):
    """Which mutants can invade which residents, with the population along the diagonal."""

    title = "Who can invade"
    help = (
        "The pairwise invasibility plot. In the blue, a rare mutant can invade a resident at its "
        "equilibrium; in the grey, the resident has none. The red dots on the diagonal are the "
        "population's individuals. Other traits are held at the middle of their range."
    )

    @classmethod
    def applies_to(cls, history: History, group: GroupHistory) -> bool:
        is_first = group is next((each for each in history.groups if each.can_vary), None)
        return is_first and len(history.schedulers) == 1 and not group.registry.state_layout.space

    def set_up(self) -> None:
        self.dots = self.line("o", color=style.RED, markersize=3.5, zorder=5)
        name = style.trait_label(self.traits[0], self.group.species)
        span = self.group.box[:, self.traits[0]]
        self.ax.set(xlabel=f"resident {name}", ylabel=f"mutant {name}", xlim=span, ylim=span)
        self._drawn: _Plot | None = None
        self._has_others = len(self.group.resolved.species) > 1

    def update(self) -> None:
        traits = self.group.traits
        values = traits[:: 1 + len(traits) // 300, self.traits[0]]
        self.dots.set_data(values, values)
        key = "invasibility", self.group.number, self.traits[0]
        # The list holds the last finished plot, and any later one.
        plots: list[_Plot] = self.history.cached(key, list)
        if not plots or self._is_outdated(plots[-1]):
            answer = self.history.forecaster.ask(partial(_table, self._slice_maker(values)))
            ecology = self.group.registry.scheduler.ecology
            plots[:] = *plots[-1:], _Plot(answer, ecology, self.history.latest.step)
        done = [each for each in plots if each.answer.is_done]
        if not done:
            self.note = "Working out the theory…"
        elif done[-1] is not self._drawn:
            self._draw(done[-1])

    def _is_outdated(self, plot: _Plot) -> bool:
        answer, ecology, step = plot
        has_changed = ecology is not self.group.registry.scheduler.ecology or self._has_others
        is_due = self.history.latest.step >= step + _FEWEST_STEPS
        return has_changed and is_due and answer.may_repeat

    def _slice_maker(self, values: Floats) -> Callable[[], Slice]:
        """A function that makes the slice through the middle of the box.

        Other species are held at their mean traits.
        """
        group = self.group
        resolved = group.resolved
        trait = self.traits[0]
        box = group.box
        if len(values) and not box[0, trait] <= values.mean() <= box[1, trait]:
            box = box + values.mean() - box[:, trait].mean()
        ecology = as_clones(group.registry.engine.packed)
        if not resolved.is_community:
            return partial(slice_of, ecology, box.T, None, None, trait)
        names = [resolved.names[own[0]] for own in resolved.species]
        pairs = zip(names, traits_by_species(group.registry), strict=True)
        at = {name: [traits.mean(axis=0)] for name, traits in pairs if len(traits)}
        at[names[group.number]] = [box.mean(axis=0)]
        return partial(slice_of, ecology, {names[group.number]: box.T}, at, None, trait)

    def _draw(self, plot: _Plot) -> None:
        answer = plot.answer
        self._drawn = plot
        self.needs_redraw = True
        for artist in [*self.ax.collections, *self.ax.patches, *self.ax.lines[1:]]:
            artist.remove()
        if answer.value is None:
            self.note = answer.error
            return
        values, table = answer.value
        with np.errstate(all="ignore"):
            theory_plots.shade(self.ax, values, table, "")
        sentences = ["Blue: the mutant invades."]
        if self._has_others:
            sentences.append(f"Other species are at their means of step {plot.step:,}.")
        if left_out := self.history.left_out + ["sex"] * self.group.species.is_sexual:
            sentences.append(f"It leaves out {' and '.join(left_out)}.")
        self.note = " ".join(sentences)
