"""A basic plan as a spanning tree of the rows and columns, and the simplex method's pivots on it.

Nodes are the rows and then the columns. A table has a `_Node` for each.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import next_true, take
from jaxot.core.numerics import indices, roundoff
from jaxot.core.trees import State, repeat, select
from jaxot.core.xla import as_one_kernel
from jaxot.costs.forms import Sparse

_DUST = 16  # Roundings of the total mass, under which a pair counts as empty. Not tuned.
_FAR = 500  # Times its new cost that a bridge must have, so that it is not needed back. Not tuned.


class _Node(NamedTuple):
    """A line of the table, all in its float type. The root and padding are their own parents."""

    parent: Array
    size: Array  # Of the subtree.
    mass: Array  # On the pair with the parent.
    rise: Array  # That pair's cost for a row, and minus that for a column.

    @classmethod
    def at(cls, table: Array, node: Array) -> "_Node":
        return cls(*lax.dynamic_index_in_dim(table, node, 0, False, allow_negative_indices=False))

    def written(self, table: Array, node: Array) -> Array:
        line = jnp.stack(self)
        return lax.dynamic_update_index_in_dim(table, line, node, 0, allow_negative_indices=False)

    @property
    def up(self) -> Array:
        return jnp.int32(self.parent)


def parents(table: Array) -> Array:
    return jnp.int32(table[:, 0])


def one_pair(n: int, m: int, mass: Array) -> Array:
    """The (n + m, 4) table in which the first row sends `mass` to the first column."""
    nodes, zeros = indices(n + m), jnp.zeros(n + m, mass.dtype)
    up, masses = jnp.where(nodes == n, 0, nodes), jnp.where(nodes == n, mass, 0)
    return jnp.stack(_Node(up.astype(mass.dtype), zeros, masses, zeros), 1)


def with_costs(table: Array, costs: Array, n: int) -> Array:
    """The table made ready for pivots, given the costs of its `as_plan`."""
    nodes, up = indices(len(table)), parents(table)
    rise = jnp.where(up == nodes, 0, jnp.where(nodes < n, costs, -costs))
    return jnp.stack(_Node(*table.T)._replace(size=_sizes(up), rise=rise), 1)


def rooted_in_the_middle(table: Array) -> Array:
    """The same tree. A root among outliers would give all other nodes a huge potential."""
    old, nodes, up = _Node(*table.T), indices(len(table)), parents(table)
    total, zero = old.size.max(), jnp.zeros((), table.dtype)
    above = 2 * old.size > total
    turned = _Node(nodes.astype(table.dtype), total - old.size, old.mass, -old.rise)
    places = jnp.where(above & (up != nodes), up, len(table))
    table = table.at[places].set(jnp.stack(turned, 1), mode="drop")
    middle = lax.argmin(jnp.where(above, old.size, jnp.inf), 0, jnp.int32)
    return _Node(middle.astype(table.dtype), total, zero, zero).written(table, middle)


def without_idle_bridges(table: Array) -> Array:
    """Cheapen empty pairs that link far parts, whose potentials they would round away.

    A point's mass on such a pair still costs more than the whole plan.
    """
    old, count = _Node(*table.T), jnp.sum(parents(table) != indices(len(table)))
    total = old.mass.sum()
    empty = old.mass <= _DUST * roundoff(table) * total
    ample = 2 * jnp.sum(old.mass * abs(old.rise), where=~empty) / (2 * total / (count + 1))
    idle = empty & (abs(old.rise) > _FAR * ample)
    rise = jnp.where(idle, jnp.sign(old.rise) * ample, old.rise)
    return jnp.stack(old._replace(mass=jnp.where(idle, 0, old.mass), rise=rise), 1)


def split(
    table: Array, own: Array, first: Array, ones: Array, others: Array, leaning: Array
) -> Array:
    """The table after each of its `own` nodes is split in two, which adds one pair each.

    A node's halves are `first` and the next, and weigh `ones` and `others`. Its pairs go to the
    first half by their `leaning` until that is full. The pair that fills it is shared.
    """
    old, size, up = _Node(*table.T), len(table), parents(table)
    nodes = indices(size)
    is_root, whole = up == nodes, jnp.where(own, nodes, up)
    share, second, shared = _poured(jnp.where(is_root, size, whole), leaning, old.mass, ones)
    splits = (ones > 0) & (others > 0)
    second = jnp.where(take(splits, whole), second, take(ones, whole) == 0)
    shared &= take(splits, whole) & ~is_root

    # The half that keeps the pair with the parent holds the other, through the shared pair.
    holder = second & ~(is_root & splits)
    second = jnp.where(own | shared, take(holder, whole), second)
    half, spare = take(first, whole) + second, take(first, whole) + ~second
    kept = jnp.where(shared, jnp.where(second, old.mass - share, share), old.mass)
    place = jnp.where(own, jnp.where(ones + others > 0, half, size), nodes)
    parent = jnp.where(own, jnp.where(is_root, half, up), jnp.where(is_root, nodes, half))
    places = jnp.append(place, jnp.where(shared, spare, size))
    up = nodes.at[places].set(jnp.append(parent, jnp.where(own, up, nodes)), mode="drop")
    mass = jnp.zeros_like(kept).at[places].set(jnp.append(kept, old.mass - kept), mode="drop")
    return jnp.stack(old._replace(parent=up.astype(mass.dtype), mass=mass), 1)


def _poured(whole: Array, leaning: Array, mass: Array, room: Array) -> tuple[Array, ...]:
    """For each pair: what fits in the `room` of its node, whether that was full, and if it fills.

    A running sum over all nodes would round light ones away.
    """
    whole, _, pair = lax.sort((whole, leaning, indices(len(whole))), num_keys=2)
    starts, ends = (whole != jnp.roll(whole, step) for step in (1, -1))
    inputs = take(mass, pair), room[whole], starts, ends

    def pour(last: State, inputs: tuple[Array, ...]) -> tuple[State, tuple[Array, ...]]:
        mass, room, starts, ends = inputs
        left, full = jnp.where(starts, room, last.left), last.full & ~starts
        fills = ~full & ((mass >= left) | ends)
        return State(left=left - mass, full=full | fills), (jnp.clip(left, 0, mass), full, fills)

    start = State(left=mass[0], full=jnp.array(False))
    found = as_one_kernel(lambda: lax.scan(pour, start, inputs)[1])
    return tuple(part.at[pair].set(part) for part in found)


def _sizes(up: Array) -> Array:
    """Of each subtree, by doubling."""

    def double(_: int, state: State) -> State:
        size = state.size.at[state.up].add(state.size, mode="drop")
        return State(size=size, up=state.up.at[state.up].get(mode="fill", fill_value=len(up)))

    up = jnp.where(up == indices(len(up)), len(up), up)
    return lax.fori_loop(0, len(up).bit_length(), double, State(size=up * 0 + 1, up=up)).size


def as_pair(one: Array, other: Array, n: int) -> tuple[Array, Array]:
    """The row and the column among two nodes. Nodes of one side give any pair that exists."""
    return jnp.minimum(one, other).clip(0, n - 1), (jnp.maximum(one, other) - n).clip(0)


def as_plan(table: Array, n: int) -> Sparse:
    """With one slot for each node."""
    rows, cols = as_pair(indices(len(table)), parents(table), n)
    return Sparse(rows, cols, _Node(*table.T).mass, (n, len(table) - n))


def potentials(table: Array, n: int) -> tuple[Array, Array]:
    """The `f` and `g` that are tight on the tree's pairs."""

    def double(_: int, state: State) -> State:
        return State(sum=state.sum + take(state.sum, state.up), up=take(state.up, state.up))

    start = State(sum=_Node(*table.T).rise, up=parents(table))
    heights = lax.fori_loop(0, len(table).bit_length(), double, start).sum
    return heights[:n], -heights[n:]


