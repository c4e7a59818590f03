"""The way to an entropic solution: on all pairs or on a support, and round forbidden pairs."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.pattern import on_pattern, within
from jaxot.balancing.structure import needs_search, separating_shifts
from jaxot.core.numerics import roundoff
from jaxot.core.xla import when
from jaxot.costs.forms import Sparse
from jaxot.engine.attempts import Task
from jaxot.engine.driver import Progress
from jaxot.engine.kernel import Problem
from jaxot.engine.two_level import solve_from_merged
from jaxot.transport.sparse import solve_sparse

_TRIAL_STEPS = 100  # Before a large pattern is searched: twice a path to a small epsilon.


class Reached(NamedTuple):
    """Where the path ended, and which pairs it left out."""

    progress: Progress
    unsettled: Array | bool = False
    support: Sparse | None = None
    dropped: Array | float = 0.0
    blocks: Array | None = None
    shifts: tuple[Array | float, Array | float] = (0.0, 0.0)
    """Of the potentials, under which the pairs between blocks vanish."""

    def restrict(self, problem: Problem) -> Problem:
        """The problem that was solved, with the derivatives of this one."""
        if self.support is None:
            return within(self.blocks, problem)
        return problem.on(self.support.from_form(problem.cost))


def reach(
    problem: Problem, task: Task, goal: Array, tol: Array, max_steps: Array, patterned: bool
) -> Reached:
    """Aim at `goal`, for a judge that asks for `tol`. It has no derivative.

    A problem that is `patterned` may hold pairs that can carry no mass. They are left out if
    the search is compiled in, and else the answer waits for that.
    """
    problem, options, search = lax.stop_gradient(problem), task.options, task.effort.search
    unsearched = patterned and not problem.cost.is_storable
    proof_tol = goal if unsearched or (task.forbids and options.mass is not None) else None
    if task.forbids and options.rho is not None and not options.support:
        stranded = _is_stranded(problem) | _is_stranded(problem.T)
        max_steps *= ~stranded
    else:
        stranded = None

    def solve(problem: Problem, max_steps: Array, unplaced: Any = 0.0) -> tuple[Progress, Reached]:
        aim = jnp.minimum(jnp.maximum(goal, 4 * unplaced), with_margin(tol))
        arguments = problem.floored(), aim, max_steps, proof_tol
        if options.support is None:
            progress, unsettled = solve_from_merged(task, *arguments)
            return progress, Reached(progress, unsettled)
        progress, support, dropped = solve_sparse(task, *arguments)
        return progress, Reached(progress, False, support, dropped)

    if not patterned or not problem.cost.is_storable:
        progress, reached = solve(problem, max_steps)
        progress = progress._replace(dual=problem.settled(progress.dual))
        return reached._replace(
            progress=progress if stranded is None else progress.infeasible_if(stranded)
        )
    if not search:
        waits = needs_search(problem.cost, *problem.weights)
        reached = solve(problem, max_steps * ~waits)[1]
        one_block = jnp.zeros(sum(problem.cost.shape), jnp.int32)
        return reached._replace(unsettled=reached.unsettled | waits, blocks=one_block)

    trial = _TRIAL_STEPS * (options.method == "auto" and options.support is None)
    sound = max_steps > 0
    structure, progress, reached = on_pattern(problem, solve, max_steps, sound, tol / 2, trial)
    margin = problem.epsilon * (jnp.log(problem.rows.weights.sum()) - math.log(roundoff(tol)))
    f, g = progress.dual.potentials(problem.epsilon)
    shifts = separating_shifts(problem.cost.stored(), structure, f, g, margin)
    return reached._replace(progress=progress, blocks=structure.blocks, shifts=shifts)


def _is_stranded(problem: Problem) -> Array:
    """Whether a row that must send its mass has no allowed pair."""

    def look() -> Array:
        shut = jnp.full_like(problem.cols.weights, -jnp.inf)
        nearest = problem.cost.c_transform(jnp.where(problem.cols.live, 0, shut), axis=1)
        return jnp.any(problem.rows.live & (nearest == jnp.inf))

    return when(problem.rows.is_exact, look, jnp.array(False))


def with_margin(tol: Array) -> Array:
    """A little less, since the judge's sums round otherwise than the solver's."""
    return jnp.maximum(tol - 4 * roundoff(tol), 0.9 * tol)
