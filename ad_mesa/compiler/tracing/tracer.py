"""Learn what a function calculates, by calling it on symbols once for each way through it.

It is Python itself that runs the function. So dictionaries, objects, methods, loops and whole
numbers mean what they always do, and all that does not depend on the traits becomes a constant.
"""

import dis
import functools
import itertools
import math
import traceback
from collections.abc import Callable
from types import CodeType, FunctionType, TracebackType
from typing import Any, NamedTuple

import numpy as np

from ad_mesa.compiler.tracing.arrays import SymbolArray
from ad_mesa.compiler.tracing.expressions import Expression, UntraceableError, raising_trace_errors
from ad_mesa.compiler.tracing.lookups import table_for
from ad_mesa.compiler.tracing.overloads import BUILTINS, overload_for
from ad_mesa.compiler.tracing.smoothness import has_no_corners
from ad_mesa.compiler.tracing.symbols import BooleanArithmeticError, OnlyPythonError, Symbol, Trace
from ad_mesa.ecology.functions.copying import Copier, is_library
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.support.catching import ignoring_warnings

_MAX_PATHS = 4096
_HARMLESS_CONTEXTS = ("errstate", "catch_warnings", "nullcontext")


class Obstacle(NamedTuple):
    """Why a function could not be traced, and where."""

    reason: str
    place: str
    only_python: bool
    has_boolean_arithmetic: bool = False

    def __str__(self) -> str:
        return f"{self.reason} ({self.place})"


class _CatchesError(OnlyPythonError):
    def __init__(self, code: CodeType):
        super().__init__("it catches exceptions")
        self.code = code


def _instructions_in(code: CodeType) -> list[dis.Instruction]:
    """Its own, and those of the functions that are nested in it."""
    nested = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*dis.get_instructions(code), *itertools.chain(*map(_instructions_in, nested))]


@functools.lru_cache(maxsize=1024)
def _catches_exceptions(code: CodeType) -> bool:
    """Whether it has a `try`, or a `with` that may swallow an exception.

    Machine code gives NaN or infinity where Python would raise, and so could not follow.
    """
    instructions = _instructions_in(code)
    handlers = sum(each.opname == "PUSH_EXC_INFO" for each in instructions)
    blocks = sum(each.opname == "WITH_EXCEPT_START" for each in instructions)
    names = [each.argval for each in instructions if each.opname.startswith("LOAD_")]
    harmless = sum(isinstance(name, str) and name in _HARMLESS_CONTEXTS for name in names)
    return handlers > min(blocks, harmless)


@functools.lru_cache(maxsize=1024)
def _tests_identity(code: CodeType) -> bool:
    """Whether it has `is True` or `is False`, as a `match` on those has. No symbol is either."""
    return any(
        second.opname == "IS_OP" and isinstance(first.argval, bool)
        for first, second in itertools.pairwise(_instructions_in(code))
    )


class _OverloadingCopier(Copier):
    """Copies a function so that it takes symbols. Built-in kernels that it calls are copied too."""

    tests_identity = False

    def is_own(self, module: str | None) -> bool:
        parts = ("kernels", "capacities", "parts")
        return not is_library(module) or module in [f"ad_mesa.ecology.{name}" for name in parts]

    def new_scope(self, function: FunctionType) -> dict[str, Any]:
        if _catches_exceptions(function.__code__):
            raise _CatchesError(function.__code__)
        self.tests_identity |= _tests_identity(function.__code__)
        return {**super().new_scope(function), "__builtins__": BUILTINS}

    def leaf(self, value: Any) -> Any:
        if isinstance(value, UserFunction):
            return self.convert(functools.partial(value.function, **value.arguments))
        return overload_for(value)


class _TableCopier(_OverloadingCopier):
    """Also lets a symbol be an index or a key into a collection of numbers."""

    def convert(self, value: Any) -> Any:
        return table_for(super().convert(value))


