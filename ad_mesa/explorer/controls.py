"""The explorer's side panel."""

import inspect
from collections.abc import Callable
from typing import Any

import reacton.ipyvuetify as v
import solara

from ad_mesa.explorer.exploration import ALONE, SEEDS, AvailableControls, Choices, shown, value_of
from ad_mesa.inputs import ModelSpec, Setting, settings_of
from ad_mesa.simulation.scheduler import RANKS


def select(label: str, value: Any, options: list, on_value: Callable[[Any], None]) -> None:
    """A compact drop-down list, of values or of dictionaries with a text and a value."""
    v.Select(
        label=label,
        v_model=value,
        on_v_model=on_value,
        items=options,
        dense=True,
        outlined=True,
        hide_details=True,
    )


@solara.component
def ParameterControl(
    name: str, setting: Setting, value: Any, pending: bool, on_value: Callable[[Any], None]
) -> None:
    """A label, a box to type in, a slider if the model gives a range, and a line of meaning."""
    described = setting.described
    with solara.Div(classes=["ad-parameter", f"ad-parameter-{name}", *["ad-pending"] * pending]):
        with solara.Div(classes=["ad-row"]):
            solara.Text(described.label if described else name, classes=["ad-label"])
            if setting.kind is bool:
                v.Checkbox(v_model=value, on_v_model=on_value, dense=True, hide_details=True)
                return
            if described:
                step = float(f"{(described.high - described.low) / 200:.0e}")
                if setting.kind is int:
                    step = 1
                try:
                    position = min(
                        max(float(str(value).replace(",", ".")), described.low), described.high
                    )
                except ValueError:
                    position = described.low

                def slide(new: float) -> None:
                    if (
                        abs(new - position) > step / 2 * 1.001
                    ):  # not the slider rounding a typed value
                        on_value(new)

                v.Slider(
                    v_model=position,
                    on_v_model=slide,
                    min=described.low,
                    max=described.high,
                    step=step,
                    dense=True,
                    hide_details=True,
                )
            v.TextField(
                v_model=shown(value),
                on_v_model=on_value,
                dense=True,
                hide_details=True,
                attributes={"aria-label": described.label if described else name},
            )
        if described:
            solara.Text(described.meaning, classes=["ad-meaning"])


@solara.component
def Chooser(
    specs: dict[str, ModelSpec],
    model: str,
    on_model: Callable[[str], None],
    has_help: bool,
    on_help: Callable[[bool], None],
) -> None:
    """The title, and the model with a line about it."""
    with solara.Div(classes=["ad-side", "ad-chooser"]):
        with solara.Div(classes=["ad-head"]):
            solara.Text("ad-mesa explorer", classes=["ad-title"])
            label = "Hide help" if has_help else "Help"
            solara.Button(label, on_click=lambda: on_help(not has_help), text=True, color="primary")
        select("Model", model, list(specs), on_model)
        about = inspect.cleandoc(specs[model].model_class.__doc__ or "")
        solara.Text(about.partition("\n")[0], classes=["ad-about"])


def shows_rank(choices: Choices, spec: ModelSpec, available: AvailableControls) -> bool:
    """Whether Rank would change either run."""
    settings = settings_of(spec.model_class)
    if not (available.has_rank and {"algorithm", "rank"} <= settings.keys()):
        return False
    algorithms = value_of(choices, "algorithm", settings["algorithm"]), choices.versus
    return bool({"max-death", "paired"} & set(algorithms))


@solara.component
def Settings(
    spec: ModelSpec,
    choices: Choices,
    available: AvailableControls,
    pending: dict[str, str],
    on_change: Callable[..., None],
) -> None:
    """The algorithm, the comparison, the seed and the model's parameters."""
    settings = settings_of(spec.model_class)
    algorithms = list(available.algorithms) if "algorithm" in settings else []

    def setter(name: str) -> Callable[[Any], None]:
        return lambda value: on_change(values={name: value})

    with solara.Div(classes=["ad-side", "ad-settings"]):
        rivals = [ALONE, SEEDS]
        if len(algorithms) > 1:
            algorithm = value_of(choices, "algorithm", settings["algorithm"])
            rivals += [each for each in algorithms if each != algorithm or each == choices.versus]
            with solara.Div(classes=["ad-row"]).key("algorithm"):
                select("Algorithm", algorithm, algorithms, setter("algorithm"))
                if shows_rank(choices, spec, available):
                    rank = value_of(choices, "rank", settings["rank"])
                    select("Rank", rank, list(RANKS), setter("rank"))
        with solara.Div(classes=["ad-row"]).key("comparison"):
            select("Compare with", choices.versus, rivals, lambda versus: on_change(versus=versus))
            v.TextField(
                label="Seed",
                v_model=str(choices.seed),
                on_v_model=lambda seed: on_change(seed=seed),
                dense=True,
                outlined=True,
                hide_details=True,
            )
        for name, setting in settings.items():
            if not setting.option and name not in ("algorithm", "rank"):
                control = ParameterControl(
                    name, setting, value_of(choices, name, setting), name in pending, setter(name)
                )
                control.key(f"{choices.model}.{name}")
