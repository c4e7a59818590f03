"""Optimal matchings: the central path, the paper's early termination, then augmenting paths."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.kernel import Problem
from jaxot.balancing.marginals import Capped, Marginal
from jaxot.costs.forms import Blockwise, Dense, Form, Sparse, c_transform
from jaxot.costs.inputs import NEVER, stored
from jaxot.costs.search import best
from jaxot.transport.augment import Matching, augment
from jaxot.transport.frontiers import Complete, Listed
from jaxot.transport.multiscale import is_large, sharpened, sort_points

_SMALLEST_PATH = 48
_WIDEST_PATH = 8
_PATH_STEPS = 400
_SHARPNESS = 0.6
_LISTED = 12
_LIST_ROUNDS = 30
_STORED_ARRAY = 2**23


class Market(NamedTuple):
    """An assignment problem: who takes part, and what leaving a row or a column out costs."""

    cost: Form
    live_rows: Array
    live_cols: Array
    row_price: Array
    col_price: Array | None
    """None where both prices are known to be infinite."""

    @property
    def T(self) -> "Market":
        assert self.col_price is not None
        return Market(self.cost.T, self.live_cols, self.live_rows, self.col_price, self.row_price)


def optimal_matching(
    market: Market, max_steps: Array, whole: Array | bool = False, g: Array | None = None
) -> Matching:
    """Solve a market, from the column potential `g` if one is known. It has no derivative.

    Where the costs are `whole` numbers the potentials are too, so that no step rounds.
    """
    market, g = lax.stop_gradient((market, g))
    cost = market.cost
    if not (isinstance(cost, Blockwise) and is_large(cost)):
        return _solve(market._replace(cost=stored(cost)), max_steps, whole, g)
    cost, row_order, col_order = sort_points(cost)
    ordered = Market(cost, market.live_rows[row_order], market.live_cols[col_order], *market[3:])
    found = _solve(ordered, max_steps, whole, None if g is None else g[col_order])

    def restored(side: Matching, order: Array, other: Array) -> tuple[Array, Array]:
        partners = jnp.where(side.cols < 0, -1, other[side.cols])
        return partners.at[order].set(partners), side.f.at[order].set(side.f)

    (cols, f), (owner, g) = (
        restored(found, row_order, col_order),
        restored(found.T, col_order, row_order),
    )
    return Matching(cols, owner, f, g, found.steps, found.stuck)


def matched_costs(cost: Form, cols: Array) -> Array:
    """What each row pays for its column, or 0."""
    if isinstance(cost, Sparse):
        index = jnp.arange(cost.shape[1], dtype=jnp.int32)
        paid = cost.map(lambda c, col, j: jnp.where((col == j) & (c < jnp.inf), c, 0), cols, index)
        return paid.sum(1)
    rows = jnp.arange(len(cols), dtype=jnp.int32)
    return jnp.where(cols >= 0, cost.at(rows, jnp.maximum(cols, 0)), 0)


def _solve(market: Market, max_steps: Array, whole: Array | bool, g: Array | None) -> Matching:
    cost = market.cost
    n, m = cost.shape
    sparse = is_large(cost) and not (isinstance(cost, Dense) and n * m <= _STORED_ARRAY)
    zeros, steps = jnp.zeros(m, cost.dtype), jnp.int32(0)
    if g is None and min(n, m) >= max(_SMALLEST_PATH, max(n, m) / _WIDEST_PATH):
        g, steps = _path_potential(market, jnp.minimum(max_steps, _PATH_STEPS), sparse)
    if g is None:
        return _finish(market, zeros, steps, max_steps, sparse)

    def attempt(state: tuple[Array, Matching]) -> tuple[Array, Matching]:
        count, before = state
        return count + 1, _finish(
            market, jnp.where(count == 0, warm, 0), before.steps, max_steps, sparse
        )

    def again(state: tuple[Array, Matching]) -> Array:
        count, found = state
        return (count == 0) | (
            (count == 1) & _drowned(market, found, warm) & (found.steps < max_steps)
        )

    warm = jnp.where(jnp.isfinite(g), jnp.where(whole, jnp.round(g), g), 0)
    nothing = _unmatched(market, zeros, steps)
    return lax.while_loop(again, attempt, (jnp.int32(0), nothing))[1]


def _drowned(market: Market, found: Matching, start: Array) -> Array:
    """Whether the potentials dwarf the matched costs, so that rounding may have picked the pairs.

    Huge costs that are never used do this to a warm start. A cold one is safe from it.
    """
    matched = found.cols >= 0
    potentials = jnp.sum(jnp.abs(found.f) + jnp.abs(found.g[found.cols]), where=matched)
    potentials = jnp.maximum(potentials, jnp.sum(jnp.abs(start), where=market.live_cols))
    costs = jnp.abs(matched_costs(market.cost, found.cols)).sum()
    return ~found.stuck & (potentials * jnp.finfo(costs.dtype).eps ** (1 / 3) > costs)


def _path_potential(market: Market, max_steps: Array, sparse: bool) -> tuple[Array, Array]:
    cost = market.cost
    if not isinstance(cost, Blockwise):
        cost = cost.map(lambda c, *_: jnp.where(c < NEVER, c, jnp.inf))  # type: ignore[assignment]
    a, b = market.live_rows.astype(cost.dtype), market.live_cols.astype(cost.dtype)
    rows, cols = Marginal(a), Marginal(b)
    if market.col_price is not None:
        rows, cols = Capped(a, market.row_price), Capped(b, market.col_price)
    problem = Problem(cost, rows, cols, jnp.zeros((), cost.dtype))
    progress, path = sharpened(problem, _SHARPNESS, max_steps, sparse)
    assert path.first is not None
    return progress.dual.potentials(path.first)[1], progress.steps


def _unmatched(market: Market, g: Array, steps: Array) -> Matching:
    n, m = market.cost.shape
    if market.col_price is not None:
        g = jnp.minimum(g, market.col_price)
    f = jnp.where(market.live_rows, jnp.zeros(n, g.dtype), -jnp.inf)
    cols, owner = jnp.full(n, -1, jnp.int32), jnp.full(m, -1, jnp.int32)
    return Matching(
        cols, owner, f, jnp.where(market.live_cols, g, -jnp.inf), steps, jnp.array(False)
    )


def _finish(market: Market, g: Array, steps: Array, max_steps: Array, sparse: bool) -> Matching:
    matching = _unmatched(market, g, steps)
    if sparse:
        matching = _on_lists(market, matching, max_steps)
    else:
        matching = _with_choices(market, matching, *_cheapest(market.cost, matching.g))

    def place_rows(market: Market, matching: Matching) -> Matching:
        cost = market.cost
        graph = Listed.from_edges(cost) if isinstance(cost, Sparse) else Complete(cost)
        return augment(graph, matching, jnp.full_like(matching.f, market.row_price), max_steps)

    matching = place_rows(market, matching)
    return matching if market.col_price is None else place_rows(market.T, matching.T).T


def _cheapest(cost: Form, g: Array) -> tuple[Array, Array]:
    """Each row's column of least `cost - g`, and that least. Rows break ties differently."""
    n, m = cost.shape
    least = c_transform(cost, g, axis=1)
    rows, cols = jnp.arange(n, dtype=jnp.int32), jnp.arange(m, dtype=jnp.int32)

    def turn(c: Array, row: tuple[Array, Array], col: tuple[Array, Array]) -> Array:
        ahead = col[1] - row[1]
        return jnp.where(c - col[0] <= row[0], jnp.where(ahead < 0, ahead + m, ahead), m).astype(
            g.dtype
        )

    first = cost.map(turn, (least, rows % m), (g, cols)).min(1)
    return (jnp.minimum(first, m).astype(jnp.int32) + rows) % m, least


