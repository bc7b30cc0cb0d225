"""A breeding date, on the circle of the year."""

import math
from typing import Annotated, Unpack

import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter


def year(peak: float, k: float, mutation_sd: float) -> ad.Ecology:
    """An individual breeds around its own date, in proportion to the food at that time."""

    def birth(date: np.ndarray, t: float) -> float:
        food = 1 + math.cos(2 * math.pi * (t - peak))
        effort = math.exp(2 * math.cos(2 * math.pi * (t - date[0])) - 2)
        return 4 * food * effort

    return ad.Ecology(
        birth=birth,
        mortality=lambda date, crowd: 0.2 + crowd / k,
        mutation=ad.GaussianMutation(mutation_sd),
        traits=[ad.Trait("breeding date", bounds=(0, 1), edge="wrap")],
        environment={"crowd": ad.Sum()},
        period=1,
    )


class Seasons(ad.EvolutionModel):
    """Breeding moves to the season of plenty, by the shorter way round the year.

    Question: when in the year should one breed?
    Source: the match of breeding and food of Lack 1950 and Cushing 1990.
    Known result: the date evolves to the food's peak, through the new year if that is nearer, and
    stays there. Over a year, N then averages 1.896·k.

    Examples:
        >>> import ad_mesa as ad
        >>> ecology = ad.models.Seasons(peak=0.1).ecology
        >>> bool(ad.theory.invasion_fitness(ecology, 0.3, 0.2) > 0)  # nearer the peak
        True
    """

    time_per_step = 3.3  # so that records fall in every season
    default_until = 1300.0

    def __init__(
        self,
        peak: Annotated[float, Parameter("Peak", 0, 1, "When food is most plentiful")] = 0.1,
        k: Annotated[
            float, Parameter("Capacity", 200, 10000, "Scales the population", limit=1e7)
        ] = 2000.0,
        mutation_sd: Annotated[
            float, Parameter("Mutation size", 0.0005, 0.01, "Its standard deviation")
        ] = 0.001,
        start: Annotated[float, Parameter("Start", 0, 1, "The founders' date")] = 0.75,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        super().__init__(year(peak, k, mutation_sd), [start] * math.ceil(k / 2), **kwargs)
