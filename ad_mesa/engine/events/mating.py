"""Choose a father, in proportion to the mother's preference for him and to his closeness.

Candidates are drawn at random, and accepted with the ratio of their weight to a bound. If that
fails for as long as it would take to weigh them all, they are all weighed. Either way the law is
exact. A mother of a rare kind needs many draws, but seldom gives birth, so the mean cost follows
the number of kinds. It is never more than that of two passes over the population.

Each mother has her own bound, over the traits that the population now has. So it costs no more if
her preference is tiny for everyone.
"""

import math

from numba import int64

from ad_mesa.engine.environment.enclosures import result_of
from ad_mesa.engine.events import movement
from ad_mesa.engine.indexes import age_order, grid
from ad_mesa.engine.simd.elementary import exp2_minus
from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.pointers import Pointer, at, call
from ad_mesa.engine.simd.randomness import random_index, uniform
from ad_mesa.engine.state import arrays, schema, tables
from ad_mesa.engine.state.arrays import State, StateView, age_at, bracket_of, fields_at, scratch_row
from ad_mesa.engine.state.status import Status
from ad_mesa.engine.state.tables import PopulationRecord
from ad_mesa.support.types import Integers

_FEWEST_DRAWS = 8

# The slot that is chosen so far, the total weight so far, and the total that will replace it.
Reservoir = tuple[int, float, float]


@inline
def _fetch_state(state: StateView, population: PopulationRecord, slot: int, row: int) -> Pointer:
    """Copy a slot's traits, age and position into a row of `scratch`, as they are at the event."""
    individual = scratch_row(state, row)
    arrays.fetch(state, slot, individual, schema.TRAITS, schema.TRAITS + population.state_width)
    if population.age:
        born = fields_at(state, slot)[population.born * state.field_stride]
        individual[population.age] = age_at(population, state.counters.pending_time, born)
    return individual


@inline
def _preference(state: StateView, population: PopulationRecord, slot: int) -> float:
    """The mother's preference for a slot. An unusable one halts the run, and counts as infinite."""
    preference = population.preference
    father = _fetch_state(state, population, slot, arrays.CANDIDATE_FATHER)
    if not preference.address:
        return 1.0
    pair = at(father, schema.TRAITS), at(scratch_row(state, arrays.MOTHER), schema.TRAITS)
    value = call(preference.address, (at(state.numbers, preference.parameters), *pair))
    if 0.0 <= value <= preference.bound:
        return value
    state.counters.halted = Status.BAD_PREFERENCE
    state.counters.fault_value = value
    return math.inf


@inline
def _bound(state: StateView, population: PopulationRecord) -> float:
    """The most that the mother can prefer anyone in her population."""
    declared = population.preference.bound
    steps = population.preference_enclosure
    if not steps.stop:
        return declared
    low, high = bracket_of(state, state.mate_brackets, population)
    if population.age:
        earliest_birth = age_order.oldest(state, population)[1]
        high[population.age] = age_at(population, state.counters.pending_time, earliest_birth)
    mother = at(scratch_row(state, arrays.MOTHER), schema.TRAITS)
    fathers = at(low, schema.TRAITS), at(high, schema.TRAITS)
    result = result_of(state, steps, fathers, (mother, mother))
    highest = result[1] * (1 + tables.BOUND_ROUNDING)
    is_zero = highest == 0.0 and result[0] == 0.0
    return highest if 0.0 < highest < declared or is_zero else declared


@inline
def _uses_grid(population: PopulationRecord) -> bool:
    return population.preference.local != 0 and population.listed != 0


@inline
def _by_rejection(state: StateView, population: PopulationRecord, mother: int, bound: float) -> int:
    uses_grid = _uses_grid(population)
    draws = 2 * population.fullest_cell if uses_grid else population.n >> 3
    for _ in range(_FEWEST_DRAWS + draws):
        threshold = uniform(state.rng) * bound
        if uses_grid:
            place = random_index(state.rng, population.fullest_cell)
            candidate, log2_odds = grid.neighbour(state, population.preference, mother, place)
            if candidate < 0 or candidate == mother:
                continue
            closeness = exp2_minus(log2_odds)
            if threshold >= closeness * bound:
                continue
        else:
            candidate = population.first + random_index(state.rng, population.n - 1)
            candidate += candidate >= mother
            closeness = 1.0
        if threshold < closeness * _preference(state, population, candidate):
            return candidate
    return tables.NONE


@inline
def _weigh(
    state: StateView, population: PopulationRecord, mother: int, slot: int, reservoir: Reservoir
) -> Reservoir:
    """Add a candidate by weighted reservoir sampling, with one variate for each replacement.

    The candidate that is chosen at total T stays until total T' with probability T/T'.
    """
    chosen, total, limit = reservoir
    weight = 1.0 * (slot != mother)
    if population.preference.local:
        theirs = at(fields_at(state, slot), population.position * state.field_stride)
        own = at(scratch_row(state, arrays.MOTHER), population.position)
        weight *= movement.closeness(state, population.preference, own, theirs, state.field_stride)
    if weight and not state.counters.halted:
        total += weight * _preference(state, population, slot)
    if total > limit:
        return int64(slot), total, total / (1.0 - uniform(state.rng))
    return chosen, total, limit


@inner
def _by_weighing(state: StateView, population: PopulationRecord, mother: int) -> int:
    never_inline()
    reservoir = int64(tables.NONE), 0.0, 0.0
    if not _uses_grid(population):
        for slot in range(population.first, population.first + population.n):
            reservoir = _weigh(state, population, mother, slot, reservoir)
        return reservoir[0]
    position = at(scratch_row(state, arrays.MOTHER), population.position)
    first_column, columns = grid.cells_in_range(state, population.preference, 0, position)
    first_row, rows = grid.cells_in_range(state, population.preference, 1, position)
    for column in range(first_column, first_column + columns):
        for row in range(first_row, first_row + rows):
            members, count = grid.members_at(state, population, column, row)
            for place in range(count):
                short_loop()
                reservoir = _weigh(state, population, mother, int64(members[place]), reservoir)
    return reservoir[0]


@inline
def choose_father(state: StateView, population: PopulationRecord, mother: int) -> int:
    """The slot of a father, or NONE if there can be none. It leaves the mother in her row."""
    if population.n < 2:
        return tables.NONE
    _fetch_state(state, population, mother, arrays.MOTHER)
    bound = _bound(state, population)
    if bound == 0.0:
        return tables.NONE
    father = tables.NONE
    can_propose = _uses_grid(population) or not population.preference.local
    if bound < tables.UNBOUNDED_PREFERENCE and can_propose:
        father = _by_rejection(state, population, mother, bound)
    return father if father >= 0 else _by_weighing(state, population, mother)


@entry
def can_any_mate(buffers: State, population_index: int, places: Integers) -> bool:
    """Whether any of these mothers has a possible father. It draws random numbers."""
    state = arrays.view_of(buffers)
    population = arrays.population_at(state, population_index)
    for place in places:
        _fetch_state(state, population, population.first + place, arrays.MOTHER)
        if _by_weighing(state, population, population.first + place) >= 0:
            return True
    return False
