"""Callbacks, through which the engine runs a function in Python. This is the slowest way."""

import ctypes
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ad_mesa.ecology.functions.user_function import UserFunction

_Pointer: TypeAlias = "ctypes._Pointer[ctypes.c_double]"  # noqa: SLF001 - its documented name
_POINTER = ctypes.POINTER(ctypes.c_double)
_INT64 = ctypes.c_int64
# The engine calls a function in two ways; see `engine.simd.pointers`.
_SINGLE = ctypes.CFUNCTYPE(ctypes.c_double, _POINTER, _POINTER, _POINTER)
_ROW = ctypes.CFUNCTYPE(ctypes.c_double, *[_POINTER] * 3, _INT64, _INT64, _POINTER, _INT64)


class Code(NamedTuple):
    """The address of a function's machine code, and any object that keeps that code alive."""

    address: int
    owner: object = None


def _callback(prototype: Callable, function: Callable[..., float]) -> Code:
    def guarded(*arguments: object) -> float:
        try:
            with np.errstate(all="ignore"):
                return function(*arguments)
        except Exception:  # NaN stops the run, which calls the function again to learn why.
            return math.nan

    pointer = prototype(guarded)
    return Code(ctypes.cast(pointer, ctypes.c_void_p).value or 0, pointer)


def callbacks(user: UserFunction, sizes: tuple[int, ...]) -> list[Code]:
    """Make a callback for a single call and, for a kernel, a second one for a row of pairs."""
    function = user.with_arguments

    def single(parameters: _Pointer, first: _Pointer, second: _Pointer) -> float:
        traits = [np.array(each[:d]) for each, d in zip((first, second), sizes, strict=False)]
        if user.returns_vector:
            np.ctypeslib.as_array(second, sizes[:1])[:] = user(*traits)
            return 0.0
        value = function(*traits)
        return float(value if isinstance(value, float) else user(*traits))

    def row(
        _: object, own: _Pointer, table: _Pointer, stride: int, n: int, out: _Pointer, inward: int
    ) -> float:
        d, own_size = sizes if inward else sizes[::-1]
        one = np.array(own[:own_size])
        others = np.transpose([table[k * stride : k * stride + n] for k in range(d)])
        values = user(others, one) if inward else user(one, others)
        np.ctypeslib.as_array(out, (n,))[:] = values
        return 0.0

    return [_callback(_SINGLE, single), _callback(_ROW, row)][: user.arity]
