"""How an offspring comes to differ from its parents: by mutation in a clone, or by sex."""

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology.functions.user_function import PAIR_STATE, PythonFunction, UserFunction
from ad_mesa.ecology.kernels import GaussianKernel, Kernel
from ad_mesa.ecology.parts import GaussianPart, Part, common_dimension, per_trait
from ad_mesa.support import checks
from ad_mesa.support.types import Floats

# The size of a mutational step: a number, a value for each trait, a matrix or a function.
StepSize = float | Floats | UserFunction
Preference = GaussianKernel | Kernel | UserFunction
_MAX_SAMPLED_PARENTS = 32
_MAX_LOCI = 1024  # The limit is for one trait. Each locus takes a column in the records.


def _nonnegative_per_trait(name: str, value: ArrayLike, high: float = np.inf) -> float | Floats:
    """Like `per_trait`, for numbers that must lie between 0 and `high`."""
    numbers = per_trait(name, value)
    if np.any(np.less(numbers, 0) | np.greater(numbers, high)):
        allowed = "at least 0" if high == np.inf else f"from 0 to {high:g}"
        raise ValueError(f"{name} must be {allowed}, not {value!r}")
    return numbers


def _checked_size(name: str, value: ArrayLike | PythonFunction) -> StepSize:
    return UserFunction.of(name, value) if callable(value) else _nonnegative_per_trait(name, value)


def _checked_probability(value: float | PythonFunction) -> float | UserFunction:
    if callable(value):
        return UserFunction.of("probability", value)
    return checks.number("probability", value, low=0, high=1)


def _sizes_at(size: StepSize, dimension: int, traits: ArrayLike | None) -> float | Floats:
    if not isinstance(size, UserFunction):
        return size
    if traits is None:
        raise ValueError("The size of a mutation depends on the parent's traits: give them")
    sizes = size.with_arguments(np.array(traits, float).reshape(dimension))
    if np.size(sizes) not in (1, dimension):
        raise ValueError(
            f"The mutation function {size!r} must return one number, or one for each of the "
            f"{dimension} trait(s), but returned {sizes!r}"
        )
    return np.ravel(sizes).astype(float)


class UniformMutation(Part):
    """Mutation that adds a uniform deviate from (−width/2, width/2) to each trait.

    The variance of a step is width²/12. Both arguments may be functions `f(traits)` of the parent,
    so that mutation itself can evolve.

    Args:
        width: The full width: one number for all traits, or one for each. A width of 0 holds a
            trait fixed.
        probability: The chance that an offspring mutates, in all traits at once.

    Examples:
        >>> import ad_mesa as ad
        >>> mutation = ad.UniformMutation([0.6, 0], probability=0.1)  # the second trait is fixed
        >>> mutation.step_covariance(2).round(3).tolist()
        [[0.03, 0.0], [0.0, 0.0]]
    """

    width: StepSize
    probability: float | UserFunction

    def __init__(
        self, width: ArrayLike | PythonFunction, *, probability: float | PythonFunction = 1.0
    ):
        self._set(width=_checked_size("width", width))
        self._set(probability=_checked_probability(probability))

    def step_covariance(self, dimension: int, traits: ArrayLike | None = None) -> Floats:
        """Return the (d, d) covariance matrix of one mutational step.

        Args:
            dimension: The number of traits, d.
            traits: The parent's traits. They are needed only if the size of a step is a function.
        """
        return np.eye(dimension) * np.square(_sizes_at(self.width, dimension, traits)) / 12


class GaussianMutation(GaussianPart):
    """Mutation that adds a normal deviate with mean zero to the traits.

    Give either `sigma` or `covariance`. Both `sigma` and `probability` may be functions `f(traits)`
    of the parent, so that mutation itself can evolve.

    Args:
        sigma: The standard deviation: one number for all traits, or one for each. A value of 0
            holds a trait fixed.
        covariance: A (d, d) matrix, for correlated steps. A row and column of zeros hold a trait
            fixed.
        probability: The chance that an offspring mutates, in all traits at once.

    Examples:
        >>> import ad_mesa as ad
        >>> mutation = ad.GaussianMutation(lambda x: 0.1 * x[0])  # larger parents take larger steps
        >>> mutation.step_covariance(1, traits=[3.0]).round(3).tolist()
        [[0.09]]
    """

    probability: float | UserFunction

    def __init__(
        self,
        sigma: ArrayLike | PythonFunction | None = None,
        *,
        covariance: ArrayLike | None = None,
        probability: float | PythonFunction = 1.0,
    ):
        if sigma is not None and covariance is None:
            size = _checked_size("sigma", sigma)
            self._set(sigma=size, covariance=None, _root=size)
        else:
            self._set_covariance(sigma, covariance, may_be_fixed=True)  # type: ignore[arg-type]
        self._set(probability=_checked_probability(probability))

    def step_covariance(self, dimension: int, traits: ArrayLike | None = None) -> Floats:
        """Return the (d, d) covariance matrix of one mutational step.

        Args:
            dimension: The number of traits, d.
            traits: The parent's traits. They are needed only if the size of a step is a function.
        """
        if self.covariance is not None:
            return self.covariance
        return np.eye(dimension) * np.square(_sizes_at(self.root, dimension, traits))


Mutation = UniformMutation | GaussianMutation


def size_of(mutation: Mutation) -> StepSize:
    """Return the factor that scales a mutation's standard random deviates."""
    return mutation.width if isinstance(mutation, UniformMutation) else mutation.root


def step_sds(mutation: Mutation, traits: Floats) -> Floats:
    """Return each trait's mutational standard deviation, averaged over these (N, d) parents."""
    n, d = traits.shape
    if not isinstance(size_of(mutation), UserFunction):
        return np.sqrt(np.diag(mutation.step_covariance(d)))
    sample = traits[:: 1 + n // _MAX_SAMPLED_PARENTS]
    variances = [np.diag(mutation.step_covariance(d, each)) for each in sample]
    return np.nan_to_num(np.sqrt(np.mean(variances, axis=0))) if n else np.zeros(d)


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

    Examples:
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
        rate = _nonnegative_per_trait("mutation_rate", mutation_rate, high=1)
        if loci is None and np.any(rate):
            raise ValueError(
                "mutation_rate is for loci. In the infinitesimal model, all new variation comes "
                "from segregation"
            )
        if segregation is not None:
            segregation = _nonnegative_per_trait("segregation", segregation)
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
