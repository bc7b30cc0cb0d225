"""The theory treats a sexual species as clonal, and warns that it does."""

from ad_mesa.compiler import PackedEcology
from ad_mesa.ecology import Community, Ecology, GaussianMutation, ResolvedModel, size_of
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


def as_clones(packed: object) -> Ecology | Community:
    """A simulation's ecology without its sex. A trait that matters only to mating is held fixed."""
    assert isinstance(packed, PackedEcology)  # the engine's own type for it declares too little
    ecology = packed.ecology
    clones = {}
    for member in packed.resolved.members:
        if member.sex:
            sigma = size_of(member.ecology.mutation) * packed.traits_in_rates(member.species)
            own = ecology[member.name] if packed.resolved.is_community else ecology
            clones[member.name] = own.replace(reproduction=None, mutation=GaussianMutation(sigma))
    if clones and packed.resolved.is_community:
        return ecology.replace(populations={**ecology.populations, **clones})
    return clones.get(None, ecology)
