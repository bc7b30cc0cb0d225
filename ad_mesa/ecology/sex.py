"""Sexual reproduction: how traits are inherited from two parents, and who mates with whom."""

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology.functions.user_function import PAIR_STATE, PythonFunction, UserFunction
from ad_mesa.ecology.kernels import GaussianKernel, Kernel
from ad_mesa.ecology.mutation import GaussianMutation
from ad_mesa.ecology.parts import Part, common_dimension, nonnegative_per_trait, per_trait
from ad_mesa.support.types import Floats

Preference = GaussianKernel | Kernel | UserFunction
_MAX_LOCI = 1024  # The limit is for one trait. Each locus takes a column in the records.


class Sexual(Part):
    """Sexual reproduction among hermaphrodites. Give either `loci` or `segregation`.

    An individual that gives birth picks a father among the other members of its population, in
    proportion to its preference for each. In a `Space`, the preference is multiplied by the
    interaction kernel. Since some father is always picked, a rare phenotype loses no births as a
    mother. If there is no possible father, there is no birth.

    Args:
        loci: The number of unlinked diploid loci: one number for all traits, or one for each. Each
            locus has the alleles 0 and 1, which act additively, as in Dieckmann and Doebeli 1999:
            trait = low + (high − low) · (the share of alleles that are 1), where low and high are
            the trait's bounds.
        mutation_rate: The chance that a transmitted allele flips: one number for all traits, or one
            for each.
        segregation: Selects the infinitesimal model (Barton, Etheridge and Véber 2017), with a
            constant variance. An offspring has its parents' mean traits, plus a normal deviate with
            this standard deviation: one number for all traits, or one for each.
        preference: A function `f(mother, father)` of two trait vectors that is never negative, or
            a `GaussianKernel`. A function may go on to ask for the mother's `age` and `position`,
            and the father's `other_age` and `other_position`. With None, mating is random.

    Example:
        >>> import ad_mesa as ad
        >>> ecology = ad.Ecology(bounds=(0, 1), reproduction=ad.Sexual(loci=5))
        >>> scheduler = ad.EvolutionModel(ecology, [0.0, 1.0], rng=0).scheduler
        >>> scheduler.run(events=1)
        1
        >>> sorted(scheduler.traits[:, 0].round(3).tolist())  # two homozygotes and their hybrid
        [0.0, 0.5, 1.0]
    """

    loci: float | Floats | None
    mutation_rate: float | Floats
    segregation: float | Floats | None
    preference: Preference | None

    def __init__(
        self,
        loci: ArrayLike | None = None,
        mutation_rate: ArrayLike = 0.0,
        *,
        segregation: ArrayLike | None = None,
        preference: GaussianKernel | Kernel | PythonFunction | None = None,
    ):
        if (loci is None) == (segregation is None):
            raise ValueError(
                "Sexual needs either loci, as in Sexual(loci=5, mutation_rate=0.001), or "
                "segregation for the infinitesimal model, as in Sexual(segregation=0.1); not both"
            )
        rate = nonnegative_per_trait("mutation_rate", mutation_rate, high=1)
        if loci is None and np.any(rate):
            raise ValueError(
                "mutation_rate is for loci. In the infinitesimal model, all new variation comes "
                "from segregation"
            )
        if segregation is not None:
            segregation = nonnegative_per_trait("segregation", segregation)
        self._set(
            loci=None if loci is None else _checked_loci(loci),
            mutation_rate=rate,
            segregation=segregation,
            preference=_checked_preference(preference),
        )
        common_dimension({"the reproduction": self.dimension})


def _checked_loci(value: ArrayLike) -> float | Floats:
    loci = per_trait("loci", value)
    if not np.isin(loci, np.arange(1, _MAX_LOCI + 1)).all():
        raise ValueError(
            f"loci must be a whole number from 1 to {_MAX_LOCI}, or one for each trait, not "
            f"{value!r}. For very many loci, use segregation"
        )
    return loci if np.ndim(loci) else int(loci)


def _checked_preference(value: PythonFunction | None) -> Preference | None:
    if isinstance(value, Preference | None):
        return value
    if isinstance(value, Part):
        raise TypeError(
            f"preference must be a function f(mother, father) or a GaussianKernel, not {value!r}"
        )
    return UserFunction("preference", value, takes=("mother", "father"), state_names=PAIR_STATE)


def as_kernel(preference: Preference) -> GaussianKernel | Kernel:
    """Convert a preference to a kernel, which takes the father first and the mother second."""
    if isinstance(preference, GaussianKernel):
        return preference
    if isinstance(preference, Kernel):
        return Kernel(preference.function.swapped(), preference.bound)
    return Kernel(preference.swapped())


def equivalent_mutation(sex: Sexual, bounds: tuple | None) -> GaussianMutation:
    """Return the mutation with which the theory and the analysis treat a sexual species as clonal.

    With loci, its standard deviation is half the effect of one allele. A distribution that is
    smoothed by that much has no valleys between the evenly spaced values of a trait, but still has
    one where a value is missing.
    """
    if sex.loci is None:
        return GaussianMutation(sex.segregation)
    allele_effect = np.ptp(np.array(bounds), axis=-1) / (2 * sex.loci)
    return GaussianMutation(allele_effect / 2)
