"""Users' own Python functions, frozen together with the values they read.

Compiled code cannot follow a global that changes later. Freezing at the door means that the
simulation, the theory and a pickled copy all see the same function.
"""

import contextlib
import dis
import functools
import inspect
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from ad_mesa.ecology.functions.capturing import Capturer
from ad_mesa.ecology.functions.copying import is_library, is_user_code
from ad_mesa.ecology.parts import Part, vectors
from ad_mesa.support.types import Floats

AGE = "age"
POSITION = "position"
FOCAL_STATE = (AGE, POSITION)
PAIR_STATE = (*FOCAL_STATE, f"other_{AGE}", f"other_{POSITION}")


def _is_plain(function: Any) -> bool:
    """Whether it is the user's own, and each of its parameters can be given by name."""
    if not is_user_code(function):
        return False
    code = function.__code__
    return not (
        code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS) or code.co_posonlyargcount
    )


def _function_from(parameters: list[str], arguments: list[str], scope: dict[str, Any]) -> Any:
    """A plain function with these parameters, which calls `scope["_given"]`."""
    return eval(f"lambda {', '.join(parameters)}: _given({', '.join(arguments)})", scope)


def _as_function(given: Callable[..., Any], arity: int, reads: list[inspect.Parameter]) -> Any:
    """A plain function that calls a method, a callable object or the like."""
    home = getattr(given, "__module__", None)
    scope = {"__name__": "__main__" if not home or is_library(home) else home, "_given": given}
    traits = ["_first", "_second"][:arity]
    passed = [
        each.name if each.kind is each.POSITIONAL_ONLY else f"{each.name}={each.name}"
        for each in reads
    ]
    function = _function_from(traits + [each.name for each in reads], traits + passed, scope)
    function.__name__ = getattr(given, "__name__", type(given).__name__)
    return function


