"""Anderson acceleration of the pose updates, which alone creep where a shape can slide."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxot.core.numerics import indices, matmul, ratio

_DEPTH = 6
_LONGEST_LEAP = 50


class Memory(NamedTuple):
    """The latest fitted poses and the moves that led to them, newest first."""

    fits: Array
    moves: Array
    filled: Array

    @staticmethod
    def empty(pose: Array) -> "Memory":
        zeros = jnp.zeros((_DEPTH + 1, *pose.shape), pose.dtype)
        return Memory(zeros, zeros, jnp.int32(0))

    def extrapolate(
        self, pose: Array, fitted: Array, gram: Array, trust: Array
    ) -> tuple["Memory", Array]:
        """Remember the move from `pose` to `fitted`, and say what to add to `fitted`.

        Lengths are those of the points' displacements, by `gram`. No leap exceeds `trust`.
        """

        def inner(left: Array, right: Array) -> Array:
            return matmul(
                left.reshape(len(left), -1), matmul(gram, right).reshape(len(right), -1).T
            )

        fits = jnp.concatenate([fitted[None], self.fits[:-1]])
        moves = jnp.concatenate([(fitted - pose)[None], self.moves[:-1]])
        table = jnp.concatenate([moves[:2], moves[0] - moves[1:]])
        products = inner(table, table)
        count = jnp.where(products[0, 0] > 4 * products[1, 1], 0, self.filled)
        known = indices(_DEPTH) < count
        scale = known * ratio(jnp.ones_like(trust), jnp.sqrt(products.diagonal()[2:]))
        ridge = jnp.finfo(pose.dtype).eps ** 0.6 * jnp.eye(_DEPTH, dtype=pose.dtype)
        system = scale[:, None] * products[2:, 2:] * scale + ridge
        weights = scale * jax.scipy.linalg.solve(system, scale * products[2:, 0], assume_a="pos")
        leap = jnp.sum(weights[:, None, None] * (fits[1:] - fitted), 0)

        (along,), (squared,) = inner(jnp.stack([moves[0], leap]), leap[None])
        longest = jnp.minimum(_LONGEST_LEAP * jnp.sqrt(products[0, 0]), trust)
        leap *= jnp.minimum(1, ratio(longest, jnp.sqrt(squared)))
        # A leap back past the start heads for a saddle. Leave that at twice the pace instead.
        leap = jnp.where(along + products[0, 0] > 0, leap, moves[0])
        return Memory(fits, moves, count + 1), jnp.where(jnp.isfinite(leap).all(), leap, 0)
