"""What every measurement gives, and how its figures are written."""

from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

Z = 4  # a mean agrees if it lies within this many standard errors


class Finding(NamedTuple):
    """A claim, what was measured, and whether that bears it out."""

    claim: str
    measured: str
    holds: bool


def are_alike(one: Any, other: Any) -> bool:
    """Whether the means of two samples agree, within their standard errors."""
    return abs(one.mean() - other.mean()) < Z * np.hypot(stats.sem(one), stats.sem(other))


def plus_minus(values: Any, digits: int = 3) -> str:
    return f"{np.mean(values):.{digits}f} ± {stats.sem(values):.{digits}f}"


def listed(values: Any, form: str = ".2f") -> str:
    return ", ".join(f"{value:{form}}" for value in values)


def in_parallel(function: Callable[[Any], Any], cases: Iterable[Any]) -> list[Any]:
    """The function of each case, on every core."""
    with ProcessPoolExecutor() as pool:
        return list(pool.map(function, cases))
