"""Stand-ins for the functions of Python and its libraries that would ask a symbol for its value."""

import builtins
import functools
import inspect
import math
import sys
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ad_mesa.compiler.tracing.arrays import SymbolArray, as_float, has_symbols, norm, symbol_array
from ad_mesa.compiler.tracing.expressions import UntraceableError
from ad_mesa.compiler.tracing.formulas import formula
from ad_mesa.compiler.tracing.symbols import (
    OnlyPythonError,
    Symbol,
    apply,
    is_boolean,
    symbolic_nearest_image,
)
from ad_mesa.ecology.traits import nearest_image


def _single(value: Any) -> Any:
    return value.item() if isinstance(value, SymbolArray) else value


def _as_int(value: Any, *base: Any) -> Any:
    value = _single(value)
    return apply("trunc", value) if isinstance(value, Symbol) else int(value, *base)


def _as_float(value: Any = 0.0) -> Any:
    return as_float(value)


def _as_float64(value: Any = 0.0) -> Any:
    if not has_symbols(value):
        return np.float64(value)
    return as_float(value) if isinstance(value, Symbol) else symbol_array(value).astype(float)


def _type_of(value: Any, *more: Any) -> Any:
    if isinstance(value, Symbol | SymbolArray):
        raise OnlyPythonError("it asks for the type of a number")
    kind = type(value, *more)
    return next((overload for overload, real in _TYPES.items() if real is kind), kind)


_TYPES: dict[Any, type] = {_as_int: int, _as_float: float, _as_float64: np.float64}
for _standin, _type in _TYPES.items():
    _standin.dtype = np.dtype(_type)  # so that dtype=float works
_TYPES[_type_of] = type


def _isinstance(value: Any, kinds: Any) -> bool:
    if isinstance(kinds, tuple):
        return any(_isinstance(value, kind) for kind in kinds)
    if isinstance(value, Symbol):
        raise UntraceableError("it asks for the type of a number")
    return isinstance(value, _TYPES.get(kinds, kinds))


def _extreme(builtin: Any) -> Callable[..., Any]:
    def pick(*values: Any, **options: Any) -> Any:
        values = tuple(values[0]) if len(values) == 1 else values
        if options or not has_symbols(values) or any(map(is_boolean, values)):
            return builtin(values, **options)
        return functools.reduce(of_two, map(_single, values))

    def of_two(*pair: Any) -> Any:
        return apply(builtin.__name__, *pair) if has_symbols(pair) else builtin(pair)

    return pick


def _import(name: str, *arguments: Any, **options: Any) -> Any:
    return overload_for(builtins.__import__(name, *arguments, **options))


BUILTINS = {
    **vars(builtins),
    "int": _as_int,
    "float": _as_float,
    "isinstance": _isinstance,
    "type": _type_of,
    "max": _extreme(max),
    "min": _extreme(min),
    "__import__": _import,
}

# The functions of `math` that are no single formula, or have another name there.
_MATH: dict[str, Callable[..., Any]] = {
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "pow": lambda x, y: x**y,
    "hypot": lambda *sides: norm(sides),
    "dist": lambda p, q: norm([a - b for a, b in zip(p, q, strict=True)]),
    "fsum": sum,
    "prod": math.prod,
    "isclose": lambda a, b, *, rel_tol=1e-9, abs_tol=0.0: (
        abs(a - b) <= np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    ),
}
_TAKE_SEQUENCES = ("dist", "fsum", "prod")
_ARCS = ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")


def _from_math(function: Any) -> Callable[..., Any]:
    name = function.__name__

    def overload(*operands: Any, **options: Any) -> Any:
        operands = tuple(map(list if name in _TAKE_SEQUENCES else _single, operands))
        if not has_symbols(operands):
            return function(*operands, **options)
        if name in _MATH:
            return _MATH[name](*operands, **options)
        if name == "remainder":  # which is not NumPy's
            return operands[0] - operands[1] * round(operands[0] / operands[1])
        return formula("arc" + name[1:] if name in _ARCS else name, *operands)

    return overload


def _converting(function: Any) -> Callable[..., Any]:
    """For `array` and `asarray`."""

    def overload(value: Any, dtype: Any = None, **options: Any) -> Any:
        if not has_symbols(value) and not isinstance(value, SymbolArray):
            return function(value, dtype, **options)
        if options:
            raise UntraceableError("it makes an array with unusual options")
        if isinstance(value, SymbolArray) and function is not np.array and dtype is None:
            return value
        return symbol_array(value) if dtype is None else symbol_array(value).astype(dtype)

    return overload


def _allocating(function: Any) -> Callable[..., Any]:
    """For `zeros` and its like, since symbols may be put into the result."""

    def overload(*arguments: Any, **options: Any) -> Any:
        array = (np.zeros if function is np.empty else function)(*arguments, **options)
        return symbol_array(array) if array.dtype == np.float64 else array

    return overload


def _taking_lists(function: Any) -> Callable[..., Any]:
    """NumPy looks for symbols among a function's arguments, but not within a list."""

    def overload(*arguments: Any, **options: Any) -> Any:
        def is_flat(each: Any) -> bool:
            return isinstance(each, list | tuple) and any(isinstance(k, Symbol) for k in each)

        return function(*(symbol_array(k) if is_flat(k) else k for k in arguments), **options)

    return overload


