"""Wrapped traits. Each circle is cut at its emptiest place, and then treated as a line."""

import numpy as np

from ad_mesa.recording.tables import Circles
from ad_mesa.support.types import Floats

# The emptiest place is in the longest arc that holds 1/_WINDOWS of the individuals.
_WINDOWS = 40
# A cut stays in its present arc while that is at least this share of the longest.
_STILL_EMPTY = 0.4
_MOST_VALUES = 20_000


def _cut(values: Floats, period: float, last: float | None) -> float:
    """Where to cut a circle: in the middle of a gap, and near the `last` cut if possible."""
    origin = 0.0 if last is None else last
    ordered = np.sort((values[:: 1 + len(values) // _MOST_VALUES] - origin) % period)
    n = len(ordered)
    window = 1 + n // _WINDOWS
    extended = np.concatenate([ordered, ordered[:window] + period])
    lengths = extended[window:] - ordered
    start = int(lengths.argmax())
    if last is not None and lengths[n - window :].max() >= _STILL_EMPTY * lengths[start]:
        start = n - window + int(lengths[n - window :].argmax())
    gap = start + int(np.diff(extended[start : start + window + 1]).argmax())
    middle = (extended[gap] + extended[gap + 1]) / 2
    return origin + (middle + period / 2) % period - period / 2


class Unwrapper:
    """Unwraps the traits of successive samples, so that no cluster jumps by a period."""

    def __init__(self, circles: Circles):
        self._periods = {k: each[1] - each[0] for k, each in enumerate(circles) if each}
        self._cuts: dict[int, float] = {}

    def __call__(self, traits: Floats) -> Floats:
        """Choose the cuts for a new sample, and return its unwrapped traits."""
        for k, period in self._periods.items() if len(traits) else ():
            self._cuts[k] = _cut(traits[:, k], period, self._cuts.get(k))
        return self.shifted(traits)

    def shifted(self, traits: Floats) -> Floats:
        """Shift traits by whole periods into the interval that begins at the present cut."""
        for k, cut in self._cuts.items():
            traits = traits.copy()
            traits[..., k] -= self._periods[k] * np.floor((traits[..., k] - cut) / self._periods[k])
        return traits


def wrap_traits(traits: Floats, circles: Circles) -> Floats:
    """Bring unwrapped traits back within their bounds. The last axis runs over the traits."""
    for k, circle in enumerate(circles):
        if circle:
            traits = traits.copy()
            traits[..., k] = circle[0] + (traits[..., k] - circle[0]) % (circle[1] - circle[0])
    return traits


def moments_of(traits: Floats, circles: Circles) -> tuple[Floats, Floats]:
    """The mean and the variance of each trait.

    For a wrapped trait these are the circular mean, and the mean square of the shorter arc to it.
    """
    if not len(traits):
        return np.full(traits.shape[1], np.nan), np.full(traits.shape[1], np.nan)
    means = np.add.reduce(traits) / len(traits)  # as `mean` and `var` do, in a quarter of the time
    variances = np.add.reduce(np.square(traits - means)) / len(traits)
    for k, circle in enumerate(circles):
        if circle:
            period = circle[1] - circle[0]
            turns = traits[:, k] / period
            mean = np.angle(np.exp(2j * np.pi * turns).sum()) / (2 * np.pi)
            means[k] = mean * period
            variances[k] = np.mean(np.square((turns - mean + 0.5) % 1 - 0.5)) * period**2
    return wrap_traits(means, circles), variances
