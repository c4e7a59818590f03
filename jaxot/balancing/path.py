"""The central path: stages of the driver at falling epsilon, each started from the last."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.driver import Progress, Step, select, stage
from jaxot.balancing.feasibility import violates_hall
from jaxot.balancing.kernel import Dual, Problem, pays_in_float32
from jaxot.balancing.marginals import Relaxed
from jaxot.balancing.tuned import tuned_step
from jaxot.status import Status

_POOR_START = 0.5
_FIRST_STAGE_TOL = 0.05
_TIGHTEST_STAGE_TOL = 1e-7
_FAILURES_BEFORE_RETREAT = 3
_MAX_RETREATS = 32
_MAX_IDLE_STAGES = 200
_ROUGH_TOL = 5e-7


class Path(NamedTuple):
    """Epsilon falls from about `start` by `growth` a stage, and inner stages are solved to `tol`.

    By default that tolerance falls with epsilon: mass left misplaced costs ever more steps later.
    A `warm` path tries the epsilon `first`, by default the last, and climbs if it starts poorly.
    """

    start: Array
    growth: Array | float = 3.0
    tol: Array | float | None = None
    warm: bool = False
    first: Array | None = None


Run = Callable[..., Progress]
"""`stage`, with the tolerance and the limits of the present level of the path."""

Visit = Callable[[Run, Problem, Progress, Any], tuple[Progress, Any, Array]]
"""What to do at a level, given a memo: it returns the progress, the memo and whether to stop."""


def follow(
    problem: Problem,
    progress: Progress,
    tol: Array | float,
    max_steps: Array | int,
    path: Path | None = None,
    step: Step = tuned_step,
    *,
    may_be_infeasible: bool = False,
) -> Progress:
    """Solve `problem` to `tol`, along the central path if one is given. It has no derivative.

    With `may_be_infeasible`, stages that fail look for a proof that no plan exists.
    """
    problem, progress, tol = lax.stop_gradient((problem, progress, tol))

    def visit(run: Run, here: Problem, before: Progress, _: None) -> tuple[Progress, None, Array]:
        after = run(here, before)
        after = with_infeasibility(here, before, after, tol) if may_be_infeasible else after
        return after, None, after.status == Status.INFEASIBLE.value

    if step is tuned_step and pays_in_float32(problem.cost):
        rough_tol = jnp.maximum(tol - _ROUGH_TOL / 2, _ROUGH_TOL)
        progress = walk(problem, progress, rough_tol, max_steps, path, visit, dtype=jnp.float32)[0]
        path = None
    return walk(problem, progress, tol, max_steps, path, visit, step=step)[0]


def with_infeasibility(
    problem: Problem, before: Progress, after: Progress, tol: Array | float
) -> Progress:
    """Mark a stage that failed as infeasible, if the way that its potentials ran proves it."""
    rise = (after.dual.g - before.dual.g) / problem.epsilon + after.dual.t - before.dual.t
    proven = lax.cond(after.converged, lambda: False, lambda: violates_hall(problem, rise, tol))
    return after._replace(status=jnp.where(proven, Status.INFEASIBLE.value, after.status))


class _Walk(NamedTuple):
    progress: Progress
    memo: Any
    level: Array
    """Stages left: epsilon is `growth ** level` times the problem's."""
    settled: Array
    """The column potential at the last stage that was solved."""
    solved: Array
    failures: Array
    """Stages in a row whose scalings grew too far."""
    retreats: Array
    strict: Array
    """A tolerance under the error that caused a retreat, so that the retreat mends it."""
    idle: Array
    done: Array


