"""An assignment problem, a matching with its potentials, and what that matching pays."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxot.core.arrays import highest
from jaxot.core.numerics import indices
from jaxot.core.trees import pytree, static
from jaxot.costs.forms import Form, Sparse


class Matching(NamedTuple):
    """Tight pairs under feasible potentials. -1 is no partner; padding has the potential -inf."""

    cols: Array
    rows: Array
    f: Array
    g: Array
    steps: Array
    stuck: Array  # Whether some line could neither be matched nor left out.

    @property
    def T(self) -> "Matching":
        return Matching(self.rows, self.cols, self.g, self.f, self.steps, self.stuck)

    def is_spent(self, max_steps: Array) -> Array:
        """Whether no further attempt can help."""
        return self.stuck | (self.steps >= max_steps)

    def waiting(self, price: Array) -> Array:
        """The rows that are unmatched without having paid for it."""
        return (self.cols < 0) & (self.f < price) & (self.f > -jnp.inf)


@pytree
class MatchingProblem:
    """Who takes part, and the price of leaving a row or a column unmatched.

    The side with more live lines has the price 0. Where every line must be matched, both are +inf.
    """

    cost: Form
    live_rows: Array
    live_cols: Array
    row_price: Array
    col_price: Any
    """An array, or None where no column can have to pay, which compiles less."""
    whole: Array | bool = False
    """Whether the costs are whole numbers. The potentials then are too, so that nothing rounds."""
    padded: bool = static(default=True)
    fixed_costs: bool = static(default=False)
    """Distances keep their form, which the pruned search needs. Only a limit is their gate."""

    @property
    def T(self) -> "MatchingProblem":
        prices = self.row_price, self.col_price
        row_price, col_price = prices if self.col_price is None else prices[::-1]
        sides = self.live_cols, self.live_rows, row_price, col_price
        return MatchingProblem(self.cost.T, *sides, self.whole, self.padded, self.fixed_costs)

    @property
    def counts(self) -> tuple[Any, Any]:
        """Of the live rows and columns. They choose the route, at compile time if not `padded`."""
        return (self.live_rows.sum(), self.live_cols.sum()) if self.padded else self.cost.shape

    def capped(self, g: Array) -> Array:
        return g if self.col_price is None else jnp.minimum(g, self.col_price)

    def unmatched(self, g: Array, steps: Array) -> Matching:
        """The empty matching at the column potential `g`."""
        g = jnp.where(self.live_cols, self.capped(jnp.where(self.whole, jnp.round(g), g)), -jnp.inf)
        f = jnp.where(self.live_rows, jnp.zeros((), g.dtype), -jnp.inf)
        cols, rows = (jnp.full(size, -1, jnp.int32) for size in self.cost.shape)
        return Matching(cols, rows, f, g, steps, jnp.array(False))

    def priced(self, matching: Matching, least: Array) -> Matching:
        """The matching with the highest feasible row potential, given each row's `least` offer."""
        f = jnp.where(self.live_rows, jnp.minimum(least, self.row_price), -jnp.inf)
        stuck = matching.stuck | (highest(f) == jnp.inf)
        return matching._replace(f=jnp.where(f == jnp.inf, 0, f), stuck=stuck)

    def paid(self, cols: Array) -> Array:
        """What each row pays for its column, or 0."""
        cost = self.cost
        if isinstance(cost, Sparse):
            used = (cols[cost.rows] == cost.cols) & (cost.values < jnp.inf)
            return cost.holding(jnp.where(used, cost.values, 0)).sum(1)
        return jnp.where(cols >= 0, cost.at(indices(len(cols)), jnp.maximum(cols, 0)), 0)

    def charges(self, matching: Matching) -> Array:
        """What each line pays, for its partner or for having none."""
        rows = jnp.where(matching.cols >= 0, self.paid(matching.cols), self.row_price)
        rows = jnp.where(self.live_rows, rows, 0)
        if self.col_price is None:
            return rows
        return jnp.append(rows, jnp.where(self.live_cols & (matching.rows < 0), self.col_price, 0))
