"""Symbols, which act like floats and record each operation on them as a step."""

import dis
import itertools
import math
import sys
from collections.abc import Callable
from types import FrameType, TracebackType
from typing import NamedTuple, NoReturn, TypeAlias

import numpy as np

from ad_mesa.compiler.tracing.expressions import Expression, Graph, UntraceableError
from ad_mesa.ecology.functions.copying import is_library

# What a traced function calculates with.
Scalar: TypeAlias = "Symbol | float"
_Operator: TypeAlias = "Callable[[Symbol, Scalar], Symbol]"

BOOLEAN_OPERATIONS = ("less", "less_equal", "equal", "and", "or", "not")
_COMPARING_OPERATIONS = ("less", "less_equal", "equal", "max", "min", "maximum", "minimum")
_MAX_MARGINS = 48
_MAX_WHOLE_POWER = 16
_MAX_DECISIONS = 64
_IMAGE = 1.0  # As the `value` of an "add" step, this marks a `record_image`.


class OnlyPythonError(UntraceableError):
    """A function cannot be traced, and Numba would compile it with a different meaning."""


class BooleanArithmeticError(OnlyPythonError):
    """A function adds or subtracts comparisons, which Python and NumPy do differently."""


class _TriedIndex(NamedTuple):
    """The value that an index has on this path; and its code, instruction and earlier decisions."""

    use: tuple | None
    value: int


class Trace(Graph):
    """A graph of steps, together with the path that the current call takes through conditions.

    Attributes:
        decisions: The outcome of each condition on the current path, by its step's number.
        requirements: The conditions that must hold on this path for Python not to raise, such as
            that an index is in range.
    """

    def __init__(self) -> None:
        super().__init__()
        self.decisions: dict[int, bool] = {}
        self.requirements: list[int] = []
        self._asked: list[int] = []  # the conditions that this path has met so far
        self._tried_index: _TriedIndex | None = None
        self._decided: set[int] = set()
        self._lengths: dict[tuple, int] = {}

    def begin_path(self, decisions: dict[int, bool]) -> None:
        """Begin a call of the function, whose first conditions are to have these outcomes."""
        self.decisions = dict(decisions)
        self.requirements = []
        self._asked = []
        self._tried_index = None

    def decide(self, condition: int) -> bool:
        """Return the outcome of a condition on this path. A new condition is taken as true."""
        if len(self.decisions) > _MAX_DECISIONS:
            raise UntraceableError("how often it loops depends on the traits")
        self._decided.add(condition)
        self._asked.append(condition)
        return self.decisions.setdefault(condition, True)

    def index(self, key: "Symbol", frame: FrameType) -> int:
        """Branch on each value of an index into a list that the function has made itself.

        The values 0, 1, 2 … are tried on paths of their own, until one raises an IndexError. That
        gives the list's length, and so the negative values that are left to try.
        """
        use = frame.f_code, frame.f_lasti, tuple((k, self.decisions[k]) for k in self._asked)
        length = self._lengths.get(use)
        for value in (
            itertools.count() if length is None else (*range(length + 1), *range(-length, 0))
        ):
            if len(self.decisions) >= _MAX_DECISIONS:
                raise UntraceableError("it counts with an argument, or indexes a long list with it")
            if key == value:
                self._tried_index = _TriedIndex(use, value)
                return value
        self._tried_index = _TriedIndex(None, 0)
        raise IndexError

    def note_index_error(self, place: TracebackType) -> bool:
        """Learn from an IndexError. Returns whether an index that was being tried has caused it."""
        if self._tried_index is None:
            return False
        use, value = self._tried_index
        if use and use[:2] == (place.tb_frame.f_code, place.tb_lasti):
            self._lengths.setdefault(use, value)
        return True

    def require(self, condition: Scalar) -> None:
        """Make the result of this path NaN wherever the condition is false."""
        self.requirements.append(self.number_of(condition))

    def checked(self, result: int) -> int:
        """Return a step that gives the result where all requirements hold, and NaN elsewhere."""
        zero, nan = self.number_of(0.0), self.number_of(math.nan)
        for condition in dict.fromkeys(self.requirements):
            result = self.add("add", result, self.add("where", condition, zero, nan))
        return result

    def margins(self) -> Expression | None:
        """Build `Expression.margins`. If there are very many comparisons, sample them evenly."""
        pairs = [step.operands for step in self.steps if step.operation in _COMPARING_OPERATIONS]
        if not pairs:
            return None
        sample = pairs[:: math.ceil(len(pairs) / _MAX_MARGINS)]
        differences = [self.add("subtract", *sides) for sides in sample]
        return self.expression([*differences, self.number_of(0.0)])

    def has_unused_comparison(self, results: list[int]) -> bool:
        """Whether some comparison was neither branched on, calculated with, nor returned."""
        used = {*self._decided, *results, *(k for step in self.steps for k in step.operands)}
        booleans = {k for k, step in enumerate(self.steps) if step.operation in BOOLEAN_OPERATIONS}
        return not booleans <= used

    def number_of(self, value: object) -> int:
        """Return the number of the step for a symbol, or add a constant for a plain number."""
        if isinstance(value, Symbol):
            return value.number
        if not isinstance(value, int | float | np.integer | np.floating | np.bool_):
            raise UntraceableError(f"it calculates with a {type(value).__name__}")
        return self.add("constant", value=float(value))


