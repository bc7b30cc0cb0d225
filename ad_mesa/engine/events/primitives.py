"""Apply an event. Nothing else in compiled code changes who is in a population.

An event is a rate and a list of effects, as a jump is in JumpProcesses.jl (Zagatti et al. 2024).
Each effect asks for one primitive: to insert, to remove or to update an individual. An update
inserts a changed copy and removes the original, so indexes and samplers hear of only two changes.
"""

from typing import Protocol

import numpy as np

from ad_mesa.engine import indexes
from ad_mesa.engine.environment import resources
from ad_mesa.engine.events.effects import Primitive, stage
from ad_mesa.engine.simd.jit import inline
from ad_mesa.engine.simd.pointers import record
from ad_mesa.engine.state import arrays
from ad_mesa.engine.state.arrays import State, StateView, copy_fields, fields_at, next_slot
from ad_mesa.engine.state.packed import Packed
from ad_mesa.engine.state.status import Pending, Status
from ad_mesa.engine.state.tables import PopulationRecord


class Sampler(Protocol):
    """A structure from which a loop draws the next event. It hears of changes as an index does."""

    def on_insert(self, state: StateView, population: PopulationRecord, slot: int) -> None:
        """Take in the staged individual. It fills `slot`, but is not yet counted in `n`."""

    def on_remove(self, state: StateView, population: PopulationRecord, slot: int) -> None:
        """Take out the individual in `slot`, which is no longer counted in `n`.

        The population's last individual, now in its next slot, is about to move into `slot`.
        """

    def after_remove(self, state: StateView, population: PopulationRecord, slot: int) -> None:
        """Finish a removal, once that individual has moved."""

    def verify(self, packed: Packed, state: State) -> None:
        """Raise an `InvariantError` unless it agrees with the individuals' arrays."""

    @property
    def per_slot(self) -> np.ndarray:
        """The rows, with a column for each slot, from which it can be rebuilt exactly."""


@inline
def _insert(state: StateView, sampler: Sampler, population: PopulationRecord) -> None:
    """Add the staged individual, whose metadata are already in the population's next slot."""
    counters = state.counters
    slot = next_slot(state, population)
    copy_fields(state.staged, 1, fields_at(state, slot), state.field_stride, population.fields)
    indexes.on_insert(state, population, slot)
    sampler.on_insert(state, population, slot)
    population.n += 1
    counters.n += 1
    if population.n == population.capacity:
        state.monitor.needs_room = True


@inline
def _remove(state: StateView, sampler: Sampler, population: PopulationRecord, slot: int) -> None:
    """Remove an individual, and fill its slot with the population's last."""
    population.n -= 1
    state.counters.n -= 1
    indexes.on_remove(state, population, slot)
    sampler.on_remove(state, population, slot)
    last = next_slot(state, population)
    stride = state.field_stride
    copy_fields(fields_at(state, last), stride, fields_at(state, slot), stride, population.fields)
    arrays.copy_metadata(state, last, slot)
    sampler.after_remove(state, population, slot)
    if population.n == 0:
        population.emptied = state.counters.pending_time


@inline
def _apply_effect(state: StateView, sampler: Sampler, index: int) -> Status:
    counters = state.counters
    population = arrays.population_at(state, counters.focal_population)
    target = arrays.population_at(state, record(state.effects, index).target)
    slot = counters.focal_slot
    status, primitive = stage(state, index, population, slot, target)
    if status != Status.OK:
        return status
    if primitive != Primitive.REMOVE:
        _insert(state, sampler, target)
    if primitive != Primitive.INSERT:
        _remove(state, sampler, population, slot)
    if primitive != Primitive.UPDATE:
        target.turnover += 1
    elif target.index != population.index:  # so that a later effect finds the individual
        counters.focal_population = target.index
        counters.focal_slot = next_slot(state, target) - 1
    return Status.OK


@inline
def _apply_event(state: StateView, sampler: Sampler) -> Status:
    counters = state.counters
    index = counters.pending_rate
    rate = record(state.rates, index)
    effects_left = rate.effect_count if state.features.community else 1
    while True:
        status = _apply_effect(state, sampler, index)
        if status != Status.OK:
            return status
        effects_left -= 1
        if effects_left == 0:
            break
        index += state.settings.rates
    if state.features.community:
        resources.note_event(state)
        if not rate.is_counted:
            state.monitor.moves += 1
            return Status.OK
        counters.idle_turns = 0
        counters.last_event = counters.pending_time
    counters.events += 1
    return Status.OK


@inline
def apply_pending(state: StateView, sampler: Sampler) -> Status:
    """Apply whatever is pending, and move the clock to its time. Both loops call this.

    Returns:
        OK; or NO_FATHER or STALLED, if a birth has failed and only the clock has moved. Any other
        status is a fault, after which the event is still pending and the clock has not moved.
    """
    counters = state.counters
    status = _apply_event(state, sampler) if counters.pending == Pending.EVENT else Status.OK
    if status == Status.OK or status == Status.NO_FATHER or status == Status.STALLED:
        counters.time = counters.pending_time
        counters.pending = Pending.NOTHING
    return status
