"""Find valleys in the density of points along a line.

The density is a kernel estimate on linearly binned counts. It is searched at a series of doubling
bandwidths, in the spirit of the scale-space method of Chaudhuri and Marron (1999). All lengths are
in units of the resolution, which is the smallest bandwidth.
"""

import math

import numpy as np

from ad_mesa.support.compiling import compile_entry, compile_inner
from ad_mesa.support.types import Booleans, Floats

DEPTH = 0.5  # a valley is below this share of the lower of the peaks on its two sides
_MOST_BINS = 1024
_MARGIN = 6
_BASE_EVIDENCE = 4.0  # chosen so that about one unimodal sample in 300 shows a valley
_WEIGHTS = np.array([1.0, 4.0, 6.0, 4.0, 1.0]) / 16  # a binomial filter, of variance 1
_EMPTY_WINDOWS = 3.0  # an empty valley is about this many smoothing windows wide


@compile_inner
def _zeros(size: int) -> Floats:
    """Here and below, a plain loop replaces a NumPy function that is slow to compile."""
    result = np.empty(size)
    for index in range(size):
        result[index] = 0.0
    return result


@compile_inner
def _extent(values: Floats) -> tuple[float, float]:
    low = math.inf
    high = -math.inf
    for value in values:
        low = min(low, value)
        high = max(high, value)
    return low, high


@compile_inner
def _moments(values: Floats, low: float, high: float) -> tuple[float, float]:
    """The mean and the standard deviation of the values from `low` to `high`."""
    count = 0
    total = 0.0
    for value in values:
        if low <= value <= high:
            count += 1
            total += value
    mean = total / count
    squares = 0.0
    for value in values:
        if low <= value <= high:
            squares += (value - mean) * (value - mean)
    return mean, math.sqrt(squares / count)


@compile_inner
def _coarsened(density: Floats) -> Floats:
    """The same density on every second bin."""
    result = _zeros((len(density) + 1) // 2)
    for index in range(len(result)):
        result[index] = 2 * density[2 * index]
    return result


@compile_inner
def _density(values: Floats, low: float, high: float, width: float) -> Floats:
    """Bin the values from `low` to `high`, and smooth to a standard deviation of √5 bins.

    The bin with index `_MARGIN` lies at `low`.
    """
    counts = _zeros(int((high - low) / width) + 2)
    for value in values:
        if low <= value <= high:
            position = (value - low) / width
            index = np.uint64(position)
            fraction = position - index
            counts[index] += 1 - fraction
            counts[index + np.uint64(1)] += fraction
    return _smoothed(_smoothed(counts, 1), 2)


@compile_inner
def _smoothed(density: Floats, stride: int) -> Floats:
    """Smooth with a standard deviation of `stride` bins, adding 2·`stride` bins at each end."""
    result = _zeros(len(density) + 4 * stride)
    for k in range(5):
        shifted = result[k * stride :]
        for index in range(len(density)):
            shifted[index] += _WEIGHTS[k] * density[index]
    return result


@compile_inner
def _evidence(peak: float, valley: float) -> float:
    """The G statistic (twice the log likelihood ratio) against equal Poisson rates."""
    if valley == 0.0:
        return 2 * peak * math.log(1 + _EMPTY_WINDOWS)
    mean = (peak + valley) / 2
    return 2 * (peak * math.log(peak / mean) + valley * math.log(valley / mean))


@compile_inner
def _best_valley(
    density: Floats, window: float, first: float, last: float, needed: float
) -> tuple[float, float]:
    """Find the bin from `first` to `last` with the most evidence of being a valley.

    Returns:
        The bin and its evidence, which is `needed` if no bin has more. Among several empty runs of
        bins between the same peaks, the bin is the middle of the longest.
    """
    highest_after = _zeros(len(density) + 1)
    for index in range(len(density) - 1, -1, -1):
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


@compile_inner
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
        density = _smoothed(_coarsened(density), 2)
        start -= 4 * width
        variance = variance / 4 + 4
    return 0.0, 0.0


@compile_inner
def _find_valley(values: Floats, tries: int, first: float, last: float) -> tuple[float, float]:
    """Find a valley between `first` and `last` that is too deep for sampling noise.

    Returns:
        Its place, and its evidence as a multiple of that needed. Both are 0 if there is no valley.
    """
    low, high = _extent(values)
    while True:
        place, strength = _search(values, low, high, first, last, tries)
        span = high - low
        if strength > 0 or span * math.sqrt(5) <= _MOST_BINS:
            return place, strength
        # The bins were coarser than the resolution, perhaps because of a few distant outliers.
        mean, deviation = _moments(values, low, high)
        low = max(low, mean - 4 * deviation)
        high = min(high, mean + 4 * deviation)
        if high - low > span / 2:
            return 0.0, 0.0


@compile_entry
def _mark_below(points: Floats, directions: Floats, between: Floats, below: Booleans) -> None:
    n, d = points.shape
    best_strength = 0.0
    for index in range(len(directions)):
        projection = _zeros(n)
        for k in range(d):
            weight = directions[index, k]
            if weight != 0.0:
                for row in range(n):
                    projection[row] += weight * points[row, k]
        first, last = between[index, 0], between[index, 1]
        place, strength = _find_valley(projection, len(directions), first, last)
        if strength > best_strength:
            best_strength = strength
            for row in range(n):
                below[row] = projection[row] < place


def split_at_valley(points: Floats, directions: Floats, between: Floats) -> Booleans:
    """Mark the points below the most significant valley along any of the directions.

    If there is no valley, no point is marked.

    Args:
        between: For each direction, the first and the last place where the valley may lie.
    """
    below = np.zeros(len(points), bool)
    _mark_below(points, directions, between, below)
    return below


@compile_entry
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
        peak = min(_extent(density[: index + 1])[1], _extent(density[index:])[1])
        if density[index] < best_share * peak:
            best_place = start + index * width
            best_share = density[index] / peak
    return best_place, best_share
