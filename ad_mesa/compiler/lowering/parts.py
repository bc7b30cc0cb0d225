"""The records for capacities, mutations and kernels, which the engine has code of its own for."""

import numpy as np

from ad_mesa.compiler.codegen.user_functions import CompiledFunction
from ad_mesa.compiler.lowering.tables import Row, TableBuilder
from ad_mesa.ecology import (
    CanonicalKernel,
    GaussianCapacity,
    GaussianKernel,
    GaussianMutation,
    Kernel,
    QuarticCapacity,
    UniformMutation,
    size_of,
)
from ad_mesa.ecology.functions.trait_functions import TraitFunction
from ad_mesa.ecology.functions.user_function import AGE, UserFunction
from ad_mesa.engine.state import tables
from ad_mesa.engine.state.arrays import padded
from ad_mesa.engine.state.packed import KernelSource
from ad_mesa.support.types import Floats


def _matrix(builder: TableBuilder, matrix: Floats | float, d: int) -> Row:
    dense = np.ndim(matrix) == 2
    return {"dense": dense, "matrix": builder.keep(matrix if dense else matrix * np.ones(d))}


def function_row(
    builder: TableBuilder, function: TraitFunction, title: str, population: int
) -> tuple[Row, CompiledFunction | None]:
    """The record of a birth rate, a mortality or a capacity; and the user's function in it.

    A rate that changes during life is the constant 0 here, and has a function in its `RateRecord`.
    """
    d = builder.dimensions[population]
    if isinstance(function, GaussianCapacity | QuarticCapacity):
        row = {"value": function.k0, "centre": builder.keep(function.optimum * np.ones(d))}
        if isinstance(function, QuarticCapacity):
            return {**row, "kind": tables.QUARTIC, **_matrix(builder, 1 / function.scale, d)}, None
        return {**row, "kind": tables.GAUSSIAN, **_matrix(builder, function.whitening, d)}, None
    if (
        isinstance(function, UserFunction)
        and not function.reads
        and AGE not in function.takes_state
    ):
        compiled = builder.compiled(function, title, population)
        return {"kind": tables.USER, **builder.call_to(compiled)}, compiled
    return {"kind": tables.CONSTANT, "value": function if isinstance(function, float) else 0}, None


def mutation_row(
    builder: TableBuilder, mutation: GaussianMutation | UniformMutation, d: int
) -> Row:
    """A mutation's record. A size or a probability that depends on the traits is 1 here."""
    size = size_of(mutation)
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
    row: Row = {"population": population, "over": over, "local": builder.local(population)}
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
