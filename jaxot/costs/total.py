"""The total mass of a plan between many points, whose derivative takes one product."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.habits import lenient
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Form
from jaxot.costs.metrics import sqeuclidean


def has_quick_total(cost: Form) -> bool:
    return type(cost) is Blockwise and cost.metric is sqeuclidean and not cost.is_storable


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def total_mass(
    is_self: bool, cost: Any, f: Array, g: Array, epsilon: Array, u: Array, v: Array
) -> Array:
    """`u K v` for the kernel at `f` and `g`. `is_self` promises that both sides are the same."""
    return jnp.sum(u * cost.kernel(f, g, epsilon, cost.dtype).dot(v))


@total_mass.defjvp
@lenient
def _tangent(is_self: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The exponent is an inner product of lifted points, so only the plan's means of them count."""
    cost, f, g, epsilon, u, v = primals
    centre = lax.stop_gradient(cost.y.mean(0))

    def lifted(cost: Any, f: Array, g: Array, epsilon: Array) -> tuple[Array, Array]:
        def side(points: Array, potential: Array, order: int) -> Array:
            points = (points - centre) * lax.rsqrt(epsilon / 2)
            own = (
                jnp.where(potential > -jnp.inf, potential, 0) / epsilon - jnp.sum(points**2, 1) / 2
            )
            return jnp.column_stack([points, *(own, jnp.ones_like(own))[::order]])

        return side(cost.x, f, 1), side(cost.y, g, -1)

    (rows, cols), (row_change, col_change) = jax.jvp(lifted, primals[:4], tangents[:4])
    kernel = cost.kernel(f, g, epsilon, cost.dtype)

    def along(means: Array, weights: Array, change: Array, reweighted: Array, one: int) -> Array:
        return jnp.sum(weights[:, None] * change * means) + jnp.sum(reweighted * means[:, one])

    if is_self:
        there = kernel.mirrored_dot(v[:, None] * cols)
        return jnp.sum(u * there[:, -2]), 2 * along(there, u, row_change, tangents[4], -2)
    there, back = kernel.products(u[:, None] * rows, v[:, None] * cols)
    change = along(there, u, row_change, tangents[4], -2) + along(
        back, v, col_change, tangents[5], -1
    )
    return jnp.sum(u * there[:, -2]), change
