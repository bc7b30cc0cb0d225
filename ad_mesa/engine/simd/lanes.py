"""Vector arithmetic for the hot loops: a Numba type that holds `WIDTH` floats, one in each lane.

LLVM maps it onto whatever vector registers the processor has. Explicit vectors make the loop over
individuals the vectorised one, even when a loop over traits lies within it. They also fix the order
of every sum, which fast-math would not.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel.manager import DataModelManager
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from ad_mesa.engine.simd.jit import Intrinsic, Lowering, instruction, intrinsic_from

WIDTH = 16
FLOAT = ir.DoubleType()
INT = ir.IntType(64)
INDEX = ir.IntType(32)
VECTOR = ir.VectorType(FLOAT, WIDTH)
_INDICES = ir.VectorType(INDEX, WIDTH)
_BITS = ir.VectorType(ir.IntType(1), WIDTH)
_INT32_POINTER = types.CPointer(types.int32)

Emitter: TypeAlias = Callable[..., ir.Value]  # takes an LLVM builder, and then the operands


class LaneMask(Protocol):
    """How annotations name a truth value for each lane."""


class Lanes(Protocol):
    """How annotations name a vector. Either operand of its operators may be a plain float."""

    def __add__(self, other: "Lanes | float") -> "Lanes": ...

    def __sub__(self, other: "Lanes | float") -> "Lanes": ...

    def __mul__(self, other: "Lanes | float") -> "Lanes": ...

    def __lt__(self, other: "Lanes | float") -> LaneMask: ...


class _VectorType(types.Type):
    def __init__(self, name: str):
        super().__init__(name)


LANES = _VectorType("Lanes")
_MASK = _VectorType("LaneMask")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _VectorType):
        super().__init__(manager, kind, VECTOR if kind == LANES else _BITS)


def _shuffle(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(vector, vector, ir.Constant(_INDICES, order))


def _broadcast(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    return _shuffle(builder, builder.insert_element(empty, value, INDEX(0)), [0] * WIDTH)


def _generator(emit: Emitter) -> Callable[..., ir.Value]:
    """Make what Numba calls to emit an operation on lanes, on plain numbers, or on both."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: tuple
    ) -> ir.Value:
        operands = []
        for value, kind in zip(values, signature.args, strict=True):
            if kind != LANES:
                value = context.cast(builder, value, kind, types.float64)
                value = _broadcast(builder, value) if LANES in signature.args else value
            operands.append(value)
        return emit(builder, *operands)

    return generate


def operation(emit: Emitter, arity: int) -> Intrinsic:
    """Make an intrinsic that works on lanes, on plain numbers, or on a mixture of the two."""

    def lower(*kinds: types.Type) -> Lowering:
        result = LANES if LANES in kinds else types.float64
        return result(*kinds), _generator(emit)

    return intrinsic_from(lower, arity)


def call_llvm(builder: ir.IRBuilder, name: str, *operands: ir.Value) -> ir.Value:
    """Call one of LLVM's own floating-point functions, on lanes or on plain numbers."""
    kind = operands[0].type
    suffix = f"v{WIDTH}f64" if kind == VECTOR else "f64"
    signature = ir.FunctionType(kind, [kind] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, operands)


def _overload_operator(symbol: Callable, emit: Emitter, mask: bool = False) -> None:
    def typer(a: types.Type, b: types.Type) -> types.Type | None:
        if LANES in (a, b):
            return _MASK if mask else LANES
        return None

    type_callable(symbol)(lambda context: typer)
    for kinds in ((LANES, LANES), (LANES, types.Number), (types.Number, LANES)):
        lower_builtin(symbol, *kinds)(_generator(emit))


