"""Whether an answer is right, decided from the problem and the answer alone.

Each judge counts its own rounding against the answer. What it allows for grows only with the
costs of the pairs that carry mass.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.kernel import OVERFLOW, Dual, Problem
from jaxot.balancing.methods import LOOSEST_TOL
from jaxot.costs.forms import Dense, Form, Sparse, c_transform
from jaxot.costs.loops import when
from jaxot.transport.augment import Matching
from jaxot.transport.certificate import Bound, Goal, Primal, measured, proven
from jaxot.transport.pricing import Market, charges, matched_costs

# The potentials may round by this many tolerances, or roots of eps, of the carried costs.
_VALUE_SLACK = 10
# Potentials up to this many carried costs are taken to be needed, as along a chain of pairs.
_RUN_OFF = 1000


class EntropicVerdict(NamedTuple):
    error: Array
    """Of both marginals, over the mass that moves."""
    tol: Array
    mass: Array
    surplus: Array | float
    """What to add to the dual value: where that cannot be trusted, the way to the plan's own."""
    resolved: Array
    """Whether the potentials are small enough for the value to survive their rounding."""


def judge_entropic(
    problem: Problem, dual: Dual, total: Array, tol: Array, may_loosen: bool
) -> EntropicVerdict:
    """Measure the plan of `dual`, whose sums are to be right to `tol` of `total` at the most.

    The plan has the optimal form for the given costs, so only its sums can be wrong.
    """
    problem, dual, total, tol = lax.stop_gradient((problem, dual, total, tol))
    kernel, eps, epsilon = problem.kernel(dual), jnp.finfo(tol.dtype).eps, problem.epsilon
    at = kernel.scaled(dual.s, dual.t)
    error = at.error / jnp.minimum(kernel.moved(at), total / problem.rows.weights.sum())
    f, g = dual.potentials(epsilon)
    mass = at.row_sums.sum()
    error += _rounding_of_excess(mass, total)
    # Where a pair carries mass, `f + g` is its cost up to some epsilons.
    carried = jnp.abs(jnp.sum(at.row_sums * f) + jnp.sum(at.col_sums * g))
    if may_loosen:
        rounding = jnp.nan_to_num(eps * carried / (epsilon * mass), posinf=0)
        tol = jnp.clip(rounding, tol, LOOSEST_TOL)
    terms = jnp.concatenate([kernel.rows.payoffs(dual.s), kernel.cols.payoffs(dual.t)])
    needed = eps * jnp.abs(terms).sum() / (_VALUE_SLACK * jnp.maximum(tol, eps**0.5))
    scale = (carried if problem.rows.exact else jnp.abs(terms.sum())) + epsilon * mass
    survives = needed <= scale
    # An error under the tolerance, on lines whose potentials ran off, ruins the dual value.
    rows, cols = kernel.shortfall(at)
    surplus = -(jnp.sum(rows * f) + jnp.sum(cols * g))
    ruined = surplus > jnp.maximum(_VALUE_SLACK * tol, _RUN_OFF * error) * scale
    surplus = jnp.where(ruined & problem.rows.exact, surplus, 0)
    coarse = eps * (jnp.abs(dual.f).max() + jnp.abs(dual.g).max()) > OVERFLOW / 2 * epsilon

    def survives_beside_costs() -> Array:
        """Costs of both signs cancel in the value, which then rounds as they do."""
        paid = problem.plan(dual, lambda mass, cost: mass * jnp.where(mass > 0, jnp.abs(cost), 0))
        return needed <= paid.sum(0).sum()

    def is_cut_off() -> Array:
        entries = problem.kernel(dual).matrix.map(lambda entry, *_: -entry)
        return -entries.min(0).min() >= math.exp(OVERFLOW - 1)

    survives = when(~survives, survives_beside_costs, survives)
    resolved = survives & ~when(survives & coarse, is_cut_off, jnp.array(False))
    return EntropicVerdict(error, tol, mass, surplus, resolved)


def judge_symmetric(problem: Problem, dual: Dual, tol: Array) -> EntropicVerdict:
    """Likewise for a cloud with itself. One side stands for both, and nothing in it can cancel."""
    problem, dual = lax.stop_gradient((problem, dual))
    kernel = problem.kernel(dual)
    sums = kernel.rows.scaling(dual.s) * kernel.dot(kernel.cols.scaling(dual.t))
    moved = kernel.rows.share(sums) * kernel.rows.weights.sum()
    error = 2 * jnp.abs(kernel.rows.demand(dual.s) - sums).sum() / moved
    error += _rounding_of_excess(sums.sum(), kernel.rows.weights.sum())
    return EntropicVerdict(error, tol, sums.sum(), 0.0, jnp.array(True))


def _rounding_of_excess(mass: Array, total: Array) -> Array:
    """An unbalanced plan may far outweigh the total against which its error is measured."""
    return 2 * jnp.finfo(mass.dtype).eps * jnp.maximum(mass / total - 2, 0)


def judge_exact(
    cost: Form, plan: Dense | Sparse, f: Array, g: Array, goal: Goal
) -> tuple[Primal, Bound, Array]:
    """The plan's cost, the bound of potentials that are feasible, and whether the two meet."""
    primal, dual = measured(cost, plan, goal.a, goal.b), proven(f, g, goal.a, goal.b)
    return primal, dual, goal.is_met(primal, dual) & (plan.values.min() >= 0)


class MatchingGap(NamedTuple):
    """From a matching to its potentials, which were last priced on all pairs."""

    f: Array
    g: Array
    gap: Array
    size: Array
    """Of the potentials."""

    @classmethod
    def of(cls, market: Market, found: Matching) -> "MatchingGap":
        market, found = lax.stop_gradient((market, found))
        paid = matched_costs(market.cost, found.cols)
        col_price = jnp.inf if market.col_price is None else market.col_price
        f, g = jnp.where(market.live_rows, found.f, 0), jnp.where(market.live_cols, found.g, 0)
        row_gaps = jnp.where(found.cols >= 0, paid - g[found.cols], market.row_price) - f
        col_gaps = jnp.where(found.owner >= 0, 0, col_price - g)
        gap = jnp.sum(row_gaps, where=market.live_rows) + jnp.sum(col_gaps, where=market.live_cols)
        return cls(f, g, jnp.maximum(gap, 0), jnp.abs(f).sum() + jnp.abs(g).sum())

    @property
    def is_rounding(self) -> Array:
        return (self.gap <= 32 * jnp.finfo(self.gap.dtype).eps * self.size) & (self.size < jnp.inf)


def judge_matching(market: Market, found: Matching, integer: bool) -> Array:
    """Whether the gap is rounding, of potentials that do not drown what the matching pays."""
    market, proof = lax.stop_gradient(market), MatchingGap.of(market, found)
    eps = jnp.finfo(proof.gap.dtype).eps
    spacing = eps * (jnp.abs(proof.f).max() + jnp.abs(proof.g).max())
    bearable = _VALUE_SLACK * eps**-0.5

    def beside_negative_costs() -> Array:
        """These can need potentials where the matching pays nothing."""
        least = c_transform(market.cost, jnp.where(market.live_cols, 0 * proof.g, -jnp.inf), 1)
        return proof.size <= bearable * jnp.sum(jnp.maximum(-least, 0), where=market.live_rows)

    drowned = proof.size > bearable * jnp.abs(charges(market, found.cols)).sum()
    drowned &= not integer  # whole numbers do not round
    optimal = proof.is_rounding & when(drowned, beside_negative_costs, jnp.array(True))
    return optimal & (proof.gap < 0.5) & (spacing < 2) if integer else optimal