def _asked_for(role: str, function: Any, takes: tuple[str, ...]) -> list[inspect.Parameter]:
    """The parameters after the trait vectors that have no default."""
    wanted = f"{role} must be a function f({', '.join(takes) or '...'})"
    if isinstance(function, type) or not callable(function):
        raise TypeError(f"{wanted}, not {function!r}")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
        given = signature.bind_partial(*takes).arguments
    except TypeError as error:
        raise TypeError(f"{wanted}: {error}") from None
    except ValueError:  # a built-in function that tells no signature
        return []
    return [
        each
        for name, each in signature.parameters.items()
        if name not in given and each.default is each.empty
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def _catch_all_of(function: Any, arity: int) -> str | None:
    """Its *args or **kwargs, if it reads one that would be given nothing.

    A function with both is taken for a decorator's wrapper, which hands on whatever it is given.
    """
    code = getattr(_innermost(function), "__code__", None)
    if code is None or not is_user_code(_innermost(function)):
        return None
    try:
        given = inspect.signature(function).bind_partial(*[None] * arity).arguments
    except (TypeError, ValueError):
        return None
    parameters = inspect.signature(function).parameters.values()
    starred = [each for each in parameters if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    keywords = function.keywords if isinstance(function, functools.partial) else {}
    if len(starred) != 1 or starred[0].name in given or keywords.keys() - set(code.co_varnames):
        return None
    loaded = [each.argval for each in dis.get_instructions(code) if "LOAD_FAST" in each.opname]
    read = {*code.co_cellvars, *(k for each in loaded for k in np.atleast_1d(each).tolist())}
    return str(starred[0].replace(annotation=starred[0].empty)) if starred[0].name in read else None


def _innermost(function: Any) -> Any:
    """The plain function behind a decorator, a partial, a method or a callable object."""
    function = inspect.unwrap(function)
    if isinstance(function, functools.partial):
        return _innermost(function.func)
    if not inspect.isroutine(function):
        function = type(function).__call__
    return getattr(function, "__func__", function)


class UserFunction(Part):
    """A function of up to two trait vectors, applied to whole arrays of them when called.

    Attributes:
        function: The frozen copy.
        reads: The names that it asks for from the environment.
        senses: Those that it asks for of an individual, such as its age.
        takes_body: Those that it takes from the end of a vector instead; see `bodies`.
        arguments: The values of its other parameters after the trait vectors.
    """

    function: Any
    arguments: dict[str, Any]
    _role: str
    returns_vector: bool
    arity: int
    reads: tuple[str, ...] = ()
    senses: tuple[str, ...] = ()
    takes_body: tuple[str, ...] = ()
    _catch_all: str | None = None

    def __init__(
        self,
        role: str,
        function: Any,
        *,
        takes: tuple[str, ...],
        vector: bool = False,
        may_read: bool = False,
        state_names: tuple[str, ...] = (),
    ):
        function = getattr(function, "py_func", function)  # already decorated with numba.njit
        asked = _asked_for(role, function, takes)
        senses = tuple(each.name for each in asked if each.name in state_names)
        reads = tuple(each.name for each in asked if each.name not in state_names)
        if reads and not may_read:
            raise TypeError(
                f"{role} must be a function f({', '.join(takes)}), and may not read {reads[0]!r}. "
                "Only birth, mortality, transitions and resources read the environment and the "
                f"time. {'It may read ' + ', '.join(may_sense) + '; any' if may_sense else 'Any'} "
                "other parameter needs a default"
            )
        if catch_all := _catch_all_of(function, len(takes)):
            self._set(_catch_all=catch_all)
            words = _innermost(function).__code__.co_consts
            if named := [name for name in (*state_names, *["t"] * may_read) if name in words]:
                raise TypeError(
                    f"The {role} function looks for {named[0]!r} in {catch_all}, which would be "
                    f"given nothing. Give it a parameter {named[0]}"
                )
        keywords: dict[str, Any] = {}
        if (
            isinstance(function, functools.partial)
            and _is_plain(function.func)
            and not function.args
        ):
            keywords = function.keywords
            function = function.func
        if not _is_plain(function):
            function = _as_function(function, len(takes), asked)
        bound = inspect.signature(function, follow_wrapped=False).bind_partial(*takes, **keywords)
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
        if reads:
            self._set(reads=reads)
        if senses:
            self._set(senses=senses)

    @property
    def catch_all(self) -> str | None:
        """The *args or **kwargs that it reads, though nothing is passed to it."""
        return self._catch_all

    @property
    def first_parameter(self) -> str | None:
        """The name under which it is given the traits."""
        return self.function.__code__.co_varnames[0] if self.arity else None

    def accepts_a_number(self) -> bool:
        """Whether it works on one plain number in place of the traits."""
        try:
            with np.errstate(all="ignore"):
                self.function(0.5, **dict.fromkeys(self.reads + self.senses, 1.0), **self.arguments)
        except Exception:  # whatever it is, the function wants a vector
            return False
        return True

    def _called_with(self, parameters: list[str], arguments: list[str]) -> Any:
        """A function with these parameters, which passes these expressions to this one."""
        scope = {"__name__": self.function.__module__, "_given": self.function}
        scope.update({f"_value_{name}": value for name, value in self.arguments.items()})
        defaults = [f"{name}=_value_{name}" for name in self.arguments]
        function = _function_from(parameters, arguments + defaults, scope)
        code = self.function.__code__
        place = {"co_filename": code.co_filename, "co_firstlineno": code.co_firstlineno}
        function.__code__ = function.__code__.replace(**place)
        function.__name__ = self.function.__name__
        return function

    def on_vectors(self) -> "UserFunction":
        """The same as a function of two vectors: the traits, if any, and the values it reads."""
        values = [f"{name}=_second[{k}]" for k, name in enumerate(self.reads)]
        function = self._called_with(["_first", "_second"], ["_first"] * self.arity + values)
        return UserFunction(self._role, function, takes=("traits", "values"))

    def swapped(self) -> Any:
        """A plain function that takes the two trait vectors in the other order."""
        senses = [f"{name}={name}" for name in self.senses]
        return self._called_with(
            ["_first", "_second", *self.senses], ["_second", "_first", *senses]
        )

    def on_bodies(self, extra: int, axes: int) -> "UserFunction":
        """The same for vectors with `extra` more numbers: any age, and then `axes` of position."""
        bodies = ["_first", "_second"][: self.arity]
        parts = {AGE: f"[-{extra}]", POSITION: f"[-{axes}:]"}
        arguments = [f"{body}[:-{extra}]" for body in bodies]
        for name in self.senses:
            body = bodies[0 if name.startswith("other_") else -1]
            arguments.append(f"{name}={body}{parts[name.removeprefix('other_')]}")
        arguments += [f"{name}={name}" for name in self.reads]
        function = self._called_with([*bodies, *self.reads], arguments)
        twin = UserFunction(self._role, function, takes=tuple(bodies), may_read=True)
        twin._set(takes_body=self.senses)
        return twin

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

    def __call__(self, /, *traits: Any, **environment: Any) -> Floats:
        arrays = [vectors(each) for each in traits]
        readings = [np.asarray(environment[name], np.float64) for name in self.reads]
        shapes = [each.shape[:-1] for each in arrays] + [each.shape for each in readings]
        shape = np.broadcast_shapes(*shapes)
        d = arrays[0].shape[-1] if arrays else 0
        columns: list[Any] = []
        for each in arrays:
            table = np.empty((*shape, each.shape[-1]))
            table[...] = each
            columns.append(table.reshape(-1, each.shape[-1]))
        senses = {name: environment[name] for name in self.senses}
        function = functools.partial(self.function, **self.arguments, **senses)
        if self.reads or not arrays:
            columns += [np.broadcast_to(each, shape).ravel() for each in readings]
            rows = zip(*columns, strict=True) if columns else [()]
            values = [
                function(
                    *row[: self.arity], **dict(zip(self.reads, row[self.arity :], strict=True))
                )
                for row in rows
            ]
        else:
            values = list(map(function, *columns))
        wanted = (*shape, d) if self.returns_vector else shape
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
