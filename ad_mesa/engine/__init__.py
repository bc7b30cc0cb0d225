"""Arrays and Numba only: a population's state, and the event loops that change it.

`direct` is the loop on the rate cache, `thinning` the loop on proposals, and `simd` the arithmetic
that both are written in. The engine is given an ecology that the compiler has packed.
"""

from ad_mesa.engine import layout, simd
from ad_mesa.engine.ancestry import FamilyTree
from ad_mesa.engine.engine import ALGORITHMS, DRAW_ORDER, FOREVER, Engine, Options
from ad_mesa.engine.faults import STOPS
from ad_mesa.engine.layout import PART_NAMES, Status
from ad_mesa.engine.reading import Population
from ad_mesa.engine.snapshots import is_sound, population_in

__all__ = [
    "ALGORITHMS",
    "DRAW_ORDER",
    "FOREVER",
    "PART_NAMES",
    "STOPS",
    "Engine",
    "FamilyTree",
    "Options",
    "Population",
    "Status",
    "is_sound",
    "layout",
    "population_in",
    "simd",
]
