"""Entropic problems, their dual points, and the stabilised kernels that solvers rescale."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import sums
from jaxot.core.numerics import roundoff, tiny
from jaxot.core.trees import pytree
from jaxot.costs.forms import Dense, Form, Turn
from jaxot.costs.total import has_quick_total, total_mass
from jaxot.engine.hierarchy import Hierarchy
from jaxot.engine.marginals import Marginal

_ROUGH_ENTRIES = 2**17  # Smaller float64 kernels stay in the cache (1 MB), so float32 gains little.


class Dual(NamedTuple):
    """The potentials `f + epsilon * s` and `g + epsilon * t`.

    The absorbed part and the log-scalings stay apart: in float32 their sum loses the answer.
    """

    f: Array
    g: Array
    s: Array
    t: Array

    def potentials(self, epsilon: Array) -> tuple[Array, Array]:
        return self.f + epsilon * self.s, self.g + epsilon * self.t


class Scaled(NamedTuple):
    """Log-scalings of a kernel, with the row and column sums that they give."""

    s: Array
    t: Array
    row_sums: Array
    col_sums: Array
    error: Array
    """The L1 error of both marginals over the mass."""


class Line(NamedTuple):
    """A direction for `t`, the dual objective's slope along it, and that objective's rounding."""

    direction: Array
    slope: Array
    rounding: Array

    @classmethod
    def none(cls, t: Array) -> "Line":
        return cls(jnp.zeros_like(t), jnp.zeros((), t.dtype), jnp.zeros((), t.dtype))

    def is_enough(self, rise: Array, size: Array) -> Array:
        """Armijo's test of a step, which asks for a tenth of what the slope promises."""
        return (size == 0) | (rise >= 0.1 * size * self.slope - self.rounding)


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A matrix with entries up to 1 and its marginals: all that a balancing step sees."""

    matrix: Form
    rows: Marginal
    cols: Marginal
    dtype: Any
    mass: Array | float = 1.0
    """That of the rows' weights, the unit of `error`."""
    emphasis: Array | float = 1.0
    """How much each column counts in `error`."""
    hierarchy: Hierarchy | None = None

    def dot(self, v: Array) -> Array:
        return self.matrix.dot(v.astype(self.dtype)).astype(v.dtype)

    def tdot(self, u: Array) -> Array:
        return self.matrix.tdot(u.astype(self.dtype)).astype(u.dtype)

    def there_and_back(self, v: Array, turn: Turn, by_row: bool = True) -> tuple[Array, Array]:
        """As for a form, if `turn` treats each row by itself. Else it is given them all."""

        def typed(reached: Array, pick: Callable[[Any], Any]) -> Array:
            return turn(reached.astype(v.dtype), pick).astype(self.dtype)

        both = (type(self.matrix) if by_row else Form).there_and_back
        there, back = both(self.matrix, v.astype(self.dtype), typed)
        return there.astype(v.dtype), back.astype(v.dtype)

    def point(self, s: Array, t: Array, row_sums: Array, col_sums: Array) -> Scaled:
        """The scalings that are known to give these sums."""
        chex.assert_equal_shape([self.rows.weights, s, row_sums])
        chex.assert_equal_shape([self.cols.weights, t, col_sums])
        rows = self.rows.demand(s, row_sums) - row_sums
        cols = self.cols.demand(t, col_sums) - col_sums
        error = sums((jnp.abs(rows), jnp.abs(self.emphasis * cols)))[0]
        return Scaled(s, t, row_sums, col_sums, error / self.mass)

    def moved(self, at: Scaled) -> Array | float:
        """The share of the mass, up to 1, against which errors are measured."""
        return self.rows.share(at.row_sums)

    def scaled(self, s: Array, t: Array) -> Scaled:
        u, v = self.rows.scaling(s), self.cols.scaling(t)
        there, back = self.matrix.products(u.astype(self.dtype), v.astype(self.dtype))
        return self.point(s, t, u * there, v * back)

    def with_fitted_rows(self, t: Array) -> Scaled:
        """The scalings whose `s` gives the rows their demand."""

        def fitted(reached: Array, pick: Callable[[Any], Any]) -> Array:
            rows = pick(self.rows)
            return rows.scaling(rows.respond(self._seen(reached)))

        v = self.cols.scaling(t)
        reached, back = self.there_and_back(v, fitted, self.rows.is_separable)
        s = self.rows.respond(self._seen(reached))
        return self.point(s, t, self.rows.scaling(s) * reached, v * back)

    def fitted_cols(self, at: Scaled) -> Array:
        """The `t` that gives the columns their demand. It needs no product."""
        scaled, v = (jnp.maximum(x, tiny(x)) for x in (at.col_sums, self.cols.scaling(at.t)))
        return self.cols.respond(self._seen(scaled / v))

    def _seen(self, reached: Array) -> Array:
        """Sums that underflowed in a narrower type, raised so that their inverses fit in it."""
        return reached if self.dtype == reached.dtype else jnp.maximum(reached, tiny(self) ** 0.9)

    def sweep(self, at: Scaled) -> Scaled:
        """Fit the columns, then fit the rows to the new columns."""
        return self.with_fitted_rows(self.fitted_cols(at))

    def shortfall(self, at: Scaled) -> tuple[Array, Array]:
        """The gradient of the dual objective in `s` and in `t`."""
        rows, cols = self.rows.demand(at.s, at.row_sums), self.cols.demand(at.t, at.col_sums)
        return rows - at.row_sums, cols - at.col_sums

    def rise(self, start: Scaled, end: Scaled) -> Array:
        """How much higher the dual objective is at `end`, in epsilons."""
        rows = self.rows.gain(start.s, end.s - start.s) - (end.row_sums - start.row_sums)
        return sums((rows, self.cols.gain(start.t, end.t - start.t)))[0]

    def line(self, at: Scaled, direction: Array) -> Line:
        """The line from `at` along a direction for `t`."""
        rounding = 4 * roundoff(self) * at.row_sums * (1 + jnp.abs(at.s))
        return Line(direction, *sums(self.shortfall(at)[1] * direction, rounding))

    def entries(self, s: Array, t: Array) -> Form:
        """The scaled matrix."""
        return self.matrix.scaled(self.rows.scaling(s), self.cols.scaling(t))


