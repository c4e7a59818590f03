"""Neighbours, tangent planes, and the small samples on which poses are searched for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.costs.forms import Blockwise, take
from jaxot.costs.search import Best, best
from jaxot.registration.geometry import Cloud, farthest_points, median, ratio, thin

_SAMPLE = 4096
_KEYPOINTS = 1024
_PROBES = 128
_PLANE_NEIGHBOURS = 12
_WIDEST_SPACING = 0.15


class Surface(NamedTuple):
    """A sample of a cloud, keypoints spread evenly over it, and the `flatness` at each of those."""

    sample: Cloud
    keys: Cloud
    planes: Array | None

    def coarse(self, size: int) -> "Surface":
        """The keypoints as the sample, and `size` of them as the keypoints."""
        index, keep = thin(self.keys.live, size)
        planes = None if self.planes is None else self.planes[..., index]
        return Surface(self.keys, self.keys.take(index, keep), planes)


def nearest(points: Array, cloud: Cloud, k: int, orders: tuple[Array, Array] | None = None) -> Best:
    """Each point's k nearest live points of the cloud, and their squared distances."""
    left_out = jnp.where(cloud.live, 0, -jnp.inf).astype(points.dtype)
    return best(Blockwise(points, cloud.points, orders=orders), left_out, k)


def spacing_squared(cloud: Cloud) -> Array:
    """The mean squared distance from a point to the nearest other, judged on a sample."""
    probes = cloud.take(*thin(cloud.live, min(len(cloud.points), _PROBES)))
    scores = nearest(probes.points, cloud, 4).scores
    gaps = jnp.where(scores > 0, scores, jnp.inf).min(1)
    apart = probes.weights * (gaps < jnp.inf)
    mean = ratio(jnp.sum(apart * jnp.where(apart > 0, gaps, 0)), apart.sum())
    return jnp.where(mean > 0, jnp.clip(mean, 1e-8, _WIDEST_SPACING**2), 1e-3)


def has_planes(points: Array) -> bool:
    """Whether the points may lie on curves in the plane or on surfaces in space."""
    return points.shape[-1] in (2, 3)


def flatness(neighbours: Array, present: Array) -> Array:
    """For (d, k, n) neighbours, the (d, d, n) projectors `n n^T` on the normals of their planes.

    Each is the normalised squared inverse of a covariance, so it is smooth in the points, and
    fades to `I / d` where they lie on no plane.
    """
    d = len(neighbours)
    share = present.astype(neighbours.dtype)
    share = ratio(share, share.sum(0))
    offsets = neighbours - neighbours[:, :1]
    offsets -= jnp.sum(share * offsets, 1, keepdims=True)
    moments = jnp.sum(share * offsets[:, None] * offsets, 2)
    c = ratio(moments, _trace(moments)) + 1e-3 * jnp.eye(d, dtype=moments.dtype)[..., None]
    if d == 2:
        inverse = _trace(c) * jnp.eye(d, dtype=c.dtype)[..., None] - c
    else:
        inverse = jnp.cross(jnp.roll(c, -1, 0), jnp.roll(c, -2, 0), axis=1)
    squared = jnp.sum(inverse[:, :, None] * inverse[:, None], 0)
    return squared / _trace(squared)


def _trace(matrices: Array) -> Array:
    return sum((matrices[i, i] for i in range(1, len(matrices))), matrices[0, 0])


def surfaces(source: Cloud, target: Cloud) -> tuple[Surface, Array]:
    """Both clouds' surfaces in float32, stacked, and the spacing of their keypoints."""
    size = min(max(len(source.points), len(target.points)), _SAMPLE)

    def sample(cloud: Cloud) -> Cloud:
        index, keep = thin(cloud.live, size)
        return jax.tree.map(lambda leaf: leaf.astype(jnp.float32), cloud.take(index, keep))

    samples = keys = jax.tree.map(lambda *leaves: jnp.stack(leaves), sample(source), sample(target))
    if size > _KEYPOINTS:
        index, gaps = jax.vmap(lambda cloud: farthest_points(cloud, _KEYPOINTS))(samples)
        # Shapes are comparable only at one density, so the denser side stops early.
        keep = (gaps > 0) & (gaps >= 0.7 * gaps[:, -1].max())
        keys = jax.vmap(lambda cloud, index, keep: cloud.take(index, keep))(samples, index, keep)
        keys = keys._replace(
            weights=ratio(keep.astype(jnp.float32), keep.sum(1, keepdims=True, dtype=jnp.float32))
        )

    def describe(clouds: tuple[Cloud, Cloud]) -> tuple[Surface, Array]:
        sample, keys = clouds
        found = nearest(keys.points, sample, _PLANE_NEIGHBOURS)
        planes = None
        if has_planes(keys.points):
            planes = flatness(take(sample.points, found.cols).T, found.scores.T < jnp.inf)
        around = found.scores[:, :9] if size <= _KEYPOINTS else nearest(keys.points, keys, 9).scores
        reach = jnp.where(around < jnp.inf, around, 0).max(1)
        return Surface(sample, keys, planes), median(reach, keys.live & (reach > 0))

    both, reaches = lax.map(describe, (samples, keys))
    return both, jnp.clip(0.46 * jnp.sqrt(reaches.max()), 1e-4, _WIDEST_SPACING)
