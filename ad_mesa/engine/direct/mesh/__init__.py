"""Max-death and paired at a cost that hardly grows with N, for one trait and smooth functions.

The death rate is then a smooth function of the trait. So it is kept at evenly spaced nodes, in
place of individuals, and is interpolated between them to within rounding. This is a particle–mesh
method (Hockney and Eastwood 1981).

`rates` keeps the nodes up to date, `btree` keeps each cell's individuals in order, and `search`
finds the highest rate among them. `fitting` makes a mesh, if an accurate one exists.
"""

from ad_mesa.engine.direct.mesh import layout
from ad_mesa.engine.direct.mesh.fitting import FEWEST, fitted, has_served, with_room
from ad_mesa.engine.direct.mesh.sampler import Mesh
