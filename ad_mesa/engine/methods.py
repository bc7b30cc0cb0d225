"""The arrays of a model, laid out for whichever method is now the cheapest."""

import math
from typing import Any, NamedTuple

import numpy as np

from ad_mesa.engine import admitting, choosing, direct, indexes, thinning
from ad_mesa.engine.choosing import Options
from ad_mesa.engine.direct import RateCache, mesh
from ad_mesa.engine.direct.mesh import Mesh
from ad_mesa.engine.indexes.ancestry import NODE_TRAITS
from ad_mesa.engine.indexes.partition import NO_PARTITION
from ad_mesa.engine.reading import Reading
from ad_mesa.engine.simd.randomness import new_streams
from ad_mesa.engine.state import arrays, storage, tables
from ad_mesa.engine.state.arrays import State
from ad_mesa.engine.state.packed import Packed
from ad_mesa.engine.state.status import Status
from ad_mesa.engine.state.storage import Carried, Contents, carried_by, contents_of, slots_in
from ad_mesa.engine.thinning import SumGrids, Thinning
from ad_mesa.support.types import Floats


class Derived(NamedTuple):
    """What the sampler and the indexes must keep, if new arrays are to have the same future.

    Attributes:
        per_slot, listings: The sampler's rows and the grid's, with a column for each individual.
        mesh: The array of a mesh, if that is the sampler.
    """

    per_slot: np.ndarray
    listings: np.ndarray
    brackets: Floats
    mate_brackets: Floats
    mesh: Floats | None


