"""Interval arithmetic on traced functions, which gives rigorous bounds on their values."""
