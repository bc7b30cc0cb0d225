"""Enclose a traced function: find an interval that contains all its values over a box of inputs.

Where a condition is undecided, both branches are enclosed, each with the inputs narrowed to what
that outcome of the condition implies.
"""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from ad_mesa.compiler.intervals import arithmetic
from ad_mesa.compiler.intervals.arithmetic import ROUNDING, Interval
from ad_mesa.compiler.tracing.expressions import Expression, Step

# Intervals that some steps are known to lie in, for other reasons than their operands' intervals.
Limits = dict[int, Interval]

# Conditions stop narrowing their branches once each step has been evaluated this often on average.
_MAX_WORK = 20
_MAX_DEPTH = 100  # A condition narrows only the steps within this distance of its branch.


class Encloser:
    """Evaluates one expression on intervals."""

    def __init__(self, expression: Expression):
        self.steps = expression.steps
        self.result = expression.results[0]
        self._sources: list[int] = []  # Each step has a bit mask of the steps that it depends on.
        for number, step in enumerate(self.steps):
            self._sources.append(1 << number)
            for operand in step.operands:
                self._sources[number] |= self._sources[operand]
        self._work = 0

    def intervals(self, traits: list[Interval], limits: Limits) -> dict[int, Interval]:
        """Return the interval of each step, for inputs in these intervals and within `limits`."""
        known: dict[int, Interval] = {}
        self._work = 0
        with np.errstate(all="ignore"):
            for number, step in enumerate(self.steps):
                if step.operation == "constant":
                    # NaN has no value to enclose, so any interval will do.
                    value = np.float64(0.0 if math.isnan(step.value) else step.value)
                    found = Interval(value, value, np.isnan(step.value))
                elif step.operation == "trait":
                    found = traits[int(step.value)]
                else:
                    found = self.evaluated(number, _Narrowed(self, known), 0)
                known[number] = _intersection(found, limits.get(number))
        return known

    def depends_on(self, number: int, others: int) -> bool:
        """Whether a step is calculated from any of the steps in the bit mask `others`."""
        return bool(self._sources[number] & others & ~(1 << number))

    def evaluated(self, number: int, context: "_Narrowed", depth: int) -> Interval:
        """Return the interval of one step, from the intervals of its operands."""
        step = self.steps[number]
        self._work += 1
        if step.operation == "where":
            condition, yes, no = step.operands
            if_true = context.given(self._implied(condition, True, context, depth)).get(yes, depth)
            if_false = context.given(self._implied(condition, False, context, depth)).get(no, depth)
            return arithmetic.where(context.get(condition, depth), if_true, if_false)
        operands = [context.get(each, depth) for each in step.operands]
        result = arithmetic.on_intervals(step, operands)
        if step.operation == "multiply":
            first, second = map(self._unscaled, step.operands)
            if first[0] == second[0]:  # A product such as −z·z has a known sign.
                low, high = (0.0, np.inf) if first[1] == second[1] else (-np.inf, 0.0)
                result = _intersection(result, Interval(low, high))
        if step.operation == "divide":
            result = _intersection(result, self._limit_of_ratio(step, context, depth))
        return result

    def _limit_of_ratio(self, ratio: Step, context: "_Narrowed", depth: int) -> Interval | None:
        """Bound c·u/(u + v) and sin(u)/u, which stay loose near u = 0 however u is subdivided."""
        above, below = ratio.operands
        numerator, denominator = self.steps[above], self.steps[below]
        if numerator.operation == "sin" and numerator.operands == (below,):
            return Interval(-0.22, 1 + ROUNDING)
        if denominator.operation != "add":
            return None
        if any(np.any(context.get(term, depth).low < 0) for term in denominator.operands):
            return None
        if above in denominator.operands:
            return Interval(0.0, 1.0)
        for part, factor in itertools.permutations(numerator.operands, 2):
            if numerator.operation == "multiply" and part in denominator.operands:
                share = Interval(np.float64(0.0), np.float64(1.0))
                return _loosened(arithmetic.multiply(share, context.get(factor, depth)), 0.0)
        return None

    def _unscaled(self, number: int) -> tuple[int, bool]:
        """Return the step that this one is a constant multiple of, and whether its sign flips."""
        is_negated = False
        while True:
            step = self.steps[number]
            constants = [self.steps[each].operation == "constant" for each in step.operands]
            if step.operation == "negative":
                number = step.operands[0]
                is_negated = not is_negated
            elif step.operation in ("multiply", "divide") and constants[1]:
                number, factor = step.operands
                is_negated ^= bool(np.signbit(self.steps[factor].value))
            elif step.operation == "multiply" and constants[0]:
                factor, number = step.operands
                is_negated ^= bool(np.signbit(self.steps[factor].value))
            else:
                return number, is_negated

    def _implied(self, condition: int, holds: bool, context: "_Narrowed", depth: int) -> Limits:
        """Return the limits that an outcome of a condition places on the steps that it compares."""
        step = self.steps[condition]
        if self._work > _MAX_WORK * len(self.steps) or depth > _MAX_DEPTH:
            return {}
        if step.operation == "not":
            return self._implied(step.operands[0], not holds, context, depth + 1)
        if step.operation == ("and" if holds else "or"):
            one, other = (self._implied(k, holds, context, depth + 1) for k in step.operands)
        elif step.operation in ("less", "less_equal"):
            smaller, larger = step.operands if holds else step.operands[::-1]
            below, above = context.get(smaller, depth), context.get(larger, depth)
            # A comparison with NaN fails, whatever the other value is.
            ceiling = np.where(above.may_be_nan & (not holds), np.inf, above.high)
            floor = np.where(below.may_be_nan & (not holds), -np.inf, below.low)
            one = self.propagated_back(smaller, Interval(-np.inf, ceiling))
            other = self.propagated_back(larger, Interval(floor, np.inf))
        else:
            return {}
        return one | {k: _intersection(limit, one.get(k)) for k, limit in other.items()}

    def propagated_back(self, number: int, limit: Interval) -> Limits:
        """Propagate a limit from a step back to its operands, as from |z|/σ to z."""
        limits = {}
        while self.steps[number].operation != "constant":
            limits[number] = limit
            step = self.steps[number]
            operands = step.operands
            if step.operation in ("add", "multiply") and self._is_constant(operands[0]):
                operands = operands[::-1]
            last = self.steps[operands[-1]] if operands else step
            by_constant = bool(operands) and self._is_constant(operands[-1])
            if step.operation == "negative":
                limit = arithmetic.negative(limit)
            elif step.operation == "absolute":
                limit = Interval(-limit.high, limit.high)
            elif step.operation == "sqrt":
                limit = _loosened(Interval(-np.inf, np.square(limit.high)), 0.0)
            elif step.operation == "whole_power" and step.value == 2:
                reach = np.sqrt(np.maximum(limit.high, 0.0))
                limit = _loosened(Interval(-reach, reach), 0.0)
            elif step.operation in ("multiply", "divide") and by_constant:
                factor = np.float64(last.value if step.operation == "divide" else 1 / last.value)
                endpoints = limit.low * factor, limit.high * factor
                limit = _loosened(Interval(np.minimum(*endpoints), np.maximum(*endpoints)), 0.0)
            elif step.operation in ("add", "subtract") and by_constant:
                shift = last.value if step.operation == "subtract" else -last.value
                limit = _loosened(Interval(limit.low + shift, limit.high + shift), abs(shift))
            elif step.operation == "subtract" and self._is_constant(operands[0]):
                minuend = self.steps[operands[0]].value
                limit = _loosened(Interval(minuend - limit.high, minuend - limit.low), abs(minuend))
                operands = operands[::-1]
            else:
                break
            number = operands[0]
        return limits

    def _is_constant(self, number: int) -> bool:
        """Whether a step is a finite constant other than zero."""
        step = self.steps[number]
        return step.operation == "constant" and 0 < abs(step.value) < np.inf


