"""Turn the rate cache into rates, and choose from them the individual that an event happens to."""

import math

from numba import int64
from numba.cpython.unsafe.numbers import trailing_zeros

from ad_mesa.engine.direct.cache import DENSITY, LOAD, OUTWARD, follow_ages, row_of
from ad_mesa.engine.simd import lanes
from ad_mesa.engine.simd.elementary import exp, log
from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline
from ad_mesa.engine.simd.lanes import WIDTH, bitmask, fma, lanes_below, load, splat, store, where
from ad_mesa.engine.simd.pointers import IntPointer, Pointer, at, call, record
from ad_mesa.engine.simd.randomness import random_index, uniform
from ad_mesa.engine.state import schema, tables
from ad_mesa.engine.state.arrays import State, StateView, population_at, view_of
from ad_mesa.engine.state.tables import TIE, RateRecord
from ad_mesa.support.types import Floats

# With a large exponent, all rates are scaled down so that the largest stays below e to this power.
_LARGEST_POWER = 600.0


@inline
def _is_constant(rate: RateRecord) -> bool:
    return not rate.varies and rate.kernel == tables.NONE


@inline
def _is_plain_death(state: StateView, rate: RateRecord) -> bool:
    """Whether a death rate is a constant plus a load that cannot be negative. It needs no row."""
    if rate.varies or rate.kernel == tables.NONE:
        return False
    is_linear = population_at(state, rate.population).exponent == 1.0
    return is_linear and record(state.kernels, rate.kernel).kind != tables.USER


@inline
def _loads(state: StateView, cache: Pointer, rate: RateRecord) -> Pointer:
    """The loads of a rate's kernel. If it has none, this is a row that is safe to point to."""
    row = OUTWARD
    if rate.kernel != tables.NONE:
        row = record(state.kernels, rate.kernel).cache_row + LOAD
    return row_of(state, cache, population_at(state, rate.population), row)


@inner
def _fill_rates(
    rates: Pointer, base: Pointer, loads: Pointer, n: int, exponent: float, shift: float
) -> float:
    """rates = (base + loadsᵉˣᵖᵒⁿᵉⁿᵗ)/exp(shift). Returns their sum, or NaN if one is invalid."""
    sums = splat(0.0)
    invalid = 0
    scale = exp(-shift)
    for place in range(0, n, WIDTH):
        alive = lanes_below(n - place)
        term = splat(0.0) if exponent == 0.0 else where(alive, load(loads, place), 0.0)
        if exponent == 1.0:
            term = term * scale
        elif exponent != 0.0:
            invalid |= bitmask(term < 0.0)
            if exponent == 2.0 and shift == 0.0:
                term = term * term
            else:
                term = where(term > 2.3e-308, exp(fma(log(term), exponent, -shift)), 0.0)
        rate = where(alive, fma(load(base, place), scale, term), 0.0)
        invalid |= bitmask(rate < 0.0)
        store(rates, place, rate)
        sums = sums + rate
    return math.nan if invalid else lanes.reduce_sum(sums)


@inline
def _evaluate(state: StateView, rate: RateRecord, values: Pointer) -> None:
    population = population_at(state, rate.population)
    fields = row_of(state, state.fields, population, 0)
    sizes = state.settings.capacity, population.n
    parameters = at(state.numbers, rate.parameters)
    call(rate.row_address, (parameters, state.environment, fields, *sizes, values, int64(1)))


@entry
def evaluate(buffers: State, rate: int, values: Floats) -> None:
    """Write the value of a rate's own function for each individual of its population."""
    state = view_of(buffers)
    _evaluate(state, record(state.rates, rate), at(values, 0))


@inline
def _shift(state: StateView) -> float:
    """The logarithm of what the death rates must be divided by, so that they do not overflow."""
    shift = 0.0
    for index in range(state.settings.populations):
        population = population_at(state, index)
        if population.exponent > 1.0 and 1.0 < population.load_top < math.inf:
            shift = max(shift, population.exponent * log(population.load_top) - _LARGEST_POWER)
    return shift


@inline
def _total(state: StateView, cache: Pointer, rate: RateRecord, shift: float) -> float:
    population = population_at(state, rate.population)
    is_death = rate.kind == tables.DEATH_RATE
    constant = population.mortality.value if is_death else population.birth.value
    if _is_constant(rate):
        return population.n * constant * state.counters.scale
    if is_death and _is_plain_death(state, rate):
        return (population.n * constant + population.load_total) * state.counters.scale
    if is_death and not math.isfinite(population.load_total):
        return math.nan
    rates = row_of(state, cache, population, rate.cache_row)
    base = row_of(state, state.fields, population, schema.MORTALITY if is_death else schema.BIRTH)
    if rate.row_address:
        _evaluate(state, rate, rates)
        base = rates
    exponent = 0.0 if rate.kernel == tables.NONE else population.exponent if is_death else 1.0
    return _fill_rates(rates, base, _loads(state, cache, rate), population.n, exponent, shift)


