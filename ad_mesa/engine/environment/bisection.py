"""Close bounds on a program that uses one input twice, as a hazard uses the age.

Interval arithmetic overstates the range of such a program, by less the narrower that input's
bracket is. So the bracket is cut into *pieces*. Piece 1 is the whole, and the halves of piece k are
the pieces 2k and 2k + 1. If several inputs are divisible, they are halved in turn.
"""

import math

from numba import int64
from numba.cpython.unsafe.numbers import leading_zeros

from ad_mesa.engine.environment.enclosures import enclose
from ad_mesa.engine.simd.jit import inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.pointers import at
from ad_mesa.engine.state.arrays import Bracket, StateView
from ad_mesa.engine.state.tables import MOST_DIVISIBLE, RowSpan

_MOST_PIECES = 24
_CLOSE_ENOUGH = 1.3  # a bound within this factor of a value that the program surely reaches
# The parts of `state.pieces`: each piece's number, and its two ends; and the whole brackets.
_NUMBERS, _LOWS, _HIGHS, _WHOLE = range(0, 4 * _MOST_PIECES, _MOST_PIECES)
WORK_SIZE = _WHOLE + 2 * MOST_DIVISIBLE


@inline
def _field(state: StateView, divisible: RowSpan, k: int) -> int:
    return int64(state.numbers[divisible.start + k])


@inline
def _keep_whole(state: StateView, divisible: RowSpan, fields: Bracket) -> None:
    whole = at(state.pieces, _WHOLE)
    for k in range(divisible.stop - divisible.start):
        short_loop()
        whole[2 * k] = fields[0][_field(state, divisible, k)]
        whole[2 * k + 1] = fields[1][_field(state, divisible, k)]


@inline
def _narrow_to(state: StateView, divisible: RowSpan, fields: Bracket, piece: int) -> None:
    """Set the brackets of the divisible fields to those of a piece."""
    whole = at(state.pieces, _WHOLE)
    count = divisible.stop - divisible.start
    depth = 63 - leading_zeros(piece)
    for k in range(count):
        short_loop()
        low, high = whole[2 * k], whole[2 * k + 1]
        for level in range(k, depth, count):
            short_loop()
            middle = 0.5 * (low + high)
            is_upper = (piece >> (depth - 1 - level)) & 1
            low = middle if is_upper else low
            high = high if is_upper else middle
        fields[0][_field(state, divisible, k)] = low
        fields[1][_field(state, divisible, k)] = high


@inner
def close_bounds(
    state: StateView,
    steps: tuple[int, int],
    divisible: RowSpan,
    fields: Bracket,
    environment: Bracket,
    threshold: float,
) -> tuple[float, float]:
    """Enclose the last of some steps, by branch and bound (Skelboe 1974). An unknown end is ±∞.

    Args:
        threshold: If it is NaN, the aim is a close bound on the result's size. Otherwise the aim is
            to show on which side of this number the result lies.
    """
    never_inline()
    numbers, lows, highs = state.pieces, at(state.pieces, _LOWS), at(state.pieces, _HIGHS)
    ends = at(state.intervals, 2 * (steps[1] - 1))
    _keep_whole(state, divisible, fields)
    numbers[_NUMBERS] = 1.0
    count = 1
    worst = 0
    reached = 0.0
    low = high = 0.0
    while count < _MOST_PIECES:
        parent = int64(numbers[worst])
        for side in range(2):
            short_loop()
            place = count if side else worst
            numbers[place] = 2 * parent + side
            _narrow_to(state, divisible, fields, 2 * parent + side)
            enclose(state.steps, steps[0], steps[1], state.intervals, fields, environment)
            is_known = ends[0] <= ends[1]
            lows[place] = ends[0] if is_known else -math.inf
            highs[place] = ends[1] if is_known else math.inf
            reached = max(reached, max(lows[place], -highs[place]))
        count += 1
        low, high = math.inf, -math.inf
        greatest = -math.inf  # how far the worst piece is from the aim
        is_ever_below = False  # whether a whole piece lies below the threshold
        for place in range(count):
            short_loop()
            is_ever_below |= highs[place] < threshold
            low, high = min(low, lows[place]), max(high, highs[place])
            excess = max(highs[place], -lows[place]) - _CLOSE_ENOUGH * reached
            if threshold == threshold:
                excess = min(highs[place] - threshold, threshold - lows[place])
            if excess > greatest:
                greatest, worst = excess, place
        if greatest <= 0.0 or (is_ever_below and reached > threshold):
            break
    _narrow_to(state, divisible, fields, 1)
    return low, high
