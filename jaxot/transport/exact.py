"""Unregularised optimal transport, with a feasible plan and a proven gap."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.driver import History, Progress
from jaxot.balancing.kernel import Problem
from jaxot.balancing.marginals import Marginal
from jaxot.balancing.methods import STEPS, PathOptions, default_max_steps
from jaxot.costs.forms import Blockwise, Dense, Form, Sparse
from jaxot.costs.inputs import (
    STORED_ENTRIES,
    Cost,
    as_cost,
    as_scalar,
    as_vector,
    may_forbid,
    require_choice,
    resolve_weights,
    shape_and_type,
    to_form,
)
from jaxot.costs.pairs import first_listing
from jaxot.costs.sharding import on_any_mesh
from jaxot.costs.spread import spread_and_offsets
from jaxot.costs.types import Points
from jaxot.status import Fault, Status, any_fault, first_status, poison, pytree, report
from jaxot.transport.certificate import Bound, Goal, Primal, inner
from jaxot.transport.exact_path import follow_to_gap
from jaxot.transport.interior import ADVANCES, interior_point
from jaxot.transport.matching import optimal_matching
from jaxot.transport.multiscale import SUPPORT, is_large, sort_problem, unsorted
from jaxot.transport.plans import PlanResult
from jaxot.transport.pricing import Market

METHODS = (*STEPS, *ADVANCES)

_DENSE_ENTRIES = 2**18
_LOOSE_GAP = 1e-5
_ROUGH_GAP = 1e-3


@pytree
class Transport(PlanResult):
    """A feasible plan and feasible potentials, between whose values lies the optimum.

    Attributes:
        f: (n,) row potential: `f[i] + g[j] <= cost[i, j]` for all pairs.
        g: (m,) column potential.
        value: the cost of the plan. Its gradient is the plan in the costs, and the potentials in
            the weights.
        lower_bound: `<a, f> + <b, g>`.
        history: error, step size, gap and epsilon at each step, if asked for.
    """

    value: Array
    lower_bound: Array
    history: History | None
    _plan: Dense | Sparse = dataclasses.field(repr=False)
    _marginals: tuple[Array, Array] = dataclasses.field(repr=False)

    @property
    def gap(self) -> Array:
        """`(value - lower_bound) / |value|`, or 0 where they are equal."""
        width = lax.stop_gradient(self.value - self.lower_bound)
        return jnp.where(width == 0, 0, width / lax.stop_gradient(jnp.abs(self.value)))

    def _matrix(self) -> Dense | Sparse:
        return self._plan

    def _weights(self) -> tuple[Array, Array]:
        return self._marginals

    def _advice(self, status: Status) -> str:
        bounds = f" (the bounds are {self.lower_bound:.9g} and {self.value:.9g})"
        return super()._advice(status) + ("" if status == Status.INFEASIBLE else bounds)


def emd(
    cost: Cost,
    a: Any = None,
    b: Any = None,
    *,
    gap: Any = None,
    method: str = "auto",
    max_steps: Any = None,
    start_epsilon: Any = None,
    growth: Any = None,
    stage_tol: Any = None,
    history: int | None = None,
) -> Transport:
    """Minimise `<P, C>` over plans P with the marginals `a` and `b`: the earth mover's distance.

    Args:
        cost: an (n, m) array, in which +inf forbids a pair, or `Points`, or `Edges`.
        a: (n,) weights of the rows, by default uniform. A zero weight is padding.
        b: (m,) weights of the columns.
        gap: bound on `(value - lower_bound) / |value|`: by default 1e-6 in float64 and 1e-3 in
            float32. Near an optimum of 0, a width of 1e-12 (1e-6) of the costs' spread suffices.
        method: "auto"; the paper's "sk", "kr", "ne" or "lb" along the entropic path; or its
            baselines "barrier" and "mehrotra".
        max_steps: bound on the outer iterations of all stages.
        start_epsilon: about where the central path starts.
        growth: the factor by which 1 / epsilon grows in a stage.
        stage_tol: a fixed balancing tolerance for all stages.
        history: how many steps to record in the result's `history`.

    >>> from jaxot import Points
    >>> float(emd(Points(jnp.array([0.0, 1.0]), jnp.array([2.0, 4.0]))).value)
    6.5
    """
    require_choice("method", method, METHODS)
    cost = as_cost(cost, a)
    n, m, dtype = shape_and_type(cost)
    if not n or not m:
        raise ValueError(f"transport needs a point on each side, not {n} and {m}")
    numbers = {"start_epsilon": start_epsilon, "growth": growth, "stage_tol": stage_tol}
    controls = PathOptions.checked(dtype, method, max_steps, history, **numbers)
    plain = method == "auto" and history is None and all(x is None for x in numbers.values())
    # A loose gap is reached sooner than a large assignment is finished.
    known_gap = gap if isinstance(gap, float) else 0
    loose = known_gap >= _LOOSE_GAP and n > 2**14
    by_matching = plain and a is None and b is None and n == m and not loose
    # A rough gap is reached before the plan is sparse.
    rough = known_gap >= _ROUGH_GAP and not isinstance(cost, Points)
    a, b = as_vector("a", a, n, dtype), as_vector("b", b, m, dtype)
    return report(_emd(cost, a, b, as_scalar("gap", gap, dtype), controls, by_matching, rough))


@functools.partial(jax.jit, static_argnames=("by_matching", "rough"))
@on_any_mesh
def _emd(
    cost: Cost,
    a: Array | None,
    b: Array | None,
    gap: Array | None,
    controls: PathOptions,
    by_matching: bool,
    rough: bool,
) -> Transport:
    n, m, dtype = shape_and_type(cost)
    a, b, faults = resolve_weights(a, b, (n, m), dtype)
    form, cost_faults = to_form(cost, a > 0, b > 0)
    usual_gap, floor = (1e-6, 1e-12) if dtype == jnp.float64 else (1e-3, 1e-6)
    gap = jnp.asarray(usual_gap, dtype) if gap is None else lax.stop_gradient(gap)
    faults |= cost_faults | controls.faults() | {"gap must not be negative": Fault(~(gap >= 0))}
    wrong = any_fault(faults)
    max_steps = controls.max_steps
    if max_steps is None:
        max_steps = 40 * (n + m) * by_matching + 2 * default_max_steps(controls.method, n * m)
    max_steps = jnp.where(wrong, 0, max_steps).astype(jnp.int32)

    fixed, fixed_a, fixed_b = lax.stop_gradient((form, a, b))
    spread = spread_and_offsets(fixed, fixed_a, fixed_b)[0]
    goal = Goal(gap, floor * spread * fixed_a.sum(), fixed_a.sum())
    problem = Problem(fixed, Marginal(fixed_a), Marginal(fixed_b), floor / 100 * spread)
    if by_matching:
        primal, dual, progress = _by_matching(problem, max_steps)
    else:
        by_path = functools.partial(_by_path, rough=rough)
        follow = interior_point if controls.method in ADVANCES else by_path
        primal, dual, progress = follow(problem, goal, max_steps, controls, may_forbid(cost))

    status = first_status(
        faults,
        (goal.is_met(primal, dual), Status.CONVERGED),
        (progress.status == Status.INFEASIBLE.value, Status.INFEASIBLE),
        (progress.steps >= max_steps, Status.MAX_STEPS),
        otherwise=Status.PRECISION_LIMIT,
    )
    shift = (jnp.sum(fixed_a * dual.f) - jnp.sum(fixed_b * dual.g)) / (2 * goal.mass)
    f, g = jnp.where(a > 0, dual.f - shift, 0), jnp.where(b > 0, dual.g + shift, 0)
    value = inner(primal.plan, form) + jnp.sum(f * (a - fixed_a)) + jnp.sum(g * (b - fixed_b))
    lower_bound = jnp.minimum(dual.value, lax.stop_gradient(value))
    value += jnp.where(primal.lost > goal.most_lost(), jnp.inf, jnp.zeros((), dtype))
    f, g, value, lower_bound, plan = poison((f, g, value, lower_bound, primal.plan), wrong)
    return Transport(
        status,
        progress.steps,
        faults,
        f,
        g,
        value,
        lower_bound,
        progress.history,
        plan,
        (fixed_a, fixed_b),
    )


def _by_matching(problem: Problem, max_steps: Array) -> tuple[Primal, Bound, Progress]:
    cost, a = problem.cost, problem.rows.weights
    price = jnp.full((), jnp.inf, a.dtype)
    found = optimal_matching(Market(cost, a > 0, a > 0, price, None), max_steps)
    masses = jnp.where(found.cols >= 0, a, 0)
    if isinstance(cost, Sparse):
        used = (found.cols[cost.rows] == cost.cols) & (cost.values < jnp.inf)
        plan = dataclasses.replace(cost, values=jnp.where(used, a[0], 0))
    else:
        plan = Sparse(
            jnp.arange(len(a), dtype=jnp.int32), jnp.maximum(found.cols, 0), masses, cost.shape
        )
    status = jnp.where(found.stuck, Status.INFEASIBLE.value, Status.CONVERGED.value)
    return (
        Primal(plan, inner(plan, cost), jnp.sum(a - masses)),
        Bound(found.f, found.g, jnp.sum(a * (found.f + found.g[found.cols]))),
        Progress.at(problem, found.g)._replace(steps=found.steps, status=status),
    )


def _by_path(
    problem: Problem,
    goal: Goal,
    max_steps: Array,
    controls: PathOptions,
    forbids: bool,
    rough: bool,
) -> tuple[Primal, Bound, Progress]:
    cost: Form = problem.cost
    n, m = cost.shape
    sparse = not isinstance(cost, Sparse) and min(n, m) > 4 * SUPPORT and n * m > _DENSE_ENTRIES
    sparse &= (controls.method == "auto" and not rough) or (
        isinstance(cost, Blockwise) and n * m > STORED_ENTRIES
    )
    if isinstance(cost, Blockwise) and not (sparse and is_large(cost)):
        cost = Dense(cost.todense())
    ordered, row_order, col_order = sort_problem(dataclasses.replace(problem, cost=cost))
    primal, dual, progress = follow_to_gap(ordered, goal, max_steps, controls, sparse, forbids)
    plan = primal.plan
    if sparse:
        assert isinstance(plan, Sparse)
        first = first_listing(plan.rows, plan.cols, plan.values > 0)
        merged = jnp.zeros_like(plan.values).at[first].add(plan.values)
        plan = Sparse(row_order[plan.rows], col_order[plan.cols], merged, plan.shape)
    dual = Bound(unsorted(dual.f, row_order), unsorted(dual.g, col_order), dual.value)
    return primal._replace(plan=plan), dual, progress
