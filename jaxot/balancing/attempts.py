"""What a solver does where the plain path is not enough: search the pattern, and try again."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.driver import Progress
from jaxot.balancing.kernel import Problem
from jaxot.balancing.path import Path
from jaxot.balancing.structure import Structure, analyse, linked_by, needs_search
from jaxot.costs.forms import Blockwise, Dense, Sparse
from jaxot.costs.loops import when
from jaxot.status import Status, is_traced

T = TypeVar("T")

PATIENCE = 80
"""Steps without a new level, before a careful attempt. Few paths that end at all need more."""

_TRIAL_ENTRIES = 2**15
# Weights this far apart are tails. These lag behind a plain path, and retreats mend that slowly.
_TAILS = 1e-6
_PATIENCE_WITH_TAILS = 12
# On histograms 3 takes up to twice the steps, since extrapolation then overshoots.
_CAREFUL_GROWTH = 2.0


class Effort(NamedTuple):
    """What is compiled into a solver beside its plain path."""

    search: bool
    """Of the pattern of allowed pairs."""
    retry: bool
    """Of what fails: with careful stages, or with an assignment's gates lowered."""


THOROUGH = Effort(search=True, retry=True)


def escalate(core: Callable[[Effort], tuple[T, Array]], first: Effort, inputs: Any) -> T:
    """The result of `core`, which also says whether more effort could mend it.

    A plain call compiles the thorough program only once it needs it. A trace cannot look.
    """
    if not is_traced(inputs):
        result, unsettled = core(first)
        if not is_traced(unsettled) and not unsettled:
            return result
    return core(THOROUGH)[0]


def is_unsettled(progress: Progress, max_steps: Array) -> Array:
    """Whether a hasty path gave up, or ended in numbers that are not finite."""
    gave_up = (progress.status == Status.MAX_STEPS.value) | ~jnp.isfinite(progress.error)
    return gave_up & (progress.steps < max_steps)


def with_retry(
    attempt: Callable[[Path, Progress, Array], Progress],
    problem: Problem,
    path: Path,
    start: Progress,
    cold: Array,
    max_steps: Array,
    retry: bool,
) -> Progress:
    """A hasty attempt and, if that fails and there is a `retry`, a careful one from `cold`."""
    sides = problem.rows, problem.cols
    tails = jnp.array(
        [(s.live & (s.weights < _TAILS * s.weights.max())).any() for s in sides]
    ).any()
    tails &= not isinstance(problem.cost, Blockwise)  # where careful steps cost far more
    patience = jnp.where(tails, jnp.int32(_PATIENCE_WITH_TAILS), PATIENCE)
    progress = attempt(path._replace(patience=patience), start, max_steps)
    if not retry:
        return progress
    needed = is_unsettled(progress, max_steps)
    again = Progress.at(problem, cold)._replace(steps=progress.steps, history=progress.history)
    careful = path._replace(
        warm=False, careful=True, growth=jnp.minimum(path.growth, _CAREFUL_GROWTH)
    )
    return when(needed, lambda: attempt(careful, again, needed * max_steps), progress)


def without(vanishing: Array, problem: Problem) -> Problem:
    """A problem on stored costs, with these entries forbidden."""
    cost = problem.cost
    assert isinstance(cost, Dense | Sparse)
    kept = dataclasses.replace(cost, values=jnp.where(vanishing, jnp.inf, cost.values))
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
    assert isinstance(cost, Dense | Sparse)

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
            assert isinstance(plan, Dense | Sparse)
            return linked_by(cost, finished & (plan.values > error))

        proven, blocks = lax.cond(finished, prove, lambda: (False, structure.blocks))
        return (structure._replace(blocks=blocks), progress), jnp.array(False), ~trial | proven

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, False))
    start = blank, needed, jnp.array(False)
    return lax.while_loop(lambda state: ~state[2], settle, start)[0]
