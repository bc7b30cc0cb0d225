"""Run replicates over a grid of parameters, on this machine or on a cluster."""

from ad_mesa.sweeps.sweeping import checked_grid, sweep
