"""Entropic problems, their dual points, and the stabilised kernels that solvers rescale."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.trees import pytree
from jaxot.costs.forms import Dense, Form
from jaxot.engine.hierarchy import Hierarchy
from jaxot.engine.marginals import Marginal

_ROUGH_ENTRIES = 2**17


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


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A matrix with entries up to 1 and its marginals: all that a balancing step sees."""

    matrix: Form
    rows: Marginal
    cols: Marginal
    dtype: Any
    emphasis: Array | float = 1.0
    """How much each column counts in `error`."""
    hierarchy: Hierarchy | None = None

    def dot(self, v: Array) -> Array:
        return self.matrix.dot(v.astype(self.dtype)).astype(v.dtype)

    def tdot(self, u: Array) -> Array:
        return self.matrix.tdot(u.astype(self.dtype)).astype(u.dtype)

    def point(self, s: Array, t: Array, row_sums: Array, col_sums: Array) -> Scaled:
        """The scalings that are known to give these sums."""
        rows, cols = self.rows.demand(s) - row_sums, self.cols.demand(t) - col_sums
        error = jnp.abs(rows).sum() + jnp.abs(self.emphasis * cols).sum()
        return Scaled(s, t, row_sums, col_sums, error / self.rows.weights.sum())

    def moved(self, at: Scaled) -> Array | float:
        """The share of the mass, up to 1, against which errors are measured."""
        return self.rows.share(at.row_sums)

    def scaled(self, s: Array, t: Array) -> Scaled:
        u, v = self.rows.scaling(s), self.cols.scaling(t)
        return self.point(s, t, u * self.dot(v), v * self.tdot(u))

    def with_fitted_rows(self, t: Array) -> Scaled:
        """The scalings whose `s` gives the rows their demand."""
        v = self.cols.scaling(t)
        sums = self.dot(v)
        s = self.rows.respond(self._seen(sums))
        u = self.rows.scaling(s)
        return self.point(s, t, u * sums, v * self.tdot(u))

    def fitted_cols(self, at: Scaled) -> Array:
        """The `t` that gives the columns their demand. It needs no product."""
        tiny = jnp.finfo(at.t.dtype).tiny
        sums = jnp.maximum(at.col_sums, tiny) / jnp.maximum(self.cols.scaling(at.t), tiny)
        return self.cols.respond(self._seen(sums))

    def _seen(self, sums: Array) -> Array:
        """Sums that underflowed in a narrower type, raised so that their inverses fit in it."""
        if self.dtype == sums.dtype:
            return sums
        return jnp.maximum(sums, float(jnp.finfo(self.dtype).tiny) ** 0.9)

    def sweep(self, at: Scaled) -> Scaled:
        """Fit the columns, then fit the rows to the new columns."""
        return self.with_fitted_rows(self.fitted_cols(at))

    def shortfall(self, at: Scaled) -> tuple[Array, Array]:
        """The gradient of the dual objective in `s` and in `t`."""
        return self.rows.demand(at.s) - at.row_sums, self.cols.demand(at.t) - at.col_sums

    def rise(self, start: Scaled, end: Scaled) -> Array:
        """How much higher the dual objective is at `end`, in epsilons."""
        rows = self.rows.gain(start.s, end.s - start.s) - (end.row_sums - start.row_sums)
        return rows.sum() + self.cols.gain(start.t, end.t - start.t).sum()

    def rounding(self, at: Scaled) -> Array:
        """That of `rise` from `at`."""
        return jnp.sum(4 * jnp.finfo(self.dtype).eps * at.row_sums * (1 + jnp.abs(at.s)))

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

    def at_epsilon(self, epsilon: Array) -> "Problem":
        return dataclasses.replace(self, epsilon=epsilon)

    def floored(self) -> "Problem":
        """This problem with vanishing weights raised, in all by less than the mass's rounding.

        Their products would underflow, and their potentials run away unseen by any tolerance.
        A line that may exceed its weight can matter however light it is.
        """
        if not self.rows.exact:
            return self

        def floored(side: Marginal) -> Marginal:
            weights = lax.stop_gradient(side.weights)
            floor = weights.sum() * (jnp.finfo(weights.dtype).eps / (8 * len(weights)))
            added = jnp.where(side.live, jnp.maximum(floor - weights, 0), 0)
            return dataclasses.replace(side, weights=side.weights + added)

        return dataclasses.replace(self, rows=floored(self.rows), cols=floored(self.cols))

    def absorb(self, g: Array, t: Array) -> Dual:
        """Move the column potential `g + epsilon * t` into the kernel.

        This is the paper's translation, by two c-transforms: every row and every column of the
        kernel then has the largest entry 1. The result's `s` is 0 and still has to be fitted.
        """
        merged = jnp.where(self.cols.live, g + self.epsilon * t, -jnp.inf)
        f = self.rows.cap(self.cost.c_transform(merged, axis=1))
        base = self.cols.cap(self.cost.c_transform(jnp.where(self.rows.live, f, -jnp.inf), axis=0))
        t = jnp.where(self.cols.live, t + (g - base) / self.epsilon, 0)
        return Dual(f, base, jnp.zeros_like(f), jnp.minimum(t, 1))

    def kernel(self, dual: Dual, dtype: Any = None, times: Any = None) -> Kernel:
        """`exp((f + g - cost) / epsilon)` at the absorbed potentials, in `dtype` if given."""
        dtype = dtype or self.cost.dtype
        f, g = (
            jnp.where(self.rows.live, dual.f, -jnp.inf),
            jnp.where(self.cols.live, dual.g, -jnp.inf),
        )
        rows, cols = self.rows.around(dual.f, self.epsilon), self.cols.around(dual.g, self.epsilon)
        return Kernel(self.cost.kernel(f, g, self.epsilon, dtype, times), rows, cols, dtype)

    def plan(self, dual: Dual, times: Callable[[Array], Array] | None = None) -> Form:
        """The mass of each pair, multiplied by `times(cost)` if given."""
        return self.kernel(dual, times=times).entries(dual.s, dual.t)

    def transport_cost(self, dual: Dual) -> Array:
        """`<P, C>`."""
        return self.plan(dual, lambda cost: cost).sum(1).sum()

    def mass(self, dual: Dual) -> Array:
        """The sum of the plan."""
        u, v = self.rows.scaling(dual.s), self.cols.scaling(dual.t)
        return jnp.sum(u * self.kernel(dual).dot(v))

    def objective(self, dual: Dual, mass: Array) -> Array:
        """The dual objective, given the plan's mass, without the constant `epsilon sum(a b^T)`."""
        rows, cols = self.rows.around(dual.f, self.epsilon), self.cols.around(dual.g, self.epsilon)
        return rows.payoffs(dual.s).sum() + cols.payoffs(dual.t).sum() - self.epsilon * mass


def pays_in_float32(matrix: Form) -> bool:
    """Whether a float32 copy saves more on this matrix than a second loop takes to compile."""
    double = isinstance(matrix, Dense) and matrix.dtype == jnp.float64
    return double and matrix.shape[0] * matrix.shape[1] >= _ROUGH_ENTRIES
