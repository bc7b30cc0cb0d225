"""Each elementary step on intervals, for many boxes at once.

Rounding to the nearest float never reverses an order. So for +, −, ×, ÷ and √ the ends need no
widening to hold what the machine code will calculate. Other functions may be out by a few units in
the last place, and are widened by more than that.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ad_mesa.compiler.codegen import special
from ad_mesa.compiler.tracing.expressions import Step

ROUNDING = 1e-14
_TINY = 1e-300  # the engine's exp is 0 a little before the smallest floats
GAMMA_LOWEST_AT = 1.4616321449683623


class Interval(NamedTuple):
    """A value lies from `low` to `high`; or it is NaN, which it can only be where `may_be_nan`."""

    low: Any
    high: Any
    may_be_nan: Any = np.False_


ANYTHING = Interval(np.float64(-np.inf), np.float64(np.inf), np.True_)


def _hull(values: list[Any], may_be_nan: Any) -> Interval:
    return Interval(
        functools.reduce(np.fmin, values), functools.reduce(np.fmax, values), may_be_nan
    )


def widened(x: Interval, low: float = -np.inf, high: float = np.inf) -> Interval:
    """With room for rounding, within a function's range. An end at 0 stays there."""
    lowest = x.low * (1 - np.copysign(ROUNDING, x.low))
    highest = x.high * (1 + np.copysign(ROUNDING, x.high))
    return Interval(np.fmax(lowest, low), np.fmin(highest, high), x.may_be_nan)


def _endless(x: Interval) -> Any:
    return np.isinf(x.low) | np.isinf(x.high)


def _holds_zero(x: Interval) -> Any:
    return (x.low <= 0) & (x.high >= 0)


def chosen(condition: Any, yes: Interval, no: Interval) -> Interval:
    """One interval or the other, box by box."""
    return Interval(*(np.where(condition, *pair) for pair in zip(yes, no, strict=True)))


def _add(a: Interval, b: Interval) -> Interval:
    opposite_infinities = np.isnan(a.low + b.high) | np.isnan(a.high + b.low)
    return Interval(
        a.low + b.low, a.high + b.high, a.may_be_nan | b.may_be_nan | opposite_infinities
    )


def negative(x: Interval) -> Interval:
    """−x."""
    return Interval(-x.high, -x.low, x.may_be_nan)


def multiply(a: Interval, b: Interval) -> Interval:
    """a·b."""
    products = [a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high]
    undefined = (_holds_zero(a) & _endless(b)) | (_holds_zero(b) & _endless(a))
    if undefined.any():  # beside 0·∞ lie products that are 0
        products = [np.where(np.isnan(each), 0.0, each) for each in products]
    return _hull(products, a.may_be_nan | b.may_be_nan | undefined)


def _divide(a: Interval, b: Interval) -> Interval:
    quotients = [a.low / b.low, a.low / b.high, a.high / b.low, a.high / b.high]
    undefined = _endless(a) & _endless(b)
    result = _hull(quotients, a.may_be_nan | b.may_be_nan)
    unknown = _holds_zero(b) | undefined
    return chosen(unknown, ANYTHING, result) if unknown.any() else result


def absolute(x: Interval) -> Interval:
    """|x|."""
    nearest = np.maximum(np.maximum(x.low, -x.high), 0.0)
    return Interval(nearest, np.maximum(-x.low, x.high), x.may_be_nan)


def whole_power(x: Interval, exponent: int) -> Interval:
    """By the same multiplications as in the machine code."""
    one = np.float64(1.0)
    base = x if exponent % 2 else absolute(x)
    low, high = (math.prod([end] * abs(exponent), start=one) for end in base[:2])
    power = Interval(low, high, x.may_be_nan)
    return power if exponent >= 0 else _divide(Interval(one, one), power)


def _power(base: Interval, exponent: Interval) -> Interval:
    """A negative base gives NaN, unless the exponent can be a whole number."""
    sizes = absolute(base)
    whole = np.floor(exponent.high) >= exponent.low
    signed = (base.low <= 0) & whole
    result = _hull(
        [size**each for size in sizes[:2] for each in exponent[:2]],
        base.may_be_nan | exponent.may_be_nan | (base.low < 0),
    )
    low = np.where(signed & ((base.low < 0) | (exponent.low < 0)), -result.high, result.low)
    # NaN to the power 0 is 1, and so is 1 to the power NaN.
    one = np.where(base.may_be_nan | exponent.may_be_nan, 1.0, np.nan)
    return widened(Interval(np.fmin(low, one), np.fmax(result.high, one), result.may_be_nan))