def apply(operation: str, *operands: Scalar, value: float = 0.0) -> "Symbol":
    """Record one step. At least one of the operands must be a symbol."""
    trace = next(each.trace for each in operands if isinstance(each, Symbol))
    return Symbol(trace, trace.add(operation, *map(trace.number_of, operands), value=value))


def is_boolean(value: object) -> bool:
    """Whether a symbol or a plain value is a boolean, rather than a number."""
    if isinstance(value, Symbol):
        return value.trace.steps[value.number].operation in BOOLEAN_OPERATIONS
    return isinstance(value, bool | np.bool_)


def as_boolean(value: Scalar) -> Scalar:
    """Record `bool(value)` without branching on it."""
    return value if is_boolean(value) else value != 0


def where(condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    """Record `yes if condition else no` without branching on the condition."""
    if not isinstance(condition, Symbol):
        return yes if condition else no
    chosen = apply("where", as_boolean(condition), yes, no)
    return chosen != 0 if is_boolean(yes) and is_boolean(no) else chosen


def _add(one: Scalar, other: Scalar) -> "Symbol":
    if is_boolean(one) and is_boolean(other):
        raise BooleanArithmeticError(
            "it adds two comparisons. For NumPy's numbers, which it is given, that means `or`. To "
            "count them, write int(...) round each"
        )
    return apply("add", one, other)


def record_image(value: Scalar, around: Scalar, period: float) -> "Symbol":
    """Record `nearest_image` as around + offset, marked so that `_subtract` can find the offset."""
    offset = (value - around + period / 2) % period - period / 2
    return apply("add", around, offset, value=_IMAGE)


def uses_nearest_image(expression: Expression) -> bool:
    """Whether an expression uses a nearest image itself, and not only its offset."""
    return any((step.operation, step.value) == ("add", _IMAGE) for step in expression.steps)


def _subtract(one: Scalar, other: Scalar) -> "Symbol":
    """Record one − other. Simplify (x + offset) − x, which intervals would bound very loosely."""
    if is_boolean(one) and is_boolean(other):
        raise BooleanArithmeticError("it subtracts one comparison from another")
    for image, origin, sign in ((one, other, 1), (other, one, -1)):
        if not isinstance(image, Symbol):
            continue
        operation, operands, value = image.trace.steps[image.number]
        if (operation, value) == ("add", _IMAGE) and operands[0] == image.trace.number_of(origin):
            offset = Symbol(image.trace, operands[1])
            return offset if sign > 0 else -offset
    return apply("subtract", one, other)


def _multiply(one: Scalar, other: Scalar) -> "Symbol":
    return apply("and" if is_boolean(one) and is_boolean(other) else "multiply", one, other)


def _power(base: Scalar, exponent: Scalar) -> "Symbol":
    if isinstance(exponent, Symbol):
        return apply("power", base, exponent)
    if float(exponent).is_integer() and abs(exponent) <= _MAX_WHOLE_POWER:
        return apply("whole_power", base, value=int(exponent))
    return apply("sqrt", base) if exponent == 0.5 else apply("power", base, exponent)


def _logical(operation: str) -> Callable[..., "Symbol"]:
    def combine(*operands: Scalar) -> "Symbol":
        if not all(map(is_boolean, operands)):
            raise UntraceableError("it works on the bits of a number")
        return apply(operation, *operands)

    return combine


def _not_equal(one: Scalar, other: Scalar) -> "Symbol":
    return apply("not", apply("equal", one, other))


def _exclusive_or(one: Scalar, other: Scalar) -> "Symbol":
    return _logical("or")(one, other) & ~_logical("and")(one, other)


def _step(operation: str) -> Callable[..., "Symbol"]:
    return lambda *operands: apply(operation, *operands)


def _operator(combine: Callable[[Scalar, Scalar], "Symbol"]) -> _Operator:
    """Make a binary method of `Symbol`, which leaves arrays and sequences to their own methods."""

    def method(self: "Symbol", other: Scalar) -> "Symbol":
        if isinstance(other, np.ndarray | list | tuple):
            return NotImplemented
        return combine(self, other)

    return method


def _with_reflection(combine: Callable[[Scalar, Scalar], "Symbol"]) -> tuple[_Operator, _Operator]:
    return _operator(combine), _operator(lambda self, other: combine(other, self))


def _untraceable(reason: str) -> Callable[..., NoReturn]:
    def method(self: "Symbol", *_: object) -> NoReturn:
        raise UntraceableError(reason)

    return method


def _is_subscript(frame: FrameType) -> bool:
    """Whether a frame is reading `container[index]`."""
    code = dis.get_instructions(frame.f_code)
    current = [each for each in code if each.offset <= frame.f_lasti][-1]
    return current.opname == "BINARY_SUBSCR" or current.argrepr == "[]"


def _knows_symbols(frame: FrameType) -> bool:
    """Whether a frame runs code of this package or of NumPy, which gets symbols only if safe."""
    module = frame.f_globals.get("__name__") or ""
    return is_library(module) and module.partition(".")[0] in ("ad_mesa", "numpy")


class Symbol:
    """The result of one step of a trace. `arrays.py` adds the hooks for NumPy's functions."""

    __slots__ = ("number", "trace")
    shape = ()
    ndim = 0
    size = 1

    def __init__(self, trace: Trace, number: int):
        self.trace = trace
        self.number = number

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Notice when a library tests the type of a symbol, and so might treat it unlike a float.

        Every `isinstance` that fails ends by reading this attribute, and so does `singledispatch`.
        """
        frame = sys._getframe(1)  # noqa: SLF001
        # NumPy's C code reads it too, with the user's frame on top, to order its arguments.
        is_named = "__class__" in frame.f_code.co_names
        if (is_named or is_library(frame.f_globals.get("__name__"))) and not _knows_symbols(frame):
            # Creating the error invalidates the trace. Raising it would break `isinstance`.
            OnlyPythonError("it calls a library that works only on plain numbers")
        return Symbol

    def __getattr__(self, name: str) -> NoReturn:
        is_asked = not _knows_symbols(sys._getframe(1))  # noqa: SLF001
        if is_asked and not name.startswith("__") and hasattr(np.float64, name):
            # Creating the error invalidates the trace, even if `hasattr` swallows the next one.
            OnlyPythonError(f"it reads the attribute {name} of a number")
        raise AttributeError(name)

    def __deepcopy__(self, memo: dict) -> "Symbol":
        return self

    def __bool__(self) -> bool:
        return self.trace.decide(self.trace.number_of(as_boolean(self)))

    def __index__(self) -> int:
        frame = sys._getframe(1)  # noqa: SLF001
        if not _is_subscript(frame):
            raise UntraceableError("it counts or indexes with an argument")
        return self.trace.index(self, frame)

    def item(self) -> "Symbol":
        """Return the symbol, as a NumPy scalar returns its value."""
        return self

    def __round__(self, digits: int | None = None) -> "Symbol":
        if digits is None:
            return apply("rint", self)
        return apply("rint", self * 10.0**digits) / 10.0**digits

    def __divmod__(self, other: Scalar) -> tuple["Symbol", "Symbol"]:
        return self // other, self % other

    __add__, __radd__ = _with_reflection(_add)
    __sub__, __rsub__ = _with_reflection(_subtract)
    __mul__, __rmul__ = _with_reflection(_multiply)
    __truediv__, __rtruediv__ = _with_reflection(_step("divide"))
    __floordiv__, __rfloordiv__ = _with_reflection(_step("floor_divide"))
    __mod__, __rmod__ = _with_reflection(_step("remainder"))
    __pow__, __rpow__ = _with_reflection(_power)
    __lt__, __gt__ = _with_reflection(_step("less"))
    __le__, __ge__ = _with_reflection(_step("less_equal"))
    # Like NumPy's arrays, symbols compare to something other than a bool.
    __eq__ = _operator(_step("equal"))  # type: ignore[assignment]
    __ne__ = _operator(_not_equal)  # type: ignore[assignment]
    __and__ = __rand__ = _operator(_logical("and"))
    __or__ = __ror__ = _operator(_logical("or"))
    __xor__ = __rxor__ = _operator(_exclusive_or)
    __pos__ = item
    __invert__ = _logical("not")
    __neg__ = _step("negative")
    __abs__ = _step("absolute")
    __floor__ = _step("floor")
    __ceil__ = _step("ceil")
    __trunc__ = _step("trunc")
    __float__ = __int__ = _untraceable("it passes an argument to a function that is not known")
    __hash__ = _untraceable("it looks an argument up")
    __str__ = __repr__ = __format__ = _untraceable("it makes text of an argument")
