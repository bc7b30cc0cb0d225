"""The distance within which individuals are not told apart, for each trait."""

import numpy as np

from ad_mesa.checks import Floats

# Where mutation does not give it, it is a share of the trait's range. Clones make the density
# lumpy at every finer scale, so where there are clones the share is larger.
_AMONG_CLONES = 1 / 400
_WITHOUT_CLONES = 1 / 2000


def sd_behind(gap: Floats) -> Floats:
    """The standard deviation of a mutational step, from the default `gap` that sources carry."""
    return gap / np.sqrt(12 * len(gap))


def resolution_of(traits: Floats, mutation_sd: Floats) -> Floats:
    """One mutational step, so that a resident and its mutants are one peak.

    For a trait that does not mutate it comes from this population's range.
    """
    if mutation_sd.all():
        return mutation_sd
    spread = np.ptp(traits, axis=0) if len(traits) else np.zeros(traits.shape[1])
    fallback = np.where(spread > 0, _AMONG_CLONES * spread, 1.0)
    return np.where(mutation_sd > 0, mutation_sd, fallback)


def guessed_mutation_sd(traits: Floats, last: Floats) -> Floats:
    """What stands in for the mutational step in a table that does not give it.

    Args:
        traits, last: Those of the whole table, and of its last moment.
    """
    if not len(traits):
        return np.zeros(traits.shape[1])
    low, high = np.quantile(traits, [0.0002, 0.9998], axis=0, method="nearest")  # less strays
    cloned = [len(np.unique(column)) < len(column) / 2 for column in last.T]
    return (high - low) * np.where(cloned, _AMONG_CLONES, _WITHOUT_CLONES)
