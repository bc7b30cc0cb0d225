"""Arrays of symbols, on which NumPy's functions record what they would do to floats."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ad_mesa.compiler.tracing import indexing
from ad_mesa.compiler.tracing.expressions import UntraceableError
from ad_mesa.compiler.tracing.formulas import formula
from ad_mesa.compiler.tracing.symbols import Scalar, Symbol, is_boolean, where
from ad_mesa.support.types import Floats

# A function that replaces one of a library's while a function is traced.
Overload: TypeAlias = Callable[..., object]
_Optional: TypeAlias = ArrayLike | None
_FEW_POINTS = 4  # between so few, conditions interpolate faster than a table

# These only move elements about, or use Python's operators on them, so NumPy's own code will do.
_SYMBOL_SAFE = """
    all amax amin any append argmax argmin argsort atleast_1d atleast_2d broadcast_to column_stack
    concatenate copy cumprod cumsum delete diag diagonal diff dot einsum expand_dims flip hstack
    inner max mean min ndim outer polyval prod ptp ravel repeat reshape roll shape size sort squeeze
    stack sum take tile trace transpose vdot vstack
""".split()  # noqa: SIM905


def _is_nan(value: Scalar) -> bool:
    """Branch on whether a value is NaN. An input or a boolean never is, and so adds no path."""
    is_input = isinstance(value, Symbol) and not value.trace.steps[value.number].operands
    return not is_input and not is_boolean(value) and bool(value != value)


def _nan_first(method: Overload) -> Callable:
    """Wrap `argmax` or `argmin` so that the first NaN wins, as it does in an array of floats."""

    def find(values: np.ndarray, axis: int | None = None, **options: object) -> object:
        index = next((k for k, value in enumerate(values.flat) if _is_nan(value)), None)
        if index is not None and axis is not None and values.ndim > 1:
            raise UntraceableError("it looks for the extreme along an axis that may hold NaN")
        return method(values, axis, **options) if index is None else index

    return find


def _ufunc(_: object, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> object:
    """The `__array_ufunc__` of symbols and their arrays, which works element by element."""

    def single(*operands: Scalar) -> Scalar:
        return formula(ufunc.__name__, *operands) if has_symbols(operands) else ufunc(*operands)

    (target,) = options.pop("out", (None,))
    dtype = options.pop("dtype", None)
    if options.pop("where", True) is not True or dtype not in (None, bool, float):
        raise UntraceableError(f"it calls {ufunc.__name__} with unusual options")
    options.pop("casting", None)
    options.pop("subok", None)
    arrays = [_objects(each) for each in inputs]
    if method in ("reduce", "accumulate") and ufunc is np.add:
        arrays = [_objects(elementwise_map(as_float, arrays[0]))]  # A sum counts booleans.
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


class SymbolArray(np.ndarray):
    """An array of symbols and plain numbers, with any number of axes."""

    __array_ufunc__ = _ufunc

    def __array_function__(
        self, function: Overload, types: Iterable[type], args: Iterable, kwargs: Mapping
    ) -> object:
        name = function.__name__
        if name in _OVERLOADS:
            return _OVERLOADS[name](*args, **kwargs)
        if not has_symbols((args, tuple(kwargs.values()))):
            return function(*map(_in_floats, args), **kwargs)
        if name not in _SYMBOL_SAFE:
            raise UntraceableError(f"it calls numpy's {name}")
        return _wrapped(super().__array_function__(function, types, args, kwargs))

    def __getitem__(self, index: object) -> Any:
        if isinstance(index, Symbol) and self.ndim == 1:
            return indexing.chosen_from(list(self), indexing.position(index, len(self)))
        return super().__getitem__(_decided(index))

    def __setitem__(self, index: object, value: object) -> None:
        if isinstance(value, np.ndarray) and isinstance(self[index], Symbol | float | int):
            value = value.item()  # An array of objects would store the array itself as an element.
        super().__setitem__(_decided(index), value)

    argmax = _nan_first(np.ndarray.argmax)
    argmin = _nan_first(np.ndarray.argmin)

    def astype(self, dtype: DTypeLike | None, *_: object, **__: object) -> Any:
        """Convert to floats or, by truncation, to integers. No other type can be traced."""
        if np.dtype(dtype) == np.int64:
            return np.trunc(self.astype(float))
        if np.dtype(dtype) != np.float64:
            raise UntraceableError(f"it converts traits to {np.dtype(dtype)}")
        return elementwise_map(as_float, self)


def as_scalar(value: object) -> Any:
    """Unwrap a `SymbolArray` of one element, as `float` does for an array. Leave other values."""
    return value.item() if isinstance(value, SymbolArray) else value


def as_float(value: object = 0.0) -> Scalar:
    """The overload of `float`."""
    scalar = as_scalar(value)
    if not isinstance(scalar, Symbol):
        return float(scalar)
    return scalar * 1.0 if is_boolean(scalar) else scalar


def has_symbols(value: object) -> bool:
    """Whether there is a symbol anywhere in a number, an array or nested lists."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(each, Symbol) for each in value.flat)
    if isinstance(value, list | tuple):
        return any(map(has_symbols, value))
    return isinstance(value, Symbol)


