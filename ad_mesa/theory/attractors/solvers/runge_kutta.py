"""The course of the ecological dynamics in time, by an explicit or an implicit method, in Numba.

SciPy has both methods, but its steps are taken in Python. A search for singular points integrates
many thousands of seasons.
"""

import functools
import math

import numpy as np
import scipy

from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.solvers.ode import (
    OdeTables,
    change,
    compiled,
    compiled_leaf,
    workspace,
)

_STAGES = 12
_B, _C, _E3, _E5 = range(_STAGES, _STAGES + 4)  # the rows of the tableau, after those of its matrix

# The Radau IIA method of order 5, and its estimate of the error.
_ROOT_6 = math.sqrt(6)
_RADAU_NODES = np.array([4 - _ROOT_6, 4 + _ROOT_6, 10]) / 10
_RADAU_ERROR = np.array([-13 - 7 * _ROOT_6, -13 + 7 * _ROOT_6, -1]) / 3
_RADAU_EIGENVALUE = 3 + 3 ** (2 / 3) - 3 ** (1 / 3)
_OVERESTIMATE = 100.0  # that estimate is of order 3, so the true error is far smaller
_NEWTON_STEPS = 10
_NUDGE = 1e-8

_INSIDE = 1e-14  # the share of the time by which rates are read inside an interval's ends
_SHORTEST = 1e-15  # the share of an interval below which no step is shortened


@functools.cache
def explicit_tableau() -> Floats:
    """The coefficients of Dormand and Prince's method of order 8."""
    method = scipy.integrate.DOP853
    return np.vstack([method.A, method.B, method.C, method.E3[:_STAGES], method.E5[:_STAGES]])


@functools.cache
def implicit_matrix() -> Floats:
    """That of Radau IIA: the integral up to each node of the polynomial through all three."""
    powers = np.vander(_RADAU_NODES, 4, increasing=True)
    return (powers[:, 1:] / [1, 2, 3]) @ np.linalg.inv(powers[:, :-1])


@compiled_leaf
def _within(t: float, interval: tuple[float, float]) -> float:
    """A rate may jump at an interval's end, and must be read on the interval's side of that."""
    begin, end = interval
    margin = min(_INSIDE * end, (end - begin) / 2)
    return min(max(t, begin + margin), end - margin)


@compiled_leaf
def _explicit_step(
    tables: OdeTables,
    method: Floats,
    interval: tuple[float, float],
    t: float,
    h: float,
    y: Floats,
    stages: Floats,
    scales: Floats,
    work: Floats,
) -> float:
    """The error of one step. It leaves the new state in the last row of `stages`."""
    new = stages[_STAGES]
    for s in range(_STAGES):
        for j in range(len(y)):
            slope = 0.0
            for earlier in range(s):
                slope += method[s, earlier] * stages[earlier, j]
            new[j] = y[j] + h * slope
        change(tables, _within(t + method[_C, s] * h, interval), new, stages[s], work)
    error = 0.0
    for j in range(len(y)):
        slope = fifth = third = 0.0
        for s in range(_STAGES):
            slope += method[_B, s] * stages[s, j]
            fifth += method[_E5, s] * stages[s, j]
            third += method[_E3, s] * stages[s, j]
        new[j] = y[j] + h * slope
        if not math.isfinite(new[j]):
            return math.inf
        if fifth:
            size = max(scales[j], abs(y[j]))
            error = max(error, h * fifth**2 / math.hypot(fifth, 0.1 * third) / size)
    return error


@compiled
def _jacobian(
    tables: OdeTables, t: float, y: Floats, slope: Floats, sizes: Floats, work: Floats
) -> Floats:
    """By forward differences from the `slope` at y."""
    jacobian = np.zeros((len(y), len(y)))
    nudged_slope = np.zeros(len(y))
    for j in range(len(y)):
        nudged = y.copy()
        nudged[j] += _NUDGE * sizes[j]
        change(tables, t, nudged, nudged_slope, work)
        for i in range(len(y)):
            jacobian[i, j] = (nudged_slope[i] - slope[i]) / (_NUDGE * sizes[j])
    return jacobian


