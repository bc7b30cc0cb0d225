"""Functions of one individual's traits: a number, a built-in capacity, or a user's function."""

import numpy as np

from ad_mesa.ecology.capacities import BuiltInCapacity
from ad_mesa.ecology.functions.user_function import FOCAL_STATE, PythonFunction, UserFunction
from ad_mesa.support import checks
from ad_mesa.support.types import Floats

TraitFunction = float | BuiltInCapacity | UserFunction


def checked_function(
    role: str,
    value: float | PythonFunction,
    *,
    may_read: bool = True,
    state_names: tuple[str, ...] = FOCAL_STATE,
    low: float = 0,
    strict: bool = False,
) -> TraitFunction:
    """Check a rate, a capacity or a weight, and capture it if it is a Python function.

    Args:
        role: What error messages call the value.
        may_read, state_names: What a function may ask for, as in `UserFunction`.
        low, strict: The lower limit on a plain number, as in `checks.number`.
    """
    if isinstance(value, BuiltInCapacity):
        return value
    if isinstance(value, UserFunction):
        if (may_read or not value.reads) and (state_names or not value.senses):
            return value
        value = value.function  # captured for another role, so its parameters are checked again
    if callable(value):
        return UserFunction(role, value, may_read=may_read, state_names=state_names)
    return checks.number(role, value, low=low, strict=strict)


def value_of(function: TraitFunction, traits: Floats, **environment: object) -> Floats:
    """Evaluate a function at trait vectors along the last axis, given the values that it reads."""
    if isinstance(function, float):
        return np.full(traits.shape[:-1], function)
    return function(traits, **environment)


def reads_of(function: object) -> tuple[str, ...]:
    """The names that a function reads from the environment. Only a user's function has any."""
    return function.reads if isinstance(function, UserFunction) else ()
