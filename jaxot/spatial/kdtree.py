"""An order of points in which every aligned run of 2**k of them is a compact cell."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import indices
from jaxot.core.xla import take

_AXES = 8


@jax.jit
def kd_order(points: Array) -> Array:
    """The (n,) permutation that lists `points` as the leaves of a k-d tree.

    Each coordinate is sorted once; a level then only partitions those sorted lists.
    """
    points = lax.stop_gradient(points)
    n = len(points)
    if points.shape[1] > _AXES:
        points = points[:, lax.top_k(points.std(0).astype(jnp.float32), _AXES)[1]]
    coordinates = points.T
    position = indices(n)
    levels = (n - 1).bit_length()

    def split(level: Array, lists: Array) -> Array:
        half = jnp.int32(1) << (levels - 1 - level)
        start = position & -(2 * half)
        along = jax.vmap(take)(coordinates, lists)
        extent = along[:, jnp.minimum(start + 2 * half, n) - 1] - along[:, start]
        widest = lists[lax.argmax(extent, 0, jnp.int32), position]
        is_right = jnp.zeros(n, jnp.int32).at[widest].set((position & half > 0).astype(jnp.int32))
        right = take(is_right, lists)
        rights_before = jnp.cumsum(right, axis=1, dtype=jnp.int32) - right - start // 2
        target = jnp.where(right, start + half + rights_before, position - rights_before)
        return jax.vmap(lambda items, places: items.at[places].set(items))(lists, target)

    unsorted = jnp.broadcast_to(position, coordinates.shape)
    lists = lax.sort_key_val(coordinates, unsorted)[1]
    return lax.fori_loop(jnp.int32(0), jnp.int32(levels), split, lists)[0]
