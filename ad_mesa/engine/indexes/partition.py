"""Cells of trait space, from which a narrow kernel's partners are drawn.

Along each of a few axes the population's range is cut into equal *strips*, and runs of strips make
cells that hold about equal numbers. The outermost go on for ever, so a partition is right for any
population; it is only quick for the one that it was made for.

For each strip, a table names each cell as often as a bound on the kernel needs. The sum of those
bounds is the strip's *reach*, by which an individual's weight as a victim is multiplied.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ad_mesa.engine.simd.jit import inline, short_loop
from ad_mesa.engine.simd.lanes import floor, fma, gather, maximum, splat, where
from ad_mesa.engine.simd.pointers import as_bytes, at
from ad_mesa.engine.state.layout import State
from ad_mesa.engine.state.views import View
from ad_mesa.support.types import Floats

# A partition is one array. It begins with the number of axes, and its cost when it was made.
AXES, COST, FIRST_AXIS = range(3)
# For each axis in turn it has these numbers, of which the last four are where its tables start:
# each strip's cell; its reach; log₂ of the bound for each strip and cell; and as bytes, each
# strip's ENTRIES cells.
FIELD, START, PER_LENGTH, STRIPS, CELLS, ENTRIES, HOMES, REACHES, BOUNDS, CHOICES, AXIS = range(11)
MOST_AXES = 4
HEAD = FIRST_AXIS + MOST_AXES * AXIS
NO_PARTITION = np.zeros(1)


def axes_in(partition: Floats) -> Floats:
    """A row of numbers for each."""
    return partition[FIRST_AXIS:][: int(partition[AXES]) * AXIS].reshape(-1, AXIS)


def strips_of(axis: Floats, values: Floats) -> np.ndarray:
    """As `strip_of` gives them."""
    position = (values - axis[START]) * axis[PER_LENGTH]
    return np.clip(position, 0, axis[STRIPS] - 1).astype(np.int64)


def cells_and_reaches(partition: Floats, individuals: Floats) -> tuple[np.ndarray, Floats]:
    """Those of each row of fields."""
    cells = np.zeros(len(individuals), np.int64)
    reaches = np.ones(len(individuals))
    for axis in axes_in(partition):
        strips = strips_of(axis, individuals[:, int(axis[FIELD])])
        cells = cells * int(axis[CELLS]) + partition[int(axis[HOMES]) + strips].astype(np.int64)
        reaches *= partition[int(axis[REACHES]) + strips]
    return cells, reaches


def partition_in(state: State) -> Floats:
    """That which a state has been laid out with."""
    start = state.rules[0]["partition"]
    return state.numbers[start:] if start else NO_PARTITION


@inline
def strip_of(axis: Any, individual: Any) -> Any:
    """A person's, along one axis."""
    position = (individual[np.int64(axis[FIELD])] - axis[START]) * axis[PER_LENGTH]
    position = position if position > 0.0 else 0.0
    last = axis[STRIPS] - 1.0
    return np.int64(position if position < last else last)


@inline
def cell_and_reach(state: View, individual: Any) -> tuple[Any, float]:
    """Those of one person."""
    partition = at(state.numbers, state.rules.partition)
    cell: Any = 0
    reach = 1.0
    for k in range(np.int64(partition[AXES])):
        short_loop()
        axis = at(partition, FIRST_AXIS + k * AXIS)
        strip = strip_of(axis, individual)
        cell = cell * np.int64(axis[CELLS]) + np.int64(partition[np.int64(axis[HOMES]) + strip])
        reach *= partition[np.int64(axis[REACHES]) + strip]
    return cell, reach


@inline
def cell_near(state: View, individual: Any, variate: int) -> tuple[Any, float]:
    """A cell drawn by some bits of `variate` for each axis, and log₂ of the bound there."""
    partition = at(state.numbers, state.rules.partition)
    cell: Any = 0
    doublings = 0.0
    for k in range(np.int64(partition[AXES])):
        short_loop()
        axis = at(partition, FIRST_AXIS + k * AXIS)
        strip = strip_of(axis, individual)
        entries = np.int64(axis[ENTRIES])
        cells = np.int64(axis[CELLS])
        choices = as_bytes(at(partition, np.int64(axis[CHOICES])))
        own = np.int64(choices[strip * entries + (variate & (entries - 1))])
        variate >>= trailing_zeros(entries)
        cell = cell * cells + own
        doublings += partition[np.int64(axis[BOUNDS]) + strip * cells + own]
    return cell, doublings


@inline
def cells_near(state: View, individuals: Any, variate: Any) -> tuple[Any, Any]:
    """The same in lanes, for the people whose fields begin at these offsets."""
    partition = at(state.numbers, state.rules.partition)
    cell = splat(0.0)
    doublings = splat(0.0)
    for k in range(np.int64(partition[AXES])):
        short_loop()
        axis = at(partition, FIRST_AXIS + k * AXIS)
        values = gather(at(state.fields, np.int64(axis[FIELD])), individuals)
        position = maximum((values - axis[START]) * axis[PER_LENGTH], 0.0)
        strip = floor(where(position < axis[STRIPS] - 1.0, position, axis[STRIPS] - 1.0))
        entry = fma(floor(variate * (1 / axis[ENTRIES])), -axis[ENTRIES], variate)
        variate = floor(variate * (1 / axis[ENTRIES]))
        choices = as_bytes(at(partition, np.int64(axis[CHOICES])))
        own = gather(choices, fma(strip, axis[ENTRIES], entry))
        cell = fma(cell, axis[CELLS], own)
        bounds = at(partition, np.int64(axis[BOUNDS]))
        doublings = doublings + gather(bounds, fma(strip, axis[CELLS], own))
    return cell, doublings
