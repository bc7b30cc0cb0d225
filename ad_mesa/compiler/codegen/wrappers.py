"""Compiled wrappers that turn the engine's pointers into the arrays that a jitted function takes.

An exception cannot cross into the event loop, so a wrapper returns NaN instead. That stops the run,
and the plain Python function is then called on the same traits to learn what went wrong. The number
of traits is a constant in each wrapper, so that LLVM can remove the checks on indices.
"""

from collections.abc import Callable

import numba
import numpy as np
from llvmlite import ir
from numba import literal_unroll, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, overload
from numba.np.arrayobj import populate_array

from ad_mesa.compiler.codegen.callbacks import Code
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
def wrapper(p, individual, columns, stride, n, row, inward):
    first, second = stack({d}), stack({e})
    try:
        if inward:
            for k in range({e}):
                second[k] = individual[k]
            for i in range(n):
                for k in range({d}):
                    first[k] = columns[k * stride + i]
                row[i] = deliver(function({vectors}, {extra}), None, 1)
        else:
            for k in range({d}):
                first[k] = individual[k]
            for i in range(n):
                for k in range({e}):
                    second[k] = columns[k * stride + i]
                row[i] = deliver(function({vectors}, {extra}), None, 1)
    except Exception:
        return nan
    return 0.0
"""


def wrapped(
    scope: dict[str, object], sizes: tuple[int, ...], returns_vector: bool, extra: str
) -> list[Code]:
    """Compile a wrapper for a single call and, for a kernel, a second one for a row of pairs.

    Args:
        scope: The wrappers' globals, among which "function" is the function to call.
        extra: The source text of the function's further arguments, which read the parameters `p`.
    """
    arity = len(sizes)
    vectors = ", ".join([f"view(first, {sizes[0]})", f"view(second, {sizes[-1]})"][:arity])
    destination = "second" if returns_vector else "None"
    fields = {"vectors": vectors, "extra": extra, "destination": destination}
    tools = {"view": _view, "at": at, "deliver": _deliver, "stack": _stack, "nan": np.nan}
    codes = []
    for template, signature in [(_SINGLE, SINGLE_SIGNATURE), (_ROW, ROW_SIGNATURE)][:arity]:
        names = {**scope, **tools}
        exec(template.format(**fields, d=sizes[0], e=sizes[-1]), names)
        wrapper = numba.cfunc(signature, error_model="numpy")(names["wrapper"])
        codes.append(Code(wrapper.address, wrapper))
    return codes


@intrinsic
def _stack(typing: Context, size: Type) -> tuple[Signature, Callable] | None:
    """Allocate a constant number of floats on the stack, where LLVM can put them in registers."""
    if not isinstance(size, types.IntegerLiteral):
        return None

    def generate(context: BaseContext, builder: ir.IRBuilder, *_: object) -> ir.Value:
        return cgutils.alloca_once(builder, ir.DoubleType(), size.literal_value)

    return POINTER(size), generate


@intrinsic
def _view(typing: Context, pointer: Type, size: Type) -> tuple[Signature, Callable]:
    """Make a read-only array that views memory owned by the engine."""

    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, args: tuple) -> ir.Value:
        array = context.make_array(_VECTOR)(context, builder)
        step = context.get_constant(types.intp, 8)
        populate_array(array, args[0], [args[1]], [step], step, meminfo=None)
        return array._getvalue()  # noqa: SLF001 - as Numba's own guide to extensions does

    return _VECTOR(pointer, types.int64), generate


def _deliver(value: object, destination: object, d: int) -> float:
    raise NotImplementedError("only compiled code calls this")


@overload(_deliver, jit_options={"forceinline": True})
def _deliver_by_type(value: Type, destination: Type, d: Type) -> Callable | None:
    """Return one number, or write `d` of them to `destination`. A wrong length gives NaN.

    The implementations receive values, but Numba requires them to repeat these annotations.
    """

    def as_number(value: Type, destination: Type, d: Type) -> float:
        return np.float64(value)

    def only_element(value: Type, destination: Type, d: Type) -> float:
        return np.float64(value.flat[0]) if value.size == 1 else np.nan

    def write_number(value: Type, destination: Type, d: Type) -> float:
        destination[0] = value
        return 0.0 if d == 1 else np.nan

    def write_all(value: Type, destination: Type, d: Type) -> float:
        if len(value) != d:
            return np.nan
        for k in range(d):
            destination[k] = value[k]
        return 0.0

    def write_mixed(value: Type, destination: Type, d: Type) -> float:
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
