"""The records and numbers for sex: a population's preference, its bound, and its blocks of loci."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.compiler.lowering.rate_graph import SPLIT
from ad_mesa.compiler.lowering.tables import Row, TableBuilder
from ad_mesa.compiler.lowering.uses import Role
from ad_mesa.compiler.tracing.expressions import Expression
from ad_mesa.ecology import ResolvedModel, limits
from ad_mesa.engine import Genome
from ad_mesa.engine.state import genomes, schema, tables


def genomes_of(resolved: ResolvedModel, dimensions: tuple[int, ...]) -> list[Genome | None]:
    """Each population's genome, if its species has loci."""
    found: list[Genome | None] = []
    for member, d in zip(resolved.members, dimensions, strict=True):
        loci = resolved.loci_of(member.species, d)
        bounds = tuple(map(tuple, limits(member.ecology, d).tolist()))
        found.append(Genome(loci, schema.MATE + max(dimensions), bounds) if loci else None)
    return found


def _blocks(genome: Genome, mutation_rate: ArrayLike) -> list[list[float]]:
    """The numbers for each block of loci, and then a last block that belongs to no trait."""
    rates = np.broadcast_to(mutation_rate, len(genome.loci))
    rows = []
    for trait, loci in genome.blocks():
        count = loci.stop - loci.start
        log_no_flip = math.log1p(-rates[trait]) if rates[trait] < 1 else -math.inf
        rows.append([trait, count, -math.expm1(2 * count * log_no_flip), log_no_flip])
    return [*rows, [tables.NONE] * genomes.BLOCK]


def _enclosure(builder: TableBuilder, preference: Expression, size: int) -> tuple[int, int]:
    """The steps that bound a preference. Their two inputs are the father and the mother."""
    steps = [
        step._replace(value=step.value - size + SPLIT)
        if step.operation == "trait" and step.value >= size
        else step
        for step in preference.steps
    ]
    return builder.programs.enclosure_of(preference._replace(steps=tuple(steps)))


def mating_row(builder: TableBuilder, population: int) -> Row:
    """The fields of a population's record that concern sex."""
    sex = builder.resolved.members[population].sex
    if sex is None:
        return {}
    local = builder.local(population)
    preference: Row = {"population": population, "over": population, "bound": 1.0, "local": local}
    row: Row = {"sexual": True, "listed": local != 0, "preference": preference}
    if genome := builder.genomes[population]:
        row["genome"] = builder.keep(_blocks(genome, sex.mutation_rate))
    if kernel := builder.resolved.preference_of(population):
        title = f"preference{builder.resolved.of(population)}"
        pair = population, population
        compiled = builder.compiled(kernel.function, title, *pair, role=Role.PREFERENCE)
        preference.update(builder.call_to(compiled))
        preference["bound"] = kernel.bound or tables.UNBOUNDED_PREFERENCE
        if compiled.expression is not None:
            steps = _enclosure(builder, compiled.expression, compiled.sizes[0])
            row["preference_enclosure"] = steps
        if compiled.obstacle and not kernel.bound:
            builder.cautions.append(
                f"No bound can be derived for the {title}, because {compiled.obstacle}. So every "
                "birth weighs every possible father, which is slow. Declare one with "
                "preference=Kernel(function, bound=...)."
            )
    return row
