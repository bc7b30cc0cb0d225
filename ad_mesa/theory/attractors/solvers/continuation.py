"""Find the stable state that ecological dynamics lead to.

The method is pseudo-transient continuation (Kelley and Keyes 1998). It takes implicit Euler steps
in time, each as long as it can be without moving far or turning against growth. Near a fixed point
the steps grow without limit, and the method becomes Newton's.
"""

from typing import NamedTuple

import numpy as np

from ad_mesa.support.types import Booleans, Floats
from ad_mesa.theory.attractors.solvers.dynamics import Dynamics, EcologicalState
from ad_mesa.theory.errors import Cycling, NoEquilibrium, Unsolved

_LEVELS = 10.0 ** np.arange(-6, 12.1, 0.5)  # the numbers among which a start is sought
_DEFAULT_NUMBER = 1000.0
# Distances in logarithms from the usual level: where a declining phenotype is removed, where an
# invader is introduced, and where growth counts as unlimited.
_LOST = 25.0
_RARE = 10.0
_UNLIMITED = 80.0
_INVADING = 1e-10  # the least growth rate, as a share of the turnover, that is more than rounding
_NEUTRAL = 1e-8  # the same for the rate at which a disturbance grows or fades
_SHORTENINGS = 3.0 ** -np.arange(45)
_MAX_STEPS = 300
_ATTEMPTS = 4


class FixedPoint(NamedTuple):
    """A state vector that does not change, and the disturbance of it that grows fastest.

    Attributes:
        growth: The disturbance's growth rate, as a share of the turnover.
        oscillates: Whether its eigenvalue is complex, or its Floquet multiplier is negative.
        direction: Its eigenvector.
    """

    y: Floats
    growth: float
    oscillates: bool
    direction: Floats

    @property
    def attracts(self) -> bool:
        """Whether every disturbance fades."""
        return self.growth < -_NEUTRAL


def first_guess(dynamics: Dynamics) -> Floats:
    """Put each phenotype just above the highest number at which it grows, if all were that many.

    Starting from above finds the upper state where an Allee effect would stop a small population.
    """
    resources = np.where(dynamics.logged & (dynamics.initial == 0), 1.0, dynamics.initial)
    y = dynamics.pack(EcologicalState(dynamics.even_shares(), resources))
    states = np.tile(y, (len(_LEVELS), 1))
    states[:, : dynamics.k] = np.log(_LEVELS)[:, None]
    times, weights = dynamics.phases()
    slopes = dynamics.derivatives(states.repeat(len(times), axis=0), np.tile(times, len(states)))
    slopes = weights @ slopes.reshape(len(states), len(times), -1)
    growth = np.nan_to_num(slopes[:, : dynamics.k], nan=-np.inf)
    # The top of a hump may lie between two levels, and be above zero there alone.
    is_hump = (growth == growth.max(axis=0)) & (growth > np.maximum(growth[0], growth[-1]))
    grows = (growth > 0) | is_hump
    has_root = grows.any(axis=0) & ~grows[-1]
    above = len(_LEVELS) - grows[::-1].argmax(axis=0)
    logs = np.log(_LEVELS[np.minimum(above, len(_LEVELS) - 1)])
    # If no growth rate changes sign, start at the level where numbers first affect anything.
    matters = (abs(slopes - slopes[0]) > 0.5 * abs(slopes[0]).max()).any(axis=1)
    fallback = np.log(_LEVELS[matters.argmax()] if matters.any() else _DEFAULT_NUMBER)
    logs[~has_root] = logs[has_root].mean() if has_root.any() else fallback
    y[: dynamics.k] = logs
    return y


def _usual_levels(dynamics: Dynamics, y: Floats) -> Floats:
    """The logarithms beside which a phenotype or a resource counts as rare."""
    present = y > dynamics.floors / 2
    usual = np.where(present, y, 0.0)
    rows = slice(dynamics.k)
    usual[rows] = y[rows].max() if present[rows].any() else np.log(_DEFAULT_NUMBER)
    return usual


def _implicit_step(matrix: Floats, drift: Floats, allowed: Floats, scale: float) -> Floats:
    """The longest implicit Euler step in which no entry moves by more than is `allowed`."""
    eigenvalues = np.linalg.eigvals(matrix)
    growing = eigenvalues.real[abs(eigenvalues.imag) <= eigenvalues.real]
    inverse_dt = max(2 * growing.max(initial=0), 1e-14 * scale)
    identity = np.eye(len(drift))
    step = np.linalg.solve(inverse_dt * identity - matrix, drift)
    if (abs(step) <= allowed).all():
        return step
    systems = (inverse_dt / _SHORTENINGS)[:, None, None] * identity - matrix
    steps = np.linalg.solve(systems, np.tile(drift[:, None], (len(systems), 1, 1)))[..., 0]
    excess = (abs(steps) / allowed).max(axis=1)
    first = np.argmax(excess <= 3) if (excess <= 3).any() else -1
    return steps[first] / max(excess[first], 1)


