"""The records for capacities, mutations, kernels and sex, for which the engine has its own code."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.compiler.lowering.rate_graph import SPLIT
from ad_mesa.compiler.lowering.tables import Row, TableBuilder
from ad_mesa.compiler.lowering.uses import Role
from ad_mesa.ecology import GaussianCapacity, QuarticCapacity, UniformMutation, size_of
from ad_mesa.ecology.functions.trait_functions import TraitFunction
from ad_mesa.ecology.functions.user_function import AGE, UserFunction
from ad_mesa.ecology.kernels import CanonicalKernel, GaussianKernel, Kernel
from ad_mesa.engine import Genome
from ad_mesa.engine.state import genomes, tables
from ad_mesa.engine.state.arrays import padded
from ad_mesa.engine.state.packed import KernelSource
from ad_mesa.support.types import Floats


def _matrix(builder: TableBuilder, matrix: Floats | float, d: int) -> Row:
    dense = np.ndim(matrix) == 2
    return {"dense": dense, "matrix": builder.keep(matrix if dense else matrix * np.ones(d))}


def function_row(
    builder: TableBuilder, function: TraitFunction, title: str, population: int
) -> Row:
    """The record of a birth rate, a mortality or a capacity.

    A rate that changes during life is the constant 0 here, and has a function in its `RateRecord`.
    """
    d = builder.dimensions[population]
    if isinstance(function, GaussianCapacity | QuarticCapacity):
        row = {"value": function.k0, "centre": builder.keep(function.optimum * np.ones(d))}
        if isinstance(function, QuarticCapacity):
            return {**row, "kind": tables.QUARTIC, **_matrix(builder, 1 / function.scale, d)}
        return {**row, "kind": tables.GAUSSIAN, **_matrix(builder, function.whitening, d)}
    if isinstance(function, UserFunction) and not (function.reads or AGE in function.takes_state):
        compiled = builder.compiled(function, title, population)
        return {"kind": tables.USER, **builder.call_to(compiled)}
    return {"kind": tables.CONSTANT, "value": function if isinstance(function, float) else 0}


def mutation_row(builder: TableBuilder, population: int) -> Row:
    """A mutation's record. A size or a probability that depends on the traits is 1 here."""
    mutation = builder.resolved.members[population].ecology.mutation
    size, d = size_of(mutation), builder.dimensions[population]
    return {
        "kind": tables.UNIFORM if isinstance(mutation, UniformMutation) else tables.GAUSSIAN,
        "probability": mutation.probability if isinstance(mutation.probability, float) else 1.0,
        **_matrix(builder, 1.0 if isinstance(size, UserFunction) else size, d),
    }


def add_kernel(
    builder: TableBuilder, source: KernelSource, over: int, population: int, free: int
) -> int:
    """Add a kernel's record. A built-in one takes fields from `free` on. Returns the next free."""
    title, kernel = source
    d = builder.dimensions[population]
    row: Row = {"population": population, "over": over, "local": builder.local(population, over)}
    row.update(bound=kernel.bound or 0.0, derived=kernel.bound is None, kind=tables.GAUSSIAN)
    if isinstance(kernel, Kernel):
        compiled = builder.compiled(kernel.function, title, over, population)
        builder.kernel_functions[len(builder.kernels)] = compiled
        row.update(builder.call_to(compiled), row_address=compiled.codes[-1].address)
        row["kind"] = tables.USER
        if kernel.bound is None and compiled.obstacle:
            builder.obstacles.append(
                f"the {title} kernel has no bound, and none can be derived because "
                f"{compiled.obstacle}; declare one with Kernel(function, bound=...)"
            )
    elif isinstance(kernel, GaussianKernel) or not (kernel.sigma is kernel.covariance is None):
        whitening = kernel.whitening / np.sqrt(np.log(4))  # so that α = 2^−|z − z'|²
        row.update(_matrix(builder, whitening, d), whitened=free)
        free += d
    if isinstance(kernel, CanonicalKernel):
        row.update(kind=tables.CANONICAL, flow=free)
        free += d
        if kernel.field is None:
            row.update(_polynomial(builder, kernel.a, kernel.b, d))
        else:
            compiled = builder.compiled(kernel.field, f"{title} field", population)
            row.update(builder.call_to(compiled))
    builder.kernels.append(row)
    builder.kernel_sources.append(source)
    return free


def _polynomial(builder: TableBuilder, a: Floats | None, b: Floats | None, d: int) -> Row:
    """The coefficients of each F_i in turn, over the monomials x_j and then x_j·x_k with k ≤ j."""
    rows = np.zeros((d, d)) if b is None else b
    if a is not None:
        j, k = np.tril_indices(d)
        rows = np.hstack([rows, a[:, j, k] + np.where(j == k, 0.0, a[:, k, j])])
    terms = padded(rows.shape[1])
    coefficients = np.pad(rows, [(0, 0), (0, terms - rows.shape[1])])
    return {"terms": terms, "parameters": builder.keep(coefficients)}


def _blocks(genome: Genome, mutation_rate: ArrayLike) -> list[list[float]]:
    """The numbers for each block of loci, and then a last block that belongs to no trait."""
    rates = np.broadcast_to(mutation_rate, len(genome.loci))
    rows = []
    for trait, loci in genome.blocks():
        count = loci.stop - loci.start
        log_no_flip = math.log1p(-rates[trait]) if rates[trait] < 1 else -math.inf
        rows.append([trait, count, -math.expm1(2 * count * log_no_flip), log_no_flip])
    return [*rows, [tables.NONE] * genomes.BLOCK]


def mating_row(builder: TableBuilder, population: int) -> Row:
    """The fields of a population's record that concern sex."""
    sex = builder.resolved.members[population].sex
    if sex is None:
        return {}
    local = builder.local(population, population)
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
            # The program's two inputs are the father and the mother.
            steps = compiled.expression.with_inputs_moved(compiled.sizes[0], SPLIT)
            row["preference_enclosure"] = builder.programs.program_for(steps)
        if compiled.obstacle and not kernel.bound:
            builder.cautions.append(
                f"No bound can be derived for the {title}, because {compiled.obstacle}. So every "
                "birth weighs every possible father, which is slow. Declare one with "
                "preference=Kernel(function, bound=...)."
            )
    return row
