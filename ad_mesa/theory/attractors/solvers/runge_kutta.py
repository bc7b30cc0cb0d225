"""Integrate the ecological dynamics in Numba, by an explicit or an implicit Runge–Kutta method.

The explicit method is DOP853 (Hairer, Nørsett and Wanner 1993), and the implicit one is Radau IIA
(Hairer and Wanner 1996). SciPy has both, but it takes their steps in Python, which is too slow for
the many thousands of seasons in a search for singular points.
"""

import functools
import math

import numpy as np
import scipy

from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.solvers import ode
from ad_mesa.theory.attractors.solvers.ode import OdeTables, entry, evaluate, inline, inner

_STAGES = 12
_B, _C, _E3, _E5 = range(_STAGES, _STAGES + 4)  # the rows of the tableau, after those of its matrix

# The Radau IIA method of order 5, and its estimate of the error.
_ROOT_6 = math.sqrt(6)
_RADAU_NODES = np.array([4 - _ROOT_6, 4 + _ROOT_6, 10]) / 10
_RADAU_ERROR = np.array([-13 - 7 * _ROOT_6, -13 + 7 * _ROOT_6, -1]) / 3
_RADAU_EIGENVALUE = 3 + 3 ** (2 / 3) - 3 ** (1 / 3)
_OVERESTIMATE = 100.0  # that estimate is of order 3, so the true error is far smaller
_NEWTON_STEPS = 10
_DIFFERENCE_STEP = 1e-8

_END_MARGIN = 1e-14  # the share of the time by which rates are read inside an interval's ends
_SHORTEST = 1e-15  # the share of an interval below which no step is shortened


@functools.cache
def explicit_tableau() -> Floats:
    """The coefficients of Dormand and Prince's method of order 8."""
    tableau = scipy.integrate.DOP853
    return np.vstack([tableau.A, tableau.B, tableau.C, tableau.E3[:_STAGES], tableau.E5[:_STAGES]])


@functools.cache
def implicit_matrix() -> Floats:
    """The Radau IIA matrix: the integral up to each node of the polynomial through all three."""
    powers = np.vander(_RADAU_NODES, 4, increasing=True)
    return (powers[:, 1:] / [1, 2, 3]) @ np.linalg.inv(powers[:, :-1])


@inline
def _inside(t: float, interval: tuple[float, float]) -> float:
    """Move t just inside the interval, since a rate may jump at either end."""
    begin, end = interval
    margin = min(_END_MARGIN * end, (end - begin) / 2)
    return min(max(t, begin + margin), end - margin)


@inline
def _explicit_step(
    tables: OdeTables,
    tableau: Floats,
    interval: tuple[float, float],
    t: float,
    h: float,
    y: Floats,
    stages: Floats,
    scales: Floats,
    work: Floats,
) -> float:
    """Take one step of length h, and return its error. The last row of `stages` gets the result."""
    new = stages[_STAGES]
    for s in range(_STAGES):
        for j in range(len(y)):
            slope = 0.0
            for earlier in range(s):
                slope += tableau[s, earlier] * stages[earlier, j]
            new[j] = y[j] + h * slope
        evaluate(tables, _inside(t + tableau[_C, s] * h, interval), new, stages[s], work)
    error = 0.0
    for j in range(len(y)):
        slope = fifth = third = 0.0
        for s in range(_STAGES):
            slope += tableau[_B, s] * stages[s, j]
            fifth += tableau[_E5, s] * stages[s, j]
            third += tableau[_E3, s] * stages[s, j]
        new[j] = y[j] + h * slope
        if not math.isfinite(new[j]):
            return math.inf
        if fifth:
            size = max(scales[j], abs(y[j]))
            error = max(error, h * fifth**2 / math.hypot(fifth, 0.1 * third) / size)
    return error


@inner
def _jacobian(
    tables: OdeTables, t: float, y: Floats, slope: Floats, sizes: Floats, work: Floats
) -> Floats:
    """The Jacobian at y, by forward differences from the `slope` there."""
    jacobian = np.zeros((len(y), len(y)))
    shifted_slope = np.zeros(len(y))
    for j in range(len(y)):
        shifted = y.copy()
        shifted[j] += _DIFFERENCE_STEP * sizes[j]
        evaluate(tables, t, shifted, shifted_slope, work)
        for i in range(len(y)):
            jacobian[i, j] = (shifted_slope[i] - slope[i]) / (_DIFFERENCE_STEP * sizes[j])
    return jacobian


@inner
def _implicit_step(
    tables: OdeTables,
    tableau: Floats,
    interval: tuple[float, float],
    t: float,
    h: float,
    y: Floats,
    stages: Floats,
    scales: Floats,
    work: Floats,
    tolerance: float,
) -> float:
    """Like `_explicit_step`. Newton's method solves Z = h·tableau·f(y + Z) for the stages Z."""
    n = len(y)
    slopes, first_slope, new = stages[:3], stages[3], stages[_STAGES]
    sizes = np.maximum(scales, np.abs(y))
    evaluate(tables, _inside(t, interval), y, first_slope, work)
    jacobian = _jacobian(tables, _inside(t, interval), y, first_slope, sizes, work)
    if not np.isfinite(jacobian).all():
        return math.inf
    inverse = np.linalg.inv(np.eye(3 * n) - h * np.kron(tableau, jacobian))
    increments = np.zeros((3, n))
    for _ in range(_NEWTON_STEPS):
        for s in range(3):
            moment = _inside(t + _RADAU_NODES[s] * h, interval)
            evaluate(tables, moment, y + increments[s], slopes[s], work)
        residual = h * (tableau @ slopes) - increments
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


@entry
def integrate(
    tables: OdeTables,
    explicit: Floats,
    implicit: Floats | None,
    stops: Floats,
    states: Floats,
    scales: Floats,
    tolerance: float,
    max_steps: int,
) -> tuple[Floats, Floats, bool]:
    """Integrate each state from the first time in its row of `stops` through the others.

    Args:
        implicit: With None the explicit method is used, and Numba does not compile the other.
        max_steps: The most steps to try between two stops. On average, a tenth of it is allowed.

    Returns:
        The states at the later stops, as (states, stops − 1, y); the time at which each step of the
        first state began; and whether the steps ran out. States are NaN from where a rate is not
        finite, or from where the steps ran out.
    """
    found = np.full((len(states), stops.shape[1] - 1, states.shape[1]), np.nan)
    step_times: list[float] = []
    work = ode.workspace(tables)
    stages = np.zeros((_STAGES + 1, states.shape[1]))
    for i in range(len(states)):
        y = states[i].copy()
        step = math.inf
        tries_left = max_steps
        for stop in range(found.shape[1]):
            interval = stops[i, stop], stops[i, stop + 1]
            length = interval[1] - interval[0]
            elapsed = 0.0
            tries_left = min(tries_left + max_steps // 10, max_steps)
            while elapsed < length:
                tries_left -= 1
                if tries_left < 0:
                    return found, np.array(step_times), True
                is_last = step >= length - elapsed
                h = length - elapsed if is_last else step
                t = interval[0] + elapsed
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
                    step_times.append(t)
                elapsed = length if is_last else elapsed + h
                for j in range(len(y)):
                    y[j] = stages[_STAGES, j]
            if elapsed < length:
                break
            step *= 2
            for j in range(len(y)):
                found[i, stop, j] = y[j]
    return found, np.array(step_times), False
