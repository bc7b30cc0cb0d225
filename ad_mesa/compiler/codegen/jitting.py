"""Compile with Numba a function that could not be traced.

Numba compiles globals and closure variables into the machine code, so each new value of a
parameter would need a new compilation. So the numbers that a function captures are turned into
arguments (lambda lifting, Johnsson 1985), and one compilation serves all their values.
"""

import ast
import functools
import inspect
import linecache
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from ad_mesa.compiler.codegen.callbacks import Code
from ad_mesa.compiler.codegen.integers import IntegerPipeline
from ad_mesa.compiler.codegen.wrappers import wrapped
from ad_mesa.ecology.functions import copying
from ad_mesa.ecology.functions.capturing import NumberList
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.support.catching import ignoring_warnings
from ad_mesa.support.checks import is_number
from ad_mesa.support.types import Floats

_jit = numba.njit(
    error_model="numpy",
    boundscheck=True,
    no_cfunc_wrapper=True,
    forceinline=True,
    pipeline_class=IntegerPipeline,
)

# Machine code is never freed, so a limit on this cache would save nothing.
_compiled: dict[tuple, tuple[list[Code] | None, UserFunction]] = {}


def _captured_values(function: FunctionType) -> dict[str, object]:
    values = {**function.__globals__, **copying.closure_of(function)}
    return {name: _as_array(value) for name, value in values.items() if not name.startswith("__")}


def _as_array(value: object) -> object:
    return np.array(value) if isinstance(value, NumberList) else value


def _is_data(value: Any) -> bool:
    """Whether a value can be passed in an array of floats without loss."""
    if isinstance(value, np.ndarray):
        return value.dtype == np.float64 and value.ndim > 0
    return is_number(value) and (isinstance(value, float) or abs(value) < 2**53)


def _fingerprint(value: object, callers: tuple[FunctionType, ...] = ()) -> object:
    """Return a key for everything in `value` that Numba would compile into the machine code."""
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, tuple):
        return type(value), tuple(_fingerprint(each, callers) for each in value)
    if copying.is_user_code(value) and value not in callers:
        defaults = value.__defaults__, *(value.__kwdefaults__ or {}).items()
        read = *_captured_values(value).items(), *defaults
        return value.__code__, _fingerprint(read, (*callers, value))
    if copying.is_copied_module(value):
        return _fingerprint(tuple(sorted(vars(value).items())), callers)
    return (type(value), repr(value)) if is_number(value) or isinstance(value, str) else id(value)


def _with_helpers(value: object, callers: tuple[FunctionType, ...] = ()) -> object:
    """Convert a captured value to a form that Numba accepts. `callers` guards against recursion."""
    if copying.is_user_code(value) and value not in callers:
        return _compilable(value, callers)
    if copying.is_copied_module(value):
        copy = ModuleType(value.__name__)
        vars(copy).update({name: _with_helpers(each) for name, each in vars(value).items()})
        return copy
    return _as_array(value)


def _compilable(function: FunctionType, callers: tuple[FunctionType, ...] = ()) -> object:
    """Return a Numba dispatcher for a function, whose own helpers are dispatchers too."""
    convert = functools.partial(_with_helpers, callers=(*callers, function))
    code = function.__code__
    outside = function.__globals__
    scope = {name: convert(outside[name]) for name in copying.names_in(code) if name in outside}
    scope["__name__"] = function.__module__
    cells = tuple(CellType(convert(value)) for value in copying.closure_of(function).values())
    defaults = tuple(convert(value) for value in function.__defaults__ or ())
    copy = FunctionType(code, scope, function.__name__, defaults or None, cells)
    copy.__kwdefaults__ = {k: convert(v) for k, v in (function.__kwdefaults__ or {}).items()}
    return _jit(copy)


def _first_line(node: ast.FunctionDef | ast.Lambda) -> int:
    return min(each.lineno for each in [node, *getattr(node, "decorator_list", [])])


def _span(node: ast.expr) -> tuple[int | None, ...]:
    return node.lineno, node.end_lineno, node.col_offset, node.end_col_offset


