"""Matrix balancing: entropic transport at epsilon 1 with the cost `-log A`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.balancing.judge import judge_scaling
from jaxot.balancing.matrices import (
    Matrix,
    SparseMatrix,
    as_matrix,
    is_full,
    resolve_sums,
    symmetry_faults,
    to_cost,
)
from jaxot.balancing.pattern import on_pattern, within
from jaxot.balancing.result import Scaling
from jaxot.balancing.structure import Structure
from jaxot.core.buckets import buckets, is_plain, padded
from jaxot.core.checks import Maybe, as_vector, is_missing, shifted
from jaxot.core.numerics import indices, roundoff
from jaxot.core.programs import sparse_beyond
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import Status, any_fault, first_status, report
from jaxot.core.trees import poison
from jaxot.costs.forms import Sparse
from jaxot.costs.inputs import Cost, as_start, shape_and_type
from jaxot.costs.padding import padded_cost
from jaxot.costs.spread import spread_and_offsets
from jaxot.costs.types import Edges
from jaxot.engine.attempts import Effort, Task, escalate
from jaxot.engine.driver import Progress
from jaxot.engine.implicit import differentiable
from jaxot.engine.kernel import Dual, Problem
from jaxot.engine.marginals import Marginal
from jaxot.engine.options import Options
from jaxot.engine.order import DENSE_SIDE

Pair = tuple[Array, Array]

_TRIAL_STEPS = 20  # Before a large pattern is searched. Not tuned.


def balance(
    matrix: Cost | SparseMatrix,
    rows: ArrayLike | None = None,
    cols: ArrayLike | None = None,
    *,
    log: bool = False,
    symmetric: bool = False,
    method: str = "auto",
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    init: Scaling | tuple[ArrayLike, ArrayLike] | None = None,
    diff: str = "reverse",
    start_epsilon: ArrayLike | None = None,
    growth: ArrayLike | None = None,
    stage_tol: ArrayLike | None = None,
    history: int | None = None,
) -> Scaling:
    """Find `row` and `col` with which `row[:, None] * A * col` has given row and column sums.

    Args:
        matrix: A, which is not negative: an (n, m) array, `Edges`, BCOO or, outside jit,
            scipy.sparse. Sparse input stays sparse, and a stored 0 is absent.
        rows: (n,) row sums, by default 1. Empty lines are removed first; a sum of 0 is padding.
        cols: (m,) column sums, by default equal, with the total of the rows.
        log: `matrix` holds `log A`, in which -inf is absent.
        symmetric: A is symmetric, and `row` is to equal `col`.
        method: "auto", or the paper's "sk", "kr", "ne" or "lb".
        tol: bound on the L1 error of the row sums plus that of the column sums; a total below 1
            scales it down. By default 1e-8 in float64 and 1e-4 in float32, loosened to what
            rounding allows, up to 1e-2 of the total.
        max_steps: bound on the outer iterations of all stages.
        init: an earlier result, or `(log_row, log_col)`, to start from.
        diff: "reverse" for grad and hessian; "forward" adds jvp and jacfwd.
        start_epsilon: about where the path of matrices `A ** (1 / epsilon)` starts; 1 for none.
        growth: the factor by which 1 / epsilon grows in a stage.
        stage_tol: the error over the total at which all stages but the last stop.
        history: how many steps to record in the result's `history`.

    >>> matrix = jnp.array([[1.0, 2.0], [3.0, 4.0]])
    >>> scaling = balance(matrix)
    >>> print((scaling.row[:, None] * matrix * scaling.col).round(4))
    [[0.4495 0.5505]
     [0.5505 0.4495]]
    """
    checked, log = as_matrix(matrix, bool(log))
    n, m, dtype = shape_and_type(checked)
    options = Options(
        tol=tol,
        max_steps=max_steps,
        start_epsilon=start_epsilon,
        growth=growth,
        stage_tol=stage_tol,
        history=history,
        method=method,
        diff=diff,
    ).checked(dtype)
    rows, cols = as_vector("rows", rows, n, dtype), as_vector("cols", cols, m, dtype)
    if symmetric:
        if n != m:
            raise ValueError(f"a symmetric matrix must be square, not {n} x {m}")
        rows, cols = (cols if rows is None else rows), (rows if cols is None else cols)
    start = as_start(init, ("log_row", "log_col"), n, m, dtype)
    inputs: Any = checked, rows, cols, start, options
    if plain := is_plain(inputs):
        height, width = buckets(n, m)
        larger = padded_cost(checked, height, width, fill=-np.inf if log else 0)
        sums = padded(rows, height), padded(cols, width)
        inputs = larger, *sums, Maybe.padded(start, width, dtype), options.filled(dtype)
    kind: Any = {"log": log, "symmetric": bool(symmetric), "full": is_full(checked, log)}
    first = Effort(search=True, retry=False)
    scaling = escalate(lambda effort: _balance(*inputs, **kind, effort=effort), first, inputs)
    entries = np.shape(checked.values if isinstance(checked, Edges) else checked)
    return report(scaling._unpadded(n, m, entries) if plain else scaling)


@sparse_beyond(DENSE_SIDE)
@on_any_mesh
def _balance(
    matrix: Matrix,
    rows: Array | None,
    cols: Array | None,
    init: Any,
    options: Options,
    *,
    log: bool,
    symmetric: bool,
    full: bool,
    effort: Effort,
) -> tuple[Scaling, Array]:
    """A matrix that is known to be `full` is spared the search of its pattern."""
    cost, faults = to_cost(matrix, log, rows, cols)
    spoiled = any_fault(faults)
    a, b, sum_faults, impossible = resolve_sums(cost, rows, cols)
    sum_faults += symmetry_faults(lax.stop_gradient(cost), a, b) if symmetric else []
    faults += [fault.only_if(~spoiled) for fault in sum_faults] + options.faults()
    wrong = any_fault(faults)
    faults += impossible

    problem = Problem(cost, Marginal(a), Marginal(b), jnp.ones((), cost.dtype))
    total, max_steps = lax.stop_gradient(a.sum()), options.step_limit(cost, faults)
    goal = options.tolerance(cost.dtype) * jnp.minimum(total, 1)

    def solve(problem: Problem, max_steps: Array, _: Any = None) -> tuple[Progress, Array]:
        problem, tol, eps = lax.stop_gradient(problem.floored()), goal / total, roundoff(cost)
        spread, cold = spread_and_offsets(problem.cost, *problem.weights)
        start = shifted(init, -jnp.log(problem.cols.weights))
        # Leave room for the rounding of the scalings that are returned, and for averaging them.
        aim = jnp.maximum(tol - 32 * eps * (1 + spread), tol / 2) / (4 if symmetric else 1)
        task = Task(options, spread, cold, start, forbids=True, may_be_hard=True, effort=effort)
        return task.solve(problem, jnp.maximum(aim, 2 * eps), max_steps)

    if full:
        structure, (progress, unsettled) = Structure.total(cost), solve(problem, max_steps)
    else:
        trial_steps, sound = _TRIAL_STEPS * (options.method == "auto"), ~any_fault(faults)
        found = on_pattern(lax.stop_gradient(problem), solve, max_steps, sound, 0.0, trial_steps)
        structure, progress, unsettled = found
        problem = within(structure.blocks, problem)
    infeasible = any_fault(impossible) | progress.infeasible

    dual = differentiable(problem.floored(), progress.dual, options.diff, for_plan=True)
    logs = _log_scalings(problem, dual, structure.blocks)
    if symmetric:
        logs = ((logs[0] + logs[1]) / 2,) * 2
    error, goal = judge_scaling(cost, a, b, logs, goal, may_loosen=is_missing(options.tol))
    status = first_status(
        (infeasible, Status.INFEASIBLE),
        (structure.vanishing.any(), Status.NO_TOTAL_SUPPORT),
        (error <= goal, Status.CONVERGED),
        (progress.converged, Status.PRECISION_LIMIT),
        otherwise=progress.status,
        faults=faults,
    )
    least_error = jnp.where(any_fault(impossible), jnp.inf, 2 * structure.unplaced * total)
    logs = poison(logs, wrong | infeasible)
    (row, log_row), (col, log_col) = (
        _published(*side, wrong) for side in ((logs[0], a, rows), (logs[1], b, cols))
    )
    history = progress.history
    scaling = Scaling(
        status=status,
        steps=progress.steps,
        _faults=faults,
        row=row,
        col=col,
        log_row=log_row,
        log_col=log_col,
        error=poison(jnp.where(infeasible, least_error, error), wrong),
        tol=goal,
        history=history and history._replace(error=history.error * total),
        _structure=structure,
        _pairs=(cost.rows, cost.cols) if isinstance(cost, Sparse) else None,
    )
    return scaling, unsettled


def _log_scalings(problem: Problem, dual: Dual, blocks: Array) -> Pair:
    """The logarithms, 0 for removed lines, with equal means for the two sides of each block."""
    weights = jnp.concatenate(problem.weights)
    n, lines, live = len(dual.f), len(weights), weights > 0
    sign = jnp.where(indices(lines) < n, 1, -1).astype(dual.f.dtype)
    small = jnp.concatenate([dual.s, dual.t]) + jnp.log(jnp.where(live, weights, 1))
    absorbed = jnp.concatenate([dual.f, dual.g])
    # Each side weighs 1/2 in its block, however many lines it has.
    half = 2 * blocks + (sign < 0)
    share = live / jnp.maximum(2 * jax.ops.segment_sum(live * sign**2, half, 2 * lines)[half], 1)
    shift = jax.ops.segment_sum(share * sign * (absorbed + small), blocks, lines)[blocks]
    logs = jnp.where(live, (absorbed - sign * shift) + small, 0)
    return logs[:n], logs[n:]


def _published(logs: Array, sums: Array, asked: Array | None, wrong: Array) -> Pair:
    """A side's scalings and their logarithms, with the values that mark removed lines."""
    padding = False if asked is None else (asked == 0) & ~wrong
    marks = jnp.where(padding, -jnp.inf, jnp.full_like(logs, jnp.nan))
    live = (sums > 0) | wrong
    return jnp.where(live, jnp.exp(logs), jnp.exp(marks)), jnp.where(live, logs, marks)
