"""Neighbours, tangent planes, and the small samples on which poses are searched for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import ratio
from jaxot.core.xla import add_rows, take
from jaxot.registration.geometry import Cloud, farthest_points, median, stacked, thin
from jaxot.registration.tidy import first_copies
from jaxot.spatial.search import neighbours
from jaxot.spatial.selection import Best

COINCIDENT = 1e-12
"""The squared distance that rounding may put between a point and itself."""

_SAMPLE = 4096
_ALL_KEYPOINTS = 1024
_KEYPOINTS = 768
_FEWEST = 32
_PROBES = 128
_PLANE_NEIGHBOURS = 12
_WIDEST_SPACING = 0.15
_FINEST = 1e-3
"""The cell, in radii, in which the search sees one point: a tenth of a full sample's spacing."""


class Surface(NamedTuple):
    """A sample of a cloud, and keypoints spread evenly over it.

    Each keypoint has its `flatness`, and the squared distance to its second neighbour.
    """

    sample: Cloud
    keys: Cloud
    planes: Array | None
    gaps: Array

    def thinned(self, size: int) -> "Surface":
        """This surface with at most `size` of its keypoints."""
        if len(self.keys.points) <= size:
            return self
        index, keep = thin(self.keys.live, size)
        planes = None if self.planes is None else self.planes[..., index]
        return Surface(self.sample, self.keys.take(index, keep), planes, self.gaps[index])


def nearest(points: Array, cloud: Cloud, k: int) -> Best:
    """Each point's k nearest live points of the cloud, and their squared distances."""
    return Best(*neighbours(points, cloud.points, cloud.live, k))


def spacing_squared(cloud: Cloud) -> Array:
    """The mean squared distance from a point to the nearest other, judged on a sample."""
    probes = cloud.thinned(_PROBES)
    scores = nearest(probes.points, cloud, 4).scores
    gaps = jnp.where(scores > COINCIDENT, scores, jnp.inf).min(1)
    apart = probes.weights * (gaps < jnp.inf)
    mean = ratio(jnp.sum(apart * jnp.where(apart > 0, gaps, 0)), apart.sum())
    return jnp.where(mean > 0, jnp.clip(mean, 1e-8, _WIDEST_SPACING**2), 1e-3)


def misfit_squared(moved: Cloud, target: Cloud) -> Array:
    """The median squared distance to the target's surface or, if it has none, its nearest point."""
    probes = moved.thinned(_PROBES)
    found = nearest(probes.points, target, _PLANE_NEIGHBOURS)
    if not has_planes(probes.points):
        return median(found.scores[:, 0], probes.live)
    around = take(target.points, found.cols).T
    planes = flatness(around, (found.scores < jnp.inf).T)
    return median(across(planes, around[:, 0] - probes.points.T), probes.live)


def has_planes(points: Array) -> bool:
    """Whether the points may lie on curves in the plane or on surfaces in space."""
    return points.shape[-1] in (2, 3)


def flatness(around: Array, present: Array) -> Array:
    """For (d, k, n) neighbours, the (d, d, n) projectors `n n^T` on the normals of their planes.

    Each is the normalised squared inverse of a covariance, so it is smooth in the points, and
    fades to `I / d` where they lie on no plane.
    """
    d = len(around)
    share = present.astype(around.dtype)
    share = ratio(share, add_rows(share))
    offsets = around - around[:, :1]
    centred = [axis - add_rows(share * axis) for axis in offsets]
    upper = {
        (i, j): add_rows(share * centred[i] * centred[j]) for j in range(d) for i in range(j + 1)
    }
    moments = jnp.array([[upper[min(i, j), max(i, j)] for i in range(d)] for j in range(d)])
    c = ratio(moments, _trace(moments)) + 1e-3 * jnp.eye(d, dtype=moments.dtype)[..., None]
    # By Cayley-Hamilton the adjugate, which is the inverse but for its scale, is a polynomial.
    eye = jnp.eye(d, dtype=c.dtype)[..., None]
    adjugate = _trace(c) * eye - c
    if d == 3:
        product = _times(c, adjugate)
        adjugate = _trace(product) / 2 * eye - product
    squared = _times(adjugate, adjugate)
    return squared / _trace(squared)


def across(planes: Array, offsets: Array | list[Array]) -> Array:
    """The squared length of offsets (d, ...) along the normals that `planes` hold."""
    axes = range(len(planes))
    terms = [planes[i, j] * offsets[i] * offsets[j] for i in axes for j in axes]
    return sum(terms[1:], terms[0])


def _times(left: Array, right: Array) -> Array:
    terms = [left[:, k, None] * right[k] for k in range(len(left))]
    return sum(terms[1:], terms[0])


def _trace(matrices: Array) -> Array:
    return sum((matrices[i, i] for i in range(1, len(matrices))), matrices[0, 0])


def samples(source: Cloud, target: Cloud) -> Cloud:
    """Even samples of both clouds, stacked, in float32, and without near repeats.

    They come in few sizes, so that one compiled search serves many clouds.
    """
    size = 1 << (max(len(source.points), len(target.points), _FEWEST) - 1).bit_length()
    size = size if size <= _ALL_KEYPOINTS else _SAMPLE

    def sample(cloud: Cloud) -> Cloud:
        first = first_copies(jnp.round(cloud.points / _FINEST), cloud.live)
        return cloud.take(
            *thin(cloud.live & (first == jnp.arange(len(first), dtype="int32")), size)
        )

    both = jax.tree.map(lambda leaf: leaf.astype(jnp.float32), stacked(source, target))
    return lax.map(sample, both)


def surfaces(both: Cloud) -> tuple[Surface, Array]:
    """The stacked surfaces of `samples`, and the spacing of their keypoints."""
    # Padding and repeats must not pass a small cloud off as one that has points to spare.
    keys, gap, spare = both, jnp.float32(0), both.live.sum(1).max() > _ALL_KEYPOINTS
    if both.points.shape[1] > _ALL_KEYPOINTS:
        index, gaps = jax.vmap(lambda cloud: farthest_points(cloud, _KEYPOINTS))(both)
        # Shapes are comparable only at one density, so the denser side stops early.
        gap = jnp.where(gaps > 0, gaps, jnp.inf).min(1).max()
        even = both._replace(weights=both.live.astype(jnp.float32))
        keys = jax.vmap(Cloud.take)(even, index, gaps > jnp.where(spare, 0.7 * gap, 0))

    def describe(clouds: tuple[Cloud, Cloud]) -> tuple[Surface, Array]:
        sample, keys = clouds
        found = nearest(keys.points, sample, _PLANE_NEIGHBOURS)
        planes = None
        if has_planes(keys.points):
            planes = flatness(take(sample.points, found.cols).T, (found.scores < jnp.inf).T)
        squared = jnp.where(found.scores < jnp.inf, found.scores, 0)
        surface, reach = Surface(sample, keys, planes, squared[:, 2]), squared[:, :9].max(1)
        return surface, median(reach, keys.live & (reach > COINCIDENT))

    described, reaches = lax.map(describe, (both, keys))
    spacing = jnp.where(spare, 0.82 * jnp.sqrt(gap), 0.46 * jnp.sqrt(reaches.max()))
    return described, jnp.clip(spacing, 1e-4, _WIDEST_SPACING)
