"""Compiled birth from two parents: by Mendel's laws, or by the infinitesimal model."""

import math
from typing import Any

import numpy as np

from ad_mesa.engine.events import clock
from ad_mesa.engine.events.fields import describe, embody
from ad_mesa.engine.events.mating import father_for
from ad_mesa.engine.events.mutation import step_from
from ad_mesa.engine.simd.jit import inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.pointers import at
from ad_mesa.engine.simd.randomness import popcount, uniform, word
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import Status
from ad_mesa.engine.state.views import View, fields_at, life_at, population_at, scratch


@inline
def _gamete(strands: Any, variate: int) -> Any:
    """Each locus from the first strand where `variate` has a bit set, and else from the second."""
    return (np.int64(strands[0]) & variate) | (np.int64(strands[1]) & ~variate)


@inline
def _flips(rng: Any, block: Any) -> Any:
    """A bit for each of a block's transmitted alleles that mutates: the egg's, then the sperm's."""
    flips = np.int64(0)
    variate = uniform(rng)
    if variate < block[lay.ANY_FLIP]:
        allele = -1.0
        while True:  # the gaps between flips are geometric
            allele += 1.0 + np.floor(math.log1p(-variate) / block[lay.LOG_FAITHFUL])
            if not allele < 2 * block[lay.LOCI]:
                break
            flips |= np.int64(1) << np.int64(allele)
            variate = uniform(rng)
    return flips


@inline
def _by_loci(state: View, population: Any, mother: Any, father: Any, child: Any) -> None:
    """Write the child's blocks from its parents' rows of life, and the actor's traits from them."""
    bounds = at(state.numbers, population.bounds)
    block = at(state.numbers, population.genome)
    column = lay.MATE + state.rules.d
    for trait in range(population.d):
        short_loop()
        copies: Any = 0
        ones: Any = 0
        while block[lay.OF_TRAIT] == trait:
            short_loop()
            loci = np.int64(block[lay.LOCI])
            variate = np.int64(word(state.rng))
            flips = _flips(state.rng, block)
            every = (1 << loci) - 1
            egg = _gamete(at(mother, column), variate) ^ (flips & every)
            sperm = _gamete(at(father, column), variate >> lay.BLOCK_LOCI) ^ (
                (flips >> loci) & every
            )
            child[column] = egg
            child[column + 1] = sperm
            ones += popcount(egg) + popcount(sperm)
            copies += 2 * loci
            column += 2
            block = at(block, lay.BLOCK)
        low = bounds[trait]
        high = bounds[population.d + trait]
        value = (low * (copies - ones) + high * ones) / copies
        state.actor[lay.TRAITS + trait] = low if ones == 0 else high if ones == copies else value


@inline
def _by_segregation(state: View, home: int, father: Any) -> None:
    """Give the actor a step from the parents' mean, which on a circle is the nearer one."""
    population = population_at(state, home)
    bounds = at(state.numbers, population.bounds)
    mean = scratch(state, lay.MOTHER)
    for k in range(population.d):
        short_loop()
        offset = father[k] - mean[lay.TRAITS + k]
        if population.edges != lay.NONE and state.numbers[population.edges + k] == lay.WRAP:
            period = bounds[population.d + k] - bounds[k]
            if 2 * abs(offset) > period or (2 * abs(offset) == period and uniform(state.rng) < 0.5):
                offset -= math.copysign(period, offset)
        mean[lay.TRAITS + k] += offset / 2
    step_from(state, home, mean, np.int64(1))


@inner
def conceive(state: View, cells: Any, home: int, slot: int, target: int) -> int:
    """Make the actor a slot's offspring, and write its parentage into the next slot of `target`.

    Returns:
        A `Status`. With no father it is CHILDLESS, or now and then BARREN.
    """
    never_inline()
    tally = state.tally
    if tally.n >= state.rules.limit:
        return Status.AT_LIMIT.value
    father = father_for(state, cells, home, slot)
    if tally.halted:
        return tally.halted
    if father < 0:
        return (Status.STALLED if clock.is_stalling(state) else Status.NO_FATHER).value
    population = population_at(state, home)
    nursery = population_at(state, target)
    mother = life_at(state, slot)
    child = life_at(state, nursery.first + nursery.n)
    child[lay.FATHER] = life_at(state, father)[lay.ID]
    child[lay.MATINGS] = 0.0
    mother[lay.MATINGS] += 1.0
    for k in range(population.d):
        short_loop()
        mother[lay.MATE + k] = fields_at(state, father)[(lay.TRAITS + k) * state.field_stride]
        child[lay.MATE + k] = 0.0
    if population.genome:
        _by_loci(state, population, mother, life_at(state, father), child)
    else:
        _by_segregation(state, home, at(mother, lay.MATE))
    if population.body > population.d:
        embody(state, True, home, slot, target)
    return (Status.OK if describe(state, target, state.actor) else Status.BAD_NEWBORN).value


@inline
def is_childless(outcome: int) -> bool:
    """Whether it says that a birth found no father, so that only the clock moves."""
    return outcome == Status.NO_FATHER.value or outcome == Status.STALLED.value
