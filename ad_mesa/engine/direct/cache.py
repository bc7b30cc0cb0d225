"""The rate cache: each individual's Σα, kept up to date by one fused pass for each change.

Here each field is one contiguous row, so that a pass reads `WIDTH` individuals at a time.

Each sum has a running error bound (Higham 2002). An update can add an error of at most 2⁻⁵³ times
the new sum, so the total of those sums bounds the error. When that total passes `_ERROR_LIMIT`
times the present sum, as it does at once after a huge term has left, the sum is made afresh.
"""

import math

from numba import int64

from ad_mesa.engine.events import movement
from ad_mesa.engine.events.fields import user_kernel
from ad_mesa.engine.simd import lanes
from ad_mesa.engine.simd.elementary import exp2_minus
from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.lanes import WIDTH, LaneMask, Lanes, fma, load, maximum, splat, where
from ad_mesa.engine.simd.pointers import Pointer, at, call, record
from ad_mesa.engine.state import arrays, tables
from ad_mesa.engine.state.arrays import State, StateView, fetch, population_at, rows_in, trait_count
from ad_mesa.engine.state.schema import INVERSE_CAPACITY, TRAITS
from ad_mesa.engine.state.tables import KernelRecord, PopulationRecord
from ad_mesa.support.types import Floats, Integers

# The first two rows of the cache are work space. A pass fills them with the staged individual's α
# on each other one, and with theirs on it. Each of a population's rates has a row from RATES on.
OUTWARD, INWARD, RATES = range(3)
# After those, each kernel sum has these rows: Σα, its error bound, and the load Σα/K.
DENSITY, ERROR_BOUND, LOAD, PER_KERNEL = range(4)

# What a pass does with the staged individual's α.
_ADD, _SUBTRACT, _KEEP = 1, -1, 0

_ERROR_LIMIT = 2.0**17  # a relative error of 1.5e-11 at the very worst

# What `_alpha` reads, so that it can stay in registers: the population's fields and the staged
# individual's; the fields' stride; d; the kernel's `whitened` and `flow`; and if it is Gaussian.
KernelShape = tuple[tuple[Pointer, Pointer], int, int, int, int, bool]
# Over a pass: the staged individual's own Σα, the sum and the maximum of the loads, and the
# greatest excess of an error bound over its limit.
Totals = tuple[Lanes, Lanes, Lanes, Lanes]


@inline
def row_of(state: StateView, table: Pointer, population: PopulationRecord, row: int) -> Pointer:
    """One population's stretch of a row of the cache, or of the fields."""
    return at(table, row * state.settings.capacity + population.first)


@inline
def _error_limit(n: int) -> float:
    # Most individuals see a few times n events. Refreshing them sooner would double the work.
    return max(_ERROR_LIMIT, 8.0 * n)


@inner
def _fill_user_row(
    state: StateView, cache: Pointer, index: int, inward: int, first: int, stop: int
) -> None:
    """Write a user's α between the staged individual and some others into INWARD or OUTWARD."""
    kernel = record(state.kernels, index)
    others = population_at(state, kernel.over if inward else kernel.population)
    stride = state.settings.capacity
    staged = state.staged
    row = at(row_of(state, cache, others, INWARD if inward else OUTWARD), first)
    n = stop - first
    traits = at(staged, TRAITS), at(row_of(state, state.fields, others, TRAITS), first)
    parameters = at(state.numbers, kernel.parameters)
    check = splat(call(kernel.row_address, (parameters, *traits, stride, n, row, inward)))
    for place in range(0, n, WIDTH):  # the check becomes NaN or positive where α is unusable
        alpha = where(lanes.lanes_below(n - place), load(row, place), 0.0)
        outside = splat(0.0)
        if kernel.bound:
            outside = maximum(maximum(alpha - kernel.bound, alpha * -1.0), 0.0)
        check = check + (outside + alpha * 0.0)
    if lanes.reduce_sum(check) != 0.0:
        other = arrays.scratch_row(state, arrays.WORK)
        for place in range(first, stop):  # find the pair, and halt
            fetch(state, others.first + place, other, TRAITS, TRAITS + others.state_width)
            pair = (other, staged) if inward else (staged, other)
            row[place - first] = user_kernel(state, index, *pair)
    if state.features.space and kernel.local:
        own = population_at(state, kernel.population if inward else kernel.over)
        position = at(staged, own.position)
        positions = at(row_of(state, state.fields, others, others.position), first)
        for place in range(n):
            row[place] *= movement.closeness(state, kernel, position, at(positions, place), stride)


