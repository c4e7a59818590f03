"""The Sinkhorn divergence: entropic transport with its bias taken out."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.core.buckets import buckets, is_plain
from jaxot.core.checks import Maybe, given_or
from jaxot.core.programs import sparse_beyond
from jaxot.core.sharding import is_on_mesh, on_any_mesh, sharded_like, whole
from jaxot.core.status import report
from jaxot.core.trees import poison
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.inputs import as_points, as_start
from jaxot.costs.metrics import Metric, is_builtin, sqeuclidean
from jaxot.costs.types import Points
from jaxot.engine.attempts import Effort
from jaxot.engine.options import LOOSEST_TOL, Options
from jaxot.engine.order import DENSE_SIDE
from jaxot.transport.call import Call
from jaxot.transport.entropic import solve_checked
from jaxot.transport.solution import Solution
from jaxot.transport.sparse import capacity


def divergence(
    x: ArrayLike,
    y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    metric: Metric = sqeuclidean,
    full: bool = False,
    init: Solution | Sequence[Any] | None = None,
    **options: Any,
) -> Any:
    """`value(x, y) - value(x, x) / 2 - value(y, y) / 2 + epsilon (sum a - sum b)^2 / 2`.

    All three terms use the epsilon of (x, y). The result is 0 for equal clouds and, for the
    built-in metrics, otherwise positive, which makes it a training loss.

    Args:
        x: (n, d) points.
        y: (m, d) points.
        a: (n,) weights of `x`, by default uniform.
        b: (m,) weights of `y`.
        metric: the cost of a pair of points.
        full: also return the three `Solution`s, of (x, y), (x, x) and (y, y). Without them to
            tell of a failure, the result is NaN when an error exceeds both `tol` and 1e-2.
        init: three earlier solutions, or a start for (x, y) alone.
        **options: the other keywords of `solve`, but `mass`.

    >>> x = jnp.array([0.0, 1.0])
    >>> round(float(divergence(x, x + 0.01, epsilon=1.0)), 8)
    0.0001
    """
    starts = init if isinstance(init, tuple | list) and len(init) == 3 else (init, None, None)
    if options.get("mass") is not None:
        raise ValueError("divergence takes no mass: use rho for clouds that match only in part")
    call = Call.checked(Points(x, y, metric), a, b, starts[0], Options(gap=None, **options))
    (n, d), (m, e), dtype = call.cost.x.shape, call.cost.y.shape, call.cost.x.dtype
    if d != e:
        raise ValueError(f"x and y need the same dimension, not {(n, d)} and {(m, e)}")
    own = [as_start(starts[k], ("f", "g"), size, size, dtype) for k, size in ((1, n), (2, m))]
    plain = is_plain((call, own))
    if plain:
        own = [Maybe.padded(g, size, dtype) for g, size in zip(own, buckets(n, m), strict=True)]
    core = functools.partial(_divergence, own)
    value, usable_value, solutions = (call.padded() if plain else call).answer(core)
    for solution in solutions:
        report(solution)
    if plain and full:
        shapes, k = ((n, m), (n, n), (m, m)), call.options.support
        solutions = tuple(
            solution._unpadded(*shape, k and capacity(*shape, k))
            for solution, shape in zip(solutions, shapes, strict=True)
        )
    if not full:
        return usable_value
    space: Any = call.space
    targets = None if space.targets is None else as_points(Points(x, x, metric), a)[1].targets
    spaces = space, dataclasses.replace(space, targets=targets), space
    return value, tuple(map(Solution._in, solutions, spaces))


@sparse_beyond(DENSE_SIDE)
@on_any_mesh
def _divergence(starts: list[Any], call: Call, *, effort: Effort) -> tuple[Any, Array]:
    """The value, that or NaN, and the solutions. `starts` are for the clouds with themselves."""
    cost = dataclasses.replace(call.cost, y=whole(call.cost.y))
    across = solve_checked(dataclasses.replace(call, cost=cost), effort=effort)
    x, y, (a, b) = cost.x, cost.y, across.weights
    options = dataclasses.replace(call.options, epsilon=across.solution.epsilon)
    definite = is_builtin(cost.metric) and not jnp.ndim(given_or(options.rho, 0))
    fast = definite and options.method == "auto" and options.support is None

    def with_itself(cloud: Array, weights: Array, start: Any) -> Call:
        own = dataclasses.replace(cost, x=cloud, y=whole(cloud))
        return Call(own, weights, whole(weights), start, options)

    calls = with_itself(x, a, starts[0]), with_itself(sharded_like(y, x), b, starts[1])
    ends = _in_one_loop(calls, effort) if fast else (None, None)
    own = functools.partial(solve_checked, effort=effort, is_self=fast)
    answers = across, *map(own, calls, ends)
    solutions = [answer.solution for answer in answers]
    # The constants of the three values cancel against the term for unequal masses.
    value = across.objective - (answers[1].objective + answers[2].objective) / 2
    noise = sum(
        s.tol * (abs(one.objective) + s.epsilon * a.sum())
        for one, s in zip(answers, solutions, strict=True)
    )
    spurious = (value < 0) & (definite | (value >= -noise))
    value -= lax.stop_gradient(jnp.where(spurious, value, 0))
    usable = [
        one.resolved & (s.marginal_error + 2 * s.dropped_mass <= jnp.maximum(s.tol, LOOSEST_TOL))
        for one, s in zip(answers, solutions, strict=True)
    ]
    unsettled = jnp.array([answer.unsettled for answer in answers]).any()
    return (value, poison(value, ~jnp.array(usable).all()), tuple(solutions)), unsettled


def _in_one_loop(calls: tuple[Call, Call], effort: Effort) -> Any:
    """The ends of two large walks of one shape, which saves a fifth of the time to compile."""
    first, second = (jax.tree.map(jnp.shape, call) for call in calls)
    cloud = calls[0].cost.x
    is_alike = jax.tree.flatten(first) == jax.tree.flatten(second)
    if not is_alike or Blockwise(cloud, cloud).is_storable or is_on_mesh(calls):
        return None, None
    both = lax.stop_gradient(jax.tree.map(lambda *leaves: jnp.stack(leaves), *calls))
    ends = lax.map(lambda call: solve_checked(call, effort=effort, is_self=True).end, both)
    return [jax.tree.map(operator.itemgetter(k), ends) for k in range(2)]
