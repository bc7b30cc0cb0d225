"""Rebuild every derived structure from the individuals' arrays, and compare it with the engine's.

The idea is that of msprime's `verify` (Baumdicker et al. 2022). It is for tests, and for whoever
adds an index: nothing here runs unless `Engine.verify` is called. Each check only reads the state.
"""

from ad_mesa.engine.state.invariants import InvariantError
from ad_mesa.engine.verification.individuals import (
    verify_age_order,
    verify_ancestry,
    verify_individuals,
    verify_suitors,
    verify_sums,
)
from ad_mesa.engine.verification.rates import verify_cache, verify_mesh
from ad_mesa.engine.verification.thinning import verify_bins, verify_bounds, verify_grid

__all__ = [
    "InvariantError",
    "verify_age_order",
    "verify_ancestry",
    "verify_bins",
    "verify_bounds",
    "verify_cache",
    "verify_grid",
    "verify_individuals",
    "verify_mesh",
    "verify_suitors",
    "verify_sums",
]
