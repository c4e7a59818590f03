"""Unregularised transport as the limit of the central path, certified after every stage."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.pattern import on_pattern
from jaxot.balancing.structure import needs_search, separating_shifts
from jaxot.core.arrays import sums
from jaxot.core.checks import is_missing
from jaxot.core.numerics import roundoff, tiny
from jaxot.core.pairs import first_listing
from jaxot.core.trees import blank, select
from jaxot.core.xla import when
from jaxot.costs.forms import Form, Sparse
from jaxot.costs.spread import spread_and_offsets
from jaxot.costs.types import require_dense_size
from jaxot.engine.attempts import PATIENCE, Effort, follow
from jaxot.engine.driver import History, Progress
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Marginal
from jaxot.engine.multiscale import cold_start, sparse_start
from jaxot.engine.order import SUPPORT, Order, has_many_points
from jaxot.engine.path import LONGEST_PATH, Position, Rule, Start
from jaxot.engine.support import Support
from jaxot.spatial.copies import Copies, dealt_out
from jaxot.transport.call import Call
from jaxot.transport.certificate import (
    Bound,
    Found,
    Goal,
    Primal,
    bound,
    higher,
    inner,
    no_plan,
    proven,
    rounded,
)
from jaxot.transport.interior import ADVANCES, interior_point

_GROWTH = 2.0  # Of 1 / epsilon a stage: it certifies DOTmark's pairs in 23 to 54 steps.
_ERROR_SHARE = 0.2  # Of the gap, that a stage's error may cost. 0.1 to 0.4 suit DOTmark alike.
_FINEST_EPSILON = 1e-4  # In widths asked for. What epsilon adds to the gap is then negligible.
DENSE_ENTRIES = 2**18  # Up to here the path stays on all pairs, which compiles sooner.


def by_path(
    call: Call, cost: Form, goal: Goal, max_steps: Array, loose: bool, effort: Effort
) -> tuple[Found, Array | bool]:
    """The answer, and whether more effort could mend it. A `loose` gap needs no sparse plan."""
    walk = functools.partial(_by_path, call, cost, max_steps=max_steps, loose=loose, effort=effort)
    searched = call.forbids and cost.is_storable and effort.search
    if searched or not has_many_points(cost) or call.options.method != "auto":
        return walk(goal)
    # Copies of a point tie, so that no few pairs of theirs are enough.
    rows, cols = Copies.of(cost.x, goal.a), Copies.of(cost.y, goal.b)
    (plan, f, g, progress), hasty = walk(Goal(goal.gap, rows.merged, cols.merged))
    assert isinstance(plan, Sparse)
    return Found(dealt_out(plan, rows, cols), f[rows.first], g[cols.first], progress), hasty


def _by_path(
    call: Call, cost: Form, goal: Goal, max_steps: Array, loose: bool, effort: Effort
) -> tuple[Found, Array | bool]:
    options, forbids = call.options, call.forbids
    (n, m), tuned, interior = cost.shape, options.method == "auto", options.method in ADVANCES
    if interior and not cost.is_storable:
        require_dense_size(cost.shape)
    storable = cost.is_storable or interior
    sparse = not isinstance(cost, Sparse) and min(n, m) > 4 * SUPPORT and n * m > DENSE_ENTRIES
    sparse &= (tuned and not loose) or not storable
    searched, hasty = forbids and storable and effort.search, tuned and (forbids or storable)
    if searched or not (sparse and has_many_points(cost)):
        cost = cost.stored()
    order = Order.of(cost, goal.a > 0, goal.b > 0)
    cost, (a, b) = order.cost(cost), order.sorted(goal.a, goal.b)
    goal, tightest = Goal(goal.gap, a, b), jnp.asarray(4 * roundoff(cost), cost.dtype)
    # This epsilon is only a last resort: the path ends where the bounds meet.
    epsilon = jnp.maximum(spread_and_offsets(cost, a, b)[0] / LONGEST_PATH, tiny(cost) ** 0.75)

    def solve(problem: Problem, max_steps: Array, _: Any = None) -> tuple[Progress, Found]:
        problem = problem.floored()
        if interior:
            found = interior_point(problem, goal, max_steps, options)
            return found.progress, found
        first = cold = cold_start(problem).typed(cost.dtype)
        if sparse and tuned:
            warm = is_missing(options.start_epsilon)
            first = when(warm, lambda: sparse_start(problem, max_steps).typed(cost.dtype), cold)
        spread, history = 4 * first.path.start, History.empty(options.history, cost.dtype)

        def steered(start: Start) -> Start:
            path = start.path._replace(growth=_GROWTH, highest=spread if hasty else jnp.inf)
            return Start(start.progress._replace(history=history), options.path(path))

        multilevel, adaptive = sparse or isinstance(cost, Sparse), is_missing(options.stage_tol)
        progress, _, best = follow(
            problem,
            steered(first),
            tightest,
            max_steps,
            functools.partial(options.stage, multilevel=multilevel),
            rule=_UntilCertified(problem, goal, max_steps, spread, forbids, adaptive),
            support=Support.empty(cost, SUPPORT) if sparse else None,
            proof_tol=tightest if forbids and not storable else None,
            patience=PATIENCE if hasty else None,
            retry=steered(cold) if hasty and effort.retry else None,
        )
        plan = order.pairs(_without_repeats(best.primal.plan)) if sparse else best.primal.plan
        return progress, Found(plan, *order.restored(best.dual.f, best.dual.g), progress)

    problem, sound = Problem(cost, Marginal(a), Marginal(b), epsilon), max_steps > 0
    if not searched:
        waits = needs_search(cost, a, b) if forbids and storable else jnp.array(False)
        return solve(problem, max_steps * ~waits)[1], waits | hasty
    structure, progress, found = on_pattern(problem, solve, max_steps, sound, goal.most_lost)
    g = found.g + separating_shifts(cost.stored(), structure, found.f, found.g, 0.0)[1]
    return Found(found.plan, *bound(cost, g, a, b)[:2], progress), hasty


def _without_repeats(plan: Sparse) -> Sparse:
    first = first_listing(plan.rows, plan.cols, plan.values > 0)
    return plan.holding(jnp.zeros_like(plan.values).at[first].add(plan.values))


class _Best(NamedTuple):
    primal: Primal
    dual: Bound
    g: Array
    epsilon: Array
    """Of the last stage that was solved, as is `g`."""
    tol: Array
    """For the next."""


@dataclasses.dataclass(frozen=True)
class _UntilCertified(Rule):
    problem: Problem
    goal: Goal
    max_steps: Array
    spread: Array
    forbids: bool
    adaptive: Array | bool

    def memo(self, progress: Progress, support: Support | None) -> _Best:
        cost, a, b = self.problem.cost, self.goal.a, self.goal.b
        # Only the potential 0 proves an optimum of 0 exactly. Distances need no search for it.
        zeros = jnp.zeros_like(a), jnp.zeros_like(b)
        dual = bound(cost, zeros[1], a, b) if self.forbids else proven(*zeros, *zeros)
        listed = cost.stored() if support is None else support.cost
        primal = no_plan(blank(lambda: rounded(cost, listed, a, b, dual).plan), a, b)
        return _Best(primal, dual, progress.dual.g, primal.value, primal.value)

    def tol(self, memo: _Best) -> Array | float:
        return jnp.where(self.adaptive, memo.tol, jnp.inf)

    def is_settled(self, at: Position) -> Array:
        return self.goal.is_met(at.memo.primal, at.memo.dual)

    def after(self, solved: Problem, at: Position) -> tuple[Position, Array]:
        (progress, support, memo), goal, cost = at, self.goal, self.problem.cost
        a, b, epsilon, tightest = goal.a, goal.b, solved.epsilon, 4 * roundoff(cost)
        plan, listed = solved.plan(progress.dual).stored(), support.cost if support else cost

        # Once the plan's support has settled the potentials are linear in epsilon.
        g = progress.dual.potentials(epsilon)[1]
        limit = g + (g - memo.g) * (epsilon / jnp.maximum(memo.epsilon - epsilon, epsilon / 8))
        local = higher(bound(listed, g, a, b), bound(listed, limit, a, b))
        dual = best = higher(memo.dual, local)
        primal = goal.better(memo.primal, rounded(cost, plan, a, b, best), best)
        width = goal.width(primal)
        asked = jnp.minimum(width, jnp.maximum(goal.gap, tightest) * abs(best.value))
        exhausted = epsilon <= jnp.fmax(_FINEST_EPSILON * asked / a.sum(), self.problem.epsilon)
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
        old = memo._replace(primal=primal, dual=dual)
        new = old._replace(g=g, epsilon=epsilon, tol=jnp.maximum(tol, tightest))
        if progress.history is not None:
            gap = (primal.value - best.value) / abs(primal.value)
            progress = progress._replace(
                history=progress.history.record(progress.steps - 1, gap=gap)
            )
        stop = goal.is_met(primal, dual) | (exhausted & ~progress.unfinished)
        return Position(progress, support, select(progress.unfinished, old, new)), stop
