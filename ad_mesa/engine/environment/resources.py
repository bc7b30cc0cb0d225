"""Integrate the resources from one proposed event to the next, while the sums stand still.

Most such stretches take one explicit step of third order (Shu and Osher 1988). Where that is not
accurate enough, as for a stiff resource, the steps are those of RODAS3 (Sandu et al. 1997). No step
size is remembered, so the steps depend on the events alone, and never on where a run is cut.
"""

import math
from typing import Any

from ad_mesa.engine.environment.brackets import blind_spacing, shortest_step
from ad_mesa.engine.environment.enclosures import enclose
from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.pointers import at, call
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import State, Status
from ad_mesa.engine.state.views import View, view_of, world_row

# The rows of `work`, each as long as the world's values. The solver's matrix follows.
_K1, _K2, _K3, _K4, _START, _DRIFT, _LOW, _HIGH, _PIVOTS, _MATRIX = range(10)
_NOTHING = 1e-250  # a level below this is zero
_SLACK = 10.0  # the most by which a step's error exceeds its estimate
_HUGE = 1e150
_OVERSHOOT = 1e-6  # of LOW or HIGH, as a share of the distance between them
_MOST_STALLS = 10_000
# A stretch is given up after this many steps, and the wait for an event begins afresh from there.
# So the solver never runs far beyond the end of a run, and Ctrl-C is heard.
_MOST_STEPS = 2**16
_STEP_EFFORT = 64  # in the units of the loops' budgets


def work_size(values: int) -> int:
    """The room that the solver needs."""
    return (_MATRIX + values) * values


@inline
def _row(state: View, row: int) -> Any:
    return at(state.work, row * state.rules.values)


@inline
def _flow(state: View, time: float, derivatives: Any) -> None:
    """At this time, and at the levels in VALUE. Resource k is in column k of every row."""
    rules = state.rules
    state.world[0] = time
    call(rules.flow, (at(state.numbers, rules.parameters), state.world, at(derivatives, 1)))


@inline
def _tolerances(state: View, column: int, error: float) -> float:
    size = max(abs(world_row(state, lay.LEVEL)[column]), abs(state.world[column])) + _NOTHING
    return abs(error) / (world_row(state, lay.TOLERANCE)[column] * size)


@inline
def _take_levels(state: View) -> None:
    level = world_row(state, lay.LEVEL)
    for k in range(1, state.rules.resources + 1):
        short_loop()
        state.world[k] = level[k]


@inline
def _explicit(state: View, h: float) -> float:
    """Put the levels after a step into VALUE. Returns the error, in tolerances."""
    level = world_row(state, lay.LEVEL)
    value = state.world
    k1, k2, k3 = _row(state, _K1), _row(state, _K2), _row(state, _K3)
    stop = state.rules.resources + 1
    _flow(state, level[0], k1)
    for k in range(1, stop):
        short_loop()
        value[k] = level[k] + h * k1[k]
    _flow(state, level[0] + h, k2)
    for k in range(1, stop):
        short_loop()
        value[k] = level[k] + 0.25 * h * (k1[k] + k2[k])
    _flow(state, level[0] + 0.5 * h, k3)
    error = 0.0
    for k in range(1, stop):
        short_loop()
        value[k] = level[k] + h * (1 / 6) * (k1[k] + k2[k] + 4.0 * k3[k])
        error += _tolerances(state, k, h * (1 / 3) * (2.0 * k3[k] - k1[k] - k2[k]))
    return error


@inner
def _factor(matrix: Any, pivots: Any, stride: int, stop: int) -> None:
    """LU with row exchanges, in place, on rows and columns 1 … stop − 1."""
    for k in range(1, stop):
        best = k
        for i in range(k + 1, stop):
            best = i if abs(matrix[i * stride + k]) > abs(matrix[best * stride + k]) else best
        pivots[k] = best
        for j in range(1, stop):
            short_loop()
            swapped = matrix[k * stride + j]
            matrix[k * stride + j] = matrix[best * stride + j]
            matrix[best * stride + j] = swapped
        for i in range(k + 1, stop):
            matrix[i * stride + k] /= matrix[k * stride + k]
            for j in range(k + 1, stop):
                short_loop()
                matrix[i * stride + j] -= matrix[i * stride + k] * matrix[k * stride + j]


