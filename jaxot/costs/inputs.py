"""From what users pass to checked forms and weights, in which padding holds nothing harmful."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.core.arrays import opaque, sums
from jaxot.core.buckets import on_host
from jaxot.core.checks import as_array, as_real, as_vector, float_type
from jaxot.core.pairs import is_repeat
from jaxot.core.status import Fault, Faults, Status
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Dense, Form, Sparse
from jaxot.costs.grid import Separable
from jaxot.costs.metrics import cosine, is_builtin, sqeuclidean
from jaxot.costs.space import Space
from jaxot.costs.spread import NEVER
from jaxot.costs.types import Edges, Grid, Points

Cost = ArrayLike | Points | Edges | Grid
Checked = Array | Points | Edges
"""A cost that went through `as_cost`."""

OUTSIDE = "the edge ({}, {}) lies outside the shape"
TOTALS_SLACK = 1e-5  # By which totals may differ and be rescaled: some 100 roundings in float32.


def as_start(init: Any, names: tuple[str, str], n: int, m: int, dtype: Any) -> Any:
    """The column side of a warm start, which is a result with fields of these `names`, or a pair.

    The row side is only checked, since solvers fit the rows to the columns exactly.
    """
    if init is None:
        return None
    pair = [getattr(init, name) for name in names] if hasattr(init, names[1]) else init
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"init must be an earlier result or a pair ({', '.join(names)})")
    as_vector(f"{names[0]} of init", pair[0], n, dtype)
    return as_vector(f"{names[1]} of init", pair[1], m, dtype)


def as_cost(cost: Any, weights: Any = None) -> Checked:
    """Check a cost's shapes and give it the working float type. This runs outside jit.

    `weights` of the rows, if given, tell which points are padding.
    """
    if isinstance(cost, Points | Grid):
        return as_points(cost, weights)[0]
    if isinstance(cost, Edges):
        return _as_edges(cost)
    if hasattr(cost, "todense"):
        raise ValueError("give a sparse cost as jaxot.Edges(rows, cols, values, shape)")
    cost = as_real("a cost array", cost)
    if cost.ndim != 2:
        raise ValueError(f"a cost array must be (n, m), not {cost.shape}; use jax.vmap for batches")
    return as_array(cost, float_type(cost))


def as_points(points: Points | Grid, weights: Any) -> tuple[Points, Space]:
    """`as_cost` for points, and the way that they took. The cosine becomes a squared distance."""
    if isinstance(points, Grid):
        points = Points(cells := points.points(), cells)
    x, y = (as_real("Points", cloud) for cloud in (points.x, points.y))
    x, y = (on_host(lambda line: line[:, None], p) if p.ndim == 1 else p for p in (x, y))
    metric = sqeuclidean if points.metric is cosine else points.metric
    if (
        x.ndim != 2
        or y.ndim != 2
        or not x.shape[1]
        or (is_builtin(metric) and x.shape[1] != y.shape[1])
    ):
        raise ValueError(
            f"points must be (n, d) and (m, d), not {x.shape} and {y.shape}; "
            "use jax.vmap for batches"
        )
    space = Space.of(x, y, points.metric, weights, float_type(x, y))
    return Points(space.entered(x), space.entered(y), metric, points.constants), space


def on_cells(cost: Any, values: Any, first: int = 0) -> Any:
    """Values that have the shape of a `Grid` from their `first` axis on, with one axis for that."""
    if not isinstance(cost, Grid) or values is None or np.shape(values)[first:] != cost.shape:
        return values
    return on_host(lambda v: v.reshape(*v.shape[:first], -1), as_real("weights", values))


def separable_sides(cost: Any) -> tuple[int, ...] | None:
    """Those of a `Grid`, unless it is a line, whose kernel is no product."""
    return cost.shape if isinstance(cost, Grid) and len(cost.shape) > 1 else None


def _as_edges(edges: Edges) -> Edges:
    rows, cols, values = (as_real("Edges", part) for part in (edges.rows, edges.cols, edges.values))
    if values.ndim != 1 or not rows.shape == cols.shape == values.shape:
        raise ValueError(
            "rows, cols and values of Edges must be vectors of one length, "
            f"not {rows.shape}, {cols.shape} and {values.shape}"
        )
    if not len(values):
        rows, cols, values = np.array([-1]), np.array([-1]), np.zeros(1, values.dtype)
    if rows.dtype.kind not in "iu" or cols.dtype.kind not in "iu":
        raise ValueError(f"rows and cols of Edges must be integers, not {rows.dtype}, {cols.dtype}")
    rows, cols = (as_array(_clipped(part), np.int32) for part in (rows, cols))
    return Edges(rows, cols, as_array(values, float_type(values)), edges.shape)


def _clipped(lines: Any) -> Any:
    """Keep a wide index that is out of range from wrapping into it."""
    return on_host(lambda x: x.clip(-2, 2**31 - 1), lines) if lines.dtype == np.int64 else lines


def shape_and_type(cost: Checked) -> tuple[int, int, np.dtype]:
    """The rows, columns and float type of a cost."""
    if isinstance(cost, Points):
        return np.shape(cost.x)[0], np.shape(cost.y)[0], float_type(cost.x)
    return (
        cost.shape[0],
        cost.shape[1],
        float_type(cost.values if isinstance(cost, Edges) else cost),
    )


def resolve_weights(
    a: Array | None,
    b: Array | None,
    shape: tuple[int, int],
    dtype: Any,
    balanced: Array | bool = True,
    noun: str = "weights",
) -> tuple[Array, Array, Faults]:
    """Fill in uniform weights, check them, and reconcile totals that differ by rounding."""
    n, m = shape
    given = [weights for weights in (a, b) if weights is not None]
    wrong = jnp.array([~jnp.all((w >= 0) & (w < jnp.inf)) for w in given], bool).any()
    a, b = (None if w is None else jnp.where(w > 0, w, 0) for w in (a, b))
    if a is None:
        a = opaque(jnp.full(n, (1 if b is None else b.sum()) / n, dtype))
    if b is None:
        b = jnp.full(m, a.sum() / m, dtype)
    total_a, total_b = a.sum(), b.sum()
    differ = jnp.abs(total_a - total_b) > TOTALS_SLACK * jnp.maximum(total_a, total_b)
    totals = lax.stop_gradient((total_a, total_b))
    mismatch = "the totals differ: {:.9g} for the rows and {:.9g} for the columns; rescale one side"
    mismatch += ", or pass rho or mass for unbalanced transport" * (noun == "weights")
    faults = [
        Fault(f"{noun} must be finite and not negative", wrong),
        Fault(f"all the {noun} of one side are zero", ~wrong & ((total_a == 0) | (total_b == 0))),
        Fault(mismatch, differ & balanced, totals, Status.MASS_MISMATCH),
    ]
    return a, b if balanced is False else b * jnp.where(balanced, total_a / total_b, 1), faults


def to_form(
    cost: Checked, live_rows: Array, live_cols: Array, never: float = NEVER, sides: Any = None
) -> tuple[Form, Faults]:
    """The form of a cost, and its faults. This runs inside jit.

    Lines that are not live are padding: their costs are free of NaN, but otherwise arbitrary.
    Costs from `never` up become +inf, except built-in distances. Points with `sides` are a grid.
    """
    form: Form
    if isinstance(cost, Points) and sides:
        every = jnp.ones_like(live_rows)
        cells, faults = _points_form(cost, every, every)
        return Separable(cells.x, cells.y, sides=sides), faults
    if isinstance(cost, Points):
        form, faults = _points_form(cost, live_rows, live_cols)
        if is_builtin(cost.metric):
            return form, faults
        form = form.revalued(_forbidding, jnp.asarray(never, form.dtype))
    else:
        form, faults = (
            _edges_form(cost, live_rows, live_cols)
            if isinstance(cost, Edges)
            else (Dense(cost), [])
        )
        form = form.map(
            lambda c, row, col: jnp.where(row & col, _forbidding(c, never), jnp.inf),
            live_rows,
            live_cols,
        )
    return form, [*faults, Fault("a cost is NaN or -inf", ~(scaled_total(form) > -jnp.inf))]


def _forbidding(cost: Array, never: Array | float) -> Array:
    return jnp.where(cost >= never, jnp.inf, cost)


def scaled_total(cost: Form) -> Array:
    """A sum that cannot overflow. It finds NaN and both infinities at the speed of memory."""
    return lax.stop_gradient(cost).map(lambda c, *_: c * 2.0**-64).sum(1).sum()


def _points_form(points: Any, live_rows: Array, live_cols: Array) -> tuple[Blockwise, Faults]:
    x, y = (
        jnp.where(live[:, None], cloud, lax.stop_gradient(cloud)[lax.argmax(live, 0, jnp.int32)])
        for cloud, live in ((points.x, live_rows), (points.y, live_cols))
    )
    broken = tuple((~jnp.isfinite(4 * cloud.ravel() ** 2)).astype(x.dtype) for cloud in (x, y))
    wrong = jnp.all(sums(broken, live_rows.astype(x.dtype), live_cols.astype(x.dtype)) > 0)
    faults = [Fault("a point is NaN, infinite or too large to square", wrong)]
    return Blockwise(x, y, points.metric, points.constants), faults


def _edges_form(edges: Any, live_rows: Array, live_cols: Array) -> tuple[Sparse, Faults]:
    n, m = edges.shape
    listed = edges.rows != -1
    inside = (edges.rows >= 0) & (edges.rows < n) & (edges.cols >= 0) & (edges.cols < m)
    rows, cols = jnp.where(inside, edges.rows, 0), jnp.where(inside, edges.cols, 0)
    live = inside & live_rows[rows] & live_cols[cols]

    def naming_first(message: str, found: Array) -> Fault:
        first = lax.argmax(found, 0, jnp.int32)
        return Fault(message, found.any(), (edges.rows[first], edges.cols[first]))

    faults = [
        naming_first(OUTSIDE, listed & ~inside),
        naming_first("the edge ({}, {}) is listed twice", is_repeat(rows, cols, live)),
    ]
    return Sparse(rows, cols, jnp.where(live, edges.values, jnp.inf), edges.shape), faults


def may_forbid(cost: Checked) -> bool:
    """Whether some pairs can be forbidden, so that the problem can be infeasible."""
    return not (isinstance(cost, Points) and is_builtin(cost.metric))


def negated(cost: Checked) -> Checked:
    """Minus the cost."""
    if isinstance(cost, Points):
        return Points(cost.x, cost.y, lambda x, y: -cost.metric(x, y, *cost.constants))
    return revalued(cost, jnp.negative)


def revalued(cost: Any, function: Callable[[Any], Any]) -> Any:
    """An array or `Edges`, with `function` applied to its values."""
    if isinstance(cost, Edges):
        return dataclasses.replace(cost, values=function(cost.values))
    return function(cost)
