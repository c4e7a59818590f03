"""Unregularised optimal transport, with a feasible plan and a proven gap."""

import dataclasses
import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.core.checks import as_scalar
from jaxot.core.numerics import ByType, indices
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import Fault, Status, any_fault, first_status, report
from jaxot.core.trees import blank, is_traced, poison, pytree, select
from jaxot.core.xla import sums, when
from jaxot.costs.forms import Dense, Form, Sparse, Stored
from jaxot.costs.inputs import (
    Checked,
    Cost,
    as_problem,
    may_forbid,
    resolve_weights,
    shape_and_type,
    to_form,
)
from jaxot.costs.types import Edges, Points
from jaxot.engine.attempts import Effort, escalate
from jaxot.engine.driver import History, Progress
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Marginal
from jaxot.engine.options import STEPS, Options
from jaxot.matching.problem import MatchingProblem
from jaxot.matching.solver import optimal_matching
from jaxot.transport.certificate import Found, Goal, inner
from jaxot.transport.exact_path import by_path
from jaxot.transport.interior import ADVANCES
from jaxot.transport.plans import PlanResult

METHODS = (*STEPS, *ADVANCES)

_GAP = ByType(float32=1e-3, float64=1e-6)  # The default: what each type can certify with ease.
_MATCHING_GAP = 1e-5  # From this gap up the path ends sooner than a large matching. Not tuned.
_LARGE_MATCHING = 2**14  # Rows from which that is so. Not tuned.
_LOOSE_GAP = 1e-3  # From this gap up the path ends before the plan is sparse. Not tuned.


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
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    gap: ArrayLike | None = None,
    method: str = "auto",
    max_steps: ArrayLike | None = None,
    start_epsilon: ArrayLike | None = None,
    growth: ArrayLike | None = None,
    stage_tol: ArrayLike | None = None,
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
    cost, a, b = as_problem(cost, a, b)
    n, m, dtype = shape_and_type(cost)
    options = Options(
        max_steps=max_steps,
        start_epsilon=start_epsilon,
        growth=growth,
        stage_tol=stage_tol,
        history=history,
        method=method,
    ).checked(dtype, METHODS)
    steered = any(option is not None for option in (start_epsilon, growth, stage_tol, history))
    known_gap, weighted = gap if isinstance(gap, float) else 0, a is not None or b is not None
    hurried = known_gap >= _MATCHING_GAP and n > _LARGE_MATCHING
    traced = is_traced((a, b))
    may_be_even = traced or bool(_is_even(np, a, b, n, m))
    matching = may_be_even and method == "auto" and not (steered or hurried)
    loose = known_gap >= _LOOSE_GAP and not isinstance(cost, Points)
    inputs = cost, a, b, as_scalar("gap", gap, dtype), options

    def core(effort: Effort) -> tuple[Transport, Array]:
        path = not matching or traced or (weighted and effort.retry)
        return _emd(*inputs, matching, path, loose, effort)

    return report(escalate(core, Effort(search=isinstance(cost, Edges), retry=False), inputs))


def _is_even(xp: ModuleType, a: Any, b: Any, n: int, m: int) -> Any:
    """Whether both sides have equally many points, each of equal weights, apart from padding."""
    a, b = (xp.ones(size, bool) if w is None else xp.asarray(w) for w, size in ((a, n), (b, m)))
    uniform = xp.all((a == 0) | (a == a.max())) & xp.all((b == 0) | (b == b.max()))
    return uniform & (xp.sum(a > 0, dtype=np.int32) == xp.sum(b > 0, dtype=np.int32))