def _monotone(
    function: Callable[[Any], Any],
    domain: tuple[float, float] = (-np.inf, np.inf),
    values: tuple[float, float] = (-np.inf, np.inf),
    exact: bool = False,
) -> Callable[[Interval], Interval]:
    def on_interval(x: Interval) -> Interval:
        ends = [function(np.minimum(np.maximum(end, domain[0]), domain[1])) for end in x[:2]]
        result = _hull(ends, x.may_be_nan | (x.low < domain[0]) | (x.high > domain[1]))
        return result if exact else widened(result, *values)

    return on_interval


def _exp(x: Interval) -> Interval:
    low, high, _ = widened(Interval(np.exp(x.low), np.exp(x.high)))
    low = np.where(x.low >= 0, np.fmax(np.fmin(low, 1e307), 1.0), low * (low > _TINY))
    high = np.where(x.high <= 0, np.fmin(high, 1.0), np.where(high > 1e307, np.inf, high))
    return Interval(low, high, x.may_be_nan)


def _passes(x: Interval, point: float, period: float) -> Any:
    """Whether a point, or one a whole number of periods from it, may lie within the interval."""
    low, high, _ = widened(Interval((x.low - point) / period, (x.high - point) / period))
    return np.floor(high + ROUNDING) >= np.ceil(low - ROUNDING)


def _wave(function: Callable[[Any], Any], crest: float) -> Callable[[Interval], Interval]:
    def on_interval(x: Interval) -> Interval:
        ends = widened(_hull([function(x.low), function(x.high)], False), -1.0, 1.0)
        low = np.where(_passes(x, crest + math.pi, 2 * math.pi), -1.0, ends.low)
        high = np.where(_passes(x, crest, 2 * math.pi), 1.0, ends.high)
        return Interval(low, high, x.may_be_nan | _endless(x))

    return on_interval


def _tan(x: Interval) -> Interval:
    return chosen(_passes(x, math.pi / 2, math.pi), ANYTHING, _monotone(np.tan)(x))


