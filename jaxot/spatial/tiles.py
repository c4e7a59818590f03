"""The one tree search: each row's k least `|x - y|^2 - g`, by excluding whole leaves of columns.

Where g is 0, the gap between the boxes round a tile of rows and a leaf bounds their scores.
Otherwise, with x = X + dx and y = Y + dy about the boxes' centres, |x - y|^2 is
|X - Y|^2 + 2 (X - Y).(dx - dy) - 2 dx.dy + |dx|^2 + |dy|^2. Planes under `|dy|^2 - g` and under
`|dx|^2 - threshold` make that linear in dx and in dy, which bounds it even where mass moves far.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import in_blocks, indices, matmul, roundoff, tiny
from jaxot.core.trees import State, repeat, select
from jaxot.core.xla import IN_RANGE, first_least, take, total
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.metrics import sqeuclidean
from jaxot.spatial.selection import Best, along_rows, least, sampler

TILE = 64  # Rows that are searched together. Not tuned.
_SHORTLIST = 384  # Leaves that are bounded for each row. Without them a search takes up to 1.6x.
_LEAVES_A_VISIT = 48  # With it a tile of the standard pair needs about two visits.
_FLAT_LEAVES_A_VISIT = 30  # Of 16 points: with the best so far they fit one pass of `least`.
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
) -> Best:
    """For a tile of rows at a time, visit the nearest leaves until bounds exclude the rest.

    A `flat` potential is 0 wherever it is finite. Rows that are not `wanted` get any answer.
    """
    assert cost.orders is not None
    (n, m), (row_order, col_order) = cost.shape, cost.orders
    leaf = 16 if flat or m <= 2**15 else 32 if m <= 2**18 else 64  # bounds cost m / leaf a tile
    tiles, cols = in_blocks(row_order, max(TILE, 2 * leaf)), in_blocks(col_order, leaf)
    y, leaf_g = take(cost.y, cols), in_blocks(take(g, col_order), leaf, -jnp.inf)
    bounds = (_by_boxes if flat else _by_planes)(y, leaf_g)
    axes = list(y.transpose(2, 0, 1))
    count = min(len(cols), max(_FLAT_LEAVES_A_VISIT if flat else _LEAVES_A_VISIT, k // leaf + 1))
    width, perturbed = count * leaf, sampler(epsilon, (tiles.shape[1], count * leaf))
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
            potential = jnp.where(urgency[:, None] > -jnp.inf, take(leaf_g, chosen), -jnp.inf)
            columns = [take(axis, chosen).ravel() for axis in axes]
            new, offsets = reduced_distances(x, columns, potential.ravel(), epsilon)
            new = perturbed(new, rows[0] + state.count)
            at, scores = least(jnp.hstack([new, (old.scores - offsets).astype(new.dtype)]), k)
            added = Best(take(take(cols, chosen).ravel(), at.clip(0, width - 1)), scores + offsets)
            kept = Best(*(along_rows(part, jnp.maximum(at - width, 0)) for part in old))
            found = select(at < width, added, kept)
            thresholds = found.scores[:, -1] + allowance
            priority = narrowed(state.priority.at[chosen].set(jnp.inf, **IN_RANGE), thresholds)
            return State(priority=priority, found=found, more=priority.min() < jnp.inf)

        none = Best(jnp.zeros((len(x), k), jnp.int32), jnp.full((len(x), k), jnp.inf, g.dtype))
        return repeat(visit, len(cols), priority=first, found=none, more=needed).found

    place = jnp.zeros(n, jnp.int32).at[row_order].set(indices(n), **IN_RANGE)
    return Best(*(take(part.reshape(-1, k), place) for part in lax.map(search, tiles)))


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

        excess = jnp.float32(jnp.minimum(from_centre - from_centre.min(), 1e38))
        return jnp.where(from_centre < jnp.inf, excess, jnp.inf), narrowed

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


def reduced_distances(x: Array, lines: Any, g: Array, blur: Array | None) -> tuple[Array, Array]:
    """`|x - y|^2 - g` for (k, d) points and d `lines` of columns, less a constant for each row.

    Where an error of `blur` is allowed they are float32. They then come from a product about the
    first row and its best column, unless the points lie so far apart that it would round by more.
    """

    columns = jnp.asarray(lines)

    def exact() -> Array:
        return sum((x[:, axis, None] - line) ** 2 for axis, line in enumerate(lines)) - g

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
        scores = matmul(steps, lifted.astype(jnp.float32))
        return scores, (sqeuclidean(x, columns[:, anchor]) - g[anchor])[:, None]

    size = jnp.abs(x - x[0]).max() * jnp.abs(columns - columns[:, :1]).max()
    return lax.cond(jnp.finfo(jnp.float32).eps * size < blur, by_product, by_differences)