def symbol_array(value: object) -> SymbolArray:
    """Copy a value into a `SymbolArray`. As in NumPy, booleans among numbers become numbers."""
    objects = np.array(value, dtype=object)
    if not all(map(is_boolean, objects.flat)):
        objects.flat[:] = [as_float(each) for each in objects.flat]
    return objects.view(SymbolArray)


def _in_floats(value: object) -> object:
    if isinstance(value, list | tuple):
        return [_in_floats(each) for each in value]
    return np.array(value.tolist()) if isinstance(value, SymbolArray) else value


def _decided(index: object) -> Any:
    """Branch on each element of a symbolic boolean mask. Leave any other index as it is."""
    if isinstance(index, SymbolArray) and all(map(is_boolean, index.flat)):
        return np.array([bool(each) for each in index.flat]).reshape(index.shape)
    return index


def _wrapped(result: object) -> object:
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(SymbolArray) if result.ndim else result.item()
    return result


def _objects(value: object) -> np.ndarray:
    return np.asarray(value).astype(object)


def elementwise_map(function: Overload, *arrays: object) -> Any:
    """Apply a function of single numbers to each element of arrays that broadcast together."""
    return _wrapped(np.frompyfunc(function, len(arrays), 1)(*map(_objects, arrays)))


def norm(x: object, ord: float | None = None, axis: int | None = None) -> object:
    """The overload of `numpy.linalg.norm`, for vectors."""
    x = symbol_array(x)
    if x.ndim > 1 and axis is None and ord is not None:
        raise UntraceableError("it takes the norm of a matrix")
    if ord in (None, 2):
        return np.sqrt(np.sum(x**2, axis))
    if ord in (np.inf, -np.inf):
        return (np.max if ord > 0 else np.min)(abs(x), axis)
    return np.sum(x != 0, axis) if ord == 0 else np.sum(abs(x) ** ord, axis) ** (1 / ord)


def _clip(
    x: ArrayLike, low: _Optional = None, high: _Optional = None, **named: _Optional
) -> object:
    low = named.pop("a_min", named.pop("min", low))
    high = named.pop("a_max", named.pop("max", high))
    if named:
        raise UntraceableError("it calls clip with unusual options")
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


