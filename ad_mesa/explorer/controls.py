"""The explorer's side panel."""

import inspect
from collections.abc import Callable
from typing import Any

import reacton.ipyvuetify as v
import solara

from ad_mesa.engine import ALGORITHMS
from ad_mesa.explorer.exploration import ALONE, SEEDS, Choices
from ad_mesa.inputs import REQUIRED, ModelSpec, Setting, settings_of
from ad_mesa.scheduler import RANKS


def value_of(choices: Choices, name: str, setting: Setting) -> Any:
    """A setting's value under these choices."""
    value = choices.values.get(name, setting.default)
    return "" if value is REQUIRED else value


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def differences(choices: Choices, applied: Choices | None, spec: ModelSpec) -> dict[str, str]:
    """Each control that has been changed since the run was built, with both its values."""
    if applied is None:
        return {}
    pairs = {
        name: (getattr(applied, name), getattr(choices, name))
        for name in ("model", "seed", "versus")
    }
    if applied.model == choices.model:
        for name, setting in settings_of(spec.model_class).items():
            pairs[name] = value_of(applied, name, setting), value_of(choices, name, setting)
    return {
        name: f"{_shown(old)} → {_shown(new)}"
        for name, (old, new) in pairs.items()
        if _shown(old) != _shown(new)
    }


def select(label: str, value: Any, options: list, on_value: Callable[[Any], None]) -> None:
    """A compact drop-down list."""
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
                    position = min(max(float(value), described.low), described.high)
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
                v_model=_shown(value),
                on_v_model=on_value,
                dense=True,
                hide_details=True,
                attributes={"aria-label": name},
            )
        if described:
            solara.Text(described.meaning, classes=["ad-meaning"])


@solara.component
def SidePanel(
    specs: dict[str, ModelSpec],
    choices: Choices,
    pending: dict[str, str],
    on_change: Callable[..., None],
    on_model: Callable[[str], None],
) -> None:
    """The model, the algorithm, the seed, the comparison and the model's parameters."""
    cls = specs[choices.model].model_class
    settings = settings_of(cls)

    def setter(name: str) -> Callable[[Any], None]:
        return lambda value: on_change(values={name: value})

    with solara.Div(classes=["ad-side"]):
        select("Model", choices.model, list(specs), on_model)
        solara.Text(inspect.cleandoc(cls.__doc__ or "").partition("\n")[0], classes=["ad-about"])
        if "algorithm" in settings:
            ranked = value_of(choices, "algorithm", settings["algorithm"]) != "gillespie"
            with solara.Div(classes=["ad-row"]):
                for name, options in (("algorithm", ALGORITHMS), ("rank", RANKS)):
                    if name in settings and (name == "algorithm" or ranked):
                        select(
                            name.title(),
                            value_of(choices, name, settings[name]),
                            list(options),
                            setter(name),
                        )
        with solara.Div(classes=["ad-row"]):
            rivals = [ALONE, SEEDS, *(ALGORITHMS if "algorithm" in settings else ())]
            select(
                "Compare with",
                choices.versus,
                rivals,
                lambda versus: on_change(versus=versus),
            )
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
