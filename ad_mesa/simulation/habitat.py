"""A view of a scheduler's individuals as a Mesa `ContinuousSpace`."""

import mesa
import numpy as np
from mesa.experimental.continuous_space import ContinuousSpace

from ad_mesa.engine import Living
from ad_mesa.simulation.individual import Individual
from ad_mesa.simulation.registry import AgentRegistry
from ad_mesa.support.types import Floats


class Habitat(ContinuousSpace):
    """A space that always holds the living individuals at their present positions, and no others.

    Mesa's spaces wrap either all axes or none. So if only one axis wraps, the distances that Mesa's
    methods measure do not wrap at all.
    """

    def __init__(self, registry: AgentRegistry):
        space = registry.engine.packed.resolved.state_layout.space
        assert space is not None
        self._registry = registry
        self._indexed: tuple[Living | None, dict[Individual, int]] = None, {}
        dimensions = [[0.0, length] for length in space.size]
        super().__init__(dimensions, torus=all(space.periods), random=registry.model.random)

    def __setattr__(self, name: str, value: object) -> None:
        # Mesa's __init__ assigns empty tables to the names that are computed below.
        if not isinstance(getattr(Habitat, name, None), property):
            super().__setattr__(name, value)

    @property
    def active_agents(self) -> list[Individual]:
        """The living individuals, in order of id."""
        return list(self._agent_to_index)

    @property
    def agent_positions(self) -> Floats:
        """The positions of `active_agents`, with shape (N, axes)."""
        return np.array(self._registry.living.positions[:, : self.ndims])

    _agent_positions = agent_positions

    # Mesa draws only rectangles, so a line is shown along the middle of a narrow strip.

    @property
    def height(self) -> float:
        """The length of the second axis, or the breadth of the strip in which a line is drawn."""
        return float(self.size[1] if self.ndims > 1 else self.size[0] / 10)

    @property
    def y_min(self) -> float:
        """The lower edge of a drawing."""
        return 0.0 if self.ndims > 1 else -self.height / 2

    @property
    def y_max(self) -> float:
        """The upper edge of a drawing."""
        return self.y_min + self.height

    @property
    def _agent_to_index(self) -> dict[Individual, int]:
        living = self._registry.living
        if self._indexed[0] is not living:
            agents = self._registry.complete()
            self._indexed = living, {agents[each]: k for k, each in enumerate(living.ids.tolist())}
        return self._indexed[1]

    def _add_agent(self, agent: mesa.Agent) -> int:
        raise TypeError(
            "This space holds a scheduler's individuals alone: use scheduler.add(traits, "
            "positions=...). Give other agents a ContinuousSpace of their own"
        )