@inline
def _shape(state: StateView, kernel: KernelRecord, kind: int, d: int) -> KernelShape:
    fields = row_of(state, state.fields, population_at(state, kernel.population), 0), state.staged
    return fields, state.settings.capacity, d, kernel.whitened, kernel.flow, kind == tables.GAUSSIAN


@inline
def _alpha(shape: KernelShape, place: int, inward: bool) -> Lanes:
    """A built-in α(staged, others), or α(others, staged) if `inward`, from `place` onward."""
    (fields, staged), stride, d, whitened, flow, is_gaussian = shape
    power = splat(0.0)
    if is_gaussian or whitened:
        gap = load(fields, whitened * stride + place) - staged[whitened]
        power = gap * gap
        for k in range(1, d):
            short_loop()
            gap = load(fields, (whitened + k) * stride + place) - staged[whitened + k]
            power = fma(gap, gap, power)
    if not is_gaussian:
        squares = power
        power = splat(0.0)
        for k in range(d):
            short_loop()
            gap = load(fields, (TRAITS + k) * stride + place) - staged[TRAITS + k]
            if inward:
                power = fma(load(fields, (flow + k) * stride + place) * -1.0, gap, power)
            else:
                power = fma(staged[flow + k], gap, power)
        power = maximum(-1024.0, power * (1 / math.log(2)) + squares)
    return exp2_minus(power)


@inline
def _update_block(
    rows: tuple[Pointer, ...],
    limit: float,
    shape: KernelShape,
    change: int,
    kind: int,
    place: int,
    alive: LaneMask,
    totals: Totals,
) -> Totals:
    """Update `WIDTH` individuals, and add them to the totals."""
    densities, error_bounds, loads, inverse_capacities, outward, inward = rows
    own, load_total, load_top, excess = totals
    density = load(densities, place)
    if change != _KEEP:
        is_user = kind == tables.USER
        alpha = load(outward, place) if is_user else _alpha(shape, place, False)
        density = density + alpha if change == _ADD else density - alpha
        if change == _ADD:
            if kind != tables.GAUSSIAN:
                alpha = load(inward, place) if is_user else _alpha(shape, place, True)
            own = own + where(alive, alpha, 0.0)
        size = density if kind == tables.GAUSSIAN else lanes.absolute(density)
        error_bound = load(error_bounds, place) + size
        if change == _SUBTRACT or is_user:  # only then can a sum shrink
            excess = maximum(where(alive, fma(size, -limit, error_bound), 0.0), excess)
        lanes.store(densities, place, density)
        lanes.store(error_bounds, place, error_bound)
    own_loads = where(alive, density * load(inverse_capacities, place), 0.0)
    lanes.store(loads, place, own_loads)
    return own, load_total + own_loads, maximum(own_loads, load_top), excess


