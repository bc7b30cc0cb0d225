"""Capture the values that a function reads, so that later changes to them do not reach it."""

import argparse
import contextlib
import copy
import functools
import random
from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import mesa
import numpy as np

from ad_mesa.ecology.functions.copying import Copier, names_in
from ad_mesa.ecology.parts import Part
from ad_mesa.support.checks import is_number

_GENERATORS = random.Random | np.random.RandomState | np.random.Generator
_CACHED = type(functools.cache(len))
# A model changes these attributes as it runs, so a captured copy would silently go out of date.
_MODEL_STATE = ("time", "steps", "scheduler", "agents", "datacollector", "running")
_ADVICE = (
    "For a changing environment, let birth or mortality ask for t, or assign scheduler.ecology "
    "between runs"
)


class NumberList(list):
    """A captured list of numbers, which falls back on array arithmetic where a list has none."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(np.array(self), name)

    def __add__(self, other: Any) -> Any:
        return [*self, *other] if isinstance(other, list) else np.array(self) + other

    def __radd__(self, other: Any) -> object:
        return [*other, *self] if isinstance(other, list) else other + np.array(self)

    def __mul__(self, other: Any) -> Any:
        return list(self) * other if isinstance(other, int) else np.array(self) * other

    __rmul__ = __mul__


def _array_method(name: str) -> Callable[..., object]:
    return lambda self, *other: getattr(np.array(self), name)(*other)


for _name in ("neg", "abs", "sub", "rsub", "truediv", "rtruediv", "pow", "rpow", "matmul"):
    setattr(NumberList, f"__{_name}__", _array_method(f"__{_name}__"))


class Capturer(Copier):
    """A `Copier` that copies data, and refuses random generators and a running model's state."""

    containers = (mesa.Model, argparse.Namespace)

    def __init__(self, function: FunctionType):
        super().__init__(function.__module__)
        self._function_name = function.__name__

    def convert(self, value: object) -> Any:
        is_generator = isinstance(getattr(value, "__self__", value), _GENERATORS)
        if is_generator or value is random or value is np.random:
            raise self._randomness_error()
        if type(value) is list and value and all(map(is_number, value)):
            return NumberList(value)
        return super().convert(value)

    def function(self, function: FunctionType) -> FunctionType:
        names = set(names_in(function.__code__))
        if "random" in names and any(function.__globals__.get(name) is np for name in names):
            raise self._randomness_error()
        return super().function(function)

    def attributes(self, value: object) -> dict[str, object]:
        held = super().attributes(value)
        if isinstance(value, mesa.Model):
            live = [name for name in _MODEL_STATE if name in self._names and hasattr(value, name)]
            if live:
                raise ValueError(
                    f"{self._function_name} reads the model's {live[0]!r}, but what a function "
                    f"reads is captured once, when the ecology is made. {_ADVICE}"
                )
            unnamed = {*_MODEL_STATE, "rng", "random"} - self._names
            held = {name: each for name, each in held.items() if name not in unnamed}
        return held

    def leaf(self, value: Any) -> object:
        if isinstance(value, Part | ModuleType | type | FunctionType | BuiltinFunctionType):
            return value
        if isinstance(value, np.ndarray):
            return value.copy(order="C")
        # numba.njit and functools.cache remember the values from their first call, so unwrap them.
        if isinstance(value, _CACHED) or type(value).__name__ == "CPUDispatcher":
            return self.convert(value.__wrapped__)
        if isinstance(value, np.vectorize) and not value.excluded:
            inner = self.convert(value.pyfunc)
            return np.vectorize(inner, value.otypes, signature=value.signature)
        owner = getattr(value, "__self__", value)
        is_shared = type(owner).__module__.startswith(("scipy.stats", "numba", "ctypes"))
        if not is_shared and not isinstance(value, np.ufunc):
            with contextlib.suppress(Exception):  # A library may raise any error here.
                return copy.deepcopy(value)
        return value

    def _randomness_error(self) -> ValueError:
        return ValueError(
            f"{self._function_name} draws random numbers, but a rate must depend on the traits "
            f"alone. {_ADVICE}"
        )
