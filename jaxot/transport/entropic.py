"""Entropic optimal transport along the central path: the paper's SNNE."""

import dataclasses
import functools
from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.core.buckets import is_plain
from jaxot.core.checks import given_or, is_given, is_missing, positive, shifted
from jaxot.core.programs import program, sparse_beyond
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import Faults, Status, any_fault, first_status, report
from jaxot.core.trees import poison
from jaxot.costs.forms import Form
from jaxot.costs.inputs import Cost, may_forbid, separable_sides, shape_and_type
from jaxot.costs.spread import spread_and_offsets
from jaxot.costs.types import Edges
from jaxot.engine.attempts import Effort, Task
from jaxot.engine.driver import Progress
from jaxot.engine.gauge import evening
from jaxot.engine.implicit import at_optimum, differentiable
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Marginal, Relaxed
from jaxot.engine.options import STEPS, Options
from jaxot.engine.order import DENSE_SIDE
from jaxot.engine.partial import Partial
from jaxot.engine.two_level import balance_self_from_merged
from jaxot.transport.call import Call, moved_mass
from jaxot.transport.entropic_path import Reached, reach, with_margin
from jaxot.transport.judges import EntropicVerdict, judge_entropic, judge_symmetric
from jaxot.transport.solution import Solution, written_out
from jaxot.transport.sparse import capacity
from jaxot.transport.unbalanced import Restated


def solve(
    cost: Cost,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: ArrayLike | None = None,
    rel_epsilon: ArrayLike = 0.05,
    rho: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    mass: ArrayLike | None = None,
    support: int | None = None,
    method: str = "auto",
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    init: Solution | tuple[ArrayLike, ArrayLike] | None = None,
    diff: str = "reverse",
    start_epsilon: ArrayLike | None = None,
    growth: ArrayLike | None = None,
    stage_tol: ArrayLike | None = None,
    support_threshold: ArrayLike | None = None,
    support_updates: ArrayLike | None = None,
    history: int | None = None,
) -> Solution:
    """Minimise `<P, C> + epsilon KL(P | a b^T)` over plans P with the marginals `a` and `b`.

    Args:
        cost: an (n, m) array, in which +inf forbids a pair, or `Points`, `Edges` or `Grid`.
        a: (n,) weights of the rows, by default uniform. A zero weight is padding.
        b: (m,) weights of the columns.
        epsilon: the regularisation, 1/t in the paper. By default `rel_epsilon` times the spread
            of the costs, and then a constant under differentiation.
        rel_epsilon: epsilon in units of the spread.
        rho: replaces both constraints by the penalty `rho KL(marginal | weights)`. A pair
            has one for the rows and one for the columns, and +inf keeps a side exact.
        mass: move only this much, with sums of at most `a` and `b`. Not with `rho`.
        support: solve on a moving support of each row's and each column's `support` best pairs.
        method: "auto", or the paper's "sk", "kr", "ne" or "lb".
        tol: bound on the L1 error of both marginals over the mass that moves. By default 1e-8 in
            float64 and 1e-4 in float32, loosened up to 1e-2 to the rounding of C / epsilon on the
            pairs that carry mass.
        max_steps: bound on the outer iterations of all stages.
        init: an earlier result, or `(f, g)`, to start from.
        diff: "reverse" for grad and hessian; "forward" adds jvp and jacfwd.
        start_epsilon: about where the central path starts.
        growth: the factor by which 1 / epsilon grows in a stage.
        stage_tol: the tolerance of all stages but the last.
        support_threshold: of those pairs, use only the ones with `C - f - g` up to this.
        support_updates: the most times that the support is rebuilt at the last epsilon (3).
        history: how many steps to record in the result's `history`.

    >>> solution = solve(jnp.array([[0.0, 1.0], [1.0, 0.0]]), epsilon=1.0)
    >>> print(solution.plan().round(4))
    [[0.3655 0.1345]
     [0.1345 0.3655]]
    """
    options = Options(
        epsilon=epsilon,
        rel_epsilon=rel_epsilon,
        rho=rho,
        mass=mass,
        tol=tol,
        max_steps=max_steps,
        start_epsilon=start_epsilon,
        growth=growth,
        stage_tol=stage_tol,
        support_threshold=support_threshold,
        support_updates=support_updates,
        support=support,
        history=history,
        method=method,
        diff=diff,
    )
    call = Call.checked(cost, a, b, init, options, methods_for(options))
    if support is None:
        call = dataclasses.replace(call, sides=separable_sides(cost))
    if not is_plain(call):
        return report(call.answer(_solve))._in(call.space)
    (n, m, _), k = shape_and_type(call.cost), call.options.support
    slots = np.size(call.cost.rows) if isinstance(call.cost, Edges) else k and capacity(n, m, k)
    return report(call.padded().answer(_solve)._unpadded(n, m, slots, call.cost))._in(call.space)


def methods_for(options: Options) -> Collection[str]:
    return STEPS if options.mass is None else ("auto", "sk")


class Answer(NamedTuple):
    """A solution, and what `divergence` and a further attempt need to know of it."""

    solution: Solution
    weights: tuple[Array, Array]
    objective: Array
    """The value without its constant `epsilon sum(a b^T)`."""
    resolved: Array
    """Whether that survived the rounding of the potentials."""
    unsettled: Array
    end: Progress


@sparse_beyond(DENSE_SIDE)
@on_any_mesh
def _solve(call: Call, *, effort: Effort) -> tuple[Solution, Array]:
    answer = solve_checked(call, effort=effort)
    return answer.solution, answer.unsettled


