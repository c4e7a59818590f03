"""The scale of a cost that matters to transport: what is left after row and column means."""

import jax.numpy as jnp
from jax import Array, lax

from jaxot.costs.forms import Blockwise, Dense, Form
from jaxot.costs.inputs import NEVER
from jaxot.costs.metrics import sqeuclidean

_SAMPLE = 512
_COVARIANCE_DIMENSIONS = 256


def spread_and_offsets(cost: Form, a: Array, b: Array) -> tuple[Array, Array]:
    """The weighted standard deviation of the centred costs (1 if none), and the column means.

    The column means are the potential at infinite epsilon. Forbidden pairs are left out.
    """
    cost, a, b = lax.stop_gradient((cost, a / a.sum(), b / b.sum()))
    if not isinstance(cost, Blockwise):
        spread, offsets = _of_entries(cost, a, b)
    elif cost.metric is sqeuclidean and cost.x.shape[1] <= _COVARIANCE_DIMENSIONS:
        spread, offsets = _of_squared_distances(cost.x, cost.y, a, b)
    elif len(a) * len(b) <= (4 * _SAMPLE) ** 2:
        spread, offsets = _of_entries(Dense(cost.todense()), a, b)
    else:
        rows, cols = _sample(a), _sample(b)
        even = jnp.full(_SAMPLE, 1 / _SAMPLE, a.dtype)
        spread = _of_entries(Dense(cost.at(rows[:, None], cols[None])), even, even)[0]
        offsets = jnp.zeros_like(b)
    offsets = jnp.where(b > 0, offsets - jnp.sum(b * offsets), 0)
    return jnp.where(spread > 0, spread, 1), offsets


def _sample(weights: Array) -> Array:
    """Indices at fixed, irregular quantiles, so that no period of a grid is in step with them."""
    quantiles = (jnp.arange(1, _SAMPLE + 1, dtype=weights.dtype) * 0.6180339887498949) % 1
    cumulative = jnp.cumsum(weights)
    return jnp.searchsorted(cumulative, quantiles * cumulative[-1])


def _of_entries(cost: Form, a: Array, b: Array) -> tuple[Array, Array]:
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
    return jnp.where(spread > 4 * jnp.finfo(a.dtype).eps * size, spread, 0), col_means


def _of_squared_distances(x: Array, y: Array, a: Array, b: Array) -> tuple[Array, Array]:
    def moments(points: Array, weights: Array) -> tuple[Array, Array, Array]:
        anchor = points[lax.argmax(weights, 0, jnp.int32)]  # makes equal points centre to 0 exactly
        mean = jnp.sum(weights[:, None] * (points - anchor), axis=0)
        centred = points - anchor - mean
        size = jnp.abs(centred).max()
        unit = centred / jnp.where(size > 0, size, 1)
        return anchor + mean, size, jnp.matmul(weights * unit.T, unit, precision="highest")

    (centre, size_x, cov_x), (_, size_y, cov_y) = moments(x, a), moments(y, b)
    overlap = jnp.sum(cov_x * cov_y)
    noise = 4 * jnp.finfo(x.dtype).eps * jnp.trace(cov_x) * jnp.trace(cov_y)
    spread = 2 * size_x * size_y * jnp.sqrt(jnp.where(overlap > noise, overlap, 0))
    return spread, sqeuclidean(centre, y)
