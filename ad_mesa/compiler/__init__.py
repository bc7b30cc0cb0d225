"""From an Ecology to what the engine reads: records, numbers, and users' functions compiled."""

from ad_mesa.compiler.packing import PackedEcology
from ad_mesa.compiler.tracing import is_smooth
from ad_mesa.compiler.userfunctions import Compiled

__all__ = ["Compiled", "PackedEcology", "is_smooth"]
