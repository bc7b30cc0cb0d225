"""The explorer's page. Users' text reaches it only through `solara.Text`, never as HTML."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from importlib import resources
from typing import Any

import ipyvue
import mesa
import reacton.ipyvuetify as v
import solara
import traitlets

from ad_mesa.explorer import wording
from ad_mesa.explorer.controls import Chooser, Settings, select
from ad_mesa.explorer.exploration import AvailableControls, Choices, differences
from ad_mesa.explorer.player import BUILDING, Display, Player
from ad_mesa.explorer.serving import MODEL_VARIABLE
from ad_mesa.inputs import ModelSpec, settings_of
from ad_mesa.models import GALLERY
from ad_mesa.support.types import FilePath

_CSS = resources.files("ad_mesa.explorer").joinpath("explorer.css").read_text("utf-8")
_SPEEDS = [1, 2, 5, 10, 25, 50]
_Handler = Callable[[], None]


class _CommandBox(ipyvue.VueTemplate):
    """The command, and a button that copies it. Only the browser can reach the clipboard."""

    text = traitlets.Unicode("").tag(sync=True)
    template = traitlets.Unicode(
        """<template><div class="ad-command"><span v-text="text"></span>
        <v-btn small depressed @click="copy">Copy command</v-btn></div></template>
        <script>
        module.exports = {methods: {copy() {navigator.clipboard.writeText(this.text)}}}
        </script>"""
    ).tag(sync=True)


def _specs(model: FilePath | type[mesa.Model]) -> tuple[dict[str, ModelSpec], str]:
    """The models that can be chosen, by name, and the name of the one to begin with."""
    specs = {name: ModelSpec(name) for name in GALLERY}
    first = ModelSpec.of(model)
    name = first.name if first.name in GALLERY else f"{first.stem} (yours)"
    return {name: first, **specs}, name


@solara.component
def Message(text: str, kind: str) -> None:
    """A line of information, a warning or an error."""
    solara.Text(text, classes=["ad-message", f"ad-{kind}"])


@solara.component
def Explorer(model: FilePath | type[mesa.Model] = "branching") -> None:
    """The whole explorer, with its controls and views, for a Solara page or a notebook.

    Args:
        model: The model to begin with: a gallery name, a `file.py`, or a model class. The gallery's
            models can be chosen too.

    Examples:
        >>> import solara
        >>> from ad_mesa.viz.components import Explorer
        >>> isinstance(Explorer("branching"), solara.Element)  # display it in Jupyter
        True
    """
    specs, first = solara.use_memo(lambda: _specs(model), [model])
    choices, set_choices = solara.use_state(Choices(first))
    display, set_display = solara.use_state(Display())
    speed, set_speed = solara.use_state(1)
    has_help, set_help = solara.use_state(False)
    player = solara.use_memo(lambda: Player(set_display), [])
    player.steps_per_frame = speed

    # A click may reach the handler of an earlier render, so handlers read this and not `choices`.
    latest = solara.use_ref(choices)

    def choose(wanted: Choices) -> None:
        latest.current = wanted
        set_choices(wanted)

    def change(**changes: Any) -> None:
        choose(latest.current.changed(**changes))

    def reset(wanted: Choices | None = None, play: bool = False) -> None:
        choose(wanted or latest.current)
        player.reset(latest.current, specs[latest.current.model], play)

    solara.use_effect(player.open, [])
    solara.use_effect(reset, [])
    spec = specs[choices.model]
    is_current = display.applied is not None and display.applied.model == choices.model
    if not is_current:  # the previous model's pictures must not be shown as this one's
        busy = display.busy or ("" if display.error else BUILDING)
        display = Display(busy=busy, error=display.error)
    pending = differences(choices, display.applied, spec)

    def play() -> None:
        if display.playing:
            player.play(False)
        elif differences(latest.current, player.applied, specs[latest.current.model]):
            reset(play=True)
        else:
            player.play(True)

    def switch(name: str) -> None:
        reset(Choices(name, seed=latest.current.seed))

    solara.Style(_CSS)
    with solara.Div(classes=["ad-page"]):
        with solara.Div(classes=["ad-sides"]):
            Chooser(specs, choices.model, switch, has_help, set_help)
            Settings(spec, choices, display.available, pending, change)
        with solara.Div(classes=["ad-row", "ad-bar"]):
            Buttons(display, bool(pending), play, player.step, reset)
            select("Steps a frame", speed, _SPEEDS, set_speed)
            if len(display.available.traits) > 1:
                TraitChoice(display.available, display.traits, player.show)
            solara.Text(display.status, classes=["ad-status"])
        with solara.Div(classes=["ad-main"]):
            if has_help:
                Help(display.help, display.available).key("help")
            Messages(display, pending, spec).key("messages")
            Pictures(display).key("pictures")
            if display.applied:
                Exports(player, display.command).key("exports")


@solara.component
def Buttons(
    display: Display, is_pending: bool, on_play: _Handler, on_step: _Handler, on_reset: _Handler
) -> None:
    """The buttons Play, Step and Reset."""
    is_ready = display.applied is not None and not display.busy
    with solara.Div(classes=["ad-row"]):
        label = "Pause" if display.playing else "Play"
        solara.Button(label, on_play, color="primary", disabled=not is_ready, depressed=True)
        solara.Button("Step", on_step, disabled=not is_ready or display.playing, depressed=True)
        label, colour = ("Apply", "warning") if is_pending else ("Reset", None)
        solara.Button(label, on_reset, color=colour, depressed=True)


@solara.component
def TraitChoice(
    available: AvailableControls, traits: tuple[int, ...], on_traits: Callable[..., None]
) -> None:
    """The controls that choose which two traits to draw."""

    def show(axis: int, trait: int) -> None:
        chosen = list(traits)
        if trait in chosen:  # swap the axes, so that no trait is on both
            chosen[chosen.index(trait)] = chosen[axis]
        chosen[axis] = trait
        on_traits(tuple(chosen))

    options = [{"text": name, "value": k} for k, name in enumerate(available.traits)]
    with solara.Div(classes=["ad-row"]):
        for axis, (label, trait) in enumerate(zip(("Across", "Up"), traits, strict=False)):
            select(label, trait, options, partial(show, axis))


@solara.component
def Help(panels: tuple[tuple[str, str], ...], available: AvailableControls) -> None:
    """A few sentences on each panel and control that this model has."""
    is_there = {
        "Algorithm": len(available.algorithms) > 1,
        "Rank": available.has_rank,
        "Across, Up": len(available.traits) > 1,
    }
    controls = [each for each in wording.CONTROLS.items() if is_there.get(each[0], True)]
    with solara.Div(classes=["ad-help"]):
        for term, text in (*panels, *controls):
            with solara.Div():
                solara.Text(f"{term}.", classes=["ad-term"])
                solara.Text(text)


@solara.component
def Messages(display: Display, pending: dict[str, str], spec: ModelSpec) -> None:
    """Progress, errors, settings that are not yet applied, and cautions about the run."""
    settings = settings_of(spec.model_class)
    with solara.Column(gap="6px"):
        if display.busy:
            Message(display.busy, "info").key("busy")
            v.ProgressLinear(indeterminate=True).key("progress")
        if display.error:
            Message(display.error, "error").key("error")
        if pending and not display.busy:
            changes = [f"{wording.label_of(name, settings)} {k}" for name, k in pending.items()]
            text = f"Not in effect yet: {'; '.join(changes)}. Apply starts a new run with them."
            Message(text, "warning").key("pending")
        for note in display.notes:
            Message(note, "warning").key(note)


@solara.component
def Pictures(display: Display) -> None:
    """The panels, each with its note."""
    with solara.Div(classes=["ad-picture", f"ad-columns-{display.columns}"]):
        for picture in display.pictures:
            with solara.Div(classes=["ad-panel"]):
                solara.Image(picture.jpeg, format="jpeg")
                solara.Text(picture.note, classes=["ad-note"])


@solara.component
def Exports(player: Player, command: str) -> None:
    """The command that reproduces the run, and its data and figure to download."""
    with solara.Div(classes=["ad-row", "ad-exports"]):
        _CommandBox.element(text=command)
        Downloads(player)


@solara.component
def Downloads(player: Player) -> None:
    """The download buttons. Each file is made when its button is pressed."""
    with solara.Div(classes=["ad-row"]):
        for label, name, make in (
            ("data", "ad-mesa-data.zip", player.archive),
            ("PNG", "ad-mesa.png", lambda: player.figure("png")),
            ("PDF", "ad-mesa.pdf", lambda: player.figure("pdf")),
        ):
            with solara.FileDownload(make, name):
                v.Btn(children=[f"Download {label}"], small=True, depressed=True)


@solara.component
def Layout(children: Sequence[solara.Element] = ()) -> None:
    """A layout without Solara's title bar, so that the page has the whole screen."""
    solara.Div(children=list(children))


@solara.component
def Page() -> None:
    """The page that `solara run` serves."""
    solara.Title("ad-mesa explorer")
    Explorer(os.environ.get(MODEL_VARIABLE, "branching"))
