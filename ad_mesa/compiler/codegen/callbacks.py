"""The last resort: the engine calls a function through Python."""

import ctypes
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.support.types import Floats

_POINTER = ctypes.POINTER(ctypes.c_double)
_INT64 = ctypes.c_int64
SINGLE = ctypes.CFUNCTYPE(ctypes.c_double, _POINTER, _POINTER, _POINTER)
ROW = ctypes.CFUNCTYPE(
    ctypes.c_double, _POINTER, _POINTER, _POINTER, _INT64, _INT64, _POINTER, _INT64
)


class Code(NamedTuple):
    """What the engine needs of machine code. The address is good while this is held."""

    ctypes: Any
    address: int


def _callback(form: Any, function: Any) -> Code:
    @functools.wraps(function)
    def guarded(*arguments: Any) -> float:
        try:
            with np.errstate(all="ignore"):
                return function(*arguments)
        except Exception:  # NaN stops the run, which then calls the function to learn why
            return math.nan

    pointer = form(guarded)
    return Code(pointer, ctypes.cast(pointer, ctypes.c_void_p).value or 0)


def _array_at(pointer: Any, size: int) -> Floats:
    return np.ctypeslib.as_array(pointer, (size,))


def callbacks(user: UserFunction, sizes: tuple[int, ...]) -> list[Any]:
    """Entries like those of `bridges`: for one call, and for a row if it is a kernel."""
    function = functools.partial(user.function, **user.arguments)

    def single(parameters: Any, first: Any, second: Any) -> float:
        traits = [np.array(each[:d]) for each, d in zip((first, second), sizes, strict=False)]
        if user.returns_vector:
            _array_at(second, sizes[0])[:] = user(*traits)
            return 0.0
        value = function(*traits)
        return float(value if isinstance(value, float) else user(*traits))

    def row(
        parameters: Any, actor: Any, columns: Any, stride: int, n: int, results: Any, inward: int
    ) -> float:
        d, own = sizes if inward else sizes[::-1]
        one = np.array(actor[:own])
        others = np.transpose([columns[k * stride : k * stride + n] for k in range(d)])
        _array_at(results, n)[:] = user(others, one) if inward else user(one, others)
        return 0.0

    return [_callback(SINGLE, single), _callback(ROW, row)][: user.arity]
