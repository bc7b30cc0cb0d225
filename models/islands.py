"""Several populations on a Mesa network."""

from typing import Annotated, Unpack

import mesa
import networkx as nx
import numpy as np
from mesa.discrete_space import Network

import ad_mesa as ad
from ad_mesa import Parameter


class Islander(ad.Individual):
    """An individual that is born on its parent's island."""

    inherited = ("cell",)


class Islands(mesa.Model):
    """Each island of a chain favours another trait, and migration works against adapting to it.

    Question: when does migration prevent local adaptation?
    Source: the balance of migration and selection, as in Meszéna, Czibula and Geritz 1997.
    Known result: with little migration each island reaches its own optimum, from −1 to 1; with
    much, one generalist near 0 lives on them all.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.models.Islands(islands=3, rng=1)
        >>> [population.size for population in model.populations.values()]
        [99, 99, 99]
    """

    default_until = 400.0
    trait_range = (-2, 2)

    def __init__(
        self,
        islands: Annotated[
            int, Parameter("Islands", 2, 8, "The length of the chain", limit=1000)
        ] = 3,
        migration: Annotated[
            float, Parameter("Migration", 0, 1, "The chance of moving next door in a step")
        ] = 0.002,
        rng: int | np.random.Generator | None = None,
        scenario: object = None,  # unused, but Mesa 3.5's SolaraViz passes one
        **kwargs: Unpack[ad.EventScheduler.Options],
    ):
        super().__init__(rng=rng)
        self.migration = migration
        self.populations = {}
        self.network = Network(nx.path_graph(islands), random=self.random)
        for cell, optimum in zip(self.network, np.linspace(-1, 1, islands), strict=True):
            ecology = ad.Ecology(
                competition=ad.GaussianKernel(sigma=5.0),
                capacity=ad.GaussianCapacity(k0=150, sigma=1.0, optimum=optimum),
                mutation=ad.GaussianMutation(sigma=0.015),
            )
            population = ad.EventScheduler(self, ecology, [0] * 99, agent_type=Islander, **kwargs)
            population.agents.set("cell", cell)
            self.populations[cell.coordinate] = population
        self.datacollector = ad.Recorder(self)
        self.datacollector.collect(self)

    def step(self) -> None:
        for agent in self.agents.select(lambda _: self.random.random() < self.migration):
            agent.cell = agent.cell.neighborhood.select_random_cell()
            self.populations[agent.cell.coordinate].adopt(agent)
        for population in self.populations.values():
            population.run(until=self.steps)
        self.datacollector.collect(self)
