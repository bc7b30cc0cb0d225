"""From an Ecology to what the engine reads: records, numbers, and users' functions compiled."""

from ad_mesa.compiler.packing import PackedEcology
from ad_mesa.compiler.tracing import is_smooth

__all__ = ["PackedEcology", "is_smooth"]
