"""The direct method (Gillespie 1977), and the two fast algorithms that rank individuals by rate.

The loop finds the total of each rate, draws a wait, and then draws an event and its individual. Its
sampler is the `RateCache`, which costs O(N) an event; or, for some fast runs, a `mesh`.
"""

from ad_mesa.engine.direct import mesh
from ad_mesa.engine.direct.cache import DENSITY, PER_KERNEL, RATES, densities_of
from ad_mesa.engine.direct.loop import run
from ad_mesa.engine.direct.sampler import RateCache, new_cache
from ad_mesa.engine.direct.scanning import rates_through_time
from ad_mesa.engine.direct.selection import evaluate
