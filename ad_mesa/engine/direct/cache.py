"""The rate cache: each individual's Σα, kept up to date by one fused pass an event.

Here each field is one contiguous row, so that a pass reads `WIDTH` individuals at a time.

Rounding is bounded individual by individual. Each update can add an error of at most 2⁻⁵³ times
the new sum, so `churn`, the total of those sums, bounds the error. When it passes `_CHURN_LIMIT`
times the present sum, as it does at once after a huge term has left, the sum is made afresh.
"""

import math
from typing import Any

import numpy as np

from ad_mesa.engine.events import movement
from ad_mesa.engine.events.fields import fetch, user_kernel
from ad_mesa.engine.simd.elementary import exp2_minus
from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.lanes import (
    WIDTH,
    absolute,
    fma,
    lanes_below,
    load,
    maximum,
    reduce_max,
    splat,
    store,
    total,
    where,
)
from ad_mesa.engine.simd.pointers import at, call, record
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import State
from ad_mesa.engine.state.views import View, age_at, population_at, scratch, view_of

# Rows of the cache. Each of a population's rates has one from RATES on. After those, each kernel
# sum has a density Σα, its churn, and a load Σα/K.
OUTWARD, INWARD, RATES = range(3)
DENSITY, CHURN, LOAD, PER_KERNEL = range(4)

ARRIVES = 1
LEAVES = -1
STAYS = 0

_CHURN_LIMIT = 2.0**17  # a relative error of 1.5e-11 at the very worst


@inline
def row_of(state: View, table: Any, home: int, row: int) -> Any:
    """A pointer to one population's stretch of a row of the cache, or of the fields."""
    return at(table, row * state.rules.capacity + population_at(state, home).first)


@inline
def _churn_limit(n: int) -> float:
    # Most individuals see a few times n events. Refreshing them sooner would double the work.
    return max(_CHURN_LIMIT, 8.0 * n)


@inner
def _fill_user_row(
    state: View, cache: Any, kernel: int, inward: int, first: int, stop: int
) -> None:
    """A user's α between the actor and some of a population, into the INWARD or the OUTWARD row."""
    part = record(state.kernels, kernel)
    home = part.over if inward else part.home
    others = population_at(state, home)
    stride = state.rules.capacity
    actor = state.actor
    other = scratch(state, lay.OTHER)
    row = at(row_of(state, cache, home, INWARD if inward else OUTWARD), first)
    n = stop - first
    traits = at(actor, lay.TRAITS), at(row_of(state, state.fields, home, lay.TRAITS), first)
    failed = call(
        part.row_address, (at(state.numbers, part.parameters), *traits, stride, n, row, inward)
    )
    check = splat(failed)
    for slot in range(0, n, WIDTH):  # becomes NaN or positive where a value is unusable
        alpha = where(lanes_below(n - slot), load(row, slot), 0.0)
        outside = splat(0.0)
        if part.value:
            outside = maximum(maximum(alpha - part.value, alpha * -1.0), 0.0)
        check = check + (outside + alpha * 0.0)
    if total(check) != 0.0:
        for place in range(first, stop):  # find the pair, and halt
            fetch(state, others.first + place, other, lay.TRAITS, lay.TRAITS + others.body)
            pair = (other, actor) if inward else (actor, other)
            row[place - first] = user_kernel(state, kernel, *pair)
    if part.local:
        own = at(actor, population_at(state, part.home if inward else part.over).position)
        positions = at(row_of(state, state.fields, home, others.position), first)
        for place in range(n):
            row[place] *= movement.closeness(state, part, own, at(positions, place), stride)


@inline
def _shape(state: View, part: Any, kind: int, d: int) -> Any:
    """What `_alpha` needs, read once so that it can stay in registers."""
    pointers = row_of(state, state.fields, part.home, 0), state.actor
    return pointers, state.rules.capacity, d, part.bell, part.flow, kind == lay.GAUSSIAN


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
        power = maximum(-1024.0, power * (1 / math.log(2)) + bells)
    return exp2_minus(power)


