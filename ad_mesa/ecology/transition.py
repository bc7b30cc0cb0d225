"""Transitions, by which an individual passes from one population of a community to another."""

from ad_mesa.ecology.functions.trait_functions import TraitFunction, checked_function
from ad_mesa.ecology.functions.user_function import PythonFunction
from ad_mesa.ecology.parts import Part


class Transition(Part):
    """Individuals pass from one population to another, as in maturing or migrating.

    An individual keeps its traits, its id and its agent. Each passage counts as an event.

    Args:
        source: The name of the population that individuals leave.
        target: The name of the population that they join.
        rate: The rate for each individual of `source`. Like an ecology's `mortality`, it is a
            number, or a function `f(traits, ...)` that may read the environment and the time.

    Example:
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
