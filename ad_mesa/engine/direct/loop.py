"""The event loop on the rate cache: all three algorithms, at O(N) an event."""

import math
from typing import Any

import numpy as np

from ad_mesa.engine import layout as lay
from ad_mesa.engine.direct.cache import (
    ARRIVES,
    CHURN,
    DENSITY,
    LEAVES,
    LOAD,
    PER_KERNEL,
    refresh,
    row_of,
    update,
)
from ad_mesa.engine.direct.selection import add_up, pick_parent, pick_victim
from ad_mesa.engine.individuals import conceive, enter, fetch, has_room, strike
from ad_mesa.engine.layout import State, Status
from ad_mesa.engine.simd.jit import entry, inline
from ad_mesa.engine.simd.pointers import at
from ad_mesa.engine.simd.randomness import exponential, uniform


def new_cache(state: State, kept: np.ndarray | None = None) -> np.ndarray:
    """A cache that holds the columns `kept`, or else one whose every sum is stale."""
    kernels = 1 + (state.parts[lay.BIRTH_KERNEL]["kind"] != lay.ABSENT)
    cache = lay.aligned(DENSITY + PER_KERNEL * kernels, state.rules[0]["capacity"])
    if kept is None:
        cache[CHURN::PER_KERNEL] = np.inf
        for name, value in {"stale": 1, "cursor": 0, "load_total": 0.0, "load_top": 0.0}.items():
            state.tally[name] = value
    else:
        cache[:, : kept.shape[1]] = kept
    return cache


def cached_loads(cache: np.ndarray, kernel: int) -> np.ndarray:
    """One kernel's Σα/K, by slot."""
    return cache[LOAD + PER_KERNEL * (kernel - lay.COMPETITION)]


@inline
def _draw(state: State, cache: Any) -> None:
    tally = state.tally[0]
    rng = at(state.rng, 0)
    births = tally.birth_total * tally.scale
    whole = births + tally.death_total
    tally.pending_time = tally.time + exponential(rng) / whole * tally.scale
    paired = state.rules[0].algorithm == lay.PAIRED
    is_birth = tally.mid_pair == 0 if paired else uniform(rng) * whole < births
    if is_birth:
        tally.pending = lay.A_BIRTH
        tally.pending_slot = pick_parent(state, cache)
    else:
        tally.pending = lay.A_DEATH
        tally.pending_slot = pick_victim(state, cache)


@inline
def _die(state: State, cache: Any, slot: int) -> None:
    rules = state.rules[0]
    tally = state.tally[0]
    fetch(state, slot, at(state.people, lay.ACTOR), lay.TRAITS, rules.fields)
    strike(state, slot)
    for kernel in range(lay.COMPETITION, lay.BIRTH_KERNEL + 1):
        if state.parts[kernel].kind != lay.ABSENT:
            densities = row_of(cache, kernel, DENSITY)
            churns = row_of(cache, kernel, CHURN)
            densities[slot] = densities[tally.n]
            churns[slot] = churns[tally.n]
    update(state, cache, LEAVES)
    if tally.n == 1 and rules.algorithm == lay.MAX_DEATH:
        immortal = state.fields[lay.MORTALITY * rules.capacity] == 0.0
        if immortal and state.fields[lay.SCARCITY * rules.capacity] > 1.0:
            tally.halted = Status.COLLAPSED.value


@entry
def run(state: State, cache: Any, goal: int, until: float, budget: int) -> int:
    """Apply events until there have been `goal` in all, or the next would come after `until`."""
    tally = state.tally[0]
    while True:
        if tally.stale:
            budget = refresh(state, cache, budget)
        if tally.halted:
            return tally.halted
        if tally.stale:
            return Status.PAUSED.value
        add_up(state, cache)
        whole = tally.birth_total + tally.death_total
        if not math.isfinite(whole):
            return Status.BAD_RATES.value
        if tally.n == 0:
            return Status.EXTINCT.value
        if tally.events >= goal:
            return Status.OK.value
        if whole == 0.0:
            return Status.STILL.value
        if budget <= 0:
            return Status.PAUSED.value
        if not has_room(state):
            return Status.NEEDS_ROOM.value
        if tally.pending == lay.NOTHING:
            _draw(state, cache)
        if tally.pending_time > until:
            tally.time = until
            return Status.OK.value
        if tally.pending == lay.A_BIRTH:
            status = conceive(state, tally.pending_slot)
            if status != Status.OK:
                return status.value
            tally.time = tally.pending_time
            update(state, cache, ARRIVES)
            enter(state, tally.pending_slot)
        else:
            tally.time = tally.pending_time
            _die(state, cache, tally.pending_slot)
        tally.mid_pair = tally.pending == lay.A_BIRTH
        tally.pending = lay.NOTHING
        tally.events += 1
        budget -= tally.n + 100
