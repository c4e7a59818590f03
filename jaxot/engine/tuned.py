"""The tuned balancing step: damped Newton on the columns, then Sinkhorn sweeps while they pay."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.engine.kernel import Kernel, Line, Scaled
from jaxot.engine.linear import Hessian

_MAX_TRIALS = 20  # Halvings and sweeps in one step: a backstop.
USEFUL_SWEEP = 0.6  # The most error that a sweep may leave. 0.3 to 0.8 move steps by a tenth.
LONGEST_MOVE = 12.0  # Of a log-scaling in one step: three stay within the driver's drift.
_FORCING = 0.05, 0.25  # CG's tolerance, about the error's root. 0.01 to 0.5 time within a tenth.
_SHORTEST_STEP = 2.0**-12  # A line search ends here, where float32 no longer shows a rise.


class _Trial(NamedTuple):
    at: Scaled
    size: Array
    accepted: Array
    """Whether the line search is over, so that the next trial is a sweep."""
    error_before: Array
    """Before the sweep, if this trial was one."""
    number: Array


def tuned_step(
    kernel: Kernel, at: Scaled, tol: Array, first: Array, useful: Array | float = USEFUL_SWEEP
) -> tuple[Scaled, Array]:
    """One outer iteration from a point whose rows are fitted, and the size of its Newton step.

    The `first` on a kernel only sweeps, which is often enough. One loop holds the line search and
    the sweeps, because compiling the products is much of the time that a first call takes.
    """
    line = lax.cond(first, lambda: Line.none(at.t), lambda: _newton(kernel, at, tol, first))

    def advance(last: _Trial) -> _Trial:
        size = jnp.where(last.accepted, last.size, halved(last.size))
        change = kernel.cols.admitted(at.t, at.col_sums, size * line.direction)
        t = jnp.where(last.accepted, kernel.fitted_cols(last.at), at.t + change)
        tried = kernel.with_fitted_rows(t)
        accepted = last.accepted | line.is_enough(kernel.rise(at, tried), size)
        error_before = jnp.where(last.accepted, last.at.error, jnp.inf)
        return _Trial(tried, size, accepted, error_before, last.number + 1)

    def unfinished(last: _Trial) -> Array:
        pays = (last.at.error > tol) & (last.at.error < useful * last.error_before)
        return ~last.accepted | (pays & (last.number < _MAX_TRIALS))

    never = jnp.full_like(at.error, jnp.inf)
    start = _Trial(at, jnp.full_like(at.error, 2), first, never, jnp.int32(0))
    end = lax.while_loop(unfinished, advance, start)
    return end.at, jnp.minimum(end.size, 1)


def halved(size: Array) -> Array:
    """The next size to try in a line search, which ends at 0."""
    return jnp.where(size > _SHORTEST_STEP, size / 2, 0)


def _newton(kernel: Kernel, at: Scaled, tol: Array, unused: Array) -> Line:
    gradient = jnp.where(unused, 0, kernel.shortfall(at)[1])  # under vmap it still runs
    forcing = jnp.clip(
        jnp.maximum(jnp.sqrt(at.error / kernel.moved(at)), tol / 2 / at.error), *_FORCING
    )
    size = jnp.sqrt(at.error * kernel.mass)  # the damping bounds the right side by it
    return kernel.line(
        at, Hessian.at(kernel, at).bounded_step(gradient, LONGEST_MOVE, forcing, size)
    )
