"""Branching under asymmetric competition."""

import math
from typing import Annotated, Unpack

import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter


class Kisdi(ad.EvolutionModel):
    """Larger individuals win contests but have fewer offspring, and two sizes come to coexist.

    Question: can contests that the larger wins keep two sizes?
    Source: Kisdi 1999, with birth = 1 − x and α = c·(1 − 1/(1 + v·exp(−k·(focal − competitor)))).
    Known result: size evolves to 1 − (1 + v)/k = 0.45, and branches there if v > 1.

    Examples:
        >>> import ad_mesa as ad
        >>> ecology = ad.models.Kisdi(k0=500).ecology
        >>> points = ad.theory.singular_points(ecology)
        >>> points["trait_0"].round(2).tolist(), points["kind"].tolist()
        ([0.45], ['branching'])
    """

    rank = "growth"
    events_per_step = 250_000
    default_events = 100_000_000
    trait_range = (0, 1)

    def __init__(
        self,
        v: Annotated[float, Parameter("v", 0.3, 3, "Above 1, equals compete hard")] = 1.2,
        k: Annotated[float, Parameter("Asymmetry k", 2, 12, "How much size decides")] = 4.0,
        c: Annotated[float, Parameter("Strength c", 0.5, 4, "The most that one can harm")] = 2.0,
        k0: Annotated[
            float, Parameter("Capacity", 500, 20000, "Scales the population", limit=1e7)
        ] = 10000.0,
        mutation_width: Annotated[
            float, Parameter("Mutation width", 0.002, 0.05, "Offspring differ by up to half this")
        ] = 0.005,
        start: Annotated[float, Parameter("Start", 0, 0.9, "The founders' size")] = 0.2,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        def contest(competitor: np.ndarray, focal: np.ndarray) -> float:
            return c * (1 - 1 / (1 + v * math.exp(-k * (focal[0] - competitor[0]))))

        ecology = ad.Ecology(
            competition=ad.Kernel(contest, bound=c),
            capacity=k0,
            mutation=ad.UniformMutation(width=mutation_width),
            birth=lambda traits: 1 - traits[0],
            bounds=[(0, 1)],
        )
        super().__init__(ecology, np.full(math.ceil(k0 / 2), start), **kwargs)
