"""Juveniles that mature into adults."""

import math
from typing import Annotated, Unpack

import ad_mesa as ad
from ad_mesa import Parameter


def life_cycle(danger: float, k: float, mutation_sd: float) -> ad.Community:
    """Growing to size x takes a time x on average, and gives 6x/(1 + x) young in unit time."""
    adult = ad.Ecology(
        birth=lambda x: 6 * x[0] / (1 + x[0]),
        mortality=lambda x, adults: 1 + adults / k,
        offspring="juvenile",
        mutation=ad.GaussianMutation(mutation_sd),
        traits=[ad.Trait("adult size", bounds=(0.1, 10), edge="reflect")],
    )
    return ad.Community(
        {"juvenile": ad.Ecology(birth=0, mortality=danger), "adult": adult},
        environment={"adults": ad.Sum(over="adult")},
        transitions=[ad.Transition("juvenile", "adult", rate=lambda x: 1 / x[0])],
    )


class Stages(ad.EvolutionModel):
    """Maturing late makes a fertile adult, but fewer juveniles live to be one.

    Question: at what size should one mature?
    Source: the trade-off in age and size at maturity, as in Stearns 1992.
    Known result: with birth b and maturation g, a population grows only if b·g > g + danger. Adult
    size evolves to 1/√danger, and stays there.

    Examples:
        >>> import ad_mesa as ad
        >>> ecology = ad.models.Stages(danger=0.25).ecology
        >>> points = ad.theory.singular_points(ecology, {"adult": (1, 4)}, starts=2)
        >>> points["adult_0"].round(2).tolist()
        [2.0]
    """

    time_per_step = 10.0
    default_until = 5000.0
    trait_range = (0.3, 6)

    def __init__(
        self,
        danger: Annotated[float, Parameter("Danger", 0.05, 1, "The mortality of juveniles")] = 0.25,
        k: Annotated[
            float, Parameter("Capacity", 50, 5000, "Scales the population", limit=1e6)
        ] = 400.0,
        mutation_sd: Annotated[
            float, Parameter("Mutation size", 0.005, 0.1, "Its standard deviation")
        ] = 0.015,
        start: Annotated[float, Parameter("Start", 0.4, 6, "The founders' adult size")] = 0.6,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        founders = {"adult": [start] * math.ceil(k)}
        super().__init__(life_cycle(danger, k, mutation_sd), founders, **kwargs)
