"""Selection on one species now, with a few phenotypes in place of its many individuals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ad_mesa.ecology import ResolvedModel, value_of, wrap_traits
from ad_mesa.ecology.rates import MutantEnvironment, Phenotypes, leading_eigenvalues
from ad_mesa.support.types import Floats, Integers

_REPRESENTATIVES = 16  # phenotypes that stand for a population of another species


def representatives(traits: Floats) -> Phenotypes:
    """A few individuals, at even quantiles of the first trait, weighted to count for them all."""
    count = min(len(traits), _REPRESENTATIVES)
    ranks = ((np.arange(count) + 0.5) * len(traits) / max(count, 1)).astype(int)
    rows = np.argsort(traits[:, 0])[ranks]
    return Phenotypes(traits[rows], np.full(count, len(traits) / max(count, 1)))


@dataclass(eq=False, repr=False)
class Selection:
    """Gives the rates of one species' mutants. It only reads its arrays, and only when asked.

    Args:
        population_indices: The population of each individual of the species. None means that the
            species has only one.
        everyone: The traits of the individuals in each population of the community.
        environment: The time, the resources and the sums without a kernel.
    """

    resolved: ResolvedModel
    species: int = 0
    population_indices: Integers | None = None
    everyone: Sequence[Floats] = ()
    environment: Mapping[str, float] = field(default_factory=dict)

    def _phenotypes(self, population: int, labels: Integers, means: Floats) -> Phenotypes:
        if population not in self.resolved.species[self.species]:
            return representatives(self.everyone[population])
        if self.population_indices is not None:
            labels = labels[self.population_indices == population]
        counts = np.bincount(labels + 1, minlength=len(means) + 1)[1:]
        return Phenotypes(means, counts.astype(float))

    def rates(self, labels: Integers, means: Floats, mutants: Floats) -> tuple[Floats, Floats]:
        """The mutants' rates of gain and of loss, whose difference is their growth rate.

        The individuals of each cluster are placed at its mean. Those labelled −1 are left out.
        """
        resolved = self.resolved
        ecology = resolved.ecology_of(self.species)
        means, mutants = (wrap_traits(each, ecology.traits) for each in (means, mutants))
        residents = [self._phenotypes(k, labels, means) for k in range(len(resolved.members))]
        environment = MutantEnvironment(resolved, residents, self.environment)
        if resolved.is_plain:
            births, deaths = environment.rates(0, mutants)
            return births, deaths
        matrices, _, turnover = environment.matrices(self.species, mutants)
        growth = leading_eigenvalues(matrices)
        return (turnover + growth) / 2, (turnover - growth) / 2

    def effects(self, means: Floats) -> Floats | None:
        """A row for each phenotype: its kernel values with all of them, and its own rates.

        Phenotypes with similar rows play similar roles. It is None unless the model is plain.
        """
        if not self.resolved.is_plain:
            return None
        ecology = self.resolved.ecology_of(self.species)
        means = wrap_traits(means, ecology.traits)
        kernels = filter(None, (ecology.competition, ecology.birth_kernel))
        effects = [kernel(means[None], means[:, None]) for kernel in kernels]
        own = [value_of(each, means) for each in (ecology.birth, ecology.mortality)]
        return np.nan_to_num(np.column_stack([*effects, *own]))
