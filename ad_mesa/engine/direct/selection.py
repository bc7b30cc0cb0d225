"""Compiled code that turns the cache into rates, and picks a parent or a victim from them."""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ad_mesa.engine.direct.cache import DENSITY, LOAD, OUTWARD, grow_older, row_of
from ad_mesa.engine.simd.elementary import exp, log
from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline
from ad_mesa.engine.simd.lanes import (
    WIDTH,
    bits,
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
from ad_mesa.engine.simd.randomness import below, uniform
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import State
from ad_mesa.engine.state.views import View, part_of, population_at, view_of

# With a large exponent, all rates are scaled down so that the largest stays below e to this power.
_LARGEST_POWER = 600.0


@inline
def _is_constant(rate: Any) -> bool:
    return not rate.varies and rate.kernel == lay.NONE


@inline
def _is_plain_death(state: View, rate: Any) -> bool:
    """Whether δ is a constant plus a load that cannot be negative, so that it needs no row."""
    if rate.varies or rate.kernel == lay.NONE or population_at(state, rate.home).exponent != 1.0:
        return False
    return record(state.kernels, rate.kernel).kind != lay.USER


@inline
def _loads(state: View, cache: Any, rate: Any) -> Any:
    """Those of the rate's kernel; any row at all, if it has none."""
    row = OUTWARD if rate.kernel == lay.NONE else record(state.kernels, rate.kernel).row + LOAD
    return row_of(state, cache, rate.home, row)


@inner
def _fill_rates(rates: Any, base: Any, loads: Any, n: int, exponent: float, shift: float) -> float:
    """rates = (base + loadsᵉˣᵖᵒⁿᵉⁿᵗ)/exp(shift). Returns their sum, or NaN if one is invalid."""
    sums = splat(0.0)
    invalid = 0
    scale = exp(-shift)
    for slot in range(0, n, WIDTH):
        alive = lanes_below(n - slot)
        term = splat(0.0) if exponent == 0.0 else where(alive, load(loads, slot), 0.0)
        if exponent == 1.0:
            term = term * scale
        elif exponent != 0.0:
            invalid |= bits(term < 0.0)
            if exponent == 2.0 and shift == 0.0:
                term = term * term
            else:
                term = where(term > 2.3e-308, exp(fma(log(term), exponent, -shift)), 0.0)
        rate = where(alive, fma(load(base, slot), scale, term), 0.0)
        invalid |= bits(rate < 0.0)
        store(rates, slot, rate)
        sums = sums + rate
    return math.nan if invalid else total(sums)


@inline
def _evaluate(state: View, rate: Any, values: Any) -> None:
    """A rate's own function for each individual of its population."""
    fields = row_of(state, state.fields, rate.home, 0)
    sizes = state.rules.capacity, population_at(state, rate.home).n
    parameters = at(state.numbers, rate.parameters)
    call(rate.row_address, (parameters, state.world, fields, *sizes, values, np.int64(1)))


@entry
def evaluate(arrays: State, rate: int, values: Any) -> None:
    """`_evaluate`, for Python."""
    state = view_of(arrays)
    _evaluate(state, record(state.rates, rate), at(values, 0))


@inline
def _shift(state: View) -> float:
    """The logarithm of what the death rates must be divided by, lest they overflow."""
    shift = 0.0
    for home in range(state.rules.populations):
        population = population_at(state, home)
        if population.exponent > 1.0 and 1.0 < population.load_top < math.inf:
            shift = max(shift, population.exponent * log(population.load_top) - _LARGEST_POWER)
    return shift


@inline
def _total(state: View, cache: Any, rate: Any, shift: float) -> float:
    home = rate.home
    population = population_at(state, home)
    is_death = rate.event == lay.A_DEATH
    side = lay.MORTALITY if is_death else lay.BIRTH
    if _is_constant(rate):
        return population.n * part_of(state, home, side).value * state.tally.scale
    if is_death and _is_plain_death(state, rate):
        whole = population.n * part_of(state, home, side).value + population.load_total
        return whole * state.tally.scale
    if is_death and not math.isfinite(population.load_total):
        return math.nan
    rates = row_of(state, cache, home, rate.row)
    base = row_of(state, state.fields, home, side)
    if rate.row_address:
        _evaluate(state, rate, rates)
        base = rates
    exponent = 0.0 if rate.kernel == lay.NONE else population.exponent if is_death else 1.0
    return _fill_rates(rates, base, _loads(state, cache, rate), population.n, exponent, shift)


@inner
def add_up(state: View, cache: Any) -> float:
    """Set each rate's total, and its row if it needs one, all times `scale`. Returns their sum."""
    never_inline()
    if state.rules.drifting:
        grow_older(state, cache)
    shift = _shift(state)
    state.tally.scale = exp(-shift) if shift else 1.0
    for kernel in range(state.rules.kernels):
        part = record(state.kernels, kernel)
        if part.column and kernel == part.group:
            densities = row_of(state, cache, part.home, part.row + DENSITY)
            column = row_of(state, state.fields, part.home, part.column)
            for slot in range(0, population_at(state, part.home).n, WIDTH):
                store(column, slot, load(densities, slot))
    whole = 0.0
    for index in range(state.rules.rates):
        rate = record(state.rates, index)
        rate.total = _total(state, cache, rate, shift)
        whole += rate.total
    return whole


@inner
def _in_proportion(rng: Any, weights: Any, offset: float, n: int, whole: float) -> int:
    """A slot, with probability (weight + offset)/whole."""
    while True:  # repeats only if rounding leaves the target beyond the last weight
        target = uniform(rng) * whole
        slot = 0
        while slot + 4 * WIDTH <= n:
            near = load(weights, slot) + load(weights, slot + WIDTH)
            far = load(weights, slot + 2 * WIDTH) + load(weights, slot + 3 * WIDTH)
            block = total(near + far) + 4 * WIDTH * offset
            if target < block:
                break
            target -= block
            slot += 4 * WIDTH
        while slot < n:
            target -= weights[slot] + offset
            if target < 0.0:
                return slot
            slot += 1


@inner
def _top(values: Any, n: int) -> float:
    top = splat(-math.inf)
    for slot in range(0, n, WIDTH):
        top = maximum(where(lanes_below(n - slot), load(values, slot), -math.inf), top)
    return reduce_max(top)


@inner
def _one_of_those_above(rng: Any, values: Any, n: int, floor: float) -> int:
    """One of the slots whose value is at least `floor`, each as likely as any other."""
    found = 0
    chosen = 0
    for slot in range(0, n, WIDTH):
        hits = bits(load(values, slot) >= floor)
        while hits:
            candidate = slot + trailing_zeros(hits)
            hits &= hits - 1
            if candidate < n:
                found += 1
                if found == 1 or below(rng, found) == 0:
                    chosen = candidate
    return chosen


@inline
def pick_mover(state: View, cache: Any, rate: Any) -> int:
    """The place of whoever gives birth, or passes to another population."""
    rules = state.rules
    n = population_at(state, rate.home).n
    rates = row_of(state, cache, rate.home, rate.row)
    if _is_constant(rate) or rate.total == 0.0:
        return below(state.rng, n)
    if rules.algorithm == lay.GILLESPIE or rules.by_growth or rate.event == lay.A_TRANSITION:
        return _in_proportion(state.rng, rates, 0.0, n, rate.total)
    return _one_of_those_above(state.rng, rates, n, _top(rates, n) * (1.0 - lay.TIE))


@inline
def pick_victim(state: View, cache: Any, rate: Any) -> int:
    """The place of whoever dies, in the population that is to lose one."""
    rules = state.rules
    rng = state.rng
    home = rate.home
    population = population_at(state, home)
    n = population.n
    births = record(state.rates, population.rates + lay.BIRTH)
    by_growth = rules.algorithm != lay.GILLESPIE and rules.by_growth and not _is_constant(births)
    if _is_constant(rate) and not by_growth:
        return below(rng, n)
    plain = _is_plain_death(state, rate)
    loads = _loads(state, cache, rate)
    rates = loads if plain else row_of(state, cache, home, rate.row)
    if _is_constant(rate):
        rates = row_of(state, state.fields, home, lay.MORTALITY)
    scale = state.tally.scale if plain or _is_constant(rate) else 1.0  # which that row still lacks
    if rules.algorithm == lay.GILLESPIE:
        offset = part_of(state, home, lay.MORTALITY).value if plain else 0.0
        return _in_proportion(rng, rates, offset, n, rate.total / scale)
    if by_growth:
        decline = row_of(state, cache, home, OUTWARD)
        size = splat(0.0)
        for slot in range(0, n, WIDTH):
            death = load(rates, slot) * scale
            birth = load(row_of(state, cache, home, births.row), slot)
            store(decline, slot, death - birth)
            size = maximum(where(lanes_below(n - slot), death + birth, 0.0), size)
        return _one_of_those_above(rng, decline, n, _top(decline, n) - reduce_max(size) * lay.TIE)
    if plain or (population.exponent != 1.0 and not rate.varies):
        # The loads rank as the rates do, and keep their order where a high power underflows.
        return _one_of_those_above(rng, loads, n, population.load_top * (1.0 - lay.TIE))
    return _one_of_those_above(rng, rates, n, _top(rates, n) * (1.0 - lay.TIE))
