"""Make a user's function callable by the engine, in the fastest way that keeps its meaning.

The function is traced if possible. Failing that, Numba compiles it. Failing that too, the engine
calls it through Python.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ad_mesa.compiler.codegen.callbacks import Code, callbacks
from ad_mesa.compiler.codegen.comparing import Comparison, Mismatch
from ad_mesa.compiler.codegen.generating import generated
from ad_mesa.compiler.codegen.jitting import jitted
from ad_mesa.compiler.tracing.expressions import Expression, Step
from ad_mesa.compiler.tracing.smoothness import has_no_corners
from ad_mesa.compiler.tracing.tracer import Obstacle, place_of, traced
from ad_mesa.ecology.functions.user_function import AGE, UserFunction
from ad_mesa.support.catching import ignoring_warnings
from ad_mesa.support.errors import CompileError
from ad_mesa.support.types import Floats

# Tracing unrolls loops, and LLVM is slow beyond this many steps. Numba keeps loops as loops.
_MANY_STEPS = 5000
_REPEATED = 4  # A function is called twice at this many points, to check that it is repeatable.


@dataclass(eq=False)
class CompiledFunction:
    """A user's function in the form in which the engine calls it.

    Args:
        role: What messages call the function.
        sizes: The length of each vector that it takes.
        through_python: Whether to skip compiling, because earlier machine code gave wrong values.
        is_rate: Whether its second vector holds values of the environment, and not traits.
        takes_state: Whether it takes individual states, and not only traits.

    Attributes:
        codes: The machine code for a single call and then, for a kernel, for a row of pairs.
        parameters: The array to pass as the first argument of that code.
        expression: Its steps if it was traced, and otherwise None.
        obstacle: The reason why it was not traced, or None.
        through_python: Whether the machine code only calls back into Python.
    """

    user: UserFunction
    role: str
    sizes: tuple[int, ...]
    through_python: bool = False
    is_rate: bool = False
    takes_state: bool = False

    def __post_init__(self) -> None:
        user, sizes = self.user, self.sizes
        needs_bound = self.is_rate or (len(sizes) == 1 and AGE in user.takes_state)
        outcome: Expression | Obstacle
        if self.through_python:
            place = place_of(user.function.__code__)
            outcome = Obstacle("it gave another value once compiled", place, only_python=True)
        else:
            outcome = _traced(user, sizes)
        self.expression = outcome if isinstance(outcome, Expression) else None
        self.obstacle = outcome if isinstance(outcome, Obstacle) else None
        is_long = self.expression and len(self.expression.steps) > _MANY_STEPS and not needs_bound
        suits_numba = is_long or (self.obstacle and not self.obstacle.only_python)
        made = jitted(user, sizes) if suits_numba else None
        if self.expression and not made:
            made = self._generated(self.expression, row=len(sizes) == 2 and not self.is_rate)
        self.through_python = made is None
        self.codes, self.parameters = made or (callbacks(user, sizes), np.zeros(0))

    def _generated(self, expression: Expression, row: bool) -> tuple[list[Code], Floats]:
        if self.user.returns_vector:  # The code writes the vector out, and returns a final 0.
            steps, results, _ = expression
            expression = Expression((*steps, Step("constant")), (*results, len(steps)))
        return generated(expression, self.sizes[0], row)

    @property
    def place(self) -> str:
        """The file and the line of the user's own function."""
        return place_of(self.user.function.__code__)

    @property
    def name(self) -> str:
        """What messages call the function, with its place."""
        return f"{self.role} ({self.place})"

    @property
    def length(self) -> float:
        """Its number of steps, which is infinite if it was not traced."""
        return len(self.expression.steps) if self.expression else math.inf

    @property
    def is_smooth(self) -> bool:
        """Whether the function is known to have no jump and no corner."""
        return self.expression is not None and has_no_corners(self.expression)

    def as_steps(self) -> Expression:
        """Return the traced steps, or else an expression that calls the machine code."""
        if self.expression:
            return self.expression
        addresses = self.codes[0].address, self.parameters.ctypes.data
        steps = [Step("constant", value=float(each)) for each in addresses]
        steps += [Step("trait", value=k) for k in range(sum(self.sizes))]
        call = Step("call", tuple(range(len(steps))), self.sizes[0])
        return Expression((*steps, call), (len(steps),))

    @property
    def comparison(self) -> Comparison:
        """A new comparison of the machine code with Python. Threads must not share one."""
        return Comparison(self.user, self.sizes, self.codes[0], self.parameters, self.expression)

    def agrees(self, firsts: Floats, seconds: Floats) -> bool:
        """Whether the machine code and Python agree on these rows of first and second vectors."""
        points = np.hstack([firsts, seconds][: len(self.sizes)])
        with np.errstate(all="ignore"), ignoring_warnings():
            return self.explore(points, points[:0], lambda: points) is None

    def explore(self, points: Floats, near: Floats, far: Callable[[], Floats]) -> Mismatch | None:
        """Search for a mismatch between the machine code and Python, before the first use.

        Args:
            points: Points at which the function is certain to be needed.
            near: Points at which it is likely to be needed.
            far: Makes widely scattered points, for conditions that the other points do not flip.

        Raises:
            CompileError: The Python function itself gives different values for the same input.
        """
        comparison = self.comparison
        self._require_repeatable(comparison, points)
        likely = np.vstack([points, near])
        if self.through_python:
            self._require_one_meaning(comparison, likely)
            return None
        found = comparison.first_mismatch(points, is_strict=True) or comparison.first_mismatch(near)
        return found or comparison.first_mismatch(comparison.across_conditions(likely, far))

    def _require_repeatable(self, comparison: Comparison, points: Floats) -> None:
        for point in points[:: max(len(points) // _REPEATED, 1)]:
            first, second = comparison.in_python(point), comparison.in_python(point)
            if first is not None and (second is None or first.tobytes() != second.tobytes()):
                raise CompileError(
                    f"The {self.role} function {self.user!r} gives other values when it is called "
                    "again. A rate must depend on what it is given alone"
                )

    def _require_one_meaning(self, comparison: Comparison, points: Floats) -> None:
        """Raise if the function tells Python's floats from NumPy's.

        A user who tries the function on plain floats must see the values that the run will use.
        """
        is_reported = self.obstacle and self.obstacle.has_boolean_arithmetic
        if is_reported or not (self.takes_state or self.is_rate):
            return
        views: list[Callable] = [np.array, np.array]
        if self.takes_state:
            views[0] = _StateWithFloats
        if self.is_rate:
            views[1] = np.ndarray.tolist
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


def _traced(user: UserFunction, sizes: tuple[int, ...]) -> Expression | Obstacle:
    """Trace a function, and if that fails try again with tables in place of its collections."""
    plain = traced(user, sizes)
    if isinstance(plain, Expression):
        return plain
    with_tables = traced(user, sizes, tables=True)
    return plain if isinstance(with_tables, Obstacle) and plain.only_python else with_tables


class _StateWithFloats:
    """An individual state whose age is a Python float, and whose traits are an array as usual."""

    def __init__(self, state: Floats):
        self._state = state

    def __getitem__(self, index: int | slice) -> Floats | float:
        value = self._state[index]
        return np.array(value) if isinstance(index, slice) else float(value)
