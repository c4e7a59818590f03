"""Set operations on lists of pairs, by hashing: a sort takes XLA 7 times as long."""

import jax.numpy as jnp
from jax import Array

from jaxot.core.arrays import take
from jaxot.core.numerics import indices
from jaxot.core.trees import State, repeat

Pairs = tuple[Array, Array, Array]
"""Rows, columns, and which of those slots hold a pair."""

_MAX_ROUNDS = 64  # A bound: in a table that is half empty, a round settles most pairs.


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
    count, index = len(rows), indices(len(rows))

    def settle(state: State) -> State:
        slot = (scramble(rows, cols, state.count) % (2 * count)).astype(jnp.int32)
        slot = jnp.where(state.unsettled, slot, 0)  # so that settled pairs stay in the cache
        claims = jnp.where(state.unsettled, index, count - 1)
        owner = take(jnp.full(2 * count, count - 1, jnp.int32).at[slot].min(claims), slot)
        same = state.unsettled & (take(rows, owner) == rows) & (take(cols, owner) == cols)
        left = state.unsettled & ~same
        return State(unsettled=left, first=jnp.where(same, owner, state.first), more=left.any())

    return repeat(settle, _MAX_ROUNDS, unsettled=listed, first=index, more=True).first


def first_kept(keep: Array, capacity: int) -> tuple[Array, Array]:
    """The positions of the first `capacity` true entries, and which of those slots are filled."""
    slot = jnp.where(keep, jnp.cumsum(keep, dtype=jnp.int32) - 1, capacity)
    index = indices(len(keep))
    positions = jnp.full(capacity, -1, jnp.int32).at[slot].set(index, mode="drop")
    return jnp.maximum(positions, 0), positions >= 0