def pivoted(table: Array, cols: Array, costs: Array, offered: Array) -> tuple[Array, Array]:
    """Bring in each `offered` row's pair with its column, if that still pays. Also counts those."""
    n = len(cols)

    def offer(state: State) -> State:
        row = state.row
        cycle = _cycle(state.table, n, row, n + take(cols, row), take(costs, row))
        table = _pivot(state.table, n, cycle)
        return State(table=table, row=next_true(offered, row + 1), made=state.made + cycle.pays)

    def offer_all() -> tuple[Array, Array]:
        start = State(table=table, row=next_true(offered, jnp.int32(0)), made=jnp.int32(0))
        end = lax.while_loop(lambda state: state.row < n, offer, start)
        return end.table, end.made

    return as_one_kernel(offer_all)


class _Cycle(NamedTuple):
    """What a new pair closes: the paths from its ends to their `apex`."""

    near: Array  # The end on whose path a pair runs empty,
    far: Array
    apex: Array
    leaving: Array  # which is the pair above this node.
    moved: Array  # The nodes under that pair.
    mass: Array
    cost: Array
    pays: Array


def _cycle(table: Array, n: int, row: Array, col: Array, cost: Array) -> _Cycle:
    """The cycle's cost is summed afresh, since earlier pivots have changed the potentials."""

    def climb(state: State) -> State:
        ours, theirs = _Node.at(table, state.ours), _Node.at(table, state.theirs)
        of_row = ours.size < theirs.size
        node, line = select(of_row, (state.ours, ours), (state.theirs, theirs))
        # Of pairs that tie, the last on the way from the apex leaves: Cunningham's rule.
        wins_tie = ~of_row & (line.mass == state.mass)
        blocks = (of_row == (node < n)) & ((line.mass < state.mass) | wins_tie)
        ends = select(of_row, (line.up, state.theirs), (state.ours, line.up))
        return State(
            ours=ends[0],
            theirs=ends[1],
            more=ends[0] != ends[1],
            gain=state.gain + jnp.where(of_row, line.rise, -line.rise),
            scale=state.scale + jnp.abs(line.rise),
            mass=jnp.where(blocks, line.mass, state.mass),
            leaving=jnp.where(blocks, node, state.leaving),
        )

    start = {"gain": -cost, "scale": abs(cost), "mass": cost + jnp.inf, "leaving": row}
    end = repeat(climb, len(table), ours=row, theirs=col, more=True, **start)
    near, far = select(end.leaving < n, (row, col), (col, row))
    pays, moved = end.gain > roundoff(cost) * end.scale, _Node.at(table, end.leaving).size
    return _Cycle(near, far, end.ours, end.leaving, moved, end.mass, cost, pays)


