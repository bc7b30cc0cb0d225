"""Replicates over a grid of parameters, on this machine or a cluster, and their folders."""

from ad_mesa.sweeps.sweeping import checked_grid, sweep

__all__ = ["checked_grid", "sweep"]
