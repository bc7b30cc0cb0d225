"""Overloads of the functions in Python, NumPy, SciPy and pandas that would not accept a symbol.

While a function is traced, its copy sees these in place of the originals. For plain numbers, each
gives the same result as the original.
"""

import builtins
import functools
import inspect
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from ad_mesa.compiler.tracing import arrays, symbols
from ad_mesa.compiler.tracing.arrays import Overload, SymbolArray, has_symbols, norm, symbol_array
from ad_mesa.compiler.tracing.expressions import UntraceableError
from ad_mesa.compiler.tracing.formulas import formula
from ad_mesa.compiler.tracing.symbols import OnlyPythonError, Scalar, Symbol, apply, is_boolean
from ad_mesa.ecology.traits import nearest_image


def _as_int(value: object, *base: int) -> Scalar:
    scalar = arrays.as_scalar(value)
    return apply("trunc", scalar) if isinstance(scalar, Symbol) else int(scalar, *base)


def _as_float64(value: Any = 0.0) -> object:
    if isinstance(value, Symbol):
        return arrays.as_float(value)
    return symbol_array(value).astype(float) if has_symbols(value) else np.float64(value)


def _type_of(value: object, *more: Any) -> object:
    if isinstance(value, Symbol | SymbolArray):
        raise OnlyPythonError("it asks for the type of a number")
    kind = type(value, *more)
    return next((overload for overload, real in _TYPES.items() if real is kind), kind)


# Each of these overloads replaces the name of a type, and so must also work as that type.
_TYPES: dict[Any, type] = {_as_int: int, arrays.as_float: float, _as_float64: np.float64}
for _overload, _type in _TYPES.items():
    _overload.dtype = np.dtype(_type)  # NumPy reads this attribute in `dtype=float`.
_TYPES[_type_of] = type


def _isinstance(value: object, kinds: type | tuple) -> bool:
    if isinstance(kinds, tuple):
        return any(_isinstance(value, kind) for kind in kinds)
    if isinstance(value, Symbol):
        raise UntraceableError("it asks for the type of a number")
    return isinstance(value, _TYPES.get(kinds, kinds))


def _extreme(builtin: Callable[..., Scalar]) -> Overload:
    """Make the overload of the built-in `max` or `min`."""

    def pick(*values: Any, **options: object) -> Scalar:
        values = tuple(values[0]) if len(values) == 1 else values
        if options or not has_symbols(values) or any(map(is_boolean, values)):
            return builtin(values, **options)
        return functools.reduce(of_two, map(arrays.as_scalar, values))

    def of_two(*pair: Scalar) -> Scalar:
        return apply(builtin.__name__, *pair) if has_symbols(pair) else builtin(pair)

    return pick


def _import(name: str, *arguments: Any, **options: Any) -> object:
    return overload_for(builtins.__import__(name, *arguments, **options))


BUILTINS = {
    **vars(builtins),
    "int": _as_int,
    "float": arrays.as_float,
    "isinstance": _isinstance,
    "type": _type_of,
    "max": _extreme(max),
    "min": _extreme(min),
    "__import__": _import,
}

# These functions of `math` have no NumPy ufunc with the same name and meaning.
_MATH: dict[str, Overload] = {
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "pow": lambda x, y: x**y,
    "hypot": lambda *sides: norm(sides),
    "dist": lambda p, q: norm([a - b for a, b in zip(p, q, strict=True)]),
    "remainder": lambda x, y: x - y * round(x / y),
    "fsum": sum,
    "prod": math.prod,
    "isclose": lambda a, b, *, rel_tol=1e-9, abs_tol=0.0: (
        abs(a - b) <= np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    ),
}
_TAKE_SEQUENCES = ("dist", "fsum", "prod")
_ARCS = ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")


def _from_math(function: Overload) -> Overload:
    name = function.__name__
    convert: Callable = list if name in _TAKE_SEQUENCES else arrays.as_scalar

    def overload(*arguments: object, **options: object) -> object:
        operands = list(map(convert, arguments))
        if not has_symbols(operands):
            return function(*operands, **options)
        if name in _MATH:
            return _MATH[name](*operands, **options)
        return formula("arc" + name[1:] if name in _ARCS else name, *operands)

    return overload


