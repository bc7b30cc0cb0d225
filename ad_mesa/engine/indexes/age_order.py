"""Who is the oldest in each population: a queue of all the individuals, in order of birth and id.

A newborn joins the end of the queue, so nothing needs sorting. Whoever dies leaves a gap, and the
gaps are closed when the queue is full. Each population has a bit for each rank in the queue, which
says whether its member is there. So an individual keeps its rank when it changes population.

`state.age_order` is one array, with these parts end to end: each slot's rank, or −1; the length of
the queue; the lowest rank of each population; the queue of slots; and each population's bits.
"""

import math

import numpy as np
from numba import int64
from numba.cpython.unsafe.numbers import trailing_zeros

from ad_mesa.engine.simd.jit import inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.pointers import IntPointer, at
from ad_mesa.engine.state.arrays import State, StateView, bracket_of, metadata_at, population_at
from ad_mesa.engine.state.invariants import require, require_equal
from ad_mesa.engine.state.schema import BORN, ID
from ad_mesa.engine.state.status import Pending
from ad_mesa.engine.state.storage import slots_in
from ad_mesa.engine.state.tables import DEATH_RATE, PopulationRecord

_ROOM = 4  # ranks for each slot. With 16 slots to a vector, their bits fill whole words.
_WORD_BITS = 5
_IN_WORD = 2**_WORD_BITS - 1


def _in_order(state: State) -> np.ndarray:
    slots = np.arange(state.settings[0]["capacity"])[slots_in(state)]
    return slots[np.lexsort((state.metadata[slots, ID], state.metadata[slots, BORN]))]


def _laid_out(state: State, slots: np.ndarray, ranks: np.ndarray, length: int) -> np.ndarray:
    """The array in which these slots have these ranks, in a queue of this length."""
    capacity = state.settings[0]["capacity"]
    by_slot, queue = np.full(capacity, -1), np.zeros(_ROOM * capacity, int)
    by_slot[slots] = ranks
    queue[ranks] = slots
    heads, bits = [], []
    for first, n in state.populations[["first", "n"]].tolist():
        is_member = np.zeros(len(queue), bool)
        is_member[by_slot[first : first + n]] = True
        heads.append(int(is_member.argmax()) if n else len(queue))
        bits.append(np.packbits(is_member, bitorder="little").view("<i4"))
    return np.concatenate([by_slot, [length], heads, queue, *bits], dtype=np.int32)


def built(state: State) -> State:
    """The same state with its queue, if individuals have ages."""
    if not state.settings[0]["has_ages"]:
        return state
    slots = _in_order(state)
    return state._replace(age_order=_laid_out(state, slots, np.arange(len(slots)), len(slots)))


@inline
def _parts(state: StateView) -> tuple[IntPointer, IntPointer, IntPointer, IntPointer]:
    """The ranks, the length, the lowest ranks and the queue."""
    length = at(state.age_order, state.settings.capacity)
    return state.age_order, length, at(length, 1), at(length, 1 + state.settings.populations)


@inline
def _bits(state: StateView, population: PopulationRecord) -> IntPointer:
    ranks = _ROOM * state.settings.capacity
    return at(_parts(state)[3], ranks + population.index * (ranks >> _WORD_BITS))


@inline
def _flip(state: StateView, population: PopulationRecord, rank: int) -> None:
    _bits(state, population)[rank >> _WORD_BITS] ^= 1 << (rank & _IN_WORD)


@inner
def _close_gaps(state: StateView) -> None:
    never_inline()
    ranks, length, heads, queue = _parts(state)
    kept = 0
    for rank in range(length[0]):
        slot = queue[kept] = queue[rank]
        is_there = ranks[slot] == rank
        ranks[slot] = kept if is_there else ranks[slot]
        kept += is_there
    length[0] = kept
    for index in range(state.settings.populations):
        population = population_at(state, index)
        bits = _bits(state, population)
        heads[index] = _ROOM * state.settings.capacity
        for word in range(heads[index] >> _WORD_BITS):
            bits[word] = 0
        for slot in range(population.first, population.first + population.n):
            _flip(state, population, ranks[slot])
            heads[index] = min(heads[index], ranks[slot])


@inline
def on_insert(state: StateView, population: PopulationRecord, slot: int) -> None:
    """Add a newborn to the queue; or give a changed copy the rank of the focal individual."""
    if not population.age:
        return
    ranks, length, heads, queue = _parts(state)
    metadata = metadata_at(state, slot)
    counters = state.counters
    if metadata[BORN] == counters.pending_time and metadata[ID] == counters.next_id - 1:
        if length[0] == _ROOM * state.settings.capacity:
            _close_gaps(state)
        rank = length[0]
        length[0] += 1
    else:
        rank = ranks[counters.focal_slot]
    ranks[slot] = rank
    queue[rank] = slot
    _flip(state, population, rank)  # if the original has this bit too, its removal sets it again
    heads[population.index] = min(heads[population.index], rank)


@inline
def on_remove(state: StateView, population: PopulationRecord, slot: int) -> None:
    """Take a slot out of the queue, and renumber the individual that is to move into it."""
    if not population.age:
        return
    ranks, _, heads, queue = _parts(state)
    rank = int64(ranks[slot])
    _flip(state, population, rank)
    last = population.first + population.n
    if slot != last:
        ranks[slot] = ranks[last]
        queue[ranks[slot]] = slot
    ranks[last] = -1
    if not population.n:
        heads[population.index] = _ROOM * state.settings.capacity
    elif rank == heads[population.index]:
        bits = _bits(state, population)
        word = rank >> _WORD_BITS
        while not bits[word]:
            word += 1
        heads[population.index] = (word << _WORD_BITS) + trailing_zeros(bits[word])


@inline
def oldest(state: StateView, population: PopulationRecord) -> tuple[int, float]:
    """The slot of a population's oldest member, and its time of birth. It must have members."""
    _, _, heads, queue = _parts(state)
    slot = int64(queue[heads[population.index]])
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
    """The ranks rise with the time of birth, and all else in the array follows from them."""
    if not state.settings[0]["has_ages"]:
        return
    capacity, populations = state.settings[["capacity", "populations"]].item()
    slots = _in_order(state)
    ranks, length = state.age_order[slots], state.age_order[capacity]
    require(np.diff([-1, *ranks, length]) > 0, "the ranks follow the order of age")
    expected = _laid_out(state, slots, ranks, length)
    queue_start = capacity + 1 + populations
    is_kept = np.ones(len(expected), bool)
    is_kept[queue_start : queue_start + _ROOM * capacity] = False  # a gap may hold anything
    is_kept[queue_start + ranks] = True
    require_equal(state.age_order[is_kept], expected[is_kept], "The order of age")
