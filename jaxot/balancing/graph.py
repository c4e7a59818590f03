"""A stored form seen as a bipartite graph, in whole numbers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxot.costs.forms import Side, Stored

LAST_KEY = 2**32 - 1  # The largest uint32.
_MIXER = 0x045D9F3B  # A published multiplier for integer hashes. It is odd, and so has an inverse.


def shuffled(index: Array) -> Array:
    """A distinct uint32 for each index, in an order that has nothing to do with theirs."""
    return _mixed(index.astype(jnp.uint32), _MIXER)


def unshuffled(key: Array) -> Array:
    return _mixed(key, pow(_MIXER, -1, 2**32)).astype(jnp.int32)


def _mixed(bits: Array, odd: int) -> Array:
    for _ in range(2):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(odd)
    return bits ^ (bits >> 16)


class Graph(NamedTuple):
    """`edges` says which of a form's entries are there, and has the shape of its values."""

    rows: Side
    cols: Side
    edges: Array

    @classmethod
    def of(cls, cost: Stored) -> "Graph":
        """The graph of the finite costs."""
        rows, cols = cost.sides
        return cls(rows, cols, cost.values < jnp.inf)

    def between(self, a: Array, b: Array) -> "Graph":
        """Without the lines of weight 0, which a metric gives costs like any others."""
        return self._replace(edges=self.edges & self.rows.at(a > 0) & self.cols.at(b > 0))

    @property
    def T(self) -> "Graph":
        return Graph(self.cols, self.rows, self.edges)

    @property
    def nodes(self) -> int:
        return self.rows.size + self.cols.size
