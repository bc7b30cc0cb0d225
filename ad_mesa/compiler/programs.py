"""Steps as a program that the engine evaluates on intervals, whenever it plans a batch.

`bounds.py` does the like in Python, with more care and at a thousand times the cost. That suits a
kernel, whose box lasts; the environment leaves its box within a few hundred events.
"""

import math

import numpy as np

from ad_mesa.compiler.expressions import Expression, Step
from ad_mesa.compiler.generating import generated
from ad_mesa.compiler.intervals import ROUNDING, SPECIAL_RANGES
from ad_mesa.compiler.sheets import SPLIT
from ad_mesa.compiler.special import PREFIX
from ad_mesa.engine import layout as lay
from ad_mesa.engine.layout import Op

_DIRECT = {
    "add": Op.ADD,
    "subtract": Op.SUBTRACT,
    "multiply": Op.MULTIPLY,
    "and": Op.MULTIPLY,
    "divide": Op.DIVIDE,
    "absolute": Op.ABSOLUTE,
    "power": Op.POWER,
    "remainder": Op.REMAINDER,
    "less": Op.LESS,
    "less_equal": Op.LESS_EQUAL,
    "equal": Op.EQUAL,
    "where": Op.WHERE,
    **dict.fromkeys(("or", "max", "maximum"), Op.MAXIMUM),
    **dict.fromkeys(("min", "minimum"), Op.MINIMUM),
}
_EXACT = ("floor", "ceil", "rint", "trunc", "sqrt", "whole_power")
_MONOTONE = """
    exp expm1 log log1p log2 log10 cbrt arcsin arccos arctan sinh tanh arcsinh arccosh arctanh erf
    erfc floor ceil rint trunc sqrt
""".split()  # noqa: SIM905


class Programs:
    """All the programs of a community, end to end. A step's place is also that of its result."""

    def __init__(self) -> None:
        self._rows: list[tuple] = []

    def __len__(self) -> int:
        return len(self._rows)

    def table(self) -> np.ndarray:
        """The engine's records."""
        return np.array(self._rows, lay.STEP)

    def add(self, expression: Expression) -> list[int]:
        """Append a program. Returns the places of its results."""
        places: list[int] = []
        for step in expression.steps:
            sides = [expression.steps[k] for k in step.operands]
            faults = [each.operation == "constant" and math.isnan(each.value) for each in sides]
            operands = [places[k] for k in step.operands]
            if step.operation == "where" and any(faults[1:]):  # a run that comes that way stops
                places.append(operands[2] if faults[1] else operands[1])
            else:
                places.append(self._lowered(step, operands))
        return [places[k] for k in expression.results]

    def copy(self, place: int) -> int:
        """Append a step that repeats a result."""
        return self._put(Op.MAXIMUM, place, place)

    def _put(self, operation: Op, *operands: int, low: float = 0.0, high: float = 0.0) -> int:
        self._rows.append((operation, *(*operands, 0, 0, 0)[:3], low, high))
        return len(self._rows) - 1

    def _constant(self, value: float) -> int:
        return self._put(Op.RANGE, low=value, high=value)

    def _monotone(self, operation: str, operand: int, value: float = 0.0) -> int:
        """By the very machine code that gives its values."""
        steps = Step("trait"), Step(operation, (0,), value)
        (code,), _ = generated(Expression(steps, (1,)), 1)
        rounding = 0.0 if operation in _EXACT else ROUNDING
        return self._put(Op.MONOTONE, operand, 0, code.address, high=rounding)

    def _lowered(self, step: Step, operands: list[int]) -> int:
        operation, _, value = step
        if operation in _DIRECT:
            if operation == "multiply" and operands[0] == operands[1]:
                operands = [self._put(Op.ABSOLUTE, operands[0])] * 2
            return self._put(_DIRECT[operation], *operands)
        if operation in _MONOTONE:
            return self._monotone(operation, *operands)
        if operation == "constant":
            return self._constant(value)
        if operation == "trait":
            is_field = value < SPLIT
            return self._put(Op.FIELD if is_field else Op.WORLD, 0, 0, int(value) % SPLIT)
        if operation in ("negative", "not"):
            return self._put(Op.SUBTRACT, self._constant(operation == "not"), *operands)
        if operation == "whole_power":
            base = operands[0] if value % 2 else self._put(Op.ABSOLUTE, *operands)
            power = self._monotone(operation, base, abs(value))
            return power if value >= 0 else self._put(Op.DIVIDE, self._constant(1.0), power)
        if operation == "cosh":
            return self._monotone(operation, self._put(Op.ABSOLUTE, *operands))
        if operation in ("sin", "cos"):
            return self._put(Op.SINE if operation == "sin" else Op.COSINE, *operands)
        if operation == "tan":
            return self._put(
                Op.DIVIDE, self._put(Op.SINE, *operands), self._put(Op.COSINE, *operands)
            )
        if operation == "floor_divide":  # the quotient may be rounded up to a whole number
            quotient = self._put(Op.DIVIDE, *operands)
            rounding = self._put(Op.RANGE, low=1 - ROUNDING, high=1 + ROUNDING)
            return self._monotone("floor", self._put(Op.MULTIPLY, quotient, rounding))
        ranges = {**SPECIAL_RANGES, "arctan2": (-math.pi, math.pi)}
        low, high = ranges.get(operation.removeprefix(PREFIX), (math.nan, math.nan))
        return self._put(Op.RANGE, low=low, high=high)
