"""Tangent planes, held as (d, d, n) projectors `n n^T` on their normals, which have no sign."""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from jaxot.core.arrays import add_rows
from jaxot.core.numerics import ratio


def has_planes(points: Array) -> bool:
    """Whether the points may lie on curves in the plane or on surfaces in space."""
    return points.shape[-1] in (2, 3)


def moments(around: Array, present: Array) -> Array:
    """The (d, d, n) covariances of (d, k, n) neighbours."""
    d = len(around)
    share = present.astype(around.dtype)
    share = ratio(share, add_rows(share))
    offsets = around - around[:, :1]
    centred = [axis - add_rows(share * axis) for axis in offsets]
    upper = {
        (i, j): add_rows(share * centred[i] * centred[j]) for j in range(d) for i in range(j + 1)
    }
    return jnp.array([[upper[min(i, j), max(i, j)] for i in range(d)] for j in range(d)])


def fitted(covariances: Array) -> Array:
    """The planes of points with these `moments`.

    Each is the normalised squared inverse of a covariance, so it is smooth in the points, and
    fades to `I / d` where they lie on no plane.
    """
    return _sharpened(adjugate(ratio(covariances, trace(covariances)) + 1e-3 * eye(covariances)))


def midway(one: Array, other: Array) -> Array:
    """The planes that halve the angles between two."""
    return _sharpened(one + other)


def mapped(planes: Array, matrix: Array) -> Array:
    """The planes of points that are multiplied by `matrix` from the right."""
    inverse = adjugate(matrix[..., None])
    turned = times(times(inverse, planes), inverse.swapaxes(0, 1))
    return jnp.where(trace(turned) > 0, ratio(turned, trace(turned)), planes)


def tilt(one: Array, other: Array) -> Array:
    """The squared sine of the angle between two planes."""
    return 1 - inner(one, other) / jnp.sqrt(inner(one, one) * inner(other, other))


def across(planes: Array, offsets: Array | list[Array]) -> Array:
    """The squared length of offsets (d, ...) along the normals that `planes` hold."""
    axes = range(len(planes))
    return reduce(jnp.add, [planes[i, j] * offsets[i] * offsets[j] for i in axes for j in axes])


def adjugate(matrices: Array) -> Array:
    """The inverses but for their scale, which by Cayley-Hamilton are polynomials."""
    linear = trace(matrices) * eye(matrices) - matrices
    if len(matrices) == 2:
        return linear
    product = times(matrices, linear)
    return trace(product) / 2 * eye(matrices) - product


def eye(like: Array) -> Array:
    return jnp.eye(len(like), dtype=like.dtype)[..., None]


def times(left: Array, right: Array) -> Array:
    return reduce(jnp.add, [left[:, k, None] * right[k] for k in range(len(left))])


def trace(matrices: Array) -> Array:
    return reduce(jnp.add, [matrices[i, i] for i in range(len(matrices))])


def inner(left: Array, right: Array) -> Array:
    axes = range(len(left))
    return reduce(jnp.add, [left[i, j] * right[i, j] for i in axes for j in axes])


def _sharpened(matrices: Array) -> Array:
    squared = times(matrices, matrices)
    return squared / trace(squared)
