"""The way to an entropic solution: on all pairs or on a support, and round forbidden pairs."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.pattern import search_and_solve, without
from jaxot.balancing.structure import Structure, analyse, needs_search, separating_shifts
from jaxot.core.status import Status
from jaxot.costs.forms import Sparse, Stored
from jaxot.engine.attempts import Effort, is_unsettled, with_retry
from jaxot.engine.driver import Progress
from jaxot.engine.gauge import usable_start
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Relaxed
from jaxot.engine.options import STEPS, PathOptions
from jaxot.engine.path import Path, follow
from jaxot.transport.sparse import Sparsity, solve_sparse

# Before the pattern of a large matrix is searched. A path to a small epsilon takes about half.
_TRIAL_STEPS = 100


class Task(NamedTuple):
    """The solver aims at `goal`, and the judge will ask for `tol`."""

    goal: Array
    tol: Array
    max_steps: Array
    spread: Array
    cold: Array
    init: Array | None
    controls: PathOptions
    sparsity: Sparsity | None
    weighted: bool
    """Distances between points of equal weight need no careful attempt, and compile none."""


class Reached(NamedTuple):
    """Where the path ended, on `problem`: the caller's, less the pairs that were left out."""

    problem: Problem
    progress: Progress
    dropped: Array | float = 0.0
    shifts: tuple[Array | float, Array | float] = (0.0, 0.0)
    """Of the potentials, under which the pairs that must vanish do."""
    unsettled: Array | bool = False


def with_margin(tol: Array) -> Array:
    """A little less, since the judge's sums round otherwise than the solver's."""
    return jnp.maximum(tol - 4 * jnp.finfo(tol.dtype).eps, 0.9 * tol)


def reach(problem: Problem, task: Task, forbids: bool, effort: Effort) -> Reached:
    """Follow the path. Where the cost `forbids` pairs, leave out those that can carry no mass."""
    patterned = forbids and problem.rows.exact
    if not patterned or not problem.cost.is_storable:
        return _follow(problem, task, forbids, effort.retry, patterned)
    pattern = problem.cost, problem.rows.weights, problem.cols.weights
    if not effort.search:
        waits = needs_search(*pattern)
        task = task._replace(max_steps=jnp.where(waits, 0, task.max_steps))
        reached = _follow(problem, task, forbids, effort.retry)
        return reached._replace(unsettled=reached.unsettled | waits)

    def on_pattern(problem: Problem, max_steps: Array, unplaced: Array) -> Reached:
        infeasible = 2 * unplaced > task.tol
        goal = jnp.maximum(task.goal, jnp.minimum(4 * unplaced, task.tol))
        rest = task._replace(goal=goal, max_steps=jnp.where(infeasible, 0, max_steps))
        reached = _follow(problem, rest, forbids, effort.retry)
        status = jnp.where(infeasible, Status.INFEASIBLE.value, reached.progress.status)
        return reached._replace(progress=reached.progress._replace(status=status))

    cost, sound = problem.cost, task.max_steps > 0
    assert isinstance(cost, Stored)
    if task.sparsity:
        structure = analyse(cost, *pattern[1:], sound & needs_search(*pattern))
        kept = without(structure.vanishing, problem)
        reached = on_pattern(kept, task.max_steps, structure.unplaced)
    else:
        structure, progress = search_and_solve(
            lax.stop_gradient(problem),
            lambda *arguments: on_pattern(*arguments).progress,
            task.max_steps,
            sound,
            _TRIAL_STEPS * (task.controls.method == "auto"),
        )
        unsettled = is_unsettled(progress, task.max_steps)
        reached = Reached(without(structure.vanishing, problem), progress, unsettled=unsettled)
    return reached._replace(shifts=_shifts(problem, structure, reached.progress))


def _shifts(problem: Problem, structure: Structure, progress: Progress) -> tuple[Array, Array]:
    assert isinstance(problem.cost, Stored)
    margin = -math.log(jnp.finfo(problem.cost.dtype).eps) + jnp.log(problem.rows.weights.sum())
    f, g = progress.dual.potentials(problem.epsilon)
    return separating_shifts(problem.cost, structure, f, g, problem.epsilon * margin)


def _follow(
    problem: Problem, task: Task, forbids: bool, retry: bool, may_be_infeasible: bool = False
) -> Reached:
    fixed, controls, goal = lax.stop_gradient(problem.floored()), task.controls, task.goal
    goal, max_steps, g = jnp.minimum(goal, with_margin(task.tol)), task.max_steps, task.cold
    if task.init is not None:
        g = usable_start(task.init, g, fixed.cols, task.spread + fixed.epsilon)
    start = Progress.at(fixed, g, controls.history)
    path = Path(task.spread / 4, warm=task.init is not None)
    if isinstance(fixed.rows, Relaxed):  # From epsilon = rho up, plain sweeps converge fast.
        path = path._replace(start=jnp.minimum(path.start, fixed.rows.rho), highest=fixed.rows.rho)
    elif forbids or task.sparsity:
        path = path._replace(highest=task.spread)
    path = controls.path(path)

    if task.sparsity:
        support, progress, dropped = solve_sparse(
            fixed, start, goal, max_steps, path, controls, task.sparsity, may_be_infeasible
        )
        assert not isinstance(problem.cost, Sparse)
        values = problem.cost.at(support.rows, support.cols)
        cost = dataclasses.replace(
            support, values=jnp.where(support.values < jnp.inf, values, jnp.inf)
        )
        return Reached(dataclasses.replace(problem, cost=cost), progress, dropped)

    def attempt(path: Path, progress: Progress, max_steps: Array) -> Progress:
        step = STEPS[controls.method]
        return follow(
            fixed, progress, goal, max_steps, path, step, may_be_infeasible=may_be_infeasible
        )

    # Blockwise distances have no preconditioner, without which a careful attempt gains little.
    may_be_hard = forbids or (task.weighted and fixed.cost.is_storable)
    if controls.method != "auto" or not may_be_hard:
        return Reached(problem, attempt(path, start, max_steps))
    progress = with_retry(attempt, fixed, path, start, task.cold, max_steps, retry)
    return Reached(problem, progress, unsettled=is_unsettled(progress, max_steps))
