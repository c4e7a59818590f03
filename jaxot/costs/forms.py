"""The three forms in which solvers see a matrix: dense, sparse, and blockwise from points.

A form maps its entries, given a value for each row and each column, and reduces or multiplies
the result. Kernels, c-transforms, residuals and their pullbacks are written once on top of that.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.costs.metrics import Metric, is_builtin, pairwise, sqeuclidean
from jaxot.status import pytree, static

Entrywise = Callable[[Array, Any, Any], Array]
"""A function of entries and of the matching row and column values, which may be pytrees."""

_BLOCK_ENTRIES = 2**20
_NARROWEST_BLOCK = 16


def take(vector: Array, index: Array) -> Array:
    """`vector[index]` for indices known to be in range, which is faster."""
    return vector.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def in_blocks(array: Array, size: int, fill: Any = None) -> Array:
    """Split the first axis into blocks, padded with `fill` or else with the last element."""
    widths = [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1)
    if fill is None:
        padded = jnp.pad(array, widths, mode="edge")
    else:
        padded = jnp.pad(array, widths, constant_values=fill)
    return padded.reshape(-1, size, *array.shape[1:])


@pytree
class Dense:
    """A stored matrix."""

    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2], self.values.shape[-1]

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def T(self) -> "Dense":
        return Dense(self.values.T)

    def map(self, function: Entrywise, u: Any = None, v: Any = None) -> "Dense":
        return Dense(function(self.values, jax.tree.map(lambda leaf: leaf[:, None], u), v))

    def sum(self, axis: int) -> Array:
        return self.values.sum(axis)

    def min(self, axis: int) -> Array:
        return self.values.min(axis)

    def dot(self, v: Array) -> Array:
        return jnp.matmul(self.values, v, precision="highest")

    def tdot(self, u: Array) -> Array:
        return lax.dot_general(u, self.values, (((0,), (0,)), ((), ())), precision="highest").T

    def todense(self) -> Array:
        return self.values

    def rows_at(self, rows: Array) -> Array:
        return take(self.values, rows)

    def at(self, rows: Array, cols: Array) -> Array:
        return self.values[rows, cols]


@pytree
class Sparse:
    """Listed entries. Every index is in range: padding is an entry of cost +inf, or of mass 0."""

    rows: Array
    cols: Array
    values: Array
    shape: tuple[int, int] = static()

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def T(self) -> "Sparse":
        return Sparse(self.cols, self.rows, self.values, self.shape[::-1])

    def map(self, function: Entrywise, u: Any = None, v: Any = None) -> "Sparse":
        u = jax.tree.map(lambda leaf: take(leaf, self.rows), u)
        v = jax.tree.map(lambda leaf: take(leaf, self.cols), v)
        return dataclasses.replace(self, values=function(self.values, u, v))

    def extended(self, rows: Array, cols: Array, values: Array) -> "Sparse":
        parts = zip((self.rows, self.cols, self.values), (rows, cols, values), strict=True)
        rows, cols, values = map(jnp.concatenate, parts)
        return Sparse(rows, cols, values, self.shape)

    def _lines(self, axis: int, start: float, values: Array) -> Any:
        empty = jnp.full((self.shape[1 - axis], *values.shape[1:]), start, values.dtype)
        return empty.at[self.rows if axis else self.cols]

    def sum(self, axis: int) -> Array:
        lines = self._lines(axis, 0, self.values)
        return lines.add(self.values, mode="promise_in_bounds", wrap_negative_indices=False)

    def min(self, axis: int) -> Array:
        lines = self._lines(axis, jnp.inf, self.values)
        return lines.min(self.values, mode="promise_in_bounds", wrap_negative_indices=False)

    def dot(self, v: Array) -> Array:
        return self.map(lambda entry, _, v: (entry * v.T).T, None, v).sum(1)

    def tdot(self, u: Array) -> Array:
        return self.T.dot(u)

    def todense(self) -> Array:
        return jnp.zeros(self.shape, self.dtype).at[self.rows, self.cols].add(self.values)


@pytree
class Blockwise:
    """Costs computed from points as they are needed.

    `orders` optionally holds `kd_order` of both clouds, to spare repeated searches from sorting.
    """

    x: Array
    y: Array
    metric: Metric = static(default=sqeuclidean)
    constants: tuple[Array, ...] = ()
    orders: tuple[Array, Array] | None = None
    flipped: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.x.shape[-2], self.y.shape[-2]

    @property
    def dtype(self) -> Any:
        return self.x.dtype

    @property
    def T(self) -> "Blockwise":
        flipped = not self.flipped and not is_builtin(self.metric)
        orders = self.orders and self.orders[::-1]
        return Blockwise(self.y, self.x, self.metric, self.constants, orders, flipped)

    def _between(self, x: Array, y: Array) -> Array:
        if self.flipped:
            return pairwise(self.metric, y, x, self.constants).T
        return pairwise(self.metric, x, y, self.constants)

    def map(self, function: Entrywise, u: Any = None, v: Any = None) -> "Lazy":
        costs = Lazy(lambda y: Dense(self._between(self.x, y)), self.y, self.shape)
        return costs.map(function, u, v)

    def todense(self) -> Array:
        return self._between(self.x, self.y)

    def rows_at(self, rows: Array) -> Array:
        return self._between(take(self.x, rows), self.y)

    def at(self, rows: Array, cols: Array) -> Array:
        x, y = take(self.x, rows), take(self.y, cols)
        if is_builtin(self.metric):
            return self.metric(x, y)
        paired = jnp.vectorize(
            lambda p, q: self._between(p[None], q[None])[0, 0], signature="(d),(e)->()"
        )
        return paired(x, y)


@dataclasses.dataclass(frozen=True)
class Lazy:
    """A matrix that is recomputed a block of columns at a time, in the backward pass too.

    Blocks hold every row, so rows that are sharded over devices stay where they are.
    """

    block: Callable[[Any], Dense]
    columns: Any
    shape: tuple[int, int]

    def map(self, function: Entrywise, u: Any = None, v: Any = None) -> "Lazy":
        def block(columns: Any) -> Dense:
            return self.block(columns[0]).map(function, u, columns[1])

        return Lazy(block, (self.columns, v), self.shape)

    def _blocks(self, *more: Any) -> Any:
        n, m = self.shape
        width = min(m, max(_NARROWEST_BLOCK, _BLOCK_ENTRIES // n // 16 * 16))
        columns = jax.tree.map(lambda leaf: in_blocks(leaf, width), self.columns)
        return columns, *(in_blocks(vector, width, 0) for vector in more)

    def _each_column(self, reduce: Callable[[Dense], Array]) -> Array:
        blocks = lax.map(jax.checkpoint(lambda c: reduce(self.block(c))), self._blocks()[0])
        return blocks.reshape(-1, *blocks.shape[2:])[: self.shape[1]]

    def _each_row(self, reduce: Callable[..., Array], join: Any, start: float, *more: Any) -> Array:
        blocks = self._blocks(*more)
        part = jax.checkpoint(lambda block: reduce(self.block(block[0]), *block[1:]))
        like = jax.eval_shape(part, jax.tree.map(lambda leaf: leaf[0], blocks))
        empty = jnp.full(like.shape, start, like.dtype)
        return lax.scan(lambda total, block: (join(total, part(block)), None), empty, blocks)[0]

    def sum(self, axis: int) -> Array:
        if axis == 0:
            return self._each_column(lambda block: block.sum(0))

        def part(block: Dense, real: Array) -> Array:
            return jnp.where(real, block.values, 0).sum(1)

        return self._each_row(part, jnp.add, 0, jnp.ones(self.shape[1], bool))

    def min(self, axis: int) -> Array:
        if axis == 0:
            return self._each_column(lambda block: block.min(0))
        return self._each_row(lambda block: block.min(1), jnp.minimum, jnp.inf)

    def dot(self, v: Array) -> Array:
        return self._each_row(Dense.dot, jnp.add, 0, v)

    def tdot(self, u: Array) -> Array:
        return self._each_column(lambda block: block.tdot(u))

    def todense(self) -> Array:
        """From the same blocks as the products, whose costs round otherwise than a whole's."""
        return self._each_column(lambda block: block.values.T).T


