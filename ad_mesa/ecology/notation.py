"""Read an ecology back from its printed form, without running any code."""

import ast
from typing import Any

from ad_mesa.ecology.capacities import GaussianCapacity, QuarticCapacity
from ad_mesa.ecology.ecology import Ecology
from ad_mesa.ecology.kernels import CanonicalKernel, GaussianKernel
from ad_mesa.ecology.mutation import GaussianMutation, UniformMutation

_BUILT_IN = {
    cls.__name__: cls
    for cls in (
        CanonicalKernel,
        Ecology,
        GaussianCapacity,
        GaussianKernel,
        GaussianMutation,
        QuarticCapacity,
        UniformMutation,
    )
}


def _value(node: ast.expr) -> Any:
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)
    cls = _BUILT_IN[ast.unparse(node.func)]
    arguments = {str(each.arg): _value(each.value) for each in node.keywords}
    return cls(**arguments)


def ecology_from(text: str) -> Ecology | None:
    """The ecology whose `repr` this is; None if it has a user's function or a large array."""
    try:
        ecology = _value(ast.parse(text.replace("inf", "1e999"), mode="eval").body)
    except (SyntaxError, ValueError, TypeError, KeyError):
        return None
    return ecology if isinstance(ecology, Ecology) else None
