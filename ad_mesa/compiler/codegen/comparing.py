"""Compare a function's machine code with the user's plain Python, at given and at chosen points.

A *point* is one row of numbers: all the function's vectors, end to end.
"""

import ctypes
import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ad_mesa.compiler.codegen.callbacks import Code
from ad_mesa.compiler.codegen.generating import generated
from ad_mesa.compiler.codegen.special import PREFIX
from ad_mesa.compiler.intervals.arithmetic import Interval
from ad_mesa.compiler.intervals.enclosing import Encloser
from ad_mesa.compiler.tracing.expressions import Expression
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.support.types import Floats

_BY_ADDRESS = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3)
_TOLERANCE = 1e-6  # relative
_UNDERFLOW = 1e-290
_OVERFLOW = 1e300
_INPUT_ROUNDING = 1e-13
_BLIND_ROUNDING = 1e-12  # absolute, where intervals cannot tell how much rounding is possible
_NUDGE = 1e-9  # relative. A difference that this removes lies on the very edge of a jump.

_HALVINGS = 32
_NEWTON_STEPS = 8
_DIFFERENCE = 1e-7  # relative, for slopes
_OVERSHOOT = 1.0001


class Mismatch(NamedTuple):
    """A point at which the two give different values."""

    point: Floats
    compiled: Floats
    python: Floats

    @property
    def size(self) -> float:
        """The largest difference. That between NaN and a number is as large as a float can be."""
        return float(np.nan_to_num(abs(self.compiled - self.python), nan=sys.float_info.max).max())


