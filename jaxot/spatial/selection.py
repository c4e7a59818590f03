"""The k least entries in each row of a block."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import lowest, take
from jaxot.core.numerics import indices
from jaxot.core.pairs import scramble

WIDEST = 512  # Of a row that is searched in one stage: 9 bits of position leave four digits.
_MOST_PASSES = 24  # For more than this many `top_k` is faster than a pass for each. Not tuned.
_FUSED_ENTRIES = 2**16  # Above it a fused minimum saves a search a sixth; below it costs a tenth.
_SHIFTS = 1024  # Of the table of noise, so that few blocks share theirs. Not tuned.

along_rows = jax.vmap(take)
"""From each row of a block, the entries in its own list of columns."""


class Best(NamedTuple):
    """Columns in rising order of score. Slots with no allowed column score +inf."""

    cols: Array
    scores: Array


def least(scores: Array, k: int) -> Best:
    """The k least of each row.

    The first is exact. The others are ordered to four digits of their excess over it.
    """
    height, width = scores.shape
    if width <= max(WIDEST, 8 * k):
        return _select(scores, k)
    # The k least entries lie in the k groups with the least minima.
    size = min(32, 2 ** round(math.log2(width / k) / 2))
    padded = jnp.pad(scores, ((0, 0), (0, -width % size)), constant_values=jnp.inf)
    groups = padded.reshape(height, size, -1)
    chosen = least(groups.min(1), k).cols
    members = chosen[:, :, None] + groups.shape[2] * indices(size)
    members = members.reshape(height, -1)
    found = _select(along_rows(padded, members), k)
    return Best(jnp.minimum(along_rows(members, found.cols), width - 1), found.scores)


def _select(scores: Array, k: int) -> Best:
    # Only float32 is fast here. Shifting first keeps it exact where the order matters most.
    excess = jnp.where(scores < jnp.inf, scores - scores.min(1, keepdims=True), jnp.inf)
    excess = excess.astype(jnp.float32)
    cols = lax.top_k(-excess, k)[1] if k > _MOST_PASSES else rough_least(excess, k).cols
    return Best(cols, along_rows(scores, cols))


def rough_least(scores: Array, k: int) -> Best:
    """The k least of float32 scores, which are at least 0, and their rough values.

    With each position in the low bits of its value, a plain minimum finds the next one.
    """
    mask = (1 << (scores.shape[1] - 1).bit_length()) - 1
    bits = lax.bitcast_convert_type(jnp.clip(scores, 2e-38, 3e38), jnp.int32)
    keys = lax.bitcast_convert_type((bits & ~mask) | indices(scores.shape[1]), jnp.float32)

    def following(last: Array, _: None) -> tuple[Array, Array]:
        later = jnp.where(keys > last[:, None], keys, jnp.inf)
        found = lowest(later) if keys.size > _FUSED_ENTRIES else later.min(1)
        return found, found

    found = lax.scan(following, jnp.zeros(len(keys), jnp.float32), length=k, unroll=k == 1)[1].T
    return Best(lax.bitcast_convert_type(found, jnp.int32) & mask, found)


def rough_argmin(scores: Array) -> tuple[Array, Array]:
    """The first of `rough_least`: one reduction, which fuses with what it reduces."""
    cols, values = rough_least(scores, 1)
    return cols[:, 0], values[:, 0]


def sampler(epsilon: Array | None, shape: tuple[int, ...]) -> Callable[[Array], Array | None]:
    """A function from a seed to a block of `epsilon * log(uniform)`, which is added to scores.

    The k least then are a priority sample from `exp(-scores / epsilon)`. Blocks share one
    table of noise at different shifts, which is far cheaper than a hash for every pair.
    """
    if epsilon is None:
        return lambda _: None
    size = math.prod(shape)
    bits = scramble(indices(size + _SHIFTS), jnp.int32(0))
    table = jnp.log(((bits >> 8) + 1).astype(jnp.float32) / 2**24) * epsilon.astype(jnp.float32)

    def seeded(seed: Array) -> Array:
        shift = (scramble(seed, seed) % _SHIFTS).astype(jnp.int32)
        return lax.dynamic_slice_in_dim(table, shift, size).reshape(shape)

    return seeded
