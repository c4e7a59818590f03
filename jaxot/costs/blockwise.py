"""Costs that are computed from points as they are needed, a block of columns at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import in_blocks
from jaxot.core.trees import pytree, static
from jaxot.core.xla import ACCELERATOR_ENTRIES, take
from jaxot.costs.forms import Dense, Entrywise, Form
from jaxot.costs.metrics import Metric, is_builtin, pairwise, sqeuclidean
from jaxot.costs.spread import quantile_sample, spread_of_entries, spread_of_squared_distances

STORED_ENTRIES = 2**24  # The most pairs of `Points` to store: 128 MB in float64.
_BLOCK_ENTRIES = 2**20  # Of a block: 4 MB in float32, so that it stays in the cache.
_WIDER = ACCELERATOR_ENTRIES // _BLOCK_ENTRIES  # Times that, on a GPU or a TPU.
_NARROWEST_BLOCK = 16  # Columns of a block: one vector register of float32.
_SAMPLE = 512  # Points a side from which many costs' spread is estimated. Not tuned.
_COVARIANCE_DIMENSIONS = 256  # Up to here the spread's closed form costs less than that sample.


@pytree
class Blockwise(Form):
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

    @property
    def is_storable(self) -> bool:
        return self.shape[0] * self.shape[1] <= STORED_ENTRIES

    def _between(self, x: Array, y: Array) -> Array:
        if self.flipped:
            return pairwise(self.metric, y, x, self.constants).T
        return pairwise(self.metric, x, y, self.constants)

    def map(self, function: Entrywise, u: Any = None, v: Any = None) -> "Lazy":
        costs = Lazy(lambda y: Dense(self._between(self.x, y)), self.y, self.shape)
        return costs.map(function, u, v)

    def revalued(self, function: Callable[..., Array], *numbers: Array) -> "Blockwise":
        metric = _Revalued(self.metric, function, len(numbers))
        return dataclasses.replace(self, metric=metric, constants=(*self.constants, *numbers))

    @property
    def _has_moments(self) -> bool:
        return self.metric is sqeuclidean and self.x.shape[1] <= _COVARIANCE_DIMENSIONS

    @property
    def has_quick_spread(self) -> bool:
        return self._has_moments or self.shape[0] * self.shape[1] > (4 * _SAMPLE) ** 2

    def spread(self, a: Array, b: Array, rough: Any) -> tuple[Array, Array]:
        if not self.has_quick_spread:
            return super().spread(a, b, rough)
        if self._has_moments:
            return spread_of_squared_distances(self.x, self.y, a, b)
        (rows, even), (cols, _) = quantile_sample(a, _SAMPLE), quantile_sample(b, _SAMPLE)
        sample = dataclasses.replace(self, x=self.x[rows], y=self.y[cols])
        return spread_of_entries(sample.stored(), even, even)[0], jnp.zeros_like(b)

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
class Lazy(Form):
    """A matrix that is recomputed a block of columns at a time, in the backward pass too.

    Blocks hold every row, so rows that are sharded over devices stay where they are.
    """

    block: Callable[[Any], Dense]
    columns: Any
    shape: tuple[int, int] = dataclasses.field()

    def map(self, function: Entrywise, u: Any = None, v: Any = None) -> "Lazy":
        def block(columns: Any) -> Dense:
            return self.block(columns[0]).map(function, u, columns[1])

        return Lazy(block, (self.columns, v), self.shape)

    def _in_blocks(self, loop: Callable[..., Array], *more: Array) -> Array:
        """A loop over blocks of the columns and of `more` vectors, as wide as suits the device."""
        n, m = self.shape

        def of_width(width: int) -> Array:
            columns = jax.tree.map(lambda leaf: in_blocks(leaf, width), self.columns)
            return loop(columns, *(in_blocks(vector, width, 0) for vector in more))

        narrow, wide = (
            min(m, max(_NARROWEST_BLOCK, factor * _BLOCK_ENTRIES // n // 16 * 16))
            for factor in (1, _WIDER)
        )
        if narrow == wide:
            return of_width(narrow)
        return lax.platform_dependent(cpu=lambda: of_width(narrow), default=lambda: of_width(wide))

    def _each_column(self, reduce: Callable[[Dense], Array]) -> Array:
        def loop(columns: Any) -> Array:
            blocks = lax.map(jax.checkpoint(lambda c: reduce(self.block(c))), columns)
            return blocks.reshape(-1, *blocks.shape[2:])[: self.shape[1]]

        return self._in_blocks(loop)

    def _each_row(self, reduce: Callable[..., Array], join: Any, start: float, *more: Any) -> Array:
        def loop(*blocks: Any) -> Array:
            part = jax.checkpoint(lambda block: reduce(self.block(block[0]), *block[1:]))
            like = jax.eval_shape(part, jax.tree.map(lambda leaf: leaf[0], blocks))
            empty = jnp.full(like.shape, start, like.dtype)
            return lax.scan(lambda total, block: (join(total, part(block)), None), empty, blocks)[0]

        return self._in_blocks(loop, *more)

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


@dataclasses.dataclass(frozen=True)
class _Revalued:
    """`function` of a metric's value and of the last `count` constants."""

    metric: Metric
    function: Callable[..., Array]
    count: int

    def __call__(self, x: Array, y: Array, *constants: Array) -> Array:
        own = len(constants) - self.count
        return self.function(self.metric(x, y, *constants[:own]), *constants[own:])
