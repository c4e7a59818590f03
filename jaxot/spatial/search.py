"""Each row's k least reduced costs over all columns, in memory linear in the points."""

import dataclasses
import functools
from typing import TypeGuard

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import in_blocks, indices
from jaxot.core.trees import blank
from jaxot.core.xla import UNROLLED_DIMENSIONS, take
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Form
from jaxot.costs.metrics import sqeuclidean
from jaxot.spatial.kdtree import kd_order
from jaxot.spatial.selection import Best, least, sampler
from jaxot.spatial.tiles import TILE, best_by_tiles, reduced_distances

_BLOCK_ENTRIES = 2**18  # Of a block of scores: 1 MB in float32, so that it stays in the cache.
_LOWEST_BLOCK = 16  # Rows of a block, so that each read of the columns serves many.
_PRUNED_COLUMNS = 20_000  # From here the tree beats blocks for a potential. Not tuned.
_PRUNED_NEIGHBOURS = 4096  # And above here for plain neighbours. Not tuned.
_PRUNED_DIMENSIONS = 4  # In more, boxes exclude little. Not tuned.


def _is_squared(cost: Form) -> TypeGuard[Blockwise]:
    return isinstance(cost, Blockwise) and cost.metric is sqeuclidean


def _is_prunable(cost: Form) -> TypeGuard[Blockwise]:
    """Whether bounds on tiles of points pay for themselves."""
    large = cost.shape[0] >= 4 * TILE and cost.shape[1] >= _PRUNED_COLUMNS
    return large and _is_squared(cost) and cost.x.shape[1] <= _PRUNED_DIMENSIONS


@functools.partial(jax.jit, static_argnames="k")
def best(
    cost: Form, g: Array, k: int, epsilon: Array | None = None, wanted: Array | None = None
) -> Best:
    """The `min(k, m)` least of `cost[i] - g` in each row i. It has no derivative.

    A column with `g = -inf` is left out. With an `epsilon` the scores are perturbed as in
    `sampler`, so that rows spread over their near ties. Rows that are not `wanted` get any answer.
    """
    cost, g, epsilon = lax.stop_gradient((cost, g, epsilon))
    n, m = cost.shape
    k = min(k, m)
    if _is_prunable(cost):
        orders = cost.orders or (kd_order(cost.x), kd_order(cost.y))
        cost = dataclasses.replace(cost, orders=orders)
        return best_by_tiles(cost, g, k, epsilon, flat=False, wanted=wanted)
    height = min(n, max(_LOWEST_BLOCK, _BLOCK_ENTRIES // m))
    perturbed = sampler(epsilon, (height, m))

    def search(rows: Array) -> Best:
        if not _is_squared(cost) or (epsilon is None and cost.x.shape[1] > UNROLLED_DIMENSIONS):
            return least(perturbed(cost.rows_at(rows) - g, rows[0]), k)
        scores, offsets = reduced_distances(take(cost.x, rows), cost.y.T, g, epsilon)
        found = least(perturbed(scores, rows[0]), k)
        return Best(found.cols, found.scores + offsets)

    def search_if_wanted(rows: Array) -> Best:
        if wanted is None:
            return search(rows)
        once = jax.jit(search)
        return lax.cond(take(wanted, rows).any(), once, functools.partial(blank, once), rows)

    found = lax.map(search_if_wanted, in_blocks(indices(n), height))
    return Best(*(part.reshape(-1, k)[:n] for part in found))


@functools.partial(jax.jit, static_argnames="k")
def neighbours(x: Array, y: Array, live: Array, k: int, wanted: Array | None = None) -> Best:
    """For each of `x`, the `min(k, m)` nearest `live` points of `y`, and their squared distances.

    It is `best` for g = 0, but in float32: distances that agree to four digits may swap ranks.
    Points that are not `wanted` may get any answer, and cost less.
    """
    x, y = lax.stop_gradient((x, jnp.where(live[:, None], y, 0)))
    clouds, g = (jnp.float32(x), jnp.float32(y)), jnp.where(live, 0, jnp.float32(-jnp.inf))
    if len(y) > _PRUNED_NEIGHBOURS:
        orders = kd_order(clouds[0], wanted, rough=True), kd_order(clouds[1], live, rough=True)
        cost = Blockwise(*clouds, orders=orders)
        cols, scores = best_by_tiles(cost, g, k, None, flat=True, wanted=wanted)
    else:
        cols, scores = best(Blockwise(*clouds), g, k)
    return Best(cols, jnp.where(scores < jnp.inf, sqeuclidean(x[:, None], take(y, cols)), jnp.inf))


def least_reduced(cost: Form, g: Array) -> Array:
    """The c-transform of a column potential, by the fastest exact way."""
    if _is_prunable(cost):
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
