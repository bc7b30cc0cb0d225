"""Age and position, which a user's function may ask for by name.

An *individual state* is one vector: an individual's traits, then its age, then its position. A
function that asks for an age or a position is rewritten as a function of that vector, so that the
compiler can treat it like any function of traits.
"""

from typing import NamedTuple

from ad_mesa.ecology.ecology import Ecology
from ad_mesa.ecology.environment import Sum
from ad_mesa.ecology.functions.composing import as_user_code
from ad_mesa.ecology.functions.trait_functions import TraitFunction
from ad_mesa.ecology.functions.user_function import AGE, POSITION, UserFunction
from ad_mesa.ecology.kernels import AnyKernel, Kernel
from ad_mesa.ecology.space import Space
from ad_mesa.ecology.traits import nearest_image
from ad_mesa.support.types import Floats


def state_read_by(part: object) -> set[str]:
    """Which of AGE and POSITION a function or a kernel asks for, of either individual."""
    function = part.function if isinstance(part, Kernel) else part
    if not isinstance(function, UserFunction):
        return set()
    return {name.removeprefix("other_") for name in (*function.senses, *function.takes_state)}


class StateLayout(NamedTuple):
    """The layout of an individual state, which is the same in all populations of a community.

    Attributes:
        has_age: Whether an age follows the traits.
        space: The space of any one population, since all agree in size and edges; or None.
        in_kernels: Whether all kernels take individual states. Otherwise all take only traits.
        has_age_dependent_kernels: Whether the effect of one individual on another changes as
            they grow older.
    """

    has_age: bool = False
    space: Space | None = None
    in_kernels: bool = False
    has_age_dependent_kernels: bool = False

    @property
    def axes(self) -> int:
        """The number of coordinates in a position."""
        return len(self.space.size) if self.space else 0

    @property
    def extra(self) -> int:
        """The number of values that follow the traits in an individual state."""
        return self.has_age + self.axes

    def function(self, function: TraitFunction) -> TraitFunction:
        """Make a rate or a capacity take an individual state, if it asks for age or position."""
        if isinstance(function, UserFunction) and state_read_by(function):
            return function.on_states(self.extra, self.axes)
        return function

    def kernel(self, kernel: AnyKernel, capacity: UserFunction | None = None) -> AnyKernel:
        """Make a kernel take two individual states, if this community's kernels do.

        Args:
            capacity: If given, the kernel is divided by its value for the focal individual.
        """
        if not self.in_kernels:
            return kernel
        extra = self.extra
        own = kernel.function.on_states(extra, self.axes) if isinstance(kernel, Kernel) else None
        periods = self.space.periods if self.space and POSITION in state_read_by(kernel) else ()
        circles = tuple((k, each) for k, each in enumerate(periods, -len(periods)) if each)
        if own and not circles and capacity is None:
            return Kernel(own.function, kernel.bound)

        def of_states(other: Floats, focal: Floats) -> Floats:
            image = other.copy()
            for k, period in circles:
                image[k] = nearest_image(other[k], focal[k], period)
            alpha = kernel(other[:-extra], focal[:-extra]) if own is None else own(image, focal)
            return alpha if capacity is None else alpha / capacity(focal)

        return Kernel(as_user_code(of_states, kernel), kernel.bound if capacity is None else None)

    def ecology(self, ecology: Ecology) -> Ecology:
        """Make an ecology's functions take individual states.

        The engine does not update a capacity as an individual ages. So a capacity that depends on
        age divides the kernels instead. A population that has no space gets one without movement.
        """
        if not self.extra:
            return ecology
        capacity = self.function(ecology.capacity)
        is_age_dependent = AGE in state_read_by(capacity)
        divisor = capacity if is_age_dependent and isinstance(capacity, UserFunction) else None
        space = ecology.space
        if self.space and not space:
            space = Space(self.space.size, self.space.edge, interaction=self.space.interaction)
        return ecology.replace(
            birth=self.function(ecology.birth),
            mortality=self.function(ecology.mortality),
            capacity=1.0 if divisor else capacity,
            competition=ecology.competition and self.kernel(ecology.competition, divisor),
            birth_kernel=ecology.birth_kernel and self.kernel(ecology.birth_kernel, divisor),
            space=space,
        )


def layout_of(ecologies: list[Ecology], sums: list[Sum], rates: list[TraitFunction]) -> StateLayout:
    """Find what a community's individual states must hold, and check that its spaces agree."""
    spaces = [each.space for each in ecologies if each.space is not None]
    if len({(each.size, each.edge) for each in spaces}) > 1:
        raise ValueError(
            f"The populations share one habitat, so their spaces need one size and edge: {spaces}"
        )
    kernels = [kernel for each in ecologies for kernel in (each.competition, each.birth_kernel)]
    kernels += [each.kernel for each in sums]
    capacities = [each.capacity for each in ecologies]
    preferences = [each.reproduction.preference for each in ecologies if each.reproduction]
    asked = set().union(*map(state_read_by, [*kernels, *capacities, *rates, *preferences]))
    if POSITION in asked and not spaces:
        raise ValueError("A function asks for a position, but there is no space: give a Space")
    is_local = any(each.interaction for each in spaces)
    is_age_dependent = any(AGE in state_read_by(each) for each in [*kernels, *capacities])
    return StateLayout(
        has_age=AGE in asked or any(each.max_age for each in ecologies),
        space=spaces[0] if spaces else None,
        in_kernels=is_local or is_age_dependent or any(map(state_read_by, kernels)),
        has_age_dependent_kernels=is_age_dependent,
    )
