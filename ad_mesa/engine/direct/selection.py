"""Compiled code that turns the cache into rates, and picks a parent or a victim from them."""

import math
from typing import Any

from numba.cpython.unsafe.numbers import trailing_zeros

from ad_mesa.engine import layout as lay
from ad_mesa.engine.direct.cache import BIRTH_RATE, DEATH_RATE, LOAD, OUTWARD, row_of
from ad_mesa.engine.layout import State
from ad_mesa.engine.simd.elementary import exp, log
from ad_mesa.engine.simd.jit import inline, inner
from ad_mesa.engine.simd.lanes import (
    WIDTH,
    bits,
    fma,
    lanes_below,
    larger,
    largest,
    load,
    splat,
    store,
    total,
    where,
)
from ad_mesa.engine.simd.pointers import at
from ad_mesa.engine.simd.randomness import below, uniform

# Clones have equal rates, but their cached sums were rounded at different times. Rates this
# close, relative to their size, are tied.
_TIE = 2.0**-42
# With a large exponent, all rates are scaled down so that the largest stays below e to this power.
_LARGEST_POWER = 600.0


@inline
def _constant_birth(state: State) -> bool:
    return not state.parts[lay.BIRTH].varies and state.parts[lay.BIRTH_KERNEL].kind == lay.ABSENT


@inline
def _plain_death(state: State) -> bool:
    """Whether δ is a constant plus a load that cannot be negative, so that it needs no row."""
    simple = state.rules[0].exponent == 1.0 and not state.parts[lay.MORTALITY].varies
    return simple and state.parts[lay.COMPETITION].kind != lay.USER


@inner
def _fill_rates(rates: Any, base: Any, loads: Any, n: int, exponent: float, shift: float) -> float:
    """rates = (base + loadsᵉˣᵖᵒⁿᵉⁿᵗ)/exp(shift). Returns their sum, or NaN if one is invalid."""
    sums = splat(0.0)
    invalid = 0
    scale = exp(-shift)
    for slot in range(0, n, WIDTH):
        alive = lanes_below(n - slot)
        term = splat(0.0) if exponent == 0.0 else where(alive, load(loads, slot), 0.0)
        if exponent != 1.0 and exponent != 0.0:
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
def add_up(state: State, cache: Any) -> None:
    """Set Σρ, and Σδ times `scale`, from the loads."""
    rules = state.rules[0]
    tally = state.tally[0]
    parts = state.parts
    n = tally.n
    loads = row_of(cache, lay.COMPETITION, LOAD)
    if _constant_birth(state):
        tally.birth_total = n * parts[lay.BIRTH].value
    else:
        kernel = parts[lay.BIRTH_KERNEL].kind != lay.ABSENT
        gains = row_of(cache, lay.BIRTH_KERNEL, LOAD) if kernel else loads
        births = at(state.fields, lay.BIRTH * rules.capacity)
        tally.birth_total = _fill_rates(at(cache, BIRTH_RATE), births, gains, n, 1.0 * kernel, 0.0)
    tally.scale = 1.0
    if _plain_death(state):
        tally.death_total = n * parts[lay.MORTALITY].value + tally.load_total
    elif not math.isfinite(tally.load_total):
        tally.death_total = math.nan
    else:
        shift = 0.0
        exponent = rules.exponent
        if exponent > 1.0 and tally.load_top > 1.0:
            shift = max(0.0, exponent * log(tally.load_top) - _LARGEST_POWER)
            tally.scale = exp(-shift)
        deaths = at(state.fields, lay.MORTALITY * rules.capacity)
        tally.death_total = _fill_rates(at(cache, DEATH_RATE), deaths, loads, n, exponent, shift)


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
        top = larger(where(lanes_below(n - slot), load(values, slot), -math.inf), top)
    return largest(top)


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
def pick_parent(state: State, cache: Any) -> int:
    """The slot that gives birth."""
    rules = state.rules[0]
    tally = state.tally[0]
    rng = at(state.rng, 0)
    rates = at(cache, BIRTH_RATE)
    if _constant_birth(state) or tally.birth_total == 0.0:
        return below(rng, tally.n)
    if rules.algorithm == lay.GILLESPIE or rules.by_growth:
        return _in_proportion(rng, rates, 0.0, tally.n, tally.birth_total)
    return _one_of_those_above(rng, rates, tally.n, _top(rates, tally.n) * (1.0 - _TIE))


@inline
def pick_victim(state: State, cache: Any) -> int:
    """The slot that dies."""
    rules = state.rules[0]
    tally = state.tally[0]
    rng = at(state.rng, 0)
    mortality = state.parts[lay.MORTALITY]
    n = tally.n
    plain = _plain_death(state)
    loads = row_of(cache, lay.COMPETITION, LOAD)
    rates, offset = (loads, mortality.value) if plain else (at(cache, DEATH_RATE), 0.0)
    if rules.algorithm == lay.GILLESPIE:
        return _in_proportion(rng, rates, offset, n, tally.death_total)
    if rules.by_growth and not _constant_birth(state):
        decline = at(cache, OUTWARD)
        births = at(cache, BIRTH_RATE)
        size = splat(0.0)
        for slot in range(0, n, WIDTH):
            death = load(rates, slot)
            birth = load(births, slot) * tally.scale
            store(decline, slot, death - birth)
            size = larger(where(lanes_below(n - slot), death + birth, 0.0), size)
        return _one_of_those_above(rng, decline, n, _top(decline, n) - largest(size) * _TIE)
    if plain or (rules.exponent != 1.0 and not mortality.varies):
        # The loads rank as the rates do, and keep their order where a high power underflows.
        return _one_of_those_above(rng, loads, n, tally.load_top * (1.0 - _TIE))
    return _one_of_those_above(rng, rates, n, _top(rates, n) * (1.0 - _TIE))
