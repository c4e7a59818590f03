"""Optimal matchings: the central path, the paper's early termination, then augmenting paths."""

import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.kernel import Problem
from jaxot.balancing.marginals import Capped, Marginal
from jaxot.costs.forms import Blockwise, Dense, Form
from jaxot.costs.inputs import NEVER, stored
from jaxot.costs.spread import spread_and_offsets
from jaxot.transport.augment import Matching
from jaxot.transport.multiscale import is_large, sharpened, sort_points, unsorted
from jaxot.transport.pricing import Market, complete, matched_costs

_SMALLEST_PATH = 48
_WIDEST_PATH = 8
_PATH_STEPS = 600
_DENSE_SHARPNESS = 0.45
_SPARSE_SHARPNESS = 0.6
_DENSE_ARRAY = 2**23
_TIES = 1e-6


def optimal_matching(market: Market, max_steps: Array, g: Array | None = None) -> Matching:
    """Solve a market, from the column potential `g` if one is known. It has no derivative."""
    market, g = lax.stop_gradient((market, g))
    if not (isinstance(market.cost, Blockwise) and is_large(market.cost)):
        return _solve(market._replace(cost=stored(market.cost)), max_steps, g)
    cost, row_order, col_order = sort_points(market.cost)
    ordered = Market(cost, market.live_rows[row_order], market.live_cols[col_order], *market[3:])
    found = _solve(ordered, max_steps, None if g is None else g[col_order])

    def restored(side: Matching, order: Array, other: Array) -> tuple[Array, Array]:
        partners = jnp.where(side.cols < 0, -1, other[side.cols])
        return unsorted(partners, order), unsorted(side.f, order)

    cols, f = restored(found, row_order, col_order)
    owner, g = restored(found.T, col_order, row_order)
    return Matching(cols, owner, f, g, found.steps, found.stuck)


def _solve(market: Market, max_steps: Array, g: Array | None) -> Matching:
    cost = market.cost
    n, m = cost.shape
    sparse = is_large(cost) and not (isinstance(cost, Dense) and n * m <= _DENSE_ARRAY)
    problem, steps = _entropic(market), jnp.int32(0)
    if g is None and min(n, m) >= max(_SMALLEST_PATH, max(n, m) / _WIDEST_PATH):
        goal = _SPARSE_SHARPNESS if sparse else _DENSE_SHARPNESS
        progress, path = sharpened(problem, goal, jnp.minimum(max_steps, _PATH_STEPS), sparse)
        assert path.first is not None
        g, steps, epsilon = progress.dual.potentials(path.first)[1], progress.steps, path.first
    else:
        epsilon = _TIES * spread_and_offsets(cost, problem.rows.weights, problem.cols.weights)[0]

    def finish(g: Array, steps: Array) -> Matching:
        return complete(market, market.unmatched(g, steps), max_steps, epsilon if sparse else None)

    if g is None:
        return finish(jnp.zeros(m, cost.dtype), steps)
    warm = jnp.where(jnp.isfinite(g), g, 0).astype(cost.dtype)

    def attempt(state: tuple[Array, Matching]) -> tuple[Array, Matching]:
        return state[0] + 1, finish(jnp.where(state[0] == 0, warm, 0), state[1].steps)

    def again(state: tuple[Array, Matching]) -> Array:
        count, found = state
        cold = (count == 1) & _drowned(market, found, warm) & (found.steps < max_steps)
        return (count == 0) | cold

    return lax.while_loop(again, attempt, (jnp.int32(0), market.unmatched(warm, steps)))[1]


def _entropic(market: Market) -> Problem:
    """The market's relaxation, whose path ends at epsilon 0."""
    cost: Form = market.cost
    # On a small matrix, augmenting paths mend what float32 misses sooner than float64 avoids it.
    dtype = jnp.float32 if isinstance(cost, Dense) and not is_large(cost) else cost.dtype
    if not isinstance(cost, Blockwise):
        cost = cost.map(lambda c, *_: jnp.where(c < NEVER, c, jnp.inf).astype(dtype))
    a, b = market.live_rows.astype(dtype), market.live_cols.astype(dtype)
    rows, cols = Marginal(a), Marginal(b)
    if market.col_price is not None:
        rows, cols = (
            Capped(a, market.row_price.astype(dtype)),
            Capped(b, market.col_price.astype(dtype)),
        )
    return Problem(cost, rows, cols, jnp.zeros((), dtype))


def _drowned(market: Market, found: Matching, start: Array) -> Array:
    """Whether the potentials dwarf the matched costs, so that rounding may have picked the pairs.

    Huge costs that are never used do this to a warm start. A cold one is safe from it.
    """
    final = jnp.sum(jnp.abs(found.f) + jnp.abs(found.g[found.cols]), where=found.cols >= 0)
    potentials = jnp.maximum(final, jnp.sum(jnp.abs(start), where=market.live_cols))
    costs = jnp.abs(matched_costs(market.cost, found.cols)).sum()
    return ~found.stuck & (potentials * jnp.finfo(costs.dtype).eps ** (1 / 3) > costs)
