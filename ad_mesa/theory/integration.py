"""The ecological dynamics of a large community in Numba: their rates, and their course in time.

A *cell* is one phenotype in one population. A state holds the logarithm of each phenotype's number;
then its share in each of its populations but the first; and then each resource, or its logarithm.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from ad_mesa.caching import cached_njit
from ad_mesa.checks import Floats, Integers
from ad_mesa.engine.simd.pointers import at, call

BIRTH, DEATH, PASSAGE, SUPPLY = range(4)
# The columns of `Tables.flows`. A resource's flow has its number as its TARGET.
KIND, CELL, TARGET, ADDRESS, PARAMETERS, FIRST_READ, READS, LOAD = range(8)

_STAGES = 12
_B, _C, _E3, _E5 = range(_STAGES, _STAGES + 4)  # the rows of the tableau, after those of its matrix


@functools.cache
def tableau() -> Floats:
    """The coefficients of Dormand and Prince's method of order 8."""
    method = scipy.integrate.DOP853
    return np.vstack([method.A, method.B, method.C, method.E3[:_STAGES], method.E5[:_STAGES]])


class Tables(NamedTuple):
    """Some phenotypes of a community, of which the first are residents and the rest are rare.

    Attributes:
        owners: The phenotype of each cell. The cells of one are together.
        flows: A row for each rate of each cell, and for each resource.
        reads: What the flows read, as places among the values: the time, the resources, the loads.
        constants, powers: For each flow, its rate if it has no function, and its load's exponent.
        weights: Each load as a sum over the residents' cells.
        logged: Which resources the state holds as logarithms.
    """

    owners: Integers
    flows: Integers
    reads: Integers
    constants: Floats
    powers: Floats
    traits: Floats
    weights: Floats
    logged: np.ndarray


def _compiled(function: Any) -> Any:
    return cached_njit(function, error_model="numpy")


@_compiled
def _workspace(tables: Tables) -> Floats:
    values = 1 + len(tables.logged) + len(tables.weights)
    return np.zeros((5, max(values, len(tables.flows), len(tables.reads), len(tables.owners))))


@_compiled
def _change(tables: Tables, t: float, y: Floats, dy: Floats, work: Floats) -> None:
    """Write dy/dt, and leave each flow's rate in `work[0]`."""
    owners, flows, weights = tables.owners, tables.flows, tables.weights
    rates, values, arguments, shares, fluxes = work[0], work[1], work[2], work[3], work[4]
    k = len(tables.traits)
    cells = len(owners)
    loads = 1 + len(tables.logged)
    first = 0
    for c in range(cells):
        if c == 0 or owners[c] != owners[c - 1]:
            first = c
            shares[c] = 1.0
        else:
            shares[c] = y[k + c - owners[c] - 1]
            shares[first] -= shares[c]
    values[0] = t
    for j in range(loads - 1):
        values[1 + j] = math.exp(y[cells + j]) if tables.logged[j] else y[cells + j]
    for c in range(weights.shape[1]):
        fluxes[c] = math.exp(y[owners[c]]) * shares[c]
    for j in range(len(weights)):
        load = 0.0
        for c in range(weights.shape[1]):
            load += weights[j, c] * fluxes[c]
        values[loads + j] = load
    for c in range(cells):
        fluxes[c] = 0.0
    for f in range(len(flows)):
        kind, cell, target = flows[f, KIND], flows[f, CELL], flows[f, TARGET]
        rate = tables.constants[f]
        if flows[f, ADDRESS]:
            for j in range(flows[f, READS]):
                arguments[j] = values[tables.reads[flows[f, FIRST_READ] + j]]
            traits = np.int64(tables.traits.ctypes.data) + owners[cell] * tables.traits.strides[0]
            pointers = (flows[f, PARAMETERS], traits, np.int64(arguments.ctypes.data))
            rate = call(flows[f, ADDRESS], pointers)
        if flows[f, LOAD]:
            load = values[flows[f, LOAD]]
            rate += math.copysign(abs(load) ** tables.powers[f], load)
        rates[f] = rate
        if kind == SUPPLY:
            dy[cells + target] = rate / values[1 + target] if tables.logged[target] else rate
        if kind in (BIRTH, PASSAGE):
            fluxes[target] += rate * shares[cell]
        if kind in (DEATH, PASSAGE):
            fluxes[cell] -= rate * shares[cell]
    for row in range(k):
        dy[row] = 0.0
    for c in range(cells):
        dy[owners[c]] += fluxes[c]
    for c in range(1, cells):
        if owners[c] == owners[c - 1]:
            dy[k + c - owners[c] - 1] = fluxes[c] - dy[owners[c]] * shares[c]


