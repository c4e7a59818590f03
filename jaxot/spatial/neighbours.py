"""Plain nearest neighbours, for callers that need speed more than a certificate.

`search.best` handles potentials and is exact. Here points are compared in float32, and distances
that agree to four digits may swap ranks.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import in_blocks, indices
from jaxot.core.xla import along_rows, by_axis, take
from jaxot.costs.metrics import sqeuclidean
from jaxot.spatial.selection import least

_LEAF = 16
_TILE = 64
_LEAVES_A_VISIT = 30
_BLOCK_ENTRIES = 2**18
_WIDEST_BLOCK = 4096
_FAR = 1e15


@functools.partial(jax.jit, static_argnames="k")
def neighbours(x: Array, y: Array, live: Array, k: int) -> tuple[Array, Array]:
    """For each of `x`, the `min(k, m)` nearest `live` points of `y`, and their squared distances.

    Slots with no live point left have distance +inf. There is no derivative.
    """
    x, y = lax.stop_gradient((x, y))
    k = min(k, len(y))
    queries, points = x.astype(jnp.float32), y.astype(jnp.float32)
    if len(y) > _WIDEST_BLOCK:
        cols, found = _pruned(queries, points, live, k)
    else:
        points = jnp.where(live[:, None], points, jnp.float32(_FAR))
        points = by_axis(points, len(x))
        blocks = in_blocks(queries, max(1, min(len(x), _BLOCK_ENTRIES // len(y))))
        parts = lax.map(lambda block: least(sqeuclidean(block[:, None], points[None]), k), blocks)
        cols, found = (part.reshape(-1, k)[: len(x)] for part in parts)
    return cols, jnp.where(found < _FAR**2 / 2, sqeuclidean(x[:, None], take(y, cols)), jnp.inf)


def rough_argmin(scores: Array) -> tuple[Array, Array]:
    """The position and rough value of each row's least float32 score, which is at least 0.

    The position rides in the low bits, so one reduction finds both, fused with what it reduces.
    """
    mask = (1 << (scores.shape[1] - 1).bit_length()) - 1
    bits = lax.bitcast_convert_type(jnp.clip(scores, 1e-35, 1e37), jnp.int32) & ~mask
    bits |= indices(scores.shape[1])
    value = lax.bitcast_convert_type(bits, jnp.float32).min(1)
    return lax.bitcast_convert_type(value, jnp.int32) & mask, value


def _slab_order(points: Array) -> Array:
    """A rough `kd_order`: each level cuts every cell into four slabs by one integer sort."""
    n = len(points)
    levels = (n - 1).bit_length()
    position, bins = indices(n), 2 ** (31 - levels)

    def split(level: Array, order: Array) -> Array:
        shift = levels - 2 * level
        runs, cell = in_blocks(take(points, order), _LEAF), position[::_LEAF] >> shift
        ends = jnp.concatenate([runs, -runs], 2).min(1)
        low, high = jnp.split(jnp.full_like(ends, jnp.inf).at[cell].min(ends)[cell], 2, 1)
        extent = -high - low
        widest = lax.argmax(extent, 1, jnp.int32)[:, None, None]
        along = jnp.take_along_axis((runs - low[:, None]) / extent[:, None], widest, 2)
        place = jnp.clip(jnp.int32(along.ravel()[:n] * bins), 0, bins - 1)
        start, inside = position >> shift << shift, (1 << shift) - 1
        keys = jnp.sort((start * bins) | (place << shift) | (position & inside), stable=False)
        return take(order, start | (keys & inside))

    return lax.fori_loop(jnp.int32(0), jnp.int32((levels - 3) // 2), split, position)


def _pruned(x: Array, y: Array, live: Array, k: int) -> tuple[Array, Array]:
    """Visit the nearest leaves of `y`, a tile of `x` at a time, until boxes exclude the rest."""
    order, columns = _slab_order(x), _slab_order(y)
    leaves, alive = in_blocks(columns, _LEAF), in_blocks(take(live, columns), _LEAF, False)
    axes = jnp.where(alive, jnp.moveaxis(take(y, leaves), 2, 0), jnp.float32(_FAR))
    low, high = axes.min(2), jnp.where(alive, axes, jnp.float32(-_FAR)).max(2)
    padded = list(jnp.pad(axes, ((0, 0), (0, 1), (0, 0)), constant_values=_FAR))  # an empty leaf
    count = min(_LEAVES_A_VISIT, len(leaves))
    width = count * _LEAF
    State = tuple[Array, Array, Array]

    def search(tile: Array) -> tuple[Array, Array]:
        gaps = jnp.maximum(low - tile.max(0)[:, None], tile.min(0)[:, None] - high)
        bounds = functools.reduce(jnp.add, jnp.maximum(gaps, 0) ** 2)

        def visit(state: State) -> State:
            bounds, cols, scores = state
            chosen = lax.top_k(-bounds, count)[1]
            fresh = jnp.where(take(bounds, chosen) < jnp.inf, chosen, len(leaves))
            terms = [
                (q[:, None] - take(p, fresh).ravel()) ** 2
                for q, p in zip(tile.T, padded, strict=True)
            ]
            new = functools.reduce(jnp.add, terms)
            at, scores = least(jnp.concatenate([new, scores], 1), k)
            added = take(take(leaves, chosen).ravel(), jnp.minimum(at, width - 1))
            kept = along_rows(cols, jnp.maximum(at - width, 0))
            return bounds.at[chosen].set(jnp.inf), jnp.where(at < width, added, kept), scores

        # Each visit closes `count` leaves for good, which bounds the loop.
        start = bounds, jnp.zeros((_TILE, k), jnp.int32), jnp.full((_TILE, k), _FAR**2, x.dtype)
        return lax.while_loop(lambda s: s[0].min() < s[2][:, -1].max(), visit, start)[1:]

    cols, scores = lax.map(search, take(x, in_blocks(order, _TILE)))
    place = jnp.zeros_like(order).at[order].set(indices(len(x)))
    return take(cols.reshape(-1, k), place), take(scores.reshape(-1, k), place)
