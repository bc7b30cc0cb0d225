"""Translate expressions into interval programs, which the engine runs whenever it plans a batch.

Bounds on rates over a bracket of states are the idea of rejection-based simulation (Thanh, Priami
and Zunino 2014). `bounds.py` finds tighter bounds in Python, at a thousand times the cost. That
suits a kernel, whose box lasts. The environment leaves its bracket within a few hundred events.
"""

import math

import numpy as np

from ad_mesa.compiler.codegen.generating import generated
from ad_mesa.compiler.codegen.special import PREFIX
from ad_mesa.compiler.intervals.arithmetic import (
    GAMMA_LOWEST_AT,
    ROUNDING,
    SPECIAL_DIRECTIONS,
    SPECIAL_RANGES,
    SPECIAL_ROUNDING,
)
from ad_mesa.compiler.intervals.narrowing import guarded_in, narrowed
from ad_mesa.compiler.lowering.rate_graph import SPLIT
from ad_mesa.compiler.tracing.expressions import Expression, Graph, Step
from ad_mesa.engine.state.tables import Op, StepRecord

# Each of these steps is one instruction, which has the same name in `Op`.
_SAME_NAME = "add subtract multiply divide absolute power remainder less less_equal equal where"
_DIRECT = {
    **{name: Op[name.upper()] for name in _SAME_NAME.split()},
    "and": Op.MULTIPLY,
    **dict.fromkeys(("or", "max", "maximum"), Op.MAXIMUM),
    **dict.fromkeys(("min", "minimum"), Op.MINIMUM),
}
_EXACT = ("floor", "ceil", "rint", "trunc", "sqrt", "whole_power")
_MONOTONE = """
    exp expm1 log log1p log2 log10 cbrt arcsin arccos arctan sinh tanh arcsinh arccosh arctanh erf
    erfc floor ceil rint trunc sqrt
""".split()  # noqa: SIM905
_ARITHMETIC = ("add", "subtract", "multiply", "divide", "power")
_ROOTS = ("sqrt", "power")
_GAMMAS = ("gamma", "lgamma")
# These turn NaN into a number, so a NaN that reaches one need not stop the run.
_ABSORBING = ("less", "less_equal", "equal", "max", "min", "power", "lookup", "search")
# An estimate first clips the operand of each of these functions to the function's domain.
_DOMAINS = {
    **dict.fromkeys(("sqrt", "power"), (0.0, math.inf)),
    **dict.fromkeys(("log", "log2", "log10"), (1e-300, math.inf)),
    **dict.fromkeys(("arcsin", "arccos"), (-1.0, 1.0)),
}


