"""Integrate the resources from one proposed event to the next, while the sums stand still.

Most such stretches take one explicit step of third order (Shu and Osher 1988). Where that is not
accurate enough, as for a stiff resource, the steps are those of RODAS3 (Sandu et al. 1997). No step
size is remembered, so the steps depend on the events alone, and never on where a run is cut.
"""

import math

from ad_mesa.engine.environment.brackets import scan_spacing, shortest_step
from ad_mesa.engine.environment.enclosures import result_of
from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.pointers import Pointer, at, call
from ad_mesa.engine.state import arrays
from ad_mesa.engine.state.arrays import State, StateView, environment_row, view_of
from ad_mesa.engine.state.status import Status

# The rows of `solver`, each as long as the environment's values. The solver's matrix follows.
_K1, _K2, _K3, _K4, _START, _TIME_DERIVATIVE, _LOW, _HIGH, _PIVOTS, _MATRIX = range(10)
_NEGLIGIBLE = 1e-250  # a level below this is zero
_ERROR_FACTOR = 10.0  # the most by which a step's error exceeds its estimate
_HUGE = 1e150
_OVERSHOOT = 1e-6  # of LOW or HIGH, as a share of the distance between them
_MOST_FORCED_STEPS = 10_000
# A stretch is given up after this many steps, and the wait for an event begins afresh from there.
# So the solver never runs far beyond the end of a run, and Ctrl-C is heard.
_MOST_STEPS = 2**16
_STEP_EFFORT = 64  # in the units of the loops' budgets


def solver_size(values: int) -> int:
    """The length of `State.solver`, for an environment with so many values."""
    return (_MATRIX + values) * values


@inline
def _row(state: StateView, row: int) -> Pointer:
    return at(state.solver, row * state.settings.values)


@inline
def _derivatives(state: StateView, values: Pointer, time: float, derivatives: Pointer) -> None:
    """Evaluate the equations at this time, on a row of values. Resource k is column k."""
    values[0] = time
    parameters = at(state.numbers, state.settings.parameters)
    call(state.settings.equations, (parameters, values, at(derivatives, 1)))


@inline
def _scaled_error(state: StateView, column: int, error: float) -> float:
    level = environment_row(state, arrays.INTEGRATED)[column]
    size = max(abs(level), abs(state.environment[column])) + _NEGLIGIBLE
    return abs(error) / (environment_row(state, arrays.TOLERANCE)[column] * size)


@inline
def _take_levels(state: StateView) -> None:
    level = environment_row(state, arrays.INTEGRATED)
    for k in range(1, state.settings.resources + 1):
        short_loop()
        state.environment[k] = level[k]


@inline
def _explicit(state: StateView, h: float) -> float:
    """Take an explicit step into VALUE. Returns its error, as a multiple of the tolerance."""
    level = environment_row(state, arrays.INTEGRATED)
    value = state.environment
    k1, k2, k3 = _row(state, _K1), _row(state, _K2), _row(state, _K3)
    stop = state.settings.resources + 1
    _derivatives(state, state.environment, level[0], k1)
    for k in range(1, stop):
        short_loop()
        value[k] = level[k] + h * k1[k]
    _derivatives(state, state.environment, level[0] + h, k2)
    for k in range(1, stop):
        short_loop()
        value[k] = level[k] + 0.25 * h * (k1[k] + k2[k])
    _derivatives(state, state.environment, level[0] + 0.5 * h, k3)
    error = 0.0
    for k in range(1, stop):
        short_loop()
        value[k] = level[k] + h * (1 / 6) * (k1[k] + k2[k] + 4.0 * k3[k])
        error += _scaled_error(state, k, h * (1 / 3) * (2.0 * k3[k] - k1[k] - k2[k]))
    return error


