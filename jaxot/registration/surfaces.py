"""Neighbours, tangent planes, and the small samples on which poses are searched for."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import in_blocks, indices, ratio
from jaxot.core.xla import add_rows, take
from jaxot.registration.geometry import (
    Cloud,
    farthest_points,
    median,
    squared_distances,
    stacked,
    thin,
)
from jaxot.registration.tidy import first_copies
from jaxot.spatial.search import neighbours
from jaxot.spatial.selection import Best

COINCIDENT = 1e-12  # The squared distance that float32 may put between a point and itself.
_SAMPLE = 4096  # The most points of a scan that the search sees. By trial on the bunny scans.
_KEYPOINTS = 768  # Those of a large sample. By the same trials.
_PLANE_NEIGHBOURS = 12  # The points through which a keypoint's plane goes. By the same trials.
_ALL_KEYPOINTS = 1024  # Up to this size, every point is a keypoint. Not tuned.
_FEWEST = 32  # The least size of a sample, so that tiny clouds share a program. Not tuned.
_FINEST = 1e-3  # The cell, in radii, in which the search sees one point: a tenth of a spacing.
_WIDEST_SPACING = 0.15  # In radii. Sparser points still count as this dense. Not tuned.
PROBES = 128  # The points by which a mean over a cloud is judged, which gives it to a tenth.
_BLOCK_ENTRIES = 2**18  # Distances at a time: 1 MB of float32, which stays in the cache.


class Nearby(NamedTuple):
    """The k nearest points of a cloud to each of n others, and the planes through them."""

    cols: Array  # (k, n)
    present: Array  # (k, n)
    points: Array  # (d, k, n)
    planes: Array | None  # (d, d, n)

    @staticmethod
    def of(found: Best, cloud: Cloud, flat: bool) -> "Nearby":
        """From what `nearest` found in the cloud. Planes are fitted if `flat`."""
        cols, present = found.cols.T, (found.scores < jnp.inf).T
        points = jnp.stack([take(axis, cols) for axis in cloud.points.T])
        return Nearby(cols, present, points, _flatness(points, present) if flat else None)

    def squares(self, others: Array) -> tuple[Array, Array]:
        """Squared distances from (d, n) points: whole, and across the planes."""
        offsets = [ends - start for ends, start in zip(self.points, others, strict=True)]
        squared = reduce(jnp.add, [offset**2 for offset in offsets])
        return squared, squared if self.planes is None else across(self.planes, offsets)


class Surface(NamedTuple):
    """A scan as the search sees it: keypoints spread evenly over it, each with a plane."""

    keys: Cloud
    planes: Array | None
    gaps: Any = None  # The squared distance to each keypoint's second neighbour.
    normals: Any = None  # With the descriptors, these serve a global search.
    descriptors: Any = None

    def thinned(self, size: int) -> "Surface":
        """At most `size` of the keypoints, and their planes."""
        if len(self.keys.points) <= size:
            return self
        index = thin(self.keys.live, size)
        return Surface(
            self.keys.take(index), None if self.planes is None else self.planes[..., index]
        )


def nearest(points: Array, cloud: Cloud, k: int, wanted: Array | None = None) -> Best:
    """Each `wanted` point's k nearest live points of the cloud, and their squared distances."""
    return Best(*neighbours(points, cloud.points, cloud.live, k, wanted))


