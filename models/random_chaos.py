"""Chaos from random interactions among many traits."""

from typing import Annotated, Unpack

import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter


class RandomChaos(ad.EvolutionModel):
    """Random interactions among traits make evolution chaotic.

    Question: how common is chaos among many traits?
    Source: Madhok's Figure 2c, after Doebeli and Ispolatov.
    Known result: with a and b drawn from N(0, 1), chaos is rare at d = 3 and nearly certain at
    d = 50. The default system has a positive Lyapunov exponent.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.models.RandomChaos(d=5, system=3, rng=1)
        >>> model.scheduler.traits.shape
        (100, 5)
    """

    algorithm = "max-death"
    events_per_step = 10_000
    default_events = 10_000_000
    trait_range = (-0.8, 0.8)

    def __init__(
        self,
        d: Annotated[
            int, Parameter("Traits", 2, 50, "The dimension of trait space", limit=300)
        ] = 15,
        system: Annotated[int, Parameter("System", 0, 99, "Which draw of coefficients")] = 26,
        k0: Annotated[
            float, Parameter("Capacity", 50, 1000, "Individuals that the best traits support")
        ] = 100.0,
        mutation_width: Annotated[
            float, Parameter("Mutation width", 0.0005, 0.02, "Offspring differ by up to half this")
        ] = 0.001,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        if d < 1 or system < 0:
            raise ValueError(f"d must be at least 1 and system at least 0, not {d} and {system}")
        draw = np.random.default_rng([d, system])
        a = draw.normal(size=(d, d, d))
        b = draw.normal(size=(d, d))
        # A change of units, which keeps the orbit where the quartic capacity is near k0.
        unit = d**1.25
        self.orbit_time = 150 * d**0.5
        ecology = ad.Ecology(
            competition=ad.CanonicalKernel(a=a / unit, b=b / unit**2),
            capacity=ad.QuarticCapacity(k0=k0),
            mutation=ad.UniformMutation(width=mutation_width),
        )
        start = draw.normal(size=d) * 0.5 * d / unit
        super().__init__(ecology, np.tile(start, (100, 1)), **kwargs)
