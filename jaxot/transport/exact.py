"""Unregularised optimal transport, with a feasible plan and a proven gap."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.core.buckets import cut, is_plain
from jaxot.core.checks import given_or
from jaxot.core.numerics import ByType, indices
from jaxot.core.programs import sparse_beyond
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import Fault, Status, any_fault, first_status, report
from jaxot.core.trees import blank, is_traced, poison, pytree, select
from jaxot.core.xla import when
from jaxot.costs.forms import Dense, Form, Sparse, Stored
from jaxot.costs.inputs import Cost, shape_and_type
from jaxot.costs.padding import cut_form
from jaxot.costs.types import Edges, Points
from jaxot.engine.attempts import ONLY_PIVOTS, Effort
from jaxot.engine.driver import History, Progress
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Marginal
from jaxot.engine.options import STEPS, Options
from jaxot.matching.problem import MatchingProblem
from jaxot.matching.simplex import Tree, simplex
from jaxot.matching.solver import optimal_matching
from jaxot.matching.uneven import is_uneven, pivots_first
from jaxot.transport.call import Call, moved_mass
from jaxot.transport.certificate import Found, Goal, bound, value_of
from jaxot.transport.exact_path import DENSE_ENTRIES, by_path
from jaxot.transport.interior import ADVANCES
from jaxot.transport.line import in_order, is_line
from jaxot.transport.plans import PlanResult
from jaxot.transport.reservoirs import with_reservoirs, without_reservoirs

METHODS = (*STEPS, *ADVANCES)

GAP = ByType(float32=1e-3, float64=1e-6)  # The default: what each type can certify with ease.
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
            With `mass`, weight that stays behind is taken off at its side's highest potential.
        history: error, step size, gap and epsilon at each step, if asked for.
    """

    value: Array
    lower_bound: Array
    history: History | None
    _plan: Stored = dataclasses.field(repr=False)
    _given: tuple[Array, Array] = dataclasses.field(repr=False)

    @property
    def gap(self) -> Array:
        """`(value - lower_bound) / |value|`, or 0 where they are equal."""
        width = lax.stop_gradient(self.value - self.lower_bound)
        return jnp.where(width == 0, 0, width / lax.stop_gradient(jnp.abs(self.value)))

    def _matrix(self) -> Stored:
        return self._plan

    _listed = _matrix

    def _unpadded(self, n: int, m: int, slots: int | None) -> "Transport":
        plan, weights = cut_form(self._plan, n, m, slots, 0), map(cut, self._given, (n, m))
        return self._cut(n, m, _plan=plan, _given=tuple(weights))

    def _weights(self) -> tuple[Array, Array]:
        return self._given

    def _advice(self, status: Status) -> str:
        bounds = f" (the bounds are {self.lower_bound:.9g} and {self.value:.9g})"
        return super()._advice(status) + ("" if status == Status.INFEASIBLE else bounds)


