"""Edits to individuals, which wait here so that any number of them cost the engine one rebuild."""

import bisect

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.engine import Engine, Living, QuickCheck
from ad_mesa.engine.state import schema
from ad_mesa.simulation import individual
from ad_mesa.simulation.individual import Individual
from ad_mesa.support.types import Floats


class Edits:
    """What has been done to one engine's individuals since it last looked.

    Attributes:
        agents: By id, those that have changed or joined; None for those that have left.
        metadata: By id, rows whose editable columns are to replace the engine's.
        changes_members: Whether any have joined or left.
    """

    def __init__(self, engine: Engine):
        self._engine = engine
        self.agents: dict[int, Individual | None] = {}
        self.metadata: dict[int, Floats] = {}
        self.changes_members = False
        self._checks: dict[int, QuickCheck] = {}  # by population
        self._positions: tuple[Living, Floats] | None = None

    def __getstate__(self) -> dict:
        return {**vars(self), "_checks": {}, "_positions": None}

    def passes(self, population_index: int, traits: list[float], position: ArrayLike) -> bool:
        """Whether an individual could surely have these traits and this position."""
        check = self._checks.get(population_index)
        if check is None or check.packed is not self._engine.packed:
            check = self._checks[population_index] = QuickCheck(
                self._engine.packed, population_index
            )
        return check.passes(traits, position)

    def _row_of(self, identity: int) -> int:
        return bisect.bisect_left(self._engine.reading.living.metadata[:, schema.ID], identity)

    def move(self, identity: int, agent: Individual, position: list[float]) -> None:
        """Note a position that has been checked."""
        if identity not in self.metadata:
            self.metadata[identity] = self.metadata_of(identity)
        self.metadata[identity][schema.POSITION : schema.POSITION + len(position)] = position
        self.agents[identity] = agent
        if self._positions and not self.changes_members:
            living, table = self._positions
            if living is self._engine.reading.living:
                table[self._row_of(identity), : len(position)] = position

    def positions(self) -> tuple[Living, Floats]:
        """The engine's individuals, none of which has joined or left, and their positions now."""
        living = self._engine.reading.living
        if self._positions is None or self._positions[0] is not living:
            table = living.positions.copy()
            for identity, metadata in self.metadata.items():
                table[self._row_of(identity)] = metadata[schema.POSITION : schema.BASE_WIDTH]
            self._positions = living, table
        return self._positions

    def clear(self) -> None:
        """Forget all the edits."""
        self.agents.clear()
        self.metadata.clear()
        self.changes_members = False
        self._positions = None

    def metadata_of(self, identity: int) -> Floats:
        """A copy of a living individual's metadata, whose editable columns are up to date."""
        if identity in self.metadata:
            return self.metadata[identity].copy()
        return self._engine.reading.living.metadata[self._row_of(identity)].copy()

    def apply(self) -> None:
        """Put all the edits into effect."""
        if not self.agents:
            return
        traits, metadata, _ = self._engine.reading.living
        present = {key: agent for key, agent in self.agents.items() if agent is not None}
        added = np.full((len(present), traits.shape[1]), np.nan)
        for row, agent in zip(added, present.values(), strict=True):
            row[: len(agent.traits)] = agent.traits
        stay = ~np.isin(metadata[:, schema.ID], list(self.agents))
        metadata = np.vstack([metadata[stay], self._metadata_for(present, metadata)])
        traits = np.vstack([traits[stay], added])
        order = np.argsort(metadata[:, schema.ID])
        self._engine.reset(traits[order], metadata[order])
        self.clear()

    def _metadata_for(self, present: dict[int, Individual], before: Floats) -> Floats:
        engine = self._engine
        resolved = engine.packed.resolved
        agents = present.values()
        values: dict[int, ArrayLike] = {
            schema.PARENT: [agent.parent_id or -1 for agent in agents],
            schema.BORN: [agent.birth_time for agent in agents],
            schema.POPULATION_INDEX: [individual.population_index_of(agent) for agent in agents],
        }
        metadata = engine.packed.schema.founded(list(present), values)
        ids = before[:, schema.ID], metadata[:, schema.ID]
        _, old, new = np.intersect1d(*ids, return_indices=True)
        species = np.array([member.species for member in resolved.members])
        was = species[before[old, schema.POPULATION_INDEX].astype(int)]
        is_kin = was == species[metadata[new, schema.POPULATION_INDEX].astype(int)]
        # An individual that has been moved to another species founds a new lineage.
        metadata[new[is_kin], schema.NODE] = before[old[is_kin], schema.NODE]
        editable = engine.packed.schema.editable
        metadata[np.ix_(new, editable)] = before[np.ix_(old, editable)]
        for row, identity in zip(metadata, present, strict=True):
            if identity in self.metadata:
                row[editable] = self.metadata[identity][editable]
        if resolved.state_layout.has_age:  # one that was adopted may come from a later clock
            metadata[:, schema.BORN] = np.minimum(metadata[:, schema.BORN], engine["time"])
        return metadata
