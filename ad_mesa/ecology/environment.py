"""What rates may read beside the traits: sums over individuals, resources, and the time."""

import keyword
from collections.abc import Callable, Mapping
from typing import Any

from ad_mesa.ecology.functions.trait_functions import TraitFunction, checked_trait_function
from ad_mesa.ecology.functions.user_function import PAIR_STATE, UserFunction
from ad_mesa.ecology.kernels import AnyKernel, checked_kernel
from ad_mesa.ecology.parts import FrozenDict, Part
from ad_mesa.support import checks

TIME = "t"
_RESERVED = (TIME, *PAIR_STATE)


class Sum(Part):
    """Σ_j weight(x_j), or with a kernel Σ_{j≠i} weight(x_j)·kernel(x_j, x_i) for focal i.

    With neither it counts. Without a kernel it includes the focal individual, and has one value
    for everyone.

    Args:
        weight: A number, or a function `f(traits)`.
        kernel: A kernel, or a function `f(other, focal)`.
        over: A population's name, or several. The default is everyone in the `Ecology` or the
            `Community` that declares it.
    """

    weight: TraitFunction | None
    kernel: AnyKernel | None
    over: tuple[str, ...] | None

    def __init__(
        self,
        weight: float | Callable[..., Any] | None = None,
        *,
        kernel: AnyKernel | Callable[..., Any] | None = None,
        over: str | list[str] | tuple[str, ...] | None = None,
    ):
        if isinstance(weight, str):
            raise TypeError(f"To sum over a population, write Sum(over={weight!r})")
        names = (over,) if isinstance(over, str) else over
        is_list = isinstance(names, list | tuple) and len(names) > 0
        if names is not None and not (is_list and all(isinstance(each, str) for each in names)):
            raise TypeError(f"over must be a population's name, or a list of them, not {over!r}")
        self._set(
            weight=None
            if weight is None
            else checked_trait_function("weight", weight, may_read=True),
            kernel=checked_kernel("kernel", kernel),
            over=None if names is None else tuple(dict.fromkeys(names)),
        )


class Resource(Part):
    """A quantity that follows a differential equation, between events and through them.

    Args:
        rate: Its derivative in time. The function names what it reads: resources, sums without a
            kernel, and `t`.
        initial: Its level at the start.
        tolerance: The largest error in each step of the solver, as a share of the level.
    """

    rate: UserFunction
    initial: float
    tolerance: float

    def __init__(self, rate: Callable[..., Any], initial: float, *, tolerance: float = 1e-7):
        if not isinstance(rate, UserFunction):
            rate = UserFunction("rate of a Resource", rate, takes=(), may_read=True)
        self._set(
            rate=rate,
            initial=checks.number("initial", initial),
            tolerance=checks.number("tolerance", tolerance, low=1e-12, high=1e-2),
        )


def checked_environment(given: Any) -> FrozenDict:
    """Sums and resources by name."""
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
        _refuse_a_circle([name], given)
    for name, entry in given.items():
        if reads := _read_by_weight(entry):
            mend = "Apply that factor in the rate that reads the sum"
            if reads[0] in PAIR_STATE:
                mend = "Write it as a kernel, which may ask for other_age and other_position"
            raise ValueError(
                f"The weight of the sum {name!r} asks for {reads[0]!r}, but may read only the "
                f"traits. {mend}"
            )
    return FrozenDict(given)


def _read_by_weight(entry: Any) -> tuple[str, ...]:
    return getattr(getattr(entry, "weight", None), "reads", ())


def _refuse_a_circle(path: list[str], environment: Mapping[str, Any]) -> None:
    for name in _read_by_weight(environment.get(path[-1])):
        if name in path:
            circle = " → ".join([*path[path.index(name) :], name])
            raise ValueError(
                f"The definition of {name!r} is circular: {circle}. A sum's weight may read only "
                "the traits"
            )
        _refuse_a_circle([*path, name], environment)
