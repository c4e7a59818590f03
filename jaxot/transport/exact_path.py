"""Unregularised transport as the limit of the central path, certified after every stage."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.driver import Progress, select
from jaxot.balancing.kernel import Problem
from jaxot.balancing.methods import STEPS, PathOptions
from jaxot.balancing.path import Run, walk, with_infeasibility
from jaxot.costs.forms import Dense, Sparse
from jaxot.status import Status
from jaxot.transport.certificate import Bound, Goal, Primal, bound, higher, inner, rounded
from jaxot.transport.multiscale import SUPPORT, cold_start, sparse_start
from jaxot.transport.support import Support, on_moving_support

_GROWTH = 2.0
_ERROR_SHARE = 0.2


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
    max_steps: Array,
    controls: PathOptions,
    sparse: bool,
    may_be_infeasible: bool,
) -> tuple[Primal, Bound, Progress]:
    """Lower epsilon until the bounds meet `goal`, or to the problem's epsilon at the least."""
    cost, a, b = problem.cost, problem.rows.weights, problem.cols.weights
    warm = sparse and controls.method == "auto" and controls.start_epsilon is None
    start = sparse_start(problem, max_steps) if warm else cold_start(problem)
    path = controls.path(start.path._replace(growth=_GROWTH))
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
        if may_be_infeasible:
            after = with_infeasibility(here, before, after, tightest)
        plan, listed = solved.plan(after.dual), cost if support is None else support.cost
        assert isinstance(plan, Dense | Sparse)
        primal = goal.better(memo.primal, rounded(cost, plan, a, b))

        # Once the plan's support has settled the potentials are linear in epsilon.
        g = after.dual.potentials(here.epsilon)[1]
        limit = g + (g - memo.g) * here.epsilon / jnp.maximum(
            memo.epsilon - here.epsilon, here.epsilon / 8
        )
        local = higher(bound(listed, g, a, b), bound(listed, limit, a, b))
        if support is None:
            dual = higher(memo.dual, local)
        else:
            promising = goal.is_met(primal, local) | (after.steps >= max_steps)
            promising |= here.epsilon <= problem.epsilon
            dual = lax.cond(
                promising, lambda: higher(memo.dual, bound(cost, local.g, a, b)), lambda: memo.dual
            )
            support = support._replace(stale=support.stale | promising)

        # The error may cost a small share of the part of the gap that is due to epsilon.
        slack = (
            inner(plan, listed) - jnp.sum(plan.sum(1) * local.f) - jnp.sum(plan.sum(0) * local.g)
        )
        width = goal.width(primal.value)
        tol = _ERROR_SHARE * jnp.maximum(slack, width / 2) / unit_cost
        tol = jnp.where(slack < width / 2, jnp.minimum(tol, after.error / 10), tol)
        stopped = after.status != Status.MAX_STEPS.value
        g, epsilon, tol = select(stopped, (g, here.epsilon, jnp.maximum(tol, tightest)), memo[3:])
        if after.history is not None:
            gap = (primal.value - jnp.maximum(local.value, dual.value)) / jnp.abs(primal.value)
            step = jnp.where(after.steps > 0, after.steps - 1, len(after.history.gap))
            after = after._replace(history=after.history.record(step, gap=gap))
        stop = goal.is_met(primal, dual) | (after.status == Status.INFEASIBLE.value)
        return after, _Memo(support, primal, dual, g, epsilon, tol), stop

    support = Support.empty(cost, SUPPORT) if sparse else None
    nothing = (cost if support is None else support.cost).map(lambda c, *_: jnp.zeros_like(c))
    assert isinstance(nothing, Dense | Sparse)
    far = jnp.full((), jnp.inf, a.dtype)
    primal = Primal(rounded(cost, nothing, a, b).plan, far, far)
    dual = Bound(jnp.zeros_like(a), jnp.zeros_like(b), -far)
    progress = Progress.at(problem, start.progress.dual.g, controls.history)
    progress, memo, _ = walk(
        problem,
        progress._replace(steps=start.progress.steps),
        tightest,
        max_steps,
        path,
        visit,
        _Memo(support, primal, dual, progress.dual.g, far, far),
        step=STEPS[controls.method],
    )
    return memo.primal, memo.dual, progress
