"""Users' own Python functions, frozen together with the values they read.

Compiled code cannot follow a global that changes later. Freezing at the door means that the
simulation, the theory and a pickled copy all see the same function.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.ecology.capturing import Capturer
from ad_mesa.ecology.copying import is_helper, is_library
from ad_mesa.ecology.parts import Part, vectors


def _is_plain(function: Any) -> bool:
    """Whether it is the user's own, and each of its parameters can be given by name."""
    if not is_helper(function):
        return False
    code = function.__code__
    return not (
        code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS) or code.co_posonlyargcount
    )


def _as_function(given: Callable[..., Any], arity: int) -> Any:
    """A plain function that calls a method, a callable object or the like."""
    function = (lambda x: given(x)) if arity == 1 else (lambda x, y: given(x, y))
    function.__name__ = getattr(given, "__name__", type(given).__name__)
    home = getattr(given, "__module__", None)
    function.__module__ = "__main__" if not home or is_library(home) else home
    return function


def _require_signature(role: str, function: Any, takes: tuple[str, ...]) -> None:
    wanted = f"{role} must be a function f({', '.join(takes)})"
    if isinstance(function, type) or not callable(function):
        raise TypeError(f"{wanted}, not {function!r}")
    try:
        inspect.signature(function, follow_wrapped=False).bind(*takes)
    except TypeError as error:
        raise TypeError(f"{wanted}: {error}") from None
    except ValueError:  # a built-in function that tells no signature
        return


class UserFunction(Part):
    """A function of one or two trait vectors, applied to whole arrays of them when called.

    Attributes:
        function: The frozen copy.
        arguments: The values of its parameters after the trait vectors.
    """

    function: Any
    arguments: dict[str, Any]
    _role: str
    returns_vector: bool
    arity: int

    def __init__(self, role: str, function: Any, *, takes: tuple[str, ...], vector: bool = False):
        function = getattr(function, "py_func", function)  # already decorated with numba.njit
        _require_signature(role, function, takes)
        keywords: dict[str, Any] = {}
        if (
            isinstance(function, functools.partial)
            and _is_plain(function.func)
            and not function.args
        ):
            keywords = function.keywords
            function = function.func
        if not _is_plain(function):
            function = _as_function(function, len(takes))
        bound = inspect.signature(function, follow_wrapped=False).bind(*takes, **keywords)
        bound.apply_defaults()
        extra = dict(list(bound.arguments.items())[len(takes) :])
        capturer = Capturer(function)
        frozen, arguments = capturer.copy_of((function, extra))
        self._set(
            function=frozen,
            arguments=arguments,
            _hidden_reads=capturer.has_hidden_reads,
            _role=role,
            returns_vector=vector,
            arity=len(takes),
        )

    def __repr__(self) -> str:
        return self.function.__name__

    def __getstate__(self) -> dict[str, Any]:
        # By value: lambdas have no importable name, and an imported copy would not be frozen.
        frozen = cloudpickle.dumps((self.function, self.arguments))
        return {**vars(self), "function": frozen, "arguments": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        function, arguments = cloudpickle.loads(state["function"])
        if state["_hidden_reads"]:
            function, arguments = Capturer(function).copy_of((function, arguments))
        self._set(**{**state, "function": function, "arguments": arguments})

    def __call__(self, *traits: Any) -> Floats:
        arrays = [vectors(each) for each in traits]
        full = np.broadcast_shapes(*(each.shape for each in arrays))
        shape = full[:-1]
        d = full[-1]
        tables = np.empty((len(arrays), *full))
        for table, each in zip(tables, arrays, strict=True):
            table[...] = each
        function = functools.partial(self.function, **self.arguments)
        values = list(map(function, *tables.reshape(len(arrays), -1, d)))
        wanted = full if self.returns_vector else shape
        with contextlib.suppress(ValueError):  # the usual case: all alike, and of the right size
            if (result := np.array(values)).dtype.kind in "biuf":
                return result.astype(np.float64).reshape(wanted)[()]
        size = d if self.returns_vector else 1
        for value in values:
            if value is None or np.size(value) != size:
                raise ValueError(
                    f"The {self._role} function {self!r} must return {size} number(s) for "
                    f"{d} trait(s), but returned {value!r}"
                )
        return np.array([np.ravel(value) for value in values], np.float64).reshape(wanted)[()]