@pytree
class Problem:
    """The plan `a b^T exp((f + g - cost) / epsilon)` is to meet `rows` and `cols`."""

    cost: Form
    rows: Marginal
    cols: Marginal
    epsilon: Array

    @property
    def T(self) -> "Problem":
        return Problem(self.cost.T, self.cols, self.rows, self.epsilon)

    @property
    def weights(self) -> tuple[Array, Array]:
        return self.rows.weights, self.cols.weights

    @property
    def is_balanced(self) -> bool:
        return self.rows.binding and self.cols.binding

    @property
    def has_gauge(self) -> Array | bool:
        return self.rows.has_gauge & self.cols.has_gauge

    @property
    def stiffness(self) -> Array:
        """That of the softer side. From this epsilon up, plain sweeps converge fast."""
        sides = (jnp.asarray(side.stiffness, self.epsilon.dtype) for side in (self.rows, self.cols))
        return jnp.minimum(*sides)

    def at_epsilon(self, epsilon: Array) -> "Problem":
        return dataclasses.replace(self, epsilon=epsilon)

    def on(self, cost: Form) -> "Problem":
        return dataclasses.replace(self, cost=cost)

    def weighted(self, a: Array, b: Array) -> "Problem":
        rows, cols = (
            dataclasses.replace(m, weights=w) for m, w in ((self.rows, a), (self.cols, b))
        )
        return Problem(self.cost, rows, cols, self.epsilon)

    def floored(self) -> "Problem":
        return Problem(self.cost, self.rows.floored(), self.cols.floored(), self.epsilon)

    def absorb(self, g: Array, t: Array) -> Dual:
        """Move the column potential `g + epsilon * t` into the kernel.

        This is the paper's translation, by two c-transforms: every row and every column of the
        kernel then has the largest entry 1. The result's `s` is 0 and still has to be fitted.
        """
        chex.assert_shape(self.rows.weights, self.cost.shape[:1])
        chex.assert_shape([self.cols.weights, g, t], self.cost.shape[1:])
        chex.assert_rank(self.epsilon, 0)

        def capped(least: Array, pick: Callable[[Any], Any]) -> Array:
            rows = pick(self.rows)
            return jnp.where(rows.live, rows.cap(least), -jnp.inf)

        merged = jnp.where(self.cols.live, g + self.epsilon * t, -jnp.inf)
        both = (type(self.cost) if self.rows.is_separable else Form).c_transforms
        there, back = both(self.cost, merged, capped)
        f, base = self.rows.cap(there), self.cols.cap(back)
        t = jnp.where(self.cols.live, t + (g - base) / self.epsilon, 0)
        return Dual(f, base, jnp.zeros_like(f), jnp.minimum(t, 1))

    def settled(self, dual: Dual) -> Dual:
        """The same potentials, split as derivatives need them."""
        f, s = self.rows.around(dual.f, self.epsilon).settled(dual.s)
        g, t = self.cols.around(dual.g, self.epsilon).settled(dual.t)
        return Dual(f, g, s, t)

    def kernel(self, dual: Dual, dtype: Any = None, times: Any = None) -> Kernel:
        """`exp((f + g - cost) / epsilon)` at the absorbed potentials, in `dtype` if given."""
        dtype = dtype or self.cost.dtype
        rows, cols = self.rows.around(dual.f, self.epsilon), self.cols.around(dual.g, self.epsilon)
        matrix = self.cost.kernel(*self._masked(dual), self.epsilon, dtype, times)
        return Kernel(matrix, rows, cols, dtype, rows.weights.sum())

    def _masked(self, dual: Dual) -> tuple[Array, Array]:
        return jnp.where(self.rows.live, dual.f, -jnp.inf), jnp.where(
            self.cols.live, dual.g, -jnp.inf
        )

    def plan(self, dual: Dual, times: Callable[[Array], Array] | None = None) -> Form:
        """The mass of each pair, multiplied by `times(cost)` if given."""
        return self.kernel(dual, times=times).entries(dual.s, dual.t)

    def objective(self, dual: Dual, is_self: bool = False) -> Array:
        """The dual objective, without the constant `epsilon sum(a b^T)`."""
        kernel = self.kernel(dual)
        u, v = kernel.rows.scaling(dual.s), kernel.cols.scaling(dual.t)
        if has_quick_total(self.cost):
            rows, cols = kernel.rows.payoffs(dual.s), kernel.cols.payoffs(dual.t)
            mass = total_mass(is_self, self.cost, *self._masked(dual), self.epsilon, u, v)
            return sums((rows, cols))[0] - self.epsilon * mass
        mass = u * kernel.dot(v)
        rows, cols = kernel.rows.payoffs(dual.s), kernel.cols.payoffs(dual.t)
        return sums((rows - self.epsilon * mass, cols))[0]


