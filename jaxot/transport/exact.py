"""Unregularised optimal transport, with a feasible plan and a proven gap."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.pattern import without
from jaxot.balancing.structure import analyse, needs_search, separating_shifts
from jaxot.core.checks import as_scalar, as_vector, require_choice
from jaxot.core.numerics import indices
from jaxot.core.pairs import first_listing
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import Fault, Status, any_fault, first_status, report
from jaxot.core.trees import poison, pytree
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Dense, Form, Sparse, Stored
from jaxot.costs.inputs import Cost, as_cost, may_forbid, resolve_weights, shape_and_type, to_form
from jaxot.costs.spread import spread_and_offsets
from jaxot.costs.types import Edges, Points, require_dense_size
from jaxot.engine.attempts import Effort, escalate
from jaxot.engine.driver import History, Progress
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Marginal
from jaxot.engine.multiscale import SUPPORT, is_large, sort_problem, unsorted
from jaxot.engine.options import STEPS, PathOptions, default_max_steps
from jaxot.engine.path import LONGEST_PATH
from jaxot.matching.problem import MatchingProblem
from jaxot.matching.solver import optimal_matching
from jaxot.transport.certificate import Goal, bound, inner, proven
from jaxot.transport.exact_path import Route, follow_to_gap
from jaxot.transport.interior import ADVANCES, interior_point
from jaxot.transport.judges import judge_exact
from jaxot.transport.plans import PlanResult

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
        lower_bound: `<a, f> + <b, g>`, less its rounding. It is a bound under every status.
        history: error, step size, gap and epsilon at each step, if asked for.
    """

    value: Array
    lower_bound: Array
    history: History | None
    _plan: Stored = dataclasses.field(repr=False)
    _marginals: tuple[Array, Array] = dataclasses.field(repr=False)

    @property
    def gap(self) -> Array:
        """`(value - lower_bound) / |value|`, or 0 where they are equal."""
        width = lax.stop_gradient(self.value - self.lower_bound)
        return jnp.where(width == 0, 0, width / lax.stop_gradient(jnp.abs(self.value)))

    def _matrix(self) -> Stored:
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
            float32. Where the plan's costs cancel, 1e-12 (4e-6) of their size suffices.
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
    inputs = cost, a, b, as_scalar("gap", gap, dtype), controls
    core = functools.partial(_emd, *inputs, by_matching, rough)
    return report(escalate(core, Effort(search=isinstance(cost, Edges), retry=False), inputs))


@functools.partial(jax.jit, static_argnames=("by_matching", "rough", "effort"))
@on_any_mesh
def _emd(
    cost: Cost,
    a: Array | None,
    b: Array | None,
    gap: Array | None,
    controls: PathOptions,
    by_matching: bool,
    rough: bool,
    effort: Effort,
) -> tuple[Transport, Array]:
    n, m, dtype = shape_and_type(cost)
    a, b, faults = resolve_weights(a, b, (n, m), dtype)
    form, cost_faults = to_form(cost, a > 0, b > 0)
    usual_gap = 1e-6 if dtype == jnp.float64 else 1e-3
    gap = jnp.asarray(usual_gap, dtype) if gap is None else lax.stop_gradient(gap)
    faults += [*cost_faults, *controls.faults(), Fault("gap must not be negative", ~(gap >= 0))]
    wrong = any_fault(faults)
    max_steps = controls.max_steps
    if max_steps is None:
        max_steps = 40 * (n + m) * by_matching + 2 * default_max_steps(controls.method, n * m)
    max_steps = jnp.where(wrong, 0, max_steps).astype(jnp.int32)

    fixed, goal = lax.stop_gradient(form), Goal(gap, *lax.stop_gradient((a, b)))
    if by_matching:
        found = _by_matching(fixed, goal, max_steps)
    else:
        found = _by_path(fixed, goal, max_steps, controls, rough, may_forbid(cost), effort)
    shift = (jnp.sum(goal.a * found.f) - jnp.sum(goal.b * found.g)) / (2 * goal.a.sum())
    eps = jnp.finfo(dtype).eps  # Both are lowered by their rounding, so that they stay feasible.
    f, g = found.f - (shift + eps * jnp.abs(shift)), found.g + shift
    f, g = jnp.where(a > 0, f, 0), jnp.where(b > 0, g - eps * jnp.abs(g), 0)
    primal, dual, optimal = judge_exact(fixed, found.plan, f, g, goal)
    progress = found.progress
    status = first_status(
        (optimal, Status.CONVERGED),
        (progress.status == Status.INFEASIBLE.value, Status.INFEASIBLE),
        (progress.steps >= max_steps, Status.MAX_STEPS),
        otherwise=Status.PRECISION_LIMIT,
        faults=faults,
    )
    value = inner(primal.plan, form) + jnp.sum(f * (a - goal.a)) + jnp.sum(g * (b - goal.b))
    value += jnp.where(goal.is_feasible(primal), jnp.zeros((), dtype), jnp.inf)
    lower_bound = jnp.minimum(dual.value, lax.stop_gradient(value))
    numbers = poison((f, g, value, lower_bound, progress.history, primal.plan), wrong)
    transport = Transport(status, progress.steps, faults, *numbers, (goal.a, goal.b))
    return transport, found.may_improve & (status == Status.PRECISION_LIMIT.value)


