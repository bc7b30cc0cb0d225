"""Compile a resolved model into the tables and the machine code that the engine runs.

`tracing` turns a user's function into a list of elementary steps. `codegen` makes machine code of
those steps, and `intervals` bounds their values. `lowering` writes the engine's tables.
"""

from ad_mesa.compiler.codegen.user_functions import CompiledFunction
from ad_mesa.compiler.lowering.packing import PackedEcology
from ad_mesa.compiler.tracing.tracer import is_smooth
