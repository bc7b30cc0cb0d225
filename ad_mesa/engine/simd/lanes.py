"""Vector arithmetic for the hot loops: a numba type that holds `WIDTH` floats.

LLVM maps it onto whatever vector registers the processor has. Writing the vectors out makes the
loop over individuals the vectorised one even when a loop over traits sits inside it, and fixes
the order of every sum without resort to fast-math.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
FLOAT = ir.DoubleType()
INT = ir.IntType(64)
INDEX = ir.IntType(32)
VECTOR = ir.VectorType(FLOAT, WIDTH)


class _Vector(types.Type):
    def __init__(self, name: str):
        super().__init__(name)


LANES = _Vector("Lanes")
_MASK = _Vector("LaneMask")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector):
        layout = VECTOR if kind == LANES else ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, kind, layout)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(INDEX, WIDTH), order))


def _broadcast(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    return _shuffle(builder, builder.insert_element(empty, value, INDEX(0)), [0] * WIDTH)


def operation(emit: Callable[..., Any], arity: int, *, mask: bool = False) -> Any:
    """Make an intrinsic that works on lanes, on plain numbers, or on a mixture of the two."""

    def typed(*kinds: Any) -> Any:
        wide = LANES in kinds

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            operands = []
            for value, kind in zip(values, signature.args, strict=True):
                if kind != LANES:
                    value = context.cast(builder, value, kind, types.float64)
                    value = _broadcast(builder, value) if wide else value
                operands.append(value)
            return emit(builder, *operands)

        number = LANES if wide else types.float64
        result = _MASK if mask else number
        return result(*kinds), generate

    forms = {
        1: lambda typing, a: typed(a),
        2: lambda typing, a, b: typed(a, b),
        3: lambda typing, a, b, c: typed(a, b, c),
    }
    return intrinsic(forms[arity])


def call_llvm(builder: Any, name: str, *operands: Any) -> Any:
    """Call one of LLVM's own floating-point functions, on lanes or on plain numbers."""
    kind = operands[0].type
    suffix = f"v{WIDTH}f64" if kind == VECTOR else "f64"
    signature = ir.FunctionType(kind, [kind] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, operands)


def _extend(symbol: Any, implementation: Any) -> None:
    @overload(symbol, jit_options={"forceinline": True})
    def on_lanes(a: Any, b: Any) -> Any:
        def apply(a: Any, b: Any) -> Any:
            return implementation(a, b)

        return apply if LANES in (a, b) else None


def _arithmetic(name: str, builder: Any, a: Any, b: Any) -> Any:
    return getattr(builder, name)(a, b)


def _comparison(sign: str) -> Any:
    return operation(lambda builder, a, b: builder.fcmp_ordered(sign, a, b), 2, mask=True)


for _symbol, _method in [(operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")]:
    _extend(_symbol, operation(partial(_arithmetic, _method), 2))
for _symbol, _sign in [(operator.lt, "<"), (operator.gt, ">"), (operator.ge, ">=")]:
    _extend(_symbol, _comparison(_sign))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _fold(combine: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        half = WIDTH // 2
        while half:
            other = _shuffle(builder, vector, [(i + half) % WIDTH for i in range(WIDTH)])
            vector = combine(builder, vector, other)
            half = half // 2
        return builder.extract_element(vector, INDEX(0))

    return intrinsic(lambda typing, lanes: (types.float64(lanes), generate))


fma = operation(lambda builder, a, b, c: call_llvm(builder, "fmuladd", a, b, c), 3)
absolute = operation(lambda builder, a: call_llvm(builder, "fabs", a), 1)
floor = operation(lambda builder, a: call_llvm(builder, "floor", a), 1)
maximum = operation(_larger, 2)
total = _fold(partial(_arithmetic, "fadd"))
reduce_max = _fold(_larger)


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """The same number in every lane."""
    return LANES(types.float64), lambda context, builder, _, args: _broadcast(builder, args[0])


@intrinsic
def lanes_below(typing: Any, count: Any) -> Any:
    """A mask of the first `count` lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        numbers = ir.Constant(ir.VectorType(INDEX, WIDTH), list(range(WIDTH)))
        limit = _broadcast(builder, builder.trunc(args[0], INDEX))
        return builder.icmp_signed("<", numbers, limit)

    return _MASK(types.int64), generate


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """`chosen` where the mask is set, and `other` elsewhere. Either may be a plain float."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sides = [side if side.type == VECTOR else _broadcast(builder, side) for side in args[1:]]
        return builder.select(args[0], *sides)

    return LANES(_MASK, chosen, other), generate


@intrinsic
def bits(typing: Any, mask: Any) -> Any:
    """The mask as an integer, with lane 0 in the lowest bit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(WIDTH)), INT)

    return types.int64(_MASK), generate


def _address(context: Any, builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), VECTOR.as_pointer())


@intrinsic
def load(typing: Any, pointer: Any, index: Any) -> Any:
    """Read pointer[index : index + WIDTH]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, *args), align=8)

    return LANES(pointer, types.int64), generate


@intrinsic
def store(typing: Any, pointer: Any, index: Any, value: Any) -> Any:
    """Write pointer[index : index + WIDTH]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.none(pointer, types.int64, LANES), generate


@intrinsic
def store_int32(typing: Any, pointer: Any, index: Any, value: Any) -> Any:
    """Write the lanes' whole parts to an array of int32."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wholes = builder.fptosi(args[2], ir.VectorType(INDEX, WIDTH))
        address = builder.bitcast(builder.gep(args[0], [args[1]]), wholes.type.as_pointer())
        builder.store(wholes, address, align=4)
        return context.get_dummy_value()

    return types.none(types.CPointer(types.int32), types.int64, LANES), generate


def _as_floats(builder: Any, values: Any, kind: Any) -> Any:
    if kind == types.float64:
        return values
    return (builder.sitofp if kind.signed else builder.uitofp)(values, VECTOR)


@intrinsic
def load_int32(typing: Any, pointer: Any, index: Any) -> Any:
    """Read `WIDTH` numbers from an array of int32."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wholes = ir.VectorType(INDEX, WIDTH).as_pointer()
        address = builder.bitcast(builder.gep(args[0], [args[1]]), wholes)
        return builder.sitofp(builder.load(address, align=4), VECTOR)

    return LANES(types.CPointer(types.int32), types.int64), generate


@intrinsic
def gather(typing: Any, pointer: Any, indices: Any) -> Any:
    """pointer[index] for the whole part of each lane, from an array of any kind of number."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wholes = builder.fptosi(args[1], ir.VectorType(INT, WIDTH))
        element = context.get_data_type(pointer.dtype)
        size = context.get_abi_sizeof(element)
        offsets = builder.mul(wholes, ir.Constant(wholes.type, [size] * WIDTH))
        start = _broadcast(builder, builder.ptrtoint(args[0], INT))
        pointers = ir.VectorType(element.as_pointer(), WIDTH)
        addresses = builder.inttoptr(builder.add(start, offsets), pointers)
        result = ir.VectorType(element, WIDTH)
        everywhere = ir.Constant(ir.VectorType(ir.IntType(1), WIDTH), [1] * WIDTH)
        operands = [addresses, INDEX(size), everywhere, ir.Constant(result, None)]
        form = ir.FunctionType(result, [each.type for each in operands])
        name = f"llvm.masked.gather.v{WIDTH}{element.intrinsic_name}.v{WIDTH}p0"
        values = builder.call(cgutils.get_or_insert_function(builder.module, form, name), operands)
        return _as_floats(builder, values, pointer.dtype)

    return LANES(pointer, LANES), generate
