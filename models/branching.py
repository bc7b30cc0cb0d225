"""Evolutionary branching under Gaussian competition."""

from typing import Annotated, Unpack

import ad_mesa as ad
from ad_mesa import Parameter


class Branching(ad.EvolutionModel):
    """Competition for a resource splits one population into several.

    Question: can competition split one population into several?
    Source: Dieckmann and Doebeli 1999, with the values of Madhok's Figure 1.
    Known result: the trait evolves to 0, and branches there if sigma_alpha < sigma_k.

    Examples:
        >>> import ad_mesa as ad
        >>> ecology = ad.models.Branching(sigma_alpha=0.5).ecology
        >>> ad.theory.singular_points(ecology, (-1, 1))["kind"].tolist()
        ['branching']
    """

    algorithm = "max-death"
    events_per_step = 200
    default_events = 60_000
    trait_range = (-4, 4)

    def __init__(
        self,
        sigma_alpha: Annotated[
            float, Parameter("Competition width", 0.2, 4, "How alike two must be to compete")
        ] = 0.75,
        sigma_k: Annotated[
            float, Parameter("Resource width", 0.5, 4, "How slowly the capacity falls from 0")
        ] = 2.0,
        k0: Annotated[
            float,
            Parameter("Capacity", 20, 2000, "Individuals that the best trait supports", limit=1e7),
        ] = 200.0,
        mutation_width: Annotated[
            float, Parameter("Mutation width", 0.01, 0.5, "Offspring differ by up to half this")
        ] = 0.1,
        start: Annotated[float, Parameter("Start", -2, 2, "The founders' mean trait")] = 1.0,
        exponent: Annotated[
            float, Parameter("Exponent m", 1, 64, "How steeply death rises with crowding")
        ] = 1.0,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        ecology = ad.Ecology(
            competition=ad.GaussianKernel(sigma=sigma_alpha),
            capacity=ad.GaussianCapacity(k0=k0, sigma=sigma_k),
            mutation=ad.UniformMutation(width=mutation_width),
            exponent=exponent,
        )
        founders = max(1, round(k0))
        super().__init__(ecology, lambda rng: rng.normal(start, 0.05, founders), **kwargs)
