"""Lambda lifting (Johnsson 1985): turn the numbers that a function captures into arguments.

Numba compiles globals and closure variables into the machine code, so each new value of a
parameter would need a new compilation. Passed as arguments, the values need none.
"""

import ast
import functools
import inspect
import linecache
from types import CodeType, FunctionType

from ad_mesa.ecology.functions.copying import closure_of, code_objects
from ad_mesa.support.catching import ignoring_warnings


def _first_line(node: ast.FunctionDef | ast.Lambda) -> int:
    return min(each.lineno for each in [node, *getattr(node, "decorator_list", [])])


@functools.lru_cache(maxsize=256)
def _source(code: CodeType, filename: str) -> str | None:
    """Return a function's source as a `def` with no parameters, or None if its file has changed."""
    try:
        with ignoring_warnings():
            tree = ast.parse("".join(linecache.getlines(filename)))
            module = compile(tree, filename, "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return None
    _, *functions = code_objects(module)
    if code not in [each.replace(co_flags=code.co_flags) for each in functions]:
        return None
    found = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and _first_line(node) == code.co_firstlineno
    ]
    if len(found) > 1:  # Several lambdas share the line, so match their columns to the code.
        spans = set(code.co_positions())
        found = [
            node
            for node in found
            if isinstance(body := node.body, ast.expr)
            and (body.lineno, body.end_lineno, body.col_offset, body.end_col_offset) in spans
        ]
    if len(found) != 1:
        return None
    body = found[0].body
    statements = [ast.Return(body)] if isinstance(body, ast.expr) else body
    definition = ast.parse("def function(): pass")
    definition.body[0].body = statements  # type: ignore[attr-defined]
    if any(isinstance(node, ast.Global | ast.Nonlocal) for node in ast.walk(definition)):
        return None
    return ast.unparse(definition)


def can_lift(function: FunctionType) -> bool:
    """Whether the function's source is available. It is not for one typed at a bare prompt."""
    return _source(function.__code__, function.__code__.co_filename) is not None


def lifted(function: FunctionType, names: list[str]) -> FunctionType:
    """Return the function with the captured variables in `names` as further parameters."""
    code = function.__code__
    own = list(inspect.signature(function, follow_wrapped=False).parameters)
    text = _source(code, code.co_filename) or ""
    text = text.replace("function()", f"function({', '.join(own + names)})", 1)
    scope = {**function.__globals__, **closure_of(function)}
    made: dict[str, FunctionType] = {}
    exec(compile(text, f"<{function.__name__}>", "exec"), scope, made)
    return made["function"]
