"""The tuned balancing step: damped Newton on the columns, then Sinkhorn sweeps while they pay."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.engine.kernel import Kernel, Scaled
from jaxot.engine.linear import Hessian

_MAX_TRIALS = 20
_USEFUL_SWEEP = 0.6
_LONGEST_MOVE = 12.0
_LOOSEST_CG = 0.25
_TIGHTEST_CG = 0.05
_MAX_CG = 1000
SHORTEST_STEP = 2.0**-12


class _Trial(NamedTuple):
    at: Scaled
    size: Array
    accepted: Array
    """Whether the line search is over, so that the next trial is a sweep."""
    error_before: Array
    """Before the sweep, if this trial was one."""
    number: Array


def tuned_step(kernel: Kernel, at: Scaled, tol: Array, first: Array) -> tuple[Scaled, Array]:
    """One outer iteration from a point whose rows are fitted, and the size of its Newton step.

    The `first` on a kernel only sweeps, which is often enough. One loop holds the line search and
    the sweeps, because compiling the products is much of the time that a first call takes.
    """
    direction, slope, rounding = lax.cond(
        first,
        lambda: (jnp.zeros_like(at.t), *[jnp.zeros_like(at.error)] * 2),
        lambda: _newton(kernel, at, tol, first),
    )

    def advance(last: _Trial) -> _Trial:
        size = jnp.where(last.size > SHORTEST_STEP, last.size / 2, 0)
        size = jnp.where(last.accepted, last.size, size)
        t = jnp.where(last.accepted, kernel.fitted_cols(last.at), at.t + size * direction)
        tried = kernel.with_fitted_rows(t)
        enough = kernel.rise(at, tried) >= 0.1 * size * slope - rounding
        error_before = jnp.where(last.accepted, last.at.error, jnp.inf)
        return _Trial(
            tried, size, last.accepted | enough | (size == 0), error_before, last.number + 1
        )

    def unfinished(last: _Trial) -> Array:
        useful = (last.at.error > tol) & (last.at.error < _USEFUL_SWEEP * last.error_before)
        return ~last.accepted | (useful & (last.number < _MAX_TRIALS))

    never = jnp.full_like(at.error, jnp.inf)
    start = _Trial(at, jnp.full_like(at.error, 2), first, never, jnp.int32(0))
    end = lax.while_loop(unfinished, advance, start)
    return end.at, jnp.minimum(end.size, 1)


def _newton(kernel: Kernel, at: Scaled, tol: Array, unused: Array) -> tuple[Array, Array, Array]:
    """The direction for `t`, the objective's slope along it, and the objective's rounding error."""
    eps = jnp.finfo(kernel.dtype).eps
    gradient = jnp.where(unused, 0, kernel.shortfall(at)[1])  # under vmap it still runs
    hessian = Hessian.at(kernel, at)
    # The system is an M-matrix, so this damping keeps every entry of the step within the move.
    damping = jnp.abs(gradient) / _LONGEST_MOVE + 4 * eps * hessian.col_diagonal
    forcing = jnp.maximum(jnp.sqrt(at.error / kernel.moved(at)), 0.5 * tol / at.error)
    direction = hessian.solve_columns(
        gradient, damping, jnp.clip(forcing, _TIGHTEST_CG, _LOOSEST_CG), _MAX_CG, rough=True
    )
    direction = jnp.clip(direction, -_LONGEST_MOVE, _LONGEST_MOVE)
    return direction, jnp.sum(gradient * direction), kernel.rounding(at)
