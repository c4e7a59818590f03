"""The walks that a solver makes in turn: in float32, in full precision, and then with care."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.checks import given_or, is_given
from jaxot.core.numerics import roundoff
from jaxot.core.trees import is_traced, select
from jaxot.engine.careful import careful_stage
from jaxot.engine.driver import Progress, Stage, stage
from jaxot.engine.gauge import usable_start
from jaxot.engine.kernel import Problem, pays_in_float32
from jaxot.engine.options import Options
from jaxot.engine.path import Leg, Path, Position, Rule, Start, walk
from jaxot.engine.sketch import sketched_stage
from jaxot.engine.support import Support

T = TypeVar("T")

PATIENCE = 80  # Steps without a new level before a careful walk. Few that end at all need more.
_PATIENCE_WITH_TAILS = 12  # Tails lag behind a plain walk, and retreats are slow. Not tuned.
_ENDLESS = 2**30  # Patience that never runs out, yet can be added to a count of steps.
_TAILS = 1e-6  # Weights this far below the largest are tails. Not tuned.
_ROUGH_TOL = 5e-7  # The error that a float32 kernel was measured to reach.
_CAREFUL_TOL = 100  # Of inner stages, in roundings: mass that lags is what care is there to move.
_CAREFUL_GROWTH = 2.0  # On histograms 3 takes up to twice the steps, as extrapolation overshoots.
_TO_THE_END = Rule()


class Effort(NamedTuple):
    """What is compiled into a solver beside its plain path."""

    search: bool
    """Of the pattern of allowed pairs."""
    retry: bool
    """Of what fails: with careful stages, or with an assignment's gates lowered."""
    pivots: bool = False
    """Of the simplex method, for uneven clouds. Without `retry`, nothing else is compiled."""


PLAIN = Effort(search=False, retry=False)
THOROUGH = Effort(search=True, retry=True)
ONLY_PIVOTS = Effort(search=False, retry=False, pivots=True)


def escalate(core: Callable[[Effort], tuple[T, Array]], first: Effort, inputs: Any) -> T:
    """The result of `core`, which also says whether more effort could mend it.

    A plain call compiles the thorough program only once it needs it. A trace cannot look.
    """
    if not is_traced(inputs):
        result, unsettled = core(first)
        if not is_traced(unsettled):
            return core(THOROUGH)[0] if unsettled else result
    return core(THOROUGH._replace(pivots=first.pivots))[0]


def follow(
    problem: Problem,
    start: Start,
    tol: Array | float,
    max_steps: Array | int,
    run: Stage = stage,
    *,
    rule: Rule = _TO_THE_END,
    support: Support | None = None,
    proof_tol: Array | None = None,
    patience: Array | int | None = None,
    rough: bool = False,
    retry: Start | None = None,
) -> Position:
    """Solve `problem` to `tol` along the central path. It has no derivative.

    A `rough` walk on a float32 kernel may go first, and a careful one from `retry` last.
    One loop holds them all, so that only their stages are compiled apart.
    """
    dtype, steps = problem.epsilon.dtype, None if patience is None else jnp.int32(patience)
    plain = Leg(start.typed(dtype), jnp.asarray(tol, dtype), jnp.int32(max_steps), steps)
    problem, plain, retry = lax.stop_gradient((problem, plain, retry and retry.typed(dtype)))
    runs = [functools.partial(run, dtype=jnp.float32)] * rough + [run]
    runs += [careful_stage] * (retry is not None)

    def attempt(number: Any, last: Position) -> Position:
        legs = _in_two_types(plain, last.progress) if rough else [plain]
        if retry is not None:
            needed = is_unsettled(last, plain.max_steps, rule)
            legs.append(_with_care(legs[0]._replace(tol=plain.tol), retry, last.progress, needed))
        leg = legs[0]
        for other in range(1, len(legs)):
            leg = select(number == other, legs[other], leg)

        def chosen(problem: Problem, progress: Progress, **limits: Any) -> Progress:
            # `number` is the same for all members of a batch, so this stays a branch under vmap.
            branches = [functools.partial(run, problem, progress, **limits) for run in runs]
            return lax.switch(number, branches)

        stale = last.support and dataclasses.replace(last.support, stale=jnp.array(True))
        return walk(problem, leg, last._replace(support=stale), chosen, rule, proof_tol)

    first = Position(plain.start.progress, support, rule.memo(plain.start.progress, support))
    if len(runs) == 1:
        return attempt(0, first)
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(runs)), attempt, first)


