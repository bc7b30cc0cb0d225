"""Checks on users' arguments. Each error names the parameter, its value and what is allowed."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.support.types import Floats


def is_number(value: object) -> TypeGuard[float]:
    """Return whether `value` is a real number. `True` and `False` do not count."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def number(
    name: str,
    value: object,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    strict: bool = False,
) -> float:
    """Return `value` as a finite float in [low, high], or in (low, high] if `strict`."""
    if not is_number(value):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    if value < low or (strict and value == low):
        raise ValueError(f"{name} must be {'above' if strict else 'at least'} {low:g}, not {value}")
    if value > high:
        raise ValueError(f"{name} must be at most {high:g}, not {value}")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return `value` as a finite float above zero."""
    return number(name, value, low=0, strict=True)


def count(name: str, value: object, *, low: int = 0) -> int:
    """Return `value` as an int of at least `low`. A whole float such as 1e6 is accepted."""
    if not number(name, value, low=low).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value}")
    assert is_number(value)
    return int(value)  # of the original, since a float cannot hold every large integer


def array(name: str, value: object, *, ndim: tuple[int, ...]) -> Floats:
    """Return `value` as a new read-only array, if it is finite and `ndim` lists its rank."""
    try:
        if np.iscomplexobj(np.asarray(value)):
            raise TypeError("complex numbers are not allowed")
        result = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from None
    if result.ndim not in ndim:
        axes = " or ".join(map(str, ndim))
        raise ValueError(f"{name} must have {axes} axes, but has shape {result.shape}")
    finite = np.isfinite(result)
    if not finite.all():
        where = np.argwhere(~finite)[0].tolist()
        place = f" at index {where}" if where else ""
        raise ValueError(f"{name} must be finite, but holds {result[tuple(where)]}{place}")
    result.flags.writeable = False
    return result


def trait_table(name: str, value: ArrayLike, dimension: int | None = None) -> Floats:
    """Return traits as an (N, d) array.

    A flat list stands for N individuals with one trait each. But if its length equals a given
    `dimension`, it stands for one individual.
    """
    table = array(name, value, ndim=(0, 1, 2))
    if table.ndim < 2:
        table = table.reshape(-1, dimension if dimension and table.size in (0, dimension) else 1)
    if table.shape[1] == 0 or dimension not in (None, table.shape[1]):
        raise ValueError(
            f"{name} has shape {np.shape(value)}, but needs one row per individual "
            f"and {dimension or 'one or more'} trait column(s)"
        )
    return table


def choice(name: str, value: object, options: Iterable[str]) -> str:
    """Return `value` if it is one of `options`, or raise an error that suggests the nearest."""
    known = list(options)
    if isinstance(value, str) and value in known:
        return value
    close = difflib.get_close_matches(str(value).lower(), known, n=1, cutoff=0.5)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(known) or 'none'}")
