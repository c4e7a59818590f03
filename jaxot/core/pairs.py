"""Set operations on lists of pairs, by hashing: a sort is far slower in XLA."""

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import indices
from jaxot.core.xla import take

Pairs = tuple[Array, Array, Array]
"""Rows, columns, and which of those slots hold a pair."""

_MAX_ROUNDS = 64


def scramble(rows: Array, cols: Array, seed: Array | int = 0) -> Array:
    """A well-mixed uint32 hash of each pair."""
    mixed = rows.astype(jnp.uint32) * jnp.uint32(0x9E3779B1) + jnp.asarray(seed, jnp.uint32)
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(0x85EBCA6B) + cols.astype(jnp.uint32)
    mixed = (mixed ^ (mixed >> 13)) * jnp.uint32(0xC2B2AE35)
    mixed = (mixed ^ (mixed >> 16)) * jnp.uint32(0x27D4EB2F)
    return mixed ^ (mixed >> 15)


def is_repeat(rows: Array, cols: Array, listed: Array) -> Array:
    """Which of the `listed` pairs equal an earlier listed one."""
    return first_listing(rows, cols, listed) != indices(len(rows))


def first_listing(rows: Array, cols: Array, listed: Array) -> Array:
    """For each `listed` pair the position of the first that equals it; for others their own."""
    count = len(rows)
    index = indices(count)

    def settle(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, unsettled, first = state
        slot = (scramble(rows, cols, attempt) % (2 * count)).astype(jnp.int32)
        claims = jnp.where(unsettled, index, count - 1)
        owner = take(jnp.full(2 * count, count - 1, jnp.int32).at[slot].min(claims), slot)
        same = unsettled & (take(rows, owner) == rows) & (take(cols, owner) == cols)
        return attempt + 1, unsettled & ~same, jnp.where(same, owner, first)

    start = jnp.int32(0), listed, index
    return lax.while_loop(lambda s: (s[0] < _MAX_ROUNDS) & s[1].any(), settle, start)[2]


def first_kept(keep: Array, capacity: int) -> tuple[Array, Array]:
    """The positions of the first `capacity` true entries, and which of those slots are filled."""
    slot = jnp.where(keep, jnp.cumsum(keep, dtype=jnp.int32) - 1, capacity)
    index = indices(len(keep))
    positions = jnp.full(capacity, -1, jnp.int32).at[slot].set(index, mode="drop")
    return jnp.maximum(positions, 0), positions >= 0
