"""Overloads of the common distributions in `scipy.stats`, frozen or not."""

import functools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ad_mesa.compiler.tracing.arrays import elementwise_map, has_symbols
from ad_mesa.compiler.tracing.expressions import UntraceableError
from ad_mesa.compiler.tracing.symbols import Symbol, where

# A symbol or a number. NumPy's functions take either, but mypy sees them return arrays.
_Value: TypeAlias = Any

_METHODS = ("pdf", "logpdf", "cdf", "logcdf", "sf", "logsf")
_LOG_ROOT_TAU = math.log(math.tau) / 2


class _Standard(NamedTuple):
    """A distribution with no shift or scale, as functions of z and its shapes within its support.

    Attributes:
        logsf: The logarithm of the survival function, where that has a formula of its own.
    """

    logpdf: Callable[..., _Value]
    cdf: Callable[..., _Value]
    sf: Callable[..., _Value]
    low: float = -math.inf
    high: float = math.inf
    logsf: Callable[..., _Value] | None = None


def _times_log(factor: _Value, z: _Value) -> _Value:
    """factor·log z, which is 0 for a factor of 0."""
    return where(factor == 0, 0.0, factor * np.log(z))


def _by_hazard(log_hazard: Callable[..., _Value], cumulative: Callable[..., _Value]) -> _Standard:
    """A distribution of lifetimes, from its hazard and its cumulative hazard."""
    return _Standard(
        logpdf=lambda *given: log_hazard(*given) - cumulative(*given),
        cdf=lambda *given: -np.expm1(-cumulative(*given)),
        sf=lambda *given: np.exp(-cumulative(*given)),
        low=0.0,
        logsf=lambda *given: -cumulative(*given),
    )


def _lognormal_logpdf(z: _Value, s: _Value) -> _Value:
    # With the square completed, log z occurs once, so a bound holds all the way down to z = 0.
    return s**2 / 2 - (np.log(z) / s + s) ** 2 / 2 - np.log(s) - _LOG_ROOT_TAU


_GAMMA = _Standard(
    logpdf=lambda z, a: _times_log(a - 1, z) - z - special.gammaln(a),
    cdf=lambda z, a: special.gammainc(a, z),
    sf=lambda z, a: special.gammaincc(a, z),
    low=0.0,
)
_STANDARDS = {
    "norm": _Standard(
        logpdf=lambda z: -(z**2) / 2 - _LOG_ROOT_TAU,
        cdf=special.ndtr,
        sf=lambda z: special.ndtr(-z),
        logsf=lambda z: special.log_ndtr(-z),
    ),
    "logistic": _Standard(
        logpdf=lambda z: -abs(z) - 2 * np.log1p(np.exp(-abs(z))),
        cdf=special.expit,
        sf=lambda z: special.expit(-z),
    ),
    "laplace": _Standard(
        logpdf=lambda z: -abs(z) - math.log(2),
        cdf=lambda z: where(z > 0, 1 - np.exp(-z) / 2, np.exp(z) / 2),
        sf=lambda z: where(z < 0, 1 - np.exp(z) / 2, np.exp(-z) / 2),
    ),
    "cauchy": _Standard(
        logpdf=lambda z: -np.log1p(z**2) - math.log(math.pi),
        cdf=lambda z: np.arctan2(1, -z) / math.pi,
        sf=lambda z: np.arctan2(1, z) / math.pi,
    ),
    "gamma": _GAMMA,
    "erlang": _GAMMA,
    "lognorm": _Standard(
        logpdf=_lognormal_logpdf,
        cdf=lambda z, s: special.ndtr(np.log(z) / s),
        sf=lambda z, s: special.ndtr(-np.log(z) / s),
        low=0.0,
        logsf=lambda z, s: special.log_ndtr(-np.log(z) / s),
    ),
    "expon": _by_hazard(lambda z: 0.0, lambda z: z),
    "rayleigh": _by_hazard(np.log, lambda z: z**2 / 2),
    "weibull_min": _by_hazard(lambda z, c: np.log(c) + _times_log(c - 1, z), lambda z, c: z**c),
    "gompertz": _by_hazard(lambda z, c: np.log(c) + z, lambda z, c: c * np.expm1(z)),
    "uniform": _Standard(lambda z: 0.0, lambda z: z, lambda z: 1 - z, 0.0, 1.0),
    "beta": _Standard(
        logpdf=lambda z, a, b: (
            _times_log(a - 1, z) + _times_log(b - 1, 1 - z) - special.betaln(a, b)
        ),
        cdf=lambda z, a, b: special.betainc(a, b, z),
        sf=lambda z, a, b: special.betainc(b, a, 1 - z),
        low=0.0,
        high=1.0,
    ),
}


