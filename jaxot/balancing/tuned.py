"""The tuned balancing step: Sinkhorn sweeps while they pay, then damped Newton on the columns."""

import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.kernel import Kernel, Scaled
from jaxot.balancing.linear import Hessian

_MAX_SWEEPS = 8
_USEFUL_SWEEP = 0.6
_LONGEST_MOVE = 12.0
_LOOSEST_CG = 0.3
_TIGHTEST_CG = 0.05
_MAX_CG = 1000
_MAX_HALVINGS = 12


def sweep(kernel: Kernel, at: Scaled) -> Scaled:
    """Fit the columns, then the rows."""
    sums = kernel.tdot(kernel.rows.scaling(at.s))
    return kernel.with_fitted_rows(kernel.cols.respond(sums))


def tuned_step(kernel: Kernel, at: Scaled, tol: Array) -> tuple[Scaled, Array]:
    """One outer iteration from a point whose rows are fitted, and its step size."""
    at = _sweep_while_useful(kernel, at, tol)
    error = kernel.error(at)
    gradient = kernel.shortfall(at)[1]
    hessian = Hessian.at(kernel, at)
    # The system is an M-matrix, so this damping keeps every entry of the step within the move.
    floor = 4 * jnp.finfo(kernel.dtype).eps
    damping = jnp.abs(gradient) / _LONGEST_MOVE + floor * hessian.col_diagonal
    forcing = jnp.clip(jnp.maximum(jnp.sqrt(error), 0.3 * tol / error), _TIGHTEST_CG, _LOOSEST_CG)
    rhs = jnp.where(error > tol, gradient, 0)
    direction = hessian.solve_columns(rhs, damping, forcing, _MAX_CG)
    return _line_search(kernel, at, jnp.clip(direction, -_LONGEST_MOVE, _LONGEST_MOVE))


def _sweep_while_useful(kernel: Kernel, at: Scaled, tol: Array) -> Scaled:
    State = tuple[Array, Scaled, Array, Array]

    def useful(state: State) -> Array:
        count, _, error, previous = state
        return (count < _MAX_SWEEPS) & (error > tol) & (error < _USEFUL_SWEEP * previous)

    def advance(state: State) -> State:
        swept = sweep(kernel, state[1])
        return state[0] + 1, swept, kernel.error(swept), state[2]

    error = kernel.error(at)
    return lax.while_loop(useful, advance, (jnp.int32(0), at, error, error + jnp.inf))[1]


def _line_search(kernel: Kernel, at: Scaled, direction: Array) -> tuple[Scaled, Array]:
    """Halve the step until the dual objective, with the rows refitted, rises enough."""
    slope = jnp.sum(kernel.shortfall(at)[1] * direction)
    rounding = 4 * jnp.finfo(kernel.dtype).eps * jnp.sum(at.row_sums * (1 + jnp.abs(at.s)))
    State = tuple[Array, Array, Array, Array]

    def halve(state: State) -> State:
        size = state[0] / 2
        s, row_sums = kernel.fit_rows(at.t + size * direction)
        rise = kernel.rows.gain(at.s, s - at.s) + kernel.cols.gain(at.t, size * direction)
        rise -= jnp.sum(row_sums - at.row_sums)
        return size, s, row_sums, rise >= 0.1 * size * slope - rounding

    start = jnp.full((), 2, slope.dtype), at.s, at.row_sums, jnp.array(False)
    size, s, row_sums, accepted = lax.while_loop(
        lambda state: ~state[3] & (state[0] > 2.0**-_MAX_HALVINGS), halve, start
    )
    t = at.t + size * direction
    moved = Scaled(s, t, row_sums, kernel.cols.scaling(t) * kernel.tdot(kernel.rows.scaling(s)))
    return Scaled(*(jnp.where(accepted, *pair) for pair in zip(moved, at, strict=True))), size
