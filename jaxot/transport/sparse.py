"""Entropic transport on a support of about k pairs a point, with a bound on what that drops."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.pairs import Pairs, is_repeat
from jaxot.core.status import Status
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Sparse
from jaxot.engine.driver import Progress
from jaxot.engine.kernel import Dual, Problem
from jaxot.engine.marginals import Relaxed
from jaxot.engine.multiscale import is_large, sort_problem, sparse_start, unsorted
from jaxot.engine.options import STEPS, PathOptions
from jaxot.engine.path import Path, Run, follow, walk, with_infeasibility
from jaxot.engine.support import Support, best_pairs, on_moving_support, union, weighted
from jaxot.transport.total_support import with_total_support

_UPDATES = 3
_LEEWAY = 0.1
_APPROACH_TOL = 1e-3
_APPROACH_STEPS = 300
_EXACT_TAIL = 2**32


class Sparsity(NamedTuple):
    """How a support is chosen: `k` pairs a line, within `threshold`, up to `updates` times."""

    k: int
    threshold: Array | None
    updates: Array | int | None


def solve_sparse(
    problem: Problem,
    progress: Progress,
    tol: Array,
    max_steps: Array,
    path: Path,
    controls: PathOptions,
    sparsity: Sparsity,
    may_be_infeasible: bool,
) -> tuple[Sparse, Progress, Array]:
    """The last support, the solution on it, and the dropped mass. It has no derivative."""
    fixed, row_order, col_order = sort_problem(problem)
    g, steps = lax.stop_gradient(progress.dual.g)[col_order], progress.steps
    cold = not path.warm and controls.start_epsilon is None
    if cold and isinstance(fixed.cost, Blockwise) and is_large(fixed.cost):
        start = sparse_start(fixed, max_steps)
        g, steps, path = start.progress.dual.g, start.progress.steps, controls.path(start.path)
    progress = Progress.at(fixed, g, controls.history)._replace(steps=steps)
    support, progress, dropped = _solve(
        fixed, progress, tol, max_steps, path, controls, sparsity, may_be_infeasible
    )
    support = Sparse(
        row_order[support.rows], col_order[support.cols], support.values, support.shape
    )
    dual = Dual(*map(unsorted, progress.dual, (row_order, col_order) * 2))
    return support, progress._replace(dual=dual), dropped


def _solve(
    problem: Problem,
    progress: Progress,
    tol: Array,
    max_steps: Array,
    path: Path,
    controls: PathOptions,
    sparsity: Sparsity,
    may_be_infeasible: bool,
) -> tuple[Sparse, Progress, Array]:
    cost, (n, m), step = problem.cost, problem.cost.shape, STEPS[controls.method]
    assert not isinstance(cost, Sparse)
    k = min(sparsity.k, max(n, m))

    def visit(
        run: Run, here: Problem, progress: Progress, support: Any
    ) -> tuple[Progress, Any, Array]:
        after, support = on_moving_support(run, here, progress, support, max(k, 4))
        after = with_infeasibility(here, progress, after, tol) if may_be_infeasible else after
        return after, support, after.status == Status.INFEASIBLE.value

    budget = (
        max_steps // 2 if controls.method == "sk" else jnp.minimum(max_steps // 2, _APPROACH_STEPS)
    )
    loose = jnp.maximum(tol, _APPROACH_TOL)
    progress, sampled, _ = walk(
        problem, progress, loose, budget, path, visit, Support.empty(cost, max(k, 4)), step=step
    )
    infeasible = progress.status == Status.INFEASIBLE.value
    max_steps = jnp.where(infeasible, 0, max_steps)
    capacity = min(n * m, (2 * k + 4) * (n + m))
    last = path._replace(warm=True, first=None)
    updates = _UPDATES if sparsity.updates is None else sparsity.updates
    State = tuple[Array, Sparse, Progress, Array, list[Pairs]]

    def surveyed(support: Sparse, dual: Dual) -> tuple[Array, list[Pairs]]:
        dropped, pairs = _survey(problem, support, dual, k, sparsity.threshold)
        if isinstance(problem.rows, Relaxed):
            return dropped, [pairs]
        plan = dataclasses.replace(problem, cost=support).plan(dual)
        assert isinstance(plan, Sparse)
        return dropped, with_total_support(pairs, plan, problem.rows.weights, problem.cols.weights)

    def update(state: State) -> State:
        count, _, progress, _, groups = state
        support = union(cost, groups, capacity)[0]
        restricted = dataclasses.replace(problem, cost=support)
        progress = follow(restricted, progress, tol, max_steps, last, step)
        return count + 1, support, progress, *surveyed(support, progress.dual)

    def wanting(state: State) -> Array:
        count, _, progress, dropped, _ = state
        more = (count < updates) & (progress.steps < max_steps)
        return (count == 0) | (more & ~(progress.error + 2 * dropped <= tol))

    unused = union(cost, [(sampled.cost.rows, sampled.cost.cols, sampled.carrying)], capacity)[0]
    start = jnp.int32(0), unused, progress, *surveyed(sampled.cost, progress.dual)
    support, progress, dropped = lax.while_loop(wanting, update, start)[1:4]
    status = jnp.where(infeasible, Status.INFEASIBLE.value, progress.status)
    return support, progress._replace(status=status), dropped


def _survey(
    problem: Problem, support: Sparse, dual: Dual, k: int, threshold: Array | None
) -> tuple[Array, Pairs]:
    """A bound on the share of mass that `dual` puts outside `support`, and the pairs to use next.

    The best pairs that are missing count exactly. All others lie past the cutoffs of both lines.
    """
    cost, epsilon, (n, m) = problem.cost, problem.epsilon, problem.cost.shape
    assert not isinstance(cost, Sparse)
    f, g = dual.potentials(epsilon)
    pairs, by_rows, by_cols = best_pairs(problem, g, k, sampled=False, f=f)
    rows, cols, listed = (part.ravel() for part in pairs)
    costs = cost.at(rows, cols)
    in_use = support.rows, support.cols, support.values < jnp.inf
    both = (jnp.concatenate(part) for part in zip(in_use, (rows, cols, listed), strict=True))
    missing = listed & ~is_repeat(*both)[len(support.rows) :]
    row = weighted(f, problem.rows.weights, epsilon), by_rows.cutoff
    col = weighted(g, problem.cols.weights, epsilon), by_cols.cutoff
    near = jnp.where(missing, jnp.exp((row[0][rows] + col[0][cols] - costs) / epsilon), 0).sum()

    # The search orders near ties loosely, so both cutoffs are relaxed a little.
    row_top, col_top = (
        jnp.where(side[0] > -jnp.inf, side[0] - side[1], -jnp.inf) + _LEEWAY * epsilon
        for side in (row, col)
    )
    if n * m <= _EXACT_TAIL:

        def tail(cost: Array, row: Any, col: Any) -> Array:
            exponent = row[0] + col[0] - cost
            return jnp.where(
                exponent <= jnp.minimum(row[1], col[1]), jnp.exp(exponent / epsilon), 0
            )

        far = cost.map(tail, (row[0], row_top), (col[0], col_top)).sum(1).sum()
    else:
        far = jnp.minimum(
            m * jnp.exp(row_top / epsilon).sum(), n * jnp.exp(col_top / epsilon).sum()
        )
    if threshold is not None:
        listed &= costs - f[rows] - g[cols] <= threshold
    moved = problem.rows.share(problem.rows.around(dual.f, epsilon).demand(dual.s))
    return (near + far) / (moved * problem.rows.weights.sum()), (rows, cols, listed)
