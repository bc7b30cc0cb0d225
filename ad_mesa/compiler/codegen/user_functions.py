"""Make a user's function callable by the engine, in the fastest way that keeps its meaning.

It is traced if it can be; else Numba compiles it as it stands; else it runs through Python.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ad_mesa.compiler.codegen.callbacks import callbacks
from ad_mesa.compiler.codegen.comparing import Comparison, Mismatch
from ad_mesa.compiler.codegen.generating import generated
from ad_mesa.compiler.codegen.jitting import jitted
from ad_mesa.compiler.tracing.expressions import Expression, Step
from ad_mesa.compiler.tracing.smoothness import has_no_corners
from ad_mesa.compiler.tracing.tracer import Obstacle, traced
from ad_mesa.ecology.functions.user_function import AGE, UserFunction
from ad_mesa.support.catching import ignoring_warnings
from ad_mesa.support.errors import CompileError
from ad_mesa.support.types import Floats

# Steps are compiled one by one, which takes long beyond this many. Numba keeps loops as loops.
_MANY_STEPS = 5000
_REPEATED = 4  # points at which a function is called twice


class Compiled:
    """A user's function as the engine calls it.

    Args:
        sizes: The length of each vector that it takes.
        is_rate: Whether its second vector holds values of the environment, and not traits.
        takes_body: Whether an individual's vector goes on to its age and position.

    Attributes:
        codes: Machine code for one call, and then for a row if it is a kernel.
        parameters: The values to call it with.
        expression: Its steps, if it could be traced; and else `obstacle` says why not.
    """

    def __init__(
        self,
        user: UserFunction,
        role: str,
        sizes: tuple[int, ...],
        through_python: bool = False,
        is_rate: bool = False,
        takes_body: bool = False,
    ):
        self.user = user
        self.role = role
        self.sizes = sizes
        self.takes_body = takes_body
        self._is_rate = is_rate
        needs_bound = is_rate or (len(sizes) == 1 and AGE in user.takes_body)
        outcome = self._mismatch() if through_python else traced(user, sizes)
        if needs_bound and isinstance(outcome, Obstacle) and not through_python:
            with_tables = traced(user, sizes, tables=True)  # slower, but it has a bound
            is_no_better = isinstance(with_tables, Obstacle) and outcome.only_python
            outcome = outcome if is_no_better else with_tables
        self.expression = outcome if isinstance(outcome, Expression) else None
        self.obstacle = outcome if isinstance(outcome, Obstacle) else None
        made: tuple[list[Any], Floats] | None = None
        if self.obstacle and not self.obstacle.only_python:
            made = jitted(user, sizes)
        if self.expression:
            if len(self.expression.steps) > _MANY_STEPS and not needs_bound:
                made = jitted(user, sizes)
            made = made or self._generated(self.expression, row=len(sizes) == 2 and not is_rate)
        self.through_python = made is None
        self.codes, self.parameters = made or (callbacks(user, sizes), np.zeros(0))

    def _generated(self, expression: Expression, row: bool) -> tuple[list[Any], Floats]:
        if self.user.returns_vector:  # which is written out, while 0 is returned
            steps, results, _ = expression
            expression = Expression((*steps, Step("constant")), (*results, len(steps)))
        return generated(expression, self.sizes[0], row)

    @property
    def is_smooth(self) -> bool:
        """Whether it is known to have no jump and no corner."""
        return self.expression is not None and has_no_corners(self.expression)

    def as_steps(self) -> Expression:
        """Its steps; or, if it could not be traced, one step that calls its machine code."""
        if self.expression:
            return self.expression
        addresses = self.codes[0].address, self.parameters.ctypes.data
        steps = [Step("constant", value=float(each)) for each in addresses]
        steps += [Step("trait", value=k) for k in range(sum(self.sizes))]
        call = Step("call", tuple(range(len(steps))), self.sizes[0])
        return Expression((*steps, call), (len(steps),))

    def _mismatch(self) -> Obstacle:
        code = self.user.function.__code__
        place = f"{code.co_filename}, line {code.co_firstlineno}"
        return Obstacle("it gave another value once compiled", place, only_python=True)

    @property
    def comparison(self) -> Comparison:
        """Its two forms, side by side. Each thread needs its own."""
        return Comparison(self.user, self.sizes, self.codes[0], self.parameters, self.expression)

    def agrees(self, firsts: Floats, seconds: Floats) -> bool:
        """Whether the machine code and plain Python give the same on these pairs of rows."""
        points = np.hstack([firsts, seconds][: len(self.sizes)])
        with np.errstate(all="ignore"), ignoring_warnings():
            return self.explore(points, points[:0], lambda: points) is None

    def explore(self, points: Floats, near: Floats, far: Callable[[], Floats]) -> Mismatch | None:
        """Look for a mismatch, before the function is first used.

        Args:
            points, near: Where it is known to be needed, and where it is likely to be.
            far: Gives points far and wide, among which its conditions are looked for.

        Raises:
            CompileError: The plain function itself has no one value.
        """
        comparison = self.comparison
        self._require_repeatable(comparison, points)
        if self.through_python:
            self._require_one_meaning(comparison, np.vstack([points, near]))
            return None
        found = comparison.first_mismatch(points, is_strict=True) or comparison.first_mismatch(near)
        if found:
            return found
        edges = comparison.across_conditions(np.vstack([points, near]), far)
        return comparison.first_mismatch(edges)

    def _require_repeatable(self, comparison: Comparison, points: Floats) -> None:
        for point in points[:: max(len(points) // _REPEATED, 1)]:
            first, second = comparison.in_python(point), comparison.in_python(point)
            if first is not None and (second is None or first.tobytes() != second.tobytes()):
                raise CompileError(
                    f"The {self.role} function {self.user!r} gives other values when it is called "
                    "again. A rate must depend on what it is given alone"
                )

    def _require_one_meaning(self, comparison: Comparison, points: Floats) -> None:
        """A user who tries the function on Python's floats must see what the run will use."""
        if not (self.takes_body or self._is_rate) or (
            self.obstacle and self.obstacle.has_boolean_arithmetic
        ):
            return
        first: Callable = _StateWithFloats if self.takes_body else np.array
        second: Callable = _as_floats if self._is_rate else np.array
        views = first, second
        for point in points:
            given, plain = comparison.in_python(point), comparison.in_python(point, views)
            if given is None or plain is None or np.allclose(given, plain, atol=0, equal_nan=True):
                continue
            raise CompileError(
                f"The {self.role} function {self.user!r} gives {given.squeeze()} when its age, "
                f"time and other inputs are NumPy's numbers, as they are here, but "
                f"{plain.squeeze()} when they are Python's. The two differ under `type` and "
                "`is True`, for instance. Write float(age), bool(age > 1) or the like"
            )


def _as_floats(values: Floats) -> list[float]:
    return values.tolist()


class _StateWithFloats:
    """A body whose age is one of Python's floats, and whose traits are an array as usual."""

    def __init__(self, body: Floats):
        self._body = body

    def __getitem__(self, index: int | slice) -> Floats | float:
        return np.array(self._body[index]) if isinstance(index, slice) else float(self._body[index])
