"""The one description that both the simulation and the theory read."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology.environment import Resource, Sum, checked_environment
from ad_mesa.ecology.functions.trait_functions import TraitFunction, checked_shape, value_of
from ad_mesa.ecology.kernels import AnyKernel, checked_kernel
from ad_mesa.ecology.mutation import Mutation, UniformMutation, size_of, step_sds
from ad_mesa.ecology.parts import Part, common_dimension
from ad_mesa.ecology.sex import Sexual
from ad_mesa.ecology.space import Space
from ad_mesa.ecology.traits import Trait, checked_bounds, checked_traits
from ad_mesa.support import checks
from ad_mesa.support.types import Floats

_GivenFunction = float | Callable[..., Any]
# These are attributes only where given, since saved sweeps hold a digest of the attributes.
_OPTIONAL = ("traits", "environment", "offspring", "period", "max_age", "space", "reproduction")
_MOST_REDRAWS = 1000  # that a mutant may need, roughly
REVERSED = "_is_reversed"  # the attribute by which `theory.time_reversed` marks its result


class Ecology(Part):
    """Who gives birth, who dies, and how offspring vary.

    For individual i with traits x_i:

        birth rate = birth(x_i)     +  Σ_{j≠i} birth_kernel(x_j, x_i) / capacity(x_i)
        death rate = mortality(x_i) + (Σ_{j≠i} competition(x_j, x_i) / capacity(x_i)) ^ exponent

    Args:
        competition: A kernel, a function `f(competitor, focal)`, or None for no competition.
        capacity: A number, a built-in capacity, or a function `f(traits)`.
        mutation: `UniformMutation` or `GaussianMutation`. None gives exact copies.
        birth: A number, a built-in capacity used as a shape, or a function `f(traits)`. The
            function may go on to name what else it reads, with no default: anything in the
            environment, and `t`, the time.
        mortality: Likewise.
        birth_kernel: Like `competition`, but it adds to the birth rate.
        exponent: The power m of the competition term.
        bounds: `(low, high)` for all traits, or one pair for each. An infinity leaves a side
            open. A mutant that would fall outside is placed on the bound.
        traits: A `Trait` for each, instead of `bounds`, to give them names or other edges.
        environment: `Sum`s and `Resource`s by name.
        offspring: In a `Community`, the population that its newborn join, if not this one.
        period: The length of a season, if rates that read `t` repeat. The theory needs it.
        max_age: The age at which an individual dies, if it has not yet.
        space: A `Space`, in which each individual has a position.
        reproduction: `Sexual`, instead of `mutation`. With None, offspring are clones.

    Rates, the capacity and kernels may also ask for `age` and `position`, and kernels for the
    competitor's `other_age` and `other_position`.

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
    traits: tuple[Trait, ...] | None = None
    environment: Mapping[str, Sum | Resource] | None = None
    offspring: str | None = None
    period: float | None = None
    max_age: float | None = None
    space: Space | None = None
    reproduction: Sexual | None = None

    def __init__(
        self,
        competition: AnyKernel | Callable[..., Any] | None = None,
        capacity: _GivenFunction = 1.0,
        mutation: Mutation | None = None,
        *,
        birth: _GivenFunction = 1.0,
        mortality: _GivenFunction = 0.0,
        birth_kernel: AnyKernel | Callable[..., Any] | None = None,
        exponent: float = 1,
        bounds: ArrayLike | None = None,
        traits: Sequence[Trait | str] | None = None,
        environment: Mapping[str, Sum | Resource] | None = None,
        offspring: str | None = None,
        period: float | None = None,
        max_age: float | None = None,
        space: Space | None = None,
        reproduction: Sexual | None = None,
    ):
        if not isinstance(mutation, Mutation | None):
            raise TypeError(
                f"mutation must be a UniformMutation or a GaussianMutation, not {mutation!r}"
            )
        self._set(
            competition=checked_kernel("competition", competition),
            capacity=checked_shape("capacity", capacity),
            mutation=mutation or UniformMutation(0.0, probability=0.0),
            birth=checked_shape("birth", birth, may_read=True),
            mortality=checked_shape("mortality", mortality, may_read=True),
            birth_kernel=checked_kernel("birth_kernel", birth_kernel),
            exponent=checks.positive("exponent", exponent),
            bounds=checked_bounds(bounds),
        )
        if traits is not None:
            self._set_traits(checked_traits(traits))
        if environment is not None:
            self._set(environment=checked_environment(environment))
        if offspring is not None:
            if not isinstance(offspring, str):
                raise TypeError(f"offspring must be a population's name, not {offspring!r}")
            self._set(offspring=offspring)
        if period is not None:
            self._set(period=checks.positive("period", period))
        if max_age is not None:
            self._set(max_age=checks.positive("max_age", max_age))
        if space is not None:
            if not isinstance(space, Space):
                raise TypeError(f"space must be a Space, not {space!r}")
            self._set(space=space)
        if reproduction is not None:
            self._set_reproduction(reproduction)
        common_dimension({"the ecology": self.dimension})
        self._refuse_endless_redraws()

    def _set_reproduction(self, reproduction: Sexual) -> None:
        if not isinstance(reproduction, Sexual):
            raise TypeError(f"reproduction must be Sexual(...) or None, not {reproduction!r}")
        if self.mutation.probability != 0:
            raise ValueError(
                "mutation is for clones. With Sexual, offspring vary by its mutation_rate or its "
                "segregation: give mutation=None"
            )
        self._set(reproduction=reproduction)

    def _refuse_endless_redraws(self) -> None:
        traits = self.traits or ()
        widths = [np.ptp(k.bounds or (0, 0)) if k.edge == "redraw" else np.inf for k in traits]
        if not np.isfinite(widths).any() or callable(size_of(self.mutation)):
            return
        steps = step_sds(self.mutation, np.zeros((0, len(traits))))
        excess = np.maximum(steps / widths, 1)
        if excess.prod() > _MOST_REDRAWS:
            worst = excess.argmax()
            raise ValueError(
                f"A mutation of {traits[worst].name!r} has a standard deviation of "
                f"{steps[worst]:.3g}, but its bounds are {widths[worst]:.3g} apart, so nearly "
                "every mutant would be drawn again. Give the mutation in the trait's own unit"
            )

    def _set_traits(self, traits: tuple[Trait, ...]) -> None:
        pairs = tuple(trait.bounds or (-np.inf, np.inf) for trait in traits)
        if any(trait.bounds for trait in traits):
            if self.bounds is not None:
                raise ValueError("Give bounds to the Ecology or to its Traits, not to both")
            self._set(bounds=pairs)
        self._set(traits=traits)

    @property
    def dimension(self) -> int | None:
        """The number of traits that the parameters imply, or None if they fit any number."""
        implied = {k: part.dimension for k, part in vars(self).items() if isinstance(part, Part)}
        if self.traits is not None:
            implied["traits"] = len(self.traits)
        if self.bounds is not None and isinstance(self.bounds[0], tuple):
            implied["bounds"] = len(self.bounds)
        return common_dimension(implied)

    def replace(self, **changes: Any) -> "Ecology":
        """A copy with some arguments changed."""
        arguments = {name: value for name, value in vars(self).items() if name[0] != "_"}
        for name in changes:
            checks.choice("argument of Ecology", name, {**arguments, **dict.fromkeys(_OPTIONAL)})
        if any(trait.bounds for trait in self.traits or ()):
            arguments["bounds"] = None  # they came from the traits
        twin = Ecology(**{**arguments, **changes})
        if REVERSED in vars(self) and not {"birth", "mortality"} <= changes.keys():
            vars(twin)[REVERSED] = True
        return twin


