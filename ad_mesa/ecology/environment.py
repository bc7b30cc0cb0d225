"""The environment, which rates may read by name: sums over individuals, resources and the time."""

import keyword
import math
from collections.abc import Mapping

from ad_mesa.ecology.functions.trait_functions import TraitFunction, checked_function, reads_of
from ad_mesa.ecology.functions.user_function import PAIR_STATE, PythonFunction, UserFunction
from ad_mesa.ecology.kernels import AnyKernel, checked_kernel
from ad_mesa.ecology.parts import FrozenDict, Part
from ad_mesa.support import checks

TIME = "t"
_RESERVED = (TIME, *PAIR_STATE)


class Sum(Part):
    """A sum over individuals, which rates and resources read by its name in the environment.

    Without a kernel it is Σ_j weight(x_j), which includes the focal individual and has one value
    for everyone. With a kernel it is Σ_{j≠i} weight(x_j)·kernel(x_j, x_i) for focal individual i.
    With neither a weight nor a kernel, it counts individuals.

    Args:
        weight: A number, or a function `f(traits)`. The default is 1.
        kernel: A kernel, or a function `f(other, focal)`.
        over: The name of the population to sum over, or a list of names. The default is everyone in
            the `Ecology` or the `Community` that declares the sum.

    Examples:
        >>> import ad_mesa as ad
        >>> ecology = ad.Ecology(
        ...     mortality=lambda x, biomass: biomass / 100,
        ...     environment={"biomass": ad.Sum(weight=lambda x: x[0])},
        ... )
        >>> scheduler = ad.EvolutionModel(ecology, [2.0, 3.0], rng=0).scheduler
        >>> scheduler.death_rates.round(3).tolist()
        [0.05, 0.05]
    """

    weight: TraitFunction | None
    kernel: AnyKernel | None
    over: tuple[str, ...] | None

    def __init__(
        self,
        weight: float | PythonFunction | None = None,
        *,
        kernel: AnyKernel | PythonFunction | None = None,
        over: str | list[str] | tuple[str, ...] | None = None,
    ):
        if isinstance(weight, str):
            raise TypeError(f"To sum over a population, write Sum(over={weight!r})")
        names = (over,) if isinstance(over, str) else over
        is_list = isinstance(names, list | tuple) and len(names) > 0
        if names is not None and not (is_list and all(isinstance(each, str) for each in names)):
            raise TypeError(f"over must be a population's name, or a list of them, not {over!r}")
        if weight is not None:
            # It may name the environment here, so that `checked_environment` can say what to do.
            weight = checked_function("weight", weight, state_names=(), low=-math.inf)
        self._set(weight=weight, kernel=checked_kernel("kernel", kernel))
        self._set(over=None if names is None else tuple(dict.fromkeys(names)))


class Resource(Part):
    """A continuous quantity in the environment that follows a differential equation.

    Args:
        rate: A function that returns the derivative in time. Its parameters name what it reads:
            resources (this one too), sums without a kernel, and the time `t`.
        initial: The level at the start.
        tolerance: The largest error in each step of the solver, relative to the level.

    Examples:
        >>> import ad_mesa as ad
        >>> food = ad.Resource(lambda food, eaters: -0.1 * eaters * food, initial=1)
        >>> ecology = ad.Ecology(birth=0, environment={"food": food, "eaters": ad.Sum()})
        >>> model = ad.EvolutionModel(ecology, [0.0] * 10, rng=0)
        >>> _ = model.run(until=1)
        >>> round(float(model.scheduler.environment["food"]), 3)  # exp(−1)
        0.368
    """

    rate: UserFunction
    initial: float
    tolerance: float

    def __init__(self, rate: PythonFunction, initial: float, *, tolerance: float = 1e-7):
        if not isinstance(rate, UserFunction):
            rate = UserFunction("rate of a Resource", rate, takes=(), may_read=True)
        self._set(rate=rate, initial=checks.number("initial", initial))
        self._set(tolerance=checks.number("tolerance", tolerance, low=1e-12, high=1e-2))


EnvironmentEntries = Mapping[str, Sum | Resource]


def checked_environment(given: EnvironmentEntries) -> EnvironmentEntries:
    """Check a dictionary of sums and resources by name, and return an immutable copy."""
    if not isinstance(given, Mapping):
        raise TypeError(f"environment must be a dictionary of Sums and Resources, not {given!r}")
    for name, entry in given.items():
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise ValueError(
                f"Functions ask for the environment by name, so {name!r} must be a name that a "
                "parameter can have"
            )
        if name in _RESERVED:
            raise ValueError(f"The name {name!r} has a meaning of its own. Choose another")
        if not isinstance(entry, Sum | Resource):
            raise TypeError(
                f"{name!r} in the environment must be a Sum or a Resource, not {entry!r}. A "
                "constant can be an ordinary variable, and a function of time can read t"
            )
    for name in given:
        _refuse_cycle([name], given)
    for name, entry in given.items():
        if reads := _read_by_weight(entry):
            advice = "Apply that factor in the rate that reads the sum"
            if reads[0] in PAIR_STATE:
                advice = "Write it as a kernel, which may ask for other_age and other_position"
            raise ValueError(
                f"The weight of the sum {name!r} asks for {reads[0]!r}, but may read only the "
                f"traits. {advice}"
            )
    return FrozenDict(given)


def _read_by_weight(entry: Sum | Resource | None) -> tuple[str, ...]:
    return reads_of(entry.weight) if isinstance(entry, Sum) else ()


def _refuse_cycle(path: list[str], environment: EnvironmentEntries) -> None:
    """Raise if the weights of sums lead from the end of `path` back to a name on it."""
    for name in _read_by_weight(environment.get(path[-1])):
        if name in path:
            cycle = " → ".join([*path[path.index(name) :], name])
            raise ValueError(
                f"The definition of {name!r} is circular: {cycle}. A sum's weight may read only "
                "the traits"
            )
        _refuse_cycle([*path, name], environment)
