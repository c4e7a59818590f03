"""Optimal matchings: the central path, the paper's early termination, then augmenting paths."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import at_once
from jaxot.core.trees import select
from jaxot.core.xla import as_one_kernel, when
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Dense
from jaxot.costs.spread import NEVER, spread_and_offsets
from jaxot.engine.gauge import dwarfs
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Capped, Marginal
from jaxot.engine.multiscale import sharpened
from jaxot.engine.order import Order, has_many_points, is_large
from jaxot.matching.gates import Gates
from jaxot.matching.judge import Certificate
from jaxot.matching.lean import augment_once, with_fewer_rows
from jaxot.matching.pricing import Lists, price_and_augment
from jaxot.matching.problem import Matching, MatchingProblem
from jaxot.matching.simplex import simplex
from jaxot.spatial.copies import Copies
from jaxot.spatial.search import least_reduced

_SMALLEST_PATH = 65  # Lines a side. At 64 the path at best ties; at 128 it can save half.
_WIDEST_PATH = 8  # From this ratio of the sides on, free lines are near and paths short. Not tuned.
_PATH_STEPS = 600  # A bound on the Newton steps of the warm start. Not tuned.
_DENSE_SHARPNESS = 0.45  # At which augmenting takes over: about two pairs a row. Not tuned.
_LARGE_SHARPNESS = 0.6  # The same on large problems, whose paths are longer. Not tuned.
_DENSE_ARRAY = 2**23  # Entries up to which an array is not worth a moving support. Not tuned.
_TIES = 1e-6  # Of the spread: the epsilon of lists without a path, to break ties. Not tuned.
_LIST_EPSILON = 1 / 64  # Its most, as a share of the costs that matter. Not tuned.
_GATE_STEP = 4.0  # Gates start at this multiple of the other costs, and rise by it. Not tuned.
_MAX_ATTEMPTS = 24  # A bound, within which gates can rise by 14 orders of magnitude.


class Optimum(NamedTuple):
    """A matching with its potentials, and those for the problem with its `gates` lowered."""

    matching: Matching
    gates: Gates
    f: Array
    g: Array

    @classmethod
    def of(cls, matching: Matching, gates: Gates, lowered: Matching) -> "Optimum":
        return cls(matching, gates, lowered.f, lowered.g)

    @property
    def lowered(self) -> Matching:
        return self.matching._replace(f=self.f, g=self.g)

    def moved(self, move: Callable[[Matching], Matching]) -> "Optimum":
        return Optimum.of(move(self.matching), self.gates, move(self.lowered))


class _Attempt(NamedTuple):
    best: Optimum
    paid: Array  # Its `charges`.
    g: Array  # The next start,
    gates: Gates  # and the next gates.
    scale: Array  # Of the costs that matter, as far as it is known.
    too_low: Array  # The highest level of the gates at which a matching paid more of them.
    number: Array
    done: Array

    @classmethod
    def first(cls, problem: MatchingProblem, g: Array, steps: Array | int) -> "_Attempt":
        zero, blank = jnp.zeros((), g.dtype), problem.unmatched(g, jnp.int32(steps))
        none, paid = Gates.none(zero), jnp.zeros_like(problem.charges(blank))
        best = Optimum.of(blank, none, blank)
        return cls(best, paid, g, none, zero + jnp.inf, zero, jnp.int32(0), jnp.array(False))


def optimal_matching(
    problem: MatchingProblem,
    max_steps: Array,
    g: Array | None = None,
    gated: bool = False,
    pathless: bool = False,
) -> Optimum:
    """Solve a problem, from the column potential `g` if one is known. It has no derivative.

    A problem that may be `gated` gets further solves if its matching pays huge costs. A
    `pathless` one does without the warm start, which takes most of the time of compilation.
    """
    problem, g = lax.stop_gradient((problem, g))
    cost, rows, cols = problem.cost, problem.live_rows, problem.live_cols
    chex.assert_shape([rows, cols], [cost.shape[:1], cost.shape[1:]])
    order = Order.of(cost)
    cost = order.cost(cost) if has_many_points(cost) else cost.stored_if_small()
    rows, (cols, g) = order.sorted(rows, (cols, g))
    ordered = dataclasses.replace(problem, cost=cost, live_rows=rows, live_cols=cols)
    best = _solve(ordered, max_steps, g, gated, pathless)

    def restored(found: Matching) -> Matching:
        rows, cols = order.named(found.rows, found.cols)
        (cols, f), (rows, g) = order.restored((cols, found.f), (rows, found.g))
        return found._replace(cols=cols, rows=rows, f=f, g=g)

    return best.moved(restored)


def by_pivots(
    problem: MatchingProblem,
    max_steps: Array,
    suits: Array | bool,
    otherwise: Callable[[], Optimum] | None,
) -> tuple[Optimum, Array]:
    """Match all points by the simplex method if that `suits`, or `otherwise`, and say which."""
    problem = lax.stop_gradient(problem)
    (n, m), cost = problem.cost.shape, problem.cost
    a, b = (live.astype(cost.dtype) for live in (problem.live_rows, problem.live_cols))

    def pivot() -> tuple[Optimum, Array]:
        plan, g, steps, _ = simplex(cost, a, b, max_steps * suits)
        found, used = problem.unmatched(g, steps), plan.values > 0.5
        cols = found.cols.at[jnp.where(used, plan.rows, n)].set(plan.cols, mode="drop")
        rows = found.rows.at[jnp.where(used, plan.cols, m)].set(plan.rows, mode="drop")
        found = problem.priced(found._replace(cols=cols, rows=rows), least_reduced(cost, found.g))
        done = suits & (~_is_lost_to_rounding(problem, found, g) | found.is_spent(max_steps))
        return Optimum.of(found, Gates.none(g), found), done

    if otherwise is None:
        return pivot()
    none = _Attempt.first(problem, b, 0).best
    found, done = when(suits, pivot, (none, jnp.array(False)))
    return when(~done, otherwise, found), done


def _solve(
    problem: MatchingProblem, max_steps: Array, g: Array | None, gated: bool, pathless: bool
) -> Optimum:
    """Choose the route, and follow the path if that pays."""
    cost = problem.cost
    sparse = is_large(cost) and not (isinstance(cost, Dense) and cost.values.size <= _DENSE_ARRAY)
    on_path = g is None and not pathless and _pays_path(*cost.shape) and _pays_path(*problem.counts)
    warm = True if sparse or g is not None else on_path
    if warm is False and isinstance(cost, Dense):
        return _solve_lean(problem, max_steps, gated)
    relaxed, zero = _relaxation(problem), jnp.zeros((), cost.dtype)

    def follow_path() -> tuple[Array, Array, Array]:
        goal = _LARGE_SHARPNESS if is_large(cost) else _DENSE_SHARPNESS
        merged, first = _without_copies(relaxed)
        progress, path = sharpened(merged, goal, on_path * max_steps.clip(0, _PATH_STEPS), sparse)
        g = progress.dual.potentials(path.first)[1][first]
        return g.astype(cost.dtype), path.first.astype(cost.dtype), progress.steps

    weights = relaxed.rows.weights, relaxed.cols.weights
    ties = _TIES * spread_and_offsets(cost, *weights)[0] if sparse else zero
    g = jnp.zeros(cost.shape[1], cost.dtype) if g is None else g.astype(cost.dtype)
    g, epsilon, steps = when(on_path, follow_path, (g, ties, jnp.int32(0)))

    def rounds(here: MatchingProblem, state: _Attempt) -> tuple[Matching, _Attempt]:
        start = here.unmatched(state.g, state.best.matching.steps)
        lists = Lists(jnp.minimum(epsilon, _LIST_EPSILON * state.scale), state.scale)
        found = price_and_augment(here, start, max_steps, lists if sparse else None, warm)
        again = warm & (state.number == 0) & ~found.is_spent(max_steps)
        again &= _is_lost_to_rounding(problem, found, state.g)
        scale = 4 * jnp.abs(problem.paid(found.cols)).max()
        return found, state._replace(g=0 * state.g, scale=scale, done=~again)

    first = _Attempt.first(problem, jnp.where(jnp.isfinite(g), g, 0), steps)
    return _attempts(problem, rounds, first, max_steps, gated, once=warm is False)


def _solve_lean(problem: MatchingProblem, max_steps: Array, gated: bool) -> Optimum:
    problem, back = with_fewer_rows(problem)
    first = _Attempt.first(problem, jnp.zeros_like(problem.live_cols, problem.cost.dtype), 0)

    def rounds(here: MatchingProblem, state: _Attempt) -> tuple[Matching, _Attempt]:
        start = first.best.matching._replace(steps=state.best.matching.steps)
        return augment_once(here, start, max_steps), state._replace(done=jnp.array(True))

    attempts = functools.partial(_attempts, problem, rounds, first, max_steps, gated, once=True)
    return as_one_kernel(attempts, max(problem.cost.shape)).moved(back)


def _attempts(
    problem: MatchingProblem,
    rounds: Callable[[MatchingProblem, _Attempt], tuple[Matching, _Attempt]],
    first: _Attempt,
    max_steps: Array,
    gated: bool,
    once: bool,
) -> Optimum:
    """One loop holds a warm attempt, a cold one and those with lowered gates, to compile once.

    `rounds` finds a matching, and says whether it is `done`, as is known if it is needed `once`.
    """

    def attempt(state: _Attempt) -> _Attempt:
        found, state = rounds(state.gates.lowered(problem) if gated else problem, state)
        state = state._replace(number=state.number + 1)
        if gated:
            return _with_next_gates(problem, state, found, found.is_spent(max_steps))
        return state._replace(best=Optimum.of(found, state.gates, found))

    if once and not gated:
        return attempt(first).best
    return lax.while_loop(lambda state: ~state.done, attempt, first).best


def _pays_path(n: Any, m: Any) -> Any:
    """Whether Newton steps save more on augmenting paths than they cost."""
    large = (n >= _SMALLEST_PATH) & (m >= _SMALLEST_PATH)
    return large & (n <= _WIDEST_PATH * m) & (m <= _WIDEST_PATH * n)


def _with_next_gates(
    problem: MatchingProblem, state: _Attempt, found: Matching, spent: Array
) -> _Attempt:
    """Keep what was `found` unless it pays more gates, and choose their next level if one helps."""
    gates, old, again = state.gates, state.best.matching, ~state.done
    paid, was_lowered = problem.charges(found), gates.level < gates.least
    now, before = at_once(*(("add", jnp.int32(gates.holds(side))) for side in (paid, state.paid)))
    kept = ~was_lowered | (~spent & (now == before))
    better = select(was_lowered, old._replace(cols=found.cols, rows=found.rows), found)
    best, paid = select(kept, (Optimum.of(better, gates, found), paid), (state.best, state.paid))
    suspected = Gates.suspected(problem, paid)
    is_new = ~was_lowered & ~again & (suspected.least < jnp.inf)
    gates = lax.cond(is_new, lambda: suspected.located(problem, paid), lambda: gates)
    too_low, others = jnp.where(kept, state.too_low, gates.level), gates.others(paid)
    level = _GATE_STEP * jnp.maximum(too_low, jnp.where(problem.whole, jnp.ceil(others), others))
    helps = (others > 0) & (_GATE_STEP * level < jnp.minimum(best.gates.level, gates.least))
    helps &= (gates.least < jnp.inf) & ~spent & (state.number <= _MAX_ATTEMPTS)
    return state._replace(
        best=best._replace(matching=best.matching._replace(steps=found.steps)),
        paid=paid,
        gates=gates._replace(level=jnp.where(again, gates.level, level)),
        scale=jnp.where(again, state.scale, level),
        too_low=too_low,
        done=~(again | helps),
    )


def _relaxation(problem: MatchingProblem) -> Problem:
    """The entropic problem whose path ends, at epsilon 0, in an optimal matching."""
    cost = problem.cost
    # On a small matrix, augmenting paths mend what float32 misses sooner than float64 avoids it.
    dtype = jnp.float32 if isinstance(cost, Dense) and not is_large(cost) else cost.dtype
    if not isinstance(cost, Blockwise):
        cost = cost.map(lambda c, *_: jnp.where(c < NEVER, c, jnp.inf).astype(dtype))
    a, b = problem.live_rows.astype(dtype), problem.live_cols.astype(dtype)
    if problem.col_price is None:
        return Problem(cost, Marginal(a), Marginal(b), jnp.zeros((), dtype))
    row_price, col_price = problem.row_price.astype(dtype), problem.col_price.astype(dtype)
    return Problem(cost, Capped(a, row_price), Capped(b, col_price), jnp.zeros((), dtype))


def _without_copies(problem: Problem) -> tuple[Problem, Array | slice]:
    """The problem with equal points merged, and the column that stands for each."""
    if not has_many_points(problem.cost):
        return problem, slice(None)
    rows, cols = map(Copies.of, (problem.cost.x, problem.cost.y), problem.weights)
    return problem.weighted(rows.merged, cols.merged), cols.first


def _is_lost_to_rounding(problem: MatchingProblem, found: Matching, start: Array) -> Array:
    """Whether the potentials dwarf the matched costs, so that rounding may have picked the pairs.

    Huge costs that are never used do this to a warm start. A cold one is safe from it.
    """
    final = jnp.sum(jnp.abs(found.f) + jnp.abs(found.g[found.cols]), where=found.cols >= 0)
    potentials = jnp.maximum(final, jnp.sum(jnp.abs(start), where=problem.live_cols))
    costs = jnp.abs(problem.paid(found.cols)).sum()
    return dwarfs(potentials, costs) | ~Certificate.of(problem, found).holds
