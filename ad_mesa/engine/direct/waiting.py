"""The direct method's wait for the next event, while rates change with time or with resources.

Moments are proposed at a bound on the total rate, and accepted with the share of it that the total
then makes up (Lewis and Shedler 1979). Where there is no bound, the total is integrated instead.
Either may end with no event, at a time from which the wait begins afresh.
"""

import math
from typing import Any

from ad_mesa.engine.direct.scanning import first_bend
from ad_mesa.engine.direct.selection import add_up
from ad_mesa.engine.environment import brackets
from ad_mesa.engine.environment.enclosures import enclose
from ad_mesa.engine.environment.resources import reach
from ad_mesa.engine.events import clock
from ad_mesa.engine.events.fields import fetch
from ad_mesa.engine.simd.jit import inline, inner, never_inline
from ad_mesa.engine.simd.pointers import record
from ad_mesa.engine.simd.randomness import exponential, uniform
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import Status
from ad_mesa.engine.state.views import View, ends_of, population_at, scratch, world_row

_LOOSE = 64.0  # a bound this many times the total is worth making for each individual apart
_HAZARD_ERROR = 1e-9  # in the expected number of events in one panel
_HIDDEN_HAZARD = 1e-3  # the expected number of events that a peak between two samples may hold
_UNKNOWN_HALVINGS = 12  # of a panel, in search of one on which the rates' range can be estimated
_SCANNED = 512  # moments of a panel, at most, at which an untraced rate is looked at
_SLIVER = 1e6  # shortest steps. A panel that short only crosses an edge, and is not reported.


@inline
def _width(state: View, program: tuple[int, int], low: Any, high: Any) -> float:
    """How much a program's result can change for anyone whose fields lie between these ends."""
    first, stop = program
    ends = world_row(state, lay.LOW), world_row(state, lay.HIGH)
    enclose(state.steps, first, stop, state.spans, (low, high), ends)
    return state.spans[2 * stop - 1] - state.spans[2 * stop - 2]


@inner
def _rise(state: View, one_by_one: bool, is_estimate: bool) -> float:
    """How much the total can grow between LOW and HIGH; NaN if that is not known."""
    never_inline()
    rise = 0.0
    for index in range(state.rules.rates):
        rate = record(state.rates, index)
        population = population_at(state, rate.home)
        program = rate.program, rate.program_end
        if is_estimate:
            program = rate.estimate, rate.estimate_end
        if not program[1] or not population.n:
            continue
        if one_by_one:
            individual = scratch(state, lay.OTHER)
            for slot in range(population.first, population.first + population.n):
                fetch(state, slot, individual, lay.TRAITS, population.fields)
                rise += _width(state, program, individual, individual)
        else:
            low, high = ends_of(state, state.hull, rate.home)
            for field in range(lay.TRAITS, population.fields):
                low[field], high[field] = brackets.extent_of(state, rate.home, field)
            rise += population.n * _width(state, program, low, high)
        if not rise < math.inf:
            state.monitor.unbounded_rate = state.monitor.unbounded_rate if is_estimate else index
            break
    return rise


@inline
def _bound(state: View, whole: float) -> float:
    share = 1.0
    brackets.learn_margins(state)
    for _ in range(brackets.NARROWINGS if state.rules.enclosed and not state.rules.drifting else 0):
        brackets.surround(state, share, 0.0)
        rise = _rise(state, False, False)
        if not rise <= _LOOSE * whole:
            rise = _rise(state, True, False)
        if rise < math.inf:
            return (whole + rise) * (1 + lay.BOUND_ROUNDING)
        share /= brackets.NARROWING
    return math.nan


@inline
def _total_at(state: View, cache: Any, time: float) -> float:
    """NaN if that time is not reached. The run is halted if a resource or a rate is unusable."""
    if state.tally.halted or not reach(state, time):
        return math.nan
    whole = add_up(state, cache)
    if not whole < math.inf and not state.tally.halted:
        state.tally.halted = Status.BAD_RATES.value
    return whole


