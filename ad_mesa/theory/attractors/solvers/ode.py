"""The ecological dynamics of a large community in Numba: their rates at a given moment.

A *cell* is one phenotype in one population. A state holds the logarithm of each phenotype's number;
then its share in each of its populations but the first; and then each resource, or its logarithm.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ad_mesa.engine.simd.pointers import at, call
from ad_mesa.support.caching import cached_njit
from ad_mesa.support.types import Floats, Integers

BIRTH, DEATH, PASSAGE, SUPPLY = range(4)
# The columns of `Tables.flows`. A resource's flow has its number as its TARGET.
KIND, CELL, TARGET, ADDRESS, PARAMETERS, FIRST_READ, READS, LOAD = range(8)


class OdeTables(NamedTuple):
    """Some phenotypes of a community, of which the first are residents and the rest are rare.

    Attributes:
        owners: The phenotype of each cell. The cells of one are together.
        flows: A row for each rate of each cell, and for each resource.
        reads: What the flows read, as places among the values: the time, the resources, the loads.
        constants, powers: For each flow, its rate if it has no function, and its load's exponent.
        weights: Each load as a sum over the residents' cells.
        logged, offsets: Which resources the state holds as log(level + offset), and the offsets.
    """

    owners: Integers
    flows: Integers
    reads: Integers
    constants: Floats
    powers: Floats
    traits: Floats
    weights: Floats
    logged: np.ndarray
    offsets: Floats


def compiled(function: Any) -> Any:
    """The function as machine code, in which a division by zero gives infinity or NaN."""
    return cached_njit(function, error_model="numpy")


def compiled_leaf(function: Any) -> Any:
    """The same for the innermost loop: merged into its callers, and with no allocation."""
    return cached_njit(function, error_model="numpy", _nrt=False, forceinline=True)


@compiled
def workspace(tables: OdeTables) -> Floats:
    """The scratch rows that `change` needs."""
    values = 1 + len(tables.logged) + len(tables.weights)
    return np.zeros((5, max(values, len(tables.flows), len(tables.reads), len(tables.owners))))


@compiled_leaf
def change(tables: OdeTables, t: float, y: Floats, dy: Floats, work: Floats) -> None:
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
        level = y[cells + j]
        if tables.logged[j]:
            level = max(math.exp(level) - tables.offsets[j], 0.0)
        values[1 + j] = level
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
            divisor = values[1 + target] + tables.offsets[target] if tables.logged[target] else 1.0
            dy[cells + target] = rate / divisor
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


@compiled
def changes(tables: OdeTables, times: Floats, states: Floats) -> tuple[Floats, Floats]:
    """For each of several states at its own time: dy/dt, and the rate of each flow."""
    work = workspace(tables)
    slopes = np.zeros(states.shape)
    rates = np.zeros((len(states), len(tables.flows)))
    for i in range(len(states)):
        change(tables, times[i], states[i], slopes[i], work)
        for f in range(rates.shape[1]):
            rates[i, f] = work[0, f]
    return slopes, rates


@compiled
def row_by_row(address: int, parameters: Floats, firsts: Floats, seconds: Floats) -> Floats:
    """A compiled function of each row of two tables."""
    values = np.zeros(len(firsts))
    for i in range(len(firsts)):
        values[i] = call(address, (at(parameters, 0), at(firsts, i), at(seconds, i)))
    return values


@compiled
def among_pairs(address: int, parameters: Floats, firsts: Floats, seconds: Floats) -> Floats:
    """A compiled kernel of every pair, with a row for each of the `seconds`."""
    values = np.zeros((len(seconds), len(firsts)))
    for i in range(len(seconds)):
        for j in range(len(firsts)):
            values[i, j] = call(address, (at(parameters, 0), at(firsts, j), at(seconds, i)))
    return values
