"""The forms in which solvers see a matrix: costs, and the kernels and plans made from them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxot.core.arrays import add_rows, computed, outer, take
from jaxot.core.numerics import indices, matmul, two_sum
from jaxot.core.trees import pytree, static
from jaxot.costs.spread import quantile_sample, spread_of_entries

Entrywise = Callable[[Array, Any, Any], Array]
"""A function of entries and of the matching row and column values, which may be pytrees."""
Turn = Callable[[Array, Callable[[Any], Any]], Array]
"""A function of some rows' sums, and of one that picks those rows out of a pytree of vectors."""

OVERFLOW = 40  # Exponents stop here, far inside float32's 88. Only badly rounded ones get there.
_UNDERFLOW = 800  # Reduced costs of more epsilons have no mass: float64 ends at exp(-745).
_ROUGH_SAMPLE = 96  # Rows whose spread is good enough to start a path. Not tuned.


class Form:
    """A matrix. The engine asks a cost for its `kernel`, `c_transform` and `spread`, and a kernel
    for `dot`, `tdot` and `squares`.

    A form that can `map` its entries inherits most of these. Any other overrides them.
    """

    shape: Any
    dtype: Any
    T: Any
    is_storable: Any = False
    """Whether the entries are stored, or few enough to be."""
    has_quick_spread: Any = False
    """Whether `spread` does without most entries."""

    map: Callable[..., "Form"]
    """`map(function, u, v)`: the matrix of `function(entry, u[row], v[col])`."""
    sum: Callable[..., Array]
    min: Callable[..., Array]
    dot: Callable[..., Array]
    tdot: Callable[..., Array]
    todense: Callable[..., Array]
    at: Callable[..., Array]
    """`at(rows, cols)`: the entries of any pairs."""
    rows_at: Callable[..., Array]
    revalued: Callable[..., "Form"]
    """`revalued(function, *numbers)`: the same form, with entries `function(entry, *numbers)`."""

    def kernel(
        self, f: Array, g: Array, epsilon: Array, dtype: DTypeLike, times: Any = None
    ) -> "Form":
        """`exp((f + g - cost) / epsilon)` in `dtype`, multiplied by `times(cost)` if given."""
        is_given = dtype == self.dtype and isinstance(self, Stored)

        def entry(cost: Array, row: Array, col: Array) -> Array:
            # Potentials that cancel do so first. The rest rounds as the cost does, unless given.
            reduced = _exact_sum(cost, row, col) if is_given else cost + (row + col)
            near = reduced < _UNDERFLOW * epsilon  # also keeps +inf out of derivatives
            exponent = (jnp.where(near, reduced, 0) * (-1 / epsilon)).astype(dtype)
            value = jnp.exp(jnp.where(near, jnp.minimum(exponent, OVERFLOW), -jnp.inf))
            return value * times(jnp.where(near, cost, 0)) if times else value

        return self.map(entry, -f, -g)  # XLA would store a `cost - f` that a c-transform has too

    def log_kernel(self, f: Array, g: Array, epsilon: Array) -> "Form":
        """`(f + g - cost) / epsilon`, rounded as in `kernel`."""

        def entry(cost: Array, row: Array, col: Array) -> Array:
            reduced = _exact_sum(jnp.where(cost == jnp.inf, 0, cost), row, col)
            return jnp.where(cost == jnp.inf, -jnp.inf, reduced / -epsilon)

        return self.map(entry, -f, -g)

    def c_transform(self, potential: Array, axis: int) -> Array:
        """The least of `cost - potential` in each row (axis 1) or in each column (axis 0)."""
        if axis == 1:
            return self.map(lambda entry, _, g: entry - g, None, potential).min(1)
        return self.map(lambda entry, f, _: entry - f, potential).min(0)

    def c_transforms(self, g: Array, turn: Turn) -> tuple[Array, Array]:
        """That of `g`, and that of what each row makes of it. One pass may give both."""
        least = self.c_transform(g, axis=1)
        return least, self.c_transform(turn(least, lambda lines: lines), axis=0)

    def spread(self, a: Array, b: Array, rough: Any) -> tuple[Array, Array]:
        """The standard deviation of the centred costs, and their column means: see spread.py."""
        if rough is False or len(a) <= 4 * _ROUGH_SAMPLE:
            return spread_of_entries(self.stored(), a, b)
        if rough is not True:
            return lax.cond(
                rough, *(functools.partial(self.spread, a, b, r) for r in (True, False))
            )
        rows, even = quantile_sample(a, _ROUGH_SAMPLE)
        return spread_of_entries(Dense(self.rows_at(rows)), even, b)

    def products(self, u: Array, v: Array) -> tuple[Array, Array]:
        """`K v` and `K^T u`. A form that computes its entries does so once for both."""
        return self.dot(v), self.tdot(u)

    def there_and_back(self, v: Array, turn: Turn) -> tuple[Array, Array]:
        """`K v`, and `K^T` times what each row makes of that. Likewise in one pass."""
        reached = self.dot(v)
        return reached, self.tdot(turn(reached, lambda lines: lines))

    def mirrored_dot(self, v: Array) -> Array:
        """`dot` of a matrix that is known to be symmetric, for which half of the entries do."""
        return self.dot(v)

    def scaled(self, u: Array, v: Array) -> "Form":
        """`diag(u) K diag(v)`."""
        return self.map(lambda entry, u, v: entry * outer(u, v), u, v)

    def squares(self, u: Array, v: Array) -> Array:
        """The column sums of `scaled` squared. They only precondition, so 0 will do."""
        return self.map(lambda entry, u, v: (entry * u * v) ** 2, u, v).sum(0)

    def stored(self) -> "Stored":
        return Dense(self.todense())

    def stored_if_small(self) -> "Form":
        return self.stored() if self.is_storable else self


