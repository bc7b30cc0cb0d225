"""Valleys in the density of points along a line.

Lengths here are in units of the resolution, which is the finest smoothing that is ever used.
"""

import math

import numpy as np

from ad_mesa.support.caching import cached_njit
from ad_mesa.support.types import Floats

DEPTH = 0.5  # a valley is below this share of the lower of the peaks on its two sides
_MOST_BINS = 1024
_MARGIN = 6
_BASE_EVIDENCE = 4.0  # with it, about one random cloud in 300 shows a valley
_WEIGHTS = np.array([1.0, 4.0, 6.0, 4.0, 1.0]) / 16  # its variance is one tap squared
_EMPTY_WINDOWS = 3.0  # an empty valley is known to be about this many times as wide as a window


@cached_njit
def _density(values: Floats, low: float, high: float, width: float) -> Floats:
    """The values from `low` to `high` in bins, smoothed to a standard deviation of √5 bins.

    Bin `_MARGIN` lies at `low`.
    """
    counts = np.zeros(int((high - low) / width) + 2)
    for value in values:
        if low <= value <= high:
            position = (value - low) / width
            index = np.uint64(position)
            beyond = position - index
            counts[index] += 1 - beyond
            counts[index + np.uint64(1)] += beyond
    return _smoothed(_smoothed(counts, 1), 2)


@cached_njit
def _smoothed(density: Floats, tap: int) -> Floats:
    """The density, spread by a standard deviation of `tap` bins, and 2·`tap` longer at each end."""
    result = np.zeros(len(density) + 4 * tap)
    for k in range(5):
        shifted = result[k * tap :]
        for index in range(len(density)):
            shifted[index] += _WEIGHTS[k] * density[index]
    return result


@cached_njit
def _evidence(peak: float, valley: float) -> float:
    """Twice the log likelihood ratio against two Poisson counts having one rate."""
    if valley == 0.0:
        return 2 * peak * math.log(1 + _EMPTY_WINDOWS)
    mean = (peak + valley) / 2
    return 2 * (peak * math.log(peak / mean) + valley * math.log(valley / mean))


@cached_njit
def _best_valley(
    density: Floats, window: float, first: float, last: float, needed: float
) -> tuple[float, float]:
    """The bin from `first` to `last` with the most evidence of being a valley, and that evidence.

    The evidence is `needed` if none has more. Of several empty stretches between the same
    peaks, it is the middle of the longest.
    """
    highest_after = density.copy()
    for index in range(len(density) - 2, -1, -1):
        highest_after[index] = max(density[index], highest_after[index + 1])
    highest_before = 0.0
    best_place = 0.0
    best_evidence = needed
    best_run = 0
    run = 0
    for index in range(len(density)):
        highest_before = max(highest_before, density[index])
        peak = min(highest_before, highest_after[index])
        run = run + 1 if density[index] == 0.0 else 0
        could_win = 2 * window * peak * math.log(1 + _EMPTY_WINDOWS) >= best_evidence
        if first <= index <= last and density[index] < DEPTH * peak and could_win:
            evidence = _evidence(window * peak, window * density[index])
            if evidence > best_evidence or (evidence == best_evidence and run > best_run):
                best_place = index - max(run - 1, 0) / 2
                best_evidence = evidence
                best_run = run
    return best_place, best_evidence


@cached_njit
def _search(
    values: Floats, low: float, high: float, first: float, last: float, tries: int
) -> tuple[float, float]:
    """Smooth more and more, until a valley stands out from the noise.

    The evidence needed grows with the logarithm of the number of places where noise could have made
    one, along all the lines that the caller `tries`. It grows with that of the number of values
    too, since a larger population has larger families, which come and go together.
    """
    width = max(1 / math.sqrt(5), (high - low) / _MOST_BINS)
    density = _density(values, low, high, width)
    start = low - _MARGIN * width
    variance = 5.0  # of the smoothing so far, in bins squared
    while 3 * math.sqrt(variance) * width < high - low:
        window = math.sqrt(2 * math.pi * variance)  # by which a clone's peak is its number
        places = min((high - low) / (window * width), len(values)) * tries
        needed = 2 * math.log(places) + math.log(len(values)) + _BASE_EVIDENCE
        span = (first - start) / width, (last - start) / width
        place, evidence = _best_valley(density, window, span[0], span[1], needed)
        if evidence > needed:
            return start + place * width, evidence / needed
        width *= 2
        density = _smoothed(2 * density[::2], 2)
        start -= 4 * width
        variance = variance / 4 + 4
    return 0.0, 0.0


@cached_njit
def _find_valley(values: Floats, tries: int, first: float, last: float) -> tuple[float, float]:
    """A valley between `first` and `last` that is too deep for sampling noise.

    Returns:
        Where it lies, and its evidence as a multiple of what is needed; or 0 if there is none.
    """
    low = values.min()
    high = values.max()
    while True:
        place, strength = _search(values, low, high, first, last, tries)
        span = high - low
        if strength > 0 or span * math.sqrt(5) <= _MOST_BINS:
            return place, strength
        # The bins were coarser than the resolution, perhaps for the sake of a few far strays.
        inside = values[(low <= values) & (values <= high)]
        low = max(low, inside.mean() - 4 * inside.std())
        high = min(high, inside.mean() + 4 * inside.std())
        if high - low > span / 2:
            return 0.0, 0.0


@cached_njit
def split_at_valley(points: Floats, directions: Floats, between: Floats) -> np.ndarray:
    """Who lies below the valley with the most evidence along any direction; no one, if none has.

    Args:
        between: For each direction, the first and the last place where the valley may lie.
    """
    n, d = points.shape
    below = np.zeros(n, np.bool_)
    line = np.empty(n)
    most = 0.0
    for index in range(len(directions)):
        line[:] = 0.0
        for k in range(d):
            weight = directions[index, k]
            if weight != 0.0:
                for row in range(n):
                    line[row] += weight * points[row, k]
        place, strength = _find_valley(line, len(directions), between[index, 0], between[index, 1])
        if strength > most:
            below = line < place
            most = strength
    return below


@cached_njit
def dip_between(values: Floats, one: float, other: float) -> tuple[float, float]:
    """The lowest density between two places, `one` below `other`, whether or not it is noise.

    Returns:
        Where it lies, and its share of the lower of the peaks on its two sides. That is 1 if the
        density has no dip there.
    """
    distance = other - one
    width = max(1.0, distance / 8) / math.sqrt(5)
    low = one - distance / 2 - 6 * width
    high = other + distance / 2 + 6 * width
    density = _density(values, low, high, width)
    start = low - _MARGIN * width
    best_place = (one + other) / 2
    best_share = 1.0
    for index in range(int((one - start) / width) + 1, int((other - start) / width) + 1):
        peak = min(density[: index + 1].max(), density[index:].max())
        if density[index] < best_share * peak:
            best_place = start + index * width
            best_share = density[index] / peak
    return best_place, best_share