def walk(
    problem: Problem,
    progress: Progress,
    tol: Array | float,
    max_steps: Array | int,
    path: Path | None,
    visit: Visit,
    memo: Any = None,
    *,
    step: Step = tuned_step,
    dtype: Any = None,
) -> tuple[Progress, Any, Array]:
    """Visit each level of the path until it is solved, down to the problem's epsilon.

    Returns the progress, the memo and the epsilon of the last visit.
    """
    start, growth, stage_tol, warm, first = path or Path(problem.epsilon)
    start, growth, stage_tol, first = lax.stop_gradient((start, growth, stage_tol, first))

    def level_of(epsilon: Array) -> Array:
        levels = jnp.round(jnp.log(epsilon / problem.epsilon) / jnp.log(growth))
        return jnp.nan_to_num(jnp.clip(levels, 0, 1000)).astype(problem.epsilon.dtype)

    top = level_of(start)

    def advance(walk: _Walk) -> _Walk:
        here = problem.at_epsilon(problem.epsilon * growth**walk.level)
        last = walk.level == 0
        may_climb = warm & (walk.progress.steps == progress.steps) & (walk.solved == 0)
        may_climb &= walk.level < top
        loose = jnp.maximum(_FIRST_STAGE_TOL * (here.epsilon / start) ** 0.75, _TIGHTEST_STAGE_TOL)
        loose = jnp.maximum(
            tol, jnp.minimum(loose if stage_tol is None else stage_tol, walk.strict)
        )
        run = functools.partial(
            stage,
            tol=jnp.where(last, tol, loose),
            max_steps=max_steps,
            step=step,
            dtype=dtype,
            inner=~last,
            give_up_above=jnp.where(may_climb, _POOR_START, jnp.inf),
        )
        after, memo, stop = visit(run, here, walk.progress, walk.memo)
        solved = after.status != Status.MAX_STEPS.value
        spent = after.steps >= max_steps
        idle = after.steps == walk.progress.steps
        failures = jnp.where(solved, 0, walk.failures + ~idle)
        # Potentials that have far to go get there sooner at a larger epsilon.
        retreats = (failures >= _FAILURES_BEFORE_RETREAT) & (walk.retreats < _MAX_RETREATS)
        retreats &= path is not None
        climbs = jnp.where(retreats, 2, (may_climb & idle) * jnp.clip(top - walk.level, 0, 2))
        done = stop | (last & (solved | spent))
        level = jnp.where(solved, walk.level - 1, walk.level + climbs)
        level = jnp.where(done, walk.level, jnp.where(spent, 0, level))

        g = _level_masses(here, after.dual)
        # Potentials are nearly linear in epsilon, so extrapolate from the last two stages.
        ahead = jnp.where(solved & (walk.solved > 0), g + (g - walk.settled) / growth, g)
        restart = after.dual._replace(g=ahead, t=jnp.zeros_like(g))
        keep = done | ((level == walk.level) & (not isinstance(problem.rows, Relaxed)))
        return _Walk(
            after._replace(dual=select(keep, after.dual, restart)),
            memo,
            level,
            jnp.where(solved, g, walk.settled),
            jnp.where(climbs > 0, 0, walk.solved + solved),
            failures,
            walk.retreats + retreats,
            jnp.fmin(walk.strict, jnp.where(retreats, after.error / 4, jnp.inf)),
            walk.idle + (idle & (level >= walk.level)),
            done,
        )

    level = level_of(problem.epsilon if first is None else first) if warm else top
    zero = jnp.int32(0)
    begin = _Walk(
        progress,
        memo,
        level,
        progress.dual.g,
        zero,
        zero,
        zero,
        top + jnp.inf,
        zero,
        jnp.array(False),
    )
    end = lax.while_loop(lambda w: ~w.done & (w.idle < _MAX_IDLE_STAGES), advance, begin)
    return end.progress, end.memo, problem.epsilon * growth**end.level


def _level_masses(problem: Problem, dual: Dual) -> Array:
    """The column potential, shifted against the rows' by the best constant.

    Relaxed marginals then demand equal mass, which damped steps are slow to achieve. Exact ones
    are indifferent, and the shift keeps the potentials near 0, where rounding is least.
    """
    f, g = dual.potentials(problem.epsilon)
    rows, cols = problem.rows, problem.cols
    if isinstance(rows, Relaxed) and isinstance(cols, Relaxed):
        row_mass = jax.nn.logsumexp(-f / rows.rho, b=rows.weights)
        col_mass = jax.nn.logsumexp(-g / cols.rho, b=cols.weights)
        return g + (col_mass - row_mass) / (1 / rows.rho + 1 / cols.rho)
    if rows.exact and cols.exact:
        return g - jnp.sum(cols.weights * g) / cols.weights.sum()
    return g
