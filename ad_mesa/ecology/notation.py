"""Read an ecology back from its printed form, without running any code."""

import ast
from collections.abc import Callable

from ad_mesa.ecology.capacities import GaussianCapacity, QuarticCapacity
from ad_mesa.ecology.ecology import Ecology
from ad_mesa.ecology.kernels import CanonicalKernel, GaussianKernel
from ad_mesa.ecology.mutation import GaussianMutation, UniformMutation

_KERNELS = (CanonicalKernel, GaussianKernel)
_CAPACITIES = (GaussianCapacity, QuarticCapacity)
_MUTATIONS = (GaussianMutation, UniformMutation)
_BUILT_IN: dict[str, Callable[..., object]] = {
    cls.__name__: cls for cls in (Ecology, *_KERNELS, *_CAPACITIES, *_MUTATIONS)
}


def _value(node: ast.expr) -> object:
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)
    cls = _BUILT_IN[ast.unparse(node.func)]
    arguments = {str(each.arg): _value(each.value) for each in node.keywords}
    return cls(**arguments)


def ecology_from(text: str) -> Ecology | None:
    """Parse the `repr` of an ecology. Return None if it has a user's function or a large array."""
    try:
        ecology = _value(ast.parse(text.replace("inf", "1e999"), mode="eval").body)
    except (SyntaxError, ValueError, TypeError, KeyError):
        return None
    return ecology if isinstance(ecology, Ecology) else None
