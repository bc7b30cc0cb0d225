"""Keep the sums up to date, and say within what ends the world and the fields are to stay.

A bound on a rate holds while the time, the resources and the sums stay between LOW and HIGH, and
the fields within their hull. Whatever leaves ends the batch of proposals, and the next is planned
on new ends. None of this calls Python.
"""

import math
from typing import Any

from ad_mesa.engine.events.movement import axis_at
from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.pointers import at, record
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import State
from ad_mesa.engine.state.views import (
    View,
    ends_of,
    fields_at,
    population_at,
    suitors_of,
    view_of,
    world_row,
)

NEVER = 2**62
# A margin is at least this share of the value, and this many times its change in the last batch.
_LEAST_MARGIN = 0.02
_CHANGES = 1.5
_MARGIN_KEPT = 0.9
_HULL_MARGIN = 0.1
# A bound that fails is tried again on ends that are this much closer, so many times.
NARROWING = 8.0
NARROWINGS = 8
# Nothing is known of an untraced function between its calls. They are this share of the time so far
# apart, until that is so many times the time of the last event.
_BLIND_SHARE = 2.0**-13
_BLIND_REACH = 1e5


@inline
def end_batch(state: View) -> None:
    """Throw away the proposals that are left, which waiting times without memory allow."""
    state.tally.tried = state.tally.proposed


@inline
def _add(value: Any, error: Any, column: int, weight: float) -> float:
    """In two floats (Knuth's two-sum), so that rounding does not pile up."""
    before = value[column]
    rounded = before + weight
    taken = rounded - before
    rest = error[column] + ((before - (rounded - taken)) + (weight - taken))
    value[column] = rounded + rest
    error[column] = rest - (value[column] - rounded)
    return value[column]


@inline
def account(state: View, home: int, individual: Any, sign: float) -> None:
    """Add a person to the sums that its population is in, or take it out."""
    population = population_at(state, home)
    for index in range(population.shares, population.shares_end):
        short_loop()
        share = record(state.shares, index)
        column = share.column
        weight = sign * individual[share.field]
        total = _add(state.world, world_row(state, lay.ERROR), column, weight)
        if not world_row(state, lay.LOW)[column] <= total <= world_row(state, lay.HIGH)[column]:
            end_batch(state)
        if abs(total) < 1e-6 * abs(weight) and weight != -1.0:  # what is left may be rounding
            state.tally.recount = 0
            end_batch(state)


@inline
def _around(low: float, high: float, margin: float) -> tuple[float, float]:
    """Wider ends. They keep their signs, since a rate may divide by the value or need it ≥ 0."""
    lower = max(low - margin, low / 4) if low >= 0.0 else low - margin
    higher = min(high + margin, high / 4) if high < 0.0 else high + margin
    return lower, higher


@inline
def _set_hull(state: View, home: int, field: int, low: float, high: float) -> None:
    box = ends_of(state, state.box, home)
    hull = ends_of(state, state.hull, home)
    low, high = _around(low, high, _HULL_MARGIN * (high - low))
    hull[0][field] = max(low, box[0][field])
    hull[1][field] = min(high, box[1][field])


@inline
def extent_of(state: View, home: int, field: int) -> tuple[float, float]:
    """The lowest and the highest value of a field in a population; NaN if one is NaN."""
    population = population_at(state, home)
    values = at(fields_at(state, population.first), field * state.rules.field_stride)
    stride = state.rules.slot_stride
    low = math.inf
    high = -math.inf
    has_nan = False
    for slot in range(population.n):
        value = values[slot * stride]
        low = value if value < low else low
        high = value if value > high else high
        has_nan |= value != value
    return (math.nan, math.nan) if has_nan else (low, high)


@inline
def _bound_suitors(state: View, home: int) -> None:
    """Their traits as they are, and any position. The greatest age is set when it is needed."""
    population = population_at(state, home)
    low, high = suitors_of(state, home)
    for field in range(lay.TRAITS, lay.TRAITS + population.d):
        low[field], high[field] = extent_of(state, home, field)
    for field in range(lay.TRAITS + population.d, lay.TRAITS + population.body):
        low[field] = 0.0
    for k in range(state.rules.axes):
        high[population.position + k] = axis_at(state, k)[lay.LENGTH]


