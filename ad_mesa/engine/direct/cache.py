"""The rate cache: each individual's Σα, kept up to date by one fused pass an event.

Here each field is one contiguous row, so that a pass reads `WIDTH` individuals at a time.

Rounding is bounded individual by individual. Each update can add an error of at most 2⁻⁵³ times
the new sum, so `churn`, the total of those sums, bounds the error. When it passes `_CHURN_LIMIT`
times the present sum, as it does at once after a huge term has left, the sum is made afresh.
"""

import math
from typing import Any

import numpy as np

from ad_mesa.engine import layout as lay
from ad_mesa.engine.individuals import fetch, user_kernel
from ad_mesa.engine.layout import State
from ad_mesa.engine.simd.elementary import halved
from ad_mesa.engine.simd.jit import entry, inline, inner, short_loop
from ad_mesa.engine.simd.lanes import (
    WIDTH,
    fma,
    lanes_below,
    larger,
    largest,
    load,
    magnitude,
    splat,
    store,
    total,
    where,
)
from ad_mesa.engine.simd.pointers import at, call

# Rows of the cache. Each kernel has a density Σα, its churn, and a load Σα/K.
DEATH_RATE, BIRTH_RATE, OUTWARD, INWARD, DENSITY, CHURN, LOAD = range(7)
PER_KERNEL = 3

ARRIVES = 1
LEAVES = -1
STAYS = 0

_CHURN_LIMIT = 2.0**17  # a relative error of 1.5e-11 at the very worst


@inline
def row_of(cache: Any, kernel: int, row: int) -> Any:
    """A pointer to one kernel's DENSITY, CHURN or LOAD."""
    return at(cache, row + PER_KERNEL * (kernel - lay.COMPETITION))


@inline
def _churn_limit(n: int) -> float:
    # Most individuals see a few times n events. Refreshing them sooner would double the work.
    return max(_CHURN_LIMIT, 8.0 * n)


@inner
def _fill_user_row(
    state: State, cache: Any, kernel: int, inward: int, first: int, stop: int
) -> None:
    """A user's α between the actor and some slots, into the INWARD or the OUTWARD row."""
    part = state.parts[kernel]
    stride = state.rules[0].capacity
    actor = at(state.people, lay.ACTOR)
    other = at(state.people, lay.OTHER)
    row = at(at(cache, INWARD if inward else OUTWARD), first)
    n = stop - first
    traits = at(actor, lay.TRAITS), at(state.fields, lay.TRAITS * stride + first)
    failed = call(
        part.row_address, (at(state.numbers, part.parameters), *traits, stride, n, row, inward)
    )
    check = splat(failed)
    for slot in range(0, n, WIDTH):  # becomes NaN or positive where a value is unusable
        alpha = where(lanes_below(n - slot), load(row, slot), 0.0)
        outside = splat(0.0)
        if part.value:
            outside = larger(larger(alpha - part.value, alpha * -1.0), 0.0)
        check = check + (outside + alpha * 0.0)
    if total(check) != 0.0:
        for slot in range(first, stop):  # find the pair, and halt
            fetch(state, slot, other, lay.TRAITS, lay.TRAITS + state.rules[0].d)
            pair = (other, actor) if inward else (actor, other)
            row[slot - first] = user_kernel(state, kernel, *pair)


@inline
def _shape(state: State, kernel: int, kind: int, d: int) -> Any:
    """What `_alpha` needs, read once so that it can stay in registers."""
    rules = state.rules[0]
    part = state.parts[kernel]
    pointers = at(state.fields, 0), at(state.people, lay.ACTOR)
    return pointers, rules.capacity, d, part.bell, part.flow, kind == lay.GAUSSIAN


@inline
def _alpha(shape: Any, slot: int, inward: bool) -> Any:
    """A built-in α(actor, others), or α(others, actor) if `inward`, from `slot` onward."""
    (fields, actor), stride, d, bell, flow, gaussian = shape
    power = splat(0.0)
    if gaussian or bell:
        gap = load(fields, bell * stride + slot) - actor[bell]
        power = gap * gap
        for k in range(1, d):
            short_loop()
            gap = load(fields, (bell + k) * stride + slot) - actor[bell + k]
            power = fma(gap, gap, power)
    if not gaussian:
        bells = power
        power = splat(0.0)
        for k in range(d):
            short_loop()
            gap = load(fields, (lay.TRAITS + k) * stride + slot) - actor[lay.TRAITS + k]
            if inward:
                power = fma(load(fields, (flow + k) * stride + slot) * -1.0, gap, power)
            else:
                power = fma(actor[flow + k], gap, power)
        power = larger(-1024.0, power * (1 / math.log(2)) + bells)
    return halved(power)


@inline
def _block(
    rows: Any, shape: Any, change: int, kind: int, slot: int, alive: Any, running: Any
) -> Any:
    """Update `WIDTH` individuals, and add them to the `running` totals."""
    densities, churns, loads, scarcity, outward, inward, limit = rows
    own, sums, top, excess = running
    density = load(densities, slot)
    if change != STAYS:
        user = kind == lay.USER
        alpha = load(outward, slot) if user else _alpha(shape, slot, False)
        density = density + alpha if change == ARRIVES else density - alpha
        if change == ARRIVES:
            if kind != lay.GAUSSIAN:
                alpha = load(inward, slot) if user else _alpha(shape, slot, True)
            own = own + where(alive, alpha, 0.0)
        size = density if kind == lay.GAUSSIAN else magnitude(density)
        churn = load(churns, slot) + size
        if change == LEAVES or user:  # only then can a sum shrink
            excess = larger(where(alive, fma(size, -limit, churn), 0.0), excess)
        store(densities, slot, density)
        store(churns, slot, churn)
    share = where(alive, density * load(scarcity, slot), 0.0)
    store(loads, slot, share)
    return own, sums + share, larger(share, top), excess


