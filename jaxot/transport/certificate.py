"""Bounds on the least transport cost, from any nearly feasible plan and any column potential."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import sums, take
from jaxot.core.numerics import (
    ByType,
    count_below,
    indices,
    reciprocal,
    roundoff,
    running_sums,
    summable,
)
from jaxot.core.trees import select
from jaxot.costs.forms import Form, Sparse, Stored
from jaxot.engine.driver import Progress
from jaxot.engine.gauge import evening
from jaxot.spatial.search import least_reduced

# Errors of the marginals, as shares of the mass, that the rounding of weights and sums explains.
DUST = ByType(float32=2e-6, float64=2e-14)
# Errors that a plan may have where no pair is left to mend them on.
_MOST_LOST = ByType(float32=2e-6, float64=1e-11)
# The width, as a share of the carried costs, that suffices where those cancel to about 0.
_NARROWEST = ByType(float32=4e-6, float64=1e-12)
_CROWDED = 16  # Entries of a line whose sum rounds by less than a plan may lose.


class Primal(NamedTuple):
    """A plan and its cost."""

    plan: Stored
    value: Array
    carried: Array
    """The cost with every term counted as positive."""
    errors: tuple[Array, Array]
    """By how much each row and each column misses its weight."""

    @property
    def lost(self) -> Array:
        """The mass that has no place."""
        return sums(*self.errors).max()

    def doubt(self, dual: "Bound") -> Array:
        """About what it would cost to mend the errors."""
        return sums((self.errors[0] * jnp.abs(dual.f), self.errors[1] * jnp.abs(dual.g)))[0]


class Bound(NamedTuple):
    """Potentials with `f + g <= cost` on every pair, and the bound that they prove."""

    f: Array
    g: Array
    value: Array


class Found(NamedTuple):
    """A plan, potentials that are feasible on all pairs, and the way to them."""

    plan: Stored
    f: Array
    g: Array
    progress: Progress

    def evened(self, a: Array, b: Array) -> "Found":
        """With `<a, f> = <b, g>`. Both are lowered by their rounding, to stay feasible."""
        f, g = jnp.where(a > 0, self.f, 0), jnp.where(b > 0, self.g, 0)
        shift, eps = evening(f, g, a, b), roundoff(f)
        f, g = f - (shift + eps * jnp.abs(shift)), g + shift
        return self._replace(f=jnp.where(a > 0, f, 0), g=jnp.where(b > 0, g - eps * jnp.abs(g), 0))


def north_west_corner(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Rows, columns and masses of the plan that pairs `a` and `b` off in order, in n + m slots."""
    n, m, row_ends, col_ends = len(a), len(b), running_sums(a), running_sums(b)

    def ends_sooner(cols: Array) -> Array:
        high, low = (row - take(col, cols) for row, col in zip(row_ends, col_ends, strict=True))
        return high + low > 0

    last_slots = indices(n) + lax.cummax(count_below(ends_sooner, m, n))
    is_row = jnp.zeros(n + m, jnp.int32).at[last_slots].set(1)
    rows = jnp.cumsum(is_row, dtype=jnp.int32) - is_row
    cols = indices(n + m) - rows
    inside = (rows < n) & (cols < m)
    rows, cols = jnp.minimum(rows, n - 1), jnp.minimum(cols, m - 1)
    high, low = (
        jnp.diff(jnp.pad(jnp.where(is_row, take(row, rows), take(col, cols)), (1, 0)))
        for row, col in zip(row_ends, col_ends, strict=True)
    )
    inside &= (take(a, rows) > 0) & (take(b, cols) > 0)
    return rows, cols, jnp.where(inside, jnp.maximum(high + low, 0), 0)


def trimmed(plan: Stored, a: Array, b: Array) -> tuple[Stored, Array, Array]:
    """Scale down the lines that sum to too much. Also returns what each line then lacks."""
    plan = plan.map(lambda mass, u, _: mass * u, jnp.minimum(a * reciprocal(plan.sum(1)), 1))
    plan = plan.map(lambda mass, _, v: mass * v, None, jnp.minimum(b * reciprocal(plan.sum(0)), 1))
    return plan, jnp.maximum(a - plan.sum(1), 0), jnp.maximum(b - plan.sum(0), 0)


def _paid(plan: Stored, cost: Form) -> Array:
    """The terms of `<plan, cost>`. A sparse cost must list the plan's pairs."""
    if isinstance(cost, Sparse):
        costs = cost.values
    else:
        costs = cost.at(plan.rows, plan.cols) if isinstance(plan, Sparse) else cost.todense()
    return plan.values * jnp.where(plan.values > 0, costs, 0)


def inner(plan: Stored, cost: Form) -> Array:
    """`<plan, cost>`."""
    return _paid(plan, cost).sum()


def value_of(cost: Form, plan: Stored, f: Array, g: Array, a: Array, b: Array) -> Array:
    """The cost of an optimal plan, whose derivative in the weights is the potentials."""
    changes = (weights - lax.stop_gradient(weights) for weights in (a, b))
    return inner(plan, cost) + sums(tuple(map(jnp.multiply, (f, g), changes)))[0]


