"""A few poses with their scores, and when two of them count as different."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import first_max

_DISTINCT = 0.3  # The radians by which poses differ by default to count as two. Not tuned.
_EQUAL = 0.999  # Scores within this share of the best tie with it. Not tuned.
_RESOLVED = 1.5  # In spacings. Keypoints have nearer optima, which the whole clouds do not.
_RIVAL = 0.85  # Of the best score. Most wrong poses of bunny and kitchen scans have one over 0.9.


class Shortlist(NamedTuple):
    """Linear poses, best first, and how well each fits: 0 for a slot that repeats another."""

    poses: Array
    scores: Array

    def ranked(self, distinct: Array | float = _DISTINCT, lead: float = 1) -> "Shortlist":
        """In order, and among equal fits the smallest turn first.

        With a `lead`, the first pose stays first unless another scores that many times as much.
        """
        matrices = self.poses[:, :-1]
        cosines = jnp.trace(matrices, axis1=1, axis2=2) / jnp.linalg.norm(matrices, axis=(1, 2))
        apart = are_apart(self.poses[:, None], self.poses, distinct)
        leads = lead > 1 and self.scores.max() / lead <= self.scores[0]

        def pick(scores: Array, forced: Array) -> tuple[Array, Shortlist]:
            tied = jnp.where(scores >= _EQUAL * scores.max(), jnp.nan_to_num(cosines), -9)
            index = jnp.where(forced, 0, first_max(tied))
            return jnp.where(apart[index], scores, 0), Shortlist(self.poses[index], scores[index])

        return lax.scan(pick, jnp.nan_to_num(self.scores), (jnp.arange(len(apart)) == 0) & leads)[1]

    def has_rival(self, spacing: Array | None) -> Array:
        """Whether another pose scores nearly as much. Without a spacing it must be far off."""
        distinct = _DISTINCT if spacing is None else _RESOLVED * spacing
        apart = are_apart(self.poses[1:], self.poses[0], distinct)
        return jnp.any(apart & (self.scores[1:] > _RIVAL * self.scores[0]))

    def first(self, count: int) -> "Shortlist":
        return Shortlist(self.poses[:count], self.scores[:count])


def are_apart(one: Array, other: Array, distinct: Array | float = _DISTINCT) -> Array:
    """Whether two linear poses differ by more than a turn of `distinct` radians."""
    return jnp.sum((one - other) ** 2, (-2, -1)) > 2 * distinct**2
