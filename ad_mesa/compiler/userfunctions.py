"""Make a user's function callable by the engine, in the fastest way that keeps its meaning.

It is traced if it can be; else Numba compiles it as it stands; else it runs through Python.
"""

import ctypes
from typing import Any

import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.compiler.callbacks import callbacks
from ad_mesa.compiler.expressions import Expression, Step
from ad_mesa.compiler.generating import generated
from ad_mesa.compiler.jitting import jitted
from ad_mesa.compiler.symbols import TRUTHS
from ad_mesa.compiler.tracing import Obstacle, traced
from ad_mesa.ecology.functions import UserFunction
from ad_mesa.errors import CompileError

# Steps are compiled one by one, which takes long beyond this many. Numba keeps loops as loops.
_MANY_STEPS = 5000
_ABRUPT = {*TRUTHS, "where", "min", "max", "minimum", "maximum", "remainder", "floor_divide"}
_ABRUPT |= {"floor", "ceil", "rint", "trunc", "arctan2", "call"}


class Compiled:
    """A user's function as the engine calls it.

    Args:
        sizes: The length of each vector that it takes.
        is_rate: Whether its second vector holds values of the environment, and not traits.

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
    ):
        self.user = user
        self.role = role
        self.sizes = sizes
        outcome = self._mismatch() if through_python else traced(user, sizes)
        if is_rate and isinstance(outcome, Obstacle) and not outcome.only_python:
            outcome = traced(user, sizes, tables=True)  # slower than an index, but it has a bound
        self.expression = outcome if isinstance(outcome, Expression) else None
        self.obstacle = outcome if isinstance(outcome, Obstacle) else None
        made: tuple[list[Any], Floats] | None = None
        if self.obstacle and not self.obstacle.only_python:
            made = jitted(user, sizes)
        if self.expression:
            if len(self.expression.steps) > _MANY_STEPS and not is_rate:
                made = jitted(user, sizes)
            made = made or self._generated(self.expression, row=len(sizes) == 2 and not is_rate)
        self.through_python = made is None
        self.codes, self.parameters = made or (callbacks(user, sizes), np.zeros(0))

    def _generated(self, expression: Expression, row: bool) -> tuple[list[Any], Floats]:
        if self.user.returns_vector:  # which is written out, while 0 is returned
            steps, results = expression
            expression = Expression((*steps, Step("constant")), (*results, len(steps)))
        return generated(expression, self.sizes[0], row)

    @property
    def is_smooth(self) -> bool:
        """Whether it was traced, and makes no choice and no jump."""
        steps = self.expression.steps if self.expression else ()
        return bool(steps) and not any(step.operation in _ABRUPT for step in steps)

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

    def agrees(self, firsts: Floats, seconds: Floats) -> bool:
        """Whether the machine code and plain Python give the same on these pairs of rows."""
        traits = (firsts, seconds)[: self.user.arity]
        try:
            with np.errstate(all="ignore"):
                expected = self.user(*traits)
                again = self.user(*traits)
        except Exception:  # the engine will say so, if it meets that pair
            pairs = zip(firsts[:, None], seconds[:, None], strict=True)
            return len(firsts) == 1 or all(self.agrees(*pair) for pair in pairs)
        if not np.array_equal(expected, again, equal_nan=True):
            raise CompileError(
                f"The {self.role} function {self.user!r} gives other values when it is called "
                "again. A rate must depend on what it is given alone"
            )
        values = list(map(self._value, firsts, seconds))
        return np.allclose(values, expected, rtol=1e-6, atol=1e-12, equal_nan=True)

    def _value(self, first: Floats, second: Floats) -> Any:
        arrays = [np.array(each) for each in (self.parameters, first, second)]
        pointers = [each.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for each in arrays]
        value = self.codes[0].ctypes(*pointers)
        return arrays[2] if self.user.returns_vector else value