def softened(
    cost: Form, cols: Marginal, g: Array, t: Array, epsilon: Array, values: Array | None = None
) -> tuple[Array, Array]:
    """Each row's soft minimum of `cost - g - epsilon t`, and its mean of the columns' `values`."""
    logs = jnp.log(jnp.where(cols.live, cols.weights, 1)) + t
    offers = lax.stop_gradient(jnp.where(cols.live, g + epsilon * logs, -jnp.inf))
    least = lax.stop_gradient(cost).c_transform(offers, axis=1)
    # What is left of the offers is their rounding, and it carries their derivative.
    rest = jnp.exp(jnp.where(cols.live, (g - jnp.where(cols.live, offers, 0)) / epsilon + logs, 0))[
        :, None
    ]
    parts = rest if values is None else jnp.concatenate([rest, rest * values], axis=1)
    found = cost.kernel(least, offers, epsilon, cost.dtype).dot(parts)
    return least - epsilon * jnp.log(found[:, 0]), found[:, 1:] / found[:, :1]


def pays_in_float32(matrix: Form) -> bool:
    """Whether a float32 copy saves more on this matrix than a second loop takes to compile."""
    double = isinstance(matrix, Dense) and matrix.dtype == jnp.float64
    return double and matrix.shape[0] * matrix.shape[1] >= _ROUGH_ENTRIES
