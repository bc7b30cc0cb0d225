"""Make Numba's whole numbers mean what Python's do: 2**-1 is a half, and nothing wraps round."""

import operator
from typing import Any

from numba import types
from numba.core import compiler, compiler_machinery, untyped_passes
from numba.extending import overload

_LARGEST = 2.0**62


def _power(base: Any, exponent: Any) -> Any:
    raise NotImplementedError("only compiled code calls this")


def _product(one: Any, other: Any) -> Any:
    raise NotImplementedError("only compiled code calls this")


def _sum(one: Any, other: Any) -> Any:
    raise NotImplementedError("only compiled code calls this")


@overload(_sum)
def _sum_by_type(one: Any, other: Any) -> Any:
    """None for two truth values, whose sum is 2 or True by where they came from."""

    def as_it_is(one: Any, other: Any) -> Any:
        return one + other

    return None if one == other == types.boolean else as_it_is


@overload(_power, jit_options={"error_model": "numpy"})
def _power_by_type(base: Any, exponent: Any) -> Any:
    def in_floats(base: Any, exponent: Any) -> Any:
        return float(base) ** exponent

    def as_it_is(base: Any, exponent: Any) -> Any:
        return base**exponent

    return in_floats if isinstance(base, types.Integer) else as_it_is


@overload(_product)
def _product_by_type(one: Any, other: Any) -> Any:
    def checked(one: Any, other: Any) -> Any:
        if abs(float(one) * float(other)) > _LARGEST:
            raise OverflowError
        return one * other

    def as_it_is(one: Any, other: Any) -> Any:
        return one * other

    whole = isinstance(one, types.Integer) and isinstance(other, types.Integer)
    return checked if whole else as_it_is


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _PythonIntegerPass(compiler_machinery.FunctionPass):
    _name = "ad_mesa_integers"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        ours = {operator.pow: _power, operator.mul: _product, operator.add: _sum}
        for block in state.func_ir.blocks.values():
            for each in block.find_exprs("binop"):
                each.fn = ours.get(each.fn, each.fn)
            for each in block.find_exprs("inplace_binop"):  # for numbers, this is what is called
                each.immutable_fn = ours.get(each.immutable_fn, each.immutable_fn)
        return True


class IntegerPipeline(compiler.CompilerBase):
    """Numba's usual pipeline, with the operators above."""

    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_PythonIntegerPass, untyped_passes.IRProcessing)
        passes.finalize()
        return [passes]
