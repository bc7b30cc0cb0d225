"""Raw pointers: indexing without bounds or sign checks, and calls to users' compiled functions."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

POINTER = types.CPointer(types.float64)

# The engine holds only the addresses of users' functions, so that its own machine code can stay
# cached on disk. They take (parameters, first vector, second vector) and return a number. A kernel
# also has a form for a row: (parameters, actor, trait rows, their stride, n, results, inward).
SINGLE_SIGNATURE = types.float64(POINTER, POINTER, POINTER)
ROW_SIGNATURE = types.float64(
    POINTER, POINTER, POINTER, types.int64, types.int64, POINTER, types.int64
)


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """A pointer to `array[index]`: a row of a C-ordered table, an element, or an offset pointer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, offset = args
        if isinstance(array, types.Array):
            parts = context.make_array(array)(context, builder, start)
            start = parts.data
            if array.ndim == 2:
                offset = builder.mul(offset, builder.extract_value(parts.shape, 1))
        return builder.gep(start, [offset])

    return types.CPointer(array.dtype)(array, types.int64), generate


@intrinsic
def as_bytes(typing: Any, pointer: Any) -> Any:
    """The same address, as that of a table of bytes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.IntType(8).as_pointer())

    return types.CPointer(types.uint8)(pointer), generate


@intrinsic
def record(typing: Any, pointer: Any, index: Any) -> Any:
    """`pointer[index]` of a table of records: the record itself, and not a copy."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return pointer.dtype(pointer, types.int64), generate


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call the function at `address` with a tuple of arguments that fits its signature exactly."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = cgutils.unpack_tuple(builder, args[1])
        form = ir.FunctionType(ir.DoubleType(), [value.type for value in values])
        return builder.call(builder.inttoptr(args[0], form.as_pointer()), values)

    return types.float64(types.int64, arguments), generate


@intrinsic
def prefetch(typing: Any, pointer: Any) -> Any:
    """Ask for a cache line that will soon be needed. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flag = ir.IntType(32)
        byte_pointer = ir.IntType(8).as_pointer()
        form = ir.FunctionType(ir.VoidType(), [byte_pointer, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(args[0], byte_pointer), flag(0), flag(3), flag(1)])
        return context.get_dummy_value()

    return types.none(pointer), generate
