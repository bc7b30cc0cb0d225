"""Run replicates over a grid of parameters, on this machine or on a cluster."""

from ad_mesa.sweeps.sweeping import Grid, checked_grid, sweep

__all__ = ["Grid", "checked_grid", "sweep"]