class Comparison:
    """One function in both its forms.

    Args:
        sizes: The length of each vector that it takes.
        code, parameters: Its machine code for one call, and the values to call that with.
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
        self._function = functools.partial(user.function, **user.arguments)
        self._vectors = [slice(0, sizes[0]), slice(sizes[0], None)][: user.arity]
        self._results = sizes[0] if user.returns_vector else 1
        self._expression = expression
        written = sizes[0] * user.returns_vector
        self._machine = _caller(code, parameters, sum(sizes), sizes[0], written)

    def in_python(
        self, point: Floats, views: Sequence[Callable] = (np.array, np.array)
    ) -> Floats | None:
        """The plain function's values; or None if it fails there, as the engine would tell.

        Args:
            views: They make the arguments from their parts of the point.
        """
        try:
            parts = zip(views, self._vectors, strict=False)
            value = self._function(*[view(point[each]) for view, each in parts])
            return np.array(value, np.float64).reshape(self._results)
        except Exception:
            return None

    def first_mismatch(self, points: Floats, is_strict: bool = False) -> Mismatch | None:
        """The first point at which the two differ by more than rounding can explain.

        Args:
            is_strict: Whether a difference counts even if it is only on the edge of a jump.
        """
        for point in points:
            found = self._difference(point)
            if found is None:
                continue
            if self._persists(point) and found.size > self._rounding_at(point, _INPUT_ROUNDING):
                return found
            if is_strict and found.size > max(self._rounding_at(point, 0.0), _BLIND_ROUNDING):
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
        nudge = _NUDGE * np.cos(np.arange(len(point)))
        return all(self._difference(point * (1 + sign * nudge)) for sign in (1, -1))

    def _rounding_at(self, point: Floats, share: float) -> float:
        """How far last digits can move the value, as they do in 1 − tanh(15).

        Args:
            share: The relative error that is to be allowed in each input.
        """
        steps = self._expression.steps if self._expression else ()
        has_rules = all(not step.operation.startswith(PREFIX) for step in steps)
        if not (self._expression and has_rules and self._results == 1):
            return _BLIND_ROUNDING
        rooms = share * abs(point)
        encloser = Encloser(self._expression)
        ranges = encloser.intervals(list(map(Interval, point - rooms, point + rooms)), {})
        widths = {number: high - low for number, (low, high, _) in ranges.items()}
        for operation, operands, _ in steps:
            if operation == "remainder" and widths[operands[0]] > abs(ranges[operands[1]].high):
                return math.inf  # so many periods have passed that the phase is lost in rounding
        width = widths[encloser.result]
        return width if width < math.inf else _BLIND_ROUNDING

    def across_conditions(self, near: Floats, far: Callable[[], Floats]) -> Floats:
        """For each condition, two points that lie close to its edge, one on each side.

        They are found by bisection, so a short stretch such as 30 < t < 31 is entered even if no
        candidate lies within it.

        Args:
            near, far: The candidates. The far ones are made only if the near ones will not do.
        """
        gaps = self._expression and self._expression.gaps
        if not gaps:
            return near[:0]
        width = near.shape[1]
        (code,), parameters = generated(gaps, width)
        conditions = list(range(len(gaps.results) - 1))
        gaps_at = _caller(code, parameters, width, width, len(conditions))
        found: dict[int, list[Floats]] = {}
        for make in (lambda: near, far):
            if missing := [each for each in conditions if not found.get(each)]:
                candidates = make()
                table = np.array([gaps_at(point) for point in candidates])
                for each in missing:
                    gap_at = functools.partial(_element_of, gaps_at, each)
                    found[each] = _either_side(gap_at, candidates, table[:, each])
        return np.reshape([point for pair in found.values() for point in pair], (-1, width))


def _element_of(function: Callable[[Floats], list[float]], place: int, point: Floats) -> float:
    return function(point)[place]


def _either_side(
    gap_at: Callable[[Floats], float], candidates: Floats, gaps: Floats
) -> list[Floats]:
    """Two points between which a gap changes sign; or none, if only one sign is found."""
    sides = [np.flatnonzero(gaps < 0), np.flatnonzero(gaps >= 0)]
    ends = [candidates[rows[abs(gaps[rows]).argmin()]] for rows in sides if len(rows)]
    if len(ends) == 1 and (beyond := _beyond_zero(gap_at, ends[0])) is not None:
        ends.insert(int(gap_at(beyond) >= 0), beyond)
    if len(ends) < 2:
        return []
    for _ in range(_HALVINGS):
        middle = 0.5 * (ends[0] + ends[1])
        ends[int(gap_at(middle) >= 0)] = middle
    step = (ends[1] - ends[0]) * 2.0 ** (_HALVINGS / 2)  # so that rounding cannot decide the side
    return [ends[0] - step, ends[1] + step]


def _beyond_zero(gap_at: Callable[[Floats], float], start: Floats) -> Floats | None:
    """A point at which a gap has its other sign, by Newton's method with a little overshoot."""
    is_below = gap_at(start) < 0
    point = start
    for _ in range(_NEWTON_STEPS):
        gap = gap_at(point)
        sizes = _DIFFERENCE * (abs(point) + _DIFFERENCE)
        slopes = np.array([gap_at(point + each) - gap for each in np.diag(sizes)]) / sizes
        if not 0 < slopes @ slopes < math.inf:
            return None
        point = point - _OVERSHOOT * gap * slopes / (slopes @ slopes)
        if gap_at(point) >= 0 if is_below else gap_at(point) < 0:
            return point
    return None


def _caller(
    code: Code, parameters: Floats, width: int, split: int, written: int
) -> Callable[[Floats], list[float]]:
    """Calls machine code on a point. It returns one number, or writes `written` of them."""
    function = _BY_ADDRESS(code.address)
    room = np.zeros(width + max(written, 1) + len(parameters))
    room[len(room) - len(parameters) :] = parameters
    start = room.ctypes.data
    second = width if written else split
    addresses = [start + room.itemsize * k for k in (len(room) - len(parameters), 0, second)]

    def call(point: Floats) -> list[float]:
        room[:width] = point
        value = function(*addresses)
        return room[width : width + written].tolist() if written else [value]

    return call


def _is_close(one: float, other: float) -> bool:
    size = max(abs(one), abs(other))
    is_equal = one == other or abs(one - other) <= _TOLERANCE * size + _UNDERFLOW < _OVERFLOW
    is_huge = one * other > 0 and min(abs(one), abs(other)) > _OVERFLOW
    return is_equal or is_huge or (one != one and other != other)
