"""Rewrite an expression so that plain interval arithmetic sees what its conditions imply.

In `3 / age if age > 1 else 0`, the first branch becomes `3 / maximum(age, 1)`. That changes no
value that is used, and gives the branch a finite bound.
"""

import math

import numpy as np

from ad_mesa.compiler.intervals.arithmetic import Interval
from ad_mesa.compiler.intervals.enclosing import Encloser
from ad_mesa.compiler.tracing.expressions import Expression, Graph

_MOST_STEPS = 2000  # a longer expression is left as it is
_MOST_WORK = 20  # visits for each step, after which conditions no longer narrow their branches

Copies = dict[int, int]  # for a step of the expression, its copy within the present branch


class _Narrower:
    def __init__(self, expression: Expression):
        self.graph = Graph()
        self._steps = expression.steps
        self._encloser = Encloser(expression)
        self._work_left = _MOST_WORK * len(expression.steps)

    def copy(self, number: int, copies: Copies) -> int:
        """The copy of a step, within a branch in which these copies have been made."""
        if number not in copies:
            self._work_left -= 1
            operation, operands, value = self._steps[number]
            if operation == "where":
                condition, yes, no = operands
                new = [self.copy(condition, copies)]
                new.append(self.copy(yes, self._given(condition, True, copies)))
                new.append(self.copy(no, self._given(condition, False, copies)))
            else:
                new = [self.copy(each, copies) for each in operands]
            copies[number] = self.graph.add(operation, *new, value=value)
        return copies[number]

    def _given(self, condition: int, holds: bool, copies: Copies) -> Copies:
        """The copies that a branch begins with, given the outcome of its condition."""
        operation, operands, _ = self._steps[condition]
        if self._work_left < 0:
            return copies
        if operation == "not":
            return self._given(operands[0], not holds, copies)
        if operation == ("and" if holds else "or"):
            return self._given(operands[1], holds, self._given(operands[0], holds, copies))
        if operation not in ("less", "less_equal"):
            return copies
        smaller, larger = operands if holds else operands[::-1]
        narrowed = self._ordered(smaller, larger, copies)
        mask = sum(1 << number for number in narrowed)
        kept = {k: copy for k, copy in copies.items() if not self._encloser.depends_on(k, mask)}
        return kept | narrowed

    def _ordered(self, smaller: int, larger: int, copies: Copies) -> Copies:
        """New copies of two steps, and of what they come from, for where one is the smaller."""
        low, high = self._steps[smaller], self._steps[larger]
        if high.operation == "constant":
            limits = self._encloser.propagated_back(smaller, Interval(-np.inf, high.value))
        elif low.operation == "constant":
            limits = self._encloser.propagated_back(larger, Interval(low.value, np.inf))
        else:
            pair = self.copy(smaller, copies), self.copy(larger, copies)
            return {
                smaller: self.graph.add("minimum", *pair),
                larger: self.graph.add("maximum", *pair),
            }
        return {k: self._clipped(self.copy(k, copies), limit) for k, limit in limits.items()}

    def _clipped(self, number: int, limit: Interval) -> int:
        for operation, end in (("maximum", limit.low), ("minimum", limit.high)):
            if math.isfinite(end):
                constant = self.graph.add("constant", value=float(end))
                number = self.graph.add(operation, number, constant)
        return number


def narrowed(expression: Expression) -> Expression:
    """An expression with the same values, whose branches read only what their conditions allow."""
    steps = expression.steps
    if len(steps) > _MOST_STEPS or all(step.operation != "where" for step in steps):
        return expression
    narrower = _Narrower(expression)
    copies: Copies = {}
    try:
        with np.errstate(all="ignore"):
            results = [narrower.copy(each, copies) for each in expression.results]
    except RecursionError:
        return expression
    return narrower.graph.expression(results)


def guarded_in(expression: Expression) -> set[int]:
    """The steps that are used only within a branch of some condition."""
    unguarded = set(expression.results)
    for number, step in reversed(list(enumerate(expression.steps))):
        if number in unguarded:
            unguarded.update(step.operands[:1] if step.operation == "where" else step.operands)
    return set(range(len(expression.steps))) - unguarded
