"""A stand-in for a float, which writes down what is done to it."""

import math
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import numpy as np

from ad_mesa.compiler.tracing.expressions import Expression, Graph, UntraceableError
from ad_mesa.ecology.functions.copying import is_library

BOOLEAN_OPERATIONS = ("less", "less_equal", "equal", "and", "or", "not")
_CHOICES = ("less", "less_equal", "equal", "max", "min", "maximum", "minimum")
_MOST_GAPS = 48
_LARGEST_WHOLE_POWER = 16
_MOST_DECISIONS = 64
_IMAGE = 1.0


class OnlyPythonError(UntraceableError):
    """Numba would compile what the function does, but with another meaning."""


class BooleanArithmeticError(OnlyPythonError):
    """A function adds or subtracts comparisons. The warning says what that means."""


class Trace(Graph):
    """A graph, and the way that the present call takes through the function's conditions."""

    def __init__(self) -> None:
        super().__init__()
        self.decisions: dict[int, bool] = {}
        self.requirements: list[int] = []  # on this way, conditions without which Python raises
        self._decided: set[int] = set()

    def decide(self, condition: int) -> bool:
        """The outcome of a condition on this way. One that is met for the first time holds."""
        if len(self.decisions) > _MOST_DECISIONS:
            raise UntraceableError("how often it loops depends on the traits")
        self._decided.add(condition)
        return self.decisions.setdefault(condition, True)

    def require(self, condition: "Symbol") -> None:
        """Have the result of this way be NaN wherever a condition fails."""
        self.requirements.append(condition.number)

    def checked(self, result: int) -> int:
        """The step that gives a result, or NaN where a requirement is not met."""
        zero, nan = self.number_of(0.0), self.number_of(math.nan)
        for condition in dict.fromkeys(self.requirements):
            result = self.add("add", result, self.add("where", condition, zero, nan))
        return result

    def gaps(self) -> Expression | None:
        """See `Expression.gaps`. Of very many conditions, it takes an even spread."""
        pairs = [step.operands for step in self.steps if step.operation in _CHOICES]
        if not pairs:
            return None
        spread = pairs[:: -(-len(pairs) // _MOST_GAPS)]
        differences = [self.add("subtract", *sides) for sides in spread]
        return self.expression([*differences, self.number_of(0.0)])

    def has_unused_comparison(self, results: list[int]) -> bool:
        """Whether the outcome of a comparison was neither asked for nor calculated with."""
        used = {*self._decided, *results, *(k for step in self.steps for k in step.operands)}
        truths = {k for k, step in enumerate(self.steps) if step.operation in BOOLEAN_OPERATIONS}
        return not truths <= used

    def number_of(self, value: Any) -> int:
        """The step that gives a symbol or a plain number."""
        if isinstance(value, Symbol):
            return value.number
        if not isinstance(value, int | float | np.integer | np.floating | np.bool_):
            raise UntraceableError(f"it calculates with a {type(value).__name__}")
        return self.add("constant", value=float(value))


def apply(operation: str, *operands: Any, value: float = 0.0) -> "Symbol":
    """One step, on operands of which at least one is a symbol."""
    trace = next(each.trace for each in operands if isinstance(each, Symbol))
    return Symbol(trace, trace.add(operation, *map(trace.number_of, operands), value=value))


def is_boolean(value: Any) -> bool:
    """Whether a value is True or False, rather than a number."""
    if isinstance(value, Symbol):
        return value.trace.steps[value.number].operation in BOOLEAN_OPERATIONS
    return isinstance(value, bool | np.bool_)


def as_boolean(value: Any) -> Any:
    """`bool(value)`, without deciding it."""
    return value if is_boolean(value) else value != 0


def where(condition: Any, yes: Any, no: Any) -> Any:
    """`yes if condition else no`, without deciding it."""
    if not isinstance(condition, Symbol):
        return yes if condition else no
    chosen = apply("where", as_boolean(condition), yes, no)
    return chosen != 0 if is_boolean(yes) and is_boolean(no) else chosen


def _add(one: Any, other: Any) -> "Symbol":
    if is_boolean(one) and is_boolean(other):
        raise BooleanArithmeticError(
            "it adds two comparisons. For NumPy's numbers, which it is given, that means `or`. To "
            "count them, write int(...) round each"
        )
    return apply("add", one, other)


def symbolic_nearest_image(value: Any, around: Any, period: float) -> Any:
    """`nearest_image`, marked so that its difference from `around` is found without rounding."""
    offset = (value - around + period / 2) % period - period / 2
    return apply("add", around, offset, value=_IMAGE)


def has_bare_image(expression: Expression) -> bool:
    """Whether it uses an `symbolic_nearest_image` for more than its difference from the point it is around."""
    return any((step.operation, step.value) == ("add", _IMAGE) for step in expression.steps)


def _subtract(one: Any, other: Any) -> "Symbol":
    """Intervals could not tell that (x + offset) − x is small."""
    if is_boolean(one) and is_boolean(other):
        raise BooleanArithmeticError("it subtracts one comparison from another")
    for image, origin, sign in ((one, other, 1), (other, one, -1)):
        if isinstance(image, Symbol):
            operation, operands, value = image.trace.steps[image.number]
            if (operation, value) == ("add", _IMAGE) and operands[0] == image.trace.number_of(
                origin
            ):
                offset = Symbol(image.trace, operands[1])
                return offset if sign > 0 else -offset
    return apply("subtract", one, other)


def _multiply(one: Any, other: Any) -> "Symbol":
    return apply("and" if is_boolean(one) and is_boolean(other) else "multiply", one, other)


def _power(base: Any, exponent: Any) -> "Symbol":
    if isinstance(exponent, Symbol):
        return apply("power", base, exponent)
    if float(exponent).is_integer() and abs(exponent) <= _LARGEST_WHOLE_POWER:
        return apply("whole_power", base, value=int(exponent))
    return apply("sqrt", base) if exponent == 0.5 else apply("power", base, exponent)


def _logical(operation: str) -> Callable[..., "Symbol"]:
    def combine(*operands: Any) -> "Symbol":
        if not all(map(is_boolean, operands)):
            raise UntraceableError("it works on the bits of a number")
        return apply(operation, *operands)

    return combine


def _step(operation: str) -> Callable[..., "Symbol"]:
    return lambda *operands: apply(operation, *operands)


def _binary(combine: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: "Symbol", other: Any) -> Any:
        if isinstance(other, np.ndarray | list | tuple):
            return NotImplemented
        return combine(other, self) if reflected else combine(self, other)

    return method


def _refusal(reason: str) -> Any:
    def method(self: "Symbol", *_: Any) -> Any:
        raise UntraceableError(reason)

    return method


def _knows_symbols(frame: FrameType) -> bool:
    """Whether it runs our own code, or that of NumPy, which is only given what is safe."""
    module = frame.f_globals.get("__name__") or ""
    return is_library(module) and module.partition(".")[0] in ("ad_mesa", "numpy")


class Symbol:
    """The result of one step. `arrays.py` makes NumPy's functions work on it."""

    __slots__ = ("number", "trace")
    shape = ()
    ndim = 0
    size = 1

    def __init__(self, trace: Trace, number: int):
        self.trace = trace
        self.number = number

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Every `isinstance` that fails ends by reading this, and so does `singledispatch`."""
        frame = sys._getframe(1)  # noqa: SLF001
        # NumPy's C code reads it too, with the user's frame on top, to order its arguments.
        is_asked = (
            is_library(frame.f_globals.get("__name__")) or "__class__" in frame.f_code.co_names
        )
        if is_asked and not _knows_symbols(frame):
            OnlyPythonError("it calls a library that works only on plain numbers").spoil()
        return Symbol

    def __getattr__(self, name: str) -> Any:
        is_asked = not _knows_symbols(sys._getframe(1))  # noqa: SLF001
        if is_asked and not name.startswith("__") and hasattr(np.float64, name):
            OnlyPythonError(f"it reads the attribute {name} of a number").spoil()
        raise AttributeError(name)

    def __deepcopy__(self, memo: dict) -> "Symbol":
        return self

    def __bool__(self) -> bool:
        return self.trace.decide(as_boolean(self).number)

    def __pos__(self) -> "Symbol":
        return self

    def item(self) -> "Symbol":
        """As for a NumPy float."""
        return self

    def __round__(self, digits: int | None = None) -> "Symbol":
        if digits is None:
            return apply("rint", self)
        return apply("rint", self * 10.0**digits) / 10.0**digits

    def __divmod__(self, other: Any) -> tuple["Symbol", "Symbol"]:
        return self // other, self % other

    __add__ = _binary(_add)
    __radd__ = _binary(_add, reflected=True)
    __sub__ = _binary(_subtract)
    __rsub__ = _binary(_subtract, reflected=True)
    __mul__ = _binary(_multiply)
    __rmul__ = _binary(_multiply, reflected=True)
    __truediv__ = _binary(_step("divide"))
    __rtruediv__ = _binary(_step("divide"), reflected=True)
    __floordiv__ = _binary(_step("floor_divide"))
    __rfloordiv__ = _binary(_step("floor_divide"), reflected=True)
    __mod__ = _binary(_step("remainder"))
    __rmod__ = _binary(_step("remainder"), reflected=True)
    __pow__ = _binary(_power)
    __rpow__ = _binary(_power, reflected=True)
    __lt__ = _binary(_step("less"))
    __gt__ = _binary(_step("less"), reflected=True)
    __le__ = _binary(_step("less_equal"))
    __ge__ = _binary(_step("less_equal"), reflected=True)
    __eq__ = _binary(_step("equal"))
    __ne__ = _binary(lambda one, other: apply("not", apply("equal", one, other)))
    __and__ = __rand__ = _binary(_logical("and"))
    __or__ = __ror__ = _binary(_logical("or"))
    __xor__ = __rxor__ = _binary(lambda one, other: (one | other) & ~(one & other))
    __invert__ = _logical("not")
    __neg__ = _step("negative")
    __abs__ = _step("absolute")
    __floor__ = _step("floor")
    __ceil__ = _step("ceil")
    __trunc__ = _step("trunc")
    __float__ = __int__ = _refusal("it passes an argument to a function that is not known")
    __index__ = _refusal("it counts or indexes with an argument")
    __hash__ = _refusal("it looks an argument up")
    __str__ = __repr__ = __format__ = _refusal("it makes text of an argument")
