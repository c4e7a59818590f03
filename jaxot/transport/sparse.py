"""Entropic transport on a support of about k pairs a point, with a bound on what that drops."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxot.core.arrays import sums
from jaxot.core.checks import given_or, is_missing
from jaxot.core.pairs import Pairs, is_repeat
from jaxot.core.trees import State, blank, repeat
from jaxot.core.xla import when
from jaxot.costs.forms import Sparse
from jaxot.engine.attempts import Task, follow
from jaxot.engine.driver import History, Progress
from jaxot.engine.kernel import Dual, Problem
from jaxot.engine.multiscale import sparse_start
from jaxot.engine.order import Order, has_many_points
from jaxot.engine.path import Start
from jaxot.engine.support import Support, best_pairs, union, weighted
from jaxot.transport.total_support import with_total_support

_UPDATES = 3  # The default for rebuilding the support at the last epsilon. Not tuned.
_LEEWAY = 0.1  # In epsilons, on the cutoffs, since the search orders near ties loosely.
_APPROACH_TOL = 1e-3  # Of the path on sampled pairs, which only picks the support. Not tuned.
_APPROACH_STEPS = 300  # Of that path: five times the 64 that it takes to 1e-5 of the mean cost.
_EXACT_TAIL = 2**32  # Up to this many pairs one pass over all is cheap beside the solve.


def capacity(n: int, m: int, k: int) -> int:
    """The slots of a total support for `k` pairs a line."""
    return min(n * m, (2 * k + 4) * (n + m))


def solve_sparse(
    task: Task, problem: Problem, tol: Array, max_steps: Array, proof_tol: Array | None
) -> tuple[Progress, Sparse, Array]:
    """The solution on the last support, that support, and the dropped mass."""
    order, options, (n, m) = Order.of(problem.cost), task.options, problem.cost.shape
    progress, path = task.start(problem)
    problem, g = order.problem(problem), order.sorted(None, progress.dual.g)[1]
    start = Start(Progress.at(problem, g), path).typed(g.dtype)
    if has_many_points(problem.cost):
        cold = is_missing(task.init) & is_missing(options.start_epsilon)
        start = when(cold, lambda: sparse_start(problem, max_steps).typed(g.dtype), start)
    history, path = History.empty(options.history, g.dtype), options.path(start.path)
    start = Start(start.progress._replace(history=history), path)

    k = min(options.support or 0, max(n, m))
    budget = max_steps // 2
    budget = budget if options.method == "sk" else jnp.minimum(budget, _APPROACH_STEPS)
    loose, empty = jnp.maximum(tol, _APPROACH_TOL), Support.empty(problem.cost, max(k, 4))
    near = follow(problem, start, loose, budget, options.stage, support=empty, proof_tol=proof_tol)
    max_steps, slots = max_steps * ~near.progress.infeasible, capacity(n, m, k)

    def surveyed(support: Sparse, progress: Progress) -> State:
        dropped, pairs = _survey(problem, support, progress.dual, k, options.support_threshold)
        groups = [pairs]
        if problem.is_balanced:
            plan = support.holding(problem.on(support).plan(progress.dual).stored().values)
            groups = with_total_support(pairs, plan, *problem.weights)
        more = (progress.steps < max_steps) & ~(progress.error + 2 * dropped <= tol)
        return State(support=support, progress=progress, dropped=dropped, groups=groups, more=more)

    def update(state: State) -> State:
        support = union(problem.cost, state.groups, slots)[0]
        end = follow(
            problem.on(support), Start(state.progress, last), tol, max_steps, options.stage
        )
        return surveyed(support, end.progress)

    assert near.support is not None
    first, last = surveyed(near.support.cost, near.progress), path._replace(first=0.0)
    first.support, first.more = blank(lambda: union(problem.cost, first.groups, slots)[0]), True
    updates = given_or(options.support_updates, _UPDATES)
    end = repeat(update, jnp.maximum(updates, 1), **vars(first))
    f, g, s, t = end.progress.dual
    (f, s), (g, t) = order.restored((f, s), (g, t))
    progress = end.progress._replace(dual=Dual(f, g, s, t)).infeasible_if(near.progress.infeasible)
    return progress, order.pairs(end.support), end.dropped


def _survey(
    problem: Problem, support: Sparse, dual: Dual, k: int, threshold: Any
) -> tuple[Array, Pairs]:
    """A bound on the share of mass that `dual` puts outside `support`, and the pairs to use next.

    The best pairs that are missing count exactly. All others lie past the cutoffs of both lines.
    """
    cost, epsilon, (n, m) = problem.cost, problem.epsilon, problem.cost.shape
    f, g = dual.potentials(epsilon)
    pairs, by_rows, by_cols = best_pairs(problem, g, k, sampled=False, f=f)
    rows, cols, listed = (part.ravel() for part in pairs)
    costs = cost.at(rows, cols)
    in_use = support.rows, support.cols, support.values < jnp.inf
    both = (jnp.concatenate(part) for part in zip(in_use, (rows, cols, listed), strict=True))
    missing = listed & ~is_repeat(*both)[len(support.rows) :]
    row, col = weighted(f, problem.rows, epsilon), weighted(g, problem.cols, epsilon)
    near = jnp.where(missing, jnp.exp((row[rows] + col[cols] - costs) / epsilon), 0).sum()

    def top(side: Array, cutoff: Array) -> Array:
        """The highest exponent of a pair that its line left out."""
        return jnp.where(side > -jnp.inf, side - cutoff, -jnp.inf) + _LEEWAY * epsilon

    def tail(cost: Array, row: tuple[Array, Array], col: tuple[Array, Array]) -> Array:
        exponent, highest = row[0] + col[0] - cost, jnp.minimum(row[1], col[1])
        return jnp.where(exponent <= highest, jnp.exp(exponent / epsilon), 0)

    tops = top(row, by_rows.cutoff), top(col, by_cols.cutoff)
    if n * m <= _EXACT_TAIL:
        far = cost.map(tail, (row, tops[0]), (col, tops[1])).sum(1).sum()
    else:
        far = sums(m * jnp.exp(tops[0] / epsilon), n * jnp.exp(tops[1] / epsilon)).min()
    if threshold is not None:
        listed &= costs - f[rows] - g[cols] <= given_or(threshold, jnp.inf)
    moved = problem.rows.share(problem.rows.around(dual.f, epsilon).demand(dual.s))
    return (near + far) / (moved * problem.rows.weights.sum()), (rows, cols, listed)