def _converting(function: Overload) -> Overload:
    """Make the overload of `numpy.array` or `numpy.asarray`."""

    def overload(value: object, dtype: DTypeLike | None = None, **options: object) -> object:
        if not has_symbols(value) and not isinstance(value, SymbolArray):
            return function(value, dtype, **options)
        if options:
            raise UntraceableError("it makes an array with unusual options")
        if isinstance(value, SymbolArray) and function is not np.array and dtype is None:
            return value
        return symbol_array(value) if dtype is None else symbol_array(value).astype(dtype)

    return overload


def _allocating(function: Callable[..., np.ndarray]) -> Overload:
    """Make the overload of `numpy.zeros` or the like, whose result must be able to hold symbols."""

    def overload(*arguments: object, **options: object) -> object:
        array = function(*arguments, **options)
        return symbol_array(array) if array.dtype == np.float64 else array

    return overload


def _is_symbol_list(value: object) -> bool:
    return isinstance(value, list | tuple) and any(isinstance(each, Symbol) for each in value)


def _taking_lists(function: Overload) -> Overload:
    """Overload a NumPy function, which by itself does not notice symbols within a list."""

    def overload(*arguments: object, **options: object) -> object:
        converted = (symbol_array(each) if _is_symbol_list(each) else each for each in arguments)
        return function(*converted, **options)

    return overload


def _logsumexp(x: object) -> np.ndarray:
    return functools.reduce(np.logaddexp, symbol_array(x).flat)


_SCIPY: dict[str, Overload] = {
    "logsumexp": _logsumexp,
    "softmax": lambda x: np.exp(symbol_array(x) - _logsumexp(x)),
    "softplus": lambda x: np.logaddexp(0.0, x),
    "euclidean": lambda u, v: norm(np.subtract(u, v)),
    "sqeuclidean": lambda u, v: np.sum(np.subtract(u, v) ** 2),
}


_BISECTIONS: dict[str, Any] = {"bisect_left": "left", "bisect_right": "right"}


def _bisect(function: Overload, edges: ArrayLike, x: Any, *more: object) -> object:
    if more or not isinstance(x, Symbol):
        return function(edges, x, *more)
    return np.searchsorted(edges, x, _BISECTIONS[function.__name__])


def _from_pandas(function: Overload) -> Overload:
    """Overload a pandas function, whose compiled type tests would silently misjudge a symbol."""

    def overload(*arguments: ArrayLike, **options: object) -> object:
        if not has_symbols(arguments):
            return function(*arguments, **options)
        if function in (pd.isna, pd.notna):
            (value,) = arguments
            return np.isnan(value) if function is pd.isna else ~np.isnan(value)
        raise OnlyPythonError(f"it calls pandas's {function.__name__}")

    return overload


class _OverloadedModule:
    """A view of a module, in which each attribute is replaced by its overload."""

    def __init__(self, module: ModuleType):
        self._module = module

    def __getattr__(self, name: str) -> object:
        return overload_for(getattr(self._module, name))


def overload_for(value: Any) -> object:
    """Return the overload of a library's module, function or object; or else the value itself."""
    if isinstance(value, ModuleType):
        return _OverloadedModule(value)
    module = getattr(value, "__module__", None) or ""
    name = getattr(value, "__name__", None)
    if module == "math":
        return _from_math(value)
    if module == "builtins" and name in BUILTINS and value is getattr(builtins, name):
        return BUILTINS[name]
    if value is nearest_image:
        return symbols.record_image
    if value is np.isscalar:
        return lambda element: isinstance(element, Symbol) or np.isscalar(element)
    if module.startswith("pandas") and inspect.isroutine(value):
        return _from_pandas(value)
    if value is np.float64:
        return _as_float64
    if any(value is each for each in (np.array, np.asarray, np.asanyarray)):
        return _converting(value)
    if any(value is each for each in (np.zeros, np.ones, np.empty, np.full, np.eye)):
        return _allocating(np.zeros if value is np.empty else value)
    if type(value) is type(np.sum):
        return _taking_lists(value)
    if module.startswith("scipy.stats"):
        from ad_mesa.compiler.tracing.distributions import from_statistics

        return from_statistics(value)
    if module == "_bisect" and name in _BISECTIONS:
        return functools.partial(_bisect, value)
    return _SCIPY.get(name or "", value) if module.startswith("scipy") else value