@inner
def _solve(matrix: Any, pivots: Any, stride: int, stop: int, vector: Any) -> None:
    for k in range(1, stop):
        swapped = vector[k]
        vector[k] = vector[int(pivots[k])]
        vector[int(pivots[k])] = swapped
        for j in range(1, k):
            short_loop()
            vector[k] -= matrix[k * stride + j] * vector[j]
    for k in range(stop - 1, 0, -1):
        for j in range(k + 1, stop):
            short_loop()
            vector[k] -= matrix[k * stride + j] * vector[j]
        vector[k] /= matrix[k * stride + k]


@inline
def _linearise(state: View, h: float) -> bool:
    """START = f, DRIFT = ∂f/∂t, and the factors of 2/h − ∂f/∂R. False if growth outruns h."""
    level = world_row(state, lay.LEVEL)
    start, drift, moved = _row(state, _START), _row(state, _DRIFT), _row(state, _K1)
    matrix = _row(state, _MATRIX)
    stride = state.rules.values
    stop = state.rules.resources + 1
    time = level[0]
    _flow(state, time, start)
    later = time + max(1e-4 * h, shortest_step(time))
    _flow(state, later, drift)
    is_slow = True
    for j in range(1, stop):
        drift[j] = (drift[j] - start[j]) / (later - time)
        state.world[j] = level[j] + (1e-7 * level[j] or 1e-7 * h * start[j] or 1e-12)
        change = state.world[j] - level[j]
        _flow(state, time, moved)
        state.world[j] = level[j]
        for i in range(1, stop):
            short_loop()
            matrix[i * stride + j] = (start[i] - moved[i]) / change
        is_slow &= h * matrix[j * stride + j] > -1.0
        matrix[j * stride + j] += 2.0 / h
    _factor(matrix, _row(state, _PIVOTS), stride, stop)
    return is_slow


@inner
def _implicit(state: View, h: float) -> float:
    """Like `_explicit`."""
    if not _linearise(state, h):  # an implicit step could leap over a level that blows up
        return math.inf
    level = world_row(state, lay.LEVEL)
    value = state.world
    k1, k2, k3, k4 = _row(state, _K1), _row(state, _K2), _row(state, _K3), _row(state, _K4)
    start, drift = _row(state, _START), _row(state, _DRIFT)
    matrix, pivots = _row(state, _MATRIX), _row(state, _PIVOTS)
    stride = state.rules.values
    stop = state.rules.resources + 1
    for k in range(1, stop):
        short_loop()
        k1[k] = start[k] + 0.5 * h * drift[k]
    _solve(matrix, pivots, stride, stop, k1)
    for k in range(1, stop):
        short_loop()
        k2[k] = start[k] + 4.0 / h * k1[k] + 1.5 * h * drift[k]
        value[k] = level[k] + 2.0 * k1[k]
    _solve(matrix, pivots, stride, stop, k2)
    _flow(state, level[0] + h, k3)
    for k in range(1, stop):
        short_loop()
        k3[k] += (k1[k] - k2[k]) / h
    _solve(matrix, pivots, stride, stop, k3)
    for k in range(1, stop):
        short_loop()
        value[k] += k3[k]
    _flow(state, level[0] + h, k4)
    for k in range(1, stop):
        short_loop()
        k4[k] += (k1[k] - k2[k] - 8 / 3 * k3[k]) / h
    _solve(matrix, pivots, stride, stop, k4)
    error = 0.0
    for k in range(1, stop):
        short_loop()
        value[k] += k4[k]
        error += _tolerances(state, k, k4[k])
    return error


@inner
def _unseen(state: View, h: float, time: float) -> float:
    """How much forcing may lie between a step's two ends and its middle, in tolerances.

    A solver that only samples would step over a short pulse. Its range shows it.
    """
    rules = state.rules
    level = world_row(state, lay.LEVEL)
    low, high = _row(state, _LOW), _row(state, _HIGH)
    for k in range(1, rules.values):
        low[k] = high[k] = level[k] if k <= rules.resources else state.world[k]
    for stage in range(3):
        low[0] = time + 0.5 * stage * h
        call(rules.flow, (at(state.numbers, rules.parameters), low, at(_row(state, stage), 1)))
    low[0] = time
    high[0] = time + h
    enclose(state.steps, rules.program, rules.program_end, state.spans, (low, high), (low, high))
    error = 0.0
    for k in range(1, rules.resources + 1):
        span = at(state.spans, 2 * (rules.program_end - rules.resources - 1 + k))
        first, middle, last = _row(state, _K1)[k], _row(state, _K2)[k], _row(state, _K3)[k]
        seen = max(first, middle, last) - min(first, middle, last)
        hidden = span[1] - span[0] - seen
        # The ends alone, which are all that an implicit step sees, must show a pulse in the middle.
        bend = abs(first - 2.0 * middle + last)
        if hidden > 4.0 * seen or bend > 0.5 * seen:
            error += _tolerances(state, k, h * (bend if hidden != hidden else hidden + bend))
    return error


