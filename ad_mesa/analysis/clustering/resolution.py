"""The resolution of clustering: for each trait, the distance below which individuals are alike."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.support.types import Floats

# If the mutational step is zero or unknown, the resolution is a share of the trait's range. Clones
# make the density lumpy at fine scales, so the share is larger in a population that has them.
_AMONG_CLONES = 1 / 400
_WITHOUT_CLONES = 1 / 2000
_OF_ROUNDING = 0.6  # this share of the unit of rounded data smooths their grid away


def mutation_sd_from_gap(gap: ArrayLike) -> Floats:
    """The standard deviation σ of a mutational step, from a species' `gap`, which is √(12·d)·σ."""
    gaps = np.asarray(gap, float)
    return gaps / math.sqrt(12 * len(gaps))


def fewest_in_a_peak(n: int) -> float:
    """The least size of a peak among `n` individuals.

    Short-lived families drift away from any cloud, and the size of the largest grows as log N.
    """
    return 2 * math.log(max(n, 1)) - 1


def _trimmed_range(traits: Floats, n: int) -> Floats:
    """Each trait's range without its tails, which hold too few for a peak among `n`."""
    share = min(max(fewest_in_a_peak(n) - 1, 0) / n, 0.1) / 2
    ordered = np.sort(traits, axis=0)
    low, high = (ordered[round(each * (len(traits) - 1))] for each in (share, 1 - share))
    return np.where(high > low, high - low, ordered[-1] - ordered[0])


def resolution_of(traits: Floats, gap: ArrayLike) -> Floats:
    """The resolution for a sample of a species with this `gap`.

    It is one mutational step, so that a resident and its mutants form one peak. For a trait that
    does not mutate, it is a share of the sample's range.
    """
    mutation_sd = mutation_sd_from_gap(gap)
    if mutation_sd.all():
        return mutation_sd
    spread = _trimmed_range(traits, len(traits)) if len(traits) else 0 * mutation_sd
    fallback = np.where(spread > 0, _AMONG_CLONES * spread, 1.0)
    return np.where(mutation_sd > 0, mutation_sd, fallback)


def guessed_mutation_sd(traits: Floats, last: Floats) -> Floats:
    """A substitute for the mutational step, for a table that does not state it.

    Args:
        traits: The traits of all the table's rows.
        last: The traits at the table's last moment.
    """
    if not len(last):
        return np.zeros(traits.shape[1])
    spreads = _trimmed_range(traits, len(last))
    return np.array(list(map(_guess, last.T, spreads)))


def _guess(values: Floats, spread: float) -> float:
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) >= len(values) / 2:
        return _WITHOUT_CLONES * spread
    gaps = np.diff(levels)
    # Both rounded data and evenly spaced morphs lie on a grid, but only the data have thin tails.
    on_a_grid = len(levels) > 5 and np.isclose(np.median(gaps), gaps.min())
    if on_a_grid and counts.min() < fewest_in_a_peak(len(values)) < counts.max():
        return max(gaps.min() * _OF_ROUNDING, _AMONG_CLONES * spread)
    return _AMONG_CLONES * spread
