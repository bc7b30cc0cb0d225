"""Wrapped traits. Each circle is cut where it is emptiest, and is then analysed as a line."""

from dataclasses import replace
from typing import Any

import numpy as np

from ad_mesa.analysis.lineages.trees import BranchTree
from ad_mesa.recording.tables import Circles, Sample
from ad_mesa.support.types import Floats

_WINDOWS = 40  # a stretch that holds this share of everyone, inverted, measures the emptiness
_STILL_EMPTY = 0.4  # of the emptiest: a cut stays in its own stretch while that is so long
_MOST_VALUES = 20_000


def _cut(values: Floats, period: float, last: float | None) -> float:
    """The middle of a gap. It stays in the gap of the `last` cut for as long as it can."""
    origin = 0.0 if last is None else last
    ordered = np.sort((values[:: 1 + len(values) // _MOST_VALUES] - origin) % period)
    n = len(ordered)
    reach = 1 + n // _WINDOWS
    extended = np.concatenate([ordered, ordered[:reach] + period])
    lengths = extended[reach:] - ordered
    start = int(lengths.argmax())
    if last is not None and lengths[n - reach :].max() >= _STILL_EMPTY * lengths[start]:
        start = n - reach + int(lengths[n - reach :].argmax())
    gap = start + int(np.diff(extended[start : start + reach + 1]).argmax())
    middle = (extended[gap] + extended[gap + 1]) / 2
    return origin + (middle + period / 2) % period - period / 2


class Unwrapper:
    """Lays one population out along lines, sample after sample, so that clusters move smoothly."""

    def __init__(self, circles: Circles):
        self._periods = {k: each[1] - each[0] for k, each in enumerate(circles) if each}
        self._cuts: dict[int, float] = {}

    def __call__(self, traits: Floats) -> Floats:
        """Choose the cuts for these traits, and lay them out."""
        for k, period in self._periods.items() if len(traits) else ():
            self._cuts[k] = _cut(traits[:, k], period, self._cuts.get(k))
        return self.shifted(traits)

    def shifted(self, traits: Floats) -> Floats:
        """Traits along the last axis, moved by whole periods to lie after the present cuts."""
        for k, cut in self._cuts.items():
            traits = traits.copy()
            traits[..., k] -= self._periods[k] * np.floor((traits[..., k] - cut) / self._periods[k])
        return traits


def wrap_traits(traits: Floats, circles: Circles) -> Floats:
    """Traits along the last axis, back within their bounds."""
    for k, circle in enumerate(circles):
        if circle:
            traits = traits.copy()
            traits[..., k] = circle[0] + (traits[..., k] - circle[0]) % (circle[1] - circle[0])
    return traits


def moments_of(traits: Floats, circles: Circles) -> tuple[Floats, Floats]:
    """Means and variances. On a circle: the mean direction, and the shorter way from it."""
    if not len(traits):
        return np.full(traits.shape[1], np.nan), np.full(traits.shape[1], np.nan)
    means = traits.mean(axis=0)
    variances = traits.var(axis=0)
    for k, circle in enumerate(circles):
        if circle:
            period = circle[1] - circle[0]
            turns = traits[:, k] / period
            mean = np.angle(np.exp(2j * np.pi * turns).sum()) / (2 * np.pi)
            means[k] = mean * period
            variances[k] = np.mean(np.square((turns - mean + 0.5) % 1 - 0.5)) * period**2
    return wrap_traits(means, circles), variances


class OnCircles:
    """A tracker for a species with wrapped traits."""

    def __init__(self, tracker: Any, circles: Circles):
        self._tracker = tracker
        self._circles = circles
        self._unwrapper = Unwrapper(circles)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._tracker, name)

    def add(self, sample: Sample) -> None:
        """Take in the next sample."""
        traits = self._unwrapper(sample.traits)
        self._tracker.reframe(self._unwrapper.shifted)
        self._tracker.add(sample._replace(traits=traits))

    def tree(self) -> BranchTree:
        """The tables for all that has been seen."""
        tree = self._tracker.tree()
        columns = [f"trait_{k}" for k in range(len(self._circles))]
        tables = {name: getattr(tree, name).copy() for name in ("branches", "paths", "events")}
        for table in tables.values():
            table[columns] = wrap_traits(table[columns].to_numpy(float), self._circles)
        return replace(tree, **tables)