class Side(NamedTuple):
    """The rows or the columns of stored entries: the way from a vector to them, and back."""

    size: int
    axis: int
    """Of the values, along which a line's entries lie, unless each entry names its `line`."""
    line: Array | None = None
    short: bool = False
    """Whether the values are a few long rows."""

    @property
    def indices(self) -> Array:
        return indices(self.size)

    def at(self, vector: Array) -> Array:
        """For each entry, the value of its line."""
        vector = computed(vector) if self.short else vector
        return jnp.expand_dims(vector, self.axis) if self.line is None else take(vector, self.line)

    def sum(self, values: Array) -> Array:
        if self.line is not None:
            return self._scatter("add", 0, values)
        return add_rows(values) if self.short else values.sum(self.axis, dtype=values.dtype)

    def min(self, values: Array, where: Array | None = None, none: float = jnp.inf) -> Array:
        """The least of each line's values among the entries `where`, and at most `none`."""
        fill = jnp.asarray(none, values.dtype)
        values = values if where is None else jnp.where(where, values, fill)
        if self.line is not None:
            return self._scatter("min", fill, values)
        if self.short:
            return functools.reduce(jnp.minimum, values)
        return values.min(self.axis) if where is None else jnp.minimum(values.min(self.axis), fill)

    def any(self, where: Array) -> Array:
        return self.sum(where.astype(jnp.int32)) > 0

    def _scatter(self, how: str, start: Any, values: Array) -> Array:
        line: Any = self.line
        values = values.reshape(line.size, *values.shape[line.ndim :])
        lines = jnp.full((self.size, *values.shape[1:]), start, values.dtype).at[line.ravel()]
        return getattr(lines, how)(values, mode="promise_in_bounds", wrap_negative_indices=False)


class Stored(Form):
    """A form whose entries are the array `values`."""

    values: Array
    extended: Callable[..., "Stored"]
    """`extended(rows, cols, values)`: the matrix with these entries added."""
    sides: Any
    """The `Side` of the rows, and that of the columns."""
    is_storable = True

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def holding(self, values: Array) -> Self:
        return dataclasses.replace(self, values=values)  # type: ignore[type-var]

    def map(self, function: Entrywise, u: Any = None, v: Any = None) -> Self:
        rows, cols = self.sides
        return self.holding(
            function(self.values, jax.tree.map(rows.at, u), jax.tree.map(cols.at, v))
        )

    def revalued(self, function: Callable[..., Array], *numbers: Array) -> Self:
        return self.holding(function(self.values, *numbers))

    def sum(self, axis: int) -> Array:
        return self.sides[1 - axis].sum(self.values)

    def min(self, axis: int) -> Array:
        return self.sides[1 - axis].min(self.values)

    def stored(self) -> Self:
        return self


