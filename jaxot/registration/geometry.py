"""Small tools for weighted clouds, in which a zero weight is padding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import by_axis, first_least, largest, take, total
from jaxot.core.numerics import matmul, ratio
from jaxot.core.pairs import scramble
from jaxot.core.xla import as_one_kernel
from jaxot.costs.metrics import sqeuclidean


class Cloud(NamedTuple):
    """Points (n, d) and their weights (n,), which sum to 1. Padding sits at the origin."""

    points: Array
    weights: Array

    @property
    def live(self) -> Array:
        """Which points are not padding."""
        return self.weights > 0

    def mean(self, values: Array) -> Array:
        """The weighted mean of one value, or one row, a point."""
        return matmul(self.weights, values)

    def covariance(self) -> Array:
        """The (d, d) second moments about the mean."""
        centred = self.points - self.mean(self.points)
        return matmul(centred.T * self.weights, centred)

    def take(self, index: Array, keep: Array | bool = True) -> "Cloud":
        """The points at `index`, as padding where not `keep`."""
        weights = jnp.where(keep, self.weights[index], 0)
        points = jnp.where(weights[:, None] > 0, self.points[index], 0)
        return Cloud(points, ratio(weights, weights.sum()))

    def thinned(self, size: int) -> "Cloud":
        """A sample of at most `size` points."""
        return self if len(self.points) <= size else self.take(thin(self.live, size))


def stacked(*clouds: Cloud, size: int = 0) -> Cloud:
    """The clouds padded to one size, at least `size`, so that work on them is compiled once."""
    size = max(size, *(len(cloud.points) for cloud in clouds))

    def padded(part: Array) -> Array:
        return jnp.pad(part, [(0, size - len(part)), (0, 0)][: part.ndim])

    return Cloud(*(jnp.stack([*map(padded, parts)]) for parts in zip(*clouds, strict=True)))


def dot(left: Array, right: Array) -> Array:
    """Inner products along the last axis."""
    return total(jnp.moveaxis(left * right, -1, 0))


def squared_distances(x: Array, y: Array) -> Array:
    """All (n, m) squared distances, exactly 0 between equal points."""
    return sqeuclidean(x[:, None], by_axis(y, len(x))[None])


def with_ones(points: Array) -> Array:
    """Homogeneous coordinates."""
    return jnp.pad(points, ((0, 0), (0, 1)), constant_values=1)


def rigid_inverse(poses: Array) -> Array:
    """Of (..., d + 1, d) poses, which hold a transposed rotation over a translation."""
    turns = poses[..., :-1, :].mT
    return jnp.concatenate([turns, -matmul(poses[..., -1:, :], turns)], -2)


def centred(cloud: Cloud) -> tuple[Cloud, Array]:
    """The cloud about its mean, and that mean. Copies of one point become exact zeros."""
    anchor = lax.stop_gradient(take(cloud.points, lax.argmax(cloud.weights, 0, jnp.int32)))
    points = jnp.where(cloud.live[:, None], cloud.points - anchor, 0)
    mean = cloud.mean(points)
    return Cloud(jnp.where(cloud.live[:, None], points - mean, 0), cloud.weights), anchor + mean


def median(values: Array, keep: Array) -> Array:
    """The median of the kept values, or infinity if there are none."""
    return jnp.sort(jnp.where(keep, values, jnp.inf))[keep.sum(dtype=jnp.int32) // 2]


def thin(live: Array, size: int) -> Array:
    """`size` indices: the live entries in a scrambled order that ignores padding, then others."""
    rank = jnp.cumsum(live, dtype=jnp.int32)
    lots = (scramble(rank, rank) >> 8).astype(jnp.float32)
    return largest(jnp.where(live, lots, -1), size)


def farthest_points(cloud: Cloud, size: int) -> tuple[Array, Array]:
    """Indices of points, each the farthest from those before, and those squared distances.

    The distance is not positive once the distinct live points have run out.
    """
    columns = lax.stop_gradient(cloud.points).T

    def pick(gaps: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        index, least = first_least(-gaps)
        distances = total((columns - lax.dynamic_slice_in_dim(columns, index, 1, 1)) ** 2)
        return jnp.minimum(gaps, distances), (index, -least)

    reach = total(columns**2)
    gaps = jnp.where(cloud.live, reach + 4 * reach.max() + 1, -1)
    return as_one_kernel(lambda: lax.scan(pick, gaps, length=min(size, len(gaps)))[1])
