"""Warm starts for large problems: the path on merged points, handed down to the real ones."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import in_blocks, indices, reciprocal
from jaxot.core.xla import opaque, take
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Sparse
from jaxot.costs.metrics import is_builtin
from jaxot.costs.spread import spread_and_offsets
from jaxot.engine.driver import Progress
from jaxot.engine.kernel import Dual, Problem
from jaxot.engine.marginals import Marginal
from jaxot.engine.path import Path, Run, walk
from jaxot.engine.support import Support, best_for_rows, on_moving_support
from jaxot.spatial.kdtree import kd_order

SUPPORT = 10
"""The pairs a point on which solvers that go sparse by themselves work."""

_DENSE_ENTRIES = 2**21
_MERGED = 8
_BLURRED = 5
_MULTILEVEL_POINTS = 20_000
_HANDOVER_SHARPNESS = 0.2
_STEPS_A_LEVEL = 40
_SPARSE_GROWTH = 2.0


class Start(NamedTuple):
    """A column potential, and the path on which to go on from it."""

    progress: Progress
    path: Path


def is_large(cost: Any) -> bool:
    """Whether a moving support is faster than all pairs."""
    n, m = cost.shape
    return not isinstance(cost, Sparse) and n * m > _DENSE_ENTRIES and min(n, m) > 4 * SUPPORT


def sort_points(cost: Blockwise) -> tuple[Blockwise, Array, Array]:
    """Both clouds in k-d order, in which runs of points merge well and gathers hit the cache."""
    row_order, col_order = kd_order(cost.x), kd_order(cost.y)
    return _in_order(cost, take(cost.x, row_order), take(cost.y, col_order)), row_order, col_order


def sort_problem(problem: Problem) -> tuple[Problem, Array, Array]:
    """A problem with its points in k-d order if they are many, and the orders used."""
    cost = problem.cost
    if not (isinstance(cost, Blockwise) and is_large(cost)):
        n, m = cost.shape
        return problem, indices(n), indices(m)
    cost, row_order, col_order = sort_points(cost)
    rows = dataclasses.replace(problem.rows, weights=problem.rows.weights[row_order])
    cols = dataclasses.replace(problem.cols, weights=problem.cols.weights[col_order])
    return Problem(cost, rows, cols, problem.epsilon), row_order, col_order


def unsorted(values: Array, order: Array) -> Array:
    """Put values of sorted points back in the caller's order."""
    return values.at[order].set(values)


def _in_order(cost: Blockwise, x: Array, y: Array) -> Blockwise:
    orders = (
        opaque(indices(len(x))),
        opaque(indices(len(y))),
    )
    return dataclasses.replace(cost, x=x, y=y, orders=orders)


def cold_start(problem: Problem) -> Start:
    """The top of the central path."""
    spread, offsets = spread_and_offsets(problem.cost, problem.rows.weights, problem.cols.weights)
    g = offsets if problem.cols.exact else problem.cols.cap(jnp.zeros_like(offsets))
    resolved = 8 * jnp.finfo(g.dtype).eps * jnp.abs(g).max()
    return Start(Progress.at(problem, g), Path(jnp.maximum(spread / 4, resolved)))


def sparse_start(problem: Problem, max_steps: Array) -> Start:
    """A point on the path from which a moving support can take over. Points must be sorted."""
    cost = problem.cost
    n, m = cost.shape
    if isinstance(cost, Blockwise) and is_large(cost):
        x, rows = _merged(cost, cost.x, problem.rows, n * _MERGED >= m)
        y, cols = _merged(cost, cost.y, problem.cols, m * _MERGED >= n)
        coarse = Problem(_in_order(cost, x, y), rows, cols, problem.epsilon)
    else:
        coarse = problem
    sparse = coarse is not problem and is_large(coarse.cost)
    progress, path = sharpened(coarse, _HANDOVER_SHARPNESS, max_steps, sparse)
    assert path.first is not None
    f, g = progress.dual.potentials(path.first)
    if coarse is not problem:
        assert isinstance(cost, Blockwise)
        between = Problem(_in_order(cost, x, cost.y), rows, problem.cols, path.first)
        g = best_for_rows(between.T, f, SUPPORT, sampled=True).potential
    return Start(Progress.at(problem, g)._replace(steps=progress.steps), path)


def _merged(
    cost: Blockwise, points: Array, marginal: Marginal, merge: bool
) -> tuple[Array, Marginal]:
    if not merge:
        return points, marginal
    cells, weights = in_blocks(points, _MERGED), in_blocks(marginal.weights, _MERGED, 0)
    totals = weights.sum(1)
    # Only a built-in metric is sure to make sense at a mean of points.
    heaviest = cells[jnp.arange(len(cells)), weights.argmax(1)]
    if is_builtin(cost.metric):
        shares = weights * reciprocal(totals)[:, None]
        heaviest += jnp.sum(shares[:, :, None] * (cells - heaviest[:, None]), axis=1)
    return heaviest, dataclasses.replace(marginal, weights=totals)


def sharpness(problem: Problem, dual: Dual) -> Array:
    """About 1 over the number of pairs among which a point's mass is split."""
    kernel = problem.kernel(dual, jnp.float32)
    # The mean share, by mass, that a pair carries of the lighter of its row and its column.
    u, v = kernel.rows.scaling(dual.s), kernel.cols.scaling(dual.t)
    row = u, u * jnp.sqrt(reciprocal(kernel.rows.weights))
    col = v * jnp.sqrt(reciprocal(kernel.cols.weights)), v
    filled = kernel.matrix.map(
        lambda entry, u, v: (entry * jnp.maximum(u[0] * v[0], u[1] * v[1])) ** 2,
        *jax.tree.map(lambda side: side.astype(jnp.float32), (row, col)),
    )
    return filled.sum(1).sum() * reciprocal(kernel.rows.demand(dual.s).sum())


def sharpened(problem: Problem, goal: float, max_steps: Array, sparse: bool) -> Start:
    """Follow the path until the plan is as sharp as `goal`, or down to the problem's epsilon."""
    start = sparse_start(problem, max_steps) if sparse else cold_start(problem)
    n, m = problem.cost.shape
    finest = start.path.start * max(1 / (n * m), 32 * float(jnp.finfo(problem.cost.dtype).eps))
    problem = problem.at_epsilon(jnp.maximum(problem.epsilon, finest))

    support = Support.empty(problem.cost, SUPPORT) if sparse else None
    if not sparse:
        problem = dataclasses.replace(problem, cost=problem.cost.stored_if_small())

    def visit(
        run: Run, here: Problem, progress: Progress, memo: tuple[Support | None, Array]
    ) -> tuple[Progress, Any, Array]:
        support, since = memo
        run = functools.partial(run, multilevel=min(n, m) > _MULTILEVEL_POINTS)
        if support is None:
            progress = run(here, progress)
        else:
            progress, support = on_moving_support(run, here, progress, support, SUPPORT)
            here = support.restrict(here)
        worth_a_look = progress.converged & (here.epsilon * _BLURRED < start.path.start)
        sharp = lax.cond(
            worth_a_look, lambda: sharpness(here, progress.dual) >= goal, lambda: False
        )
        stuck = ~progress.converged & (progress.steps - since > _STEPS_A_LEVEL)
        since = jnp.where(progress.converged, progress.steps, since)
        return progress, (support, since), sharp | stuck

    memo = support, start.progress.steps
    progress, _, epsilon = walk(
        problem, start.progress, 1e-4, max_steps, start.path, visit, memo, dtype=jnp.float32
    )
    return Start(progress, Path(start.path.start, _SPARSE_GROWTH, warm=True, first=epsilon))
