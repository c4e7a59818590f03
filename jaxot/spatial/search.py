"""Each row's k least reduced costs over all columns, in memory linear in the points."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeGuard

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import UNROLLED_DIMENSIONS, first_least, take
from jaxot.core.numerics import in_blocks, indices, matmul
from jaxot.core.trees import blank
from jaxot.core.xla import each
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Form
from jaxot.costs.metrics import sqeuclidean
from jaxot.spatial.kdtree import kd_order
from jaxot.spatial.lanes import MOST_FOLDS, Lanes, folded
from jaxot.spatial.selection import Best, least, sampler
from jaxot.spatial.tiles import TILE, best_by_tiles

_BLOCK_ENTRIES = 2**18  # Of a block of scores: 1 MB in float32, so that it stays in the cache.
_LOWEST_BLOCK = 16  # Rows of a block, so that each read of the columns serves many.
_PRUNED_COLUMNS = 20_000  # From half of this the tree is faster, and from here worth compiling.
_PRUNED_NEIGHBOURS = 4096  # And above here for plain neighbours. Not tuned.
_EXACT_NEIGHBOURS = 2048  # Among so few, a rough search would miss more, and save little.
_ROUGH_NEIGHBOURS = 12  # And so it would for more than this many.
_PRUNED_DIMENSIONS = 4  # In more, boxes exclude little. Not tuned.


def _is_squared(cost: Form) -> TypeGuard[Blockwise]:
    return isinstance(cost, Blockwise) and cost.metric is sqeuclidean


def _is_prunable(cost: Form) -> TypeGuard[Blockwise]:
    """Whether bounds on tiles of points pay for themselves."""
    n, m = cost.shape
    large = n >= 4 * TILE and max(n, m) >= _PRUNED_COLUMNS and m >= _PRUNED_COLUMNS / 2
    return large and _is_squared(cost) and cost.x.shape[1] <= _PRUNED_DIMENSIONS


@functools.partial(jax.jit, static_argnames=("k", "rough"))
def best(
    cost: Form,
    g: Array,
    k: int,
    epsilon: Array | None = None,
    wanted: Array | None = None,
    rough: bool = False,
) -> Best:
    """The `min(k, m)` least of `cost[i] - g` in each row i. It has no derivative.

    A column with `g = -inf` is left out. With an `epsilon` the scores are perturbed as in
    `sampler`, so that rows spread over their near ties. Rows that are not `wanted` get any answer.
    A `rough` search is faster, and may give the next best in place of a few.
    """
    cost, g, epsilon = lax.stop_gradient((cost, g, epsilon))
    n, m = cost.shape
    k = min(k, m)
    if _is_prunable(cost):
        orders = cost.orders or (kd_order(cost.x), kd_order(cost.y))
        cost = dataclasses.replace(cost, orders=orders)
        return best_by_tiles(cost, g, k, epsilon, flat=False, wanted=wanted, rough=rough)
    height = min(n, max(_LOWEST_BLOCK, _BLOCK_ENTRIES // m))
    search = _block_search(cost, g, k, epsilon, height, rough)

    def search_if_wanted(rows: Array) -> Best:
        if wanted is None:
            return search(rows)
        once = jax.jit(search)
        return lax.cond(take(wanted, rows).any(), once, functools.partial(blank, once), rows)

    found = each(search_if_wanted, in_blocks(indices(n), height), height * m)
    return Best(*(part.reshape(-1, k)[:n] for part in found))


def _block_search(
    cost: Form, g: Array, k: int, epsilon: Array | None, height: int, rough: bool
) -> Callable[[Array], Best]:
    """The search of all columns for so many rows."""
    if _is_squared(cost) and cost.x.shape[1] <= UNROLLED_DIMENSIONS:
        shape = Lanes.shape(len(g), k, rough)
        lanes = Lanes.of(cost.y, g, indices(len(g)), shape[0])
        noise = sampler(epsilon, (height, *shape))

        def in_lanes(rows: Array) -> Best:
            found = lanes.contenders(take(cost.x, rows), k, noise(rows[0]), rough)
            at, scores = least(found.scores, k)
            return Best(found.named(at), scores)

        return in_lanes
    noise = sampler(epsilon, (height, len(g)))

    def stored(rows: Array) -> Best:
        added = noise(rows[0])
        if added is None or epsilon is None:
            return least(cost.rows_at(rows) - g, k)
        if not _is_squared(cost):
            return least(cost.rows_at(rows) - g + added, k)
        scores, offsets = _blurred_scores(take(cost.x, rows), cost.y, g, epsilon)
        found = least(scores + added, k)
        return Best(found.cols, found.scores + offsets)

    return stored


def _blurred_scores(x: Array, y: Array, g: Array, blur: Array) -> tuple[Array, Array]:
    """`|x - y|^2 - g` in float32, to within `blur`, less a constant for each row.

    They come from a product about the first row and its best column, unless the points lie so far
    apart that it would round by more.
    """

    def by_differences() -> tuple[Array, Array]:
        exact = sum((x[:, axis, None] - line) ** 2 for axis, line in enumerate(y.T)) - g
        floor = jnp.nan_to_num(exact.min(1, keepdims=True), posinf=0)
        return (exact - floor).astype(jnp.float32), floor

    def by_product() -> tuple[Array, Array]:
        first = sqeuclidean(x[0], y) - g
        anchor, floor = first_least(first)
        steps = jnp.concatenate([x - x[0], jnp.ones_like(x[:, :1])], axis=1).astype(jnp.float32)
        lifted = jnp.concatenate([2 * (y[anchor] - y).T, (first - floor)[None]])
        scores = matmul(steps, lifted.astype(jnp.float32))
        return scores, (sqeuclidean(x, y[anchor]) - g[anchor])[:, None]

    size = jnp.abs(x - x[0]).max() * jnp.abs(y - y[0]).max()
    return lax.cond(jnp.finfo(jnp.float32).eps * size < blur, by_product, by_differences)


@functools.partial(jax.jit, static_argnames=("k", "rough"))
def neighbours(
    x: Array, y: Array, live: Array, k: int, wanted: Array | None = None, rough: bool = False
) -> Best:
    """For each of `x`, the `min(k, m)` nearest `live` points of `y`, and their squared distances.

    It is `best` for g = 0, but in float32: distances that agree to four digits may swap ranks.
    Points that are not `wanted` may get any answer, and cost less. A `rough` search of many
    points takes half the time. It finds the nearest, but may give the next in place of another.
    """
    rough &= k <= _ROUGH_NEIGHBOURS and x.shape[1] <= _PRUNED_DIMENSIONS
    x, y = lax.stop_gradient((x, jnp.where(live[:, None], y, 0)))
    clouds, g = (jnp.float32(x), jnp.float32(y)), jnp.where(live, 0, jnp.float32(-jnp.inf))
    if len(y) > _PRUNED_NEIGHBOURS:
        orders = kd_order(clouds[0], wanted, rough=True), kd_order(clouds[1], live, rough=True)
        cost = Blockwise(*clouds, orders=orders)
        cols, scores = best_by_tiles(cost, g, k, None, flat=True, wanted=wanted, rough=rough)
    elif rough and len(y) > _EXACT_NEIGHBOURS:
        cols, scores = _by_folding(*clouds, g, k)
    else:
        cols, scores = best(Blockwise(*clouds), g, k)
    return Best(cols, jnp.where(scores < jnp.inf, sqeuclidean(x[:, None], take(y, cols)), jnp.inf))


def _by_folding(x: Array, y: Array, g: Array, k: int) -> Best:
    def search(block: Array) -> Best:
        found = folded(block, y, g, MOST_FOLDS)
        at, scores = least(found.scores, k)
        return Best(found.named(at), scores)

    height = min(len(x), _BLOCK_ENTRIES * MOST_FOLDS // (4 * len(y)))
    found = each(search, in_blocks(x, height), height * len(y))
    return Best(*(part.reshape(-1, k)[: len(x)] for part in found))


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
        return jnp.where(c - col[0] <= row[0], col[1] ^ row[1], 2 * m).astype(g.dtype)

    first = cost.map(turn, (floor, rows), (g, cols)).min(1)
    return jnp.minimum(jnp.minimum(first, 2 * m).astype(jnp.int32) ^ rows, m - 1), floor
