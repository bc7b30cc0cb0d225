"""The pairwise invasibility plot, which is worked out in the background."""

from functools import partial
from typing import Any

import numpy as np

from ad_mesa.explorer.forecaster import Answer
from ad_mesa.explorer.history import GroupHistory, History
from ad_mesa.explorer.views.base import LiveView
from ad_mesa.recording.statistics import traits_by_species
from ad_mesa.support.types import Floats
from ad_mesa.theory.clones import as_clones
from ad_mesa.viz import style
from ad_mesa.viz import theory as theory_plots
from ad_mesa.viz.slices import Slice

_RESIDENTS = 61
_FEWEST_STEPS = 20  # between two plots of an ecology that keeps changing


def _table(ecology: Any, bounds: Any, at: Any, trait: int) -> tuple[Floats, Floats]:
    line = Slice.of(ecology, bounds, at, None, trait)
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
        return is_first and len(history.schedulers) == 1 and not group.registry.body.space

    def set_up(self) -> None:
        self.dots = self.line("o", color=style.RED, markersize=3.5, zorder=5)
        name = style.trait_label(self.traits[0], self.group.species)
        span = self.group.box[:, self.traits[0]]
        self.ax.set(xlabel=f"resident {name}", ylabel=f"mutant {name}", xlim=span, ylim=span)
        self._drawn: Answer | None = None
        self._has_others = len(self.group.resolved.species) > 1

    def update(self) -> None:
        traits_now = self.group.traits
        values = traits_now[:: 1 + len(traits_now) // 300, self.traits[0]]
        self.dots.set_data(values, values)
        key = "invasibility", self.group.number, self.traits[0]
        answers = self.history.cached(key, list)  # the last that is done, and any later one
        if not answers or self._is_outdated(answers[-1]):
            context = self.group.registry.scheduler.ecology, self.history.step
            answers[:] = *answers[-1:], self.history.forecaster.ask(self._question(values), context)
        done = [each for each in answers if each.is_done]
        if not done:
            self.note = "Working out the theory…"
        elif done[-1] is not self._drawn:
            self._draw(done[-1])

    def _is_outdated(self, answer: Answer) -> bool:
        ecology, step = answer.context
        has_changed = ecology is not self.group.registry.scheduler.ecology or self._has_others
        return has_changed and self.history.step >= step + _FEWEST_STEPS and answer.may_repeat

    def _question(self, values: Floats) -> Any:
        """Through the middle of the box, with any other species at its mean traits."""
        group = self.group
        resolved = group.resolved
        trait = self.traits[0]
        box = group.box
        if len(values) and not box[0, trait] <= values.mean() <= box[1, trait]:
            box = box + values.mean() - box[:, trait].mean()
        ecology = as_clones(group.registry.engine.packed)
        if not resolved.is_community:
            return partial(_table, ecology, box.T, None, trait)
        names = [resolved.names[own[0]] for own in resolved.species]
        pairs = zip(names, traits_by_species(group.registry), strict=True)
        at = {name: [traits.mean(axis=0)] for name, traits in pairs if len(traits)}
        at[names[group.number]] = [box.mean(axis=0)]
        return partial(_table, ecology, {names[group.number]: box.T}, at, trait)

    def _draw(self, answer: Answer) -> None:
        self._drawn = answer
        self.needs_redraw = True
        for artist in [*self.ax.collections, *self.ax.patches, *self.ax.lines[1:]]:
            artist.remove()
        if answer.value is None:
            self.note = answer.refusal
            return
        values, table = answer.value
        with np.errstate(all="ignore"):
            theory_plots.shade(self.ax, values, table, "")
        sentences = ["Blue: the mutant invades."]
        if self._has_others:
            sentences.append(f"Other species are at their means of step {answer.context[1]:,}.")
        if left_out := self.history.left_out + ["sex"] * self.group.species.is_sexual:
            sentences.append(f"It leaves out {' and '.join(left_out)}.")
        self.note = " ".join(sentences)
