"""A parasite whose transmission costs its host's life. Each individual is one infection."""

import math
from typing import Annotated, Unpack

import ad_mesa as ad
from ad_mesa import Parameter


def epidemic(q: float, c: float, hosts: int, mutation_sd: float) -> ad.Ecology:
    """New infections arise at c·v^q·(1 − infected/hosts), and old ones end at 1 + v."""
    return ad.Ecology(
        birth=lambda v, infected: c * v[0] ** q * (1 - infected / hosts),
        mortality=lambda v: 1 + v[0],
        mutation=ad.GaussianMutation(mutation_sd),
        traits=[ad.Trait("virulence", bounds=(0, math.inf), edge="reflect")],
        environment={"infected": ad.Sum()},
    )


class Virulence(ad.EvolutionModel):
    """A parasite evolves neither to be harmless nor to be deadly, but to spread the most.

    Question: how deadly should a parasite be?
    Source: the trade-off of Anderson and May 1982.
    Known result: virulence evolves to q/(1 − q), and stays there. The infected never outnumber
    the hosts.

    Examples:
        >>> import ad_mesa as ad
        >>> ecology = ad.models.Virulence(q=0.6).ecology
        >>> points = ad.theory.singular_points(ecology, (0.5, 3), starts=2)
        >>> points["trait_0"].round(2).tolist()
        [1.5]
    """

    time_per_step = 5.0
    default_until = 2000.0
    trait_range = (0.1, 4)

    def __init__(
        self,
        q: Annotated[
            float, Parameter("Exponent q", 0.2, 0.75, "How transmission grows with virulence")
        ] = 0.5,
        c: Annotated[float, Parameter("Transmission c", 3, 10, "At a virulence of 1")] = 4.0,
        hosts: Annotated[int, Parameter("Hosts", 200, 20000, "Infected or not", limit=1e7)] = 4000,
        mutation_sd: Annotated[
            float, Parameter("Mutation size", 0.002, 0.05, "Its standard deviation")
        ] = 0.005,
        start: Annotated[float, Parameter("Start", 0.2, 4, "The founders' virulence")] = 0.2,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        founders = [start] * math.ceil(hosts / 4)
        super().__init__(epidemic(q, c, hosts, mutation_sd), founders, **kwargs)
