"""Functions made from others: kernels that measure round a circle, or that carry a weight.

Each is made as a user's function would be, so that it is traced, bounded and compiled like one.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

from ad_mesa.ecology.capacities import GaussianCapacity, QuarticCapacity
from ad_mesa.ecology.ecology import Ecology
from ad_mesa.ecology.functions.trait_functions import TraitFunction
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.ecology.kernels import Kernel
from ad_mesa.ecology.traits import nearest_image


def as_user_code(function: Any, like: Any) -> Callable[..., Any]:
    """A copy that counts as the user's own, and has the name of what it is made from."""
    inner = like.function if isinstance(like, Kernel) else like
    name = repr(inner) if isinstance(inner, UserFunction) else type(inner).__name__
    twin = FunctionType(function.__code__, function.__globals__, name, None, function.__closure__)
    twin.__module__ = "__main__"
    return twin


def _periods(ecology: Ecology) -> list[float]:
    return [trait.period for trait in ecology.traits or ()]


def as_function(role: str, shape: Any) -> UserFunction:
    """A built-in capacity or a user's function, as the latter."""
    if isinstance(shape, UserFunction):
        return shape
    return UserFunction(role, shape, takes=("traits",))


def component(role: str, function: UserFunction, trait: int, d: int) -> UserFunction:
    """One trait's share of a function that returns a number for all traits, or one for each."""
    plain = function.function
    arguments = function.arguments

    def one(traits: Any) -> Any:
        return (np.zeros(d) + np.asarray(plain(traits, **arguments))).reshape(d)[trait]

    return UserFunction(role, as_user_code(one, function), takes=("traits",))


def with_wrapped_optimum(shape: TraitFunction, ecology: Ecology) -> TraitFunction:
    """A built-in capacity measures a wrapped trait the shorter way from its optimum."""
    periods = _periods(ecology)
    if not (any(periods) and isinstance(shape, GaussianCapacity | QuarticCapacity)):
        return shape
    circles = tuple(
        zip(np.broadcast_to(shape.optimum, len(periods)).tolist(), periods, strict=True)
    )

    def with_wrapped_traits(traits: Any) -> Any:
        images = [
            nearest_image(traits[k], optimum, period) if period else traits[k]
            for k, (optimum, period) in enumerate(circles)
        ]
        return shape(np.array(images))

    return UserFunction("capacity", as_user_code(with_wrapped_traits, shape), takes=("traits",))


def shared_wrapped_traits(others: Ecology, focal: Ecology) -> tuple[tuple[int, int, float], ...]:
    """(the other's column, the focal's, the period) for each wrapped trait that both have.

    Traits of one period are the same if they have one name, or else one column, or else no rival.
    """
    circles = []
    ours = focal.traits or ()
    for k, trait in enumerate(others.traits or ()):
        alike = [j for j, own in enumerate(ours) if own.period == trait.period > 0]
        is_only = len(alike) == 1 == _periods(others).count(trait.period)
        names = [each.name for each in others.traits or ()]
        partners = [j for j in alike if ours[j].name == trait.name]
        partners += [j for j in alike if (j == k or is_only) and ours[j].name not in names]
        circles += [(k, j, trait.period) for j in partners[:1]]
    return tuple(circles)


def kernel_between(
    kernel: Any, others: Ecology, focal: Ecology, weight: Any = None, extra: int = 0
) -> Kernel:
    """weight(other)·kernel(other, focal), with the other's wrapped traits nearest the focal's.

    Args:
        extra: How many numbers follow the traits in the kernel's vectors.
    """
    circles = shared_wrapped_traits(others, focal)
    if not circles and weight is None:
        return kernel if isinstance(kernel, Kernel) else Kernel(kernel, kernel.bound)
    factor = 1.0 if weight is None else with_wrapped_optimum(weight, others)
    is_number = isinstance(factor, float)

    def composed(other: Any, own: Any) -> Any:
        image = other.copy()
        for k, j, period in circles:
            image[k] = nearest_image(other[k], own[j], period)
        return kernel(image, own) * (factor if is_number else factor(other[: len(other) - extra]))  # type: ignore[operator]

    has_bound = kernel.bound is not None and isinstance(factor, float) and factor > 0
    return Kernel(as_user_code(composed, kernel), kernel.bound * factor if has_bound else None)


def with_wrapped_traits(ecology: Ecology) -> Ecology:
    """The same ecology, with kernels and built-in shapes that respect its wrapped traits."""
    if not any(_periods(ecology)):
        return ecology
    changes: dict[str, Any] = {}
    for name in ("competition", "birth_kernel"):
        if (kernel := getattr(ecology, name)) is not None:
            changes[name] = kernel_between(kernel, ecology, ecology)
    for name in ("capacity", "birth", "mortality"):
        changes[name] = with_wrapped_optimum(getattr(ecology, name), ecology)
    return ecology.replace(**changes)
