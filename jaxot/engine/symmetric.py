"""Balancing the kernel of a cloud with itself, which needs neither a path nor a linear solve."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.checks import given_or
from jaxot.core.numerics import tiny
from jaxot.core.sharding import whole
from jaxot.engine.driver import Progress, Step, rescale
from jaxot.engine.kernel import Dual, Kernel, Problem, Scaled

AVERAGING = 2 / 3  # A step this long leaves |1 - size (1 + eigenvalue)| of an error: a third.
_WIDEST_START = 30.0  # Of a given log-scaling: a product of two stays within float32.


def balance_self(
    problem: Problem,
    progress: Progress,
    tol: Array | float,
    max_steps: Array,
    init: Any = None,
    step: Step | None = None,
) -> Progress:
    """Solve a problem whose kernel is symmetric and positive definite, with ones on its diagonal.

    Averaged Sinkhorn steps then cut the error threefold, at any epsilon, for one product each.
    They start from the potential `init`, or else from 0. Another `step` takes it as it is.
    """
    problem, init = lax.stop_gradient((problem, init))
    zeros = jnp.zeros_like(progress.dual.g)
    dual = Dual(zeros, whole(zeros), zeros, whole(zeros))
    kernel = problem.kernel(dual)
    s = zeros if init is None else jnp.nan_to_num(given_or(init, 0) / problem.epsilon)
    s = jnp.where(problem.rows.live, jnp.clip(s, -_WIDEST_START, _WIDEST_START), 0)
    if step is None:
        fitted = kernel.rows.respond(kernel.matrix.mirrored_dot(whole(kernel.rows.scaling(s))))
        s, step = (s + fitted) / 2, _averaged_step  # bounds every entry by 1
    # The diagonal bounds the scalings, so they may go as far as they like.
    progress = progress._replace(dual=dual)
    return rescale(kernel, with_both(kernel, s), progress, tol, max_steps, step, max_drift=jnp.inf)


def with_both(kernel: Kernel, s: Array) -> Scaled:
    u = kernel.rows.scaling(s)
    sums = u * kernel.matrix.mirrored_dot(whole(u))
    return kernel.point(s, whole(s), sums, whole(sums))


def to_fitted(kernel: Kernel, at: Scaled) -> Array:
    """The change that would fit the rows, were the columns to stay."""
    # The diagonal alone gives `u`, which stands in where the sums of a light line underflow.
    u = kernel.rows.scaling(at.s)
    return kernel.rows.respond(jnp.maximum(at.row_sums / jnp.maximum(u, tiny(u)), u)) - at.s


def _averaged_step(kernel: Kernel, at: Scaled, tol: Array, first: Array) -> tuple[Scaled, Array]:
    size = jnp.asarray(AVERAGING, at.s.dtype)
    return with_both(kernel, at.s + size * to_fitted(kernel, at)), size