@compiled
def _implicit_step(
    tables: OdeTables,
    method: Floats,
    interval: tuple[float, float],
    t: float,
    h: float,
    y: Floats,
    stages: Floats,
    scales: Floats,
    work: Floats,
    tolerance: float,
) -> float:
    """Like `_explicit_step`. Newton's method solves Z = h·method·f(y + Z) for the stages Z."""
    n = len(y)
    slopes, first_slope, new = stages[:3], stages[3], stages[_STAGES]
    sizes = np.maximum(scales, np.abs(y))
    change(tables, _within(t, interval), y, first_slope, work)
    jacobian = _jacobian(tables, _within(t, interval), y, first_slope, sizes, work)
    if not np.isfinite(jacobian).all():
        return math.inf
    inverse = np.linalg.inv(np.eye(3 * n) - h * np.kron(method, jacobian))
    increments = np.zeros((3, n))
    for _ in range(_NEWTON_STEPS):
        for s in range(3):
            moment = _within(t + _RADAU_NODES[s] * h, interval)
            change(tables, moment, y + increments[s], slopes[s], work)
        residual = h * (method @ slopes) - increments
        correction = (inverse @ residual.ravel()).reshape(3, n)
        increments += correction
        if (np.abs(correction) < 0.1 * tolerance * sizes).all():
            break
    else:
        return math.inf
    for j in range(n):
        new[j] = y[j] + increments[2, j]
    damping = np.linalg.inv(_RADAU_EIGENVALUE * np.eye(n) - h * jacobian)
    errors = damping @ (h * first_slope + _RADAU_ERROR @ increments)
    return (np.abs(errors) / sizes).max() / _OVERESTIMATE


@compiled
def courses(
    tables: OdeTables,
    explicit: Floats,
    implicit: Floats | None,
    stops: Floats,
    states: Floats,
    scales: Floats,
    tolerance: float,
    patience: int,
) -> tuple[Floats, Floats, bool]:
    """Integrate each state from the first time in its row of `stops` through the others.

    Args:
        implicit: With None the explicit method is used, and Numba does not compile the other.
        patience: The most steps to try between two stops. On average, a tenth of it is allowed.

    Returns:
        The states at the later stops, (states, stops − 1, y), which are NaN from where a rate is
        not finite; the time at which each step of the first state began; and whether the patience
        ran out, which leaves the rest NaN as well.
    """
    found = np.full((len(states), stops.shape[1] - 1, states.shape[1]), np.nan)
    beginnings: list[float] = []
    work = workspace(tables)
    stages = np.zeros((_STAGES + 1, states.shape[1]))
    for i in range(len(states)):
        y = states[i].copy()
        step = math.inf
        tries_left = patience
        for stop in range(found.shape[1]):
            interval = stops[i, stop], stops[i, stop + 1]
            length = interval[1] - interval[0]
            gone = 0.0
            tries_left = min(tries_left + patience // 10, patience)
            while gone < length:
                tries_left -= 1
                if tries_left < 0:
                    return found, np.array(beginnings), True
                is_last = step >= length - gone
                h = length - gone if is_last else step
                t = interval[0] + gone
                if implicit is None:
                    error = _explicit_step(
                        tables, explicit, interval, t, h, y, stages, scales, work
                    )
                else:
                    error = _implicit_step(
                        tables, implicit, interval, t, h, y, stages, scales, work, tolerance
                    )
                excess = error / tolerance
                if excess > 1 or not is_last:
                    step = h * min(max(0.8 * excess**-0.125, 0.2), 5.0)
                    step = max(step, _SHORTEST * length)
                if excess > 1 and h > _SHORTEST * length:
                    continue
                if not math.isfinite(error):
                    break
                if i == 0:
                    beginnings.append(t)
                gone = length if is_last else gone + h
                for j in range(len(y)):
                    y[j] = stages[_STAGES, j]
            if gone < length:
                break
            step *= 2
            for j in range(len(y)):
                found[i, stop, j] = y[j]
    return found, np.array(beginnings), False
