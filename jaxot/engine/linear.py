"""The one linear solve: conjugate gradients on the Schur complement of the dual Hessian."""

import dataclasses
from collections.abc import Callable
from typing import Any

import chex
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.scipy.sparse.linalg import cg

from jaxot.core.numerics import matmul, reciprocal, roundoff
from jaxot.engine.hierarchy import links
from jaxot.engine.kernel import Kernel, Scaled
from jaxot.engine.marginals import Ties

MAX_CG = 1000  # Iterations towards a Newton step: a backstop, since a rough step will do.


def conjugate_gradient(
    operator: Callable[[Array], Array],
    diagonal: Array,
    rhs: Array,
    tol: Array | float,
    limit: int,
    correction: Callable[[Array], Array] | None = None,
    rough_size: Array | None = None,
) -> Array:
    """Solve a positive semidefinite system, scaled to a unit diagonal and a unit right side.

    The preconditioner is the inverse diagonal, plus `correction` if there is one. Given the
    `rough_size` of the scaled right side, it starts from a Jacobi step, which costs nothing but
    leaves errors along the weakest directions.
    """
    chex.assert_equal_shape([diagonal, rhs])
    scale = jnp.sqrt(reciprocal(diagonal))
    rhs = scale * rhs
    size = jnp.abs(rhs).max() if rough_size is None else rough_size
    root = diagonal * scale
    unit = rhs * reciprocal(size)
    scaled = cg(
        lambda x: scale * operator(scale * x),
        unit,
        x0=None if rough_size is None else unit,
        tol=tol,
        atol=jnp.zeros_like(size),  # newer JAX would compute with its default in float64
        maxiter=limit,
        M=None if correction is None else lambda x: x + root * correction(root * x),
    )
    return scaled[0] * scale * size


def _exact_inverse(factor: Array, diagonal: Array, least: Array) -> Callable[[Array], Array]:
    """Of the matrix that is `-factor^T factor` off its `diagonal`, and dominates by `least`."""
    eye = jnp.eye(len(diagonal), dtype=bool)
    links = jnp.where(eye, 0, matmul(factor.T, factor))
    diagonal = jnp.maximum(diagonal, links.sum(1) + least)
    scale = jnp.sqrt(reciprocal(diagonal))
    unit = jnp.where(eye, 1 + 8 * roundoff(factor), -links * scale * scale[:, None])
    root = lax.linalg.cholesky(unit, symmetrize_input=False)
    return lambda residual: jnp.nan_to_num(scale * cho_solve((root, True), scale * residual))


@dataclasses.dataclass(frozen=True)
class Hessian:
    """`[[diag(row_diagonal), P], [P^T, diag(col_diagonal)]]` with `P = diag(u) K diag(v)`."""

    kernel: Kernel
    u: Array
    v: Array
    row_diagonal: Array
    col_diagonal: Array
    factorise: bool = False
    """Whether to precondition with a Cholesky factor, for which the kernel must be dense."""
    ties: tuple[Ties | None, Ties | None] = (None, None)
    """Of the rows and of the columns. Solutions keep to them."""

    @classmethod
    def at(cls, kernel: Kernel, scaled: Scaled) -> "Hessian":
        """Minus the Hessian of the dual objective in the log-scalings."""
        rows, cols = kernel.rows, kernel.cols
        return cls(
            kernel,
            rows.scaling(scaled.s),
            cols.scaling(scaled.t),
            scaled.row_sums + rows.curvature(scaled.s),
            scaled.col_sums + cols.curvature(scaled.t),
            ties=(rows.ties(scaled.s, scaled.row_sums), cols.ties(scaled.t, scaled.col_sums)),
        )

    def felt(self, pulls: tuple[Array, Array]) -> tuple[Array, Array]:
        """The part of a right side that the ties do not bear."""
        diagonals = self.row_diagonal, self.col_diagonal
        rows, cols = map(_felt, self.ties, diagonals, pulls)
        return rows, cols

    def _row_inverse(self, pull: Array, pick: Callable[[Any], Any] = lambda rows: rows) -> Array:
        ties = self.ties[0]
        if ties is None:
            return pick(reciprocal(self.row_diagonal)) * pull
        return ties.inverse(self.row_diagonal, pull)

    def plan_dot(self, t: Array) -> Array:
        return self.u * self.kernel.dot(self.v * t)

    def plan_tdot(self, s: Array) -> Array:
        return self.v * self.kernel.tdot(self.u * s)

    def __call__(self, s: Array, t: Array) -> tuple[Array, Array]:
        return (
            self.row_diagonal * s + self.plan_dot(t),
            self.col_diagonal * t + self.plan_tdot(s),
        )

    def solve_columns(
        self, rhs: Array, damping: Array, tol: Array | float, limit: int, size: Array | None = None
    ) -> Array:
        """Solve the system that is left for `t` once `s` is eliminated, with `damping` added."""
        (row_ties, ties), dtype = self.ties, self.kernel.dtype
        inverse = reciprocal(self.row_diagonal) * (1 if row_ties is None else row_ties.alone)
        root_weights = (self.u * jnp.sqrt(inverse)).astype(dtype)
        squares = self.kernel.matrix.squares(root_weights, self.v.astype(dtype))
        # A column that has its rows to itself cancels to rounding error here.
        noise = roundoff(self.kernel) * self.col_diagonal
        diagonal = jnp.maximum(self.col_diagonal - squares, noise) + damping
        damped = self.col_diagonal + damping

        def turn(reached: Array, pick: Callable[[Any], Any]) -> Array:
            return pick(self.u) * self._row_inverse(pick(self.u) * reached, pick)

        def allowed(t: Array) -> Array:
            return t if ties is None else ties.inverse(diagonal, diagonal * t)

        def schur(t: Array) -> Array:
            t = allowed(t)
            back = self.kernel.there_and_back(self.v * t, turn, by_row=row_ties is None)[1]
            return _felt(ties, diagonal, damped * t - self.v * back)

        correction = None
        if self.kernel.hierarchy is not None:
            plan = links(self.kernel.matrix.scaled(self.u, self.v))
            whole = jnp.concatenate([damped, self.row_diagonal])
            correction = self.kernel.hierarchy.correction(plan.values, whole, roundoff(self.kernel))
        if self.factorise:
            scaled = self.kernel.matrix.scaled(root_weights, self.v)
            correction = _exact_inverse(scaled.todense(), diagonal, damping)
        diagonal = lax.stop_gradient(diagonal)
        rhs = _felt(ties, diagonal, rhs)
        return allowed(conjugate_gradient(schur, diagonal, rhs, tol, limit, correction, size))

    def bounded_step(
        self, gradient: Array, move: Array | float, tol: Array | float, size: Array | None = None
    ) -> Array:
        """Newton's step for `t`. The system is an M-matrix, so damping keeps it within `move`."""
        damping = jnp.abs(gradient) / move + 4 * roundoff(self.kernel) * self.col_diagonal
        return jnp.clip(self.solve_columns(gradient, damping, tol, MAX_CG, size), -move, move)

    def solve(
        self, rhs: tuple[Array, Array], damping: Array, tol: Array | float, limit: int
    ) -> tuple[Array, Array]:
        """Solve for `(s, t)`, with `damping` added to the diagonal of the columns."""
        left = rhs[1] - self.plan_tdot(self._row_inverse(rhs[0]))
        t = self.solve_columns(left, damping, tol, limit)
        return self._row_inverse(rhs[0] - self.plan_dot(t)), t


def _felt(ties: Ties | None, diagonal: Array, pull: Array) -> Array:
    return pull if ties is None else diagonal * ties.inverse(diagonal, pull)
