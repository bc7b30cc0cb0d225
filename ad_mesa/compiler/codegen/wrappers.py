"""The compiled wrappers between the engine's pointers and a user's function of arrays.

An exception cannot cross into the event loop. It becomes NaN, which stops the run; the plain
Python function is then called on the same traits to learn what went wrong. The number of traits
is written into each wrapper, so that checks on indices cost nothing.
"""

from typing import Any

import numba
import numpy as np
from numba import literal_unroll, types
from numba.core import cgutils
from numba.extending import intrinsic, overload
from numba.np.arrayobj import populate_array

from ad_mesa.engine.simd.pointers import POINTER, ROW_SIGNATURE, SINGLE_SIGNATURE, at

_VECTOR = types.Array(types.float64, 1, "C", readonly=True)

_SINGLE = """
def wrapper(p, first, second):
    try:
        return deliver(function({vectors}, {extra}), {destination}, {d})
    except Exception:
        return nan
"""
_ROW = """
def wrapper(p, actor, columns, stride, n, row, inward):
    first, second = stack({d}), stack({e})
    try:
        if inward:
            for k in range({e}):
                second[k] = actor[k]
            for i in range(n):
                for k in range({d}):
                    first[k] = columns[k * stride + i]
                row[i] = deliver(function({vectors}, {extra}), None, 1)
        else:
            for k in range({d}):
                first[k] = actor[k]
            for i in range(n):
                for k in range({e}):
                    second[k] = columns[k * stride + i]
                row[i] = deliver(function({vectors}, {extra}), None, 1)
    except Exception:
        return nan
    return 0.0
"""


def _entries(texts: list[str], scope: dict[str, Any]) -> list[Any]:
    tools = {"view": _view, "at": at, "deliver": _deliver, "stack": _stack, "nan": np.nan}
    result = []
    for text, signature in zip(texts, (SINGLE_SIGNATURE, ROW_SIGNATURE), strict=False):
        names = {**scope, **tools}
        exec(text, names)
        result.append(numba.cfunc(signature, error_model="numpy")(names["wrapper"]))
    return result


def wrapped(
    scope: dict[str, Any], sizes: tuple[int, ...], returns_vector: bool, extra: str
) -> list[Any]:
    """Machine code that calls `scope["function"]` once; and, for a kernel, along a whole row.

    Args:
        extra: The text of the function's further arguments, read from the parameters `p`.
    """
    arity = len(sizes)
    vectors = ", ".join([f"view(first, {sizes[0]})", f"view(second, {sizes[-1]})"][:arity])
    destination = "second" if returns_vector else "None"
    fields = {"vectors": vectors, "extra": extra, "destination": destination}
    fields.update(d=str(sizes[0]), e=str(sizes[-1]))
    return _entries([text.format(**fields) for text in (_SINGLE, _ROW)[:arity]], scope)


@intrinsic
def _stack(typing: Any, size: Any) -> Any:
    """Room for a constant number of floats, which LLVM can keep in registers."""
    if not isinstance(size, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once(
            builder, context.get_value_type(types.float64), size.literal_value
        )

    return POINTER(size), generate


@intrinsic
def _view(typing: Any, pointer: Any, size: Any) -> Any:
    """A read-only array on memory that the engine owns."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(_VECTOR)(context, builder)
        step = context.get_constant(types.intp, 8)
        populate_array(array, args[0], [args[1]], [step], step, meminfo=None)
        return array._getvalue()  # noqa: SLF001 - as Numba's own guide to extensions does

    return _VECTOR(pointer, types.int64), generate


def _deliver(value: Any, destination: Any, d: int) -> float:
    raise NotImplementedError("only compiled code calls this")


@overload(_deliver, jit_options={"forceinline": True})
def _deliver_by_type(value: Any, destination: Any, d: Any) -> Any:
    """Return one number, or write d of them to `destination`. A wrong length gives NaN."""

    def as_number(value: Any, destination: Any, d: Any) -> Any:
        return np.float64(value)

    def only_element(value: Any, destination: Any, d: Any) -> Any:
        return np.float64(value.flat[0]) if value.size == 1 else np.nan

    def write_number(value: Any, destination: Any, d: Any) -> Any:
        destination[0] = value
        return 0.0 if d == 1 else np.nan

    def write_all(value: Any, destination: Any, d: Any) -> Any:
        if len(value) != d:
            return np.nan
        for k in range(d):
            destination[k] = value[k]
        return 0.0

    def write_mixed(value: Any, destination: Any, d: Any) -> Any:
        if len(value) != d:
            return np.nan
        k = 0
        for each in literal_unroll(value):
            destination[k] = each
            k += 1  # noqa: SIM113 - literal_unroll cannot be enumerated
        return 0.0

    scalar = isinstance(value, types.Integer | types.Float | types.Boolean)
    if not (scalar or isinstance(value, types.Array | types.BaseTuple | types.List)):
        return None
    if isinstance(destination, types.NoneType):
        return only_element if isinstance(value, types.Array) else as_number
    if scalar:
        return write_number
    return write_mixed if type(value) is types.Tuple else write_all
