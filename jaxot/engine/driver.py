"""The one Newton driver: steps that rescale a kernel."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import reciprocal
from jaxot.core.status import Status, first_status
from jaxot.costs.forms import Sparse
from jaxot.engine.hierarchy import Hierarchy, links
from jaxot.engine.kernel import Dual, Kernel, Problem, Scaled
from jaxot.engine.marginals import Marginal
from jaxot.engine.tuned import tuned_step

Step = Callable[[Kernel, Scaled, Array, Array], tuple[Scaled, Array]]
"""A balancing method: from a point, the tolerance and whether the kernel is new, to the next point
and the step size."""

_MAX_DRIFT = 40.0
_LOWEST_START = -25.0
PATIENCE = 8
_NOISE = 200


class History(NamedTuple):
    """One entry a step, NaN where there is none. `gap` is that of `emd`, after each stage."""

    error: Array
    step_size: Array
    gap: Array
    epsilon: Array

    @classmethod
    def empty(cls, length: int | None, dtype: Any) -> "History | None":
        return cls(*jnp.full((4, length), jnp.nan, dtype)) if length else None

    def record(self, step: Array, **values: Array) -> "History":
        def put(name: str) -> Array:
            column = getattr(self, name)
            return column.at[step].set(values[name].astype(column.dtype), mode="drop")

        return self._replace(**{name: put(name) for name in values})


class Progress(NamedTuple):
    """Where balancing stands. `status` says why it last stopped."""

    dual: Dual
    error: Array
    mass: Array
    steps: Array
    status: Array
    history: History | None = None

    @classmethod
    def at(cls, problem: Problem, g: Array, history: int | None = None) -> "Progress":
        """Before any step, from the column potential `g`."""
        f = jnp.zeros_like(problem.rows.weights)
        error = jnp.full((), jnp.inf, g.dtype)
        status, log = jnp.int32(Status.MAX_STEPS), History.empty(history, g.dtype)
        dual = Dual(f, g, f, jnp.zeros_like(g))
        return cls(dual, error, jnp.zeros_like(error), jnp.int32(0), status, log)

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value


def is_idle(kernel: Kernel, at: Scaled, least: Array) -> Array:
    """Whether a step gained little on the `least` error so far, with rounding near."""
    moved = kernel.moved(at)  # comes from an exponential, which rounds as its argument is large
    noise = (
        _NOISE
        * jnp.finfo(kernel.dtype).eps
        * moved
        * (1 if kernel.rows.exact else 1 - jnp.log(moved))
    )
    return (at.error > 0.7 * least) & (at.error < noise)


class _Rescaling(NamedTuple):
    at: Scaled
    steps: Array
    history: History | None
    least: Array
    idle: Array
    """Idle steps in a row."""


def rescale(
    kernel: Kernel,
    at: Scaled,
    progress: Progress,
    tol: Array,
    max_steps: Array | int,
    step: Step = tuned_step,
    max_drift: float = _MAX_DRIFT,
) -> Progress:
    """Take steps on one kernel until `tol`, `max_steps`, a stall, or scalings too far from 1."""
    highest = at.s.max(), at.t.max()

    def drifted(at: Scaled) -> Array:
        """Whether entries that underflowed could matter again, or scalings overflow."""
        rise = jnp.maximum(at.s.max() - highest[0], 0) + jnp.maximum(at.t.max() - highest[1], 0)
        return rise > max_drift

    def goal(at: Scaled) -> Array:
        return tol * kernel.moved(at)

    def stalled(state: _Rescaling) -> Array:
        return (state.idle >= PATIENCE) | ~jnp.isfinite(state.at.error)

    def advance(state: _Rescaling) -> _Rescaling:
        at, size = step(kernel, state.at, goal(state.at), state.steps == progress.steps)
        history = state.history and state.history.record(
            state.steps, error=at.error, step_size=size, epsilon=jnp.asarray(kernel.rows.epsilon)
        )
        idle = jnp.where(is_idle(kernel, at, state.least), state.idle + 1, 0)
        least = jnp.minimum(at.error, state.least)
        return _Rescaling(at, state.steps + 1, history, least, idle)

    def unfinished(state: _Rescaling) -> Array:
        running = (state.at.error > goal(state.at)) & (state.steps < max_steps)
        return running & ~stalled(state) & ~drifted(state.at)

    start = _Rescaling(at, progress.steps, progress.history, at.error, jnp.int32(0))
    end = lax.while_loop(unfinished, advance, start)
    at = end.at
    status = first_status(
        (drifted(at), Status.MAX_STEPS),
        (at.error <= goal(at), Status.CONVERGED),
        (stalled(end), Status.PRECISION_LIMIT),
        otherwise=Status.MAX_STEPS,
    )
    dual = progress.dual._replace(s=at.s, t=at.t)
    return Progress(dual, at.error, at.row_sums.sum(), end.steps, status, end.history)


def stage(
    problem: Problem,
    progress: Progress,
    tol: Array | float,
    max_steps: Array | int,
    step: Step = tuned_step,
    *,
    dtype: Any = None,
    give_up_above: Array | float = jnp.inf,
    inner: Array | bool = False,
    at_most: Array | float = jnp.inf,
    multilevel: bool = False,
    is_absorbed: Array | None = None,
) -> Progress:
    """Absorb the column potential into a new kernel, and rescale that.

    Any potential is a safe start. A stage may stop early, to be absorbed again: `path.walk` loops.
    Potentials that a finished stage left at this epsilon are `is_absorbed` already.
    """
    absorb = functools.partial(problem.absorb, progress.dual.g, progress.dual.t)
    dual = absorb() if is_absorbed is None else lax.cond(is_absorbed, lambda: progress.dual, absorb)
    kernel, at = fitted_kernel(problem, dual, inner, dtype)
    if multilevel and isinstance(kernel.matrix, Sparse):
        hierarchy = Hierarchy.of(links(kernel.entries(at.s, at.t)))
        kernel = dataclasses.replace(kernel, hierarchy=hierarchy)
    max_steps = jnp.where(at.error > give_up_above, 0, max_steps)
    return rescale(
        kernel, at, progress._replace(dual=dual), jnp.minimum(tol, at_most), max_steps, step
    )


def fitted_kernel(
    problem: Problem, dual: Dual, inner: Array | bool = False, dtype: Any = None
) -> tuple[Kernel, Scaled]:
    """The kernel of absorbed potentials, with its rows fitted."""
    emphasis = jnp.where(inner, _light_columns_first(problem.cols.weights), 1)
    kernel = dataclasses.replace(problem.kernel(dual, dtype), emphasis=emphasis)
    return kernel, kernel.with_fitted_rows(_lifted(kernel.cols, dual.t))


def _light_columns_first(weights: Array) -> Array:
    """The L1 error hides light columns, which cost ever more steps once they lag on the path."""
    root = jnp.sqrt(weights)
    return jnp.maximum(1, root * reciprocal(weights) * (weights.sum() / root.sum()))


def _lifted(cols: Marginal, t: Array) -> Array:
    """Raise columns that lie so low that they would get no mass to rescale."""
    return jnp.maximum(t, cols.respond(jnp.ones_like(t)) + _LOWEST_START)
