"""The stiffness of a spline: lowered so that it follows a strong warp, then set by the data."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxot.core.numerics import matmul, ratio, roundoff
from jaxot.registration.models import Model
from jaxot.registration.scene import Scene

FIRST_SHARE = 1 / 2  # Where the clusters leave off. With all of it, a fish's fin lags behind.
_SOFTEST = 1 / 16  # Of the user's stiffness. With an eighth, a deep breath is followed by luck.
_SUITS = 1.3  # The factor by which a stiffness may be off. A lung's error changes by under 5%.
_CHOICES = 4  # How often the data may change it, since it feeds back on them. Not tuned.


class Softening(NamedTuple):
    """A `share` of the stiffness. It is halved to the least, and then has so many `choices`."""

    share: Array
    falling: Array
    choices: Array

    @staticmethod
    def start(like: Array) -> "Softening":
        return Softening(jnp.full_like(like, FIRST_SHARE), jnp.array(True), jnp.int32(_CHOICES))

    def following(self, likeliest: Array) -> "Softening":
        """The next stage, given the share that the data ask for at this one."""
        falling = self.falling & (self.share > _SOFTEST)
        wanted = jnp.clip(likeliest, _SOFTEST, 1)
        suits = (self.choices == 0) | (jnp.abs(jnp.log(wanted / self.share)) < jnp.log(_SUITS))
        share = jnp.where(falling, self.share / 2, jnp.where(suits, self.share, wanted))
        return Softening(share, falling, self.choices - (~falling & ~suits))


def softened(scene: Scene, soft: Softening | None) -> Scene:
    """The scene at this stage, if there are stages."""
    if soft is None:
        return scene
    smoothing = scene.model.smoothing * soft.share
    return scene._replace(model=dataclasses.replace(scene.model, smoothing=smoothing))


def likeliest_smoothing(stiffened: Model, pose: Array, features: Array, weights: Array) -> Array:
    """MacKay's update: the bending should cost one misfit for each parameter that the data fix.

    The (p, n) features are those of the points with these weights.
    """
    assert stiffened.spline is not None
    (p, d), rows = pose.shape, stiffened.penalty_rows(pose)[0]
    gram = matmul(features * ratio(weights, weights.sum()), features.T)
    ridge = roundoff(gram) * jnp.trace(gram) * jnp.eye(p, dtype=gram.dtype)
    fixed = jnp.trace(jnp.linalg.solve(gram + matmul(rows.T, rows) + ridge, gram)) - (d + 1)
    energy = jnp.sum(matmul(stiffened.spline.bending, pose[d + 1 :]) ** 2)
    return jnp.nan_to_num(d * fixed / (jnp.sum(weights > 0, dtype=pose.dtype) * energy), nan=1)
