"""A function as a list of elementary steps on floats. A truth value is 0 or 1."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

_MOST_STEPS = 200_000


class UntraceableError(Exception):
    """A function does something that no list of steps can.

    Merely making one spoils the trace in hand, since the function or a library may catch it.
    """

    def __init__(self, reason: str):
        super().__init__(reason)
        self.spoil()

    def spoil(self) -> None:
        """Spoil the trace in hand, for code that cannot raise."""
        _TRACE_ERRORS.get([]).append(self)


_TRACE_ERRORS: ContextVar[list[UntraceableError]] = ContextVar("refusals")


@contextlib.contextmanager
def raising_trace_errors() -> Iterator[None]:
    """Raise the first `UntraceableError` that is made within the block, even if it is caught."""
    refusals: list[UntraceableError] = []
    token = _TRACE_ERRORS.set(refusals)
    try:
        yield
    except UntraceableError:
        raise
    except Exception:
        if not refusals:
            raise
    finally:
        _TRACE_ERRORS.reset(token)
    if refusals:
        raise refusals[0]


class Step(NamedTuple):
    """An operation on the results of earlier steps, which are given by number.

    `value` is the number of a "constant", the position of a "trait" among all the inputs, the
    exponent of a "whole_power", or the length of the first vector of a "call" to other code.
    """

    operation: str
    operands: tuple[int, ...] = ()
    value: float = 0.0


class Expression(NamedTuple):
    """Steps in the order of their use, and the numbers of those that are returned.

    Attributes:
        gaps: For a traced function with conditions: the difference of the two sides of each, and
            then 0. A condition is there even if the trace gave one result on both its sides.
    """

    steps: tuple[Step, ...]
    results: tuple[int, ...]
    gaps: "Expression | None" = None

    def pruned(self) -> "Expression":
        """The same, without the steps that the results do not need."""
        needed = set(self.results)
        for number in range(len(self.steps) - 1, -1, -1):
            if number in needed:
                needed.update(self.steps[number].operands)
        new = {old: number for number, old in enumerate(sorted(needed))}
        kept = (self.steps[old] for old in new)
        steps = (step._replace(operands=tuple(new[k] for k in step.operands)) for step in kept)
        return Expression(tuple(steps), tuple(new[each] for each in self.results))


class Graph:
    """Steps as they are made. Equal steps are one."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._numbers: dict[tuple, int] = {}

    def add(self, operation: str, *operands: int, value: float = 0.0) -> int:
        """The number of this step."""
        key = operation, operands, repr(value)  # NaN equals itself here, and −0 is not 0
        if key not in self._numbers:
            if len(self.steps) == _MOST_STEPS:
                raise UntraceableError("it takes too many steps")
            self._numbers[key] = len(self.steps)
            self.steps.append(Step(operation, operands, value))
        return self._numbers[key]

    def either(self, condition: int, yes: int, no: int) -> int:
        """The choice between two results, made as early as it can be.

        What a function does after an `if` is traced once for each side. Choosing where the sides
        differ, and not at the end, keeps a loop with an `if` in it from doubling at each turn.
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
        """The steps that these results need."""
        return Expression(tuple(self.steps), tuple(results)).pruned()
