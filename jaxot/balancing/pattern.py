"""Solving on the pairs that can carry mass, for every solver whose costs may forbid pairs."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.graph import Graph
from jaxot.balancing.structure import Structure, analyse, linked_by, needs_search
from jaxot.core.numerics import roundoff
from jaxot.core.trees import State, blank, repeat
from jaxot.engine.driver import Progress
from jaxot.engine.kernel import Problem

T = TypeVar("T")

_TRIAL_ENTRIES = 2**15  # Smaller patterns are searched at once, which is quick. Not tuned.


def within(blocks: Array | None, problem: Problem) -> Problem:
    """The problem without its pairs between two `Structure.blocks`, which must vanish."""
    if blocks is None:
        return problem
    ends = jnp.split(blocks, problem.cost.shape[:1])
    return problem.on(problem.cost.map(lambda c, i, j: jnp.where(i == j, c, jnp.inf), *ends))


def on_pattern(
    problem: Problem,
    solve: Callable[[Problem, Array, Array], tuple[Progress, T]],
    max_steps: Array,
    sound: Array,
    most_lost: Array | float,
    trial_steps: int = 0,
) -> tuple[Structure, Progress, T]:
    """Judge the pattern of `sound` input, and `solve` on the entries that need not vanish.

    `solve` also gets the step limit, and the share of the mass that has no place. Past `most_lost`
    the problem is infeasible.

    A large matrix is balanced in less time than its pattern is searched, and a balanced matrix
    mostly proves its own total support. So the search then waits for a trial of `trial_steps`.
    """
    cost, (a, b) = problem.cost.stored(), problem.weights
    needed = sound & needs_search(cost, a, b)

    def attempt(trial: Array | bool) -> tuple[Structure, Progress, T]:
        structure = analyse(cost, a, b, needed & jnp.logical_not(trial))
        infeasible = structure.unplaced > most_lost
        limit = jnp.where(trial, jnp.minimum(max_steps, trial_steps), max_steps) * ~infeasible
        progress, rest = solve(within(structure.blocks, problem), limit, structure.unplaced)
        return structure, progress.infeasible_if(infeasible), rest

    if not trial_steps or cost.values.size < _TRIAL_ENTRIES:
        return attempt(False)

    def settle(state: State) -> State:
        trial = needed & (state.count == 0)
        structure, progress, rest = once(trial)
        finished = trial & ~progress.unfinished
        error = (progress.error + 4 * roundoff(a)) * a.sum()

        def prove() -> tuple[Array, Array]:
            heavy = finished & (problem.plan(progress.dual).stored().values > error)
            return linked_by(Graph.of(cost).between(a, b), heavy)

        proven, blocks = lax.cond(finished, prove, lambda: (False, structure.blocks))
        return State(
            found=(structure._replace(blocks=blocks), progress, rest), more=trial & ~proven
        )

    once = jax.jit(attempt)  # One loop holds both attempts, so that the solver is compiled once.
    return repeat(settle, 2, found=blank(once, needed), more=True).found
