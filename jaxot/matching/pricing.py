"""Rounds of pricing and augmenting, which turn any column potential into an optimal matching."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import take
from jaxot.core.numerics import indices, roundoff
from jaxot.core.trees import State, repeat
from jaxot.core.xla import when
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Form, Sparse
from jaxot.costs.metrics import is_builtin
from jaxot.matching.augment import augment
from jaxot.matching.problem import Matching, MatchingProblem
from jaxot.spatial.search import best, cheapest

_LISTED = 12  # Pairs that a row lists beside its best. Not tuned.
_LIST_ROUNDS = 40  # A bound on the rounds on lists. Not tuned.
_IDLE_ROUNDS = 2  # That place under an eighth of the waiting lines end the lists. Not tuned.
_MANY = 0.25  # The share of waiting rows that suggests duplicates. Not tuned.


class Lists(NamedTuple):
    """Paths may run on a sample of each row's best pairs, which is drawn at `epsilon`."""

    epsilon: Array
    farthest: Array  # That a row may rise on one list: a rise in vain stays in the potentials.
    in_use: Any = True


def price_and_augment(
    problem: MatchingProblem, start: Matching, max_steps: Array, lists: Lists | None, warm: Any
) -> Matching:
    """Price all pairs and augment in turn. The last step is a pricing, which is the proof.

    Only sides on which a line can be left waiting take turns: the smaller one, and the other too
    if it has a finite price that a `warm` start, or `lists`, may leave it below.
    """
    n, m = (0, 0) if problem.col_price is None else problem.counts
    rows_go, cols_go = n <= m, n > m
    if warm is not False and problem.col_price is not None:
        rows_go, cols_go = rows_go | warm, cols_go | (warm & (problem.col_price < jnp.inf))

    def advance(state: State) -> State:
        """After an `exact` round, which searched all pairs, only the proof is left."""
        last = state.exact | (state.matching.steps >= max_steps)
        budget, on_lists = jnp.where(last, 0, max_steps), state.on_lists
        lists_now = lists and lists._replace(in_use=on_lists)

        def turn(of_cols: Any, before: tuple[Matching, Array]) -> tuple[Matching, Array]:
            (old, waiting), goes = before, _pick(of_cols, cols_go, rows_go)

            def play() -> tuple[Matching, Array]:
                left = jnp.where(on_lists & (waiting > 0), 0, budget * goes)  # the rows come first
                keep_all = _pick(of_cols, ~on_lists, state.exact)
                here, start = _turned(of_cols, problem, old)
                found, more = _turn(here, start, keep_all, left, lists_now)
                return _turned(of_cols, found)[0], waiting + more

            return when(goes, play, before)

        first = state.matching, jnp.int32(0)
        if cols_go is not False and _has_like_sides(problem):  # One loop compiles both turns.
            matching, waiting = lax.fori_loop(0, 2, lambda side, at: turn(side > 0, at), first)
        else:
            matching, waiting = turn(True, turn(False, first))
        idle = jnp.where(waiting < state.fewest - state.fewest // 8, 0, state.idle + 1)
        return State(
            matching=matching,
            fewest=jnp.minimum(waiting, state.fewest),
            idle=idle,
            on_lists=on_lists & (idle < _IDLE_ROUNDS) & (state.count < _LIST_ROUNDS),
            exact=~on_lists,
            more=~last & (waiting > 0) & ~matching.stuck,
        )

    progress = {"fewest": jnp.int32(2**31 - 1), "idle": jnp.int32(0), "exact": False, "more": True}
    rounds = _LIST_ROUNDS + 3  # then come one on all pairs, and the proof
    return repeat(advance, rounds, matching=start, on_lists=lists is not None, **progress).matching


def _has_like_sides(problem: MatchingProblem) -> bool:
    """Whether it can be turned at run time. A matrix would be copied, which doubles the time."""
    cost = problem.cost
    return isinstance(cost, Blockwise) and is_builtin(cost.metric) and len(cost.x) == len(cost.y)


def _pick(condition: Any, chosen: Any, other: Any) -> Any:
    if isinstance(condition, bool):
        return chosen if condition else other
    return jnp.where(condition, chosen, other)


def _turned(condition: Any, *parts: Any) -> Any:
    """The transposes if `condition` holds, which may be traced where they have the same shapes."""
    return when(condition, lambda: tuple(part.T for part in parts), parts)


def _priced(problem: MatchingProblem, old: Matching, keep_all: Array) -> tuple[Matching, Array]:
    """Price the rows, drop pairs that are no longer tight, and grant each row's choice if free.

    If all choices differ the matching is complete at once: the paper's early termination.
    """
    (n, m), (choice, least) = problem.cost.shape, cheapest(problem.cost, old.g)
    index, f = indices(n), jnp.minimum(least, problem.row_price)
    slack = problem.paid(old.cols) - old.g[old.cols] - f
    kept = (old.cols >= 0) & (keep_all | (slack <= 4 * _rounding(problem, old)))
    rows = jnp.where(kept[old.rows], old.rows, -1)
    wants = ~kept & problem.live_rows & (least < problem.row_price) & (rows[choice] < 0)
    first = jnp.full(m, n, jnp.int32).at[jnp.where(wants, choice, m)].min(index, mode="drop")
    cols = jnp.where(kept, old.cols, jnp.where(first[choice] == index, choice, -1))
    granted = old._replace(cols=cols, rows=jnp.where(first < n, first, rows))
    return problem.priced(granted, least), choice


def _turn(
    problem: MatchingProblem, old: Matching, keep_all: Array, budget: Array, lists: Lists | None
) -> tuple[Matching, Array]:
    """The matching after a pricing and paths from its waiting rows, and how many those were."""
    priced, choice = _priced(problem, old, keep_all)
    cost, price = problem.cost, jnp.full_like(priced.f, problem.row_price)
    waiting = priced.waiting(price).sum(dtype=jnp.int32)
    wanted = (waiting > 0) & (priced.steps < budget)

    def raised_columns() -> Array:
        """Free columns rise until they are tight. Duplicates then tie, and match at once."""
        tight = problem.capped(cost.c_transform(priced.f, axis=0))
        return jnp.where((priced.rows < 0) & problem.live_cols & (tight < jnp.inf), tight, priced.g)

    def paths(pairs: Form, ceiling: Array) -> Matching:
        return augment(pairs, start, price, ceiling, _rounding(problem, start), budget)

    def on_best_pairs() -> Matching:
        """A row may rise only so far before its list is out of date."""
        assert lists is not None
        cols = jnp.column_stack([choice, best(cost, start.g, _LISTED, lists.epsilon).cols])
        costs = cost.at(indices(len(cols))[:, None], cols)
        scores = costs - take(start.g, cols)
        depth = scores.max(1, where=scores < jnp.inf, initial=-jnp.inf) - scores[:, 0]
        reach = jnp.minimum(2 * depth + 16 * lists.epsilon, lists.farthest)
        ceiling = jnp.minimum(start.f + jnp.where(problem.whole, jnp.ceil(reach), reach), price)
        return paths(Sparse.of_lists(cols.T, costs.T, len(start.g)), ceiling)

    many = wanted & (waiting > _MANY * jnp.float32(problem.counts[0]))
    start = priced._replace(g=lax.cond(many, raised_columns, lambda: priced.g))
    ways = [lambda: start, lambda: paths(cost, price)] + [on_best_pairs] * (lists is not None)
    return lax.switch(wanted * (1 + jnp.int32(lists is not None and lists.in_use)), ways), waiting


def _rounding(problem: MatchingProblem, matching: Matching) -> Array:
    """The rounding error of a typical reduced cost."""
    sides = (matching.f, problem.live_rows), (matching.g, problem.live_cols)
    size = sum(jnp.nan_to_num(jnp.abs(side).mean(where=live)) for side, live in sides)
    rounding = 4 * roundoff(matching.f) * size
    return jnp.where(problem.whole, jnp.minimum(rounding, 0.1), rounding)
