"""The pairwise invasibility plot, which is worked out in the background."""

from functools import partial
from typing import Any

import numpy as np

from ad_mesa.explorer.forecaster import Answer
from ad_mesa.explorer.history import History, Lane
from ad_mesa.explorer.views.base import View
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


class Invasibility(View):
    """Which mutants can invade which residents, with the population along the diagonal."""

    title = "Who can invade"
    help = (
        "The pairwise invasibility plot. In the blue, a rare mutant can invade a resident at its "
        "equilibrium; in the grey, the resident has none. The red dots on the diagonal are the "
        "population's individuals. Other traits are held at the middle of their range."
    )

    @classmethod
    def suits(cls, history: History, lane: Lane) -> bool:
        is_first = lane is next((each for each in history.lanes if each.can_vary), None)
        return is_first and len(history.schedulers) == 1 and not lane.registry.body.space

    def begin(self) -> None:
        self.dots = self.line("o", color=style.RED, markersize=3.5, zorder=5)
        name = style.trait_label(self.traits[0], self.lane.species)
        span = self.lane.box[:, self.traits[0]]
        self.ax.set(xlabel=f"resident {name}", ylabel=f"mutant {name}", xlim=span, ylim=span)
        self._drawn: Answer | None = None
        self._has_others = len(self.lane.resolved.species) > 1

    def update(self) -> None:
        everyone = self.lane.traits
        values = everyone[:: 1 + len(everyone) // 300, self.traits[0]]
        self.dots.set_data(values, values)
        key = "invasibility", self.lane.number, self.traits[0]
        answers = self.history.remembered(key, list)  # the last that is done, and any later one
        if not answers or self._is_outdated(answers[-1]):
            subject = self.lane.registry.scheduler.ecology, self.history.step
            answers[:] = *answers[-1:], self.history.forecaster.ask(self._question(values), subject)
        done = [each for each in answers if each.is_done]
        if not done:
            self.note = "Working out the theory…"
        elif done[-1] is not self._drawn:
            self._draw(done[-1])

    def _is_outdated(self, answer: Answer) -> bool:
        ecology, step = answer.subject
        has_changed = ecology is not self.lane.registry.scheduler.ecology or self._has_others
        return has_changed and self.history.step >= step + _FEWEST_STEPS and answer.is_rested

    def _question(self, values: Floats) -> Any:
        """Through the middle of the box, with any other species at its mean traits."""
        lane = self.lane
        resolved = lane.resolved
        trait = self.traits[0]
        box = lane.box
        if len(values) and not box[0, trait] <= values.mean() <= box[1, trait]:
            box = box + values.mean() - box[:, trait].mean()
        ecology = as_clones(lane.registry.engine.packed)
        if not resolved.is_community:
            return partial(_table, ecology, box.T, None, trait)
        names = [resolved.names[own[0]] for own in resolved.species]
        pairs = zip(names, traits_by_species(lane.registry), strict=True)
        at = {name: [traits.mean(axis=0)] for name, traits in pairs if len(traits)}
        at[names[lane.number]] = [box.mean(axis=0)]
        return partial(_table, ecology, {names[lane.number]: box.T}, at, trait)

    def _draw(self, answer: Answer) -> None:
        self._drawn = answer
        self.reframed = True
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
            sentences.append(f"Other species are at their means of step {answer.subject[1]:,}.")
        if left_out := self.history.left_out + ["sex"] * self.lane.species.is_sexual:
            sentences.append(f"It leaves out {' and '.join(left_out)}.")
        self.note = " ".join(sentences)
