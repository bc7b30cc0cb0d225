"""Interactions that change both births and deaths."""

from typing import Annotated, Unpack

import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter


class TwoKernel(ad.EvolutionModel):
    """Births and deaths each have a kernel, and the trait settles where their slopes agree.

    Question: where does a trait settle if births depend on others too?
    Source: Madhok's section IV, with kernels exp(s·(y − x)) and exp(x·(y − x)).
    Known result: the gradient is s − x. rank="growth" finds s; rank="rate" does not. Nothing
    regulates N, so only "paired" keeps it from wandering.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.models.TwoKernel(benefit=1, rng=1)
        >>> model.run(events=60_000)
        >>> round(float(model.scheduler.traits.mean()), 1)
        1.0
    """

    algorithm = "paired"
    rank = "growth"
    events_per_step = 200
    default_events = 60_000
    trait_range = (-1, 2.5)

    def __init__(
        self,
        benefit: Annotated[
            float, Parameter("Benefit s", -0.5, 2, "How much a larger trait adds to births")
        ] = 1.0,
        size: Annotated[int, Parameter("Population", 20, 500, "The number of founders")] = 100,
        mutation_width: Annotated[
            float, Parameter("Mutation width", 0.005, 0.1, "Offspring differ by up to half this")
        ] = 0.02,
        start: Annotated[float, Parameter("Start", -1, 2, "The founders' trait")] = -0.5,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        ecology = ad.Ecology(
            competition=ad.CanonicalKernel(b=[[-1]]),
            birth_kernel=ad.CanonicalKernel(field=lambda traits: -benefit),
            birth=0,
            capacity=size,
            mutation=ad.UniformMutation(width=mutation_width),
        )
        super().__init__(ecology, np.full(size, start), **kwargs)
