"""Compile users' Python functions, once for all values of their parameters."""

import ctypes
import re
from collections.abc import Hashable
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numba
import numpy as np

from ad_mesa.checks import Floats, is_number
from ad_mesa.compiler.bridges import wrapped
from ad_mesa.compiler.lifting import can_lift, lifted
from ad_mesa.compiler.rewriting import inlined_exp
from ad_mesa.ecology.functions import FROZEN, UserFunction, closure_of, is_helper, rebuilt
from ad_mesa.errors import CompileError

_jit = numba.njit(error_model="numpy", boundscheck=True, no_cfunc_wrapper=True, forceinline=True)

# Machine code is never freed, so there is nothing to gain by forgetting any of it.
_compiled: dict[Hashable, tuple[Any, UserFunction]] = {}


def _outside(function: FunctionType) -> dict[str, Any]:
    values = {**function.__globals__, **closure_of(function)}
    return {name: value for name, value in values.items() if not name.startswith("__")}


def _is_data(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == np.float64 and value.ndim > 0
    return is_number(value) and (isinstance(value, float) or abs(value) < 2**53)


def _fingerprint(value: Any, callers: tuple[Any, ...] = ()) -> Any:
    """All that the machine code depends on, when `value` is baked into it."""
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, tuple):
        return type(value), tuple(_fingerprint(each, callers) for each in value)
    if is_helper(value) and value not in callers:
        read = (*_outside(value).items(), value.__defaults__, *(value.__kwdefaults__ or {}).items())
        return value.__code__, _fingerprint(read, (*callers, value))
    if isinstance(value, ModuleType) and value.__name__.endswith(FROZEN):
        return _fingerprint(tuple(sorted(vars(value).items())))
    return (type(value), repr(value)) if is_number(value) or isinstance(value, str) else id(value)


def _with_helpers(value: Any, callers: tuple[Any, ...] = ()) -> Any:
    if is_helper(value) and value not in (*callers, inlined_exp):
        return _compilable(value, callers)
    if isinstance(value, ModuleType) and value.__name__.endswith(FROZEN):
        copy = ModuleType(value.__name__)
        vars(copy).update({name: _with_helpers(each) for name, each in vars(value).items()})
        return copy
    return value


def _compilable(function: FunctionType, callers: tuple[Any, ...] = ()) -> Any:
    return _jit(rebuilt(function, lambda inner: _with_helpers(inner, (*callers, function))))


def _unpacking(values: dict[str, Any], integers: bool) -> tuple[list[str], Floats]:
    """Expressions that read each data value back from one flat array, and that array."""
    expressions = []
    flat = [np.zeros(0)]
    offset = 0
    for name, value in values.items():
        if not _is_data(value):
            expressions.append(f"fixed_{name}")
            continue
        if isinstance(value, np.ndarray):
            shape = f".reshape({value.shape})" if value.ndim > 1 else ""
            expressions.append(f"view(at(p, {offset}), {value.size}){shape}")
        else:
            whole = integers and isinstance(value, int | np.integer)
            expressions.append(f"int(p[{offset}])" if whole else f"p[{offset}]")
        flat.append(np.ravel(value).astype(np.float64))
        offset += flat[-1].size
    return expressions, np.concatenate(flat)


def _reason(error: Exception) -> str:
    if returned := re.search(r">>> _deliver\((.*), (?:none|float64\*), ", str(error)):
        return f"    It must return one number (a field, one for each trait), not {returned[1]}"
    lines = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()
    telling = [line for line in lines if line.strip() and not line.startswith("Failed in ")]
    telling = [line for line in telling[:3] if "candidate implementations" not in line]
    if any("array(float64, 1d" in line for line in telling):
        telling.append("Traits are arrays, even if there is only one: did you leave out [0]?")
    return "\n".join(f"    {line}" for line in telling)


class Compiled(NamedTuple):
    """Machine code for a user's function, and the parameter values to call it with."""

    user: UserFunction
    role: str
    codes: list[Any]  # for one call, and then for a row if it is a kernel
    parameters: Floats

    def verify(self, first: Floats, second: Floats) -> None:
        """Raise if the machine code and plain Python disagree on these trait vectors."""
        try:
            with np.errstate(all="ignore"):
                expected = self.user(*(first, second)[: self.user.arity])
        except Exception:  # the engine will meet it too, and say so
            return
        arrays = [np.array(each) for each in (self.parameters, first, second)]
        pointers = [each.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for each in arrays]
        value = self.codes[0].ctypes(*pointers)
        value = arrays[2] if self.user.returns_vector else value
        if np.any(abs(value - expected) > 1e-6 * abs(expected) + 1e-12):
            raise CompileError(
                f"The {self.role} function {self.user!r} gives {expected} in Python but {value} "
                f"once compiled, at traits {first}. Compiled whole numbers overflow, and 2**-1 is "
                "0: write 2.0 for 2. And a rate must depend on the traits alone"
            )


def compiled(user: UserFunction, role: str, d: int) -> Compiled:
    """Compile `user`. Whole numbers go in as floats, unless it counts or indexes with them."""
    try:
        return _compiled_with(user, role, d, integers=False)
    except CompileError:
        return _compiled_with(user, role, d, integers=True)


def _compiled_with(user: UserFunction, role: str, d: int, integers: bool) -> Compiled:
    function = user.function
    outside = _outside(function)
    data = [name for name in outside if _is_data(outside[name])] if can_lift(function) else []
    # An attribute can share its name with a global that a local variable hides.
    data = [name for name in data if name not in function.__code__.co_varnames]
    values = {**user.arguments, **{name: outside.pop(name) for name in data}}
    expressions, parameters = _unpacking(values, integers)
    fixed = {f"fixed_{name}": value for name, value in values.items() if not _is_data(value)}
    baked = (*outside.items(), *fixed.items())
    extra = ", ".join(expressions)
    key = (
        function.__code__,
        d,
        user.arity,
        user.returns_vector,
        extra,
        tuple(values),
        _fingerprint(baked),
    )
    if key not in _compiled:
        if can_lift(function):
            shapes = {name: np.shape(value) for name, value in values.items() if _is_data(value)}
            shapes.update(dict.fromkeys(function.__code__.co_varnames[: user.arity], (d,)))
            function = lifted(function, data, shapes, d)
        scope = {name: _with_helpers(value) for name, value in fixed.items()}
        scope["function"] = _compilable(function)
        outcome: list[Any] | str
        try:
            outcome = wrapped(scope, user.arity, user.returns_vector, extra, d)
        except Exception as error:
            outcome = _reason(error)
        _compiled[key] = outcome, user  # holding `user` keeps the ids in the key from being reused
    if isinstance(outcome := _compiled[key][0], str):
        where = (
            f"{user.function.__code__.co_filename}, line {user.function.__code__.co_firstlineno}"
        )
        raise CompileError(
            f"The {role} function {user!r} ({where}) cannot be compiled:\n{outcome}\n"
            "It may use numbers, arrays, math, NumPy and other plain functions. Copy a value "
            "such as self.cost or settings['cost'] into a variable outside the function."
        )
    return Compiled(user, role, outcome, parameters)