def emd(
    cost: Cost,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    mass: ArrayLike | None = None,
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
        cost: an (n, m) array, in which +inf forbids a pair, or `Points`, `Edges` or `Grid`.
        a: (n,) weights of the rows, by default uniform. A zero weight is padding.
        b: (m,) weights of the columns.
        mass: move only this much, with sums of at most `a` and `b`.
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
    path: Any = {"start_epsilon": start_epsilon, "growth": growth, "stage_tol": stage_tol}
    options = Options(
        mass=mass, gap=gap, max_steps=max_steps, history=history, method=method, **path
    )
    call = Call.checked(cost, a, b, None, options, METHODS)
    known_gap, (n, m, _) = gap if isinstance(gap, float) else 0, shape_and_type(call.cost)
    tuned = method == "auto" and all(option is None for option in (history, *path.values()))
    sorts = tuned and mass is None and is_line(call.cost)
    tuned &= mass is None and not sorts
    may_match = tuned and (known_gap < _MATCHING_GAP or n <= _LARGE_MATCHING)
    hidden = is_traced((a, b)) or not all(getattr(w, "is_fully_addressable", True) for w in (a, b))
    matching = may_match and (hidden or bool(_is_even(np, call.a, call.b, n, m)))
    loose = known_gap >= _LOOSE_GAP and not isinstance(call.cost, Points) and n * m > DENSE_ENTRIES

    def core(inputs: Call, effort: Effort) -> tuple[Transport, Array | bool]:
        path = not matching or hidden or (call.weighted and effort.retry)
        path &= effort != ONLY_PIVOTS and not sorts
        routes = {"sorts": sorts, "matching": matching, "path": path}
        result, may_improve = _emd(inputs, **routes, loose=loose, effort=effort)
        return result, not sorts and (path or call.weighted or effort.pivots) and may_improve

    inputs = call.padded() if is_plain(call) else call
    result = inputs.answer(core, tuned and pivots_first(inputs.cost, inputs.a, inputs.b, matching))
    slots = np.size(call.cost.rows) if isinstance(cost, Edges) else n if matching else None
    slots = n + m if sorts else slots
    return report(result if inputs is call else result._unpadded(n, m, slots))


def _is_even(xp: ModuleType, a: Any, b: Any, n: int, m: int) -> Any:
    """Whether both sides have equally many points, each of equal weights, apart from padding."""
    a, b = (xp.ones(size, bool) if w is None else xp.asarray(w) for w, size in ((a, n), (b, m)))
    uniform = xp.all((a == 0) | (a == a.max())) & xp.all((b == 0) | (b == b.max()))
    return uniform & (xp.sum(a > 0, dtype=np.int32) == xp.sum(b > 0, dtype=np.int32))


@sparse_beyond(math.isqrt(DENSE_ENTRIES))
@on_any_mesh
def _emd(
    call: Call, *, sorts: bool, matching: bool, path: bool, loose: bool, effort: Effort
) -> tuple[Transport, Array]:
    """With several routes compiled in, the path takes over wherever no other is certified."""
    form, a, b, faults = call.resolved()
    (n, m), options, weights = form.shape, call.options, lax.stop_gradient((a, b))
    if options.mass is not None:
        form, a, b = with_reservoirs(form, a, b, moved_mass(options.mass, a, b))
    gap = jnp.asarray(given_or(options.gap, GAP.of(a.dtype)), a.dtype)
    faults.append(Fault("gap must not be negative", ~(gap >= 0)))
    fixed, goal = lax.stop_gradient(form), Goal(*lax.stop_gradient((gap, a, b)))
    max_steps, most_paths = (
        options.step_limit(form, faults, 2, more) for more in (0, 40 * (n + m))
    )
    uneven = effort.pivots and (not effort.retry or is_uneven(call.cost, goal.a, goal.b))
    routes: list[tuple[Callable[[Array], tuple[Found, Array]], Any]] = []
    if sorts:
        routes.append((lambda _: _by_sorting(fixed, goal), True))
    if effort.pivots:
        routes.append((lambda on: by_simplex(fixed, goal, max_steps * on)[:2], uneven))
    if matching and effort != ONLY_PIVOTS:
        even = not path or _is_even(jnp, goal.a, goal.b, n, m)
        routes.append((lambda on: _by_matching(fixed, goal, most_paths * on, call.weighted), even))
    answers: list[tuple[Found, Array]] = []
    done = jnp.array(False)
    for route, suits in routes:
        on, run = suits & ~done, jax.jit(route)
        is_first = suits is True and not answers
        answers.append(run(on) if is_first else when(on, partial(run, on), blank(run, on)))
        done |= answers[-1][1]
    if path:
        found, hasty = by_path(call, fixed, goal, max_steps * ~done, loose, effort)
        found, limit = found.evened(goal.a, goal.b), max_steps
    else:
        found, hasty = answers.pop()[0], True
        limit = max_steps if effort == ONLY_PIVOTS else most_paths
    for answer, certified in answers:
        slots = _laid_out(found.plan, answer.plan), _laid_out(answer.plan, found.plan)
        found = select(certified, answer._replace(plan=slots[1]), found._replace(plan=slots[0]))

    _, f, g, progress = found
    primal, dual, optimal = goal.judge(fixed, found.plan, f, g)
    status = first_status(
        (optimal, Status.CONVERGED),
        (progress.infeasible, Status.INFEASIBLE),
        (progress.steps >= limit, Status.MAX_STEPS),
        otherwise=Status.PRECISION_LIMIT,
        faults=faults,
    )
    value = value_of(form, primal.plan, f, g, a, b)
    value += jnp.where(goal.is_feasible(primal), jnp.zeros_like(value), jnp.inf)
    lower_bound = jnp.minimum(dual.value, lax.stop_gradient(value))
    plan = primal.plan if options.mass is None else without_reservoirs(primal.plan)
    numbers = poison((f[:n], g[:m], value, lower_bound, progress.history, plan), any_fault(faults))
    transport = Transport(status, progress.steps, faults, *numbers, weights)
    # Steps that are too few for a matching may do for the path.
    may_improve = hasty & ((progress.steps < limit) | (not path and effort != ONLY_PIVOTS))
    return transport, may_improve & ~(optimal | progress.infeasible | any_fault(faults))


def _by_matching(cost: Form, goal: Goal, max_steps: Array, padded: bool) -> tuple[Found, Array]:
    """An optimal matching as a plan, and whether it is certified."""
    a, b, price = goal.a, goal.b, jnp.full((), jnp.inf, goal.a.dtype)
    problem = MatchingProblem(cost, a > 0, b > 0, price, None, padded=padded)
    found = optimal_matching(problem, max_steps).matching
    if isinstance(cost, Sparse):
        used = (found.cols[cost.rows] == cost.cols) & (cost.values < jnp.inf)
        plan = cost.holding(jnp.where(used, a[cost.rows], 0))
    else:
        masses = jnp.where(found.cols >= 0, a, 0)
        plan = Sparse(indices(len(a)), jnp.maximum(found.cols, 0), masses, cost.shape)
    return _judged(cost, goal, plan, found.f, found.g, found.steps, found.stuck)


def _by_sorting(cost: Form, goal: Goal) -> tuple[Found, Array]:
    return _judged(cost, goal, *in_order(cost, goal.a, goal.b), jnp.int32(0), jnp.array(False))


def by_simplex(
    cost: Form, goal: Goal, max_steps: Array, start: Tree | None = None
) -> tuple[Found, Array, Tree]:
    """Equal weights are counted in whole units, so that their plan is exactly a matching."""
    even = _is_even(jnp, goal.a, goal.b, *cost.shape)
    a, b = (jnp.where(even, side > 0, side) for side in (goal.a, goal.b))
    plan, g, steps, tree = simplex(cost, a, b, max_steps, start)
    plan = plan.holding(plan.values * jnp.where(even, goal.a.max(), 1))
    f, g, _ = bound(cost, g - jnp.sum(goal.b * g) / goal.b.sum(), goal.a, goal.b)
    return *_judged(cost, goal, plan, f, g, steps, jnp.array(False)), tree


def _judged(
    cost: Form, goal: Goal, plan: Stored, f: Array, g: Array, steps: Array, stuck: Array
) -> tuple[Found, Array]:
    progress = Progress.at(Problem(cost, Marginal(goal.a), Marginal(goal.b), goal.gap), g)
    progress = progress._replace(steps=steps).infeasible_if(stuck)
    answer = Found(plan, f, g, progress).evened(goal.a, goal.b)
    return answer, goal.judge(cost, plan, answer.f, answer.g)[2]


def _laid_out(plan: Stored, other: Stored) -> Stored:
    """A plan in a layout that holds the other too."""
    if isinstance(plan, Dense) or isinstance(other, Dense):
        return Dense(plan.todense())
    extra = max(len(other.values) - len(plan.values), 0)
    return jax.tree.map(lambda part: jnp.pad(part, (0, extra)), plan)