@inner
def _lu_factor(matrix: Pointer, pivots: Pointer, stride: int, stop: int) -> None:
    """LU factorisation with partial pivoting, in place, on rows and columns 1 … stop − 1."""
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
def _lu_solve(matrix: Pointer, pivots: Pointer, stride: int, stop: int, vector: Pointer) -> None:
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
def _linearise(state: StateView, h: float) -> bool:
    """Compute f, ∂f/∂t and the factors of 2/h − ∂f/∂R. Returns False if growth outruns h."""
    level = environment_row(state, arrays.INTEGRATED)
    start, by_time, moved = _row(state, _START), _row(state, _TIME_DERIVATIVE), _row(state, _K1)
    matrix = _row(state, _MATRIX)
    stride = state.settings.values
    stop = state.settings.resources + 1
    time = level[0]
    _derivatives(state, state.environment, time, start)
    later = time + max(1e-4 * h, shortest_step(time))
    _derivatives(state, state.environment, later, by_time)
    is_slow = True
    for j in range(1, stop):
        by_time[j] = (by_time[j] - start[j]) / (later - time)
        state.environment[j] = level[j] + (1e-7 * level[j] or 1e-7 * h * start[j] or 1e-12)
        change = state.environment[j] - level[j]
        _derivatives(state, state.environment, time, moved)
        state.environment[j] = level[j]
        for i in range(1, stop):
            short_loop()
            matrix[i * stride + j] = (start[i] - moved[i]) / change
        is_slow &= h * matrix[j * stride + j] > -1.0
        matrix[j * stride + j] += 2.0 / h
    _lu_factor(matrix, _row(state, _PIVOTS), stride, stop)
    return is_slow


@inner
def _implicit(state: StateView, h: float) -> float:
    """Take a step of RODAS3 into VALUE. Returns its error, as a multiple of the tolerance."""
    if not _linearise(state, h):  # an implicit step could leap over a level that blows up
        return math.inf
    level = environment_row(state, arrays.INTEGRATED)
    value = state.environment
    k1, k2, k3, k4 = _row(state, _K1), _row(state, _K2), _row(state, _K3), _row(state, _K4)
    start, by_time = _row(state, _START), _row(state, _TIME_DERIVATIVE)
    matrix, pivots = _row(state, _MATRIX), _row(state, _PIVOTS)
    stride = state.settings.values
    stop = state.settings.resources + 1
    for k in range(1, stop):
        short_loop()
        k1[k] = start[k] + 0.5 * h * by_time[k]
    _lu_solve(matrix, pivots, stride, stop, k1)
    for k in range(1, stop):
        short_loop()
        k2[k] = start[k] + 4.0 / h * k1[k] + 1.5 * h * by_time[k]
        value[k] = level[k] + 2.0 * k1[k]
    _lu_solve(matrix, pivots, stride, stop, k2)
    _derivatives(state, state.environment, level[0] + h, k3)
    for k in range(1, stop):
        short_loop()
        k3[k] += (k1[k] - k2[k]) / h
    _lu_solve(matrix, pivots, stride, stop, k3)
    for k in range(1, stop):
        short_loop()
        value[k] += k3[k]
    _derivatives(state, state.environment, level[0] + h, k4)
    for k in range(1, stop):
        short_loop()
        k4[k] += (k1[k] - k2[k] - 8 / 3 * k3[k]) / h
    _lu_solve(matrix, pivots, stride, stop, k4)
    error = 0.0
    for k in range(1, stop):
        short_loop()
        value[k] += k4[k]
        error += _scaled_error(state, k, k4[k])
    return error


@inner
def _hidden_forcing(state: StateView, h: float, time: float) -> float:
    """How much forcing may hide between a step's samples, as a multiple of the tolerance.

    A solver that only samples would step over a short pulse. The range of the equations,
    by interval arithmetic, reveals it.
    """
    settings = state.settings
    level = environment_row(state, arrays.INTEGRATED)
    low, high = _row(state, _LOW), _row(state, _HIGH)
    for k in range(1, settings.values):
        low[k] = high[k] = level[k] if k <= settings.resources else state.environment[k]
    for stage in range(3):
        _derivatives(state, low, time + 0.5 * stage * h, _row(state, stage))
    low[0] = time
    high[0] = time + h
    result_of(state, settings.forcing, (low, high), (low, high))
    error = 0.0
    for k in range(1, settings.resources + 1):
        interval = at(state.intervals, 2 * (settings.forcing.stop - settings.resources - 1 + k))
        first, middle, last = _row(state, _K1)[k], _row(state, _K2)[k], _row(state, _K3)[k]
        seen = max(max(first, middle), last) - min(min(first, middle), last)
        hidden = interval[1] - interval[0] - seen
        # The ends alone, which are all that an implicit step sees, must show a pulse in the middle.
        bend = abs(first - 2.0 * middle + last)
        if hidden > 4.0 * seen or bend > 0.5 * seen:
            error += _scaled_error(state, k, h * (bend if hidden != hidden else hidden + bend))
    return error