@inline
def _copy_levels(state: View, source: int, target: int) -> None:
    for column in range(state.rules.resources + 1):
        world_row(state, target)[column] = world_row(state, source)[column]


@inline
def _go_back(state: View) -> None:
    _copy_levels(state, lay.PLANNED, lay.LEVEL)
    _copy_levels(state, lay.PLANNED, lay.VALUE)


@inline
def _area(totals: tuple[float, ...], share: float) -> float:
    """Under the quartic through five evenly spaced totals, up to a share of the way from 0 to 1."""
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
def _panel_without_peaks(state: View, longest: float, shortest: float) -> float:
    """The longest panel in which no traced rate can hide a peak from the samples."""
    low, high = world_row(state, lay.LOW), world_row(state, lay.HIGH)
    for column in range(1, state.rules.values):
        low[column] = high[column] = state.world[column]
    low[0] = state.tally.time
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
    for column in range(1, state.rules.values):
        low[column] = -math.inf
        high[column] = math.inf
    return h


@inner
def _wait_by_quadrature(state: View, cache: Any, whole: float, due: float) -> bool:
    tally = state.tally
    _copy_levels(state, lay.LEVEL, lay.PLANNED)
    shortest = brackets.shortest_step(tally.time)
    h = max(min(tally.window, 2.0 / whole, due - tally.time), shortest)
    spacing = brackets.blind_spacing(state, tally.time)
    if not state.rules.enclosed and h > 4 * spacing:
        h = first_bend(state, min(h, _SCANNED * spacing), spacing, _HIDDEN_HAZARD)
    h = _panel_without_peaks(state, h, shortest)
    while True:
        a = whole
        b = _total_at(state, cache, tally.time + 0.25 * h)
        c = _total_at(state, cache, tally.time + 0.5 * h)
        d = _total_at(state, cache, tally.time + 0.75 * h)
        e = _total_at(state, cache, tally.time + h)
        error = h * abs(a - 4 * b + 6 * c - 4 * d + e) / 12
        if h <= shortest or (error <= _HAZARD_ERROR and not tally.halted):
            break
        tally.halted = Status.OK.value  # events may come before the fault, so it is approached
        _go_back(state)
        h /= 2
    tally.pending_time = tally.time + h
    if tally.halted:
        return False
    totals = a, b, c, d, e
    state.monitor.has_integrated |= h > _SLIVER * shortest
    tally.window = h * (2.0 if whole else 1.25)  # with nothing to go by, it must not miss a season
    hazard = exponential(state.rng) / h
    if hazard >= _area(totals, 1.0):
        return False
    share = 0.5
    for halvings in range(2, 54):
        share += 0.5**halvings if _area(totals, share) < hazard else -(0.5**halvings)
    tally.pending_time = tally.time + share * h
    _go_back(state)
    return _total_at(state, cache, tally.pending_time) > 0.0


@inner
def wait(state: View, cache: Any, whole: float, due: float) -> bool:
    """Set the pending time, up to `due`. Returns whether an event comes, with the rates of then."""
    never_inline()
    tally = state.tally
    bound = _bound(state, whole)
    if bound != bound:
        return _wait_by_quadrature(state, cache, whole, due)
    brackets.fit_window(state, 4.0 / bound)
    time = tally.time + exponential(state.rng) / bound
    tick = clock.TICK * tally.time
    if time == tally.time and whole * tick < _HAZARD_ERROR:
        time += tick  # or the clock would never reach a huge rate that lies just ahead
    stop = min(tally.horizon, due)
    has_come = reach(state, time if time < stop else stop) and time < stop
    tally.pending_time = state.world[0]
    if not has_come:
        return False
    whole = add_up(state, cache)
    if not whole <= bound * (1 + 1e-9):
        tally.halted = Status.BAD_RATES.value
    return uniform(state.rng) * bound < whole
