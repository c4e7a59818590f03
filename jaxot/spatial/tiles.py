"""The k least reduced squared distances, found by excluding whole boxes of points.

With x = X + dx and y = Y + dy about the centres of a tile of rows and a leaf of columns,
|x - y|^2 is |X - Y|^2 + 2 (X - Y).(dx - dy) - 2 dx.dy + |dx|^2 + |dy|^2. Planes under
`|dy|^2 - g` and under `|dx|^2 - threshold` make that linear in dx and in dy, so that it can be
bounded on the boxes even where mass moves far.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import in_blocks, indices
from jaxot.core.xla import along_rows, first_least, take
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.metrics import sqeuclidean
from jaxot.spatial.selection import Best, least, sampler

TILE = 64

_SHORTLIST = 384
_LEAVES_A_VISIT = 48
_NOISE_REACH = 6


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


class _Leaves(NamedTuple):
    """Boxes round runs of columns. The leaf is the last axis of every field."""

    centre: Array
    reach: Array
    slope: Array
    height: Array
    """With `slope`, a plane under `|dy|^2 - g`."""
    number: Array

    def at(self, index: Array) -> "_Leaves":
        return _Leaves(*(field[..., index] for field in self))

    def lowest_score(self, x: Array) -> Array:
        """(points, leaves) bounds on `|x - y|^2 - g`, less their rounding error."""
        rounding = 16 * jnp.finfo(x.dtype).eps
        bound = self.height - rounding * jnp.abs(jnp.nan_to_num(self.height))
        for axis in range(x.shape[1]):
            apart = x[:, axis, None] - self.centre[axis]
            tilt = jnp.abs(self.slope[axis] - 2 * apart) * self.reach[axis]
            bound += (1 - rounding) * apart**2 - tilt
        return bound

    def excluded(self, tile: _Cells, from_centre: Array, thresholds: Array) -> Array:
        """The leaves in which no row of a tile can score under its threshold."""
        floor, lean = _plane_below(tile, jnp.sum(tile.offsets**2, 1) - thresholds)
        slack = sum(
            (jnp.abs(lean[axis] + 2 * (middle - self.centre[axis])) + 2 * self.reach[axis]) * reach
            for axis, (middle, reach) in enumerate(zip(tile.centre, tile.reach, strict=True))
        )
        return from_centre + floor >= slack


def best_by_tiles(cost: Blockwise, g: Array, k: int, temperature: Array | None) -> Best:
    """For a tile of rows at a time, visit the nearest leaves until bounds exclude the rest.

    Bounds for the whole tile make a shortlist of leaves, and bounds for each row then sift that.
    """
    assert cost.orders is not None
    n, m = cost.shape
    leaf = 16 if m <= 2**15 else 32 if m <= 2**18 else 64  # bounds cost m / leaf a tile
    tiles, cols = in_blocks(cost.orders[0], max(TILE, 2 * leaf)), in_blocks(cost.orders[1], leaf)
    y, leaf_g = take(cost.y, cols), in_blocks(take(g, cost.orders[1]), leaf, -jnp.inf)
    boxes = _cells(y)
    height, slope = _plane_below(boxes, jnp.sum(boxes.offsets**2, axis=2) - leaf_g)
    numbers = indices(len(cols))
    leaves = _Leaves(boxes.centre.T, boxes.reach.T, slope.T, height, numbers)
    table = jnp.concatenate([y.transpose(2, 0, 1), leaf_g[None]])
    listed = min(len(cols), max(_SHORTLIST, k))
    count = min(listed, max(_LEAVES_A_VISIT, k // leaf + 1))
    perturbed = sampler(temperature, (tiles.shape[1], count * leaf))
    allowance = 0 if temperature is None else _NOISE_REACH * temperature
    State = tuple[Array, Array, Best]

    def search(rows: Array, tile: _Cells) -> Best:
        x = take(cost.x, rows)
        from_centre = leaves.lowest_score(tile.centre[None])[0]

        def sift(state: State) -> State:
            rounds, priority, found = state
            places, open_ = (part[0] for part in least(priority[None], listed))
            shortlist = leaves.at(places)
            bounds = jnp.where(open_ < jnp.inf, shortlist.lowest_score(x), jnp.inf)
            nearness = (bounds - jnp.nan_to_num(bounds.min(1, keepdims=True))).min(0)

            def needed(nearness: Array, found: Best) -> Array:
                return jnp.where(
                    (bounds < found.scores[:, -1:] + allowance).any(0), nearness, jnp.inf
                )

            def visit(state: State) -> State:
                visits, nearness, found = state
                chosen, open_ = (part[0] for part in least(nearness[None], count))
                picked = take(shortlist.number, chosen)
                block = table[:, picked]
                potential = jnp.where(open_[:, None] < jnp.inf, block[-1], -jnp.inf).reshape(-1)
                points = block[:-1].reshape(len(table) - 1, -1)
                scores, offsets = reduced_distances(x, points, potential, temperature)
                new = least(perturbed(scores, rows[0] + picked[0]), k)
                new = Best(take(take(cols, picked).reshape(-1), new.cols), new.scores + offsets)
                both = Best(
                    *(jnp.concatenate(part, axis=1) for part in zip(found, new, strict=True))
                )
                kept = least(both.scores, k)
                found = Best(along_rows(both.cols, kept.cols), kept.scores)
                return visits + 1, needed(nearness.at[chosen].set(jnp.inf), found), found

            found = _while_open(visit, needed(nearness, found), found, count)
            excluded = leaves.excluded(tile, from_centre, found.scores[:, -1] + allowance)
            return rounds + 1, jnp.where(excluded, jnp.inf, priority).at[places].set(jnp.inf), found

        nowhere = jnp.zeros((len(rows), k), jnp.int32)
        return _while_open(
            sift, from_centre, Best(nowhere, jnp.full(nowhere.shape, jnp.inf, g.dtype)), listed
        )

    found = lax.map(lambda tile: search(*tile), (tiles, _cells(take(cost.x, tiles))))
    place = jnp.zeros(n, jnp.int32).at[cost.orders[0]].set(indices(n))
    return Best(*(take(part.reshape(-1, k), place) for part in found))


def _while_open(close: Callable[[Any], Any], priority: Array, found: Best, at_once: int) -> Best:
    """Repeat `close`, which makes `at_once` more priorities infinite, until all are."""

    def unfinished(state: tuple[Array, Array, Best]) -> Array:
        return (state[0] * at_once < len(priority)) & (state[1].min() < jnp.inf)

    return lax.while_loop(unfinished, close, (jnp.int32(0), priority, found))[2]


def reduced_distances(
    x: Array, columns: Array, g: Array, blur: Array | None
) -> tuple[Array, Array]:
    """`|x - y|^2 - g` for (k, d) points and (d, m) `columns`, and a constant to add to each row.

    Where an error of `blur` is allowed they are float32. They then come from a product about the
    first row and its best column, unless the points lie so far apart that it would round by more.
    """

    def exact() -> Array:
        return sum((x[:, axis, None] - line) ** 2 for axis, line in enumerate(columns)) - g

    if blur is None:
        return exact(), jnp.zeros_like(x[:, :1])

    def by_differences() -> tuple[Array, Array]:
        floor = jnp.nan_to_num(exact().min(1, keepdims=True), posinf=0)
        return (exact() - floor).astype(jnp.float32), floor

    def by_product() -> tuple[Array, Array]:
        first = sqeuclidean(x[0], columns.T) - g
        anchor, floor = first_least(first)
        steps = jnp.concatenate([x - x[0], jnp.ones_like(x[:, :1])], axis=1).astype(jnp.float32)
        lifted = jnp.concatenate([2 * (columns[:, anchor, None] - columns), (first - floor)[None]])
        scores = jnp.matmul(steps, lifted.astype(jnp.float32), precision="highest")
        return scores, (sqeuclidean(x, columns[:, anchor]) - g[anchor])[:, None]

    size = jnp.abs(x - x[0]).max() * jnp.abs(columns - columns[:, :1]).max()
    return lax.cond(jnp.finfo(jnp.float32).eps * size < blur, by_product, by_differences)
