"""NumPy's and SciPy's functions of single numbers, written in terms of elementary steps."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np

from ad_mesa.compiler.codegen import special
from ad_mesa.compiler.tracing.expressions import UntraceableError
from ad_mesa.compiler.tracing.symbols import Scalar, Symbol, apply, as_boolean, is_boolean, where

# Each of these is one step, whose operation has the function's name in NumPy or in `math`.
_ELEMENTARY = """
    absolute sqrt cbrt exp expm1 log log1p log2 log10 sin cos tan arcsin arccos arctan arctan2 sinh
    cosh tanh arcsinh arccosh arctanh floor ceil rint trunc maximum minimum erf erfc gamma lgamma
""".split()  # noqa: SIM905


def _call(name: str, *operands: Scalar) -> Scalar:
    """Record an elementary function of symbols, or evaluate it if the operands are numbers."""
    if any(isinstance(each, Symbol) for each in operands):
        return apply(name, *operands)
    return (getattr(np, name, None) or getattr(math, name))(*operands)


def _logaddexp(a: Scalar, b: Scalar) -> Scalar:
    larger = _call("maximum", a, b)
    is_tie = a == b
    at_tie = a + math.log(2)
    ratio = _call("exp", -_call("absolute", a - b))
    return where(is_tie, at_tie, larger + _call("log1p", ratio))


_FORMULAS: dict[str, Callable[..., Scalar]] = {
    **{name: functools.partial(_call, name) for name in _ELEMENTARY},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "floor_divide": operator.floordiv,
    "remainder": operator.mod,
    **dict.fromkeys(("power", "float_power"), operator.pow),
    "negative": operator.neg,
    **dict.fromkeys(("positive", "conjugate"), operator.pos),
    "fabs": abs,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "invert": operator.invert,
    "logical_and": lambda a, b: operator.and_(as_boolean(a), as_boolean(b)),
    "logical_or": lambda a, b: operator.or_(as_boolean(a), as_boolean(b)),
    "logical_not": lambda x: apply("not", as_boolean(x)),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": lambda x: abs(x) < math.inf,
    "square": lambda x: x**2,
    "reciprocal": lambda x: 1 / x,
    "exp2": lambda x: 2.0**x,
    "hypot": lambda a, b: _call("sqrt", a**2 + b**2),
    "sign": lambda x: where(x > 0, 1.0, where(x < 0, -1.0, x * 0.0)),
    "copysign": lambda x, y: where((y < 0) | (np.divide(1, y) < 0), -abs(x), abs(x)),
    "heaviside": lambda x, middle: where(x > 0, 1.0, where(x < 0, 0.0, middle + x * 0.0)),
    "clip": lambda x, low, high: _call("minimum", _call("maximum", x, low), high),
    "fmax": lambda a, b: where(a != a, b, apply("max", a, b)),
    "fmin": lambda a, b: where(a != a, b, apply("min", a, b)),
    "fmod": lambda x, y: where(x < 0, -(-x % abs(y)), x % abs(y)),
    **dict.fromkeys(("radians", "deg2rad"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda x: x * (180 / math.pi)),
    "logaddexp": _logaddexp,
    # The rest are from scipy.special.
    "expit": lambda x: 1 / (1 + _call("exp", -x)),
    "logit": lambda p: _call("log", p / (1 - p)),
    "log_expit": lambda x: -_logaddexp(0.0, -x),
    "ndtr": lambda x: 0.5 * _call("erfc", x * -math.sqrt(0.5)),
    "gammaln": functools.partial(_call, "lgamma"),
    "betaln": lambda a, b: _call("lgamma", a) + _call("lgamma", b) - _call("lgamma", a + b),
    "xlogy": lambda x, y: where(x == 0, 0.0, x * _call("log", y)),
    "exp10": lambda x: 10.0**x,
}


def formula(name: str, *operands: Scalar) -> Scalar:
    """Record the NumPy or SciPy ufunc with this name. At least one operand is a symbol."""
    if name in ("maximum", "minimum") and all(map(is_boolean, operands)):
        name = "logical_or" if name == "maximum" else "logical_and"
    if name in _FORMULAS:
        # A NumPy number would hand the operation back to NumPy, and so to this function.
        plain = (each.item() if isinstance(each, np.generic) else each for each in operands)
        return _FORMULAS[name](*plain)
    if special.address_of(name, len(operands)) is None:
        raise UntraceableError(f"it calls {name}")
    return apply(special.PREFIX + name, *operands)
