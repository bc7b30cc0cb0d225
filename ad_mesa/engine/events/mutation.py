"""Mutation, and what happens to a mutant at a bound."""

import math

from numba import int64

from ad_mesa.engine.simd.jit import inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.pointers import Pointer, at
from ad_mesa.engine.simd.randomness import normal, uniform
from ad_mesa.engine.state import arrays, schema, tables
from ad_mesa.engine.state.arrays import StateView, fields_at, scratch_row, trait_count
from ad_mesa.engine.state.tables import MutationRecord, PopulationRecord

_MOST_REDRAWS = 64  # of one trait, after which it is drawn within its bounds directly
_FARTHEST = 40.0  # standard deviations, beyond which a normal density underflows


@inline
def matrix_product(matrix: Pointer, dense: int, vector: Pointer, k: int, d: int) -> float:
    """Element k of a diagonal or lower-triangular matrix times a vector."""
    if not dense:
        return matrix[k] * vector[k]
    result = 0.0
    for j in range(k + 1):
        short_loop()
        result += matrix[k * d + j] * vector[j]
    return result


@inline
def _step(state: StateView, mutation: MutationRecord, k: int, d: int) -> float:
    """Draw the step in trait k. The steps in the traits before it must have been drawn."""
    noise = scratch_row(state, arrays.WORK)
    noise[k] = uniform(state.rng) - 0.5 if mutation.kind == tables.UNIFORM else normal(state.rng)
    return matrix_product(at(state.numbers, mutation.matrix), mutation.dense, noise, k, d)


@inline
def edge_of(state: StateView, population: PopulationRecord, k: int) -> int:
    """What trait k does at its bounds: CLIP, REFLECT, REDRAW or WRAP."""
    if population.edges == tables.NONE:
        return int64(tables.CLIP)
    return int64(state.numbers[population.edges + k])


@inline
def _bring_within(trait: float, low: float, high: float, edge: int) -> float:
    width = high - low
    if edge == tables.WRAP:
        trait = low + (trait - low) % width
        return trait if trait < high else low
    if edge == tables.REFLECT:
        if width < math.inf:
            trait = low + (trait - low) % (2 * width)
        trait = 2 * low - trait if trait < low else min(trait, 2 * high - trait)
    return min(max(trait, low), high)


@inline
def confine(state: StateView, population: PopulationRecord) -> None:
    """Bring any staged trait that lies beyond its bounds back within them. REDRAW clips here."""
    bounds = at(state.numbers, population.bounds)
    traits = at(state.staged, schema.TRAITS)
    for k in range(population.d):
        short_loop()
        low, high = bounds[k], bounds[population.d + k]
        edge = edge_of(state, population, k)
        if not low <= traits[k] <= high or (edge == tables.WRAP and traits[k] == high):
            traits[k] = _bring_within(traits[k], low, high, edge)


@inline
def _truncated(
    state: StateView, is_uniform: bool, parent: float, size: float, low: float, high: float
) -> float:
    """Draw a mutant between two bounds by rejection, however close they are beside its step."""
    reach = size * (0.5 if is_uniform else _FARTHEST)
    low = max(low, parent - reach)
    high = min(high, parent + reach)
    while True:
        trait = low + uniform(state.rng) * (high - low)
        if is_uniform or uniform(state.rng) < math.exp(-0.5 * ((trait - parent) / size) ** 2):
            return trait


@inner
def step_from(state: StateView, population: PopulationRecord, source: Pointer, stride: int) -> None:
    """Stage the traits that lie one mutation away from those among these fields."""
    never_inline()
    mutation = population.mutation
    bounds = at(state.numbers, population.bounds)
    d = trait_count(state, population)
    k = 0
    redraws = 0
    while k < d:
        scale = source[(mutation.size_field + k) * stride] if mutation.size_field else 1.0
        before = source[(schema.TRAITS + k) * stride]
        trait = before + _step(state, mutation, k, d) * scale
        edge = edge_of(state, population, k)
        if edge == tables.REDRAW and not bounds[k] <= trait <= bounds[d + k]:
            redraws += 1
            if mutation.dense or redraws < _MOST_REDRAWS:
                k = 0 if mutation.dense else k  # correlated steps are drawn again together
                continue
            size = at(state.numbers, mutation.matrix)[k] * scale
            is_uniform = mutation.kind == tables.UNIFORM
            trait = _truncated(state, is_uniform, before, size, bounds[k], bounds[d + k])
        if not bounds[k] <= trait < bounds[d + k]:
            trait = _bring_within(trait, bounds[k], bounds[d + k], edge)
        state.staged[schema.TRAITS + k] = trait
        k += 1


@inline
def mutate(state: StateView, population: PopulationRecord, parent: int) -> bool:
    """Decide whether a parent's offspring is a mutant. If it is, stage its traits."""
    mutation = population.mutation
    source = fields_at(state, parent)
    stride = state.field_stride
    probability = mutation.probability
    if mutation.probability_field:
        probability = source[mutation.probability_field * stride]
    if probability < 1.0 and uniform(state.rng) >= probability:
        return False
    if mutation.size_field or population.edges != tables.NONE:
        step_from(state, population, source, stride)
        return True
    # This commonest case of `step_from` is inlined, since it is most of a plain birth.
    bounds = at(state.numbers, population.bounds)
    d = trait_count(state, population)
    for k in range(d):
        short_loop()
        trait = source[(schema.TRAITS + k) * stride] + _step(state, mutation, k, d)
        state.staged[schema.TRAITS + k] = min(max(trait, bounds[k]), bounds[d + k])
    return True
