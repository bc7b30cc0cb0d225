"""Arrays of symbols, on which NumPy's functions do what they would do on floats."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ad_mesa.compiler.tracing.expressions import UntraceableError
from ad_mesa.compiler.tracing.formulas import formula
from ad_mesa.compiler.tracing.symbols import Symbol, is_boolean, where

# These only move elements about, or use Python's operators on them, so NumPy's own code will do.
_SAFE = """
    all amax amin any append argmax argmin argsort atleast_1d atleast_2d broadcast_to column_stack
    concatenate copy cumprod cumsum delete diag diagonal diff dot einsum expand_dims flip hstack
    inner max mean min ndim outer polyval prod ptp ravel repeat reshape roll shape size sort squeeze
    stack sum take tile trace transpose vdot vstack
""".split()  # noqa: SIM905


class SymbolArray(np.ndarray):
    """An array of symbols and plain numbers, with any number of axes."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        name = function.__name__
        if name in _OWN:
            return _OWN[name](*args, **kwargs)
        if not has_symbols((args, tuple(kwargs.values()))):
            return function(*_in_floats(args), **kwargs)
        if name not in _SAFE:
            raise UntraceableError(f"it calls numpy's {name}")
        return _wrapped(super().__array_function__(function, types, args, kwargs))

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(_decided(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(value, np.ndarray) and isinstance(super().__getitem__(_decided(index)), _ONE):
            value = value.item()  # an array of objects would take the array itself as an element
        super().__setitem__(_decided(index), value)

    def argmax(self, *arguments: Any, **options: Any) -> Any:
        """As among floats, the first NaN wins."""
        first = _first_nan(self, *arguments, **options)
        return super().argmax(*arguments, **options) if first is None else first

    def argmin(self, *arguments: Any, **options: Any) -> Any:
        """As among floats, the first NaN wins."""
        first = _first_nan(self, *arguments, **options)
        return super().argmin(*arguments, **options) if first is None else first

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        """Only to floats and to whole numbers."""
        if np.dtype(dtype) == np.int64:
            return np.trunc(self.astype(float))
        if np.dtype(dtype) != np.float64:
            raise UntraceableError(f"it converts traits to {np.dtype(dtype)}")
        return elementwise_map(as_float, self)


_ONE = Symbol | float | int


def _first_nan(values: SymbolArray, axis: int | None = None, **_: Any) -> int | None:
    """Its place in the flattened array. A trait is never NaN, so that needs no decision."""
    for place, value in enumerate(values.flat):
        is_input = isinstance(value, Symbol) and not value.trace.steps[value.number].operands
        if not is_input and not is_boolean(value) and value != value:
            if axis is not None and values.ndim > 1:
                raise UntraceableError("it looks for the extreme along an axis that may hold NaN")
            return place
    return None


def as_float(value: Any) -> Any:
    """`float(value)`."""
    value = value.item() if isinstance(value, SymbolArray) else value
    if not isinstance(value, Symbol):
        return float(value)
    return value * 1.0 if is_boolean(value) else value


def has_symbols(value: Any) -> bool:
    """Whether there is a symbol anywhere in a number, an array or nested lists."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(each, Symbol) for each in value.flat)
    if isinstance(value, list | tuple):
        return any(map(has_symbols, value))
    return isinstance(value, Symbol)


def symbol_array(value: Any) -> SymbolArray:
    """A copy as an array of symbols. As in NumPy, truth values among numbers become numbers."""
    objects = np.array(value, dtype=object)
    if not all(map(is_boolean, objects.flat)):
        objects.flat[:] = [as_float(each) for each in objects.flat]
    return objects.view(SymbolArray)


def _in_floats(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_in_floats(each) for each in value]
    return np.array(value.tolist()) if isinstance(value, SymbolArray) else value


def _decided(index: Any) -> Any:
    if isinstance(index, SymbolArray) and all(map(is_boolean, index.flat)):
        return np.array([bool(each) for each in index.flat]).reshape(index.shape)
    return index


def _wrapped(result: Any) -> Any:
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(SymbolArray) if result.ndim else result.item()
    return result


def _objects(value: Any) -> np.ndarray:
    return np.asarray(value).astype(object)


def elementwise_map(function: Callable[..., Any], *arrays: Any) -> Any:
    """A function of single numbers, applied along arrays that broadcast together."""
    return _wrapped(np.frompyfunc(function, len(arrays), 1)(*map(_objects, arrays)))


def _ufunc(ufunc: Any, method: str, inputs: tuple, options: dict[str, Any]) -> Any:
    def single(*operands: Any) -> Any:
        return formula(ufunc.__name__, *operands) if has_symbols(operands) else ufunc(*operands)

    (target,) = options.pop("out", (None,))
    dtype = options.pop("dtype", None)
    if options.pop("where", True) is not True or dtype not in (None, bool, float):
        raise UntraceableError(f"it calls {ufunc.__name__} with unusual options")
    options.pop("casting", None)
    options.pop("subok", None)
    arrays = [_objects(each) for each in inputs]
    if method in ("reduce", "accumulate") and ufunc is np.add:
        arrays = [_objects(elementwise_map(as_float, arrays[0]))]  # truth values are counted
    if ufunc is np.matmul:
        result = np.matmul(*arrays)
    else:
        identity = {"identity": ufunc.identity} if method == "reduce" else {}
        elementwise = np.frompyfunc(single, ufunc.nin, 1, **identity)
        result = getattr(elementwise, method)(*arrays, **options)
    if target is None:
        return _wrapped(result)
    target[...] = result
    return target


def norm(x: Any, ord: Any = None, axis: Any = None) -> Any:
    """`numpy.linalg.norm` of a vector."""
    x = symbol_array(x)
    if x.ndim > 1 and axis is None and ord is not None:
        raise UntraceableError("it takes the norm of a matrix")
    if ord in (None, 2):
        return np.sqrt(np.sum(x**2, axis))
    if ord in (np.inf, -np.inf):
        return (np.max if ord > 0 else np.min)(abs(x), axis)
    return np.sum(x != 0, axis) if ord == 0 else np.sum(abs(x) ** ord, axis) ** (1 / ord)


def _clip(x: Any, low: Any = None, high: Any = None, **named: Any) -> Any:
    low = named.pop("a_min", named.pop("min", low))
    high = named.pop("a_max", named.pop("max", high))
    if named:
        raise UntraceableError("it calls clip with unusual options")
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    def between(x: Any, first: int, last: int) -> Any:
        if last - first == 1:
            slope = (fp[last] - fp[first]) / (xp[last] - xp[first])
            return slope * (x - xp[first]) + fp[first]
        middle = (first + last) // 2
        return where(x < xp[middle], between(x, first, middle), between(x, middle, last))

    def single(x: Any) -> Any:
        beyond = where(x == xp[-1], fp[-1], fp[-1] if right is None else right)
        within = where(x >= xp[-1], beyond, between(x, 0, len(xp) - 1))
        return where(x < xp[0], fp[0] if left is None else left, within)

    return elementwise_map(single, x)


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = elementwise_map(where, condition, choice, default)
    return default


def _variance(x: Any, ddof: int = 0) -> Any:
    return np.sum((x - np.mean(x)) ** 2) / (np.size(x) - ddof)


def _filled_like(value: Any) -> Callable[..., SymbolArray]:
    return lambda x: symbol_array(np.full(np.shape(x), value))


_OWN: dict[str, Callable[..., Any]] = {
    "where": functools.partial(elementwise_map, where),
    "clip": _clip,
    "norm": norm,
    "interp": _interp,
    "select": _select,
    "solve": lambda matrix, x: np.linalg.inv(matrix) @ x,
    "median": lambda x: np.mean(np.sort(x, None)[(x.size - 1) // 2 : x.size // 2 + 1]),
    "round": lambda x, decimals=0: elementwise_map(lambda each: round(each, decimals), x),
    "sinc": lambda x: elementwise_map(where, x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x)),
    "isclose": lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    "allclose": lambda a, b, rtol=1e-5, atol=1e-8: np.all(abs(a - b) <= atol + rtol * abs(b)),
    "array_equal": lambda a, b: np.shape(a) == np.shape(b) and np.all(np.equal(a, b)),
    "count_nonzero": lambda x: np.sum(x != 0),
    "var": lambda x, *, ddof=0: _variance(x, ddof),
    "std": lambda x, *, ddof=0: np.sqrt(_variance(x, ddof)),
    "zeros_like": _filled_like(0.0),
    "empty_like": _filled_like(0.0),
    "ones_like": _filled_like(1.0),
}


def _function_of_symbol(self: Symbol, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
    def as_array(each: Any) -> Any:
        if isinstance(each, list | tuple):
            return type(each)(map(as_array, each))
        return symbol_array(each) if isinstance(each, Symbol) else each

    function = _OWN.get(function.__name__, function)
    return function(*as_array(args), **{name: as_array(each) for name, each in kwargs.items()})


Symbol.__array_ufunc__ = SymbolArray.__array_ufunc__  # type: ignore[attr-defined]
Symbol.__array_function__ = _function_of_symbol  # type: ignore[attr-defined]