@_compiled
def changes(tables: Tables, times: Floats, states: Floats) -> tuple[Floats, Floats]:
    """For each of several states at its own time: dy/dt, and the rate of each flow."""
    work = _workspace(tables)
    slopes = np.zeros(states.shape)
    rates = np.zeros((len(states), len(tables.flows)))
    for i in range(len(states)):
        _change(tables, times[i], states[i], slopes[i], work)
        for f in range(rates.shape[1]):
            rates[i, f] = work[0, f]
    return slopes, rates


@_compiled
def _try_step(
    tables: Tables,
    method: Floats,
    t: float,
    h: float,
    y: Floats,
    stages: Floats,
    scales: Floats,
    work: Floats,
) -> float:
    """One step of the `tableau`. It leaves the new state in the last row of `stages`."""
    new = stages[_STAGES]
    for s in range(_STAGES):
        for j in range(len(y)):
            slope = 0.0
            for earlier in range(s):
                slope += method[s, earlier] * stages[earlier, j]
            new[j] = y[j] + h * slope
        _change(tables, t + method[_C, s] * h, new, stages[s], work)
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


@_compiled
def courses(
    tables: Tables,
    method: Floats,
    times: Floats,
    states: Floats,
    scales: Floats,
    interval: float,
    marks: int,
    tolerance: float,
    most_steps: int,
) -> Floats:
    """Each state after each of so many intervals, (states, marks, y). NaN from where that fails."""
    found = np.full((len(states), marks, states.shape[1]), np.nan)
    work = _workspace(tables)
    stages = np.zeros((_STAGES + 1, states.shape[1]))
    for i in range(len(states)):
        y = states[i].copy()
        step = interval
        gone = 0.0  # of the present interval
        mark = 0
        for _ in range(most_steps):
            is_last = step >= interval - gone
            h = interval - gone if is_last else step
            t = times[i] + mark * interval + gone
            error = _try_step(tables, method, t, h, y, stages, scales, work) / tolerance
            if error > 1 or not is_last:
                step = h * min(max(0.8 * error**-0.125, 0.2), 5.0)
            if step < 1e-16 * interval:
                break
            if error > 1:
                continue
            gone += h
            for j in range(len(y)):
                y[j] = stages[_STAGES, j]
                if is_last:
                    found[i, mark, j] = y[j]
            if is_last:
                gone = 0.0
                mark += 1
                step = min(2 * step, interval)
            if mark == marks:
                break
    return found


@_compiled
def row_by_row(address: int, parameters: Floats, firsts: Floats, seconds: Floats) -> Floats:
    """A compiled function of each row of two tables."""
    values = np.zeros(len(firsts))
    for i in range(len(firsts)):
        values[i] = call(address, (at(parameters, 0), at(firsts, i), at(seconds, i)))
    return values


@_compiled
def among_pairs(address: int, parameters: Floats, firsts: Floats, seconds: Floats) -> Floats:
    """A compiled kernel of every pair, with a row for each of the `seconds`."""
    values = np.zeros((len(seconds), len(firsts)))
    for i in range(len(seconds)):
        for j in range(len(firsts)):
            values[i, j] = call(address, (at(parameters, 0), at(firsts, j), at(seconds, i)))
    return values
