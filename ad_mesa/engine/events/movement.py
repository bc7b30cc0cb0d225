"""Positions: a step across the habitat, and how much distance weakens a kernel."""

import math

from ad_mesa.engine.simd.jit import inline, short_loop
from ad_mesa.engine.simd.pointers import Pointer, at
from ad_mesa.engine.simd.randomness import normal
from ad_mesa.engine.state import tables
from ad_mesa.engine.state.arrays import StateView, axis_at
from ad_mesa.engine.state.tables import KernelRecord


@inline
def step(state: StateView, position: Pointer, sd: float) -> None:
    """Move a position by a normal step, which wraps round a torus and reflects off a wall."""
    for k in range(state.settings.axes):
        short_loop()
        axis = axis_at(state, k)
        length = axis[tables.LENGTH]
        x = position[k] + sd * normal(state.rng)
        if not 0.0 <= x < length:
            if axis[tables.WRAPS]:
                x %= length
                x = x if x < length else 0.0
            else:
                x = length - abs(x % (2 * length) - length)
        position[k] = x


@inline
def _squared_gaps(state: StateView, k: int, one: float, other: float) -> tuple[float, float]:
    """The squared distance along an axis, and the squared distance the other way round it."""
    axis = axis_at(state, k)
    gap = abs(one - other)
    return gap**2, (axis[tables.LENGTH] - gap) ** 2 if axis[tables.WRAPS] else math.inf


@inline
def closeness(
    state: StateView, kernel: KernelRecord, position: Pointer, other: Pointer, stride: int
) -> float:
    """The factor on a kernel between two positions. The second's axes lie `stride` apart."""
    local = at(state.numbers, kernel.local)
    second_gaps = (0.0, math.inf)
    if state.settings.axes > 1:
        second_gaps = _squared_gaps(state, 1, position[1], other[stride])
    total = 0.0
    for first in _squared_gaps(state, 0, position[0], other[0]):
        for second in second_gaps:
            if first + second <= local[tables.CUTOFF]:
                total += 2.0 ** (-local[tables.DECAY] * (first + second))
    return local[tables.PEAK] * total
