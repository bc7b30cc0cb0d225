"""Each elementary step as LLVM instructions."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ad_mesa.compiler.codegen import special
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
_IN_SCIPY = ("gamma", "cbrt")  # whose C names differ between systems


def _truth(builder: Any, condition: Any) -> Any:
    return builder.select(condition, FLOAT(1.0), FLOAT(0.0))


def _holds(builder: Any, value: Any) -> Any:
    return builder.fcmp_unordered("!=", value, FLOAT(0.0))


def _extreme(sign: str, keeps_nan: bool) -> Callable[..., Any]:
    def choose(builder: Any, first: Any, second: Any) -> Any:
        wins = builder.fcmp_ordered(sign, second, first)
        if keeps_nan:
            wins = builder.or_(wins, builder.fcmp_unordered("uno", second, second))
        return builder.select(wins, second, first)

    return choose


def _divided(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """Python's divmod, for a quotient below 2⁵³."""
    quotient = lanes.call_llvm(builder, "floor", builder.fdiv(a, b))
    rest = lanes.call_llvm(builder, "fma", builder.fneg(quotient), b, a)
    sign = lanes.call_llvm(builder, "copysign", FLOAT(1.0), b)
    rounded_up = builder.fcmp_ordered("<", builder.fmul(rest, sign), FLOAT(0.0))
    quotient = builder.fsub(quotient, _truth(builder, rounded_up))
    rest = builder.select(rounded_up, builder.fadd(rest, b), rest)
    return quotient, lanes.call_llvm(builder, "copysign", rest, b)


_OWN: dict[str, Callable[..., Any]] = {
    "negative": lambda builder, a: builder.fneg(a),
    "exp": elementary.emit_exp,  # the engine's own, which lets a row be vectorised
    "and": lambda builder, a, b: builder.fmul(a, b),
    "or": lambda builder, a, b: _truth(builder, _holds(builder, builder.fadd(a, b))),
    "not": lambda builder, a: builder.fsub(FLOAT(1.0), a),
    "where": lambda builder, test, yes, no: builder.select(_holds(builder, test), yes, no),
    "max": _extreme(">", keeps_nan=False),
    "min": _extreme("<", keeps_nan=False),
    "maximum": _extreme(">", keeps_nan=True),
    "minimum": _extreme("<", keeps_nan=True),
    "floor_divide": lambda builder, a, b: _divided(builder, a, b)[0],
    "remainder": lambda builder, a, b: _divided(builder, a, b)[1],
}


def _whole_power(builder: Any, base: Any, exponent: int) -> Any:
    product = functools.reduce(builder.fmul, [base] * abs(exponent) or [FLOAT(1.0)])
    return product if exponent >= 0 else builder.fdiv(FLOAT(1.0), product)


def _call_at(builder: Any, address: Any, arguments: list[Any]) -> Any:
    form = ir.FunctionType(FLOAT, [each.type for each in arguments])
    return builder.call(builder.inttoptr(address, form.as_pointer()), arguments)


def _opaque(builder: Any, operands: list[Any], split: int) -> Any:
    """Other machine code: its address, that of its parameters, and its two vectors end to end."""
    address, parameters = (builder.fptoui(each, INT64) for each in operands[:2])
    inputs = operands[2:]
    first = cgutils.alloca_once(builder, FLOAT, len(inputs) + 1)
    for index, value in enumerate(inputs):
        builder.store(value, builder.gep(first, [INT64(index)]))
    pointers = [builder.inttoptr(parameters, POINTER), first, builder.gep(first, [INT64(split)])]
    return _call_at(builder, address, pointers)


def _special(builder: Any, name: str, operands: list[Any]) -> Any:
    function = special.compiled_function(name, len(operands))
    address = INT64(ctypes.cast(function, ctypes.c_void_p).value)
    arguments = [*operands, ir.IntType(32)(0)]
    if name in special.COUNTS:
        form = ir.FunctionType(INT64, [FLOAT])
        convert = cgutils.get_or_insert_function(builder.module, form, "llvm.fptosi.sat.i64.f64")
        place = special.COUNTS[name]
        arguments[place] = builder.call(convert, [operands[place]])
    return _call_at(builder, address, arguments)


def emit(builder: Any, operation: str, operands: list[Any], value: float) -> Any:
    """The instructions for one step. Returns its result."""
    if operation in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[operation])(*operands)
    if operation in _COMPARISONS:
        return _truth(builder, builder.fcmp_ordered(_COMPARISONS[operation], *operands))
    if operation in _OWN:
        return _OWN[operation](builder, *operands)
    if operation in _IN_LLVM:
        return lanes.call_llvm(builder, _IN_LLVM[operation], *operands)
    if operation == "whole_power":
        return _whole_power(builder, operands[0], int(value))
    if operation == "call":
        return _opaque(builder, operands, int(value))
    if operation.startswith(special.PREFIX) or operation in _IN_SCIPY:
        return _special(builder, operation.removeprefix(special.PREFIX), operands)
    form = ir.FunctionType(FLOAT, [FLOAT] * len(operands))
    in_c = cgutils.get_or_insert_function(builder.module, form, operation.replace("arc", "a"))
    return builder.call(in_c, operands)
