"""A user's Python function, captured together with the values that it reads.

Compiled code cannot follow a global variable that changes later. So the function is copied when
the ecology is made, and the simulation, the theory and any pickled copy all use that copy.
"""

import contextlib
import dis
import inspect
from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any, TypeAlias, TypeGuard

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology.functions.capturing import Capturer
from ad_mesa.ecology.functions.copying import is_library, is_user_code
from ad_mesa.ecology.parts import Part, vectors
from ad_mesa.support.types import Floats

# A function as a user writes it. It takes trait vectors, and then whatever else it names.
PythonFunction: TypeAlias = Callable[..., ArrayLike]

AGE = "age"
POSITION = "position"
# The parts of an individual state that a function of one individual, or of two, may ask for.
FOCAL_STATE = (AGE, POSITION)
PAIR_STATE = (*FOCAL_STATE, f"other_{AGE}", f"other_{POSITION}")
_STARRED = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def _is_plain(function: object) -> TypeGuard[FunctionType]:
    """Whether this is a user's own function, whose parameters can all be given by name."""
    if not is_user_code(function):
        return False
    is_variadic = function.__code__.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    return not (is_variadic or function.__code__.co_posonlyargcount)


def _lambda(parameters: list[str], arguments: list[str], scope: dict[str, object]) -> FunctionType:
    """Make a function of these parameters, which passes these arguments to `scope["_given"]`."""
    return eval(f"lambda {', '.join(parameters)}: _given({', '.join(arguments)})", scope)


def _as_plain(given: PythonFunction, arity: int, reads: list[inspect.Parameter]) -> FunctionType:
    """Wrap a method, a callable object or the like in a plain function."""
    module = getattr(given, "__module__", None)
    scope_name = module if module and not is_library(module) else "__main__"
    scope = {"__name__": scope_name, "_given": given}
    traits = ["_first", "_second"][:arity]
    positional = [each.name for each in reads if each.kind is each.POSITIONAL_ONLY]
    named = [f"{each.name}={each.name}" for each in reads if each.name not in positional]
    function = _lambda(traits + [each.name for each in reads], traits + positional + named, scope)
    function.__name__ = getattr(given, "__name__", type(given).__name__)
    return function


def _asked_for(role: str, function: object, takes: tuple[str, ...]) -> list[inspect.Parameter]:
    """Return the parameters that follow the trait vectors and have no default."""
    wanted = f"{role} must be a function f({', '.join(takes) or '...'})"
    if isinstance(function, type) or not callable(function):
        raise TypeError(f"{wanted}, not {function!r}")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
        given = signature.bind_partial(*takes).arguments
    except TypeError as error:
        raise TypeError(f"{wanted}: {error}") from None
    except ValueError:  # Some built-in functions have no signature.
        return []
    rest = [each for name, each in signature.parameters.items() if name not in given]
    return [each for each in rest if each.default is each.empty and each.kind not in _STARRED]


def _catch_all_of(function: PythonFunction, arity: int) -> str | None:
    """Return "*args" or "**kwargs" if the function reads such a parameter, which would be empty.

    A function that has both is assumed to be a decorator's wrapper, which passes its arguments on.
    """
    inner = _innermost(function)
    if not is_user_code(inner):
        return None
    code = inner.__code__
    try:
        signature = inspect.signature(function)
        given = signature.bind_partial(*[None] * arity).arguments
    except (TypeError, ValueError):
        return None
    starred = [each for each in signature.parameters.values() if each.kind in _STARRED]
    keywords = function.keywords if isinstance(function, partial) else {}
    if len(starred) != 1 or starred[0].name in given or keywords.keys() - set(code.co_varnames):
        return None
    loaded = [each.argval for each in dis.get_instructions(code) if "LOAD_FAST" in each.opname]
    read = {*code.co_cellvars, *(k for each in loaded for k in np.atleast_1d(each).tolist())}
    return str(starred[0].replace(annotation=starred[0].empty)) if starred[0].name in read else None


def _innermost(function: PythonFunction) -> PythonFunction:
    """Find the plain function behind a decorator, a partial, a method or a callable object."""
    function = inspect.unwrap(function)
    if isinstance(function, partial):
        return _innermost(function.func)
    if not inspect.isroutine(function):
        function = type(function).__call__
    return getattr(function, "__func__", function)


