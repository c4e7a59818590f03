"""Whether scalings balance a matrix, decided from the matrix and the scalings alone."""

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import sums
from jaxot.core.numerics import roundoff
from jaxot.core.xla import when
from jaxot.costs.forms import Stored
from jaxot.engine.options import LOOSEST_TOL

_LONGEST_LINK = 40  # How far apart the logs at an entry's ends can be: past float64's digits.


def judge_scaling(
    cost: Stored,
    a: Array,
    b: Array,
    logs: tuple[Array, Array],
    tol: Array,
    may_loosen: Array | bool,
) -> tuple[Array, Array]:
    """The error of the log-scalings as they are returned, and the tolerance that applies."""
    cost, a, b, logs = lax.stop_gradient((cost, a, b, logs))
    scaled = cost.map(lambda c, row, col: jnp.exp(row + col - c), *logs)
    errors = jnp.abs(scaled.sum(1) - a), jnp.abs(scaled.sum(0) - b)
    error, size = sums(errors, (a * (4 + jnp.abs(logs[0])), b * (4 + jnp.abs(logs[1]))))
    return error, when(may_loosen, lambda: _loosened(cost, a, b, logs, tol, size), tol)


def _loosened(
    cost: Stored, a: Array, b: Array, logs: tuple[Array, Array], tol: Array, size: Array
) -> Array:
    """`tol`, or the rounding of logarithms of this `size`."""
    # A logarithm is explained by a chain of entries that carry mass, and by no placeholder.
    carried = cost.map(lambda c, row, col: jnp.exp(row + col - c) * _finite_size(c), *logs)
    lines = jnp.sum(a > 0, dtype=a.dtype) + jnp.sum(b > 0, dtype=a.dtype)
    explained = lines * (carried.sum(1).sum() + _LONGEST_LINK * a.sum())
    rounding = 2 * roundoff(a) * jnp.nan_to_num(jnp.minimum(size, explained))
    return jnp.clip(rounding, tol, jnp.maximum(LOOSEST_TOL * a.sum(), tol))


def _finite_size(cost: Array) -> Array:
    return jnp.where(cost < jnp.inf, jnp.abs(cost), 0)