def _with_stability(
    dynamics: Dynamics, y: Floats, matrix: Floats, live: Booleans, scale: float
) -> FixedPoint:
    """Analyse a fixed point by the Jacobian `matrix` of its `live` entries."""
    direction = np.zeros(len(y))
    if not live.any():
        return FixedPoint(y, -1.0, False, direction)
    values, vectors = np.linalg.eig(matrix)
    growths = values.real
    oscillates = values.imag != 0
    if dynamics.period:
        multipliers = 1 + dynamics.period * values
        growths = np.log(abs(multipliers)) / dynamics.period
        oscillates |= multipliers.real < 0
    fastest = growths.argmax()
    direction[live] = vectors[:, fastest].real * dynamics.scales(y)[live]
    scale = max(scale, 1e-3 * abs(matrix).max())
    return FixedPoint(y, growths[fastest] / scale, bool(oscillates[fastest]), direction)


def _named(dynamics: Dynamics) -> str:
    return f"residents {dynamics.residents.in_words(dynamics.traits)}"


def _saturated_point(dynamics: Dynamics, y: Floats) -> FixedPoint | None:
    """A fixed point, stable or not, that no absent phenotype can invade; None if none is found."""
    y = y.copy()
    is_log = dynamics.is_log
    usual = _usual_levels(dynamics, y)
    precision = 1e-12 if dynamics.period else 1e-14
    radius = 1.0
    last_step = np.zeros(len(y))
    for count in range(_MAX_STEPS):
        drift, jacobian = dynamics.linearised(y)
        live = ~is_log | (y > dynamics.floors / 2)
        if not np.isfinite(drift[live]).all():
            if not last_step.any():
                fault = "a rate is not finite, or a capacity not positive"
                raise NoEquilibrium(f"Among the {_named(dynamics)} {fault}")
            last_step /= 2
            y -= last_step
            radius /= 2
            continue
        lost = is_log & live & (y < usual - _LOST) & (drift < 0)
        if lost.any():
            y[lost] = dynamics.floors[lost]
            last_step[:] = 0
            continue
        scales = dynamics.scales(y)
        if ((y - usual)[is_log] > _UNLIMITED).any() or scales.max() > 1e60:
            who = _named(dynamics)
            raise NoEquilibrium(f"Among the {who}, numbers or a resource grow without limit")
        turnover = dynamics.turnover(y)
        scale = turnover[live[: dynamics.k]].max(initial=0) or np.nan_to_num(turnover.min()) or 1.0
        scaled = (jacobian * scales / scales[:, None])[np.ix_(live, live)]
        matrix = np.where(np.isfinite(scaled), scaled, 0.0)
        residual = (drift / scales)[live]
        rounding = precision * 10 ** min(count / 25, 4) * (scale + abs(matrix).sum(axis=1))
        step = np.zeros(len(y))
        if live.any():  # what is already rare and declining may fall in longer steps
            depth = np.where(is_log, np.maximum(usual - y - 2, 0) * (drift < 0), 0)
            step[live] = _implicit_step(matrix, residual, radius * (1 + depth[live] / 2), scale)
        has_reversed = step * scales @ last_step < -0.5 * (last_step @ last_step)
        radius = radius / 2 if has_reversed else min(1.5 * radius, 1.0)
        new = dynamics.moved(y, step * scales)
        if (abs(residual) > rounding).any():
            last_step = new - y
            y = new
            continue
        y = new if abs(step).max() < 1e-6 else y
        invading = np.where(live, -np.inf, np.nan_to_num(drift))
        invader = invading.argmax()
        if invading[invader] <= _INVADING * scale:
            return _with_stability(dynamics, y, matrix, live, scale)
        y[invader] = usual[invader] - _RARE
        usual[invader] -= 2  # its equilibrium may lie far below the others'
        last_step[:] = 0
    return None


def _much_later(dynamics: Dynamics, y: Floats) -> Floats:
    """The state after the true dynamics have run for long, with the absent put back in."""
    usual = _usual_levels(dynamics, y)
    y = np.where(dynamics.is_log, np.maximum(y, usual - _RARE), y)
    end = dynamics.much_later(y)
    return np.where(dynamics.is_log, np.maximum(end, usual - 2 * _RARE), end)


def settle(dynamics: Dynamics, start: Floats) -> FixedPoint:
    """A stable fixed point. Long steps can only roughly follow the true path from `start` to it."""
    oscillations = 0
    with np.errstate(all="ignore"):
        for _ in range(_ATTEMPTS):
            point = _saturated_point(dynamics, start)
            if point is not None and point.growth <= _NEUTRAL:
                return point
            if point is not None:
                start = dynamics.moved(point.y, 0.05 * point.direction)
                oscillations += point.oscillates
            if oscillations > 1:
                raise Cycling(
                    f"The {_named(dynamics)} reach no stable equilibrium: they cycle by "
                    "themselves, so this theory does not apply. Simulate them"
                )
            if point is None or point.oscillates:
                start = _much_later(dynamics, start)
    raise Unsolved(
        f"The {_named(dynamics)} may or may not have a stable equilibrium: the search for it "
        "failed. They may cycle, or a rate may jump with their numbers. Simulate them"
    )
