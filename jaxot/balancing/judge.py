"""Whether scalings balance a matrix, decided from the matrix and the scalings alone."""

import jax.numpy as jnp
from jax import Array, lax

from jaxot.costs.forms import Stored
from jaxot.engine.options import LOOSEST_TOL

# How far apart the logarithms at a light entry's ends can be while it still carries mass.
_LONGEST_LINK = 40


def judge_scaling(
    cost: Stored,
    a: Array,
    b: Array,
    logs: tuple[Array, Array],
    tol: Array,
    may_loosen: bool,
) -> tuple[Array, Array]:
    """The error of the log-scalings as they are returned, and the tolerance that applies."""
    cost, a, b, logs = lax.stop_gradient((cost, a, b, logs))
    scaled = cost.map(lambda c, row, col: jnp.exp(row + col - c), *logs)
    error = jnp.abs(scaled.sum(1) - a).sum() + jnp.abs(scaled.sum(0) - b).sum()
    if not may_loosen:
        return error, tol
    size = jnp.sum(a * (4 + jnp.abs(logs[0]))) + jnp.sum(b * (4 + jnp.abs(logs[1])))
    # A logarithm is explained by a chain of entries that carry mass, and by no placeholder.
    carried = cost.map(lambda c, row, col: jnp.exp(row + col - c) * _finite_size(c), *logs)
    lines = jnp.sum(a > 0, dtype=a.dtype) + jnp.sum(b > 0, dtype=a.dtype)
    explained = lines * (carried.sum(1).sum() + _LONGEST_LINK * a.sum())
    rounding = 2 * jnp.finfo(a.dtype).eps * jnp.nan_to_num(jnp.minimum(size, explained))
    return error, jnp.clip(rounding, tol, jnp.maximum(LOOSEST_TOL * a.sum(), tol))


def _finite_size(cost: Array) -> Array:
    return jnp.where(cost < jnp.inf, jnp.abs(cost), 0)
