"""A spring to the user's start, for clouds that overlap too little to hold the pose themselves.

Their few matches let them creep into each other, which adds matches and so looks like progress.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxot.core.numerics import matmul
from jaxot.registration.geometry import with_ones
from jaxot.registration.search import are_apart
from jaxot.registration.updates import Pull

_STIFFNESS = 30.0
"""In epsilons, so that a copy stays exact. From the true pose, depth scans that share a tenth crept
by up to 68 degrees without it, 4.9 with 10, and 3.2 with 30."""

_THIN, _AMPLE = 0.25, 0.5
"""The shares of the source touching the target between which the spring fades to nothing. Those
depth scans touch by about the first; scans that touch by the second did not creep."""

_AMONG = 0.4
"""A point lies among its neighbours if the nearest's squared distance is under this share of the
farthest's. On a surface that share is about 1/8, and far from it 1."""


class Tether(NamedTuple):
    """A linear pose, how stiffly the fit may be drawn to it, and which source points touch."""

    pose: Array
    stiffness: Array
    spacing: Array
    touches: Array

    @staticmethod
    def of(start: Array, found: Array, spacing: Array, n: int) -> "Tether":
        """The spring to `start`, which is cut if the search has `found` a better pose elsewhere."""
        stiffness = _STIFFNESS * (~are_apart(start, found)).astype(start.dtype)
        return Tether(start, stiffness, spacing, jnp.zeros(n, start.dtype))

    def touching(self, squared: Array) -> "Tether":
        """With the points that touch, by their (n, k) squared distances to the target."""
        touches = squared[:, 0] < jnp.maximum(self.spacing**2, _AMONG * squared[:, -1])
        return self._replace(touches=touches.astype(squared.dtype))

    def added_to(self, pull: Pull, weights: Array, epsilon: Array) -> Pull:
        """The pull with the ends of the unit axes, each drawn to where the start puts it.

        The spring is the slacker, the more of the source's `weights` touch.
        """
        assert pull.metric is not None
        lack = (_AMPLE - matmul(weights, self.touches)) / (_AMPLE - _THIN)
        mass = self.stiffness * jnp.clip(lack, 0, 1) * epsilon
        eye = jnp.eye(self.pose.shape[1], dtype=self.pose.dtype)
        ends = with_ones(jnp.concatenate([eye, -eye]))
        return Pull(
            jnp.concatenate([pull.features, ends]),
            jnp.concatenate([pull.mass, jnp.full(len(ends), mass / len(ends))]),
            jnp.concatenate([pull.targets, matmul(ends, self.pose)]),
            jnp.concatenate([pull.metric, jnp.repeat(eye[..., None], len(ends), -1)], -1),
        )
