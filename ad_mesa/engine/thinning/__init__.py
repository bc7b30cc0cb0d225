"""Thinning: individuals binned by weight, proposals drawn from the bins, and their event loop."""

from ad_mesa.engine.thinning.bins import new_bins
from ad_mesa.engine.thinning.box import KERNELS, Box, box_round, everywhere, impose
from ad_mesa.engine.thinning.loop import (
    allowance,
    audit,
    obstacle,
    opening_credit,
    proposals_per_event,
    run,
)
from ad_mesa.engine.thinning.proposals import SLACK, new_proposals

__all__ = [
    "KERNELS",
    "SLACK",
    "Box",
    "allowance",
    "audit",
    "box_round",
    "everywhere",
    "impose",
    "new_bins",
    "new_proposals",
    "obstacle",
    "opening_credit",
    "proposals_per_event",
    "run",
]
