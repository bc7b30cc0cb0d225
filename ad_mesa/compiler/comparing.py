"""Compare a function's machine code with the user's plain Python, at given and at chosen points.

A *point* is one row of numbers: all the function's vectors, end to end.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.compiler.callbacks import Code
from ad_mesa.compiler.enclosing import Encloser
from ad_mesa.compiler.expressions import Expression, Step
from ad_mesa.compiler.generating import generated
from ad_mesa.compiler.intervals import Interval
from ad_mesa.ecology.functions import UserFunction

_BY_ADDRESS = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3)
_TOLERANCE = 1e-6  # relative
_UNDERFLOW = 1e-290
_OVERFLOW = 1e300
_INPUT_ROUNDING = 1e-13
_BLIND_ROUNDING = 1e-12  # absolute, where intervals cannot tell how much rounding is possible
_NUDGE = 1e-9  # relative. A difference that this removes lies on the very edge of a jump.

_CONDITIONS = ("less", "less_equal", "equal", "max", "min", "maximum", "minimum")
_MOST_CONDITIONS = 48
_HALVINGS = 32


class Mismatch(NamedTuple):
    """A point at which the two give different values."""

    point: Floats
    compiled: Floats
    python: Floats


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
            if found and (is_strict or self._persists(point)) and not self._is_rounding(found):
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

    def _is_rounding(self, found: Mismatch) -> bool:
        """Whether last digits can make the difference, as they do in 1 − tanh(15)."""
        difference = abs(found.compiled - found.python).max()
        if not self._expression or self._results > 1:
            return bool(difference <= _BLIND_ROUNDING)
        rooms = _INPUT_ROUNDING * abs(found.point)
        inputs = list(map(Interval, found.point - rooms, found.point + rooms))
        encloser = Encloser(self._expression)
        ranges = encloser.intervals(inputs, {})
        widths = {number: high - low for number, (low, high, _) in ranges.items()}
        for operation, operands, _ in self._expression.steps:
            if operation == "remainder" and widths[operands[0]] > abs(ranges[operands[1]].high):
                return True  # so many periods have passed that the phase is lost in rounding
        allowance = widths[encloser.result]
        is_close_fit = allowance <= _TOLERANCE * max(abs(found.compiled[0]), 1.0)
        return bool(difference <= (allowance if is_close_fit else _BLIND_ROUNDING))

    @property
    def has_conditions(self) -> bool:
        """Whether it was traced, and compares anything."""
        steps = self._expression.steps if self._expression else ()
        return any(step.operation in _CONDITIONS for step in steps)

    def across_conditions(self, candidates: Floats) -> Floats:
        """For each condition, two points that lie close to its edge, one on each side.

        They are found by bisection between candidates. A short stretch such as 30 < t < 31 is
        entered from both its ends, even if no candidate lies within it.
        """
        assert self._expression is not None
        gaps = _gaps_of(self._expression)
        width = candidates.shape[1]
        (code,), parameters = generated(gaps, width)
        count = len(gaps.results) - 1
        gaps_at = _caller(code, parameters, width, width, count)
        table = np.array([gaps_at(point) for point in candidates])
        points = []
        for condition, column in enumerate(table.T):
            below, above = np.flatnonzero(column < 0), np.flatnonzero(column >= 0)
            if not (len(below) and len(above)):
                continue
            ends = [candidates[below[column[below].argmax()]]]
            ends.append(candidates[above[column[above].argmin()]])
            for _ in range(_HALVINGS):
                middle = 0.5 * (ends[0] + ends[1])
                ends[gaps_at(middle)[condition] >= 0] = middle
            # A step back from the edge, so that rounding cannot decide the condition
            step = (ends[1] - ends[0]) * 2.0 ** (_HALVINGS / 2)
            points += [ends[0] - step, ends[1] + step]
        return np.reshape(points, (-1, width))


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


def _gaps_of(expression: Expression) -> Expression:
    """A function that writes, for some of the conditions, the difference of their two sides."""
    compared = [step.operands for step in expression.steps if step.operation in _CONDITIONS]
    compared = compared[:: -(-len(compared) // _MOST_CONDITIONS)]
    first = len(expression.steps)
    steps = (*expression.steps, *(Step("subtract", sides) for sides in compared), Step("constant"))
    return Expression(steps, tuple(range(first, len(steps)))).pruned()
