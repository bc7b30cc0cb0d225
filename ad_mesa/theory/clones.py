"""The theory treats a sexual species as clonal, and warns of that with the `CAVEAT`."""

import numpy as np

from ad_mesa.ecology import Community, Ecology, GaussianMutation, size_of
from ad_mesa.ecology.resolution import ResolvedPopulation
from ad_mesa.engine.state.packed import Packed

CAVEAT = (
    "The theory is that of clones, and this ecology has sex. It shows where selection leads and "
    "where it is disruptive; but a sexual population splits there only if mating is assortative, "
    "and it moves at another speed. Selection through mating is left out. Simulate it"
)


def as_clones(packed: Packed) -> Ecology | Community:
    """A simulation's ecology without its sex. A trait that matters only to mating is held fixed."""
    ecology = packed.ecology

    def clonal(own: Ecology, member: ResolvedPopulation) -> Ecology:
        if not member.sex:
            return own
        sigma = np.asarray(size_of(member.ecology.mutation))
        mutation = GaussianMutation(sigma * packed.traits_in_rates(member.species))
        return own.replace(reproduction=None, mutation=mutation)

    members = packed.resolved.members
    if isinstance(ecology, Ecology):
        return clonal(ecology, members[0])
    if not packed.resolved.has_sex:
        return ecology
    pairs = zip(ecology.populations.items(), members, strict=True)
    return ecology.replace(populations={name: clonal(own, each) for (name, own), each in pairs})
