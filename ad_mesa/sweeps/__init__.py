"""Replicates over a grid of parameters, on this machine or a cluster, and their folders."""

from ad_mesa.sweeps.replicates import can_be_averaged
from ad_mesa.sweeps.sweeping import checked_grid, sweep

__all__ = ["can_be_averaged", "checked_grid", "sweep"]