def _pivot(table: Array, n: int, cycle: _Cycle) -> Array:
    """Send mass round the cycle, and hang the nodes under the leaving pair from the new one.

    Each line is read after the last write, or XLA would copy the table.
    """

    def climb(state: State) -> State:
        node, old, on_near = state.node, state.line, state.on_near
        loses = on_near == ((node < n) == (cycle.near < n))
        mass = old.mass + jnp.where(loses, -cycle.mass, cycle.mass)
        kept = old._replace(
            size=old.size + jnp.where(on_near, -cycle.moved, cycle.moved), mass=mass
        )
        table = select(state.turns, state.turned, kept).written(state.table, node)
        crosses = on_near & (old.up == cycle.apex)
        above = jnp.where(crosses, cycle.far, old.up)
        return State(
            table=table,
            node=above,
            line=_Node.at(table, above),
            turned=_Node(node.astype(mass.dtype), cycle.moved - old.size, mass, -old.rise),
            turns=state.turns & (node != cycle.leaving),
            on_near=on_near & ~crosses,
            more=above != cycle.apex,
        )

    rise = jnp.where(cycle.near < n, cycle.cost, -cycle.cost)
    new = _Node(cycle.far.astype(rise.dtype), cycle.moved, cycle.mass, rise)
    start = {"node": cycle.near, "line": _Node.at(table, cycle.near), "turned": new, "table": table}
    return repeat(climb, len(table), turns=True, on_near=True, more=cycle.pays, **start).table
