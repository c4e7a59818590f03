"""Unregularised transport as the limit of the central path, certified after every stage."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.status import Status
from jaxot.core.trees import select
from jaxot.core.xla import when
from jaxot.costs.forms import Stored
from jaxot.engine.attempts import PATIENCE
from jaxot.engine.driver import History, Progress
from jaxot.engine.kernel import Problem
from jaxot.engine.multiscale import SUPPORT, Start, cold_start, sparse_start
from jaxot.engine.options import STEPS, PathOptions
from jaxot.engine.path import Run, walk, with_infeasibility
from jaxot.engine.support import Support, on_moving_support
from jaxot.transport.certificate import Bound, Goal, Primal, bound, higher, inner, no_plan, rounded

_GROWTH = 2.0
_ERROR_SHARE = 0.2
# Of the width that is asked for. What epsilon adds to the gap is then far below that width.
_FINEST_EPSILON = 1e-4


class Route(NamedTuple):
    """What is compiled into the path."""

    sparse: bool
    may_be_infeasible: bool
    """Whether stages that fail look for a proof that no plan exists."""
    hasty: bool
    retry: bool


class _Memo(NamedTuple):
    support: Support | None
    primal: Primal
    dual: Bound
    g: Array
    epsilon: Array
    """Of the last stage that was solved, as is `g`."""
    tol: Array


def follow_to_gap(
    problem: Problem,
    goal: Goal,
    dual: Bound,
    max_steps: Array,
    controls: PathOptions,
    route: Route,
) -> tuple[Primal, Bound, Progress]:
    """Lower epsilon until a plan and a bound, at least `dual`, meet `goal`."""
    cost, a, b = problem.cost, goal.a, goal.b
    warm = route.sparse and controls.method == "auto" and controls.start_epsilon is None
    start = sparse_start(problem, max_steps) if warm else cold_start(problem)
    unit_cost = 4 * start.path.start * a.sum()  # of all the mass, moved at random
    tightest = 4 * jnp.finfo(a.dtype).eps

    def visit(
        run: Run, here: Problem, before: Progress, memo: _Memo
    ) -> tuple[Progress, _Memo, Array]:
        def strictly(problem: Problem, progress: Progress) -> Progress:
            if controls.stage_tol is not None:
                return run(problem, progress)
            return run(problem, progress, at_most=memo.tol, multilevel=True)

        if memo.support is None:
            after, support, solved = strictly(here, before), None, here
        else:
            after, support = on_moving_support(strictly, here, before, memo.support, SUPPORT)
            solved = support.restrict(here)
        if route.may_be_infeasible:
            after = with_infeasibility(here, before, after, tightest)
        plan, listed = solved.plan(after.dual), cost if support is None else support.cost
        assert isinstance(plan, Stored)

        # Once the plan's support has settled the potentials are linear in epsilon.
        g = after.dual.potentials(here.epsilon)[1]
        limit = g + (g - memo.g) * (
            here.epsilon / jnp.maximum(memo.epsilon - here.epsilon, here.epsilon / 8)
        )
        local = higher(bound(listed, g, a, b), bound(listed, limit, a, b))
        best = higher(memo.dual, local)
        primal = goal.better(memo.primal, rounded(cost, plan, a, b, best), best)
        width = goal.width(primal)
        finest = _FINEST_EPSILON * jnp.minimum(
            width, jnp.maximum(goal.gap, tightest) * abs(best.value)
        )
        exhausted = (here.epsilon * a.sum() < finest) | (here.epsilon <= problem.epsilon)
        if support is None:
            dual = best
        else:
            promising = goal.is_met(primal, best) | (after.steps >= max_steps) | exhausted
            dual = lax.cond(
                promising, lambda: higher(memo.dual, bound(cost, local.g, a, b)), lambda: memo.dual
            )
            support = support._replace(stale=support.stale | promising)

        # The error may cost a small share of the part of the gap that is due to epsilon.
        slack = (
            inner(plan, listed) - jnp.sum(plan.sum(1) * local.f) - jnp.sum(plan.sum(0) * local.g)
        )
        tol = _ERROR_SHARE * jnp.maximum(slack, width / 2) / unit_cost
        tol = jnp.where(slack < width / 2, jnp.minimum(tol, after.error / 10), tol)
        stopped = after.status != Status.MAX_STEPS.value
        g, epsilon, tol = select(stopped, (g, here.epsilon, jnp.maximum(tol, tightest)), memo[3:])
        if after.history is not None:
            gap = (primal.value - best.value) / jnp.abs(primal.value)
            step = jnp.where(after.steps > 0, after.steps - 1, len(after.history.gap))
            after = after._replace(history=after.history.record(step, gap=gap))
        stop = goal.is_met(primal, dual) | (after.status == Status.INFEASIBLE.value)
        return after, _Memo(support, primal, dual, g, epsilon, tol), stop | (exhausted & stopped)

    support = Support.empty(cost, SUPPORT) if route.sparse else None
    far = jnp.full((), jnp.inf, a.dtype)

    def attempt(
        start: Start, limit: Array, primal: Primal, dual: Bound, before: Progress, **manner: Any
    ) -> tuple[Primal, Bound, Progress]:
        progress = start.progress._replace(steps=before.steps, history=before.history)
        path = controls.path(start.path._replace(growth=_GROWTH, **manner))
        memo, step = _Memo(support, primal, dual, progress.dual.g, far, far), STEPS[controls.method]
        progress, memo, _ = walk(problem, progress, tightest, limit, path, visit, memo, step=step)
        return memo.primal, memo.dual, progress

    stored = cost if support is None else support.cost
    assert isinstance(stored, Stored)
    layout = jax.eval_shape(lambda: rounded(cost, stored, a, b, dual).plan)
    primal = no_plan(jax.tree.map(jnp.zeros_like, layout), a, b)
    progress = start.progress._replace(history=History.empty(controls.history, a.dtype))
    highest = 4 * start.path.start if route.hasty else jnp.inf
    patience = PATIENCE if route.hasty else None
    found = attempt(start, max_steps, primal, dual, progress, patience=patience, highest=highest)
    if not route.retry:
        return found
    needed = ~goal.is_met(*found[:2]) & (found[2].steps < max_steps)
    needed &= found[2].status != Status.INFEASIBLE.value

    def carefully() -> tuple[Primal, Bound, Progress]:
        return attempt(
            cold_start(problem), needed * max_steps, *found, careful=True, highest=highest
        )

    return when(needed, carefully, found)