def _with_choices(market: Market, matching: Matching, choice: Array, least: Array) -> Matching:
    """Price the rows at `least`, drop pairs that are no longer tight, and grant free choices.

    If all choices differ the matching is complete at once: the paper's early termination.
    """
    n, m = market.cost.shape
    rows, held = jnp.arange(n, dtype=jnp.int32), matching.g[matching.cols]
    paid = matched_costs(market.cost, matching.cols) - held
    f = jnp.minimum(least, market.row_price)
    rounding = 4 * jnp.finfo(f.dtype).eps * (jnp.abs(paid) + jnp.abs(held))
    kept = (matching.cols >= 0) & (paid - f <= rounding)
    owner = jnp.full(m, -1, jnp.int32).at[jnp.where(kept, matching.cols, m)].set(rows, mode="drop")
    wants = ~kept & market.live_rows & (least < market.row_price) & (owner[choice] < 0)
    first = jnp.full(m, n, jnp.int32).at[jnp.where(wants, choice, m)].min(rows, mode="drop")
    owner = jnp.where(first < n, first, owner)
    cols = jnp.where(kept, matching.cols, jnp.where(first[choice] == rows, choice, -1))
    stranded = market.live_rows & (f == jnp.inf)
    f = jnp.where(market.live_rows, jnp.where(stranded, 0, f), -jnp.inf)
    return matching._replace(cols=cols, owner=owner, f=f, stuck=matching.stuck | stranded.any())


def _on_lists(market: Market, matching: Matching, max_steps: Array) -> Matching:
    """Augment among each row's best pairs, price all pairs, and repeat while that pays.

    The result is tight and dual feasible on all pairs, so that whole rows can finish it.
    """

    def place_rows(market: Market, matching: Matching, last: Array) -> tuple[Matching, Array]:
        assert not isinstance(market.cost, Sparse)
        cols, scores = best(market.cost, matching.g, _LISTED)
        matching = _with_choices(market, matching, cols[:, 0], scores[:, 0])
        waiting = matching.waiting(market.row_price).sum(dtype=jnp.int32)
        rows = jnp.arange(len(cols), dtype=jnp.int32)[:, None]
        costs = jnp.where(scores < jnp.inf, market.cost.at(rows, cols), jnp.inf)
        # A row that has risen well past its list is no longer described by it.
        reach = scores.max(1, where=scores < jnp.inf, initial=-jnp.inf) - scores[:, 0]
        ceiling = jnp.minimum(matching.f + 2 * reach, market.row_price)
        graph = Listed.from_lists(cols, costs, len(matching.g))
        return augment(graph, matching, ceiling, jnp.where(last, 0, max_steps)), waiting

    State = tuple[Array, Matching, Array, Array, Array]

    def one_round(state: State) -> State:
        count, matching, before, earlier, _ = state
        last = (count >= _LIST_ROUNDS) | (before >= earlier) | (matching.steps >= max_steps)
        matching, waiting = place_rows(market, matching, last)
        if market.col_price is not None:
            matching, more = place_rows(market.T, matching.T, last | (waiting > 0))
            matching, waiting = matching.T, waiting + more
        return count + 1, matching, waiting, before, last | (waiting == 0) | matching.stuck

    most = jnp.int32(2**31 - 1)
    start = jnp.int32(0), matching, most - 1, most, jnp.array(False)
    return lax.while_loop(lambda state: ~state[4], one_round, start)[1]
