"""Say in words why an individual is unusable, or why a run stopped."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.ecology import CanonicalKernel, Ecology, value_of
from ad_mesa.engine import layout as lay
from ad_mesa.engine.layout import State, Status

STOPS = {
    Status.EXTINCT: "the population went extinct",
    Status.STILL: "every birth and death rate is zero, so nothing more can happen",
    Status.COLLAPSED: (
        "the population collapsed to one individual where the capacity is below 1. A lone "
        "individual has no competitor and so never dies: max-death would drift on without meaning"
    ),
}


def _shown(traits: Floats) -> str:
    return np.array2string(traits, precision=6, separator=", ", threshold=12)


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The value of the plain Python function, or what it raises."""
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except Exception as error:
        return error


def _outcome(value: Any) -> str:
    if isinstance(value, Exception):
        return f"raises {type(value).__name__} ({value})"
    return f"is {value}"


def unusable(ecology: Ecology, traits: Floats) -> str:
    """What is wrong with the ecology at these traits."""
    place = f"at traits {_shown(traits)}"
    mend = "Change the function, or keep the traits in range with Ecology(bounds=...)"
    for name in ("birth", "mortality", "capacity"):
        value = _attempt(value_of, getattr(ecology, name), traits)
        if isinstance(value, Exception) or not 0 <= value < np.inf:
            sign = "above 0" if name == "capacity" else "not negative"
            return f"{name} {_outcome(value)} {place}; it must be finite and {sign}. {mend}"
        if name == "capacity" and value < 1e-307:
            return f"capacity is {value} {place}, so the death rate overflows. {mend}"
    for kernel in (ecology.competition, ecology.birth_kernel):
        if isinstance(kernel, CanonicalKernel):
            value = _attempt(kernel.flow, traits)
            if isinstance(value, Exception) or not np.isfinite(value).all():
                return f"the canonical kernel's field {_outcome(value)} {place}. {mend}"
    return f"a compiled function gives NaN or overflows {place}. {mend}"


def bad_kernel(ecology: Ecology, state: State) -> str:
    """What a user's kernel did wrong, from the pair that the engine set aside."""
    name = lay.PART_NAMES[state.tally[0]["fault_part"]]
    value = state.tally[0]["fault_value"]
    kernel = getattr(ecology, name)
    span = slice(lay.TRAITS, lay.TRAITS + state.rules[0]["d"])
    competitor, focal = state.people[[lay.FAULTY_COMPETITOR, lay.FAULTY_FOCAL], span]
    subject = f"the {name} kernel {kernel.function!r}"
    pair = f"for competitor {_shown(competitor)} and focal {_shown(focal)}"
    if np.isfinite(value) and kernel.bound is None:
        return (
            f"{subject} is {value} {pair}, which breaks the bound that was derived for it. That "
            "is a fault in ad-mesa: please report it, and run again with method='direct'"
        )
    if np.isfinite(value):
        return (
            f"{subject} is {value} {pair}, which breaks its declared bound, 0 ≤ α ≤ "
            f"{kernel.bound}. Correct or remove the bound, and run again from the start"
        )
    error = _attempt(kernel, competitor, focal)
    return f"{subject} {_outcome(error if isinstance(error, Exception) else value)} {pair}"


def bad_rates(traits: Floats, births: Floats, deaths: Floats) -> str:
    """Which individual's rate is NaN, negative or infinite."""
    for name, rates in (("birth", births), ("death", deaths)):
        for wrong, verdict in (
            (np.isnan(rates), "is NaN (a kernel overflows, or a negative sum meets the exponent)"),
            (rates < 0, "is negative, because a kernel is"),
            (np.isinf(rates), "overflows: a kernel is huge there, or the capacity is tiny"),
        ):
            if wrong.any():
                return f"the {name} rate at traits {_shown(traits[wrong][0])} {verdict}"
    return "the total rate overflows, or a negative sum of competition meets the exponent"
