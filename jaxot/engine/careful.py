"""A slower stage for what defeats the driver: long chains of pairs, and links of very unlike mass.

Each trial gets a kernel of its own, so a step may be as long as it likes. The system is solved
accurately, with a Cholesky factor or the multilevel hierarchy as its preconditioner.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import reciprocal
from jaxot.core.sharding import is_on_mesh
from jaxot.core.status import Status, first_status
from jaxot.core.trees import select
from jaxot.costs.blockwise import Lazy
from jaxot.costs.forms import Dense
from jaxot.engine.driver import PATIENCE, Progress, fitted_kernel, is_idle
from jaxot.engine.hierarchy import Hierarchy, links
from jaxot.engine.kernel import Kernel, Problem, Scaled
from jaxot.engine.linear import Hessian
from jaxot.engine.tuned import SHORTEST_STEP

# Looser solves leave the weak links of a lopsided band as they are.
_FORCING = 1e-3
# A move of a few epsilons is always nearly linear, once the rows are refitted.
_SHORTEST_MOVE = 4.0
# Enough for some hundreds of links to change by a few epsilons each.
_FIRST_MOVE = 2000.0
# The change across a pair, in epsilons, up to which its mass is taken to be linear.
_LINEAR = 4.0
_MAX_CG = 1000
# Operations of a factorisation, up to which it takes no longer than the multilevel iterations.
_FACTORISED = 2**33
# A stage that takes longer hands back to the path, which may retreat.
_STEPS_A_STAGE = 40


class _Search(NamedTuple):
    progress: Progress
    """At the last trial that was accepted. The line search goes from there along `direction`."""
    direction: Array
    slope: Array
    rounding: Array
    size: Array
    move: Array
    """The longest change of a log-scaling. It doubles for as long as full steps succeed."""
    least: Array
    idle: Array
    done: Array


def careful_stage(
    problem: Problem,
    progress: Progress,
    tol: Array | float,
    max_steps: Array | int,
    *,
    give_up_above: Array | float = jnp.inf,
    at_most: Array | float = jnp.inf,
    **_: Any,
) -> Progress:
    """`driver.stage`, by Newton steps in the potentials themselves."""
    epsilon, tol = problem.epsilon, jnp.minimum(tol, at_most)
    max_steps = jnp.minimum(max_steps, progress.steps + _STEPS_A_STAGE)

    def attempt(search: _Search) -> _Search:
        old, size, first = search.progress, search.size, search.least == jnp.inf
        dual = problem.absorb(old.dual.g, old.dual.t + size * search.direction)
        kernel, at = fitted_kernel(problem, dual)
        at = kernel.sweep(at)
        dual, mass = dual._replace(s=at.s, t=at.t), at.row_sums.sum()
        ds = (dual.f - old.dual.f) / epsilon + (dual.s - old.dual.s)
        dt = (dual.g - old.dual.g) / epsilon + (dual.t - old.dual.t)
        rise = problem.rows.around(old.dual.f, epsilon).gain(old.dual.s, ds).sum()
        rise += problem.cols.around(old.dual.g, epsilon).gain(old.dual.t, dt).sum()
        rounding = search.rounding * (1 + size * jnp.abs(search.direction).max())
        accepted = (size == 0) | (rise + old.mass - mass >= 0.1 * size * search.slope - rounding)

        goal = tol * kernel.moved(at)
        idle = jnp.where(is_idle(kernel, at, search.least), search.idle + 1, 0)
        status = first_status(
            (at.error <= goal, Status.CONVERGED),
            ((idle >= PATIENCE) | ~jnp.isfinite(at.error), Status.PRECISION_LIMIT),
            otherwise=Status.MAX_STEPS,
        )
        history = old.history and old.history.record(
            jnp.where(first, len(old.history.error), old.steps),
            error=at.error,
            step_size=size,
            epsilon=epsilon,
        )
        new = Progress(dual, at.error, mass, old.steps + ~first, status, history)
        done = (status != Status.MAX_STEPS.value) | (new.steps >= max_steps)
        done |= first & (at.error > give_up_above)
        move = jnp.where(size == 1, 2 * search.move, search.move * jnp.where(first, 1, size))
        move = jnp.maximum(move, _SHORTEST_MOVE)
        unused = done | ~accepted

        direction, slope, noise = lax.cond(
            unused, lambda: tuple(search[1:4]), lambda: _direction(kernel, at, move, unused)
        )
        least = jnp.minimum(at.error, search.least)
        onward = _Search(new, direction, slope, noise, jnp.ones_like(size), move, least, idle, done)
        shorter = search._replace(size=jnp.where(size > SHORTEST_STEP, size / 2, 0))
        return select(accepted, onward, shorter)

    zero = jnp.zeros_like(progress.error)
    start = _Search(
        progress,
        direction=jnp.zeros_like(progress.dual.t),
        slope=zero,
        rounding=zero,
        size=zero,
        move=zero + _FIRST_MOVE,
        least=zero + jnp.inf,
        idle=jnp.int32(0),
        done=jnp.array(False),
    )
    return lax.while_loop(lambda search: ~search.done, attempt, start).progress


def _direction(
    kernel: Kernel, at: Scaled, move: Array, unused: Array
) -> tuple[Array, Array, Array]:
    """The direction for `t`, the objective's slope along it, and the objective's rounding error.

    Newton's step across a weak link is far too long, since mass grows exponentially. One such link
    would shorten the step for all, so a second solve stiffens the pairs that the first overstrains.
    """
    eps = jnp.finfo(kernel.dtype).eps
    gradient = jnp.where(unused, 0, kernel.shortfall(at)[1])  # under vmap it still runs
    plan, ones = kernel.entries(at.s, at.t), (jnp.ones_like(at.s), jnp.ones_like(at.t))

    n, m = plan.shape
    # Either preconditioner would gather the plan from all the devices of a mesh.
    helped = not isinstance(plan, Lazy) and not is_on_mesh(at)
    factorise = helped and isinstance(plan, Dense) and max(n, m) * m * m <= _FACTORISED

    def solve(_: int, dt: Array) -> Array:
        ds = plan.dot(dt) * reciprocal(at.row_sums)
        stiff = plan.map(lambda mass, ds, dt: mass * (1 + jnp.abs(dt - ds) / _LINEAR), ds, dt)
        hierarchy = Hierarchy.of(links(stiff)) if helped and not factorise else None
        system = dataclasses.replace(kernel, matrix=stiff, hierarchy=hierarchy)
        rows = stiff.dot(ones[1]) + kernel.rows.curvature(at.s)
        cols = stiff.tdot(ones[0]) + kernel.cols.curvature(at.t)
        damping = jnp.abs(gradient) / move + 4 * eps * cols
        hessian = Hessian(system, *ones, rows, cols, factorise)
        dt = hessian.solve_columns(gradient, damping, _FORCING, _MAX_CG)
        return jnp.clip(dt, -move, move)

    direction = lax.fori_loop(0, 2, solve, jnp.zeros_like(at.t))
    return direction, jnp.sum(gradient * direction), kernel.rounding(at)
