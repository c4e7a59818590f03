"""Warm starts for large problems: the path on merged points, handed down to the real ones."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import UNROLLED_DIMENSIONS, sums, take
from jaxot.core.numerics import in_blocks, indices, reciprocal, roundoff
from jaxot.core.trees import State
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.metrics import is_builtin, sqeuclidean
from jaxot.costs.spread import spread_and_offsets
from jaxot.engine.attempts import follow
from jaxot.engine.driver import Progress, stage
from jaxot.engine.kernel import Dual, Problem
from jaxot.engine.marginals import Marginal
from jaxot.engine.order import SUPPORT, has_many_points, is_large, presorted
from jaxot.engine.path import Path, Position, Rule, Start
from jaxot.engine.support import Support, best_for_rows
from jaxot.spatial.selection import along_rows

_MERGED = 8  # Points of a cell: three levels of the tree, so that few levels are compiled.
_RIVAL_CELLS = 32  # That a point may join in place of its own. Not tuned.
_BLURRED = 5  # No plan is sharp before epsilon has fallen by this factor. Not tuned.
_MULTILEVEL_POINTS = 20_000  # From here the multilevel preconditioner pays. Not tuned.
_HANDOVER_SHARPNESS = 0.2  # About five pairs a point, which half a support holds.
_TIED_SHARPNESS = 0.1  # That the ties of a lattice leave. A blurred cluster has less. Not tuned.
_CLUSTERED = 3.0**-9  # Of an even cloud's last epsilon: enough for clusters 1,000 widths apart.
_STEPS_A_LEVEL = 150  # A start that needs more for one epsilon is left. Heavy tails need over 40.
_SPARSE_GROWTH = 2.0  # Of 1 / epsilon a stage: small, since a support lags behind. Not tuned.
_DENSE_GROWTH = 6.0  # The same on a large matrix, where a kernel costs more than its steps.
_START_TOL = 1e-4  # The error of a start at its last epsilon: float32's default.


def cold_start(problem: Problem) -> Start:
    """The top of the central path."""
    spread, offsets = spread_and_offsets(problem.cost, *problem.weights)
    g = problem.cols.cold(offsets)
    resolved = 8 * roundoff(g) * jnp.abs(g).max()
    return Start(Progress.at(problem, g), Path(jnp.maximum(spread / 4, resolved)))


def sparse_start(problem: Problem, max_steps: Array) -> Start:
    """A point on the path from which a moving support can take over. Points must be sorted."""
    levels = [problem]
    while has_many_points(levels[-1].cost):
        levels.append(_coarser(levels[-1]))
    progress, path = sharpened(levels[-1], _HANDOVER_SHARPNESS, max_steps, sparse=False)
    if len(levels) == 1:
        g = progress.dual.potentials(path.first)[1]
        return Start(Progress.at(problem, g)._replace(steps=progress.steps), path)
    reached = _Reached.of(Start(progress, path))
    if len(levels) > 2:
        reached = _descended(levels[:0:-1], reached, max_steps)
    return reached.handed_down(levels[1], problem)


class _Reached(NamedTuple):
    """What a level passes on: its row potential, and where it left the path."""

    f: Array
    steps: Array
    top: Array
    epsilon: Array

    @classmethod
    def of(cls, end: Start) -> "_Reached":
        progress, path = end
        return cls(progress.dual.potentials(path.first)[0], progress.steps, path.start, path.first)

    def handed_down(self, coarse: Any, fine: Any) -> Start:
        cost = presorted(fine.cost, coarse.cost.x, fine.cost.y)
        between = Problem(cost, coarse.rows, fine.cols, self.epsilon)
        g = best_for_rows(between.T, self.f[: len(cost.x)], SUPPORT, sampled=True).potential
        path = Path(self.top, _SPARSE_GROWTH, first=self.epsilon / _SPARSE_GROWTH)
        return Start(Progress.at(fine, g)._replace(steps=self.steps), path)


def _descended(levels: list[Problem], reached: _Reached, max_steps: Array) -> _Reached:
    """From the first of these ever finer levels to the last, in one loop that compiles once."""

    def descend(reached: _Reached, number: Array) -> tuple[_Reached, None]:
        coarse, fine = _chosen(levels[:-1], number), _chosen(levels[1:], number)
        start = reached.handed_down(coarse, fine)
        return _Reached.of(_until_sharp(fine, start, _HANDOVER_SHARPNESS, max_steps, True)), None

    f = jnp.pad(reached.f, (0, levels[-1].cost.shape[0] - len(reached.f)))
    return lax.scan(descend, reached._replace(f=f), indices(len(levels) - 1))[0]


def _chosen(levels: list[Any], number: Array) -> Problem:
    """One of the levels, padded to the size of the last."""
    last = levels[-1]

    def chosen(parts: tuple[Array, ...], fill: int | None) -> Array:
        return jnp.stack([in_blocks(part, len(parts[-1]), fill)[0] for part in parts])[number]

    arrays = zip(*((level.cost.x, level.cost.y, *level.weights) for level in levels), strict=True)
    x, y, a, b = map(chosen, arrays, (None, None, 0, 0))
    return last.on(presorted(last.cost, x, y)).weighted(a, b)


def sharpened(problem: Problem, goal: float, max_steps: Array, sparse: bool) -> Start:
    """Follow the path until the plan is as sharp as `goal`, or down to the problem's epsilon."""
    start = sparse_start(problem, max_steps) if sparse else cold_start(problem)
    if is_large(problem.cost) and not sparse:
        start = start._replace(path=start.path._replace(growth=_DENSE_GROWTH))
    return _until_sharp(problem, start, goal, max_steps, sparse)