Form = Dense | Sparse | Blockwise
"""A cost, as solvers see it."""

Matrix = Dense | Sparse | Lazy
"""What mapping a form gives: a kernel, a plan, reduced costs."""


@dataclasses.dataclass(frozen=True)
class _Revalued:
    """`function` of a metric's value and of the last `count` constants."""

    metric: Metric
    function: Callable[..., Array]
    count: int

    def __call__(self, x: Array, y: Array, *constants: Array) -> Array:
        own = len(constants) - self.count
        return self.function(self.metric(x, y, *constants[:own]), *constants[own:])


def revalued(cost: Form, function: Callable[..., Array], *numbers: Array) -> Form:
    """The same form, with the entries `function(entry, *numbers)`."""
    if not isinstance(cost, Blockwise):
        return dataclasses.replace(cost, values=function(cost.values, *numbers))
    metric = _Revalued(cost.metric, function, len(numbers))
    return dataclasses.replace(cost, metric=metric, constants=(*cost.constants, *numbers))


def c_transform(cost: Form, potential: Array, axis: int) -> Array:
    """The least of `cost - potential` in each row (axis 1) or in each column (axis 0)."""
    if axis == 1:
        return cost.map(lambda entry, _, g: entry - g, None, potential).min(1)
    return cost.map(lambda entry, f, _: entry - f, potential).min(0)
