"""Dijkstra's frontier over columns, for graphs of all pairs and for sparse ones.

A `scan` relaxes the pairs of one row, and gives the nearest free column and the nearest matched
one. `settle` shifts the potentials of what was reached, so that the shortest path becomes tight.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import UNROLLED_DIMENSIONS, first_least, lowest, put, take
from jaxot.core.numerics import indices
from jaxot.core.trees import State, select
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Dense, Form, Sparse
from jaxot.costs.metrics import is_builtin
from jaxot.matching.problem import Matching

_CHUNK = 64  # Closed columns that are settled at a time. Not tuned.
_WIDEST_WINDOW = 128  # Pairs of a row that are relaxed at a time. Not tuned.


class Nearest(NamedTuple):
    col: Array
    distance: Array


class AllPairs(NamedTuple):
    """Every scan is a pass over a whole row."""

    cost: Form
    rounding: Array  # Distances this close count as tied.

    @property
    def longest_reduction(self) -> float:
        """A scan's own reductions fit one kernel at any length. Those of a metric may not."""
        cost = self.cost
        if isinstance(cost, Blockwise) and is_builtin(cost.metric):
            return 0 if cost.x.shape[1] <= UNROLLED_DIMENSIONS else math.inf
        return 0 if isinstance(cost, Dense) else math.inf

    def empty(self, _: State | None = None) -> State:
        """The tentative `distance` of each column, `via` which row, and whether it is `closed`."""
        far = jnp.full(self.cost.shape[1], jnp.inf, self.cost.dtype)
        via, closed = jnp.zeros_like(far, jnp.int32), jnp.zeros_like(far, bool)
        return State(distance=far, via=via, closed=closed)

    def scan(
        self, frontier: State, matching: Matching, row: Array, offset: Array, bound: Array
    ) -> tuple[State, Nearest, Nearest]:
        m, taken = len(matching.g), matching.rows >= 0
        through = self.cost.rows_at(row[None])[0] - matching.g + offset
        better = (through < frontier.distance) & ~frontier.closed
        distance = jnp.where(better, through, frontier.distance)
        waiting = jnp.where(frontier.closed, jnp.inf, distance)
        least = lowest(waiting)
        rank = indices(m) + jnp.where(taken, jnp.int32(m), 0)
        tied = waiting <= least + jnp.where(taken, 0, self.rounding)
        rank = lowest(jnp.where(tied, rank, 2 * m - 1))  # free columns win ties
        closed = frontier.closed | (indices(m) == rank - m)
        free = Nearest(rank % m, jnp.where(rank < m, least, jnp.inf))
        matched = Nearest(rank % m, jnp.where(rank < m, jnp.inf, least))
        via = jnp.where(better, row, frontier.via)
        return State(distance=distance, via=via, closed=closed), free, matched

    def settle(self, frontier: State, matching: Matching, length: Array) -> Matching:
        shift = jnp.where(frontier.closed, jnp.maximum(length - frontier.distance, 0), 0)
        f = matching.f + jnp.where(matching.cols >= 0, shift[matching.cols], 0)
        return matching._replace(f=f, g=matching.g - shift)


class Queue(NamedTuple):
    """Distances that carry the stamp of their search, with minima of blocks of columns."""

    distance: Array
    via: Array
    stamp: Array  # `search` for a column that waits, one more once closed, and less if not reached.
    block_least: Array
    closed: Array
    closed_count: Array
    search: Array


