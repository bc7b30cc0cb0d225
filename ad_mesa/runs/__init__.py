"""Run folders, checkpoints, input files and sweeps."""