def measured(cost: Form, plan: Stored, a: Array, b: Array) -> Primal:
    """What a plan costs, and how far it is from the marginals."""
    paid = _paid(plan, cost)
    errors = jnp.abs(a - _line_sums(plan, 1)), jnp.abs(b - _line_sums(plan, 0))
    return Primal(plan, paid.sum(), jnp.abs(paid).sum(), errors)


def _line_sums(plan: Stored, axis: int) -> Array:
    """Listed entries are added in turn, which rounds badly where a few lines have them all."""
    if not isinstance(plan, Sparse) or plan.shape[axis] <= _CROWDED * plan.shape[1 - axis]:
        return plan.sum(axis)
    rest = plan.values - (whole := summable(plan.values))
    parts = whole, summable(rest), rest - summable(rest)
    return sum(plan.holding(part).sum(axis) for part in parts[::-1])  # type: ignore[return-value]


def rounded(cost: Form, plan: Stored, a: Array, b: Array, dual: Bound) -> Primal:
    """Make a plan feasible: trim it, and pair off what is then lacking wherever that is allowed.

    Mere rounding is not sent over pairs that cost far more than the potentials say it should.
    """
    plan, lacking_a, lacking_b = trimmed(plan, a, b)
    if isinstance(cost, Sparse):
        return measured(cost, plan, a, b)
    rows, cols, masses = north_west_corner(lacking_a, lacking_b)
    is_dust = sums(lacking_a, lacking_b).max() <= DUST.of(a.dtype) * a.sum()
    fair = 2 * (jnp.maximum(dual.f[rows], 0) + jnp.maximum(dual.g[cols], 0))
    masses = jnp.where(cost.at(rows, cols) < jnp.where(is_dust, fair, jnp.inf), masses, 0)
    return measured(cost, plan.extended(rows, cols, masses), a, b)


def proven(f: Array, g: Array, a: Array, b: Array) -> Bound:
    """The bound of potentials that are feasible up to their own rounding."""
    terms, eps = jnp.concatenate([a * f, b * g]), roundoff(a)
    size, whole = jnp.abs(terms).sum(), summable(terms)  # Rounding must not grow with their number.
    exact, rest = sums(whole, terms - whole)
    return Bound(f, g, exact + (rest - 3 * eps * size))


def bound(cost: Form, g: Array, a: Array, b: Array) -> Bound:
    """The best bound that the column potential `g` gives."""
    f = least_reduced(cost, jnp.where(b > 0, g, -jnp.inf))
    return proven(jnp.where((a > 0) & (f < jnp.inf), f, 0), jnp.where(b > 0, g, 0), a, b)


@dataclasses.dataclass(frozen=True)
class Goal:
    """When a plan between the weights `a` and `b` is near enough to a bound: within `gap`."""

    gap: Array
    a: Array
    b: Array

    def width(self, primal: Primal) -> Array:
        narrowest = _NARROWEST.of(self.a.dtype) * primal.carried
        return jnp.maximum(self.gap * jnp.abs(primal.value), narrowest)

    @property
    def most_lost(self) -> float:
        """The share of the mass that a feasible plan may leave without a place."""
        return _MOST_LOST.of(self.a.dtype)

    def is_feasible(self, primal: Primal) -> Array:
        return primal.lost <= self.most_lost * self.a.sum()

    def is_met(self, primal: Primal, dual: Bound) -> Array:
        close = primal.value + primal.doubt(dual) - dual.value <= self.width(primal)
        close &= dual.value - primal.value <= self.width(primal)
        return close & self.is_feasible(primal) & jnp.isfinite(primal.value)

    def judge(self, cost: Form, plan: Stored, f: Array, g: Array) -> tuple[Primal, Bound, Array]:
        """The plan's cost, the bound of potentials that are feasible, and whether the two meet."""
        primal, dual = measured(cost, plan, self.a, self.b), proven(f, g, self.a, self.b)
        return primal, dual, self.is_met(primal, dual) & (plan.values.min() >= 0)

    def better(self, old: Primal, new: Primal, dual: Bound) -> Primal:
        """The cheaper of two feasible plans, else the one that is nearer to feasible."""
        cheaper = new.value + 2 * new.doubt(dual) < old.value + 2 * old.doubt(dual)
        wins = jnp.where(
            self.is_feasible(old), self.is_feasible(new) & cheaper, ~(new.lost > old.lost)
        )
        return select(wins & jnp.isfinite(new.value + new.lost), new, old)


def no_plan(like: Stored, a: Array, b: Array) -> Primal:
    """A plan that any other beats."""
    far = jnp.full((), jnp.inf, a.dtype)
    return Primal(like.map(lambda mass, *_: jnp.zeros_like(mass)), far, far, (a, b))


def higher(old: Bound, new: Bound) -> Bound:
    """The better of two lower bounds."""
    return select(new.value > old.value, new, old)
