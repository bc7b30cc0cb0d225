"""An arms race in a population that needs numbers to breed."""

import math
from typing import Annotated, Unpack

import ad_mesa as ad
from ad_mesa import Parameter


def arms_race(k: float, area: float, mutation_sd: float) -> ad.Ecology:
    """Birth is 10·exp(−x²/2)·n/(1 + n) at density n, and the larger of two wins their contest."""
    return ad.Ecology(
        competition=lambda rival, x: 2 / (1 + math.exp(k * (x[0] - rival[0]))),
        capacity=area,
        birth=lambda x, n: 10 * math.exp(-(x[0] ** 2) / 2) * n / (1 + n),
        mortality=1,
        mutation=ad.GaussianMutation(mutation_sd, probability=0.01),
        traits=[ad.Trait("size")],
        environment={"n": ad.Sum(weight=1 / area)},
    )


class Suicide(ad.EvolutionModel):
    """Each mutant beats the last, until a thriving population suddenly dies out.

    Question: can selection drive a population extinct?
    Source: after Gyllenberg and Parvinen 2001.
    Known result: size grows to √(2·ln 2.5) = 1.354, where a density of 1 is the last that can
    persist. That needs k > 5.41. With less, evolution stops short of the brink.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.models.Suicide(area=100, start=2, rng=1)  # beyond the brink
        >>> model.run(until=100)
        >>> model.scheduler.size
        0
    """

    time_per_step = 10.0
    default_until = 2000.0
    trait_range = (0, 1.6)

    def __init__(
        self,
        k: Annotated[
            float, Parameter("Asymmetry k", 1, 12, "How much size decides a contest")
        ] = 8.0,
        area: Annotated[
            float, Parameter("Area", 100, 10000, "Scales the population", limit=1e6)
        ] = 2000.0,
        mutation_sd: Annotated[
            float, Parameter("Mutation size", 0.002, 0.02, "In one birth of 100")
        ] = 0.005,
        start: Annotated[float, Parameter("Start", 0, 1.2, "The founders' size")] = 0.5,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        super().__init__(arms_race(k, area, mutation_sd), [start] * math.ceil(5 * area), **kwargs)