@functools.partial(jax.jit, static_argnames=("matching", "path", "loose", "effort"))
@on_any_mesh
def _emd(
    cost: Checked,
    a: Array | None,
    b: Array | None,
    gap: Array | None,
    options: Options,
    matching: bool,
    path: bool,
    loose: bool,
    effort: Effort,
) -> tuple[Transport, Array]:
    """With both routes compiled in, the path takes over wherever no matching is certified."""
    n, m, dtype = shape_and_type(cost)
    weighted = a is not None or b is not None
    a, b, faults = resolve_weights(a, b, (n, m), dtype)
    form, cost_faults = to_form(cost, a > 0, b > 0)
    gap = jnp.asarray(_GAP.of(dtype), dtype) if gap is None else lax.stop_gradient(gap)
    faults += [*cost_faults, *options.faults(), Fault("gap must not be negative", ~(gap >= 0))]
    fixed, goal = lax.stop_gradient(form), Goal(gap, *lax.stop_gradient((a, b)))
    max_steps = options.step_limit(form, faults, 2, 0 if path else 40 * (n + m))

    def match() -> tuple[Found, Array]:
        found = _by_matching(
            fixed, goal, options.step_limit(form, faults, 2, 40 * (n + m)), weighted
        )
        return found, goal.judge(fixed, found.plan, found.f, found.g)[2]

    if not path:
        found, may_improve = match()[0], jnp.array(weighted)
    else:
        matched, done = None, jnp.array(False)
        if matching:
            once = jax.jit(match)
            matched, done = when(_is_even(jnp, goal.a, goal.b, n, m), once, blank(once))
        found, hasty = by_path(
            fixed, goal, max_steps * ~done, options, loose, may_forbid(cost), effort
        )
        may_improve = hasty & (found.progress.steps < max_steps)
        found = found.evened(goal.a, goal.b)
        if matched is not None:
            found = select(done, matched._replace(plan=_laid_out(matched.plan, found.plan)), found)

    _, f, g, progress = found
    primal, dual, optimal = goal.judge(fixed, found.plan, f, g)
    status = first_status(
        (optimal, Status.CONVERGED),
        (progress.infeasible, Status.INFEASIBLE),
        (progress.steps >= max_steps, Status.MAX_STEPS),
        otherwise=Status.PRECISION_LIMIT,
        faults=faults,
    )
    value = inner(primal.plan, form) + sums((f * (a - goal.a), g * (b - goal.b)))[0]
    value += jnp.where(goal.is_feasible(primal), jnp.zeros((), dtype), jnp.inf)
    lower_bound = jnp.minimum(dual.value, lax.stop_gradient(value))
    numbers = poison((f, g, value, lower_bound, progress.history, primal.plan), any_fault(faults))
    transport = Transport(status, progress.steps, faults, *numbers, (goal.a, goal.b))
    return transport, may_improve & ~(optimal | progress.infeasible | any_fault(faults))


def _by_matching(cost: Form, goal: Goal, max_steps: Array, padded: bool) -> Found:
    a, b, price = goal.a, goal.b, jnp.full((), jnp.inf, goal.a.dtype)
    found = optimal_matching(
        MatchingProblem(cost, a > 0, b > 0, price, None, padded=padded), max_steps
    ).matching
    if isinstance(cost, Sparse):
        used = (found.cols[cost.rows] == cost.cols) & (cost.values < jnp.inf)
        plan = cost.holding(jnp.where(used, a[cost.rows], 0))
    else:
        masses = jnp.where(found.cols >= 0, a, 0)
        plan = Sparse(indices(len(a)), jnp.maximum(found.cols, 0), masses, cost.shape)
    progress = Progress.at(Problem(cost, Marginal(a), Marginal(b), price), found.g)
    progress = progress._replace(steps=found.steps).infeasible_if(found.stuck)
    return Found(plan, found.f, found.g, progress).evened(a, b)


def _laid_out(plan: Any, like: Stored) -> Stored:
    """A sparse plan in the layout of another."""
    if isinstance(like, Dense):
        return Dense(plan.todense())
    return jax.tree.map(lambda part: jnp.pad(part, (0, len(like.values) - len(part))), plan)
