"""Blurred plans between large clouds, started and corrected by the plan between merged points.

A sweep takes the rough part out of an error and the merged problem the smooth part, so each pass
over the pairs gains about a digit.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import UNROLLED_DIMENSIONS, take
from jaxot.core.checks import Maybe, given_or, is_given
from jaxot.core.numerics import in_blocks, matmul, reciprocal, roundoff
from jaxot.core.sharding import is_on_mesh
from jaxot.core.trees import State, repeat
from jaxot.core.xla import when
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.metrics import is_builtin
from jaxot.engine.acceleration import Memory
from jaxot.engine.attempts import Task
from jaxot.engine.driver import Progress, stage
from jaxot.engine.gauge import usable_start
from jaxot.engine.kernel import Dual, Kernel, Problem, Scaled
from jaxot.engine.linear import MAX_CG, Hessian, conjugate_gradient
from jaxot.engine.marginals import NOISE, Marginal
from jaxot.engine.options import Options
from jaxot.engine.symmetric import AVERAGING, balance_self, to_fitted, with_both
from jaxot.spatial.kdtree import kd_order

_CELLS = 1536  # The most merged points a side. Twice as many save a step, and cost one.
_SMALLEST_CELL = 8  # Points: the tree cuts no further.
_WIDEST_CELL = 1.5  # The mean cost from a point to its cell's centre, in epsilons, that still pays.
_COARSE_TOL = 1e-2  # Of the merged problem and its systems: under the error of merging.
_LONGEST_MOVE = 4.0  # Of a correction, in epsilons: beyond it mass is far from linear.
_DOUBT = 0.03  # Damping, in cells' widths: without it, links that they miss stall a real scan.
_PASSES = 16  # Of a step. One that gains no digit hands over to the usual steps.
_MAX_STAGES = 20  # A backstop.


def solve_from_merged(
    task: Task, problem: Problem, tol: Array, max_steps: Array, proof_tol: Array | None = None
) -> tuple[Progress, Array]:
    """`task.solve`, which takes over from wherever two levels end short of `tol`."""
    if not _suits(problem, task.options):
        return task.solve(problem, tol, max_steps, proof_tol)
    cost: Any = problem.cost
    rows = _Cells.of(cost.x, problem.rows, cost.metric)
    cols = _Cells.of(cost.y, problem.cols, cost.metric)
    start, pays = task.start(problem).progress, rows.pay(cols, problem.epsilon)

    def by_two_levels() -> Progress:
        coarse, cold = rows.to(cols, problem), jnp.zeros_like(cols.side.weights)
        merged = Task(Options(), task.spread, cold, None, False, False, task.effort)
        end = merged.solve(coarse, jnp.full_like(tol, _COARSE_TOL / 10), max_steps)[0]
        levels = _Levels.of(problem, rows, coarse, end)
        g = levels.potential
        if task.init is not None:
            g = usable_start(given_or(task.init, g), g, problem.cols, task.spread + problem.epsilon)

        def advance(state: State) -> State:
            limit = jnp.minimum(state.at.steps + 1, max_steps)
            at = stage(problem, state.at, tol, limit, levels.step)
            return State(at=at, more=at.unfinished & (at.error < state.at.error / 10))

        first = start._replace(dual=start.dual._replace(g=g))
        return repeat(advance, _MAX_STAGES, at=first, more=True).at

    reached = when(pays, by_two_levels, start)
    init = Maybe(reached.dual.potentials(problem.epsilon)[1], pays | is_given(task.init))
    onward = task._replace(init=init)
    done = reached, jnp.array(False)
    return when(~reached.converged, lambda: onward.solve(problem, tol, max_steps), done)


def balance_self_from_merged(
    problem: Any, options: Options, start: Progress, tol: Array, max_steps: Array, init: Any
) -> Progress:
    """`balance_self`, likewise."""
    if not _suits(problem, options):
        return balance_self(problem, start, tol, max_steps, init)
    problem, init, tol = lax.stop_gradient((problem, init, tol))
    cells = _Cells.of(problem.cost.x, problem.rows, problem.cost.metric)
    coarse, epsilon = cells.to(cells, problem), problem.epsilon
    cold = Progress.at(coarse, jnp.zeros_like(cells.side.weights))
    levels = _Levels.of(
        problem, cells, coarse, balance_self(coarse, cold, _COARSE_TOL / 10, max_steps)
    )
    # A far point meets itself before any centre: `1 = exp(s - merged) + weight exp(2 s)`.
    merged, logs = levels.potential / epsilon, jnp.log(problem.rows.weights)
    s = jnp.log(2) - jnp.logaddexp(-merged, jnp.logaddexp(-2 * merged, jnp.log(4) + logs) / 2)

    def attempt(state: State) -> State:
        """Plain steps, which always converge, take over from corrected ones."""
        is_first = state.count == 0
        limit = jnp.where(is_first, jnp.minimum(max_steps, 1), max_steps)
        step = functools.partial(levels.symmetric_step, is_first)
        at = balance_self(problem, state.at, tol, limit, state.potential, step)
        return State(at=at, potential=epsilon * at.dual.s, more=~at.converged)

    first = jnp.minimum(given_or(init, epsilon * s), -epsilon / 2 * logs)
    return repeat(attempt, 2, at=start, potential=first, more=True).at


def _suits(problem: Problem, options: Options) -> bool:
    cost = problem.cost
    if type(cost) is not Blockwise or cost.is_storable or not is_builtin(cost.metric):
        return False
    is_low = cost.x.shape[1] <= UNROLLED_DIMENSIONS  # Else cells are as wide as the cloud.
    is_tuned = options.method == "auto" and problem.rows.is_separable
    return is_low and is_tuned and min(cost.shape) > _CELLS and not is_on_mesh(cost)


class _Cells(NamedTuple):
    """Runs of points in the order of their tree."""

    members: Array
    shares: Array
    """Of its cell's weight, that each member has."""
    centres: Array
    side: Marginal
    widths: Array
    """Of each cell: the mean cost from a point to its centre."""

    @classmethod
    def of(cls, points: Array, side: Marginal, metric: Any) -> "_Cells":
        size = max(_SMALLEST_CELL, 1 << ((len(points) - 1) // _CELLS).bit_length())
        order = kd_order(points, side.live)
        members, weights = in_blocks(order, size), in_blocks(take(side.weights, order), size, 0)
        shares, own = weights * reciprocal(weights.sum(1, keepdims=True)), take(points, members)
        centres = own[:, 0] + matmul(shares[:, None], own - own[:, :1])[:, 0]
        cells = cls(
            members, shares, centres, side, jnp.sum(shares * metric(own, centres[:, None]), 1)
        )
        side = jax.tree.map(lambda leaf: cells.means(leaf) if jnp.ndim(leaf) else leaf, side)
        return cells._replace(side=dataclasses.replace(side, weights=weights.sum(1)))

    def means(self, values: Array) -> Array:
        return jnp.sum(self.shares * take(values, self.members), 1)

    @property
    def width(self) -> Array:
        return jnp.average(self.widths, weights=self.side.weights)

    def pay(self, other: "_Cells", epsilon: Array) -> Array:
        """Whether both lie within the blur."""
        return jnp.sqrt(self.width) * jnp.sqrt(other.width) < _WIDEST_CELL * epsilon

    def to(self, other: "_Cells", fine: Any) -> Problem:
        cost = Blockwise(self.centres, other.centres, fine.cost.metric).stored()
        return Problem(cost, self.side, other.side, fine.epsilon)


class _Levels(NamedTuple):
    rows: _Cells
    coarse: Hessian
    """Of the merged problem, with its rows as the columns."""
    between: Hessian
    """Of the plan from the real columns to the merged rows."""
    potential: Array
    """That of the real columns in this plan."""

    @classmethod
    def of(cls, fine: Any, rows: _Cells, coarse: Problem, end: Progress) -> "_Levels":
        f, g, s, t = end.dual
        cost = Blockwise(fine.cost.y, rows.centres, fine.cost.metric)
        problem = Problem(cost, fine.cols, rows.side, fine.epsilon)
        least = fine.cols.cap(cost.c_transform(jnp.where(rows.side.live, f, -jnp.inf), 1))
        kernel = problem.kernel(Dual(least, f, least, s))
        at, merged = kernel.with_fitted_rows(s), coarse.T.kernel(Dual(g, f, t, s))
        hessians = Hessian.at(merged, merged.scaled(t, s)), Hessian.at(kernel, at)
        return cls(rows, *hessians, least + fine.epsilon * at.s)

    def _interpolated(self, change: Array) -> Array:
        return self.between.plan_dot(change) * reciprocal(self.between.row_diagonal)

    def step(self, kernel: Kernel, at: Scaled, tol: Array, first: Array) -> tuple[Scaled, Array]:
        doubt = _DOUBT * self.rows.width / kernel.rows.epsilon + NOISE * roundoff(kernel)

        def change(at: Scaled) -> Array:
            sweep = kernel.fitted_cols(at) - at.t
            pull = self.between.plan_tdot(sweep.clip(-_LONGEST_MOVE, _LONGEST_MOVE))
            damping = abs(pull) / _LONGEST_MOVE + doubt * self.coarse.col_diagonal
            smooth = self.coarse.solve_columns(pull, damping, _COARSE_TOL, MAX_CG)
            return sweep + self._interpolated(smooth)

        return _accelerated(change, kernel.with_fitted_rows, at, tol, True)

    def symmetric_step(
        self, corrected: Array, kernel: Kernel, at: Scaled, tol: Array, first: Array
    ) -> tuple[Scaled, Array]:
        # A wide cell misses how its points meet themselves, so they take plain averaged steps.
        trust = corrected * jnp.exp(-2 * (self.rows.widths / kernel.rows.epsilon) ** 2)
        trust = jnp.zeros_like(at.t).at[self.rows.members].set(trust[:, None])
        diagonal = self.coarse.col_diagonal

        def system(x: Array) -> Array:
            return diagonal * x + self.coarse.plan_dot(x)

        def change(at: Scaled) -> Array:
            sweep = to_fitted(kernel, at)
            pull = diagonal * self.rows.means(sweep.clip(-_LONGEST_MOVE, _LONGEST_MOVE))
            smooth = self._interpolated(
                conjugate_gradient(system, diagonal, pull, _COARSE_TOL, MAX_CG)
            )
            return trust * jnp.nan_to_num(sweep - smooth) + (1 - trust) * AVERAGING * sweep

        return _accelerated(change, functools.partial(with_both, kernel), at, tol, corrected)


def _accelerated(
    change: Callable[[Scaled], Array],
    point: Callable[[Array], Scaled],
    at: Scaled,
    tol: Array,
    may_leap: Array | bool,
) -> tuple[Scaled, Array]:
    """Some passes as one step. Alone they diverge where the cells misjudge a weak link."""
    shares, longest = at.col_sums / at.col_sums.sum(), jnp.ones_like(at.error)

    def advance(state: State) -> State:
        t, memory = state.at.t + change(state.at), state.memory
        memory = memory._replace(filled=may_leap * memory.filled)
        memory, leap = memory.extrapolate(state.at.t, t, lambda x: shares * x, longest)
        at = point(t + leap.clip(-_LONGEST_MOVE, _LONGEST_MOVE))
        return State(at=at, memory=memory, more=at.error > tol)

    return repeat(advance, _PASSES, at=at, memory=Memory.empty(at.t), more=True).at, longest