def _normal(*given: Any, **named: Any) -> SimpleNamespace:
    """`scipy.stats.norm`, with any parameters that it was frozen with."""

    def method(of_z: Callable[[Any, Any], Any]) -> Callable[..., Any]:
        def evaluate(x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
            valid = np.where(np.greater(scale, 0), 1.0, np.nan)
            return of_z(np.divide(np.subtract(x, loc), scale), scale) * valid

        return (lambda x: evaluate(x, *given, **named)) if given or named else evaluate

    from scipy.special import ndtr

    root = math.sqrt(2 * math.pi)
    return SimpleNamespace(
        pdf=method(lambda z, scale: np.exp(-(z**2) / 2) / root / scale),
        logpdf=method(lambda z, scale: -(z**2) / 2 - np.log(root * scale)),
        cdf=method(lambda z, scale: ndtr(z)),
        sf=method(lambda z, scale: ndtr(-z)),
    )


class _NormalOverload:
    __call__ = staticmethod(_normal)

    def __getattr__(self, name: str) -> Any:
        return getattr(_normal(), name)


def _joint_density(x: Any, mean: Any = 0.0, cov: Any = 1.0) -> Any:
    """`scipy.stats.multivariate_normal.pdf`, at one point."""
    offset = np.atleast_1d(np.subtract(x, 0.0 if mean is None else mean))
    if offset.shape != (max(np.size(mean), len(np.atleast_1d(cov))),):
        raise UntraceableError("it asks for the normal density at several points")
    root = np.linalg.cholesky(cov if np.ndim(cov) == 2 else np.eye(len(offset)) * cov)
    squares = np.sum((np.linalg.inv(root) @ offset) ** 2)
    return np.exp(-squares / 2) / np.prod(np.diag(root) * math.sqrt(2 * math.pi))


def _logsumexp(x: Any) -> Any:
    return functools.reduce(np.logaddexp, symbol_array(x).flat)


_SCIPY: dict[str, Callable[..., Any]] = {
    "logsumexp": _logsumexp,
    "softmax": lambda x: np.exp(symbol_array(x) - _logsumexp(x)),
    "softplus": lambda x: np.logaddexp(0.0, x),
    "euclidean": lambda u, v: norm(np.subtract(u, v)),
    "sqeuclidean": lambda u, v: np.sum(np.subtract(u, v) ** 2),
}


def _is_scalar(value: Any) -> bool:
    return isinstance(value, Symbol) or np.isscalar(value)


def _from_pandas(function: Any) -> Callable[..., Any]:
    """pandas tells a number by its type, in compiled code that a symbol would pass unnoticed."""

    def overload(*arguments: Any, **options: Any) -> Any:
        if not has_symbols(arguments):
            return function(*arguments, **options)
        if function is pd.isna:
            return np.isnan(*arguments)
        if function is pd.notna:
            return ~np.isnan(*arguments)
        raise OnlyPythonError(f"it calls pandas's {function.__name__}")

    return overload


class _OverloadedModule:
    """A module, whose attributes are stand-ins."""

    def __init__(self, module: ModuleType):
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return overload_for(getattr(self._module, name))


def _from_statistics(value: Any) -> Any:
    """The stand-in for a normal distribution, frozen or not, or for one of its methods."""
    normal = type(sys.modules["scipy.stats"].norm)
    owner = getattr(value, "__self__", value)
    if isinstance(owner, normal):
        overload: Any = _NormalOverload()
    elif isinstance(getattr(owner, "dist", None), normal):
        overload = _normal(*owner.args, **owner.kwds)
    elif type(owner).__name__ == "multivariate_normal_gen":
        overload = SimpleNamespace(pdf=_joint_density)
    elif type(owner).__name__ == "multivariate_normal_frozen":
        overload = SimpleNamespace(pdf=lambda x: _joint_density(x, owner.mean, owner.cov))
    else:
        return value
    return overload if owner is value else getattr(overload, value.__name__, value)


def overload_for(value: Any) -> Any:
    """What a traced function is to use in place of a library's module, function or object."""
    if isinstance(value, ModuleType):
        return _OverloadedModule(value)
    module = getattr(value, "__module__", None) or ""
    name = getattr(value, "__name__", None)
    if module == "math":
        return _from_math(value)
    if module == "builtins" and name in BUILTINS and value is getattr(builtins, name):
        return BUILTINS[name]
    if value is nearest_image:
        return symbolic_nearest_image
    if value is np.isscalar:
        return _is_scalar
    if module.startswith("pandas") and inspect.isroutine(value):
        return _from_pandas(value)
    if value is np.float64:
        return _as_float64
    if any(value is each for each in (np.array, np.asarray, np.asanyarray)):
        return _converting(value)
    if any(value is each for each in (np.zeros, np.ones, np.empty, np.full, np.eye)):
        return _allocating(value)
    if type(value) is type(np.sum):
        return _taking_lists(value)
    if module.startswith("scipy.stats"):
        return _from_statistics(value)
    return _SCIPY.get(name or "", value) if module.startswith("scipy") else value
