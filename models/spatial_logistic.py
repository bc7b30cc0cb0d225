"""Logistic growth among neighbours, with no evolution."""

import math
from typing import Annotated, Unpack

import ad_mesa as ad
from ad_mesa import Parameter


def meadow(dispersal: float, interaction: float, area: float) -> ad.Ecology:
    """The birth rate is 0.4. The death rate is 0.2 plus a thousandth of the local density."""
    side = math.sqrt(area)
    return ad.Ecology(
        competition=lambda neighbour, x: 1.0,
        capacity=1000,
        birth=0.4,
        mortality=0.2,
        space=ad.Space((side, side), "wrap", interaction=interaction, dispersal=dispersal),
    )


class SpatialLogistic(ad.EvolutionModel):
    """Offspring that stay near their parents crowd each other, and the population pays for it.

    Question: does staying near one's parents change a population's size?
    Source: Law, Murrell and Dieckmann 2003.
    Known result: well mixed, there would be 200 in unit area. With both ranges at 0.04 there are
    140, and at 0.02 none. Wide dispersal (0.12) with close competition (0.02) gives 267.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.models.SpatialLogistic(area=4, rng=1)
        >>> model.scheduler.size, model.space.size.tolist()
        (800, [2.0, 2.0])
    """

    time_per_step = 2.0
    default_until = 400.0

    def __init__(
        self,
        dispersal: Annotated[float, Parameter("Dispersal", 0.01, 0.2, "A newborn's step")] = 0.04,
        interaction: Annotated[
            float, Parameter("Interaction", 0.01, 0.2, "The range of competition")
        ] = 0.04,
        area: Annotated[float, Parameter("Area", 1, 25, "Of the torus", limit=5000)] = 1.0,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        founders = [0.0] * math.ceil(200 * area)
        super().__init__(meadow(dispersal, interaction, area), founders, **kwargs)
