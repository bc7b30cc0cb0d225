"""Compiled choice of a father, in proportion to the mother's preference and to his closeness.

Suitors are drawn at random, and accepted with the ratio of their weight to a bound. If that fails
for as long as it would take to weigh them all, they are all weighed. Either way the law is exact.
A mother of a rare kind needs many draws, but seldom gives birth, so the mean cost follows the
number of kinds. It is never more than that of two passes over the population.

The bound is her own, over the traits that the population now has. So it costs no more if her
preference is tiny for everyone.
"""

import math
from typing import Any

import numpy as np

from ad_mesa.engine.environment.enclosures import enclose
from ad_mesa.engine.events import movement
from ad_mesa.engine.events.fields import fetch
from ad_mesa.engine.indexes import age_order, grid
from ad_mesa.engine.simd.elementary import exp2_minus
from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.pointers import at, call
from ad_mesa.engine.simd.randomness import below, uniform
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import State, Status
from ad_mesa.engine.state.views import (
    View,
    age_at,
    fields_at,
    part_of,
    population_at,
    scratch,
    suitors_of,
    view_of,
)

_FEWEST_DRAWS = 8


@inline
def _present(state: View, population: Any, slot: int, row: int) -> Any:
    """Copy a slot's body into a row of `individuals`, at the time of the pending event."""
    individual = scratch(state, row)
    fetch(state, slot, individual, lay.TRAITS, lay.TRAITS + population.body)
    if population.age:
        born = fields_at(state, slot)[population.born * state.field_stride]
        individual[population.age] = age_at(population, state.tally.pending_time, born)
    return individual


@inline
def _preference(state: View, part: Any, slot: int) -> float:
    """The mother's for a slot. One that is unusable halts the run, and counts as infinite."""
    father = _present(state, population_at(state, part.home), slot, lay.SUITOR)
    if not part.address:
        return 1.0
    pair = at(father, lay.TRAITS), at(scratch(state, lay.MOTHER), lay.TRAITS)
    value = call(part.address, (at(state.numbers, part.parameters), *pair))
    if 0.0 <= value <= part.value:
        return value
    state.tally.halted = Status.BAD_PREFERENCE.value
    state.tally.fault_value = value
    return math.inf


@inline
def _bound(state: View, home: int, part: Any) -> float:
    """The most that the mother can prefer anyone in her population."""
    population = population_at(state, home)
    if not population.choice_end:
        return part.value
    low, high = suitors_of(state, home)
    if population.age:
        earliest_birth = age_order.oldest(state, home)[1]
        high[population.age] = age_at(population, state.tally.pending_time, earliest_birth)
    mother = at(scratch(state, lay.MOTHER), lay.TRAITS)
    fathers = at(low, lay.TRAITS), at(high, lay.TRAITS)
    steps = state.steps
    enclose(steps, population.choice, population.choice_end, state.spans, fathers, (mother, mother))
    highest = state.spans[2 * population.choice_end - 1] * (1 + lay.BOUND_ROUNDING)
    is_plainly_zero = highest == 0.0 and state.spans[2 * population.choice_end - 2] == 0.0
    return highest if 0.0 < highest < part.value or is_plainly_zero else part.value


@inline
def _by_rejection(
    state: View, cells: Any, part: Any, mother: int, bound: float, is_gridded: bool
) -> int:
    population = population_at(state, part.home)
    draws = 2 * population.most if is_gridded else population.n >> 3
    for _ in range(_FEWEST_DRAWS + draws):
        threshold = uniform(state.rng) * bound
        if is_gridded:
            place = below(state.rng, population.most)
            suitor, doublings = grid.neighbour(state, cells, part, mother, place)
            if suitor < 0 or suitor == mother:
                continue
            share = exp2_minus(doublings)
            if threshold >= share * bound:
                continue
        else:
            suitor = population.first + below(state.rng, population.n - 1)
            suitor += suitor >= mother
            share = 1.0
        if threshold < share * _preference(state, part, suitor):
            return suitor
    return lay.NONE


@inline
def _weigh(state: View, part: Any, mother: int, suitor: int, choice: Any) -> Any:
    """Add a suitor to a choice: (the one chosen, the total weight, the total that replaces him).

    The one chosen at total T stays until total T' with probability T/T'.
    """
    chosen, total, limit = choice
    weight = 1.0 * (suitor != mother)
    if part.local:
        column = population_at(state, part.home).position
        theirs = at(fields_at(state, suitor), column * state.field_stride)
        own = at(scratch(state, lay.MOTHER), column)
        weight *= movement.closeness(state, part, own, theirs, state.field_stride)
    if weight and not state.tally.halted:
        total += weight * _preference(state, part, suitor)
    if total > limit:
        return np.int64(suitor), total, total / (1.0 - uniform(state.rng))
    return chosen, total, limit


@inner
def _by_weighing(state: View, cells: Any, part: Any, mother: int, is_gridded: bool) -> Any:
    never_inline()
    population = population_at(state, part.home)
    choice = np.int64(lay.NONE), 0.0, 0.0
    if not is_gridded:
        for suitor in range(population.first, population.first + population.n):
            choice = _weigh(state, part, mother, suitor, choice)
        return choice[0]
    position = at(scratch(state, lay.MOTHER), population.position)
    across, columns = grid.within_reach(state, part, 0, position)
    along, rows = grid.within_reach(state, part, 1, position)
    for column in range(across, across + columns):
        for row in range(along, along + rows):
            members, count = grid.members_at(state, cells, part.home, column, row)
            for place in range(count):
                short_loop()
                choice = _weigh(state, part, mother, np.int64(members[place]), choice)
    return choice[0]


@inline
def father_for(state: View, cells: Any, home: int, mother: int) -> int:
    """The slot of a father, or NONE if there can be none. It leaves the mother in her row."""
    population = population_at(state, home)
    part = part_of(state, home, lay.PREFERENCE)
    if population.n < 2:
        return lay.NONE
    _present(state, population, mother, lay.MOTHER)
    bound = _bound(state, home, part)
    if bound == 0.0:
        return lay.NONE
    is_gridded = part.local != 0 and state.field_stride == 1  # only thinning keeps a grid
    father = lay.NONE
    if bound < lay.ANY_PREFERENCE and (is_gridded or not part.local):
        father = _by_rejection(state, cells, part, mother, bound, is_gridded)
    return father if father >= 0 else _by_weighing(state, cells, part, mother, is_gridded)


@entry
def can_any_mate(arrays: State, cells: Any, home: int, places: Any) -> bool:
    """Whether any of these mothers has a possible father. It draws random numbers."""
    state = view_of(arrays)
    part = part_of(state, home, lay.PREFERENCE)
    population = population_at(state, home)
    is_gridded = part.local != 0 and state.field_stride == 1
    for place in places:
        _present(state, population, population.first + place, lay.MOTHER)
        if _by_weighing(state, at(cells, 0), part, population.first + place, is_gridded) >= 0:
            return True
    return False
