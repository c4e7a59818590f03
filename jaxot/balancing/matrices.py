"""From the matrices that `balance` takes to the cost `-log A`, with its sums and faults."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxot.balancing.graph import Graph
from jaxot.core.buckets import is_plain
from jaxot.core.checks import float_type
from jaxot.core.numerics import roundoff
from jaxot.core.pairs import scramble
from jaxot.core.status import Fault, Faults, Status, any_fault
from jaxot.core.trees import is_traced
from jaxot.costs.forms import Stored
from jaxot.costs.inputs import as_cost, resolve_weights, revalued, to_form
from jaxot.costs.spread import NEVER
from jaxot.costs.types import Edges, Grid, Points

Matrix = Array | Edges


class SparseMatrix(Protocol):
    """One of scipy.sparse or of jax.experimental.sparse."""

    def todense(self) -> Any: ...


def as_matrix(matrix: Any, log: bool) -> tuple[Matrix, bool]:
    """An array or `Edges` in the working type, and whether it holds logarithms. Not under jit."""
    if isinstance(matrix, Points | Grid):
        raise ValueError("balance takes a matrix; for the kernel of Points or a Grid use solve")
    if hasattr(matrix, "tocoo"):
        matrix = _from_scipy(matrix)
    elif hasattr(matrix, "n_batch"):
        matrix = _from_bcoo(matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix)
    values = matrix.values if isinstance(matrix, Edges) else matrix
    if not isinstance(matrix, Edges) and not is_traced(matrix) and np.ndim(matrix) != 2:
        raise ValueError(f"a matrix must be (n, m), not {np.shape(matrix)}; use vmap for batches")
    if not log and _loses_range(values):
        with np.errstate(divide="ignore", invalid="ignore"):
            matrix, log = revalued(matrix, np.log), True
    matrix = as_cost(matrix)
    if 0 in matrix.shape:
        raise ValueError(f"a matrix needs a row and a column, not the shape {matrix.shape}")
    return matrix, log


def _from_scipy(matrix: Any) -> Edges:
    if matrix.ndim != 2:
        raise ValueError(f"a matrix must be (n, m), not {matrix.shape}")
    entries = matrix.tocsr(copy=True)
    entries.sum_duplicates()
    entries = entries.tocoo()
    return Edges(entries.row, entries.col, entries.data, entries.shape)


def _from_bcoo(matrix: Any) -> Edges:
    if matrix.ndim != 2 or matrix.n_sparse != 2:
        raise ValueError("a BCOO matrix must be (n, m), with no batch or dense dimensions")
    if not matrix.unique_indices:
        matrix = matrix.sum_duplicates(nse=matrix.nse, remove_zeros=False)
    rows, cols = matrix.indices.astype(jnp.int32).T
    padding = (rows >= matrix.shape[0]) | (cols >= matrix.shape[1])
    return Edges(jnp.where(padding, -1, rows), cols, matrix.data, matrix.shape)


def _loses_range(values: Any) -> bool:
    """Whether the working type would turn an entry on the host into 0 or infinity."""
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
        return False
    limits = np.finfo(float_type(values))
    return bool(np.any((values > 0) & ((values < limits.tiny) | (values > limits.max))))


def is_full(matrix: Matrix, log: bool) -> bool:
    """Whether every entry is known, before tracing, to be there."""
    if isinstance(matrix, Edges) or is_traced(matrix):
        return False
    with jax.ensure_compile_time_eval():
        least = (np.asarray(matrix) if is_plain(matrix) else matrix).min()
        return bool(least > (-NEVER if log else 0))


def to_cost(
    matrix: Matrix, log: bool, rows: Array | None, cols: Array | None
) -> tuple[Stored, Faults]:
    """`-log A`, with +inf for absent entries and in the lines whose sum is 0."""
    costs = revalued(matrix, jnp.negative if log else _minus_log)
    live_rows, live_cols = (
        jnp.ones(size, bool) if sums is None else sums > 0
        for sums, size in zip((rows, cols), matrix.shape, strict=True)
    )
    cost, faults = to_form(costs, live_rows, live_cols)
    assert isinstance(cost, Stored)
    wrong = ~(cost.values > -jnp.inf)
    message = "the entry ({}, {}) is negative, NaN or infinite"  # for the last fault, of the costs
    return cost, [*faults[:-1], Fault(message, wrong.any(), _first_entry(Graph.of(cost), wrong))]


def _minus_log(values: Array) -> Array:
    logs = jnp.log(jnp.where(values > 0, values, 1))
    return jnp.where(values == 0, jnp.inf, jnp.where(values > 0, -logs, jnp.nan))


def _first_entry(graph: Graph, found: Array) -> tuple[Array, Array]:
    rows, cols, _ = graph
    first_cols = rows.min(cols.at(cols.indices), found, cols.size)
    row = lax.argmax(first_cols < cols.size, 0, jnp.int32)
    return row, first_cols[row]


def resolve_sums(
    cost: Stored, rows: Array | None, cols: Array | None
) -> tuple[Array, Array, Faults, Faults]:
    """The sums of the lines with entries, their faults, and what emptiness makes impossible."""
    graph = Graph.of(cost)
    filled = graph.rows.any(graph.edges), graph.cols.any(graph.edges)
    a, b = (
        full.astype(cost.dtype) if sums is None else jnp.where(full, sums, 0)
        for sums, full in zip((rows, cols), filled, strict=True)
    )
    no_entry = ~filled[0].any()
    if cols is None:
        b *= a.sum() / jnp.where(no_entry, 1, b.sum())
    elif rows is None:
        a *= b.sum() / jnp.where(no_entry, 1, a.sum())
    a, b, of_filled = resolve_weights(a, b, cost.shape, cost.dtype)
    of_given = resolve_weights(rows, cols, cost.shape, cost.dtype, noun="sums")[2]
    # Sums that are wrong only once the empty lines are gone are the pattern's failing.
    emptied = any_fault(of_filled) & ~any_fault(of_given)
    faults = [
        f.only_if(any_fault(of_filled) | (f.status == Status.INVALID_INPUT)) for f in of_given
    ]
    impossible = [Fault("the matrix has no positive entry", no_entry, (), Status.INFEASIBLE)]
    for name, sums, full in zip(("row", "column"), (rows, cols), filled, strict=True):
        if sums is not None:
            starved = (sums > 0) & ~full & emptied & ~no_entry
            message = f"{name} {{}} has no entry, and without the empty lines the totals differ"
            first = lax.argmax(starved, 0, jnp.int32)
            impossible.append(Fault(message, starved.any(), (first,), Status.INFEASIBLE))
    return a, b, faults, impossible


def symmetry_faults(cost: Stored, a: Array, b: Array) -> Faults:
    """Compare each row with its column through sums with hashed weights, which needs no sort."""
    rows, cols, edges = Graph.of(cost)
    i, j = rows.at(rows.indices), cols.at(cols.indices)
    hashed = jnp.where(edges, scramble(jnp.minimum(i, j), jnp.maximum(i, j), 1), 0)
    weighted = jnp.where(edges, (1 + hashed.astype(cost.dtype) * 2.0**-32) * cost.values, 0)
    slack = roundoff(cost) ** 0.75
    size = rows.sum(jnp.abs(weighted) + edges)
    differs = rows.sum(hashed) != cols.sum(hashed)
    differs |= jnp.abs(rows.sum(weighted) - cols.sum(weighted)) > slack * size
    first = lax.argmax(differs, 0, jnp.int32)
    asymmetric = "the matrix is not symmetric: row {0} differs from column {0}"
    unequal = ~differs.any() & jnp.any(jnp.abs(a - b) > slack * a)
    return [
        Fault(asymmetric, differs.any(), (first,)),
        Fault("symmetric scaling needs the same sums for rows and columns", unequal),
    ]
