"""Machine code for a traced function. Its constants are data, so new values compile nothing."""

import functools
import math
from typing import Any

import numba
import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.compiler import special
from ad_mesa.compiler.bridges import wrapped_steps
from ad_mesa.compiler.expressions import Expression, Step
from ad_mesa.engine.simd import elementary

_TEXTS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "floor_divide": "{} // {}",
    "remainder": "{} % {}",
    "power": "{} ** {}",
    "negative": "-{}",
    "absolute": "abs({})",
    "exp": "exp({})",  # the engine's own, which lets a row be vectorised
    "less": "choose({} < {}, 1.0, 0.0)",
    "less_equal": "choose({} <= {}, 1.0, 0.0)",
    "equal": "choose({} == {}, 1.0, 0.0)",
    "and": "{} * {}",
    "or": "choose({} + {} != 0.0, 1.0, 0.0)",
    "not": "1.0 - {}",
    "where": "choose({} != 0.0, {}, {})",
    "max": "choose({1} > {0}, {1}, {0})",
    "min": "choose({1} < {0}, {1}, {0})",
    "maximum": "choose(({1} > {0}) | ({1} != {1}), {1}, {0})",
    "minimum": "choose(({1} < {0}) | ({1} != {1}), {1}, {0})",
    **{name: f"math.{name}({{}})" for name in ("sqrt", "erf", "erfc", "gamma", "lgamma")},
}


@numba.extending.intrinsic
def _choose(typing: Any, condition: Any, yes: Any, no: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(*args)

    return numba.float64(numba.boolean, numba.float64, numba.float64), generate


def _text(step: Step, operands: list[str]) -> str:
    if step.operation == "whole_power":
        product = " * ".join(operands * abs(int(step.value))) or "1.0"
        return product if step.value >= 0 else f"1.0 / ({product})"
    if step.operation in _TEXTS:
        return _TEXTS[step.operation].format(*operands)
    if step.operation.startswith(special.PREFIX):
        return f"{step.operation}({', '.join(operands)}, 0)"
    return f"np.{step.operation}({', '.join(operands)})"


def generated(expression: Expression, arity: int, d: int, vector: bool) -> tuple[list[Any], Floats]:
    """The machine code, as `bridges` lays it out, and the parameters to call it with.

    Args:
        vector: Whether the results are to be written to the second argument, as a field's are.
    """
    parameters: list[float] = []

    def read(number: int) -> str:
        step = expression.steps[number]
        if step.operation == "constant":  # a place for each use, whether or not values coincide
            parameters.append(step.value)
            return f"p[{len(parameters) - 1}]"
        if step.operation == "trait":
            argument, k = divmod(int(step.value), d)
            return f"{('first', 'second')[argument]}[{k}]"
        return names[number]

    names: dict[int, str] = {}
    lines = []
    specials = set()
    for number, step in enumerate(expression.steps):
        if step.operands:
            names[number] = f"v{len(names)}"
            lines.append(f"{names[number]} = {_text(step, [read(k) for k in step.operands])}")
        if step.operation.startswith(special.PREFIX):
            specials.add((step.operation, len(step.operands)))
    results = [read(number) for number in expression.results]
    if vector:
        lines += [f"second[{k}] = {result}" for k, result in enumerate(results)]
    lines.append(f"return {0.0 if vector else results[0]}")
    source = "\n    ".join(["def function(p, first, second):", *lines])
    codes = _compiled(source, frozenset(specials), arity, d, len(parameters))
    return codes, np.array(parameters, np.float64)


@functools.cache  # machine code is never freed, so there is nothing to gain by forgetting any
def _compiled(source: str, specials: frozenset, arity: int, d: int, parameters: int) -> list[Any]:
    scope: dict[str, Any] = {"math": math, "np": np, "exp": elementary.exp, "choose": _choose}
    for operation, operands in specials:
        name = operation.removeprefix(special.PREFIX)
        scope[operation] = special.compiled_function(name, operands)
    exec(source, scope)
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    function = numba.njit(error_model="numpy", **options)(scope["function"])
    return wrapped_steps(function, arity, d, parameters)
