"""From an Ecology to what the engine reads: records, numbers, and users' functions compiled."""

from ad_mesa.compiler.packing import PackedEcology

__all__ = ["PackedEcology"]
