"""A compiler pass that settles, before Numba infers any type, what the arguments' types imply.

It does two things:

- `state.features.sex` becomes a constant, so that Numba prunes the branch and never compiles what
  lies within it. A flag is `ON` or `OFF`. Both are empty at run time, but their types differ.
- `sampler.on_insert(...)` becomes a plain call, if `sampler` is an argument and is a named tuple
  whose class has a compiled function of that name. Numba itself has no methods on named tuples.
"""

from typing import TypeAlias

from numba.core import compiler, compiler_machinery, ir, ir_utils, types, untyped_passes
from numba.core.dispatcher import Dispatcher

Flag: TypeAlias = tuple[tuple[()], ...]
ON: Flag = ((),)
OFF: Flag = ()


def _flags_among(arguments: tuple[types.Type, ...]) -> dict[str, bool]:
    """The flags in the `features` of the first argument that has them."""
    for argument in arguments:
        if isinstance(argument, types.BaseNamedTuple) and "features" in argument.fields:
            features = argument[argument.fields.index("features")]
            return dict(zip(features.fields, (len(flag) > 0 for flag in features), strict=True))
    return {}


def _is_attribute(value: object) -> bool:
    return isinstance(value, ir.Expr) and value.op == "getattr"


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _Specialise(compiler_machinery.FunctionPass):
    _name = "ad_mesa_specialise"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: compiler.StateDict) -> bool:
        function = state.func_ir
        flags = _flags_among(state.args)
        blocks = function.blocks.values()
        receivers = {}  # by the variable that holds a method, the object that it is called on
        for statement in (each for block in blocks for each in block.find_insts(ir.Assign)):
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


class SpecialisingCompiler(compiler.CompilerBase):
    """Numba's usual pipeline, with the pass above."""

    def define_pipelines(self) -> list[compiler_machinery.PassManager]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_Specialise, untyped_passes.IRProcessing)
        passes.finalize()
        return [passes]
