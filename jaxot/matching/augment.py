"""Shortest augmenting paths: from any dual feasible start to an optimal matching.

A row may stay unmatched once its potential reaches a ceiling, which is the price of doing so.
That one rule gives rectangles and cost limits; the columns get it by transposing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.pairs import first_kept
from jaxot.core.xla import as_one_kernel, put
from jaxot.matching.frontiers import Complete, Listed


class Matching(NamedTuple):
    """Tight pairs under feasible potentials. Lines that take no part have the potential -inf."""

    cols: Array
    owner: Array
    f: Array
    g: Array
    steps: Array
    stuck: Array
    """Whether some line could neither be matched nor left out."""

    @property
    def T(self) -> "Matching":
        return Matching(self.owner, self.cols, self.g, self.f, self.steps, self.stuck)

    def waiting(self, ceiling: Array) -> Array:
        """The rows that are unmatched without having paid for it."""
        return (self.cols < 0) & (self.f < ceiling) & (self.f > -jnp.inf)


class _Search(NamedTuple):
    frontier: Any
    row: Array
    reach: Array
    length: Array
    end_col: Array
    end_row: Array
    """The row that the best path so far leaves unmatched, or -1 if it ends at a free column."""
    scans: Array


def augment(
    graph: Complete | Listed, matching: Matching, ceiling: Array, max_steps: Array
) -> Matching:
    """Match each waiting row, or raise it to its ceiling. Matched columns stay matched."""
    n = len(matching.cols)
    waiting = matching.waiting(ceiling)
    queue, count = first_kept(waiting, n)[0], waiting.sum(dtype=jnp.int32)
    State = tuple[Array, Matching, Any]

    def place(state: State) -> State:
        done, matching, frontier = state
        source = queue[done]
        search = _shortest_path(graph, matching, ceiling, source, graph.reset(frontier))
        stuck = search.length == jnp.inf
        length = jnp.where(stuck, 0, search.length)
        f, g = graph.settle(
            search.frontier, matching.f, matching.g, matching.cols, matching.owner, length
        )
        left_out = jnp.where(search.end_row >= 0, search.end_row, n)
        f = put(put(f, source, length, "add"), left_out, ceiling[search.end_row])
        cols = put(matching.cols, left_out, -1)
        cols, owner = _flip(cols, matching.owner, search.frontier.via, search.end_col)
        return done + 1, Matching(cols, owner, f, g, matching.steps + 1, stuck), search.frontier

    def unfinished(state: State) -> Array:
        return (state[0] < count) & (state[1].steps < max_steps) & ~state[1].stuck

    def place_all() -> Matching:
        return lax.while_loop(unfinished, place, (jnp.int32(0), matching, graph.empty()))[1]

    return as_one_kernel(place_all) if graph.fits_one_kernel else place_all()


def _shortest_path(
    graph: Complete | Listed, matching: Matching, ceiling: Array, source: Array, frontier: Any
) -> _Search:
    def scan(search: _Search) -> _Search:
        row, offset = search.row, search.reach - matching.f[search.row]
        giving_up = jnp.maximum(offset + ceiling[row], search.reach)
        length = jnp.minimum(search.length, giving_up)
        frontier, found = graph.scan(
            search.frontier, row, offset, matching.g, matching.owner, length
        )
        gives_up, ends_free = giving_up < search.length, found.free_distance < length
        end_col = jnp.where(gives_up, matching.cols[row], search.end_col)
        return _Search(
            frontier,
            matching.owner[found.next_col],
            found.next_distance,
            jnp.minimum(length, found.free_distance),
            jnp.where(ends_free, found.free_col, end_col),
            jnp.where(ends_free, -1, jnp.where(gives_up, row, search.end_row)),
            search.scans + 1,
        )

    def unfinished(search: _Search) -> Array:
        # Once a free column is the nearest, nothing waits any more and `reach` is infinite.
        return (search.reach < search.length) & (search.scans <= len(matching.cols))

    zero, none = jnp.zeros((), matching.f.dtype), jnp.int32(-1)
    start = _Search(frontier, source, zero, zero + jnp.inf, none, none, jnp.int32(0))
    return lax.while_loop(unfinished, scan, start)


def _flip(cols: Array, owner: Array, via: Array, end: Array) -> tuple[Array, Array]:
    """Rematch along the path from the column `end` back to the source."""
    State = tuple[Array, Array, Array, Array]

    def flip(state: State) -> State:
        count, col, cols, owner = state
        row = via[col]
        return count + 1, cols[row], put(cols, row, col), put(owner, col, row)

    start = jnp.int32(0), end, cols, owner
    return lax.while_loop(lambda s: (s[1] >= 0) & (s[0] < len(cols)), flip, start)[2:]
