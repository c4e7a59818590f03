"""Whether a matching is optimal, decided from the problem, the matching and its potentials."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import at_once
from jaxot.core.numerics import roundoff
from jaxot.core.xla import when
from jaxot.matching.problem import Matching, MatchingProblem

_GAP_ROUNDINGS = 32  # Of the potentials' size, which a gap may be. Not tuned.
_VALUE_SLACK = 10  # Potentials may round away half the value's digits, and this factor more.


class Certificate(NamedTuple):
    """Potentials that were last priced on all pairs, and their gap to the matching."""

    f: Array
    g: Array
    gap: Array
    size: Array  # Of the potentials.

    @classmethod
    def of(cls, problem: MatchingProblem, found: Matching) -> "Certificate":
        problem, found = lax.stop_gradient((problem, found))
        rows, cols, paid = problem.live_rows, problem.live_cols, problem.paid(found.cols)
        col_price = jnp.inf if problem.col_price is None else problem.col_price
        f, g = jnp.where(rows, found.f, 0), jnp.where(cols, found.g, 0)
        row_gaps = jnp.where(found.cols >= 0, paid - g[found.cols], problem.row_price) - f
        col_gaps = jnp.where(found.rows >= 0, 0, col_price - g)
        of_rows = at_once(("add", jnp.where(rows, row_gaps, 0)), ("add", jnp.abs(f)))
        of_cols = at_once(("add", jnp.where(cols, col_gaps, 0)), ("add", jnp.abs(g)))
        return cls(f, g, jnp.maximum(of_rows[0] + of_cols[0], 0), of_rows[1] + of_cols[1])

    @property
    def holds(self) -> Array:
        """Whether the gap is only rounding."""
        return (self.gap <= _GAP_ROUNDINGS * roundoff(self.gap) * self.size) & (self.size < jnp.inf)


def judge_matching(problem: MatchingProblem, found: Matching, integer: bool) -> Array:
    """Whether the gap is rounding, of potentials that do not dwarf what the matching pays."""
    problem, proof = lax.stop_gradient(problem), Certificate.of(problem, found)
    if integer:  # Whole numbers do not round, for as long as the type holds them.
        spacing = roundoff(proof.gap) * (jnp.abs(proof.f).max() + jnp.abs(proof.g).max())
        return proof.holds & (proof.gap < 0.5) & (spacing < 2)
    bearable = _VALUE_SLACK * roundoff(proof.gap) ** -0.5

    def beside_negative_costs() -> Array:
        """These can need potentials where the matching pays nothing."""
        least = problem.cost.c_transform(jnp.where(problem.live_cols, 0 * proof.g, -jnp.inf), 1)
        return proof.size <= bearable * jnp.sum(jnp.maximum(-least, 0), where=problem.live_rows)

    too_large = proof.size > bearable * jnp.abs(problem.charges(found)).sum()
    return proof.holds & when(too_large, beside_negative_costs, jnp.array(True))
