"""The one place that chooses which kind of attractor a model has."""

from ad_mesa.ecology import ResolvedModel
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.ages import AgeAttractor
from ad_mesa.theory.attractors.base import Attractor
from ad_mesa.theory.attractors.community import SeasonalAttractor, SteadyAttractor
from ad_mesa.theory.attractors.logistic import LogisticAttractor
from ad_mesa.theory.attractors.solvers.dynamics import EcologicalState
from ad_mesa.theory.residents import Residents


def attractor_type(resolved: ResolvedModel) -> type[Attractor]:
    """The implementation that suits a model."""
    if resolved.is_plain and not resolved.resources:
        return LogisticAttractor
    if resolved.state_layout.has_age:
        return AgeAttractor
    return SeasonalAttractor if resolved.reads_time else SteadyAttractor


def attractor_of(
    residents: Residents, traits: Floats, guess: EcologicalState | None = None
) -> Attractor:
    """Solve for the attractor of residents with these traits, near the `guess` if one is given."""
    return attractor_type(residents.resolved)(residents, traits, guess)
