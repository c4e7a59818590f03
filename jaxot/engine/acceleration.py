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
    """How the latest updates differed from those before, and their moves. `filled` of them count.

    They are kept in a ring, since the unknown may be a whole plan.
    """

    updates: Array
    moves: Array
    products: Array
    """Those of the `moves` with each other."""
    last: tuple[Array, Array, Array]
    """The latest update, its move, and the square of that."""
    filled: Array

    @staticmethod
    def empty(unknowns: Array) -> "Memory":
        zeros, zero = jnp.zeros((_DEPTH, unknowns.size), unknowns.dtype), jnp.zeros_like(unknowns)
        products = jnp.zeros((_DEPTH, _DEPTH), unknowns.dtype)
        return Memory(zeros, zeros, products, (zero, zero, products[0, 0]), jnp.int32(0))

    def extrapolate(
        self, unknowns: Array, updated: Array, metric: Callable[[Array], Array], trust: Array
    ) -> tuple["Memory", Array]:
        """Remember the move from `unknowns` to `updated`, and say what to add to `updated`.

        Lengths are measured by `metric`, and no leap is longer than `trust`.
        """
        move = updated - unknowns
        square, turn = jnp.sum(move * metric(move)), move - self.last[1]
        count = jnp.where(square > 4 * self.last[2], 0, self.filled)
        slot, known = (count - 1) % _DEPTH, indices(_DEPTH) < count
        updates = self.updates.at[slot].set((updated - self.last[0]).ravel())
        moves = self.moves.at[slot].set(turn.ravel())
        row, pulls = (matmul(moves, metric(change).ravel()) for change in (turn, move))
        products = self.products.at[slot].set(row).at[:, slot].set(row)

        scale = known * ratio(jnp.ones_like(trust), jnp.sqrt(products.diagonal()))
        ridge = roundoff(updated) ** 0.6 * jnp.eye(_DEPTH, dtype=updated.dtype)
        system = jnp.where(known & known[:, None], scale[:, None] * products * scale, 0) + ridge
        weights = scale * solve(system, scale * pulls, assume_a="pos")
        leap = -matmul(weights, updates).reshape(move.shape)

        along, squared = (jnp.sum(change * metric(leap)) for change in (move, leap))
        longest = jnp.minimum(_LONGEST_LEAP * jnp.sqrt(square), trust)
        leap *= jnp.minimum(1, ratio(longest, jnp.sqrt(squared)))
        # A leap back past the start heads for a saddle. Leave that at twice the pace instead.
        leap = jnp.where((along + square > 0) | (count == 0), leap, move)
        memory = Memory(updates, moves, products, (updated, move, square), count + 1)
        return memory, jnp.where(jnp.isfinite(squared), leap, 0)
