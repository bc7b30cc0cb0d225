"""The code of each effect. An effect *stages* a change, which `primitives` then makes.

To insert or to update an individual, an effect writes its fields into `state.staged`, and its
metadata into the next slot of the target population. Neither is part of the population yet, so an
effect that fails leaves nothing to undo. The time of the event is `counters.pending_time`.
"""

import math
from enum import IntEnum

from ad_mesa.ecology.effects import EffectKind
from ad_mesa.engine.events import movement
from ad_mesa.engine.events.fields import derive_fields
from ad_mesa.engine.events.inheritance import cross
from ad_mesa.engine.events.mutation import confine, mutate
from ad_mesa.engine.simd.jit import inline, short_loop
from ad_mesa.engine.simd.pointers import Pointer, at, record
from ad_mesa.engine.state import arrays, schema
from ad_mesa.engine.state.arrays import StateView, copy_fields, fields_at, metadata_at, next_slot
from ad_mesa.engine.state.status import Status
from ad_mesa.engine.state.tables import PopulationRecord


class Primitive(IntEnum):
    """The three ways in which a population can change."""

    INSERT = 0
    REMOVE = 1
    UPDATE = 2


@inline
def _staged_metadata(state: StateView, target: PopulationRecord) -> Pointer:
    return metadata_at(state, next_slot(state, target))


@inline
def _stage_copy(
    state: StateView, population: PopulationRecord, slot: int, target: PopulationRecord
) -> None:
    """Stage an individual as it is, for an update to change."""
    copy_fields(fields_at(state, slot), state.field_stride, state.staged, 1, population.fields)
    arrays.copy_metadata(state, slot, next_slot(state, target))


@inline
def _finish(state: StateView, target: PopulationRecord, has_changed: bool) -> Status:
    """Bring the staged individual's other columns into line with its traits and position.

    Args:
        has_changed: Whether its traits, its position or its population differ from those for which
            its fields were derived.
    """
    individual = state.staged
    metadata = _staged_metadata(state, target)
    metadata[schema.POPULATION_INDEX] = target.index
    if state.features.age and target.age:
        born = individual[target.born] = metadata[schema.BORN]
        individual[target.age] = arrays.age_at(target, state.counters.pending_time, born)
    if state.features.space:
        for k in range(state.settings.axes):
            short_loop()
            metadata[schema.POSITION + k] = individual[target.position + k]
    if has_changed and not derive_fields(state, target, individual):
        state.counters.fault_population = target.index
        return Status.BAD_NEWBORN
    return Status.OK


@inline
def _finish_update(state: StateView, target: PopulationRecord) -> Status:
    """End an update: keep the staged traits within their bounds, and derive all else from them."""
    confine(state, target)
    return _finish(state, target, True)


@inline
def _inherit_metadata(state: StateView, parent: Pointer, child: Pointer) -> None:
    """Start a newborn's metadata as the schema says, and say who it is."""
    for column in range(schema.BASE_WIDTH):  # this loop is unrolled, and its tests are folded away
        value = schema.BASE_NEWBORN[column]
        child[column] = parent[column] if math.isnan(value) else value
    initial = at(state.numbers, state.settings.newborn)
    for column in range(schema.BASE_WIDTH, arrays.metadata_width(state)):
        short_loop()
        child[column] = parent[column] if math.isnan(initial[column]) else initial[column]
    child[schema.ID] = state.counters.next_id
    child[schema.PARENT] = parent[schema.ID]
    child[schema.BORN] = state.counters.pending_time


@inline
def _give_birth(
    state: StateView, population: PopulationRecord, slot: int, target: PopulationRecord
) -> Status:
    if state.counters.n >= state.settings.limit:
        return Status.AT_LIMIT
    child = _staged_metadata(state, target)
    _inherit_metadata(state, metadata_at(state, slot), child)
    has_changed = True
    if state.features.sex and population.sexual:
        status = cross(state, population, slot, child)
        if status != Status.OK:
            return status
    elif not mutate(state, population, slot):
        copy_fields(fields_at(state, slot), state.field_stride, state.staged, 1, population.fields)
        has_changed = target.index != population.index
    if state.features.space and population.position:
        position = population.position
        arrays.fetch(state, slot, state.staged, position, position + state.settings.axes)
        if population.dispersal:
            movement.step(state, at(state.staged, position), population.dispersal)
            has_changed = True
    status = _finish(state, target, has_changed)
    state.counters.next_id += status == Status.OK
    return status


@inline
def _become(
    state: StateView, population: PopulationRecord, slot: int, target: PopulationRecord
) -> Status:
    _stage_copy(state, population, slot, target)
    return _finish_update(state, target)


@inline
def _move(state: StateView, population: PopulationRecord, slot: int) -> Status:
    _stage_copy(state, population, slot, population)
    movement.step(state, at(state.staged, population.position), population.move)
    return _finish_update(state, population)


@inline
def stage(
    state: StateView, index: int, population: PopulationRecord, slot: int, target: PopulationRecord
) -> tuple[Status, Primitive]:
    """Stage a row of the table of effects for one slot. Returns a status, and its primitive."""
    # Without `community`, the two effects are a birth and a death, and lie in that order.
    kind = record(state.effects, index).kind if state.features.community else index
    if kind == EffectKind.GIVE_BIRTH:
        return _give_birth(state, population, slot, target), Primitive.INSERT
    if not state.features.community or kind == EffectKind.DIE:
        return Status.OK, Primitive.REMOVE
    if kind == EffectKind.BECOME:
        return _become(state, population, slot, target), Primitive.UPDATE
    if state.features.space and kind == EffectKind.MOVE:
        return _move(state, population, slot), Primitive.UPDATE
    return Status.UNKNOWN_EFFECT, Primitive.UPDATE
