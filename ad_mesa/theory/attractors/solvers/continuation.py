"""Find the stable state that ecological dynamics lead to.

The method is pseudo-transient continuation: implicit steps in time, each as long as it can be
without moving far or turning against growth, so that they end as Newton's method.
"""

from typing import NamedTuple

import numpy as np

from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.solvers.dynamics import Dynamics, EcologicalState
from ad_mesa.theory.attractors.solvers.lotka_volterra import Cycling, NoEquilibrium, Unsolved

_LEVELS = 10.0 ** np.arange(-6, 12.1, 0.5)  # the numbers among which a start is sought
_USUAL = 1000.0
# In logarithms, from the usual level: where a declining one is given up, and an invader put in.
_LOST = 25.0
_RARE = 10.0
_BOUNDLESS = 80.0
_INVADING = 1e-10  # a growth rate, as a share of the rates, that is more than rounding
_NEUTRAL = 1e-8  # likewise for the rate at which a disturbance grows or fades
_SHORTENINGS = 3.0 ** -np.arange(45)
_MAX_STEPS = 300
_TRIES = 4


class Rest(NamedTuple):
    """A state that does not change, and the disturbance of it that grows fastest.

    Attributes:
        growth: As a share of the rates. It is complex, or negative in a season, if it turns.
    """

    y: Floats
    growth: float
    turns: bool
    direction: Floats

    @property
    def attracts(self) -> bool:
        """Whether every disturbance fades."""
        return self.growth < -_NEUTRAL


def first_guess(dynamics: Dynamics) -> Floats:
    """Each phenotype just above the highest number at which it grows, if all were that many.

    Coming from above finds the upper state where a small population could not start.
    """
    population_indices = dynamics.residents.population_mask
    even = population_indices / population_indices.sum(axis=1, keepdims=True)
    resources = np.where(dynamics.logged & (dynamics.initial == 0), 1.0, dynamics.initial)
    y = dynamics.pack(EcologicalState(even, resources))
    states = np.tile(y, (len(_LEVELS), 1))
    states[:, : dynamics.k] = np.log(_LEVELS)[:, None]
    times, weights = dynamics.phases()
    slopes = dynamics.changes(np.repeat(states, len(times), axis=0), np.tile(times, len(states)))[0]
    slopes = weights @ slopes.reshape(len(states), len(times), -1)
    growth = np.nan_to_num(slopes[:, : dynamics.k], nan=-np.inf)
    # The top of a hump may lie between two levels, and be above zero there alone.
    is_hump = (growth == growth.max(axis=0)) & (growth > np.maximum(growth[0], growth[-1]))
    grows = (growth > 0) | is_hump
    turning = grows.any(axis=0) & ~grows[-1]
    above = len(_LEVELS) - grows[::-1].argmax(axis=0)
    logs = np.log(_LEVELS[np.minimum(above, len(_LEVELS) - 1)])
    # For the rest, the level at which numbers first matter to anything.
    felt = (abs(slopes - slopes[0]) > 0.5 * abs(slopes[0]).max()).any(axis=1)
    otherwise = np.log(_LEVELS[felt.argmax()] if felt.any() else _USUAL)
    y[: dynamics.k] = np.where(turning, logs, logs[turning].mean() if turning.any() else otherwise)
    return y


def _usual_levels(dynamics: Dynamics, y: Floats) -> Floats:
    """The logarithms beside which a phenotype or a resource is called rare."""
    present = y > dynamics.floors / 2
    usual = np.where(present, y, 0.0)
    rows = slice(dynamics.k)
    usual[rows] = y[rows].max() if present[rows].any() else np.log(_USUAL)
    return usual


def _step(matrix: Floats, drift: Floats, allowed: Floats, size: float) -> Floats:
    """The longest implicit step that keeps within what is allowed."""
    eigenvalues = np.linalg.eigvals(matrix)
    growing = eigenvalues.real[abs(eigenvalues.imag) <= eigenvalues.real]
    shortest = max(2 * growing.max(initial=0), 1e-14 * size)  # as 1/dt
    identity = np.eye(len(drift))
    step = np.linalg.solve(shortest * identity - matrix, drift)
    if (abs(step) <= allowed).all():
        return step
    systems = (shortest / _SHORTENINGS)[:, None, None] * identity - matrix
    steps = np.linalg.solve(systems, np.tile(drift[:, None], (len(systems), 1, 1)))[..., 0]
    excess = (abs(steps) / allowed).max(axis=1)
    first = np.argmax(excess <= 3) if (excess <= 3).any() else -1
    return steps[first] / max(excess[first], 1)


