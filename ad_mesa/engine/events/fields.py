"""Derive an individual's fields from its traits, and evaluate a user's kernel for a pair.

Here an *individual* is a pointer to one individual's fields, laid end to end.
"""

import math

from ad_mesa.engine.events.mutation import matrix_product
from ad_mesa.engine.simd.elementary import exp
from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.lanes import WIDTH, fma, load, reduce_sum, splat
from ad_mesa.engine.simd.pointers import Pointer, at, call, record
from ad_mesa.engine.state import arrays, schema, tables
from ad_mesa.engine.state.arrays import State, StateView, population_at, scratch_row, trait_count
from ad_mesa.engine.state.status import Status
from ad_mesa.engine.state.tables import FunctionRecord, PopulationRecord
from ad_mesa.support.types import Floats, Integers


@inline
def _evaluate(
    state: StateView, function: FunctionRecord, traits: Pointer, d: int, inverted: bool
) -> float:
    """A trait function's value, or its inverse. The next proposal waits for this, so it is lean."""
    numbers = state.numbers
    if function.kind == tables.CONSTANT or function.kind == tables.USER:
        value = function.value
        if function.kind == tables.USER:
            value = call(function.address, (at(numbers, function.parameters), traits, traits))
        return 1.0 / value if inverted else value
    centre = at(numbers, function.centre)
    offsets = scratch_row(state, arrays.WORK)
    factor = 0.5 if function.kind == tables.GAUSSIAN else 0.25
    power = -0.0  # adding to this costs nothing
    for k in range(d):
        short_loop()
        offsets[k] = traits[k] - centre[k]
        square = matrix_product(at(numbers, function.matrix), function.dense, offsets, k, d) ** 2
        if function.kind == tables.QUARTIC:
            short_loop()  # which keeps this a branch
            square = square * square
        power += square
    if inverted:
        return (1.0 / function.value) * exp(factor * power)
    return function.value * exp(-factor * power)


@inner
def _polynomial(
    coefficients: Pointer, terms: int, monomials: Pointer, x: Pointer, flow: Pointer, d: int
) -> None:
    """Write a canonical kernel's F(x) into `flow`, where F is linear or quadratic."""
    filled = d
    for j in range(d):
        short_loop()
        monomials[j] = x[j]
        if filled + j < terms:  # with no quadratic terms, the few that fit meet zero coefficients
            for k in range(j + 1):
                monomials[filled + k] = x[j] * x[k]
            filled += j + 1
    for i in range(d):
        row = at(coefficients, i * terms)
        sums = splat(0.0)
        for term in range(0, terms, WIDTH):
            sums = fma(load(row, term), load(monomials, term), sums)
        flow[i] = reduce_sum(sums)


@inline
def _derive_for_kernel(state: StateView, index: int, individual: Pointer, d: int) -> bool:
    """Write the fields that a built-in kernel reads. Returns whether they are finite."""
    if index == tables.NONE:
        return True
    kernel = record(state.kernels, index)
    traits = at(individual, schema.TRAITS)
    if kernel.whitened:
        matrix = at(state.numbers, kernel.matrix)
        for k in range(d):
            short_loop()
            individual[kernel.whitened + k] = matrix_product(matrix, kernel.dense, traits, k, d)
    if not kernel.flow:
        return True
    flow = at(individual, kernel.flow)
    parameters = at(state.numbers, kernel.parameters)
    check = 0.0
    if kernel.address:
        check = call(kernel.address, (parameters, traits, flow))
    else:
        _polynomial(parameters, kernel.terms, state.monomials, traits, flow, d)
    for k in range(d):
        short_loop()
        check += flow[k]
    return math.isfinite(check)


@inline
def derive_fields(state: StateView, population: PopulationRecord, individual: Pointer) -> bool:
    """Work out an individual's other fields from its traits. Returns whether all are usable."""
    d = trait_count(state, population)
    traits = at(individual, schema.TRAITS)
    birth = _evaluate(state, population.birth, traits, d, False)
    mortality = _evaluate(state, population.mortality, traits, d, False)
    inverse_capacity = _evaluate(state, population.carrying_capacity, traits, d, True)
    exponent = population.exponent
    individual[schema.BIRTH] = birth
    individual[schema.MORTALITY] = mortality
    individual[schema.INVERSE_CAPACITY] = inverse_capacity
    weight = inverse_capacity if exponent == 1.0 else inverse_capacity**exponent
    individual[schema.COMPETITION_WEIGHT] = weight
    is_usable = True
    if population.derive:
        parameters = at(state.numbers, population.parameters)
        derived = at(individual, population.derived)
        is_usable = call(population.derive, (parameters, individual, derived)) == 1.0
    return (
        is_usable
        & _derive_for_kernel(state, population.competition, individual, d)
        & _derive_for_kernel(state, population.birth_kernel, individual, d)
        & ((birth + mortality + inverse_capacity) * 0.0 == 0.0)  # all are finite
        & (min(birth, mortality) >= 0.0)
        & (inverse_capacity > 0.0)
    )


@entry
def derive_all(buffers: State, population_indices: Integers, fields: Floats) -> int:
    """Apply `derive_fields` to each row. Returns the first unusable row, or −1."""
    state = arrays.view_of(buffers)
    for row in range(len(fields)):
        if not derive_fields(state, population_at(state, population_indices[row]), at(fields, row)):
            return row
    return -1


@inner
def _report_kernel(
    state: StateView, index: int, alpha: float, competitor: Pointer, focal: Pointer
) -> None:
    """Halt the run, and keep the pair for the error message."""
    never_inline()
    kernel = record(state.kernels, index)
    state.counters.halted = Status.BAD_KERNEL
    state.counters.fault_kernel = index
    state.counters.fault_value = alpha
    for k in range(population_at(state, kernel.over).state_width):
        scratch_row(state, arrays.FAULTY_COMPETITOR)[schema.TRAITS + k] = competitor[k]
    for k in range(population_at(state, kernel.population).state_width):
        scratch_row(state, arrays.FAULTY_FOCAL)[schema.TRAITS + k] = focal[k]


@inline
def user_kernel(state: StateView, index: int, competitor: Pointer, focal: Pointer) -> float:
    """A user's α for two individuals. It halts the run if α is not finite or breaks its bound."""
    kernel = record(state.kernels, index)
    first = at(competitor, schema.TRAITS)
    second = at(focal, schema.TRAITS)
    alpha = call(kernel.address, (at(state.numbers, kernel.parameters), first, second))
    is_within = kernel.lower_bound <= alpha <= kernel.bound
    if not (is_within or (kernel.bound == 0.0 and math.isfinite(alpha))):
        _report_kernel(state, index, alpha, first, second)
    return alpha
