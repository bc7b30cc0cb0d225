"""The right-hand side of a large community's ecological dynamics, compiled with Numba.

A *compartment* is one phenotype in one population. A *flow* is one event of one compartment, or the
derivative of one resource. A *load* is a weighted sum over the residents' compartments.

A state vector holds the logarithm of each phenotype's total number; then each phenotype's share in
each of its populations but the first; and then each resource, or its logarithm.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ad_mesa.ecology.rates import rate_formula
from ad_mesa.engine.simd.pointers import at, call
from ad_mesa.support.compiling import compile_entry, compile_inner
from ad_mesa.support.types import Booleans, Floats, Integers

_Function = TypeVar("_Function", bound=Callable[..., object])

# The columns of `OdeTables.flows`. An event happens to the individuals of the FOCAL compartment,
# and moves one out of the compartment LEAVES and one into ENTERS. A resource's flow has its number
# as RESOURCE. Any of those three can be ABSENT. ADDRESS and PARAMETERS locate the rate's compiled
# function, whose arguments are at `reads[FIRST_READ : FIRST_READ + READS]`. LOAD is the slot of the
# density-dependent term. ADDRESS and LOAD are 0 where the rate has no such part.
FOCAL, LEAVES, ENTERS, RESOURCE, ADDRESS, PARAMETERS, FIRST_READ, READS, LOAD = range(9)
ABSENT = -1


class OdeTables(NamedTuple):
    """The ODEs of some phenotypes, of which the first are residents and the others are rare.

    Attributes:
        owners: The phenotype of each compartment. Those of one phenotype are adjacent.
        flows: A row for each event of each compartment, and then a row for each resource.
        reads: The slots that the flows read. The slots hold the time, the resources and the loads.
        constants: Each flow's rate, if that depends on the traits alone.
        exponents: The exponent of each flow's load.
        weights: A row for each load, with a column for each of the residents' compartments.
        logged, offsets: Which resources the state holds as log(level + offset), and the offsets.
    """

    owners: Integers
    flows: Integers
    reads: Integers
    constants: Floats
    exponents: Floats
    traits: Floats
    weights: Floats
    logged: Booleans
    offsets: Floats


def entry(function: _Function) -> _Function:
    """Compile a function that Python calls. In these, a division by zero gives infinity or NaN."""
    return compile_entry(function, error_model="numpy")


def inner(function: _Function) -> _Function:
    """Compile a function that only compiled code calls."""
    return compile_inner(function, error_model="numpy")


def inline(function: _Function) -> _Function:
    """Compile a function of the innermost loop. It is inlined, and may allocate no array."""
    return compile_inner(function, error_model="numpy", _nrt=False, forceinline=True)


_rate_formula = inline(rate_formula)


@inner
def workspace(tables: OdeTables) -> Floats:
    """The scratch rows that `evaluate` needs."""
    slots = 1 + len(tables.logged) + len(tables.weights)
    return np.zeros((5, max(slots, len(tables.flows), len(tables.reads), len(tables.owners))))


@inline
def evaluate(tables: OdeTables, t: float, y: Floats, dy: Floats, work: Floats) -> None:
    """Write dy/dt into `dy`, and leave each flow's rate in `work[0]`."""
    owners, flows, weights = tables.owners, tables.flows, tables.weights
    rates, slots, arguments, shares, fluxes = work[0], work[1], work[2], work[3], work[4]
    k = len(tables.traits)
    n_compartments = len(owners)
    first_load = 1 + len(tables.logged)
    first = 0
    for c in range(n_compartments):
        if c == 0 or owners[c] != owners[c - 1]:
            first = c
            shares[c] = 1.0
        else:
            shares[c] = y[k + c - owners[c] - 1]
            shares[first] -= shares[c]
    slots[0] = t
    for j in range(first_load - 1):
        level = y[n_compartments + j]
        if tables.logged[j]:
            level = max(math.exp(level) - tables.offsets[j], 0.0)
        slots[1 + j] = level
    numbers = fluxes  # the row is free until the loads are known
    for c in range(weights.shape[1]):
        numbers[c] = math.exp(y[owners[c]]) * shares[c]
    for j in range(len(weights)):
        load = 0.0
        for c in range(weights.shape[1]):
            load += weights[j, c] * numbers[c]
        slots[first_load + j] = load
    for c in range(n_compartments):
        fluxes[c] = 0.0
    for f in range(len(flows)):
        focal = flows[f, FOCAL]
        rate = tables.constants[f]
        if flows[f, ADDRESS]:
            for j in range(flows[f, READS]):
                arguments[j] = slots[tables.reads[flows[f, FIRST_READ] + j]]
            traits = np.int64(tables.traits.ctypes.data) + owners[focal] * tables.traits.strides[0]
            pointers = (flows[f, PARAMETERS], traits, np.int64(arguments.ctypes.data))
            rate = call(flows[f, ADDRESS], pointers)
        if flows[f, LOAD]:
            rate = _rate_formula(rate, slots[flows[f, LOAD]], tables.exponents[f], True)
        rates[f] = rate
        if flows[f, RESOURCE] != ABSENT:
            j = flows[f, RESOURCE]
            divisor = slots[1 + j] + tables.offsets[j] if tables.logged[j] else 1.0
            dy[n_compartments + j] = rate / divisor
        if flows[f, ENTERS] != ABSENT:
            fluxes[flows[f, ENTERS]] += rate * shares[focal]
        if flows[f, LEAVES] != ABSENT:
            fluxes[flows[f, LEAVES]] -= rate * shares[focal]
    for row in range(k):
        dy[row] = 0.0
    for c in range(n_compartments):
        dy[owners[c]] += fluxes[c]
    for c in range(1, n_compartments):
        if owners[c] == owners[c - 1]:
            dy[k + c - owners[c] - 1] = fluxes[c] - dy[owners[c]] * shares[c]


@entry
def evaluate_many(tables: OdeTables, times: Floats, states: Floats) -> tuple[Floats, Floats]:
    """Return dy/dt and the rate of each flow, for each of several states at its own time."""
    work = workspace(tables)
    slopes = np.zeros(states.shape)
    rates = np.zeros((len(states), len(tables.flows)))
    for i in range(len(states)):
        evaluate(tables, times[i], states[i], slopes[i], work)
        for f in range(rates.shape[1]):
            rates[i, f] = work[0, f]
    return slopes, rates


@entry
def row_by_row(address: int, parameters: Floats, firsts: Floats, seconds: Floats) -> Floats:
    """Call a user's compiled function on each pair of corresponding rows of two tables."""
    values = np.zeros(len(firsts))
    for i in range(len(firsts)):
        values[i] = call(address, (at(parameters, 0), at(firsts, i), at(seconds, i)))
    return values


@entry
def all_pairs(address: int, parameters: Floats, firsts: Floats, seconds: Floats) -> Floats:
    """Call a user's compiled kernel on all pairs of rows. The result is (seconds, firsts)."""
    values = np.zeros((len(seconds), len(firsts)))
    for i in range(len(seconds)):
        for j in range(len(firsts)):
            values[i, j] = call(address, (at(parameters, 0), at(firsts, j), at(seconds, i)))
    return values
