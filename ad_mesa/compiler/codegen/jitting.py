"""Have Numba compile a function that could not be traced, once for all values of its parameters."""

from collections.abc import Callable, Hashable
from types import CellType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from ad_mesa.compiler.codegen.integers import IntegerPipeline
from ad_mesa.compiler.codegen.lifting import can_lift, lifted
from ad_mesa.compiler.codegen.wrappers import wrapped
from ad_mesa.ecology.functions.capturing import NumberList
from ad_mesa.ecology.functions.copying import COPIED, closure_of, is_user_code, names_in
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.support.checks import is_number
from ad_mesa.support.types import Floats

_jit = numba.njit(
    error_model="numpy",
    boundscheck=True,
    no_cfunc_wrapper=True,
    forceinline=True,
    pipeline_class=IntegerPipeline,
)

# Machine code is never freed, so there is nothing to gain by forgetting any of it.
_compiled: dict[Hashable, tuple[Any, UserFunction]] = {}


def _outside(function: FunctionType) -> dict[str, Any]:
    values = {**function.__globals__, **closure_of(function)}
    return {name: _typed(value) for name, value in values.items() if not name.startswith("__")}


def _typed(value: Any) -> Any:
    return np.array(value) if isinstance(value, NumberList) else value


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
    if is_user_code(value) and value not in callers:
        read = (*_outside(value).items(), value.__defaults__, *(value.__kwdefaults__ or {}).items())
        return value.__code__, _fingerprint(read, (*callers, value))
    if isinstance(value, ModuleType) and value.__name__.endswith(COPIED):
        return _fingerprint(tuple(sorted(vars(value).items())), callers)
    return (type(value), repr(value)) if is_number(value) or isinstance(value, str) else id(value)


def _with_helpers(value: Any, callers: tuple[Any, ...] = ()) -> Any:
    if is_user_code(value) and value not in callers:
        return _compilable(value, callers)
    if isinstance(value, ModuleType) and value.__name__.endswith(COPIED):
        copy = ModuleType(value.__name__)
        vars(copy).update({name: _with_helpers(each) for name, each in vars(value).items()})
        return copy
    return _typed(value)


def _rebuilt(function: FunctionType, convert: Callable[[Any], Any]) -> FunctionType:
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


def _compilable(function: FunctionType, callers: tuple[Any, ...] = ()) -> Any:
    return _jit(_rebuilt(function, lambda inner: _with_helpers(inner, (*callers, function))))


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


def jitted(user: UserFunction, sizes: tuple[int, ...]) -> tuple[list[Any], Floats] | None:
    """The machine code and its parameters, or None if Numba cannot make any.

    Whole numbers go in as floats, unless the function counts or indexes with them.
    """
    try:
        return _jitted_with(user, sizes, integers=False) or _jitted_with(user, sizes, integers=True)
    except RecursionError:  # modules of the user's that import one another
        return None


def _jitted_with(
    user: UserFunction, sizes: tuple[int, ...], integers: bool
) -> tuple[list[Any], Floats] | None:
    function = user.function
    outside = _outside(function)
    data = [name for name in outside if _is_data(outside[name])] if can_lift(function) else []
    # An attribute can share its name with a global that a local variable hides.
    data = [name for name in data if name not in function.__code__.co_varnames]
    values = {name: _typed(value) for name, value in user.arguments.items()}
    values.update({name: outside.pop(name) for name in data})
    expressions, parameters = _unpacking(values, integers)
    fixed = {f"fixed_{name}": value for name, value in values.items() if not _is_data(value)}
    baked = (*outside.items(), *fixed.items())
    extra = ", ".join(expressions)
    key = (
        function.__code__,
        sizes,
        user.returns_vector,
        extra,
        tuple(values),
        _fingerprint(baked),
    )
    if key not in _compiled:
        if can_lift(function):
            function = lifted(function, data)
        scope = {name: _with_helpers(value) for name, value in fixed.items()}
        scope["function"] = _compilable(function)
        try:
            codes = wrapped(scope, sizes, user.returns_vector, extra)
        except Exception:  # Numba refuses in many ways
            codes = None
        _compiled[key] = codes, user  # holding `user` keeps the ids in the key from being reused
    codes = _compiled[key][0]
    return None if codes is None else (codes, parameters)
