"""Birth from two parents: by Mendel's laws, or by the infinitesimal model (Barton et al. 2017)."""

import math

import numpy as np
from numba import int64

from ad_mesa.engine.events import clock
from ad_mesa.engine.events.mating import choose_father
from ad_mesa.engine.events.mutation import edge_of, step_from
from ad_mesa.engine.simd.jit import inline, short_loop
from ad_mesa.engine.simd.pointers import IntPointer, Pointer, at
from ad_mesa.engine.simd.randomness import popcount, random_bits, uniform
from ad_mesa.engine.state import arrays, genomes, schema, tables
from ad_mesa.engine.state.arrays import StateView, fields_at, metadata_at, scratch_row
from ad_mesa.engine.state.status import Status
from ad_mesa.engine.state.tables import PopulationRecord


@inline
def _gamete(haplotypes: Pointer, choices: int) -> int:
    """Take each locus from the first haplotype if its bit is set, and else from the second."""
    return (int64(haplotypes[0]) & choices) | (int64(haplotypes[1]) & ~choices)


@inline
def _flips(rng: IntPointer, block: Pointer) -> int:
    """A bit for each transmitted allele that mutates: first the egg's, and then the sperm's."""
    flips = int64(0)
    variate = uniform(rng)
    if variate < block[genomes.ANY_FLIP]:
        allele = -1.0
        while True:  # the gaps between flips are geometric
            allele += 1.0 + np.floor(math.log1p(-variate) / block[genomes.LOG_NO_FLIP])
            if not allele < 2 * block[genomes.LOCI]:
                break
            flips |= int64(1) << int64(allele)
            variate = uniform(rng)
    return flips


@inline
def _by_loci(
    state: StateView, population: PopulationRecord, mother: Pointer, father: Pointer, child: Pointer
) -> None:
    """Write the child's alleles from its parents' metadata, and stage the traits that follow."""
    bounds = at(state.numbers, population.bounds)
    block = at(state.numbers, population.genome)
    column = schema.MATE + state.settings.d
    for trait in range(population.d):
        short_loop()
        copies = int64(0)
        ones = int64(0)
        while block[genomes.OF_TRAIT] == trait:
            short_loop()
            loci = int64(block[genomes.LOCI])
            choices = int64(random_bits(state.rng))
            flips = _flips(state.rng, block)
            mask = (1 << loci) - 1
            egg = _gamete(at(mother, column), choices) ^ (flips & mask)
            choices >>= genomes.BLOCK_LOCI
            sperm = _gamete(at(father, column), choices) ^ ((flips >> loci) & mask)
            child[column] = egg
            child[column + 1] = sperm
            ones += popcount(egg) + popcount(sperm)
            copies += 2 * loci
            column += 2
            block = at(block, genomes.BLOCK)
        low = bounds[trait]
        high = bounds[population.d + trait]
        value = (low * (copies - ones) + high * ones) / copies
        value = low if ones == 0 else high if ones == copies else value  # with no rounding
        state.staged[schema.TRAITS + trait] = value


@inline
def _by_segregation(state: StateView, population: PopulationRecord, father: Pointer) -> None:
    """Stage a step from the midparent value. For a wrapped trait, that lies on the shorter arc."""
    bounds = at(state.numbers, population.bounds)
    midparent = scratch_row(state, arrays.MOTHER)
    for k in range(population.d):
        short_loop()
        offset = father[k] - midparent[schema.TRAITS + k]
        if edge_of(state, population, k) == tables.WRAP:
            period = bounds[population.d + k] - bounds[k]
            if 2 * abs(offset) > period or (2 * abs(offset) == period and uniform(state.rng) < 0.5):
                offset -= math.copysign(period, offset)
        midparent[schema.TRAITS + k] += offset / 2
    step_from(state, population, midparent, int64(1))


@inline
def cross(state: StateView, population: PopulationRecord, slot: int, child: Pointer) -> Status:
    """Find a father for the mother in a slot, stage their child's traits, and fill its metadata."""
    father = choose_father(state, population, slot)
    if state.counters.halted:
        return Status.BAD_PREFERENCE
    if father < 0:
        return Status.STALLED if clock.count_idle_turn(state) else Status.NO_FATHER
    mother = metadata_at(state, slot)
    child[schema.FATHER] = metadata_at(state, father)[schema.ID]
    mother[schema.MATINGS] += 1.0
    for k in range(population.d):
        short_loop()
        mother[schema.MATE + k] = fields_at(state, father)[(schema.TRAITS + k) * state.field_stride]
    if population.genome:
        _by_loci(state, population, mother, metadata_at(state, father), child)
    else:
        _by_segregation(state, population, at(mother, schema.MATE))
    return Status.OK
