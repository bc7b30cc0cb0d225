"""Follow one individual's rate through time, on a grid far finer than the events are.

All else that the rate reads is held as it now is. So the result is only a hint of where to look.
"""

import math

from numba import int64

from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline
from ad_mesa.engine.simd.pointers import at, call, record
from ad_mesa.engine.state import arrays
from ad_mesa.engine.state.arrays import State, StateView, fields_at, population_at, scratch_row
from ad_mesa.support.types import Floats

_PROBES = 3  # individuals of each population


@inline
def _rate_at(state: StateView, index: int, slot: int, time: float) -> float:
    rate = record(state.rates, index)
    result = scratch_row(state, arrays.WORK)
    now = state.environment[0]
    state.environment[0] = time
    row = fields_at(state, slot), state.field_stride, int64(1), result
    call(rate.row_address, (at(state.numbers, rate.parameters), state.environment, *row, int64(1)))
    state.environment[0] = now
    return result[0]


@entry
def rates_through_time(buffers: State, index: int, times: Floats, values: Floats) -> None:
    """Write a rate's own function at these times, for the first member of its population."""
    state = arrays.view_of(buffers)
    slot = population_at(state, record(state.rates, index).population).first
    for k in range(len(times)):
        values[k] = _rate_at(state, index, slot, times[k])


@inner
def first_bend(state: StateView, longest: float, spacing: float, hazard: float) -> float:
    """How long it is until an untraced rate is seen to jump or to bend sharply, up to `longest`.

    Args:
        hazard: The expected number of events from which a bend counts.
    """
    never_inline()
    now = state.counters.time
    for index in range(state.settings.rates):
        rate = record(state.rates, index)
        population = population_at(state, rate.population)
        is_untraced = rate.enclosure.stop != 0 and rate.estimate.stop == 0
        for probe in range(min(_PROBES, population.n) if is_untraced else 0):
            slot = population.first + probe * (population.n - 1) // (_PROBES - 1)
            earlier = last = _rate_at(state, index, slot, now)
            for step in range(1, math.ceil(longest / spacing)):
                value = _rate_at(state, index, slot, now + step * spacing)
                if not abs(value - 2 * last + earlier) * spacing * population.n <= hazard:
                    longest = step * spacing
                    break
                earlier = last
                last = value
    return longest