@pytree
class Dense(Stored):
    """Every entry."""

    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2], self.values.shape[-1]

    @property
    def sides(self) -> tuple[Side, Side]:
        return Side(self.shape[0], 1), Side(self.shape[1], 0)

    @property
    def T(self) -> "Dense":
        return Dense(self.values.T)

    def extended(self, rows: Array, cols: Array, values: Array) -> "Dense":
        return Dense(self.values.at[rows, cols].add(values))

    def dot(self, v: Array) -> Array:
        return matmul(self.values, v)

    def tdot(self, u: Array) -> Array:
        return lax.dot_general(u, self.values, (((0,), (0,)), ((), ())), precision="highest").T

    def todense(self) -> Array:
        return self.values

    def rows_at(self, rows: Array) -> Array:
        return take(self.values, rows)

    def at(self, rows: Array, cols: Array) -> Array:
        return self.values[rows, cols]


@pytree
class Sparse(Stored):
    """Listed entries. Every index is in range: padding is an entry of cost +inf, or of mass 0."""

    rows: Array
    cols: Array
    values: Array
    shape: tuple[int, int] = static()
    by_row: bool = static(default=False)
    """Whether the arrays are (k, n), with k pairs for each row, which then needs no gather."""

    @classmethod
    def of_lists(cls, cols: Array, values: Array, columns: int) -> "Sparse":
        """From the (k, n) columns and values of each row's k pairs."""
        rows = lax.broadcasted_iota(jnp.int32, cols.shape, 1)
        return cls(rows, cols, values, (cols.shape[1], columns), by_row=True)

    @property
    def sides(self) -> tuple[Side, Side]:
        (n, m), rows = self.shape, None if self.by_row else self.rows
        return Side(n, 0, rows, self.by_row), Side(m, 0, self.cols, self.by_row)

    @property
    def T(self) -> "Sparse":
        return Sparse(self.cols, self.rows, self.values, self.shape[::-1])

    def extended(self, rows: Array, cols: Array, values: Array) -> "Sparse":
        parts = zip((self.rows, self.cols, self.values), (rows, cols, values), strict=True)
        rows, cols, values = map(jnp.concatenate, parts)
        return Sparse(rows, cols, values, self.shape)

    def from_form(self, cost: Form) -> "Sparse":
        """The same pairs and padding, with their costs taken from another form."""
        return self.holding(
            jnp.where(self.values < jnp.inf, cost.at(self.rows, self.cols), jnp.inf)
        )

    def spread(self, a: Array, b: Array, rough: Any) -> tuple[Array, Array]:
        return spread_of_entries(self, a, b)

    def dot(self, v: Array) -> Array:
        return self.map(_times, None, v).sum(1)

    def tdot(self, u: Array) -> Array:
        return self.map(_times, u).sum(0)

    def todense(self, fill: float = 0) -> Array:
        """With `fill` where no pair is listed: 0 or an infinity, which padding must hold too."""
        slots = jnp.full(self.shape, fill, self.dtype).at[self.rows, self.cols]
        return (slots.add if not fill else slots.min if fill > 0 else slots.max)(self.values)


def _times(entries: Array, u: Array | None, v: Any) -> Array:
    """Entries times the values of one side, which may be a row of numbers for each line."""
    factor = v if u is None else u
    return (entries[:, None] if factor.ndim > entries.ndim else entries) * factor


def _exact_sum(cost: Array, row: Array, col: Array) -> Array:
    """`cost + row + col`, rounded only at the end where it is small.

    So the kernel is that of the given costs, however large the potentials are.
    """
    high, low = two_sum(row, col)
    return (cost + high) + low
