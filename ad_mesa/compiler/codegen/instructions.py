"""The LLVM instructions for each elementary step."""

import functools
from collections.abc import Callable

from llvmlite import ir
from numba.core import cgutils

from ad_mesa.compiler.codegen import special
from ad_mesa.engine import ranges
from ad_mesa.engine.simd import elementary, lanes

FLOAT = ir.DoubleType()
POINTER = FLOAT.as_pointer()
INT64 = ir.IntType(64)

_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
_IN_LLVM = {
    "absolute": "fabs",
    "power": "pow",
    **{name: name for name in "sqrt log log2 log10 sin cos floor ceil rint trunc".split()},  # noqa: SIM905
}
_IN_SCIPY = ("gamma", "cbrt")  # The C library's names for these differ between systems.


def _as_float(builder: ir.IRBuilder, condition: ir.Value) -> ir.Value:
    return builder.select(condition, FLOAT(1.0), FLOAT(0.0))


def _is_true(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return builder.fcmp_unordered("!=", value, FLOAT(0.0))


def _extreme(sign: str, keeps_nan: bool) -> Callable[..., ir.Value]:
    """Make the emitter of a maximum or a minimum. NumPy's keep a NaN, and Python's may not."""

    def choose(builder: ir.IRBuilder, first: ir.Value, second: ir.Value) -> ir.Value:
        wins = builder.fcmp_ordered(sign, second, first)
        if keeps_nan:
            wins = builder.or_(wins, builder.fcmp_unordered("uno", second, second))
        return builder.select(wins, second, first)

    return choose


def _divmod(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> tuple[ir.Value, ir.Value]:
    """Emit Python's `divmod`, which is exact for a quotient below 2⁵³."""
    quotient = lanes.call_llvm(builder, "floor", builder.fdiv(a, b))
    remainder = lanes.call_llvm(builder, "fma", builder.fneg(quotient), b, a)
    sign = lanes.call_llvm(builder, "copysign", FLOAT(1.0), b)
    rounded_up = builder.fcmp_ordered("<", builder.fmul(remainder, sign), FLOAT(0.0))
    quotient = builder.fsub(quotient, _as_float(builder, rounded_up))
    remainder = builder.select(rounded_up, builder.fadd(remainder, b), remainder)
    return quotient, lanes.call_llvm(builder, "copysign", remainder, b)


def _opened(builder: ir.IRBuilder, address: ir.Value) -> tuple[ir.Value, ir.Value, ir.Value]:
    """Emit a pointer to a table's first entry, and its numbers of rows and of columns."""
    table = builder.inttoptr(builder.fptosi(address, INT64), POINTER)
    sizes = (builder.load(builder.gep(table, [INT64(k)])) for k in (ranges.ROWS, ranges.COLUMNS))
    rows, columns = (builder.fptosi(each, INT64) for each in sizes)
    skipped = builder.mul(builder.sub(builder.add(rows, rows), INT64(1)), columns)
    return builder.gep(table, [builder.add(skipped, INT64(ranges.TREES))]), rows, columns


def _lookup(builder: ir.IRBuilder, address: ir.Value, row: ir.Value, column: ir.Value) -> ir.Value:
    def clipped(index: ir.Value, size: ir.Value) -> ir.Value:
        last = builder.sitofp(builder.sub(size, INT64(1)), FLOAT)
        index = builder.select(builder.fcmp_ordered(">", index, FLOAT(0.0)), index, FLOAT(0.0))
        index = builder.select(builder.fcmp_ordered("<", index, last), index, last)
        return builder.fptosi(index, INT64)

    entries, rows, columns = _opened(builder, address)
    start = builder.mul(clipped(row, rows), builder.add(columns, columns))
    return builder.load(builder.gep(entries, [builder.add(start, clipped(column, columns))]))


def _search(builder: ir.IRBuilder, address: ir.Value, key: ir.Value) -> ir.Value:
    """Emit a binary search whose only branch is that of its loop (Khuong and Morin 2017)."""

    def is_passed(index: ir.Value) -> ir.Value:
        return builder.fcmp_unordered("<=", builder.load(builder.gep(entries, [index])), key)

    entries, _, columns = _opened(builder, address)
    before = builder.block
    loop, after = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(loop)
    builder.position_at_end(loop)
    first, length = builder.phi(INT64), builder.phi(INT64)
    half = builder.lshr(length, INT64(1))
    middle = builder.add(first, half)
    next_first, next_length = (
        builder.select(is_passed(middle), middle, first),
        builder.sub(length, half),
    )
    for phi, initial, later in ((first, INT64(0), next_first), (length, columns, next_length)):
        phi.add_incoming(initial, before)
        phi.add_incoming(later, loop)
    builder.cbranch(builder.icmp_signed(">", next_length, INT64(1)), loop, after)
    builder.position_at_end(after)
    count = builder.add(next_first, builder.zext(is_passed(next_first), INT64))
    return builder.sitofp(count, FLOAT)


_EMITTERS: dict[str, Callable[..., ir.Value]] = {
    "lookup": _lookup,
    "search": _search,
    "negative": lambda builder, a: builder.fneg(a),
    "exp": elementary.emit_exp,  # Unlike the C library's, this exp can be vectorised.
    "and": lambda builder, a, b: builder.fmul(a, b),
    "or": lambda builder, a, b: _as_float(builder, _is_true(builder, builder.fadd(a, b))),
    "not": lambda builder, a: builder.fsub(FLOAT(1.0), a),
    "where": lambda builder, test, yes, no: builder.select(_is_true(builder, test), yes, no),
    "max": _extreme(">", keeps_nan=False),
    "min": _extreme("<", keeps_nan=False),
    "maximum": _extreme(">", keeps_nan=True),
    "minimum": _extreme("<", keeps_nan=True),
    "floor_divide": lambda builder, a, b: _divmod(builder, a, b)[0],
    "remainder": lambda builder, a, b: _divmod(builder, a, b)[1],
}


def _whole_power(builder: ir.IRBuilder, base: ir.Value, exponent: int) -> ir.Value:
    product = functools.reduce(builder.fmul, [base] * abs(exponent) or [FLOAT(1.0)])
    return product if exponent >= 0 else builder.fdiv(FLOAT(1.0), product)


def _call_at(builder: ir.IRBuilder, address: ir.Value, arguments: list[ir.Value]) -> ir.Value:
    signature = ir.FunctionType(FLOAT, [each.type for each in arguments])
    return builder.call(builder.inttoptr(address, signature.as_pointer()), arguments)


def _call_named(builder: ir.IRBuilder, name: str, operands: list, result: ir.Type) -> ir.Value:
    signature = ir.FunctionType(result, [FLOAT] * len(operands))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _call_compiled(builder: ir.IRBuilder, operands: list[ir.Value], split: int) -> ir.Value:
    """Emit a call to the machine code of a function that could not be traced.

    The operands are the code's address, its parameters' address, and then its two vectors. The
    first vector has the length `split`.
    """
    address, parameters = (builder.fptoui(each, INT64) for each in operands[:2])
    inputs = operands[2:]
    first = cgutils.alloca_once(builder, FLOAT, len(inputs) + 1)
    for index, value in enumerate(inputs):
        builder.store(value, builder.gep(first, [INT64(index)]))
    pointers = [builder.inttoptr(parameters, POINTER), first, builder.gep(first, [INT64(split)])]
    return _call_at(builder, address, pointers)


def _special(builder: ir.IRBuilder, name: str, operands: list[ir.Value]) -> ir.Value:
    address = INT64(special.address_of(name, len(operands)))
    arguments = [*operands, ir.IntType(32)(0)]
    if name in special.COUNTS:
        index = special.COUNTS[name]
        arguments[index] = _call_named(builder, "llvm.fptosi.sat.i64.f64", [operands[index]], INT64)
    return _call_at(builder, address, arguments)


def emit(builder: ir.IRBuilder, operation: str, operands: list[ir.Value], value: float) -> ir.Value:
    """Emit the instructions for one step, and return the value of its result."""
    if operation in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[operation])(*operands)
    if operation in _COMPARISONS:
        return _as_float(builder, builder.fcmp_ordered(_COMPARISONS[operation], *operands))
    if operation in _EMITTERS:
        return _EMITTERS[operation](builder, *operands)
    if operation in _IN_LLVM:
        return lanes.call_llvm(builder, _IN_LLVM[operation], *operands)
    if operation == "whole_power":
        return _whole_power(builder, operands[0], int(value))
    if operation == "call":
        return _call_compiled(builder, operands, int(value))
    if operation.startswith(special.PREFIX) or operation in _IN_SCIPY:
        return _special(builder, operation.removeprefix(special.PREFIX), operands)
    # What remains is in the C library, which has asin for arcsin, and so on.
    return _call_named(builder, operation.replace("arc", "a"), operands, FLOAT)
