"""A predator and its prey that chase each other's traits for ever."""

import math
from typing import Annotated, Unpack

import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter


def predator_and_prey(harvest: float, area: float, mutation_sd: float) -> ad.Community:
    """Predators do best on prey of a matching size, and prey compete least at a middling one."""

    def attack(prey: np.ndarray, predator: np.ndarray) -> float:
        u = (prey[0] - 0.5) / 0.22
        v = (predator[0] - 0.5) / 0.25
        return 1e-3 * math.exp(-(u**2) + 1.2 * u * v - v**2) / area

    def prey_mortality(x: np.ndarray, crowd: float, risk: float) -> float:
        return 1e-3 * (3 - 10 * x[0] + 10 * x[0] ** 2) * crowd / area + risk

    size = [ad.Trait("size", bounds=(0, 1))]
    mutation = ad.GaussianMutation(mutation_sd, probability=0.05)
    prey = ad.Ecology(birth=0.5, mortality=prey_mortality, mutation=mutation, traits=size)
    predator = ad.Ecology(
        birth=lambda y, food: harvest * food, mortality=0.05, mutation=mutation, traits=size
    )
    return ad.Community(
        {"prey": prey, "predator": predator},
        environment={
            "crowd": ad.Sum(over="prey"),
            "risk": ad.Sum(over="predator", kernel=lambda predator, prey: attack(prey, predator)),
            "food": ad.Sum(over="prey", kernel=attack),
        },
    )


class RedQueen(ad.EvolutionModel):
    """Prey flee in size and predators follow, round and round.

    Question: can prey and predators chase each other for ever?
    Source: after Dieckmann, Marrow and Law 1995.
    Known result: evolution cycles for harvest between about 0.103 and 0.141. At 0.2 small
    steps end at sizes (0.350, 0.397) or their mirror image, but prey that are 0.01 larger invade
    there, so a run goes on. At 0.05 or less the predator starves.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.models.RedQueen(area=1, rng=1)
        >>> {name: each.size for name, each in model.scheduler.populations.items()}
        {'prey': 350, 'predator': 300}
    """

    time_per_step = 200.0
    default_until = 100_000.0
    trait_range = (0.25, 0.75)

    def __init__(
        self,
        harvest: Annotated[float, Parameter("Harvest h", 0.04, 0.3, "Young per prey eaten")] = 0.14,
        area: Annotated[
            float, Parameter("Area", 1, 20, "Scales both populations", limit=1e4)
        ] = 4.0,
        mutation_sd: Annotated[
            float, Parameter("Mutation size", 0.001, 0.01, "In one birth of 20")
        ] = 0.003,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        founders = {
            "prey": [0.45] * math.ceil(350 * area),
            "predator": [0.5] * math.ceil(300 * area),
        }
        super().__init__(predator_and_prey(harvest, area, mutation_sd), founders, **kwargs)