@inline
def _pass(
    state: State, cache: Any, kernel: int, change: int, kind: int, d: int
) -> tuple[float, ...]:
    n = state.tally[0].n
    shape = _shape(state, kernel, kind, d)
    rows = (
        row_of(cache, kernel, DENSITY),
        row_of(cache, kernel, CHURN),
        row_of(cache, kernel, LOAD),
        at(state.fields, lay.SCARCITY * state.rules[0].capacity),
        at(cache, OUTWARD),
        at(cache, INWARD),
        _churn_limit(n),
    )
    running = (splat(0.0), splat(0.0), splat(0.0), splat(0.0))
    whole = n - n % WIDTH
    for slot in range(0, whole, WIDTH):  # a constant mask costs nothing
        running = _block(rows, shape, change, kind, slot, lanes_below(WIDTH), running)
    if whole < n:
        running = _block(rows, shape, change, kind, whole, lanes_below(n - whole), running)
    own, sums, top, excess = running
    if largest(excess) > 0.0:
        state.tally[0].stale = 1
    return total(own), total(sums), largest(top)


@inner
def _update_kernel(state: State, cache: Any, kernel: int, change: int) -> None:
    tally = state.tally[0]
    kind = state.parts[kernel].kind
    d = state.rules[0].d
    # Constant arguments give the commonest cases loops of their own, free of the other branches.
    if kind == lay.GAUSSIAN and d == 1 and change == ARRIVES:
        own, sums, top = _pass(state, cache, kernel, ARRIVES, lay.GAUSSIAN, 1)
    elif kind == lay.GAUSSIAN and d == 1 and change == LEAVES:
        own, sums, top = _pass(state, cache, kernel, LEAVES, lay.GAUSSIAN, 1)
    else:
        if kind == lay.USER and change != STAYS:
            for inward in range(1 + (change == ARRIVES)):
                _fill_user_row(state, cache, kernel, inward, np.int64(0), tally.n)
        own, sums, top = _pass(state, cache, kernel, change, kind, d)
    if change == ARRIVES:
        share = own * at(state.people, lay.ACTOR)[lay.SCARCITY]
        row_of(cache, kernel, DENSITY)[tally.n] = own
        row_of(cache, kernel, CHURN)[tally.n] = abs(own)
        row_of(cache, kernel, LOAD)[tally.n] = share
        sums = sums + share
        top = max(top, share)
    if kernel == lay.COMPETITION:
        tally.load_total = sums
        tally.load_top = top


@inline
def update(state: State, cache: Any, change: int) -> None:
    """Account for the actor, who ARRIVES (to take slot n) or LEAVES (and is already struck)."""
    for kernel in range(lay.COMPETITION, lay.BIRTH_KERNEL + 1):
        if state.parts[kernel].kind != lay.ABSENT:
            _update_kernel(state, cache, kernel, change)


@inner
def _density(state: State, cache: Any, kernel: int, focal: int) -> float:
    """Σα on one slot's individual, summed afresh over all the others."""
    n = state.tally[0].n
    kind = state.parts[kernel].kind
    shape = _shape(state, kernel, kind, state.rules[0].d)
    fetch(state, focal, at(state.people, lay.ACTOR), 0, state.rules[0].fields)
    inward = at(cache, INWARD)
    if kind == lay.USER:
        for first, stop in ((0, focal), (focal + 1, n)):  # α(x, x) need not be defined
            _fill_user_row(state, cache, kernel, np.int64(1), first, stop)
    else:
        for slot in range(0, n, WIDTH):
            store(inward, slot, _alpha(shape, slot, True))
    inward[focal] = 0.0
    sums = splat(0.0)
    for slot in range(0, n, WIDTH):
        sums = sums + where(lanes_below(n - slot), load(inward, slot), 0.0)
    return total(sums)


@inner
def refresh(state: State, cache: Any, budget: int) -> int:
    """Make the stale sums afresh, for as long as the budget lasts. Returns what is left of it."""
    tally = state.tally[0]
    limit = _churn_limit(tally.n)
    while tally.cursor < tally.n:
        if budget <= 0 or tally.halted:
            return budget
        slot = tally.cursor
        for kernel in range(lay.COMPETITION, lay.BIRTH_KERNEL + 1):
            if state.parts[kernel].kind != lay.ABSENT:
                densities = row_of(cache, kernel, DENSITY)
                churns = row_of(cache, kernel, CHURN)
                if churns[slot] > abs(densities[slot]) * limit:
                    densities[slot] = _density(state, cache, kernel, slot)
                    churns[slot] = abs(densities[slot])
                    budget -= tally.n
        tally.cursor += 1
    tally.cursor = 0
    tally.stale = 0
    update(state, cache, STAYS)
    return budget


@entry
def densities_of(state: State, cache: Any, kernel: int, slots: Any, result: Any) -> None:
    """Sum Σα afresh for the given slots."""
    for index in range(len(slots)):
        result[index] = _density(state, cache, kernel, slots[index])
