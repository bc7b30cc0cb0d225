"""Two nutrients that flow through a vessel, and the microbes that eat them."""

import math
from typing import Annotated, Unpack

import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter


def vessel(theta: float, supply: float, volume: float, mutation_sd: float) -> ad.Ecology:
    """dR_k/dt = supply − R_k − R_k·Σ_j a_k(x_j)/volume, and birth = a_1·R_1 + a_2·R_2."""

    def a1(x: np.ndarray) -> float:
        return math.exp(-((x[0] - theta) ** 2) / 2)

    def a2(x: np.ndarray) -> float:
        return math.exp(-((x[0] + theta) ** 2) / 2)

    return ad.Ecology(
        birth=lambda x, R1, R2: a1(x) * R1 + a2(x) * R2,
        mortality=1,
        mutation=ad.GaussianMutation(mutation_sd),
        traits=[ad.Trait("diet")],
        environment={
            "demand1": ad.Sum(weight=lambda x: a1(x) / volume),
            "demand2": ad.Sum(weight=lambda x: a2(x) / volume),
            "R1": ad.Resource(lambda R1, demand1: supply - R1 - R1 * demand1, initial=supply),
            "R2": ad.Resource(lambda R2, demand2: supply - R2 - R2 * demand2, initial=supply),
        },
    )


class Chemostat(ad.EvolutionModel):
    """A generalist on two nutrients splits into two specialists.

    Question: when do two specialists replace a generalist?
    Source: the two-resource chemostat of Tilman 1982, with a trade-off in uptake.
    Known result: the diet evolves to 0, and branches there if theta > 1. With the defaults the
    generalist holds both nutrients at 1.540, and the specialists end at ±1.463.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.models.Chemostat(supply=6, rng=1)
        >>> model.scheduler.environment["R1"]
        6.0
    """

    time_per_step = 5.0
    default_until = 2000.0
    trait_range = (-2, 2)

    def __init__(
        self,
        theta: Annotated[
            float, Parameter("Trade-off θ", 0.5, 1.8, "How far the best diets lie from 0")
        ] = 1.5,
        supply: Annotated[
            float, Parameter("Supply", 3, 10, "Of each nutrient, in the inflow")
        ] = 5.0,
        volume: Annotated[
            float, Parameter("Volume", 20, 1000, "Scales the population", limit=1e6)
        ] = 200.0,
        mutation_sd: Annotated[
            float, Parameter("Mutation size", 0.002, 0.05, "Its standard deviation")
        ] = 0.005,
        start: Annotated[float, Parameter("Start", -1.5, 1.5, "The founders' diet")] = 0.3,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        founders = [start] * math.ceil(5 * volume)
        super().__init__(vessel(theta, supply, volume, mutation_sd), founders, **kwargs)
