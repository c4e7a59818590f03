"""Optimal matchings: the central path, the paper's early termination, then augmenting paths."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.trees import select
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Dense, Form
from jaxot.costs.spread import NEVER, spread_and_offsets
from jaxot.engine.gauge import dwarfs
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Capped, Marginal
from jaxot.engine.multiscale import is_large, sharpened, sort_points, unsorted
from jaxot.matching.augment import Matching
from jaxot.matching.gates import Gates
from jaxot.matching.judge import MatchingGap
from jaxot.matching.pricing import Market, charges, complete, matched_costs

_SMALLEST_PATH = 48
_WIDEST_PATH = 8
_PATH_STEPS = 600
_DENSE_SHARPNESS = 0.45
_SPARSE_SHARPNESS = 0.6
_DENSE_ARRAY = 2**23
_TIES = 1e-6
# Gates start at this multiple of the other costs, and rise by it until they are high enough.
_GATE_STEP = 4.0
_MAX_ATTEMPTS = 24
# Lists are sampled at this small a share of the dearest pair, at the most.
_LIST_TEMPERATURES = 64


class Solved(NamedTuple):
    """An optimal matching, with potentials for the market and for that with its `gates` lowered."""

    matching: Matching
    gates: Gates
    lowered: Matching


def optimal_matching(
    market: Market, max_steps: Array, g: Array | None = None, gated: bool = False
) -> Solved:
    """Solve a market, from the column potential `g` if one is known. It has no derivative.

    A market that may be `gated` gets further solves if its matching pays huge costs.
    """
    market, g = lax.stop_gradient((market, g))
    if not (isinstance(market.cost, Blockwise) and is_large(market.cost)):
        return _solve(market._replace(cost=market.cost.stored_if_small()), max_steps, g, gated)
    cost, row_order, col_order = sort_points(market.cost)
    ordered = Market(cost, market.live_rows[row_order], market.live_cols[col_order], *market[3:])
    solved = _solve(ordered, max_steps, None if g is None else g[col_order], gated)

    def side(found: Matching, order: Array, other: Array) -> tuple[Array, Array]:
        partners = jnp.where(found.cols < 0, -1, other[found.cols])
        return unsorted(partners, order), unsorted(found.f, order)

    def restored(found: Matching) -> Matching:
        (cols, f), (owner, g) = (
            side(found, row_order, col_order),
            side(found.T, col_order, row_order),
        )
        return Matching(cols, owner, f, g, found.steps, found.stuck)

    return Solved(restored(solved.matching), solved.gates, restored(solved.lowered))


class _Attempts(NamedTuple):
    solved: Solved
    paid: Array
    """Its `charges`."""
    g: Array
    """The start of the next attempt."""
    gates: Gates
    """Of the next attempt."""
    scale: Array
    """Of the costs that matter, as far as it is known."""
    too_low: Array
    """The highest level of the gates at which a matching paid more of them."""
    number: Array
    done: Array


def _solve(market: Market, max_steps: Array, g: Array | None, gated: bool) -> Solved:
    """One loop holds a warm attempt, a cold one and those with lowered gates, to compile once."""
    cost = market.cost
    n, m = cost.shape
    sparse = is_large(cost) and not (isinstance(cost, Dense) and n * m <= _DENSE_ARRAY)
    problem, steps = _entropic(market), jnp.int32(0)
    if g is None and min(n, m) >= max(_SMALLEST_PATH, max(n, m) / _WIDEST_PATH):
        goal = _SPARSE_SHARPNESS if sparse else _DENSE_SHARPNESS
        progress, path = sharpened(problem, goal, jnp.minimum(max_steps, _PATH_STEPS), sparse)
        assert path.first is not None
        g, steps, epsilon = progress.dual.potentials(path.first)[1], progress.steps, path.first
    else:
        epsilon = _TIES * spread_and_offsets(cost, problem.rows.weights, problem.cols.weights)[0]
    warm = g is not None
    start = jnp.zeros(m, cost.dtype) if g is None else jnp.where(jnp.isfinite(g), g, 0)

    def attempt(state: _Attempts) -> _Attempts:
        best, gates = state.solved, state.gates
        here = gates.lowered(market) if gated else market
        unmatched = here.unmatched(state.g, best.matching.steps)
        temperature = jnp.minimum(epsilon, state.scale / _LIST_TEMPERATURES) if sparse else None
        found = complete(here, unmatched, max_steps, temperature, state.scale)
        spent = found.stuck | (found.steps >= max_steps)
        cold = (warm or sparse) & (state.number == 0) & ~spent & _drowned(market, found, state.g)
        scale = 4 * jnp.abs(matched_costs(cost, found.cols)).max()
        after = state._replace(g=jnp.zeros_like(state.g), scale=scale, number=state.number + 1)
        if not gated:
            return after._replace(solved=Solved(found, gates, found), done=~cold)

        paid, was_lowered = charges(market, found.cols), gates.level < gates.least
        fits = ~spent & (gates.holds(paid).sum() == gates.holds(state.paid).sum())
        kept = ~was_lowered | fits
        better = best.matching._replace(cols=found.cols, owner=found.owner)
        new = Solved(select(was_lowered, better, found), gates, found)
        best, paid = select(kept, (new, paid), (best, state.paid))
        best = best._replace(matching=best.matching._replace(steps=found.steps))
        suspected = Gates.suspected(market, paid)
        is_new = ~was_lowered & ~cold & (suspected.least < jnp.inf)
        gates = lax.cond(is_new, lambda: suspected.located(market, paid), lambda: gates)
        too_low, others = jnp.where(kept, state.too_low, gates.level), gates.others(paid)
        level = _GATE_STEP * jnp.maximum(too_low, jnp.where(market.whole, jnp.ceil(others), others))
        pays = (others > 0) & (_GATE_STEP * level < jnp.minimum(best.gates.level, gates.least))
        pays &= (gates.least < jnp.inf) & ~spent & (state.number < _MAX_ATTEMPTS)
        return after._replace(
            solved=best,
            paid=paid,
            gates=gates._replace(level=jnp.where(cold, gates.level, level)),
            scale=jnp.where(cold, scale, level),
            too_low=too_low,
            done=~(cold | pays),
        )

    start, none = start.astype(cost.dtype), Gates.none(market.row_price)
    blank = market.unmatched(start, steps)
    solved, zero = Solved(blank, none, blank), jnp.zeros((), cost.dtype)
    paid = jnp.zeros(n if market.col_price is None else n + m, cost.dtype)
    first = _Attempts(
        solved, paid, start, none, zero + jnp.inf, zero, jnp.int32(0), jnp.array(False)
    )
    if not (warm or sparse or gated):
        return attempt(first).solved
    return lax.while_loop(lambda state: ~state.done, attempt, first).solved


def _entropic(market: Market) -> Problem:
    """The market's relaxation, whose path ends at epsilon 0."""
    cost: Form = market.cost
    # On a small matrix, augmenting paths mend what float32 misses sooner than float64 avoids it.
    dtype = jnp.float32 if isinstance(cost, Dense) and not is_large(cost) else cost.dtype
    if not isinstance(cost, Blockwise):
        cost = cost.map(lambda c, *_: jnp.where(c < NEVER, c, jnp.inf).astype(dtype))
    a, b = market.live_rows.astype(dtype), market.live_cols.astype(dtype)
    rows, cols = Marginal(a), Marginal(b)
    if market.col_price is not None:
        rows, cols = (
            Capped(a, market.row_price.astype(dtype)),
            Capped(b, market.col_price.astype(dtype)),
        )
    return Problem(cost, rows, cols, jnp.zeros((), dtype))


def _drowned(market: Market, found: Matching, start: Array) -> Array:
    """Whether the potentials dwarf the matched costs, so that rounding may have picked the pairs.

    Huge costs that are never used do this to a warm start. A cold one is safe from it.
    """
    final = jnp.sum(jnp.abs(found.f) + jnp.abs(found.g[found.cols]), where=found.cols >= 0)
    potentials = jnp.maximum(final, jnp.sum(jnp.abs(start), where=market.live_cols))
    costs = jnp.abs(matched_costs(market.cost, found.cols)).sum()
    return dwarfs(potentials, costs) | ~MatchingGap.of(market, found).is_rounding
