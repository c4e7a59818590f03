"""Large clouds in the order of their trees, where runs merge well and gathers hit the cache."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array

from jaxot.core.arrays import opaque, take
from jaxot.core.numerics import indices
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Form, Sparse
from jaxot.engine.kernel import Problem
from jaxot.spatial.kdtree import kd_order

SUPPORT = 10  # Pairs a point for solvers that go sparse by themselves. Not tuned.
DENSE_SIDE = 1536  # Up to this bucket all pairs are as fast as a moving support. Not tuned.
_DENSE_ENTRIES = DENSE_SIDE**2  # Of any shape.


def is_large(cost: Form) -> bool:
    """Whether a moving support is faster than all pairs."""
    n, m = cost.shape
    return not isinstance(cost, Sparse) and n * m > _DENSE_ENTRIES and min(n, m) > 4 * SUPPORT


def has_many_points(cost: Form) -> TypeGuard[Blockwise]:
    """Whether a cost is solved in tree order, and from merged points."""
    return isinstance(cost, Blockwise) and is_large(cost)


def presorted(cost: Blockwise, x: Array, y: Array) -> Blockwise:
    """The cost between other points, which are in tree order as they come."""
    orders = opaque(indices(len(x))), opaque(indices(len(y)))
    return dataclasses.replace(cost, x=x, y=y, orders=orders)


class Order(NamedTuple):
    """The caller's index of each sorted row and column. None leaves everything as it is."""

    rows: Array | None = None
    cols: Array | None = None

    @classmethod
    def of(cls, cost: Form, rows: Array | None = None, cols: Array | None = None) -> "Order":
        """Given which `rows` and `cols` are live, the others come last."""
        if not has_many_points(cost):
            return cls()
        return cls(*(cost.orders or (kd_order(cost.x, rows), kd_order(cost.y, cols))))

    def cost(self, cost: Any) -> Form:
        return cost if self.rows is None else presorted(cost, *self.sorted(cost.x, cost.y))

    def problem(self, problem: Problem) -> Problem:
        rows, cols = self.sorted(problem.rows, problem.cols)
        return Problem(self.cost(problem.cost), rows, cols, problem.epsilon)

    def sorted(self, of_rows: Any, of_cols: Any) -> tuple[Any, Any]:
        """Pytrees of values for each row and for each column, in this order. Scalars pass."""
        return self._each(take, of_rows, of_cols)

    def restored(self, of_rows: Any, of_cols: Any) -> tuple[Any, Any]:
        """The inverse of `sorted`."""
        return self._each(lambda values, order: values.at[order].set(values), of_rows, of_cols)

    def named(self, rows: Array, cols: Array) -> tuple[Array, Array]:
        """The caller's indices for sorted ones, of which -1 stands for none."""
        if self.rows is None or self.cols is None:
            return rows, cols
        return jnp.where(rows < 0, -1, self.rows[rows]), jnp.where(cols < 0, -1, self.cols[cols])

    def pairs(self, listed: Sparse) -> Sparse:
        """Entries between sorted points, between the caller's."""
        return Sparse(*self.named(listed.rows, listed.cols), listed.values, listed.shape)

    def _each(self, move: Callable[[Array, Array], Array], of_rows: Any, of_cols: Any) -> Any:
        def side(tree: Any, order: Any) -> Any:
            return jax.tree.map(lambda leaf: move(leaf, order) if jnp.ndim(leaf) else leaf, tree)

        if self.rows is None:
            return of_rows, of_cols
        return side(of_rows, self.rows), side(of_cols, self.cols)
