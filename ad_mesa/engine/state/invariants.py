"""How a check says that it has failed."""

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
