"""The paper's supports on which balancing is possible, for any sizes and weights."""

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import take
from jaxot.core.numerics import indices
from jaxot.core.pairs import Pairs
from jaxot.core.trees import State
from jaxot.costs.forms import Sparse
from jaxot.transport.certificate import north_west_corner

_GREEDY_ROUNDS = 8  # Before the rest is paired off in order. Any number gives a feasible plan.


def with_total_support(pairs: Pairs, plan: Sparse, a: Array, b: Array) -> list[Pairs]:
    """`pairs`, a feasible plan that follows the heavy entries of `plan`, and their reflections.

    For equal sizes and weights the feasible plan is the paper's permutation. In general, if it
    sends row i to column j' and row i' to column j, moving mass onto (i, j) and its reflection
    (i', j') keeps it feasible. So every pair returned is used by some feasible plan.
    """
    vertex = _greedy_vertex(plan, a, b)
    rows, cols, listed = (
        jnp.concatenate([first.ravel(), second])
        for first, second in zip(pairs, (vertex.rows, vertex.cols, vertex.values > 0), strict=True)
    )
    col_of, row_of = (side.cols[_heaviest(side)[0]] for side in (vertex, vertex.T))
    return [(rows, cols, listed), (take(row_of, cols), take(col_of, rows), listed)]


def _heaviest(plan: Sparse) -> tuple[Array, Array]:
    """The slot of each row's largest entry, and whether that is positive."""
    count = len(plan.values)
    largest = jnp.zeros(plan.shape[0], plan.dtype).at[plan.rows].max(plan.values)
    slots = jnp.where(plan.values == largest[plan.rows], indices(count), count - 1)
    return jnp.full(plan.shape[0], count - 1, jnp.int32).at[plan.rows].min(slots), largest > 0


def _greedy_vertex(plan: Sparse, a: Array, b: Array) -> Sparse:
    """Fill the pairs that a row and a column both like best, then pair off the rest in order."""
    n, m = plan.shape
    everyone = indices(n)

    def fill(left: State, _: None) -> tuple[State, tuple[Array, Array]]:
        a, b = left.a, left.b
        open_ = plan.map(lambda mass, a, b: jnp.where((a > 0) & (b > 0), mass, 0), a, b)
        slots, offers = _heaviest(open_)
        wanted = plan.cols[slots]
        bids = Sparse(wanted, everyone, jnp.where(offers, open_.values[slots], 0), (m, n))
        won = offers & (_heaviest(bids)[0][wanted] == everyone)
        masses = jnp.where(won, jnp.minimum(a, b[wanted]), 0)
        return State(a=a - masses, b=b.at[wanted].add(-masses)), (wanted, masses)

    left, (cols, masses) = lax.scan(fill, State(a=a, b=b), length=_GREEDY_ROUNDS)
    greedy = Sparse(jnp.tile(everyone, _GREEDY_ROUNDS), cols.ravel(), masses.ravel(), (n, m))
    return greedy.extended(*north_west_corner(left.a, left.b))
