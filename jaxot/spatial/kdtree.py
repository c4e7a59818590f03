"""The one tree: an order of points in which every aligned run of 8, 16, 32, ... is a cell."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import IN_RANGE, take
from jaxot.core.numerics import in_blocks, indices, ratio

_RUN = 16  # The smallest cell that is cut. Boxes are found for runs of this many points at once.


@functools.partial(jax.jit, static_argnames="rough")
def kd_order(points: Array, live: Array | None = None, rough: bool = False) -> Array:
    """The (n,) permutation that lists `points` as the leaves of a k-d tree.

    A level sorts each cell along its widest axis. XLA sorts only plain integers fast, so a key
    holds the cell, a digit of the coordinate, and the position. A `rough` tree, for one search,
    takes a third of the time: it sorts by one digit, not two, and cuts cells in four, not two.
    Points that are not `live` go to the last corner, where they fill cells of their own.
    """
    points, n = lax.stop_gradient(points), len(points)
    if live is not None:
        points = jnp.where(live[:, None], points, points.max(0))
    depth, position = (n - 1).bit_length(), indices(n)
    base, (digits, halvings) = 2 ** (31 - depth), (1, 2) if rough else (2, 1)

    def cut(level: Array, order: Array) -> Array:
        height = depth - halvings * level
        runs, cell = in_blocks(take(points, order), _RUN), position[::_RUN] >> height
        ends = jnp.concatenate([runs, -runs], 2).min(1)
        ends = take(jnp.full_like(ends, jnp.inf).at[cell].min(ends, **IN_RANGE), cell)
        low, high = jnp.split(ends, 2, 1)
        widest = lax.argmax(-high - low, 1, jnp.int32)[:, None, None]
        shares = ratio(runs - low[:, None], (-high - low)[:, None]) * (1 - 2.0**-23)
        along = jnp.take_along_axis(shares, widest, 2).ravel()[:n]
        start, inside = position >> height << height, (1 << height) - 1
        for digit in reversed(range(digits)):
            place = jnp.int32(along * float(base) ** digit % 1 * base) & (base - 1)
            keys = jnp.sort((start * base) | (place << height) | (position & inside), stable=False)
            order, along = (take(values, start | (keys & inside)) for values in (order, along))
        return order

    return lax.fori_loop(jnp.int32(0), jnp.int32((depth - 3) // halvings), cut, position)


def evenly(points: Array, weights: Array, size: int) -> Array:
    """The indices of `size` points, each of which stands for an equal share of the weight."""
    order = kd_order(points, weights > 0)
    ends = jnp.cumsum(take(weights, order))
    middles = (jnp.arange(size, dtype=ends.dtype) + 0.5) * (ends[-1] / size)
    return take(order, jnp.searchsorted(ends, middles).clip(max=len(points) - 1))
