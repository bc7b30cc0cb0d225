"""A rigorous bound on a traced kernel, over a box of traits.

Intervals overstate a range wherever one value is used twice, as z is in z·exp(−z). So the range of
each such value is cut into pieces, for as long as that is worth while (Moore and Skelboe's branch
and bound). Values at points only say when to stop: they never become the bound.
"""

import collections

import numpy as np

from ad_mesa.compiler.intervals.arithmetic import Interval
from ad_mesa.compiler.intervals.enclosing import Encloser
from ad_mesa.compiler.tracing.expressions import Expression
from ad_mesa.compiler.tracing.symbols import BOOLEAN_OPERATIONS
from ad_mesa.engine.layout import BOUND_ROUNDING
from ad_mesa.support.types import Floats

_CLOSE_ENOUGH = 1.05
_PIECES = 4
_MOST_ROUNDS = 12
_MOST_BOXES = 1024
_POINTS = 64


class KernelBounder:
    """Bounds one kernel, whose two individuals have these numbers of traits."""

    def __init__(self, expression: Expression, sizes: tuple[int, ...]):
        self._encloser = Encloser(expression)
        steps = expression.steps
        uses = collections.Counter(operand for step in steps for operand in step.operands)
        self._shared = [
            number
            for number, count in uses.items()
            if count > 1 and steps[number].operation not in ("constant", *BOOLEAN_OPERATIONS)
        ]
        # Fixed shares of the way across the box: at corners, inside, and with equal traits.
        shares = np.random.default_rng(0).random((2, max(sizes), _POINTS))
        shares[:, :, : _POINTS // 2] = np.rint(shares[:, :, : _POINTS // 2])
        shares[1, :, ::4] = shares[0, :, ::4]
        self._shares = np.vstack([shares[0, : sizes[0]], shares[1, : sizes[1]]])

    @np.errstate(all="ignore")
    def __call__(self, low: Floats, high: Floats) -> float:
        """The bound for a box of both individuals' traits; infinite unless 0 ≤ α is proved."""
        traits = [Interval(*ends) for ends in zip(low, high, strict=True)]
        whole = self._encloser.intervals(traits, {})
        lowest, highest, _ = whole[self._encloser.result]
        cuttable = [k for k in self._shared if 0 < whole[k].high - whole[k].low < np.inf]
        if cuttable:
            points = low[:, None] + self._shares * (high - low)[:, None]
            at_points = [Interval(each, each) for each in points]
            seen = self._encloser.intervals(at_points, {})[self._encloser.result]
            if np.min(seen.high) >= -BOUND_ROUNDING * highest:
                ranges = np.array([whole[k][:2] for k in cuttable])
                lowest, highest = self._cut(traits, cuttable, ranges, np.max(seen.low))
        return float(highest) if lowest >= -BOUND_ROUNDING * highest / 2 else np.inf

    @np.errstate(all="ignore")
    def between(self, *ends: tuple[Floats, Floats]) -> Floats:
        """Bounds for many boxes at once, with no cutting. Infinite where nothing is known."""
        found = self._encloser.intervals([Interval(*each) for each in ends], {})
        highest = np.nan_to_num(found[self._encloser.result].high, nan=np.inf, posinf=np.inf)
        return highest + np.zeros(np.broadcast_shapes(*(low.shape for low, _ in ends)))

    def _cut(
        self, traits: list[Interval], shared: list[int], ranges: Floats, reached: float
    ) -> tuple[float, float]:
        """The lowest and the highest value. `reached` is a value that the kernel takes."""
        boxes = ranges[:, :, None]  # shared step, end, box
        widths = ranges[:, 1:] - ranges[:, :1]
        lowest, highest = np.inf, -np.inf  # over the boxes that are done with
        for rounds_left in range(_MOST_ROUNDS, -1, -1):
            limits = {k: Interval(*ends) for k, ends in zip(shared, boxes, strict=True)}
            found = self._encloser.intervals(traits, limits)
            low, high, _, _ = np.broadcast_arrays(*found[self._encloser.result], boxes[0, 0])
            reached = max(reached, low.max())
            loose = (high > _CLOSE_ENOUGH * reached) | (low < -BOUND_ROUNDING * reached / 2)
            if not rounds_left or _PIECES * loose.sum() > _MOST_BOXES:
                loose[:] = False
            lowest = min(lowest, low[~loose].min(initial=np.inf))
            highest = max(highest, high[~loose].max(initial=-np.inf))
            if not loose.any():
                break
            boxes = np.array([np.broadcast_arrays(*found[k][:2], low)[:2] for k in shared])
            boxes = _pieces(boxes[:, :, loose], widths)
        return lowest, highest


def _pieces(boxes: Floats, widths: Floats) -> Floats:
    """Each box, cut across the step that has kept the largest share of its whole width."""
    boxes = np.repeat(boxes, _PIECES, axis=2)
    columns = np.arange(boxes.shape[2])
    across = ((boxes[:, 1] - boxes[:, 0]) / widths).argmax(axis=0)
    low, high = boxes[across, 0, columns], boxes[across, 1, columns]
    for end in (0, 1):
        share = (columns % _PIECES + end) / _PIECES
        boxes[across, end, columns] = np.where(share == 1, high, low + share * (high - low))
    return boxes
