"""Find a rigorous upper bound on a traced kernel, over a box of traits.

Intervals overstate a range wherever one value is used twice, as z is in z·exp(−z). So the range of
each such value is subdivided until the bound is close, by the Moore–Skelboe branch and bound
(Skelboe 1974). Values at sample points only decide when to stop, and never become the bound.
"""

import collections

import numpy as np

from ad_mesa.compiler.intervals.arithmetic import Interval
from ad_mesa.compiler.intervals.enclosing import Encloser
from ad_mesa.compiler.tracing.expressions import Expression
from ad_mesa.compiler.tracing.symbols import BOOLEAN_OPERATIONS
from ad_mesa.engine.state.tables import BOUND_ROUNDING
from ad_mesa.support.types import Floats

_CLOSE_ENOUGH = 1.05  # A box is finished once its bound is within this factor of a known value.
_PIECES = 4
_MAX_ROUNDS = 12
_MAX_BOXES = 1024
_POINTS = 64
_INDIVISIBLE = ("constant", *BOOLEAN_OPERATIONS)


class KernelBounder:
    """Bounds one kernel, whose two input vectors have the lengths in `sizes`."""

    def __init__(self, expression: Expression, sizes: tuple[int, ...]):
        self._encloser = Encloser(expression)
        steps = expression.steps
        uses = collections.Counter(operand for step in steps for operand in step.operands)
        self._shared = [k for k in uses if uses[k] > 1 and steps[k].operation not in _INDIVISIBLE]
        # Sample points are fixed fractions of the box: at corners, inside, and with equal traits.
        fractions = np.random.default_rng(0).random((2, max(sizes), _POINTS))
        fractions[:, :, : _POINTS // 2] = np.rint(fractions[:, :, : _POINTS // 2])
        fractions[1, :, ::4] = fractions[0, :, ::4]
        self._fractions = np.vstack([fractions[0, : sizes[0]], fractions[1, : sizes[1]]])

    @np.errstate(all="ignore")
    def __call__(self, low: Floats, high: Floats) -> float:
        """Bound α over a box of both individuals' traits, or give infinity unless α ≥ 0 there."""
        traits = [Interval(*bounds) for bounds in zip(low, high, strict=True)]
        whole = self._encloser.intervals(traits, {})
        lowest, highest, _ = whole[self._encloser.result]
        divisible = [k for k in self._shared if 0 < whole[k].high - whole[k].low < np.inf]
        if divisible:
            points = low[:, None] + self._fractions * (high - low)[:, None]
            at_points = [Interval(each, each) for each in points]
            seen = self._encloser.intervals(at_points, {})[self._encloser.result]
            if np.min(seen.high) >= -BOUND_ROUNDING * highest:
                ranges = np.array([whole[k][:2] for k in divisible])
                reached = float(np.max(seen.low))
                lowest, highest = self._refine(traits, divisible, ranges, reached)
        return float(highest) if lowest >= -BOUND_ROUNDING * highest / 2 else np.inf

    @np.errstate(all="ignore")
    def between(self, *bounds: tuple[Floats, Floats]) -> Floats:
        """The two ends of α over many boxes at once, without subdividing. They may be ±∞."""
        found = self._encloser.intervals([Interval(*each) for each in bounds], {})
        low, high, _ = found[self._encloser.result]
        ends = np.empty((2, *np.broadcast_shapes(*(each.shape for each, _ in bounds))))
        ends[0] = np.fmax(low, -np.inf)
        ends[1] = np.fmin(high, np.inf)
        return ends

    def _refine(
        self, traits: list[Interval], shared: list[int], ranges: Floats, reached: float
    ) -> tuple[float, float]:
        """Return a lower and an upper bound. `reached` is a value that the kernel attains."""
        boxes = ranges[:, :, None]  # The axes are: shared step, low or high, box.
        widths = ranges[:, 1:] - ranges[:, :1]
        lowest, highest = np.inf, -np.inf  # These cover the boxes that are finished.
        for rounds_left in range(_MAX_ROUNDS, -1, -1):
            limits = {k: Interval(*bounds) for k, bounds in zip(shared, boxes, strict=True)}
            found = self._encloser.intervals(traits, limits)
            low, high, _, _ = np.broadcast_arrays(*found[self._encloser.result], boxes[0, 0])
            reached = max(reached, low.max())
            loose = (high > _CLOSE_ENOUGH * reached) | (low < -BOUND_ROUNDING * reached / 2)
            if not rounds_left or _PIECES * loose.sum() > _MAX_BOXES:
                loose[:] = False
            lowest = min(lowest, low[~loose].min(initial=np.inf))
            highest = max(highest, high[~loose].max(initial=-np.inf))
            if not loose.any():
                break
            boxes = np.array([np.broadcast_arrays(*found[k][:2], low)[:2] for k in shared])
            boxes = _subdivided(boxes[:, :, loose], widths)
        return lowest, highest


def _subdivided(boxes: Floats, widths: Floats) -> Floats:
    """Split each box along the step whose interval has shrunk least, relative to `widths`."""
    boxes = np.repeat(boxes, _PIECES, axis=2)
    columns = np.arange(boxes.shape[2])
    across = ((boxes[:, 1] - boxes[:, 0]) / widths).argmax(axis=0)
    low, high = boxes[across, 0, columns], boxes[across, 1, columns]
    for end in (0, 1):
        fraction = (columns % _PIECES + end) / _PIECES
        boxes[across, end, columns] = np.where(fraction == 1, high, low + fraction * (high - low))
    return boxes
