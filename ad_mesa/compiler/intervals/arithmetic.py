"""Interval arithmetic (Moore 1966) for each elementary step, on many boxes at once.

Rounding to the nearest float never reverses an order. So for +, −, ×, ÷ and √ the endpoints need no
widening to contain what the machine code will calculate. Other functions may be wrong by a few
units in the last place, and their intervals are widened by more than that.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ad_mesa.compiler.codegen import special
from ad_mesa.compiler.tracing.expressions import Step
from ad_mesa.compiler.tracing.tables import Table
from ad_mesa.engine import ranges
from ad_mesa.support.types import Booleans

# One value for each box, or a single value for all boxes.
Endpoint: TypeAlias = NDArray[np.floating] | float
Flag: TypeAlias = Booleans | np.bool_ | bool
_Function: TypeAlias = Callable[[Endpoint], Endpoint]

ROUNDING = 1e-14  # An inexact function is widened by this relative error.
SPECIAL_ROUNDING = 1e-10  # Those of scipy.special are widened by this.
_TINY = 1e-300  # The engine's exp underflows to 0 a little above the smallest float.
GAMMA_LOWEST_AT = 1.4616321449683623


class Interval(NamedTuple):
    """A value lies from `low` to `high`. Where `may_be_nan` is set, it may also be NaN."""

    low: Endpoint
    high: Endpoint
    may_be_nan: Flag = np.False_


ANYTHING = Interval(np.float64(-np.inf), np.float64(np.inf), np.True_)


def _hull(values: list[Endpoint], may_be_nan: Flag) -> Interval:
    """Return the smallest interval that contains all the values, ignoring any NaN."""
    low, high = functools.reduce(np.fmin, values), functools.reduce(np.fmax, values)
    return Interval(low, high, may_be_nan)


def widened(x: Interval, low: float = -np.inf, high: float = np.inf) -> Interval:
    """Widen an interval for rounding, but not beyond `low` and `high`. An endpoint of 0 stays."""
    lowest = x.low * (1 - np.copysign(ROUNDING, x.low))
    highest = x.high * (1 + np.copysign(ROUNDING, x.high))
    return Interval(np.fmax(lowest, low), np.fmin(highest, high), x.may_be_nan)


def _any_nan(a: Interval, b: Interval) -> np.ndarray:
    return np.logical_or(a.may_be_nan, b.may_be_nan)


def _is_unbounded(x: Interval) -> Flag:
    return np.isinf(x.low) | np.isinf(x.high)


def _contains_zero(x: Interval) -> Flag:
    return (x.low <= 0) & (x.high >= 0)


def _select(condition: Flag, yes: Interval, no: Interval) -> Interval:
    """For each box, take `yes` if the condition holds and otherwise `no`."""
    return Interval(*(np.where(condition, *pair) for pair in zip(yes, no, strict=True)))


def _add(a: Interval, b: Interval) -> Interval:
    undefined = np.isnan(a.low + b.high) | np.isnan(a.high + b.low)  # ∞ − ∞
    return Interval(a.low + b.low, a.high + b.high, _any_nan(a, b) | undefined)


def negative(x: Interval) -> Interval:
    """Enclose −x."""
    return Interval(-x.high, -x.low, x.may_be_nan)


def multiply(a: Interval, b: Interval) -> Interval:
    """Enclose a·b."""
    products = [a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high]
    undefined = (_contains_zero(a) & _is_unbounded(b)) | (_contains_zero(b) & _is_unbounded(a))
    if np.any(undefined):  # 0·∞ is NaN, but the products next to it are 0.
        products = [np.where(np.isnan(each), 0.0, each) for each in products]
    return _hull(products, _any_nan(a, b) | undefined)


def _divide(a: Interval, b: Interval) -> Interval:
    quotients = [a.low / b.low, a.low / b.high, a.high / b.low, a.high / b.high]
    undefined = _is_unbounded(a) & _is_unbounded(b)
    result = _hull(quotients, _any_nan(a, b))
    unknown = _contains_zero(b) | undefined
    return _select(unknown, ANYTHING, result) if np.any(unknown) else result


def absolute(x: Interval) -> Interval:
    """Enclose |x|."""
    nearest = np.maximum(np.maximum(x.low, -x.high), 0.0)
    return Interval(nearest, np.maximum(-x.low, x.high), x.may_be_nan)


def whole_power(x: Interval, exponent: int) -> Interval:
    """Enclose an integer power, by the same multiplications as the machine code makes."""
    one = np.float64(1.0)
    base = x if exponent % 2 else absolute(x)
    low, high = (math.prod([end] * abs(exponent), start=one) for end in base[:2])
    power = Interval(low, high, x.may_be_nan)
    return power if exponent >= 0 else _divide(Interval(one, one), power)


def _power(base: Interval, exponent: Interval) -> Interval:
    """Enclose a power. A negative base gives NaN, unless the exponent can be an integer."""
    sizes = absolute(base)
    whole = np.floor(exponent.high) >= exponent.low
    signed = (base.low <= 0) & whole
    corners = [size**each for size in sizes[:2] for each in exponent[:2]]
    result = _hull(corners, _any_nan(base, exponent) | (base.low < 0))
    low = np.where(signed & ((base.low < 0) | (exponent.low < 0)), -result.high, result.low)
    # NaN to the power 0 is 1, and so is 1 to the power NaN.
    one = np.where(_any_nan(base, exponent), 1.0, np.nan)
    return widened(Interval(np.fmin(low, one), np.fmax(result.high, one), result.may_be_nan))


def _monotone(
    function: _Function,
    domain: tuple[float, float] = (-np.inf, np.inf),
    values: tuple[float, float] = (-np.inf, np.inf),
    exact: bool = False,
) -> Callable[[Interval], Interval]:
    """Make the rule for a monotone function, given its domain and the range of its values."""

    def on_interval(x: Interval) -> Interval:
        images = [function(np.minimum(np.maximum(end, domain[0]), domain[1])) for end in x[:2]]
        result = _hull(images, x.may_be_nan | (x.low < domain[0]) | (x.high > domain[1]))
        return result if exact else widened(result, *values)

    return on_interval


def _exp(x: Interval) -> Interval:
    low, high, _ = widened(Interval(np.exp(x.low), np.exp(x.high)))
    low = np.where(x.low >= 0, np.fmax(np.fmin(low, 1e307), 1.0), low * (low > _TINY))
    high = np.where(x.high <= 0, np.fmin(high, 1.0), np.where(high > 1e307, np.inf, high))
    return Interval(low, high, x.may_be_nan)


def _contains_phase(x: Interval, point: float, period: float) -> Flag:
    """Whether the interval may contain point + k·period for some integer k."""
    low, high, _ = widened(Interval((x.low - point) / period, (x.high - point) / period))
    return np.floor(high + ROUNDING) >= np.ceil(low - ROUNDING)


def _sinusoid(function: _Function, crest: float) -> Callable[[Interval], Interval]:
    def on_interval(x: Interval) -> Interval:
        endpoints = widened(_hull([function(x.low), function(x.high)], False), -1.0, 1.0)
        low = np.where(_contains_phase(x, crest + math.pi, 2 * math.pi), -1.0, endpoints.low)
        high = np.where(_contains_phase(x, crest, 2 * math.pi), 1.0, endpoints.high)
        return Interval(low, high, x.may_be_nan | _is_unbounded(x))

    return on_interval


def _tan(x: Interval) -> Interval:
    return _select(_contains_phase(x, math.pi / 2, math.pi), ANYTHING, _monotone(np.tan)(x))


def _gamma(name: str) -> Callable[[Interval], Interval]:
    def on_interval(x: Interval) -> Interval:
        import scipy.special

        function = getattr(scipy.special, name)
        points = [x.low, x.high, np.clip(GAMMA_LOWEST_AT, x.low, x.high)]
        low, high, _ = _hull([function(each) for each in points], False)
        error = [1e-11 * (np.abs(end) + (name == "gammaln")) for end in (low, high)]
        return _select(x.low > 0, Interval(low - error[0], high + error[1], x.may_be_nan), ANYTHING)

    return on_interval


def _remainder(a: Interval, b: Interval) -> Interval:
    may_be_nan = _any_nan(a, b) | _is_unbounded(a) | _contains_zero(b)
    remainders = a.low % b.low, a.high % b.low
    is_short = a.high - a.low < np.abs(b.low)
    one_period = (b.low == b.high) & is_short & (remainders[0] < remainders[1])
    whole = Interval(np.minimum(b.low, 0.0), np.maximum(b.high, 0.0), may_be_nan)
    is_point = (b.low == b.high) & (a.low == a.high)
    return _select(one_period | is_point, Interval(*remainders, may_be_nan), whole)


def _floor_divide(a: Interval, b: Interval) -> Interval:
    low, high, may_be_nan = widened(_divide(a, b))
    return Interval(np.floor(low - _TINY), np.floor(high), may_be_nan | _is_unbounded(a))


def _boolean(surely: Flag, possibly: Flag) -> Interval:
    return Interval(surely * 1.0, possibly * 1.0)


def _comparison(holds: np.ufunc) -> Callable[[Interval, Interval], Interval]:
    return lambda a, b: _boolean(holds(a.high, b.low) & ~_any_nan(a, b), holds(a.low, b.high))


def _equal(a: Interval, b: Interval) -> Interval:
    surely = (a.low == b.high) & (a.high == b.low) & ~_any_nan(a, b)
    return _boolean(surely, (a.low <= b.high) & (b.low <= a.high))


def _maximum(a: Interval, b: Interval) -> Interval:
    return Interval(np.maximum(a.low, b.low), np.maximum(a.high, b.high), _any_nan(a, b))


def _max(a: Interval, b: Interval) -> Interval:
    """Enclose Python's `max`, which returns its first argument if the second is NaN."""
    larger = _maximum(a, b)
    return Interval(np.where(b.may_be_nan, a.low, larger.low), larger.high, a.may_be_nan)


