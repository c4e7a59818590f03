"""Starting poses that need no features: a grid of rotations, annealing, and principal axes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxot.registration.geometry import Cloud, dot, matmul, ratio, squared_distances
from jaxot.registration.models import Model
from jaxot.registration.rotation import nearest_rotation

_ANNEALING_STEPS = 30
_EPSILONS = (0.2, 0.005)


def grid_poses(source: Cloud, target: Cloud, model: Model) -> Array:
    """A grid of turns from the source's principal axes to the target's: 24 in 3-D, 12 in 2-D."""
    d = source.points.shape[1]
    if d == 2:
        angles = np.arange(12) * np.pi / 6
        grid = np.stack([np.cos(angles), np.sin(angles), -np.sin(angles), np.cos(angles)], 1)
        return _between_axes(source, target, model, grid.reshape(-1, 2, 2))
    signed = [
        np.diag(signs)[list(order)]
        for order in itertools.permutations(range(d))
        for signs in itertools.product((1, -1), repeat=d)
    ]
    return _between_axes(
        source, target, model, np.array([m for m in signed if np.linalg.det(m) > 0])
    )


def axis_poses(source: Cloud, target: Cloud, model: Model) -> Array:
    """The poses that lay principal axes on each other. For a whole copy, one of them is exact."""
    signs = itertools.product((1, -1), repeat=source.points.shape[1])
    return _between_axes(
        source, target, model, np.array([np.diag(s) for s in signs if np.prod(s) > 0])
    )


def nearest_axis_pose(source: Cloud, target: Cloud, model: Model, pose: Array) -> Array:
    """Of the `axis_poses`, in any dimension, the one nearest to `pose`."""
    (_, ours), (_, theirs) = _axes(source), _axes(target)
    between = matmul(matmul(ours.T, pose[:-1]), theirs)
    flips = nearest_rotation(jnp.diag(between.diagonal()))
    return _between_axes(source, target, model.simplified("similarity"), flips[None])[0]


def _axes(cloud: Cloud) -> tuple[Array, Array]:
    variances, axes = jnp.linalg.eigh(cloud.covariance())
    spreads = jnp.sqrt(jnp.maximum(variances, 0) + 1e-6)
    return spreads, axes.at[:, 0].multiply(jnp.sign(jnp.linalg.det(axes)))


def _between_axes(source: Cloud, target: Cloud, model: Model, turns: Array | np.ndarray) -> Array:
    (our_spreads, ours), (their_spreads, theirs) = _axes(source), _axes(target)
    if model.kind == "affine":
        ours, theirs = ours / our_spreads, theirs * their_spreads
    matrices = matmul(matmul(ours, jnp.asarray(turns, ours.dtype)), theirs.T)
    return jnp.pad(matrices, ((0, 0), (0, 1), (0, 0)))


def anneal(source: Cloud, target: Cloud, rigid: Model, scales: bool, poses: Array) -> Array:
    """Draw each pose in from afar, by unbalanced transport with `rho = epsilon` falling.

    Each is followed by a rigid motion, and by a change of size if `scales`.
    """
    features = rigid.features(source.points)
    tiny = jnp.finfo(poses.dtype).tiny ** 0.5
    d = poses.shape[-1]

    def step(pose: Array, epsilon: Array) -> Array:
        moved = matmul(features, pose)
        kernel = jnp.exp(squared_distances(moved, target.points) * (-1 / epsilon))
        v = target.weights * lax.rsqrt(matmul(source.weights, kernel) + tiny)
        u = source.weights * lax.rsqrt(matmul(kernel, v) + tiny)
        v = target.weights * lax.rsqrt(matmul(u, kernel) + tiny)
        squares = dot(target.points, target.points)[:, None]
        sums = matmul(
            kernel, v[:, None] * jnp.concatenate([rigid.features(target.points), squares], 1)
        )
        mass, means = u * sums[:, d], ratio(sums, sums[:, d, None])
        mass = ratio(mass, mass.sum())
        motion = rigid.fit(rigid.features(moved), mass, means[:, :d])
        if scales:
            # The ratio of the matched spreads: least squares would shrink under the blur.
            ours, theirs = matmul(mass, moved), matmul(mass, means)
            spread = matmul(mass, dot(moved - ours, moved - ours))
            size = jnp.sqrt(
                (theirs[-1] - dot(theirs[:d], theirs[:d]) + epsilon) / (spread + epsilon)
            )
            motion = (size * motion).at[d].set(theirs[:d] - size * matmul(ours, motion[:d]))
        followed = matmul(pose, motion[:d]).at[d].add(motion[d])
        return jnp.where(mass.sum() > 0, followed, pose)

    epsilons = np.geomspace(*_EPSILONS, _ANNEALING_STEPS).astype(poses.dtype)
    each = jax.vmap(step, (0, None))
    return lax.scan(lambda poses, epsilon: (each(poses, epsilon), None), poses, epsilons)[0]
