"""An ecology that changes while the population evolves."""

from typing import Annotated, Unpack

import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter


def ecology_at(optimum: float, mutation_sd: float) -> ad.Ecology:
    """Mortality grows with the square of the distance from the optimum."""
    return ad.Ecology(
        competition=ad.GaussianKernel(sigma=100.0),
        capacity=500,
        mortality=lambda traits: 0.2 + (traits[0] - optimum) ** 2,
        mutation=ad.GaussianMutation(sigma=mutation_sd),
    )


class Rescue(ad.EvolutionModel):
    """A population must keep up with a moving optimum, or die out.

    Question: how fast a change can a population keep up with?
    Source: the moving-optimum model of Bürger and Lynch 1995.
    Known result: it trails the optimum at a steady lag if the speed is below a critical one,
    which grows with the size of mutations, and goes extinct if it is above.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.models.Rescue(speed=0.5, rng=1)  # far too fast
        >>> model.run(until=50)
        >>> model.scheduler.size
        0
    """

    time_per_step = 1.0
    default_until = 300.0
    trait_range = (-0.8, 0.8)

    def __init__(
        self,
        speed: Annotated[float, Parameter("Speed", 0, 0.1, "The optimum's move per step")] = 0.02,
        mutation_sd: Annotated[
            float, Parameter("Mutation size", 0.005, 0.1, "Its standard deviation")
        ] = 0.04,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        self.speed = speed
        self.mutation_sd = mutation_sd
        self.optimum = 0.0
        kwargs["model_reporters"] = {"optimum": "optimum", **(kwargs.get("model_reporters") or {})}
        super().__init__(ecology_at(0.0, mutation_sd), np.zeros(400), **kwargs)

    def step(self) -> None:
        self.optimum = self.speed * self.scheduler.time
        self.scheduler.ecology = ecology_at(self.optimum, self.mutation_sd)
        super().step()
