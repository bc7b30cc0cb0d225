"""Two rewrites of a user's function that keep its meaning and let its row be vectorised.

`exp` of a number becomes the engine's own, which is inlined. And `np.sum((x − y)**2)`, which
would allocate an array for every pair of individuals, is written out trait by trait.
"""

import ast
import copy
import functools
import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from ad_mesa.engine.simd import elementary

_MOST_TERMS = 32
_ELEMENTWISE = (
    ast.BinOp,
    ast.UnaryOp,
    ast.Load,
    ast.Add,
    ast.Sub,
    ast.Mult,
    ast.Div,
    ast.Pow,
    ast.USub,
)


def inlined_exp(x: Any) -> Any:
    """The engine's `exp` for a float, and NumPy's for anything else."""
    raise NotImplementedError("only compiled code calls this")


@overload(inlined_exp, jit_options={"forceinline": True})
def _exp_by_type(x: Any) -> Any:
    def ours(x: Any) -> Any:
        return elementary.exp(x)

    def numpys(x: Any) -> Any:
        return np.exp(x)

    return ours if x == types.float64 else numpys


class Rewriter(ast.NodeTransformer):
    """Rewrites the body of one function.

    Args:
        scope: The function's globals, which gain what the rewrites need.
        shapes: The shape of each argument that is known to hold floats.
        d: The number of traits.
    """

    def __init__(self, tree: ast.AST, scope: dict[str, Any], shapes: dict[str, tuple], d: int):
        nodes = list(ast.walk(tree))
        arguments = [node.arg for node in nodes if isinstance(node, ast.arg)]
        rebound = {name for name in arguments if arguments.count(name) > 1}
        rebound |= {
            n.id for n in nodes if isinstance(n, ast.Name) and not isinstance(n.ctx, ast.Load)
        }
        self.known = {k: v for k, v in scope.items() if k not in rebound and k not in arguments}
        self.shapes = {k: v for k, v in shapes.items() if k not in rebound}
        self.d = d
        scope["_inlined_exp"] = inlined_exp

    def _value(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Attribute) and (module := self._value(node.value)) in (math, np):
            return getattr(module, node.attr, None)
        value = self.known.get(node.id) if isinstance(node, ast.Name) else None
        return None if isinstance(value, np.ndarray) else value

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        called = self._value(node.func)
        method = getattr(node.func, "attr", None)
        if node.keywords:
            return node
        if called in (math.exp, np.exp) and len(node.args) == 1:
            return ast.Call(ast.Name("_inlined_exp", ast.Load()), node.args, [])
        if called is np.sum and len(node.args) == 1:
            return self._written_out(node.args[0]) or node
        if isinstance(node.func, ast.Attribute) and method == "sum" and not node.args:
            return self._written_out(node.func.value) or node
        return node

    def _written_out(self, summed: ast.expr) -> ast.expr | None:
        """The sum of an elementwise expression as d terms; None if it is anything else."""
        nodes = list(ast.walk(summed))
        shapes = {self.shapes.get(node.id) for node in nodes if isinstance(node, ast.Name)}
        plain = all(isinstance(node, (*_ELEMENTWISE, ast.Name, ast.Constant)) for node in nodes)
        if not plain or shapes - {()} != {(self.d,)} or self.d > _MOST_TERMS:
            return None
        terms = [self._term(summed, k) for k in range(self.d)]
        return functools.reduce(lambda left, right: ast.BinOp(left, ast.Add(), right), terms)

    def _term(self, node: Any, k: int) -> ast.expr:
        if isinstance(node, ast.Name) and self.shapes[node.id]:
            return ast.Subscript(node, ast.Constant(k), ast.Load())
        node = copy.copy(node)
        for field in ("left", "right", "operand"):
            if hasattr(node, field):
                setattr(node, field, self._term(getattr(node, field), k))
        return node
