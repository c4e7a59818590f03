"""Pairs drawn from a plan of any form, in memory that is linear in the plan's."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import take
from jaxot.core.numerics import count_below, in_blocks, indices
from jaxot.costs.forms import Dense, Sparse

_ENTRIES = 2**20  # Of the columns that are computed at once: 4 MB in float32.


def drawn(plan: Any, key: Array, count: int) -> tuple[Array, Array]:
    """Rows and columns of `count` pairs, each with a chance in proportion to its mass."""
    is_listed = isinstance(plan, Sparse)
    masses = plan.values if is_listed else plan.sum(0)
    first, second = jax.random.uniform(key, (2, count), masses.dtype)
    cols = _found(masses[:, None], jnp.zeros(count, jnp.int32), first)
    if is_listed:
        return take(plan.rows, cols), take(plan.cols, cols)
    if isinstance(plan, Dense):
        return _found(plan.values, cols, second), cols
    width = max(1, min(count, _ENTRIES // plan.shape[0]))
    blocks = in_blocks(cols, width), in_blocks(second, width)
    rows = lax.map(
        lambda block: _found(plan.columns_at(block[0]), indices(width), block[1]), blocks
    )
    return rows.ravel()[:count], cols


def _found(masses: Array, cols: Array, shares: Array) -> Array:
    """The rows at these shares of the mass of these columns. None is without mass."""
    ends = lax.cummax(jnp.where(masses > 0, jnp.cumsum(masses, 0), 0))
    totals = ends[-1, cols]
    goals = jnp.minimum(shares * totals, jnp.nextafter(totals, 0))
    rows = count_below(lambda rows: ends[rows, cols] <= goals, len(ends), len(cols))
    return jnp.minimum(rows, len(ends) - 1)
