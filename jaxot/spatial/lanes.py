"""Reduced squared distances from a block of rows, narrowed down without being stored.

Columns are dealt out to lanes in turn, so that neighbours part. One fused pass finds each row's
least score in each lane. The k least of all lie in the k lanes where that is lowest.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import at_once, lowest, take
from jaxot.core.numerics import in_blocks, indices
from jaxot.core.xla import as_one_kernel
from jaxot.spatial.selection import WIDEST, along_rows, least

_DEPTH = 64  # The most columns of a lane. Under 32 a pass slows down by half.
_LANES_A_PICK = 2.5  # A rough search then misses about one of its seven best pairs.
MOST_FOLDS = 16  # Of a lane that is unrolled. Its places take the last four bits of a score.
_RUN = 32  # Lanes come in multiples of this, so that those of one leaf all differ.


class Contenders(NamedTuple):
    """Scores among which each row's best are, and the way from their places to the columns."""

    scores: Array
    named: Callable[[Array], Array]


class Lanes(NamedTuple):
    """Columns as (lanes, depth) arrays."""

    names: Array
    axes: list[Array]
    g: Array

    @staticmethod
    def shape(width: int, k: int, rough: bool) -> tuple[int, int]:
        """A narrow block has a lane for each column."""
        fewest = max(width / (_DEPTH if rough or k == 1 else _DEPTH / 2), _LANES_A_PICK * k)
        lanes = width if width <= max(WIDEST, 8 * k) else _RUN * math.ceil(fewest / _RUN)
        return lanes, -(-width // lanes)

    @classmethod
    def of(cls, y: Array, g: Array, names: Array, lanes: int) -> "Lanes":
        """Of the named columns. A name past the end stands for none."""
        names = in_blocks(names, lanes, len(g)).T
        real, names = names < len(g), jnp.minimum(names, len(g) - 1)
        axes = [take(y.ravel(), names * y.shape[1] + axis) for axis in range(y.shape[1])]
        return cls(names, axes, jnp.where(real, take(g, names), -jnp.inf))

    def contenders(self, x: Array, k: int, noise: Array | None, rough: bool) -> Contenders:
        """For the k least of each row, after adding any `noise`. If `rough`, one from each lane."""
        (lanes, depth), names = self.g.shape, self.names.ravel()
        scores = self._scores(x, noise)
        if depth == 1:
            return Contenders(scores[:, :, 0], lambda at: take(names, at))
        if rough:
            scores, deep = _least_and_place(scores)
            return Contenders(scores, lambda at: take(names, at * depth + along_rows(deep, at)))
        chosen = least(lowest(scores), min(k, lanes)).cols
        members = Lanes(names, [take(axis, chosen) for axis in self.axes], take(self.g, chosen))
        scores = members._scores(x, None if noise is None else along_rows(noise, chosen))
        return Contenders(
            scores.reshape(len(x), -1),
            lambda at: take(names, along_rows(chosen, at // depth) * depth + at % depth),
        )

    def _scores(self, x: Array, noise: Array | None) -> Array:
        squares = ((x[:, axis, None, None] - line) ** 2 for axis, line in enumerate(self.axes))
        scores = functools.reduce(jnp.add, squares) - self.g
        return scores if noise is None else scores + noise


def folded(x: Array, y: Array, g: Array, depth: int) -> Contenders:
    """Of each of some lanes, the least `|x - y|^2 - g`, for float32 and a `g` of 0 or -inf.

    Lanes of up to 16 columns are unrolled into one pass, which is 4 times as fast as a reduction.
    """
    lanes, most = -(-len(y) // depth), jnp.finfo(jnp.float32).max
    layers = in_blocks(jnp.hstack([y, g[:, None]]), lanes, -jnp.inf).mT
    layers = lax.optimization_barrier(layers)

    def keys(place: int) -> Array:
        *axes, g = layers[place]
        squares = ((x[:, axis, None] - line) ** 2 for axis, line in enumerate(axes))
        scores = functools.reduce(jnp.add, squares) - g
        return (lax.bitcast_convert_type(scores, jnp.int32) & -MOST_FOLDS) | place

    # As one kernel, it is not shared out between threads, which costs more than it takes.
    found = as_one_kernel(lambda: functools.reduce(jnp.minimum, map(keys, range(len(layers)))))
    scores = lax.bitcast_convert_type(found, jnp.float32)

    def named(at: Array) -> Array:
        return jnp.minimum(along_rows(found, at) % MOST_FOLDS * lanes + at, len(y) - 1)

    return Contenders(jnp.where(scores <= most, scores, jnp.inf), named)


def _least_and_place(scores: Array) -> tuple[Array, Array]:
    """Along the last axis. The place rides in the last bits, so it may be that of a near tie."""
    whole, most = jnp.dtype(f"int{8 * scores.itemsize}"), jnp.finfo(scores.dtype).max
    bits = lax.bitcast_convert_type(jnp.where(scores < most, scores, most), whole)
    keys = (bits & -_DEPTH) | indices(scores.shape[-1]).astype(whole)
    value, key = at_once(("min", scores), ("min", lax.bitcast_convert_type(keys, scores.dtype)))
    return value, jnp.int32(lax.bitcast_convert_type(key, whole) & (_DEPTH - 1))
