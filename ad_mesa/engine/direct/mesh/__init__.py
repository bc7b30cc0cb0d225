"""Max-death and paired at a cost that hardly grows with N, for one trait and smooth functions.

The death rate is then a smooth function of the trait. So it is kept at evenly spaced nodes, in
place of individuals, and is interpolated between them to within rounding. The direct loop uses a
mesh in place of its rate cache.

`rates` keeps the nodes up to date, `ordering` keeps each cell's individuals in order,
and `search` finds the highest rate among them. `fitting` makes a mesh, if an accurate one exists.
"""

from ad_mesa.engine.direct.mesh import layout
from ad_mesa.engine.direct.mesh.fitting import (
    FEWEST,
    NO_MESH,
    fitted,
    has_served,
    terms_at_nodes,
    with_room,
)
from ad_mesa.engine.direct.mesh.layout import SPACING, SPENT
from ad_mesa.engine.direct.mesh.rates import arrive, has_room, leave, set_totals
from ad_mesa.engine.direct.mesh.search import pick_parent, pick_victim

__all__ = [
    "FEWEST",
    "NO_MESH",
    "SPACING",
    "SPENT",
    "arrive",
    "fitted",
    "has_room",
    "has_served",
    "layout",
    "leave",
    "pick_parent",
    "pick_victim",
    "set_totals",
    "terms_at_nodes",
    "with_room",
]
