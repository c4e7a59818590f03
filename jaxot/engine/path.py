"""The central path: one loop of stages at falling epsilon, on all pairs or on a moving support."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.trees import select
from jaxot.engine.driver import Progress, Stage
from jaxot.engine.feasibility import violates_hall
from jaxot.engine.gauge import Shrinking, levelled
from jaxot.engine.kernel import Problem
from jaxot.engine.support import Support

_POOR_START = 0.5  # The error from which a warm start is no better than a cold one. Not tuned.
_POOR_HANDOVER = 0.8  # The same from merged points, where the scatter within cells gives 0.5.
_STAGE_TOL = 1e-7, 0.05  # Of inner stages: the least, and the first. 0.01 took a tenth more steps.
_FAILURES = 3  # Stages in a row that drift too far, before the first retreat. Not tuned.
_STRICTER = 100  # Of the tolerance after a retreat. Less repeats the failure on histograms.
_MAX_RETREATS = 32  # Of two levels each: a backstop.
_MAX_IDLE_STAGES = 200  # Stages without a step or a new level: a backstop.
LONGEST_PATH = 1e36  # The first epsilon over the last, within the range of float32.


class Path(NamedTuple):
    """Epsilon falls from about `start` by `growth` a stage, and inner stages are solved to `tol`.

    At 0 that tolerance falls with epsilon: mass left misplaced costs ever more steps later.
    A warm path tries the epsilon `first`, or at 0 the last, and climbs if it starts poorly.
    No retreat starts from `highest` or above: where pairs are forbidden, no epsilon may be easy.
    """

    start: Any
    growth: Any = 3.0
    tol: Any = 0.0
    first: Any = jnp.inf
    highest: Any = jnp.inf


class Start(NamedTuple):
    """A column potential, and the path on which to go on from it."""

    progress: Progress
    path: Path

    def typed(self, dtype: Any) -> "Start":
        return Start(self.progress, Path(*(jnp.asarray(value, dtype) for value in self.path)))


class Position(NamedTuple):
    """Where a walk stands: the progress, the pairs in use if they move, and a rule's `memo`."""

    progress: Progress
    support: Support | None
    memo: Any


class Rule:
    """When a walk ends. This one lets it go on to the problem's epsilon."""

    def memo(self, progress: Progress, support: Support | None) -> Any:
        """What the rule knows before the first stage."""

    def tol(self, memo: Any) -> Array | float:
        """A bound on the next stage's tolerance."""
        return jnp.inf

    def after(self, solved: Problem, at: Position) -> tuple[Position, Array | bool]:
        """The position after a stage, and whether to stop there."""
        return at, False

    def is_settled(self, at: Position) -> Array:
        """Whether the end of a walk leaves nothing for a more careful one to mend."""
        return ~at.progress.unfinished & jnp.isfinite(at.progress.error)


class Leg(NamedTuple):
    """One walk, if it is `needed`. It gives up after `patience` steps without a new level."""

    start: Start
    tol: Array
    max_steps: Array
    patience: Array | None
    needed: Array | bool = True
    is_absorbed: Array | None = None
    """Whether the first stage may keep the potentials as they are."""


class _Retreats(NamedTuple):
    """Potentials that have far to go get there sooner at a larger epsilon."""

    failures: Array
    """Stages in a row whose scalings grew too far."""
    made: Array
    tol: Array
    """Under the error that caused the last retreat, so that the retreat mends it."""

    def after(self, failures: Array, allowed: Array, error: Array) -> tuple["_Retreats", Array]:
        now = allowed & (failures >= _FAILURES * (1 + self.made)) & (self.made < _MAX_RETREATS)
        tol = jnp.where(now, error / _STRICTER, self.tol)
        return _Retreats(failures, self.made + now, tol), now


class _Walk(NamedTuple):
    at: Position
    level: Array
    """Stages left: epsilon is `growth ** level` times the problem's."""
    settled: Array
    """The column potential at the last stage that was solved."""
    in_a_row: Array
    """Whether no climb or trial has come since."""
    retreats: _Retreats
    shrinking: Shrinking
    restarted: Array
    idle: Array
    lowest: Array
    """The lowest level that was solved, and the steps until then."""
    lowest_at: Array
    is_absorbed: Array | None
    done: Array