class IntervalPrograms:
    """All the interval programs of a community, in one table with a row for each instruction.

    An instruction's result is known by its row. An *enclosure* is a program whose result is
    rigorous, or else unknown. An *estimate* assumes that a step without a rule is monotone. It only
    tells a solver how short its steps must be, and is never used as a bound.
    """

    def __init__(self) -> None:
        self._rows: list[tuple] = []

    def __len__(self) -> int:
        return len(self._rows)

    def table(self) -> np.ndarray:
        """Return the instructions as the records that the engine reads."""
        return np.array(self._rows, StepRecord.dtype)

    def program_for(self, expression: Expression, is_estimate: bool = False) -> tuple[int, int]:
        """Append an enclosure or an estimate. Return its range of rows, with the result last."""
        return len(self), 1 + self.copy(*self.add(expression, is_estimate))

    def add(self, expression: Expression, is_estimate: bool = False) -> list[int]:
        """Append the program for an expression, and return the rows of its results."""
        rows: list[int] = []
        expression = expression if is_estimate else narrowed(expression)
        absorbed = set() if is_estimate else _absorbed_in(expression)
        guarded = guarded_in(expression) - absorbed
        for number, step in enumerate(expression.steps):
            arguments = [expression.steps[k] for k in step.operands]
            is_nan = [each.operation == "constant" and math.isnan(each.value) for each in arguments]
            operands = [rows[k] for k in step.operands]
            if step.operation == "where" and any(is_nan[1:]) and number not in absorbed:
                rows.append(operands[2] if is_nan[1] else operands[1])  # NaN ends the run.
            elif step.operation == "power" and _is_whole(arguments[1]):
                rows.append(self._high_power(operands[0], arguments[1].value))
            elif is_estimate:
                rows.append(self._estimated(step, operands))
            elif step.operation in _ROOTS and number in guarded and not _may_be_whole(arguments):
                # A guard should keep the base at 0 or above. If it does not, NaN ends the run.
                base = self._emit(Op.MAXIMUM, operands[0], self._constant(0.0))
                rows.append(self._lowered(step, [base, *operands[1:]]))
            else:
                rows.append(self._lowered(step, operands))
        return [rows[k] for k in expression.results]

    def copy(self, row: int) -> int:
        """Append an instruction that repeats the result of a row, and return the new row."""
        return self._emit(Op.MAXIMUM, row, row)

    def _emit(self, operation: Op, *operands: int, low: float = 0.0, high: float = 0.0) -> int:
        self._rows.append((operation, *(*operands, 0, 0, 0)[:3], low, high))
        return len(self._rows) - 1

    def _constant(self, value: float) -> int:
        return self._emit(Op.RANGE, low=value, high=value)

    def _at_endpoints(
        self, step: Step, operands: list[int], rounding: float, signs: tuple[int, ...] = ()
    ) -> int:
        """Enclose a monotone step by running its machine code on the low and high endpoints.

        Args:
            signs: For each operand, −1 if the step falls as it rises. By default they are alike.
        """
        graph = Graph()
        inputs = [graph.add("trait", value=2 * k) for k in range(len(operands))]
        for k in (k for k, sign in enumerate(signs) if sign < 0):
            operands[k] = self._emit(Op.SUBTRACT, self._constant(0.0), operands[k])
            inputs[k] = graph.add("negative", inputs[k])
        if len(operands) > 1:  # The machine code reads its operands from adjacent rows.
            operands = [self.copy(each) for each in operands]
        result = graph.add(step.operation, *inputs, value=step.value)
        (code,), parameters = generated(graph.expression([result]), SPLIT)
        parameter = parameters[0] if len(parameters) else 0.0  # the address of any table
        return self._emit(Op.MONOTONE, operands[0], 0, code.address, low=parameter, high=rounding)

    def _monotone(self, operation: str, operand: int, value: float = 0.0) -> int:
        rounding = 0.0 if operation in _EXACT else ROUNDING
        if operation.startswith(PREFIX) or operation in _GAMMAS:
            rounding = SPECIAL_ROUNDING
        return self._at_endpoints(Step(operation, value=value), [operand], rounding)

    def _high_power(self, base: int, exponent: float) -> int:
        """Enclose an integer power of a base that may be negative."""
        base = base if exponent % 2 else self._emit(Op.ABSOLUTE, base)
        power = self._at_endpoints(Step("power"), [base, self._constant(abs(exponent))], ROUNDING)
        return power if exponent >= 0 else self._emit(Op.DIVIDE, self._constant(1.0), power)

    def _gamma(self, operation: str, operand: int) -> int:
        """Enclose Γ or log Γ, which for x > 0 falls to one minimum and then rises."""
        minimum = self._constant(GAMMA_LOWEST_AT)
        falling = self._monotone(operation, self._emit(Op.MINIMUM, operand, minimum))
        rising = self._monotone(operation, self._emit(Op.MAXIMUM, operand, minimum))
        either = self._emit(Op.WHERE, self._emit(Op.LESS, operand, minimum), falling, rising)
        is_positive = self._emit(Op.LESS, self._constant(0.0), operand)
        return self._emit(Op.WHERE, is_positive, either, self._constant(math.nan))

    def _estimated(self, step: Step, operands: list[int]) -> int:
        operation = step.operation
        if operation in _DOMAINS:
            low, high = map(self._constant, _DOMAINS[operation])
            operands[0] = self._emit(Op.MINIMUM, self._emit(Op.MAXIMUM, operands[0], low), high)
        if operation.startswith(PREFIX) or operation in (*_GAMMAS, "arctan2"):
            return self._at_endpoints(step, operands, 0.0)
        return self._lowered(step, operands)

    def _lowered(self, step: Step, operands: list[int]) -> int:
        operation, _, value = step
        if operation in _DIRECT:
            if operation == "multiply" and operands[0] == operands[1]:
                operands = [self._emit(Op.ABSOLUTE, operands[0])] * 2
            return self._emit(_DIRECT[operation], *operands)
        if operation in _MONOTONE:
            return self._monotone(operation, *operands)
        if operation == "lookup":
            return self._emit(Op.LOOKUP, *operands, int(value))
        if operation == "search":
            return self._at_endpoints(step, operands, 0.0)
        if signs := SPECIAL_DIRECTIONS.get(operation.removeprefix(PREFIX)):
            return self._at_endpoints(step, operands, SPECIAL_ROUNDING, signs)
        if operation in _GAMMAS:
            return self._gamma(operation, *operands)
        if operation == "constant":
            return self._constant(value)
        if operation == "trait":
            is_field = value < SPLIT
            return self._emit(Op.FIELD if is_field else Op.ENVIRONMENT, 0, 0, int(value) % SPLIT)
        if operation in ("negative", "not"):
            return self._emit(Op.SUBTRACT, self._constant(operation == "not"), *operands)
        if operation == "whole_power":
            base = operands[0] if value % 2 else self._emit(Op.ABSOLUTE, *operands)
            power = self._monotone(operation, base, abs(value))
            return power if value >= 0 else self._emit(Op.DIVIDE, self._constant(1.0), power)
        if operation in ("cosh", f"{PREFIX}i0"):
            return self._monotone(operation, self._emit(Op.ABSOLUTE, *operands))
        if operation in ("sin", "cos"):
            return self._emit(Op.SINE if operation == "sin" else Op.COSINE, *operands)
        if operation == "tan":
            sine, cosine = self._emit(Op.SINE, *operands), self._emit(Op.COSINE, *operands)
            return self._emit(Op.DIVIDE, sine, cosine)
        if operation == "floor_divide":  # Rounding may lift the quotient to an integer.
            quotient = self._emit(Op.DIVIDE, *operands)
            rounding = self._emit(Op.RANGE, low=1 - ROUNDING, high=1 + ROUNDING)
            return self._monotone("floor", self._emit(Op.MULTIPLY, quotient, rounding))
        ranges = {**SPECIAL_RANGES, "arctan2": (-math.pi, math.pi)}
        low, high = ranges.get(operation.removeprefix(PREFIX), (math.nan, math.nan))
        return self._emit(Op.RANGE, low=low, high=high)


def is_used_twice(expression: Expression, position: int) -> bool:
    """Whether arithmetic combines two values that vary with one input, which widens a bound."""
    varying: set[int] = set()
    for number, (operation, operands, value) in enumerate(expression.steps):
        is_nan = [math.isnan(expression.steps[k].value) for k in operands]
        operands = operands[1:] if operation == "where" and any(is_nan) else operands
        own = varying.intersection(operands)
        if len(own) > 1 and operation in _ARITHMETIC:
            return True
        if own or (operation, value) == ("trait", position):
            varying.add(number)
    return False


def _is_whole(step: Step) -> bool:
    return step.operation == "constant" and float(step.value).is_integer()


def _may_be_whole(arguments: list[Step]) -> bool:
    """Whether a power's exponent, if there is one, may be an integer."""
    return any(each.operation != "constant" or _is_whole(each) for each in arguments[1:])


def _absorbed_in(expression: Expression) -> set[int]:
    """Return the steps whose NaN may be turned into a number by a later step."""
    absorbed: set[int] = set()
    for number, step in reversed(list(enumerate(expression.steps))):
        if number in absorbed or step.operation in _ABSORBING:
            absorbed.update(step.operands)
    return absorbed
