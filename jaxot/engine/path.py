"""The central path: stages of the driver at falling epsilon, each started from the last."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.status import Status
from jaxot.core.trees import select
from jaxot.engine.careful import careful_stage
from jaxot.engine.driver import Progress, Step, stage
from jaxot.engine.feasibility import violates_hall
from jaxot.engine.gauge import Shrinking, levelled
from jaxot.engine.kernel import Problem, pays_in_float32
from jaxot.engine.marginals import Relaxed
from jaxot.engine.tuned import tuned_step

_POOR_START = 0.5
_FIRST_STAGE_TOL = 0.05
_TIGHTEST_STAGE_TOL = 1e-7
_FAILURES_BEFORE_RETREAT = 3
_MAX_RETREATS = 32
# Of the tolerance after a retreat. Less repeats the same failure several times on histograms.
_STRICTER = 100
_MAX_IDLE_STAGES = 200
_ROUGH_TOL = 5e-7
# Of a careful path's inner stages, in roundings: mass that lags is what the path is there to move.
_CAREFUL_TOL = 100
# Of the first epsilon over the last, within the range of float32.
LONGEST_PATH = 1e36


class Path(NamedTuple):
    """Epsilon falls from about `start` by `growth` a stage, and inner stages are solved to `tol`.

    By default that tolerance falls with epsilon: mass left misplaced costs ever more steps later.
    A `warm` path tries the epsilon `first`, by default the last, and climbs if it starts poorly.
    No retreat starts from `highest` or above: where pairs are forbidden, no epsilon may be easy.
    After `patience` steps without a new level the path gives up, for a `careful` one to take over.
    """

    start: Array
    growth: Array | float = 3.0
    tol: Array | float | None = None
    warm: bool = False
    first: Array | None = None
    highest: Array | float = jnp.inf
    patience: Array | int | None = None
    careful: bool = False
    is_absorbed: Array | None = None
    """Whether the first stage may keep the potentials as they are."""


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

    if step is tuned_step and pays_in_float32(problem.cost) and path and not path.careful:
        rough_tol = jnp.maximum(tol - _ROUGH_TOL / 2, _ROUGH_TOL)
        progress = walk(problem, progress, rough_tol, max_steps, path, visit, dtype=jnp.float32)[0]
        gave_up = progress.status == Status.MAX_STEPS.value
        max_steps = jnp.where(gave_up, progress.steps, max_steps)
        path = path._replace(warm=True, first=None, is_absorbed=progress.converged)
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
    visits: Array
    lowest: Array
    """The lowest level that was solved, and the steps until then."""
    steps_to_lowest: Array
    shrinking: Shrinking
    began_again: Array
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
    given = path or Path(problem.epsilon, highest=0.0)
    start, growth, stage_tol, first = lax.stop_gradient((*given[:3], given.first))
    if given.careful and stage_tol is None:
        stage_tol = _CAREFUL_TOL * float(jnp.finfo(problem.epsilon.dtype).eps)

    def level_of(epsilon: Array) -> Array:
        ratio = jnp.minimum(epsilon / problem.epsilon, LONGEST_PATH)
        levels = jnp.round(jnp.log(ratio) / jnp.log(growth))
        return jnp.nan_to_num(jnp.clip(levels, 0, 1000)).astype(problem.epsilon.dtype)

    top, from_caller = level_of(start), given.warm and first is None

    def advance(walk: _Walk) -> _Walk:
        here = problem.at_epsilon(problem.epsilon * growth**walk.level)
        last = walk.level == 0
        may_climb = given.warm & (walk.progress.steps == progress.steps) & (walk.solved == 0)
        may_climb &= (walk.level < top) & ~walk.shrinking.on_trial
        loose = jnp.maximum(_FIRST_STAGE_TOL * (here.epsilon / start) ** 0.75, _TIGHTEST_STAGE_TOL)
        loose = jnp.minimum(loose if stage_tol is None else stage_tol, walk.strict)
        limit = max_steps
        if given.patience is not None:
            limit = jnp.minimum(max_steps, walk.steps_to_lowest + given.patience)
        is_absorbed = given.is_absorbed
        if is_absorbed is not None:
            is_absorbed &= walk.visits == 0
        run = functools.partial(
            careful_stage if given.careful else stage,
            tol=jnp.where(last, tol, jnp.maximum(tol, loose)),
            max_steps=limit,
            step=step,
            dtype=dtype,
            inner=~last,
            is_absorbed=is_absorbed,
            give_up_above=jnp.where(may_climb | walk.shrinking.on_trial, _POOR_START, jnp.inf),
        )
        after, memo, stop = visit(run, here, walk.progress, walk.memo)
        solved = after.status != Status.MAX_STEPS.value
        spent = after.steps >= max_steps
        idle = after.steps == walk.progress.steps

        f, g = levelled(here, after.dual)
        shrinking, undo, factor = walk.shrinking.after(here, f, g, solved & ~spent)
        reset = shrinking.on_trial
        solved &= ~undo
        # A bloated start may be too far down the path for 0 to replace it. Begin again at the top.
        afresh = from_caller & undo & walk.shrinking.from_zero & ~walk.began_again & ~spent
        shrinking = select(afresh, Shrinking.start(problem, warm=False), shrinking)

        failures = jnp.where(solved | undo, 0, walk.failures + ~idle)
        # Potentials that have far to go get there sooner at a larger epsilon.
        failing = failures >= _FAILURES_BEFORE_RETREAT * (1 + walk.retreats)
        retreats = failing & (walk.retreats < _MAX_RETREATS) & (here.epsilon < given.highest)
        climbs = jnp.where(retreats, 2, (may_climb & idle) * jnp.clip(top - walk.level, 0, 2))
        gives_up = ~solved & ~spent & (after.steps >= limit)
        done = stop | gives_up | (last & ~reset & ~undo & (solved | spent))
        level = jnp.where(solved, walk.level - 1, walk.level + climbs)
        level = jnp.where(done | reset, walk.level, jnp.where(spent, 0, level))
        level = jnp.where(afresh & ~done, top, level)

        # Potentials are nearly linear in epsilon, so extrapolate from the last two stages.
        ahead = jnp.where(solved & (walk.solved > 0), g + (g - walk.settled) / growth, g)
        ahead = jnp.where(reset, factor * g, jnp.where(undo, walk.settled * ~afresh, ahead))
        restart = after.dual._replace(g=ahead, t=jnp.zeros_like(g))
        stays = (level == walk.level) & ~reset & ~undo
        keep = done | (stays & (not isinstance(problem.rows, Relaxed)))
        lower = solved & (walk.level < walk.lowest)
        return _Walk(
            progress=after._replace(dual=select(keep, after.dual, restart)),
            memo=memo,
            level=level,
            settled=jnp.where(solved, g, walk.settled),
            solved=jnp.where((climbs > 0) | reset | undo, 0, walk.solved + solved),
            failures=failures,
            retreats=walk.retreats + retreats,
            strict=jnp.where(retreats, jnp.fmin(loose, after.error) / _STRICTER, walk.strict),
            idle=walk.idle + (idle & (level >= walk.level) & ~reset),
            visits=walk.visits + 1,
            lowest=jnp.where(afresh, jnp.inf, jnp.where(lower, walk.level, walk.lowest)),
            steps_to_lowest=jnp.where(lower, after.steps, walk.steps_to_lowest),
            shrinking=shrinking,
            began_again=walk.began_again | afresh,
            done=done,
        )

    zero, far, no = jnp.int32(0), top + jnp.inf, jnp.array(False)
    begin = _Walk(
        progress=progress,
        memo=memo,
        level=level_of(problem.epsilon if first is None else first) if given.warm else top,
        settled=progress.dual.g,
        solved=zero,
        failures=zero,
        retreats=zero,
        strict=far,
        idle=zero,
        visits=zero,
        lowest=far,
        steps_to_lowest=progress.steps,
        shrinking=Shrinking.start(problem, from_caller),
        began_again=no,
        done=no,
    )
    end = lax.while_loop(lambda w: ~w.done & (w.idle < _MAX_IDLE_STAGES), advance, begin)
    return end.progress, end.memo, problem.epsilon * growth**end.level