@inner
def recount(state: View) -> None:
    """Make the sums and the hulls afresh, and say when that is next due. A hull can only grow."""
    never_inline()
    rules = state.rules
    error = world_row(state, lay.ERROR)
    for column in range(1 + rules.resources, rules.values):
        state.world[column] = error[column] = 0.0
    for home in range(rules.populations):
        population = population_at(state, home)
        for index in range(population.shares, population.shares_end):
            share = record(state.shares, index)
            for slot in range(population.first, population.first + population.n):
                weight = fields_at(state, slot)[share.field * rules.field_stride]
                _add(state.world, error, share.column, weight)
        for place in range(2 * home * rules.width, 2 * (home + 1) * rules.width):
            state.hull[place] = state.box[place]
        for index in range(population.hulled_count):
            field = int(state.numbers[population.hulled + index])
            low, high = extent_of(state, home, field)
            if population.n:
                _set_hull(state, home, field, low, high)
            else:
                hull = ends_of(state, state.hull, home)
                hull[0][field] = low
                hull[1][field] = high
        if population.choice_end:
            _bound_suitors(state, home)
    state.tally.recount = state.tally.events + 8 * state.tally.n + 1024 if rules.general else NEVER


@entry
def count_afresh(arrays: State) -> None:
    """`recount`, for Python."""
    recount(view_of(arrays))


@inner
def widen(state: View, home: int, individual: Any) -> None:
    """Take in a person outside the hull. One outside the box too brings the review forward."""
    never_inline()
    box = ends_of(state, state.box, home)
    hull = ends_of(state, state.hull, home)
    for field in range(lay.TRAITS, population_at(state, home).fields):
        value = individual[field]
        if not box[0][field] <= value <= box[1][field]:
            state.tally.review = state.tally.events
        elif not hull[0][field] <= value <= hull[1][field]:
            _set_hull(state, home, field, min(hull[0][field], value), max(hull[1][field], value))
    end_batch(state)


@inline
def in_hull(state: View, home: int, individual: Any) -> bool:
    """Whether the present bounds hold for a person."""
    low, high = ends_of(state, state.hull, home)
    inside = True
    for field in range(lay.TRAITS, population_at(state, home).fields):
        short_loop()
        inside &= (low[field] <= individual[field]) & (individual[field] <= high[field])
    return inside


@inline
def learn_margins(state: View) -> None:
    """Fit each margin to how far its value has moved since the last plan."""
    margin = world_row(state, lay.MARGIN)
    planned = world_row(state, lay.PLANNED)
    for column in range(1, state.rules.values):
        short_loop()
        value = state.world[column]
        change = abs(value - planned[column])
        margin[column] = max(_MARGIN_KEPT * margin[column], _CHANGES * change)
        margin[column] = max(margin[column], _LEAST_MARGIN * abs(value))
        planned[column] = value


@inline
def shortest_step(time: float) -> float:
    """The least that surely moves the clock."""
    return max(abs(time) * 2.0**-48, 1e-100)


@inline
def blind_spacing(state: View, time: float) -> float:
    """How often an untraced function of time is looked at. Infinite long after the last event."""
    now = max(time, 1.0)
    last_event = max(world_row(state, lay.SETTLED)[0], 1.0)
    return _BLIND_SHARE * now if now < _BLIND_REACH * last_event else math.inf


def is_at_or_after(time: float, moment: float) -> bool:
    """For Python: whether a time has reached a moment, but for the last few `shortest_step`s."""
    return time >= moment * (1 - 2.0**-45)


@inline
def surround(state: View, share: float, share_for_sums: float) -> None:
    """Set LOW, HIGH and the horizon, at these shares of the window and of the margins."""
    tally = state.tally
    rules = state.rules
    low = world_row(state, lay.LOW)
    high = world_row(state, lay.HIGH)
    margin = world_row(state, lay.MARGIN)
    window = max(share * tally.window, shortest_step(tally.time))
    tally.horizon = tally.time + window if rules.timed else math.inf
    low[0] = tally.time
    high[0] = tally.horizon
    for column in range(1, rules.values):
        short_loop()
        if margin[column] < math.inf:
            value = state.world[column]
            room = margin[column] * (share if column <= rules.resources else share_for_sums)
            low[column], high[column] = _around(value, value, room)


@inline
def fit_window(state: View, wanted: float) -> None:
    """Let the next window be as long as `wanted`, unless that is a leap from the present one."""
    tally = state.tally
    tally.window = min(wanted, 4.0 * (tally.horizon - tally.time))


@inline
def settle(state: View) -> None:
    """Note the resources at an event. Python integrates from there to whenever it looks."""
    level = world_row(state, lay.LEVEL)
    settled = world_row(state, lay.SETTLED)
    settled[0] = state.tally.time
    for column in range(1, state.rules.resources + 1):
        short_loop()
        settled[column] = level[column]
