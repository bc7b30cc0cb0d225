"""What the theory makes of sex: it answers for clones, and says so."""

from typing import Any

from ad_mesa.ecology import GaussianMutation, ResolvedModel
from ad_mesa.support.errors import ClonalWarning
from ad_mesa.theory.cautions import warn_user

CAVEAT = (
    "The theory is that of clones, and this ecology has sex. It shows where selection leads and "
    "where it is disruptive; but a sexual population splits there only if mating is assortative, "
    "and it moves at another speed. Selection through mating is left out. Simulate it"
)


def warn_of_sex(resolved: ResolvedModel) -> None:
    """Warn if the theory is asked about a sexual species."""
    if resolved.has_sex:
        warn_user(CAVEAT, ClonalWarning)


def as_clones(packed: Any) -> Any:
    """A packed ecology without its sex. A trait that matters only to mating is held fixed."""
    resolved = packed.resolved
    if not resolved.has_sex:
        return packed.ecology
    populations = (
        dict(packed.ecology.populations) if resolved.is_community else {None: packed.ecology}
    )
    for member in resolved.members:
        if member.sex:
            sigma = member.ecology.mutation.sigma * packed.traits_in_rates(member.species)
            clonal = {"reproduction": None, "mutation": GaussianMutation(sigma)}
            populations[member.name] = populations[member.name].replace(**clonal)
    return (
        packed.ecology.replace(populations=populations)
        if resolved.is_community
        else populations[None]
    )
