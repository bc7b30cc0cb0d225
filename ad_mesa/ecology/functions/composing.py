"""Compose new functions from a model's own, to apply wrapped traits and the weights of sums.

Each result is a `UserFunction`, so it is traced, bounded and compiled like the user's own code.
"""

from collections.abc import Callable
from types import FunctionType

import numpy as np

from ad_mesa.ecology.capacities import BuiltInCapacity
from ad_mesa.ecology.ecology import Ecology
from ad_mesa.ecology.functions.trait_functions import TraitFunction
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.ecology.kernels import AnyKernel, Kernel
from ad_mesa.ecology.parts import Part
from ad_mesa.ecology.traits import nearest_image
from ad_mesa.support.types import Floats, Traits


def as_user_code(function: Callable[..., Floats], original: Part) -> FunctionType:
    """Copy a function of this package so that `Copier` treats it as the user's own code.

    The copy takes the name and the place of the `original` that it wraps, for messages.
    """
    inner = original.function if isinstance(original, Kernel) else original
    name = repr(inner) if isinstance(inner, UserFunction) else type(inner).__name__
    code = function.__code__
    if isinstance(inner, UserFunction):
        source = inner.function.__code__
        code = code.replace(co_filename=source.co_filename, co_firstlineno=source.co_firstlineno)
    else:  # a built-in part has no line that a user could change
        code = code.replace(co_filename=name, co_firstlineno=0)
    copy = FunctionType(code, function.__globals__, name, None, function.__closure__)
    copy.__module__ = "__main__"
    return copy


def _periods(ecology: Ecology) -> list[float]:
    return [trait.period for trait in ecology.traits or ()]


def component(role: str, function: UserFunction, trait: int, d: int) -> UserFunction:
    """Select one trait's value from a function that returns one number, or one for each of `d`."""
    plain = function.function
    arguments = function.arguments

    def selected(traits: Traits) -> Floats:
        return (np.zeros(d) + np.asarray(plain(traits, **arguments))).reshape(d)[trait]

    return UserFunction(role, as_user_code(selected, function))


def with_wrapped_optimum(function: TraitFunction, ecology: Ecology) -> TraitFunction:
    """Make a built-in capacity measure each wrapped trait the shorter way from its optimum."""
    periods = _periods(ecology)
    if not (any(periods) and isinstance(function, BuiltInCapacity)):
        return function
    optima = np.broadcast_to(function.optimum, len(periods)).tolist()
    circles = tuple(zip(optima, periods, strict=True))

    def wrapped(traits: Traits) -> Floats:
        images = [
            nearest_image(traits[k], optimum, period) if period else traits[k]
            for k, (optimum, period) in enumerate(circles)
        ]
        return function(np.array(images))

    return UserFunction("capacity", as_user_code(wrapped, function))


def shared_wrapped_traits(others: Ecology, focal: Ecology) -> tuple[tuple[int, int, float], ...]:
    """Find which wrapped traits of two populations are the same quantity.

    Two traits can match only if their periods are equal. They are matched by name first. A focal
    trait whose name the other population does not use is then matched by its column, or because
    each population has only one trait of that period.

    Returns:
        For each match: the other's column, the focal individual's column, and the period.
    """
    matches = []
    own = focal.traits or ()
    other_names = [trait.name for trait in others.traits or ()]
    for k, trait in enumerate(others.traits or ()):
        alike = [j for j, each in enumerate(own) if each.period == trait.period > 0]
        is_unique = len(alike) == 1 == _periods(others).count(trait.period)
        partners = [j for j in alike if own[j].name == trait.name]
        partners += [j for j in alike if (j == k or is_unique) and own[j].name not in other_names]
        matches += [(k, j, trait.period) for j in partners[:1]]
    return tuple(matches)


def kernel_between(
    kernel: AnyKernel,
    others: Ecology,
    focal: Ecology,
    weight: TraitFunction | None = None,
    extra: int = 0,
) -> Kernel:
    """Compose weight(other)·kernel(other, focal) for individuals of two populations.

    The other's wrapped traits are first shifted by whole periods to lie nearest the focal's.

    Args:
        extra: The number of values (age and position) after the traits in the kernel's vectors.
    """
    circles = shared_wrapped_traits(others, focal)
    if not circles and weight is None:
        return kernel if isinstance(kernel, Kernel) else Kernel(kernel, kernel.bound)
    factor = 1.0 if weight is None else with_wrapped_optimum(weight, others)

    def composed(other: Floats, own: Floats) -> Floats:
        image = other.copy()
        for k, j, period in circles:
            image[k] = nearest_image(other[k], own[j], period)
        alpha = kernel(image, own)
        return alpha * (factor(other[: len(other) - extra]) if callable(factor) else factor)

    bound = None
    if kernel.bound is not None and isinstance(factor, float) and factor > 0:
        bound = kernel.bound * factor
    return Kernel(as_user_code(composed, kernel), bound)


def with_wrapped_traits(ecology: Ecology) -> Ecology:
    """Return the ecology with kernels and built-in capacities that respect its wrapped traits."""
    if not any(_periods(ecology)):
        return ecology
    competition, birth_kernel = ecology.competition, ecology.birth_kernel
    return ecology.replace(
        competition=competition and kernel_between(competition, ecology, ecology),
        birth_kernel=birth_kernel and kernel_between(birth_kernel, ecology, ecology),
        capacity=with_wrapped_optimum(ecology.capacity, ecology),
        birth=with_wrapped_optimum(ecology.birth, ecology),
        mortality=with_wrapped_optimum(ecology.mortality, ecology),
    )
