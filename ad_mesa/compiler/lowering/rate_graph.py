"""One graph for all of a population's functions, so that what they share is worked out once.

Whatever depends on the traits alone becomes a *field*: it is worked out at birth and kept.
"""

import functools
from collections.abc import Iterable, Sequence

from ad_mesa.compiler.tracing.expressions import Expression, Graph

# What a step depends on, as bits.
TRAITS, ENVIRONMENT, KERNEL_SUMS = 1, 2, 4
# Inputs from this position on are in the environment. Those before it are an individual's fields.
SPLIT = 2**20


class RateGraph(Graph):
    """A graph whose inputs are an individual's columns and the values of the environment.

    Attributes:
        fields: The step that gives each derived column.
        width: The next free column.
    """

    def __init__(self, width: int):
        super().__init__()
        self.fields: dict[int, int] = {}
        self.width = width
        self._depends: list[int] = []
        self._inputs: dict[int, int] = {}
        self._blanks: set[int] = set()
        self.one = self.constant(1.0)

    def constant(self, value: float) -> int:
        """The step that gives a number."""
        return self.add("constant", value=float(value))

    def input(self, position: int, kind: int) -> int:
        """The step that reads an input, whose kind is TRAITS, KERNEL_SUMS or ENVIRONMENT."""
        position += SPLIT * (kind == ENVIRONMENT)
        self._inputs[position] = kind
        return self.add("trait", value=position)

    def include(self, expression: Expression, inputs: Sequence[int]) -> int:
        """Copy a function's steps, applied to these inputs. Returns its result."""
        numbers: list[int] = []
        for operation, operands, value in expression.steps:
            if operation == "trait":
                numbers.append(inputs[int(value)])
            else:
                numbers.append(self.add(operation, *(numbers[k] for k in operands), value=value))
        return numbers[expression.results[-1]]

    def depends(self, number: int) -> int:
        """The bits for what a step depends on."""
        for step in self.steps[len(self._depends) :]:
            own = self._inputs[int(step.value)] if step.operation == "trait" else 0
            inherited = (self._depends[each] for each in step.operands)
            self._depends.append(functools.reduce(int.__or__, inherited, own))
        return self._depends[number]

    def times(self, one: int, other: int) -> int:
        """A product, with no step for a factor of 1."""
        if self.one in (one, other):
            return other if one == self.one else one
        return self.add("multiply", one, other)

    def over(self, one: int, other: int) -> int:
        """A quotient, with no step for a divisor of 1."""
        return one if other == self.one else self.add("divide", one, other)

    def total(self, numbers: Iterable[int]) -> int:
        """A sum, taken from left to right."""
        return functools.reduce(functools.partial(self.add, "add"), numbers)

    def size(self, number: int) -> int:
        """An absolute value, with no step where the sign is plain."""
        return number if self._is_never_negative(number, 8) else self.add("absolute", number)

    def _is_never_negative(self, number: int, depth: int) -> bool:
        operation, operands, value = self.steps[number]
        if operation == "constant":
            return value >= 0
        if operation in ("add", "multiply", "divide") and depth:
            return all(self._is_never_negative(each, depth - 1) for each in operands)
        is_even_power = operation == "whole_power" and value % 2 == 0
        return is_even_power or operation in ("exp", "absolute", "sqrt")

    def field(self, number: int) -> int:
        """The column that keeps a step's value, which depends on the traits at most."""
        if number in self._blanks:
            return int(self.steps[number].value)
        if number not in self.fields:
            self.fields[number] = self.width
            self.width += 1
        return self.fields[number]

    def blank_field(self) -> int:
        """The step that reads a new field, which starts at 0 and is written by the engine."""
        zero = self.constant(0.0)
        step = self.input(self.field(self.add("add", zero, zero, value=-self.width)), TRAITS)
        self._blanks.add(step)
        return step

    def on_fields(self, results: Sequence[int]) -> Expression:
        """The steps for these results, which read a field for whatever the traits alone decide."""
        needed = set(results)
        for number in range(max(results), -1, -1):
            if number in needed and self.depends(number) != TRAITS:
                needed.update(self.steps[number].operands)
        graph = Graph()
        new: dict[int, int] = {}
        for number in sorted(needed):
            operation, operands, value = self.steps[number]
            if operands and self.depends(number) == TRAITS:
                new[number] = graph.add("trait", value=self.field(number))
            else:
                new[number] = graph.add(operation, *(new[k] for k in operands), value=value)
        return graph.expression([new[number] for number in results])