def _mirrored(rule: Callable[[Interval, Interval], Interval]) -> Callable[..., Interval]:
    return lambda a, b: negative(rule(negative(a), negative(b)))


def where(condition: Interval, yes: Interval, no: Interval) -> Interval:
    """Enclose a choice. Where the condition is undecided, the result covers both branches."""
    low, high = np.minimum(yes.low, no.low), np.maximum(yes.high, no.high)
    both = Interval(low, high, yes.may_be_nan | no.may_be_nan)
    return _select(condition.low > 0, yes, _select(condition.high > 0, both, no))


def _lookup(table: Table, row: Interval, column: Interval) -> Interval:
    ends = [np.where(each.may_be_nan, np.nan, end) for each in (row, column) for end in each[:2]]
    blocks = np.stack(np.broadcast_arrays(*ends), axis=-1).astype(float)
    results = np.empty((blocks.size // 4, 2))
    ranges.extremes_of_blocks(table.numbers, blocks.reshape(-1, 4), results)
    low, high = results.T.reshape(2, *blocks.shape[:-1])
    return Interval(low, high)


def _search(table: Table, key: Interval) -> Interval:
    highest = np.where(key.may_be_nan, np.nan, key.high)
    low, high = (np.searchsorted(table.entries[0], end, "right") for end in (key.low, highest))
    return Interval(low * 1.0, high * 1.0)


def _special(name: str, operands: list[Interval]) -> Interval:
    """Enclose a function of scipy.special."""
    import scipy.special

    lowest, highest = np.array(SPECIAL_RANGES.get(name, ANYTHING[:2]))
    anywhere = Interval(lowest, highest, np.True_)
    if name not in SPECIAL_DIRECTIONS:
        return anywhere
    sides = [
        each[:2][::sign] for each, sign in zip(operands, SPECIAL_DIRECTIONS[name], strict=True)
    ]
    low, high = (getattr(scipy.special, name)(*corner) for corner in zip(*sides, strict=True))
    may_be_nan = functools.reduce(np.logical_or, (each.may_be_nan for each in operands))
    low = np.maximum(low * (1 - np.copysign(SPECIAL_ROUNDING, low)), lowest)
    high = np.minimum(high * (1 + np.copysign(SPECIAL_ROUNDING, high)), highest)
    return _select(low <= high, Interval(low, high, may_be_nan), anywhere)


_PI = np.float64(math.pi)
_POSITIVE = (0.0, np.inf)
_UNIT = (-1.0, 1.0)
_ROUNDING_FUNCTIONS = ("floor", "ceil", "rint", "trunc")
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
    **{name: _monotone(getattr(np, name), _POSITIVE) for name in ("log", "log2", "log10")},
    "log1p": _monotone(np.log1p, (-1.0, np.inf)),
    "expm1": _monotone(np.expm1, values=(-1.0, np.inf)),
    "cbrt": lambda x: widened(widened(_monotone(np.cbrt)(x))),
    "sin": _sinusoid(np.sin, math.pi / 2),
    "cos": _sinusoid(np.cos, 0.0),
    "tan": _tan,
    "arcsin": _monotone(np.arcsin, _UNIT),
    "arccos": _monotone(np.arccos, _UNIT),
    "arctan": _monotone(np.arctan, values=(-math.pi / 2, math.pi / 2)),
    "arctan2": lambda a, b: Interval(-_PI, _PI, _any_nan(a, b)),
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
    **{name: _monotone(getattr(np, name), exact=True) for name in _ROUNDING_FUNCTIONS},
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
# Among the other functions of scipy.special, only these are known to have a bounded range.
SPECIAL_RANGES = {
    **dict.fromkeys(("betainc", "gammainc", "gammaincc", "i0e", "stdtr", "chdtr"), (0.0, 1.0)),
    **dict.fromkeys(("j0", "j1", "dawsn"), _UNIT),
}
# These are monotone in each argument throughout their domain: 1 if they rise with it, or else −1.
SPECIAL_DIRECTIONS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("erfinv", "exprel", "i1", "log_ndtr", "ndtri"), (1,)),
    **dict.fromkeys(("erfcx", "erfcinv", "exp1", "k0", "k1"), (-1,)),
    **dict.fromkeys(("gammainc", "chdtr"), (-1, 1)),
    **dict.fromkeys(("gammaincc", "chdtrc"), (1, -1)),
    "betainc": (-1, 1, 1),
}


def on_intervals(step: Step, operands: list[Interval]) -> Interval:
    """Enclose the result of a step, for all values of its operands within their intervals."""
    if step.operation == "whole_power":
        result = whole_power(operands[0], int(step.value))
    elif step.operation in _RULES:
        result = _RULES[step.operation](*operands)
    elif isinstance(step.value, Table):
        rule: Callable[..., Interval] = _lookup if step.operation == "lookup" else _search
        result = rule(step.value, *operands)
    else:
        result = _special(step.operation.removeprefix(special.PREFIX), operands)
    return Interval(np.fmax(result.low, -np.inf), np.fmin(result.high, np.inf), result.may_be_nan)