def _compare(sign: str, builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.fcmp_ordered(sign, a, b)


_overload_operator(operator.add, ir.IRBuilder.fadd)
_overload_operator(operator.sub, ir.IRBuilder.fsub)
_overload_operator(operator.mul, ir.IRBuilder.fmul)
for _symbol, _sign in [(operator.lt, "<"), (operator.gt, ">"), (operator.ge, ">=")]:
    _overload_operator(_symbol, partial(_compare, _sign), mask=True)


def _maximum(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _reduce(combine: Emitter, builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    half = WIDTH // 2
    while half:
        other = _shuffle(builder, vector, [(i + half) % WIDTH for i in range(WIDTH)])
        vector = combine(builder, vector, other)
        half = half // 2
    return builder.extract_element(vector, INDEX(0))


fma = operation(lambda builder, a, b, c: call_llvm(builder, "fmuladd", a, b, c), 3)
absolute = operation(lambda builder, a: call_llvm(builder, "fabs", a), 1)
floor = operation(lambda builder, a: call_llvm(builder, "floor", a), 1)
maximum = operation(_maximum, 2)
splat = instruction(lambda value: LANES(types.float64))(_broadcast)
reduce_sum = instruction(lambda lanes: types.float64(lanes))(partial(_reduce, ir.IRBuilder.fadd))
reduce_max = instruction(lambda lanes: types.float64(lanes))(partial(_reduce, _maximum))


@instruction(lambda count: _MASK(types.int64))
def lanes_below(builder: ir.IRBuilder, count: ir.Value) -> ir.Value:
    """A mask of the first `count` lanes."""
    numbers = ir.Constant(_INDICES, list(range(WIDTH)))
    return builder.icmp_signed("<", numbers, _broadcast(builder, builder.trunc(count, INDEX)))


@instruction(lambda mask, chosen, other: LANES(_MASK, chosen, other))
def where(builder: ir.IRBuilder, mask: ir.Value, *sides: ir.Value) -> ir.Value:
    """The first side where the mask is set, and the second elsewhere. Either may be a float."""
    vectors = [side if side.type == VECTOR else _broadcast(builder, side) for side in sides]
    return builder.select(mask, *vectors)


@instruction(lambda mask: types.int64(_MASK))
def bitmask(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    """The mask as an integer, with lane 0 in the lowest bit."""
    return builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), INT)


def _address(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, kind: ir.Type) -> ir.Value:
    return builder.bitcast(builder.gep(pointer, [index]), kind.as_pointer())


@instruction(lambda pointer, index: LANES(pointer, types.int64))
def load(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value) -> ir.Value:
    """Read pointer[index : index + WIDTH]."""
    return builder.load(_address(builder, pointer, index, VECTOR), align=8)


@instruction(lambda pointer, index, lanes: types.none(pointer, types.int64, LANES))
def store(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, lanes: ir.Value) -> None:
    """Write pointer[index : index + WIDTH]."""
    builder.store(lanes, _address(builder, pointer, index, VECTOR), align=8)


@instruction(lambda pointer, index: LANES(_INT32_POINTER, types.int64))
def load_int32(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value) -> ir.Value:
    """Read `WIDTH` numbers from an array of int32, as floats."""
    integers = builder.load(_address(builder, pointer, index, _INDICES), align=4)
    return builder.sitofp(integers, VECTOR)


@instruction(lambda pointer, index, lanes: types.none(_INT32_POINTER, types.int64, LANES))
def store_int32(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, lanes: ir.Value) -> None:
    """Write the integer parts of the lanes to an array of int32."""
    integers = builder.fptosi(lanes, _INDICES)
    builder.store(integers, _address(builder, pointer, index, _INDICES), align=4)


def _lower_gather(pointer: types.CPointer, indices: types.Type) -> Lowering:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: tuple
    ) -> ir.Value:
        integers = builder.fptosi(values[1], ir.VectorType(INT, WIDTH))
        element = context.get_data_type(pointer.dtype)
        size = context.get_abi_sizeof(element)
        offsets = builder.mul(integers, ir.Constant(integers.type, [size] * WIDTH))
        start = _broadcast(builder, builder.ptrtoint(values[0], INT))
        pointers = ir.VectorType(element.as_pointer(), WIDTH)
        addresses = builder.inttoptr(builder.add(start, offsets), pointers)
        result = ir.VectorType(element, WIDTH)
        everywhere = ir.Constant(_BITS, [1] * WIDTH)
        operands = [addresses, INDEX(size), everywhere, ir.Constant(result, None)]
        form = ir.FunctionType(result, [each.type for each in operands])
        name = f"llvm.masked.gather.v{WIDTH}{element.intrinsic_name}.v{WIDTH}p0"
        found = builder.call(cgutils.get_or_insert_function(builder.module, form, name), operands)
        if pointer.dtype == types.float64:
            return found
        return (builder.sitofp if pointer.dtype.signed else builder.uitofp)(found, VECTOR)

    return LANES(pointer, LANES), generate


# `gather(pointer, indices)` reads an element for each lane, from an array of any kind of number.
gather = intrinsic_from(_lower_gather, 2)
