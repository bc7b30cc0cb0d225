"""The rows for capacities, mutations and kernels, which the engine has code of its own for."""

from typing import Any

import numpy as np

from ad_mesa.compiler.lowering.tables import Tables
from ad_mesa.ecology import (
    CanonicalKernel,
    GaussianCapacity,
    Kernel,
    QuarticCapacity,
    UniformMutation,
    size_of,
)
from ad_mesa.ecology.functions.user_function import AGE, UserFunction
from ad_mesa.engine.state import layout as lay
from ad_mesa.support.types import Floats


def _matrix(tables: Tables, matrix: Any, d: int) -> dict[str, int]:
    dense = np.ndim(matrix) == 2
    return {"dense": dense, "matrix": tables.keep(matrix if dense else matrix * np.ones(d))}


def shape_row(tables: Tables, shape: Any, title: str, home: int) -> dict:
    """A birth, a mortality or a capacity. One that changes during life is 0 here."""
    d = tables.dimensions[home]
    if isinstance(shape, GaussianCapacity | QuarticCapacity):
        quartic = isinstance(shape, QuarticCapacity)
        return {
            "kind": lay.QUARTIC if quartic else lay.GAUSSIAN,
            "value": shape.k0,
            "centre": tables.keep(shape.optimum * np.ones(d)),
            **_matrix(tables, 1 / shape.scale if quartic else shape.whitening, d),  # type: ignore[union-attr]
        }
    if isinstance(shape, UserFunction) and not shape.reads and AGE not in shape.takes_body:
        compiled = tables.compiled(shape, title, home)
        return {"kind": lay.USER, "compiled": compiled, **tables.addresses(compiled)}
    return {"kind": lay.CONSTANT, "value": shape if isinstance(shape, float) else 0.0}


def mutation_row(tables: Tables, mutation: Any, d: int) -> dict:
    """A size or a chance that depends on the traits is 1 here, and is kept as a field."""
    size = size_of(mutation)
    return {
        "kind": lay.UNIFORM if isinstance(mutation, UniformMutation) else lay.GAUSSIAN,
        "value": mutation.probability if isinstance(mutation.probability, float) else 1.0,
        **_matrix(tables, 1.0 if isinstance(size, UserFunction) else size, d),
    }


def kernel_row(tables: Tables, kernel: Any, title: str, over: int, home: int, free: int) -> dict:
    """A kernel. A built-in one takes fields from `free` on; the row's "free" is the next."""
    d = tables.dimensions[home]
    row = {"title": title, "object": kernel, "over": over, "home": home, "free": free}
    row.update(value=kernel.bound or 0.0, derived=kernel.bound is None, local=tables.local(home))
    if isinstance(kernel, Kernel):
        compiled = tables.compiled(kernel.function, title, over, home)
        return {**row, "kind": lay.USER, "compiled": compiled, **tables.addresses(compiled)}
    row["kind"] = lay.GAUSSIAN
    if kernel.sigma is not None or kernel.covariance is not None:
        row.update(bell=row["free"], free=row["free"] + d)
        row.update(_matrix(tables, kernel.whitening / np.sqrt(np.log(4)), d))  # α = 2^−|z − z'|²
    if isinstance(kernel, CanonicalKernel):
        row.update(kind=lay.CANONICAL, flow=row["free"], free=row["free"] + d)
        if kernel.field is None:
            row.update(_polynomial(tables, kernel.a, kernel.b, d))
        else:
            row.update(tables.addresses(tables.compiled(kernel.field, f"{title} field", home)))
    return row


def _polynomial(tables: Tables, a: Floats | None, b: Floats | None, d: int) -> dict[str, int]:
    """One row for each F_i, over the monomials x_j and then x_j·x_k with k ≤ j."""
    rows = np.zeros((d, d)) if b is None else b
    if a is not None:
        j, k = np.tril_indices(d)
        rows = np.hstack([rows, a[:, j, k] + np.where(j == k, 0.0, a[:, k, j])])
    terms = lay.padded(rows.shape[1])
    coefficients = np.pad(rows, [(0, 0), (0, terms - rows.shape[1])])
    return {"terms": terms, "parameters": tables.keep(coefficients)}