@inline
def _pass(
    state: StateView, cache: Pointer, kernel: KernelRecord, change: int, kind: int, d: int
) -> tuple[float, float, float]:
    population = population_at(state, kernel.population)
    n = population.n
    shape = _shape(state, kernel, kind, d)
    rows = (
        row_of(state, cache, population, kernel.cache_row + DENSITY),
        row_of(state, cache, population, kernel.cache_row + ERROR_BOUND),
        row_of(state, cache, population, kernel.cache_row + LOAD),
        row_of(state, state.fields, population, INVERSE_CAPACITY),
        row_of(state, cache, population, OUTWARD),
        row_of(state, cache, population, INWARD),
    )
    limit = _error_limit(state.counters.n)
    totals = (splat(0.0), splat(0.0), splat(0.0), splat(0.0))
    full = n - n % WIDTH
    for place in range(0, full, WIDTH):  # a constant mask costs nothing
        alive = lanes.lanes_below(WIDTH)
        totals = _update_block(rows, limit, shape, change, kind, place, alive, totals)
    if full < n:
        alive = lanes.lanes_below(n - full)
        totals = _update_block(rows, limit, shape, change, kind, full, alive, totals)
    own, load_total, load_top, excess = totals
    if lanes.reduce_max(excess) > 0.0:
        state.counters.stale = 1
    return lanes.reduce_sum(own), lanes.reduce_sum(load_total), lanes.reduce_max(load_top)


@inner
def _update_others(state: StateView, cache: Pointer, index: int, change: int) -> float:
    """Add the staged individual's α to everyone's sum, or subtract it, and update the loads.

    If it is added to those same individuals, this returns what they add to its own sum.
    """
    never_inline()
    kernel = record(state.kernels, index)
    population = population_at(state, kernel.population)
    kind = kernel.kind
    d = trait_count(state, population)
    # Constant arguments give the commonest cases loops of their own, free of the other branches.
    if kind == tables.GAUSSIAN and d == 1 and change == _ADD:
        own, load_total, load_top = _pass(state, cache, kernel, _ADD, tables.GAUSSIAN, 1)
    elif kind == tables.GAUSSIAN and d == 1 and change == _SUBTRACT:
        own, load_total, load_top = _pass(state, cache, kernel, _SUBTRACT, tables.GAUSSIAN, 1)
    else:
        if kind == tables.USER and change != _KEEP:
            for inward in range(1 + (change == _ADD and kernel.over == kernel.population)):
                _fill_user_row(state, cache, index, inward, int64(0), population.n)
        own, load_total, load_top = _pass(state, cache, kernel, change, kind, d)
    if index == population.competition:
        population.load_total = load_total
        population.load_top = load_top
    return own


@inner
def _sum_from_others(state: StateView, cache: Pointer, index: int, itself: int) -> float:
    """Σα on the staged individual, summed afresh over all of a population but `itself`."""
    kernel = record(state.kernels, index)
    others = population_at(state, kernel.over)
    n = others.n
    inward = row_of(state, cache, others, INWARD)
    if kernel.kind == tables.USER:
        for first, stop in ((0, itself), (min(itself + 1, n), n)):  # α(x, x) need not be defined
            _fill_user_row(state, cache, index, int64(1), first, stop)
    else:
        shape = _shape(state, kernel, kernel.kind, trait_count(state, others))
        for place in range(0, n, WIDTH):
            lanes.store(inward, place, _alpha(shape, place, True))
    if itself < n:
        inward[itself] = 0.0
    sums = splat(0.0)
    for place in range(0, n, WIDTH):
        sums = sums + where(lanes.lanes_below(n - place), load(inward, place), 0.0)
    return lanes.reduce_sum(sums)


@inline
def add_staged(state: StateView, cache: Pointer, population: PopulationRecord) -> None:
    """Account for the staged individual, which is to have the population's next place."""
    place = population.n
    density = error_bound = 0.0
    for index in range(state.settings.kernels):
        kernel = record(state.kernels, index)
        own = 0.0
        if kernel.over == population.index:
            own = _update_others(state, cache, index, int64(_ADD))
        if kernel.population != population.index:
            continue
        if kernel.over != population.index:
            own = _sum_from_others(state, cache, index, population_at(state, kernel.over).n)
        density += own
        error_bound += abs(own)
        if index + 1 == kernel.group.stop:  # not before, since a pass writes beyond the last place
            row_of(state, cache, population, kernel.cache_row + DENSITY)[place] = density
            row_of(state, cache, population, kernel.cache_row + ERROR_BOUND)[place] = error_bound
            density = error_bound = 0.0
    for index in (population.competition, population.birth_kernel):
        if index != tables.NONE:
            row = record(state.kernels, index).cache_row
            density = row_of(state, cache, population, row + DENSITY)[place]
            own_load = density * state.staged[INVERSE_CAPACITY]
            row_of(state, cache, population, row + LOAD)[place] = own_load
            if index == population.competition:
                population.load_total += own_load
                population.load_top = max(population.load_top, own_load)


