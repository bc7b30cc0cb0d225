"""The deterministic side of an Ecology: the limit of large populations and rare, small mutations.

A resident is a number, or a vector of d traits. Several residents are the rows of a (k, d) table.
For a Community, traits and bounds are dictionaries by population, in which any one population
stands for its species, and a species that is left out is absent.
"""

from ad_mesa.theory.evolution.assembly import assemble
from ad_mesa.theory.evolution.canonical import canonical_equation, lyapunov_exponent
from ad_mesa.theory.evolution.substitution import substitution_sequence
from ad_mesa.theory.invasion.fitness import (
    age_distribution,
    equilibrium,
    hessian,
    invasion_fitness,
    jacobian,
    selection_gradient,
)
from ad_mesa.theory.reversal import time_reversed
from ad_mesa.theory.singularities.bifurcations import bifurcation
from ad_mesa.theory.singularities.search import singular_points

# The modules that the rest of the package may use. Users have `__all__`.
SHARED_MODULES = (
    "arguments",
    "cautions",
    "clones",
    "errors",
    "evolution",
    "invasion",
    "region",
    "residents",
    "singularities",
)

__all__ = [
    "age_distribution",
    "assemble",
    "bifurcation",
    "canonical_equation",
    "equilibrium",
    "hessian",
    "invasion_fitness",
    "jacobian",
    "lyapunov_exponent",
    "selection_gradient",
    "singular_points",
    "substitution_sequence",
    "time_reversed",
]
