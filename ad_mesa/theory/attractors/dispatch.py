"""Which kind of equilibrium suits a community."""

from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.ages import AgedEquilibrium
from ad_mesa.theory.attractors.base import (
    Equilibrium,
    LogisticEquilibrium,
    SeasonalEquilibrium,
    SteadyEquilibrium,
)
from ad_mesa.theory.attractors.solvers.dynamics import State
from ad_mesa.theory.residents import Cast


def equilibrium_of(cast: Cast, residents: Floats, guess: State | None = None) -> Equilibrium:
    """The equilibrium, by the method that suits the community.

    Args:
        guess: The state of nearly the same residents, to stay by if there are several.
    """
    resolved = cast.resolved
    if resolved.is_plain and not resolved.resources:
        return LogisticEquilibrium(cast, residents, guess)
    if resolved.body.has_age:
        return AgedEquilibrium(cast, residents, guess)
    kind = SeasonalEquilibrium if resolved.reads_time else SteadyEquilibrium
    return kind(cast, residents, guess)
