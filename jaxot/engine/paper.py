"""The paper's balancing steps: SK, and the Newton methods KR, NE and LB.

All three Newton methods solve the same system for the same direction `d`. NE multiplies the
scalings by `exp(size * d)`; KR and LB multiply them by `1 + size * d`.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import roundoff
from jaxot.core.trees import State, repeat, select
from jaxot.engine.kernel import Kernel, Scaled
from jaxot.engine.linear import MAX_CG, Hessian

Pair = tuple[Array, Array]

_KR_FACTORS = 0.1, 3.0  # The box for a scaling's change in one step, from Knight and Ruiz.
_LB_SAFEGUARD = 0.1  # The least factor that LB applies to a scaling: KR's lower bound.
_LONGEST_MOVE = 10.0  # Of a log-scaling in one NE step, so that trials cannot overflow.
_REGULARISATION = 1e-4  # Damping of the singular system, in errors. Not tuned.
_ARMIJO = 1e-4  # The share of the slope's promise that a step must keep: the textbook value.
_MAX_HALVINGS = 30  # Of a step: a backstop.


def sk_step(kernel: Kernel, at: Scaled, tol: Array, first: Array) -> tuple[Scaled, Array]:
    """Sinkhorn-Knopp: fit the columns, then fit the rows to the new columns."""
    return kernel.sweep(at), jnp.ones_like(tol)


def kr_step(kernel: Kernel, at: Scaled, tol: Array, first: Array) -> tuple[Scaled, Array]:
    """Knight-Ruiz: the full step, shortened until no scaling changes by a factor outside a box."""
    ds, dt = direction = newton_direction(kernel, at, tol)
    size = _longest_within(direction, _KR_FACTORS[0] - 1, _KR_FACTORS[1] - 1)
    return kernel.scaled(at.s + jnp.log1p(size * ds), at.t + jnp.log1p(size * dt)), size


def ne_step(kernel: Kernel, at: Scaled, tol: Array, first: Array) -> tuple[Scaled, Array]:
    """Negative entropy: Newton's method in the logarithms of the scalings, with backtracking."""
    direction = newton_direction(kernel, at, tol)
    longest = _longest_within(direction, -_LONGEST_MOVE, _LONGEST_MOVE)
    return _backtrack(kernel, at, direction, longest, linear=False)


def lb_step(kernel: Kernel, at: Scaled, tol: Array, first: Array) -> tuple[Scaled, Array]:
    """Logarithmic barrier: KR's step, with a safeguard for positivity and backtracking."""
    direction = newton_direction(kernel, at, tol)
    longest = _longest_within(direction, _LB_SAFEGUARD - 1, jnp.inf)
    return _backtrack(kernel, at, direction, longest, linear=True)


def newton_direction(kernel: Kernel, at: Scaled, tol: Array) -> Pair:
    """The regularised pseudo-inverse of the Hessian, applied to what the sums fall short by."""
    rows, cols = kernel.rows, kernel.cols
    error, hessian = at.error, Hessian.at(kernel, at)
    damping = _REGULARISATION * jnp.minimum(error, 1) * cols.demand(at.t)
    damping += 4 * roundoff(kernel) * hessian.col_diagonal
    forcing = jnp.clip(jnp.maximum(jnp.sqrt(error), 0.3 * tol / error), 1e-3, 0.1)
    ds, dt = hessian.solve(kernel.shortfall(at), damping, forcing, MAX_CG)
    if rows.binding and cols.binding:
        lines = jnp.sum(rows.live, dtype=ds.dtype) + jnp.sum(cols.live, dtype=ds.dtype)
        null_part = (ds.sum() - dt.sum()) / lines
        return jnp.where(rows.live, ds - null_part, 0), jnp.where(cols.live, dt + null_part, 0)
    return ds, dt


def _longest_within(direction: Pair, low: float, high: float) -> Array:
    """The largest size up to 1 that keeps every entry of `size * direction` in `[low, high]`."""
    entries = jnp.concatenate(direction)
    return 1 / jnp.maximum(jnp.maximum(entries / low, entries / high).max(), 1)


def _backtrack(
    kernel: Kernel, at: Scaled, direction: Pair, longest: Array, linear: bool
) -> tuple[Scaled, Array]:
    """Halve the step until the paper's objective, which is minus the dual one, falls enough."""
    slope = sum(jnp.sum(g * d) for g, d in zip(kernel.shortfall(at), direction, strict=True))
    sizes = 1 + jnp.abs(at.s).max() + jnp.abs(at.t).max()
    rounding = 4 * roundoff(kernel) * at.row_sums.sum() * sizes

    def judged(size: Array, moved: Scaled) -> State:
        enough = kernel.rise(at, moved) >= _ARMIJO * size * slope - rounding
        return State(size=size, at=moved, more=~enough)

    def halve(state: State) -> State:
        size = state.size / 2
        ds, dt = (jnp.log1p(size * side) if linear else size * side for side in direction)
        tried = judged(size, kernel.scaled(at.s + ds, at.t + dt))
        if not linear:
            return tried
        # Where rows and columns move against each other, (1 + d)(1 - d) loses mass, and that hides
        # the gain of all but tiny steps. Refitting the rows descends on the same objective.
        return lax.cond(
            tried.more, lambda: judged(size, kernel.with_fitted_rows(at.t + dt)), lambda: tried
        )

    end = repeat(halve, _MAX_HALVINGS + 1, size=2 * longest, at=at, more=True)
    return select(end.more, at, end.at), end.size
