"""Arrays and Numba only: the state of a community's populations, and the loops that change it.

`direct` is the loop on the rate cache, `thinning` the loop on proposals, and `simd` the arithmetic
that both are written in. The engine is given an ecology that the compiler has packed.
"""

from ad_mesa.engine import direct, simd, state
from ad_mesa.engine.choosing import ALGORITHMS, Options, refusal_of
from ad_mesa.engine.diagnostics.faults import STOPS
from ad_mesa.engine.engine import DRAW_ORDER, FOREVER, Engine
from ad_mesa.engine.indexes.ancestry import FamilyTree
from ad_mesa.engine.reading import Living
from ad_mesa.engine.snapshots import is_current, is_sound, living_in
from ad_mesa.engine.state import layout
from ad_mesa.engine.state.genomes import Genome, alleles_from, life_width
from ad_mesa.engine.state.layout import Status
from ad_mesa.engine.verification import InvariantError

__all__ = [
    "ALGORITHMS",
    "DRAW_ORDER",
    "FOREVER",
    "STOPS",
    "Engine",
    "FamilyTree",
    "Genome",
    "InvariantError",
    "Living",
    "Options",
    "Status",
    "alleles_from",
    "direct",
    "is_current",
    "is_sound",
    "layout",
    "life_width",
    "living_in",
    "refusal_of",
    "simd",
    "state",
]
