"""Entropic optimal transport along the central path: the paper's SNNE."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.driver import Progress
from jaxot.balancing.implicit import DIFF_MODES, at_optimum, differentiable
from jaxot.balancing.kernel import Problem
from jaxot.balancing.marginals import Marginal, Relaxed
from jaxot.balancing.methods import LOOSEST_TOL, STEPS, PathOptions, default_max_steps
from jaxot.balancing.path import Path, follow
from jaxot.balancing.symmetric import balance_self
from jaxot.costs.forms import Sparse
from jaxot.costs.inputs import (
    Cost,
    as_cost,
    as_count,
    as_scalar,
    as_start,
    as_vector,
    may_forbid,
    require_choice,
    resolve_weights,
    shape_and_type,
    stored,
    to_form,
)
from jaxot.costs.sharding import on_any_mesh
from jaxot.costs.spread import spread_and_offsets
from jaxot.costs.types import Edges
from jaxot.status import (
    Fault,
    Faults,
    Status,
    any_fault,
    first_status,
    poison,
    pytree,
    report,
    static,
)
from jaxot.transport.solution import Solution
from jaxot.transport.sparse import Sparsity, solve_sparse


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
        tol: bound on the L1 error of both marginals over the mass. By default 1e-8 in float64
            and 1e-4 in float32, loosened up to 1e-2 to what the rounding of C / epsilon allows.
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
    return report(solve_checked(cost, a, b, as_start(init, ("f", "g"), n, m, dtype), options))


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


@functools.partial(jax.jit, static_argnames="is_self")
@on_any_mesh
def solve_checked(
    cost: Cost,
    a: Array | None,
    b: Array | None,
    init: Array | None,
    options: Options,
    is_self: bool = False,
) -> Solution:
    """`solve` on checked arguments. `is_self` promises a built-in metric from a cloud to itself."""
    n, m, dtype = shape_and_type(cost)
    rho, controls = options.rho, options.path
    a, b, faults = resolve_weights(a, b, (n, m), dtype, balanced=rho is None)
    form, cost_faults = to_form(cost, a > 0, b > 0)
    spread, offsets = spread_and_offsets(form, a, b, rough=options.epsilon is not None)
    epsilon = options.epsilon
    if epsilon is None:
        epsilon = lax.stop_gradient(options.rel_epsilon * spread)
    faults |= cost_faults | controls.faults() | _number_faults(epsilon, rho, options.tol)
    wrong = any_fault(faults)

    rows, cols = (Marginal(w) if rho is None else Relaxed(w, rho) for w in (a, b))
    problem = Problem(form if options.support else stored(form), rows, cols, epsilon)
    tol = jnp.asarray(1e-8 if dtype == jnp.float64 else 1e-4, dtype)
    goal = tol = tol if options.tol is None else lax.stop_gradient(options.tol)
    if options.tol is None and controls.method == "auto":
        # The plan's derivative is off by about the error over epsilon, so aim lower as that falls.
        margin = jnp.clip(20 * lax.stop_gradient(epsilon) / spread, 0.01, 1)
        goal = tol * (0.01 if dtype == jnp.float64 else margin)
    max_steps = controls.max_steps
    if max_steps is None:
        entries = len(form.values) if isinstance(form, Sparse) else n * m
        max_steps = default_max_steps(controls.method, entries)
    max_steps = jnp.where(wrong, 0, max_steps)

    g = offsets if rho is None else jnp.zeros_like(b)
    if init is not None:
        g = jnp.where(jnp.isfinite(init) & (b > 0), lax.stop_gradient(init), g)
    progress = Progress.at(problem, g, controls.history)
    path = controls.path(Path(spread / 4, warm=init is not None))
    dropped = jnp.zeros((), dtype)
    if is_self:
        progress = balance_self(problem, progress, tol, max_steps, init)
    elif options.support:
        sparsity = Sparsity(options.support, options.support_threshold, options.support_updates)
        problem, progress, dropped = solve_sparse(
            problem, progress, goal, max_steps, path, controls, sparsity
        )
    else:
        progress = follow(
            problem,
            progress,
            goal,
            max_steps,
            path,
            STEPS[controls.method],
            may_be_infeasible=rho is None and may_forbid(cost),
        )
    return _solution(problem, progress, dropped, tol, faults, options)


def _number_faults(epsilon: Array, rho: Array | None, tol: Array | None) -> Faults:
    def not_positive(value: Array | None) -> Fault:
        if value is None:
            return Fault(jnp.array(False), (jnp.zeros_like(epsilon),))
        return Fault(~((value > 0) & (value < jnp.inf)), (lax.stop_gradient(value),))

    return {
        "epsilon must be positive and finite, not {:g}": not_positive(epsilon),
        "rho must be positive and finite, not {:g}": not_positive(rho),
        "tol must be positive and finite, not {:g}": not_positive(tol),
    }


def _solution(
    problem: Problem,
    progress: Progress,
    dropped: Array,
    tol: Array,
    faults: Faults,
    options: Options,
) -> Solution:
    a, b, epsilon = problem.rows.weights, problem.cols.weights, problem.epsilon
    dual = differentiable(problem, progress.dual, options.diff, for_plan=True)
    f, g = differentiable(problem, progress.dual, options.diff).potentials(epsilon)
    if options.rho is None:
        shift = (jnp.sum(a * f) - jnp.sum(b * g)) / (2 * a.sum())
        f, g = f - shift, g + shift
    f, g = jnp.where(a > 0, f, 0), jnp.where(b > 0, g, 0)
    known = lax.stop_gradient(problem).objective(progress.dual, progress.mass)
    value = at_optimum(lambda p, at: p.objective(at, p.mass(at)), problem, dual, known)

    size = (jnp.sum(a * jnp.abs(dual.f)) + jnp.sum(b * jnp.abs(dual.g))) / a.sum()
    rounding = lax.stop_gradient(jnp.finfo(a.dtype).eps * size / epsilon)
    if options.tol is None:
        tol = jnp.clip(jnp.nan_to_num(rounding), tol, LOOSEST_TOL)
    stalled = progress.status == Status.PRECISION_LIMIT.value
    stalled |= (progress.status == Status.MAX_STEPS.value) & (options.rho is None)
    balanced = (progress.converged | (stalled & (progress.error <= tol))) & jnp.isfinite(value)
    status = first_status(
        faults,
        (balanced & (progress.error + 2 * dropped <= tol), Status.CONVERGED),
        (balanced, Status.SUPPORT_TOO_SMALL),
        (progress.status == Status.INFEASIBLE.value, Status.INFEASIBLE),
        (progress.converged | (rounding > 1), Status.PRECISION_LIMIT),
        otherwise=progress.status,
    )
    wrong = any_fault(faults)
    f, g, value, error, s = poison((f, g, value, progress.error, dual.s), wrong)
    return Solution(
        status=status,
        steps=progress.steps,
        _faults=faults,
        f=f,
        g=g,
        epsilon=epsilon,
        value=value,
        marginal_error=error,
        tol=tol,
        dropped_mass=dropped,
        history=progress.history,
        _problem=problem,
        _dual=dual._replace(s=s),
    )
