"""The result of tracing: a function as a list of elementary steps on floats.

Steps refer to one another by number. A boolean is the float 0 or 1.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

_MAX_STEPS = 200_000


class UntraceableError(Exception):
    """A function does something that a list of steps cannot express.

    Creating this error invalidates the current trace, even if the error is never raised or if the
    function or a library catches it. See `raising_trace_errors`.
    """

    def __init__(self, reason: str):
        super().__init__(reason)
        _TRACE_ERRORS.get([]).append(self)


_TRACE_ERRORS: ContextVar[list[UntraceableError]] = ContextVar("trace_errors")


@contextlib.contextmanager
def raising_trace_errors() -> Iterator[None]:
    """Raise the first `UntraceableError` that is created in the block, even if it was caught."""
    errors: list[UntraceableError] = []
    token = _TRACE_ERRORS.set(errors)
    try:
        yield
    except UntraceableError:
        raise
    except Exception:
        if not errors:
            raise
    finally:
        _TRACE_ERRORS.reset(token)
    if errors:
        raise errors[0]


class Step(NamedTuple):
    """One operation on the results of earlier steps.

    Attributes:
        operation: A name such as "add" or "exp". A "trait" step reads one of the inputs.
        operands: The numbers of the earlier steps.
        value: The value of a "constant", the position of a "trait" among all the inputs, the
            exponent of a "whole_power", the `Table` of a "lookup" or a "search", or the length of
            the first vector of a "call" to other machine code.
    """

    operation: str
    operands: tuple[int, ...] = ()
    value: float = 0.0


class Expression(NamedTuple):
    """A function as straight-line code, in which each step follows its operands.

    Attributes:
        results: The numbers of the steps whose values are returned.
        margins: For a traced function with conditions, an expression that returns the difference
            between the two sides of each comparison, and then 0. It includes conditions whose
            branches gave the same result. `Comparison` uses it to test both branches.
    """

    steps: tuple[Step, ...]
    results: tuple[int, ...]
    margins: "Expression | None" = None

    @property
    def positions(self) -> list[int]:
        """The positions of the inputs that it reads."""
        return [int(step.value) for step in self.steps if step.operation == "trait"]

    def with_inputs_moved(self, old: int, new: int) -> "Expression":
        """Return a copy in which the inputs from position `old` on are read from `new` on."""
        steps = list(self.steps)
        for number, step in enumerate(self.steps):
            if step.operation == "trait" and step.value >= old:
                steps[number] = step._replace(value=step.value - old + new)
        return self._replace(steps=tuple(steps))


class Graph:
    """A growing list of steps, in which equal steps are stored once (hash consing)."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._numbers: dict[tuple, int] = {}

    def add(self, operation: str, *operands: int, value: float = 0.0) -> int:
        """Return the number of this step, and append the step if it is new."""
        key = operation, operands, repr(value)  # By repr, NaN equals itself, and −0 is not 0.
        if key not in self._numbers:
            if len(self.steps) == _MAX_STEPS:
                raise UntraceableError("it takes too many steps")
            self._numbers[key] = len(self.steps)
            self.steps.append(Step(operation, operands, value))
        return self._numbers[key]

    def merge_branches(self, condition: int, yes: int, no: int) -> int:
        """Return the step for `yes if condition else no`, choosing as early as possible.

        The code after an `if` is traced once for each branch. If the two results differ in only one
        subexpression, the choice is placed there, and the steps after it are shared. Otherwise a
        loop that contains an `if` would double the number of steps in each iteration.
        """
        differences: dict[tuple[int, int], tuple[int, int]] = {}
        merged: dict[tuple[int, int], int] = {}

        def difference(one: int, other: int) -> tuple[int, int]:
            if (one, other) not in differences:
                first, second = self.steps[one], self.steps[other]
                found = set()
                if (first.operation, first.value) == (second.operation, second.value):
                    pairs = zip(first.operands, second.operands, strict=True)
                    found = {difference(*pair) for pair in pairs if pair[0] != pair[1]}
                differences[one, other] = found.pop() if len(found) == 1 else (one, other)
            return differences[one, other]

        def merge(one: int, other: int) -> int:
            if one == other:
                return one
            if (one, other) not in merged:
                if difference(one, other) == (one, other):
                    merged[one, other] = self.add("where", condition, one, other)
                else:
                    step = self.steps[one]
                    operands = map(merge, step.operands, self.steps[other].operands)
                    merged[one, other] = self.add(step.operation, *operands, value=step.value)
            return merged[one, other]

        return merge(yes, no)

    def expression(self, results: list[int]) -> Expression:
        """Return the expression for these results, with only the steps that they need."""
        needed = set(results)
        for number in range(len(self.steps) - 1, -1, -1):
            if number in needed:
                needed.update(self.steps[number].operands)
        new = {old: number for number, old in enumerate(sorted(needed))}
        kept = (self.steps[old] for old in new)
        steps = (step._replace(operands=tuple(new[k] for k in step.operands)) for step in kept)
        return Expression(tuple(steps), tuple(new[each] for each in results))
