"""Each row's k least reduced costs over all columns, in memory linear in the points."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import in_blocks, indices
from jaxot.core.xla import take
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Form
from jaxot.costs.metrics import sqeuclidean
from jaxot.spatial.kdtree import kd_order
from jaxot.spatial.selection import Best, least, sampler
from jaxot.spatial.tiles import TILE, best_by_tiles, reduced_distances

_BLOCK_ENTRIES = 2**18
_LOWEST_BLOCK = 16
_PRUNED_COLUMNS = 20_000
_PRUNED_DIMENSIONS = 4


def is_prunable(cost: Blockwise) -> bool:
    """Whether bounds on tiles of points pay for themselves."""
    n, m = cost.shape
    low = cost.metric is sqeuclidean and cost.x.shape[1] <= _PRUNED_DIMENSIONS
    return low and n >= 4 * TILE and m >= _PRUNED_COLUMNS


def with_orders(cost: Blockwise) -> Blockwise:
    """Sort both clouds once for many searches. The orders stay good under rigid motion."""
    return dataclasses.replace(cost, orders=cost.orders or (kd_order(cost.x), kd_order(cost.y)))


@functools.partial(jax.jit, static_argnames="k")
def best(cost: Form, g: Array, k: int, temperature: Array | None = None) -> Best:
    """The `min(k, m)` least of `cost[i] - g` in each row i. It has no derivative.

    A column with `g = -inf` is left out. With a `temperature` the scores are perturbed as in
    `sampler`, so that rows spread over their near ties.
    """
    cost, g, temperature = lax.stop_gradient((cost, g, temperature))
    n, m = cost.shape
    k = min(k, m)
    if isinstance(cost, Blockwise) and is_prunable(cost):
        return best_by_tiles(with_orders(cost), g, k, temperature)
    height = min(n, max(_LOWEST_BLOCK, _BLOCK_ENTRIES // m))
    perturbed = sampler(temperature, (height, m))

    def search(rows: Array) -> Best:
        if isinstance(cost, Blockwise) and cost.metric is sqeuclidean and temperature is not None:
            scores, offsets = reduced_distances(take(cost.x, rows), cost.y.T, g, temperature)
            found = least(perturbed(scores, rows[0]), k)
            return Best(found.cols, found.scores + offsets)
        return least(perturbed(cost.rows_at(rows) - g, rows[0]), k)

    found = lax.map(search, in_blocks(indices(n), height))
    return Best(*(part.reshape(-1, k)[:n] for part in found))


def least_reduced(cost: Form, g: Array) -> Array:
    """The c-transform of a column potential, by the fastest exact way."""
    if isinstance(cost, Blockwise) and is_prunable(cost):
        return best(cost, g, 1).scores[:, 0]
    return cost.c_transform(g, axis=1)


def cheapest(cost: Form, g: Array) -> tuple[Array, Array]:
    """Each row's column of least `cost - g`, and that least. Rows break ties differently."""
    if isinstance(cost, Blockwise):
        found = best(cost, g, 1)
        return found.cols[:, 0], found.scores[:, 0]
    n, m = cost.shape
    floor = cost.c_transform(g, axis=1)
    rows, cols = indices(n) % m, indices(m)

    def turn(c: Array, row: tuple[Array, Array], col: tuple[Array, Array]) -> Array:
        ahead = jnp.where(col[1] < row[1], col[1] - row[1] + m, col[1] - row[1])
        return jnp.where(c - col[0] <= row[0], ahead, m).astype(g.dtype)

    first = cost.map(turn, (floor, rows), (g, cols)).min(1)
    return (jnp.minimum(first, m).astype(jnp.int32) + rows) % m, floor
