"""Thinning: individuals binned by weight, proposals drawn from the bins, and their event loop."""

from ad_mesa.engine.thinning.batch import Proposals, new_proposals
from ad_mesa.engine.thinning.bins import Bins, bin_indices, new_bins
from ad_mesa.engine.thinning.box import Box, box_round, everywhere, impose
from ad_mesa.engine.thinning.loop import ALLOWANCE, PATIENCE, audit, run
from ad_mesa.engine.thinning.partitioning import (
    Partition,
    best_partition,
    may_partition,
    with_partition,
)
from ad_mesa.engine.thinning.proposals import KERNEL_MASK, SLACK

__all__ = [
    "ALLOWANCE",
    "KERNEL_MASK",
    "PATIENCE",
    "SLACK",
    "Bins",
    "Box",
    "Partition",
    "Proposals",
    "audit",
    "best_partition",
    "bin_indices",
    "box_round",
    "everywhere",
    "impose",
    "may_partition",
    "new_bins",
    "new_proposals",
    "run",
    "with_partition",
]
