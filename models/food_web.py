"""Body size decides who eats whom."""

import math
from typing import Annotated, Unpack

import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter


def food_web(width: float, inflow: float, area: float, mutation_share: float) -> ad.Ecology:
    """Individuals eat those that are smaller by about 2, and the nutrient has size 0.

    All the sums are densities.
    """

    def attack(lead: float) -> float:
        bell = math.exp(-((lead - 2) ** 2) / width**2) / (width * math.sqrt(2 * math.pi))
        return bell if lead > 0 else 0.0

    def birth(x: np.ndarray, prey: float, nutrient: float) -> float:
        return 0.3 * x[0] ** -0.25 * (prey + attack(x[0]) * nutrient)

    def mortality(x: np.ndarray, predators: float, rivals: float) -> float:
        return 0.1 * x[0] ** -0.25 + predators + 0.1 * rivals

    return ad.Ecology(
        birth=birth,
        mortality=mortality,
        mutation=ad.UniformMutation(lambda x: 2 * mutation_share * x[0], probability=0.001),
        traits=[ad.Trait("size", bounds=(0.1, math.inf))],
        environment={
            "prey": ad.Sum(1 / area, kernel=lambda other, x: attack(x[0] - other[0])),
            "predators": ad.Sum(1 / area, kernel=lambda other, x: attack(other[0] - x[0])),
            "rivals": ad.Sum(1 / area, kernel=lambda other, x: abs(other[0] - x[0]) < 0.25),
            "grazing": ad.Sum(weight=lambda x: attack(x[0]) / area),
            "nutrient": ad.Resource(
                lambda nutrient, grazing: inflow - 0.1 * nutrient - grazing * nutrient, initial=5
            ),
        },
    )


class FoodWeb(ad.EvolutionModel):
    """One ancestor gives rise to grazers, their predators, and the predators of those.

    Question: can trophic levels evolve from one ancestor?
    Source: after Loeuille and Loreau 2005.
    Known result: several trophic levels evolve, at sizes near 2, 4, 6 and so on.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.models.FoodWeb(area=50, rng=1)
        >>> model.scheduler.environment["nutrient"], model.scheduler.size
        (5.0, 200)
    """

    time_per_step = 25.0
    default_until = 8000.0
    trait_range = (0.5, 10)

    def __init__(
        self,
        width: Annotated[
            float, Parameter("Diet width s", 0.4, 2, "The range of sizes that one eats")
        ] = 1.0,
        inflow: Annotated[float, Parameter("Inflow", 2, 30, "Of the nutrient")] = 10.0,
        area: Annotated[
            float, Parameter("Area", 50, 2000, "Scales the population", limit=1e6)
        ] = 300.0,
        mutation_share: Annotated[
            float, Parameter("Mutation size", 0.05, 0.3, "At most this share of the parent's size")
        ] = 0.2,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        founders = [2.0] * math.ceil(4 * area)
        super().__init__(food_web(width, inflow, area, mutation_share), founders, **kwargs)
