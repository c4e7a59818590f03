"""What a solver does where the plain path is not enough: search the pattern, and try again."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxot.core.status import Status
from jaxot.core.trees import is_traced
from jaxot.core.xla import when
from jaxot.costs.blockwise import Blockwise
from jaxot.engine.driver import Progress
from jaxot.engine.kernel import Problem
from jaxot.engine.path import Path

T = TypeVar("T")

PATIENCE = 80
"""Steps without a new level, before a careful attempt. Few paths that end at all need more."""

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
