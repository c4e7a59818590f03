"""Entropic optimal transport along the central path: the paper's SNNE."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.checks import as_count, as_scalar, as_vector, positive, require_choice
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import Faults, Status, any_fault, first_status, report
from jaxot.core.trees import poison, pytree, static
from jaxot.costs.forms import Sparse
from jaxot.costs.inputs import (
    Cost,
    as_cost,
    as_start,
    may_forbid,
    resolve_weights,
    shape_and_type,
    to_form,
)
from jaxot.costs.spread import spread_and_offsets
from jaxot.costs.types import Edges
from jaxot.engine.attempts import Effort, escalate
from jaxot.engine.driver import Progress
from jaxot.engine.gauge import is_unresolvable
from jaxot.engine.implicit import DIFF_MODES, at_optimum, differentiable
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Marginal, Relaxed
from jaxot.engine.options import STEPS, PathOptions, default_max_steps
from jaxot.engine.symmetric import balance_self
from jaxot.transport.entropic_path import Reached, Task, reach, with_margin
from jaxot.transport.judges import EntropicVerdict, judge_entropic, judge_symmetric
from jaxot.transport.solution import Solution
from jaxot.transport.sparse import Sparsity
from jaxot.transport.unbalanced import Restated


@pytree
class Options:
    """The options of `solve`, checked and in the working type."""

    epsilon: Array | None
    rel_epsilon: Array
    rho: Array | None
    tol: Array | None
    path: PathOptions
    support_threshold: Array | None
    support_updates: Array | int | None
    support: int | None = static()
    diff: str = static()

    @property
    def sparsity(self) -> Sparsity | None:
        if self.support is None:
            return None
        return Sparsity(self.support, self.support_threshold, self.support_updates)


def solve(
    cost: Cost,
    a: Any = None,
    b: Any = None,
    *,
    epsilon: Any = None,
    rel_epsilon: Any = 0.05,
    rho: Any = None,
    support: int | None = None,
    method: str = "auto",
    tol: Any = None,
    max_steps: Any = None,
    init: Any = None,
    diff: str = "reverse",
    start_epsilon: Any = None,
    growth: Any = None,
    stage_tol: Any = None,
    support_threshold: Any = None,
    support_updates: Any = None,
    history: int | None = None,
) -> Solution:
    """Minimise `<P, C> + epsilon KL(P | a b^T)` over plans P with the marginals `a` and `b`.

    Args:
        cost: an (n, m) array, in which +inf forbids a pair, or `Points`, or `Edges`.
        a: (n,) weights of the rows, by default uniform. A zero weight is padding.
        b: (m,) weights of the columns.
        epsilon: the regularisation, 1/t in the paper. By default `rel_epsilon` times the spread
            of the costs, and then a constant under differentiation.
        rel_epsilon: epsilon in units of the spread.
        rho: replaces both constraints by the penalty `rho KL(marginal | weights)`.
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
    keywords = {name: value for name, value in locals().items() if name != "cost"}
    cost = as_cost(cost, a)
    n, m, dtype = shape_and_type(cost)
    options = checked_options(cost, keywords)
    a, b = as_vector("a", a, n, dtype), as_vector("b", b, m, dtype)
    inputs = cost, a, b, as_start(init, ("f", "g"), n, m, dtype), options
    core = functools.partial(_solve, *inputs)
    return report(escalate(core, Effort(search=isinstance(cost, Edges), retry=False), inputs))


def checked_options(cost: Cost, keywords: Mapping[str, Any]) -> Options:
    """Check keywords of `solve` against a cost that went through `as_cost`."""
    call = inspect.signature(solve).bind(cost, **keywords)
    call.apply_defaults()
    value = call.arguments
    n, m, dtype = shape_and_type(cost)
    if not n or not m:
        raise ValueError(f"transport needs a point on each side, not {n} and {m}")
    method, support = value["method"], value["support"]
    require_choice("method", method, STEPS)
    require_choice("diff", value["diff"], DIFF_MODES)
    if value["rho"] is not None and method in ("kr", "lb"):
        raise ValueError(f"method {method!r} needs exact marginals; with rho use another")
    if support is not None and isinstance(cost, Edges):
        raise ValueError("Edges are their own support: leave out the option support")
    threshold, updates = value["support_threshold"], value["support_updates"]
    if support is None and (threshold is not None or updates is not None):
        raise ValueError("support_threshold and support_updates need the option support")
    numbers = "epsilon", "rel_epsilon", "rho", "tol", "support_threshold"
    path = "method", "max_steps", "history", "start_epsilon", "growth", "stage_tol"
    return Options(
        **{name: as_scalar(name, value[name], dtype) for name in numbers},
        path=PathOptions.checked(dtype, **{name: value[name] for name in path}),
        support_updates=as_count("support_updates", updates, 1),
        support=as_count("support", support, 1),
        diff=value["diff"],
    )


@functools.partial(jax.jit, static_argnames="effort")
@on_any_mesh
def _solve(
    cost: Cost,
    a: Array | None,
    b: Array | None,
    init: Array | None,
    options: Options,
    effort: Effort,
) -> tuple[Solution, Array]:
    answer = solve_checked(cost, a, b, init, options, effort)
    return answer.solution, answer.unsettled


class Answer(NamedTuple):
    """A solution, and what `divergence` and a further attempt need to know of it."""

    solution: Solution
    weights: tuple[Array, Array]
    objective: Array
    """The value without its constant `epsilon sum(a b^T)`."""
    resolved: Array
    """Whether that survived the rounding of the potentials."""
    unsettled: Array


