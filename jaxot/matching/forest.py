"""Many augmenting paths a round, for accelerators, where each test of a loop waits for the host.

Sweeps over all rows at once find each row's shortest path to an end: a free column, or a row that
gives up at the price. Those paths form a forest. It is made tight, and each tree serves one row.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import take
from jaxot.core.numerics import indices
from jaxot.core.trees import State, repeat
from jaxot.costs.forms import Form, Stored
from jaxot.matching.problem import Matching
from jaxot.spatial.search import cheapest

_ENTRIES_A_TEST = 2**26  # Sweeps over so many pairs outlast a wait. Not measured on a device.


def augment_together(
    cost: Form, start: Matching, price: Array, ceiling: Array, max_steps: Array
) -> Matching:
    """Match each waiting row, or raise it to the `price`. Matched columns stay matched.

    A row that would have to rise above its `ceiling` is left waiting.
    """
    (n, m), index = cost.shape, indices(cost.shape[0])

    def grow(state: State) -> State:
        old = state.matching
        waiting, room = old.waiting(price), jnp.where(ceiling < price, ceiling - old.f, jnp.inf)
        distance, via = _shortest_paths(cost, old, price, waiting)
        stuck = jnp.any(waiting & (distance == jnp.inf) & (room == jnp.inf))
        served = waiting & (distance < jnp.inf) & (distance <= room)

        onward = jnp.where((via >= 0) & (old.rows[via] >= 0), old.rows[via], index)
        last = _followed(onward, served)[0]
        tree = jnp.where(via[last] >= 0, n + via[last], last)
        served = _nearest_of_each(tree, served, distance, n + m)
        served &= jnp.cumsum(served, dtype=jnp.int32) <= max_steps - old.steps
        moves = _followed(onward, served)[1]

        shift = jnp.minimum(distance, distance.max(where=served, initial=0))
        f = jnp.where(moves & (via < 0), price, old.f + shift)
        g = old.g - jnp.where(old.rows >= 0, shift[old.rows], 0)
        rows = old.rows.at[jnp.where(moves & (via >= 0), via, m)].set(index, mode="drop")
        steps = old.steps + served.sum(dtype=jnp.int32)
        new = Matching(jnp.where(moves, via, old.cols), rows, f, g, steps, stuck)
        return State(matching=new, more=served.any() & is_open(new))

    def is_open(matching: Matching) -> Array:
        return matching.waiting(price).any() & ~matching.is_spent(max_steps)

    return repeat(grow, n, matching=start, more=is_open(start)).matching


def _shortest_paths(
    cost: Form, matching: Matching, price: Array, waiting: Array
) -> tuple[Array, Array]:
    """By Bellman and Ford: each row's distance to an end, and its first column there, or -1.

    Distances are final up to the largest of a `waiting` row.
    """
    (n, m), live = cost.shape, jnp.isfinite(matching.f)
    entries = cost.values.size if isinstance(cost, Stored) else n * m
    sweeps = max(1, min(math.isqrt(min(n, m)), _ENTRIES_A_TEST // entries))

    def sweep(state: State, _: None) -> tuple[State, None]:
        beyond = jnp.where(matching.rows >= 0, state.distance[matching.rows], 0)
        choice, least = cheapest(cost, matching.g - beyond)
        through = jnp.maximum(least - matching.f, take(beyond, choice))  # Rounding makes no cycle.
        nearer = live & (through < state.distance) & (choice != matching.cols)
        distance = jnp.where(nearer, through, state.distance)
        more = jnp.any(nearer & (distance < distance.max(where=waiting, initial=0)))
        return State(distance=distance, via=jnp.where(nearer, choice, state.via), more=more), None

    def several(state: State) -> State:
        state = State(distance=state.distance, via=state.via, more=state.more)
        return lax.scan(sweep, state, length=sweeps)[0]

    giving_up = jnp.where(live, jnp.maximum(price - matching.f, 0), jnp.inf)
    start = {"distance": giving_up, "via": jnp.full(n, -1, jnp.int32), "more": jnp.array(True)}
    end = repeat(several, n + 1, **start)
    return end.distance, end.via


def _followed(onward: Array, starts: Array) -> tuple[Array, Array]:
    """The last row on each row's path, and the rows on the paths from `starts`, by doubling."""

    def double(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        ahead, passed = state
        passed = passed.at[jnp.where(passed, ahead, len(ahead))].set(True, mode="drop")
        return (take(ahead, ahead), passed), None

    return lax.scan(double, (onward, starts), length=len(onward).bit_length())[0]


def _nearest_of_each(tree: Array, wanted: Array, distance: Array, trees: int) -> Array:
    """Of the `wanted` rows in each tree, the first of those that are nearest to its end."""
    for key in distance, indices(len(tree)):
        least = jnp.full(trees, key.max()).at[jnp.where(wanted, tree, trees)].min(key, mode="drop")
        wanted &= key == take(least, tree)
    return wanted
