"""Turn the numbers that a function reads from outside itself into arguments.

Numba bakes globals and closure variables into machine code, so each new value of a parameter
would compile again. As arguments, they are data.
"""

import ast
import functools
import inspect
import linecache
from collections.abc import Iterator
from types import CodeType, FunctionType

from ad_mesa.ecology.functions.copying import closure_of
from ad_mesa.support.catching import ignoring_warnings


def _nested(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested(constant)


def _starts_on(node: ast.FunctionDef | ast.Lambda) -> int:
    return min(each.lineno for each in [node, *getattr(node, "decorator_list", [])])


@functools.lru_cache(maxsize=256)
def _source(code: CodeType, filename: str) -> str | None:
    """The text of the function as a `def`, if its file still holds exactly this code."""
    try:
        with ignoring_warnings():
            tree = ast.parse("".join(linecache.getlines(filename)))
            module = compile(tree, filename, "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return None
    if code not in [each.replace(co_flags=code.co_flags) for each in _nested(module)]:
        return None
    found = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and _starts_on(node) == code.co_firstlineno
    ]
    if len(found) > 1:  # several lambdas share the line: take the one whose body made the code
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
    module_text = ast.parse("def function(): pass")
    module_text.body[0].body = statements  # type: ignore[attr-defined]
    if any(isinstance(node, ast.Global | ast.Nonlocal) for node in ast.walk(module_text)):
        return None
    return ast.unparse(module_text)


def can_lift(function: FunctionType) -> bool:
    """Whether the function's source is to hand. It is not for one typed at a bare prompt."""
    return _source(function.__code__, function.__code__.co_filename) is not None


def lifted(function: FunctionType, names: list[str]) -> FunctionType:
    """The same function, with `names` as further positional arguments."""
    code = function.__code__
    own = list(inspect.signature(function, follow_wrapped=False).parameters)
    text = _source(code, code.co_filename) or ""
    text = text.replace("function()", f"function({', '.join(own + names)})", 1)
    scope = {**function.__globals__, **closure_of(function)}
    made: dict[str, FunctionType] = {}
    exec(compile(text, f"<{function.__name__}>", "exec"), scope, made)
    return made["function"]
