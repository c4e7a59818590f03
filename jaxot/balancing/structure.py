"""Whether a pattern of entries can have given sums: total support, support only, or none.

A maximum flow finds one matrix with those sums. An entry can be positive in some such matrix
exactly if it lies on a cycle that goes from rows to columns along any entry, and back along
entries that carry flow. Equal sums are decided exactly, and others up to their rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.flow import FAR, distances, maximum_flow
from jaxot.balancing.graph import LAST_KEY, Graph, shuffled, unshuffled
from jaxot.core.arrays import take
from jaxot.core.numerics import indices, roundoff
from jaxot.core.trees import State, repeat
from jaxot.core.xla import when
from jaxot.costs.forms import Form, Sparse, Stored
from jaxot.costs.inputs import scaled_total


class Structure(NamedTuple):
    """The verdict on a pattern.

    Attributes:
        unplaced: the share of the mass that no matrix with this pattern can place; 0 if feasible.
        crowded_rows: (n,) if infeasible, rows that need more than all their columns can take.
        crowded_cols: (m,) those columns.
        vanishing: if feasible, the entries that are 0 in every matrix with these sums.
        blocks: (n + m,) for rows, then columns, a line of the block that the other entries link
            it to; 0 if infeasible. Each has a free factor between its row and column scalings.
    """

    unplaced: Array
    crowded_rows: Array
    crowded_cols: Array
    vanishing: Array
    blocks: Array

    @classmethod
    def total(cls, cost: Stored) -> "Structure":
        """Total support, in one block."""
        n, m = cost.shape
        rows, cols, entries = (jnp.zeros(shape, bool) for shape in (n, m, cost.values.shape))
        return cls(jnp.zeros((), cost.dtype), rows, cols, entries, jnp.zeros(n + m, jnp.int32))


def analyse(cost: Stored, a: Array, b: Array, needed: Array | None = None) -> Structure:
    """Judge the pattern of finite costs against row sums `a` and column sums `b` of equal total.

    Unless `needed`, which is by default `needs_search`, nothing is searched or found.
    """
    cost, a, b = lax.stop_gradient((cost, a, b))
    needed = needs_search(cost, a, b) if needed is None else needed
    # Under vmap every member runs if one does, so the search is also told when it is not needed.
    return when(needed, lambda: _search(Graph.of(cost), a, b, needed), Structure.total(cost))


def linked_by(graph: Graph, heavy: Array) -> tuple[Array, Array]:
    """Whether `heavy` entries link the row and the column of every entry, and the blocks they make.

    For the entries of a scaled matrix that outweigh its error, that proves total support: they
    can take up the error, and then give way to any other entry.
    """
    rows, cols, edges = graph
    first = _first_relatives(graph._replace(edges=heavy), heavy)[0]
    linked = rows.at(first[: rows.size]) == cols.at(first[rows.size :])
    return jnp.all(linked | ~edges), unshuffled(first)


def needs_search(cost: Form, a: Array, b: Array) -> Array:
    """Whether so many pairs are forbidden that others might have to vanish."""
    cost, a, b = lax.stop_gradient((cost, a, b))
    if isinstance(cost, Sparse):
        return ~_is_nearly_full(cost, a, b)
    some = scaled_total(cost) == jnp.inf  # the check of the costs has computed this
    return lax.cond(some, lambda: ~_is_nearly_full(cost, a, b), lambda: False)


def _is_nearly_full(cost: Form, a: Array, b: Array) -> Array:
    """Only a block of zeros whose rows and columns together hold the total mass can do harm."""
    allowed = cost.map(lambda c, *_: (c < jnp.inf).astype(c.dtype))

    def most_missed(reached: Array, own: Array, other: Array) -> Array:
        return jnp.where(own > 0, 1 - reached / other.sum(), 0).max()

    return most_missed(allowed.dot(b), a, b) + most_missed(allowed.tdot(a), b, a) < 0.99


def separating_shifts(
    cost: Stored, structure: Structure, f: Array, g: Array, margin: Array | float
) -> tuple[Array, Array]:
    """What to add to `f` and to `g` so that `f + g <= cost - margin` on the vanishing entries.

    A block's rows fall as its columns rise, which changes nothing within it. Each round follows
    every block's tightest entry to the end, so that long chains take few rounds.
    """
    cost, f, g, margin = lax.stop_gradient((cost, f, g, margin))
    rows, cols, _ = graph = Graph.of(cost)
    of_row, of_col = structure.blocks[: rows.size], structure.blocks[rows.size :]
    blocks = indices(graph.nodes)

    def double(_: int, chain: State) -> State:
        fall = jnp.minimum(chain.fall, chain.room + chain.fall[chain.up])
        return State(fall=fall, room=chain.room + chain.room[chain.up], up=chain.up[chain.up])

    def lower(state: State) -> State:
        shift = state.shift
        low, high = f + shift[of_row], g - shift[of_col]
        slack = jnp.where(structure.vanishing, cost.values - rows.at(low) - cols.at(high), jnp.inf)
        tightest = rows.min(slack)
        partner = rows.min(cols.at(of_col), slack == rows.at(tightest), graph.nodes - 1)
        room = jnp.full_like(shift, jnp.inf).at[of_row].min(tightest)
        parent = jnp.zeros_like(blocks).at[of_row].max(partner * (tightest == room[of_row]))
        room -= margin
        chain = State(fall=jnp.minimum(room, 0), room=room, up=parent)
        fall = lax.fori_loop(0, graph.nodes.bit_length(), double, chain).fall
        rounding = 8 * roundoff(f) * (abs(low).max() + abs(high).max() + margin)
        return State(shift=shift + fall, more=room.min() < -rounding)

    zeros = jnp.zeros(graph.nodes, f.dtype)
    shift = repeat(lower, graph.nodes, shift=zeros, more=structure.vanishing.any()).shift
    return shift[of_row], -shift[of_col]


def _search(graph: Graph, a: Array, b: Array, needed: Array) -> Structure:
    rows, cols, edges = graph = graph.between(a, b)
    supply, demand, dust, margin = _in_units(a, b)
    supply, demand = supply * needed, demand * needed
    flow, maximal = maximum_flow(graph, supply, demand)
    unsent, excess = supply - rows.sum(flow), jnp.maximum(cols.sum(flow) - demand, 0)
    unplaced = unsent.sum() + excess.sum()
    infeasible = maximal & (unplaced > margin)

    stuck = (unsent > 0) | rows.any((flow > 0) & cols.at(excess > 0))
    far = distances(graph.T, flow > 0, stuck & infeasible)

    # Rounding may leave dust on an entry that must vanish, or starve a line of its size.
    capacity = jnp.minimum(rows.at(supply), cols.at(demand))
    carrying = (flow > jnp.minimum(dust, capacity >> 10)) | (capacity <= 4 * dust) | ~maximal
    edges &= needed & ~infeasible
    on_cycle, blocks = _cycles(graph._replace(edges=edges), carrying)
    share = jnp.where(infeasible, unplaced.astype(a.dtype) / supply.sum().astype(a.dtype), 0)
    return Structure(share, far.cols < FAR, far.rows < FAR, edges & ~on_cycle, blocks * ~infeasible)


def _in_units(a: Array, b: Array) -> tuple[Array, Array, Array, Array]:
    """The sums as whole numbers, and the likely and the largest effect of their rounding."""
    whole, total = (jnp.int64, 2**60) if a.dtype == jnp.float64 else (jnp.int32, 2**30)
    n, m = (jnp.maximum(jnp.sum(side > 0, dtype=whole), 1) for side in (a, b))
    common = jnp.gcd(n, m)
    exact = n // common <= total // m
    for side in a, b:
        exact &= jnp.all((side == 0) | (side == side.max()))

    def counted(side: Array, if_exact: Array) -> Array:
        rounded = jnp.maximum(jnp.round(side / side.sum() * float(total)).astype(whole), 1)
        return jnp.where(side > 0, jnp.where(exact, if_exact, rounded), 0)

    ulp, lines = int(roundoff(a) * total), len(a) + len(b)
    dust, margin = (
        jnp.where(exact, 0, whole(units))
        for units in (4 * ulp + 2 * int(lines**0.5), 16 * ulp + 2 * lines)
    )
    return counted(a, m // common), counted(b, n // common), dust, margin


def _cycles(graph: Graph, carrying: Array) -> tuple[Array, Array]:
    """The edges that lie on a cycle, and each line's strongly connected component.

    The ends of an edge on a cycle reach the same lines and are reached by the same lines. Edges
    whose ends differ in the first of either are cut, until there is none to cut.
    """
    rows, cols, _ = graph

    def cut(state: State) -> State:
        kept = state.edges
        ends = _first_relatives(graph._replace(edges=kept), kept & carrying)
        for first in ends:
            kept &= rows.at(first[: rows.size]) == cols.at(first[rows.size :])
        return State(edges=kept, blocks=unshuffled(ends[0]), more=(kept != state.edges).any())

    one = jnp.zeros(graph.nodes, jnp.int32)
    end = repeat(cut, graph.nodes + 1, edges=graph.edges, blocks=one, more=graph.edges.any())
    return end.edges, end.blocks


def _first_relatives(graph: Graph, carrying: Array) -> tuple[Array, Array]:
    """For each line, the least key among the lines that it reaches, and among those reaching it."""
    rows, cols, edges = graph

    def spread(first: Array, peer: Array, from_cols: Array, from_rows: Array) -> Array:
        of_rows, of_cols = first[: rows.size], first[rows.size :]
        of_rows = jnp.minimum(of_rows, rows.min(cols.at(of_cols), from_cols, LAST_KEY))
        of_cols = jnp.minimum(of_cols, cols.min(rows.at(of_rows), from_rows, LAST_KEY))
        first = jnp.concatenate([of_rows, of_cols])
        # Lines on a common cycle share what they find, and reach is transitive. These two
        # shortcuts cross long chains in a few sweeps.
        first = take(first.at[peer].min(first), peer)
        return take(first, unshuffled(first))

    def sweep(state: State) -> State:
        below = spread(state.below, state.peer, edges, carrying)
        above = spread(state.above, state.peer, carrying, edges)
        changed = jnp.any((below != state.below) | (above != state.above))
        peer = jnp.where(below == above, unshuffled(below), state.peer)
        return State(below=below, above=above, peer=peer, more=changed)

    lines, keys = indices(graph.nodes), shuffled(indices(graph.nodes))
    end = repeat(sweep, graph.nodes + 1, below=keys, above=keys, peer=lines, more=True)
    return end.below, end.above