@inner
def update_totals(state: StateView, cache: Pointer) -> float:
    """Set each rate's total, and its row if it needs one, all times `scale`. Returns their sum."""
    never_inline()
    state.monitor.effort += state.counters.n
    if state.features.age and state.settings.kernels_read_age:
        follow_ages(state, cache)
    shift = _shift(state)
    state.counters.scale = exp(-shift) if shift else 1.0
    for index in range(state.settings.kernels):
        kernel = record(state.kernels, index)
        if kernel.sum_field and index == kernel.group.start:
            population = population_at(state, kernel.population)
            densities = row_of(state, cache, population, kernel.cache_row + DENSITY)
            field = row_of(state, state.fields, population, kernel.sum_field)
            for place in range(0, population.n, WIDTH):
                store(field, place, load(densities, place))
    total_rate = 0.0
    for index in range(state.settings.rates):
        rate = record(state.rates, index)
        rate.total = _total(state, cache, rate, shift)
        total_rate += rate.total
    return total_rate


@inner
def _in_proportion(rng: IntPointer, weights: Pointer, offset: float, n: int, total: float) -> int:
    """Draw a place with probability (weight + offset)/total, by linear search."""
    while True:  # repeats only if rounding leaves the target beyond the last weight
        target = uniform(rng) * total
        place = 0
        while place + 4 * WIDTH <= n:
            near = load(weights, place) + load(weights, place + WIDTH)
            far = load(weights, place + 2 * WIDTH) + load(weights, place + 3 * WIDTH)
            block = lanes.reduce_sum(near + far) + 4 * WIDTH * offset
            if target < block:
                break
            target -= block
            place += 4 * WIDTH
        while place < n:
            target -= weights[place] + offset
            if target < 0.0:
                return place
            place += 1


@inner
def _highest(values: Pointer, n: int) -> float:
    top = splat(-math.inf)
    for place in range(0, n, WIDTH):
        top = lanes.maximum(where(lanes_below(n - place), load(values, place), -math.inf), top)
    return lanes.reduce_max(top)


@inner
def _any_above(rng: IntPointer, values: Pointer, n: int, floor: float) -> int:
    """Draw uniformly, by reservoir sampling, among the places whose value is at least `floor`."""
    found = 0
    chosen = 0
    for place in range(0, n, WIDTH):
        hits = bitmask(load(values, place) >= floor)
        while hits:
            candidate = place + trailing_zeros(hits)
            hits &= hits - 1
            if candidate < n:
                found += 1
                if found == 1 or random_index(rng, found) == 0:
                    chosen = candidate
    return chosen


@inline
def choose_focal(state: StateView, cache: Pointer, rate: RateRecord) -> int:
    """The place of the individual for any event but a death. Only parents are ever ranked."""
    settings = state.settings
    population = population_at(state, rate.population)
    n = population.n
    rates = row_of(state, cache, population, rate.cache_row)
    if _is_constant(rate) or rate.total == 0.0:
        return random_index(state.rng, n)
    is_ranked = settings.algorithm != tables.GILLESPIE and not settings.by_growth
    if is_ranked and rate.kind == tables.BIRTH_RATE:
        return _any_above(state.rng, rates, n, _highest(rates, n) * (1.0 - TIE))
    return _in_proportion(state.rng, rates, 0.0, n, rate.total)


@inline
def choose_victim(state: StateView, cache: Pointer, rate: RateRecord) -> int:
    """The place of the individual that dies, in the population that is to lose one."""
    rng = state.rng
    population = population_at(state, rate.population)
    n = population.n
    is_exact = state.settings.algorithm == tables.GILLESPIE
    births = record(state.rates, population.rates.start + tables.BIRTH_RATE)
    by_growth = not is_exact and state.settings.by_growth and not _is_constant(births)
    if _is_constant(rate) and not by_growth:
        return random_index(rng, n)
    is_plain = _is_plain_death(state, rate)
    loads = _loads(state, cache, rate)
    rates = loads if is_plain else row_of(state, cache, population, rate.cache_row)
    if _is_constant(rate):
        rates = row_of(state, state.fields, population, schema.MORTALITY)
    scale = state.counters.scale if is_plain or _is_constant(rate) else 1.0  # which that row lacks
    if is_exact:
        offset = population.mortality.value if is_plain else 0.0
        return _in_proportion(rng, rates, offset, n, rate.total / scale)
    if by_growth:
        declines = row_of(state, cache, population, OUTWARD)
        size = splat(0.0)
        for place in range(0, n, WIDTH):
            death = load(rates, place) * scale
            birth = load(row_of(state, cache, population, births.cache_row), place)
            store(declines, place, death - birth)
            size = lanes.maximum(where(lanes_below(n - place), death + birth, 0.0), size)
        return _any_above(rng, declines, n, _highest(declines, n) - lanes.reduce_max(size) * TIE)
    if is_plain or (population.exponent != 1.0 and not rate.varies):
        # The loads rank as the rates do, and keep their order where a high power underflows.
        return _any_above(rng, loads, n, population.load_top * (1.0 - TIE))
    return _any_above(rng, rates, n, _highest(rates, n) * (1.0 - TIE))
