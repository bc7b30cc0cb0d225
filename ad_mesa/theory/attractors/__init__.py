"""The ecological attractors of residents, and the growth of rare mutants on them.

`Attractor` is the interface, and `attractor_of` chooses the implementation. The rest of the theory
sees only what this module offers, and so cannot tell one implementation from another.
"""

from ad_mesa.theory.attractors.base import SMALL_POPULATION, Attractor, Stability
from ad_mesa.theory.attractors.dispatch import attractor_of, attractor_type
from ad_mesa.theory.attractors.periodicity import check_period
from ad_mesa.theory.attractors.solvers.dynamics import EcologicalState
