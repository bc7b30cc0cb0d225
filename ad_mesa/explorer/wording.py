"""The page's labels and help, and conversions between its text and the library's names."""

import re

from ad_mesa.inputs import ModelSetting

LABELS = {
    "model": "Model",
    "seed": "Seed",
    "versus": "Compare with",
    "algorithm": "Algorithm",
    "rank": "Rank",
}
CONTROLS = {
    "Play, Step": "Run the model, or take one step of it.",
    "Apply": "A changed setting waits, marked in amber, until Apply or Play starts a new run.",
    "Algorithm": "gillespie is the exact process. max-death always kills whoever is most at risk, "
    "and paired also holds the population's size fixed. Those two show quickly where selection "
    "leads, but not how fast, nor into how many branches.",
    "Rank": "How max-death and paired choose, where birth rates vary. With rate, the parent has "
    "the highest birth rate and the victim the highest death rate, which can mislead. With growth, "
    "parents are drawn by their birth rates and the victim has the least birth minus death.",
    "Compare with": "Runs a second copy beside the first, from the same founders.",
    "Across, Up": "The traits to draw.",
    "Copy command": "The command that makes this very run again, with every individual saved.",
}
NOT_EXACT = (
    "{} is not the exact process: it always kills whoever is most at risk. It shows where "
    "selection leads, but usually makes more branches, and sooner, than gillespie does."
)


def label_of(name: str, settings: dict[str, ModelSetting]) -> str:
    """What the page calls a setting."""
    described = settings[name].described if name in settings else None
    return described.label if described else LABELS.get(name, name)


class ControlError(ValueError):
    """A control holds an unusable value. The message names that control by its label."""


def on_screen(message: str) -> str:
    """Reword a library message for the page: algorithm='paired' becomes Algorithm paired."""
    setting = r"\b(algorithm|rank)='([\w-]+)'"
    return re.sub(setting, lambda each: f"{LABELS[each[1]]} {each[2]}", message)


def as_typed(name: str, value: object, settings: dict[str, ModelSetting]) -> object:
    """Replace a decimal comma in a box's text by a point. Raises ValueError if ambiguous."""
    is_numeric = name in settings and settings[name].kind in (float, int, None)
    text = value.strip() if isinstance(value, str) and is_numeric else ""
    if re.fullmatch(r"[-−+]?[1-9]\d{0,2},\d{3}", text):
        readings = f"{text.replace(',', '')} or {text.replace(',', '.')}"
        raise ValueError(f"{label_of(name, settings)} could be {readings}. Type one of those")
    return text.replace(",", ".") if re.fullmatch(r"[-−+]?\d*,\d+([eE][-+]?\d+)?", text) else value