def limits(ecology: Ecology, dimension: int) -> Floats:
    """The lowest and the highest value of each trait, as two rows."""
    pairs = (-np.inf, np.inf) if ecology.bounds is None else ecology.bounds
    return np.broadcast_to(pairs, (dimension, 2)).T


def capacity_at(ecology: Ecology, focal: Floats) -> Floats:
    """For mutants. Where it is not positive there is no room, so it is next to nothing."""
    return np.maximum(value_of(ecology.capacity, focal), 1e-100)


def probes(ecology: Ecology, traits: Floats) -> Floats:
    """The first and last of these traits, and two more a few mutations away, within bounds."""
    d = traits.shape[1]
    step = 3 * step_sds(ecology.mutation, traits)
    return np.clip(
        [traits[0], traits[-1], traits[0] + step, traits[-1] - step], *limits(ecology, d)
    )


def in_words(ecology: Ecology, traits: Floats) -> str:
    """One individual's traits for a message, by name if they have names."""
    if ecology.traits is None:
        return np.array2string(
            traits, separator=", ", threshold=12, formatter={"float": lambda x: _number(float(x))}
        )
    pairs = zip(ecology.traits, traits, strict=True)
    return f"[{', '.join(f'{trait.name} = {_number(value)}' for trait, value in pairs)}]"


def _number(value: float) -> str:
    return str(float(f"{value:.9g}"))


def require_fit(ecology: Ecology, traits: Floats) -> None:
    """Raise unless these (N, d) traits have the ecology's dimension and lie within its bounds."""
    if not isinstance(ecology, Ecology):
        raise TypeError(f"ecology must be an Ecology or a Community, not {ecology!r}")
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
                f"The traits {in_words(ecology, traits[outside][0])} lie outside the ecology's "
                f"bounds {ecology.bounds}"
            )
