"""Starting poses that need no features: a grid of rotations, annealing, and principal axes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxot.core.arrays import first_max
from jaxot.core.numerics import indices, matmul, tiny
from jaxot.core.trees import pytree, static
from jaxot.engine.alternation import Balanced, Coupling, Iterate, Tuning, alternate
from jaxot.registration.geometry import Cloud, squared_distances, with_ones
from jaxot.registration.rotation import polar_rotation

_POINTS = 128  # Of each cloud, for annealing: near the 100 of its trials.
_STEPS = 30  # Of annealing. In trials, a grid annealed so found 77 of 80 poses on 100 points.
_WIDEST, _NARROWEST = 0.2, 0.005  # Its first and last epsilon, in squared radii. By those trials.


def grid_poses(both: Cloud, stretches: bool) -> Array:
    """A grid of turns between two stacked clouds' principal axes: 24 in 3-D, 12 in 2-D."""
    spreads, axes = jax.vmap(_axes)(both)
    ours, theirs = (axes[0] / spreads[0], axes[1] * spreads[1]) if stretches else axes
    if len(ours) == 2:
        cos, sin = np.cos(np.arange(12) * np.pi / 6), np.sin(np.arange(12) * np.pi / 6)
        turns = np.transpose([[cos, -sin], [sin, cos]])
    else:
        orders, signs = itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
        signed = [np.diag(sign)[list(order)] for order, sign in itertools.product(orders, signs)]
        turns = np.array(signed)[np.linalg.det(signed) > 0]
    matrices = matmul(matmul(ours, jnp.asarray(turns, ours.dtype)), theirs.T)
    return jnp.pad(matrices, ((0, 0), (0, 1), (0, 0)))


def axis_poses(both: Cloud, near: Array | None) -> tuple[Array, Array]:
    """The turns that lay principal axes on each other, or only the one that is `near` a pose.

    For a whole copy one of them is exact. Also returns whether the spreads allow for a copy.
    """
    spreads, (ours, theirs) = jax.vmap(_axes)(both)
    if near is None:
        every = itertools.product((1, -1), repeat=len(ours))
        signs = jnp.array([signs for signs in every if np.prod(signs) > 0], ours.dtype)
    else:
        cosines = matmul(matmul(ours.T, near[: len(ours)]), theirs).diagonal()
        flips = jnp.where(cosines < 0, -1, 1).astype(ours.dtype)
        signs = flips.at[first_max(-jnp.abs(cosines))].multiply(flips.prod())[None]
    poses = jnp.pad(matmul(ours * signs[:, None], theirs.T), ((0, 0), (0, 1), (0, 0)))
    return poses, jnp.abs(spreads[0] - spreads[1]).max() < 0.02


def _axes(cloud: Cloud) -> tuple[Array, Array]:
    variances, axes = jnp.linalg.eigh(cloud.covariance())
    spreads = jnp.sqrt(jnp.maximum(variances, 0) + 1e-6)
    return spreads, axes.at[:, 0].multiply(jnp.sign(jnp.linalg.det(axes)))


def annealed(both: Cloud, kind: str, poses: Array) -> Array:
    """Each pose drawn in from afar, on the first points of two stacked, scrambled samples."""
    few = indices(min(_POINTS, both.points.shape[1]))
    source, target = (Cloud(*side).take(few) for side in zip(*both, strict=True))

    def refine(pose: Array) -> Array:
        start = Iterate.start(pose, Tuning(jnp.float32(_WIDEST)), None)
        return alternate(_Annealing(source, target, kind), start, 0.0, _STEPS).unknowns

    return jax.vmap(refine)(poses)


@pytree
class _Annealing(Coupling):
    """Unbalanced transport on all pairs, with `rho = epsilon` falling."""

    accelerated = False

    source: Cloud
    target: Cloud
    kind: str = static()

    def retune(self, pose: Array, before: Iterate) -> tuple[Tuning, bool]:
        way = before.steps.astype(pose.dtype) / (_STEPS - 1)
        return Tuning(_WIDEST * (_NARROWEST / _WIDEST) ** way), False

    def balance(self, pose: Array, tuning: Tuning, before: Iterate, tol: Array) -> Balanced:
        """The plan's product with the homogeneous target, and its column sums, after three fits."""
        (_, a), (y, b), floor = self.source, self.target, tiny(pose) ** 0.5
        moved = matmul(with_ones(self.source.points), pose)
        kernel = jnp.exp(squared_distances(moved, y) * (-1 / tuning.epsilon))
        u = a * lax.rsqrt(matmul(kernel, b * lax.rsqrt(matmul(a, kernel) + floor)) + floor)
        reached = matmul(u, kernel)
        v = b * lax.rsqrt(reached + floor)
        sums, mass = u[:, None] * matmul(kernel, v[:, None] * with_ones(y)), matmul(v, reached)
        return Balanced((moved, sums / mass, v * reached / mass), usable=mass > 1e3 * floor)

    def update(self, pose: Array, tuning: Tuning, plan: tuple[Array, ...]) -> tuple[Array, Array]:
        """Least squares would shrink the source under so much blur.

        Instead its size, or for an affine map its covariance, is made that of the target's part.
        """
        (moved, sums, received), d = plan, pose.shape[1]
        joint, eye = matmul(with_ones(moved).T, sums), jnp.eye(d, dtype=pose.dtype)
        ours, theirs = joint[:d, d], joint[d, :d]
        cross = joint[:d, :d] - ours[:, None] * theirs + 1e-6 * eye

        def size(cloud: Cloud) -> Array:
            covariance = cloud.covariance() + tuning.epsilon / 4 * eye
            if self.kind == "affine":
                return jnp.linalg.cholesky(covariance)
            return jnp.sqrt(jnp.trace(covariance)) * eye

        if self.kind == "rigid":
            motion = polar_rotation(cross)
        else:
            inward = jnp.linalg.inv(size(Cloud(moved, sums[:, d])))
            outward = size(Cloud(self.target.points, received))
            turn = polar_rotation(matmul(matmul(inward, cross), outward))
            motion = matmul(matmul(inward.T, turn), outward.T)
        better = matmul(pose.at[d].add(-ours), motion).at[d].add(theirs)
        return better, better
