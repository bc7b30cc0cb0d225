"""Trace a function by symbolic execution (King 1976): call it on symbols, once for each path.

Python itself runs the function. So dictionaries, objects, methods, loops and integers keep their
usual meaning, and everything that does not depend on the inputs becomes a constant.
"""

import dis
import functools
import itertools
import math
import traceback
from collections.abc import Callable
from types import CodeType, FunctionType, TracebackType
from typing import NamedTuple

import numpy as np

from ad_mesa.compiler.tracing.arrays import SymbolArray
from ad_mesa.compiler.tracing.expressions import Expression, UntraceableError, raising_trace_errors
from ad_mesa.compiler.tracing.lookups import table_for
from ad_mesa.compiler.tracing.overloads import BUILTINS, overload_for
from ad_mesa.compiler.tracing.smoothness import has_no_corners
from ad_mesa.compiler.tracing.symbols import BooleanArithmeticError, OnlyPythonError, Symbol, Trace
from ad_mesa.ecology import GaussianCapacity, GaussianKernel, Part
from ad_mesa.ecology.functions.copying import Copier, code_objects, is_library
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.support.catching import ignoring_warnings

# What messages advise for a function that cannot be traced.
TRACEABLE = (
    "To make it fast, use only arithmetic, conditions, math, NumPy, scipy.special and the common "
    "distributions of scipy.stats; or tabulate it outside the function, and index that table"
)
_MAX_PATHS = 4096
_HARMLESS_CONTEXTS = ("errstate", "catch_warnings", "nullcontext")
# A user's function may call the built-in kernels and capacities, which are then traced with it.
_TRACEABLE_MODULES = [cls.__module__ for cls in (GaussianCapacity, GaussianKernel, Part)]


class Obstacle(NamedTuple):
    """The reason why a function could not be traced.

    Attributes:
        reason, place: What the function does, and in which file and line, for a message.
        only_python: Whether Numba must not compile the function either.
        has_boolean_arithmetic: Whether the reason is that it adds or subtracts comparisons.
    """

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
    return [found for each in code_objects(code) for found in dis.get_instructions(each)]


@functools.lru_cache(maxsize=1024)
def _catches_exceptions(code: CodeType) -> bool:
    """Whether the code has a `try`, or a `with` that may swallow an exception.

    Machine code gives NaN or infinity where Python raises, so it would never enter the handler.
    """
    instructions = _instructions_in(code)
    handlers = sum(each.opname == "PUSH_EXC_INFO" for each in instructions)
    blocks = sum(each.opname == "WITH_EXCEPT_START" for each in instructions)
    names = [each.argval for each in instructions if each.opname.startswith("LOAD_")]
    harmless = sum(isinstance(name, str) and name in _HARMLESS_CONTEXTS for name in names)
    return handlers > min(blocks, harmless)


@functools.lru_cache(maxsize=1024)
def _tests_identity(code: CodeType) -> bool:
    """Whether the code tests `is True` or `is False`, which always fails for a symbol."""
    pairs = itertools.pairwise(_instructions_in(code))
    return any(test.opname == "IS_OP" and isinstance(load.argval, bool) for load, test in pairs)


class _OverloadingCopier(Copier):
    """Copies a function, and replaces the library functions that it uses by their overloads."""

    tests_identity = False

    def should_copy(self, module: str | None) -> bool:
        return not is_library(module) or module in _TRACEABLE_MODULES

    def new_scope(self, function: FunctionType) -> dict[str, object]:
        if _catches_exceptions(function.__code__):
            raise _CatchesError(function.__code__)
        self.tests_identity |= _tests_identity(function.__code__)
        return {**super().new_scope(function), "__builtins__": BUILTINS}

    def leaf(self, value: object) -> object:
        if isinstance(value, UserFunction):
            return self.convert(value.with_arguments)
        return overload_for(value)


class _TableCopier(_OverloadingCopier):
    """Also replaces collections of numbers by lookup tables, which a symbol can index."""

    def convert(self, value: object) -> object:
        return table_for(super().convert(value))


