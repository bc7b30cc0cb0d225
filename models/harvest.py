"""Ordinary Mesa agents that fish an evolving stock."""

from typing import Annotated, Unpack

import mesa
import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter


class Fisher(mesa.Agent):
    """An agent that nets a few fish at random, and keeps those that are larger than the mesh."""

    def step(self) -> None:
        for fish in self.random.sample(self.model.fish, min(4, len(self.model.fish))):
            if fish.alive and fish.traits[0] > self.model.mesh:
                fish.remove()
                self.model.catch += 1


class Harvest(mesa.Model):
    """Fishing that takes only large fish makes the stock evolve to be small.

    Question: does fishing make fish evolve to be small?
    Source: the effect that Conover and Munch 2002 found in silversides.
    Known result: unfished, size stays at its optimum of 1. Fished, it falls below the mesh, and
    the catch falls with it.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.models.Harvest(fishers=20, rng=1)
        >>> model.step()
        >>> 0 < model.catch <= 4 * 20
        True
    """

    default_until = 400.0
    trait_range = (0, 2)

    def __init__(
        self,
        fishers: Annotated[
            int, Parameter("Fishers", 0, 60, "Each nets four fish a step", limit=1e6)
        ] = 20,
        mesh: Annotated[float, Parameter("Mesh", 0.3, 1.5, "Smaller fish slip through")] = 0.8,
        rng: int | np.random.Generator | None = None,
        scenario: object = None,  # unused, but Mesa 3.5's SolaraViz passes one
        **kwargs: Unpack[ad.EventScheduler.Options],
    ):
        super().__init__(rng=rng)
        ecology = ad.Ecology(
            competition=ad.GaussianKernel(sigma=2.0),
            capacity=ad.GaussianCapacity(k0=300, sigma=0.6, optimum=1.0),
            mutation=ad.GaussianMutation(sigma=0.01),
        )
        self.stock = ad.EventScheduler(self, ecology, np.linspace(0.7, 1.3, 300), **kwargs)
        self.mesh = mesh
        self.catch = 0
        self.fishers = [Fisher(self) for _ in range(fishers)]
        self.datacollector = ad.Recorder(self, model_reporters={"catch": "catch"})
        self.datacollector.collect(self)

    def step(self) -> None:
        self.fish = list(self.stock.agents)
        self.catch = 0
        self.agents.select(agent_type=Fisher).shuffle_do("step")
        self.stock.run(until=self.steps)
        self.datacollector.collect(self)
