"""The description of one population, and of the transitions that lead from one to another."""

import ast
from collections.abc import Mapping, Sequence
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology.capacities import BuiltInCapacity
from ad_mesa.ecology.environment import Resource, Sum, checked_environment
from ad_mesa.ecology.functions.trait_functions import TraitFunction, checked_function, value_of
from ad_mesa.ecology.functions.user_function import PythonFunction
from ad_mesa.ecology.inheritance import Mutation, Sexual, UniformMutation, size_of, step_sds
from ad_mesa.ecology.kernels import AnyKernel, CanonicalKernel, GaussianKernel, checked_kernel
from ad_mesa.ecology.parts import Part, common_dimension
from ad_mesa.ecology.space import Space
from ad_mesa.ecology.traits import Trait, checked_bounds, checked_traits
from ad_mesa.support import checks
from ad_mesa.support.types import Floats

# These become instance attributes only when they are given, because saved sweeps hold a digest of
# the instance attributes.
_OPTIONAL = ("traits", "environment", "offspring", "period", "max_age", "space", "reproduction")
_MAX_REDRAWS = 1000  # A mutation that would need about this many draws is refused.
REVERSED = "_is_reversed"  # `theory.time_reversed` marks its result with this attribute.


class Ecology(Part):
    """The rules of one population: who gives birth, who dies, and how offspring vary.

    For individual i with traits x_i:

        birth rate = birth(x_i)     +  Σ_{j≠i} birth_kernel(x_j, x_i) / capacity(x_i)
        death rate = mortality(x_i) + (Σ_{j≠i} competition(x_j, x_i) / capacity(x_i)) ^ exponent

    Rates, the capacity and kernels may also have parameters named `age` and `position`. Kernels
    may have `other_age` and `other_position` too, which are the competitor's. Any value that a
    function reads from outside itself is captured once, when the ecology is made.

    Args:
        competition: A kernel, a function `f(competitor, focal)`, or None for no competition.
        capacity: A number, a built-in capacity, or a function `f(traits)`.
        mutation: A `UniformMutation` or a `GaussianMutation`. None gives exact copies.
        birth: A number, a built-in capacity used as a shape, or a function `f(traits)`. The
            function may have further parameters, without defaults, that name what else it reads:
            anything in the environment, and the time `t`.
        mortality: The death rate without competition, in any of the forms that `birth` takes.
        birth_kernel: A kernel like `competition`, which adds to the birth rate.
        exponent: The power to which the competition term is raised.
        bounds: `(low, high)` for all traits, or one pair for each. An infinity leaves a side
            open. A mutant that would fall outside is placed on the bound.
        traits: A `Trait` or a name for each trait. Use it to name the traits, or instead of
            `bounds` to choose what happens to a mutant at a bound.
        environment: `Sum`s and `Resource`s by name, which `birth` and `mortality` may read.
        offspring: In a `Community`, the population that the newborn join, if not this one.
        period: The length of a season, if the rates that read `t` repeat. The theory needs it.
        max_age: The age at which an individual dies, if it has not died before.
        space: A `Space`, in which each individual has a position.
        reproduction: `Sexual(...)`, instead of `mutation`. With None, offspring are clones.

    Examples:
        >>> import ad_mesa as ad
        >>> ecology = ad.Ecology(
        ...     competition=ad.GaussianKernel(sigma=0.5),
        ...     capacity=ad.GaussianCapacity(100, sigma=1),
        ...     mutation=ad.GaussianMutation(0.01),
        ... )
        >>> model = ad.EvolutionModel(ecology, [0.0, 0.0, 0.0], rng=0)
        >>> model.scheduler.death_rates.round(3).tolist()  # two competitors each, and K = 100
        [0.02, 0.02, 0.02]
        >>> ecology.replace(mortality=0.1).mortality
        0.1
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
        competition: AnyKernel | PythonFunction | None = None,
        capacity: float | PythonFunction = 1.0,
        mutation: Mutation | None = None,
        *,
        birth: float | PythonFunction = 1.0,
        mortality: float | PythonFunction = 0.0,
        birth_kernel: AnyKernel | PythonFunction | None = None,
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
        if not isinstance(offspring, str | None):
            raise TypeError(f"offspring must be a population's name, not {offspring!r}")
        if not isinstance(space, Space | None):
            raise TypeError(f"space must be a Space, not {space!r}")
        self._set(
            competition=checked_kernel("competition", competition),
            capacity=checked_function("capacity", capacity, may_read=False, strict=True),
            mutation=mutation or UniformMutation(0.0, probability=0.0),
            birth=checked_function("birth", birth),
            mortality=checked_function("mortality", mortality),
            birth_kernel=checked_kernel("birth_kernel", birth_kernel),
            exponent=checks.positive("exponent", exponent),
            bounds=checked_bounds(bounds),
        )
        if traits is not None:
            self._set_traits(checked_traits(traits))
        optional = {
            "environment": None if environment is None else checked_environment(environment),
            "offspring": offspring,
            "period": None if period is None else checks.positive("period", period),
            "max_age": None if max_age is None else checks.positive("max_age", max_age),
            "space": space,
            "reproduction": reproduction,
        }
        self._set(**{name: value for name, value in optional.items() if value is not None})
        if not isinstance(reproduction, Sexual | None):
            raise TypeError(f"reproduction must be Sexual(...) or None, not {reproduction!r}")
        if reproduction and self.mutation.probability != 0:
            raise ValueError(
                "mutation is for clones. With Sexual, offspring vary by its mutation_rate or its "
                "segregation: give mutation=None"
            )
        common_dimension({"the ecology": self.dimension})
        self._refuse_endless_redraws()

    def _refuse_endless_redraws(self) -> None:
        """Raise if mutations are so much wider than the bounds that redrawing would rarely end."""
        traits = self.traits or ()
        widths = [np.ptp(k.bounds or (0, 0)) if k.edge == "redraw" else np.inf for k in traits]
        if not np.isfinite(widths).any() or callable(size_of(self.mutation)):
            return
        steps = step_sds(self.mutation, np.zeros((0, len(traits))))
        excess = np.maximum(steps / widths, 1)
        if excess.prod() > _MAX_REDRAWS:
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

    def replace(self, **changes: object) -> "Ecology":
        """Return a copy with some arguments changed.

        Args:
            **changes: New values for any arguments of `Ecology`.
        """
        arguments = self._arguments()
        for name in changes:
            checks.choice("argument of Ecology", name, {**arguments, **dict.fromkeys(_OPTIONAL)})
        if any(trait.bounds for trait in self.traits or ()):
            arguments["bounds"] = None  # They came from the traits, and will again.
        arguments.update(changes)
        changed = Ecology(**arguments)
        if REVERSED in vars(self) and not {"birth", "mortality"} <= changes.keys():
            vars(changed)[REVERSED] = True
        return changed


class Transition(Part):
    """Individuals pass from one population to another, as in maturing or migrating.

    An individual keeps its traits, its id and its agent. Each passage counts as an event.

    Args:
        source: The name of the population that individuals leave.
        target: The name of the population that they join.
        rate: The rate for each individual of `source`. Like an ecology's `mortality`, it is a
            number, or a function `f(traits, ...)` that may read the environment and the time.

    Examples:
        >>> import ad_mesa as ad
        >>> stages = {"larva": ad.Ecology(birth=0), "adult": ad.Ecology(birth=0)}
        >>> maturing = ad.Transition("larva", "adult", rate=0.5)
        >>> insects = ad.Community(stages, transitions=[maturing])
        >>> scheduler = ad.EvolutionModel(insects, {"larva": [0.0] * 10}, rng=0).scheduler
        >>> scheduler.run(events=3)
        3
        >>> scheduler["larva"].size, scheduler["adult"].size
        (7, 3)
    """

    source: str
    target: str
    rate: TraitFunction

    def __init__(self, source: str, target: str, rate: float | PythonFunction):
        if not (isinstance(source, str) and isinstance(target, str)):
            raise TypeError(f"A Transition joins two names, not {source!r} and {target!r}")
        if source == target:
            raise ValueError(f"A Transition needs two populations, but both are {source!r}")
        self._set(source=source, target=target, rate=checked_function("rate", rate))


def limits(ecology: Ecology, dimension: int) -> Floats:
    """Return the bounds as two rows: the lowest and the highest value of each trait."""
    pairs = (-np.inf, np.inf) if ecology.bounds is None else ecology.bounds
    return np.full((dimension, 2), pairs, float).T


def capacity_at(ecology: Ecology, focal: Floats) -> Floats:
    """Return the capacity for mutants, kept just above 0 so that it can be divided by."""
    return np.maximum(value_of(ecology.capacity, focal), 1e-100)


def probes(ecology: Ecology, traits: Floats) -> Floats:
    """Pick four trait vectors at which to test an ecology's functions.

    They are the first and the last of `traits`, and a point three mutational steps from each.
    """
    step = 3 * step_sds(ecology.mutation, traits)
    points = [traits[0], traits[-1], traits[0] + step, traits[-1] - step]
    return np.clip(points, *limits(ecology, traits.shape[1]))


def in_words(ecology: Ecology, traits: Floats) -> str:
    """Format one individual's traits for a message, with their names if they have any."""
    if ecology.traits is None:
        return np.array2string(traits, separator=", ", threshold=12, formatter={"float": _number})
    pairs = zip(ecology.traits, traits, strict=True)
    return f"[{', '.join(f'{trait.name} = {_number(value)}' for trait, value in pairs)}]"


def _number(value: float | np.floating) -> str:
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
    if ecology.bounds is None:
        return
    low, high = limits(ecology, traits.shape[1])
    outside = ((traits < low) | (traits > high)).any(axis=1)
    if outside.any():
        raise ValueError(
            f"The traits {in_words(ecology, traits[outside][0])} lie outside the ecology's "
            f"bounds {ecology.bounds}"
        )


_Parsable = Ecology | BuiltInCapacity | CanonicalKernel | GaussianKernel | Mutation
_BUILT_IN = {cls.__name__: cls for cls in get_args(_Parsable)}


def _parsed(node: ast.expr) -> object:
    """Rebuild a literal or a built-in part from its syntax tree, without running any code."""
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)
    cls = _BUILT_IN[ast.unparse(node.func)]
    arguments = {str(each.arg): _parsed(each.value) for each in node.keywords}
    return cls(**arguments)


def ecology_from(text: str) -> Ecology | None:
    """Parse the `repr` of an ecology. Return None if it has a user's function or a large array."""
    try:
        ecology = _parsed(ast.parse(text.replace("inf", "1e999"), mode="eval").body)
    except (SyntaxError, ValueError, TypeError, KeyError):
        return None
    return ecology if isinstance(ecology, Ecology) else None
