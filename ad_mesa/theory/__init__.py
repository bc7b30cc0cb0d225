"""The deterministic side of an Ecology: the limit of large populations and rare, small mutations.

A resident is a number, or a vector of d traits. Several residents are the rows of a (k, d) table.
"""

from ad_mesa.theory.canonical import canonical_equation, lyapunov_exponent, time_reversed
from ad_mesa.theory.fitness import (
    equilibrium,
    hessian,
    invasion_fitness,
    jacobian,
    selection_gradient,
)
from ad_mesa.theory.singular import singular_points

# The modules that the rest of the package may use. Users have `__all__`.
SHARED_MODULES = ("canonical", "demography", "fitness", "flow", "forecast", "singular")

__all__ = [
    "canonical_equation",
    "equilibrium",
    "hessian",
    "invasion_fitness",
    "jacobian",
    "lyapunov_exponent",
    "selection_gradient",
    "singular_points",
    "time_reversed",
]
