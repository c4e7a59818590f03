"""Rounds of pricing and augmenting, which turn any column potential into an optimal matching."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import indices
from jaxot.core.xla import take
from jaxot.costs.forms import Form, Sparse
from jaxot.matching.augment import Matching, augment
from jaxot.matching.frontiers import Complete, Listed
from jaxot.spatial.search import best, cheapest

_LISTED = 12
_LIST_ROUNDS = 40
_IDLE_ROUNDS = 2
_MANY = 4


class Market(NamedTuple):
    """An assignment problem: who takes part, and what leaving a row or a column out costs."""

    cost: Form
    live_rows: Array
    live_cols: Array
    row_price: Array
    col_price: Array | None
    """None where both prices are known to be infinite."""
    whole: Array | bool = False
    """Whether the costs are whole numbers. The potentials then are too, so that nothing rounds."""

    @property
    def T(self) -> "Market":
        assert self.col_price is not None
        prices = self.col_price, self.row_price
        return Market(self.cost.T, self.live_cols, self.live_rows, *prices, self.whole)

    def unmatched(self, g: Array, steps: Array) -> Matching:
        n, m = self.cost.shape
        g = jnp.where(self.live_cols, self.capped(jnp.where(self.whole, jnp.round(g), g)), -jnp.inf)
        f = jnp.where(self.live_rows, jnp.zeros(n, g.dtype), -jnp.inf)
        cols, owner = jnp.full(n, -1, jnp.int32), jnp.full(m, -1, jnp.int32)
        return Matching(cols, owner, f, g, steps, jnp.array(False))

    def capped(self, g: Array) -> Array:
        return g if self.col_price is None else jnp.minimum(g, self.col_price)

    def rounding(self, matching: Matching) -> Array:
        """The rounding error of a typical reduced cost."""
        sides = (matching.f, self.live_rows), (matching.g, self.live_cols)
        size = sum(jnp.nan_to_num(jnp.abs(side).mean(where=live)) for side, live in sides)
        rounding = 4 * jnp.finfo(matching.f.dtype).eps * size
        return jnp.where(self.whole, jnp.minimum(rounding, 0.1), rounding)


def matched_costs(cost: Form, cols: Array) -> Array:
    """What each row pays for its column, or 0."""
    if isinstance(cost, Sparse):
        index = indices(cost.shape[1])
        paid = cost.map(lambda c, col, j: jnp.where((col == j) & (c < jnp.inf), c, 0), cols, index)
        return paid.sum(1)
    rows = indices(len(cols))
    return jnp.where(cols >= 0, cost.at(rows, jnp.maximum(cols, 0)), 0)


def charges(market: Market, cols: Array) -> Array:
    """What each line pays, for its partner or for having none."""
    rows = jnp.where(cols >= 0, matched_costs(market.cost, cols), market.row_price)
    rows = jnp.where(market.live_rows, rows, 0)
    if market.col_price is None:
        return rows
    m = len(market.live_cols)
    left_out = market.live_cols.at[jnp.where(cols >= 0, cols, m)].set(False, mode="drop")
    return jnp.concatenate([rows, jnp.where(left_out, market.col_price, 0)])


class _Round(NamedTuple):
    number: Array
    matching: Matching
    fewest: Array
    idle: Array
    on_lists: Array
    exact: Array
    """Whether the last round searched all pairs, so that only the proof is left."""
    done: Array


def complete(
    market: Market, matching: Matching, max_steps: Array, temperature: Array | None, farthest: Array
) -> Matching:
    """Price all pairs and augment in turn. The last step is a pricing, which is the proof.

    With a `temperature`, paths run on lists that are sampled at it for as long as that pays. A row
    rises by at most `farthest` on one list, since what it rises in vain stays in the potentials.
    """

    def place_rows(
        market: Market, matching: Matching, budget: Array, listed: Array, tight: Array
    ) -> tuple[Matching, Array]:
        cost, price = market.cost, jnp.full_like(matching.f, market.row_price)
        choice, least = cheapest(cost, matching.g)
        matching = _priced(market, matching, choice, least, keep_all=tight)
        waiting = matching.waiting(price).sum(dtype=jnp.int32)
        wanted = (waiting > 0) & (matching.steps < budget)
        many = wanted & (waiting * _MANY > len(price))
        start = lax.cond(many, lambda: _with_raised_columns(market, matching), lambda: matching)

        def on_all_pairs() -> Matching:
            if isinstance(cost, Sparse):
                return augment(Listed.from_edges(cost), start, price, budget)
            return augment(Complete(cost, market.rounding(start)), start, price, budget)

        def on_lists() -> Matching:
            assert temperature is not None
            assert not isinstance(cost, Sparse)
            graph, reach = _lists(cost, start.g, choice, temperature)
            reach = jnp.minimum(reach, farthest)
            ceiling = start.f + jnp.where(market.whole, jnp.ceil(reach), reach)
            return augment(graph, start, jnp.minimum(ceiling, price), budget)

        ways = [lambda: start, on_all_pairs] + [on_lists] * (temperature is not None)
        return lax.switch(wanted * (1 + listed.astype(jnp.int32)), ways), waiting

    def one_round(state: _Round) -> _Round:
        last = state.exact | (state.matching.steps >= max_steps)
        budget = jnp.where(last, 0, max_steps)
        matching, waiting = place_rows(market, state.matching, budget, state.on_lists, state.exact)
        if market.col_price is not None:
            rows_first = jnp.where(state.on_lists & (waiting > 0), 0, budget)
            matching, more = place_rows(
                market.T, matching.T, rows_first, state.on_lists, ~state.on_lists
            )
            matching, waiting = matching.T, waiting + more
        idle = jnp.where(waiting < state.fewest - state.fewest // 8, 0, state.idle + 1)
        return _Round(
            state.number + 1,
            matching,
            jnp.minimum(waiting, state.fewest),
            idle,
            state.on_lists & (idle < _IDLE_ROUNDS) & (state.number < _LIST_ROUNDS),
            ~state.on_lists,
            last | (waiting == 0) | matching.stuck,
        )

    zero, many, no = jnp.int32(0), jnp.int32(2**31 - 1), jnp.array(False)
    start = _Round(zero, matching, many, zero, jnp.array(temperature is not None), no, no)
    return lax.while_loop(lambda state: ~state.done, one_round, start).matching


def _priced(
    market: Market, matching: Matching, choice: Array, least: Array, keep_all: Array
) -> Matching:
    """Price the rows at `least`, drop pairs that are no longer tight, and grant free choices.

    If all choices differ the matching is complete at once: the paper's early termination.
    """
    n, m = market.cost.shape
    rows, f = indices(n), jnp.minimum(least, market.row_price)
    slack = matched_costs(market.cost, matching.cols) - matching.g[matching.cols] - f
    kept = (matching.cols >= 0) & (keep_all | (slack <= 4 * market.rounding(matching)))
    owner = jnp.full(m, -1, jnp.int32).at[jnp.where(kept, matching.cols, m)].set(rows, mode="drop")
    wants = ~kept & market.live_rows & (least < market.row_price) & (owner[choice] < 0)
    first = jnp.full(m, n, jnp.int32).at[jnp.where(wants, choice, m)].min(rows, mode="drop")
    owner = jnp.where(first < n, first, owner)
    cols = jnp.where(kept, matching.cols, jnp.where(first[choice] == rows, choice, -1))
    stranded = market.live_rows & (f == jnp.inf)
    f = jnp.where(market.live_rows, jnp.where(stranded, 0, f), -jnp.inf)
    return matching._replace(cols=cols, owner=owner, f=f, stuck=matching.stuck | stranded.any())


def _with_raised_columns(market: Market, matching: Matching) -> Matching:
    """Raise free columns until they are tight. Duplicates then tie exactly, and match at once."""
    tight = market.capped(market.cost.c_transform(matching.f, axis=0))
    free = (matching.owner < 0) & market.live_cols & (tight < jnp.inf)
    return matching._replace(g=jnp.where(free, tight, matching.g))


def _lists(cost: Form, g: Array, choice: Array, temperature: Array) -> tuple[Listed, Array]:
    """The graph of each row's best pairs, and how far a row may rise before it is out of date."""
    cols = jnp.concatenate([choice[:, None], best(cost, g, _LISTED, temperature).cols], axis=1)
    costs = cost.at(indices(len(cols))[:, None], cols)
    scores = costs - take(g, cols)
    depth = scores.max(1, where=scores < jnp.inf, initial=-jnp.inf) - scores[:, 0]
    return Listed.from_lists(cols, costs, len(g)), 2 * depth + 16 * temperature