@functools.partial(jax.jit, static_argnames=("effort", "is_self"))
def solve_checked(
    cost: Cost,
    a: Array | None,
    b: Array | None,
    init: Array | None,
    options: Options,
    effort: Effort,
    is_self: bool = False,
) -> Answer:
    """`solve` on checked arguments. `is_self` promises a built-in metric from a cloud to itself."""
    n, m, dtype = shape_and_type(cost)
    rho, controls = options.rho, options.path
    weighted = a is not None or b is not None
    a, b, faults = resolve_weights(a, b, (n, m), dtype, balanced=rho is None)
    form, cost_faults = to_form(cost, a > 0, b > 0)
    spread, offsets = spread_and_offsets(form, a, b, rough=options.epsilon is not None)
    epsilon = options.epsilon
    if epsilon is None:
        epsilon = lax.stop_gradient(options.rel_epsilon * spread)
    faults += cost_faults + controls.faults()
    faults += [positive("epsilon", epsilon), positive("rho", rho), positive("tol", options.tol)]

    searched = effort.search and may_forbid(cost) and rho is None
    form = form if options.support and not searched else form.stored_if_small()
    restated = None if rho is None or is_self else Restated.of(form, a, b, rho, epsilon)
    if restated is None:
        rows, cols = (Marginal(w) if rho is None else Relaxed(w, rho) for w in (a, b))
        problem, cold = Problem(form, rows, cols, epsilon), offsets
    else:
        problem, cold = restated.problem(form), jnp.zeros_like(b)
        init = None if init is None else init - restated.shifts[1]

    tol = jnp.asarray(1e-8 if dtype == jnp.float64 else 1e-4, dtype)
    goal = tol = tol if options.tol is None else lax.stop_gradient(options.tol)
    if options.tol is None and controls.method == "auto":
        # The plan's derivative is off by about the error over epsilon, so aim lower as that falls.
        margin = jnp.clip(20 * lax.stop_gradient(epsilon) / spread, 0.01, 1)
        goal = tol * (0.01 if dtype == jnp.float64 else margin)
    aim = with_margin(tol) if rho is None else tol / 2  # its judge may have more rounding to count
    if restated is not None:
        goal = jnp.minimum(goal, aim) / jnp.maximum(restated.tilt, 1)
    max_steps = controls.max_steps
    if max_steps is None:
        entries = len(form.values) if isinstance(form, Sparse) else n * m
        max_steps = default_max_steps(controls.method, entries)
    max_steps = jnp.where(any_fault(faults), 0, max_steps)

    if is_self:
        start = Progress.at(problem, cold, controls.history)
        reached = Reached(problem, balance_self(problem, start, aim, max_steps, init))
        verdict = judge_symmetric(problem, reached.progress.dual, tol)
    else:
        task = Task(goal, tol, max_steps, spread, cold, init, controls, options.sparsity, weighted)
        reached = reach(problem, task, may_forbid(cost), effort)
        may_loosen = options.tol is None
        verdict = judge_entropic(reached.problem, reached.progress.dual, a.sum(), tol, may_loosen)
    return _answer(reached, verdict, restated, (a, b), faults, options)


def _answer(
    reached: Reached,
    verdict: EntropicVerdict,
    restated: Restated | None,
    weights: tuple[Array, Array],
    faults: Faults,
    options: Options,
) -> Answer:
    problem, progress, (a, b) = reached.problem, reached.progress, weights
    floored, epsilon = problem.floored(), problem.epsilon
    dual = differentiable(floored, progress.dual, options.diff, for_plan=True)
    of_potentials = differentiable(floored, progress.dual, options.diff)
    known = lax.stop_gradient(problem).objective(progress.dual, verdict.mass) + verdict.surplus
    objective = at_optimum(lambda p, at: p.objective(at, p.mass(at)), problem, dual, known)
    if options.rho is None:  # A common offset goes first, or it would round the rest away.
        offset = lax.stop_gradient(jnp.sum(b * of_potentials.g) / b.sum())
        of_potentials = of_potentials._replace(
            f=of_potentials.f + offset, g=of_potentials.g - offset
        )
    if restated is None:
        f, g = map(jnp.add, of_potentials.potentials(epsilon), reached.shifts)
    else:
        from_origin = of_potentials._replace(f=of_potentials.f - restated.origin)
        f, g = map(jnp.add, from_origin.potentials(epsilon), restated.shifts)
        dual, objective = (
            dual._replace(s=dual.s + restated.log_factor),
            restated.objective(objective),
        )
    if options.rho is None:
        shift = (jnp.sum(a * f) - jnp.sum(b * g)) / (2 * a.sum())
        f, g = f - shift, g + shift
    f, g = jnp.where(a > 0, f, 0), jnp.where(b > 0, g, 0)
    value = objective + epsilon * a.sum() * b.sum()

    dropped = jnp.asarray(reached.dropped, a.dtype)
    balanced = (verdict.error <= verdict.tol) & verdict.resolved & jnp.isfinite(value)
    status = first_status(
        (balanced & (verdict.error + 2 * dropped <= verdict.tol), Status.CONVERGED),
        (progress.status == Status.INFEASIBLE.value, Status.INFEASIBLE),
        (balanced, Status.SUPPORT_TOO_SMALL),
        (progress.converged | is_unresolvable(problem, progress.dual), Status.PRECISION_LIMIT),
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
        _problem=problem,
        _dual=dual._replace(s=s),
    )
    return Answer(solution, weights, objective, verdict.resolved, jnp.asarray(reached.unsettled))