@program
def solve_checked(
    call: Call, end: Progress | None = None, *, effort: Effort, is_self: bool = False
) -> Answer:
    """`solve` on checked arguments. `is_self` promises a built-in metric from a cloud to itself,
    and the `end` of that walk may be known.
    """
    form, a, b, faults = call.resolved()
    options, init, rho, epsilon = call.options, call.init, call.options.rho, call.options.epsilon
    forbids = may_forbid(call.cost)
    patterned = forbids and options.is_balanced
    cost = form if options.support and not (patterned and effort.search) else written_out(form)
    measured = form if form.has_quick_spread else cost  # so that no metric is evaluated again
    spread, cold = spread_and_offsets(measured, a, b, rough=is_given(epsilon))
    epsilon = given_or(epsilon, lax.stop_gradient(options.rel_epsilon * spread))
    faults.append(positive("epsilon", epsilon))

    restated = None if rho is None or is_self else Restated.of(cost, a, b, rho, epsilon)
    if restated is None:
        problem = Problem(cost, *_marginals(a, b, options), epsilon)
    else:
        problem, cold = restated.problem(cost), jnp.zeros_like(b)
        init = shifted(init, -restated.shifts[1])

    goal = tol = options.tolerance(a.dtype)
    if options.method == "auto":
        # The plan's derivative is off by about the error over epsilon, so aim lower as that falls.
        margin = jnp.clip(20 * lax.stop_gradient(epsilon) / spread, 0.01, 1)
        goal = given_or(options.tol, tol * (0.01 if a.dtype == jnp.float64 else margin))
    aim = with_margin(tol) if options.is_balanced else tol / 2  # its judge counts more rounding
    if restated is not None:
        goal = jnp.minimum(goal, aim) / jnp.maximum(restated.tilts[0], 1)
    max_steps = options.step_limit(form, faults)

    if is_self:
        start, solved = Progress.at(problem, cold, options.history), problem
        reached = Reached(
            end or balance_self_from_merged(problem, options, start, aim, max_steps, init)
        )
        verdict = judge_symmetric(problem, reached.progress.dual, tol)
    else:
        # Distances between points of equal weight need no careful walk. Blockwise ones have no
        # preconditioner, without which it gains little.
        hard = forbids or ((call.weighted or options.mass is not None) and form.is_storable)
        task = Task(options, spread, cold, init, forbids or bool(options.support), hard, effort)
        reached = reach(problem, task, goal, tol, max_steps, patterned)
        solved, dual = reached.restrict(problem), reached.progress.dual
        verdict = judge_entropic(solved, dual, a.sum(), tol, may_loosen=is_missing(options.tol))
    return _answer(form, solved, reached, verdict, restated, (a, b), faults, options, is_self)


def _marginals(a: Array, b: Array, options: Options) -> tuple[Marginal, Marginal]:
    if options.mass is not None:
        mass = moved_mass(options.mass, a, b)
        return Partial(a, mass), Partial(b, mass)
    if options.rho is not None:
        return Relaxed(a, options.rho), Relaxed(b, options.rho)
    return Marginal(a), Marginal(b)


def _answer(
    form: Form,
    solved: Problem,
    reached: Reached,
    verdict: EntropicVerdict,
    restated: Restated | None,
    weights: tuple[Array, Array],
    faults: Faults,
    options: Options,
    is_self: bool,
) -> Answer:
    progress, (a, b) = reached.progress, weights
    floored, epsilon = solved.floored(), solved.epsilon
    dual = differentiable(floored, progress.dual, options.diff, for_plan=True)
    sided = differentiable(floored, progress.dual, options.diff)
    objective = at_optimum(
        functools.partial(Problem.objective, is_self=is_self), solved, dual, verdict.objective
    )
    if options.rho is None:  # A common offset goes first, or it would round the rest away.
        offset = lax.stop_gradient(jnp.sum(b * sided.g) / b.sum())
        sided = sided._replace(f=sided.f + offset, g=sided.g - offset)
    if restated is None:
        f, g = map(jnp.add, sided.potentials(epsilon), reached.shifts)
    else:
        from_origin = sided._replace(f=sided.f - restated.origin)
        f, g = map(jnp.add, from_origin.potentials(epsilon), restated.shifts)
        dual = dual._replace(s=dual.s + restated.log_factor)
        objective = restated.objective(objective)
    shift = evening(f, g, a, b) if options.rho is None else 0
    f, g = jnp.where(a > 0, f - shift, 0), jnp.where(b > 0, g + shift, 0)
    value = objective + epsilon * a.sum() * b.sum()

    dropped = jnp.asarray(reached.dropped, a.dtype)
    balanced = (verdict.error <= verdict.tol) & verdict.resolved & jnp.isfinite(value)
    status = first_status(
        (balanced & (verdict.error + 2 * dropped <= verdict.tol), Status.CONVERGED),
        (progress.infeasible, Status.INFEASIBLE),
        (balanced, Status.SUPPORT_TOO_SMALL),
        (progress.converged | verdict.too_coarse, Status.PRECISION_LIMIT),
        otherwise=progress.status,
        faults=faults,
    )
    numbers = poison((f, g, value, objective, verdict.error, dual.s), any_fault(faults))
    f, g, value, objective, error, s = numbers
    solution = Solution(
        status=status,
        steps=progress.steps,
        _faults=faults,
        f=f,
        g=g,
        epsilon=epsilon,
        value=value,
        marginal_error=error,
        tol=verdict.tol,
        dropped_mass=dropped,
        history=progress.history,
        _problem=solved.on(form) if reached.support is None else solved,
        _whole=None if reached.support is None else form,
        _space=None,
        _blocks=reached.blocks,
        _dual=dual._replace(s=s),
    )
    unsettled = jnp.asarray(reached.unsettled)
    return Answer(solution, weights, objective, verdict.resolved, unsettled, progress)
