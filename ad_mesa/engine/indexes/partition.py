"""Cells of trait space, from which a narrow kernel's partners are drawn.

Along each of a few axes, the population's range is cut into equal *strips*. Runs of strips make
cells that hold about equal numbers of individuals. The outermost cells are unbounded, so a
partition is right for any population, though it is quick only for the one that it was made for.

For each strip, a table names each cell as often as a bound on the kernel needs. The sum of those
bounds is the strip's *envelope*, by which an individual's weight as a victim is multiplied.
"""

import numpy as np
from numba import int64
from numba.cpython.unsafe.numbers import trailing_zeros

from ad_mesa.engine.simd.jit import inline, short_loop
from ad_mesa.engine.simd.lanes import Lanes, floor, fma, gather, maximum, splat, where
from ad_mesa.engine.simd.pointers import Pointer, as_bytes, at
from ad_mesa.engine.state.arrays import State, StateView
from ad_mesa.support.types import Floats, Integers

# A partition is one array. It begins with the number of axes, and with its cost when it was made.
AXES, COST, FIRST_AXIS = range(3)
# For each axis in turn it has these numbers:
(
    FIELD,
    START,
    PER_LENGTH,
    STRIPS,
    CELLS,
    ENTRIES,
    STRIP_CELLS,  # the last four say where tables start. This has each strip's cell,
    ENVELOPES,  # this each strip's envelope,
    BOUNDS,  # this log₂ of the bound for each strip and cell,
    CHOICES,  # and this each strip's ENTRIES cells, as bytes.
    AXIS,
) = range(11)
MOST_AXES = 4
HEAD = FIRST_AXIS + MOST_AXES * AXIS
NO_PARTITION = np.zeros(1)


def axes_in(partition: Floats) -> Floats:
    """A row of numbers for each axis."""
    return partition[FIRST_AXIS:][: int(partition[AXES]) * AXIS].reshape(-1, AXIS)


def strips_of(axis: Floats, values: Floats) -> Integers:
    """For Python: the strip of each value along an axis."""
    position = (values - axis[START]) * axis[PER_LENGTH]
    return np.clip(position, 0, axis[STRIPS] - 1).astype(np.int64)


def cells_and_envelopes(partition: Floats, fields: Floats) -> tuple[Integers, Floats]:
    """For Python: the cell and the envelope of each row of fields."""
    cells = np.zeros(len(fields), np.int64)
    envelopes = np.ones(len(fields))
    for axis in axes_in(partition):
        strips = strips_of(axis, fields[:, int(axis[FIELD])])
        own = partition[int(axis[STRIP_CELLS]) + strips].astype(np.int64)
        cells = cells * int(axis[CELLS]) + own
        envelopes *= partition[int(axis[ENVELOPES]) + strips]
    return cells, envelopes


def partition_in(state: State) -> Floats:
    """The partition that a state has been laid out with."""
    start = state.settings[0]["partition"]
    return state.numbers[start:] if start else NO_PARTITION


@inline
def _strip_of(axis: Pointer, individual: Pointer) -> int:
    position = (individual[int64(axis[FIELD])] - axis[START]) * axis[PER_LENGTH]
    position = position if position > 0.0 else 0.0
    last = axis[STRIPS] - 1.0
    return int64(position if position < last else last)


@inline
def cell_and_envelope(state: StateView, individual: Pointer) -> tuple[int, float]:
    """One individual's cell and envelope."""
    partition = at(state.numbers, state.settings.partition)
    cell = int64(0)
    envelope = 1.0
    for k in range(int64(partition[AXES])):
        short_loop()
        axis = at(partition, FIRST_AXIS + k * AXIS)
        strip = _strip_of(axis, individual)
        cell = cell * int64(axis[CELLS]) + int64(partition[int64(axis[STRIP_CELLS]) + strip])
        envelope *= partition[int64(axis[ENVELOPES]) + strip]
    return cell, envelope


@inline
def cell_near(state: StateView, individual: Pointer, bits: int) -> tuple[int, float]:
    """Draw a cell, with some random bits for each axis. Also returns log₂ of the bound there."""
    partition = at(state.numbers, state.settings.partition)
    cell = int64(0)
    log2_bound = 0.0
    for k in range(int64(partition[AXES])):
        short_loop()
        axis = at(partition, FIRST_AXIS + k * AXIS)
        strip = _strip_of(axis, individual)
        entries = int64(axis[ENTRIES])
        cells = int64(axis[CELLS])
        choices = as_bytes(at(partition, int64(axis[CHOICES])))
        own = int64(choices[strip * entries + (bits & (entries - 1))])
        bits >>= trailing_zeros(entries)
        cell = cell * cells + own
        log2_bound += partition[int64(axis[BOUNDS]) + strip * cells + own]
    return cell, log2_bound


@inline
def cells_near(state: StateView, offsets: Lanes, bits: Lanes) -> tuple[Lanes, Lanes]:
    """`cell_near` in lanes, for the individuals whose fields begin at these offsets."""
    partition = at(state.numbers, state.settings.partition)
    cell = splat(0.0)
    log2_bound = splat(0.0)
    for k in range(int64(partition[AXES])):
        short_loop()
        axis = at(partition, FIRST_AXIS + k * AXIS)
        values = gather(at(state.fields, int64(axis[FIELD])), offsets)
        position = maximum((values - axis[START]) * axis[PER_LENGTH], 0.0)
        strip = floor(where(position < axis[STRIPS] - 1.0, position, axis[STRIPS] - 1.0))
        entry = fma(floor(bits * (1 / axis[ENTRIES])), -axis[ENTRIES], bits)
        bits = floor(bits * (1 / axis[ENTRIES]))
        choices = as_bytes(at(partition, int64(axis[CHOICES])))
        own = gather(choices, fma(strip, axis[ENTRIES], entry))
        cell = fma(cell, axis[CELLS], own)
        bounds = at(partition, int64(axis[BOUNDS]))
        log2_bound = log2_bound + gather(bounds, fma(strip, axis[CELLS], own))
    return cell, log2_bound
