"""The arrays of a community, laid out for whichever method is now the cheapest."""

import math
from typing import Any

import numpy as np

from ad_mesa.engine import choosing, direct, thinning, verification
from ad_mesa.engine.choosing import Options
from ad_mesa.engine.direct import mesh
from ad_mesa.engine.environment import brackets
from ad_mesa.engine.indexes import age_order, ancestry
from ad_mesa.engine.reading import Reading
from ad_mesa.engine.simd.randomness import new_streams
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state import storage
from ad_mesa.engine.state.layout import Packed, State, Status
from ad_mesa.engine.state.storage import (
    Carried,
    Contents,
    carried_by,
    contents_of,
    groups_in,
    slots_in,
)
from ad_mesa.support.types import Floats


class Arrays:
    """A state, with the bins, the rate cache or the mesh that its method needs."""

    def __init__(self, packed: Packed, options: Options, seed: Any):
        self.dimensions = packed.dimensions
        self.options = options
        self.packed = choosing.with_options(packed, options)
        self._set_streams(new_streams(seed))
        self._box = thinning.everywhere(packed)
        self._reading: Reading | None = None
        self._partition = thinning.Partition().numbers
        # These are set by `_lay_out`. The index is the bins under thinning, and else the cache.
        self.tally: np.ndarray
        self._state: State
        self._index: Any
        self._mesh: Floats
        self.thinning = False
        tally = np.zeros(1, lay.TALLY)
        tally[["window", "fault_slot"]] = 1.0, lay.NONE
        individuals = np.zeros((0, packed.rules[0]["width"]))
        nodes = np.zeros((0, lay.NODE_TRAITS + max(self.dimensions)))
        nobody = Contents(individuals, np.zeros((0, packed.rules[0]["metadata"])), nodes)
        self._lay_out(nobody, False, Carried(tally, packed.populations, packed.world, self._rng))

    def __getitem__(self, name: str) -> Any:
        """One of the counters in `layout.TALLY`."""
        return self.tally[name].item()

    def _set_streams(self, streams: np.ndarray) -> None:
        self._rng = streams[:, 0].copy()
        self._proposals = thinning.new_proposals(
            streams[:, 1:].flatten(), len(self.packed.channels)
        )

    def _streams(self) -> np.ndarray:
        lanes = self._proposals.streams.view(np.uint64).reshape(4, -1)
        return np.column_stack([self._rng, lanes])

    # Building the arrays

    def _lay_out(self, contents: Contents, thin: bool, carried: Carried, kept: Any = None) -> None:
        """Move everyone into new arrays. `kept` carries over the cache or bins, hull and mesh."""
        individuals, metadata, nodes = contents
        state = storage.new_state(self.packed, contents.groups(len(self.dimensions)), thin, carried)
        room = np.zeros(state.rules[0][["capacity", "metadata"]].tolist())
        state = state._replace(metadata=room, nodes=nodes)
        slots = slots_in(state)
        state.metadata[slots] = metadata
        state = state._replace(heaps=age_order.new_heaps(state))
        if self.options.ancestry:
            nodes, state.metadata[slots, lay.NODE] = ancestry.pruned(nodes, metadata[:, lay.NODE])
            state = state._replace(nodes=np.pad(nodes, [(0, 8 * len(individuals) + 2**14), (0, 0)]))
            state.rules["node_room"] = len(state.nodes)
        tally = state.tally
        tally[["node_count", "cursor"]] = len(nodes), 0
        if thin:
            thinning.impose(self._box, state)
        partition = self._partition if thin else thinning.Partition().numbers
        state = thinning.with_partition(state, groups_in(state)[0], partition)
        own_mesh = mesh.NO_MESH
        if kept is None:
            index = thinning.new_bins(state) if thin else direct.new_cache(state)
            self._begin_afresh(state, thin)
        else:
            columns, state.hull[:], own_mesh = kept
            own_mesh = mesh.with_room(own_mesh)
            state.rules["meshed"] = len(own_mesh) > 1
            shape = len(columns), state.rules[0]["capacity"]
            index = np.zeros(shape, np.int32) if thin else direct.new_cache(state)
            index[:, slots] = columns
            index = thinning.new_bins(state, index) if thin else index
        self._proposals.marks[:] = 1  # the sieve knew the places of the old arrays
        # One statement, so that Ctrl-C leaves either the old state or the new.
        vars(self).update(
            tally=tally, _state=state, _index=index, _mesh=own_mesh, thinning=thin, _reading=None
        )

    def _begin_afresh(self, state: State, thin: bool) -> None:
        tally = state.tally
        tally[["tried", "proposed", "stale"]] = 0, 0, not thin
        tally["credit"] = thinning.PATIENCE * choosing.allowance(state)
        tally["settled"] = tally["events"]
        tally["horizon"] = math.inf
        tally["review"] = choosing.next_review(self.packed, self.options, state, thin)
        state.populations[["load_total", "load_top"]] = 0.0, 0.0
        state.world[[lay.LOW, lay.HIGH]] = [[-math.inf], [math.inf]]
        brackets.count_afresh(state)

    def _switch(self, thin: bool) -> None:
        self._lay_out(contents_of(self._state), thin, carried_by(self._state))

    def _kept(self) -> tuple[np.ndarray, Floats, Floats]:
        columns = self._index.place if self.thinning else self._index
        return columns[:, slots_in(self._state)], self._state.hull, self._mesh

    def verify(self) -> None:
        """Rebuild each derived structure from the individuals, and compare. It changes nothing.

        It may cost O(N²).

        Raises:
            InvariantError: One of them differs. The message says which.
        """
        state = self._state
        verification.verify_individuals(self.packed, state)
        verification.verify_sums(self.packed, state)
        verification.verify_age_order(state)
        verification.verify_suitors(state)
        verification.verify_ancestry(state)
        if self.thinning:
            verification.verify_bins(state, self._index, self._proposals)
            verification.verify_grid(state, self._index)
            verification.verify_bounds(state)
        elif self.meshed:
            verification.verify_mesh(state, self._mesh, self._index[0])
        else:
            verification.verify_cache(self.packed, state, self._index)

    # Choosing the method

    @property
    def _may_thin(self) -> bool:
        return choosing.may_thin(self.packed, self.options)

    @property
    def _may_mesh(self) -> bool:
        return choosing.may_mesh(self.packed, self.options)

    @property
    def meshed(self) -> bool:
        """Whether a mesh now stands in for the rate cache."""
        return bool(self._state.rules[0]["meshed"])

    def _fit_mesh(self, hint: float) -> None:
        state = self._state
        self._mesh = mesh.fitted(self.packed, state, self._index[0], hint)
        if len(self._mesh) > 1:
            self.tally[["stale", "credit"]] = True, thinning.PATIENCE
            state.rules["meshed"] = True
        elif self["n"] >= mesh.FEWEST:
            self.tally["retreats"] += 1
        self.tally["review"] = choosing.next_review(self.packed, self.options, state, False)

    def _review_mesh(self) -> None:
        if not self.meshed:
            self._fit_mesh(0.0)
            return
        spacing = self._mesh[mesh.SPACING]
        has_served = mesh.has_served(self._mesh, self._state)
        self.tally["retreats"] += not has_served
        self._switch(thin=False)
        if has_served:
            self.tally["retreats"] = 0
            self._fit_mesh(spacing)

    def _review(self) -> None:
        """Derive the bounds again if that is due, and take the method that is now the cheaper."""
        if self._may_mesh:
            self._review_mesh()
            return
        state = self._state
        storage.set_ages(state)
        groups = groups_in(state)
        if self.thinning:
            self._box = thinning.box_round(self.packed, groups)
        else:
            self._box = choosing.box_for_review(self.packed, state, self._box)
        partition = choosing.partition_for(self.packed, groups[0], self._box, self._partition)
        is_recut = not np.array_equal(partition.numbers, self._partition)
        self._partition = partition.numbers
        thin = not self._box.obstacle
        if not self.thinning:
            thin = choosing.is_thinning_cheaper(state, self._box, partition)
        if thin != self.thinning or (thin and is_recut):
            self._switch(thin)
            return
        if thin:
            thinning.impose(self._box, state)
            self.tally[["tried", "recount"]] = self["proposed"], 0  # they were for the old bounds
        self.tally["review"] = choosing.next_review(self.packed, self.options, state, thin)

    def _retreat(self, status: Status) -> None:
        """Thinning has wasted too much, or has no bound for now."""
        self.tally["retreats"] += (
            self.packed.channels["address"].any() or self.packed.resolved.body.axes > 0
        )
        if status == Status.UNBOUNDED:
            title = self.packed.resolved.rates[self["fault_part"]].title
            reason = f"{title} has no bound, or has a term that may be negative"
            self._box = self._box._replace(obstacle=reason)
        self._switch(thin=False)
