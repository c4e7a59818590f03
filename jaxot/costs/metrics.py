"""Distances between points, and user metrics as static programs with explicit arrays."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

Metric = Callable[..., Array]

UNROLLED_DIMENSIONS = 8
_MANY_READERS = 16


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
    squared = sqeuclidean(x, y)
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


def is_builtin(metric: Metric) -> bool:
    """Whether the metric is known to be finite, symmetric and unchanged by translation."""
    return metric is sqeuclidean or metric is euclidean


def pairwise(metric: Metric, x: Array, y: Array, constants: tuple[Array, ...] = ()) -> Array:
    """The (n, m) costs between the rows of `x` and of `y`."""
    if metric is sqeuclidean:
        return _squared_distances(x, y)
    if is_builtin(metric):
        return metric(x[:, None], by_axis(y, len(x))[None])
    return jax.vmap(lambda p: jax.vmap(lambda q: metric(p, q, *constants))(y))(x).astype(x.dtype)


@jax.custom_jvp
def _squared_distances(x: Array, y: Array) -> Array:
    if x.shape[1] > UNROLLED_DIMENSIONS:
        return jnp.maximum(_by_product(x, y), 0)
    return sqeuclidean(x[:, None], by_axis(y, len(x))[None])


def by_axis(points: Array, readers: int) -> Array:
    """The same points, stored an axis at a time, so that many `readers` get whole vectors.

    XLA would fuse a plain transpose into its readers, which then run three times as long.
    """
    if readers < _MANY_READERS or not 1 < points.shape[1] <= UNROLLED_DIMENSIONS:
        return points
    eye = jnp.eye(points.shape[1], dtype=points.dtype)
    return lax.dot_general(eye, points, (((1,), (1,)), ((), ())), precision="highest").T


@_squared_distances.defjvp
def _squared_distances_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """As a matrix product, the pullback reads the (n, m) cotangent once for each cloud."""
    centre = lax.stop_gradient(primals[1].mean(0))
    change = jax.jvp(_by_product, tuple(cloud - centre for cloud in primals), tangents)[1]
    return _squared_distances(*primals), change


def _by_product(x: Array, y: Array) -> Array:
    lengths_x, lengths_y = (jnp.sum(cloud**2, axis=1, keepdims=True) for cloud in (x, y))
    left = jnp.concatenate([x, lengths_x, jnp.ones_like(lengths_x)], axis=1)
    right = jnp.concatenate([-2 * y, jnp.ones_like(lengths_y), lengths_y], axis=1)
    return jnp.matmul(left, right.T, precision="highest")


class TracedMetric:
    """A user's metric that takes the arrays it closed over as further arguments.

    Equal programs compare equal, so a closure made anew at each call compiles once.
    """

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self._jaxpr = jaxpr
        self._key = (str(jaxpr), *_embedded_values(jaxpr))

    def __call__(self, x: Array, y: Array, *constants: Array) -> Array:
        return jax.core.eval_jaxpr(self._jaxpr, constants, x, y)[0].reshape(())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedMetric) and self._key == other._key


def trace_metric(
    metric: Metric, x: jax.ShapeDtypeStruct, y: jax.ShapeDtypeStruct
) -> tuple[TracedMetric, tuple[Array, ...]]:
    """Split a metric into its program and its arrays, integer ones included."""
    traced = jax.make_jaxpr(lambda p, q: metric(p, q))(x, y)  # a new function skips stale caches
    if [out.size for out in traced.out_avals] != [1]:
        raise ValueError(f"metric must return one scalar for two points, not {traced.out_avals}")
    return TracedMetric(traced.jaxpr), tuple(jnp.asarray(value) for value in traced.consts)


def _embedded_values(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """The numbers inside a program that its text abbreviates or leaves out."""
    for equation in jaxpr.eqns:
        for operand in equation.invars:
            if isinstance(operand, core.Literal):
                yield np.asarray(operand.val).tobytes()
        for parameter in jax.tree.leaves(equation.params):
            if isinstance(parameter, core.ClosedJaxpr):
                yield from (np.asarray(value).tobytes() for value in parameter.consts)
                parameter = parameter.jaxpr
            if isinstance(parameter, core.Jaxpr):
                yield from _embedded_values(parameter)
