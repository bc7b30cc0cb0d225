"""The direct method: a cache of everyone's rates, selection from it, and their event loop."""

from ad_mesa.engine.direct.cache import densities_of
from ad_mesa.engine.direct.loop import cached_loads, new_cache, run

__all__ = ["cached_loads", "densities_of", "new_cache", "run"]
