"""Who is the oldest in each population: a binary heap of its slots, by time of birth and then id.

A newborn stays at the bottom, and most who die lie near it, so an event costs O(1) on average.
`age_heap` has two rows end to end: each population's slots in heap order, and each slot's rank.
"""

import math

import numpy as np
from numba import int64

from ad_mesa.engine.simd.jit import inline, inner, short_loop
from ad_mesa.engine.simd.pointers import IntPointer, at
from ad_mesa.engine.state.arrays import State, StateView, bracket_of, metadata_at, population_at
from ad_mesa.engine.state.invariants import require, require_equal
from ad_mesa.engine.state.schema import BORN, ID
from ad_mesa.engine.state.status import Pending
from ad_mesa.engine.state.tables import DEATH_RATE, PopulationRecord


def built(state: State) -> State:
    """The same state with its heap, if individuals have ages. A sorted array is a heap."""
    if not state.settings[0]["has_ages"]:
        return state
    order, ranks = heap = np.zeros((2, state.settings[0]["capacity"]), np.int32)
    for first, n in state.populations[["first", "n"]].tolist():
        metadata = state.metadata[first : first + n]
        order[first : first + n] = first + np.lexsort((metadata[:, ID], metadata[:, BORN]))
        ranks[order[first : first + n]] = np.arange(n)
    return state._replace(age_heap=heap.ravel())


@inline
def _is_older(state: StateView, one: int, other: int) -> bool:
    first = metadata_at(state, one)
    second = metadata_at(state, other)
    wins_tie = (first[BORN] == second[BORN]) & (first[ID] < second[ID])
    return (first[BORN] < second[BORN]) | wins_tie


@inline
def _put(state: StateView, order: IntPointer, rank: int, slot: int) -> None:
    order[rank] = slot
    state.age_heap[state.settings.capacity + slot] = rank


@inner
def _sift(state: StateView, order: IntPointer, n: int, rank: int, slot: int) -> None:
    """Put a slot into a heap of n, by sifting up or down from the hole at `rank`."""
    while rank and _is_older(state, slot, int64(order[(rank - 1) >> 1])):
        _put(state, order, rank, int64(order[(rank - 1) >> 1]))
        rank = (rank - 1) >> 1
    while 2 * rank + 1 < n:
        child = 2 * rank + 1
        if child + 1 < n:
            child += _is_older(state, int64(order[child + 1]), int64(order[child]))
        if not _is_older(state, int64(order[child]), slot):
            break
        _put(state, order, rank, int64(order[child]))
        rank = child
    _put(state, order, rank, slot)


@inline
def on_insert(state: StateView, population: PopulationRecord, slot: int) -> None:
    """Add a slot to its population's heap."""
    if not population.age:
        return
    order = at(state.age_heap, population.first)
    metadata = metadata_at(state, slot)
    counters = state.counters
    if metadata[BORN] == counters.pending_time and metadata[ID] == counters.next_id - 1:
        _put(state, order, population.n, slot)  # it is the youngest of all
    else:
        _sift(state, order, population.n + 1, population.n, slot)


@inline
def on_remove(state: StateView, population: PopulationRecord, slot: int) -> None:
    """Take a slot out of the heap, and renumber the individual that is to move into it."""
    if not population.age:
        return
    order = at(state.age_heap, population.first)
    ranks = at(state.age_heap, state.settings.capacity)
    n = population.n
    if ranks[slot] < n:
        _sift(state, order, n, int64(ranks[slot]), int64(order[n]))
    if slot != population.first + n:
        _put(state, order, int64(ranks[population.first + n]), slot)


@inline
def oldest(state: StateView, population: PopulationRecord) -> tuple[int, float]:
    """The slot of a population's oldest member, and its time of birth."""
    slot = int64(state.age_heap[population.first])
    return slot, metadata_at(state, slot)[BORN]


@inline
def next_due(state: StateView, boxed: bool) -> tuple[float, Pending, int]:
    """When age alone will next make something happen, what that is, and in which population.

    It is a death at `max_age`. If `boxed`, it may be the greatest age that the bounds cover.
    """
    time = math.inf
    pending = Pending.IDLE
    due_index = 0
    if state.features.age:
        for index in range(state.settings.populations if state.settings.has_ages else 0):
            short_loop()
            population = population_at(state, index)
            if not population.n:
                continue
            covered = math.inf
            if boxed:
                covered = bracket_of(state, state.box, population)[1][population.age]
            due = oldest(state, population)[1] + min(population.max_age, covered)
            if due < time:
                time = due
                pending = Pending.EVENT if population.max_age <= covered else Pending.AGE_LIMIT
                due_index = index
        time = max(time, state.counters.time)
    return time, pending, due_index


@inline
def make_pending(state: StateView, pending: Pending, population_index: int) -> None:
    """Make what `next_due` has found the pending event. A death of old age is an ordinary death."""
    population = population_at(state, population_index)
    counters = state.counters
    counters.pending = pending
    counters.pending_rate = population.rates.start + DEATH_RATE
    counters.focal_population = population_index
    counters.focal_slot = oldest(state, population)[0]


def verify(state: State) -> None:
    """Each population's heap holds its slots once, with every parent older than its children."""
    if not state.settings[0]["has_ages"]:
        return
    orders, ranks = state.age_heap.reshape(2, -1)
    for first, n in state.populations[["first", "n"]].tolist():
        order = orders[first : first + n]
        require_equal(np.sort(order), first + np.arange(n), "The slots in the order of age")
        require_equal(ranks[order], np.arange(n), "The ranks in the order of age")
        children = state.metadata[order[1:]]
        parents = state.metadata[order[(np.arange(1, n) - 1) // 2]]
        wins_tie = (parents[:, BORN] == children[:, BORN]) & (parents[:, ID] < children[:, ID])
        require((parents[:, BORN] < children[:, BORN]) | wins_tie, "the order of age is a heap")
