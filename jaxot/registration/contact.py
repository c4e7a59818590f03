"""How two described scans lie on each other: the evidence by which poses are ranked and judged."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxot.core.arrays import take
from jaxot.core.numerics import matmul, ratio
from jaxot.registration import planes
from jaxot.registration.geometry import Cloud, squared_distances
from jaxot.registration.surfaces import Surface
from jaxot.spatial.lanes import folded
from jaxot.spatial.selection import rough_argmin

# Bounds on the tolerance across a surface. The least is in radii: real scans bend by so much,
# however smooth they are. The most is in spacings, so that rough clouds still tell poses apart.
_FINEST, _COARSEST = 0.004, 0.25
_NEAR = 1.5  # In spacings. Every point of a surface is within 1.22 of one of its keypoints.
_PARALLEL = 4.0  # Planes that differ by 25 degrees make half a hit. By trial on the bunny scans.
_GRAINY = 0.18  # The grain at which noise tilts planes as much as the shape does.
_FOLDS = 12  # Which leaves 64 lanes of the keypoints of a large scan.
_FOLDED = 512  # From so many keypoints on, folding them is worth compiling.
_RARE = 0.02  # The share of a scan under which a direction of normals earns no more weight.


class Contact(NamedTuple):
    """For each keypoint of a target, the nearest one of a source that lies in its frame."""

    partners: Array
    squared: Array
    across: Array  # The part of `squared` that is not along the surfaces.
    tilt: Array  # The squared sine between the two planes, less where they are unsure.
    metric: Array | None  # The plane midway between them, which cancels their curvature.

    @staticmethod
    def of(source: Surface, target: Surface) -> "Contact":
        points = source.keys.points
        index, squared = _nearest(target.keys.points, source.keys)
        if source.planes is None or target.planes is None:
            return Contact(index, squared, squared / points.shape[1], 0 * squared, None)
        ours, offsets = source.planes[..., index], (take(points, index) - target.keys.points).T
        metric = planes.midway(ours, target.planes)
        tilt = planes.tilt(ours, target.planes)
        tilt /= 1 + (source.grain**2 + target.grain**2) / _GRAINY**2
        return Contact(index, squared, planes.across(metric, offsets), tilt, metric)

    def near(self, source: Surface, target: Surface, spacing: Array) -> Array:
        """1 as far as the sampling explains, and then 0.

        A slope would reward a standstill, which lays the rings of two sweeps on each other.
        """
        reach = jnp.minimum(take(source.reaches, self.partners), target.reaches)
        return jnp.exp(-((self.squared / jnp.maximum(reach, (_NEAR * spacing) ** 2)) ** 2))

    def flush(self, tolerance: Array) -> Array:
        """1 where the two surfaces are one, and 0 where they cross or pass each other by."""
        return within(self.across, tolerance) * jnp.exp(-_PARALLEL * self.tilt)


def _nearest(points: Array, cloud: Cloud) -> tuple[Array, Array]:
    if len(cloud.points) < _FOLDED or not planes.has_planes(points):
        others = jnp.where(cloud.live[:, None], cloud.points, 1e9)
        return rough_argmin(squared_distances(points, others))
    absent = jnp.where(cloud.live, 0, jnp.float32(-jnp.inf))
    found = folded(points, cloud.points, absent, _FOLDS)
    lanes, squared = rough_argmin(found.scores)
    return found.named(lanes[:, None])[:, 0], squared


def within(squared: Array, tolerance: Array) -> Array:
    """A soft test with a long tail, since roughness varies over a scan."""
    return (1 + squared / (2 * tolerance) ** 2) ** -2


def noise_of(source: Surface, target: Surface) -> Array:
    """How far apart two scans of one surface lie, by their own roughness."""
    return jnp.maximum(jnp.hypot(source.roughness, target.roughness), _FINEST)


def tolerance_of(source: Surface, target: Surface, spacing: Array) -> Array:
    """The misfit that a good pose may have."""
    return jnp.minimum(noise_of(source, target), _COARSEST * spacing)


def by_rarity(scan: Surface) -> Surface:
    """With weights that give each direction of normals an equal say, so that no floor wins."""
    if scan.planes is None:
        return scan
    d, _, n = scan.planes.shape
    common = matmul(scan.planes, scan.keys.weights) + _RARE * jnp.eye(d, dtype=scan.planes.dtype)
    rarity = matmul(planes.adjugate(common[..., None]).ravel(), scan.planes.reshape(-1, n))
    weights = scan.keys.weights * rarity
    return scan._replace(keys=scan.keys._replace(weights=ratio(weights, weights.sum())))
