"""The rows and numbers for sex: a population's preference, its bound, and its blocks of loci."""

import math
from typing import Any

import numpy as np

from ad_mesa.compiler.codegen.user_functions import Compiled
from ad_mesa.compiler.lowering.rate_graph import SPLIT
from ad_mesa.compiler.lowering.tables import Tables
from ad_mesa.compiler.lowering.uses import Role
from ad_mesa.ecology import ResolvedModel, limits
from ad_mesa.engine import Genome
from ad_mesa.engine.state import layout as lay


def genomes_of(resolved: ResolvedModel, dimensions: tuple[int, ...]) -> list[Genome | None]:
    """Each population's, if its species has loci."""
    genomes: list[Genome | None] = []
    for member, d in zip(resolved.members, dimensions, strict=True):
        loci = resolved.loci_of(member.species, d)
        bounds = tuple(map(tuple, limits(member.ecology, d).tolist()))
        genomes.append(Genome(loci, lay.MATE + max(dimensions), bounds) if loci else None)
    return genomes


def _blocks(genome: Genome, mutation_rate: Any) -> list[list[float]]:
    """`layout.BLOCK` numbers for each, and then one that belongs to no trait."""
    rates = np.broadcast_to(mutation_rate, len(genome.loci))
    rows = []
    for trait, loci in genome.blocks():
        count = loci.stop - loci.start
        log_faithful = math.log1p(-rates[trait]) if rates[trait] < 1 else -math.inf
        rows.append([trait, count, -math.expm1(2 * count * log_faithful), log_faithful])
    return [*rows, [lay.NONE] * lay.BLOCK]


def _choice_program(tables: Tables, compiled: Compiled) -> dict[str, int]:
    """What encloses a preference. Fathers are the fields, and the mother stands for the world."""
    expression = compiled.expression
    if expression is None:
        return {}
    size = compiled.sizes[0]
    steps = [
        step._replace(value=step.value - size + SPLIT)
        if step.operation == "trait" and step.value >= size
        else step
        for step in expression.steps
    ]
    first, stop = tables.programs.enclosure_of(expression._replace(steps=tuple(steps)))
    return {"choice": first, "choice_end": stop}


def add_mating(tables: Tables, home: int) -> dict[str, Any]:
    """Add a population's PREFERENCE to the parts. Returns the entries for its own record."""
    member = tables.resolved.members[home]
    part = {"home": home, "over": home, "value": 1.0}
    tables.parts.append(part)
    if member.sex is None:
        return {}
    part["local"] = tables.local(home)
    row: dict[str, Any] = {"sexual": True, "listed": part["local"] != 0}
    if genome := tables.genomes[home]:
        row["genome"] = tables.keep(_blocks(genome, member.sex.mutation_rate))
    if kernel := tables.resolved.preference_of(home):
        title = f"preference{tables.resolved.of(home)}"
        compiled = tables.compiled(kernel.function, title, home, home, role=Role.PREFERENCE)
        part.update(tables.addresses(compiled), value=kernel.bound or lay.ANY_PREFERENCE)
        row.update(_choice_program(tables, compiled))
        if compiled.obstacle and not kernel.bound:
            tables.cautions.append(
                f"No bound can be derived for the {title}, because {compiled.obstacle}. So every "
                "birth weighs every possible father, which is slow. Declare one with "
                "preference=Kernel(function, bound=...)."
            )
    return row