@inline
def subtract_staged(
    state: StateView, cache: Pointer, population: PopulationRecord, place: int
) -> None:
    """Account for the staged individual, which has left a place that the last one now fills."""
    for index in rows_in(population.kernels):
        for row in (DENSITY, ERROR_BOUND):
            values = row_of(state, cache, population, record(state.kernels, index).cache_row + row)
            values[place] = values[population.n]
    for index in range(state.settings.kernels):
        if record(state.kernels, index).over == population.index:
            _update_others(state, cache, index, int64(_SUBTRACT))


@inner
def _fresh_density(state: StateView, cache: Pointer, kernel: KernelRecord, place: int) -> float:
    """One individual's whole sum over a group of kernels, made afresh."""
    population = population_at(state, kernel.population)
    fetch(state, population.first + place, state.staged, 0, population.fields)
    density = 0.0
    for index in rows_in(kernel.group):
        over = record(state.kernels, index).over
        itself = place if over == kernel.population else population_at(state, over).n
        density += _sum_from_others(state, cache, index, itself)
    return density


@inline
def _renew(state: StateView, cache: Pointer, kernel: KernelRecord, place: int) -> None:
    population = population_at(state, kernel.population)
    density = _fresh_density(state, cache, kernel, place)
    row_of(state, cache, population, kernel.cache_row + DENSITY)[place] = density
    row_of(state, cache, population, kernel.cache_row + ERROR_BOUND)[place] = abs(density)
    state.monitor.effort += state.counters.n


@inner
def refresh(state: StateView, cache: Pointer, budget: int) -> None:
    """Make the stale sums afresh, for as long as the budget lasts."""
    never_inline()
    counters = state.counters
    limit = _error_limit(counters.n)
    for population_index in range(state.settings.populations):
        population = population_at(state, population_index)
        for place in range(max(counters.cursor - population.first, 0), population.n):
            counters.cursor = population.first + place
            if state.monitor.effort >= budget or counters.halted:
                return
            for index in rows_in(population.kernels):
                kernel = record(state.kernels, index)
                rows = at(row_of(state, cache, population, kernel.cache_row), place)
                stride = state.settings.capacity
                if rows[ERROR_BOUND * stride] > abs(rows[DENSITY * stride]) * limit:
                    _renew(state, cache, kernel, place)
    counters.cursor = 0
    counters.stale = 0
    for index in range(state.settings.kernels):
        _update_others(state, cache, index, int64(_KEEP))


@inner
def follow_ages(state: StateView, cache: Pointer) -> None:
    """Make every sum afresh for the ages at the environment's time, at a cost of O(N²)."""
    never_inline()
    for index in range(state.settings.populations):
        population = population_at(state, index)
        ages = row_of(state, state.fields, population, population.age)
        births = row_of(state, state.fields, population, population.born)
        for place in range(population.n):
            ages[place] = arrays.age_at(population, state.environment[0], births[place])
    for index in range(state.settings.kernels):
        kernel = record(state.kernels, index)
        if index == kernel.group.start:
            for place in range(population_at(state, kernel.population).n):
                _renew(state, cache, kernel, place)
        _update_others(state, cache, index, int64(_KEEP))


@entry
def densities_of(
    buffers: State, cache: Floats, index: int, places: Integers, result: Floats
) -> None:
    """Make a kernel's sum afresh for some places of its population."""
    state = arrays.view_of(buffers)
    for k in range(len(places)):
        result[k] = _fresh_density(state, at(cache, 0), record(state.kernels, index), places[k])