def _clipped(z: _Value, standard: _Standard) -> _Value:
    z = np.maximum(z, standard.low) if standard.low > -math.inf else z
    return np.minimum(z, standard.high) if standard.high < math.inf else z


def _value(standard: _Standard, method: str, x: _Value, *parameters: _Value) -> _Value:
    """One method at one point. The parameters are the shapes, the location and the scale."""
    *shapes, location, scale = parameters
    z = (x - location) / scale
    within = _clipped(z, standard)
    if method in ("pdf", "logpdf"):
        value = standard.logpdf(within, *shapes)
        value = np.exp(value) / scale if method == "pdf" else value - np.log(scale)
        outside = 0.0 if method == "pdf" else -math.inf
        value = where(z < standard.low, outside, value) if standard.low > -math.inf else value
        value = where(z > standard.high, outside, value) if standard.high < math.inf else value
    elif method == "logsf" and standard.logsf:
        value = standard.logsf(within, *shapes)
    else:
        value = getattr(standard, method.removeprefix("log"))(within, *shapes)
        value = np.log(value) if method.startswith("log") else value
    for positive in (*shapes, scale):
        value = where(positive > 0, value, math.nan)
    return value


class _Distribution:
    """The overload of a distribution. Calling it freezes its parameters, which may be symbols."""

    def __init__(self, family: Any, *given: ArrayLike, **named: ArrayLike):
        self._family = family
        self._frozen = given, named

    def __call__(self, *given: ArrayLike, **named: ArrayLike) -> "_Distribution":
        return _Distribution(self._family, *given, **named)

    def _evaluate(self, method: str, x: ArrayLike, *given: ArrayLike, **named: ArrayLike) -> object:
        family = self._family
        if not has_symbols((x, given, tuple(named.values()))):
            return getattr(family, method)(x, *given, **named)
        names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        values = {"loc": 0.0, "scale": 1.0, **dict(zip(names, given, strict=False)), **named}
        if len(values) != len(names) or len(given) > len(names):
            raise UntraceableError(f"it gives {family.name} the wrong parameters")
        at_point = functools.partial(_value, _STANDARDS[family.name], method)
        return elementwise_map(at_point, x, *(values[name] for name in names))

    def __getattr__(self, name: str) -> object:
        given, named = self._frozen
        if name not in _METHODS:
            if any(isinstance(each, Symbol) for each in (*given, *named.values())):
                raise UntraceableError(f"it asks a distribution for its {name}")
            return getattr(self._family(*given, **named) if given or named else self._family, name)
        if given or named:
            return lambda x: self._evaluate(name, x, *given, **named)
        return functools.partial(self._evaluate, name)


def _joint_density(x: ArrayLike, mean: ArrayLike = 0.0, cov: np.ndarray | float = 1.0) -> object:
    """The overload of `scipy.stats.multivariate_normal.pdf`, for a single point."""
    offset = np.atleast_1d(np.subtract(x, 0.0 if mean is None else mean))
    if offset.shape != (max(np.size(mean), len(np.atleast_1d(cov))),):
        raise UntraceableError("it asks for the normal density at several points")
    root = np.linalg.cholesky(cov if np.ndim(cov) == 2 else np.eye(len(offset)) * cov)
    squares = np.sum((np.linalg.inv(root) @ offset) ** 2)
    return np.exp(-squares / 2) / np.prod(np.diag(root) * math.sqrt(2 * math.pi))


def _is_known(family: object) -> bool:
    """Whether this is one of SciPy's own families above, with its usual support."""
    name = type(family).__name__.removesuffix("_gen")
    return name in _STANDARDS and getattr(family, "name", None) == name


def from_statistics(value: Any) -> object:
    """The overload of a distribution, or of one of its methods; or else the value itself."""
    owner = getattr(value, "__self__", value)
    if _is_known(owner):
        overload: object = _Distribution(owner)
    elif _is_known(getattr(owner, "dist", None)):
        overload = _Distribution(owner.dist, *owner.args, **owner.kwds)
    elif type(owner).__name__ == "multivariate_normal_gen":
        overload = SimpleNamespace(pdf=_joint_density)
    elif type(owner).__name__ == "multivariate_normal_frozen":
        overload = SimpleNamespace(pdf=lambda x: _joint_density(x, owner.mean, owner.cov))
    else:
        return value
    return overload if owner is value else getattr(overload, value.__name__, value)
