"""Whether an entropic answer is right, decided from the problem and the answer alone.

The judge counts its own rounding against the answer. What it allows for grows only with the
costs of the pairs that carry mass.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import sums
from jaxot.core.numerics import roundoff
from jaxot.core.xla import when
from jaxot.costs.forms import OVERFLOW
from jaxot.engine.kernel import Dual, Problem
from jaxot.engine.options import LOOSEST_TOL

_VALUE_SLACK = 10  # Tolerances, or roots of the roundoff, by which a value may round: one digit.
_RUN_OFF = 1000  # Potentials of this many carried costs may be needed, along a chain. Not tuned.


class EntropicVerdict(NamedTuple):
    error: Array
    """Of both marginals, over the mass that moves."""
    tol: Array
    objective: Array
    """The dual objective or, where that cannot be trusted, the plan's own."""
    resolved: Array
    """Whether the potentials are small enough for the value to survive their rounding."""
    too_coarse: Array | bool = False
    """Whether neighbouring floats of a typical potential are more than epsilon apart."""


def judge_entropic(
    problem: Problem, dual: Dual, total: Array, tol: Array, may_loosen: Array | bool
) -> EntropicVerdict:
    """Measure the plan of `dual`, whose sums are to be right to `tol` of `total` at the most.

    The plan has the optimal form for the given costs, so only its sums can be wrong.
    """
    problem, dual, total, tol = lax.stop_gradient((problem, dual, total, tol))
    kernel, eps, epsilon = problem.kernel(dual), roundoff(tol), problem.epsilon
    at, (f, g), (a, b) = kernel.scaled(dual.s, dual.t), dual.potentials(epsilon), problem.weights
    terms, short = (kernel.rows.payoffs(dual.s), kernel.cols.payoffs(dual.t)), kernel.shortfall(at)
    # A side with a penalty pays for its error by itself.
    firm = [side.stiffness == jnp.inf for side in (problem.rows, problem.cols)]
    weight, mass, carried, payoff, size, surplus, typical, huge = sums(
        a,
        at.row_sums,
        (at.row_sums * f, at.col_sums * g),  # Where a pair has mass, `f + g` is about its cost.
        terms,
        (abs(terms[0]), abs(terms[1])),
        (jnp.where(firm[0], -short[0] * f, 0), jnp.where(firm[1], -short[1] * g, 0)),
        (a * abs(dual.f), b * abs(dual.g)),
        tuple(jnp.maximum(eps * abs(side) - OVERFLOW / 4 * epsilon, 0) for side in dual[:2]),
    )
    error = at.error / jnp.minimum(kernel.moved(at), total / weight) + _excess_rounding(mass, total)
    if may_loosen is not False:
        rounding = jnp.nan_to_num(eps * abs(carried) / (epsilon * mass), posinf=0)
        tol = jnp.where(may_loosen, jnp.clip(rounding, tol, LOOSEST_TOL), tol)
    needed = eps * size / (_VALUE_SLACK * jnp.maximum(tol, eps**0.5))
    scale = abs(carried if problem.is_balanced else payoff) + epsilon * mass
    # An error under the tolerance, on lines whose potentials ran off, ruins the dual value.
    ruined = surplus > jnp.maximum(_VALUE_SLACK * tol, _RUN_OFF * error) * scale
    objective = payoff - epsilon * mass + jnp.where(ruined, surplus, 0)

    def on_a_closer_look() -> Array:
        """Costs of both signs round the value as they cancel. `huge` potentials may overflow."""
        survives = (needed <= scale) | (needed <= problem.plan(dual, jnp.abs).sum(0).sum())
        entries = problem.kernel(dual).matrix.map(lambda entry, *_: -entry)
        return survives & (-entries.min(0).min() < math.exp(OVERFLOW - 1))

    resolved = when((huge > 0) | ~(needed <= scale), on_a_closer_look, jnp.array(True))
    return EntropicVerdict(error, tol, objective, resolved, eps * typical > epsilon * weight)


def judge_symmetric(problem: Problem, dual: Dual, tol: Array) -> EntropicVerdict:
    """Likewise for a cloud with itself. One side stands for both, and nothing in it can cancel."""
    problem, dual = lax.stop_gradient((problem, dual))
    kernel = problem.kernel(dual)
    rows = kernel.rows
    sent = rows.scaling(dual.s) * kernel.matrix.mirrored_dot(kernel.cols.scaling(dual.t))
    missed = abs(rows.demand(dual.s) - sent)
    total, mass, error, payoff = sums(rows.weights, sent, missed, rows.payoffs(dual.s))
    error = 2 * error / (rows.share(sent) * total) + _excess_rounding(mass, total)
    return EntropicVerdict(error, tol, 2 * payoff - problem.epsilon * mass, jnp.array(True))


def _excess_rounding(mass: Array, total: Array) -> Array:
    """An unbalanced plan may far outweigh the total against which its error is measured."""
    return 2 * roundoff(mass) * jnp.maximum(mass / total - 2, 0)
