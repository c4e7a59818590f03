"""Unregularised transport as the limit of the central path, certified after every stage."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.pattern import on_pattern
from jaxot.balancing.structure import needs_search, separating_shifts
from jaxot.core.numerics import roundoff, tiny
from jaxot.core.pairs import first_listing
from jaxot.core.trees import State, blank, select
from jaxot.core.xla import sums
from jaxot.costs.forms import Form, Sparse
from jaxot.costs.spread import spread_and_offsets
from jaxot.costs.types import require_dense_size
from jaxot.engine.attempts import PATIENCE, Effort, follow
from jaxot.engine.driver import History, Progress
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Marginal
from jaxot.engine.multiscale import cold_start, sparse_start
from jaxot.engine.options import STEPS, Options
from jaxot.engine.order import SUPPORT, Order, has_many_points
from jaxot.engine.path import LONGEST_PATH, Position, Rule, Start
from jaxot.engine.support import Support
from jaxot.transport.certificate import Found, Goal, bound, higher, inner, no_plan, proven, rounded
from jaxot.transport.interior import ADVANCES, interior_point

_GROWTH = 2.0  # Of 1 / epsilon a stage: it certifies DOTmark's pairs in 23 to 54 steps.
_ERROR_SHARE = 0.2  # Of the gap, that a stage's error may cost. Not tuned.
_FINEST_EPSILON = 1e-4  # In widths asked for. What epsilon adds to the gap is then negligible.
_DENSE_ENTRIES = 2**18  # Up to here the path stays on all pairs, which compiles sooner.


def by_path(
    cost: Form,
    goal: Goal,
    max_steps: Array,
    options: Options,
    loose: bool,
    forbids: bool,
    effort: Effort,
) -> tuple[Found, Array | bool]:
    """The answer, and whether more effort could mend it. A `loose` gap needs no sparse plan."""
    (n, m), tuned, storable = cost.shape, options.method == "auto", cost.is_storable
    sparse = not isinstance(cost, Sparse) and min(n, m) > 4 * SUPPORT and n * m > _DENSE_ENTRIES
    sparse &= options.method in STEPS and ((tuned and not loose) or not storable)
    searched, hasty = forbids and storable and effort.search, tuned and (forbids or storable)
    if options.method in ADVANCES and not storable:
        require_dense_size(cost.shape)
    if searched or not (sparse and has_many_points(cost)):
        cost = cost.stored()
    # This epsilon is only a last resort: the path ends where the bounds meet.
    spread = spread_and_offsets(cost, goal.a, goal.b)[0]
    epsilon = jnp.maximum(spread / LONGEST_PATH, tiny(cost) ** 0.75)
    problem = Problem(cost, Marginal(goal.a), Marginal(goal.b), epsilon)

    def solve(problem: Problem, max_steps: Array, _: Any = None) -> tuple[Progress, Found]:
        if options.method in ADVANCES:
            found = interior_point(problem.floored(), goal, max_steps, options, forbids)
        else:
            route = _Route(sparse, forbids, forbids and not storable, hasty, hasty and effort.retry)
            found = _to_the_gap(problem, goal.gap, max_steps, options, route)
        return found.progress, found

    if not searched:
        waits = needs_search(cost, goal.a, goal.b) if forbids and storable else jnp.array(False)
        return solve(problem, max_steps * ~waits)[1], waits | hasty
    structure, progress, found = on_pattern(
        problem, solve, max_steps, max_steps > 0, goal.most_lost
    )
    g = found.g + separating_shifts(cost.stored(), structure, found.f, found.g, 0.0)[1]
    dual = bound(cost, g, goal.a, goal.b)
    return Found(found.plan, dual.f, dual.g, progress), hasty


class _Route(NamedTuple):
    """What is compiled into the path."""

    sparse: bool
    forbids: bool
    may_be_infeasible: bool
    hasty: bool
    retry: bool


def _to_the_gap(
    problem: Problem, gap: Array, max_steps: Array, options: Options, route: _Route
) -> Found:
    order = Order.of(problem.cost)
    problem = order.problem(problem)
    cost, goal, problem = problem.cost, Goal(gap, *problem.weights), problem.floored()
    warm = route.sparse and options.method == "auto" and options.start_epsilon is None
    first = sparse_start(problem, max_steps) if warm else cold_start(problem)
    spread, tightest = 4 * first.path.start, jnp.asarray(4 * roundoff(cost), cost.dtype)

    def steered(start: Start) -> Start:
        path = start.path._replace(growth=_GROWTH, highest=spread if route.hasty else jnp.inf)
        history = History.empty(options.history, cost.dtype)
        return Start(start.progress._replace(history=history), options.path(path))

    adaptive = options.stage_tol is None
    multilevel = adaptive and (route.sparse or isinstance(cost, Sparse))
    end = follow(
        problem,
        steered(first),
        tightest,
        max_steps,
        functools.partial(options.stage, multilevel=multilevel),
        rule=_UntilCertified(problem, goal, max_steps, spread, route.forbids, adaptive),
        support=Support.empty(cost, SUPPORT) if route.sparse else None,
        proof_tol=tightest if route.may_be_infeasible else None,
        patience=PATIENCE if route.hasty else None,
        retry=steered(cold_start(problem)) if route.retry else None,
    )
    plan, dual = end.memo.primal.plan, end.memo.dual
    if route.sparse:
        places = first_listing(plan.rows, plan.cols, plan.values > 0)
        plan = order.pairs(plan.holding(jnp.zeros_like(plan.values).at[places].add(plan.values)))
    return Found(plan, *order.restored(dual.f, dual.g), end.progress)


@dataclasses.dataclass(frozen=True)
class _UntilCertified(Rule):
    """It keeps the best `primal` and `dual` so far, the `g` and `epsilon` of the last stage that
    was solved, and the `tol` for the next."""

    problem: Problem
    goal: Goal
    max_steps: Array
    spread: Array
    forbids: bool
    adaptive: bool

    def memo(self, progress: Progress, support: Support | None) -> State:
        cost, a, b = self.problem.cost, self.goal.a, self.goal.b
        # Only the potential 0 proves an optimum of 0 exactly. Distances need no search for it.
        zeros = jnp.zeros_like(a), jnp.zeros_like(b)
        dual = bound(cost, zeros[1], a, b) if self.forbids else proven(*zeros, *zeros)
        listed = cost.stored() if support is None else support.cost
        primal = no_plan(blank(lambda: rounded(cost, listed, a, b, dual).plan), a, b)
        return State(
            primal=primal, dual=dual, g=progress.dual.g, epsilon=primal.value, tol=primal.value
        )

    def tol(self, memo: State) -> Array | float:
        return memo.tol if self.adaptive else jnp.inf

    def is_settled(self, at: Position) -> Array:
        return self.goal.is_met(at.memo.primal, at.memo.dual)

    def after(self, solved: Problem, at: Position) -> tuple[Position, Array]:
        (progress, support, memo), cost, goal, epsilon = (
            at,
            self.problem.cost,
            self.goal,
            solved.epsilon,
        )
        a, b, tightest = goal.a, goal.b, 4 * roundoff(cost)
        plan, listed = (
            solved.plan(progress.dual).stored(),
            cost if support is None else support.cost,
        )

        # Once the plan's support has settled the potentials are linear in epsilon.
        g = progress.dual.potentials(epsilon)[1]
        limit = g + (g - memo.g) * (epsilon / jnp.maximum(memo.epsilon - epsilon, epsilon / 8))
        local = higher(bound(listed, g, a, b), bound(listed, limit, a, b))
        dual = best = higher(memo.dual, local)
        primal = goal.better(memo.primal, rounded(cost, plan, a, b, best), best)
        width = goal.width(primal)
        finest = jnp.minimum(width, jnp.maximum(goal.gap, tightest) * abs(best.value))
        exhausted = (epsilon * a.sum() < _FINEST_EPSILON * finest) | (
            epsilon <= self.problem.epsilon
        )
        if support is not None:  # A bound on the support holds only once all pairs confirm it.
            promising = goal.is_met(primal, best) | (progress.steps >= self.max_steps) | exhausted
            dual = lax.cond(
                promising, lambda: higher(memo.dual, bound(cost, local.g, a, b)), lambda: memo.dual
            )
            support = dataclasses.replace(support, stale=support.stale | promising)

        # The error may cost a small share of the part of the gap that is due to epsilon.
        slack = inner(plan, listed) - sums((plan.sum(1) * local.f, plan.sum(0) * local.g))[0]
        tol = _ERROR_SHARE * jnp.maximum(slack, width / 2) / (self.spread * a.sum())
        tol = jnp.where(slack < width / 2, jnp.minimum(tol, progress.error / 10), tol)
        old, new = (memo.g, memo.epsilon, memo.tol), (g, epsilon, jnp.maximum(tol, tightest))
        g, epsilon, tol = select(progress.unfinished, old, new)
        if progress.history is not None:
            step = jnp.where(progress.steps > 0, progress.steps - 1, len(progress.history.gap))
            history = progress.history.record(
                step, gap=(primal.value - best.value) / abs(primal.value)
            )
            progress = progress._replace(history=history)
        memo = State(primal=primal, dual=dual, g=g, epsilon=epsilon, tol=tol)
        stop = goal.is_met(primal, dual) | (exhausted & ~progress.unfinished)
        return Position(progress, support, memo), stop
