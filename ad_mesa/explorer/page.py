"""The explorer's page. Users' text reaches it only through `solara.Text`, never as HTML."""

import os
from functools import partial
from importlib import resources
from typing import Any

import ipyvue
import reacton.ipyvuetify as v
import solara
import traitlets

from ad_mesa.explorer.controls import SidePanel, differences, select
from ad_mesa.explorer.exploration import Choices
from ad_mesa.explorer.player import Display, Player
from ad_mesa.explorer.serving import MODEL_VARIABLE
from ad_mesa.inputs import ModelSpec
from ad_mesa.models import GALLERY

_CSS = resources.files("ad_mesa.explorer").joinpath("explorer.css").read_text("utf-8")
_SPEEDS = [1, 2, 5, 10, 25, 50]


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


def _specs(model: Any) -> tuple[dict[str, ModelSpec], str]:
    """The models on offer by name, and the one to begin with."""
    specs = {name: ModelSpec(name) for name in GALLERY}
    first = ModelSpec.of(model)
    name = first.name if first.name in GALLERY else f"{first.stem} (yours)"
    return {name: first, **specs}, name


@solara.component
def Message(text: str, kind: str) -> None:
    """A line of information, a warning or an error."""
    solara.Text(text, classes=["ad-message", f"ad-{kind}"])


@solara.component
def Explorer(model: Any = "branching") -> None:
    """The explorer, for a page or a notebook. `model` is a gallery name, a file or a class."""
    specs, first = solara.use_memo(lambda: _specs(model), [model])
    choices, set_choices = solara.use_state(Choices(first))
    display, set_display = solara.use_state(Display())
    speed, set_speed = solara.use_state(1)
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
    pending = differences(choices, display.applied, specs[choices.model])
    ready = display.applied is not None and not display.busy

    def play() -> None:
        if display.playing:
            player.play(False)
        elif differences(latest.current, player.applied, specs[latest.current.model]):
            reset(play=True)
        else:
            player.play(True)

    def show(axis: int, trait: int) -> None:
        traits = list(display.traits)
        if trait in traits:  # swap, never repeat
            traits[traits.index(trait)] = traits[axis]
        traits[axis] = trait
        player.show(tuple(traits))

    solara.Style(_CSS)
    with solara.Div(classes=["ad-page"]):
        SidePanel(
            specs,
            choices,
            pending,
            change,
            lambda name: reset(Choices(name, seed=latest.current.seed)),
        )
        with solara.Div(classes=["ad-main"]):
            with solara.Div(classes=["ad-row", "ad-bar"]):
                solara.Button(
                    "Pause" if display.playing else "Play",
                    on_click=play,
                    color="primary",
                    disabled=not ready,
                    depressed=True,
                )
                solara.Button(
                    "Step",
                    on_click=player.step,
                    disabled=not ready or display.playing,
                    depressed=True,
                )
                solara.Button(
                    "Apply" if pending else "Reset",
                    on_click=reset,
                    color="warning" if pending else None,
                    depressed=True,
                )
                select("Steps a frame", speed, _SPEEDS, set_speed)
                for axis, label in enumerate(("Across", "Up") if display.dimension > 1 else ()):
                    select(
                        label,
                        display.traits[axis],
                        list(range(display.dimension)),
                        partial(show, axis),
                    )
                solara.Text(display.status, classes=["ad-status"])
            if display.busy:
                Message(display.busy, "info")
            if display.error:
                Message(display.error, "error")
            if pending and not display.busy:
                changes = "; ".join(f"{name} {change}" for name, change in pending.items())
                Message(
                    f"Not in effect yet: {changes}. Apply starts a new run with them.", "warning"
                )
            for note in display.notes:
                Message(note, "warning")
            with solara.Div(classes=["ad-picture"]):
                if display.picture:
                    solara.Image(display.picture, format="jpeg")
            if display.applied:
                Exports(player, display.command)


@solara.component
def Exports(player: Player, command: str) -> None:
    """The command that reproduces the run, and its data and figure to download."""
    with solara.Div(classes=["ad-row", "ad-exports"]):
        _CommandBox.element(text=command)
        Downloads(player)


@solara.component
def Downloads(player: Player) -> None:
    """Each file is made when its button is pressed."""
    with solara.Div(classes=["ad-row"]):
        for label, name, make in (
            ("data", "ad-mesa-data.zip", player.archive),
            ("PNG", "ad-mesa.png", lambda: player.figure("png")),
            ("PDF", "ad-mesa.pdf", lambda: player.figure("pdf")),
        ):
            with solara.FileDownload(make, name):
                v.Btn(children=[f"Download {label}"], small=True, depressed=True)


@solara.component
def Layout(children: Any = ()) -> None:
    """No title bar, so that the page has the whole screen."""
    solara.Div(children=list(children))


@solara.component
def Page() -> None:
    """The page that `solara run` serves."""
    solara.Title("ad-mesa explorer")
    Explorer(os.environ.get(MODEL_VARIABLE, "branching"))