def traced(
    user: UserFunction, sizes: tuple[int, ...], tables: bool = False
) -> Expression | Obstacle:
    """The steps of a function of vectors of these sizes, whose inputs follow one another."""
    copier = (_TableCopier if tables else _OverloadingCopier)(user.function.__module__)
    results = sizes[0] if user.returns_vector else 1
    try:
        explorer = _PathExplorer(copier.copy_of(user), sizes, results)
        with np.errstate(all="ignore"), ignoring_warnings():
            return explorer.expression(copier.tests_identity)
    except Exception as error:  # whatever it is, plain Python may not meet it
        return _obstacle(error, user.function.__code__)


def is_smooth(part: object, *sizes: int) -> bool:
    """Whether a function of trait vectors of these sizes is known to have no jump and no corner."""
    if not isinstance(part, UserFunction):
        return True
    if part.reads:
        return is_smooth(part.on_vectors(), *(sizes or (1,)), len(part.reads))
    outcome = traced(part, sizes[: part.arity])
    return isinstance(outcome, Expression) and has_no_corners(outcome)


def _obstacle(error: Exception, code: CodeType) -> Obstacle:
    code = error.code if isinstance(error, _CatchesError) else code
    place = f"{code.co_filename}, line {code.co_firstlineno}"
    for frame, line in traceback.walk_tb(error.__traceback__):
        if not is_library(frame.f_globals.get("__name__")):
            place = f"{frame.f_code.co_filename}, line {line}"
    known = isinstance(error, UntraceableError)
    reason = str(error) if known else "it uses something that only works on plain numbers"
    return Obstacle(
        reason, place, isinstance(error, OnlyPythonError), isinstance(error, BooleanArithmeticError)
    )


def _is_deliberate(last: TracebackType | None) -> bool:
    """Whether an exception came from a `raise` or an `assert` in the user's own code."""
    assert last is not None
    while last.tb_next:
        last = last.tb_next
    frame = last.tb_frame
    operation = dis.opname[frame.f_code.co_code[last.tb_lasti]]
    return operation == "RAISE_VARARGS" and frame.f_builtins is BUILTINS


class _PathExplorer:
    """Calls a function until it has taken both sides of every condition."""

    def __init__(self, function: Callable[..., Any], sizes: tuple[int, ...], results: int):
        self._function = function
        self._results = results
        self._trace = Trace()
        self._ways = 0
        numbers = [self._trace.add("trait", value=k) for k in range(sum(sizes))]
        symbols = np.array([Symbol(self._trace, number) for number in numbers])
        self._traits = np.split(symbols, np.cumsum(sizes[:-1], dtype=int))

    def expression(self, tests_identity: bool) -> Expression:
        results = self._given({})
        if tests_identity and self._trace.has_unused_comparison(results):
            raise OnlyPythonError("it asks whether a comparison `is` True or False")
        return self._trace.expression(results)._replace(gaps=self._trace.gaps())

    def _given(self, decided: dict[int, bool]) -> list[int]:
        """The results, over all ways that begin with these decisions."""
        trace = self._trace
        trace.decisions = dict(decided)
        trace.requirements = []
        results = self._call()
        conditions = list(trace.decisions)[len(decided) :]
        while conditions:
            condition = conditions.pop()
            otherwise = self._given(
                {**decided, **dict.fromkeys(conditions, True), condition: False}
            )
            pairs = zip(results, otherwise, strict=True)
            results = [trace.either(condition, yes, no) for yes, no in pairs]
        return results

    def _call(self) -> list[int]:
        self._ways += 1
        if self._ways > _MAX_PATHS:
            raise UntraceableError("there are too many ways through its conditions")
        with raising_trace_errors():
            values = np.array(self._value(), dtype=object).ravel()
        if len(values) != self._results:
            raise UntraceableError(f"it returns {len(values)} numbers")
        return [self._trace.checked(self._trace.number_of(each)) for each in values]

    def _value(self) -> Any:
        try:
            return self._function(*(each.copy().view(SymbolArray) for each in self._traits))
        except Exception as error:
            if not _is_deliberate(error.__traceback__) or not self._trace.decisions:
                raise
            return [math.nan] * self._results  # which stops a run that comes this way
