"""How an index or a sampler reports that it disagrees with the individuals' arrays.

Each has a `verify` that rebuilds it from the arrays and compares, as msprime's simulator does
(Baumdicker et al. 2022). None of that runs unless `Engine.verify` is called.
"""

import numpy as np
from numpy.typing import ArrayLike


class InvariantError(AssertionError):
    """A derived structure disagrees with the individuals. It is always a fault in ad-mesa."""


def require(holds: ArrayLike, invariant: str) -> None:
    """Raise unless a condition holds, for every element if it is an array."""
    if not np.all(holds):
        raise InvariantError(f"It is not true that {invariant}")


def require_equal(
    kept: ArrayLike, rebuilt: ArrayLike, subject: str, error: ArrayLike = 0.0
) -> None:
    """Raise unless what the engine keeps is what has been rebuilt, to within an absolute error."""
    kept, rebuilt = np.asarray(kept, float), np.asarray(rebuilt, float)
    if kept.shape != rebuilt.shape:
        raise InvariantError(f"{subject}: the shape is {kept.shape}, and not {rebuilt.shape}")
    with np.errstate(invalid="ignore"):
        is_close = (kept == rebuilt) | (abs(kept - rebuilt) <= error)
    wrong = ~(is_close | (np.isnan(kept) & np.isnan(rebuilt)))
    if wrong.any():
        raise InvariantError(
            f"{subject}: {wrong.sum()} of {wrong.size} are wrong. The first is "
            f"{kept[wrong].flat[0]}, and should be {rebuilt[wrong].flat[0]}"
        )


def require_listed(
    subject: str, pool: np.ndarray, starts: np.ndarray, counts: np.ndarray, entries: np.ndarray
) -> None:
    """Raise unless some lists within a pool hold exactly the expected slots.

    Args:
        entries: Three rows: each slot, the list that should hold it, and its place in that list.
    """
    slots, lists, places = entries
    require_equal(counts, np.bincount(lists, minlength=len(counts)), f"The counts of {subject}")
    require((places >= 0) & (places < counts[lists]), f"each place lies within one of {subject}")
    require_equal(pool[starts[lists] + places], slots, f"The members of {subject}")
