"""Positions: a step across the habitat, and how much distance weakens a kernel."""

import math
from typing import Any

from ad_mesa.engine.simd.jit import inline, short_loop
from ad_mesa.engine.simd.pointers import at
from ad_mesa.engine.simd.randomness import normal
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.views import View


@inline
def axis_at(state: View, axis: int) -> Any:
    """An axis's numbers, from LENGTH on."""
    return at(state.numbers, state.rules.space + axis * lay.AXIS)


@inline
def step(state: View, position: Any, sd: float) -> None:
    """Move a position by a normal step, round the torus or off the walls."""
    for k in range(state.rules.axes):
        short_loop()
        axis = axis_at(state, k)
        length = axis[lay.LENGTH]
        x = position[k] + sd * normal(state.rng)
        if not 0.0 <= x < length:
            if axis[lay.WRAPS]:
                x %= length
                x = x if x < length else 0.0
            else:
                x = length - abs(x % (2 * length) - length)
        position[k] = x


@inline
def _gaps(state: View, k: int, one: float, other: float) -> tuple[float, float]:
    """The squared distance along an axis, and that the other way round it."""
    axis = axis_at(state, k)
    gap = abs(one - other)
    return gap**2, (axis[lay.LENGTH] - gap) ** 2 if axis[lay.WRAPS] else math.inf


@inline
def closeness(state: View, part: Any, position: Any, others: Any, stride: int) -> float:
    """The factor on a kernel between a position and another, whose axes lie `stride` apart."""
    local = at(state.numbers, part.local)
    second = (0.0, math.inf)
    if state.rules.axes > 1:
        second = _gaps(state, 1, position[1], others[stride])
    total = 0.0
    for across in _gaps(state, 0, position[0], others[0]):
        for along in second:
            if across + along <= local[lay.CUT]:
                total += 2.0 ** (-local[lay.FADING] * (across + along))
    return local[lay.PEAK] * total
