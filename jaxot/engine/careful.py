"""A slower stage for what defeats the driver: long chains of pairs, and links of very unlike mass.

Each trial gets a kernel of its own, so a step may be as long as it likes. The system is solved
accurately, with a Cholesky factor or the multilevel hierarchy as its preconditioner.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import sums
from jaxot.core.numerics import reciprocal
from jaxot.core.sharding import is_on_mesh
from jaxot.core.trees import select
from jaxot.costs.forms import Dense
from jaxot.engine.driver import Progress, Stall, fitted_kernel
from jaxot.engine.hierarchy import Hierarchy, links
from jaxot.engine.kernel import Kernel, Line, Problem, Scaled
from jaxot.engine.linear import Hessian
from jaxot.engine.tuned import halved

_FORCING = 1e-3  # CG's tolerance. Looser solves leave a lopsided band's weak links as they are.
_FIRST_MOVE = 2000.0  # In epsilons: enough for some hundreds of links to change by a few each.
_LINEAR = 4.0  # The change across a pair, in epsilons, up to which its mass is nearly linear.
_FACTORISED = 2**33  # Operations up to which factorising is as fast as the multilevel iterations.
_STEPS_A_STAGE = 40  # A stage that takes longer hands back to the path, to retreat. Not tuned.


class _Search(NamedTuple):
    progress: Progress
    """At the last trial that was accepted. The search goes from there along `line`."""
    mass: Array
    line: Line
    size: Array
    move: Array
    """The longest change of a log-scaling. It doubles for as long as full steps succeed."""
    stall: Stall
    done: Array


def careful_stage(
    problem: Problem,
    progress: Progress,
    tol: Array | float,
    max_steps: Array | int,
    *,
    give_up_above: Array | float = jnp.inf,
    **_: Any,
) -> Progress:
    """`driver.stage`, by Newton steps in the potentials themselves."""
    epsilon, max_steps = problem.epsilon, jnp.minimum(max_steps, progress.steps + _STEPS_A_STAGE)

    def attempt(search: _Search) -> _Search:
        old, line, size = search.progress, search.line, search.size
        first = search.stall.least == jnp.inf
        dual = problem.absorb(old.dual.g, old.dual.t + size * line.direction)
        kernel, at = fitted_kernel(problem, dual)
        at = kernel.sweep(at)
        dual = dual._replace(s=at.s, t=at.t)
        ds = (dual.f - old.dual.f) / epsilon + (dual.s - old.dual.s)
        dt = (dual.g - old.dual.g) / epsilon + (dual.t - old.dual.t)
        row_gains = problem.rows.around(old.dual.f, epsilon).gain(old.dual.s, ds)
        col_gains = problem.cols.around(old.dual.g, epsilon).gain(old.dual.t, dt)
        gain, mass = sums((row_gains, col_gains), at.row_sums)
        rounding = line.rounding * (1 + size * jnp.abs(line.direction).max())
        accepted = line._replace(rounding=rounding).is_enough(gain + search.mass - mass, size)

        stall = search.stall.after(kernel, at)
        status = stall.status(at.error, jnp.asarray(tol * kernel.moved(at)))
        history = old.history and old.history.record(
            jnp.where(first, -1, old.steps), error=at.error, step_size=size, epsilon=epsilon
        )
        new = Progress(dual, at.error, old.steps + ~first, status, history)
        done = ~new.unfinished | (new.steps >= max_steps) | (first & (at.error > give_up_above))
        move = jnp.where(size == 1, 2 * search.move, search.move * jnp.where(first, 1, size))
        move, unused = jnp.maximum(move, _LINEAR), done | ~accepted
        line = lax.cond(unused, lambda: line, lambda: _newton(kernel, at, move, unused))
        onward = _Search(new, mass, line, jnp.ones_like(size), move, stall, done)
        return select(accepted, onward, search._replace(size=halved(size)))

    zero, line = jnp.zeros_like(progress.error), Line.none(progress.dual.t)
    stall = Stall(zero + jnp.inf, jnp.int32(0))
    start = _Search(progress, zero, line, zero, zero + _FIRST_MOVE, stall, jnp.array(False))
    return lax.while_loop(lambda search: ~search.done, attempt, start).progress


def _newton(kernel: Kernel, at: Scaled, move: Array, unused: Array) -> Line:
    """Newton's step across a weak link is far too long, since mass grows exponentially.

    One such link would shorten the step for all, so a second solve stiffens the pairs that the
    first overstrains.
    """
    gradient = jnp.where(unused, 0, kernel.shortfall(at)[1])  # under vmap it still runs
    plan, ones = kernel.entries(at.s, at.t), (jnp.ones_like(at.s), jnp.ones_like(at.t))
    n, m = plan.shape
    # Either preconditioner would gather the plan from all the devices of a mesh.
    helped = plan.is_storable and not is_on_mesh(at)
    factorise = helped and isinstance(plan, Dense) and max(n, m) * m * m <= _FACTORISED

    def solve(_: int, dt: Array) -> Array:
        ds = plan.dot(dt) * reciprocal(at.row_sums)
        stiff = plan.map(lambda mass, ds, dt: mass * (1 + jnp.abs(dt - ds) / _LINEAR), ds, dt)
        hierarchy = Hierarchy.of(links(stiff)) if helped and not factorise else None
        system = dataclasses.replace(kernel, matrix=stiff, hierarchy=hierarchy)
        rows = stiff.dot(ones[1]) + kernel.rows.curvature(at.s)
        cols = stiff.tdot(ones[0]) + kernel.cols.curvature(at.t)
        hessian = Hessian(system, *ones, rows, cols, factorise, Hessian.at(kernel, at).ties)
        return hessian.bounded_step(gradient, move, _FORCING)

    return kernel.line(at, lax.fori_loop(0, 2, solve, jnp.zeros_like(at.t)))
