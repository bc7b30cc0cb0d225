"""Brackets on the kernel sums in which a rate is not linear (Thanh, Priami and Zunino 2014).

A grid cuts each population's box of traits into cells. For each kernel and each pair of cells, a
table has a lower and an upper bound on α, in whole units. Summed over the living, those bracket the
kernel sum of anyone in a cell. With about √N cells in one trait, keeping them costs O(√N) for each
event; and a bracket is so narrow that only one trial in about √N needs the sum itself.

`state.sum_bounds` has, for each kernel, a row of lower and a row of upper bounds for each cell of
the partner. `state.sum_totals` has work space, then each population's count in each cell, and then
two such rows of totals for each kernel. The totals are whole numbers, and so gather no rounding.
"""

import math

import numpy as np
from numba import int64

from ad_mesa.engine.environment.brackets import end_batch
from ad_mesa.engine.simd import lanes
from ad_mesa.engine.simd.jit import inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.lanes import WIDTH, fma, load, load_int32, maximum, splat, store, where
from ad_mesa.engine.simd.pointers import Pointer, at, call, record
from ad_mesa.engine.state import schema
from ad_mesa.engine.state.arrays import State, StateView, fields_at, population_at, rows_in
from ad_mesa.engine.state.invariants import require_equal
from ad_mesa.engine.state.storage import groups_in
from ad_mesa.engine.state.tables import KernelRecord, PopulationRecord
from ad_mesa.support.types import Floats, Integers

UNITS = 2.0**26  # in a kernel's bound
# A population's grid, in `numbers`, has these numbers for each of AXES axes.
FIELD, START, PER_LENGTH, CELLS, AXIS = range(5)
AXES = 3
BLOCK = 256  # partners that are summed at a time
# During a batch, a sum may move by this share of itself, and by the kernel's bound so many times.
_MARGIN_SHARE = 0.05
_MARGIN_PARTNERS = 8.0


def work_size(width: int) -> int:
    """How much of `sum_totals` is work space: rows for a block, or two individuals' fields."""
    return (width + 1) * BLOCK


def _cells_of(state: State, population: np.void, fields: Floats) -> Integers:
    cells = np.zeros(len(fields), np.int64)
    for axis in state.numbers[population["sum_grid"] :][: AXES * AXIS].reshape(AXES, AXIS):
        position = (fields[:, int(axis[FIELD])] - axis[START]) * axis[PER_LENGTH]
        cells = cells * int(axis[CELLS]) + np.clip(position, 0, axis[CELLS] - 1).astype(np.int64)
    return cells


def _totals_of(state: State) -> Floats:
    """All of `sum_totals` but its work space."""
    cells = state.settings[0]["sum_cells"]
    counts = np.zeros((len(state.populations), cells))
    for population, fields, own in zip(state.populations, groups_in(state), counts, strict=True):
        if population["sum_grid"]:
            own[:] = np.bincount(_cells_of(state, population, fields), minlength=cells)
    kernels = state.kernels[state.kernels["is_bracketed"] != 0]
    tables = state.sum_bounds.reshape(len(kernels), cells, 2 * cells)
    totals = []
    for over, table in zip(kernels["over"], tables, strict=True):
        occupied = np.flatnonzero(counts[over])
        totals.append(counts[over, occupied] @ table[occupied])
    return np.concatenate([counts.ravel(), *totals])


def built(state: State) -> State:
    """The same state with its totals, if it has been laid out with tables of bounds."""
    if not state.settings[0]["sum_cells"]:
        return state
    work = np.zeros(work_size(state.settings[0]["width"]))
    return state._replace(sum_totals=np.concatenate([work, _totals_of(state)]))


def verify(state: State) -> None:
    """The counts and the totals are those of the living."""
    if state.settings[0]["sum_cells"]:
        kept = state.sum_totals[work_size(state.settings[0]["width"]) :]
        require_equal(kept, _totals_of(state), "The brackets on the kernel sums")


@inline
def _row(state: StateView, index: int) -> Pointer:
    start = (state.settings.width + 1) * BLOCK
    return at(state.sum_totals, start + index * state.settings.sum_cells)


@inline
def _totals(state: StateView, kernel: KernelRecord) -> tuple[Pointer, Pointer]:
    first = state.settings.populations + 2 * kernel.sum_table
    return _row(state, first), _row(state, first + 1)


@inline
def _bounds(state: StateView, kernel: KernelRecord, partner_cell: int) -> Pointer:
    cells = state.settings.sum_cells
    return at(state.sum_bounds, (kernel.sum_table * cells + partner_cell) * 2 * cells)


@inline
def _cell_of(state: StateView, population: PopulationRecord, individual: Pointer) -> int:
    cell = int64(0)
    for k in range(AXES):
        axis = at(state.numbers, population.sum_grid + k * AXIS)
        position = (individual[int64(axis[FIELD])] - axis[START]) * axis[PER_LENGTH]
        cell = cell * int64(axis[CELLS]) + int64(min(max(position, 0.0), axis[CELLS] - 1.0))
    return cell