def _from_scipy(name: str) -> Callable[[Any], Any]:
    def function(x: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(x)

    return function


def _gamma(name: str) -> Callable[[Interval], Interval]:
    function = _from_scipy(name)

    def on_interval(x: Interval) -> Interval:
        points = [x.low, x.high, np.clip(GAMMA_LOWEST_AT, x.low, x.high)]
        low, high, _ = _hull([function(each) for each in points], False)
        room = [1e-11 * (abs(end) + (name == "gammaln")) for end in (low, high)]
        return chosen(x.low > 0, Interval(low - room[0], high + room[1], x.may_be_nan), ANYTHING)

    return on_interval


def _remainder(a: Interval, b: Interval) -> Interval:
    may_be_nan = a.may_be_nan | b.may_be_nan | _endless(a) | _holds_zero(b)
    rests = a.low % b.low, a.high % b.low
    one_period = (b.low == b.high) & (a.high - a.low < abs(b.low)) & (rests[0] < rests[1])
    whole = Interval(np.minimum(b.low, 0.0), np.maximum(b.high, 0.0), may_be_nan)
    return chosen(
        one_period | ((b.low == b.high) & (a.low == a.high)), Interval(*rests, may_be_nan), whole
    )


def _floor_divide(a: Interval, b: Interval) -> Interval:
    low, high, may_be_nan = widened(_divide(a, b))
    return Interval(np.floor(low - _TINY), np.floor(high), may_be_nan | _endless(a))


def _truth(surely: Any, possibly: Any) -> Interval:
    return Interval(surely * 1.0, possibly * 1.0)


def _comparison(holds: Callable[[Any, Any], Any]) -> Callable[[Interval, Interval], Interval]:
    return lambda a, b: _truth(
        holds(a.high, b.low) & ~(a.may_be_nan | b.may_be_nan), holds(a.low, b.high)
    )


def _equal(a: Interval, b: Interval) -> Interval:
    surely = (a.low == b.high) & (a.high == b.low) & ~(a.may_be_nan | b.may_be_nan)
    return _truth(surely, (a.low <= b.high) & (b.low <= a.high))


def _maximum(a: Interval, b: Interval) -> Interval:
    return Interval(
        np.maximum(a.low, b.low), np.maximum(a.high, b.high), a.may_be_nan | b.may_be_nan
    )


def _max(a: Interval, b: Interval) -> Interval:
    """Python's, which gives the first if the second is NaN."""
    larger = _maximum(a, b)
    return Interval(np.where(b.may_be_nan, a.low, larger.low), larger.high, a.may_be_nan)


def _mirrored(rule: Callable[[Interval, Interval], Interval]) -> Callable[..., Interval]:
    return lambda a, b: negative(rule(negative(a), negative(b)))


def where(condition: Interval, yes: Interval, no: Interval) -> Interval:
    """Both sides, where the condition is undecided."""
    low, high = np.minimum(yes.low, no.low), np.maximum(yes.high, no.high)
    both = Interval(low, high, yes.may_be_nan | no.may_be_nan)
    return chosen(condition.low > 0, yes, chosen(condition.high > 0, both, no))


_POSITIVE = (0.0, np.inf)
_UNIT = (-1.0, 1.0)
_RULES: dict[str, Callable[..., Interval]] = {
    "add": _add,
    "subtract": lambda a, b: _add(a, negative(b)),
    "multiply": multiply,
    "divide": _divide,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "power": _power,
    "negative": negative,
    "absolute": absolute,
    "exp": _exp,
    "sqrt": _monotone(np.sqrt, _POSITIVE, exact=True),
    "log": _monotone(np.log, _POSITIVE),
    "log2": _monotone(np.log2, _POSITIVE),
    "log10": _monotone(np.log10, _POSITIVE),
    "log1p": _monotone(np.log1p, (-1.0, np.inf)),
    "expm1": _monotone(np.expm1, values=(-1.0, np.inf)),
    "cbrt": lambda x: widened(widened(_monotone(np.cbrt)(x))),
    "sin": _wave(np.sin, math.pi / 2),
    "cos": _wave(np.cos, 0.0),
    "tan": _tan,
    "arcsin": _monotone(np.arcsin, _UNIT),
    "arccos": _monotone(np.arccos, _UNIT),
    "arctan": _monotone(np.arctan, values=(-math.pi / 2, math.pi / 2)),
    "arctan2": lambda a, b: Interval(
        -np.float64(math.pi), np.float64(math.pi), a.may_be_nan | b.may_be_nan
    ),
    "sinh": _monotone(np.sinh),
    "cosh": lambda x: _monotone(np.cosh, values=(1.0, np.inf))(absolute(x)),
    "tanh": _monotone(np.tanh, values=_UNIT),
    "arcsinh": _monotone(np.arcsinh),
    "arccosh": _monotone(np.arccosh, (1.0, np.inf)),
    "arctanh": _monotone(np.arctanh, _UNIT),
    "erf": _monotone(np.vectorize(math.erf), values=_UNIT),
    "erfc": _monotone(np.vectorize(math.erfc), values=(0.0, 2.0)),
    "gamma": _gamma("gamma"),
    "lgamma": _gamma("gammaln"),
    **{
        name: _monotone(getattr(np, name), exact=True)
        for name in ("floor", "ceil", "rint", "trunc")
    },
    "less": _comparison(np.less),
    "less_equal": _comparison(np.less_equal),
    "equal": _equal,
    "and": lambda a, b: Interval(a.low * b.low, a.high * b.high),
    "or": _maximum,
    "not": lambda x: Interval(1 - x.high, 1 - x.low),
    "maximum": _maximum,
    "minimum": _mirrored(_maximum),
    "max": _max,
    "min": _mirrored(_max),
    "where": where,
}
# Of SciPy's other functions, only these are known to have a limited range.
SPECIAL_RANGES = {
    **dict.fromkeys(("betainc", "gammainc", "gammaincc", "i0e", "stdtr", "chdtr"), (0.0, 1.0)),
    **dict.fromkeys(("j0", "j1", "dawsn"), _UNIT),
}


def on_intervals(step: Step, operands: list[Interval]) -> Interval:
    """An interval that holds a step's result, whatever values its operands take in theirs."""
    if step.operation == "whole_power":
        result = whole_power(operands[0], int(step.value))
    elif step.operation in _RULES:
        result = _RULES[step.operation](*operands)
    else:
        name = step.operation.removeprefix(special.PREFIX)
        low, high = np.array(SPECIAL_RANGES.get(name, ANYTHING[:2]))
        result = Interval(low, high, np.True_)
    return Interval(np.fmax(result.low, -np.inf), np.fmin(result.high, np.inf), result.may_be_nan)
