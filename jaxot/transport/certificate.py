"""Bounds on the least transport cost, from any nearly feasible plan and any column potential."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.driver import select
from jaxot.balancing.linear import reciprocal
from jaxot.costs.forms import Dense, Form, Sparse
from jaxot.costs.search import least_reduced


class Primal(NamedTuple):
    """A feasible plan and its cost. `lost` is mass for which no allowed pair was found."""

    plan: Dense | Sparse
    value: Array
    lost: Array


class Bound(NamedTuple):
    """Potentials with `f + g <= cost` on every pair, and the lower bound that they prove."""

    f: Array
    g: Array
    value: Array


def north_west_corner(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Rows, columns and masses of the plan that pairs `a` and `b` off in order, in n + m slots."""
    n, m = len(a), len(b)
    ends = jnp.concatenate([jnp.cumsum(a), jnp.cumsum(b)])
    ends, is_row = lax.sort_key_val(ends, (jnp.arange(n + m) < n).astype(jnp.int32))
    rows = jnp.cumsum(is_row, dtype=jnp.int32) - is_row
    cols = jnp.arange(n + m, dtype=jnp.int32) - rows
    inside = (rows < n) & (cols < m)
    rows, cols = jnp.minimum(rows, n - 1), jnp.minimum(cols, m - 1)
    masses = jnp.diff(ends, prepend=jnp.zeros_like(ends[:1]))
    return rows, cols, jnp.where(inside & (a[rows] > 0) & (b[cols] > 0), masses, 0)


def trimmed(plan: Dense | Sparse, a: Array, b: Array) -> tuple[Dense | Sparse, Array, Array]:
    """Scale down the lines that sum to too much. Also returns what each line then lacks."""
    plan = plan.map(lambda mass, u, _: mass * u, jnp.minimum(a * reciprocal(plan.sum(1)), 1))
    plan = plan.map(lambda mass, _, v: mass * v, None, jnp.minimum(b * reciprocal(plan.sum(0)), 1))
    return plan, jnp.maximum(a - plan.sum(1), 0), jnp.maximum(b - plan.sum(0), 0)


def inner(plan: Dense | Sparse, cost: Form) -> Array:
    """`<plan, cost>`. A sparse cost must list the plan's pairs."""
    if isinstance(cost, Sparse):
        costs = cost.values
    else:
        costs = cost.todense() if isinstance(plan, Dense) else cost.at(plan.rows, plan.cols)
    return jnp.sum(plan.values * jnp.where(plan.values > 0, costs, 0))


def rounded(cost: Form, plan: Dense | Sparse, a: Array, b: Array) -> Primal:
    """Make a plan feasible: trim it, and pair off what is then lacking wherever that is allowed."""
    plan, lacking_a, lacking_b = trimmed(plan, a, b)
    if isinstance(cost, Sparse):
        return Primal(plan, inner(plan, cost), lacking_a.sum())
    rows, cols, masses = north_west_corner(lacking_a, lacking_b)
    allowed = cost.at(rows, cols) < jnp.inf
    lost, masses = jnp.where(allowed, 0, masses).sum(), jnp.where(allowed, masses, 0)
    if isinstance(plan, Dense):
        plan = Dense(plan.values.at[rows, cols].add(masses))
    else:
        plan = plan.extended(rows, cols, masses)
    return Primal(plan, inner(plan, cost), lost)


def bound(cost: Form, g: Array, a: Array, b: Array) -> Bound:
    """The best bound that the column potential `g` gives."""
    f = least_reduced(cost, jnp.where(b > 0, g, -jnp.inf))
    f, g = jnp.where((a > 0) & (f < jnp.inf), f, 0), jnp.where(b > 0, g, 0)
    return Bound(f, g, jnp.sum(a * f) + jnp.sum(b * g))


@dataclasses.dataclass(frozen=True)
class Goal:
    """When two bounds are close enough: within `gap`, relative, or `floor`."""

    gap: Array
    floor: Array
    mass: Array

    def width(self, value: Array) -> Array:
        return jnp.maximum(self.gap * jnp.abs(value), self.floor)

    def most_lost(self) -> Array:
        return self.mass * (1e-11 if self.mass.dtype == jnp.float64 else 2e-6)

    def is_met(self, primal: Primal, dual: Bound) -> Array:
        # Mass that is lost could cost up to the range of the potentials to place.
        doubt = primal.lost * (jnp.ptp(dual.f) + jnp.ptp(dual.g))
        close = primal.value + doubt - dual.value <= self.width(primal.value)
        return close & (primal.lost <= self.most_lost()) & jnp.isfinite(primal.value)

    def better(self, old: Primal, new: Primal) -> Primal:
        """The cheaper of two feasible plans, else the one that is nearer to feasible."""
        cheaper = (new.value < old.value) & (new.lost <= old.lost)
        fuller = (old.lost > 0) & (new.lost <= jnp.maximum(old.lost, self.most_lost()))
        return select((cheaper | fuller) & jnp.isfinite(new.value), new, old)


def higher(old: Bound, new: Bound) -> Bound:
    """The better of two lower bounds."""
    return select(new.value > old.value, new, old)
