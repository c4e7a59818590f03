"""Maximum flow from rows to columns in whole numbers, by push-relabel on all lines at once."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxot.balancing.graph import LAST_KEY, Graph, shuffled
from jaxot.core.pairs import scramble
from jaxot.core.trees import State, repeat

FAR = 2**30  # The distance of a line with no path to the goal. Steps added to it fit in int32.
_SPARE_PULSES = 4  # Beyond the depth of the graph, before heights are measured anew. Not tuned.


def distances(graph: Graph, carrying: Array, goal: Array) -> State:
    """How far the `rows` and the `cols` are from the `goal` columns, and the `count` of sweeps.

    Paths go from a row along any edge, and from a column along a `carrying` one.
    """
    rows, cols, edges = graph

    def sweep(state: State) -> State:
        of_rows = rows.min(cols.at(state.cols + 1), edges, FAR)
        of_cols = jnp.where(goal, 0, cols.min(rows.at(of_rows + 1), carrying, FAR))
        return State(rows=of_rows, cols=of_cols, more=(of_cols != state.cols).any())

    of_rows, of_cols = jnp.full(rows.size, FAR, jnp.int32), jnp.where(goal, 0, jnp.int32(FAR))
    return repeat(sweep, graph.nodes + 1, rows=of_rows, cols=of_cols, more=goal.any())


def maximum_flow(graph: Graph, supply: Array, demand: Array) -> tuple[Array, Array]:
    """The flow on each edge, and whether it is known that no more can be placed.

    No row sends more than its supply. Supply that finds no room stays in its row, or overfills
    a column from which no path leads to room.
    """
    rows, cols, _ = graph

    def phase(state: State) -> State:
        unsent, excess = supply - rows.sum(state.flow), cols.sum(state.flow) - demand
        far = distances(graph, state.flow > 0, excess < 0)
        movable = _any_movable(unsent, far.rows) | _any_movable(excess, far.cols)
        # Heights go stale as flow moves, so measure them anew after about as long as that takes.
        pulse = functools.partial(_pulse, graph, demand, state.count)
        limit = far.count + _SPARE_PULSES
        end = repeat(pulse, limit, flow=state.flow, unsent=unsent, height=far.cols, more=movable)
        return State(flow=end.flow, more=movable)

    limit = min(100 + 4 * graph.nodes, FAR)
    end = repeat(phase, limit, flow=_north_west(graph, supply, demand), more=supply.any())
    return end.flow, ~end.more


def _any_movable(excess: Array, height: Array) -> Array:
    return jnp.any((excess > 0) & (height < FAR))


def _north_west(graph: Graph, supply: Array, demand: Array) -> Array:
    """The monotone plan, where it has edges. A full diagonal needs nothing more."""
    rows, cols, edges = graph
    supplied, demanded = (jnp.cumsum(side, dtype=side.dtype) for side in (supply, demand))
    end = jnp.minimum(rows.at(supplied), cols.at(demanded))
    start = jnp.maximum(rows.at(supplied - supply), cols.at(demanded - demand))
    return jnp.where(edges, jnp.maximum(end - start, 0), 0)


def _pulse(graph: Graph, demand: Array, phase: Array, state: State) -> State:
    """Rows send to their lowest columns, and overfull columns send back to their lowest rows."""
    rows, cols, edges = graph
    unsent, height, seed = state.unsent, state.height, scramble(phase, state.count)
    row_height = rows.min(cols.at(height + 1), edges, FAR)
    downhill = edges & (cols.at(height + 1) == rows.at(row_height))
    sent = _pour(graph, unsent, jnp.where(downhill, cols.at(demand), 0), seed)
    flow = state.flow + sent

    excess = cols.sum(flow) - demand
    height = jnp.where(excess < 0, 0, cols.min(rows.at(row_height + 1), flow > 0, FAR))
    downhill = rows.at(row_height + 1) == cols.at(height)
    returned = _pour(graph.T, jnp.maximum(excess, 0), jnp.where(downhill, flow, 0), seed)
    unsent += rows.sum(returned - sent)
    movable = _any_movable(unsent, row_height) | _any_movable(excess, height)
    return State(flow=flow - returned, unsent=unsent, height=height, more=movable)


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
