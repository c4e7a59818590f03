"""The bipartite graph of a matrix's entries, in whole numbers, dense or sparse alike."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxot.costs.forms import Dense, Sparse, take

LAST_KEY = 2**32 - 1

_MIXER = 0x045D9F3B


def shuffled(index: Array) -> Array:
    """A distinct uint32 for each index, in an order that has nothing to do with theirs."""
    return _mixed(index.astype(jnp.uint32), _MIXER)


def unshuffled(key: Array) -> Array:
    return _mixed(key, pow(_MIXER, -1, 2**32)).astype(jnp.int32)


def _mixed(bits: Array, odd: int) -> Array:
    for _ in range(2):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(odd)
    return bits ^ (bits >> 16)


class Side(NamedTuple):
    """The rows (`axis` 1) or the columns (`axis` 0). `line` is each entry's, or None if dense."""

    size: int
    axis: int
    line: Array | None

    @property
    def indices(self) -> Array:
        return jnp.arange(self.size, dtype=jnp.int32)

    def at(self, vector: Array) -> Array:
        """For each entry, the value of its line."""
        return jnp.expand_dims(vector, self.axis) if self.line is None else take(vector, self.line)

    def sum(self, values: Array) -> Array:
        if self.line is None:
            return values.sum(self.axis, dtype=values.dtype)
        lines = jnp.zeros(self.size, values.dtype).at[self.line]
        return lines.add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    def min(self, values: Array, where: Array, none: int) -> Array:
        """The least of each line's values among the entries `where`, and at most `none`."""
        fill = jnp.asarray(none, values.dtype)
        values = jnp.where(where, values, fill)
        if self.line is None:
            return jnp.minimum(values.min(self.axis), fill)
        lines = jnp.full(self.size, fill).at[self.line]
        return lines.min(values, mode="promise_in_bounds", wrap_negative_indices=False)

    def any(self, where: Array) -> Array:
        return self.sum(where.astype(jnp.int32)) > 0


class Graph(NamedTuple):
    """`edges` says which of a form's entries are there, and has the shape of its values."""

    rows: Side
    cols: Side
    edges: Array

    @classmethod
    def of(cls, cost: Dense | Sparse) -> "Graph":
        """The graph of the finite costs."""
        rows, cols = (cost.rows, cost.cols) if isinstance(cost, Sparse) else (None, None)
        return cls(
            Side(cost.shape[0], 1, rows), Side(cost.shape[1], 0, cols), cost.values < jnp.inf
        )

    @property
    def T(self) -> "Graph":
        return Graph(self.cols, self.rows, self.edges)

    @property
    def nodes(self) -> int:
        return self.rows.size + self.cols.size
