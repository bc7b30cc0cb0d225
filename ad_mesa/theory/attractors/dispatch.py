"""Which kind of equilibrium suits a community."""

from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.ages import AgedEquilibrium
from ad_mesa.theory.attractors.base import (
    Attractor,
    LogisticEquilibrium,
    SeasonalEquilibrium,
    SteadyEquilibrium,
)
from ad_mesa.theory.attractors.solvers.dynamics import EcologicalState
from ad_mesa.theory.residents import Residents


def attractor_of(
    residents: Residents, traits: Floats, guess: EcologicalState | None = None
) -> Attractor:
    """The equilibrium, by the method that suits the community.

    Args:
        guess: The state of nearly the same residents, to stay by if there are several.
    """
    resolved = residents.resolved
    if resolved.is_plain and not resolved.resources:
        return LogisticEquilibrium(residents, traits, guess)
    if resolved.body.has_age:
        return AgedEquilibrium(residents, traits, guess)
    kind = SeasonalEquilibrium if resolved.reads_time else SteadyEquilibrium
    return kind(residents, traits, guess)