@inline
def _share_within(state: StateView) -> float:
    """The share of the step that stays within the bracket; but 2 if it ends just beyond it."""
    level = environment_row(state, arrays.INTEGRATED)
    low, high = environment_row(state, arrays.LOW), environment_row(state, arrays.HIGH)
    share = 1.0
    is_beyond = False
    for k in range(1, state.settings.resources + 1):
        short_loop()
        value = state.environment[k]
        if not low[k] <= value <= high[k]:
            is_beyond = True
            edge = low[k] if value < low[k] else high[k]
            overshoot = math.copysign(_OVERSHOOT * (high[k] - low[k]), value - edge)
            if abs(value - edge) > abs(overshoot):
                share = min(share, (edge + overshoot / 2 - level[k]) / (value - level[k]))
    return 2.0 if is_beyond and share == 1.0 else share


@inline
def _accept(state: StateView, time: float, is_forced: bool) -> bool:
    """Accept the levels in VALUE. Returns False, and halts the run, if one is unusable."""
    level = environment_row(state, arrays.INTEGRATED)
    for k in range(1, state.settings.resources + 1):
        short_loop()
        value = state.environment[k]
        if not abs(value) < _HUGE:
            state.counters.halted = Status.BAD_RESOURCE
            return False
        # A step that is forced through a jump at zero, as when feeding stops, ends on it.
        # So does one that passes zero by no more than its error, as when a nutrient runs out.
        tolerance = environment_row(state, arrays.TOLERANCE)[k]
        is_error = abs(value) <= _ERROR_FACTOR * tolerance * abs(level[k])
        crosses_zero = (value < 0.0) != (level[k] < 0.0)
        if abs(value) < _NEGLIGIBLE or ((is_forced or is_error) and crosses_zero):
            value = 0.0
        level[k] = state.environment[k] = value
    level[0] = time
    return True


@inner
def _integrate(state: StateView, time: float) -> bool:
    never_inline()
    counters = state.counters
    level = environment_row(state, arrays.INTEGRATED)
    h = time - level[0]
    is_stiff = False
    overshot = False
    for _ in range(_MOST_STEPS):
        if level[0] >= time:
            return True
        state.monitor.effort += _STEP_EFFORT
        shortest = shortest_step(max(level[0], 1e-6 * min(time, 1.0)))
        if state.settings.untraced_forcing:  # a step looks at its two ends and its middle
            h = min(h, 2 * scan_spacing(state, level[0]))
        h = max(h, shortest)
        end = level[0] + h if h < time - level[0] else time
        h = end - level[0]
        _take_levels(state)
        error = _implicit(state, h) if is_stiff else _explicit(state, h)
        if not is_stiff and not error <= 1.0:
            is_stiff = True
            continue
        if state.settings.forcing.stop and error <= 1.0:
            error = max(error, _hidden_forcing(state, h, level[0]))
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
        counters.forced_steps = 0 if h > 1e6 * shortest else counters.forced_steps + is_forced
        if counters.forced_steps > _MOST_FORCED_STEPS:
            counters.halted = Status.BAD_RESOURCE
        if counters.halted or not _accept(state, end, is_forced) or share != 1.0:
            return False
        h *= factor
    _take_levels(state)
    return level[0] >= time


@inline
def advance_to(state: StateView, time: float) -> bool:
    """Bring the environment to this time. Returns False if it stops short.

    It does so if a resource leaves its bracket or fails, and after `_MOST_STEPS`. VALUE then holds
    the time that was reached.
    """
    level = environment_row(state, arrays.INTEGRATED)
    arrived = True
    if state.settings.resources and level[0] < time:
        is_easy = not state.settings.forcing.stop and _explicit(state, time - level[0]) <= 1.0
        if is_easy and _share_within(state) == 1.0:
            arrived = _accept(state, time, False)
        else:
            arrived = _integrate(state, time)
    state.environment[0] = time if arrived else level[0]
    return arrived


@inline
def note_event(state: StateView) -> None:
    """Keep the levels at the pending event. Python integrates from there to whenever it looks."""
    level = environment_row(state, arrays.INTEGRATED)
    kept = environment_row(state, arrays.AT_LAST_EVENT)
    kept[0] = state.counters.pending_time
    for column in range(1, state.settings.resources + 1):
        short_loop()
        kept[column] = level[column]


@entry
def integrate_to(buffers: State, time: float) -> bool:
    """`advance_to`, for Python."""
    return advance_to(view_of(buffers), time)
