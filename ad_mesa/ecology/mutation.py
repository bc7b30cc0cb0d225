"""How an offspring differs from its parent."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.ecology.parts import GaussianPart, Part, per_trait
from ad_mesa.support import checks
from ad_mesa.support.types import Floats

_Given = ArrayLike | Callable[..., Any]
_MOST_SAMPLED = 32


def _size(name: str, value: Any) -> float | Floats | UserFunction:
    if callable(value):
        return (
            value
            if isinstance(value, UserFunction)
            else UserFunction(name, value, takes=("traits",))
        )
    sizes = per_trait(name, value)
    if np.any(np.less(sizes, 0)):
        raise ValueError(f"{name} must be at least 0, not {value!r}")
    return sizes


def _probability(value: Any) -> float | UserFunction:
    if isinstance(value, UserFunction):
        return value
    if callable(value):
        return UserFunction("probability", value, takes=("traits",))
    return checks.number("probability", value, low=0, high=1)


def _sizes_at(size: Any, dimension: int, traits: ArrayLike | None) -> Any:
    if not isinstance(size, UserFunction):
        return size
    if traits is None:
        raise ValueError("The size of a mutation depends on the parent's traits: give them")
    sizes = size.function(np.array(traits, float).reshape(dimension), **size.arguments)
    if np.size(sizes) not in (1, dimension):
        raise ValueError(
            f"The mutation function {size!r} must return one number, or one for each of the "
            f"{dimension} trait(s), but returned {sizes!r}"
        )
    return np.ravel(sizes).astype(float)


class UniformMutation(Part):
    """Adds U(−width/2, width/2) to each trait, so the variance is width²/12.

    Args:
        width: The full width, for all traits or for each. A width of 0 holds a trait fixed.
        probability: The chance that an offspring mutates, in all traits at once.

    Either may be a function `f(traits)` of the parent, so that mutation itself can evolve.
    """

    width: float | Floats | UserFunction
    probability: float | UserFunction

    def __init__(self, width: _Given, *, probability: float | Callable[..., Any] = 1.0):
        self._set(width=_size("width", width), probability=_probability(probability))

    def step_covariance(self, dimension: int, traits: ArrayLike | None = None) -> Floats:
        """The covariance of one mutational step, from a parent with these traits."""
        return np.eye(dimension) * np.square(_sizes_at(self.width, dimension, traits)) / 12


class GaussianMutation(GaussianPart):
    """Adds a normal deviate with mean zero.

    Args:
        sigma: The standard deviation, for all traits or for each. 0 holds a trait fixed.
        covariance: A full matrix, instead of `sigma`. A row and column of zeros hold a trait fixed.
        probability: The chance that an offspring mutates, in all traits at once.

    `sigma` and `probability` may be functions `f(traits)` of the parent, so that mutation itself
    can evolve.
    """

    probability: float | UserFunction

    def __init__(
        self,
        sigma: _Given | None = None,
        *,
        covariance: ArrayLike | None = None,
        probability: float | Callable[..., Any] = 1.0,
    ):
        if sigma is not None and covariance is None:
            size = _size("sigma", sigma)
            self._set(sigma=size, covariance=None, _root=size)
        else:
            self._set_covariance(sigma, covariance, may_be_fixed=True)  # type: ignore[arg-type]
        self._set(probability=_probability(probability))

    def step_covariance(self, dimension: int, traits: ArrayLike | None = None) -> Floats:
        """The covariance of one mutational step, from a parent with these traits."""
        if self.covariance is not None:
            return self.covariance
        return np.eye(dimension) * np.square(_sizes_at(self.sigma, dimension, traits))


Mutation = UniformMutation | GaussianMutation


def size_of(mutation: Mutation) -> Any:
    """What multiplies the random deviates: a number, a vector, a matrix or a function."""
    return mutation.width if isinstance(mutation, UniformMutation) else mutation.root


def step_sds(mutation: Mutation, traits: Floats) -> Floats:
    """The standard deviation of a mutational step in each trait, among these (N, d) parents."""
    n, d = traits.shape
    if not isinstance(size_of(mutation), UserFunction):
        return np.sqrt(np.diag(mutation.step_covariance(d)))
    some = traits[:: 1 + n // _MOST_SAMPLED]
    variances = [np.diag(mutation.step_covariance(d, each)) for each in some]
    return np.nan_to_num(np.sqrt(np.mean(variances, axis=0))) if n else np.zeros(d)
