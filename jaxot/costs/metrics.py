"""The built-in distances, and the costs of all pairs of two clouds."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxot.core.arrays import MANY_READERS, UNROLLED_DIMENSIONS, add_rows, by_axis
from jaxot.core.habits import lenient
from jaxot.core.numerics import matmul, root, roundoff
from jaxot.core.trees import State, repeat
from jaxot.costs.tracing import widest_value

Metric = Callable[..., Array]

_METRIC_VALUES = 2**20  # That a user's metric may hold at once: 4 MB, which stays in the cache.
_WORTH_A_LOOK = 2**17  # From so many pairs up, a look for near ones costs a fifth of mending.
# A product gives the distances that are at least eps ** this of the squared lengths. They keep
# two thirds of their digits, and unrelated points in nine or more dimensions are never as near.
_CANCELLED = 1 / 3


@lenient
def sqeuclidean(x: Array, y: Array) -> Array:
    """The squared distance between two points.

    >>> float(sqeuclidean(jnp.array([0.0, 3.0]), jnp.array([4.0, 0.0])))
    25.0
    """
    x, y = jnp.atleast_1d(x), jnp.atleast_1d(y)
    if x.shape[-1] > UNROLLED_DIMENSIONS:
        return jnp.sum((x - y) ** 2, axis=-1)
    # XLA vectorises a sum of terms across pairs, but not a reduction over a short axis.
    squares = [(x[..., axis] - y[..., axis]) ** 2 for axis in range(x.shape[-1])]
    return sum(squares[1:], squares[0])


def euclidean(x: Array, y: Array) -> Array:
    """The distance between two points. Its gradient is 0 where they coincide."""
    return root(sqeuclidean(x, y))


def cosine(x: Array, y: Array) -> Array:
    """1 minus the cosine of the angle between two points. 0 is at right angles to all others.

    >>> round(float(cosine(jnp.array([2.0, 0.0]), jnp.array([0.0, 5.0]))), 6)
    1.0
    """
    return sqeuclidean(on_sphere(jnp.atleast_1d(x)), on_sphere(jnp.atleast_1d(y)))


@lenient
def on_sphere(points: Any) -> Any:
    """Points whose squared distance is their `cosine`, with a further axis for those that are 0.

    NumPy points stay on the host. One that is not finite stays so, and spoils no gradient.
    """
    xp = np if isinstance(points, np.ndarray) else jnp
    finite = xp.isfinite(points).all(-1, keepdims=True)
    points = xp.where(finite, points, 0)
    largest = abs(points).max(-1, keepdims=True)
    largest = largest if xp is np else lax.stop_gradient(largest)
    is_zero = largest == 0
    points = xp.where(is_zero, 0, points / xp.where(is_zero, 1, largest))
    points = xp.concatenate([points, is_zero.astype(points.dtype)], -1)
    return xp.where(finite, points / xp.sqrt(2 * (points**2).sum(-1, keepdims=True)), xp.inf)


def is_builtin(metric: Metric) -> bool:
    """Whether the metric is known to be finite, symmetric and unchanged by translation."""
    return metric is sqeuclidean or metric is euclidean


def pairwise(metric: Metric, x: Array, y: Array, constants: tuple[Array, ...] = ()) -> Array:
    """The (n, m) costs between the rows of `x` and of `y`."""
    if metric is sqeuclidean:
        return _squared_distances(x, y)
    if metric is euclidean and x.shape[1] > UNROLLED_DIMENSIONS:
        return root(_squared_distances(x, y))
    if metric is euclidean:
        return metric(x[:, None], by_axis(y, len(x))[None])

    def between(p: Array, q: Array) -> Array:
        return metric(p, q, *constants).astype(x.dtype)

    width = widest_value(between, *(jax.ShapeDtypeStruct(p.shape[1:], p.dtype) for p in (x, y)))
    columns = max(1, _METRIC_VALUES // (len(x) * width))
    if width <= UNROLLED_DIMENSIONS or columns >= len(y):
        return jax.vmap(lambda p: jax.vmap(lambda q: between(p, q))(y))(x)
    column = jax.checkpoint(lambda q: jax.vmap(lambda p: between(p, q))(x))
    return lax.map(column, y, batch_size=columns).T


@jax.custom_jvp
def _squared_distances(x: Array, y: Array) -> Array:
    if x.shape[1] <= UNROLLED_DIMENSIONS or len(x) < MANY_READERS:
        return sqeuclidean(x[:, None], by_axis(y, len(x))[None])
    centre = add_rows(y / len(y))
    centred = x - centre, y - centre
    rows, cols = (_lengths(cloud) * roundoff(x) ** _CANCELLED for cloud in centred)
    squares = _by_product(*centred)
    if squares.size < _WORTH_A_LOOK:
        return _mended(squares, rows + cols.T, x, y)

    def mend(state: State) -> State:
        return State(squares=_mended(state.squares, rows + cols.T, x, y), more=state.more)

    may_cancel = jnp.any(squares.min(1, keepdims=True) < rows + cols.max())
    return repeat(mend, 1, squares=squares, more=may_cancel).squares


def _mended(squares: Array, trusted: Array, x: Array, y: Array) -> Array:
    """Take differences where the product cancelled: for one pair a row, or else for all pairs.

    The fallback is a loop of no turns rather than a branch, which `vmap` would always run.
    """
    cancelled, index = squares < trusted, jnp.arange(len(y), dtype=jnp.float32)
    first = jnp.where(cancelled, index, len(y) - 1).min(1)
    last = jnp.where(cancelled, index, 0).max(1)
    near = _lengths(x - y[first.astype(jnp.int32)])
    squares = jnp.where(index == first[:, None], near, squares)
    widths = (0, 0), (0, -x.shape[1] % UNROLLED_DIMENSIONS)

    def add_axes(state: State) -> State:
        start = state.count * UNROLLED_DIMENSIONS
        p, q = (
            lax.dynamic_slice_in_dim(jnp.pad(cloud, widths), start, UNROLLED_DIMENSIONS, 1)
            for cloud in (x, y)
        )
        more = sqeuclidean(p[:, None], by_axis(q, len(x))[None])
        return State(total=jnp.where(start == 0, 0, state.total) + more, more=state.more)

    rounds = math.ceil(x.shape[1] / UNROLLED_DIMENSIONS)
    return repeat(add_axes, rounds, total=squares, more=jnp.any(first < last)).total


@_squared_distances.defjvp
@lenient
def _squared_distances_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """As a matrix product, the pullback reads the (n, m) cotangent once for each cloud."""
    centre = lax.stop_gradient(primals[1].mean(0))
    change = jax.jvp(_by_product, tuple(cloud - centre for cloud in primals), tangents)[1]
    return _squared_distances(*primals), change


def _by_product(x: Array, y: Array) -> Array:
    lengths_x, lengths_y = _lengths(x), _lengths(y)
    left = jnp.concatenate([x, lengths_x, jnp.ones_like(lengths_x)], axis=1)
    right = jnp.concatenate([-2 * y, jnp.ones_like(lengths_y), lengths_y], axis=1)
    return matmul(left, right.T)


def _lengths(points: Array) -> Array:
    """Squared, as a column. Unlike a sum, a product adds in the same order in every program."""
    return matmul(points**2, jnp.ones((points.shape[1], 1), points.dtype))