def two_nearest(probes: Array, cloud: Cloud) -> tuple[Array, Array]:
    """The least squared distance from each probe to the cloud, and the least that is larger.

    For so few points a tree would not pay for the 80 kernels that it compiles.
    """

    def search(block: Array) -> tuple[Array, Array]:
        squared = jnp.where(cloud.live, squared_distances(block, cloud.points), jnp.inf)
        least = squared.min(1)
        return least, jnp.where(squared > least[:, None] + COINCIDENT, squared, jnp.inf).min(1)

    blocks = in_blocks(probes, min(len(probes), max(16, _BLOCK_ENTRIES // len(cloud.points))))
    return jax.tree.map(lambda part: part.ravel()[: len(probes)], lax.map(search, blocks))


def spacing_squared(cloud: Cloud) -> Array:
    """The mean squared distance from a point to the nearest other, judged on a sample."""
    probes = cloud.thinned(PROBES)
    gaps = two_nearest(probes.points, cloud)[1]
    mean = probes.mean(jnp.where(gaps < jnp.inf, gaps, 0))
    return jnp.where(mean > 0, jnp.clip(mean, 1e-8, _WIDEST_SPACING**2), 1e-3)


def misfit_squared(moved: Cloud, target: Cloud) -> Array:
    """The median squared distance to the target's surface or, if it has none, its nearest point."""
    probes = moved.thinned(PROBES)
    found = nearest(probes.points, target, _PLANE_NEIGHBOURS)
    normal = Nearby.of(found, target, has_planes(moved.points)).squares(probes.points.T)[1]
    return median(normal[0], probes.live)


def has_planes(points: Array) -> bool:
    """Whether the points may lie on curves in the plane or on surfaces in space."""
    return points.shape[-1] in (2, 3)


def _flatness(around: Array, present: Array) -> Array:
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
    eye = jnp.eye(d, dtype=moments.dtype)[..., None]
    c = ratio(moments, _trace(moments)) + 1e-3 * eye
    # By Cayley-Hamilton the adjugate, which is the inverse but for its scale, is a polynomial.
    adjugate = _trace(c) * eye - c
    if d == 3:
        product = _times(c, adjugate)
        adjugate = _trace(product) / 2 * eye - product
    squared = _times(adjugate, adjugate)
    return squared / _trace(squared)


def across(planes: Array, offsets: Array | list[Array]) -> Array:
    """The squared length of offsets (d, ...) along the normals that `planes` hold."""
    axes = range(len(planes))
    return reduce(jnp.add, [planes[i, j] * offsets[i] * offsets[j] for i in axes for j in axes])


def _times(left: Array, right: Array) -> Array:
    return reduce(jnp.add, [left[:, k, None] * right[k] for k in range(len(left))])


def _trace(matrices: Array) -> Array:
    return reduce(jnp.add, [matrices[i, i] for i in range(len(matrices))])


def samples(*clouds: Cloud) -> Cloud:
    """Samples of any number of clouds, stacked, in float32, scrambled and without near repeats.

    They come in few sizes, so that one compiled search serves many clouds.
    """
    size = 1 << (max(_FEWEST, *(len(cloud.points) for cloud in clouds)) - 1).bit_length()
    size = size if size <= _ALL_KEYPOINTS else _SAMPLE

    def sample(cloud: Cloud) -> Cloud:
        first = first_copies(jnp.round(cloud.points / _FINEST), cloud.live)
        distinct = cloud.live & (first == indices(len(first)))
        index = thin(distinct, size)
        return cloud.take(index, distinct[index])

    return lax.map(sample, jax.tree.map(jnp.float32, stacked(*clouds, size=size)))


def surfaces(scans: Cloud) -> tuple[Surface, Array]:
    """The stacked surfaces of `samples`, any two of which can be paired, and their spacing."""
    # Padding and repeats must not pass a small cloud off as one that has points to spare.
    keys, gap, spare = scans, jnp.float32(0), scans.live.sum(1).max() > _ALL_KEYPOINTS
    if scans.points.shape[1] > _ALL_KEYPOINTS:
        index, gaps = jax.vmap(lambda cloud: farthest_points(cloud, _KEYPOINTS))(scans)
        # Shapes are comparable only at one density, so a denser scan stops early.
        gap = jnp.where(gaps > 0, gaps, jnp.inf).min(1).max()
        even = scans._replace(weights=scans.live.astype(jnp.float32))
        keys = jax.vmap(Cloud.take)(even, index, gaps > jnp.where(spare, 0.7 * gap, 0))

    def describe(clouds: tuple[Cloud, Cloud]) -> tuple[Surface, Array]:
        sample, keys = clouds
        found = nearest(keys.points, sample, _PLANE_NEIGHBOURS)
        planes = Nearby.of(found, sample, has_planes(keys.points)).planes
        squared = jnp.where(found.scores < jnp.inf, found.scores, 0)
        surface, reach = Surface(keys, planes, squared[:, 2]), squared[:, :9].max(1)
        return surface, median(reach, keys.live & (reach > COINCIDENT))

    described, reaches = lax.map(describe, (scans, keys))
    spacing = jnp.where(spare, 0.82 * jnp.sqrt(gap), 0.46 * jnp.sqrt(reaches.max()))
    return described, jnp.clip(spacing, 1e-4, _WIDEST_SPACING)
