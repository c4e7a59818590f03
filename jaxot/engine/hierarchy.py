"""A multilevel preconditioner for sparse kernels whose plans are nearly trees.

The dual Hessian is the Laplacian of the plan's graph. Conjugate gradients are slow to move whole
clusters that hang on weak links, so each cluster gets a diagonal correction of its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import IN_RANGE, take
from jaxot.core.numerics import indices, ratio
from jaxot.core.trees import State, repeat
from jaxot.costs.forms import Form, Sparse
from jaxot.spatial.selection import least

_MERGED_A_LEVEL = 3  # Clusters that become one, for counting levels: at least 2, mostly more.
_LINKS = 16  # Of a dense row. Rows that split their mass more widely need no help.


def links(plan: Form) -> Sparse:
    """The entries of a stored plan on which clusters are built."""
    if isinstance(plan, Sparse):
        return plan
    cols, logs = least(-jnp.log(plan.todense()), min(_LINKS, plan.shape[1]))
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
        # A link's weight leaves its low bits to the neighbour, so that one maximum finds both.
        node, low = indices(nodes), 2 ** nodes.bit_length() - 1
        weights = lax.bitcast_convert_type(plan.values.astype(jnp.float32), jnp.int32) & ~low

        def merge(state: State, offset: Array) -> tuple[State, Array]:
            left, right = state.left, state.right
            links = jnp.where(left != right, weights, 0)
            strongest = jnp.zeros_like(node)
            for one, other in ((left, right), (right, left)):
                strongest = strongest.at[one].max(links | other, **IN_RANGE)
            linked = strongest > low
            choice = jnp.where(linked, strongest & low, node)
            root = _roots(jnp.where(choice[choice] == node, jnp.minimum(choice, node), choice))
            number = jnp.cumsum(linked & (root == node), dtype=jnp.int32) - 1
            parent = jnp.where(linked, number[root], nodes - 1)
            left, right = take(parent, left), take(parent, right)
            inside = jnp.where((links > 0) & (left == right), offset + left, state.inside)
            return State(left=left, right=right, inside=inside), parent

        offsets = jnp.array([sum(sizes[:level]) for level in range(len(sizes))], jnp.int32)
        start = State(
            left=plan.cols, right=plan.rows + m, inside=jnp.full_like(plan.rows, sum(sizes))
        )
        end, parents = lax.scan(merge, start, offsets)
        return cls(parents, end.inside)

    def _sums(self, values: Array) -> list[Array]:
        """The sums over the clusters of each level, of values on the first nodes."""
        sums = []
        for parent, size in zip(self.parents, _sizes(self.parents.shape[1]), strict=True):
            values = jax.ops.segment_sum(values, parent[: len(values)], size)
            sums.append(values)
        return sums

    def correction(self, masses: Array, diagonal: Array, floor: float) -> Callable[[Array], Array]:
        """The clusters' part of the inverse Hessian, on columns.

        `masses` are the plan's entries, `diagonal` is the Hessian's, and `floor` its rounding.
        """
        sizes = _sizes(len(diagonal))
        within = jax.ops.segment_sum(masses, self.inside, sum(sizes))
        inverses, outward = [], diagonal
        for level, whole in enumerate(self._sums(diagonal)):
            start, parent = sum(sizes[:level]), self.parents[level, : len(outward)]
            inward = 2 * within[start : start + sizes[level]]
            outward = (-inward).at[parent].add(outward, mode="drop")
            inverses.append(ratio(jnp.ones_like(whole), jnp.maximum(outward, floor * whole)))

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

    def jump(state: State) -> State:
        further = take(state.root, state.root)
        return State(root=further, more=(further != state.root).any())

    return repeat(jump, 32, root=parent, more=True).root
