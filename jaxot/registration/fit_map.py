"""Fitting any parametrised map of points by gradient descent on the divergence."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.core.buckets import bucket, is_plain, padded
from jaxot.core.checks import Maybe, as_array, as_count, as_scalar, as_vector, float_type, given_or
from jaxot.core.programs import program
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import Result, Status, any_fault, first_status, report
from jaxot.core.trees import State, poison, pytree, select
from jaxot.costs.inputs import as_cost, resolve_weights, shape_and_type, to_form
from jaxot.costs.metrics import Metric, sqeuclidean
from jaxot.costs.spread import spread_and_offsets
from jaxot.costs.types import Points
from jaxot.engine.options import REL_EPSILON
from jaxot.registration.optimizers import TracedOptimizer, trace_optimizer
from jaxot.transport.call import filled_weights
from jaxot.transport.divergence import divergence

Apply = Callable[[Any, Array], Array]

_STAGES = 4  # Of epsilon before the last. Each costs L-BFGS its memory. Not tuned.


@pytree
class MapFit(Result):
    """A fitted map.

    `converged` says that the parameters stayed finite and that the last transport problems were
    solved. Whether the optimiser had enough steps shows in `losses`.

    Attributes:
        params: the parameters after the last step.
        losses: (steps,) the divergence before each step, at that step's epsilon.
        epsilons: (steps,) the epsilon of each step.
    """

    params: Any
    losses: Array
    epsilons: Array

    def _advice(self, status: Status) -> str:
        if self.steps == len(self.losses):
            return f"the last transport problem was not solved: {super()._advice(status)}"
        return (
            f"the optimiser diverged after {self.steps} steps, and params are the last finite "
            "ones; lower its learning rate"
        )


def fit_map(
    apply: Apply,
    params: Any,
    source: ArrayLike,
    target: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    optimizer: optax.GradientTransformation,
    steps: int,
    epsilon: ArrayLike | None = None,
    rho: ArrayLike | None = None,
    metric: Metric = sqeuclidean,
) -> MapFit:
    """Minimise `divergence(apply(params, source), target)` over `params`.

    Epsilon starts at the spread of the target's costs with itself, and falls in stages over the
    first half of the steps. Each step starts from the potentials of the one before.

    Args:
        apply: maps `params` and all n source points to (n, d) points.
        params: the starting parameters, any pytree of floats.
        source: (n, ...) points.
        target: (m, d) points.
        a: (n,) weights of the source, by default uniform. A zero weight is padding.
        b: (m,) weights of the target.
        optimizer: any optax optimiser, those with a line search included.
        steps: the number of updates.
        epsilon: the last of the path, by default 0.05 of that spread.
        rho: one number that relaxes the marginals as in `solve`, for outliers.
        metric: the cost of a pair of points.

    >>> x = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0]])
    >>> fit = fit_map(jnp.add, jnp.zeros(2), x, x + 3, optimizer=optax.sgd(0.5), steps=4)
    >>> print(fit.params.round(4))
    [3. 3.]
    """
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be an optax optimiser, not {optimizer!r}")
    if steps is None or isinstance(steps, jax.core.Tracer):
        raise ValueError("steps sets the length of losses, so it must be a Python integer")
    steps = int(as_count("steps", jax.device_get(steps), 1))
    x, y = (as_array(cloud, float_type(source, target)) for cloud in (source, target))
    params = jax.tree.map(lambda leaf: _as_parameter(leaf, x.dtype), params)
    mapped = jax.eval_shape(lambda params, x: apply(params, x), params, x)
    if not hasattr(mapped, "shape") or not x.ndim or mapped.shape[:1] != x.shape[:1]:
        raise ValueError(f"apply must return one point for each of the source's, not {mapped}")
    n, m, dtype = shape_and_type(as_cost(Points(np.zeros(mapped.shape, mapped.dtype), y, metric)))
    if not n or not m:
        raise ValueError(f"fit_map needs a point on each side, not {n} and {m}")
    a, b, y = as_vector("a", a, n, dtype), as_vector("b", b, m, dtype), as_array(y, dtype)
    last, rho = as_scalar("epsilon", epsilon, dtype), as_scalar("rho", rho, dtype)
    if is_plain((params, x, y, a, b, last, rho)):  # `apply` may depend on the source's size.
        a, b = filled_weights(a, b, n, m, dtype)
        y, b, last = padded(y, bucket(m)), padded(b, bucket(m)), Maybe.of(last, dtype)
    apply, metric = (
        f if isinstance(f, Hashable) else functools.partial(f) for f in (apply, metric)
    )
    inputs: Any = trace_optimizer(optimizer, params, dtype), params, x, y, a, b, last, rho
    return report(_fit(*inputs, apply=apply, steps=steps, metric=metric))


def _as_parameter(leaf: Any, dtype: Any) -> Array:
    """Python numbers and integers take the type of the points."""
    floating = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    return as_array(leaf, float_type(leaf) if floating else dtype)


@program
@on_any_mesh
def _fit(
    optimizer: TracedOptimizer,
    params: Any,
    source: Array,
    target: Array,
    a: Array | None,
    b: Array | None,
    epsilon: Array | Maybe | None,
    rho: Array | None,
    *,
    apply: Apply,
    steps: int,
    metric: Metric,
) -> MapFit:
    n, m, dtype = len(source), len(target), target.dtype
    if a is not None:  # NaN in padding would reach the gradient through `apply`
        source = source[jnp.where(a > 0, jnp.arange(n), lax.argmax(a > 0, 0, jnp.int32))]
    epsilons = _path(target, b, metric, epsilon, steps)
    init, update = optimizer.functions()
    fresh = init(params)

    def loss(params: Any, epsilon: Array, starts: Any) -> tuple[Array, Any]:
        options = {"metric": metric, "epsilon": epsilon, "rho": rho, "init": starts}
        value, solutions = divergence(apply(params, source), target, a, b, full=True, **options)
        status = jnp.array([solution.status for solution in solutions]).max()
        return value, ([(s.f, s.g) for s in solutions], status, solutions[0]._faults)

    def advance(old: State, epsilon: Array) -> tuple[State, Any]:
        slope = jax.value_and_grad(loss, has_aux=True)
        (value, (starts, status, faults)), gradient = slope(old.params, epsilon, old.starts)
        updates, memory = update(
            gradient,
            _forget_curvature(old.memory, fresh, epsilon != old.epsilon),
            old.params,
            value=value,
            grad=gradient,
            value_fn=lambda params: loss(params, epsilon, starts)[0],
        )
        moved = optax.apply_updates(old.params, updates)
        finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((value, moved))])
        params, memory = select(finite.all(), (moved, memory), (old.params, old.memory))
        taken = old.taken + finite.all()
        new = State(params=params, memory=memory, starts=starts, epsilon=epsilon, taken=taken)
        return new, (value, status, faults)

    cold = [(jnp.zeros(i, dtype), jnp.full(j, jnp.nan, dtype)) for i, j in ((n, m), (n, n), (m, m))]
    start = State(params=params, memory=fresh, starts=cold, epsilon=epsilons[0], taken=jnp.int32(0))
    end, (losses, statuses, faults) = lax.scan(advance, start, epsilons)
    params, taken = end.params, end.taken
    faults = jax.tree.map(lambda leaf: leaf[0], faults)  # later ones are the optimiser's doing
    status = first_status(
        (taken < steps, Status.PRECISION_LIMIT), otherwise=statuses[-1], faults=faults
    )
    return MapFit(status, taken, faults, poison(params, any_fault(faults)), losses, epsilons)


def _path(target: Array, b: Array | None, metric: Metric, last: Any, steps: int) -> Array:
    """The epsilon of each step. It rests on the target alone, since a map may start collapsed."""
    b = resolve_weights(b, None, (len(target), len(target)), target.dtype)[0]
    cost = to_form(as_cost(Points(target, target, metric)), b > 0, b > 0)[0]
    spread = spread_and_offsets(cost, b, b, rough=False)[0]
    last = given_or(last, REL_EPSILON * spread)
    stages_left = jnp.maximum(_STAGES - (jnp.arange(1, steps + 1) * 2 * _STAGES - 1) // steps, 0)
    ratio = jnp.where(last > 0, jnp.maximum(spread / last, 1), 1)
    return last * ratio ** (stages_left.astype(target.dtype) / _STAGES)


def _forget_curvature(state: Any, fresh: Any, condition: Array) -> Any:
    """Empty the memory of L-BFGS, whose differences of gradients must come from one loss."""

    def is_memory(node: Any) -> bool:
        return isinstance(node, optax.ScaleByLBFGSState)

    return jax.tree.map(
        lambda old, new: select(condition, new, old) if is_memory(old) else old,
        state,
        fresh,
        is_leaf=is_memory,
    )
