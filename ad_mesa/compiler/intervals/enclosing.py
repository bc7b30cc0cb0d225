"""An interval that holds every value of a traced function, over each of many boxes."""

import itertools
import math

import numpy as np

from ad_mesa.compiler.intervals import arithmetic
from ad_mesa.compiler.intervals.arithmetic import ROUNDING, Interval
from ad_mesa.compiler.tracing.expressions import Expression, Step

Limits = dict[int, Interval]  # what is known of some steps, beyond what their operands tell

_MOST_WORK = 20  # times the number of steps. Beyond it, conditions no longer narrow their sides.
_DEEPEST = 100  # steps between a condition and the side that it narrows


class Encloser:
    """Evaluates one expression on intervals."""

    def __init__(self, expression: Expression):
        self.steps = expression.steps
        self.result = expression.results[0]
        self._sources: list[int] = []  # for each step, a bit for each one that it depends on
        for number, step in enumerate(self.steps):
            self._sources.append(1 << number)
            for operand in step.operands:
                self._sources[number] |= self._sources[operand]
        self._work = 0

    def intervals(self, traits: list[Interval], limits: Limits) -> dict[int, Interval]:
        """The interval of each step, for traits in these intervals."""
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
                    found = self.evaluated(number, _BranchContext(self, known), 0)
                known[number] = _within(found, limits.get(number))
        return known

    def depends_on(self, number: int, others: int) -> bool:
        """Whether a step is calculated from any of the others, which are given as bits."""
        return bool(self._sources[number] & others & ~(1 << number))

    def evaluated(self, number: int, context: "_BranchContext", depth: int) -> Interval:
        """The interval of one step, from those of its operands."""
        step = self.steps[number]
        self._work += 1
        if step.operation == "where":
            condition, yes, no = step.operands
            sides = [
                context.given(self._implied(condition, holds, context, depth)).get(side, depth)
                for side, holds in ((yes, True), (no, False))
            ]
            return arithmetic.where(context.get(condition, depth), *sides)
        operands = [context.get(each, depth) for each in step.operands]
        result = arithmetic.on_intervals(step, operands)
        if step.operation == "multiply":
            first, second = map(self._unscaled, step.operands)
            if first[0] == second[0]:  # such as −z·z, whose sign is known
                low, high = (0.0, np.inf) if first[1] == second[1] else (-np.inf, 0.0)
                result = _within(result, Interval(low, high))
        if step.operation == "divide":
            result = _within(result, self._limit_of_ratio(step, context, depth))
        return result

    def _limit_of_ratio(
        self, ratio: Step, context: "_BranchContext", depth: int
    ) -> Interval | None:
        """For c·u/(u + v) and sin(u)/u, in which no cutting would tame the two uses of u."""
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
        """The step of which this one is a constant multiple, and whether the sign is turned."""
        turned = False
        while True:
            step = self.steps[number]
            constants = [self.steps[each].operation == "constant" for each in step.operands]
            if step.operation == "negative":
                number = step.operands[0]
                turned = not turned
            elif step.operation in ("multiply", "divide") and constants[1]:
                number, factor = step.operands
                turned ^= bool(np.signbit(self.steps[factor].value))
            elif step.operation == "multiply" and constants[0]:
                factor, number = step.operands
                turned ^= bool(np.signbit(self.steps[factor].value))
            else:
                return number, turned

    def _implied(
        self, condition: int, holds: bool, context: "_BranchContext", depth: int
    ) -> Limits:
        """What the outcome of a condition tells of the steps that it compares."""
        step = self.steps[condition]
        if self._work > _MOST_WORK * len(self.steps) or depth > _DEEPEST:
            return {}
        if step.operation == "not":
            return self._implied(step.operands[0], not holds, context, depth + 1)
        if step.operation == ("and" if holds else "or"):
            found = [self._implied(each, holds, context, depth + 1) for each in step.operands]
        elif step.operation in ("less", "less_equal"):
            smaller, larger = step.operands if holds else step.operands[::-1]
            below, above = context.get(smaller, depth), context.get(larger, depth)
            # A comparison with NaN fails, whatever the other value is.
            ceiling = np.where(above.may_be_nan & (not holds), np.inf, above.high)
            floor = np.where(below.may_be_nan & (not holds), -np.inf, below.low)
            found = [
                self._traced_back(smaller, Interval(-np.inf, ceiling)),
                self._traced_back(larger, Interval(floor, np.inf)),
            ]
        else:
            return {}
        return {**found[0], **{k: _within(v, found[0].get(k)) for k, v in found[1].items()}}

    def _traced_back(self, number: int, limit: Interval) -> Limits:
        """A limit on a step, and on those that it is a simple function of, as z is of |z|/σ."""
        limits = {}
        while self.steps[number].operation != "constant":
            limits[number] = limit
            step = self.steps[number]
            last = self.steps[step.operands[-1]] if step.operands else step
            by_constant = last.operation == "constant" and 0 < abs(last.value) < np.inf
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
                ends = limit.low * factor, limit.high * factor
                limit = _loosened(Interval(np.minimum(*ends), np.maximum(*ends)), 0.0)
            elif step.operation in ("add", "subtract") and by_constant:
                shift = last.value if step.operation == "subtract" else -last.value
                limit = _loosened(Interval(limit.low + shift, limit.high + shift), abs(shift))
            else:
                break
            number = step.operands[0]
        return limits


def _loosened(x: Interval, scale: float) -> Interval:
    """With room for the rounding of a step that has been undone, and for its underflow."""
    low, high, _ = arithmetic.widened(x)
    room = ROUNDING * scale + 1e-150
    return Interval(low - room, high + room)


def _within(x: Interval, limit: Interval | None) -> Interval:
    """The part of an interval within a limit. If there is none, any interval will do."""
    if limit is None:
        return x
    low = np.minimum(np.maximum(x.low, limit.low), x.high)
    return Interval(low, np.maximum(np.minimum(x.high, limit.high), low), x.may_be_nan)


class _BranchContext:
    """The intervals of the steps on one side of some conditions, found when they are asked for."""

    def __init__(
        self,
        encloser: Encloser,
        known: dict[int, Interval],
        outer: "_Context | None" = None,
        limits: Limits | None = None,
    ):
        self._encloser = encloser
        self._known = known
        self._outer = outer
        self._limits = limits or {}
        self._narrowed = sum(1 << number for number in self._limits)

    def given(self, limits: Limits) -> "_BranchContext":
        return _BranchContext(self._encloser, {}, self, limits) if limits else self

    def get(self, number: int, depth: int) -> Interval:
        if number not in self._known:
            assert self._outer is not None
            encloser = self._encloser
            if encloser.depends_on(number, self._narrowed) and depth < _DEEPEST:
                found = encloser.evaluated(number, self, depth + 1)
            else:
                found = self._outer.get(number, depth)
            self._known[number] = _within(found, self._limits.get(number))
        return self._known[number]