def _judged(dynamics: Dynamics, y: Floats, matrix: Floats, live: np.ndarray, size: float) -> Rest:
    direction = np.zeros(len(y))
    if not live.any():
        return Rest(y, -1.0, False, direction)
    values, vectors = np.linalg.eig(matrix)
    growths = values.real
    turns = values.imag != 0
    if dynamics.period:
        multipliers = 1 + dynamics.period * values
        growths = np.log(abs(multipliers)) / dynamics.period
        turns |= multipliers.real < 0
    fastest = growths.argmax()
    direction[live] = vectors[:, fastest].real * dynamics.scales(y)[live]
    scale = max(size, 1e-3 * abs(matrix).max())
    return Rest(y, growths[fastest] / scale, bool(turns[fastest]), direction)


def _relaxed(dynamics: Dynamics, y: Floats, who: str) -> Rest | None:
    """A state of rest that none of the absent can invade, stable or not; None if none is found."""
    y = y.copy()
    logs = dynamics.logs
    usual = _usual_levels(dynamics, y)
    precision = 1e-12 if dynamics.period else 1e-14
    radius = 1.0
    last = np.zeros(len(y))
    for count in range(_MAX_STEPS):
        drift, jacobian = dynamics.linearised(y)
        live = ~logs | (y > dynamics.floors / 2)
        if not np.isfinite(drift[live]).all():
            if not last.any():
                raise NoEquilibrium(f"Among {who} a rate is not finite, or a capacity not positive")
            last /= 2
            y -= last
            radius /= 2
            continue
        lost = logs & live & (y < usual - _LOST) & (drift < 0)
        if lost.any():
            y[lost] = dynamics.floors[lost]
            last[:] = 0
            continue
        scales = dynamics.scales(y)
        if ((y - usual)[logs] > _BOUNDLESS).any() or scales.max() > 1e60:
            raise NoEquilibrium(f"Among {who}, numbers or a resource grow without limit")
        sizes = dynamics.sizes(y)
        size = sizes[live[: dynamics.k]].max(initial=0) or np.nan_to_num(sizes.min()) or 1.0
        scaled = (jacobian * scales / scales[:, None])[np.ix_(live, live)]
        matrix = np.where(np.isfinite(scaled), scaled, 0.0)
        push = (drift / scales)[live]
        rounding = precision * 10 ** min(count / 25, 4) * (size + abs(matrix).sum(axis=1))
        step = np.zeros(len(y))
        if live.any():
            depth = np.where(logs, np.maximum(usual - y - 2, 0) * (drift < 0), 0)
            step[live] = _step(matrix, push, radius * (1 + depth[live] / 2), size)
        swings = step * scales @ last < -0.5 * (last @ last)
        radius = radius / 2 if swings else min(1.5 * radius, 1.0)
        new = dynamics.moved(y, step * scales)
        if (abs(push) > rounding).any():
            last = new - y
            y = new
            continue
        y = new if abs(step).max() < 1e-6 else y
        invading = np.where(live, -np.inf, np.nan_to_num(drift))
        invader = invading.argmax()
        if invading[invader] <= _INVADING * size:
            return _judged(dynamics, y, matrix, live, size)
        y[invader] = usual[invader] - _RARE
        usual[invader] -= 2  # in case that it belongs far lower
        last[:] = 0
    return None


def _much_later(dynamics: Dynamics, y: Floats) -> Floats:
    """The state after the true dynamics have run for long, with the absent put back in."""
    usual = _usual_levels(dynamics, y)
    y = np.where(dynamics.logs, np.maximum(y, usual - _RARE), y)
    end = dynamics.much_later(y)
    return np.where(dynamics.logs, np.maximum(end, usual - 2 * _RARE), end)


def settle(dynamics: Dynamics, start: Floats, who: str) -> Rest:
    """A stable state, as near to the course from `start` as long steps can keep."""
    cycles = 0
    with np.errstate(all="ignore"):
        for _ in range(_TRIES):
            rest = _relaxed(dynamics, start, who)
            if rest is not None and rest.growth <= _NEUTRAL:
                return rest
            if rest is not None:
                start = dynamics.moved(rest.y, 0.05 * rest.direction)
                cycles += rest.turns
            if cycles > 1:
                raise Cycling(
                    f"{who[0].upper()}{who[1:]} reach no stable equilibrium: they cycle by "
                    "themselves, so this theory does not apply. Simulate them"
                )
            if rest is None or rest.turns:
                start = _much_later(dynamics, start)
    raise Unsolved(
        f"{who[0].upper()}{who[1:]} may or may not have a stable equilibrium: the search for it "
        "failed. They may cycle, or a rate may jump with their numbers. Simulate them"
    )
