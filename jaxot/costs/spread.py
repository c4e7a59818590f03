"""The scale of a cost that matters to transport: what is left after row and column means."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import matmul, roundoff
from jaxot.costs.metrics import sqeuclidean

NEVER = 1e30  # Transport treats costs from here up as forbidden, which is how users write that.


def spread_and_offsets(cost: Any, a: Array, b: Array, rough: Any = True) -> tuple[Array, Array]:
    """The weighted standard deviation of a form's centred costs (1 if none), and its column means.

    The column means are the potential at infinite epsilon. Forbidden pairs are left out.
    `rough` values may come from a sample of the rows, and are good enough to start a path.
    """
    cost, a, b = lax.stop_gradient((cost, a / a.sum(), b / b.sum()))
    spread, offsets = cost.spread(a, b, rough)
    offsets = jnp.where(b > 0, offsets - jnp.sum(b * offsets), 0)
    return jnp.where(spread > 0, spread, 1), offsets


def quantile_sample(weights: Array, size: int) -> tuple[Array, Array]:
    """Indices at fixed quantiles, too irregular for the period of a grid, and their weights."""
    quantiles = (jnp.arange(1, size + 1, dtype=weights.dtype) * 0.6180339887498949) % 1
    cumulative = jnp.cumsum(weights)
    index = jnp.searchsorted(cumulative, quantiles * cumulative[-1])
    return jnp.minimum(index, len(weights) - 1), jnp.full_like(quantiles, 1 / size)


def spread_of_entries(cost: Any, a: Array, b: Array) -> tuple[Array, Array]:
    def mean(total: Array, weight: Array) -> Array:
        return total / jnp.where(weight > 0, weight, 1)

    allowed = cost.map(lambda c, *_: (c < NEVER).astype(c.dtype))
    finite = cost.map(lambda c, *_: jnp.where(c < NEVER, c, 0))
    row_weight = allowed.dot(b)
    row_means = mean(finite.dot(b), row_weight)
    col_means = mean(finite.tdot(a) - allowed.tdot(a * row_means), allowed.tdot(a))
    size = jnp.sum(a * jnp.abs(row_means)) + jnp.sum(b * jnp.abs(col_means))
    unit = jnp.where(size > 0, size, 1)  # keeps the squares within the range of float32
    squares = cost.map(
        lambda c, row, col: jnp.where(c < NEVER, ((c - row - col) * (1 / unit)) ** 2, 0),
        row_means,
        col_means,
    )
    spread = unit * jnp.sqrt(mean(jnp.sum(a * squares.dot(b)), jnp.sum(a * row_weight)))
    return jnp.where(spread > 4 * roundoff(a) * size, spread, 0), col_means


def spread_of_squared_distances(x: Array, y: Array, a: Array, b: Array) -> tuple[Array, Array]:
    def moments(points: Array, weights: Array) -> tuple[Array, Array]:
        anchor = points[lax.argmax(weights, 0, jnp.int32)]  # makes equal points centre to 0 exactly
        mean = matmul(weights, points - anchor)
        centred = points - anchor - mean
        return anchor + mean, matmul(weights * centred.T, centred)

    centre, covariance = moments(x, a)
    both = jnp.stack([covariance, moments(y, b)[1]])
    variances = jnp.trace(both, axis1=1, axis2=2)
    overlap = (both / variances[:, None, None]).prod(0).sum()
    overlap = jnp.where(overlap > 4 * roundoff(x), overlap, 0)
    return 2 * jnp.sqrt(variances).prod() * jnp.sqrt(overlap), sqeuclidean(centre, y)
