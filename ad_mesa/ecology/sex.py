"""Sexual reproduction: how traits are inherited from two parents, and who mates with whom."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology.functions.user_function import PAIR_STATE, UserFunction
from ad_mesa.ecology.kernels import GaussianKernel, Kernel
from ad_mesa.ecology.mutation import GaussianMutation
from ad_mesa.ecology.parts import Part, common_dimension, per_trait
from ad_mesa.support.types import Floats

_MOST_LOCI = 1024  # for one trait. Each has a column in the records.


class Sexual(Part):
    """Reproduction by hermaphrodites. Give either `loci` or `segregation`.

    Whoever gives birth picks a father among the others of its population, in proportion to its
    preference for each; in a `Space`, times the interaction kernel. So being rare costs nothing.
    With no possible father there is no birth.

    Args:
        loci: The number of unlinked diploid loci, for every trait or for each. Each locus has the
            alleles 0 and 1, and trait = low + (high − low) · (the share of alleles that are 1),
            where low and high are the trait's bounds.
        mutation_rate: The chance that a transmitted allele flips, for every trait or for each.
        segregation: The infinitesimal model: an offspring has its parents' mean traits, plus a
            normal deviate with this standard deviation, for every trait or for each.
        preference: A function `f(mother, father)` of two trait vectors that is never negative, or
            a `GaussianKernel`. It may go on to ask for the mother's `age` and `position`, and the
            father's `other_age` and `other_position`. With None, mating is random.
    """

    loci: float | Floats | None
    mutation_rate: float | Floats
    segregation: float | Floats | None
    preference: GaussianKernel | Kernel | UserFunction | None

    def __init__(
        self,
        loci: ArrayLike | None = None,
        mutation_rate: ArrayLike = 0.0,
        *,
        segregation: ArrayLike | None = None,
        preference: GaussianKernel | Kernel | Callable[..., Any] | None = None,
    ):
        if (loci is None) == (segregation is None):
            raise ValueError(
                "Sexual needs either loci, as in Sexual(loci=5, mutation_rate=0.001), or "
                "segregation for the infinitesimal model, as in Sexual(segregation=0.1); not both"
            )
        rate = _within("mutation_rate", mutation_rate, 1)
        if loci is None and np.any(rate):
            raise ValueError(
                "mutation_rate is for loci. In the infinitesimal model, all new variation comes "
                "from segregation"
            )
        self._set(
            loci=None if loci is None else _checked_loci(loci),
            mutation_rate=rate,
            segregation=None if segregation is None else _within("segregation", segregation),
            preference=_checked_preference(preference),
        )
        common_dimension({"the reproduction": self.dimension})


def _within(name: str, value: ArrayLike, most: float = np.inf) -> float | Floats:
    numbers = per_trait(name, value)
    if np.any(np.less(numbers, 0) | np.greater(numbers, most)):
        allowed = "at least 0" if most == np.inf else f"from 0 to {most:g}"
        raise ValueError(f"{name} must be {allowed}, not {value!r}")
    return numbers


def _checked_loci(value: ArrayLike) -> Any:
    loci = per_trait("loci", value)
    if not np.isin(loci, np.arange(1, _MOST_LOCI + 1)).all():
        raise ValueError(
            f"loci must be a whole number from 1 to {_MOST_LOCI}, or one for each trait, not "
            f"{value!r}. For very many loci, use segregation"
        )
    return loci if np.ndim(loci) else int(loci)


def _checked_preference(value: Any) -> GaussianKernel | Kernel | UserFunction | None:
    if isinstance(value, GaussianKernel | Kernel | UserFunction | None):
        return value
    if isinstance(value, Part):
        raise TypeError(
            f"preference must be a function f(mother, father) or a GaussianKernel, not {value!r}"
        )
    return UserFunction("preference", value, takes=("mother", "father"), state_names=PAIR_STATE)


def as_kernel(preference: Any) -> GaussianKernel | Kernel | None:
    """A preference as a kernel, which takes the father first and the focal mother second."""
    if isinstance(preference, GaussianKernel | None):
        return preference
    if isinstance(preference, Kernel):
        return Kernel(preference.function.swapped(), preference.bound)
    return Kernel(preference.swapped())


def equivalent_mutation(sex: Sexual, bounds: tuple | None) -> GaussianMutation:
    """The mutation of the clones that stand in for a sexual species, in theory and in analysis.

    With loci its step is half the effect of one allele. Smoothed by that much, the evenly spaced
    values of a trait show no valleys between them, while a missing value still does.
    """
    if sex.loci is None:
        return GaussianMutation(sex.segregation)
    allele_effect = np.ptp(np.array(bounds), axis=-1) / (2 * sex.loci)
    return GaussianMutation(allele_effect / 2)


def common_loci(ecologies: dict[Any, Any], whole: Any) -> float | Floats | None:
    """The loci of one species, whose populations have these ecologies by name.

    Args:
        whole: One of them, with the bounds and the traits that any of them gives.
    """
    given = [each.reproduction.loci for each in ecologies.values() if each.reproduction]
    if all(each is None for each in given):
        return None
    names = list(ecologies)
    if any(each is None or np.any(each != given[0]) for each in given):
        raise ValueError(f"The populations {names} are one species, so they need the same loci")
    if any(each.mutation.probability != 0 for each in ecologies.values()):
        raise ValueError(
            f"The populations {names} are one species, whose traits follow from its loci. So "
            "none may have a mutation: alleles mutate by Sexual(mutation_rate=...)"
        )
    if whole.bounds is None or not np.isfinite(whole.bounds).all():
        raise ValueError(
            "Loci span a trait's bounds, so every trait needs finite ones: give "
            "Ecology(bounds=(low, high)), or bounds to each Trait"
        )
    for trait in whole.traits or ():
        if trait.period:
            raise ValueError(
                f"The trait {trait.name!r} wraps, and loci that add up cannot span a circle. Use "
                "Sexual(segregation=...)"
            )
    return given[0]
