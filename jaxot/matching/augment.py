"""Shortest augmenting paths: from any dual feasible start to an optimal matching.

A row may stay unmatched once its potential reaches a ceiling, which is the price of doing so.
That one rule gives rectangles and cost limits; the columns get it by transposing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.pairs import first_kept
from jaxot.core.xla import as_one_kernel, put
from jaxot.matching.frontiers import AllPairs, Listed
from jaxot.matching.problem import Matching


class _Placing(NamedTuple):
    matching: Matching
    frontier: Any  # Kept from search to search, since a new one takes time linear in the columns.


class _Search(NamedTuple):
    frontier: Any
    row: Array  # The next to scan,
    reach: Array  # and its distance.
    length: Array  # Of the best path so far,
    end_col: Array
    end_row: Array  # and the row that it leaves unmatched, or -1 if it ends at a free column.
    scans: Array


class _Flipping(NamedTuple):
    matching: Matching
    col: Array
    flips: Array


def augment(
    graph: AllPairs | Listed, start: Matching, ceiling: Array, max_steps: Array
) -> Matching:
    """Match each waiting row, or raise it to its ceiling. Matched columns stay matched."""
    n, waiting = len(start.cols), start.waiting(ceiling)
    queue = first_kept(waiting, n)[0]
    last_step = jnp.minimum(start.steps + waiting.sum(dtype=jnp.int32), max_steps)

    def place(state: _Placing) -> _Placing:
        old = state.matching
        source = queue[old.steps - start.steps]
        search = _shortest_path(graph, old, ceiling, source, graph.reset(state.frontier))
        stuck = search.length == jnp.inf
        length = jnp.where(stuck, 0, search.length)
        settled = graph.settle(search.frontier, old, length)
        left_out = jnp.where(search.end_row >= 0, search.end_row, n)
        f = put(put(settled.f, source, length, "add"), left_out, ceiling[search.end_row])
        new = Matching(put(old.cols, left_out, -1), old.rows, f, settled.g, old.steps + 1, stuck)
        return _Placing(_flipped(new, search.frontier.via, search.end_col), search.frontier)

    def unfinished(state: _Placing) -> Array:
        return (state.matching.steps < last_step) & ~state.matching.stuck

    def place_all() -> Matching:
        return lax.while_loop(unfinished, place, _Placing(start, graph.empty())).matching

    return as_one_kernel(place_all, graph.longest_reduction)


def _shortest_path(
    graph: AllPairs | Listed, matching: Matching, ceiling: Array, source: Array, frontier: Any
) -> _Search:
    def scan(search: _Search) -> _Search:
        row, offset = search.row, search.reach - matching.f[search.row]
        giving_up = jnp.maximum(offset + ceiling[row], search.reach)
        length = jnp.minimum(search.length, giving_up)
        frontier, free, taken = graph.scan(search.frontier, matching, row, offset, length)
        gives_up, ends_free = giving_up < search.length, free.distance < length
        end_col = jnp.where(gives_up, matching.cols[row], search.end_col)
        return _Search(
            frontier,
            row=matching.rows[taken.col],
            reach=taken.distance,
            length=jnp.minimum(length, free.distance),
            end_col=jnp.where(ends_free, free.col, end_col),
            end_row=jnp.where(ends_free, -1, jnp.where(gives_up, row, search.end_row)),
            scans=search.scans + 1,
        )

    def unfinished(search: _Search) -> Array:
        # Once a free column is the nearest, nothing waits any more and `reach` is infinite.
        return (search.reach < search.length) & (search.scans <= len(matching.cols))

    zero, none = jnp.zeros((), matching.f.dtype), jnp.int32(-1)
    start = _Search(frontier, source, zero, zero + jnp.inf, none, none, jnp.int32(0))
    return lax.while_loop(unfinished, scan, start)


def _flipped(matching: Matching, via: Array, end: Array) -> Matching:
    """Rematch along the path from the column `end` back to the source."""

    def flip(state: _Flipping) -> _Flipping:
        old, row = state.matching, via[state.col]
        new = old._replace(cols=put(old.cols, row, state.col), rows=put(old.rows, state.col, row))
        return _Flipping(new, old.cols[row], state.flips + 1)

    n, start = len(matching.cols), _Flipping(matching, end, jnp.int32(0))
    return lax.while_loop(lambda state: (state.col >= 0) & (state.flips < n), flip, start).matching
