"""Who is the oldest in each population: a binary heap of its slots, by time of birth and then id.

A newborn stays at the bottom, and most who die lie near it, so an event costs O(1) on average.
"""

import math
from typing import Any

import numpy as np

from ad_mesa.engine.simd.jit import inline, inner, short_loop
from ad_mesa.engine.simd.pointers import at
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import State
from ad_mesa.engine.state.views import View, ends_of, life_at, population_at


def new_heaps(state: State) -> np.ndarray:
    """Two rows end to end: each population's slots in the heap's order, and each slot's rank."""
    rules = state.rules[0]
    if not rules["ageing"]:
        return state.heaps
    order, ranks = heaps = np.zeros((2, rules["capacity"]), np.int32)
    for first, n in state.populations[["first", "n"]].tolist():
        metadata = state.metadata[first : first + n]
        order[first : first + n] = first + np.lexsort((metadata[:, lay.ID], metadata[:, lay.BORN]))
        ranks[order[first : first + n]] = np.arange(n)
    return heaps.ravel()


@inline
def _is_older(state: View, one: int, other: int) -> bool:
    first = life_at(state, one)
    second = life_at(state, other)
    is_twin = (first[lay.BORN] == second[lay.BORN]) & (first[lay.ID] < second[lay.ID])
    return (first[lay.BORN] < second[lay.BORN]) | is_twin


@inline
def _put(state: View, order: Any, rank: int, slot: int) -> None:
    order[rank] = slot
    state.heaps[state.rules.capacity + slot] = rank


@inner
def _settle(state: View, order: Any, n: int, rank: int, slot: int) -> None:
    """Put a slot into a heap of n, starting from the hole at `rank`."""
    while rank and _is_older(state, slot, np.int64(order[(rank - 1) >> 1])):
        _put(state, order, rank, np.int64(order[(rank - 1) >> 1]))
        rank = (rank - 1) >> 1
    while 2 * rank + 1 < n:
        child = 2 * rank + 1
        if child + 1 < n:
            child += _is_older(state, np.int64(order[child + 1]), np.int64(order[child]))
        if not _is_older(state, np.int64(order[child]), slot):
            break
        _put(state, order, rank, np.int64(order[child]))
        rank = child
    _put(state, order, rank, slot)


@inline
def join(state: View, home: int, is_newborn: bool) -> None:
    """Take in the population's last slot, which has just been filled."""
    population = population_at(state, home)
    order = at(state.heaps, population.first)
    rank = population.n - 1
    if is_newborn:
        _put(state, order, rank, population.first + rank)
    else:
        _settle(state, order, population.n, rank, population.first + rank)


@inline
def leave(state: View, home: int, slot: int) -> None:
    """Take out a slot that is about to be struck, and give its number to the last."""
    population = population_at(state, home)
    order = at(state.heaps, population.first)
    ranks = at(state.heaps, state.rules.capacity)
    n = population.n - 1
    if ranks[slot] < n:
        _settle(state, order, n, np.int64(ranks[slot]), np.int64(order[n]))
    if slot != population.first + n:
        _put(state, order, np.int64(ranks[population.first + n]), slot)


@inline
def oldest(state: View, home: int) -> tuple[Any, float]:
    """The slot of a population's oldest, and when that was born."""
    slot = np.int64(state.heaps[population_at(state, home).first])
    return slot, life_at(state, slot)[lay.BORN]


@inline
def next_due(state: View, boxed: bool) -> tuple[float, int, int]:
    """When age alone will next bring an event, what that is, and in which population.

    It is a death at the greatest age; or, if `boxed`, the last age that the bounds were made for.
    """
    time = math.inf
    event = lay.IDLE
    home = 0
    for each in range(state.rules.populations if state.rules.ageing else 0):
        short_loop()
        population = population_at(state, each)
        if population.n:
            covered = ends_of(state, state.box, each)[1][population.age] if boxed else math.inf
            due = oldest(state, each)[1] + min(population.max_age, covered)
            if due < time:
                time = due
                event = lay.A_DEATH if population.max_age <= covered else lay.OUTGROWN
                home = each
    return max(time, state.tally.time), event, home
