"""Costs that are computed from points as they are needed."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxot.core.arrays import UNROLLED_DIMENSIONS, take
from jaxot.core.trees import pytree, static
from jaxot.costs.forms import Dense, Entrywise, Form, Turn
from jaxot.costs.lazy import Lazy
from jaxot.costs.metrics import Metric, is_builtin, pairwise, sqeuclidean
from jaxot.costs.spread import quantile_sample, spread_of_entries, spread_of_squared_distances

STORED_ENTRIES = 2**24  # The most pairs of `Points` to store: 128 MB in float64.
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

    def map(self, function: Entrywise, u: Any = None, v: Any = None) -> Lazy:
        costs = Lazy(lambda x, y: Dense(self._between(x, y)), (self.x, self.y), self.shape)
        return costs.map(function, u, v)

    def c_transforms(self, g: Array, turn: Turn) -> tuple[Array, Array]:
        if self.x.shape[1] <= UNROLLED_DIMENSIONS:  # Such costs are as quickly computed twice.
            return super().c_transforms(g, turn)
        return self.map(lambda entry, *_: entry).c_transforms(g, turn)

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
class _Revalued:
    """`function` of a metric's value and of the last `count` constants."""

    metric: Metric
    function: Callable[..., Array]
    count: int

    def __call__(self, x: Array, y: Array, *constants: Array) -> Array:
        own = len(constants) - self.count
        return self.function(self.metric(x, y, *constants[:own]), *constants[own:])
