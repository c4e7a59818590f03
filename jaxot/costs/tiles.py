"""The k least reduced squared distances, found by excluding whole boxes of points.

With x = X + dx and y = Y + dy about the centres of a tile of rows and a leaf of columns,
|x - y|^2 is |X - Y|^2 + 2 (X - Y).(dx - dy) - 2 dx.dy + |dx|^2 + |dy|^2. Planes under
`|dy|^2 - g` and under `|dx|^2 - threshold` make that linear in dx and in dy, so that it can be
bounded on the boxes even where mass moves far.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.costs.forms import Blockwise, in_blocks, take
from jaxot.costs.metrics import pairwise, sqeuclidean
from jaxot.costs.selection import Best, along_rows, least, sampler

TILE = 64

_LEAVES_A_VISIT = 128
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


def best_by_tiles(cost: Blockwise, g: Array, k: int, temperature: Array | None) -> Best:
    """For a tile of rows at a time, visit the nearest leaves until bounds exclude the rest."""
    assert cost.orders is not None
    n, m = cost.shape
    leaf = 16 if m <= 2**15 else 32 if m <= 2**18 else 64  # bounds cost m / leaf a tile
    tiles, leaves = in_blocks(cost.orders[0], max(TILE, 2 * leaf)), in_blocks(cost.orders[1], leaf)
    y, leaf_g = take(cost.y, leaves), in_blocks(take(g, cost.orders[1]), leaf, -jnp.inf)
    boxes = _cells(y)
    height, slope = _plane_below(boxes, jnp.sum(boxes.offsets**2, axis=2) - leaf_g)
    centres, reaches, slopes = boxes.centre.T, boxes.reach.T, slope.T
    count = min(len(leaves), max(_LEAVES_A_VISIT, k))
    axes = range(y.shape[2])
    rounding = 16 * jnp.finfo(g.dtype).eps
    perturbed = sampler(temperature, (tiles.shape[1], count * leaf))
    allowance = 0 if temperature is None else _NOISE_REACH * temperature
    State = tuple[Array, Array, Best]

    def search(rows: Array, tile: _Cells) -> Best:
        x = take(cost.x, rows)
        apart = [tile.centre[axis] - centres[axis] for axis in axes]
        squared = sum(apart[axis] ** 2 for axis in axes)
        tilt = sum(jnp.abs(slopes[axis] - 2 * apart[axis]) * reaches[axis] for axis in axes)
        from_centre = squared + height - tilt

        def visit(state: State) -> State:
            visits, priority, found = state
            chosen, open_ = (part[0] for part in least(priority[None], count))
            cols = take(leaves, chosen).reshape(-1)
            potential = jnp.where(open_[:, None] < jnp.inf, take(leaf_g, chosen), -jnp.inf)
            scores = pairwise(sqeuclidean, x, take(y, chosen).reshape(len(cols), -1))
            scores = perturbed(scores - potential.reshape(-1), rows[0] + visits)

            def merged() -> Best:
                new = least(scores, k)
                both = least(jnp.concatenate([found.scores, new.scores], axis=1), k)
                all_cols = jnp.concatenate([found.cols, take(cols, new.cols)], axis=1)
                return Best(along_rows(all_cols, both.cols), both.scores)

            found = lax.cond((scores.min(1) < found.scores[:, -1]).any(), merged, lambda: found)
            threshold = found.scores[:, -1] + allowance
            floor, lean = _plane_below(tile, jnp.sum(tile.offsets**2, 1) - threshold)
            slack = sum(
                (jnp.abs(lean[axis] + 2 * apart[axis]) + 2 * reaches[axis]) * tile.reach[axis]
                for axis in axes
            )
            bound = from_centre + floor - slack - rounding * (squared + jnp.abs(height))
            priority = jnp.where(bound >= 0, jnp.inf, priority).at[chosen].set(jnp.inf)
            return visits + 1, priority, found

        def unfinished(state: State) -> Array:
            return (state[0] * count < len(leaves)) & (state[1].min() < jnp.inf)

        nowhere = jnp.zeros((len(rows), k), jnp.int32)
        nothing = Best(nowhere, jnp.full(nowhere.shape, jnp.inf, g.dtype))
        return lax.while_loop(unfinished, visit, (jnp.int32(0), from_centre, nothing))[2]

    found = lax.map(lambda tile: search(*tile), (tiles, _cells(take(cost.x, tiles))))
    place = jnp.zeros(n, jnp.int32).at[cost.orders[0]].set(jnp.arange(n, dtype=jnp.int32))
    return Best(*(take(part.reshape(-1, k), place) for part in found))
