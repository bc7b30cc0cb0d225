"""Functions of one individual's traits: a number, a built-in capacity, or a user's function."""

from typing import Any

import numpy as np

from ad_mesa.ecology.capacities import GaussianCapacity, QuarticCapacity
from ad_mesa.ecology.functions.user_function import FOCAL_STATE, UserFunction
from ad_mesa.support import checks
from ad_mesa.support.types import Floats

TraitFunction = float | GaussianCapacity | QuarticCapacity | UserFunction


def checked_trait_function(role: str, value: Any, *, may_read: bool = False) -> TraitFunction:
    """A birth, mortality, transition rate, capacity or weight. Only a weight may be negative."""
    if isinstance(value, GaussianCapacity | QuarticCapacity):
        return value
    senses = () if role == "weight" else FOCAL_STATE
    if (
        isinstance(value, UserFunction)
        and (may_read or not value.reads)
        and (senses or not value.senses)
    ):
        return value
    if callable(value):
        function = value.function if isinstance(value, UserFunction) else value
        return UserFunction(
            role, function, takes=("traits",), may_read=may_read, state_names=senses
        )
    low = -np.inf if role == "weight" else 0
    return checks.number(role, value, low=low, strict=role == "capacity")


def value_of(function: TraitFunction, traits: Floats, **environment: Any) -> Floats:
    """Its value at each trait vector along the last axis, given whatever else it reads."""
    if isinstance(function, float):
        return np.full(traits.shape[:-1], function)
    return function(traits, **environment)


def reads_of(function: Any) -> tuple[str, ...]:
    """The names that it asks for, beside the traits."""
    return function.reads if isinstance(function, UserFunction) else ()
