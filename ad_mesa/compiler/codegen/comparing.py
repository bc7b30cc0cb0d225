"""Compare a function's machine code with the user's plain Python.

A *point* is one row of numbers, which holds all the function's input vectors in turn.
"""

import ctypes
import math
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ad_mesa.compiler.codegen.callbacks import Code
from ad_mesa.compiler.codegen.generating import generated
from ad_mesa.compiler.codegen.special import PREFIX
from ad_mesa.compiler.intervals.arithmetic import SPECIAL_DIRECTIONS, Interval
from ad_mesa.compiler.intervals.enclosing import Encloser
from ad_mesa.compiler.tracing.expressions import Expression, Step
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.support.types import Floats

_BY_ADDRESS = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3)
_RELATIVE_TOLERANCE = 1e-6
_UNDERFLOW = 1e-290
_OVERFLOW = 1e300
_INPUT_ROUNDING = 1e-13
_DEFAULT_ROUNDING = 1e-12  # This absolute error is allowed where intervals cannot bound rounding.
_NUDGE = 1e-9  # A mismatch that this relative shift removes lies on the very edge of a jump.

_BISECTIONS = 32
_NEWTON_STEPS = 8
_DIFFERENCE = 1e-7  # This is the relative step of a finite difference.
_OVERSHOOT = 1.0001


class Mismatch(NamedTuple):
    """A point at which the machine code and Python give different values."""

    point: Floats
    compiled: Floats
    python: Floats

    @property
    def size(self) -> float:
        """The largest difference. Between NaN and a number it is the largest float."""
        return float(np.nan_to_num(abs(self.compiled - self.python), nan=sys.float_info.max).max())


class Comparison:
    """Evaluates one function both as machine code and in Python.

    Args:
        sizes: The length of each vector that the function takes.
        code, parameters: Its machine code for a single call, and that code's first argument.
        expression: Its steps, if it was traced.
    """

    def __init__(
        self,
        user: UserFunction,
        sizes: tuple[int, ...],
        code: Code,
        parameters: Floats,
        expression: Expression | None,
    ):
        self._function = user.with_arguments
        self._vectors = [slice(0, sizes[0]), slice(sizes[0], None)][: user.arity]
        self._results = user.result_size(sizes[0])
        self._expression = expression
        written = sizes[0] * user.returns_vector
        self._machine = _caller(code, parameters, sum(sizes), sizes[0], written)

    def in_python(
        self, point: Floats, views: Sequence[Callable] = (np.array, np.array)
    ) -> Floats | None:
        """Return the Python function's values, or None if it raises.

        Args:
            views: For each argument, a function that converts its slice of the point.
        """
        try:
            parts = zip(views, self._vectors, strict=False)
            value = self._function(*[view(point[each]) for view, each in parts])
            return np.array(value, np.float64).reshape(self._results)
        except Exception:
            return None

    def first_mismatch(self, points: Floats, is_strict: bool = False) -> Mismatch | None:
        """Return the first point at which the values differ by more than rounding can explain.

        Args:
            is_strict: Whether a difference counts even if it occurs only on the edge of a jump.
        """
        for point in points:
            found = self._difference(point)
            if found is None:
                continue
            if self._persists(point) and found.size > self._rounding_at(point, _INPUT_ROUNDING):
                return found
            if is_strict and found.size > max(self._rounding_at(point, 0.0), _DEFAULT_ROUNDING):
                return found
        return None

    def _difference(self, point: Floats) -> Mismatch | None:
        python = self.in_python(point)
        if python is None:
            return None
        compiled = self._machine(point)[: self._results]
        if all(map(_is_close, compiled, python.tolist())):
            return None
        return Mismatch(point, np.array(compiled), python)

    def _persists(self, point: Floats) -> bool:
        """Whether the values still differ when the point is nudged in both directions."""
        nudge = _NUDGE * np.cos(np.arange(len(point)))
        return all(self._difference(point * (1 + sign * nudge)) for sign in (1, -1))

    def _rounding_at(self, point: Floats, relative_error: float) -> float:
        """Bound the effect of rounding on the value, which is large in cases like 1 − tanh(15).

        Args:
            relative_error: The error to allow in each input.
        """
        steps = self._expression.steps if self._expression else ()
        specials = {step.operation for step in steps if step.operation.startswith(PREFIX)}
        has_rules = all(each.removeprefix(PREFIX) in SPECIAL_DIRECTIONS for each in specials)
        if not (self._expression and has_rules and self._results == 1):
            return _DEFAULT_ROUNDING
        errors = relative_error * abs(point)
        encloser = Encloser(self._expression)
        ranges = encloser.intervals(list(map(Interval, point - errors, point + errors)), {})
        widths = {number: high - low for number, (low, high, _) in ranges.items()}
        for operation, operands, _ in steps:
            if operation == "remainder" and widths[operands[0]] > np.abs(ranges[operands[1]].high):
                return math.inf  # So many periods have passed that rounding hides the phase.
            if operation == "divide" and _has_underflowed(steps, ranges, operands[1]):
                return math.inf  # A hazard far out in a tail, for instance, is a ratio of two such.
        width = float(widths[encloser.result])
        return width if width < math.inf else _DEFAULT_ROUNDING

    def across_conditions(self, near: Floats, far: Callable[[], Floats]) -> Floats:
        """For each condition, return two nearby points that take its two different branches.

        The points are found by bisection, so a short interval such as 30 < t < 31 is entered even
        if no candidate lies within it.

        Args:
            near: The candidate points to start from.
            far: Makes more candidates, and is called only if some condition needs them.
        """
        margins = self._expression and self._expression.margins
        if not margins:
            return near[:0]
        width = near.shape[1]
        (code,), parameters = generated(margins, width)
        conditions = list(range(len(margins.results) - 1))
        margins_at = _caller(code, parameters, width, width, len(conditions))
        found: dict[int, list[Floats]] = {}
        for make in (lambda: near, far):
            if missing := [each for each in conditions if not found.get(each)]:
                candidates = make()
                table = np.array([margins_at(point) for point in candidates])
                for each in missing:
                    found[each] = _bracket_of_zero(margins_at, each, candidates, table[:, each])
        return np.reshape([point for pair in found.values() for point in pair], (-1, width))


