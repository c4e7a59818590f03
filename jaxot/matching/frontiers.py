"""Dijkstra's frontier over columns, for graphs that list every pair and for sparse ones."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import indices
from jaxot.core.xla import LONGEST_REDUCTION, first_least, put, take
from jaxot.costs.forms import Dense, Form, Sparse

_CHUNK = 64


class Scan(NamedTuple):
    """What scanning a row found: the nearest free column, and the nearest matched one."""

    free_col: Array
    free_distance: Array
    next_col: Array
    next_distance: Array


class Distances(NamedTuple):
    """Tentative distances of all columns, and the rows through which they are reached."""

    distance: Array
    via: Array
    closed: Array


class Complete(NamedTuple):
    """Every scan is a pass over a whole row."""

    cost: Form
    rounding: Array
    """Distances this close count as tied."""

    @property
    def fits_one_kernel(self) -> bool:
        return isinstance(self.cost, Dense) and self.cost.shape[1] <= LONGEST_REDUCTION

    def empty(self) -> Distances:
        m = self.cost.shape[1]
        far = jnp.full(m, jnp.inf, self.cost.dtype)
        return Distances(far, jnp.zeros(m, jnp.int32), jnp.zeros(m, bool))

    def reset(self, frontier: Distances) -> Distances:
        return self.empty()

    def scan(
        self, frontier: Distances, row: Array, offset: Array, g: Array, owner: Array, bound: Array
    ) -> tuple[Distances, Scan]:
        m = len(g)
        through = self.cost.rows_at(row[None])[0] - g + offset
        better = (through < frontier.distance) & ~frontier.closed
        distance = jnp.where(better, through, frontier.distance)
        waiting = jnp.where(frontier.closed, jnp.inf, distance)
        least = waiting.min()
        rank = indices(m) + jnp.where(owner >= 0, jnp.int32(m), 0)
        tied = waiting <= least + jnp.where(owner >= 0, 0, self.rounding)
        rank = jnp.where(tied, rank, 2 * m - 1).min()  # free columns win ties
        col, free = rank % m, rank < m
        closed = frontier.closed | (indices(m) == rank - m)
        found = Scan(col, jnp.where(free, least, jnp.inf), col, jnp.where(free, jnp.inf, least))
        return Distances(distance, jnp.where(better, row, frontier.via), closed), found

    def settle(
        self, frontier: Distances, f: Array, g: Array, cols: Array, owner: Array, length: Array
    ) -> tuple[Array, Array]:
        """Shift the potentials of what was reached, so that the shortest path becomes tight."""
        shift = jnp.where(frontier.closed, jnp.maximum(length - frontier.distance, 0), 0)
        return f + jnp.where(cols >= 0, shift[cols], 0), g - shift


class Queue(NamedTuple):
    """Distances that carry the stamp of their search, with minima of blocks of columns."""

    distance: Array
    via: Array
    stamp: Array
    """`search` for a column that waits, `search + 1` once closed, and less if not reached."""
    block_least: Array
    closed: Array
    closed_count: Array
    search: Array


class Listed(NamedTuple):
    """Rows list their pairs from `starts[row]` on. No step of a search is linear in the size."""

    starts: Array
    cols: Array
    costs: Array
    columns: int
    window: int

    @classmethod
    def from_lists(cls, cols: Array, costs: Array, columns: int) -> "Listed":
        n, k = cols.shape
        return cls(k * jnp.arange(n + 1, dtype=jnp.int32), cols.ravel(), costs.ravel(), columns, k)

    @classmethod
    def from_edges(cls, cost: Sparse) -> "Listed":
        n, m = cost.shape
        rows = jnp.where(cost.values < jnp.inf, cost.rows, n)
        _, cols, costs = lax.sort((rows, cost.cols, cost.values))
        counts = jnp.zeros(n + 2, jnp.int32).at[rows + 1].add(1)
        window = min(128, max(4, 2 * len(rows) // n))
        spare = (0, window)
        starts = jnp.cumsum(counts, dtype=jnp.int32)[:-1]
        return cls(starts, jnp.pad(cols, spare), jnp.pad(costs, spare), m, window)

    @property
    def _width(self) -> int:
        return math.isqrt(self.columns) + 1

    @property
    def fits_one_kernel(self) -> bool:
        return self._width <= LONGEST_REDUCTION

    def empty(self) -> Queue:
        size, zero = self._width**2, jnp.int32(0)
        far = jnp.full(size, jnp.inf, self.costs.dtype)
        via, closed = jnp.zeros(size, jnp.int32), jnp.zeros(size + _CHUNK, jnp.int32)
        return Queue(far, via, via, far[: self._width], closed, zero, zero)

    def reset(self, frontier: Queue) -> Queue:
        return frontier._replace(
            block_least=jnp.full_like(frontier.block_least, jnp.inf),
            closed_count=jnp.int32(0),
            search=frontier.search + 2,
        )

    def scan(
        self, frontier: Queue, row: Array, offset: Array, g: Array, owner: Array, bound: Array
    ) -> tuple[Queue, Scan]:
        end = take(self.starts, row + 1)
        State = tuple[Array, Queue, Array, Array]

        def relax(state: State) -> State:
            start, frontier, free_col, free_distance = state
            cols = lax.dynamic_slice_in_dim(self.cols, start, self.window)
            through = lax.dynamic_slice_in_dim(self.costs, start, self.window) - take(g, cols)
            listed = start + indices(self.window) < end
            through = jnp.where(listed, through + offset, jnp.inf)
            stamp, free = take(frontier.stamp, cols), take(owner, cols) < 0
            nearer = (stamp == frontier.search) & (through < take(frontier.distance, cols))
            better = ((stamp < frontier.search) | nearer) & (through < bound)
            slots = jnp.where(better, cols, len(frontier.stamp))
            queued = jnp.where(better, through, jnp.inf)
            frontier = frontier._replace(
                distance=put(frontier.distance, slots, through),
                via=put(frontier.via, slots, row),
                stamp=put(frontier.stamp, slots, frontier.search),
                block_least=put(frontier.block_least, cols // self._width, queued, "min"),
            )
            place, distance = first_least(jnp.where(free, queued, jnp.inf))
            free_col = jnp.where(distance < free_distance, take(cols, place), free_col)
            return start + self.window, frontier, free_col, jnp.minimum(distance, free_distance)

        state = take(self.starts, row), frontier, jnp.int32(0), jnp.full_like(bound, jnp.inf)
        _, frontier, free_col, free_distance = lax.while_loop(lambda s: s[0] < end, relax, state)
        frontier, col, distance = self._close_nearest(frontier)
        return frontier, Scan(free_col, free_distance, col, distance)

    def _close_nearest(self, frontier: Queue) -> tuple[Queue, Array, Array]:
        block, distance = first_least(frontier.block_least)
        first = block * self._width
        stamps = lax.dynamic_slice_in_dim(frontier.stamp, first, self._width)
        waiting = lax.dynamic_slice_in_dim(frontier.distance, first, self._width)
        waiting = jnp.where(stamps == frontier.search, waiting, jnp.inf)
        place = first_least(waiting)[0]
        rest = jnp.where(indices(self._width) == place, jnp.inf, waiting).min()
        frontier = frontier._replace(
            stamp=put(frontier.stamp, first + place, frontier.search + 1),
            block_least=put(frontier.block_least, block, rest),
            closed=put(frontier.closed, frontier.closed_count, first + place),
            closed_count=frontier.closed_count + (distance < jnp.inf),
        )
        return frontier, first + place, distance

    def settle(
        self, frontier: Queue, f: Array, g: Array, cols: Array, owner: Array, length: Array
    ) -> tuple[Array, Array]:
        """Shift the potentials of what was reached, so that the shortest path becomes tight."""

        def shift_chunk(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            start, f, g = state
            closed = lax.dynamic_slice_in_dim(frontier.closed, start, _CHUNK)
            real = start + indices(_CHUNK) < frontier.closed_count
            shift = jnp.where(real, jnp.maximum(length - take(frontier.distance, closed), 0), 0)
            f = put(f, owner[closed], shift, "add")
            return start + _CHUNK, f, put(g, closed, -shift, "add")

        unshifted = jnp.int32(0), f, g
        return lax.while_loop(lambda s: s[0] < frontier.closed_count, shift_chunk, unshifted)[1:]
