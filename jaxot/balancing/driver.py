"""The one Newton driver: steps that rescale a kernel."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.hierarchy import Hierarchy
from jaxot.balancing.kernel import Dual, Kernel, Problem, Scaled
from jaxot.balancing.linear import reciprocal
from jaxot.balancing.marginals import Marginal
from jaxot.balancing.tuned import tuned_step
from jaxot.costs.forms import Sparse
from jaxot.status import Status, first_status

Step = Callable[[Kernel, Scaled, Array], tuple[Scaled, Array]]
"""A balancing method: from a point and the tolerance to the next point and the step size."""

_MAX_DRIFT = 40.0
_LOWEST_START = -25.0
_PATIENCE = 8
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
    steps: Array
    status: Array
    history: History | None = None

    @classmethod
    def at(cls, problem: Problem, g: Array, history: int | None = None) -> "Progress":
        """Before any step, from the column potential `g`."""
        f = jnp.zeros_like(problem.rows.weights)
        error = jnp.full((), jnp.inf, g.dtype)
        status, log = jnp.int32(Status.MAX_STEPS), History.empty(history, g.dtype)
        return cls(Dual(f, g, f, jnp.zeros_like(g)), error, jnp.int32(0), status, log)

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value


def select(condition: Array, chosen: Any, other: Any) -> Any:
    """`jnp.where` on two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, other)


def rescale(
    kernel: Kernel,
    at: Scaled,
    progress: Progress,
    tol: Array,
    max_steps: Array | int,
    step: Step = tuned_step,
) -> Progress:
    """Take steps on one kernel until `tol`, `max_steps`, a stall, or scalings too far from 1."""
    noise = _NOISE * jnp.finfo(kernel.dtype).eps
    highest = at.s.max(), at.t.max()

    def drifted(at: Scaled) -> Array:
        """Whether entries that underflowed could matter again, or scalings overflow."""
        rise = jnp.maximum(at.s.max() - highest[0], 0) + jnp.maximum(at.t.max() - highest[1], 0)
        return rise > _MAX_DRIFT

    State = tuple[Scaled, Progress, Array, Array]

    def judged(at: Scaled, progress: Progress, least: Array, idle: Array) -> State:
        error = kernel.error(at)
        moved = at.row_sums.sum() / kernel.rows.weights.sum()  # below 1 where mass may vanish
        idle = jnp.where((error > 0.7 * least) & (error < noise * moved), idle + 1, 0)
        status = first_status(
            {},
            (drifted(at), Status.MAX_STEPS),
            (error <= tol * jnp.clip(moved, noise, 1), Status.CONVERGED),
            ((idle >= _PATIENCE) | ~jnp.isfinite(error), Status.PRECISION_LIMIT),
            otherwise=Status.MAX_STEPS,
        )
        return at, progress._replace(error=error, status=status), jnp.minimum(error, least), idle

    def advance(state: State) -> State:
        at, progress, least, idle = state
        moved = at.row_sums.sum() / kernel.rows.weights.sum()
        at, size = step(kernel, at, tol * jnp.clip(moved, noise, 1))
        history = progress.history and progress.history.record(
            progress.steps,
            error=kernel.error(at),
            step_size=size,
            epsilon=jnp.asarray(kernel.rows.epsilon),
        )
        return judged(at, progress._replace(steps=progress.steps + 1, history=history), least, idle)

    def unfinished(state: State) -> Array:
        at, progress = state[:2]
        running = progress.status == Status.MAX_STEPS.value
        return running & (progress.steps < max_steps) & ~drifted(at)

    start = judged(at, progress, jnp.full_like(progress.error, jnp.inf), jnp.int32(0))
    at, progress, *_ = lax.while_loop(unfinished, advance, start)
    return progress._replace(dual=progress.dual._replace(s=at.s, t=at.t))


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
) -> Progress:
    """Absorb the column potential into a new kernel, and rescale that.

    Any potential is a safe start. A stage may stop early, to be absorbed again: `path.walk` loops.
    """
    dual = problem.absorb(progress.dual.g, progress.dual.t)
    emphasis = jnp.where(inner, _light_columns_first(problem.cols.weights), 1)
    kernel = dataclasses.replace(problem.kernel(dual, dtype), emphasis=emphasis)
    at = kernel.with_fitted_rows(_lifted(kernel.cols, dual.t))
    if multilevel and isinstance(kernel.matrix, Sparse):
        u, v = kernel.rows.scaling(at.s), kernel.cols.scaling(at.t)
        plan = kernel.matrix.map(lambda entry, u, v: entry * u * v, u, v)
        kernel = dataclasses.replace(kernel, hierarchy=Hierarchy.of(plan))
    max_steps = jnp.where(kernel.error(at) > give_up_above, 0, max_steps)
    return rescale(
        kernel, at, progress._replace(dual=dual), jnp.minimum(tol, at_most), max_steps, step
    )


def _light_columns_first(weights: Array) -> Array:
    """The L1 error hides light columns, which cost ever more steps once they lag on the path."""
    root = jnp.sqrt(weights)
    return jnp.maximum(1, root * reciprocal(weights) * (weights.sum() / root.sum()))


def _lifted(cols: Marginal, t: Array) -> Array:
    """Raise columns that lie so low that they would get no mass to rescale."""
    return jnp.maximum(t, cols.respond(jnp.ones_like(t)) + _LOWEST_START)