def _until_sharp(
    problem: Problem, start: Start, goal: float, max_steps: Array, sparse: bool
) -> Start:
    (n, m), top = problem.cost.shape, start.path.start
    live = sums(problem.rows.live.astype(top.dtype), problem.cols.live.astype(top.dtype))
    even = top / live.prod()  # An even cloud is sharp by then, or as sharp as its ties allow.
    finest = even * (_CLUSTERED if isinstance(problem.cost, Blockwise) else 1)
    finest = jnp.maximum(finest, top * 32 * roundoff(problem.cost))  # sets the levels
    problem = problem.at_epsilon(jnp.maximum(problem.epsilon, finest))
    support = Support.empty(problem.cost, SUPPORT) if sparse else None
    problem = problem if sparse else problem.on(problem.cost.stored_if_small())
    multilevel = sparse and min(n, m) > _MULTILEVEL_POINTS
    run = functools.partial(stage, dtype=jnp.float32, multilevel=multilevel)
    rule = _UntilSharp(goal, top / _BLURRED, even)
    end = follow(problem, start, _START_TOL, max_steps, run, rule=rule, support=support)
    return Start(end.progress, Path(top, _SPARSE_GROWTH, first=end.memo.epsilon))


@dataclasses.dataclass(frozen=True)
class _UntilSharp(Rule):
    goal: float
    blurred: Array
    """The epsilon from which up there is no need to look."""
    even: Array
    """The epsilon from which down only clusters are still worth resolving."""

    def memo(self, progress: Progress, support: Support | None) -> State:
        return State(solved_at=progress.steps, epsilon=self.blurred)

    def after(self, solved: Problem, at: Position) -> tuple[Position, Array]:
        progress = at.progress
        look = progress.converged & (solved.epsilon < self.blurred)
        goal = jnp.where(solved.epsilon <= self.even, _TIED_SHARPNESS, self.goal)
        sharp = lax.cond(look, lambda: _sharpness(solved, progress.dual) >= goal, lambda: False)
        solved_at = jnp.where(progress.converged, progress.steps, at.memo.solved_at)
        memo = State(solved_at=solved_at, epsilon=solved.epsilon)
        return at._replace(memo=memo), sharp | (progress.steps - solved_at > _STEPS_A_LEVEL)


def _coarser(problem: Any) -> Problem:
    """The problem between merged points. A side that is far smaller stays as it is."""
    cost, (n, m) = problem.cost, problem.cost.shape
    x, rows = _merged(cost, cost.x, problem.rows, n * _MERGED >= m)
    y, cols = _merged(cost, cost.y, problem.cols, m * _MERGED >= n)
    return Problem(presorted(cost, x, y), rows, cols, problem.epsilon)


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
        heaviest, totals = _regrouped(points, marginal.weights, heaviest, totals > 0)
    return heaviest, dataclasses.replace(marginal, weights=totals)


def _regrouped(points: Array, weights: Array, centres: Array, live: Array) -> tuple[Array, Array]:
    """Centres and weights after each point joins the nearest centre among those about its own.

    A cell that straddles two clusters would be a stepping stone between them.
    """
    about = indices(len(points))[:, None] // _MERGED + indices(_RIVAL_CELLS) - _RIVAL_CELLS // 2
    about = about.clip(0, len(centres) - 1)
    if points.shape[1] <= UNROLLED_DIMENSIONS:
        apart = sqeuclidean(points[:, None], take(centres, about))
    else:  # A loop keeps long rows of coordinates from being stored for each rival.
        apart = lax.map(lambda cell: sqeuclidean(points, take(centres, cell)), about.T).T
    cell = along_rows(about, lax.argmin(jnp.where(take(live, about), apart, jnp.inf), 1, jnp.int32))
    totals = jnp.zeros_like(centres[:, 0]).at[cell].add(weights)
    shares = weights * take(reciprocal(totals), cell)
    return centres.at[cell].add(shares[:, None] * (points - take(centres, cell))), totals


def _sharpness(problem: Problem, dual: Dual) -> Array:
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
