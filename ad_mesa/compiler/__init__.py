"""From an Ecology to what the engine reads: records, numbers, and users' functions compiled."""

from ad_mesa.compiler.codegen.user_functions import Compiled
from ad_mesa.compiler.lowering.packing import PackedEcology
from ad_mesa.compiler.tracing.tracer import is_smooth

__all__ = ["Compiled", "PackedEcology", "is_smooth"]