@functools.lru_cache(maxsize=256)
def _source(code: CodeType, filename: str) -> str | None:
    """Return a function's source as a `def` with no parameters, or None if it is not available.

    A function has no source if it was typed at a bare prompt, or if its file has changed.
    """
    try:
        with ignoring_warnings():
            tree = ast.parse("".join(linecache.getlines(filename)))
            module = compile(tree, filename, "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return None
    _, *functions = copying.code_objects(module)
    if code not in [each.replace(co_flags=code.co_flags) for each in functions]:
        return None
    nodes = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.Lambda))
    found = [node.body for node in nodes if _first_line(node) == code.co_firstlineno]
    if len(found) > 1:  # Several lambdas share the line, so match their columns to the code.
        spans = set(code.co_positions())
        found = [body for body in found if isinstance(body, ast.expr) and _span(body) in spans]
    if len(found) != 1:
        return None
    (body,) = found
    statements = [ast.Return(body)] if isinstance(body, ast.expr) else body
    definition = ast.parse("def function(): pass")
    definition.body[0].body = statements  # type: ignore[attr-defined]
    if any(isinstance(node, ast.Global | ast.Nonlocal) for node in ast.walk(definition)):
        return None
    return ast.unparse(definition)


def _lifted(function: FunctionType, source: str, names: list[str]) -> FunctionType:
    """Return the function with the captured variables in `names` as further parameters."""
    own = list(inspect.signature(function, follow_wrapped=False).parameters)
    text = source.replace("function()", f"function({', '.join(own + names)})", 1)
    scope = {**function.__globals__, **copying.closure_of(function)}
    made: dict[str, FunctionType] = {}
    exec(compile(text, f"<{function.__name__}>", "exec"), scope, made)
    return made["function"]


def _packed_parameters(values: dict[str, Any], integers: bool) -> tuple[list[str], Floats]:
    """Pack the data among `values` into an array `p`, with source text that reads each back."""
    expressions = []
    flat = [np.zeros(0)]
    offset = 0
    for name, value in values.items():
        if not _is_data(value):
            expressions.append(f"fixed_{name}")
            continue
        if isinstance(value, np.ndarray):
            shape = f".reshape({value.shape})" if value.ndim > 1 else ""
            expressions.append(f"view(at(p, {offset}), {value.size}){shape}")
        else:
            whole = integers and isinstance(value, int | np.integer)
            expressions.append(f"int(p[{offset}])" if whole else f"p[{offset}]")
        flat.append(np.ravel(value).astype(np.float64))
        offset += flat[-1].size
    return expressions, np.concatenate(flat)


def jitted(user: UserFunction, sizes: tuple[int, ...]) -> tuple[list[Code], Floats] | None:
    """Return the machine code and its parameters, or None if Numba cannot compile the function.

    Integers are passed as floats first. If that fails, as it does when the function counts or
    indexes with them, they are passed as integers.
    """
    try:
        return _jitted_with(user, sizes, integers=False) or _jitted_with(user, sizes, integers=True)
    except RecursionError:  # The user's modules import one another.
        return None


def _jitted_with(
    user: UserFunction, sizes: tuple[int, ...], integers: bool
) -> tuple[list[Code], Floats] | None:
    function = user.function
    outside = _captured_values(function)
    source = _source(function.__code__, function.__code__.co_filename)
    data = [name for name in outside if _is_data(outside[name])] if source else []
    # An attribute can share its name with a global that a local variable hides.
    data = [name for name in data if name not in function.__code__.co_varnames]
    values = {name: _as_array(value) for name, value in user.arguments.items()}
    values.update({name: outside.pop(name) for name in data})
    expressions, parameters = _packed_parameters(values, integers)
    fixed = {f"fixed_{name}": value for name, value in values.items() if not _is_data(value)}
    baked = (*outside.items(), *fixed.items())
    extra = ", ".join(expressions)
    key = function.__code__, sizes, user.returns_vector, extra, tuple(values), _fingerprint(baked)
    if key not in _compiled:
        function = _lifted(function, source, data) if source else function
        scope = {name: _with_helpers(value) for name, value in fixed.items()}
        scope["function"] = _compilable(function)
        try:
            codes = wrapped(scope, sizes, user.returns_vector, extra)
        except Exception:  # Numba raises many kinds of error when it cannot compile.
            codes = None
        _compiled[key] = codes, user  # Holding `user` keeps the ids in the key from being reused.
    codes = _compiled[key][0]
    return None if codes is None else (codes, parameters)
