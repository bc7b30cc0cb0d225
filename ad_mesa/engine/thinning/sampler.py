"""Thinning's sampler. It keeps the bins up to date, and ends a batch that no longer fits."""

from typing import NamedTuple

import numpy as np

from ad_mesa.engine.environment import brackets
from ad_mesa.engine.events.fields import user_kernel
from ad_mesa.engine.indexes import partition
from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.pointers import at, record
from ad_mesa.engine.state import arrays, schema, tables
from ad_mesa.engine.state.arrays import State, StateView, fields_at, population_at, rows_in, view_of
from ad_mesa.engine.state.invariants import require
from ad_mesa.engine.state.packed import Packed
from ad_mesa.engine.state.status import Status
from ad_mesa.engine.state.storage import groups_in
from ad_mesa.engine.state.tables import PopulationRecord
from ad_mesa.engine.thinning import bins, epochs, prefilter
from ad_mesa.engine.thinning.batch import Proposals
from ad_mesa.engine.thinning.bins import KEYS, Bins


@inner
def _audit(state: StateView, population: PopulationRecord, focal: int, place: int) -> None:
    """Check a slot's kernels against their bounds, with one partner each.

    A bound that is far too low would seldom be proposed, and so seldom be caught otherwise.
    """
    never_inline()
    for index in rows_in(population.kernels):
        kernel = record(state.kernels, index)
        others = population_at(state, kernel.over)
        if kernel.kind == tables.USER and others.n:
            partner = others.first + place % others.n
            if partner != focal:  # any age that a kernel last read lies within the box
                user_kernel(state, index, fields_at(state, partner), fields_at(state, focal))


@entry
def audit(buffers: State, population_index: int, first: int, stop: int, partners: int) -> None:
    """Check the kernels' bounds between some of a population and evenly spread others."""
    state = view_of(buffers)
    population = population_at(state, population_index)
    for place in range(first, stop):
        for k in range(partners):
            other = place + 1 + k * (population.n - 1) // partners
            _audit(state, population, population.first + place, other)


@inline
def _check_bounds(state: StateView, population: PopulationRecord, slot: int) -> None:
    """See that the bounds cover a newcomer. One in 16 is audited, with its parent or its elder."""
    counters = state.counters
    if population.watched and not brackets.is_within(state, population, state.staged):
        brackets.widen(state, population, state.staged)
    elif counters.events & 15 == 15 and state.settings.audited:
        parent = counters.focal_slot - population_at(state, counters.focal_population).first
        elder = max(population.n - 1, 0)
        _audit(state, population, slot, elder if counters.events & 16 else parent)


class Thinning(NamedTuple):
    """The bins, and the batch of proposals that was planned on them. See `primitives.Sampler`."""

    bins: Bins
    proposals: Proposals

    @inline
    def on_insert(self, state: StateView, population: PopulationRecord, slot: int) -> None:
        """Put the staged individual into its bins."""
        individual = state.staged
        if state.features.cells and state.settings.partition:
            envelope = partition.cell_and_envelope(state, individual)[1]
            weight = individual[schema.INVERSE_CAPACITY] * envelope
            individual[schema.COMPETITION_WEIGHT] = weight
            fields_at(state, slot)[schema.COMPETITION_WEIGHT] = weight
        is_outgrown = population.n >= population.planned_size
        for index in rows_in(population.binned):
            short_loop()
            channel = record(state.channels, index)
            if state.features.community and channel.own_bound.stop:
                epochs.weigh(state, channel, individual)
                fields_at(state, slot)[channel.field] = individual[channel.field]
            if channel.varies:
                key = index * KEYS + bins.bin_of(self.bins, individual[channel.field])
                count = at(self.bins.counts, 0)[key]
                is_outgrown |= (count == 0) | (count == at(self.proposals.planned, 0)[key])
                if bins.insert(self.bins, index, channel.row, slot, individual[channel.field]):
                    state.monitor.needs_room = True
        if state.features.cells:
            is_outgrown |= population.fullest_cell > population.planned_cell
            if prefilter.is_used(state):
                prefilter.mark_change(state, self.bins, self.proposals, slot, slot)
        if is_outgrown:
            brackets.end_batch(state)
        _check_bounds(state, population, slot)

    @inline
    def on_remove(self, state: StateView, population: PopulationRecord, slot: int) -> None:
        """Take an individual out of its bins."""
        last = arrays.next_slot(state, population)
        if state.features.cells and prefilter.is_used(state):
            prefilter.mark_change(state, self.bins, self.proposals, slot, last)
        for index in rows_in(population.binned):
            short_loop()
            channel = record(state.channels, index)
            if channel.varies:
                weight = fields_at(state, slot)[channel.field]
                last_weight = fields_at(state, last)[channel.field]
                bins.remove(self.bins, index, channel.row, slot, weight, last, last_weight)

    @inline
    def after_remove(self, state: StateView, population: PopulationRecord, slot: int) -> None:
        """Halt the run if nobody is left."""
        if state.counters.n == 0:
            state.counters.halted = Status.EXTINCT

    @property
    def per_slot(self) -> np.ndarray:
        """Each slot's place within its bins."""
        return self.bins.place

    def verify(self, packed: Packed, state: State) -> None:
        """The bins are right; and while proposals are left, all that they rest on still holds."""
        bins.verify(state, self.bins)
        if state.settings[0]["epoch"]:
            weighed = state._replace(fields=state.fields.copy(), intervals=state.intervals.copy())
            epochs.weigh_all(weighed)
            require(
                weighed.fields.tobytes() == state.fields.tobytes(), "the weights are the epoch's"
            )
        if state.counters[0]["tried"] == state.counters[0]["proposed"]:
            return
        populations = state.populations
        planned = self.proposals.planned.reshape(self.bins.counts.shape)
        require(self.bins.counts <= planned, "the batch has a place for everyone in a bin")
        require(populations["n"] <= populations["planned_size"], "the batch has a place for all")
        is_covered = populations["fullest_cell"] <= populations["planned_cell"]
        require(is_covered, "the batch covers the fullest cell")
        sums = slice(1 + state.settings[0]["resources"], state.settings[0]["values"])
        low, value, high = state.environment[[arrays.LOW, arrays.VALUE, arrays.HIGH], sums]
        require((low <= value) & (value <= high), "each sum lies within its bracket")
        for index, fields in enumerate(groups_in(state)):
            population = populations[index]
            traits = list(range(schema.TRAITS, schema.TRAITS + population["d"]))
            boxed = traits if population["watched"] else []  # no bound depends on any other's
            bracketed = state.numbers[slice(*population["bracketed"])].astype(int).tolist()
            # The planner takes the earliest birth from the order of age, and not from the bracket.
            bracketed = [k for k in bracketed if k != population["born"]]
            for (low, high), columns, name in (
                (state.box[index], boxed, "box"),
                (state.brackets[index], bracketed, "bracket"),
            ):
                is_outside = (fields < low) | (fields > high)
                require(~is_outside[:, columns], f"everyone lies within the {name}")