class _Found(NamedTuple):
    """A plan, and potentials that are feasible on all pairs."""

    plan: Stored
    f: Array
    g: Array
    progress: Progress
    may_improve: Array | bool = False
    """With more effort."""


def _problem(cost: Form, goal: Goal) -> Problem:
    """Its epsilon is only a last resort: the path ends where the bounds meet."""
    spread, tiny = spread_and_offsets(cost, goal.a, goal.b)[0], jnp.finfo(cost.dtype).tiny
    epsilon = jnp.maximum(spread / LONGEST_PATH, tiny**0.75)
    return Problem(cost, Marginal(goal.a), Marginal(goal.b), epsilon).floored()


def _by_matching(cost: Form, goal: Goal, max_steps: Array) -> _Found:
    a = goal.a
    price = jnp.full((), jnp.inf, a.dtype)
    found = optimal_matching(MatchingProblem(cost, a > 0, a > 0, price, None), max_steps).matching
    if isinstance(cost, Sparse):
        used = (found.cols[cost.rows] == cost.cols) & (cost.values < jnp.inf)
        plan = dataclasses.replace(cost, values=jnp.where(used, a[0], 0))
    else:
        rows, masses = indices(len(a)), jnp.where(found.cols >= 0, a, 0)
        plan = Sparse(rows, jnp.maximum(found.cols, 0), masses, cost.shape)
    status = jnp.where(found.stuck, Status.INFEASIBLE.value, Status.CONVERGED.value)
    progress = Progress.at(Problem(cost, Marginal(a), Marginal(a), price), found.g)
    return _Found(plan, found.f, found.g, progress._replace(steps=found.steps, status=status))


def _by_path(
    cost: Form,
    goal: Goal,
    max_steps: Array,
    controls: PathOptions,
    rough: bool,
    forbids: bool,
    effort: Effort,
) -> _Found:
    (n, m), auto = cost.shape, controls.method == "auto"
    too_large = not cost.is_storable
    sparse = not isinstance(cost, Sparse) and min(n, m) > 4 * SUPPORT and n * m > _DENSE_ENTRIES
    sparse &= controls.method in STEPS and ((auto and not rough) or too_large)
    searched = forbids and effort.search and not too_large
    if isinstance(cost, Blockwise) and (searched or not (sparse and is_large(cost))):
        if controls.method in ADVANCES:
            require_dense_size(cost.shape)
        cost = Dense(cost.todense())

    problem, infeasible, waits = _problem(cost, goal), jnp.array(False), jnp.array(False)
    if searched:
        assert isinstance(cost, Stored)
        structure = analyse(
            cost, goal.a, goal.b, (max_steps > 0) & needs_search(cost, goal.a, goal.b)
        )
        infeasible = structure.unplaced > goal.most_lost
        problem = without(structure.vanishing, problem)
    elif forbids and not too_large:
        waits = needs_search(cost, goal.a, goal.b)
    max_steps = jnp.where(infeasible | waits, 0, max_steps)

    if controls.method in ADVANCES:
        primal, dual, progress = interior_point(problem, goal, max_steps, controls, forbids)
        found = _Found(primal.plan, dual.f, dual.g, progress, waits)
    else:
        hasty = auto and (forbids or not too_large)
        route = Route(sparse, forbids and too_large, hasty, hasty and effort.retry)
        found = _in_order(problem, goal, max_steps, controls, route, forbids)
        found = found._replace(may_improve=waits | hasty)
    if not searched:
        return found
    assert isinstance(cost, Stored)
    g = found.g + separating_shifts(cost, structure, found.f, found.g, 0.0)[1]
    dual = bound(cost, g, goal.a, goal.b)
    status = jnp.where(infeasible, Status.INFEASIBLE.value, found.progress.status)
    return found._replace(f=dual.f, g=dual.g, progress=found.progress._replace(status=status))


def _in_order(
    problem: Problem,
    goal: Goal,
    max_steps: Array,
    controls: PathOptions,
    route: Route,
    forbids: bool,
) -> _Found:
    """Follow the path on sorted points, and put its answer back in the caller's order."""
    ordered, row_order, col_order = sort_problem(problem)
    goal = Goal(goal.gap, goal.a[row_order], goal.b[col_order])
    # Only the potential 0 proves an optimum of 0 exactly. Distances need no search for it.
    zeros = jnp.zeros_like(goal.a), jnp.zeros_like(goal.b)
    dual = bound(ordered.cost, zeros[1], goal.a, goal.b) if forbids else proven(*zeros, *zeros)
    primal, dual, progress = follow_to_gap(ordered, goal, dual, max_steps, controls, route)
    plan = primal.plan
    if route.sparse:
        assert isinstance(plan, Sparse)
        first = first_listing(plan.rows, plan.cols, plan.values > 0)
        merged = jnp.zeros_like(plan.values).at[first].add(plan.values)
        plan = Sparse(row_order[plan.rows], col_order[plan.cols], merged, plan.shape)
    return _Found(plan, unsorted(dual.f, row_order), unsorted(dual.g, col_order), progress)
