"""Raw pointers: indexing without bounds or sign checks, and calls to users' compiled functions."""

from collections.abc import Callable
from typing import Protocol, TypeAlias, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature

from ad_mesa.engine.simd.jit import Lowering, instruction, intrinsic_from

Element = TypeVar("Element")


class PointerTo(Protocol[Element]):
    """How annotations name a pointer of compiled code."""

    def __getitem__(self, index: int) -> Element: ...

    def __setitem__(self, index: int, value: Element) -> None: ...


Pointer: TypeAlias = PointerTo[float]
IntPointer: TypeAlias = PointerTo[int]

POINTER = types.CPointer(types.float64)

# The engine holds only the addresses of users' functions, so that its own machine code can stay
# cached on disk. They take (parameters, first vector, second vector) and return a number. A kernel
# also has a form for a row: (parameters, individual, trait rows, their stride, n, results, inward).
SINGLE_SIGNATURE = types.float64(POINTER, POINTER, POINTER)
ROW_SIGNATURE = types.float64(
    POINTER, POINTER, POINTER, types.int64, types.int64, POINTER, types.int64
)


def _lower_at(array: types.Type, index: types.Type) -> Lowering:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: tuple
    ) -> ir.Value:
        start, offset = values
        if isinstance(array, types.Array):
            parts = context.make_array(array)(context, builder, start)
            start = parts.data
            if array.ndim == 2:
                offset = builder.mul(offset, builder.extract_value(parts.shape, 1))
        return builder.gep(start, [offset])

    return types.CPointer(array.dtype)(array, types.int64), generate


# `at(array, index)` points to a row of a C-ordered table, or to an element of a vector or pointer.
at = intrinsic_from(_lower_at, 2)

# `record(table, index)` is the record itself, whereas `table[index]` would be a copy.
record: Callable[[PointerTo[Element], int], Element] = instruction(
    lambda table, index: table.dtype(table, types.int64)
)(lambda builder, table, index: builder.gep(table, [index]))


@instruction(lambda pointer: types.CPointer(types.uint8)(pointer))
def as_bytes(builder: ir.IRBuilder, pointer: ir.Value) -> ir.Value:
    """The same address, as that of a table of bytes."""
    return builder.bitcast(pointer, ir.IntType(8).as_pointer())


@instruction(lambda address, arguments: types.float64(types.int64, arguments))
def call(builder: ir.IRBuilder, address: ir.Value, arguments: ir.Value) -> ir.Value:
    """Call the function at `address` with a tuple of arguments that fits its signature exactly."""
    values = cgutils.unpack_tuple(builder, arguments)
    form = ir.FunctionType(ir.DoubleType(), [value.type for value in values])
    return builder.call(builder.inttoptr(address, form.as_pointer()), values)


@instruction(lambda pointer: types.none(pointer))
def prefetch(builder: ir.IRBuilder, pointer: ir.Value) -> None:
    """Ask for a cache line that will soon be needed. Any address is safe."""
    flag = ir.IntType(32)
    byte_pointer = ir.IntType(8).as_pointer()
    form = ir.FunctionType(ir.VoidType(), [byte_pointer, flag, flag, flag])
    function = cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(pointer, byte_pointer), flag(0), flag(3), flag(1)])
