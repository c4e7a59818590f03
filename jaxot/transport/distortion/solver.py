"""`gromov`: its arguments, the way to a stationary plan, and that plan's derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.core.checks import as_array, as_scalar, as_vector, given_or, not_negative, positive
from jaxot.core.numerics import ByType
from jaxot.core.programs import program
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import Fault, Faults, Status, any_fault, first_status, report
from jaxot.core.trees import is_traced, poison, pytree
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Dense, Form
from jaxot.costs.inputs import Checked, Cost, as_cost, resolve_weights, shape_and_type, to_form
from jaxot.costs.metrics import sqeuclidean
from jaxot.costs.spread import spread_and_offsets
from jaxot.costs.types import Edges
from jaxot.engine.alternation import Iterate, alternate, differentiable_plan
from jaxot.engine.gauge import evening
from jaxot.engine.implicit import at_optimum, differentiable, implicit
from jaxot.engine.kernel import Dual
from jaxot.engine.options import Options
from jaxot.transport.certificate import inner
from jaxot.transport.distortion.couplings import Entropic, Exact, Objective
from jaxot.transport.distortion.spaces import Matrices, Moments
from jaxot.transport.distortion.starts import best_start
from jaxot.transport.judges import judge_entropic
from jaxot.transport.plans import PlanResult
from jaxot.transport.solution import written_out

_REL_EPSILON = 0.02  # The default, in the costs' scale. From 0.05 up a shape's thin axis is lost.
_TOL = ByType(float32=1e-3, float64=1e-6)  # The default: the last digits come slowest.
_WARM_UP = 0.02, 25  # The move and the most rounds of the entropic start for exact transport.


@pytree
class Correspondence(PlanResult):
    """A plan between two spaces.

    Attributes:
        f: (n,) row potential, for the cost that is the objective's gradient at the plan.
        g: (m,) column potential.
        value: the objective, with its entropy and any penalties.
        distortion: `sum (left[i, k] - right[j, l])^2 P[i, j] P[k, l]`.
        epsilon: the regularisation that was used.
        error: how far the plan is from stationary, or from its marginals.
        tol: the tolerance that was applied.
    """

    value: Array
    distortion: Array
    epsilon: Array
    error: Array
    tol: Array
    _plan: Any = dataclasses.field(repr=False)
    """Its entries, or a problem and its dual point."""
    _given: tuple[Array, Array] = dataclasses.field(repr=False)

    def _matrix(self) -> Form:
        if isinstance(self._plan, Form):
            return self._plan
        return self._plan[0].on(written_out(self._plan[0].cost)).plan(self._plan[1])

    def _listed(self) -> Form:
        return self._plan

    def _weights(self) -> tuple[Array, Array]:
        return self._given

    def _advice(self, status: Status) -> str:
        return f"{super()._advice(status)} (error {self.error:.3g} against {self.tol:.3g})"


class _Call(NamedTuple):
    left: Any
    right: Any
    a: Array | None
    b: Array | None
    features: Checked | None
    alpha: Array
    options: Options
    init: Correspondence | Array | None


def gromov(
    left: Cost,
    right: Cost,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: ArrayLike | None = None,
    features: Cost | None = None,
    alpha: ArrayLike = 0.5,
    rho: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    init: Correspondence | ArrayLike | None = None,
) -> Correspondence:
    """Find a stationary plan of `D + epsilon KL(P | a b^T)`, with the distortion
    `D = sum (left[i, k] - right[j, l])^2 P[i, j] P[k, l]`.

    Args:
        left: (n, n) costs within the rows' space, or `Points(x, x)`.
        right: (m, m) costs within the columns' space, or `Points(y, y)`.
        a: (n,) weights of the rows, by default uniform. A zero weight is padding.
        b: (m,) weights of the columns.
        epsilon: the regularisation, by default a fiftieth of the costs' scale. A 0 that is not
            traced asks for none.
        features: (n, m) costs or `Points`. `D` then becomes `alpha D + (1 - alpha) <features, P>`.
        alpha: from 0 to 1.
        rho: replaces the marginals by penalties, as in `solve`. It needs an epsilon.
        tol: bound on `error`: by default 1e-6 in float64 and 1e-3 in float32.
        max_steps: bound on the rounds, each of which solves one transport.
        init: an earlier result, or an (n, m) plan, to start from.

    >>> from jaxot import Points
    >>> x = jnp.array([0.0, 1.0, 3.0])
    >>> gromov(Points(x, x), Points(-x[::-1], -x[::-1])).plan().argmax(1).tolist()
    [2, 1, 0]
    """
    if any(isinstance(cost, Edges) for cost in (left, right, features)):
        raise ValueError("gromov needs a cost for every pair: write Edges out with todense()")
    costs = [
        None if c is None else as_cost(c, w) for c, w in ((left, a), (right, b), (features, a))
    ]
    shapes = [shape_and_type(cost) for cost in costs if cost is not None]
    (n, *_), (m, *_), dtype = *shapes[:2], np.result_type(*(shape[2] for shape in shapes))
    found = [shape[:2] for shape in shapes]
    if not n or not m or found != [(n, n), (m, m), (n, m)][: len(found)]:
        raise ValueError(f"left, right and features must be (n, n), (m, m) and (n, m), not {found}")
    exact = epsilon is not None and not is_traced(epsilon) and np.array_equal(epsilon, 0)
    options = Options(epsilon=None if exact else epsilon, rho=rho, tol=tol, max_steps=max_steps)
    options = options.checked(dtype)
    if exact and options.rho is not None:
        raise ValueError("rho needs a positive epsilon")
    start: Any = init if init is None or isinstance(init, Correspondence) else as_array(init, dtype)
    if start is not None and _shape(start) != (n, m):
        raise ValueError(f"init must be a plan of shape {(n, m)}, not {_shape(start)}")
    left, right, features = jax.tree.map(lambda leaf: as_array(leaf, dtype), costs)
    a, b = as_vector("a", a, n, dtype), as_vector("b", b, m, dtype)
    call = _Call(left, right, a, b, features, as_scalar("alpha", alpha, dtype), options, start)
    return report(_gromov(call, exact=exact))


def _shape(plan: Any) -> tuple[int, ...]:
    return (*plan.f.shape, *plan.g.shape) if isinstance(plan, Correspondence) else plan.shape


@program
@on_any_mesh
def _gromov(call: _Call, *, exact: bool) -> Correspondence:
    options, (objective, scale, faults) = call.options, _resolved(call)
    epsilon, (a, b) = given_or(options.epsilon, _REL_EPSILON * scale), (objective.a, objective.b)
    faults.append(positive("epsilon", epsilon).only_if(~any_fault(faults)))
    tol = lax.stop_gradient(jnp.asarray(given_or(options.tol, _TOL.of(a.dtype)), a.dtype))
    max_steps = options.step_limit(Dense(a[:, None]), faults)
    coupling = Entropic(objective, epsilon, options.rho, scale)
    fixed, init = lax.stop_gradient((coupling, call.init))
    summary, g = _start(fixed, init)
    if not exact:
        end = alternate(fixed, fixed.start(summary, g), tol, max_steps)
        numbers, plan = _entropic_answer(coupling, end)
        problem = plan[0].on(written_out(plan[0].cost))
        error = jnp.maximum(end.move, judge_entropic(problem, plan[1], a.sum(), tol, False).error)
    else:
        if init is None and isinstance(objective.spaces, Matrices):
            limit = jnp.minimum(max_steps, _WARM_UP[1])
            summary = alternate(fixed, fixed.start(summary), tol * 0 + _WARM_UP[0], limit).unknowns
        by_emd = Exact(fixed.objective, scale, is_uniform=call.a is None and call.b is None)
        end, epsilon = alternate(by_emd, by_emd.start(summary), tol, max_steps), 0 * tol
        (numbers, plan), error = _exact_answer(objective, end), end.move
    f, g, value, distortion = numbers
    below = lax.stop_gradient(jnp.minimum(distortion, 0))  # Between copies its terms cancel.
    value, distortion = value - lax.stop_gradient(objective.alpha) * below, distortion - below
    shift = evening(f, g, a, b) if options.rho is None else 0
    f, g = jnp.where(a > 0, f - shift, 0), jnp.where(b > 0, g + shift, 0)
    is_rounded = (end.status == Status.CONVERGED.value) & ~((error <= tol) & jnp.isfinite(value))
    status = first_status((is_rounded, Status.PRECISION_LIMIT), otherwise=end.status, faults=faults)
    f, g, value, distortion, error, plan = poison(
        (f, g, value, distortion, error, plan), any_fault(faults)
    )
    numbers = f, g, value, distortion, epsilon, error, tol
    return Correspondence(status, end.steps, faults, *numbers, plan, lax.stop_gradient((a, b)))


def _resolved(call: _Call) -> tuple[Objective, Array, Faults]:
    """The objective, the scale of its gradient, and what is wrong with any value."""
    (n, _, dtype), m = shape_and_type(call.left), shape_and_type(call.right)[0]
    rho = call.options.rho
    balanced = rho is None or jnp.all(rho == jnp.inf)
    a, b, faults = resolve_weights(call.a, call.b, (n, m), dtype, balanced)

    def form(cost: Checked, rows: Array, cols: Array) -> Any:
        """With no cost for padding."""
        made, own = to_form(cost, rows > 0, cols > 0)
        faults.extend(own)
        if isinstance(made, Blockwise) and made.metric is sqeuclidean:
            return made
        values = jnp.where((rows[:, None] > 0) & (cols > 0), made.todense(), 0)
        faults.append(Fault("gromov's costs must be finite", jnp.any(values == jnp.inf)))
        return Dense(values)

    left, right = form(call.left, a, a), form(call.right, b, b)
    spaces: Matrices | Moments
    if isinstance(left, Blockwise) and isinstance(right, Blockwise):
        spaces = Moments.of((left.x + left.y) / 2, (right.x + right.y) / 2, a, b)
    else:
        spaces = Matrices.of(left.todense(), right.todense(), a, b)
    for side in (side for side in (left, right) if isinstance(side, Blockwise)):
        differ = jnp.any(abs(side.x - side.y) > 0)
        faults.append(Fault("left and right need a cloud with itself, as in Points(x, x)", differ))
    features, alpha, scale = None, jnp.ones((), dtype), a.sum() * spaces.scale(a, b)
    if call.features is not None:
        features, alpha = form(call.features, a, b), call.alpha
        scale = alpha * scale + (1 - alpha) * spread_and_offsets(features, a, b)[0]
    faults.append(Fault("alpha must lie between 0 and 1", ~((call.alpha >= 0) & (call.alpha <= 1))))
    if isinstance(call.init, Array):
        faults.append(not_negative("init", call.init))
    objective = Objective(spaces, features, alpha, a, b)
    return objective, lax.stop_gradient(scale), faults + call.options.faults()


def _start(coupling: Entropic, init: Any) -> tuple[Array, Array | None]:
    """A summary, and a column potential if there is one."""
    objective = coupling.objective
    if init is None:
        has_axes = isinstance(objective.spaces, Moments)
        return best_start(coupling) if has_axes else objective.start, None
    is_result, dtype = isinstance(init, Correspondence), objective.a.dtype
    live = [(weights > 0).astype(dtype) for weights in (objective.a, objective.b)]
    plan = (init._matrix() if is_result else Dense(init)).scaled(*live)
    summary = objective.spaces.summary(plan).astype(dtype)
    summary = jnp.where(jnp.isfinite(summary).all(), summary, objective.start)
    return summary, init.g.astype(dtype) if is_result else None


def _entropic_answer(coupling: Entropic, end: Iterate) -> tuple[Any, Any]:
    """Both potentials, the value and the distortion; and the plan. All have their derivatives."""
    fixed, dual = lax.stop_gradient(coupling), end.memo.progress.dual
    known = fixed.objective.fused(end.memo.distortion)

    def residual(params: tuple[Entropic, Dual], summary: Array) -> Array:
        objective = params[0].objective
        problem = params[0].problem(objective.linearised(summary)).floored()
        return summary - objective.spaces.summary(differentiable_plan(problem, params[1]))

    def value(coupling: Entropic, root: tuple[Array, Dual]) -> Array:
        return coupling.value(coupling.objective.linearised(root[0]), root[1])

    summary = implicit(residual, None, (coupling, dual), end.planned)
    own = _as_known(Objective.linearised, (coupling.objective, summary), known)
    problem = coupling.problem(own)
    for_plan = differentiable(problem.floored(), dual, "forward", for_plan=True)
    sided = differentiable(problem.floored(), dual, "forward")
    total = at_optimum(value, coupling, (summary, for_plan), fixed.value(known, dual))
    f, g = sided.potentials(coupling.epsilon)
    return (f + own.rows, g + own.cols, total, own.distortion), (problem.on(own.cost), for_plan)


def _as_known(function: Callable[..., Any], arguments: tuple[Any, ...], known: Any) -> Any:
    """The `known` result of a function, which is then computed only for a derivative."""
    return at_optimum(lambda arguments, _: function(*arguments), arguments, None, known)


def _exact_answer(objective: Objective, end: Iterate) -> tuple[Any, Any]:
    """The plan has no derivative, and the value's in the weights is the potentials."""
    plan = Dense(end.planned) if isinstance(objective.spaces, Matrices) else end.memo.plan
    own = objective.linearised(objective.spaces.summary(plan))
    f, g = lax.stop_gradient((end.memo.f + own.rows, end.memo.g + own.cols))
    value = objective.alpha * own.distortion + sum(
        jnp.sum(potential * (weights - lax.stop_gradient(weights)))
        for potential, weights in ((f, objective.a), (g, objective.b))
    )
    if objective.features is not None:
        value += (1 - objective.alpha) * inner(plan, objective.features)
    return (f, g, value, own.distortion), plan
