"""Solving on the pairs that can carry mass."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.structure import Structure, analyse, linked_by, needs_search
from jaxot.core.status import Status
from jaxot.costs.forms import Stored
from jaxot.engine.driver import Progress
from jaxot.engine.kernel import Problem

_TRIAL_ENTRIES = 2**15


def without(vanishing: Array, problem: Problem) -> Problem:
    """A problem on stored costs, with these entries forbidden."""
    cost = problem.cost
    assert isinstance(cost, Stored)
    kept = cost.holding(jnp.where(vanishing, jnp.inf, cost.values))
    return dataclasses.replace(problem, cost=kept)


def search_and_solve(
    problem: Problem,
    solve: Callable[[Problem, Array, Array], Progress],
    max_steps: Array,
    sound: Array,
    trial_steps: int,
) -> tuple[Structure, Progress]:
    """Judge the pattern, and `solve` on the entries that need not vanish.

    `solve` also gets the step limit, and the share of the mass that has no place.

    A large matrix is balanced in less time than its pattern is searched, and a balanced matrix
    mostly proves its own total support. So the search then waits for a trial of `trial_steps`.
    """
    a, b, cost = problem.rows.weights, problem.cols.weights, problem.cost
    assert isinstance(cost, Stored)

    needed = sound & needs_search(cost, a, b)

    def attempt(trial: Array | bool) -> tuple[Structure, Progress]:
        structure = analyse(cost, a, b, needed & jnp.logical_not(trial))
        limit = jnp.where(trial, jnp.minimum(max_steps, trial_steps), max_steps)
        return structure, solve(without(structure.vanishing, problem), limit, structure.unplaced)

    if not trial_steps or cost.values.size < _TRIAL_ENTRIES:
        return attempt(False)

    # One loop holds both attempts, so that the solver is compiled once.
    def settle(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        trial = state[1]
        structure, progress = attempt(trial)
        finished = trial & (progress.status != Status.MAX_STEPS.value)
        error = (progress.error + 4 * jnp.finfo(a.dtype).eps) * a.sum()

        def prove() -> tuple[Array, Array]:
            plan = problem.plan(progress.dual)
            assert isinstance(plan, Stored)
            return linked_by(cost, finished & (plan.values > error))

        proven, blocks = lax.cond(finished, prove, lambda: (False, structure.blocks))
        return (structure._replace(blocks=blocks), progress), jnp.array(False), ~trial | proven

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, False))
    start = blank, needed, jnp.array(False)
    return lax.while_loop(lambda state: ~state[2], settle, start)[0]
