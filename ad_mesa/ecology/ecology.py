"""The one description that both the simulation and the theory read."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa import checks
from ad_mesa.checks import Floats
from ad_mesa.ecology.capacities import GaussianCapacity, QuarticCapacity
from ad_mesa.ecology.functions import UserFunction
from ad_mesa.ecology.kernels import AnyKernel, Kernel
from ad_mesa.ecology.mutation import Mutation, UniformMutation
from ad_mesa.ecology.parts import Part, common_dimension

TraitFunction = float | GaussianCapacity | QuarticCapacity | UserFunction
_GivenFunction = float | Callable[..., Any]


class Ecology(Part):
    """Who gives birth, who dies, and how offspring vary.

    For individual i with traits x_i:

        birth rate = birth(x_i)     +  Σ_{j≠i} birth_kernel(x_j, x_i) / capacity(x_i)
        death rate = mortality(x_i) + (Σ_{j≠i} competition(x_j, x_i) / capacity(x_i)) ^ exponent

    Args:
        competition: A kernel, a function `f(competitor, focal)`, or None for no competition.
        capacity: A number, a built-in capacity, or a function `f(traits)`.
        mutation: `UniformMutation` or `GaussianMutation`. None gives exact copies.
        birth: A number, a built-in capacity used as a shape, or a function `f(traits)`.
        mortality: Likewise.
        birth_kernel: Like `competition`, but it adds to the birth rate.
        exponent: The power m of the competition term.
        bounds: `(low, high)` for all traits, or one pair for each. An infinity leaves a side
            open. A mutant that would fall outside is placed on the bound.

    The values that a function reads from outside itself are captured here, once.
    """

    competition: AnyKernel | None
    capacity: TraitFunction
    mutation: Mutation
    birth: TraitFunction
    mortality: TraitFunction
    birth_kernel: AnyKernel | None
    exponent: float
    bounds: tuple | None

    def __init__(
        self,
        competition: AnyKernel | Callable[..., Any] | None,
        capacity: _GivenFunction,
        mutation: Mutation | None = None,
        *,
        birth: _GivenFunction = 1.0,
        mortality: _GivenFunction = 0.0,
        birth_kernel: AnyKernel | Callable[..., Any] | None = None,
        exponent: float = 1,
        bounds: ArrayLike | None = None,
    ):
        if not isinstance(mutation, Mutation | None):
            raise TypeError(
                f"mutation must be a UniformMutation or a GaussianMutation, not {mutation!r}"
            )
        self._set(
            competition=_kernel("competition", competition),
            capacity=_trait_function("capacity", capacity),
            mutation=mutation or UniformMutation(0.0, probability=0.0),
            birth=_trait_function("birth", birth),
            mortality=_trait_function("mortality", mortality),
            birth_kernel=_kernel("birth_kernel", birth_kernel),
            exponent=checks.positive("exponent", exponent),
            bounds=_bounds(bounds),
        )
        common_dimension({"the ecology": self.dimension})

    @property
    def dimension(self) -> int | None:
        """The number of traits that the parameters imply, or None if they fit any number."""
        implied = {k: part.dimension for k, part in vars(self).items() if isinstance(part, Part)}
        if self.bounds is not None and isinstance(self.bounds[0], tuple):
            implied["bounds"] = len(self.bounds)
        return common_dimension(implied)

    def replace(self, **changes: Any) -> "Ecology":
        """A copy with some arguments changed."""
        for name in changes:
            checks.choice("argument of Ecology", name, vars(self))
        return Ecology(**{**vars(self), **changes})


def limits(ecology: Ecology, dimension: int) -> Floats:
    """The lowest and the highest value of each trait, as two rows."""
    pairs = (-np.inf, np.inf) if ecology.bounds is None else ecology.bounds
    return np.broadcast_to(pairs, (dimension, 2)).T


def value_of(function: TraitFunction, traits: Floats) -> Floats:
    """A capacity, birth or mortality at each trait vector along the last axis."""
    if isinstance(function, float):
        return np.full(traits.shape[:-1], function)
    return function(traits)


def rates_among(
    ecology: Ecology, residents: Floats, numbers: Floats, focal: Floats
) -> tuple[Floats, Floats]:
    """Birth and death rates of (M, d) `focal` traits, among `numbers` of each of the residents."""
    capacity = value_of(ecology.capacity, focal)

    def per_capacity(kernel: AnyKernel | None) -> Floats | float:
        if kernel is None:
            return 0.0
        return numbers @ kernel(residents[:, None], focal[None]) / capacity

    gain = per_capacity(ecology.birth_kernel)
    load = per_capacity(ecology.competition)
    deaths = value_of(ecology.mortality, focal) + np.power(load, ecology.exponent)
    return value_of(ecology.birth, focal) + gain, deaths


def probes(ecology: Ecology, traits: Floats) -> Floats:
    """The first and last of these traits, and two more a few mutations away, within bounds."""
    d = traits.shape[1]
    step = 3 * np.sqrt(np.diag(ecology.mutation.step_covariance(d)))
    return np.clip(
        [traits[0], traits[-1], traits[0] + step, traits[-1] - step], *limits(ecology, d)
    )


def require_fit(ecology: Ecology, traits: Floats) -> None:
    """Raise unless these (N, d) traits have the ecology's dimension and lie within its bounds."""
    if not isinstance(ecology, Ecology):
        raise TypeError(f"ecology must be an Ecology, not {ecology!r}")
    if ecology.dimension not in (None, traits.shape[1]):
        raise ValueError(
            f"The number of traits differs: the ecology has {ecology.dimension}, each individual "
            f"has {traits.shape[1]}. Give a row for each individual, as in [[0.2, 0.5]] * 100"
        )
    if ecology.bounds is not None:
        low, high = limits(ecology, traits.shape[1])
        outside = ((traits < low) | (traits > high)).any(axis=1)
        if outside.any():
            raise ValueError(
                f"The traits {traits[outside][0].tolist()} lie outside the ecology's "
                f"bounds {ecology.bounds}"
            )


def _kernel(name: str, value: Any) -> AnyKernel | None:
    if isinstance(value, AnyKernel | None):
        return value
    if isinstance(value, Part | type) or not callable(value):
        raise TypeError(
            f"{name} must be a kernel such as GaussianKernel(sigma=1), or a function "
            f"f(competitor, focal), not {value!r}"
        )
    return Kernel(value)


def _trait_function(name: str, value: Any) -> TraitFunction:
    if isinstance(value, GaussianCapacity | QuarticCapacity | UserFunction):
        return value
    if callable(value):
        return UserFunction(name, value, takes=("traits",))
    return checks.number(name, value, low=0, strict=name == "capacity")


def _bounds(value: Any) -> tuple | None:
    if value is None:
        return None
    mend = f"bounds must be (low, high), or one such pair for each trait, not {value!r}"
    try:
        pairs = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(mend) from None
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2 or not pairs.size:
        raise ValueError(mend)
    if not np.all(pairs[..., 0] < pairs[..., 1]):
        raise ValueError(f"{mend}. Low must be below high; use an infinity for an open side")
    return tuple(pairs.tolist()) if pairs.ndim == 1 else tuple(map(tuple, pairs.tolist()))