@inline
def _block(
    rows: Any, shape: Any, change: int, kind: int, slot: int, alive: Any, running: Any
) -> Any:
    """Update `WIDTH` individuals, and add them to the `running` totals."""
    densities, churns, loads, inverse_capacity, outward, inward, limit = rows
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
        size = density if kind == lay.GAUSSIAN else absolute(density)
        churn = load(churns, slot) + size
        if change == LEAVES or user:  # only then can a sum shrink
            excess = maximum(where(alive, fma(size, -limit, churn), 0.0), excess)
        store(densities, slot, density)
        store(churns, slot, churn)
    share = where(alive, density * load(inverse_capacity, slot), 0.0)
    store(loads, slot, share)
    return own, sums + share, maximum(share, top), excess


@inline
def _pass(state: View, cache: Any, part: Any, change: int, kind: int, d: int) -> tuple[float, ...]:
    home = part.home
    n = population_at(state, home).n
    shape = _shape(state, part, kind, d)
    rows = (
        row_of(state, cache, home, part.row + DENSITY),
        row_of(state, cache, home, part.row + CHURN),
        row_of(state, cache, home, part.row + LOAD),
        row_of(state, state.fields, home, lay.INVERSE_CAPACITY),
        row_of(state, cache, home, OUTWARD),
        row_of(state, cache, home, INWARD),
        _churn_limit(state.tally.n),
    )
    running = (splat(0.0), splat(0.0), splat(0.0), splat(0.0))
    whole = n - n % WIDTH
    for slot in range(0, whole, WIDTH):  # a constant mask costs nothing
        running = _block(rows, shape, change, kind, slot, lanes_below(WIDTH), running)
    if whole < n:
        running = _block(rows, shape, change, kind, whole, lanes_below(n - whole), running)
    own, sums, top, excess = running
    if reduce_max(excess) > 0.0:
        state.tally.stale = 1
    return total(own), total(sums), reduce_max(top)


@inner
def _update_others(state: View, cache: Any, kernel: int, change: int) -> float:
    """Add the actor's α to everyone's sum, or take it away.

    If the actor ARRIVES among those same individuals, it returns what they add to its own sum.
    """
    never_inline()
    part = record(state.kernels, kernel)
    population = population_at(state, part.home)
    kind = part.kind
    d = population.d
    # Constant arguments give the commonest cases loops of their own, free of the other branches.
    if kind == lay.GAUSSIAN and d == 1 and change == ARRIVES:
        own, sums, top = _pass(state, cache, part, ARRIVES, lay.GAUSSIAN, 1)
    elif kind == lay.GAUSSIAN and d == 1 and change == LEAVES:
        own, sums, top = _pass(state, cache, part, LEAVES, lay.GAUSSIAN, 1)
    else:
        if kind == lay.USER and change != STAYS:
            for inward in range(1 + (change == ARRIVES and part.over == part.home)):
                _fill_user_row(state, cache, kernel, inward, np.int64(0), population.n)
        own, sums, top = _pass(state, cache, part, change, kind, d)
    if kernel == population.competition:
        population.load_total = sums
        population.load_top = top
    return own


@inner
def _from_others(state: View, cache: Any, kernel: int, itself: int) -> float:
    """Σα on the actor, summed afresh over a population, but for the one in place `itself`."""
    part = record(state.kernels, kernel)
    others = population_at(state, part.over)
    n = others.n
    inward = row_of(state, cache, part.over, INWARD)
    if part.kind == lay.USER:
        for first, stop in ((0, itself), (min(itself + 1, n), n)):  # α(x, x) need not be defined
            _fill_user_row(state, cache, kernel, np.int64(1), first, stop)
    else:
        shape = _shape(state, part, part.kind, others.d)
        for slot in range(0, n, WIDTH):
            store(inward, slot, _alpha(shape, slot, True))
    if itself < n:
        inward[itself] = 0.0
    sums = splat(0.0)
    for slot in range(0, n, WIDTH):
        sums = sums + where(lanes_below(n - slot), load(inward, slot), 0.0)
    return total(sums)


