"""Exact transport on a line, where the points pair off in their order."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxot.core.arrays import rising_order, take
from jaxot.core.numerics import indices, running_sums
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Sparse
from jaxot.costs.inputs import Checked
from jaxot.costs.metrics import is_builtin, sqeuclidean
from jaxot.costs.types import Points
from jaxot.engine.order import Order
from jaxot.transport.certificate import DUST, north_west_corner

_DEAR = 1000  # Times its neighbours' cost or the mean one, for a pair not to carry mere rounding.
_BEYOND = 2**30  # More than any index.


def is_line(cost: Checked) -> bool:
    return isinstance(cost, Points) and is_builtin(cost.metric) and jnp.shape(cost.x)[1] == 1


def in_order(cost: Any, a: Array, b: Array) -> tuple[Sparse, Array, Array]:
    """The optimal plan and potentials for a built-in distance. It has no derivative."""
    (by_x, x), (by_y, y) = _sorted(cost.x[:, 0], a), _sorted(cost.y[:, 0], b)
    order = Order(by_x, by_y)
    a, b = order.sorted(a, b)
    rows, cols, masses = north_west_corner(a, b)
    paid = Blockwise(x[:, None], y[:, None], cost.metric).at(rows, cols)
    plan = Sparse(rows, cols, _without_dust(masses, paid), cost.shape)

    high, low = running_sums(_rises(cost.metric, x, y, plan))
    f = (high - jnp.sum(a * high) / a.sum()) + low
    # `cost - f` falls up to a column's first row in the plan, and rises from its last on.
    g = plan.holding(paid - take(f, rows)).min(0)
    return order.pairs(plan), *order.restored(f, g)


def _without_dust(masses: Array, paid: Array) -> Array:
    """Mere rounding does not cross a gap: in one dear pair, or in several if those are light."""
    total = masses.sum()
    dust = DUST.of(masses.dtype) / 4 * total
    beside = jnp.maximum(jnp.roll(paid, 1), jnp.roll(paid, -1))
    is_light = masses <= dust
    is_dear = is_light & (paid > _DEAR * jnp.sum(masses * paid, where=~is_light) / total)
    is_dear &= masses.sum(where=is_dear) <= 2 * dust
    return jnp.where(is_dear | (is_light & (paid > _DEAR * beside)), 0, masses)


def _sorted(points: Array, weights: Array) -> tuple[Array, Array]:
    """Padding comes last, at the place of the last point."""
    live = weights > 0
    order = rising_order(jnp.where(live, points, jnp.inf))
    return order, take(jnp.where(live, points, points.max(where=live, initial=-jnp.inf)), order)


def _rises(metric: Any, x: Array, y: Array, plan: Sparse) -> Array:
    """Of the row potential from each row's predecessor, which shares a column with it.

    Where that column gets nothing from this row on, or nothing before it, the least rise will do
    that keeps its neighbour at bay. So far clusters that exchange no mass keep small potentials.
    """
    first = plan.sides[0].min(indices(len(plan.rows)), none=_BEYOND)
    cols, before = take(plan.cols, first), jnp.concatenate([x[:1], x[:-1]])

    def towards(cols: Array) -> Array:
        partner = take(y, cols.clip(0, len(y) - 1))
        step, lean = x - before, (x - partner) + (before - partner)
        return step * lean if metric is sqeuclidean else jnp.clip(lean, -step, step)

    rows, senders, used = indices(len(x)), plan.sides[1], plan.values > 0
    earliest, latest = (sign * senders.min(sign * plan.rows, used, _BEYOND) for sign in (1, -1))
    lowest = towards(cols + (take(latest, cols) < rows))
    return jnp.clip(0, lowest, towards(cols - (take(earliest, cols) >= rows)))