def traced(
    user: UserFunction, sizes: tuple[int, ...], tables: bool = False
) -> Expression | Obstacle:
    """Trace a function, and return its steps or the reason why that is impossible.

    Args:
        sizes: The length of each vector that it takes. Inputs are numbered across all the vectors.
        tables: Whether a symbol may index a collection. Its stand-in lacks some of its methods.
    """
    copier = (_TableCopier if tables else _OverloadingCopier)(user.function.__module__)
    try:
        explorer = _PathExplorer(copier.copy_of(user), sizes, user.result_size(sizes[0]))
        with np.errstate(all="ignore"), ignoring_warnings():
            return explorer.expression(copier.tests_identity)
    except Exception as error:  # Any error may be due to symbols, and not occur with numbers.
        return _obstacle(error, user.function.__code__)


def is_smooth(part: object, *sizes: int) -> bool:
    """Whether a function of trait vectors of these sizes is known to have no jump and no corner."""
    if not isinstance(part, UserFunction):
        return True
    if part.reads:
        return is_smooth(part.on_vectors(), *(sizes or (1,)), len(part.reads))
    outcome = traced(part, sizes[: part.arity])
    return isinstance(outcome, Expression) and has_no_corners(outcome)


def place_of(code: CodeType, line: int | None = None) -> str:
    """Format the file and line of some code for a message. The default line is its first."""
    if not code.co_firstlineno:  # it stands for a built-in part
        return code.co_filename
    return f"{code.co_filename}, line {line or code.co_firstlineno}"


def _obstacle(error: Exception, code: CodeType) -> Obstacle:
    place = place_of(error.code if isinstance(error, _CatchesError) else code)
    for frame, line in traceback.walk_tb(error.__traceback__):
        if not is_library(frame.f_globals.get("__name__")):
            place = place_of(frame.f_code, line)
    known = isinstance(error, UntraceableError)
    reason = str(error) if known else "it uses something that only works on plain numbers"
    only_python = isinstance(error, OnlyPythonError)
    return Obstacle(reason, place, only_python, isinstance(error, BooleanArithmeticError))


def _innermost(last: TracebackType | None) -> TracebackType:
    assert last is not None
    while last.tb_next:
        last = last.tb_next
    return last


def _is_deliberate(last: TracebackType) -> bool:
    """Whether an exception came from a `raise` or an `assert` in the user's own code."""
    frame = last.tb_frame
    operation = dis.opname[frame.f_code.co_code[last.tb_lasti]]
    return operation == "RAISE_VARARGS" and frame.f_builtins is BUILTINS


class _PathExplorer:
    """Calls a function repeatedly, depth first, to take both branches of each condition."""

    def __init__(self, function: Callable[..., object], sizes: tuple[int, ...], results: int):
        self._function = function
        self._results = results
        self._trace = Trace()
        self._paths = 0
        numbers = [self._trace.add("trait", value=k) for k in range(sum(sizes))]
        symbols = np.array([Symbol(self._trace, number) for number in numbers])
        self._traits = np.split(symbols, np.cumsum(sizes[:-1], dtype=int))

    def expression(self, tests_identity: bool) -> Expression:
        results = self._explore({})
        if tests_identity and self._trace.has_unused_comparison(results):
            raise OnlyPythonError("it asks whether a comparison `is` True or False")
        return self._trace.expression(results)._replace(margins=self._trace.margins())

    def _explore(self, decided: dict[int, bool]) -> list[int]:
        """Return the merged results of all paths that begin with these decisions."""
        trace = self._trace
        trace.begin_path(decided)
        results = self._call()
        conditions = list(trace.decisions)[len(decided) :]
        while conditions:
            condition = conditions.pop()
            prefix = {**decided, **dict.fromkeys(conditions, True), condition: False}
            otherwise = self._explore(prefix)
            pairs = zip(results, otherwise, strict=True)
            results = [trace.merge_branches(condition, yes, no) for yes, no in pairs]
        return results

    def _call(self) -> list[int]:
        self._paths += 1
        if self._paths > _MAX_PATHS:
            raise UntraceableError("there are too many ways through its conditions")
        with raising_trace_errors():
            values = np.array(self._value(), dtype=object).ravel()
        if len(values) != self._results:
            raise UntraceableError(f"it returns {len(values)} numbers")
        return [self._trace.checked(self._trace.number_of(each)) for each in values]

    def _value(self) -> object:
        try:
            return self._function(*(each.copy().view(SymbolArray) for each in self._traits))
        except Exception as error:
            last = _innermost(error.__traceback__)
            is_beyond = isinstance(error, IndexError) and self._trace.note_index_error(last)
            if not (is_beyond or (_is_deliberate(last) and self._trace.decisions)):
                raise
            return [math.nan] * self._results  # NaN stops a run that takes this path.
