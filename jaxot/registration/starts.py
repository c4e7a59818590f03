"""Starting poses that need no features: a grid of rotations, annealing, and principal axes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxot.core.numerics import matmul
from jaxot.core.xla import first_max
from jaxot.registration.geometry import Cloud, squared_distances, with_ones
from jaxot.registration.rotation import nearest_rotation

_ANNEALING_STEPS = 30
_EPSILONS = (0.2, 0.005)


def grid_poses(source: Cloud, target: Cloud, stretches: bool) -> Array:
    """A grid of turns from the source's principal axes to the target's: 24 in 3-D, 12 in 2-D."""
    (our_spreads, ours), (their_spreads, theirs) = _axes(source), _axes(target)
    if stretches:
        ours, theirs = ours / our_spreads, theirs * their_spreads
    if len(ours) == 2:
        turns = [
            [[np.cos(t), np.sin(t)], [-np.sin(t), np.cos(t)]] for t in np.arange(12) * np.pi / 6
        ]
    else:
        orders, signs = itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
        signed = [np.diag(sign)[list(order)] for order, sign in itertools.product(orders, signs)]
        turns = [matrix.tolist() for matrix in signed if np.linalg.det(matrix) > 0]
    matrices = matmul(matmul(ours, jnp.array(turns, ours.dtype)), theirs.T)
    return jnp.pad(matrices, ((0, 0), (0, 1), (0, 0)))


def axis_poses(source: Cloud, target: Cloud, near: Array | None) -> tuple[Array, Array]:
    """The turns that lay principal axes on each other, or only the one that is `near` a pose.

    For a whole copy one of them is exact. Also returns whether the spreads allow for a copy.
    """
    (our_spreads, ours), (their_spreads, theirs) = _axes(source), _axes(target)
    if near is None:
        every = itertools.product((1, -1), repeat=len(ours))
        signs = jnp.array([signs for signs in every if np.prod(signs) > 0], ours.dtype)
    else:
        cosines = matmul(matmul(ours.T, near[: len(ours)]), theirs).diagonal()
        flips = jnp.where(cosines < 0, -1, 1).astype(ours.dtype)
        signs = flips.at[first_max(-jnp.abs(cosines))].multiply(flips.prod())[None]
    matrices = matmul(ours * signs[:, None], theirs.T)
    return jnp.pad(matrices, ((0, 0), (0, 1), (0, 0))), jnp.abs(
        our_spreads - their_spreads
    ).max() < 0.02


def _axes(cloud: Cloud) -> tuple[Array, Array]:
    variances, axes = jnp.linalg.eigh(cloud.covariance())
    spreads = jnp.sqrt(jnp.maximum(variances, 0) + 1e-6)
    return spreads, axes.at[:, 0].multiply(jnp.sign(jnp.linalg.det(axes)))


def anneal(source: Cloud, target: Cloud, kind: str, poses: Array) -> Array:
    """Draw each pose in from afar, by unbalanced transport with `rho = epsilon` falling.

    Least squares would shrink the source under so much blur. Instead its size, or for an affine
    map its covariance, is made that of the matched part of the target.
    """
    d = poses.shape[-1]
    x, y = with_ones(source.points), with_ones(target.points)
    tiny = jnp.finfo(poses.dtype).tiny ** 0.5
    eye = jnp.eye(d, dtype=poses.dtype)

    def root_covariance(points: Array, mass: Array, mean: Array, epsilon: Array) -> Array:
        covariance = matmul((points - mean).T * mass, points - mean) + epsilon / 4 * eye
        if kind == "affine":
            return jnp.linalg.cholesky(covariance)
        return jnp.sqrt(jnp.trace(covariance)) * eye

    def step(pose: Array, epsilon: Array) -> Array:
        moved = matmul(x, pose)
        kernel = jnp.exp(squared_distances(moved, target.points) * (-1 / epsilon))
        v = target.weights * lax.rsqrt(matmul(source.weights, kernel) + tiny)
        u = source.weights * lax.rsqrt(matmul(kernel, v) + tiny)
        reached = matmul(u, kernel)
        v = target.weights * lax.rsqrt(reached + tiny)
        sums = u[:, None] * matmul(kernel, v[:, None] * y)
        joint = matmul(with_ones(moved).T, sums)
        mass, joint = joint[d, d], joint / (joint[d, d] + tiny)
        ours, theirs = joint[:d, d], joint[d, :d]
        cross = joint[:d, :d] - ours[:, None] * theirs + 1e-6 * eye
        if kind == "rigid":
            motion = nearest_rotation(cross)
        else:
            inward = jnp.linalg.inv(
                root_covariance(moved, sums[:, d] / (mass + tiny), ours, epsilon)
            )
            outward = root_covariance(target.points, v * reached / (mass + tiny), theirs, epsilon)
            turn = nearest_rotation(matmul(matmul(inward, cross), outward))
            motion = matmul(matmul(inward.T, turn), outward.T)
        followed = matmul(pose.at[d].add(-ours), motion).at[d].add(theirs)
        return jnp.where(mass > 1e3 * tiny, followed, pose)

    epsilons = jnp.asarray(np.geomspace(*_EPSILONS, _ANNEALING_STEPS), poses.dtype)
    each = jax.vmap(step, (0, None))
    return lax.scan(lambda poses, epsilon: (each(poses, epsilon), None), poses, epsilons)[0]
