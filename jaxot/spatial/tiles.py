"""The one tree search: each row's k least `|x - y|^2 - g`, by excluding whole leaves of columns.

Where g is 0, the gap between the boxes round a tile of rows and a leaf bounds their scores.
Otherwise, with x = X + dx and y = Y + dy about the boxes' centres, |x - y|^2 is
|X - Y|^2 + 2 (X - Y).(dx - dy) - 2 dx.dy + |dx|^2 + |dy|^2. Planes under `|dy|^2 - g` and under
`|dx|^2 - threshold` make that linear in dx and in dy, which bounds it even where mass moves far.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxot.core.arrays import IN_RANGE, lowest, take, total
from jaxot.core.numerics import in_blocks, indices, matmul, roundoff, tiny
from jaxot.core.trees import State, repeat, select
from jaxot.core.xla import each
from jaxot.costs.blockwise import Blockwise
from jaxot.spatial.lanes import Contenders, Lanes, folded
from jaxot.spatial.selection import Best, along_rows, least, sampler

TILE = 64  # Rows whose plain neighbours are searched together. Not tuned.
_LEAVES_A_TILE = 8  # Its size under a potential. 2 take 1.7 times as long, and 4 a fifth more.
_SHORTLIST = 512  # Leaves that are bounded for each row. Without them a search takes up to 1.6x.
_LEAVES_A_VISIT = 64  # A tile of the standard pair needs two visits.
_FLAT_LEAVES_A_VISIT = 30  # Of 16 points: with the best so far they fit one pass of `least`.
_FOLDS = 8  # Of a rough visit for neighbours, which then misses one in a hundred.
_NOISE_REACH = 6  # Epsilons by which sampling lowers a score, but for one pair in 400.

Bounds = Callable[[Array], tuple[Array, Callable[[Array, Array], Array]]]
"""For a tile's points: the leaves' float32 priorities, and a function of those and of the rows'
thresholds, which gives +inf to the leaves that hold no lower score."""


def best_by_tiles(
    cost: Blockwise,
    g: Array,
    k: int,
    epsilon: Array | None,
    flat: bool,
    wanted: Array | None = None,
    rough: bool = False,
) -> Best:
    """For a tile of rows at a time, visit the nearest leaves until bounds exclude the rest.

    A `flat` potential is 0 wherever it is finite. Rows that are not `wanted` get any answer.
    """
    assert cost.orders is not None
    (n, m), (row_order, col_order) = cost.shape, cost.orders
    leaf = 16 if flat or m <= 2**15 else 32 if m <= 2**18 else 64  # bounds cost m / leaf a tile
    tiles = in_blocks(row_order, TILE if flat else _LEAVES_A_TILE * leaf)
    cols = in_blocks(col_order, leaf, m)
    if flat:  # Bounds that fall from leaf to leaf make `top_k` three times as slow.
        cols = cols[np.random.default_rng(0).permutation(len(cols))]
    real = jnp.where(cols < m, cols, col_order[-1])
    y, leaf_g = take(cost.y, real), jnp.where(cols < m, take(g, real), -jnp.inf)
    bounds = (_by_boxes if flat else _by_planes)(y, leaf_g)
    count = min(len(cols), max(_FLAT_LEAVES_A_VISIT if flat else _LEAVES_A_VISIT, k // leaf + 1))
    count += flat and rough and -count % _FOLDS * (count + _FOLDS <= len(cols))  # for whole lanes
    lanes, depth = Lanes.shape(count * leaf, k, rough)
    noise = sampler(epsilon, (tiles.shape[1], lanes, depth))
    any_live = flat or (g > -jnp.inf).any()
    allowance = 0 if epsilon is None else _NOISE_REACH * epsilon

    def search(rows: Array) -> Best:
        needed = any_live
        if wanted is not None:
            own = take(wanted, rows)
            rows, needed = jnp.where(own, rows, jnp.where(own, rows, 0).max()), any_live & own.any()
        x = take(cost.x, rows)
        first, narrowed = bounds(x)

        def visit(state: State) -> State:
            old, (urgency, chosen) = state.found, lax.top_k(-state.priority, count)
            names = jnp.where(urgency[:, None] > -jnp.inf, take(cols, chosen), m).ravel()
            if flat and rough:
                new = _folded(x, cost.y, g, names)
            else:
                columns = Lanes.of(cost.y, g, names, lanes)
                new = columns.contenders(x, k, noise(rows[0] + state.count), rough)
            width = new.scores.shape[1]
            at, scores = least(jnp.hstack([new.scores, old.scores]), k)
            added = Best(new.named(at.clip(0, width - 1)), scores)
            kept = Best(*(along_rows(part, jnp.maximum(at - width, 0)) for part in old))
            found = select(at < width, added, kept)
            thresholds = found.scores[:, -1] + allowance
            priority = narrowed(state.priority.at[chosen].set(jnp.inf, **IN_RANGE), thresholds)
            return State(priority=priority, found=found, more=lowest(priority) < jnp.inf)

        none = Best(jnp.zeros((len(x), k), jnp.int32), jnp.full((len(x), k), jnp.inf, g.dtype))
        return repeat(visit, len(cols), priority=first, found=none, more=needed).found

    place = jnp.zeros(n, jnp.int32).at[row_order].set(indices(n), **IN_RANGE)
    found = each(search, tiles, tiles.shape[1] * count * leaf)
    return Best(*(take(part.reshape(-1, k), place) for part in found))


def _folded(x: Array, y: Array, g: Array, names: Array) -> Contenders:
    """Of the named columns. A name past the end stands for none."""
    real, names = names < len(g), jnp.minimum(names, len(g) - 1)
    new = folded(x, take(y, names), jnp.where(real, take(g, names), -jnp.inf), _FOLDS)
    return Contenders(new.scores, lambda at: take(names, new.named(at)))


def _by_boxes(y: Array, g: Array) -> Bounds:
    # The lows and the negated highs. On each axis at most one of the two gaps is positive.
    ends = jnp.where(g[..., None] > -jnp.inf, jnp.dstack([y, -y]), jnp.inf).min(1).T

    def for_tile(x: Array) -> tuple[Array, Callable[[Array, Array], Array]]:
        bound = total(jnp.maximum(ends + jnp.hstack([-x, x]).min(0)[:, None], 0) ** 2)
        return bound, lambda bound, thresholds: jnp.where(bound < thresholds.max(), bound, jnp.inf)

    return for_tile


def _by_planes(y: Array, g: Array) -> Bounds:
    leaves = _Plane.below(y, g)

    def for_tile(x: Array) -> tuple[Array, Callable[[Array, Array], Array]]:
        from_centre = leaves.lowest_score((x.min(0) + x.max(0))[None] / 2)[0]

        def narrowed(priority: Array, thresholds: Array) -> Array:
            """By a bound for the whole tile, and then on a shortlist by one for each row."""
            tile = _Plane.below(x[None], thresholds[None])
            lean = jnp.abs(tile.slope + 2 * (tile.centre - leaves.centre))
            slack = total((lean + 2 * leaves.reach) * tile.reach)
            priority = jnp.where(from_centre + tile.height >= slack, jnp.inf, priority)
            places = lax.top_k(-priority, min(len(priority), _SHORTLIST))[1]
            listed = _Plane(*(field[..., places] for field in leaves))
            needed = (listed.lowest_score(x) < thresholds[:, None]).any(0)
            return priority.at[places].max(jnp.where(needed, 0, jnp.float32(jnp.inf)))

        def narrowed_if_any(priority: Array, thresholds: Array) -> Array:
            left = lowest(priority) < jnp.inf
            return lax.cond(left, lambda: narrowed(priority, thresholds), lambda: priority)

        excess = jnp.float32(jnp.minimum(from_centre - lowest(from_centre), 1e38))
        return jnp.where(from_centre < jnp.inf, excess, jnp.inf), narrowed_if_any

    return for_tile


class _Plane(NamedTuple):
    """Boxes, with planes under `|offset|^2 - value` at their points. Boxes are the last axis."""

    centre: Array
    reach: Array
    slope: Array
    height: Array

    @classmethod
    def below(cls, points: Array, values: Array) -> "_Plane":
        """For (boxes, size, d) points. Any slope gives a bound; least squares gives a good one."""
        low, high, d = points.min(1), points.max(1), points.shape[2]
        centre, reach = (low + high) / 2, (high - low) / 2
        offsets = points - centre[:, None]
        heights = jnp.sum(offsets**2, 2) - values
        rises = jnp.where(jnp.isfinite(heights), heights - heights.min(1, keepdims=True), 0)
        scale = jnp.maximum(reach.max(1, keepdims=True), tiny(points) ** 0.25)
        spread = (offsets - offsets.mean(1, keepdims=True)) / scale[:, None]
        eye = jnp.eye(d, d + 1, dtype=points.dtype)
        system = matmul(spread.mT, jnp.dstack([spread, rises])) + 1e-3 * eye
        for axis in range(d):  # Gauss-Jordan, which needs no call to LAPACK
            pivot = system[:, axis] / system[:, axis, axis, None]
            system -= (system[:, :, axis] - eye[:, axis])[:, :, None] * pivot[:, None]
        slope = system[:, :, d] / scale
        return cls(centre.T, reach.T, slope.T, (heights - (offsets * slope[:, None]).sum(2)).min(1))

    def lowest_score(self, x: Array) -> Array:
        """(points, boxes) bounds on `|x - y|^2 - value`, less their rounding error."""
        rounding = 16 * roundoff(x)
        bound = self.height - rounding * jnp.abs(jnp.nan_to_num(self.height))
        for axis in range(x.shape[1]):
            apart = x[:, axis, None] - self.centre[axis]
            tilt = jnp.abs(self.slope[axis] - 2 * apart) * self.reach[axis]
            bound += (1 - rounding) * apart**2 - tilt
        return bound
