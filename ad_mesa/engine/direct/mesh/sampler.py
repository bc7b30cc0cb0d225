"""The mesh as a sampler for the direct loop."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from ad_mesa.engine.direct.mesh import btree, layout, rates, search
from ad_mesa.engine.simd.jit import inline
from ad_mesa.engine.simd.lanes import WIDTH
from ad_mesa.engine.simd.pointers import at
from ad_mesa.engine.state import schema, tables
from ad_mesa.engine.state.arrays import State, StateView, fetch
from ad_mesa.engine.state.invariants import require, require_equal
from ad_mesa.engine.state.packed import Packed
from ad_mesa.engine.state.status import Pending, Status
from ad_mesa.engine.state.storage import groups_in
from ad_mesa.engine.state.tables import PopulationRecord, RateRecord
from ad_mesa.support.types import Floats

_ERROR = 1e-9  # the relative error that `verify` allows. The mesh keeps its own far below it.
_AT_A_TIME = 1024  # individuals, whose terms at all the nodes `verify` holds at once


class Mesh(NamedTuple):
    """The rates at the nodes, and the individuals between them. Its methods are `RateCache`'s.

    Attributes:
        numbers: The one array that `layout` describes.
        per_slot: One row, with each slot's entry in a leaf of a B-tree.
        stacks: Work space for `search`.
    """

    numbers: Floats
    per_slot: Floats
    stacks: Floats

    @classmethod
    def of(cls, numbers: Floats, state: State) -> "Mesh":
        """A mesh on this array, with room for the state's slots but with no entries yet."""
        capacity = state.settings[0]["capacity"]
        return cls(numbers, np.zeros((1, capacity)), np.empty((search.STACKS, capacity)))

    @inline
    def on_insert(self, state: StateView, population: PopulationRecord, slot: int) -> None:
        """Add the staged individual's terms to the nodes, and list it in its cell."""
        mesh = at(self.numbers, 0)
        rates.add_staged(state, mesh, at(self.per_slot, 0), slot)
        if not layout.has_room(mesh, len(self.numbers)):
            state.monitor.needs_room = True

    @inline
    def on_remove(self, state: StateView, population: PopulationRecord, slot: int) -> None:
        """Stage the individual, since its terms can be subtracted only when it has gone."""
        fetch(state, slot, state.staged, schema.TRAITS, population.fields)

    @inline
    def after_remove(self, state: StateView, population: PopulationRecord, slot: int) -> None:
        """Subtract the staged individual's terms, and take it out of its cell."""
        rates.subtract_staged(state, at(self.numbers, 0), at(self.per_slot, 0), slot)

    @inline
    def catch_up(self, state: StateView, budget: int) -> int:
        """Ask for a review if the mesh is spent."""
        is_due = self.numbers[layout.SPENT] and state.counters.pending == Pending.NOTHING
        return Status.NEEDS_REVIEW if is_due else Status.OK

    @inline
    def update_totals(self, state: StateView) -> float:
        """Set the total of each rate, and return their sum."""
        return rates.update_totals(state, at(self.numbers, 0))

    @inline
    def choose(self, state: StateView, rate: RateRecord) -> int:
        """The slot of the victim or of the parent."""
        if rate.kind == tables.DEATH_RATE:
            return search.choose_victim(state, at(self.stacks, 0), at(self.numbers, 0))
        return search.choose_parent(state, at(self.stacks, 0), at(self.numbers, 0))

    def verify(self, packed: Packed, state: State) -> None:
        """The nodes hold everyone's competition, and each cell's tree holds its individuals."""
        mesh = self.numbers
        if mesh[layout.SPENT]:
            return
        traits = groups_in(state)[0][:, schema.TRAITS].copy()
        positions = (traits - mesh[layout.ORIGIN]) / mesh[layout.SPACING]
        require((positions >= 0) & (positions < mesh[layout.CELLS]), "everyone lies on the mesh")
        cells = positions.astype(np.int64)
        offsets = positions - cells - 0.5
        trial = state._replace(scratch=state.scratch.copy())
        empty = layout.blank(mesh[layout.ORIGIN], mesh[layout.SPACING], int(mesh[layout.CELLS]))
        pieces = np.array_split(traits, 1 + len(traits) // _AT_A_TIME)
        loads = np.sum([rates.at_nodes(trial, empty, each)[2:].sum(axis=0) for each in pieces], 0)
        kept = layout.row_in(mesh, layout.LOAD) + layout.row_in(mesh, layout.LOAD_ERROR)
        error = _ERROR * (abs(loads) + abs(loads).mean())
        require_equal(kept, loads, "The loads at the nodes", error)
        shares = np.zeros(len(loads))
        weights = polynomial.polyval(offsets, layout.BASIS.T)
        np.add.at(shares, cells + np.arange(WIDTH)[:, None], weights)
        kept = layout.row_in(mesh, layout.SHARE)
        require_equal(kept, shares, "The nodes' shares", _ERROR * len(traits))
        btree.verify(mesh, self.per_slot[0], cells, offsets)
