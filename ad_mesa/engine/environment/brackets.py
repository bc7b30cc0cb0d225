"""The brackets within which the present bounds on the rates hold.

A bound on a rate holds while the time, the resources and the sums stay between LOW and HIGH, and
each population's fields within its bracket. Whatever leaves its bracket ends the batch of
proposals, and the next batch is planned on new brackets. These are the fluctuation intervals of
rejection-based simulation (Thanh, Priami and Zunino 2014). None of this calls Python.
"""

import math

from numba import int64

from ad_mesa.engine.simd.jit import inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.pointers import Pointer, at
from ad_mesa.engine.state import arrays
from ad_mesa.engine.state.arrays import Bracket, StateView, bracket_of, environment_row, fields_at
from ad_mesa.engine.state.schema import TRAITS
from ad_mesa.engine.state.tables import PopulationRecord

# A margin is at least this share of the value, and this many times its change in the last batch.
_LEAST_MARGIN = 0.02
_CHANGES = 1.5
_MARGIN_KEPT = 0.9
_FIELD_MARGIN = 0.1  # as a share of the population's range
# A bound that fails is tried again on brackets that are this much narrower, so many times.
NARROWING = 8.0
NARROWINGS = 8
# Nothing is known of an untraced function between its calls. So they are at most this share of the
# elapsed time apart, until that is so many times the time of the last event.
_SCAN_SHARE = 2.0**-13
_SCAN_LIMIT = 1e5
# Two times are the same, but for rounding, if their ratio is above this.
_ROUNDED_TIME = 1 - 2.0**-45
# A moment lies surely before another, and yet hardly differs from it, if their ratio is this.
JUST_BEFORE = 1 - 2.0**-40


@inline
def end_batch(state: StateView) -> None:
    """Discard the proposals that are left. That is exact, since waiting times have no memory."""
    state.counters.tried = state.counters.proposed


@inline
def _widened(low: float, high: float, margin: float) -> tuple[float, float]:
    """A wider bracket. It keeps its sign, since a rate may divide by the value or need it ≥ 0."""
    lower = max(low - margin, low / 4) if low >= 0.0 else low - margin
    higher = min(high + margin, high / 4) if high < 0.0 else high + margin
    return lower, higher


@inline
def _bracket_field(
    state: StateView, population: PopulationRecord, field: int, low: float, high: float
) -> None:
    """Set a field's bracket round these values, but within the box."""
    box = bracket_of(state, state.box, population)
    bracket = bracket_of(state, state.brackets, population)
    low, high = _widened(low, high, _FIELD_MARGIN * (high - low))
    bracket[0][field] = max(low, box[0][field])
    bracket[1][field] = min(high, box[1][field])


@inline
def extent_of(state: StateView, population: PopulationRecord, field: int) -> tuple[float, float]:
    """The lowest and the highest value of a field in a population; NaN if any value is NaN."""
    values = at(fields_at(state, population.first), field * state.field_stride)
    stride = state.settings.slot_stride
    low = math.inf
    high = -math.inf
    has_nan = False
    for place in range(population.n):
        value = values[place * stride]
        low = value if value < low else low
        high = value if value > high else high
        has_nan |= value != value
    return (math.nan, math.nan) if has_nan else (low, high)


@inline
def recompute(state: StateView) -> None:
    """Fit the fields' brackets to the living. In between, a bracket can only grow."""
    for place in range(2 * state.settings.populations * state.settings.width):
        state.brackets[place] = state.box[place]
    if not state.features.community:
        return
    for index in range(state.settings.populations):
        population = arrays.population_at(state, index)
        bracket = bracket_of(state, state.brackets, population)
        for place in arrays.rows_in(population.bracketed):
            field = int64(state.numbers[place])
            low, high = extent_of(state, population, field)
            if population.n:
                _bracket_field(state, population, field, low, high)
            else:
                bracket[0][field] = low
                bracket[1][field] = high


@inline
def is_within(state: StateView, population: PopulationRecord, individual: Pointer) -> bool:
    """Whether the present bounds hold for an individual."""
    low, high = bracket_of(state, state.brackets, population)
    is_inside = True
    for field in range(TRAITS, population.fields):
        short_loop()
        is_inside &= (low[field] <= individual[field]) & (individual[field] <= high[field])
    return is_inside


@inner
def widen(state: StateView, population: PopulationRecord, individual: Pointer) -> None:
    """Take in an individual outside the bracket. If it is outside the box, Python must review."""
    never_inline()
    box = bracket_of(state, state.box, population)
    low, high = bracket_of(state, state.brackets, population)
    for field in range(TRAITS, population.fields):
        value = individual[field]
        if not box[0][field] <= value <= box[1][field]:
            state.counters.next_review = state.counters.events
        elif not low[field] <= value <= high[field]:
            ends = min(low[field], value), max(high[field], value)
            _bracket_field(state, population, field, *ends)
    end_batch(state)


@inline
def of_environment(state: StateView) -> Bracket:
    """The bracket on the time, the resources and the sums."""
    return environment_row(state, arrays.LOW), environment_row(state, arrays.HIGH)


@inline
def adapt_margins(state: StateView) -> None:
    """Fit each margin to how far its value has moved since the last bracket was made."""
    margin = environment_row(state, arrays.MARGIN)
    planned = environment_row(state, arrays.PLANNED)
    for column in range(1, state.settings.values):
        short_loop()
        value = state.environment[column]
        change = abs(value - planned[column])
        margin[column] = max(_MARGIN_KEPT * margin[column], _CHANGES * change)
        margin[column] = max(margin[column], _LEAST_MARGIN * abs(value))
        planned[column] = value


@inline
def shortest_step(time: float) -> float:
    """The shortest step that surely moves the clock."""
    return max(abs(time) * 2.0**-48, 1e-100)


@inline
def scan_spacing(state: StateView, time: float) -> float:
    """How often an untraced function of time is sampled. Long after the last event, it is not."""
    now = max(time, 1.0)
    last_event = max(environment_row(state, arrays.AT_LAST_EVENT)[0], 1.0)
    return _SCAN_SHARE * now if now < _SCAN_LIMIT * last_event else math.inf


def is_at_or_after(time: float, moment: float) -> bool:
    """For Python: whether a time has reached a moment, but for a few of the shortest steps."""
    return time >= moment * _ROUNDED_TIME


@inline
def bracket_environment(state: StateView, share: float, share_for_sums: float) -> None:
    """Set LOW, HIGH and the horizon, at these shares of the window and of the margins."""
    counters = state.counters
    settings = state.settings
    low, high = of_environment(state)
    margin = environment_row(state, arrays.MARGIN)
    window = max(share * counters.window, shortest_step(counters.time))
    counters.horizon = counters.time + window if settings.timed else math.inf
    low[0] = counters.time
    high[0] = counters.horizon
    for column in range(1, settings.values):
        short_loop()
        if margin[column] < math.inf:
            value = state.environment[column]
            own = margin[column] * (share if column <= settings.resources else share_for_sums)
            low[column], high[column] = _widened(value, value, own)


@inline
def fit_window(state: StateView, wanted: float) -> None:
    """Let the next window be as long as `wanted`, but at most four times the present one."""
    counters = state.counters
    counters.window = min(wanted, 4.0 * (counters.horizon - counters.time))
