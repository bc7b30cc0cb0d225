"""Branching in several dimensions."""

from typing import Annotated, Unpack

import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter


class BranchingND(ad.EvolutionModel):
    """Traits that are each stable alone branch together, once they interact.

    Question: can traits that are each stable branch together?
    Source: Doebeli and Ispolatov 2010, with K = k0·exp(−xᵀQx/2) and α = exp(−zᵀAz/2).
    Known result: the Hessian at 0 is A − Q. Here Q = I, and A has 1/sigma_alpha² on its diagonal
    and `interaction` times that elsewhere, so it branches if
    1 + (d − 1)·interaction > sigma_alpha².

    Examples:
        >>> import ad_mesa as ad
        >>> ecology = ad.models.BranchingND(d=2).ecology
        >>> ad.theory.singular_points(ecology, [(-1, 1)] * 2, starts=2)["kind"].tolist()
        ['branching']
    """

    algorithm = "max-death"
    events_per_step = 200
    default_events = 60_000
    trait_range = (-1, 1)

    def __init__(
        self,
        d: Annotated[
            int, Parameter("Traits", 2, 10, "The dimension of trait space", limit=1000)
        ] = 2,
        sigma_alpha: Annotated[
            float, Parameter("Competition width", 0.4, 2, "Above 1, one trait alone is stable")
        ] = 1.1,
        interaction: Annotated[
            float, Parameter("Interaction", 0, 0.9, "How much the traits act together")
        ] = 0.6,
        k0: Annotated[
            float,
            Parameter("Capacity", 50, 2000, "Individuals that the best traits support", limit=1e7),
        ] = 200.0,
        mutation_width: Annotated[
            float, Parameter("Mutation width", 0.01, 0.2, "Offspring differ by up to half this")
        ] = 0.05,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        coupling = interaction + (1 - interaction) * np.eye(d)
        ecology = ad.Ecology(
            competition=ad.GaussianKernel(covariance=sigma_alpha**2 * np.linalg.inv(coupling)),
            capacity=ad.GaussianCapacity(k0=k0, sigma=1.0),
            mutation=ad.UniformMutation(width=mutation_width),
        )
        start = np.resize([0.6, -0.3], d) / np.sqrt(d / 2)
        super().__init__(ecology, np.tile(start, (max(1, round(k0)), 1)), **kwargs)