@inline
def _share_within(state: View) -> float:
    """1 if the step ends between LOW and HIGH; 2 if just beyond; else the share that may."""
    level = world_row(state, lay.LEVEL)
    low, high = world_row(state, lay.LOW), world_row(state, lay.HIGH)
    share = 1.0
    is_beyond = False
    for k in range(1, state.rules.resources + 1):
        short_loop()
        value = state.world[k]
        if not low[k] <= value <= high[k]:
            is_beyond = True
            edge = low[k] if value < low[k] else high[k]
            overshoot = math.copysign(_OVERSHOOT * (high[k] - low[k]), value - edge)
            share = min(
                share,
                (edge + overshoot / 2 - level[k]) / (value - level[k])
                if abs(value - edge) > abs(overshoot)
                else 1.0,
            )
    return 2.0 if is_beyond and share == 1.0 else share


@inline
def _accept(state: View, time: float, is_forced: bool) -> bool:
    """Take the levels in VALUE. False, with the run halted, if one is unusable."""
    level = world_row(state, lay.LEVEL)
    for k in range(1, state.rules.resources + 1):
        short_loop()
        value = state.world[k]
        if not abs(value) < _HUGE:
            state.tally.halted = Status.BAD_RESOURCE.value
            return False
        # A step that is forced through a jump at zero, as when feeding stops, ends on it.
        # So does one that passes zero by no more than its error, as when a nutrient runs out.
        is_error = abs(value) <= _SLACK * world_row(state, lay.TOLERANCE)[k] * abs(level[k])
        if abs(value) < _NOTHING or ((is_forced or is_error) and (value < 0.0) != (level[k] < 0.0)):
            value = 0.0
        level[k] = state.world[k] = value
    level[0] = time
    return True


@inner
def _integrate(state: View, time: float) -> bool:
    never_inline()
    tally = state.tally
    level = world_row(state, lay.LEVEL)
    h = time - level[0]
    is_stiff = False
    overshot = False
    for _ in range(_MOST_STEPS):
        if level[0] >= time:
            return True
        state.monitor.effort += _STEP_EFFORT
        shortest = shortest_step(max(level[0], 1e-6 * min(time, 1.0)))
        if state.rules.untraced_forcing:  # a step looks at its two ends and its middle
            h = min(h, 2 * blind_spacing(state, level[0]))
        h = max(h, shortest)
        end = level[0] + h if h < time - level[0] else time
        h = end - level[0]
        _take_levels(state)
        error = _implicit(state, h) if is_stiff else _explicit(state, h)
        if not is_stiff and not error <= 1.0:
            is_stiff = True
            continue
        if state.rules.program_end and error <= 1.0:
            error = max(error, _unseen(state, h, level[0]))
        factor = min(max(0.9 * error ** (-1 / 3), 0.1), 5.0) if error == error else 0.1
        can_shrink = h > 1.5 * shortest
        if can_shrink and not error <= 1.0:
            h *= factor
            continue
        is_forced = not error <= 1.0
        if is_forced:  # across a jump, where a derivative by differences means nothing
            _take_levels(state)
            _explicit(state, h)
        share = _share_within(state)
        if can_shrink and share < 1.0:
            h *= min(share, 0.5) if overshot else share
            overshot = True
            continue
        overshot = False
        tally.stalls = 0 if h > 1e6 * shortest else tally.stalls + is_forced
        if tally.stalls > _MOST_STALLS:
            tally.halted = Status.BAD_RESOURCE.value
        if tally.halted or not _accept(state, end, is_forced) or share != 1.0:
            return False
        h *= factor
    _take_levels(state)
    return level[0] >= time


@inline
def reach(state: View, time: float) -> bool:
    """Bring the world to this time. False if it stops short.

    It does so if a resource leaves LOW … HIGH or fails, and after `_MOST_STEPS`.
    VALUE then holds the time that was reached.
    """
    level = world_row(state, lay.LEVEL)
    arrived = True
    if state.rules.resources and level[0] < time:
        is_easy = not state.rules.program_end and _explicit(state, time - level[0]) <= 1.0
        if is_easy and _share_within(state) == 1.0:
            arrived = _accept(state, time, False)
        else:
            arrived = _integrate(state, time)
    state.world[0] = time if arrived else level[0]
    return arrived


@entry
def integrate_to(arrays: State, time: float) -> bool:
    """`reach`, for Python."""
    return reach(view_of(arrays), time)