@inline
def arrive(state: View, cache: Any, home: int) -> None:
    """Account for the actor, who is about to take the next slot of a population."""
    population = population_at(state, home)
    place = population.n
    density = churn = 0.0
    for kernel in range(state.rules.kernels):
        part = record(state.kernels, kernel)
        own = _update_others(state, cache, kernel, np.int64(ARRIVES)) if part.over == home else 0.0
        if part.home != home:
            continue
        if part.over != home:
            own = _from_others(state, cache, kernel, population_at(state, part.over).n)
        density += own
        churn += abs(own)
        if kernel + 1 == part.group_end:  # not before, since a pass writes beyond the last slot
            row_of(state, cache, home, part.row + DENSITY)[place] = density
            row_of(state, cache, home, part.row + CHURN)[place] = churn
            density = churn = 0.0
    _add_loads(state, cache, home)


@inline
def _add_loads(state: View, cache: Any, home: int) -> None:
    population = population_at(state, home)
    for kernel in (population.competition, population.birth_kernel):
        if kernel != lay.NONE:
            row = record(state.kernels, kernel).row
            density = row_of(state, cache, home, row + DENSITY)[population.n]
            share = density * state.actor[lay.INVERSE_CAPACITY]
            row_of(state, cache, home, row + LOAD)[population.n] = share
            if kernel == population.competition:
                population.load_total += share
                population.load_top = max(population.load_top, share)


@inline
def leave(state: View, cache: Any, home: int, place: int) -> None:
    """Account for the actor, who has been struck from a place that the last now fills."""
    population = population_at(state, home)
    for kernel in range(population.kernels, population.kernels_end):
        row = record(state.kernels, kernel).row
        for values in (row_of(state, cache, home, row), row_of(state, cache, home, row + CHURN)):
            values[place] = values[population.n]
    for kernel in range(state.rules.kernels):
        if record(state.kernels, kernel).over == home:
            _update_others(state, cache, kernel, np.int64(LEAVES))


@inner
def _density(state: View, cache: Any, kernel: int, place: int) -> float:
    """One individual's whole sum, made afresh. `kernel` is the first of the sum's group."""
    part = record(state.kernels, kernel)
    population = population_at(state, part.home)
    fetch(state, population.first + place, state.actor, 0, population.fields)
    density = 0.0
    for each in range(part.group, part.group_end):
        over = record(state.kernels, each).over
        itself = place if over == part.home else population_at(state, over).n
        density += _from_others(state, cache, each, itself)
    return density


@inner
def refresh(state: View, cache: Any, budget: int) -> int:
    """Make the stale sums afresh, for as long as the budget lasts. Returns what is left of it."""
    never_inline()
    tally = state.tally
    limit = _churn_limit(tally.n)
    for home in range(state.rules.populations):
        population = population_at(state, home)
        for place in range(max(tally.cursor - population.first, 0), population.n):
            tally.cursor = population.first + place
            if budget <= 0 or tally.halted:
                return budget
            for kernel in range(population.kernels, population.kernels_end):
                row = record(state.kernels, kernel).row
                densities = row_of(state, cache, home, row + DENSITY)
                churns = row_of(state, cache, home, row + CHURN)
                if churns[place] > abs(densities[place]) * limit:
                    densities[place] = _density(state, cache, kernel, place)
                    churns[place] = abs(densities[place])
                    budget -= tally.n
    tally.cursor = 0
    tally.stale = 0
    for kernel in range(state.rules.kernels):
        _update_others(state, cache, kernel, np.int64(STAYS))
    return budget


@inner
def grow_older(state: View, cache: Any) -> None:
    """Make every sum afresh for the ages at the world's time, at a cost of O(N²)."""
    never_inline()
    for home in range(state.rules.populations):
        population = population_at(state, home)
        ages = row_of(state, state.fields, home, population.age)
        births = row_of(state, state.fields, home, population.born)
        for place in range(population.n):
            ages[place] = age_at(population, state.world[0], births[place])
    for kernel in range(state.rules.kernels):
        part = record(state.kernels, kernel)
        for place in range(population_at(state, part.home).n if kernel == part.group else 0):
            density = _density(state, cache, kernel, place)
            row_of(state, cache, part.home, part.row + DENSITY)[place] = density
            row_of(state, cache, part.home, part.row + CHURN)[place] = abs(density)
        _update_others(state, cache, kernel, np.int64(STAYS))


@entry
def densities_of(arrays: State, cache: Any, kernel: int, places: Any, result: Any) -> None:
    """Make a sum afresh for some places of its population."""
    for index in range(len(places)):
        result[index] = _density(view_of(arrays), at(cache, 0), kernel, places[index])