class UserFunction(Part):
    """A captured function of up to two trait vectors. Calling it maps it over arrays of vectors.

    The names and the order of the public instance attributes enter the digest of a saved sweep.

    Args:
        role: What error messages call the function, such as "birth".
        takes: The names of its trait vectors, for error messages.
        vector: Whether it returns a number for each trait, and not a single number.
        may_read: Whether it may ask for the time and for values of the environment.
        state_names: The parts of an individual state that it may ask for.

    Attributes:
        function: The captured copy.
        arity: The number of trait vectors that it takes.
        reads: The names that it asks for from the environment.
        senses: The parts of an individual state, such as the age, that it asks for by name.
        takes_state: The parts that it reads from the end of its vectors instead; see `on_states`.
        arguments: The values of its remaining parameters, from defaults or from a partial.
    """

    arguments: dict[str, object]
    _role: str
    returns_vector: bool
    arity: int
    reads: tuple[str, ...] = ()
    senses: tuple[str, ...] = ()
    takes_state: tuple[str, ...] = ()
    _catch_all: str | None = None

    def __init__(
        self,
        role: str,
        function: PythonFunction,
        *,
        takes: tuple[str, ...] = ("traits",),
        vector: bool = False,
        may_read: bool = False,
        state_names: tuple[str, ...] = (),
    ):
        self.function: FunctionType  # Declared on the class, it would be typed as a method.
        function = getattr(function, "py_func", function)  # This undoes numba.njit.
        asked = _asked_for(role, function, takes)
        senses = tuple(each.name for each in asked if each.name in state_names)
        reads = tuple(each.name for each in asked if each.name not in state_names)
        if reads and not may_read:
            allowed = f"It may read {', '.join(state_names)}; any" if state_names else "Any"
            raise TypeError(
                f"{role} must be a function f({', '.join(takes)}), and may not read {reads[0]!r}. "
                "Only birth, mortality, transitions and resources read the environment and the "
                f"time. {allowed} other parameter needs a default"
            )
        if catch_all := _catch_all_of(function, len(takes)):
            self._set(_catch_all=catch_all)
            constants = _innermost(function).__code__.co_consts
            if named := [name for name in (*state_names, *["t"] * may_read) if name in constants]:
                raise TypeError(
                    f"The {role} function looks for {named[0]!r} in {catch_all}, which would be "
                    f"given nothing. Give it a parameter {named[0]}"
                )
        keywords: dict[str, object] = {}
        if isinstance(function, partial) and _is_plain(function.func) and not function.args:
            keywords, function = function.keywords, function.func
        if not _is_plain(function):
            function = _as_plain(function, len(takes), asked)
        bound = inspect.signature(function, follow_wrapped=False).bind_partial(*takes, **keywords)
        bound.apply_defaults()
        extra = dict(list(bound.arguments.items())[len(takes) :])
        capturer = Capturer(function)
        captured, arguments = capturer.copy_of((function, extra))
        self._set(function=captured, arguments=arguments, returns_vector=vector, arity=len(takes))
        self._set(_role=role, _hidden_reads=capturer.has_hidden_reads)
        if reads:
            self._set(reads=reads)
        if senses:
            self._set(senses=senses)

    @classmethod
    def of(cls, role: str, function: PythonFunction) -> "UserFunction":
        """Capture a function of one trait vector, unless it is a `UserFunction` already."""
        return function if isinstance(function, UserFunction) else cls(role, function)

    @property
    def catch_all(self) -> str | None:
        """The *args or **kwargs that the function reads although it would be empty, or None."""
        return self._catch_all

    @property
    def with_arguments(self) -> PythonFunction:
        """The captured function, with its `arguments` filled in."""
        return partial(self.function, **self.arguments)

    def result_size(self, dimension: int) -> int:
        """The number of values that the function returns, for this number of traits."""
        return dimension if self.returns_vector else 1

    @property
    def first_parameter(self) -> str | None:
        """The name of the parameter that receives the first trait vector."""
        return self.function.__code__.co_varnames[0] if self.arity else None

    def accepts_a_number(self) -> bool:
        """Whether the function works when it is given a plain number in place of the traits."""
        try:
            with np.errstate(all="ignore"):
                self.with_arguments(0.5, **dict.fromkeys(self.reads + self.senses, 1.0))
        except Exception:  # Any error means that the function needs a vector.
            return False
        return True

    def _called_with(self, parameters: list[str], arguments: list[str]) -> FunctionType:
        """Make a function with these parameters, which passes these expressions to this one."""
        scope: dict[str, object] = {"__name__": self.function.__module__, "_given": self.function}
        scope.update({f"_value_{name}": value for name, value in self.arguments.items()})
        defaults = [f"{name}=_value_{name}" for name in self.arguments]
        function = _lambda(parameters, arguments + defaults, scope)
        file, line = self.function.__code__.co_filename, self.function.__code__.co_firstlineno
        function.__code__ = function.__code__.replace(co_filename=file, co_firstlineno=line)
        function.__name__ = self.function.__name__
        return function

    def on_vectors(self) -> "UserFunction":
        """Rewrite the function to take two vectors: the traits, and the values that it reads."""
        values = [f"{name}=_second[{k}]" for k, name in enumerate(self.reads)]
        function = self._called_with(["_first", "_second"], ["_first"] * self.arity + values)
        return UserFunction(self._role, function, takes=("traits", "values"))

    def swapped(self) -> FunctionType:
        """Return a plain function that takes the two trait vectors in the opposite order."""
        named = [f"{name}={name}" for name in self.senses]
        return self._called_with(["_first", "_second", *self.senses], ["_second", "_first", *named])

    def on_states(self, extra: int, axes: int) -> "UserFunction":
        """Rewrite the function to take individual states in place of trait vectors.

        Args:
            extra: The number of values after the traits: any age, and then the position.
            axes: The number of coordinates in the position.
        """
        states = ["_first", "_second"][: self.arity]
        parts = {AGE: f"[-{extra}]", POSITION: f"[-{axes}:]"}
        arguments = [f"{state}[:-{extra}]" for state in states]
        for name in self.senses:
            state = states[0 if name.startswith("other_") else -1]
            arguments.append(f"{name}={state}{parts[name.removeprefix('other_')]}")
        arguments += [f"{name}={name}" for name in self.reads]
        function = self._called_with([*states, *self.reads], arguments)
        wrapper = UserFunction(self._role, function, takes=tuple(states), may_read=True)
        wrapper._set(takes_state=self.senses)
        return wrapper

    def __repr__(self) -> str:
        return self.function.__name__

    def __getstate__(self) -> dict[str, object]:
        # It is pickled by value: a lambda cannot be imported, and an import would undo the capture.
        captured = cloudpickle.dumps((self.function, self.arguments))
        return {**vars(self), "function": captured, "arguments": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        function, arguments = cloudpickle.loads(state["function"])
        if state["_hidden_reads"]:
            function, arguments = Capturer(function).copy_of((function, arguments))
        self._set(**{**state, "function": function, "arguments": arguments})

    def __call__(self, /, *traits: ArrayLike, **environment: object) -> Floats:
        arrays = [vectors(each) for each in traits]
        readings = [np.asarray(environment[name], np.float64) for name in self.reads]
        shapes = [each.shape[:-1] for each in arrays] + [each.shape for each in readings]
        shape = np.broadcast_shapes(*shapes)
        d = arrays[0].shape[-1] if arrays else 0
        columns: list[Floats] = []
        for each in arrays:
            table = np.empty((*shape, each.shape[-1]))
            table[...] = each
            columns.append(table.reshape(-1, each.shape[-1]))
        senses = {name: environment[name] for name in self.senses}
        function = partial(self.function, **self.arguments, **senses)
        if self.reads or not arrays:
            columns += [np.broadcast_to(each, shape).ravel() for each in readings]
            rows = zip(*columns, strict=True) if columns else [()]
            values = []
            for row in rows:
                named = dict(zip(self.reads, row[self.arity :], strict=True))
                values.append(function(*row[: self.arity], **named))
        else:
            values = list(map(function, *columns))
        wanted = (*shape, d) if self.returns_vector else shape
        with contextlib.suppress(ValueError):  # Usually all values have the right size.
            if (result := np.array(values)).dtype.kind in "biuf":
                return result.astype(np.float64).reshape(wanted)[()]
        size = self.result_size(d)
        for value in values:
            if value is None or np.size(value) != size:
                raise ValueError(
                    f"The {self._role} function {self!r} must return {size} number(s) for "
                    f"{d} trait(s), but returned {value!r}"
                )
        return np.array([np.ravel(value) for value in values], np.float64).reshape(wanted)[()]
