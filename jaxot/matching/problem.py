"""An assignment problem, a matching with its potentials, and what that matching pays."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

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
    """An array, or None where both prices are known to be infinite, which compiles less."""
    whole: Array | bool = False
    """Whether the costs are whole numbers. The potentials then are too, so that nothing rounds."""
    padded: bool = static(default=True)

    @property
    def T(self) -> "MatchingProblem":
        sides = self.live_cols, self.live_rows, self.col_price, self.row_price
        return MatchingProblem(self.cost.T, *sides, self.whole, self.padded)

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
