"""The sliced Wasserstein distance: transport on lines of random direction."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.core.buckets import is_plain
from jaxot.core.checks import as_size
from jaxot.core.numerics import matmul
from jaxot.core.programs import program
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import Faults, any_fault, refuse
from jaxot.core.trees import poison
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.types import Points
from jaxot.engine.options import Options
from jaxot.transport.call import Call
from jaxot.transport.certificate import value_of
from jaxot.transport.line import in_order

_TOGETHER = 2**20  # Points of the lines that are solved as one batch: some 100 MB.


def sliced(
    x: ArrayLike,
    y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    key: Array,
    projections: int = 128,
) -> Array:
    """The mean, over random directions, of the squared 2-Wasserstein distance along each.

    Args:
        x: (n, d) points.
        y: (m, d) points.
        a: (n,) weights of `x`, by default uniform. A zero weight is padding.
        b: (m,) weights of `y`.
        key: draws the directions, evenly on the sphere.
        projections: their number.

    >>> x = jnp.array([0.0, 1.0])
    >>> round(float(sliced(x, x + 3, key=jax.random.key(0))), 8)
    9.0
    """
    call = Call.checked(Points(x, y), a, b, None, Options())
    call = call.padded() if is_plain((call, key)) else call
    value, faults = _sliced(call, key, projections=as_size("projections", projections))
    refuse(faults)
    return value


@program
@on_any_mesh
def _sliced(call: Call, key: Array, *, projections: int) -> tuple[Array, Faults]:
    cost: Any
    cost, a, b, faults = call.resolved()
    directions = jax.random.normal(key, (projections, cost.x.shape[1], 1), cost.dtype)
    directions /= jnp.linalg.norm(directions, axis=1, keepdims=True)
    centre = lax.stop_gradient(cost.x[0])  # Far from 0, projections would round the shape away.

    def along(direction: Array) -> Array:
        line = Blockwise(matmul(cost.x - centre, direction), matmul(cost.y - centre, direction))
        return value_of(line, *in_order(*lax.stop_gradient((line, a, b))), a, b)

    batch = min(projections, max(1, _TOGETHER // sum(cost.shape)))
    return poison(lax.map(along, directions, batch_size=batch).mean(), any_fault(faults)), faults
