"""Shortest augmenting paths: from any dual feasible start to an optimal matching.

A row may stay unmatched once its potential reaches a ceiling, which is the price of doing so.
That one rule gives rectangles and cost limits; the columns get it by transposing.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxot.core.arrays import next_true, put
from jaxot.core.trees import State, repeat
from jaxot.core.xla import as_one_kernel, by_platform
from jaxot.costs.forms import Form, Sparse
from jaxot.matching.forest import augment_together
from jaxot.matching.frontiers import AllPairs, Listed
from jaxot.matching.problem import Matching


def augment(
    cost: Form, start: Matching, price: Array, ceiling: Array, rounding: Array, max_steps: Array
) -> Matching:
    """Match each waiting row, or raise it to the `price`. Matched columns stay matched.

    A `ceiling` below the price may leave rows waiting. Distances within `rounding` are tied.
    """

    def on_cpu(given: State) -> Matching:
        cost = given.cost
        graph = Listed.of(cost) if isinstance(cost, Sparse) else AllPairs(cost, given.rounding)
        search = functools.partial(_in_turn, graph, given.start, given.ceiling, given.max_steps)
        return as_one_kernel(search, graph.longest_reduction)

    def elsewhere(given: State) -> Matching:
        return augment_together(
            given.cost, given.start, given.price, given.ceiling, given.max_steps
        )

    limits = {"price": price, "ceiling": ceiling, "rounding": rounding, "max_steps": max_steps}
    return by_platform(on_cpu, elsewhere, State(cost=cost, start=start, **limits))


def _in_turn(
    graph: AllPairs | Listed, start: Matching, ceiling: Array, max_steps: Array
) -> Matching:
    """One path at a time. It is written to fit `as_one_kernel`."""
    n, waiting = len(start.cols), start.waiting(ceiling)

    def place(state: State) -> State:
        old, source = state.matching, state.source
        path = _shortest_path(graph, old, ceiling, source, graph.empty(state.frontier))
        stuck = path.length == jnp.inf
        length = jnp.where(stuck, 0, path.length)
        settled = graph.settle(path.frontier, old, length)
        left_out = jnp.where(path.end_row >= 0, path.end_row, n)
        f = put(put(settled.f, source, length, "add"), left_out, ceiling[path.end_row])
        cols, rows = _flipped(put(old.cols, left_out, -1), old.rows, path)
        new = Matching(cols, rows, f, settled.g, old.steps + 1, stuck)
        source = next_true(waiting, source + 1)
        more = ~stuck & (source < n)
        return State(matching=new, frontier=path.frontier, source=source, more=more)

    source = next_true(waiting, jnp.int32(0))
    first = {"source": source, "frontier": graph.empty(), "more": ~start.stuck & (source < n)}
    return repeat(place, max_steps - start.steps, matching=start, **first).matching


def _shortest_path(
    graph: AllPairs | Listed, matching: Matching, ceiling: Array, source: Array, frontier: Any
) -> State:
    """Its `length`, its `end_col`, and the `end_row` that it leaves unmatched, or else -1.

    The search goes on from the `row` at the distance `reach`, until that is no shorter.
    """

    def scan(path: State) -> State:
        row, offset = path.row, path.reach - matching.f[path.row]
        giving_up = jnp.maximum(offset + ceiling[row], path.reach)
        bound = jnp.minimum(path.length, giving_up)
        frontier, free, taken = graph.scan(path.frontier, matching, row, offset, bound)
        gives_up, ends_free = giving_up < path.length, free.distance < bound
        end_col = jnp.where(gives_up, matching.cols[row], path.end_col)
        length = jnp.minimum(bound, free.distance)
        return State(
            frontier=frontier,
            row=matching.rows[taken.col],
            reach=taken.distance,
            length=length,
            end_col=jnp.where(ends_free, free.col, end_col),
            end_row=jnp.where(ends_free, -1, jnp.where(gives_up, row, path.end_row)),
            more=taken.distance < length,
        )

    zero, none = jnp.zeros((), matching.f.dtype), jnp.int32(-1)
    no_path = {"length": zero + jnp.inf, "end_col": none, "end_row": none, "more": True}
    return repeat(scan, len(ceiling) + 1, frontier=frontier, row=source, reach=zero, **no_path)


def _flipped(cols: Array, rows: Array, path: State) -> tuple[Array, Array]:
    """Rematch along the path, from its last column back to the source."""

    def flip(state: State) -> State:
        row = path.frontier.via[state.col]
        cols, rows = put(state.cols, row, state.col), put(state.rows, state.col, row)
        return State(cols=cols, rows=rows, col=state.cols[row], more=state.cols[row] >= 0)

    end = repeat(flip, len(cols), cols=cols, rows=rows, col=path.end_col, more=path.end_col >= 0)
    return end.cols, end.rows
