"""Blurred plans between large clouds, started and corrected by the plan between merged points.

A sweep takes the rough part out of an error and the merged problem the smooth part, so a step costs
one pass over the pairs and gains about a digit.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import UNROLLED_DIMENSIONS, take
from jaxot.core.checks import Maybe, given_or, is_given
from jaxot.core.numerics import in_blocks, matmul, reciprocal
from jaxot.core.sharding import is_on_mesh
from jaxot.core.trees import State, repeat
from jaxot.core.xla import when
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.metrics import is_builtin
from jaxot.engine.attempts import Task
from jaxot.engine.driver import Progress, fitted_kernel, stage
from jaxot.engine.gauge import usable_start
from jaxot.engine.kernel import Kernel, Problem, Scaled
from jaxot.engine.linear import MAX_CG, Hessian, conjugate_gradient
from jaxot.engine.marginals import Marginal
from jaxot.engine.options import Options
from jaxot.engine.symmetric import balance_self, with_both
from jaxot.spatial.kdtree import kd_order

_CELLS = 1536  # The most merged points a side: their matrix stays in the cache.
_SMALLEST_CELL = 8  # Points: the tree cuts no further.
_WIDEST_CELL = 1.5  # The mean cost from a point to its cell's centre, in epsilons, that still pays.
_COARSE_TOL = 1e-3  # Of the merged problem and its systems: well under the error of merging.
_LONGEST_MOVE = 4.0  # Of a correction, in epsilons: beyond it mass is far from linear.
_STEPS_A_STAGE = 8  # A stage that has not gained a digit by then hands over to Newton's steps.
_MAX_STAGES = 20  # A backstop.


def solve_from_merged(
    task: Task, problem: Problem, tol: Array, max_steps: Array, proof_tol: Array | None = None
) -> tuple[Progress, Array]:
    """`task.solve`, which takes over from wherever two levels end short of `tol`."""
    if not _suits(problem, task.options):
        return task.solve(problem, tol, max_steps, proof_tol)
    coarse, is_fine_enough = _merged_problem(problem)
    start = task.start(problem).progress

    def by_two_levels() -> Progress:
        cold = jnp.zeros_like(coarse.cols.weights)
        merged = Task(Options(), task.spread, cold, None, False, False, task.effort)
        end = merged.solve(
            coarse.on(coarse.cost.stored()), jnp.full_like(tol, _COARSE_TOL), max_steps
        )
        levels = _Levels.of(problem, coarse, end[0])
        g = levels.potential
        if task.init is not None:
            g = usable_start(given_or(task.init, g), g, problem.cols, task.spread + problem.epsilon)

        def advance(state: State) -> State:
            limit = jnp.minimum(state.at.steps + _STEPS_A_STAGE, max_steps)
            at = stage(problem, state.at, tol, limit, levels.step)
            return State(at=at, more=at.unfinished & (at.error < state.at.error / 10))

        first = start._replace(dual=start.dual._replace(g=g))
        return repeat(advance, _MAX_STAGES, at=first, more=True).at

    reached = when(is_fine_enough, by_two_levels, start)
    init = Maybe(reached.dual.potentials(problem.epsilon)[1], is_fine_enough | is_given(task.init))
    return when(
        ~reached.converged,
        lambda: task._replace(init=init).solve(problem, tol, max_steps),
        (reached, jnp.array(False)),
    )


def balance_self_from_merged(
    problem: Problem, options: Options, start: Progress, tol: Array, max_steps: Array, init: Any
) -> Progress:
    """`balance_self`, likewise."""
    if not _suits(problem, options):
        return balance_self(problem, start, tol, max_steps, init)
    problem = lax.stop_gradient(problem)
    coarse, is_fine_enough = _merged_problem(problem, is_self=True)
    cold, loose = Progress.at(coarse, jnp.zeros_like(coarse.cols.weights)), _COARSE_TOL
    end = balance_self(coarse.on(coarse.cost.stored()), cold, loose, max_steps * is_fine_enough)
    levels = _Levels.of(problem, coarse, end)
    init, limit = given_or(init, levels.potential), jnp.minimum(max_steps, _STEPS_A_STAGE)

    def by_two_levels() -> Progress:
        return balance_self(problem, start, tol, limit, init, levels.symmetric_step)

    reached = when(is_fine_enough, by_two_levels, start)
    init = jnp.where(is_fine_enough, problem.epsilon * reached.dual.s, given_or(init, 0))
    return when(
        ~reached.converged, lambda: balance_self(problem, start, tol, max_steps, init), reached
    )


def _suits(problem: Problem, options: Options) -> bool:
    cost = problem.cost
    if type(cost) is not Blockwise or cost.is_storable or not is_builtin(cost.metric):
        return False
    is_low = cost.x.shape[1] <= UNROLLED_DIMENSIONS  # Else cells are as wide as the cloud.
    is_tuned = options.method == "auto" and problem.rows.is_separable
    return is_low and is_tuned and min(cost.shape) > _CELLS and not is_on_mesh(cost)


class _Levels(NamedTuple):
    coarse: Hessian
    """Of the merged problem, with its rows as the columns."""
    between: Hessian
    """Of the plan from the real columns to the merged rows."""
    potential: Array
    """That of the real columns in this plan."""

    @classmethod
    def of(cls, fine: Any, coarse: Any, end: Progress) -> "_Levels":
        def fitted(problem: Problem) -> tuple[Hessian, Array]:
            dual = problem.absorb(end.dual.f, end.dual.s)
            kernel, at = fitted_kernel(problem, dual)
            return Hessian.at(kernel, at), dual.f + problem.epsilon * at.s

        cost = Blockwise(fine.cost.y, coarse.cost.x, fine.cost.metric)
        between = fitted(Problem(cost, fine.cols, coarse.rows, fine.epsilon))
        return cls(fitted(coarse.T.on(coarse.T.cost.stored()))[0], *between)

    def _interpolated(self, change: Array) -> Array:
        return self.between.plan_dot(change) * reciprocal(self.between.row_diagonal)

    def step(self, kernel: Kernel, at: Scaled, tol: Array, first: Array) -> tuple[Scaled, Array]:
        sweep = kernel.fitted_cols(at) - at.t
        pull = self.between.plan_tdot(sweep.clip(-_LONGEST_MOVE, _LONGEST_MOVE))
        change = self._interpolated(self.coarse.bounded_step(pull, _LONGEST_MOVE, _COARSE_TOL))
        return kernel.with_fitted_rows(at.t + sweep + change), jnp.ones_like(at.error)

    def symmetric_step(
        self, kernel: Kernel, at: Scaled, tol: Array, first: Array
    ) -> tuple[Scaled, Array]:
        sweep = (kernel.fitted_cols(at) - at.t).clip(-_LONGEST_MOVE, _LONGEST_MOVE)
        pull, diagonal = self.between.plan_tdot(sweep), self.coarse.col_diagonal
        change = conjugate_gradient(
            lambda x: diagonal * x + self.coarse.plan_dot(x), diagonal, pull, _COARSE_TOL, MAX_CG
        )
        return with_both(kernel, at.t + sweep - self._interpolated(change)), jnp.ones_like(at.error)


def _merged_problem(problem: Any, is_self: bool = False) -> tuple[Problem, Array]:
    """The problem between the cells of both trees, and whether those lie within the blur."""
    cost = problem.cost
    x, rows, width = of_rows = _cells(cost.x, problem.rows, cost.metric)
    y, cols, height = of_rows if is_self else _cells(cost.y, problem.cols, cost.metric)
    is_fine_enough = jnp.sqrt(width) * jnp.sqrt(height) < _WIDEST_CELL * problem.epsilon
    return Problem(Blockwise(x, y, cost.metric), rows, cols, problem.epsilon), is_fine_enough


def _cells(points: Array, side: Marginal, metric: Any) -> tuple[Array, Marginal, Array]:
    """Their centres, their marginal, and the mean cost from a point to its centre."""
    size = max(_SMALLEST_CELL, 1 << ((len(points) - 1) // _CELLS).bit_length())
    order = kd_order(points, side.live)
    weights, cells = (
        in_blocks(take(side.weights, order), size, 0),
        in_blocks(take(points, order), size),
    )
    shares = weights * reciprocal(weights.sum(1, keepdims=True))

    def mean(values: Array) -> Array:
        return jnp.sum(shares * in_blocks(take(values, order), size), 1)

    centres = cells[:, 0] + matmul(shares[:, None], cells - cells[:, :1])[:, 0]
    merged = jax.tree.map(lambda leaf: mean(leaf) if jnp.ndim(leaf) else leaf, side)
    width = jnp.sum(weights * metric(cells, centres[:, None])) / weights.sum()
    return centres, dataclasses.replace(merged, weights=weights.sum(1)), width
