"""Evolution that goes round for ever."""

from typing import Annotated, Unpack

import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter


class LimitCycle(ad.EvolutionModel):
    """Three traits chase one another round a limit cycle.

    Question: must evolution come to rest?
    Source: Madhok's Figure 2a, which gives no coefficients. Here F = (x − ωy, ωx + y, −z).
    Known result: the gradient is F − x³, and every run follows the same closed orbit.

    Examples:
        >>> import ad_mesa as ad
        >>> ecology = ad.models.LimitCycle(rotation=2).ecology
        >>> ad.theory.selection_gradient(ecology, [0.5, 0, 0]).round(3)[:2].tolist()
        [0.375, 1.0]
    """

    algorithm = "max-death"
    events_per_step = 4000
    default_events = 3_000_000
    trait_range = (-1.6, 1.6)
    orbit_time = 20.0

    def __init__(
        self,
        rotation: Annotated[float, Parameter("Rotation ω", 1, 4, "How fast the traits turn")] = 2.0,
        k0: Annotated[
            float, Parameter("Capacity", 50, 1000, "Individuals that the best traits support")
        ] = 130.0,
        mutation_width: Annotated[
            float, Parameter("Mutation width", 0.001, 0.05, "Offspring differ by up to half this")
        ] = 0.005,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        b = np.array([[1, -rotation, 0], [rotation, 1, 0], [0, 0, -1]])
        ecology = ad.Ecology(
            competition=ad.CanonicalKernel(b=b),
            capacity=ad.QuarticCapacity(k0=k0),
            mutation=ad.UniformMutation(width=mutation_width),
        )
        super().__init__(ecology, np.tile([0.3, 0, 0], (100, 1)), **kwargs)
