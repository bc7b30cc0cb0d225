"""Compiled mutation, and what happens to a mutant at a bound."""

import math
from typing import Any

from ad_mesa.engine.simd.jit import inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.pointers import at
from ad_mesa.engine.simd.randomness import normal, uniform
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.views import View, fields_at, part_of, population_at, scratch, traits_of

_MOST_REDRAWS = 64  # of one trait, after which it is drawn within its bounds directly
_FARTHEST = 40.0  # standard deviations


@inline
def product(numbers: Any, part: Any, vector: Any, k: int, d: int) -> float:
    """Element k of the part's lower-triangular matrix times `vector`."""
    matrix = at(numbers, part.matrix)
    if not part.dense:
        return matrix[k] * vector[k]
    result = 0.0
    for j in range(k + 1):
        short_loop()
        result += matrix[k * d + j] * vector[j]
    return result


@inline
def _step(state: View, mutation: Any, k: int, d: int) -> float:
    """The step in trait k. Those in the traits before it have been drawn."""
    noise = scratch(state, lay.OTHER)
    noise[k] = uniform(state.rng) - 0.5 if mutation.kind == lay.UNIFORM else normal(state.rng)
    return product(state.numbers, mutation, noise, k, d)


@inline
def _within(trait: float, low: float, high: float, edge: int) -> float:
    """A trait that has left its bounds, brought back."""
    width = high - low
    if edge == lay.WRAP:
        trait = low + (trait - low) % width
        return trait if trait < high else low
    if edge == lay.REFLECT:
        if width < math.inf:
            trait = low + (trait - low) % (2 * width)
        trait = 2 * low - trait if trait < low else min(trait, 2 * high - trait)
    return min(max(trait, low), high)


@inline
def _between(
    state: View, is_uniform: bool, parent: float, size: float, low: float, high: float
) -> float:
    """A mutant that lies between two bounds, however narrow they are beside its step."""
    reach = size * (0.5 if is_uniform else _FARTHEST)
    low = max(low, parent - reach)
    high = min(high, parent + reach)
    while True:
        trait = low + uniform(state.rng) * (high - low)
        if is_uniform or uniform(state.rng) < math.exp(-0.5 * ((trait - parent) / size) ** 2):
            return trait


@inner
def step_from(state: View, home: int, source: Any, stride: int) -> None:
    """Give the actor traits that lie a mutation from those among these fields."""
    never_inline()
    population = population_at(state, home)
    mutation = part_of(state, home, lay.MUTATION)
    bounds = at(state.numbers, population.bounds)
    d = traits_of(state, population)
    k = 0
    redraws = 0
    while k < d:
        spread = source[(population.spread + k) * stride] if population.spread else 1.0
        before = source[(lay.TRAITS + k) * stride]
        trait = before + _step(state, mutation, k, d) * spread
        edge = (
            lay.CLIP if population.edges == lay.NONE else int(state.numbers[population.edges + k])
        )
        if edge == lay.REDRAW and not bounds[k] <= trait <= bounds[d + k]:
            redraws += 1
            if mutation.dense or redraws < _MOST_REDRAWS:
                k = 0 if mutation.dense else k  # correlated steps are drawn again together
                continue
            size = at(state.numbers, mutation.matrix)[k] * spread
            is_uniform = mutation.kind == lay.UNIFORM
            trait = _between(state, is_uniform, before, size, bounds[k], bounds[d + k])
        if not bounds[k] <= trait < bounds[d + k]:
            trait = _within(trait, bounds[k], bounds[d + k], edge)
        state.actor[lay.TRAITS + k] = trait
        k += 1


@inline
def mutates(state: View, home: int, parent: int) -> bool:
    """Whether this offspring is a mutant. If so, the actor has its traits."""
    population = population_at(state, home)
    mutation = part_of(state, home, lay.MUTATION)
    source = fields_at(state, parent)
    stride = state.field_stride
    chance = source[population.chance * stride] if population.chance else mutation.value
    if chance < 1.0 and uniform(state.rng) >= chance:
        return False
    if population.spread or population.edges != lay.NONE:
        step_from(state, home, source, stride)
        return True
    bounds = at(state.numbers, population.bounds)
    d = traits_of(state, population)
    for k in range(d):
        short_loop()
        trait = source[(lay.TRAITS + k) * stride] + _step(state, mutation, k, d)
        state.actor[lay.TRAITS + k] = min(max(trait, bounds[k]), bounds[d + k])
    return True
