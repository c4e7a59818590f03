"""Exact partial transport as a whole one: a last row and a last column take what stays behind."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxot.core.numerics import indices
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Dense, Form, Sparse, Stored
from jaxot.costs.metrics import Metric


def with_reservoirs(cost: Any, a: Array, b: Array, mass: Array) -> tuple[Form, Array, Array]:
    """Every line reaches the reservoir across at no cost, and the two do not reach each other."""
    (n, m), spare_a, spare_b = cost.shape, a.sum() - mass, b.sum() - mass
    weights = jnp.append(a, jnp.maximum(spare_b, 0)), jnp.append(b, jnp.maximum(spare_a, 0))
    if isinstance(cost, Sparse):
        rows = jnp.concatenate([indices(n), jnp.full(m, n, jnp.int32)])
        cols = jnp.concatenate([jnp.full(n, m, jnp.int32), indices(m)])
        cost = cost.extended(rows, cols, jnp.zeros(n + m, cost.dtype))
        cost = dataclasses.replace(cost, shape=(n + 1, m + 1))
    elif cost.is_storable:
        cost = Dense(jnp.pad(cost.todense(), (0, 1)).at[n, m].set(jnp.inf))
    else:
        x, y = (jnp.pad(p, (0, 1)).at[-1].set(jnp.append(p[0], 1)) for p in (cost.x, cost.y))
        return Blockwise(x, y, _Flagged(cost.metric), cost.constants), *weights
    return cost.map(lambda c, u, v: jnp.where((u > 0) & (v > 0), c, jnp.inf), *weights), *weights


def without_reservoirs(plan: Any) -> Stored:
    n, m = plan.shape[0] - 1, plan.shape[1] - 1
    if isinstance(plan, Dense):
        return Dense(plan.values[:n, :m])
    masses = jnp.where((plan.rows < n) & (plan.cols < m), plan.values, 0)
    return Sparse(jnp.minimum(plan.rows, n - 1), jnp.minimum(plan.cols, m - 1), masses, (n, m))


@dataclasses.dataclass(frozen=True)
class _Flagged:
    """A metric between points whose last coordinate is 1 for a reservoir."""

    metric: Metric

    def __call__(self, x: Array, y: Array, *constants: Array) -> Array:
        cost, reservoirs = self.metric(x[:-1], y[:-1], *constants), x[-1] + y[-1]
        return jnp.where(reservoirs == 0, cost, jnp.where(reservoirs == 1, 0, jnp.inf))
