"""Individuals that grow all their lives, and whose size decides their contests."""

import math
from typing import Annotated, Unpack

import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter


def contests(g: float, k: float, max_age: float | None = 2.0) -> ad.Ecology:
    """Size is x + g·age. A large x costs offspring, and the larger of two mostly wins."""

    def competition(rival: np.ndarray, x: np.ndarray, other_age: float, age: float) -> float:
        lead = x[0] + g * age - (rival[0] + g * other_age)
        return 2 * (1 - 1 / (1 + 1.2 * math.exp(-4 * lead)))

    return ad.Ecology(
        competition=competition,
        capacity=k,
        birth=lambda x: 4 - x[0],
        mutation=ad.GaussianMutation(0.1, probability=0.03),
        traits=[ad.Trait("size at birth", bounds=(0, 4))],
        max_age=max_age,
    )


class Growing(ad.EvolutionModel):
    """Newborn evolve to be large, since they must compete with their elders.

    Question: how large should the newborn be?
    Source: Ferrière and Tran 2009, as in the vignette of IBMPopSim.
    Known result: at g = 1, a size at birth of 2.63 is a local CSS with N = 322. By time 60 the mean
    has reached 2.17.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.models.Growing(k=100, rng=1)
        >>> model.run(until=3)
        >>> bool(model.scheduler.ages.max() <= 2)  # the greatest age
        True
    """

    time_per_step = 1.0
    default_until = 400.0

    def __init__(
        self,
        g: Annotated[float, Parameter("Growth g", 0, 2, "Size gained in unit time")] = 1.0,
        k: Annotated[
            float, Parameter("Capacity", 100, 5000, "Scales the population", limit=5e5)
        ] = 300.0,
        start: Annotated[float, Parameter("Start", 0.2, 3, "The founders' size at birth")] = 1.06,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        super().__init__(contests(g, k), [start] * math.ceil(3 * k), **kwargs)
