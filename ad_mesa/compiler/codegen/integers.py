"""A Numba pipeline in which integers act as in Python: 2**-1 is 0.5, and products never wrap.

A compiler pass replaces three operators by the functions below. Numba requires each implementation
of an overload to repeat its signature, with the annotations. So the implementations are annotated
with Numba's types, although they receive values.
"""

import operator
from collections.abc import Callable

from numba.core import compiler, compiler_machinery, untyped_passes
from numba.core.types import Integer, Type, boolean
from numba.extending import overload

_MAX_PRODUCT = 2.0**62


def _sum(one: Type, other: Type) -> Type:
    return one + other


def _product(one: Type, other: Type) -> Type:
    return one * other


def _checked_product(one: Type, other: Type) -> Type:
    if abs(float(one) * float(other)) > _MAX_PRODUCT:
        raise OverflowError
    return one * other


def _power(base: Type, exponent: Type) -> Type:
    return base**exponent


def _float_power(base: Type, exponent: Type) -> Type:
    return float(base) ** exponent


@overload(_sum)
def _sum_by_type(one: Type, other: Type) -> Callable | None:
    """Refuse to add two booleans, since True + True is 2 in Python but True in NumPy."""
    return None if one == other == boolean else _sum


@overload(_product)
def _product_by_type(one: Type, other: Type) -> Callable:
    return _checked_product if isinstance(one, Integer) and isinstance(other, Integer) else _product


@overload(_power, jit_options={"error_model": "numpy"})
def _power_by_type(base: Type, exponent: Type) -> Callable:
    return _float_power if isinstance(base, Integer) else _power


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _PythonIntegerPass(compiler_machinery.FunctionPass):
    _name = "ad_mesa_integers"

    def __init__(self) -> None:
        super().__init__()  # The base class declares its constructor abstract.

    def run_pass(self, state: compiler.StateDict) -> bool:
        replacements = {operator.pow: _power, operator.mul: _product, operator.add: _sum}
        for block in state.func_ir.blocks.values():
            for each in block.find_exprs("binop"):
                each.fn = replacements.get(each.fn, each.fn)
            for each in block.find_exprs("inplace_binop"):  # Numbers use `immutable_fn` here.
                each.immutable_fn = replacements.get(each.immutable_fn, each.immutable_fn)
        return True


class IntegerPipeline(compiler.CompilerBase):
    """Numba's usual pipeline, with the pass that replaces the operators."""

    def define_pipelines(self) -> list[compiler_machinery.PassManager]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_PythonIntegerPass, untyped_passes.IRProcessing)
        passes.finalize()
        return [passes]
