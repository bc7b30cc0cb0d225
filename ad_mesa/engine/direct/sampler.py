"""The rate cache as a sampler for the direct loop."""

from typing import NamedTuple

import numpy as np

from ad_mesa.engine.direct import cache, selection
from ad_mesa.engine.simd.jit import inline
from ad_mesa.engine.simd.pointers import at
from ad_mesa.engine.state import schema, tables
from ad_mesa.engine.state.arrays import State, StateView, aligned, fetch
from ad_mesa.engine.state.invariants import require_equal
from ad_mesa.engine.state.packed import Packed
from ad_mesa.engine.state.status import Status
from ad_mesa.engine.state.storage import carried_by, groups_in, new_state
from ad_mesa.engine.state.tables import PopulationRecord, RateRecord
from ad_mesa.support.types import Floats

_ERROR = 1e-9  # the relative error that `verify` allows. The cache keeps its own far below it.


class RateCache(NamedTuple):
    """Every individual's kernel sums and rates. See `primitives.Sampler`.

    The direct loop needs three more methods of a sampler: `catch_up`, `update_totals` and `choose`.
    """

    per_slot: Floats

    @inline
    def on_insert(self, state: StateView, population: PopulationRecord, slot: int) -> None:
        """Add the staged individual to everyone's sums, and make its own."""
        cache.add_staged(state, at(self.per_slot, 0), population)

    @inline
    def on_remove(self, state: StateView, population: PopulationRecord, slot: int) -> None:
        """Stage the individual, since its terms can be subtracted only when it has gone."""
        fetch(state, slot, state.staged, schema.TRAITS, population.fields)

    @inline
    def after_remove(self, state: StateView, population: PopulationRecord, slot: int) -> None:
        """Take the staged individual out of everyone's sums."""
        cache.subtract_staged(state, at(self.per_slot, 0), population, slot - population.first)

    @inline
    def catch_up(self, state: StateView, budget: int) -> int:
        """Do any work that must precede the next event. Returns OK, or why the loop must return."""
        if state.counters.stale:
            cache.refresh(state, at(self.per_slot, 0), budget)
        return Status.PAUSED if state.counters.stale and not state.counters.halted else Status.OK

    @inline
    def update_totals(self, state: StateView) -> float:
        """Set the total of each rate, and return their sum."""
        return selection.update_totals(state, at(self.per_slot, 0))

    @inline
    def choose(self, state: StateView, rate: RateRecord) -> int:
        """The place, in its population, of the individual that an event of this rate happens to."""
        if rate.kind == tables.DEATH_RATE:
            return selection.choose_victim(state, at(self.per_slot, 0), rate)
        return selection.choose_focal(state, at(self.per_slot, 0), rate)

    def verify(self, packed: Packed, state: State) -> None:
        """Each cached kernel sum is what a fresh sum gives, and so are the totals that follow."""
        if state.counters[0]["stale"]:
            return
        fresh = new_state(packed, groups_in(state), False, carried_by(state))
        spare = new_cache(fresh).per_slot
        for index in np.unique(state.kernels["group"]["start"]).tolist():
            kernel = state.kernels[index]
            population = state.populations[kernel["population"]]
            first, n = population[["first", "n"]].tolist()
            sums = np.zeros(n)
            with packed.guard():
                cache.densities_of(fresh, spare, index, np.arange(n), sums)
            rows = self.per_slot[kernel["cache_row"] :, first : first + n]
            subject = f"The cached sums of {packed.kernel_sources[index].title}"
            require_equal(rows[cache.DENSITY], sums, subject, _ERROR * abs(sums))
            if kernel["sum_field"]:  # a rate reads the sum itself, and not its load
                continue
            loads = sums * groups_in(state)[kernel["population"]][:, schema.INVERSE_CAPACITY]
            require_equal(rows[cache.LOAD], loads, f"{subject} over capacity", _ERROR * abs(loads))
            if index == population["competition"] and n:
                error = _ERROR * abs(loads).sum()
                require_equal(population["load_total"], loads.sum(), "The total load", error)
                require_equal(population["load_top"], max(loads.max(), 0), "The top load", error)


def new_cache(state: State) -> RateCache:
    """A cache whose every sum is stale."""
    settings = state.settings[0]
    rows = aligned(settings["cache_rows"] + 1, settings["capacity"])[:-1]  # a vector may overrun
    for kernel in state.kernels:
        first, capacity = state.populations[["first", "capacity"]][kernel["population"]]
        rows[kernel["cache_row"] + cache.ERROR_BOUND, first : first + capacity] = np.inf
    return RateCache(rows)