@inline
def _add_partner(
    state: StateView, kernel: KernelRecord, cell: int, count: float
) -> tuple[float, float]:
    """Add 1, −1 or 0 partners in a cell. Returns a bracket on this sum for all the living."""
    lows, highs = _totals(state, kernel)
    bounds = _bounds(state, kernel, cell)
    counts = _row(state, kernel.population)
    cells = state.settings.sum_cells
    least = splat(-math.inf)  # with its sign changed
    greatest = splat(0.0)
    for first in range(0, cells, WIDTH):
        low = fma(load_int32(bounds, first), count, load(lows, first))
        high = fma(load_int32(bounds, cells + first), count, load(highs, first))
        store(lows, first, low)
        store(highs, first, high)
        is_occupied = load(counts, first) > 0.0
        least = maximum(least, where(is_occupied, low * -1.0, -math.inf))
        greatest = maximum(greatest, where(is_occupied, high, 0.0))
    own = UNITS * (kernel.over == kernel.population)  # nobody is its own partner
    unit = kernel.bound / UNITS
    return max(-lanes.reduce_max(least) - own, 0.0) * unit, lanes.reduce_max(greatest) * unit


@inline
def on_change(state: StateView, population: PopulationRecord, slot: int, sign: float) -> None:
    """Take in an individual, or with a sign of −1 take it out. A sum that strays ends the batch."""
    if not population.sum_grid:
        return
    cell = _cell_of(state, population, fields_at(state, slot))
    _row(state, population.index)[cell] += sign
    for index in range(state.settings.kernels):
        short_loop()
        kernel = record(state.kernels, index)
        is_partner = kernel.over == population.index
        if kernel.is_bracketed and (is_partner or kernel.population == population.index):
            low, high = _add_partner(state, kernel, cell, sign * is_partner)
            planned = at(state.environment, kernel.sum_column)
            if low < planned[0] or high > planned[1]:
                end_batch(state)
    if state.counters.n > state.settings.outgrown_at:
        state.counters.next_review = state.counters.events


@inline
def set_brackets(
    state: StateView, population: PopulationRecord, low: Pointer, high: Pointer, start: float
) -> None:
    """Set the bracket on each of a population's kernel sums to reach from −start to start."""
    for index in rows_in(population.kernels):
        short_loop()
        kernel = record(state.kernels, index)
        if kernel.is_bracketed:
            low[kernel.sum_field] = -start
            high[kernel.sum_field] = start


@inline
def bracket_all(
    state: StateView, population: PopulationRecord, low: Pointer, high: Pointer
) -> None:
    """Write brackets on the sums that hold for a whole population, until a batch ends."""
    set_brackets(state, population, low, high, 0.0)
    for index in rows_in(population.kernels):
        kernel = record(state.kernels, index)
        if kernel.is_bracketed:
            least, greatest = _add_partner(state, kernel, 0, 0.0)
            margin = _MARGIN_PARTNERS * kernel.bound
            planned = at(state.environment, kernel.sum_column)
            planned[0] = max((1 - _MARGIN_SHARE) * least - margin, least / 4)
            planned[1] = (1 + _MARGIN_SHARE) * greatest + margin
            low[kernel.sum_field] += planned[0]
            high[kernel.sum_field] += planned[1]


@inline
def bracket_one(
    state: StateView, population: PopulationRecord, slot: int
) -> tuple[Pointer, Pointer]:
    """A bracket on one individual's fields, which has a width only in its kernel sums."""
    individual = fields_at(state, slot)
    low, high = state.sum_totals, at(state.sum_totals, state.settings.width)
    for field in range(schema.TRAITS, population.fields):
        short_loop()
        low[field] = high[field] = individual[field]
    set_brackets(state, population, low, high, 0.0)
    cell = _cell_of(state, population, individual)
    for index in rows_in(population.kernels):
        short_loop()
        kernel = record(state.kernels, index)
        if kernel.is_bracketed:
            lows, highs = _totals(state, kernel)
            least, greatest = lows[cell], highs[cell]
            if kernel.over == kernel.population:
                least -= _bounds(state, kernel, cell)[cell]
                greatest -= _bounds(state, kernel, cell)[state.settings.sum_cells + cell]
            low[kernel.sum_field] += least * (kernel.bound / UNITS)
            high[kernel.sum_field] += greatest * (kernel.bound / UNITS)
    return low, high


@inline
def _exact_sum(state: StateView, kernel: KernelRecord, slot: int) -> float:
    others = population_at(state, kernel.over)
    values, traits = state.sum_totals, at(state.sum_totals, BLOCK)
    parameters = at(state.numbers, kernel.parameters)
    focal = at(fields_at(state, slot), schema.TRAITS)
    stride = state.settings.slot_stride
    total = splat(0.0)
    for first in range(others.first, others.first + others.n, BLOCK):
        count = min(BLOCK, others.first + others.n - first)
        for k in range(others.d):
            source, row = at(fields_at(state, first), schema.TRAITS + k), at(traits, k * BLOCK)
            for place in range(count):
                row[place] = source[place * stride]
        call(kernel.row_address, (parameters, focal, traits, int64(BLOCK), count, values, int64(1)))
        if first <= slot < first + count:
            values[slot - first] = 0.0
        for place in range(0, count, WIDTH):
            total = total + where(lanes.lanes_below(count - place), load(values, place), 0.0)
    return lanes.reduce_sum(total)


@inner
def work_out(state: StateView, population: PopulationRecord, slot: int) -> None:
    """Write an individual's kernel sums into its fields, and charge the work to thinning."""
    never_inline()
    individual = fields_at(state, slot)
    set_brackets(state, population, individual, individual, 0.0)
    for index in rows_in(population.kernels):
        kernel = record(state.kernels, index)
        if kernel.is_bracketed:
            individual[kernel.sum_field] += _exact_sum(state, kernel, slot)
            partners = population_at(state, kernel.over).n
            state.counters.credit -= partners >> state.settings.row_speed
            state.monitor.effort += partners
