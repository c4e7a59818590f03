"""The lean route, for small and lopsided matrices: one round of paths from the fewer lines.

From a potential of 0 the other side never has to move, so the whole route fits one kernel.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxot.core.arrays import lowest, put, take
from jaxot.core.numerics import indices
from jaxot.core.pairs import first_kept
from jaxot.core.trees import pytree, select
from jaxot.costs.forms import Dense
from jaxot.matching.augment import augment
from jaxot.matching.problem import Matching, MatchingProblem
from jaxot.spatial.search import cheapest


@pytree
class _InOneKernel(Dense):
    """A matrix whose minima call no library, however many its entries."""

    def min(self, axis: int) -> Array:
        return lowest(self.values, axis)


def with_fewer_rows(
    problem: MatchingProblem,
) -> tuple[MatchingProblem, Callable[[Matching], Matching]]:
    """The problem turned so that columns are left out at no price, and a matching's way back."""
    n, m = problem.cost.shape
    if n > m:
        turned, restore = with_fewer_rows(problem.T)
        return turned, lambda found: restore(found).T
    values = problem.cost.todense()
    lean = dataclasses.replace(problem, cost=_InOneKernel(values), col_price=None)
    if not problem.padded or problem.col_price is None:
        return lean, lambda found: found

    # Masks may leave the columns fewer, which their price shows. They then fit the rows' place.
    live_rows, live_cols = problem.live_rows, problem.live_cols
    turns = (problem.row_price == 0) & (problem.col_price != 0)
    kept, filled = (indices(n), live_cols) if n == m else first_kept(live_cols, n)
    place = indices(n) if n == m else jnp.cumsum(live_cols, dtype=jnp.int32) - 1

    def widened(array: Array, fill: float) -> Array:
        return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, m - n)], constant_values=fill)

    def back(found: Matching) -> Matching:
        cols = jnp.where(found.rows[:n] < 0, -1, take(kept, found.rows[:n].clip(0)))
        rows, g = (take(side, place.clip(0, n - 1)) for side in (found.cols, found.f))
        rows, g = jnp.where(live_cols, rows, -1), jnp.where(live_cols, g, -jnp.inf)
        return select(turns, found._replace(cols=cols, rows=rows, f=found.g[:n], g=g), found)

    transposed = widened(values.T if n == m else take(values.T, kept), jnp.inf)
    turned = dataclasses.replace(
        lean,
        cost=_InOneKernel(transposed),
        live_rows=filled,
        live_cols=widened(live_rows, False),
        row_price=problem.col_price,
    )
    return select(turns, turned, lean), back


def augment_once(problem: MatchingProblem, start: Matching, max_steps: Array) -> Matching:
    """Grant each row's choice to the first that wants it, find paths for the rest, and price."""
    (n, m), cost, price = problem.cost.shape, problem.cost, problem.row_price
    choice, least = cheapest(cost, start.g)
    wants = problem.live_rows & (least < price)
    first = put(jnp.full(m, n, jnp.int32), jnp.where(wants, choice, m), indices(n), "min")
    cols = jnp.where(take(first, choice) == indices(n), choice, -1)
    f = jnp.where(wants, least, price)  # Rows at their price do not wait.
    granted = start._replace(cols=cols, rows=jnp.where(first < n, first, -1), f=f)
    ceiling = jnp.full_like(least, price)
    found = augment(cost, granted, ceiling, ceiling, jnp.zeros_like(price), max_steps)
    return problem.priced(found, cost.c_transform(found.g, axis=1))
