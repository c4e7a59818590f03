"""Anderson acceleration of an alternation, which alone creeps where the unknowns can slide."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve

from jaxot.core.numerics import indices, matmul, ratio, roundoff

_DEPTH = 6  # Earlier updates that are mixed: as many as a rigid pose has unknowns. Not tuned.
_LONGEST_LEAP = 50  # In lengths of the last move, so that noise cannot throw far. Not tuned.


class Memory(NamedTuple):
    """The latest updates and the moves that led to them, newest first. `filled` of them count."""

    updates: Array
    moves: Array
    filled: Array

    @staticmethod
    def empty(unknowns: Array) -> "Memory":
        zeros = jnp.zeros((_DEPTH + 1, *unknowns.shape), unknowns.dtype)
        return Memory(zeros, zeros, jnp.int32(0))

    def extrapolate(
        self, unknowns: Array, updated: Array, metric: Callable[[Array], Array], trust: Array
    ) -> tuple["Memory", Array]:
        """Remember the move from `unknowns` to `updated`, and say what to add to `updated`.

        Lengths are measured by `metric`, and no leap is longer than `trust`.
        """

        def inner(left: Array, right: Array) -> Array:
            return matmul(left.reshape(len(left), -1), metric(right).reshape(len(right), -1).T)

        updates = jnp.concatenate([updated[None], self.updates[:-1]])
        moves = jnp.concatenate([(updated - unknowns)[None], self.moves[:-1]])
        table = jnp.concatenate([moves[:2], moves[0] - moves[1:]])
        products = inner(table, table)
        count = jnp.where(products[0, 0] > 4 * products[1, 1], 0, self.filled)
        known = indices(_DEPTH) < count
        scale = known * ratio(jnp.ones_like(trust), jnp.sqrt(products.diagonal()[2:]))
        ridge = roundoff(updated) ** 0.6 * jnp.eye(_DEPTH, dtype=updated.dtype)
        system = scale[:, None] * products[2:, 2:] * scale + ridge
        weights = scale * solve(system, scale * products[2:, 0], assume_a="pos")
        leap = jnp.tensordot(weights, updates[1:] - updated, 1, precision="highest")

        (along,), (squared,) = inner(jnp.stack([moves[0], leap]), leap[None])
        longest = jnp.minimum(_LONGEST_LEAP * jnp.sqrt(products[0, 0]), trust)
        leap *= jnp.minimum(1, ratio(longest, jnp.sqrt(squared)))
        # A leap back past the start heads for a saddle. Leave that at twice the pace instead.
        leap = jnp.where(along + products[0, 0] > 0, leap, moves[0])
        return Memory(updates, moves, count + 1), jnp.where(jnp.isfinite(leap).all(), leap, 0)
