"""Raw pointers: indexing without bounds or sign checks, and calls to users' compiled functions."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numba import from_dtype, typeof, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import NativeValue, models, register_model, typeof_impl, unbox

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


class _PointerTuple(types.NamedTuple):
    """The Numba type of a named tuple in which a pointer stands for each array."""


register_model(_PointerTuple)(models.TupleModel)


def passed_as_pointers(cls: type) -> None:
    """Have compiled code receive each array of a named tuple as a pointer to its first element.

    That takes two instructions, where Numba would write dozens for each array in each entry. Any
    other field must be empty at run time, as a flag is.
    """

    def type_of_field(field: object) -> types.Type:
        if not isinstance(field, np.ndarray):
            return typeof(field)
        assert field.flags.c_contiguous
        return types.CPointer(from_dtype(field.dtype))

    typeof_impl.register(cls)(lambda value, _: _PointerTuple([*map(type_of_field, value)], cls))


@unbox(_PointerTuple)
def _unbox(kind: _PointerTuple, boxed: ir.Value, unboxer: Any) -> NativeValue:
    builder = unboxer.builder
    result = unboxer.context.get_value_type(kind)(None)
    for index, field in enumerate(kind):
        if isinstance(field, types.CPointer):
            # In NumPy's binary interface, the address of the data follows the object's header.
            array = unboxer.pyapi.tuple_getitem(boxed, index)
            pointer_type = unboxer.context.get_value_type(field).as_pointer()
            data = cgutils.pointer_add(builder, array, object.__basicsize__, pointer_type)
            result = builder.insert_value(result, builder.load(data), index)
    return NativeValue(result)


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


@instruction(lambda address: POINTER(types.int64))
def floats_at(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    """A pointer to the floats at an address."""
    return builder.inttoptr(address, ir.DoubleType().as_pointer())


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
