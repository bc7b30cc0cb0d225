"""Edits to individuals, which wait here so that any number of them cost the engine one rebuild."""

import bisect

import numpy as np

from ad_mesa.engine import Engine
from ad_mesa.engine.state import layout as lay
from ad_mesa.simulation import individual
from ad_mesa.simulation.columns import new_metadata
from ad_mesa.simulation.individual import Individual
from ad_mesa.support.types import Floats


class Edits:
    """What has been done to one engine's individuals since it last looked.

    Attributes:
        agents: By id, those that have changed or joined; None for those that have left.
        lives: By id, rows of life whose columns from PLACE on are to replace the engine's.
    """

    def __init__(self, engine: Engine):
        self._engine = engine
        self.agents: dict[int, Individual | None] = {}
        self.lives: dict[int, Floats] = {}

    def clear(self) -> None:
        """Forget them all."""
        self.agents.clear()
        self.lives.clear()

    def metadata_of(self, identity: int) -> Floats:
        """A copy of a living individual's row of life, which is up to date from PLACE on."""
        if identity in self.lives:
            return self.lives[identity].copy()
        metadata = self._engine.reading.living.metadata
        return metadata[bisect.bisect_left(metadata[:, lay.ID], identity)].copy()

    def apply(self) -> None:
        """Put them into effect."""
        if not self.agents:
            return
        traits, metadata, _ = self._engine.reading.living
        present = {key: agent for key, agent in self.agents.items() if agent is not None}
        added = np.full((len(present), traits.shape[1]), np.nan)
        for row, agent in zip(added, present.values(), strict=True):
            row[: len(agent.traits)] = agent.traits
        stay = ~np.isin(metadata[:, lay.ID], list(self.agents))
        metadata = np.vstack([metadata[stay], self._metadata_for(present, metadata)])
        traits = np.vstack([traits[stay], added])
        order = np.argsort(metadata[:, lay.ID])
        self._engine.reset(traits[order], metadata[order])
        self.clear()

    def _metadata_for(self, present: dict[int, Individual], before: Floats) -> Floats:
        engine = self._engine
        resolved = engine.packed.resolved
        metadata = new_metadata(
            engine,
            list(present),
            [agent.parent_id or -1 for agent in present.values()],
            [agent.birth_time for agent in present.values()],
            [individual.population_index_of(agent) for agent in present.values()],
        )
        _, old, new = np.intersect1d(before[:, lay.ID], metadata[:, lay.ID], return_indices=True)
        species = np.array([member.species for member in resolved.members])
        was = species[before[old, lay.POPULATION_INDEX].astype(int)]
        is_kin = was == species[metadata[new, lay.POPULATION_INDEX].astype(int)]
        metadata[new[is_kin], lay.NODE] = before[old[is_kin], lay.NODE]
        metadata[new, lay.PLACE :] = before[old, lay.PLACE :]
        for row, identity in zip(metadata, present, strict=True):
            row[lay.PLACE :] = self.lives.get(identity, row)[lay.PLACE :]
        if resolved.body.has_age:  # one that was adopted may come from a clock that is ahead
            metadata[:, lay.BORN] = np.minimum(metadata[:, lay.BORN], engine["time"])
        return metadata
