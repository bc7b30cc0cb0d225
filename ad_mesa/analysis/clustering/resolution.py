"""The distance within which individuals are not told apart, for each trait."""

import math

import numpy as np

from ad_mesa.support.types import Floats

# Where mutation does not give it, it is a share of the trait's range. Clones make the density
# lumpy at every finer scale, so where there are clones the share is larger.
_AMONG_CLONES = 1 / 400
_WITHOUT_CLONES = 1 / 2000
_OF_ROUNDING = 0.6  # of the unit to which values were rounded: enough to smooth its grid away


def sd_behind(gap: Floats) -> Floats:
    """The standard deviation of a mutational step, from the default `gap` that sources carry."""
    return gap / np.sqrt(12 * len(gap))


def fewest_in_a_peak(n: int) -> float:
    """Families stray from any cloud and soon die out, and the largest grows as the log of N."""
    return 2 * math.log(max(n, 1)) - 1


def _trimmed_range(traits: Floats, n: int) -> Floats:
    """Each trait's range, less what is too few for a peak at either end of a population of `n`."""
    share = min(max(fewest_in_a_peak(n) - 1, 0) / n, 0.1) / 2
    low, high = np.quantile(traits, [share, 1 - share], axis=0, method="nearest")
    return np.where(high > low, high - low, np.ptp(traits, axis=0))


def resolution_of(traits: Floats, mutation_sd: Floats) -> Floats:
    """One mutational step, so that a resident and its mutants are one peak.

    For a trait that does not mutate it comes from this population's range.
    """
    if mutation_sd.all():
        return mutation_sd
    spread = _trimmed_range(traits, len(traits)) if len(traits) else 0 * mutation_sd
    fallback = np.where(spread > 0, _AMONG_CLONES * spread, 1.0)
    return np.where(mutation_sd > 0, mutation_sd, fallback)


def guessed_mutation_sd(traits: Floats, last: Floats) -> Floats:
    """What stands in for the mutational step in a table that does not give it.

    Args:
        traits, last: Those of the whole table, and of its last moment.
    """
    if not len(last):
        return np.zeros(traits.shape[1])
    spreads = _trimmed_range(traits, len(last))
    return np.array(
        [_guess(column, spread) for column, spread in zip(last.T, spreads, strict=True)]
    )


def _guess(values: Floats, spread: float) -> float:
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) >= len(values) / 2:
        return _WITHOUT_CLONES * spread
    gaps = np.diff(levels)
    # Rounded measurements lie on a grid, as evenly spaced morphs do; but they thin out into tails.
    on_a_grid = len(levels) > 5 and np.isclose(np.median(gaps), gaps.min())
    if on_a_grid and counts.min() < fewest_in_a_peak(len(values)) < counts.max():
        return max(gaps.min() * _OF_ROUNDING, _AMONG_CLONES * spread)
    return _AMONG_CLONES * spread
