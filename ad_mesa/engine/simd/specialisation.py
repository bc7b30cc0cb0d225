"""A compiler pass that settles, before Numba infers any type, what the arguments' types imply.

It does three things:

- `state.features.sex` becomes a constant, so that Numba prunes the branch and never compiles what
  lies within it. A flag is `ON` or `OFF`. Both are empty at run time, but their types differ.
- `sampler.on_insert(...)` becomes a plain call, if `sampler` is an argument and is a named tuple
  whose class has a compiled function of that name. Numba itself has no methods on named tuples.
- `min` and `max` of two numbers become instructions. Numba would compile a function for each.
"""

import operator
from collections.abc import Callable
from typing import TypeAlias

from llvmlite.ir import IRBuilder, Value
from numba.core import compiler, compiler_machinery, ir, ir_utils, types, untyped_passes
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature
from numba.core.typing.context import BaseContext as TypingContext
from numba.extending import intrinsic

from ad_mesa.support.compile_progress import flags_among
from ad_mesa.support.compiling import LeanCompiler

Flag: TypeAlias = tuple[tuple[()], ...]
ON: Flag = ((),)
OFF: Flag = ()


def _extreme(is_better: Callable[[float, float], bool]) -> Callable[[float, float], float]:
    """Make the intrinsic for `min` or `max`. As in Python, the first wins unless it is beaten."""

    def generate(
        context: BaseContext, builder: IRBuilder, signature: Signature, values: tuple
    ) -> Value:
        kind = signature.return_type
        beats = context.get_function(is_better, types.boolean(kind, kind))
        return builder.select(beats(builder, values[::-1]), *values[::-1])

    def lower(typing: TypingContext, first: types.Type, second: types.Type) -> tuple:
        kind = typing.unify_types(first, second)
        return kind(kind, kind), generate

    return intrinsic(lower)


_EXTREMES = {"min": _extreme(operator.lt), "max": _extreme(operator.gt)}


def _is_attribute(value: object) -> bool:
    return isinstance(value, ir.Expr) and value.op == "getattr"


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _Specialise(compiler_machinery.FunctionPass):
    _name = "ad_mesa_specialise"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: compiler.StateDict) -> bool:
        function = state.func_ir
        flags = flags_among(state.args)
        blocks = function.blocks.values()
        receivers = {}  # by the variable that holds a method, the object that it is called on
        for statement in (each for block in blocks for each in block.find_insts(ir.Assign)):
            if isinstance(statement.value, ir.Global) and statement.value.name in _EXTREMES:
                name = statement.value.name
                statement.value = ir.Global(name, _EXTREMES[name], statement.loc)
            if not _is_attribute(statement.value):
                continue
            name = statement.value.attr
            owner = ir_utils.guard(ir_utils.get_definition, function, statement.value.value)
            if _is_attribute(owner) and owner.attr == "features":
                statement.value = ir.Const(flags[name], statement.loc)
            elif isinstance(owner, ir.Arg):
                method = getattr(getattr(state.args[owner.index], "instance_class", 0), name, None)
                if isinstance(method, Dispatcher):
                    receivers[statement.target.name] = statement.value.value
                    statement.value = ir.Global(name, method, statement.loc)
        for call in (each for block in blocks for each in block.find_exprs("call")):
            if call.func.name in receivers:
                call.args = [receivers[call.func.name], *call.args]
        function._definitions = ir_utils.build_definitions(function.blocks)  # noqa: SLF001
        return True


class SpecialisingCompiler(LeanCompiler):
    """The library's usual pipeline, with the pass above."""

    def add_passes(self, passes: compiler_machinery.PassManager) -> None:
        passes.add_pass_after(_Specialise, untyped_passes.IRProcessing)
