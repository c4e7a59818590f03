"""Candidate poses from keypoints whose surroundings look alike. They need little overlap."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import first_max, total
from jaxot.core.numerics import matmul, ratio
from jaxot.registration.geometry import dot, rigid_inverse, squared_distances
from jaxot.registration.models import Model
from jaxot.registration.surfaces import COINCIDENT, Surface, nearest
from jaxot.spatial.selection import rough_argmin

_POSES = 16  # The candidates each way. In trials on cropped teapots a right one was among them.
_NEIGHBOURS = 64  # The keypoints that describe one. By trial on the bunny scans.
_RADIUS = 6.15  # In spacings: a disc that holds about that many.
_BINS, _SHELLS = 8, 4  # Of each angle's histogram. By the same trials.
_COSINE_SLACK = 0.25  # By which the angles of two matches may differ. By the same trials.
_SEED_MATCHES = 12  # The matches that give one pose. By the same trials.
_SEEDS = 256  # The matches that may lead such a group, those that agree with most. Not tuned.


def shape_poses(both: Surface, spacing: Array) -> Array:
    """Poses of the first of two stacked scans on the second, from the matches of either."""
    others = jax.tree.map(lambda part: part[::-1], both)
    forth, back = lax.map(lambda pair: _voted(pair[0], pair[1], spacing), (both, others))
    return jnp.concatenate([forth, rigid_inverse(back)])


def _voted(source: Surface, target: Surface, spacing: Array) -> Array:
    """Rigid poses, each of which explains matches that the earlier ones do not."""
    ours, theirs = (jnp.sum(side.descriptors**2, 1) for side in (source, target))
    theirs = jnp.where(target.keys.live, theirs, jnp.inf)
    unlike = ours[:, None] + theirs - 2 * matmul(source.descriptors, target.descriptors.T)
    partners, live = rough_argmin(unlike)[0], source.keys.live
    x, y = source.keys.points, target.keys.points[partners]
    rigid = dataclasses.replace(Model.bare("rigid", x.dtype), polar=True)
    features = rigid.features(x)

    agree = _agreement((x, source.normals), (y, target.normals[partners]), spacing)
    agree = (agree & live & live[:, None]).astype(x.dtype)
    seeds = lax.top_k(agree.sum(1), min(_SEEDS, len(x)))[1]
    # Right matches agree with many of the same others, which chance agreements do not.
    shared = agree[seeds] * matmul(agree[seeds], agree)
    weights, members = lax.top_k(shared, min(_SEED_MATCHES, len(x)))

    def fit(features: Array, weights: Array, y: Array) -> Array:
        return rigid.fit(features, ratio(weights, weights.sum()), y)

    def explained(pose: Array) -> Array:
        misfit = matmul(pose.T, features.T) - y.T
        return live * jnp.maximum(0, 1 - total(misfit**2) / (3 * spacing) ** 2)

    votes = jax.vmap(explained)(jax.vmap(fit)(features[members], weights, y[members]))

    def pick(unexplained: Array, _: None) -> tuple[Array, Array]:
        chosen = votes[first_max(matmul(votes, unexplained))]
        return unexplained * (chosen == 0), chosen

    picked = lax.scan(pick, jnp.ones_like(x[:, 0]), length=_POSES)[1]
    return jax.vmap(lambda weights: fit(features, weights, y))(picked)


def with_descriptors(surface: Surface, spacing: Array) -> Surface:
    """Describe each keypoint by histograms, shell by shell, of three angles to its neighbours."""
    assert surface.planes is not None
    keys, radius = surface.keys, _RADIUS * spacing
    normals = jnp.linalg.eigh(jnp.moveaxis(surface.planes, -1, 0))[1][..., -1]
    found = nearest(keys.points, keys, _NEIGHBOURS)
    inside = (found.scores > COINCIDENT) & (found.scores < radius**2)
    distance = jnp.sqrt(jnp.where(inside, found.scores, 1))
    directions = (keys.points[found.cols] - keys.points[:, None]) / distance[..., None]
    others = normals[found.cols]
    rise, cosine = dot(directions, normals[:, None]), dot(others, normals[:, None])
    side = jnp.where(jnp.sum(inside * rise * distance, 1, keepdims=True) < 0, -1, 1)
    lean = dot(directions, others) * jnp.sign(cosine)
    bend = jnp.arccos(jnp.minimum(jnp.abs(cosine), 1)) * (2 / jnp.pi)
    angles = jnp.stack([(side * rise + 1) / 2, (side * lean + 1) / 2, bend], 1)

    def binned(values: Array, count: int) -> Array:
        bins = jnp.arange(count, dtype=values.dtype)[:, None]
        return jnp.maximum(0, 1 - jnp.abs(values[..., None, :] * (count - 1) - bins))

    shells = binned(jnp.clip(distance / radius * 4 / 3 - 1 / 3, 0, 1), _SHELLS) * inside[:, None]
    shells = ratio(shells, shells.sum(-1, keepdims=True))
    counts = matmul(binned(angles, _BINS).reshape(len(shells), 3 * _BINS, -1), shells.mT)
    return surface._replace(normals=normals, descriptors=jnp.sqrt(counts).reshape(len(shells), -1))


def _agreement(source: tuple[Array, Array], target: tuple[Array, Array], spacing: Array) -> Array:
    """Which pairs of matches one rigid motion could satisfy, by their lengths and angles."""

    def invariants(points: Array, normals: Array) -> list[Array]:
        length = jnp.sqrt(squared_distances(points, points))
        level = dot(points, normals)
        rise = jnp.abs(dot(normals[:, None], points) - level[:, None])
        fall = jnp.abs(dot(points[:, None], normals) - level)
        return [length, rise / length, fall / length, jnp.abs(dot(normals[:, None], normals))]

    ours, theirs = invariants(*source), invariants(*target)
    agree = (jnp.minimum(ours[0], theirs[0]) > 2 * spacing) & (abs(ours[0] - theirs[0]) < spacing)
    for one, other in zip(ours[1:], theirs[1:], strict=True):
        agree &= jnp.abs(one - other) < _COSINE_SLACK
    return agree
