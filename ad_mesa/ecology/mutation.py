"""Mutation, which makes a clonal offspring differ from its parent."""

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology.functions.user_function import PythonFunction, UserFunction, as_function
from ad_mesa.ecology.parts import GaussianPart, Part, nonnegative_per_trait
from ad_mesa.support import checks
from ad_mesa.support.types import Floats

# The size of a mutational step: a number, a value for each trait, a matrix or a function.
StepSize = float | Floats | UserFunction
_MAX_SAMPLED_PARENTS = 32


def _checked_size(name: str, value: ArrayLike | PythonFunction) -> StepSize:
    return as_function(name, value) if callable(value) else nonnegative_per_trait(name, value)


def _checked_probability(value: float | PythonFunction) -> float | UserFunction:
    if callable(value):
        return as_function("probability", value)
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

    Example:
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
        self._set(
            width=_checked_size("width", width), probability=_checked_probability(probability)
        )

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

    Example:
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
