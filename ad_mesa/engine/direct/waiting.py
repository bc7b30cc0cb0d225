"""The direct method's wait for the next event, while rates change with time or with resources.

Times are proposed at a bound on the total rate, and each is accepted with the ratio of the total
at that time to the bound (Lewis and Shedler 1979). Where there is no bound, the total is integrated
instead, panel by panel. Either way the wait may end with no event, and then begins afresh.
"""

import math

from ad_mesa.engine.direct.mesh import Mesh
from ad_mesa.engine.direct.sampler import RateCache
from ad_mesa.engine.direct.scanning import first_bend
from ad_mesa.engine.environment import brackets
from ad_mesa.engine.environment.enclosures import result_of
from ad_mesa.engine.environment.resources import advance_to
from ad_mesa.engine.events import clock
from ad_mesa.engine.simd.jit import inline, inner, never_inline
from ad_mesa.engine.simd.pointers import record
from ad_mesa.engine.simd.randomness import exponential, uniform
from ad_mesa.engine.state import arrays, schema, tables
from ad_mesa.engine.state.arrays import Bracket, StateView, bracket_of, environment_row, fetch
from ad_mesa.engine.state.status import Status
from ad_mesa.engine.state.tables import RowSpan

_LOOSE = 64.0  # a bound this many times the total is worth making for each individual apart
_HAZARD_ERROR = 1e-9  # in the expected number of events in one panel
_HIDDEN_HAZARD = 1e-3  # the expected number of events that a peak between two samples may hold
_UNKNOWN_HALVINGS = 12  # of a panel, in search of one on which the rates' range can be estimated
_SCANNED = 512  # moments of a panel, at most, at which an untraced rate is looked at
_SLIVER = 1e6  # shortest steps. A panel that short only crosses an edge, and is not reported.


@inline
def _width(state: StateView, steps: RowSpan, fields: Bracket) -> float:
    """How much the result of some steps can vary, within the brackets on its inputs."""
    result = result_of(state, steps, fields, brackets.of_environment(state))
    return result[1] - result[0]


@inner
def _rise(state: StateView, one_by_one: bool, is_estimate: bool) -> float:
    """How much the total rate can grow within the environment's bracket; NaN if that is unknown."""
    never_inline()
    rise = 0.0
    for index in range(state.settings.rates):
        rate = record(state.rates, index)
        population = arrays.population_at(state, rate.population)
        steps = rate.estimate if is_estimate else rate.enclosure
        if not steps.stop or not population.n:
            continue
        if one_by_one:
            individual = arrays.scratch_row(state, arrays.WORK)
            for slot in range(population.first, population.first + population.n):
                fetch(state, slot, individual, schema.TRAITS, population.fields)
                rise += _width(state, steps, (individual, individual))
        else:
            low, high = bracket_of(state, state.brackets, population)
            for field in range(schema.TRAITS, population.fields):
                low[field], high[field] = brackets.extent_of(state, population, field)
            rise += population.n * _width(state, steps, (low, high))
        if not rise < math.inf:
            state.monitor.unbounded_rate = state.monitor.unbounded_rate if is_estimate else index
            break
    return rise


@inline
def _bound(state: StateView, total_rate: float) -> float:
    """A bound on the total rate up to the horizon, or NaN."""
    share = 1.0
    brackets.adapt_margins(state)
    can_be_bounded = state.settings.enclosed and not state.settings.kernels_read_age
    for _ in range(brackets.NARROWINGS if can_be_bounded else 0):
        brackets.bracket_environment(state, share, 0.0)
        rise = _rise(state, False, False)
        if not rise <= _LOOSE * total_rate:
            rise = _rise(state, True, False)
        if rise < math.inf:
            return (total_rate + rise) * (1 + tables.BOUND_ROUNDING)
        share /= brackets.NARROWING
    return math.nan


@inline
def _total_at(state: StateView, sampler: RateCache | Mesh, time: float) -> float:
    """The total rate at a later time, or NaN. An unusable resource or rate halts the run."""
    if state.counters.halted or not advance_to(state, time):
        return math.nan
    total_rate = sampler.update_totals(state)
    if not total_rate < math.inf and not state.counters.halted:
        state.counters.halted = Status.BAD_RATES
    return total_rate


@inline
def _copy_levels(state: StateView, source: int, target: int) -> None:
    for column in range(state.settings.resources + 1):
        environment_row(state, target)[column] = environment_row(state, source)[column]


@inline
def _restart_panel(state: StateView) -> None:
    _copy_levels(state, arrays.PANEL_START, arrays.INTEGRATED)
    _copy_levels(state, arrays.PANEL_START, arrays.VALUE)


