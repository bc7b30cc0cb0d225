"""Users' own Python functions, frozen together with the values they read.

Compiled code cannot follow a global that changes later. Freezing at the door means that the
simulation, the theory and a pickled copy all see the same function.
"""

import contextlib
import copy
import functools
import inspect
import random
import sys
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from ad_mesa.checks import Floats, is_number
from ad_mesa.ecology.parts import Part, vectors

_LIBRARIES = ("numpy", "scipy", "numba", "pandas", *sys.stdlib_module_names)
FROZEN = " (frozen)"  # ends the name of a copy of a user's module


def names_in(code: CodeType) -> Iterator[str]:
    """Every global or attribute name in `code` and in the functions nested in it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)


def is_library(module: str) -> bool:
    """Whether a module's name is that of a library, and not of the user's own code."""
    return module.partition(".")[0] in _LIBRARIES


def is_helper(value: object) -> bool:
    """Whether `value` is a plain function of the user's, rather than a library's."""
    return isinstance(value, FunctionType) and not is_library(value.__module__ or "")


def closure_of(function: FunctionType) -> dict[str, Any]:
    """The variables of enclosing functions that `function` reads."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            values[name] = cell.cell_contents
        except ValueError:
            raise ValueError(
                f"{function.__name__} reads {name!r}, which has no value yet. "
                "Assign it before you make the ecology"
            ) from None
    return values


def rebuilt(function: FunctionType, convert: Callable[[Any], Any]) -> FunctionType:
    """A copy of `function` in which every outside value has gone through `convert`."""
    code = function.__code__
    outside = function.__globals__
    scope = {name: convert(outside[name]) for name in names_in(code) if name in outside}
    scope["__name__"] = function.__module__
    cells = tuple(CellType(convert(value)) for value in closure_of(function).values())
    defaults = tuple(convert(value) for value in function.__defaults__ or ())
    twin = FunctionType(code, scope, function.__name__, defaults or None, cells)
    twin.__kwdefaults__ = {k: convert(v) for k, v in (function.__kwdefaults__ or {}).items()}
    return twin


def _refuse_randomness(value: Any, names: set[str], caller: FunctionType) -> None:
    generators = random.Random | np.random.RandomState | np.random.Generator
    if (
        value is random
        or value is np.random
        or (value is np and "random" in names)
        or isinstance(getattr(value, "__self__", value), generators)
    ):
        raise ValueError(
            f"{caller.__name__} draws random numbers, but a rate must depend on the traits "
            "alone. For a changing environment, assign scheduler.ecology between runs"
        )


def _frozen(value: Any, callers: tuple[FunctionType, ...]) -> Any:
    """A copy of a value that the last of `callers` reads, which later changes do not reach."""
    if isinstance(value, int | float | str | type | Part):
        return value
    names = set(names_in(callers[-1].__code__))
    _refuse_randomness(value, names, callers[0])
    if isinstance(value, np.ndarray) or (
        isinstance(value, list) and value and all(map(is_number, value))
    ):
        value = np.array(value, order="C")
        value.flags.writeable = False
        return value
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(_frozen(each, callers) for each in value)
    if isinstance(value, dict):
        return {key: _frozen(each, callers) for key, each in value.items()}
    if is_helper(value) and value not in callers:
        return rebuilt(value, lambda inner: _frozen(inner, (*callers, value)))
    if isinstance(value, ModuleType):
        if is_library(value.__name__):
            return value
        module = ModuleType(value.__name__ + FROZEN)  # of settings, as in config.sigma
        vars(module).update(
            {k: _frozen(vars(value)[k], callers) for k in names & vars(value).keys()}
        )
        return module
    # Such an object cannot be compiled, but the theory can read it.
    return copy.copy(value) if hasattr(value, "__dict__") and not callable(value) else value


class UserFunction(Part):
    """A function of one or two trait vectors, applied to whole arrays of them when called.

    Attributes:
        function: The frozen copy.
        arguments: The values of its parameters after the trait vectors.
    """

    function: Any
    arguments: dict[str, Any]
    _role: str
    returns_vector: bool
    arity: int

    def __init__(self, role: str, function: Any, *, takes: tuple[str, ...], vector: bool = False):
        keywords: dict[str, Any] = {}
        if isinstance(function, functools.partial) and not function.args:
            keywords = function.keywords
            function = function.func
        function = getattr(function, "py_func", function)  # already decorated with numba.njit
        wanted = f"a plain function f({', '.join(takes)})"
        if not isinstance(function, FunctionType):
            raise TypeError(f"{role} must be {wanted}, made with def or lambda, not {function!r}")
        try:
            bound = inspect.signature(function, follow_wrapped=False).bind(*takes, **keywords)
        except TypeError as error:
            raise TypeError(f"{role} must be {wanted}: {error}") from None
        bound.apply_defaults()
        extra = list(bound.arguments.items())[len(takes) :]
        self._set(
            function=rebuilt(function, lambda inner: _frozen(inner, (function,))),
            arguments={name: _frozen(value, (function,)) for name, value in extra},
            _role=role,
            returns_vector=vector,
            arity=len(takes),
        )

    def __repr__(self) -> str:
        return self.function.__name__

    def __getstate__(self) -> dict[str, Any]:
        # By value: lambdas have no importable name, and an imported copy would not be frozen.
        return {**vars(self), "function": cloudpickle.dumps(self.function)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**{**state, "function": cloudpickle.loads(state["function"])})

    def __call__(self, *traits: Any) -> Floats:
        arrays = [vectors(each) for each in traits]
        full = np.broadcast_shapes(*(each.shape for each in arrays))
        shape = full[:-1]
        d = full[-1]
        tables = np.empty((len(arrays), *full))
        for table, each in zip(tables, arrays, strict=True):
            table[...] = each
        tables.flags.writeable = False
        function = functools.partial(self.function, **self.arguments)
        values = list(map(function, *tables.reshape(len(arrays), -1, d)))
        wanted = full if self.returns_vector else shape
        with contextlib.suppress(ValueError):  # the usual case: all alike, and of the right size
            if (result := np.array(values)).dtype.kind in "biuf":
                return result.astype(np.float64).reshape(wanted)[()]
        size = d if self.returns_vector else 1
        for value in values:
            if value is None or np.size(value) != size:
                raise ValueError(
                    f"The {self._role} function {self!r} must return {size} number(s) for "
                    f"{d} trait(s), but returned {value!r}"
                )
        return np.array([np.ravel(value) for value in values], np.float64).reshape(wanted)[()]
