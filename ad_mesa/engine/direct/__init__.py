"""The direct method: a cache of everyone's rates, selection from it, and their event loop."""

from ad_mesa.engine.direct.cache import DENSITY, LOAD, PER_KERNEL, RATES, densities_of
from ad_mesa.engine.direct.loop import new_cache, run
from ad_mesa.engine.direct.scanning import rates_through_time
from ad_mesa.engine.direct.selection import evaluate

__all__ = [
    "DENSITY",
    "LOAD",
    "PER_KERNEL",
    "RATES",
    "densities_of",
    "evaluate",
    "new_cache",
    "rates_through_time",
    "run",
]