def _has_underflowed(steps: tuple[Step, ...], ranges: dict[int, Interval], number: int) -> bool:
    """Whether a step is so near 0 that it has lost its digits, and is no input or constant."""
    low, high, _ = ranges[number]
    return bool(steps[number].operands) and bool(low >= 0 and high < _UNDERFLOW)


def _bracket_of_zero(
    margins_at: Callable[[Floats], list[float]], condition: int, candidates: Floats, margins: Floats
) -> list[Floats]:
    """Return two close points between which a margin changes sign, or [] if none are found."""

    def margin_at(point: Floats) -> float:
        return margins_at(point)[condition]

    sides = [np.flatnonzero(margins < 0), np.flatnonzero(margins >= 0)]
    bracket = [candidates[rows[abs(margins[rows]).argmin()]] for rows in sides if len(rows)]
    if len(bracket) == 1 and (beyond := _beyond_zero(margin_at, bracket[0])) is not None:
        bracket.insert(int(margin_at(beyond) >= 0), beyond)
    if len(bracket) < 2:
        return []
    for _ in range(_BISECTIONS):
        middle = 0.5 * (bracket[0] + bracket[1])
        bracket[int(margin_at(middle) >= 0)] = middle
    # Widen the bracket again, so that rounding cannot change the side that either point is on.
    step = (bracket[1] - bracket[0]) * 2.0 ** (_BISECTIONS / 2)
    return [bracket[0] - step, bracket[1] + step]


def _beyond_zero(margin_at: Callable[[Floats], float], start: Floats) -> Floats | None:
    """Find a point where a margin has the opposite sign, by Newton's method with overshoot."""
    is_below = margin_at(start) < 0
    point = start
    for _ in range(_NEWTON_STEPS):
        margin = margin_at(point)
        sizes = _DIFFERENCE * (abs(point) + _DIFFERENCE)
        slopes = np.array([margin_at(point + each) - margin for each in np.diag(sizes)]) / sizes
        if not 0 < slopes @ slopes < math.inf:
            return None
        point = point - _OVERSHOOT * margin * slopes / (slopes @ slopes)
        if margin_at(point) >= 0 if is_below else margin_at(point) < 0:
            return point
    return None


def _caller(
    code: Code, parameters: Floats, width: int, split: int, written: int
) -> Callable[[Floats], list[float]]:
    """Make a Python function that calls machine code on a point of `width` numbers.

    Args:
        split: The index at which the second vector starts.
        written: The number of results that the code writes out, or 0 if it returns one number.
    """
    function = _BY_ADDRESS(code.address)
    start = width + max(written, 1)
    buffer = np.concatenate([np.zeros(start), parameters])
    second = width if written else split
    addresses = [buffer.ctypes.data + buffer.itemsize * k for k in (start, 0, second)]

    def call(point: Floats) -> list[float]:
        buffer[:width] = point
        value = function(*addresses)
        return buffer[width : width + written].tolist() if written else [value]

    return call


def _is_close(one: float, other: float) -> bool:
    size = max(abs(one), abs(other))
    tolerance = _RELATIVE_TOLERANCE * size + _UNDERFLOW
    is_equal = one == other or abs(one - other) <= tolerance < _OVERFLOW
    is_huge = one * other > 0 and min(abs(one), abs(other)) > _OVERFLOW
    return is_equal or is_huge or (one != one and other != other)
