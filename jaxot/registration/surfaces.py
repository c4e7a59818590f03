"""Neighbours, and the small samples on which poses are searched for."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import add_rows, take
from jaxot.core.numerics import in_blocks, indices, matmul, ratio
from jaxot.registration import planes
from jaxot.registration.geometry import (
    Cloud,
    farthest_points,
    median,
    squared_distances,
    stacked,
    thin,
    with_ones,
)
from jaxot.registration.planes import has_planes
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
_SOLID = 0.26  # Roughness over reach. A filled cube has 0.33, and scans 0.04 to 0.2.
_DISC = 2.5  # The squared distance to the ninth point of a surface, over the variance of eight.
_DENSE = 0.2  # In radii. A keypoint whose neighbours are nearer stands for less of the surface.
_ODD = 2.0  # In median spacings. A scan that is coarser yet does not set that of the others.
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
        fitted = planes.fitted(planes.moments(points, present)) if flat else None
        return Nearby(cols, present, points, fitted)

    def reach(self) -> Array:
        """The squared radius of a disc that the neighbours would fill."""
        share = self.present.astype(self.points.dtype)
        share = ratio(share, add_rows(share))
        offsets = [axis - add_rows(share * axis) for axis in self.points]
        return _DISC * add_rows(share * reduce(jnp.add, [offset**2 for offset in offsets]))

    def thickness(self) -> Array:
        """The variance of the neighbours across their planes."""
        assert self.planes is not None
        return jnp.abs(planes.inner(self.planes, planes.moments(self.points, self.present)))

    def squares(self, others: Array) -> tuple[Array, Array]:
        """Squared distances from (d, n) points: whole, and across the planes."""
        offsets = [ends - start for ends, start in zip(self.points, others, strict=True)]
        squared = reduce(jnp.add, [offset**2 for offset in offsets])
        return squared, squared if self.planes is None else planes.across(self.planes, offsets)


class Surface(NamedTuple):
    """A scan as the search sees it: keypoints spread evenly over it, each with a plane."""

    keys: Cloud
    planes: Array | None
    reaches: Array  # The squared distance to each keypoint's eighth neighbour.
    thickness: Array  # The variance of its neighbours across its plane.
    roughness: Array  # The typical root of that: the noise, and the bends that planes miss.
    reach: Array  # The typical root of the `reaches`.
    normals: Any = None  # With the descriptors, these serve a global search.
    descriptors: Any = None

    @property
    def grain(self) -> Array:
        """How unsure the planes are."""
        return ratio(self.roughness, self.reach)

    @property
    def solid(self) -> Array:
        """Whether the points fill a volume."""
        return self.grain > _SOLID

    def thinned(self, size: int) -> "Surface":
        """At most `size` of the keypoints."""
        if len(self.keys.points) <= size:
            return self
        index = thin(self.keys.live, size)
        turned = None if self.planes is None else self.planes[..., index]
        sizes = self.reaches[index], self.thickness[index], self.roughness, self.reach
        return Surface(self.keys.take(index), turned, *sizes)

    def moved(self, pose: Array) -> "Surface":
        """Under a linear pose."""
        matrix = pose[:-1]
        stretch = jnp.sum(matrix**2) / len(matrix)
        keys = self.keys._replace(points=matmul(with_ones(self.keys.points), pose))
        turned = None if self.planes is None else planes.mapped(self.planes, matrix)
        lengths = jnp.sqrt(stretch) * self.roughness, jnp.sqrt(stretch) * self.reach
        return Surface(keys, turned, stretch * self.reaches, stretch * self.thickness, *lengths)


def nearest(points: Array, cloud: Cloud, k: int, wanted: Array | None = None) -> Best:
    """Each `wanted` point's k nearest live points of the cloud, and their squared distances.

    In a large cloud a few of those after the first may be missed.
    """
    return Best(*neighbours(points, cloud.points, cloud.live, k, wanted, rough=True))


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
        gap = _coarsest(jnp.where(gaps > 0, gaps, jnp.inf).min(1))
        even = scans._replace(weights=scans.live.astype(jnp.float32))
        keys = jax.vmap(Cloud.take)(even, index, gaps > jnp.where(spare, 0.7 * gap, 0))

    def describe(clouds: tuple[Cloud, Cloud]) -> tuple[Surface, Array]:
        sample, keys = clouds
        found = nearest(keys.points, sample, _PLANE_NEIGHBOURS)
        nearby = Nearby.of(found, sample, has_planes(keys.points))
        reaches = jnp.where(nearby.present, found.scores.T, 0)[:9].max(0)
        thickness = reaches if nearby.planes is None else nearby.thickness()
        kept = keys.live & (reaches > COINCIDENT)
        reach, rough = jax.vmap(median, (0, None))(jnp.stack([reaches, thickness]), kept)
        if (
            nearby.planes is not None
        ):  # Where all points are keypoints, dense ones must not outvote.
            area = jnp.clip(reaches, COINCIDENT, _DENSE**2) ** ((len(nearby.planes) - 1) / 2)
            weights = keys.weights * jnp.where(spare, 1, area)
            keys = keys._replace(weights=ratio(weights, weights.sum()))
        typical = jnp.sqrt(jnp.where(kept.any(), jnp.stack([rough, reach]), COINCIDENT))
        return Surface(keys, nearby.planes, reaches, thickness, *typical), reach

    described, reaches = lax.map(describe, (scans, keys))
    spacing = jnp.where(spare, 0.82 * jnp.sqrt(gap), 0.46 * jnp.sqrt(_coarsest(reaches)))
    return described, jnp.clip(spacing, 1e-4, _WIDEST_SPACING)


def _coarsest(squares: Array) -> Array:
    """The largest of the scans' squared spacings, but for any that is odd among many."""
    if len(squares) > 2:
        squares = jnp.where(squares <= _ODD**2 * median(squares, squares >= 0), squares, 0)
    return squares.max()
