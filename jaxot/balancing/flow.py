"""Maximum flow from rows to columns in whole numbers, by push-relabel on all lines at once."""

import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.graph import LAST_KEY, Graph, shuffled
from jaxot.core.pairs import scramble

FAR = 2**30
"""The distance of a line from which no path leads to the goal."""

_SPARE_PULSES = 4


def distances(graph: Graph, carrying: Array, goal: Array) -> tuple[Array, Array, Array]:
    """How far each row and each column is from the `goal` columns, and the sweeps that took.

    Paths go from a row along any edge, and from a column along a `carrying` one.
    """
    rows, cols, edges = graph
    State = tuple[Array, Array, Array, Array]

    def sweep(state: State) -> State:
        _, before, count, _ = state
        of_rows = rows.min(cols.at(before + 1), edges, FAR)
        of_cols = jnp.where(goal, 0, cols.min(rows.at(of_rows + 1), carrying, FAR))
        return of_rows, of_cols, count + 1, (of_cols != before).any()

    of_rows, of_cols = jnp.full(rows.size, FAR, jnp.int32), jnp.where(goal, 0, jnp.int32(FAR))
    start = of_rows, of_cols, jnp.int32(0), goal.any()
    return lax.while_loop(lambda state: state[3] & (state[2] <= graph.nodes), sweep, start)[:3]


def maximum_flow(graph: Graph, supply: Array, demand: Array) -> tuple[Array, Array]:
    """The flow on each edge, and whether it is known that no more can be placed.

    No row sends more than its supply. Supply that finds no room stays in its row, or overfills
    a column from which no path leads to room.
    """
    rows, cols, _ = graph
    State = tuple[Array, Array, Array]
    Pulsing = tuple[Array, Array, Array, Array, Array]

    def phase(state: State) -> State:
        flow, count, _ = state
        unsent, excess = supply - rows.sum(flow), cols.sum(flow) - demand
        of_rows, of_cols, depth = distances(graph, flow > 0, excess < 0)
        movable = _any_movable(unsent, of_rows) | _any_movable(excess, of_cols)

        def pulse(state: Pulsing) -> Pulsing:
            flow, unsent, height, number, _ = state
            seed = scramble(count, number)
            flow, unsent, height, movable = _pulse(graph, flow, unsent, height, demand, seed)
            return flow, unsent, height, number + 1, movable

        # Heights go stale as flow moves, so measure them anew after about as long as that takes.
        start: Pulsing = flow, unsent, of_cols, jnp.int32(0), movable
        flow, *_ = lax.while_loop(
            lambda state: state[4] & (state[3] < depth + _SPARE_PULSES),
            pulse,
            start,
        )
        return flow, count + 1, movable

    start = _north_west(graph, supply, demand), jnp.int32(0), supply.any()
    limit = min(100 + 4 * graph.nodes, FAR)
    flow, _, movable = lax.while_loop(lambda state: state[2] & (state[1] < limit), phase, start)
    return flow, ~movable


def _any_movable(excess: Array, height: Array) -> Array:
    return jnp.any((excess > 0) & (height < FAR))


def _north_west(graph: Graph, supply: Array, demand: Array) -> Array:
    """The monotone plan, where it has edges. A full diagonal needs nothing more."""
    rows, cols, edges = graph
    supplied, demanded = (jnp.cumsum(side, dtype=side.dtype) for side in (supply, demand))
    end = jnp.minimum(rows.at(supplied), cols.at(demanded))
    start = jnp.maximum(rows.at(supplied - supply), cols.at(demanded - demand))
    return jnp.where(edges, jnp.maximum(end - start, 0), 0)


def _pulse(
    graph: Graph, flow: Array, unsent: Array, height: Array, demand: Array, seed: Array
) -> tuple[Array, Array, Array, Array]:
    """Rows send to their lowest columns, and overfull columns send back to their lowest rows."""
    rows, cols, edges = graph
    row_height = rows.min(cols.at(height + 1), edges, FAR)
    downhill = edges & (cols.at(height + 1) == rows.at(row_height))
    sent = _pour(graph, unsent, jnp.where(downhill, cols.at(demand), 0), seed)
    flow += sent

    excess = cols.sum(flow) - demand
    height = jnp.where(excess < 0, 0, cols.min(rows.at(row_height + 1), flow > 0, FAR))
    downhill = rows.at(row_height + 1) == cols.at(height)
    returned = _pour(graph.T, jnp.maximum(excess, 0), jnp.where(downhill, flow, 0), seed)
    unsent += rows.sum(returned - sent)
    movable = _any_movable(unsent, row_height) | _any_movable(excess, height)
    return flow - returned, unsent, height, movable


def _pour(graph: Graph, amount: Array, capacity: Array, seed: Array) -> Array:
    """Share out up to each row's `amount` among its edges, without a sort or a fraction.

    A random sample of edges is filled if it fits, and one more edge takes what it can.
    """
    rows, cols, _ = graph
    key = cols.at(shuffled(cols.indices)) + rows.at(scramble(rows.indices, seed))
    room = rows.sum(capacity)
    share = amount.astype(jnp.float32) / jnp.maximum(room, 1).astype(jnp.float32)
    cutoff = (0.7 * LAST_KEY * jnp.minimum(share, 1)).astype(jnp.uint32)
    cutoff = jnp.where(amount >= room, jnp.uint32(LAST_KEY), cutoff)
    sample = jnp.where(key <= rows.at(cutoff), capacity, 0)
    taken = rows.sum(sample)
    fits = taken <= amount
    sample = jnp.where(rows.at(fits), sample, 0)
    rest = rows.at(amount - jnp.where(fits, taken, 0))
    unfilled = sample < capacity
    chosen = unfilled & (key == rows.at(rows.min(key, unfilled, LAST_KEY)))
    return jnp.where(chosen, jnp.minimum(capacity, rest), sample)
