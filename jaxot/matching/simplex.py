"""Exact transport between uneven clouds: the simplex method, on cells that are halved in turn.

Clusters, tails and duplicates have no one scale for epsilon to follow, but pivots need none. The
optimal plan between cells, split with them, is feasible for their halves and near their optimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import IN_RANGE, take
from jaxot.core.numerics import indices, ratio, roundoff
from jaxot.core.trees import State, pytree, repeat, select
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Form, Sparse
from jaxot.costs.metrics import sqeuclidean
from jaxot.engine.order import Order, presorted
from jaxot.matching import basis
from jaxot.matching.uneven import is_distance, places
from jaxot.spatial.copies import Copies, dealt_out
from jaxot.spatial.kdtree import kd_order
from jaxot.spatial.search import best

_LISTED = 8  # Pairs that a search gives each row. 4 and 16 were slower on most clouds.
_ROUNDS = 30  # Of offers between two searches. Most lists are spent sooner.
_COARSE_SEARCHES = 30  # A bound. Stopping at 2 or 4 leaves more for the costly last level.
_MOST_SEARCHES = 1000  # A backstop: clusters of 8,192 points take 100.


class Tree(NamedTuple):
    """A basis, from which another cost with the same weights may start. A blank one is no start."""

    order: Order
    table: Array
    exists: Array


class Vertex(NamedTuple):
    """A feasible plan, its column potential, the searches that it took, and its basis."""

    plan: Sparse
    g: Array
    steps: Array
    tree: Tree


@pytree
class _Picked(Form):
    """Some rows and columns of a cost."""

    cost: Form
    rows: Array
    cols: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.cols)

    def at(self, rows: Array, cols: Array) -> Array:
        return self.cost.at(take(self.rows, rows), take(self.cols, cols))

    def rows_at(self, rows: Array) -> Array:
        return self.cost.rows_at(take(self.rows, rows)).at[:, self.cols].get(**IN_RANGE)


def simplex(cost: Form, a: Array, b: Array, max_steps: Array, start: Tree | None = None) -> Vertex:
    """The optimal plan of a cost that forbids no pair, within so many searches.

    Only a stored cost uses the `start`. It has no derivative.
    """
    if not isinstance(cost, Blockwise):
        return _by_halving(cost, a, b, max_steps, start)
    rows, cols = Copies.of(cost.x, a), Copies.of(cost.y, b)
    plan, g, steps, tree = _by_halving(cost, rows.merged, cols.merged, max_steps, None)
    return Vertex(dealt_out(plan, rows, cols), take(g, cols.first), steps, tree)


def _by_halving(cost: Form, a: Array, b: Array, max_steps: Array, known: Tree | None) -> Vertex:
    """The cells of a level are the first nodes of their side, so that all share one program."""
    (n, m), max_steps = cost.shape, jnp.minimum(max_steps, _MOST_SEARCHES)
    x, y = places(cost, a > 0, b > 0)
    order = Order(kd_order(x, a > 0), kd_order(y, b > 0))
    order = order if known is None else select(known.exists, known.order, order)
    rows, cols = order.sorted((x, a, indices(n)), (y, b, indices(m)))
    points, weights, names = (jnp.concatenate(pair) for pair in zip(rows, cols, strict=True))
    nodes = indices(n + m)
    is_row, depth = nodes < n, (max(n, m) - 1).bit_length()
    start, end = jnp.where(is_row, 0, n), jnp.where(is_row, n, n + m)

    def cells(height: Array | int) -> tuple[Array, Array]:
        """Their centres and weights. The centre of equal points is exactly theirs.

        Only distances make sense at a mean. For other costs a member stands for its cell.
        """
        cell = start + ((nodes - start) >> height)
        totals = jnp.zeros_like(weights).at[cell].add(weights)
        member = jnp.zeros_like(nodes).at[cell].max(jnp.where(weights > 0, nodes, 0))
        anchors, shares = take(points, member), ratio(weights, take(totals, cell))
        means = anchors.at[cell].add(shares[:, None] * (points - take(anchors, cell)))
        if is_distance(cost):
            return means, totals
        apart = jnp.where(weights > 0, sqeuclidean(points, take(means, cell)), jnp.inf)
        least = jnp.full_like(apart, jnp.inf).at[cell].min(apart)
        is_nearest = (weights > 0) & (apart <= take(least, cell))
        return jnp.zeros_like(names).at[cell].max(names * is_nearest)[:, None], totals

    def between(centres: Array) -> Form:
        if is_distance(cost):
            return presorted(cost, centres[:n], centres[n:])
        return _Picked(cost, centres[:n, 0], centres[n:, 0])

    def halve(turn: Array, old: State) -> State:
        """Split the rows or, at odd turns, the columns. Then optimise."""
        own, height = is_row == (turn % 2 == 0), depth - 1 - turn // 2
        (centres, totals), first = cells(height), 2 * nodes - start
        halves = [jnp.where(own & (first + k < end), first + k, n + m) for k in (0, 1)]
        up = basis.parents(old.table)
        centres = jnp.where(own[:, None], centres, old.centres)
        here, whole, other = between(centres), jnp.where(own, nodes, up), jnp.where(own, up, nodes)
        ends = (take(jnp.minimum(half, end - 1), whole) for half in halves)
        leaning = jnp.subtract(*(here.at(*basis.as_pair(node, other, n)) for node in ends))
        shares = [totals.at[half].get(mode="fill", fill_value=0) for half in halves]
        table = basis.split(old.table, own, halves[0], shares[0], shares[1], leaning)
        table = table if known is None else jnp.where(known.exists, known.table, table)

        left = max_steps - old.steps
        searches = turn % 2 * jnp.where(height > 0, jnp.minimum(left, _COARSE_SEARCHES), left)
        table, steps = _optimised(table, here, totals > 0, searches)
        return State(table=table, centres=centres, steps=old.steps + steps)

    # A known basis takes the place of the last split, so that the pivots are compiled once.
    top = depth if known is None else jnp.where(known.exists, jnp.int32(0), depth)
    whole = State(table=basis.one_pair(n, m, a.sum()), centres=cells(top)[0], steps=jnp.int32(0))
    last = lax.fori_loop(
        jnp.int32((top < depth) * (2 * depth - 1)), jnp.int32(2 * depth), halve, whole
    )
    g = order.restored(None, basis.potentials(last.table, n)[1])[1]
    tree = Tree(order, last.table, jnp.array(True))
    return Vertex(order.pairs(basis.as_plan(last.table, n)), g, last.steps, tree)


def _optimised(table: Array, cost: Form, live: Array, searches: Array) -> tuple[Array, Array]:
    """Search all pairs and pivot on the best, until none pays. Also counts the searches.

    The first lists stay beside the latest, since they hold each row's neighbourhood.
    """
    n = cost.shape[0]

    def search(old: State) -> State:
        table = basis.without_idle_bridges(basis.rooted_in_the_middle(old.table))
        g = jnp.where(live[n:], basis.potentials(table, n)[1], -jnp.inf)
        cols, scores = (part.T for part in best(cost, g, _LISTED, None, live[:n]))
        costs = jnp.where((scores < jnp.inf) & live[:n], cost.at(indices(n), cols), jnp.inf)
        slot = jnp.minimum(old.count, 1)
        cols, costs = old.cols.at[slot].set(cols), old.costs.at[slot].set(costs)
        table, made = _on_lists(table, cols.reshape(-1, n), costs.reshape(-1, n))
        return State(table=table, cols=cols, costs=costs, more=made > 0)

    plan, shape = basis.as_plan(table, n), (2, min(_LISTED, cost.shape[1]), n)
    table = basis.with_costs(table, cost.at(plan.rows, plan.cols), n)
    none = {"cols": jnp.zeros(shape, jnp.int32), "costs": jnp.full(shape, jnp.inf, table.dtype)}
    end = repeat(search, searches, table=table, **none, more=True)
    return end.table, end.count


def _on_lists(table: Array, cols: Array, costs: Array) -> tuple[Array, Array]:
    """In each round, every row offers the best of its (k, n) pairs. Also counts the pivots."""

    def offer(old: State) -> State:
        f, g = basis.potentials(old.table, cols.shape[1])
        choice = lax.argmin(costs - take(g, cols), 0, jnp.int32)
        col, cost = (jnp.take_along_axis(part, choice[None], 0)[0] for part in (cols, costs))
        paid = take(g, col)
        offered = cost - paid - f < -4 * roundoff(f) * (abs(f) + abs(paid))
        table, made = basis.pivoted(old.table, col, cost, offered)
        return State(table=table, made=old.made + made, more=made > 0)

    end = repeat(offer, _ROUNDS, table=table, made=jnp.int32(0), more=True)
    return end.table, end.made