class Listed(NamedTuple):
    """A sparse cost, read from `starts[row]` on. No step of a search is linear in the size."""

    starts: Array
    cols: Array
    costs: Array
    window: int
    longest_reduction: int  # The columns of a block, and the number of blocks.

    @classmethod
    def of(cls, cost: Sparse) -> "Listed":
        n, width = cost.shape[0], math.isqrt(cost.shape[1]) + 1
        if cost.by_row:
            k = len(cost.cols)
            return cls(k * indices(n + 1), cost.cols.T.ravel(), cost.values.T.ravel(), k, width)
        rows = jnp.where(cost.values < jnp.inf, cost.rows, n)
        _, cols, costs = lax.sort((rows, cost.cols, cost.values))
        starts = jnp.zeros(n + 2, jnp.int32).at[rows + 1].add(1).cumsum(dtype=jnp.int32)[:-1]
        window = min(_WIDEST_WINDOW, max(4, 2 * len(rows) // n))
        return cls(starts, jnp.pad(cols, (0, window)), jnp.pad(costs, (0, window)), window, width)

    def empty(self, used: Queue | None = None) -> Queue:
        """A `used` queue needs only new stamps."""
        width, zero = self.longest_reduction, jnp.int32(0)
        far = jnp.full(width**2, jnp.inf, self.costs.dtype)
        if used is not None:
            return used._replace(block_least=far[:width], closed_count=zero, search=used.search + 2)
        via, closed = jnp.zeros(width**2, jnp.int32), jnp.zeros(width**2 + _CHUNK, jnp.int32)
        return Queue(far, via, via, far[:width], closed, zero, zero)

    def scan(
        self, queue: Queue, matching: Matching, row: Array, offset: Array, bound: Array
    ) -> tuple[Queue, Nearest, Nearest]:
        first, end = take(self.starts, row), take(self.starts, row + 1)

        def relax(window: Array, state: tuple[Queue, Nearest]) -> tuple[Queue, Nearest]:
            (queue, free), start = state, first + window * self.window
            cols = lax.dynamic_slice_in_dim(self.cols, start, self.window)
            costs = lax.dynamic_slice_in_dim(self.costs, start, self.window)
            listed = start + indices(self.window) < end
            through = jnp.where(listed, costs - take(matching.g, cols) + offset, jnp.inf)
            stamp = take(queue.stamp, cols)
            nearer = (stamp == queue.search) & (through < take(queue.distance, cols))
            better = ((stamp < queue.search) | nearer) & (through < bound)
            slots = jnp.where(better, cols, len(queue.stamp))
            queued = jnp.where(better, through, jnp.inf)
            queue = queue._replace(
                distance=put(queue.distance, slots, through),
                via=put(queue.via, slots, row),
                stamp=put(queue.stamp, slots, queue.search),
                block_least=put(queue.block_least, cols // self.longest_reduction, queued, "min"),
            )
            place, least = first_least(jnp.where(take(matching.rows, cols) < 0, queued, jnp.inf))
            return queue, select(least < free.distance, Nearest(take(cols, place), least), free)

        none = Nearest(jnp.int32(0), jnp.full_like(bound, jnp.inf))
        windows = (end - first + self.window - 1) // self.window
        queue, free = lax.fori_loop(jnp.int32(0), windows, relax, (queue, none))
        return self._close_nearest(queue, free)

    def _close_nearest(self, queue: Queue, free: Nearest) -> tuple[Queue, Nearest, Nearest]:
        (block, distance), width = first_least(queue.block_least), self.longest_reduction
        stamps = lax.dynamic_slice_in_dim(queue.stamp, block * width, width)
        waiting = lax.dynamic_slice_in_dim(queue.distance, block * width, width)
        waiting = jnp.where(stamps == queue.search, waiting, jnp.inf)
        place = first_least(waiting)[0]
        col, rest = block * width + place, jnp.where(indices(width) == place, jnp.inf, waiting)
        queue = queue._replace(
            stamp=put(queue.stamp, col, queue.search + 1),
            block_least=put(queue.block_least, block, lowest(rest)),
            closed=put(queue.closed, queue.closed_count, col),
            closed_count=queue.closed_count + (distance < jnp.inf),
        )
        return queue, free, Nearest(col, distance)

    def settle(self, queue: Queue, matching: Matching, length: Array) -> Matching:
        def shift_chunk(chunk: Array, old: Matching) -> Matching:
            closed = lax.dynamic_slice_in_dim(queue.closed, chunk * _CHUNK, _CHUNK)
            real = chunk * _CHUNK + indices(_CHUNK) < queue.closed_count
            shift = jnp.where(real, jnp.maximum(length - take(queue.distance, closed), 0), 0)
            f = put(old.f, matching.rows[closed], shift, "add")
            return old._replace(f=f, g=put(old.g, closed, -shift, "add"))

        chunks = (queue.closed_count + _CHUNK - 1) // _CHUNK
        return lax.fori_loop(jnp.int32(0), chunks, shift_chunk, matching)