@inline
def _integral(totals: tuple[float, ...], share: float) -> float:
    """The integral from 0 to `share` of the quartic through five totals evenly spaced on [0, 1]."""
    a, b, c, d, e = totals
    s = 4.0 * share
    second = c - 2 * b + a
    third = d - 3 * c + 3 * b - a
    fourth = e - 4 * d + 6 * c - 4 * b + a
    area = a * s + (b - a) * s**2 / 2 + second * (s**3 / 3 - s**2 / 2) / 2
    area += third * (s**4 / 4 - s**3 + s**2) / 6
    area += fourth * (s**5 / 5 - 1.5 * s**4 + 11 * s**3 / 3 - 3 * s**2) / 24
    return area / 4.0


@inline
def _panel_without_peaks(state: StateView, longest: float, shortest: float) -> float:
    """The longest panel in which no traced rate can hide a peak from the samples."""
    low, high = brackets.of_environment(state)
    for column in range(1, state.settings.values):
        low[column] = high[column] = state.environment[column]
    low[0] = state.counters.time
    h = longest
    unknown = 0
    while h > shortest:
        high[0] = low[0] + h
        rise = _rise(state, True, True)
        if h * rise <= _HIDDEN_HAZARD:
            break
        unknown += not rise < math.inf
        if unknown > _UNKNOWN_HALVINGS:
            low[0] += h  # a pole at the very start is crossed in a sliver; else nothing is known
            high[0] = low[0] + h
            h = h if _rise(state, True, True) < math.inf else longest
            break
        h /= 2
    for column in range(1, state.settings.values):
        low[column] = -math.inf
        high[column] = math.inf
    return h


@inner
def _wait_by_quadrature(
    state: StateView, sampler: RateCache | Mesh, total_rate: float, due: float
) -> bool:
    counters = state.counters
    _copy_levels(state, arrays.INTEGRATED, arrays.PANEL_START)
    shortest = brackets.shortest_step(counters.time)
    h = max(min(min(counters.window, 2.0 / total_rate), due - counters.time), shortest)
    spacing = brackets.scan_spacing(state, counters.time)
    if not state.settings.enclosed and h > 4 * spacing:
        h = first_bend(state, min(h, _SCANNED * spacing), spacing, _HIDDEN_HAZARD)
    h = _panel_without_peaks(state, h, shortest)
    while True:
        a = total_rate
        b = _total_at(state, sampler, counters.time + 0.25 * h)
        c = _total_at(state, sampler, counters.time + 0.5 * h)
        d = _total_at(state, sampler, counters.time + 0.75 * h)
        e = _total_at(state, sampler, counters.time + h)
        error = h * abs(a - 4 * b + 6 * c - 4 * d + e) / 12
        if h <= shortest or (error <= _HAZARD_ERROR and not counters.halted):
            break
        counters.halted = Status.OK  # events may come before the fault, so it is approached
        _restart_panel(state)
        h /= 2
    counters.pending_time = counters.time + h
    if counters.halted:
        return False
    totals = a, b, c, d, e
    state.monitor.has_integrated |= h > _SLIVER * shortest
    # While the rate is zero, panels grow slowly, so that a season is not missed.
    counters.window = h * (2.0 if total_rate else 1.25)
    hazard = exponential(state.rng) / h
    if hazard >= _integral(totals, 1.0):
        return False
    share = 0.5
    for halvings in range(2, 54):
        share += 0.5**halvings if _integral(totals, share) < hazard else -(0.5**halvings)
    counters.pending_time = counters.time + share * h
    _restart_panel(state)
    return _total_at(state, sampler, counters.pending_time) > 0.0


@inner
def wait(state: StateView, sampler: RateCache | Mesh, total_rate: float, due: float) -> bool:
    """Set the pending time, up to `due`. Returns whether an event comes, with its totals set."""
    never_inline()
    counters = state.counters
    bound = _bound(state, total_rate)
    if bound != bound:
        return _wait_by_quadrature(state, sampler, total_rate, due)
    brackets.fit_window(state, 4.0 / bound)
    time = counters.time + exponential(state.rng) / bound
    tick = clock.TICK * counters.time
    if time == counters.time and total_rate * tick < _HAZARD_ERROR:
        time += tick  # or the clock would never reach a huge rate that lies just ahead
    stop = min(counters.horizon, due)
    has_arrived = advance_to(state, time if time < stop else stop) and time < stop
    counters.pending_time = state.environment[0]
    if not has_arrived:
        return False
    total_rate = sampler.update_totals(state)
    if not total_rate <= bound * (1 + 1e-9):
        counters.halted = Status.BAD_RATES
    return uniform(state.rng) * bound < total_rate
