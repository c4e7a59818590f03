"""The one Newton driver: steps that rescale a kernel."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import sums
from jaxot.core.habits import missing
from jaxot.core.numerics import reciprocal, roundoff
from jaxot.core.status import Status, first_status
from jaxot.core.trees import State
from jaxot.engine.hierarchy import Hierarchy, links
from jaxot.engine.kernel import Dual, Kernel, Problem, Scaled
from jaxot.engine.marginals import NOISE, Marginal
from jaxot.engine.tuned import tuned_step

Step = Callable[[Kernel, Scaled, Array, Array], tuple[Scaled, Array]]
"""A balancing method: from a point, the tolerance and whether the kernel is new, to the next point
and the step size."""

_MAX_DRIFT = 40.0  # Of log-scalings on one kernel: under half of float32's range of exponents.
_LOWEST_START = -25.0  # Of a column's log-scaling: low, yet within one drift of its answer.
_PATIENCE = 8  # Idle steps in a row that show a stall. Not tuned.


class History(NamedTuple):
    """One entry a step, or `missing()`. `gap` is that of `emd`, after each stage."""

    error: Array
    step_size: Array
    gap: Array
    epsilon: Array

    @classmethod
    def empty(cls, length: int | None, dtype: Any) -> "History | None":
        return cls(*jnp.full((4, length), missing(), dtype)) if length else None

    def record(self, step: Array, **values: Array) -> "History":
        """With these values at a step, unless that is -1 or past the end."""

        def put(name: str) -> Array:
            value, slot = jnp.asarray(values[name], self.error.dtype), getattr(self, name).at[step]
            return slot.set(value, mode="drop", wrap_negative_indices=False)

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
        dual = Dual(f, g, f, jnp.zeros_like(g))
        return cls(dual, error, jnp.int32(0), status, log)

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value

    @property
    def unfinished(self) -> Array:
        return self.status == Status.MAX_STEPS.value

    @property
    def infeasible(self) -> Array:
        return self.status == Status.INFEASIBLE.value

    def infeasible_if(self, proven: Array) -> "Progress":
        return self._replace(status=jnp.where(proven, Status.INFEASIBLE.value, self.status))


class Stall(NamedTuple):
    """The `least` error so far, and the steps in a row that gained little with rounding near."""

    least: Array
    idle: Array

    def after(self, kernel: Kernel, at: Scaled) -> "Stall":
        moved = kernel.moved(at)  # comes from an exponential, which rounds as its argument is large
        noise = NOISE * roundoff(kernel) * moved * (1 - jnp.log(jnp.asarray(moved, at.error.dtype)))
        is_idle = (at.error > 0.7 * self.least) & (at.error < noise)
        return Stall(jnp.minimum(at.error, self.least), jnp.where(is_idle, self.idle + 1, 0))

    def status(self, error: Array, goal: Array) -> Array:
        """`MAX_STEPS` for as long as further steps are worth taking."""
        stalled = (self.idle >= _PATIENCE) | ~jnp.isfinite(error)
        cases = (error <= goal, Status.CONVERGED), (stalled, Status.PRECISION_LIMIT)
        return first_status(*cases, otherwise=Status.MAX_STEPS)


def rescale(
    kernel: Kernel,
    at: Scaled,
    progress: Progress,
    tol: Array | float,
    max_steps: Array | int,
    step: Step = tuned_step,
    max_drift: float = _MAX_DRIFT,
) -> Progress:
    """Take steps on one kernel until `tol`, `max_steps`, a stall, or scalings too far from 1."""
    highest = at.s.max(), at.t.max()

    def goal(at: Scaled) -> Array:
        return jnp.asarray(tol * kernel.moved(at), at.error.dtype)

    def advance(state: State) -> State:
        at, size = step(kernel, state.at, goal(state.at), state.steps == progress.steps)
        history = state.history and state.history.record(
            state.steps, error=at.error, step_size=size, epsilon=jnp.asarray(kernel.rows.epsilon)
        )
        # Past this, entries that underflowed could matter again, or scalings overflow.
        drift = jnp.maximum(at.s.max() - highest[0], 0) + jnp.maximum(at.t.max() - highest[1], 0)
        stall, steps = state.stall.after(kernel, at), state.steps + 1
        return State(at=at, steps=steps, history=history, stall=stall, drifted=drift > max_drift)

    def unfinished(state: State) -> Array:
        running = state.stall.status(state.at.error, goal(state.at)) == Status.MAX_STEPS.value
        return running & (state.steps < max_steps) & ~state.drifted

    stall, no = Stall(at.error, jnp.int32(0)), jnp.array(False)
    start = State(at=at, steps=progress.steps, history=progress.history, stall=stall, drifted=no)
    end = lax.while_loop(unfinished, advance, start)
    at, dual = end.at, progress.dual._replace(s=end.at.s, t=end.at.t)
    status = jnp.where(end.drifted, Status.MAX_STEPS.value, end.stall.status(at.error, goal(at)))
    return Progress(dual, at.error, end.steps, status, end.history)


Stage = Callable[..., Progress]
"""`stage`, or another function with its arguments."""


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
    multilevel: bool = False,
    is_absorbed: Array | None = None,
) -> Progress:
    """Absorb the column potential into a new kernel, and rescale that.

    Any potential is a safe start. A stage may stop early, to be absorbed again: the path loops.
    Potentials that a finished stage left at this epsilon are `is_absorbed` already.
    """
    absorb = functools.partial(problem.absorb, progress.dual.g, progress.dual.t)
    dual = absorb() if is_absorbed is None else lax.cond(is_absorbed, lambda: progress.dual, absorb)
    kernel, at = fitted_kernel(problem, dual, inner, dtype)
    if multilevel:
        hierarchy = Hierarchy.of(links(kernel.entries(at.s, at.t)))
        kernel = dataclasses.replace(kernel, hierarchy=hierarchy)
    max_steps = jnp.where(at.error > give_up_above, 0, max_steps)
    end = rescale(kernel, at, progress._replace(dual=dual), tol, max_steps, step)
    if not multilevel:
        return end
    # To confirm an inner stage that drifted would cost a move of its support.
    is_met = inner & (end.error <= tol * kernel.moved(at))
    return end._replace(status=jnp.where(is_met, Status.CONVERGED.value, end.status))


def fitted_kernel(
    problem: Problem, dual: Dual, inner: Array | bool = False, dtype: Any = None
) -> tuple[Kernel, Scaled]:
    """The kernel of absorbed potentials, with its rows fitted."""
    emphasis = jnp.where(inner, _light_columns_first(problem.cols.weights), 1)
    kernel = dataclasses.replace(problem.kernel(dual, dtype), emphasis=emphasis)
    return kernel, kernel.with_fitted_rows(_lifted(kernel.cols, dual.t))


def _light_columns_first(weights: Array) -> Array:
    """The L1 error hides light columns, which cost ever more steps once they lag on the path."""
    roots = jnp.sqrt(weights)
    return jnp.maximum(1, roots * reciprocal(weights) * jnp.divide(*sums(weights, roots)))


def _lifted(cols: Marginal, t: Array) -> Array:
    """Raise columns that lie so low that they would get no mass to rescale."""
    return jnp.maximum(t, cols.respond(jnp.ones_like(t)) + _LOWEST_START)
