"""Exact simulation at a constant cost per event, by thinning (Fournier and Méléard 2004).

Events are proposed faster than they happen, at a rate that needs no sum over the population. Each
is accepted with the ratio of its true rate to that one. `proposals` draws a batch from the `bins`,
`trials` tries them, and `sampler` follows each change. `box`, `partitioning` and `sum_grids` are
the Python side, which derives bounds on the kernels.
"""

from ad_mesa.engine.thinning import epochs
from ad_mesa.engine.thinning.batch import Proposals, new_proposals
from ad_mesa.engine.thinning.bins import new_bins
from ad_mesa.engine.thinning.box import Box, box_round, everywhere, impose
from ad_mesa.engine.thinning.loop import ALLOWANCE, PATIENCE, run
from ad_mesa.engine.thinning.partitioning import (
    Partition,
    best_partition,
    may_partition,
    with_partition,
)
from ad_mesa.engine.thinning.sampler import Thinning, audit
from ad_mesa.engine.thinning.sum_grids import SumGrids, sum_grids, with_sum_grids
