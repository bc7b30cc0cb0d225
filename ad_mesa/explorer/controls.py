"""The explorer's side panel."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import reacton.ipyvuetify as v
import solara

from ad_mesa.explorer.exploration import ALONE, SEEDS, AvailableControls, Choices, shown, value_of
from ad_mesa.inputs import ModelSetting, ModelSpec, settings_of
from ad_mesa.simulation.scheduler import RANKS
from ad_mesa.support.parameters import Parameter

_Value = TypeVar("_Value")
_Setter = Callable[[_Value], None]
_COMPACT: dict[str, Any] = {"dense": True, "hide_details": True}
_OUTLINED = {**_COMPACT, "outlined": True}


def select(label: str, value: _Value, items: list[Any], on_value: _Setter[_Value]) -> None:
    """A compact drop-down list. Its items are values, or dictionaries of a text and a value."""
    v.Select(label=label, v_model=value, on_v_model=on_value, items=items, **_OUTLINED)


def _slider(described: Parameter, is_whole: bool, value: object, on_value: _Setter[float]) -> None:
    """A slider over a parameter's range, placed as near to a typed value as it can be."""
    low, high = described.low, described.high
    step = 1 if is_whole else float(f"{(high - low) / 200:.0e}")
    try:
        position = min(max(float(str(value).replace(",", ".")), low), high)
    except ValueError:
        position = low

    def slide(new: float) -> None:
        # A change of up to half a step is only the slider rounding a typed value.
        if abs(new - position) > step / 2 * 1.001:
            on_value(new)

    v.Slider(v_model=position, on_v_model=slide, min=low, max=high, step=step, **_COMPACT)


@solara.component
def ParameterControl(
    name: str, setting: ModelSetting, value: object, pending: bool, on_value: _Setter[object]
) -> None:
    """A parameter's label and text box, with a slider and an explanation if the model has them."""
    described = setting.described
    label = described.label if described else name
    with solara.Div(classes=["ad-parameter", f"ad-parameter-{name}", *["ad-pending"] * pending]):
        with solara.Div(classes=["ad-row"]):
            solara.Text(label, classes=["ad-label"])
            if setting.kind is bool:
                v.Checkbox(v_model=value, on_v_model=on_value, **_COMPACT)
                return
            if described:
                _slider(described, setting.kind is int, value, on_value)
            aria = {"aria-label": label}
            v.TextField(v_model=shown(value), on_v_model=on_value, attributes=aria, **_COMPACT)
        if described:
            solara.Text(described.meaning, classes=["ad-meaning"])


@solara.component
def Chooser(
    specs: dict[str, ModelSpec],
    model: str,
    on_model: _Setter[str],
    has_help: bool,
    on_help: _Setter[bool],
) -> None:
    """The page's title, the list of models, and a line about the chosen model."""
    with solara.Div(classes=["ad-side", "ad-chooser"]):
        with solara.Div(classes=["ad-head"]):
            solara.Text("ad-mesa explorer", classes=["ad-title"])
            label = "Hide help" if has_help else "Help"
            solara.Button(label, on_click=lambda: on_help(not has_help), text=True, color="primary")
        select("Model", model, list(specs), on_model)
        about = inspect.cleandoc(specs[model].model_class.__doc__ or "")
        solara.Text(about.partition("\n")[0], classes=["ad-about"])


@solara.component
def Settings(
    spec: ModelSpec,
    choices: Choices,
    available: AvailableControls,
    pending: dict[str, str],
    on_change: Callable[..., None],
) -> None:
    """The controls for the algorithm, the comparison, the seed and the model's parameters."""
    settings = settings_of(spec.model_class)
    algorithms = list(available.algorithms) if "algorithm" in settings else []

    def setter(name: str) -> _Setter[object]:
        return lambda value: on_change(values={name: value})

    def set_seed(seed: str) -> None:
        on_change(seed=seed)

    with solara.Div(classes=["ad-side", "ad-settings"]):
        comparisons = [ALONE, SEEDS]
        if len(algorithms) > 1:
            algorithm = value_of(choices, "algorithm", settings["algorithm"])
            comparisons += [k for k in algorithms if k != algorithm or k == choices.versus]
            with solara.Div(classes=["ad-row"]).key("algorithm"):
                select("Algorithm", algorithm, algorithms, setter("algorithm"))
                is_ranked = {"max-death", "paired"} & {algorithm, choices.versus}
                if is_ranked and available.has_rank and "rank" in settings:
                    rank = value_of(choices, "rank", settings["rank"])
                    select("Rank", rank, list(RANKS), setter("rank"))
        with solara.Div(classes=["ad-row"]).key("comparison"):
            select("Compare with", choices.versus, comparisons, lambda new: on_change(versus=new))
            v.TextField(label="Seed", v_model=str(choices.seed), on_v_model=set_seed, **_OUTLINED)
        for name, setting in settings.items():
            if not setting.option and name not in ("algorithm", "rank"):
                value = value_of(choices, name, setting)
                control = ParameterControl(name, setting, value, name in pending, setter(name))
                control.key(f"{choices.model}.{name}")
