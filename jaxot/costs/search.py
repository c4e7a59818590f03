"""Each row's k least reduced costs over all columns, in memory linear in the points."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.costs.forms import Blockwise, Dense, Form, c_transform, in_blocks, take
from jaxot.costs.kdtree import kd_order
from jaxot.costs.metrics import pairwise, sqeuclidean
from jaxot.costs.pairs import scramble

_BLOCK_ENTRIES = 2**19
_GROUP = 16
_TILE = 64
_LEAF = 16
_LEAVES_A_VISIT = 128
_PRUNED_COLUMNS = 12000
_PRUNED_DIMENSIONS = 4


class Best(NamedTuple):
    """Columns in rising order of `cost - g`. Slots with no allowed column score +inf."""

    cols: Array
    scores: Array


def is_prunable(cost: Dense | Blockwise) -> bool:
    """Whether bounds on tiles of points pay for themselves."""
    return (
        isinstance(cost, Blockwise)
        and cost.metric is sqeuclidean
        and cost.x.shape[1] <= _PRUNED_DIMENSIONS
        and cost.shape[0] >= 4 * _TILE
        and cost.shape[1] >= _PRUNED_COLUMNS
    )


def with_orders(cost: Blockwise) -> Blockwise:
    """Sort both clouds once for many searches. The orders stay good under rigid motion."""
    return dataclasses.replace(cost, orders=cost.orders or (kd_order(cost.x), kd_order(cost.y)))


@functools.partial(jax.jit, static_argnames="k")
def best(cost: Dense | Blockwise, g: Array, k: int, jitter: Array | None = None) -> Best:
    """The `min(k, m)` least of `cost[i] - g` in each row i, exactly. It has no derivative.

    A column with `g = -inf` is left out. `jitter` adds a fixed pseudo-random amount of up to that
    size to each pair, so that rows with many near ties spread over them.
    """
    cost, g, jitter = lax.stop_gradient((cost, g, jitter))
    n, m = cost.shape
    k = min(k, m)
    if isinstance(cost, Blockwise) and is_prunable(cost):
        return _pruned(with_orders(cost), g, k, jitter)
    columns = jnp.arange(m, dtype=jnp.int32)

    def search(rows: Array) -> Best:
        return least(_jittered(cost.rows_at(rows) - g, rows, columns, jitter), k)

    height = max(1, min(n, _BLOCK_ENTRIES // m))
    found = lax.map(search, in_blocks(jnp.arange(n, dtype=jnp.int32), height))
    return Best(*(part.reshape(-1, k)[:n] for part in found))


def least_reduced(cost: Form, g: Array) -> Array:
    """The c-transform of a column potential, by the fastest exact way."""
    if isinstance(cost, Blockwise) and is_prunable(cost):
        return best(cost, g, 1).scores[:, 0]
    return c_transform(cost, g, axis=1)


def _jittered(scores: Array, rows: Array, cols: Array, jitter: Array | None) -> Array:
    if jitter is None:
        return scores
    noise = (scramble(rows[:, None], cols) >> 8).astype(jnp.int32).astype(scores.dtype)
    return scores + noise * (jitter / 2**24)


def least(scores: Array, k: int) -> Best:
    """The k least entries in each row of a block, with their positions."""
    height, width = scores.shape
    if width <= 2 * _GROUP * k:
        return _top_k(scores, k)
    # The k least entries lie in the k groups with the least minima.
    padded = jnp.pad(scores, ((0, 0), (0, -width % _GROUP)), constant_values=jnp.inf)
    groups = padded.reshape(height, _GROUP, -1)
    chosen = _top_k(groups.min(1), k).cols
    members = chosen[:, :, None] + groups.shape[2] * jnp.arange(_GROUP, dtype=jnp.int32)
    members = members.reshape(height, -1)
    found = _top_k(_along_rows(padded, members), k)
    return Best(jnp.minimum(_along_rows(members, found.cols), width - 1), found.scores)


def _top_k(scores: Array, k: int) -> Best:
    # Only float32 has a fast top_k. Shifting first keeps it exact where the order matters most.
    floor = scores.min(1, keepdims=True)
    shifted = jnp.where(scores < jnp.inf, floor - scores, -jnp.inf).astype(jnp.float32)
    cols = lax.top_k(shifted, k)[1]
    return Best(cols, _along_rows(scores, cols))


def _along_rows(block: Array, cols: Array) -> Array:
    starts = block.shape[1] * jnp.arange(len(block), dtype=jnp.int32)
    return take(block.reshape(-1), starts[:, None] + cols)


class _Cells(NamedTuple):
    """Boxes round runs of points, with what is needed to fit a plane to values on them."""

    centre: Array
    reach: Array
    offsets: Array
    regression: Array


def _cells(points: Array) -> _Cells:
    low, high = points.min(1), points.max(1)
    centre, reach = (low + high) / 2, (high - low) / 2
    scale = jnp.maximum(reach.max(1), jnp.finfo(points.dtype).tiny ** 0.25)[:, None, None]
    spread = (points - points.mean(1, keepdims=True)) / scale
    gram = jnp.einsum("cpd,cpe->cde", spread, spread, precision="highest")
    inverse = _small_inverse(gram + 1e-3 * jnp.eye(points.shape[2], dtype=points.dtype))
    regression = jnp.einsum("cpd,cde->cpe", spread, inverse, precision="highest") / scale
    return _Cells(centre, reach, points - centre[:, None], regression)


def _small_inverse(matrices: Array) -> Array:
    """Gauss-Jordan on a batch of tiny positive definite matrices, with no LAPACK call."""
    size = matrices.shape[-1]
    eye = jnp.eye(size, dtype=matrices.dtype)
    table = jnp.concatenate([matrices, jnp.broadcast_to(eye, matrices.shape)], axis=-1)
    for axis in range(size):
        pivot = table[:, axis] / table[:, axis, axis, None]
        table = table - (table[:, :, axis] - eye[axis])[:, :, None] * pivot[:, None]
    return table[:, :, size:]


def _plane_below(cells: _Cells, values: Array) -> tuple[Array, Array]:
    """The height at the centre, and the slope, of a plane that lies under `values`."""
    finite = jnp.isfinite(values)
    floor = values.min(-1, keepdims=True)
    slope = jnp.sum(jnp.where(finite, values - floor, 0)[..., None] * cells.regression, axis=-2)
    return (values - jnp.sum(cells.offsets * slope[..., None, :], axis=-1)).min(-1), slope


def _pruned(cost: Blockwise, g: Array, k: int, jitter: Array | None) -> Best:
    """Visit leaves of columns, for a tile of rows at a time, until bounds exclude the rest.

    With x = X + dx and y = Y + dy about the centres of a tile and a leaf, |x - y|^2 is
    |X - Y|^2 + 2 (X - Y).(dx - dy) - 2 dx.dy + |dx|^2 + |dy|^2. Planes under `|dy|^2 - g` and
    `|dx|^2 - threshold` make that linear in dx and in dy, so that it can be bounded on the boxes
    even where mass moves far.
    """
    assert cost.orders is not None
    tiles, leaves = in_blocks(cost.orders[0], _TILE), in_blocks(cost.orders[1], _LEAF)
    y, leaf_g = take(cost.y, leaves), in_blocks(take(g, cost.orders[1]), _LEAF, -jnp.inf)
    boxes = _cells(y)
    height, slope = _plane_below(boxes, jnp.sum(boxes.offsets**2, axis=2) - leaf_g)
    centres, reaches, slopes = boxes.centre.T, boxes.reach.T, slope.T
    count = min(len(leaves), max(_LEAVES_A_VISIT, k))
    axes = range(y.shape[2])
    rounding = 16 * jnp.finfo(g.dtype).eps

    def search(rows: Array, tile: _Cells) -> Best:
        x = take(cost.x, rows)
        apart = [tile.centre[axis] - centres[axis] for axis in axes]
        squared = sum(apart[axis] ** 2 for axis in axes)
        tilt = sum(jnp.abs(slopes[axis] - 2 * apart[axis]) * reaches[axis] for axis in axes)
        from_centre = squared + height - tilt

        def candidates(priority: Array) -> tuple[Array, Array, Array]:
            chosen, open_ = (part[0] for part in _top_k(priority[None], count))
            cols = take(leaves, chosen).reshape(-1)
            potential = jnp.where(open_[:, None] < jnp.inf, take(leaf_g, chosen), -jnp.inf)
            costs = pairwise(sqeuclidean, x, take(y, chosen).reshape(len(cols), -1))
            return chosen, cols, _jittered(costs - potential.reshape(-1), rows, cols, jitter)

        def visit(state: tuple[Array, Array, Best]) -> tuple[Array, Array, Best]:
            visits, priority, found = state
            chosen, cols, scores = candidates(priority)

            def merged() -> Best:
                new = least(scores, k)
                both = _top_k(jnp.concatenate([found.scores, new.scores], axis=1), k)
                all_cols = jnp.concatenate([found.cols, take(cols, new.cols)], axis=1)
                return Best(_along_rows(all_cols, both.cols), both.scores)

            found = lax.cond((scores.min(1) < found.scores[:, -1]).any(), merged, lambda: found)
            floor, lean = _plane_below(tile, jnp.sum(tile.offsets**2, 1) - found.scores[:, -1])
            slack = sum(
                (jnp.abs(lean[axis] + 2 * apart[axis]) + 2 * reaches[axis]) * tile.reach[axis]
                for axis in axes
            )
            bound = from_centre + floor - slack - rounding * (squared + jnp.abs(height))
            return (
                visits + 1,
                jnp.where(bound >= 0, jnp.inf, priority).at[chosen].set(jnp.inf),
                found,
            )

        def unfinished(state: tuple[Array, Array, Best]) -> Array:
            return (state[0] * count < len(leaves)) & (state[1].min() < jnp.inf)

        nothing = Best(jnp.zeros((_TILE, k), jnp.int32), jnp.full((_TILE, k), jnp.inf, g.dtype))
        return lax.while_loop(unfinished, visit, (jnp.int32(0), from_centre, nothing))[2]

    found = lax.map(lambda tile: search(*tile), (tiles, _cells(take(cost.x, tiles))))
    n = cost.shape[0]
    place = jnp.zeros(n, jnp.int32).at[cost.orders[0]].set(jnp.arange(n, dtype=jnp.int32))
    return Best(*(take(part.reshape(-1, k), place) for part in found))
