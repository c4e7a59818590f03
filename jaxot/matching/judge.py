"""Whether a matching is optimal, decided from the problem, the matching and its potentials."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.xla import when
from jaxot.matching.augment import Matching
from jaxot.matching.pricing import Market, charges, matched_costs

_VALUE_SLACK = 10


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
        least = market.cost.c_transform(jnp.where(market.live_cols, 0 * proof.g, -jnp.inf), 1)
        return proof.size <= bearable * jnp.sum(jnp.maximum(-least, 0), where=market.live_rows)

    drowned = proof.size > bearable * jnp.abs(charges(market, found.cols)).sum()
    drowned &= not integer  # whole numbers do not round
    optimal = proof.is_rounding & when(drowned, beside_negative_costs, jnp.array(True))
    return optimal & (proof.gap < 0.5) & (spacing < 2) if integer else optimal
