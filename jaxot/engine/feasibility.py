"""Proofs that the allowed pairs cannot carry the mass."""

import jax.numpy as jnp
from jax import Array

from jaxot.core.numerics import roundoff
from jaxot.engine.kernel import Problem

_THRESHOLDS = 32  # Sets of columns that one look tries. Not tuned: a later stage looks again.


def violates_hall(problem: Problem, rise: Array, tol: Array | float) -> Array:
    """Whether some columns outweigh all the rows that can reach them, by enough to miss `tol`.

    The potentials of such columns run away from the rest, so the sets tried are those whose
    `rise` passes a threshold. True is a proof; False is not.
    """
    a, b = problem.weights
    allowed = problem.cost.map(
        lambda cost, live, rise: jnp.where((cost < jnp.inf) & live, -rise, jnp.inf),
        a > 0,
        jnp.where(b > 0, rise, -jnp.inf),
    )
    highest_reached, is_known = -allowed.min(1), ~jnp.isnan(rise).any(where=b > 0)
    rise = jnp.where(allowed.min(0) < jnp.inf, rise, jnp.inf)
    counted = (b > 0) & (rise < jnp.inf)
    low, high = rise.min(where=counted, initial=0), rise.max(where=counted, initial=0)
    thresholds = (low + (high - low) * jnp.linspace(0, 1, _THRESHOLDS, dtype=a.dtype))[:, None]
    wanted = jnp.where(rise >= thresholds, b, 0).sum(1)
    offered = jnp.where(highest_reached >= thresholds, a, 0).sum(1)
    margin = jnp.maximum(tol / 2, 32 * roundoff(a)) * a.sum()
    return is_known & ((wanted - offered).max() > margin + problem.cols.spare)