class MethodLayer:
    """The first of the `Engine`'s three layers: a state, and the sampler that suits it."""

    def __init__(self, packed: Packed, options: Options, seed: int | list[int]):
        self.dimensions = packed.dimensions
        self.options = options
        self.packed = choosing.with_options(packed, options)
        self._set_streams(new_streams(seed))
        self._box = thinning.everywhere(packed)
        self._reading: Reading | None = None
        self._partition = NO_PARTITION
        self._grids: tuple[thinning.Box, SumGrids] | None = None  # the latest box's
        counters = np.zeros(1, tables.Counters.dtype)
        counters["window"], counters["fault_place"] = 1.0, tables.NONE
        state = storage.empty_state(packed, counters, self._rng)
        self._state = state._replace(nodes=np.zeros((0, NODE_TRAITS + max(self.dimensions))))
        self.counters = state.counters
        self._sampler: Thinning | RateCache | Mesh = direct.new_cache(state)

    def __getitem__(self, name: str) -> Any:
        """One of the `Counters`, as an int or a float."""
        return self.counters[name].item()

    @property
    def thinning(self) -> bool:
        """Whether thinning is now in use."""
        return isinstance(self._sampler, Thinning)

    @property
    def meshed(self) -> bool:
        """Whether a mesh now stands in for the rate cache."""
        return isinstance(self._sampler, Mesh)

    def _set_streams(self, streams: np.ndarray) -> None:
        self._rng = streams[:, 0].copy()
        channels = len(self.packed.channels)
        self._proposals = thinning.new_proposals(streams[:, 1:].flatten(), channels)

    def _streams(self) -> np.ndarray:
        lanes = self._proposals.streams.view(np.uint64).reshape(4, -1)
        return np.column_stack([self._rng, lanes])

    # Building the arrays

    def _lay_out(
        self, contents: Contents, thin: bool, carried: Carried, derived: Derived | None = None
    ) -> None:
        """Move everyone into new arrays. Without `derived`, the sampler starts anew."""
        state = storage.new_state(self.packed, contents.groups(len(self.dimensions)), thin, carried)
        metadata = arrays.aligned(state.settings[0]["capacity"], self.packed.schema.width)
        metadata[slots_in(state)] = contents.metadata
        state = state._replace(metadata=metadata, nodes=contents.nodes)
        state.counters["cursor"] = 0
        if thin:
            thinning.impose(self._box, state)
        if thin and self._box.sum_cells:
            state = thinning.with_sum_grids(state, self._sum_grids())
        partition = self._partition if thin else NO_PARTITION
        state = thinning.with_partition(state, storage.groups_in(state)[0], partition)
        if derived is None:
            state = indexes.built(state)
            sampler = self._new_sampler(state, thin)
        else:
            state.brackets[:] = derived.brackets
            state.mate_brackets[:] = derived.mate_brackets
            listings = _spread(derived.listings.astype(np.int32), state)
            state = indexes.built(state._replace(listings=listings))
            sampler = self._restored_sampler(state, thin, derived)
        self._proposals.marks[:] = 1  # the prefilter knew the places of the old arrays
        # One statement, so that Ctrl-C leaves either the old state or the new.
        vars(self).update(counters=state.counters, _state=state, _sampler=sampler, _reading=None)

    def _sum_grids(self) -> SumGrids:
        if self._grids is None or self._grids[0] is not self._box:
            edges, bounds, _, cells = self._box
            self._grids = self._box, thinning.sum_grids(self.packed, edges, bounds, cells)
        return self._grids[1]

    def _new_sampler(self, state: State, thin: bool) -> Thinning | RateCache | Mesh:
        counters = state.counters
        counters["tried"], counters["proposed"], counters["stale"] = 0, 0, not thin
        counters["credit"] = thinning.PATIENCE * choosing.allowance(state)
        counters["credited_events"] = counters["events"]
        counters["horizon"] = math.inf
        state.populations["load_total"] = state.populations["load_top"] = 0.0
        state.environment[arrays.LOW], state.environment[arrays.HIGH] = -math.inf, math.inf
        indexes.recompute_now(state)
        sampler: Thinning | RateCache
        if thin:
            if state.settings[0]["epoch"]:
                thinning.epochs.begin(state)
            sampler = Thinning(thinning.new_bins(state), self._proposals)
        else:
            sampler = direct.new_cache(state)
        counters["next_review"] = choosing.next_review(self.packed, self.options, state, sampler)
        return sampler

    def _restored_sampler(
        self, state: State, thin: bool, derived: Derived
    ) -> Thinning | RateCache | Mesh:
        if thin:
            if state.settings[0]["epoch"]:
                thinning.epochs.weigh_all(state)
            places = _spread(derived.per_slot.astype(np.int32), state)
            return Thinning(thinning.new_bins(state, places), self._proposals)
        sampler: RateCache | Mesh
        if derived.mesh is None:
            sampler = direct.new_cache(state)
        else:
            sampler = Mesh.of(mesh.with_room(derived.mesh), state)
        sampler.per_slot[:, slots_in(state)] = derived.per_slot
        return sampler

    def _derived(self) -> Derived:
        state = self._state
        slots = slots_in(state)
        listings = state.listings[:, slots] if state.listings.size else np.zeros((0, self["n"]))
        own_mesh = self._sampler.numbers if isinstance(self._sampler, Mesh) else None
        per_slot = self._sampler.per_slot[:, slots]
        return Derived(per_slot, listings, state.brackets, state.mate_brackets, own_mesh)

    def _make_room(self) -> None:
        state = self._state
        self._lay_out(contents_of(state), self.thinning, carried_by(state), self._derived())

    def _switch(self, thin: bool) -> None:
        self._lay_out(contents_of(self._state), thin, carried_by(self._state))

    def verify(self) -> None:
        """Rebuild each derived structure from the individuals, and compare. It changes nothing.

        It may cost O(N²).

        Raises:
            InvariantError: One of them differs. The message says which.
        """
        admitting.verify(self.packed, self._state)
        indexes.verify(self._state)
        self._sampler.verify(self.packed, self._state)

    # Choosing the method

    @property
    def _may_thin(self) -> bool:
        return choosing.may_thin(self.packed, self.options)

    @property
    def _may_mesh(self) -> bool:
        return choosing.may_mesh(self.packed, self.options)

    def _schedule_review(self) -> None:
        events = choosing.next_review(self.packed, self.options, self._state, self._sampler)
        self.counters["next_review"] = events

    def _fit_mesh(self, hint: float) -> None:
        if fitted := mesh.fitted(self.packed, self._state, hint):
            self.counters["credit"] = thinning.PATIENCE
            self._sampler = fitted
            self._reading = None
        elif self["n"] >= mesh.FEWEST:
            self.counters["fallbacks"] += 1
        self._schedule_review()

    def _review_mesh(self) -> None:
        if not isinstance(self._sampler, Mesh):
            self._fit_mesh(0.0)
            return
        numbers = self._sampler.numbers
        has_served = mesh.has_served(numbers, self._state)
        self.counters["fallbacks"] += not has_served
        self._switch(thin=False)
        if has_served:
            self.counters["fallbacks"] = 0
            self._fit_mesh(numbers[mesh.layout.SPACING])

    def _review(self) -> None:
        """Derive the bounds again if that is due, and take the method that is now the cheaper."""
        if self._may_mesh:
            self._review_mesh()
            return
        state = self._state
        storage.update_ages(state)
        groups = storage.groups_in(state)
        if self.thinning:
            self._box = thinning.box_round(self.packed, groups)
        else:
            self._box = choosing.box_for_review(self.packed, state, self._box)
        partition = choosing.partition_for(self.packed, groups[0], self._box, self._partition)
        has_new_partition = not np.array_equal(partition.numbers, self._partition)
        self._partition = partition.numbers
        thin = not self._box.obstacle
        if not self.thinning:
            thin = choosing.is_thinning_cheaper(state, self._box, partition)
        if thin != self.thinning or (thin and (has_new_partition or self._box.sum_cells)):
            self._switch(thin)
            return
        if thin:  # the batch and the brackets were made for the old bounds
            thinning.impose(self._box, state)
            self.counters[["tried", "next_recompute"]] = self["proposed"], 0
        self._schedule_review()

    def _fall_back(self, status: Status) -> None:
        """Take up the direct method, since thinning has wasted too much or has no bound for now."""
        # A review cannot foresee what factors and distances will waste, so it is put off.
        has_factors = self.packed.channels["address"].any()
        self.counters["fallbacks"] += has_factors or self.packed.resolved.state_layout.axes > 0
        if status == Status.UNBOUNDED:
            reason = (
                f"{self.packed.rate_name(self['fault_rate'])} has no bound, or has a term that may "
                "be negative. Cap it, as in min(rate, 100), and keep each term at 0 or above"
            )
            self._box = self._box._replace(obstacle=reason)
        self._switch(thin=False)


def _spread(rows: np.ndarray, state: State) -> np.ndarray:
    """From a column for each individual to a column for each slot."""
    result = np.zeros((len(rows), state.settings[0]["capacity"]), rows.dtype)
    result[:, slots_in(state)] = rows
    return result
