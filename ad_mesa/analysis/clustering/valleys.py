"""Find valleys in the density of points along a line.

The density is a kernel estimate on linearly binned counts. It is searched at a series of doubling
bandwidths, in the spirit of the scale-space method of Chaudhuri and Marron (1999). All lengths are
in units of the resolution, which is the smallest bandwidth.
"""

import math

import numpy as np

from ad_mesa.support.caching import cached_njit
from ad_mesa.support.types import Booleans, Floats

DEPTH = 0.5  # a valley is below this share of the lower of the peaks on its two sides
_MOST_BINS = 1024
_MARGIN = 6
_BASE_EVIDENCE = 4.0  # chosen so that about one unimodal sample in 300 shows a valley
_WEIGHTS = np.array([1.0, 4.0, 6.0, 4.0, 1.0]) / 16  # a binomial filter, of variance 1
_EMPTY_WINDOWS = 3.0  # an empty valley is about this many smoothing windows wide


@cached_njit
def _density(values: Floats, low: float, high: float, width: float) -> Floats:
    """Bin the values from `low` to `high`, and smooth to a standard deviation of √5 bins.

    The bin with index `_MARGIN` lies at `low`.
    """
    counts = np.zeros(int((high - low) / width) + 2)
    for value in values:
        if low <= value <= high:
            position = (value - low) / width
            index = np.uint64(position)
            fraction = position - index
            counts[index] += 1 - fraction
            counts[index + np.uint64(1)] += fraction
    return _smoothed(_smoothed(counts, 1), 2)


@cached_njit
def _smoothed(density: Floats, stride: int) -> Floats:
    """Smooth with a standard deviation of `stride` bins, adding 2·`stride` bins at each end."""
    result = np.zeros(len(density) + 4 * stride)
    for k in range(5):
        shifted = result[k * stride :]
        for index in range(len(density)):
            shifted[index] += _WEIGHTS[k] * density[index]
    return result


@cached_njit
def _evidence(peak: float, valley: float) -> float:
    """The G statistic (twice the log likelihood ratio) against equal Poisson rates."""
    if valley == 0.0:
        return 2 * peak * math.log(1 + _EMPTY_WINDOWS)
    mean = (peak + valley) / 2
    return 2 * (peak * math.log(peak / mean) + valley * math.log(valley / mean))


@cached_njit
def _best_valley(
    density: Floats, window: float, first: float, last: float, needed: float
) -> tuple[float, float]:
    """Find the bin from `first` to `last` with the most evidence of being a valley.

    Returns:
        The bin and its evidence, which is `needed` if no bin has more. Among several empty runs of
        bins between the same peaks, the bin is the middle of the longest.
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
    """Double the bandwidth until a valley stands out from the noise. Returns as `_find_valley`.

    To allow for multiple testing, the evidence needed grows with the logarithm of the number of
    places tested, on all the `tries` lines together. It also grows with the logarithm of the number
    of values, since a larger population has larger families, whose members are not independent.
    """
    width = max(1 / math.sqrt(5), (high - low) / _MOST_BINS)
    density = _density(values, low, high, width)
    start = low - _MARGIN * width
    variance = 5.0  # of the smoothing so far, in bins squared
    while 3 * math.sqrt(variance) * width < high - low:
        window = math.sqrt(2 * math.pi * variance)  # a clone's count is its peak height × window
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
    """Find a valley between `first` and `last` that is too deep for sampling noise.

    Returns:
        Its place, and its evidence as a multiple of that needed. Both are 0 if there is no valley.
    """
    low = values.min()
    high = values.max()
    while True:
        place, strength = _search(values, low, high, first, last, tries)
        span = high - low
        if strength > 0 or span * math.sqrt(5) <= _MOST_BINS:
            return place, strength
        # The bins were coarser than the resolution, perhaps because of a few distant outliers.
        inside = values[(low <= values) & (values <= high)]
        low = max(low, inside.mean() - 4 * inside.std())
        high = min(high, inside.mean() + 4 * inside.std())
        if high - low > span / 2:
            return 0.0, 0.0


@cached_njit
def split_at_valley(points: Floats, directions: Floats, between: Floats) -> Booleans:
    """Mark the points below the most significant valley along any of the directions.

    If there is no valley, no point is marked.

    Args:
        between: For each direction, the first and the last place where the valley may lie.
    """
    n, d = points.shape
    below = np.zeros(n, np.bool_)
    projection = np.empty(n)
    best_strength = 0.0
    for index in range(len(directions)):
        projection[:] = 0.0
        for k in range(d):
            weight = directions[index, k]
            if weight != 0.0:
                for row in range(n):
                    projection[row] += weight * points[row, k]
        first, last = between[index, 0], between[index, 1]
        place, strength = _find_valley(projection, len(directions), first, last)
        if strength > best_strength:
            below = projection < place
            best_strength = strength
    return below


@cached_njit
def dip_between(values: Floats, one: float, other: float) -> tuple[float, float]:
    """Find the deepest dip in the density between `one` and `other`, significant or not.

    Returns:
        Its place, and its density as a share of the lower of the peaks on its two sides. The share
        is 1 if there is no dip.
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