def _interp(
    x: ArrayLike, xp: Floats, fp: Floats, left: float | None = None, right: float | None = None
) -> object:
    is_table = len(np.asarray(xp)) > _FEW_POINTS and not has_symbols((xp, fp))
    if is_table:
        xp, fp = np.asarray(_in_floats(xp), float), np.asarray(_in_floats(fp), float)

    def between(x: Scalar, first: int, last: int) -> Scalar:
        if last - first == 1:
            slope = (fp[last] - fp[first]) / (xp[last] - xp[first])
            return slope * (x - xp[first]) + fp[first]
        middle = (first + last) // 2
        return where(x < xp[middle], between(x, first, middle), between(x, middle, last))

    def single(x: Scalar) -> Scalar:
        beyond = where(x == xp[-1], fp[-1], fp[-1] if right is None else right)
        if is_table and isinstance(x, Symbol):
            inside = indexing.interpolated(x, xp, fp)
        else:
            inside = between(x, 0, len(xp) - 1)
        within = where(x >= xp[-1], beyond, inside)
        return where(x < xp[0], fp[0] if left is None else left, within)

    return elementwise_map(single, x)


def _searchsorted(a: ArrayLike, v: ArrayLike, side: str = "left") -> object:
    if has_symbols(a):
        raise UntraceableError("it searches among numbers that are not fixed")
    edges = np.asarray(_in_floats(a), float)
    edges = edges if side == "right" else np.nextafter(edges, np.inf)

    def single(key: Scalar) -> Scalar:
        if isinstance(key, Symbol):
            return indexing.count_up_to(edges, key)
        return int(np.searchsorted(edges, key, "right"))

    return elementwise_map(single, v)


def _select(conditions: Iterable[object], choices: Iterable[object], default: object = 0) -> object:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = elementwise_map(where, condition, choice, default)
    return default


def _variance(x: np.ndarray, *, ddof: int = 0) -> ArrayLike:
    return np.sum((x - np.mean(x)) ** 2) / (np.size(x) - ddof)


def _isclose(a: np.ndarray, b: np.ndarray, rtol: float = 1e-5, atol: float = 1e-8) -> np.ndarray:
    return abs(a - b) <= atol + rtol * abs(b)


_OVERLOADS: dict[str, Overload] = {
    "where": functools.partial(elementwise_map, where),
    "clip": _clip,
    "norm": norm,
    "interp": _interp,
    "searchsorted": _searchsorted,
    "digitize": lambda x, bins, right=False: _searchsorted(bins, x, "left" if right else "right"),
    "select": _select,
    "solve": lambda matrix, x: np.linalg.inv(matrix) @ x,
    "median": lambda x: np.mean(np.sort(x, None)[(x.size - 1) // 2 : x.size // 2 + 1]),
    "round": lambda x, decimals=0: elementwise_map(lambda each: round(each, decimals), x),
    "sinc": lambda x: elementwise_map(where, x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x)),
    "isclose": _isclose,
    "allclose": lambda *arguments, **options: np.all(_isclose(*arguments, **options)),
    "array_equal": lambda a, b: np.shape(a) == np.shape(b) and np.all(np.equal(a, b)),
    "count_nonzero": lambda x: np.sum(x != 0),
    "var": _variance,
    "std": lambda x, *, ddof=0: np.sqrt(_variance(x, ddof=ddof)),
    **dict.fromkeys(("zeros_like", "empty_like"), lambda x: symbol_array(np.zeros(np.shape(x)))),
    "ones_like": lambda x: symbol_array(np.ones(np.shape(x))),
}


def _function_of_symbol(
    self: Symbol, function: Overload, types: Iterable[type], args: Iterable, kwargs: Mapping
) -> object:
    """Call a NumPy function that was given a lone symbol, by making the symbol a 0-D array."""

    def as_array(each: object) -> object:
        if isinstance(each, list | tuple):
            return type(each)(map(as_array, each))
        return symbol_array(each) if isinstance(each, Symbol) else each

    function = _OVERLOADS.get(function.__name__, function)
    return function(*map(as_array, args), **{name: as_array(each) for name, each in kwargs.items()})


Symbol.__array_ufunc__ = _ufunc  # type: ignore[attr-defined]
Symbol.__array_function__ = _function_of_symbol  # type: ignore[attr-defined]
