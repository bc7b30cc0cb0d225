"""Evaluate a program of steps in interval arithmetic (Moore 1966).

NaN at both ends means that nothing is known, not even that the value is a number. Rounding to the
nearest float never reverses an order, so only the library's functions need widening.
"""

import math

import numpy as np

from ad_mesa.engine.environment import ranges
from ad_mesa.engine.simd.jit import inline, inner, never_inline
from ad_mesa.engine.simd.pointers import Pointer, PointerTo, at, call, floats_at, record
from ad_mesa.engine.state.arrays import Bracket, StateView
from ad_mesa.engine.state.tables import Op, RowSpan, StepRecord

Ends = tuple[float, float]
_ROUNDING = 1e-14


@inline
def _extremes(a: float, b: float, c: float, d: float) -> Ends:
    if a != a or b != b or c != c or d != d:
        return math.nan, math.nan
    return min(min(a, b), min(c, d)), max(max(a, b), max(c, d))


@inline
def _widened(ends: Ends, share: float) -> Ends:
    low, high = ends
    return low * (1 - math.copysign(share, low)), high * (1 + math.copysign(share, high))


@inline
def _passes(low: float, high: float, phase: float) -> bool:
    """Whether an angle of so many turns, or whole turns more, may lie within the interval."""
    first, last = _widened((low / math.tau - phase, high / math.tau - phase), _ROUNDING)
    return np.floor(last + _ROUNDING) >= np.ceil(first - _ROUNDING)


@inline
def _sinusoid(low: float, high: float, is_sine: bool) -> Ends:
    crest = 0.25 if is_sine else 0.0
    a = math.sin(low) if is_sine else math.cos(low)
    b = math.sin(high) if is_sine else math.cos(high)
    lowest, highest = _widened(_extremes(a, b, a, b), _ROUNDING)
    if _passes(low, high, crest + 0.5) or lowest < -1.0:
        lowest = -1.0
    if _passes(low, high, crest) or highest > 1.0:
        highest = 1.0
    return lowest, highest


@inline
def _remainder(a: float, b: float, c: float, d: float) -> Ends:
    if not (a <= b and (c > 0.0 or d < 0.0)):
        return math.nan, math.nan
    if c == d and b - a < abs(c) and a % c <= b % c:  # within one period
        return a % c, b % c
    return min(c, 0.0), max(d, 0.0)


@inline
def _of_two(operation: int, a: float, b: float, c: float, d: float) -> Ends:
    """A binary operation on the intervals from a to b and from c to d."""
    if operation == Op.ADD:
        return a + c, b + d
    if operation == Op.SUBTRACT:
        return a - d, b - c
    if operation == Op.MULTIPLY:
        return _extremes(a * c, a * d, b * c, b * d)
    if operation == Op.DIVIDE and (c > 0.0 or d < 0.0):
        return _extremes(a / c, a / d, b / c, b / d)
    if operation == Op.LESS:
        return 1.0 * (b < c), 1.0 - (a >= d)
    if operation == Op.LESS_EQUAL:
        return 1.0 * (b <= c), 1.0 - (a > d)
    if operation == Op.EQUAL:
        return 1.0 * (a == d and b == c), 1.0 - (a > d or c > b)
    if operation == Op.REMAINDER:
        return _remainder(a, b, c, d)
    if a != a or c != c:
        return math.nan, math.nan
    if operation == Op.MAXIMUM:
        return max(a, c), max(b, d)
    if operation == Op.MINIMUM:
        return min(a, c), min(b, d)
    if operation == Op.POWER and (a > 0.0 or (a == 0.0 and c >= 0.0)):
        return _widened(_extremes(a**c, a**d, b**c, b**d), _ROUNDING)
    return math.nan, math.nan


@inline
def _result(
    step: StepRecord, intervals: Pointer, result: Pointer, fields: Bracket, environment: Bracket
) -> Ends:
    """One step's interval. It may use `result`, where that will be written, as work space."""
    operation = step.operation
    if operation == Op.RANGE:
        return step.low, step.high
    if operation == Op.FIELD:
        return fields[0][step.third], fields[1][step.third]
    if operation == Op.ENVIRONMENT:
        return environment[0][step.third], environment[1][step.third]
    first = at(intervals, 2 * step.first)
    second = at(intervals, 2 * step.second)
    a = first[0]
    b = first[1]
    if operation == Op.LOOKUP:
        return ranges.extremes(floats_at(step.third), first, second)
    if operation == Op.MONOTONE:
        if a != a:
            return math.nan, math.nan
        result[0] = step.low
        a = call(step.third, (result, first, first))
        b = call(step.third, (result, at(first, 1), first))
        return _widened(_extremes(a, b, a, b), step.high)
    if operation == Op.ABSOLUTE:
        return (0.0, max(-a, b)) if a < 0.0 < b else _extremes(abs(a), abs(b), abs(a), abs(b))
    if operation == Op.SINE or operation == Op.COSINE:
        return _sinusoid(a, b, operation == Op.SINE)
    if operation == Op.WHERE:
        yes = second if b != 0.0 else at(intervals, 2 * step.third)
        no = second if a > 0.0 else at(intervals, 2 * step.third)
        return _extremes(yes[0], yes[1], no[0], no[1])
    return _of_two(operation, a, b, second[0], second[1])


@inner
def enclose(
    steps: PointerTo[StepRecord],
    first: int,
    stop: int,
    intervals: Pointer,
    fields: Bracket,
    environment: Bracket,
) -> None:
    """Write the two ends of each of some steps into `intervals`, given brackets on the inputs."""
    never_inline()
    for place in range(first, stop):
        result = at(intervals, 2 * place)
        low, high = _result(record(steps, place), intervals, result, fields, environment)
        is_known = low <= high
        result[0] = low if is_known else math.nan
        result[1] = high if is_known else math.nan


@inline
def result_of(state: StateView, steps: RowSpan, fields: Bracket, environment: Bracket) -> Pointer:
    """Enclose some of the model's steps. Returns the two ends of the last one's result."""
    enclose(state.steps, steps.start, steps.stop, state.intervals, fields, environment)
    return at(state.intervals, 2 * (steps.stop - 1))
