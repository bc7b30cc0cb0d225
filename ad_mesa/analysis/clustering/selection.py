"""Selection on one species as it stands, with a few phenotypes in place of its individuals."""

from collections.abc import Mapping

import numpy as np

from ad_mesa.ecology import (
    Phenotypes,
    ResolvedModel,
    Surroundings,
    on_circles,
    rates_among,
    value_of,
)
from ad_mesa.support.types import Floats, Integers

_STAND_INS = 16  # for the individuals of a population of another species


def stand_ins(traits: Floats) -> Phenotypes:
    """A few individuals, evenly spaced in the order of the first trait, that count for all."""
    count = min(len(traits), _STAND_INS)
    ranks = ((np.arange(count) + 0.5) * len(traits) / max(count, 1)).astype(int)
    rows = np.argsort(traits[:, 0])[ranks]
    return Phenotypes(traits[rows], np.full(count, len(traits) / max(count, 1)))


class Selection:
    """Gives the rates of mutants. It changes no array that it is given, and may be used late.

    Args:
        homes: The population of each individual of this species; None if there is only one.
        everyone: The traits in each population of the community.
        environment: The time, the resources and the sums without a kernel.
    """

    def __init__(
        self,
        resolved: ResolvedModel,
        species: int = 0,
        population_indices: Integers | None = None,
        everyone: list[Floats] | None = None,
        environment: Mapping[str, float] | None = None,
    ):
        self._resolved = resolved
        self._species = species
        self._ecology = resolved.ecology_of(species)
        self._population_indices = population_indices
        self._everyone = everyone or []
        self._environment = environment or {}

    @property
    def is_clonal(self) -> bool:
        """Whether offspring resemble one parent, so that drift alone can leave lasting clumps."""
        return not self._resolved.is_sexual(self._species)

    def rates(self, labels: Integers, means: Floats, mutants: Floats) -> tuple[Floats, Floats]:
        """Gains and losses, among each label's members at its mean traits. Label −1 is left out."""
        resolved = self._resolved
        means, mutants = (on_circles(each, self._ecology.traits) for each in (means, mutants))

        def sizes(rows: np.ndarray) -> Floats:
            return np.bincount(rows + 1, minlength=len(means) + 1)[1:].astype(float)

        if resolved.is_plain:
            return rates_among(self._ecology, means, sizes(labels), mutants)
        own = resolved.species[self._species]
        residents = [
            Phenotypes(
                means,
                sizes(
                    labels
                    if self._population_indices is None
                    else labels[self._population_indices == population_index]
                ),
            )
            if population_index in own
            else stand_ins(self._everyone[population_index])
            for population_index in range(len(resolved.members))
        ]
        growth, size = Surroundings(resolved, residents, self._environment).growth(
            self._species, mutants
        )
        return (size + growth) / 2, (size - growth) / 2

    def effects(self, means: Floats) -> Floats | None:
        """For each phenotype, a row of what it does and has done to it; None if not known."""
        if not self._resolved.is_plain:
            return None
        ecology = self._ecology
        means = on_circles(means, ecology.traits)
        kernels = filter(None, (ecology.competition, ecology.birth_kernel))
        effects = [kernel(means[None], means[:, None]) for kernel in kernels]
        own = [value_of(each, means) for each in (ecology.birth, ecology.mortality)]
        return np.nan_to_num(np.column_stack([*effects, *own]))
