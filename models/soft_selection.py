"""Three patches, each of which raises the same number of young whoever lands there."""

import math
from typing import Annotated, Unpack

import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter


def patches(d: float, k: float, mutation_sd: float) -> ad.Ecology:
    """Birth is Σ (k/3)·f(x)/U over the patches, where f is survival there and U = Σ_j f(x_j)."""

    def f(x: np.ndarray, optimum: float) -> float:
        return math.exp(-((x[0] - optimum) ** 2) / 2)

    return ad.Ecology(
        birth=lambda x, U1, U2, U3: k / 3 * (f(x, -d) / U1 + f(x, 0) / U2 + f(x, d) / U3),
        mortality=1,
        mutation=ad.GaussianMutation(mutation_sd),
        traits=[ad.Trait("strategy")],
        environment={
            "U1": ad.Sum(weight=lambda x: f(x, -d)),
            "U2": ad.Sum(weight=lambda x: f(x, 0)),
            "U3": ad.Sum(weight=lambda x: f(x, d)),
        },
    )


class SoftSelection(ad.EvolutionModel):
    """A generalist of three patches splits in two, if the patches differ enough.

    Question: how different must patches be to split a generalist?
    Source: the example of Geritz, Kisdi, Meszéna and Metz 1998.
    Known result: N = k. The strategy evolves to 0, and branches there if d² > 3/2. At d = 1.5 the
    pair ends at ±0.859.

    Examples:
        >>> import ad_mesa as ad
        >>> ecology = ad.models.SoftSelection(d=1).ecology
        >>> points = ad.theory.singular_points(ecology, (-1, 1), starts=2)
        >>> points["kind"].tolist(), points["N"].round().tolist()
        (['css'], [2000.0])
    """

    time_per_step = 5.0
    default_until = 2500.0
    trait_range = (-2, 2)

    def __init__(
        self,
        d: Annotated[
            float, Parameter("Difference d", 0.5, 2.5, "Between the patches' optima")
        ] = 1.5,
        k: Annotated[
            float, Parameter("Capacity", 100, 10000, "Of all three patches", limit=1e7)
        ] = 2000.0,
        mutation_sd: Annotated[
            float, Parameter("Mutation size", 0.002, 0.05, "Its standard deviation")
        ] = 0.005,
        start: Annotated[float, Parameter("Start", -2, 2, "The founders' strategy")] = 0.6,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        super().__init__(patches(d, k, mutation_sd), [start] * math.ceil(k), **kwargs)