def _loosened(x: Interval, scale: float) -> Interval:
    """Widen an interval to allow for rounding and underflow in a step that has been inverted."""
    low, high, _ = arithmetic.widened(x)
    error = ROUNDING * scale + 1e-150
    return Interval(low - error, high + error)


def _intersection(x: Interval, limit: Interval | None) -> Interval:
    """Intersect an interval with a limit. If they are disjoint, the branch is never taken."""
    if limit is None:
        return x
    low = np.minimum(np.maximum(x.low, limit.low), x.high)
    return Interval(low, np.maximum(np.minimum(x.high, limit.high), low), x.may_be_nan)


@dataclass
class _Narrowed:
    """The intervals of the steps within a branch, which are narrowed lazily by its conditions.

    Attributes:
        outer: The context round the branch. The outermost one has none, and knows every operand.
        mask: The steps that have `limits`, as bits.
    """

    encloser: Encloser
    known: dict[int, Interval]
    outer: "_Narrowed | None" = None
    limits: Limits = field(default_factory=dict)
    mask: int = 0

    def given(self, limits: Limits) -> "_Narrowed":
        mask = sum(1 << number for number in limits)
        return _Narrowed(self.encloser, {}, self, limits, mask) if limits else self

    def get(self, number: int, depth: int) -> Interval:
        if number not in self.known:
            assert self.outer is not None
            if self.encloser.depends_on(number, self.mask) and depth < _MAX_DEPTH:
                found = self.encloser.evaluated(number, self, depth + 1)
            else:
                found = self.outer.get(number, depth)
            self.known[number] = _intersection(found, self.limits.get(number))
        return self.known[number]
