"""Age and position, which functions may ask for by name.

An individual's *body* is one vector: its traits, then its age, then its position. A function that
asks for any of those is turned into one of whole bodies, so that all else treats it like any other.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

from ad_mesa.ecology.ecology import Ecology
from ad_mesa.ecology.functions.composing import as_user_code
from ad_mesa.ecology.functions.user_function import AGE, POSITION, UserFunction
from ad_mesa.ecology.kernels import Kernel
from ad_mesa.ecology.space import Space
from ad_mesa.ecology.traits import nearest_image


def senses_of(part: Any) -> set[str]:
    """Which of AGE and POSITION a function or a kernel asks for, of either individual."""
    function = part.function if isinstance(part, Kernel) else part
    if not isinstance(function, UserFunction):
        return set()
    return {name.removeprefix("other_") for name in (*function.senses, *function.takes_body)}


class Body(NamedTuple):
    """What follows the traits, in all the populations of a community.

    Attributes:
        space: Its size and edges hold for all.
        in_kernels: Whether every kernel takes bodies. If not, none does.
    """

    has_age: bool = False
    space: Space | None = None
    in_kernels: bool = False

    @property
    def axes(self) -> int:
        """The length of a position."""
        return len(self.space.size) if self.space else 0

    @property
    def extra(self) -> int:
        """The length of a body, less that of the traits."""
        return self.has_age + self.axes

    def shape(self, function: Any) -> Any:
        """A rate or a capacity, as a function of a body if it asks for part of one."""
        return function.on_bodies(self.extra, self.axes) if senses_of(function) else function

    def kernel(self, kernel: Any, capacity: Any = None) -> Any:
        """A kernel as one of two bodies, if kernels take those; over a `capacity`, if given."""
        if kernel is None or not self.in_kernels:
            return kernel
        extra = self.extra
        own = kernel.function.on_bodies(extra, self.axes) if isinstance(kernel, Kernel) else None
        periods = self.space.periods if self.space and POSITION in senses_of(kernel) else ()
        circles = tuple((k - len(periods), each) for k, each in enumerate(periods) if each)
        if own and not circles and capacity is None:
            return Kernel(own.function, kernel.bound)

        def of_bodies(other: Any, focal: Any) -> Any:
            image = other.copy()
            for k, period in circles:
                image[k] = nearest_image(other[k], focal[k], period)
            alpha = kernel(other[:-extra], focal[:-extra]) if own is None else own(image, focal)
            return alpha if capacity is None else alpha / capacity(focal)

        return Kernel(as_user_code(of_bodies, kernel), kernel.bound if capacity is None else None)

    def ecology(self, ecology: Ecology) -> Ecology:
        """With its functions on bodies. A capacity that changes with age goes into the kernels."""
        if not self.extra:
            return ecology
        capacity = self.shape(ecology.capacity)
        divisor = capacity if AGE in senses_of(capacity) else None
        return ecology.replace(
            birth=self.shape(ecology.birth),
            mortality=self.shape(ecology.mortality),
            capacity=1.0 if divisor else capacity,
            competition=self.kernel(ecology.competition, divisor),
            birth_kernel=self.kernel(ecology.birth_kernel, divisor),
            space=ecology.space or self._still_space(),
        )

    def _still_space(self) -> Space | None:
        space = self.space
        return space and Space(space.size, space.edge, interaction=space.interaction)


def has_age_dependent_kernels(ecologies: Iterable[Ecology], sums: Iterable[Any]) -> bool:
    """Whether what two individuals do to each other changes as they grow older."""
    return any(AGE in senses_of(each) for each in _in_kernels(ecologies, sums)) or any(
        AGE in senses_of(each.capacity) for each in ecologies
    )


def _in_kernels(ecologies: Iterable[Ecology], sums: Iterable[Any]) -> list[Any]:
    own = [kernel for each in ecologies for kernel in (each.competition, each.birth_kernel)]
    return [each for each in (*own, *(total.kernel for total in sums)) if each is not None]


def body_of(ecologies: list[Ecology], sums: list[Any], transitions: Iterable[Any]) -> Body:
    """What a community's individuals need. Raises ValueError if its spaces disagree."""
    spaces = [each.space for each in ecologies if each.space is not None]
    if len({(each.size, each.edge) for each in spaces}) > 1:
        raise ValueError(
            f"The populations share one habitat, so their spaces need one size and edge: {spaces}"
        )
    kernels = _in_kernels(ecologies, sums)
    shapes = [
        getattr(each, name) for each in ecologies for name in ("birth", "mortality", "capacity")
    ]
    preferences = [each.reproduction.preference for each in ecologies if each.reproduction]
    parts = [*kernels, *shapes, *preferences, *(each.rate for each in transitions)]
    senses = set().union(*map(senses_of, parts))
    if POSITION in senses and not spaces:
        raise ValueError("A function asks for a position, but there is no space: give a Space")
    is_local = any(each.interaction for each in spaces)
    return Body(
        has_age=AGE in senses or any(each.max_age for each in ecologies),
        space=spaces[0] if spaces else None,
        in_kernels=is_local
        or any(map(senses_of, kernels))
        or has_age_dependent_kernels(ecologies, sums),
    )