def is_unsettled(end: Position, max_steps: Array, rule: Rule = _TO_THE_END) -> Array:
    """Whether a careful walk could mend the end of a hasty one."""
    return ~rule.is_settled(end) & ~end.progress.infeasible & (end.progress.steps < max_steps)


def _in_two_types(leg: Leg, rough: Progress) -> list[Leg]:
    """The leg in float32, and its finish from where that ended. If it gave up, both do."""
    tol = jnp.maximum(leg.tol - _ROUGH_TOL / 2, _ROUGH_TOL)
    start = Start(rough, leg.start.path._replace(first=jnp.zeros_like(tol)))
    max_steps = jnp.where(rough.unfinished, rough.steps, leg.max_steps)
    finish = leg._replace(start=start, max_steps=max_steps, is_absorbed=rough.converged)
    return [leg._replace(tol=tol, is_absorbed=jnp.array(False)), finish]


def _with_care(leg: Leg, retry: Start, last: Progress, needed: Array) -> Leg:
    progress, path = retry.progress._replace(steps=last.steps, history=last.history), retry.path
    tol = jnp.where(path.tol > 0, path.tol, _CAREFUL_TOL * roundoff(path.tol))
    path = path._replace(growth=jnp.minimum(path.growth, _CAREFUL_GROWTH), tol=tol)
    start = Start(select(needed, progress, last), path)
    return leg._replace(start=start, patience=jnp.int32(_ENDLESS), needed=needed)


class Task(NamedTuple):
    """What an entropic solver knows before it starts, beside its problem."""

    options: Options
    spread: Array
    cold: Array
    """The column potential at the top of the path."""
    init: Any
    """The caller's column potential, which is optional."""
    forbids: bool
    """Whether pairs may be forbidden or left out."""
    may_be_hard: bool
    """Whether the walk gives up in time for a careful one, if `effort` compiles that in."""
    effort: Effort

    def start(self, problem: Problem, warm: bool = True) -> Start:
        g, path, stiffness = self.cold, Path(self.spread / 4), problem.stiffness
        if warm and self.init is not None:
            init = given_or(self.init, jnp.nan)
            g = usable_start(init, g, problem.cols, self.spread + problem.epsilon)
            path = path._replace(first=jnp.where(is_given(self.init), 0, jnp.inf))
        highest = self.spread if self.forbids and problem.is_balanced else stiffness
        path = path._replace(start=jnp.minimum(path.start, stiffness), highest=highest)
        return Start(Progress.at(problem, g, self.options.history), self.options.path(path))

    def solve(
        self, problem: Problem, tol: Array, max_steps: Array, proof_tol: Array | None = None
    ) -> tuple[Progress, Array]:
        """The end of the path on all pairs, and whether a careful walk could mend it."""
        tuned = self.options.method == "auto"
        hasty = tuned and self.may_be_hard
        end = follow(
            problem,
            self.start(problem),
            tol,
            max_steps,
            (tuned and sketched_stage(problem)) or self.options.stage,
            proof_tol=proof_tol,
            patience=_patience(problem) if hasty else None,
            rough=tuned and pays_in_float32(problem.cost),
            retry=self.start(problem, warm=False) if hasty and self.effort.retry else None,
        )
        return end.progress, is_unsettled(end, max_steps) & hasty


def _patience(problem: Problem) -> Array:
    tails = jnp.array([jnp.any((w > 0) & (w < _TAILS * w.max())) for w in problem.weights]).any()
    # Careful steps cost far more where costs are recomputed.
    return jnp.where(tails & problem.cost.is_storable, jnp.int32(_PATIENCE_WITH_TAILS), PATIENCE)
