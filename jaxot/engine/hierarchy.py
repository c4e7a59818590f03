"""A multilevel preconditioner for sparse kernels whose plans are nearly trees.

The dual Hessian is the Laplacian of the plan's graph. Conjugate gradients are slow to move whole
clusters that hang on weak links, so each cluster gets a diagonal correction of its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import indices
from jaxot.core.xla import take
from jaxot.costs.forms import Dense, Form, Sparse
from jaxot.spatial.selection import least

_MERGED_A_LEVEL = 3
# Of a dense row. Rows that split their mass more widely make a system that needs no help.
_LINKS = 16


def links(plan: Form) -> Sparse:
    """The entries of a stored plan on which clusters are built."""
    if isinstance(plan, Sparse):
        return plan
    assert isinstance(plan, Dense)
    cols, logs = least(-jnp.log(plan.values), min(_LINKS, plan.shape[1]))
    rows = indices(cols.size) // cols.shape[1]
    masses = jnp.where(logs.ravel() < jnp.inf, plan.at(rows, cols.ravel()), 0)
    return Sparse(rows, cols.ravel(), masses, plan.shape)


class Hierarchy(NamedTuple):
    """Clusters of columns and rows, in that order. Level l has at most 1 / 2**l of them."""

    parents: Array
    """(levels, nodes): a cluster's number at the next level, or out of range if it has no link."""
    inside: Array
    """For each pair, the first cluster that holds both its ends, counted through all levels."""

    @classmethod
    def of(cls, plan: Sparse) -> "Hierarchy":
        """Join every cluster to its most strongly linked neighbour, level after level."""
        n, m = plan.shape
        nodes = n + m
        sizes = _sizes(nodes)
        node, weights = indices(nodes), plan.values.astype(jnp.float32)
        State = tuple[Array, Array, Array]

        def merge(state: State, offset: Array) -> tuple[State, Array]:
            left, right, inside = state
            links = jnp.where(left != right, weights, 0)
            strongest = jnp.zeros(nodes, jnp.float32).at[left].max(links).at[right].max(links)
            choice = jnp.full(nodes, nodes, jnp.int32)
            for one, other in ((left, right), (right, left)):
                choice = choice.at[one].min(jnp.where(links == take(strongest, one), other, nodes))
            linked = strongest > 0
            choice = jnp.where(linked, choice, node)
            root = _roots(jnp.where(choice[choice] == node, jnp.minimum(choice, node), choice))
            number = jnp.cumsum(linked & (root == node), dtype=jnp.int32) - 1
            parent = jnp.where(linked, number[root], nodes - 1)
            left, right = take(parent, left), take(parent, right)
            inside = jnp.where((links > 0) & (left == right), offset + left, inside)
            return (left, right, inside), parent

        offsets = jnp.array([sum(sizes[:level]) for level in range(len(sizes))], jnp.int32)
        start = plan.cols, plan.rows + m, jnp.full_like(plan.rows, sum(sizes))
        (_, _, inside), parents = lax.scan(merge, start, offsets)
        return cls(parents, inside)

    def _sums(self, values: Array) -> list[Array]:
        """The sums over the clusters of each level, of values on the first nodes."""
        sums = []
        for parent, size in zip(self.parents, _sizes(self.parents.shape[1]), strict=True):
            values = (
                jnp.zeros(size, values.dtype).at[parent[: len(values)]].add(values, mode="drop")
            )
            sums.append(values)
        return sums

    def correction(self, masses: Array, diagonal: Array, floor: float) -> Callable[[Array], Array]:
        """The clusters' part of the inverse Hessian, on columns.

        `masses` are the plan's entries, `diagonal` is the Hessian's, and `floor` its rounding.
        """
        sizes = _sizes(len(diagonal))
        within = jnp.zeros(sum(sizes), masses.dtype).at[self.inside].add(masses, mode="drop")
        inverses, outward = [], diagonal
        for level, whole in enumerate(self._sums(diagonal)):
            start, parent = sum(sizes[:level]), self.parents[level, : len(outward)]
            outward = (
                (-2 * within[start : start + sizes[level]]).at[parent].add(outward, mode="drop")
            )
            safe = jnp.maximum(outward, floor * whole)
            inverses.append(jnp.where(safe > 0, 1 / jnp.where(safe > 0, safe, 1), 0))

        def apply(residual: Array) -> Array:
            sums = self._sums(residual)
            total = jnp.zeros_like(sums[-1])
            for level in reversed(range(len(sizes))):
                count = sizes[level - 1] if level else len(residual)
                total += inverses[level] * sums[level]
                total = total.at[self.parents[level, :count]].get(mode="fill", fill_value=0)
            return total

        return apply


def _sizes(nodes: int) -> list[int]:
    levels = max(1, int(math.log(nodes, _MERGED_A_LEVEL)) - 1)
    return [nodes >> level for level in range(1, levels + 1)]


def _roots(parent: Array) -> Array:
    """Follow a forest's pointers to its roots, doubling the stride."""

    def jump(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        further = take(state[1], state[1])
        return state[0] + 1, further, (further != state[1]).any()

    return lax.while_loop(
        lambda s: s[2] & (s[0] < 32), jump, (jnp.int32(0), parent, jnp.array(True))
    )[1]
