"""Decide whether a traced function is smooth. The engine's mesh and the theory both ask this."""

from ad_mesa.compiler.tracing.expressions import Expression, Step

# A function with one of these steps may have a jump, a corner or a pole.
_NON_SMOOTH = """
    less less_equal equal where absolute max min maximum minimum floor ceil rint trunc remainder
    floor_divide arctan2 tan call lookup search
""".split()  # noqa: SIM905
_ROOTS = ("sqrt", "cbrt", "power")


def has_no_corners(expression: Expression) -> bool:
    """Whether an expression is known to have no jump and no corner wherever it is defined.

    A root has a corner where its base touches zero and turns back, as in √(z²). It has none if its
    base is positive, or passes through zero.
    """
    facts = _StepFacts(expression.steps)
    for operation, operands, _ in expression.steps:
        if operation in _NON_SMOOTH:
            return False
        if operation in _ROOTS and not facts.never_touches_zero(operands[0]):
            return False
    return True


class _StepFacts:
    """Classifies the steps of an expression by their form (such as affine) and by their sign."""

    def __init__(self, steps: tuple[Step, ...]):
        self._steps = steps
        self._constant: set[int] = set()
        self._affine: set[int] = set()
        self._monomial: set[int] = set()  # These are multiples of a power of an affine step.
        self._nonnegative: set[int] = set()
        self._positive: set[int] = set()
        for number, step in enumerate(steps):
            self._note_form(number, step)
            self._note_sign(number, step)

    def _note_form(self, number: int, step: Step) -> None:
        operation, operands, _ = step
        varying = [each for each in operands if each not in self._constant]
        is_quotient = operation == "divide" and varying == [operands[0]]
        is_multiple = is_quotient or (operation in ("multiply", "negative") and len(varying) == 1)
        is_linear = is_multiple or operation in ("add", "subtract")
        is_power = operation in ("whole_power", *_ROOTS) and varying == [operands[0]]
        if operation == "constant":
            self._constant.add(number)
        if not operands or (is_linear and self._affine.issuperset(operands)):
            self._affine.add(number)
        if is_power and operands[0] in self._affine:
            self._monomial.add(number)
        if is_multiple and varying[0] in self._monomial:
            self._monomial.add(number)

    def _note_sign(self, number: int, step: Step) -> None:
        operation, operands, value = step
        positive = [each in self._positive for each in operands]
        are_nonnegative = self._nonnegative.issuperset(operands)
        keeps_sign = operation in ("add", "multiply", "divide") and are_nonnegative
        is_even_power = operation == "whole_power" and value % 2 == 0
        is_square = is_even_power or (operation == "multiply" and operands[0] == operands[1])
        is_positive = (
            (operation == "constant" and value > 0)
            or operation in ("exp", "cosh")
            or (operation in ("whole_power", *_ROOTS) and positive[0])
            or (keeps_sign and (any if operation == "add" else all)(positive))
        )
        if is_positive:
            self._positive.add(number)
        if is_positive or keeps_sign or is_square or operation == "sqrt":
            self._nonnegative.add(number)

    def never_touches_zero(self, number: int) -> bool:
        """Whether a step is positive, or crosses zero wherever it meets it, as 1 − x² does."""
        operation, operands, _ = self._steps[number]
        offsets = [self._steps[each].value for each in operands if each in self._constant]
        is_shifted = operation in ("add", "subtract") and any(offsets)
        is_shifted_monomial = is_shifted and not self._monomial.isdisjoint(operands)
        return number in self._positive or number in self._affine or is_shifted_monomial
