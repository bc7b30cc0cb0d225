"""Steps as a program that the engine evaluates on intervals, whenever it plans a batch.

`bounds.py` does the like in Python, with more care and at a thousand times the cost. That suits a
kernel, whose box lasts; the environment leaves its box within a few hundred events.
"""

import math

import numpy as np

from ad_mesa.compiler.codegen.generating import generated
from ad_mesa.compiler.codegen.special import PREFIX
from ad_mesa.compiler.intervals.arithmetic import GAMMA_LOWEST_AT, ROUNDING, SPECIAL_RANGES
from ad_mesa.compiler.lowering.rate_graph import SPLIT
from ad_mesa.compiler.tracing.expressions import Expression, Step
from ad_mesa.engine.state.tables import Op, StepRecord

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
_SPECIAL_MONOTONE = "erfcx erfinv erfcinv exp1 exprel i1 k0 k1 log_ndtr ndtri".split()  # noqa: SIM905
_GAMMAS = ("gamma", "lgamma")
_SPECIAL_ROUNDING = 1e-10
# These turn NaN into a number, so a NaN that reaches one need not stop the run.
_ABSORBING = ("less", "less_equal", "equal", "max", "min", "power")
# Where each function is defined. An estimate looks at that part of its operand's range alone.
_DOMAINS = {
    **dict.fromkeys(("sqrt", "power"), (0.0, math.inf)),
    **dict.fromkeys(("log", "log2", "log10"), (1e-300, math.inf)),
    **dict.fromkeys(("arcsin", "arccos"), (-1.0, 1.0)),
}


class Programs:
    """All the programs of a community, end to end. A step's place is also that of its result.

    An *enclosure* is rigorous, or else unknown. An *estimate* takes a step that has no rule to be
    monotone. It only tells a solver how short its steps must be, and is never used as a bound.
    """

    def __init__(self) -> None:
        self._rows: list[tuple] = []

    def __len__(self) -> int:
        return len(self._rows)

    def table(self) -> np.ndarray:
        """The engine's records."""
        return np.array(self._rows, StepRecord.dtype)

    def enclosure_of(self, expression: Expression) -> tuple[int, int]:
        """Append a program whose last step is its result. Returns where it starts and stops."""
        return len(self), 1 + self.copy(*self.add(expression))

    def estimate_of(self, expression: Expression) -> tuple[int, int]:
        """Likewise for an estimate."""
        return len(self), 1 + self.copy(*self.add(expression, is_estimate=True))

    def add(self, expression: Expression, is_estimate: bool = False) -> list[int]:
        """Append a program. Returns the places of its results."""
        places: list[int] = []
        absorbed = set() if is_estimate else _absorbed_in(expression)
        for number, step in enumerate(expression.steps):
            sides = [expression.steps[k] for k in step.operands]
            faults = [each.operation == "constant" and math.isnan(each.value) for each in sides]
            operands = [places[k] for k in step.operands]
            if step.operation == "where" and any(faults[1:]) and number not in absorbed:
                places.append(operands[2] if faults[1] else operands[1])  # NaN would stop the run
            elif step.operation == "power" and _is_whole(sides[1]):
                places.append(self._high_power(operands[0], sides[1].value))
            elif is_estimate:
                places.append(self._estimated(step, operands))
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

    def _at_ends(self, step: Step, operands: list[int], rounding: float) -> int:
        """A step's values at its operands' low ends and at their high ends, by its own code."""
        if len(operands) > 1:  # the ends of all of them must lie side by side
            operands = [self.copy(each) for each in operands]
        inputs = [Step("trait", value=2 * k) for k in range(len(operands))]
        applied = step._replace(operands=tuple(range(len(inputs))))
        (code,), _ = generated(Expression((*inputs, applied), (len(inputs),)), SPLIT)
        return self._put(Op.MONOTONE, operands[0], 0, code.address, high=rounding)

    def _monotone(self, operation: str, operand: int, value: float = 0.0) -> int:
        rounding = 0.0 if operation in _EXACT else ROUNDING
        if operation.startswith(PREFIX) or operation in _GAMMAS:
            rounding = _SPECIAL_ROUNDING
        return self._at_ends(Step(operation, value=value), [operand], rounding)

    def _high_power(self, base: int, exponent: float) -> int:
        """A whole power, whose base may be negative."""
        base = base if exponent % 2 else self._put(Op.ABSOLUTE, base)
        power = self._at_ends(Step("power"), [base, self._constant(abs(exponent))], ROUNDING)
        return power if exponent >= 0 else self._put(Op.DIVIDE, self._constant(1.0), power)

    def _gamma(self, operation: str, operand: int) -> int:
        """Above zero it falls to a least value, and then rises. Elsewhere it is unknown."""
        turn = self._constant(GAMMA_LOWEST_AT)
        falling = self._monotone(operation, self._put(Op.MINIMUM, operand, turn))
        rising = self._monotone(operation, self._put(Op.MAXIMUM, operand, turn))
        either = self._put(Op.WHERE, self._put(Op.LESS, operand, turn), falling, rising)
        is_positive = self._put(Op.LESS, self._constant(0.0), operand)
        return self._put(Op.WHERE, is_positive, either, self._constant(math.nan))

    def _estimated(self, step: Step, operands: list[int]) -> int:
        operation = step.operation
        if operation in _DOMAINS:
            low, high = map(self._constant, _DOMAINS[operation])
            operands[0] = self._put(Op.MINIMUM, self._put(Op.MAXIMUM, operands[0], low), high)
        if operation.startswith(PREFIX) or operation in (*_GAMMAS, "arctan2"):
            return self._at_ends(step, operands, 0.0)
        return self._lowered(step, operands)

    def _lowered(self, step: Step, operands: list[int]) -> int:
        operation, _, value = step
        if operation in _DIRECT:
            if operation == "multiply" and operands[0] == operands[1]:
                operands = [self._put(Op.ABSOLUTE, operands[0])] * 2
            return self._put(_DIRECT[operation], *operands)
        if operation in _MONOTONE or operation.removeprefix(PREFIX) in _SPECIAL_MONOTONE:
            return self._monotone(operation, *operands)
        if operation in _GAMMAS:
            return self._gamma(operation, *operands)
        if operation == "constant":
            return self._constant(value)
        if operation == "trait":
            is_field = value < SPLIT
            return self._put(Op.FIELD if is_field else Op.ENVIRONMENT, 0, 0, int(value) % SPLIT)
        if operation in ("negative", "not"):
            return self._put(Op.SUBTRACT, self._constant(operation == "not"), *operands)
        if operation == "whole_power":
            base = operands[0] if value % 2 else self._put(Op.ABSOLUTE, *operands)
            power = self._monotone(operation, base, abs(value))
            return power if value >= 0 else self._put(Op.DIVIDE, self._constant(1.0), power)
        if operation in ("cosh", f"{PREFIX}i0"):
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


def _is_whole(step: Step) -> bool:
    return step.operation == "constant" and float(step.value).is_integer()


def _absorbed_in(expression: Expression) -> set[int]:
    """The steps whose NaN may be turned into a number by a later step."""
    absorbed: set[int] = set()
    for number, step in reversed(list(enumerate(expression.steps))):
        if number in absorbed or step.operation in _ABSORBING:
            absorbed.update(step.operands)
    return absorbed