def walk(
    problem: Problem, leg: Leg, at: Position, run: Stage, rule: Rule, proof_tol: Array | None
) -> Position:
    """Visit each level of the path until it is solved, down to the problem's epsilon.

    With a `proof_tol`, stages that fail look for a proof that no plan comes that near.
    """
    (progress, path), max_steps = leg.start, leg.max_steps

    def level_of(epsilon: Array) -> Array:
        ratio = jnp.minimum(epsilon / problem.epsilon, LONGEST_PATH)
        return jnp.nan_to_num(jnp.clip(jnp.round(jnp.log(ratio) / jnp.log(path.growth)), 0, 1000))

    top, warm, from_caller = level_of(path.start), path.first < jnp.inf, path.first == 0

    def advance(walk: _Walk) -> _Walk:
        here = problem.at_epsilon(problem.epsilon * path.growth**walk.level)
        before, last, on_trial = walk.at.progress, walk.level == 0, walk.shrinking.on_trial
        may_climb = warm & (before.steps == progress.steps) & ~walk.in_a_row
        may_climb &= (walk.level < top) & ~on_trial
        loose = jnp.maximum(_STAGE_TOL[0], _STAGE_TOL[1] * (here.epsilon / path.start) ** 0.75)
        loose = jnp.minimum(jnp.where(path.tol > 0, path.tol, loose), walk.retreats.tol)
        tol, limit = jnp.maximum(leg.tol, jnp.where(last, 0, loose)), max_steps
        if leg.patience is not None:
            limit = jnp.minimum(max_steps, walk.lowest_at + leg.patience)
        poor = jnp.where(from_caller | on_trial, jnp.full_like(tol, _POOR_START), _POOR_HANDOVER)
        stage = functools.partial(
            run,
            tol=jnp.minimum(tol, rule.tol(walk.at.memo)),
            max_steps=limit,
            inner=~last,
            is_absorbed=walk.is_absorbed,
            give_up_above=jnp.where(may_climb | on_trial, poor, jnp.inf),
        )
        at, stop = _visit(stage, here, walk.at, rule, proof_tol)
        after = at.progress
        spent, idle = after.steps >= max_steps, after.steps == before.steps

        f, g = levelled(here, after.dual)
        shrinking, undo, factor = walk.shrinking.after(here, f, g, ~after.unfinished & ~spent)
        reset, solved = shrinking.on_trial, ~after.unfinished & ~undo
        # A bloated start may be too far down the path for 0 to replace it. Begin again at the top.
        afresh = from_caller & undo & walk.shrinking.from_zero & ~(walk.restarted | spent)
        shrinking = select(afresh, Shrinking.start(problem, warm=False), shrinking)

        failures = jnp.where(solved | undo, 0, walk.retreats.failures + ~idle)
        error = jnp.fmin(loose, after.error)
        retreats, retreat = walk.retreats.after(failures, here.epsilon < path.highest, error)
        climbs = jnp.where(retreat, 2, (may_climb & idle) * jnp.clip(top - walk.level, 0, 2))
        gives_up = ~solved & ~spent & (after.steps >= limit)
        done = stop | gives_up | (last & ~reset & ~undo & (solved | spent))
        level = jnp.where(solved, walk.level - 1, walk.level + climbs)
        level = jnp.where(done | reset, walk.level, jnp.where(spent, 0, level))
        level = jnp.where(afresh & ~done, top, level)

        # Potentials are nearly linear in epsilon, so extrapolate from the last two stages.
        ahead = jnp.where(solved & walk.in_a_row, g + (g - walk.settled) / path.growth, g)
        ahead = jnp.where(reset, factor * g, jnp.where(undo, walk.settled * ~afresh, ahead))
        stays = (level == walk.level) & ~reset & ~undo & (problem.stiffness == jnp.inf)
        dual = select(done | stays, after.dual, after.dual._replace(g=ahead, t=jnp.zeros_like(g)))
        lower = solved & (walk.level < walk.lowest)
        return _Walk(
            at=at._replace(progress=after._replace(dual=dual)),
            level=level,
            settled=jnp.where(solved, g, walk.settled),
            in_a_row=(walk.in_a_row | solved) & ~((climbs > 0) | reset | undo),
            retreats=retreats,
            shrinking=shrinking,
            restarted=walk.restarted | afresh,
            idle=walk.idle + (idle & (level >= walk.level) & ~reset),
            lowest=jnp.where(afresh, jnp.inf, jnp.where(lower, walk.level, walk.lowest)),
            lowest_at=jnp.where(lower, after.steps, walk.lowest_at),
            is_absorbed=None if walk.is_absorbed is None else jnp.array(False),
            done=done,
        )

    zero, far = jnp.int32(0), jnp.full_like(top, jnp.inf)
    begin = _Walk(
        at=at._replace(progress=progress),
        level=jnp.where(warm, level_of(path.first), top),
        settled=progress.dual.g,
        in_a_row=jnp.array(False),
        retreats=_Retreats(zero, zero, far),
        shrinking=Shrinking.start(problem, from_caller),
        restarted=jnp.array(False),
        idle=zero,
        lowest=far,
        lowest_at=progress.steps,
        is_absorbed=leg.is_absorbed,
        done=jnp.logical_not(leg.needed),
    )
    return lax.while_loop(lambda w: ~w.done & (w.idle < _MAX_IDLE_STAGES), advance, begin).at


def _visit(
    stage: Stage, problem: Problem, at: Position, rule: Rule, proof_tol: Array | None
) -> tuple[Position, Array]:
    if at.support is None:
        after, support = stage(problem, at.progress), None
    else:
        after, support = at.support.stage(stage, problem, at.progress)
    if proof_tol is not None:
        old, new = at.progress.dual, after.dual
        rise = (new.g - old.g) / problem.epsilon + new.t - old.t
        proof = functools.partial(violates_hall, problem, rise, proof_tol)
        after = after.infeasible_if(lax.cond(after.converged, lambda: False, proof))
    solved = problem if support is None else support.restrict(problem)
    at, stop = rule.after(solved, Position(after, support, at.memo))
    return at, stop | after.infeasible
