"""exp and log, inlined and accurate to rounding, on lanes or on plain numbers.

The C library's versions take one number at a time, which would make every row scalar.
"""

import math

from llvmlite import ir

from ad_mesa.engine.simd.lanes import INT, VECTOR, WIDTH, call_llvm, operation

# ln 2 in two parts. The first has so few bits that multiplying it by an exponent is exact.
_LN2_HIGH = 6.93147180369123816490e-01
_LN2_LOW = 1.90821492927058770002e-10
# Adding this rounds to an integer and leaves that integer, as a biased exponent, in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
# A Chebyshev fit of exp(r) on |r| ≤ ln(2)/2, highest power first, with an error of 1.3e-17.
_EXP_SERIES = (
    2.510038549551032e-08,
    2.7620088445409746e-07,
    2.7557268459997064e-06,
    2.4801521295954376e-05,
    0.00019841269863053618,
    0.0013888888917213717,
    0.008333333333330062,
    0.04166666666662413,
    0.16666666666666669,
    0.5000000000000001,
    1.0,
    1.0,
)
_EXP2_MINUS_SERIES = tuple(c * (-math.log(2)) ** (11 - k) for k, c in enumerate(_EXP_SERIES))
# log(m) = s·Σ 2·s²ᵏ/(2k + 1) with s = (m − 1)/(m + 1), and |s| ≤ 0.172.
_LOG_SERIES = tuple(2 / (2 * k + 1) for k in range(9, -1, -1))
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def _like(kind: ir.Type, value: float) -> ir.Value:
    return ir.Constant(kind, [value] * WIDTH if isinstance(kind, ir.VectorType) else value)


def _integers(x: ir.Value) -> ir.Type:
    return ir.VectorType(INT, WIDTH) if x.type == VECTOR else INT


def _polynomial(builder: ir.IRBuilder, series: tuple[float, ...], x: ir.Value) -> ir.Value:
    """Horner's rule on the odd and the even powers apart, which halves the latency."""
    square = builder.fmul(x, x)
    halves = []
    for half in (series[0::2], series[1::2]):
        value = _like(x.type, half[0])
        for coefficient in half[1:]:
            value = call_llvm(builder, "fmuladd", value, square, _like(x.type, coefficient))
        halves.append(value)
    return call_llvm(builder, "fmuladd", halves[0], x, halves[1])


def _clamp(builder: ir.IRBuilder, x: ir.Value, sign: str, limit: float) -> ir.Value:
    edge = _like(x.type, limit)
    return builder.select(builder.fcmp_ordered(sign, edge, x), edge, x)  # NaN passes through


def _power_of_two(builder: ir.IRBuilder, shifted: ir.Value) -> ir.Value:
    integers = _integers(shifted)
    exponent = builder.shl(builder.bitcast(shifted, integers), _like(integers, 52))
    return builder.bitcast(exponent, shifted.type)


def emit_exp(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """exp(x) = 2ᵏ·exp(r). It is 0 below −708.7 and infinite above 709.4."""
    x = _clamp(builder, x, ">", -709.0)
    x = _clamp(builder, x, "<", 709.7)
    rounder = _like(x.type, _ROUNDER)
    shifted = call_llvm(builder, "fmuladd", x, _like(x.type, 1 / math.log(2)), rounder)
    k = builder.fsub(shifted, rounder)
    for part in (_LN2_HIGH, _LN2_LOW):
        x = call_llvm(builder, "fmuladd", k, _like(x.type, -part), x)
    return builder.fmul(_polynomial(builder, _EXP_SERIES, x), _power_of_two(builder, shifted))


def _exp2_minus(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """2⁻ˣ for x ≥ −1024, in fewer steps than `exp`. Kernels are scaled to use it."""
    x = _clamp(builder, x, "<", 1023.0)
    rounder = _like(x.type, _ROUNDER)
    shifted = builder.fsub(rounder, x)
    rest = builder.fadd(x, builder.fsub(shifted, rounder))
    fraction = _polynomial(builder, _EXP2_MINUS_SERIES, rest)
    return builder.fmul(fraction, _power_of_two(builder, shifted))


def _log(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """log(x) = k·ln 2 + log(m), for finite x from 2.3e-308 up. Callers keep to that range."""
    kind = x.type
    integers = _integers(x)
    raw = builder.bitcast(x, integers)
    one = _like(kind, 1.0)
    shift = _like(integers, 52)
    exponent = builder.ashr(builder.sub(raw, _like(integers, _SQRT_HALF_BITS)), shift)
    m = builder.bitcast(builder.sub(raw, builder.shl(exponent, shift)), kind)
    s = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
    result = builder.fmul(s, _polynomial(builder, _LOG_SERIES, builder.fmul(s, s)))
    k = builder.sitofp(exponent, kind)
    for part in (_LN2_LOW, _LN2_HIGH):
        result = call_llvm(builder, "fmuladd", k, _like(kind, part), result)
    return result


exp = operation(emit_exp, 1)
exp2_minus = operation(_exp2_minus, 1)
log = operation(_log, 1)
