"""Whether an answer is right, decided from the problem and the answer alone.

Each judge counts its own rounding against the answer. What it allows for grows only with the
costs of the pairs that carry mass.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.xla import when
from jaxot.costs.forms import OVERFLOW, Form, Stored
from jaxot.engine.kernel import Dual, Problem
from jaxot.engine.options import LOOSEST_TOL
from jaxot.transport.certificate import Bound, Goal, Primal, measured, proven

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
        paid = problem.plan(dual, jnp.abs)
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
    cost: Form, plan: Stored, f: Array, g: Array, goal: Goal
) -> tuple[Primal, Bound, Array]:
    """The plan's cost, the bound of potentials that are feasible, and whether the two meet."""
    primal, dual = measured(cost, plan, goal.a, goal.b), proven(f, g, goal.a, goal.b)
    return primal, dual, goal.is_met(primal, dual) & (plan.values.min() >= 0)
