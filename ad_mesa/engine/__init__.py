"""The state of a model's populations as arrays, and the compiled loops that change it.

`state` lays the arrays out, `events` changes them, and `indexes` follow each change. `thinning`
and `direct` are the two loops that draw events, `environment` is what changes between events, and
`simd` is the arithmetic that all these are written in. `Engine` is the Python side.
"""

from ad_mesa.engine import direct, simd, state
from ad_mesa.engine.admitting import QuickCheck
from ad_mesa.engine.choosing import ALGORITHMS, Options, refusal_of
from ad_mesa.engine.diagnostics.causes import STOPS
from ad_mesa.engine.engine import DRAW_ORDER, FOREVER, Engine
from ad_mesa.engine.environment import ranges
from ad_mesa.engine.indexes.ancestry import FamilyTree
from ad_mesa.engine.reading import Living
from ad_mesa.engine.snapshots import is_current, is_sound, living_in
from ad_mesa.engine.state.genomes import Genome, alleles_from
from ad_mesa.engine.state.invariants import InvariantError
from ad_mesa.engine.state.status import Status
